"""Builds the Problem of an observation, which may be a whole frame, a block of one, or a patch of the search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dtgv_cli.arrays.smoothing import smooth
from dtgv_cli.camera.observation import Observation
from dtgv_cli.camera.residual import pixel_variance
from dtgv_cli.direction.overall import Direction, global_direction, unit_vector
from dtgv_cli.model.alignment import Alignment
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.grid import Grid
from dtgv_cli.model.out_of_field import OutOfFieldLight
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.pooling import pooled
from dtgv_cli.model.problem import DataTerm, Problem, Schedule, Tikhonov
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.model.regulariser import Regulariser, z_scale_of
from dtgv_cli.model.shifts import Band

# Below this ratio of signal to noise the start is smoother, since a low λ takes long to remove the start's noise.
_SIGNAL_TO_NOISE_OF_SHARP_START = 0.6
# Without blur, the contrast that the tolerance refers to is at most so many σ of the noise.
_MOST_CONTRAST_IN_SIGMAS = 25


@dataclass(frozen=True)
class FramePart:
    """Where an observation lies in its frame, and what it takes from the rest of it."""

    corner: tuple[int, ...] = (0, 0, 0)
    is_whole: bool = True
    direction: Direction | None = None
    """The frame's one direction. Without it, that of the observation is found where it is needed."""
    out_of_field: OutOfFieldLight | None = None
    bins: tuple[int, ...] = (1, 1, 1)
    """Each voxel of the observation is the mean of a box of so many of the frame's."""
    alignment: Alignment = field(default_factory=Alignment)


def build_problem(
    observation: Observation,
    blur: Blur,
    parameters: Parameters,
    recipe: Recipe,
    part: FramePart | None = None,
    threads: int = 1,
) -> Problem:
    """`blur` is that of the whole frame."""
    part, b, statistics = part or FramePart(), observation.b, observation.statistics
    blur, light = blur.part(part.corner[0]), part.out_of_field
    blur = blur.binned(part.bins) if max(part.bins) > 1 else blur
    multiples = tuple(np.floor_divide(light.bins, part.bins).tolist()) if light else (1, 1, 1)
    grid = (
        Grid(b.shape, b.shape)
        if recipe.periodic and part.is_whole
        else open_grid(b.shape, blur, recipe, multiples, part.bins)
    )
    regulariser = _regulariser(observation, parameters, recipe, part.direction, threads)

    is_pooled = recipe.preset.pools_photons and recipe.rho is None
    data = DataTerm(pooled(observation, threads) if is_pooled else b, _weights(observation), observation.gamma)
    start: Callable[[], np.ndarray] = partial(_start, observation, recipe, grid, threads)
    tikhonov = Tikhonov()
    if light:
        background, start = light.around(part.corner, grid, part.bins)
        background += observation.gamma
        data = replace(data, out_of_field=background, rows_in_one=multiples[1])
        tikhonov = Tikhonov(light.tikhonov_weight, float(regulariser.penalised(np.array(light.level))))

    schedule = Schedule(recipe.tol, recipe.max_iter, counts_pilot=recipe.preset.counts_pilot)
    if recipe.rho is not None:
        schedule = replace(schedule, rho=(recipe.rho,) * 5, rho_level=statistics.peak)
        statistics = statistics.at_peak()
    elif recipe.preset.follows_noise:
        schedule = replace(schedule, most_contrast=_most_contrast(observation))
    field_noise = 1 / math.sqrt(statistics.photons) if recipe.preset.weighs_confidence else None
    problem = Problem(data, blur, grid, parameters.lam, regulariser, start, schedule, statistics, tikhonov, field_noise)
    problem = replace(problem, shifts=part.alignment.shifts(part.corner, b.shape, part.bins))
    return _along(band, problem) if (band := part.alignment.band(part.corner[0], b.shape)) else problem


def open_grid(
    shape: tuple[int, ...],
    blur: Blur,
    recipe: Recipe,
    multiples: tuple[int, ...] = (1, 1, 1),
    bins: tuple[int, ...] = (1, 1, 1),
) -> Grid:
    return Grid.around(
        shape,
        blur.padding,
        has_missing_cone=blur.has_missing_cone,
        multiples=multiples,
        square_root=recipe.square_root,
        bins=bins,
    )


def main_direction(b: np.ndarray, recipe: Recipe, threads: int = 1) -> Direction:
    """The one direction of a frame: the typed one, or else the one that it shows."""
    found = global_direction(b, threads, recipe.z_ratio)
    if recipe.direction == "hough":
        from dtgv_cli.direction.hough import hough_analysis

        found = replace(found, theta_deg=hough_analysis(b).theta_deg)
    return unless_typed(found, recipe)


def unless_typed(found: Direction, recipe: Recipe) -> Direction:
    """A typed direction takes the place of the one that was found, and keeps its coherence."""
    if not recipe.angles:
        return replace(found, orientation_tensor=None)
    return Direction(recipe.angles[0], found.coherence, recipe.angles[1] if recipe.angles[1:] else None)


def _along(band: Band, problem: Problem) -> Problem:
    """The problem of a stage scan, from that of its planes as they were recorded."""
    recorded, grid, first_u = problem.grid, band.grid(problem.grid), problem.start
    b, weight = (band.wound(recorded.filled(one, grid.image_shape)) for one in (problem.data.b, problem.data.weight))

    def start() -> np.ndarray:
        return grid.continued(band.wound(first_u()[grid.inside]))

    return replace(problem, data=replace(problem.data, b=b, weight=weight), grid=grid, start=start, band=band)


def _regulariser(
    observation: Observation, parameters: Parameters, recipe: Recipe, direction: Direction | None, threads: int
) -> Regulariser:
    if direction is None:
        has_one = parameters.direction not in ("none", "local")
        direction = main_direction(observation.b, recipe, threads) if has_one else Direction(0.0, 0.0)
    tangent, z_scale = unit_vector(direction.theta_deg, direction.elevation_deg or 0), z_scale_of(observation.z_ratio)
    # The tangent counts in the units of the differences, in which a z step is 1 / z_scale long.
    tangent = (tangent / (observation.z_ratio * z_scale, 1, 1))[-recipe.dims :]
    return Regulariser(
        *recipe.alphas,
        centred=recipe.centred,
        square_root=recipe.square_root,
        direction=parameters.direction,
        anisotropy=parameters.anisotropy,
        tangent=tuple((tangent / np.linalg.norm(tangent)).tolist()),
        z_scale=z_scale,
    )


def _weights(observation: Observation) -> np.ndarray:
    if observation.saturated is None and observation.known.all():
        return np.ones((1,) * observation.b.ndim, observation.b.dtype)
    weight = observation.known.astype(observation.b.dtype)
    if observation.saturated is not None:
        np.negative(weight, out=weight, where=observation.saturated)
    return weight


def _start(observation: Observation, recipe: Recipe, grid: Grid, threads: int) -> np.ndarray:
    """The smoothed counts above the background. The paper's algorithm starts from the counts themselves."""
    if recipe.rho is not None:
        return grid.continued(observation.b)
    sigma = 1.0
    if recipe.preset.follows_noise:
        sigma = max(_SIGNAL_TO_NOISE_OF_SHARP_START / observation.statistics.signal_to_noise, 1)
    near = smooth(observation.b, sigma, threads, (sigma - 1) / observation.z_ratio)
    return grid.continued(np.maximum(near - observation.gamma, 0))


def _most_contrast(observation: Observation) -> float:
    """The spread of a very dim image is mostly noise. In a bright one with no blur, noise is all there is to mend."""
    statistics = observation.statistics
    if statistics.signal_to_noise < 1:
        return statistics.spread * statistics.signal_to_noise
    if observation.noise and observation.is_denoising:
        sigma = math.sqrt(pixel_variance(observation, np.array(statistics.mean), observation.noise))
        return max(_MOST_CONTRAST_IN_SIGMAS * sigma, statistics.spread / _MOST_CONTRAST_IN_SIGMAS)
    return math.inf
