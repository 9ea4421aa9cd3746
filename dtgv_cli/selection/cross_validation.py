"""Scores the parameters of one model on a channel's patches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.arrays.memory import return_freed_memory
from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.camera.correlation import WHITE, footprint
from dtgv_cli.camera.flux import flux_factor, flux_sums
from dtgv_cli.camera.noise import NoiseModel
from dtgv_cli.camera.observation import is_denoising
from dtgv_cli.camera.residual import pixel_variance, residual_sums
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.build import FramePart, build_problem
from dtgv_cli.model.parameters import Parameters, intensity_factor
from dtgv_cli.model.pooling import holds_single_photons
from dtgv_cli.model.problem import Problem
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.model.volume_field import VolumeField, volume_confidence
from dtgv_cli.selection.guess import guess_lam
from dtgv_cli.selection.patches import Patch
from dtgv_cli.selection.score import Score
from dtgv_cli.selection.split import Split, by_holes, by_noise
from dtgv_cli.solver.backends import Backend
from dtgv_cli.solver.solve import Solution, solve, solve_pilot

# A candidate gets at most so many iterations, in a plane and in a volume. Their common start gets twice as many.
_MOST_ITERATIONS = {2: 60, 3: 16}
# A plane may stop at this tolerance, since a tighter one chooses no better. A volume takes all of them.
_TOL = {2: 2e-3, 3: 0.0}


@dataclass(frozen=True)
class Fold:
    """One patch, split one way."""

    split: Split
    part: FramePart
    lam_factor: float
    """On the channel's λ, for the intensity of this patch's frame."""

    def own(self, parameters: Parameters) -> Parameters:
        return replace(parameters, lam=parameters.lam * self.lam_factor)

    def problem(self, blur: Blur, parameters: Parameters, recipe: Recipe) -> Problem:
        return build_problem(self.split.visible, blur, self.own(parameters), recipe, self.part)

    def judged(self, solution: Solution) -> tuple[Score, float]:
        """Its score, and its residual: over the noise's variance, where the light is. That is 1 but in a volume."""
        visible, light, blurred = self.split.visible, self.part.out_of_field, solution.blurred
        score = Score.of(solution, self.split, blurred, flux_factor(flux_sums(visible, blurred)))
        if visible.b.ndim == 2 or visible.is_denoising or visible.noise is None or visible.noise.is_hidden:
            return score, 1.0
        total, weight = residual_sums(visible, solution.predicted(), visible.noise, by_intensity=True)
        haze = 0.0
        if light:
            level = np.maximum(light.predicted, 0) + 1e-12
            haze = float(
                np.average(light.unexplained**2 / pixel_variance(visible, level, visible.noise), weights=level)
            )
        # Haze that the PSF cannot explain counts double, since the solve has fitted about as much with false detail.
        return score, total / max(weight, 1e-30) + 2 * haze


def folds_of(
    patches: Sequence[Patch], psf: np.ndarray, recipe: Recipe, threads: int, noise: NoiseModel | None = None
) -> tuple[list[Fold], float]:
    """The folds, and the intensity scale at which their λ holds. Without `noise` they are split by holes."""
    observed = map_threads(lambda patch: patch.observed(recipe, psf), patches, threads)
    pairs = [(patch, one) for patch, one in zip(patches, observed, strict=True) if not one.is_flat and np.ptp(one.b)]
    scales = np.array([one.intensity_scale for _, one in pairs] or [1.0])
    intensity = float(np.average(scales, weights=scales * ([patch.weight * one.b.mean() for patch, one in pairs] or 1)))
    # Holes in correlated noise would be so wide that they say little about the finest detail.
    added = noise if noise and (is_denoising(psf) or (not noise.is_hidden and noise.correlation != WHITE)) else None
    # Single photons leave no room for added noise, which would make their counts negative.
    added = None if any(holds_single_photons(one) for _, one in pairs) else added
    hole = footprint([] if added else [np.where(one.known, one.b, np.nan) for _, one in pairs])

    def fold_of(seed: int) -> Fold:
        patch, one = pairs[seed]
        split = by_noise(one, added, seed, patch.weight) if added else by_holes(one, hole, seed, patch.weight)
        factor = intensity_factor(one.intensity_scale, intensity, recipe.square_root, one.gamma * one.intensity_scale)
        return Fold(split, patch.part, factor)

    return map_threads(fold_of, range(len(pairs)), threads), intensity


def guess_of(folds: Sequence[Fold]) -> float:
    """Of the channel's λ with no direction."""
    guesses = [guess_lam(fold.split.visible) / fold.lam_factor for fold in folds]
    return float(np.median(guesses or 1))


class CrossValidation:
    """Every candidate resumes the solution at `start`, so its score does not depend on what was tried before it.

    Nor does it depend on the recipe's ρ or tolerance, or on the number of threads.
    """

    def __init__(self, folds: Sequence[Fold], blur: Blur, recipe: Recipe, start: Parameters, backend: Backend) -> None:
        self._backend, self._most_iterations = backend, _MOST_ITERATIONS[recipe.dims]
        recipe = replace(recipe, rho=None, tol=_TOL[recipe.dims], max_iter=2 * self._most_iterations)

        def begin(fold: Fold, own: Backend) -> tuple[Fold, Callable[[], Solution], float]:
            problem = fold.problem(blur, start, recipe)
            if recipe.dims == 2 or not problem.regulariser.needs_field:
                return fold, solve(problem, own).checkpoint(), 1.0
            pilot = solve_pilot(problem, own)
            regulariser, schedule = pilot.problem.regulariser, pilot.problem.schedule
            assert isinstance(regulariser.field, VolumeField)
            confidence = volume_confidence(pilot.penalised, regulariser.field, regulariser.z_scale)
            rest = replace(pilot.problem, schedule=replace(schedule, max_iter=schedule.max_iter - pilot.iterations))
            return fold, solve(rest, own, pilot).checkpoint(), confidence

        begun = backend.map(begin, folds)
        self._starts = [(fold, checkpoint) for fold, checkpoint, _ in begun]
        self.confidence = max(confidence for *_, confidence in begun)
        """In a volume's direction field, from 0 for spots to 1 for fibres."""
        self.scores: dict[Parameters, Score] = {}
        self.residuals: dict[Parameters, float] = {}

    def score(self, parameters: Parameters) -> Score:
        def judge(start: tuple[Fold, Callable[[], Solution]], own: Backend) -> tuple[Score, float]:
            fold, solution = start[0], start[1]()
            problem = solution.problem.with_parameters(fold.own(parameters))
            problem = replace(problem, schedule=replace(problem.schedule, max_iter=self._most_iterations))
            return fold.judged(solve(problem, own, solution))

        if parameters not in self.scores:
            scores, residuals = zip(*self._backend.map(judge, self._starts), strict=True)
            self.scores[parameters], self.residuals[parameters] = Score.joined(scores), float(np.mean(residuals))
        return self.scores[parameters]

    def close(self) -> None:
        """Give back the solvers' memory. The scores so far stay."""
        self._starts.clear()
        return_freed_memory()
