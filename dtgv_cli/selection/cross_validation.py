"""Scores a model by how well it predicts held-out pixels. That needs neither the truth nor the camera's gain.

A held-out pixel's noise must be independent of what the solver sees, or copying the noise scores best. Scanning
microscopes correlate it along the line, so the neighbours that share it are hidden too. Only the centre is scored.

Without blur that asks the wrong question: how well the neighbours predict a pixel says little about how far to
confidence the pixel itself. So where the noise is known and near Gaussian, a draw n of it splits the image in two. The
solver sees b + αn, and every pixel is scored against b − n/α, whose noise is independent of that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dtgv_cli.arrays.smoothing import planes_of, smooth
from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.camera.flux import flux_factor, flux_sums
from dtgv_cli.camera.noise import NoiseModel
from dtgv_cli.camera.observation import Observation, is_denoising
from dtgv_cli.camera.residual import pixel_variance, residual_sums
from dtgv_cli.camera.statistics import Statistics
from dtgv_cli.direction.overall import Direction, direction_of, energy_by_angle
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.build import FramePart, build_problem, unless_typed
from dtgv_cli.model.parameters import Parameters, intensity_factor
from dtgv_cli.model.plane_field import PlaneField, plane_field
from dtgv_cli.model.problem import Schedule
from dtgv_cli.model.recipe import Correction, Recipe
from dtgv_cli.model.volume_field import VolumeField, volume_confidence
from dtgv_cli.selection.patches import Patch
from dtgv_cli.solver.backends import Backend
from dtgv_cli.solver.blurs.convolution import Convolution
from dtgv_cli.solver.solve import Solution, solve, solve_pilot

# Loose, since each solve starts near its answer. Twice the iterations choose no better.
_TOL, _MAX_ITER = {2: 2e-3, 3: 1e-3}, {2: 10, 3: 12}
# But above so many photons, what a short solve leaves in a volume is more than the noise, and favours a high λ.
_BRIGHT, _MOST_CARE = 2000, 4
_MISFIT_ROUNDS, _CLOSE = 4, 1.3
# Haze that the PSF cannot explain counts double as misfit, since the solve has fitted about as much with false detail.
_HAZE_WEIGHT = 2
# No pixel counts for more than this many times the 99.9th percentile of the errors, or a cosmic ray would choose λ.
_OUTLIER_FACTOR = 10
# α. The solver then sees a quarter more variance.
_ADDED_NOISE = 0.5
# With fewer photons than this in the bright parts, added Gaussian noise would give negative counts.
_LEAST_PHOTONS = 6.0
# Unless there is a read noise of so many photons, about a level that lies so many of its σ above 0.
_LEAST_READ_NOISE, _LEAST_ROOM = 0.5, 2.0
# For planes: a factor, and the powers of noise, roughness and sharpness. benchmarks/fit.py fits them.
GUESS = (47, -2.26, 1.62, -0.29)
_LEAST_CORRELATION = 0.04
# Below this the second neighbours share too little noise to make up for a wider gap, which fills in slowly.
_STRONG_CORRELATION = 0.6
# Differences of this order down the columns leave little of the scene, and keep the noise's correlation along the rows.
_ORDER = 8

Split = Callable[..., tuple[Observation, np.ndarray, np.ndarray]]
"""Gives what the solver sees of an observation, the answers, and the mask of the pixels to score."""


class CrossValidation:
    """The scores do not depend on the number of threads. With `noise` they compare models of one PSF only."""

    def __init__(
        self,
        patches: Sequence[Patch],
        psf: np.ndarray,
        recipe: Recipe,
        backend: Backend,
        noise: NoiseModel | None = None,
        blur: Blur | None = None,
    ) -> None:
        """`blur` is that of the frames, where it is not the convolution with `psf`."""
        self.root, self.pools_photons = recipe.square_root, recipe.preset.pools_photons
        recipe, self._backend = replace(recipe, rho=None), backend
        observed = map_threads(lambda patch: patch.observed(recipe, psf), patches, backend.threads)
        pairs = [
            (patch, observation)
            for patch, observation in zip(patches, observed, strict=True)
            if not observation.is_flat
        ]
        units = np.array([observation.intensity_scale for _, observation in pairs] or [1.0])
        shares = np.array([patch.weight * float(observation.b.mean()) for patch, observation in pairs] or [1.0]) * units
        light = float(np.average(units, weights=shares))
        self.light = light if recipe.lam is None else None
        """The level of the bright parts at which λ holds. None if it holds at every level."""
        frames = np.array([patch.frame for patch, _ in pairs])
        factors = []
        for unit, frame, (_, observation) in zip(units, frames, pairs, strict=False):
            # The root penalty follows the light within a frame by itself, but each patch has a unit of its own.
            of_frame = float(np.average(units[frames == frame], weights=shares[frames == frame])) if self.root else unit
            factors.append(
                math.sqrt(unit / of_frame) * intensity_factor(of_frame, self.light, self.root, observation.gamma * unit)
            )
        self.noise = noise if is_denoising(psf) else None
        self._camera_noise = None if self.noise else noise
        self.adds_noise = self.noise is not None and _has_room_for_noise(
            [observation for _, observation in pairs], self.noise, light
        )
        split: Split
        footprint = np.ones((1, 1), bool)
        if self.noise and self.adds_noise:
            split = partial(_split_by_noise, self.noise)
        else:
            footprint = noise_footprint([plane for _, observation in pairs for plane in planes_of(observation.b)])
            split = partial(split_by_pixels, footprint)
        self.is_correlated = footprint.size > 1
        directions = [unless_typed(direction, recipe) for direction in _directions(pairs)]

        def fold_of(k: int) -> Fold:
            patch, observation = pairs[k]
            part, own = replace(patch.part, direction=directions[k]), blur or Convolution(psf)
            return Fold(*split(observation, seed=k), own, recipe, part, patch.weight, factors[k])

        self._folds = map_threads(fold_of, range(len(pairs)), backend.threads)
        self.dims = psf.ndim
        photons = self._camera_noise.photons(light) if self._camera_noise and self.dims == 3 else 0.0
        self._care = min(max(math.sqrt(photons / _BRIGHT), 1), _MOST_CARE)
        self.losses: dict[Parameters, np.ndarray] = {}
        self.pixels = sum(int(observation.known.sum()) for _, observation in pairs)
        guesses = [
            guess_lam(observation.statistics, psf.ndim) / factor
            for (_, observation), factor in zip(pairs, factors, strict=True)
        ]
        self.guess = float(np.median(guesses or 1))
        """Of λ with no direction."""
        self.signal_to_noise = max(
            (observation.statistics.signal_to_noise for _, observation in pairs), default=math.inf
        )
        """Of the clearest patch."""
        self.photons = max((observation.statistics.photons for _, observation in pairs), default=math.inf)
        """In a pixel of the bright parts, likewise."""
        if noise and self.is_correlated and not noise.is_hidden:
            # Correlated noise looks weaker than it is.
            self.photons = min(self.photons, noise.photons(light))
        self.coherence = float(np.mean([direction.coherence for direction in directions] or 0))
        self.visible_share = sum(fold.pixels for fold in self._folds) / max(self.pixels, 1)

    def find_fields(self, isotropic_lam: float) -> float:
        """It gives the usual trust in a direction, in the patch that has most."""
        return max(self._backend.map(lambda fold, own: fold.find_field(isotropic_lam, own), self._folds))

    def score(self, model: Parameters) -> float:
        if model not in self.losses:
            self._solve(model)
            self.losses[model] = np.concatenate(map_threads(Fold.losses, self._folds, self._backend.threads))
        return float(self.losses[model].sum())

    def misfit(self, model: Parameters, sound: float) -> float:
        """The residual over the noise's variance, where the light is. It is 1 where that is not known.

        It is that of Au, which rises as a solve converges. That of the result itself falls, and ends the solve early
        where it is `sound`.
        """
        noise = self._camera_noise
        if noise is None or noise.is_hidden:
            return 1.0
        for _ in range(_MISFIT_ROUNDS):
            totals, weights = np.sum([fold.residual_sums(noise) for fold in self._folds], axis=0).T
            least, most = (totals / np.maximum(weights, 1e-30)).tolist()
            if most <= _CLOSE * max(sound, least):
                break
            self._solve(model)
        return least + _HAZE_WEIGHT * float(np.mean([fold.unexplained(noise) for fold in self._folds]))

    def _solve(self, model: Parameters) -> None:
        tol, max_iter = _TOL[self.dims] / self._care, round(_MAX_ITER[self.dims] * self._care)
        self._backend.map(lambda fold, own: fold.solve(model, tol, max_iter, own), self._folds)

    def z_score(self, model: Parameters, rival: Parameters) -> float:
        """By how many standard errors a scored model beats another."""
        return z_score(self.losses[model], self.losses[rival])


def z_score(losses: np.ndarray, of_rival: np.ndarray) -> float:
    """By how many standard errors these losses, of the same pixels, are the lower."""
    gains = of_rival - losses
    return float(gains.sum() / (gains.std() * math.sqrt(gains.size) or math.inf))


def _has_room_for_noise(patches: Sequence[Observation], noise: NoiseModel, light: float) -> bool:
    """Added noise must rarely give negative counts. That takes enough photons, or read noise about a level above 0."""
    pedestal = max((observation.pedestal for observation in patches), default=0.0)
    dark_level = min(
        (observation.pedestal + observation.gamma * observation.intensity_scale for observation in patches), default=0.0
    )
    dark_sigma = math.sqrt(noise.variance(np.array(0.0)))
    has_read_noise = _LEAST_READ_NOISE * noise.gain <= dark_sigma <= dark_level / _LEAST_ROOM
    return has_read_noise or noise.photons(light - pedestal) >= _LEAST_PHOTONS


def split_by_pixels(
    footprint: np.ndarray, observation: Observation, seed: int
) -> tuple[Observation, np.ndarray, np.ndarray]:
    centres, hidden = hold_out(observation.b.shape, footprint, seed)
    return observation.hiding(hidden), observation.b, centres & observation.exact


def _split_by_noise(
    noise: NoiseModel, observation: Observation, seed: int
) -> tuple[Observation, np.ndarray, np.ndarray]:
    unit = observation.intensity_scale
    signal = (smooth(observation.b, 1.0).astype(np.float64) - observation.gamma) * unit - observation.pedestal
    # Where a count is near 0, the draw shrinks both ways, so that it stays symmetric.
    added = (
        np.clip(_ADDED_NOISE / unit * noise.draw_noise(signal, seed), -observation.b, observation.b) * observation.exact
    )
    return (
        replace(observation, b=(observation.b + added).astype(observation.b.dtype)),
        observation.b - added / _ADDED_NOISE**2,
        observation.exact,
    )


class Fold:
    """One patch, split one way: what the solver has `seen`, and the `answers` at the `scored` pixels."""

    def __init__(
        self,
        observation: Observation,
        answers: np.ndarray,
        scored: np.ndarray,
        blur: Blur,
        recipe: Recipe,
        part: FramePart,
        weight: float = 1.0,
        lam_factor: float = 1.0,
    ) -> None:
        self._observation, self._scored, self._answers = observation, scored, answers[scored].astype(np.float64)
        self._weight: float | np.ndarray = weight * observation.intensity_scale**2
        if observation.b.ndim == 3:
            # A few bright voxels would rule the score of a sparse volume.
            level = np.maximum(smooth(observation.b, 1.0)[scored], 0) + float(observation.b.mean()) + 1e-12
            self._weight = weight * observation.intensity_scale / level
        self._problem = build_problem(observation, blur, Parameters(1.0), recipe, part)
        self._lam_factor, self._cap, self._out_of_field = lam_factor, math.nan, part.out_of_field
        self._total_flux = Correction.TOTAL_FLUX in recipe.preset.corrections
        self._solution: Solution | None = None
        self.pixels = int(np.count_nonzero(observation.known))

    @property
    def solution(self) -> Solution:
        assert self._solution is not None
        return self._solution

    def solve(self, parameters: Parameters, tol: float, max_iter: int, backend: Backend) -> None:
        problem = self._problem.with_parameters(replace(parameters, lam=parameters.lam * self._lam_factor))
        schedule = Schedule(tol, max_iter, counts_pilot=False)
        self._solution = solve(replace(problem, schedule=schedule), backend, self._solution)

    def find_field(self, isotropic_lam: float, backend: Backend) -> float:
        """It gives the confidence in the field, from 0 to 1."""
        problem = self._problem.with_parameters(Parameters(isotropic_lam * self._lam_factor, "local"))
        problem = replace(problem, schedule=Schedule(0, 0, counts_pilot=False))
        self._solution = solve_pilot(problem, backend, self._solution)
        self._problem = self._solution.problem
        field, v = self._problem.regulariser.field, self._solution.penalised
        if isinstance(field, VolumeField):
            return volume_confidence(v, field, problem.regulariser.z_scale)
        if problem.field_noise is None:
            field = plane_field(v, 1, problem.grid.is_periodic, 1 / math.sqrt(problem.statistics.photons))
        assert isinstance(field, PlaneField)
        return field.mean_confidence

    def residual_sums(self, noise: NoiseModel) -> list[tuple[float, float]]:
        """Of Au, and of the blurred result."""
        predictions = self.solution.blurred, self.solution.predicted()
        return [residual_sums(self._observation, predicted, noise, by_intensity=True) for predicted in predictions]

    def unexplained(self, noise: NoiseModel) -> float:
        """The power of the surround's unexplained haze over the noise's variance, where the light is."""
        if self._out_of_field is None:
            return 0.0
        light = np.maximum(self._out_of_field.predicted, 0) + 1e-12
        variance = pixel_variance(self._observation, light, noise)
        return float(np.average(self._out_of_field.unexplained**2 / variance, weights=light))

    def losses(self) -> np.ndarray:
        """Squared errors. The Poisson likelihood favours the dark parts, and would choose a λ up to twice too low."""
        blurred = self.solution.blurred
        scale = flux_factor(flux_sums(self._observation, blurred, total=self._total_flux))
        predicted = scale * np.maximum(blurred[self._scored], 0).astype(np.float64) + self._observation.gamma
        errors = self._weight * (predicted - self._answers) ** 2
        if math.isnan(self._cap) and errors.size:
            self._cap = _OUTLIER_FACTOR * float(np.quantile(errors, 0.999, method="lower")) or math.inf
        return np.minimum(errors, self._cap)


def guess_lam(statistics: Statistics, dims: int) -> float:
    """With no direction. On simulated images it is mostly within a factor of 2 of the best λ."""
    if dims == 3:
        return statistics.photons
    factor, *powers = GUESS
    return factor * math.prod(map(pow, guess_bases(statistics), powers))


def guess_bases(statistics: Statistics) -> tuple[float, ...]:
    return max(statistics.noise, 0.01), max(statistics.roughness, 1e-3), statistics.sharpness


def noise_footprint(images: Sequence[np.ndarray]) -> np.ndarray:
    """A mask, odd in size, of the offsets at which the noise is correlated."""
    down, along = _noise_correlation([image.T for image in images]), _noise_correlation(images)
    # A scanner correlates one way, and resampling both ways alike. A much weaker second way is the scene's.
    first_down, first_along = (sum(profile[1:2]) for profile in (down, along))
    down, along = down if 2 * first_down > first_along else [1.0], along if 2 * first_along > first_down else [1.0]
    return np.outer(down[:0:-1] + down, along[:0:-1] + along) >= _LEAST_CORRELATION


def hold_out(shape: tuple[int, ...], footprint: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the centres and of all hidden pixels. In each plane they lie at random within the cells of a lattice."""
    random = np.random.RandomState(seed)
    slack = [3 if width == 1 else 4 for width in footprint.shape]
    steps = [width - 1 + room for width, room in zip(footprint.shape, slack, strict=True)]
    (height, width), (centres, hidden) = shape[-2:], np.zeros((2, *shape), bool)
    for centres_in_plane, hidden_in_plane in zip(planes_of(centres), planes_of(hidden), strict=True):
        lattice = (np.arange(-random.randint(step), side, step) for side, step in zip(shape[-2:], steps, strict=True))
        corners = np.meshgrid(*lattice, indexing="ij")
        y, x = (corner + random.randint(room, size=corner.shape) for corner, room in zip(corners, slack, strict=True))
        inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        y, x = y[inside], x[inside]
        centres_in_plane[y, x] = True
        for dy, dx in np.argwhere(footprint) - np.array(footprint.shape) // 2:
            hidden_in_plane[np.clip(y + dy, 0, height - 1), np.clip(x + dx, 0, width - 1)] = True
    return centres, hidden


def _noise_correlation(images: Sequence[np.ndarray]) -> list[float]:
    """Along the rows, from lag 0 for as long as it matters."""
    parts = [np.diff(np.sqrt(image), _ORDER, axis=0) for image in images if min(image.shape) > 2 * _ORDER]
    parts = [part / power for part in parts if (power := np.sqrt(np.mean(part**2)))]
    if not parts:
        return [1.0]
    first, second = (float(np.mean([np.mean(part[:, lag:] * part[:, :-lag]) for part in parts])) for lag in (1, 2))
    if first > _STRONG_CORRELATION:
        return [1.0, first, second]
    # The correlation of noise falls off quickly. One that lasts comes from sharp lines in the scene.
    least = max(_LEAST_CORRELATION, 6 / math.sqrt(sum(part.size for part in parts)))
    return [1.0, first] if first - 1.5 * second > least else [1.0]


def _directions(pairs: list[tuple[Patch, Observation]]) -> list[Direction]:
    """For each patch, the one direction of its frame."""
    energies: dict[int, np.ndarray] = {}
    for patch, observation in pairs:
        energy = patch.weight * observation.intensity_scale**2 * energy_by_angle(observation.b, 1, observation.z_ratio)
        energies[patch.frame] = energies.get(patch.frame, 0) + energy
    return [direction_of(energies[patch.frame]) for patch, _ in pairs]
