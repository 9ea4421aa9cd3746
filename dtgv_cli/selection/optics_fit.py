"""Fits a stack's aberration: the specimen's index and depth, a fixed spherical term, coma and astigmatism.

1. A few usual spherical aberrations are tried, since that score has several valleys.
2. At the best of them, a little coma and astigmatism are each compared with their mirror images.
3. All that showed promise is refined together in longer solves, with λ, by Gauss-Newton with Broyden's updates.
4. A term stays only if it beats both its absence and its mirror image, which is exactly as wide.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy

from dtgv_cli.model.recipe import Recipe
from dtgv_cli.selection.aberration import Aberration, FittedOptics
from dtgv_cli.selection.optics_space import MOST_WAVES, Axis, OpticsSpace
from dtgv_cli.selection.optics_trial import LEAST_SIDE, Candidate, Evidence, Scores
from dtgv_cli.solver.backends import Backend

# Coma and astigmatism are first tried with so many waves.
_PROBE = 0.05
# Less than this, in waves, is not worth reporting, or a slower solve.
_LEAST_WAVES = 0.02
# From its first estimate a term grows by this factor.
_GROWTH = 1.5
# λ's finite difference is taken over this share of a rung, and it stays between these rungs.
_LAMBDA = Axis("rungs", 0.4, -2, 3)
# One move goes at most so many steps along each axis.
_MOST_STEPS = 3
# A move is damped as Levenberg and Marquardt do.
_DAMPING = 0.02
# There are at most so many Jacobians, each with so many moves.
_ROUNDS = 2
_MOVES = 3
# A move of fewer steps than this is not worth its solve.
_LEAST_STEPS = 0.25
_USUAL_CANDIDATES = 35
# A term that stays beats both its absence and its mirror image by the first z-score, and one of them by the second.
_PROMISING = 2.0
_CLEAR = 3.5
# Astigmatism moves an edge along z by its direction, as the specimen's own shape may. So its evidence must be stronger.
_CLEAR_ASTIGMATISM = 5.0
_LOPSIDED = "coma", "astigmatism"


def fit_aberration(
    evidence: Sequence[Evidence], recipe: Recipe, backend: Backend, progress: Callable[[float], None] | None = None
) -> FittedOptics | None:
    """None if the stack is too narrow to tell."""
    evidence, tried = [one for one in evidence if min(one.patch.pixels.shape[1:]) >= LEAST_SIDE], itertools.count(1)
    if not evidence:
        return None

    def advance() -> None:
        if progress:
            progress(min(next(tried) / _USUAL_CANDIDATES, 1))

    scores, space = Scores(evidence, recipe, backend, advance), OpticsSpace(evidence[0].psf)
    ideal = Candidate(Aberration())
    best = scores.best([ideal, *map(Candidate, space.first_candidates())])
    best = scores.best([best, *map(Candidate, space.like(best.optics))])
    hints = {name: hint for name in _LOPSIDED if recipe.fits_lopsided and (hint := _hint(name, best, space, scores))}
    if not hints and scores.z_score(best, ideal) < _PROMISING:
        return FittedOptics(Aberration())
    # Any wider PSF may have stood in for coma, so the ideal optics get another chance with it.
    best = scores.best([_with(start, **hints) for start in (best, ideal)] if hints else [best])
    scores.look_closer()
    for name in hints:
        best = _grown(best, name, space, scores)
    lopsided = [axis for name in hints for axis in space.lopsided_axes(name)]
    axes = [*space.round_axes(best.optics), *lopsided, _LAMBDA]
    best = _refined(best, axes, space, scores)
    if not best.optics.depth:
        # A fixed term may have stood in for a depth that the first candidates missed.
        like = space.like(best.optics)
        best = scores.best([best, *(_with(best, sample=one.sample, depth=one.depth, spherical=0.0) for one in like)])
    return _clear_terms(best, space, scores)


def _slopes(at: Candidate, axes: Sequence[Axis], space: OpticsSpace, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and their change for one step along each axis. At a bound the step goes the other way."""
    signs = [1 if space.place(at, axis) + axis.step <= axis.high else -1 for axis in axes]
    own, *near = scores.of([at, *(space.moved(at, [axis], [sign]) for axis, sign in zip(axes, signs, strict=True))])
    assert own is not None
    changes = [sign * ((one or own).residuals - own.residuals) for one, sign in zip(near, signs, strict=True)]
    return own.residuals, np.reshape(changes, (len(axes), len(own.residuals)))


def _with(candidate: Candidate, **values: complex) -> Candidate:
    return candidate._replace(optics=replace(candidate.optics, **values))  # type: ignore[arg-type]


def _hint(name: str, at: Candidate, space: OpticsSpace, scores: Scores) -> complex:
    """About how much of this term the data favour, from the vertex of a parabola. It is 0 if they favour none."""
    size = _PROBE * space.wavelength
    pairs = [[_with(at, **{name: sign * size * axis.unit}) for sign in (1, -1)] for axis in space.lopsided_axes(name)]
    if not pairs or not all(scores.of([one for pair in pairs for one in pair])):
        return 0j
    totals = np.array([[scores.total(one) for one in pair] for pair in pairs]) - scores.total(at)
    slope, curvature = complex(*(totals[:, 1] - totals[:, 0])) / 2, 2 * totals.mean()
    # Beyond twice the probe the parabola says nothing.
    vertex = size * slope / (max(curvature, abs(slope) / 2) or 1)
    is_clear = math.hypot(*(scores.z_score(*pair) for pair in pairs)) > _CLEAR
    return vertex if is_clear and abs(vertex) > _LEAST_WAVES * space.wavelength else 0j


def _grown(best: Candidate, name: str, space: OpticsSpace, scores: Scores) -> Candidate:
    """Far from its minimum the score is flatter than Gauss-Newton expects, so a term first grows while that helps."""
    while abs(more := _GROWTH * getattr(best.optics, name)) < MOST_WAVES * space.wavelength:
        if scores.best([best, larger := _with(best, **{name: more})]) == best:
            break
        best = larger
    return best


def _refined(best: Candidate, axes: Sequence[Axis], space: OpticsSpace, scores: Scores) -> Candidate:
    """Steps along one value at a time would stall where two trade off."""
    for _ in range(_ROUNDS):
        residuals, slopes = _slopes(best, axes, space, scores)
        reach, gone = float(_MOST_STEPS), np.zeros(len(axes))
        for _ in range(_MOVES):
            bounds = [np.subtract((axis.low, axis.high), space.place(best, axis)) / axis.step for axis in axes]
            steps = _bounded_step(residuals, slopes, np.clip(bounds, -reach, reach))
            if np.abs(steps).max() < _LEAST_STEPS:
                break
            (score,) = scores.of([tried := space.moved(best, axes, steps.tolist())])
            if score is None:
                break
            slopes += np.outer(steps, score.residuals - residuals - steps @ slopes) / (steps @ steps)
            if score.total < scores.total(best):
                best, residuals, gone = tried, score.residuals, gone + steps
            else:
                reach = np.abs(steps).max() / 2
        # The Jacobian still holds within a step of where it was taken.
        if np.abs(gone).max() < 1:
            break
    return best


def _bounded_step(residuals: np.ndarray, slopes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    damping = np.diag(np.sqrt(_DAMPING * np.sum(slopes**2, axis=1)))
    q, r = np.linalg.qr(np.vstack([slopes.T, damping]))
    return scipy.optimize.lsq_linear(r, -q[: len(residuals)].T @ residuals, tuple(bounds.T), "bvls").x


def _clear_terms(best: Candidate, space: OpticsSpace, scores: Scores) -> FittedOptics:
    def z_score(**changes: complex) -> float:
        other = _with(best, **changes).optics
        if other.transfer_of(space.psf) == best.optics.transfer_of(space.psf):
            # What was typed has no rival.
            return math.inf
        # The ideal optics are judged at their own λ.
        return scores.z_score(best, Candidate(other, 0.0 if other == Aberration() else best.rungs))

    for name, least in (("astigmatism", _CLEAR_ASTIGMATISM), ("coma", _PROMISING)):
        value = getattr(best.optics, name)
        if value and (z_score(**{name: 0j}) < least or z_score(**{name: -value}) < _CLEAR):
            best = _with(best, **{name: 0j})
    found = best.optics
    without = replace(found, sample=0.0, depth=0.0, spherical=0.0)
    if not found.depth and abs(found.spherical) < _LEAST_WAVES * space.wavelength:
        return FittedOptics(without)
    # A typed index says that the optics are not ideal, and leaves only the depth in doubt.
    least = _PROMISING if space.typed.sample and found.depth else _CLEAR
    lead = z_score(sample=0.0, depth=0.0, spherical=0.0)
    mirrored = {"depth": -found.depth} if found.depth else {"spherical": -found.spherical}
    over_mirror = z_score(**mirrored) if lead > _PROMISING else 0.0
    if over_mirror > _PROMISING and (lead > least or least < over_mirror < math.inf):
        return FittedOptics(found, space.fixes_the_specimen(found))
    return FittedOptics(without, unclear=found if lead > _PROMISING else None)
