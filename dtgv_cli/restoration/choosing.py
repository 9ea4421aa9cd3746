"""Chooses the camera, the PSF and the parameters of one channel, from a few of its frames."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from dtgv_cli.camera.noise import Noise, NoiseModel, measure_noise
from dtgv_cli.camera.observation import Camera
from dtgv_cli.camera.stripes import Stripes, find_stripes
from dtgv_cli.common.notices import Notice
from dtgv_cli.model.alignment import Alignment
from dtgv_cli.model.out_of_field import coarse_bins
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.aligning import alignment_of, line_warnings, lines_in
from dtgv_cli.restoration.channel_model import ChannelModel, blur_of
from dtgv_cli.restoration.diagnostics import camera_warnings, stripe_warnings
from dtgv_cli.restoration.examination import Examination
from dtgv_cli.restoration.frame import Frame, Progress
from dtgv_cli.restoration.single_plane import SinglePlane
from dtgv_cli.restoration.summary import FrameSummary
from dtgv_cli.selection.aberration import FittedOptics
from dtgv_cli.selection.mirror import check_psf_direction
from dtgv_cli.selection.optics_trial import EVIDENCE_VOXELS, Evidence
from dtgv_cli.selection.patches import Patch, Sample
from dtgv_cli.selection.psf_width import check_psf_width, estimate_psf
from dtgv_cli.selection.search import choose_parameters
from dtgv_cli.solver.backends import Backend

# Stripes are sought in at most so many planes and voxels, of all the sampled volumes together.
_MOST_STRIPE_PLANES = 16
_MOST_STRIPE_VOXELS = 2**23


class Chooser:
    """What the recipe gives is kept, and the rest is found. Nothing is read until it is needed."""

    def __init__(
        self,
        frames: Sequence[Callable[[], Frame]],
        psf: Psf,
        background: float | str,
        gain: float | str,
        single_plane: SinglePlane | None = None,
        first_plane: int = 0,
    ) -> None:
        """With a `single_plane`, the frames and the PSF are that plane's. Messages count from `first_plane`."""
        self._single_plane, self._first_plane = single_plane, first_plane
        self._alignments: dict[int, Alignment] = {}
        self._frames, self._psf, self._given = frames, psf, (background, gain)
        self._frame = frames[len(frames) // 2]()
        self._summaries: dict[tuple[int, str | None], FrameSummary] = {}

    def choose(self, aberration: FittedOptics | None, backend: Backend, progress: Progress | None) -> ChannelModel:
        camera, recipe = self._camera, self._recipe
        aberration = None if self._single_plane else aberration
        psf = aberration.applied_to(self._psf) if aberration else self.estimated_psf(backend)
        patches, blur = cache(partial(self._patches, psf, backend)), blur_of(psf, recipe)
        # The frames of a series must compare, which only the square-root penalty gives. The Tikhonov term needs it too.
        if recipe.lam or len(self._frames) > 1 or blur.has_missing_cone:
            recipe = replace(recipe, penalty_is_open=False)
        found = choose_parameters(patches, psf.kernel, blur, recipe, camera.noise, backend, progress)
        warnings = self._warnings(psf, patches, backend, found.warnings)
        parameters = replace(found.parameters, lam=found.parameters.lam * recipe.strength)
        intensity = found.intensity or self._earlier_intensity
        model = ChannelModel(parameters, camera, psf, found.square_root, intensity, found.candidates, warnings)
        return replace(model, lines=self._mended_lines, single_plane=self._single_plane)

    def examine(self, backend: Backend) -> Examination:
        """All that `choose` would find of the camera and the PSF, with no search and no summary of a frame."""
        camera, psf = self._camera, self.estimated_psf(backend)
        patches = cache(lambda: self._sample.patches(psf.kernel.shape, partial(self._frame.levels, camera=camera)))
        warnings = self._warnings(psf, patches, backend)
        offset = self._noise.offset() if self._noise else None
        alignments = {position: self._aligned(position).alignment for position in self._sample.overviews}
        return Examination(psf, camera, offset, warnings, self._mended_lines, alignments, self._single_plane)

    def estimated_psf(self, backend: Backend) -> Psf:
        if self._psf.source != "estimated":
            return self._psf
        patches = self._sample.patches((1,) * len(self._frame.shape), partial(self._frame.levels, camera=Camera()))
        return estimate_psf(self._psf, patches, self._frame.recipe.z_ratio, backend)

    def evidence(self, backend: Backend) -> Evidence | None:
        """The patch with the most to show, under the ideal optics."""
        if self._single_plane:
            return None
        patch = min(self._patches(self._psf, backend, EVIDENCE_VOXELS), key=lambda patch: patch.weight)
        return Evidence(patch, self._psf) if patch.statistics and patch.statistics.spread else None

    def known_summary(self, position: int, psf: Psf) -> FrameSummary | None:
        return self._summaries.get((position, psf.spec))

    def forget_pixels(self) -> None:
        """The solve needs their memory."""
        vars(self).pop("_sample", None)
        vars(self).pop("_striped_sample", None)

    def _warnings(
        self, psf: Psf, patches: Callable[[], list[Patch]], backend: Backend, of_search: tuple[Notice, ...] = ()
    ) -> tuple[Notice, ...]:
        camera, recipe = self._camera, self._recipe
        images = [overview.sample for overview in self._sample.overviews.values()]
        warnings = (*camera_warnings(images, self._noise, camera, recipe, psf.kernel), *of_search)
        warnings += stripe_warnings(self._stripes, camera.stripes is not None, recipe)
        warnings += (*line_warnings(self._lines, recipe.aligns),)
        warnings += (self._single_plane.notice(self._first_plane),) if self._single_plane else ()
        if psf.source != "estimated" and psf.kernel.size > 1 and not recipe.repeats_a_run:
            warnings += check_psf_width(psf, patches(), recipe, backend)
            warnings += check_psf_direction(psf, patches, recipe, backend)
        return warnings

    @cached_property
    def _recipe(self) -> Recipe:
        """Even noise calls for the square root of the image plus a large constant, which is the linear penalty."""
        recipe = self._frame.recipe
        return recipe.with_linear_penalty() if self._camera.is_even and recipe.penalty_is_open else recipe

    @property
    def _earlier_intensity(self) -> float | None:
        """The intensity scale at which an earlier run's λ held, for as many photons under this image's gain."""
        recipe, own = self._frame.recipe, self._camera.noise
        if recipe.lam_intensity and recipe.noise and recipe.noise.gain and own and own.gain:
            return recipe.lam_intensity * own.gain / recipe.noise.gain
        return recipe.lam_intensity

    def _sample_of(self, frame_at: Callable[[int], Frame]) -> Sample:
        return Sample(
            lambda position, region: frame_at(position).measured(region),
            lambda position: frame_at(position).overview(),
            len(self._frames),
            self._frame.shape,
            lambda position: frame_at(position).alignment,
        )

    def _aligned(self, position: int) -> Frame:
        """Without its stripes too."""
        frame = self._frames[position]().without(self._removed_stripes)
        if position not in self._alignments:
            self._alignments[position] = alignment_of(frame, self._mended_lines, self._psf)
        return frame.with_alignment(self._alignments[position])

    @cached_property
    def _striped_sample(self) -> Sample:
        return self._sample_of(lambda position: self._frames[position]())

    @cached_property
    def _sample(self) -> Sample:
        has_faults = any(self._aligned(position).alignment.has_faults for position in self._striped_sample.overviews)
        return self._sample_of(self._aligned) if self._removed_stripes or has_faults else self._striped_sample

    @property
    def _removed_stripes(self) -> Stripes | None:
        return self._stripes if self._frame.recipe.models_camera else None

    @property
    def _stripes(self) -> Stripes | None:
        return self._stripes_and_lines[0]

    @property
    def _lines(self) -> Alignment:
        return self._stripes_and_lines[1]

    @property
    def _mended_lines(self) -> Alignment:
        return self._lines if self._frame.recipe.aligns else Alignment()

    @cached_property
    def _stripes_and_lines(self) -> tuple[Stripes | None, Alignment]:
        """They are found in whole planes, so that all blocks and frames of the channel get the same."""
        planes = self._whole_planes()
        if not self._frame.recipe.seeks_misalignment:
            return find_stripes(planes), Alignment()
        # Stray light would pass for offsets by row. Offsets by column, in turn, would hide that the rows are apart.
        lines, whole = lines_in(planes), (slice(None),) * planes.ndim
        inner = Alignment(margins=lines.margins if self._frame.recipe.aligns else (0, 0))
        if stripes := find_stripes(inner.masked(planes, planes.shape, whole)):
            lines = replace(lines, row_offset=lines_in(map(stripes.removed_from, planes)).row_offset)
        return stripes, lines

    def _whole_planes(self) -> np.ndarray:
        overviews, (*depth, height, width) = self._striped_sample.overviews, self._frame.shape
        if not depth:
            planes = [overview.sample for overview in overviews.values()]
            return np.stack(planes) if len(planes) > 1 else planes[0][None]
        count = math.ceil(min(_MOST_STRIPE_PLANES, _MOST_STRIPE_VOXELS / (height * width)) / len(overviews))
        planes = [
            self._frames[position]().measured((slice(z, z + 1), slice(0, height), slice(0, width)), overview.fill)
            for position, overview in overviews.items()
            for z in np.unique((2 * np.arange(count) + 1) * depth[0] // (2 * count)).tolist()
        ]
        return np.concatenate(planes)

    @cached_property
    def _noise(self) -> Noise | None:
        images = [overview.sample for overview in self._sample.overviews.values()]
        recipe = self._frame.recipe
        return measure_noise(
            images, spares_texture=recipe.models_camera, filtered=recipe.preset.measures_filtered_noise
        )

    @cached_property
    def _camera(self) -> Camera:
        recipe = self._frame.recipe
        camera = Camera.of(self._noise, *self._given, recipe.models_camera)
        if recipe.noise:
            camera = camera.like(NoiseModel(*recipe.noise), self._noise, recipe.models_camera)
        return replace(camera, stripes=self._removed_stripes)

    def _summary(self, position: int, psf: Psf, backend: Backend) -> FrameSummary:
        if (position, psf.spec) not in self._summaries:
            frame, overview = self._aligned(position), self._sample.overviews[position]
            self._summaries[position, psf.spec] = frame.summary(self._camera, psf, backend, overview)
        return self._summaries[position, psf.spec]

    def _patches(self, psf: Psf, backend: Backend, voxels: int | None = None) -> list[Patch]:
        frame, levels_of = self._frame, partial(self._frame.levels, camera=self._camera)
        bins = coarse_bins(frame.shape, blur_of(psf, frame.recipe))
        patches = self._sample.patches(psf.kernel.shape, levels_of, bins or (1, 1, 1), voxels)

        def in_its_frame(patch: Patch) -> Patch:
            summary = self._summary(patch.frame, psf, backend)
            return replace(
                patch, statistics=summary.statistics, direction=summary.direction, out_of_field=summary.out_of_field
            )

        # A patch that comes several times stays one object.
        distinct = {id(patch): in_its_frame(patch) for patch in patches}
        return [distinct[id(patch)] for patch in patches]
