"""Restores one block of a frame, a plane or a volume, with a model that is already chosen."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.arrays.memory import return_freed_memory
from dtgv_cli.camera.observation import Camera, Levels, Observation, observe
from dtgv_cli.camera.overview import Overview, measured
from dtgv_cli.camera.pattern import DarkFrame, without_pattern
from dtgv_cli.camera.residual import residual_sums
from dtgv_cli.camera.stripes import Stripes
from dtgv_cli.model.alignment import Alignment
from dtgv_cli.model.build import FramePart, build_problem, main_direction
from dtgv_cli.model.plane_field import CELL
from dtgv_cli.model.recipe import Correction, Recipe
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.blocks import Block
from dtgv_cli.restoration.channel_model import ChannelModel, blur_of
from dtgv_cli.restoration.corrections import corrected
from dtgv_cli.restoration.diagnostics import BadPixels
from dtgv_cli.restoration.result import FIELD_STEP, squared_error
from dtgv_cli.restoration.single_plane import SinglePlane
from dtgv_cli.restoration.summary import FrameSummary, summarise_volume
from dtgv_cli.solver.backends import Backend
from dtgv_cli.solver.solve import Solution, solve

Progress = Callable[[float], None]
"""Is told the fraction that is done."""
# About this share of a block's time goes by before its main solve begins.
_SET_UP_SHARE = 0.2


@dataclass(frozen=True)
class Part:
    """One restored block."""

    block: Block
    pixels: np.ndarray
    """Of `block.kept`, as if it were the whole frame. NaN stands where the input is to be copied."""
    summary: FrameSummary
    bad: BadPixels
    pedestal: float
    flux: tuple[float, ...] = (0.0, 0.0)
    iterations: int = 0
    converged: bool = True
    seconds: float = 0.0
    field_deg: np.ndarray | None = None
    """Of the rows and columns of `block.owned` whose numbers are multiples of `FIELD_STEP`."""
    squared_errors: tuple[float, ...] = ()
    residual: tuple[float, float] = (0.0, 0.0)
    """The sum of the squared residuals over their variances, and their number."""
    device: str = "cpu"


@dataclass(frozen=True)
class Frame:
    """`read` and `read_truth` give a region as it is stored."""

    read: Callable[[Region], np.ndarray]
    shape: tuple[int, ...]
    recipe: Recipe
    full_scale: float | None = None
    read_truth: Callable[[Region], np.ndarray] | None = None
    alignment: Alignment = field(default_factory=Alignment)

    def only(self, plane: SinglePlane | None) -> "Frame":
        """The one real plane of a volume, if it has but one."""
        if plane is None:
            return self
        read, truth = partial(plane.picked, self.read), self.read_truth and partial(plane.picked, self.read_truth)
        return replace(self, read=read, read_truth=truth, shape=self.shape[1:], recipe=self.recipe.for_one_plane())

    def with_alignment(self, alignment: Alignment) -> "Frame":
        """Its `read` moves rows and planes by whole pixels. A camera's pattern must be taken out before this."""
        return replace(self, read=partial(alignment.placed, self.read, self.shape), alignment=alignment)

    def without(self, pattern: DarkFrame | Stripes | None) -> "Frame":
        if pattern is None:
            return self
        return replace(self, read=partial(without_pattern, self.read, pattern, self.recipe, self.full_scale))

    def measured(self, region: Region, fill: float | None = None) -> np.ndarray:
        """With NaN where there is no data."""
        return self.alignment.masked(measured(self.read(region), self.recipe.no_data, fill), self.shape, region)

    def weighted(self, region: Region) -> np.ndarray:
        """As it is stored, but with NaN where the alignment gives no weight."""
        return self.alignment.masked(self.read(region), self.shape, region)

    def overview(self) -> Overview:
        return Overview.of(self.weighted, self.shape, self.recipe.no_data)

    def levels(self, overview: Overview, camera: Camera) -> Levels:
        return overview.levels(camera, self.recipe, self.full_scale)

    def summary(self, camera: Camera, psf: Psf, backend: Backend, overview: Overview | None = None) -> FrameSummary:
        overview, recipe = overview or self.overview(), self.recipe
        levels = self.levels(overview, camera)
        if len(self.shape) == 3:
            blur = blur_of(psf, recipe)
            return summarise_volume(
                self.measured, self.shape, overview, levels, psf.kernel, blur, recipe, backend, self.alignment
            )
        observation = observe(overview.sample, recipe, psf.kernel, levels, threads=backend.threads)
        direction = main_direction(observation.b, recipe, backend.threads)
        return FrameSummary(levels, observation.statistics, direction, overview.fill, alignment=self.alignment)

    def restore(
        self,
        block: Block,
        model: ChannelModel,
        summary: FrameSummary | None,
        backend: Backend,
        progress: Progress | None = None,
        split: Callable[[np.ndarray, Observation], Observation] | None = None,
    ) -> Part:
        """A block that is a whole plane needs no `summary`. `split` gives a half of the exposure to restore instead."""
        recipe, threads = self.recipe, backend.threads
        stored = self._read_around(block)
        pixels = measured(stored, recipe.no_data, summary.fill if summary else None)
        no_data = None if pixels is stored else np.isnan(pixels) & np.isfinite(stored)
        pixels = self.alignment.masked(pixels, self.shape, tuple(slice(span.start, span.stop) for span in block.spans))
        levels = summary.levels if summary else self.levels(Overview.whole(pixels), model.camera)
        statistics = summary.statistics if summary else None
        observation = observe(pixels, recipe, model.psf.kernel, levels, statistics=statistics, threads=threads)
        summary = summary or FrameSummary(
            levels, observation.statistics, main_direction(observation.b, recipe, threads), alignment=self.alignment
        )
        corner = tuple(span.start for span in block.spans)
        if split:
            observation = split(pixels, observation)
        if summary.out_of_field:
            observation.divide_by_illumination(summary.out_of_field.illumination[corner[0] :][: len(pixels)])
        bad = BadPixels.of(stored, no_data, observation, block)
        del stored, pixels

        def kept(result: np.ndarray) -> np.ndarray:
            result = np.ascontiguousarray(result[block.within(block.kept)])
            if no_data is not None:
                result[no_data[block.within(block.kept)]] = np.nan
            return result

        # Each part keeps the frame's summary, which must not repeat the large out-of-field light.
        part = Part(block, np.empty(0), replace(summary, out_of_field=None), bad, observation.pedestal)
        if observation.is_flat:
            return replace(part, pixels=kept(observation.in_input_units(observation.b - observation.gamma)))

        began, blur, owned = time.perf_counter(), blur_of(model.psf, recipe), block.within(block.owned)
        at_each_step = set(recipe.preset.corrections) - {Correction.FAINT_SPOTS}
        # With a missing cone a residual belongs to other planes as much as to its own, and even noise has no photons.
        at_the_end = at_each_step if blur.has_missing_cone or model.camera.is_even else recipe.preset.corrections
        truth, errors = self.read_truth(block.kept) if self.read_truth and block.whole else None, []

        def observer(solution: Solution, done: float) -> None:
            if progress:
                progress(_SET_UP_SHARE + (1 - _SET_UP_SHARE) * done)
            if truth is not None:
                so_far, _ = corrected(solution.u, solution.blurred, observation, at_each_step, threads=threads)
                errors.append(squared_error(kept(so_far), truth))

        return_freed_memory()
        where = FramePart(corner, block.whole, summary.direction, summary.out_of_field, alignment=self.alignment)
        problem = build_problem(observation, blur, model.parameters_for(summary), recipe, where, threads)
        solution = solve(problem, backend, observer=observer)

        solution.release()
        # Without blur, what a solve has left between u and v can be larger than the noise, and must show.
        u, blurred = solution.u, solution.predicted() if observation.is_denoising else solution.blurred
        followed = solution.problem.regulariser.followed_field
        field_deg = _thinned(followed.azimuth, block) if followed and not recipe.shear else None
        part = replace(part, iterations=solution.iterations, converged=solution.converged, field_deg=field_deg)
        del problem, solution, followed

        if (noise := observation.noise) and not noise.is_hidden:
            part = replace(part, residual=residual_sums(observation, blurred, noise, owned))
        result, flux = corrected(u, blurred, observation, at_the_end, owned, threads)
        part = replace(part, pixels=kept(result), flux=tuple(flux.tolist()), device=backend.name)
        if truth is not None:
            errors[-1] = squared_error(part.pixels, truth)
        return replace(part, seconds=time.perf_counter() - began, squared_errors=tuple(errors))

    def _read_around(self, block: Block) -> np.ndarray:
        wraps = [span.start < 0 or span.stop > span.side for span in block.spans]
        pairs = list(zip(block.spans, wraps, strict=True))
        stored = self.read(tuple(slice(0, s.side) if wrap else slice(s.start, s.stop) for s, wrap in pairs))
        for axis, (span, wrap) in enumerate(pairs):
            if wrap:
                stored = stored.take(range(span.start, span.stop), axis, mode="wrap")
        return stored


def _thinned(theta: np.ndarray, block: Block) -> np.ndarray:
    """From an angle in radians for each cell to `Part.field_deg`."""
    rows, columns = (
        (np.arange(-(-span.seams[0] // FIELD_STEP) * FIELD_STEP, span.seams[1], FIELD_STEP) - span.start) // CELL
        for span in block.spans[-2:]
    )
    return np.degrees(theta[block.within(block.owned)[:-2]][..., rows[:, None], columns])
