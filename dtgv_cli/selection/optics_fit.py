"""Fits a stack's aberration: the specimen's index and depth, a fixed spherical term, coma and astigmatism.

    1. A few usual spherical aberrations are tried, since that score has several valleys.
    2. At the best of them, a little coma and astigmatism are each compared with their mirror images.
    3. All that showed promise is refined together, with λ, by Gauss-Newton with Broyden's updates.
    4. A term stays only if it clearly beats both its absence and its mirror image, which is exactly as wide.

The index and the depth trade against each other: what the data fix is the aberration in waves.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.result import Psf
from dtgv_cli.psf.transfer import aberration_waves
from dtgv_cli.selection.aberration import Aberration, FittedOptics
from dtgv_cli.selection.optics_trial import LEAST_SIDE, Candidate, Evidence, Scores
from dtgv_cli.solver.backends import Backend

# These are the indices of a cell and of a mounting medium. Under a water lens both are denser than the immersion.
_MEDIA = 1.36, 1.45
# A fitted index lies within these bounds, and at least this far from the immersion's.
_INDICES = 1.33, 1.56
_LEAST_MISMATCH = 0.02
# These fixed aberrations, in waves, are tried first.
_FIXED = 0.07, 0.2
# A deep stack is tried with so many waves more than the shallowest.
_DEEPER = 0.4
# These bound the depth, in micrometres. A deeper specimen passes for a shallower one of a further index.
_LEAST_DEPTH = 0.1
_MOST_DEPTH = 20
# Coma and astigmatism are first tried with so many waves.
_PROBE = 0.05
# Less than this, in waves, is not worth a slower solve.
_LEAST_WAVES = 0.02
# From its first estimate a term grows by this factor.
_GROWTH = 1.5
# No fitted Zernike term has a component of more waves than this.
_MOST_WAVES = 0.35
# Finite differences are taken over these steps, and one move goes at most so many of them.
_WAVES_STEP = 0.02
_INDEX_STEP = 0.025
_RUNG_STEP = 0.4
_MOST_STEPS = 3
# A move is damped as Levenberg and Marquardt do.
_DAMPING = 0.02
# There are at most so many Jacobians, each with so many moves.
_ROUNDS = 3
_MOVES = 3
# A move of fewer steps than this is not worth its solve.
_LEAST_STEPS = 0.25
_USUAL_CANDIDATES = 30
# These z-scores make a term worth refining, clearly better than its absence, and better than its mirror image.
_PROMISING = 2.0
_CLEAR = 3.5
_CLEAR_OF_MIRROR = 2.5
_LOPSIDED = "coma", "astigmatism"


class _Axis(NamedTuple):
    """One free value of a candidate. It is a real number, or the real or imaginary part of a complex one."""

    name: str
    step: float
    low: float
    high: float
    unit: complex = 1


class _Space:
    """The candidates that a PSF's typed values leave open.

    A depth counts in the waves that it gives the middle plane.
    """

    def __init__(self, psf: Psf) -> None:
        assert psf.transfer is not None
        assert psf.typed is not None
        self.psf, self.transfer, self.typed = psf, psf.transfer, psf.typed
        self.immersion, self.wavelength = psf.transfer.instrument.immersion, psf.transfer.instrument.wavelength

    def first_candidates(self) -> Iterator[Aberration]:
        typed = self.typed
        if typed.spherical is None:
            yield from (Aberration(spherical=sign * waves * self.wavelength) for waves in _FIXED for sign in (1, -1))
        for number, sample in enumerate(self._media):
            if typed.depth_um is not None:
                yield Aberration(sample, typed.depth_um or 1e-9)
                continue
            # The cover slip mostly lies at the end of a stack, or a little within it.
            depths = [0.4 * self.transfer.planes * self.transfer.z_step * min(sample / self.immersion, 1)]
            # The fixed aberrations stand in for the depths between, unless that value was typed.
            further = (_DEEPER,) if typed.spherical is None else (*_FIXED, _DEEPER)
            if number == 0:
                depths += [depths[0] + min(waves / self._rate(sample), _MOST_DEPTH) for waves in further]
            yield from (Aberration(sample, sign * depth) for depth in depths for sign in (1, -1))

    def like(self, found: Aberration) -> Iterator[Aberration]:
        """In each medium, the depth at which the middle plane has the same aberration."""
        transfer = found.transfer_of(self.psf)
        # Seen along the stack, the aberration turns its sign with the direction of z.
        waves = float(transfer.waves(np.array([transfer.planes // 2]))[0]) * math.copysign(1, transfer.instrument.depth)
        if self.typed.depth_um is None and abs(waves) > _FIXED[0] / 2:
            for sample in self._media:
                rate = math.copysign(self._rate(sample), sample - self.immersion)
                if abs(waves / rate) < _MOST_DEPTH:
                    yield Aberration(sample, round(waves / rate, 2))

    def round_axes(self, at: Aberration) -> list[_Axis]:
        """Only out-of-focus light tells the index, the depth and a fixed term apart.

        Without it, one of them is free.
        """
        axes = [_Axis("depth", _WAVES_STEP, 0, math.inf)] if at.depth and self.typed.depth_um is None else []
        if at.depth and self.typed.sample is None:
            below = _INDICES[0], self.immersion - _LEAST_MISMATCH
            above = self.immersion + _LEAST_MISMATCH, _INDICES[1]
            axes.append(_Axis("sample", _INDEX_STEP, *(below if at.sample < self.immersion else above)))
        if self.typed.spherical is None:
            axes.append(self._zernike_axis("spherical"))
        return axes if self.transfer.has_missing_cone else axes[:1]

    def lopsided_axes(self, name: str) -> list[_Axis]:
        return [] if getattr(self.typed, name) else [self._zernike_axis(name, unit) for unit in (1, 1j)]

    def place(self, at: Candidate, axis: _Axis) -> float:
        if axis.name == "depth":
            return abs(at.optics.depth) * self._rate(at.optics.sample)
        return at.rungs if axis.name == "rungs" else (getattr(at.optics, axis.name) / axis.unit).real

    def moved(self, at: Candidate, axes: Sequence[_Axis], steps: Sequence[float]) -> Candidate:
        """Where the index moves, the depth follows, so that the middle plane keeps its aberration."""
        values = {"rungs": at.rungs, **vars(at.optics)}
        values["depth"] = waves = at.optics.depth and self.place(at, _Axis("depth", 0, 0, 0))
        for axis, count in zip(axes, steps, strict=True):
            values[axis.name] += float(count) * axis.step * axis.unit
        rungs, depth = values.pop("rungs"), at.optics.depth
        if waves and self.typed.depth_um is None:
            depth = math.copysign(
                min(max(values["depth"] / self._rate(values["sample"]), _LEAST_DEPTH), self._deepest), depth
            )
        return Candidate(Aberration(**values | {"depth": depth}), rungs)

    def fixes_the_specimen(self, found: Aberration) -> bool:
        """Whether one of the index and the depth was typed, and the other has not run into its bound."""
        if self.typed.sample:
            return _LEAST_DEPTH < abs(found.depth) < self._deepest
        bounds = *_INDICES, self.immersion - _LEAST_MISMATCH, self.immersion + _LEAST_MISMATCH
        return self.typed.depth_um is not None and not np.isclose(found.sample, bounds).any()

    @property
    def _deepest(self) -> float:
        return _MOST_DEPTH + self.transfer.planes * self.transfer.z_step / 2

    @property
    def _media(self) -> list[float]:
        media, least = ([self.typed.sample], 1e-6) if self.typed.sample else (_MEDIA, _LEAST_MISMATCH)
        return [sample for sample in media if abs(sample - self.immersion) > least]

    def _zernike_axis(self, name: str, unit: complex = 1) -> _Axis:
        most = _MOST_WAVES * self.wavelength
        return _Axis(name, _WAVES_STEP * self.wavelength, -most, most, unit)

    def _rate(self, sample: float) -> float:
        """The waves for each micrometre of depth."""
        instrument = replace(self.transfer.instrument, sample=sample, spherical=0.0)
        return max(abs(float(aberration_waves(instrument, np.ones(1))[0])), 1e-6)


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

    scores, space, ideal = Scores(evidence, recipe, backend, advance), _Space(evidence[0].psf), Candidate(Aberration())
    best = scores.best([ideal, *map(Candidate, space.first_candidates())])
    best = scores.best([best, *map(Candidate, space.like(best.optics))])
    print(
        "  first", best.optics, "%.3f z%.1f" % (scores.total(best) / scores.total(ideal), scores.z_score(best, ideal))
    )  # DBG
    best = best if scores.z_score(best, ideal) > _PROMISING else ideal
    hints = {name: hint for name in _LOPSIDED if recipe.fits_lopsided and (hint := _hint(name, best, space, scores))}
    if best == ideal and not hints:
        return FittedOptics(Aberration())
    # Any wider PSF may have stood in for coma, so the ideal optics get another chance with it.
    best = scores.best([_with(start, **hints) for start in (best, ideal)] if hints else [best])
    for name in hints:
        best = _grown(best, name, space, scores)
    lopsided = [axis for name in hints for axis in space.lopsided_axes(name)]
    axes = [*space.round_axes(best.optics), *lopsided, _Axis("rungs", _RUNG_STEP, -2, 3)]
    return _clear_terms(_refined(best, axes, space, scores), space, scores)


def _slopes(at: Candidate, axes: Sequence[_Axis], space: _Space, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and their change for one step along each axis. At a bound the step goes the other way."""
    signs = [1 if space.place(at, axis) + axis.step <= axis.high else -1 for axis in axes]
    own, *near = scores.of([at, *(space.moved(at, [axis], [sign]) for axis, sign in zip(axes, signs, strict=True))])
    assert own is not None
    changes = [sign * ((one or own).residuals - own.residuals) for one, sign in zip(near, signs, strict=True)]
    return own.residuals, np.reshape(changes, (len(axes), len(own.residuals)))


def _with(candidate: Candidate, **values: complex) -> Candidate:
    return candidate._replace(optics=replace(candidate.optics, **values))  # type: ignore[arg-type]


def _hint(name: str, at: Candidate, space: _Space, scores: Scores) -> complex:
    """About how much of this term the data favour, from the vertex of a parabola. It is 0 if they favour none."""
    size = _PROBE * space.wavelength
    pairs = [[_with(at, **{name: sign * size * axis.unit}) for sign in (1, -1)] for axis in space.lopsided_axes(name)]
    if not pairs or not all(scores.of([one for pair in pairs for one in pair])):
        return 0j
    totals = np.array([[scores.total(one) for one in pair] for pair in pairs]) - scores.total(at)
    slope, curvature = complex(*(totals[:, 1] - totals[:, 0])) / 2, 2 * totals.mean()
    # Beyond twice the probe the parabola says nothing.
    vertex = size * slope / (max(curvature, abs(slope) / 2) or 1)
    print("  probe", name, [round(scores.z_score(*pair), 1) for pair in pairs], abs(vertex) / space.wavelength)  # DBG
    is_clear = math.hypot(*(scores.z_score(*pair) for pair in pairs)) > _CLEAR
    return vertex if is_clear and abs(vertex) > _LEAST_WAVES * space.wavelength else 0j


def _grown(best: Candidate, name: str, space: _Space, scores: Scores) -> Candidate:
    """Far from its minimum the score is flatter than Gauss-Newton expects, so a term first grows while that helps."""
    while abs(more := _GROWTH * getattr(best.optics, name)) < _MOST_WAVES * space.wavelength:
        if scores.best([best, larger := _with(best, **{name: more})]) == best:
            break
        best = larger
    return best


def _refined(best: Candidate, axes: Sequence[_Axis], space: _Space, scores: Scores) -> Candidate:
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
            print("   move", steps.round(1), "%.4f" % (score.total / scores.total(Candidate(Aberration()))))  # DBG
            slopes += np.outer(steps, score.residuals - residuals - steps @ slopes) / (steps @ steps)
            if score.total < scores.total(best):
                best, residuals, gone = tried, score.residuals, gone + steps
            else:
                reach = np.abs(steps).max() / 2
        print(
            "  round", best.optics.transfer_of(space.psf).instrument.__repr__().split("sample")[1], round(best.rungs, 2)
        )  # DBG
        # The Jacobian still holds within a step of where it was taken.
        if np.abs(gone).max() < 1:
            break
    return best


def _bounded_step(residuals: np.ndarray, slopes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    damping = np.diag(np.sqrt(_DAMPING * np.sum(slopes**2, axis=1)))
    q, r = np.linalg.qr(np.vstack([slopes.T, damping]))
    return scipy.optimize.lsq_linear(r, -q[: len(residuals)].T @ residuals, tuple(bounds.T), "bvls").x


def _clear_terms(best: Candidate, space: _Space, scores: Scores) -> FittedOptics:
    def z_score(**changes: complex) -> float:
        other = _with(best, **changes).optics
        if other.transfer_of(space.psf) == best.optics.transfer_of(space.psf):
            # What was typed has no rival.
            return math.inf
        # The ideal optics are judged at their own λ.
        return scores.z_score(best, Candidate(other, 0.0 if other == Aberration() else best.rungs))

    for name in _LOPSIDED[::-1]:
        value = getattr(best.optics, name)
        if value:
            print("  ", name, z_score(**{name: 0j}), z_score(**{name: -value}))  # DBG
        if value and (z_score(**{name: 0j}) < _PROMISING or z_score(**{name: -value}) < _CLEAR):
            best = _with(best, **{name: 0j})
    found = best.optics
    without = replace(found, sample=0.0, depth=0.0, spherical=0.0)
    # A typed index says that the optics are not ideal, and leaves only the depth in doubt.
    least = _PROMISING if space.typed.sample and found.depth else _CLEAR
    lead = z_score(sample=0.0, depth=0.0, spherical=0.0)
    mirrored = {"depth": -found.depth} if found.depth else {"spherical": -found.spherical}
    print("   spherical", lead, z_score(**mirrored))  # DBG
    if lead > least and z_score(**mirrored) > _CLEAR_OF_MIRROR:
        return FittedOptics(found, space.fixes_the_specimen(found))
    return FittedOptics(without, unclear=found if lead > _CLEAR and found != without else None)
