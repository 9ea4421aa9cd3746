"""Restores a prepared image into arrays, in this process. The Python function and the previews of a region use it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dtgv_cli.common.notices import Notice, as_fields
from dtgv_cli.io.images.cropping import whole_box
from dtgv_cli.io.images.series import Index, Series
from dtgv_cli.restoration.channel_model import ChannelModel
from dtgv_cli.restoration.core import Restoration, Room
from dtgv_cli.restoration.frame import Progress
from dtgv_cli.restoration.result import ChannelResult, Result, light_ratio, mean_residual
from dtgv_cli.restoration.uncertainty import error_warnings, resolution_of_frames
from dtgv_cli.solver.backends import Backend
from dtgv_cli.stacks.findings import Findings, chromatic_shift_fields, find, skew_fields
from dtgv_cli.stacks.preparation import Prepared

# The search in a small image is small too, and takes at most this many times as long as its solve.
_MAX_SEARCH_IN_SOLVES = 10
# The standard error takes this many more solves of each frame.
_SOLVES_FOR_ERROR = 2


class InMemory:
    """It keeps what it has chosen, so that another strength costs only a solve."""

    def __init__(self, prepared: Prepared, backend: Backend, room: Room | None = None) -> None:
        self.prepared, self._backend = prepared, backend
        self._restoration = Restoration(prepared.layout, room)
        self._models: list[ChannelModel] = []

    def findings(self, tick: Callable[[], None] = lambda: None) -> Findings:
        return find(self.prepared, self._restoration, self._backend, tick)

    def restore(
        self, strength: float | None = None, uncertainty: bool = False, progress: Progress | None = None
    ) -> Result:
        """The arrays have the axes of `prepared.shown`. `progress` may raise to stop the work."""
        restoration, layout = self._restoration, self.prepared.layout
        solving = restoration.frame_work * sum(len(channel.frames) for channel in layout.channels)
        choosing = min(sum(map(restoration.choice_work, layout.channels)), _MAX_SEARCH_IN_SOLVES * solving)
        tally = _Tally(solving * (1 + _SOLVES_FOR_ERROR * uncertainty) + choosing * (not self._models), progress)
        restoration.layout = layout
        self._models = self._models or self._choose(tally, choosing)
        models = self._models
        if strength is not None:
            factor, restoration.layout = strength / layout.settings.strength, layout.with_strength(strength)
            models = [
                replace(one, parameters=replace(one.parameters, lam=factor * one.parameters.lam)) for one in models
            ]
        result = self._solve(models, uncertainty, tally)
        tally.step(0)
        return result

    def _choose(self, tally: "_Tally", work: float) -> list[ChannelModel]:
        restoration, channels = self._restoration, self.prepared.layout.channels
        fitting = work / 2 * bool(restoration.layout.fitted_channels)
        aberration = restoration.fit_aberration(self._backend, tally.step(fitting))
        of_each = (work - fitting) / len(channels)
        return [restoration.choose(one, self._backend, tally.step(of_each), aberration) for one in channels]

    def _solve(self, models: list[ChannelModel], uncertainty: bool, tally: "_Tally") -> Result:
        restoration, prepared, placement = self._restoration, self.prepared, self.prepared.placement
        layout, whole = restoration.layout, tuple(slice(0, side) for side in restoration.layout.frame_shape)
        image = np.zeros(prepared.solved.shape, np.float32)
        error = np.zeros_like(image) if uncertainty else None
        of_channels = []
        for channel, model in zip(layout.channels, models, strict=True):
            shown = {tuple(placement.solved_index(index).values()) for index in placement.frames(channel.number)}
            frames, lights, correlations = [], [], []
            for index in channel.frames:
                arguments = channel, index, model, self._backend
                joined = restoration.restore_frame(*arguments, tally.step(restoration.frame_work))
                self._frame_of(image, index)[whole] = joined.read(whole)
                if tuple(index.values()) in shown:
                    frames.append(replace(joined.result, image=image))
                    lights.append(joined.light())
                if error is not None:
                    found = restoration.error_of_frame(
                        *arguments, tally.step(_SOLVES_FOR_ERROR * restoration.frame_work)
                    )
                    self._frame_of(error, index)[whole] = found.read(whole)
                    correlations.append(found.correlation)
            resolution = resolution_of_frames(correlations, layout.in_micrometres) if uncertainty else None
            of_channels.append((frames, resolution, light_ratio(lights)))
        image, error = self._placed(image), None if error is None else self._placed(error)
        self._copy_what_is_not_restored(image)

        channels, of_frames = [], []
        for channel, model, (frames, resolution, ratio) in zip(layout.channels, models, of_channels, strict=True):
            indices, parameters, camera = placement.frames(channel.number), model.parameters, model.camera
            frames = [self._with_pixels(*pair, image, error) for pair in zip(frames, indices, strict=True)]
            of_frames += [(placement.solved_index(at), one.notices) for at, one in zip(indices, frames, strict=True)]
            used = parameters.lam, frames[0].direction, parameters.anisotropy, camera.background, camera.gain, model.psf
            figures = model.candidates, tuple(frames), model.penalty, mean_residual(frames), resolution, ratio
            channels.append(
                ChannelResult(channel.name, *used, *figures, chromatic_shift_fields(prepared, channel.number))
            )
        return replace(
            channels[0].frames[len(channels[0].frames) // 2],
            image=image,
            error=error,
            resolution=channels[0].resolution,
            converged=all(frame.converged for channel in channels for frame in channel.frames),
            channels=tuple(channels),
            skew=skew_fields(prepared),
            **as_fields(self._warnings(models, of_frames, uncertainty)),
        )

    def _warnings(
        self, models: list[ChannelModel], of_frames: list[tuple[Index, list[Notice]]], uncertainty: bool
    ) -> list[Notice]:
        layout = self.prepared.layout
        warnings = layout.psf_notes([model.psf for model in models])
        warnings += [*self.prepared.file_warnings, *layout.all_warnings(models, of_frames)]
        for channel, model in zip(layout.channels, models if uncertainty else (), strict=False):
            warnings += [warning.about(layout.heading(channel)) for warning in error_warnings(model)]
        return warnings

    def _frame_of(self, array: np.ndarray, index: Index) -> np.ndarray:
        """A view of one plane or volume, with any banner."""
        names, depth = list(whole_box(self.prepared.solved)), self.prepared.layout.depth_axis
        own_axes = [names.index(axis) for axis in (depth, "Y", "X") if axis]
        return np.moveaxis(array, own_axes, range(-len(own_axes), 0))[*index.values()]

    def _with_pixels(self, frame: Result, index: Index, image: np.ndarray, error: np.ndarray | None) -> Result:
        return replace(
            frame,
            image=self._frame_of(image, index),
            error=None if error is None else self._frame_of(error, index),
            field_deg=self.prepared.placement.field(frame.field_deg),
        )

    def _placed(self, solved: np.ndarray) -> np.ndarray:
        placement, shape = self.prepared.placement, self.prepared.shown.shape
        if solved.shape == shape and not any(placement.shifts) and not placement.view:
            return solved
        read = partial(
            Series.of_array(solved, placement.solved.axes).read_block, depth_axis=placement.layout.depth_axis
        )
        placed, region = np.zeros(shape, np.float32), tuple(slice(0, side) for side in placement.frame_shape)
        for channel in placement.layout.channels:
            for index in placement.frames(channel.number):
                self._frame_of(placed, index)[region] = placement.read(read, index, region)
        return placed

    def _copy_what_is_not_restored(self, image: np.ndarray) -> None:
        """That is alpha, and an electron microscope's banner."""
        shown = self.prepared.shown
        planes = np.moveaxis(image, (shown.axes.index("Y"), shown.axes.index("X")), (-2, -1))
        for index in shown.indices():
            if rows := shown.plane_shape[0] if shown.is_alpha(index) else shown.banner_rows:
                planes[*index.values()][-rows:] = shown.read_plane(index)[-rows:]


class _Tally:
    """Turns the progress of each step into that of all the work. It never goes back."""

    def __init__(self, total: float, progress: Progress | None) -> None:
        self._total, self._progress = total, progress
        self._begun = self._told = 0.0

    def step(self, work: float) -> Progress | None:
        if (progress := self._progress) is None:
            return None
        before, self._begun = self._begun, self._begun + work

        def advance(fraction: float) -> None:
            self._told = max(self._told, min((before + min(fraction, 1) * work) / self._total, 1.0))
            progress(self._told)

        advance(0)
        return advance
