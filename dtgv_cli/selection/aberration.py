"""Fits the specimen's index, its depth, the direction of z and a fixed spherical aberration to held-out voxels.

Positivity is what tells the sign of an aberration, so each candidate gets a real solve, on one binned patch. Half of
it is held out, in boxes: a single voxel follows from its neighbours under any PSF, but a box needs the right one. λ is
chosen first, since with too little smoothing any wider PSF wins. The best candidate must then beat both the ideal
optics and its own mirror image in z, which is exactly as wide. The index and the depth trade against each other: what
the data fix is the aberration in waves.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dtgv_cli.arrays.binning import binned
from dtgv_cli.arrays.smoothing import smooth
from dtgv_cli.common.optics import Optics
from dtgv_cli.errors import InputError
from dtgv_cli.model.build import build_problem
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.problem import Problem, Schedule
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.microscope import with_instrument
from dtgv_cli.psf.result import Psf
from dtgv_cli.psf.transfer import Transfer, aberration_waves
from dtgv_cli.selection.patches import Patch
from dtgv_cli.selection.score import Score, climb
from dtgv_cli.selection.split import by_boxes
from dtgv_cli.solver.backends import Backend
from dtgv_cli.solver.blurs.rings import Rings
from dtgv_cli.solver.solve import Solution, solve

# These are the indices of a cell and of a mounting medium. Under a water lens both are denser than the immersion.
_MEDIA = 1.36, 1.45
# A fitted index lies within these bounds, and at least this far from the immersion's.
_INDICES = 1.33, 1.56
_LEAST_MISMATCH = 0.02
# In waves, these are the fixed aberrations that are tried first, and how much more than the shallowest a deep stack
# has.
_FIXED = 0.07, 0.2
_DEEPER = 0.4
# Gauss-Newton takes its finite differences over these steps, and moves at most so many of them in one round.
_WAVES_STEP = 0.02
_INDEX_STEP = 0.025
_MOST_STEPS = 3
# It is damped as Levenberg and Marquardt do, and tries these shares of its step.
_DAMPING = 0.02
_SHARES = 0.7, 1.5
# It ends after so many rounds, or where a round takes less than this share off the score.
_ROUNDS = 4
_LEAST_GAIN = 0.005
_USUAL_CANDIDATES = 30
# This is the factor on λ from one rung of its ladder to the next.
_LAM_STEP = 3.0
# These bound the depth, in micrometres. A deeper specimen passes for a shallower one of a further index.
_LEAST_DEPTH = 0.1
_MOST_DEPTH = 40
# A short solve tells the candidates apart, but favours the sharper ones. So the best is refined with a longer one.
_ITERATIONS = 12
_CLOSE_ITERATIONS = 24
# A box larger than the PSF would favour a wide one, which reaches into it. A widefield PSF reaches far.
_BOX = 2, 2, 2
_BOX_WITH_MISSING_CONE = 4, 3, 3
# These z-scores make a candidate worth refining, clearly better than the ideal optics, and better than its mirror
# image.
_PROMISING = 2.0
_CLEAR = 3.5
_CLEAR_OF_MIRROR = 2.5
# Pixels of less than this share of wavelength / NA are binned.
_FINE_PIXEL = 0.3
# A narrower patch than this, in pixels, shows too little.
_LEAST_SIDE = 16
# Haze is what a Gaussian of this σ, in pixels, leaves of the residual.
_HAZE_SIGMA = 3.0


@dataclass(frozen=True)
class Aberration:
    """Lengths are in micrometres."""

    sample: float
    depth: float
    """Of the middle plane. It is negative where the planes run towards the cover slip."""
    path: float = 0.0
    """The fixed spherical aberration as RMS of the optical path, which all colours share."""

    @property
    def mirrored(self) -> "Aberration":
        return replace(self, depth=-self.depth) if self.depth else replace(self, path=-self.path)

    def transfer_of(self, psf: Psf) -> Transfer:
        """What was typed stays. The rest is rounded, so that the printed spec gives this very PSF."""
        assert psf.transfer is not None
        instrument, typed = psf.transfer.instrument, psf.typed or Optics()
        instrument = replace(
            instrument,
            sample=typed.sample or (round(self.sample, 3) if self.depth else instrument.immersion),
            depth=round(self.depth, 2) if typed.depth_um is None else typed.depth_um,
            spherical=round(self.path / instrument.wavelength, 3) if typed.spherical is None else typed.spherical,
        )
        if not self.depth and typed.depth_um is None:
            instrument = replace(instrument, sample=instrument.immersion)
        return replace(psf.transfer, instrument=instrument)

    def applied_to(self, psf: Psf) -> Psf:
        transfer = self.transfer_of(psf)
        fitted, instrument = with_instrument(psf, transfer.instrument), transfer.instrument
        first, last = fitted.aberration_waves or (0, 0)
        cause = "as from a wrong cover slip or correction collar"
        if instrument.sample != instrument.immersion:
            way = "towards" if instrument.depth < 0 else "away from"
            cause = (
                f"as in a specimen of index {instrument.sample:.2f}, with the middle plane "
                f"{abs(instrument.depth):.1f} µm deep and the planes running {way} the cover slip"
            )
        description = (
            f"fitted to the stack: {first:.2f} waves of spherical aberration in the first plane and {last:.2f} in the "
            f"last, {cause}. To treat a whole folder alike, give --psf {fitted.spec}"
        )
        return replace(fitted, description=description)


Move = Callable[[Aberration, float], Aberration]
"""Goes so many steps along one value."""


@dataclass(frozen=True)
class Evidence:
    """A patch of one channel, and its PSF before the fit."""

    patch: Patch
    psf: Psf


class _Trial:
    """Scores optics on one channel's patch. Every candidate begins at the same start."""

    def __init__(self, evidence: Evidence, recipe: Recipe) -> None:
        patch, self.psf = evidence.patch, evidence.psf
        assert self.psf.transfer is not None
        instrument = self.psf.transfer.instrument
        self._recipe = replace(recipe.with_square_root(), alphas=(2 / 3, 1 / 3))
        observation = patch.observed(self._recipe, self.psf.kernel)
        is_fine = max(self.psf.transfer.pixel_size) < _FINE_PIXEL * instrument.wavelength / instrument.na
        size = 2 if is_fine and min(observation.b.shape[1:]) >= 2 * _LEAST_SIDE else 1
        level, whole = (1, size, size), tuple(slice(side // size * size) for side in observation.b.shape[1:])
        b, exact = (binned(values[:, *whole], level) for values in (observation.b, observation.exact))
        observation = replace(
            observation,
            b=b.astype(observation.b.dtype),
            known=exact == 1,
            saturated=None,
            z_ratio=recipe.z_ratio / size,
        )
        self._known = observation.known.astype(observation.b.dtype)
        self._counts = observation.b - observation.gamma
        self._split = by_boxes(observation, _BOX_WITH_MISSING_CONE if self.psf.transfer.has_missing_cone else _BOX)
        # What the ideal optics leave unexplained must not count in their favour.
        light = patch.out_of_field and replace(
            patch.out_of_field, unexplained=np.zeros_like(patch.out_of_field.unexplained)
        )
        self._part = replace(patch.part, out_of_field=light, bins=level)
        self._lam = size**2 * observation.statistics.photons
        self._sigma, self._iterations = 1.0, _ITERATIONS

    def suited_to(self, optics: Aberration, iterations: int, backend: Backend) -> "_Trial":
        """A copy with the best λ for these optics, whose solves are so long."""
        transfer, suited = optics.transfer_of(self.psf), copy.copy(self)
        problem = self._problem(transfer, _ITERATIONS)

        @cache
        def score_at(rung: int) -> Score:
            return self._score_of(solve(problem.with_parameters(Parameters(self._lam * _LAM_STEP**rung)), backend))

        rung = climb(score_at, -3, 2)
        suited._sigma = math.sqrt(np.mean(score_at(round(rung)).residuals ** 2)) or 1.0
        suited._lam, suited._iterations = self._lam * _LAM_STEP**rung, iterations
        return suited

    def score(self, transfer: Transfer, backend: Backend) -> Score:
        """It is in units of the noise, so that channels add up."""
        return self._score_of(solve(self._problem(transfer, self._iterations), backend)).in_units_of(self._sigma)

    def _problem(self, transfer: Transfer, iterations: int) -> Problem:
        problem = build_problem(self._split.visible, Rings(transfer), Parameters(self._lam), self._recipe, self._part)
        return replace(problem, schedule=Schedule(0, iterations, counts_pilot=False))

    def _score_of(self, solution: Solution) -> Score:
        if not self._part.out_of_field:
            return Score.of(solution, self._split, solution.blurred)
        # The out-of-field light is that of the ideal optics, so each candidate is forgiven its smooth haze.
        predicted = solution.predicted()
        haze = (self._counts - predicted) * self._known
        left, share = (smooth(values, _HAZE_SIGMA, 1, _HAZE_SIGMA / 5) for values in (haze, self._known))
        return Score.of(solution, self._split, predicted + left / np.maximum(share, 0.1))


class _Scores:
    """Of the candidates that were tried, on all channels."""

    def __init__(self, trials: Sequence[_Trial], backend: Backend, advance: Callable[[], None]) -> None:
        self._trials, self._backend, self._advance = trials, backend, advance
        self.found: dict[Aberration, Score | None] = {}
        """None stands for optics whose light spreads too far to compute."""

    def best(self, candidates: Sequence[Aberration]) -> Aberration:
        new = [candidate for candidate in dict.fromkeys(candidates) if candidate not in self.found]
        self.found |= zip(new, self._backend.map(self._score, new), strict=True)
        for _ in new:
            self._advance()
        return min(candidates, key=self.total)

    def total(self, candidate: Aberration) -> float:
        score = self.found[candidate]
        return score.total if score else math.inf

    def z_score(self, candidate: Aberration, rival: Aberration) -> float:
        self.best([candidate, rival])
        own, other = self.found[candidate], self.found[rival]
        return own.z_score(other) if own and other else 0.0

    def _score(self, candidate: Aberration, backend: Backend) -> Score | None:
        try:
            return Score.joined([trial.score(candidate.transfer_of(trial.psf), backend) for trial in self._trials])
        except InputError:
            return None


def fit_aberration(
    evidence: Sequence[Evidence],
    recipe: Recipe,
    backend: Backend,
    progress: Callable[[float], None] | None = None,
) -> Aberration | None:
    """None unless the evidence against the ideal optics is clear."""
    trials = [_Trial(one, recipe) for one in evidence if min(one.patch.pixels.shape[1:]) >= _LEAST_SIDE]
    if not trials:
        return None
    psf, tried = trials[0].psf, itertools.count(1)
    assert psf.transfer is not None
    assert psf.typed is not None
    ideal = Aberration(psf.transfer.instrument.immersion, 0.0)

    def advance() -> None:
        if progress:
            progress(min(next(tried) / _USUAL_CANDIDATES, 1))

    def scores_near(optics: Aberration, iterations: int) -> _Scores:
        trials[:] = backend.map(lambda trial, own: trial.suited_to(optics, iterations, own), trials)
        return _Scores(list(trials), backend, advance)

    scores = scores_near(ideal, _ITERATIONS)
    best = scores.best([ideal, *_first_candidates(psf.transfer, psf.typed)])
    best = scores.best([best, *_like(best, psf)])
    if scores.z_score(best, ideal) < _PROMISING:
        return None
    rough, best = best, _refined(best, _moves(psf, bool(best.depth)), scores_near(best, _CLOSE_ITERATIONS))
    # A typed index says that the optics are not ideal, and leaves only the depth in doubt.
    least = _PROMISING if psf.typed.sample and best.depth else _CLEAR
    # Refining may give up some of the z-score of the short solves, but the evidence against the ideal optics stands.
    is_clear = max(scores.z_score(rough, ideal), scores.z_score(best, ideal)) > least
    # What was typed cannot be mirrored.
    is_fixed = best.mirrored.transfer_of(psf) == best.transfer_of(psf)
    return best if is_clear and (is_fixed or scores.z_score(best, best.mirrored) > _CLEAR_OF_MIRROR) else None


def _first_candidates(transfer: Transfer, typed: Optics) -> Iterator[Aberration]:
    immersion, wavelength = transfer.instrument.immersion, transfer.instrument.wavelength
    if typed.spherical is None:
        yield from (Aberration(immersion, 0.0, sign * waves * wavelength) for waves in _FIXED for sign in (1, -1))
    for number, sample in enumerate(_media(transfer, typed)):
        if typed.depth_um is not None:
            yield Aberration(sample, typed.depth_um or 1e-9)
            continue
        # The cover slip mostly lies at the end of a stack, or a little within it.
        depths = [0.4 * transfer.planes * transfer.z_step * min(sample / immersion, 1)]
        # The fixed aberrations stand in for the depths between, unless that value was typed.
        further = (_DEEPER,) if typed.spherical is None else (*_FIXED, _DEEPER)
        if number == 0:
            rate = _waves_per_depth(transfer, sample)
            depths += [depths[0] + min(waves / rate, _MOST_DEPTH / 2) for waves in further]
        yield from (Aberration(sample, sign * depth) for depth in depths for sign in (1, -1))


def _like(found: Aberration, psf: Psf) -> Iterator[Aberration]:
    """In each medium, the depth at which the middle plane has the same aberration."""
    transfer, typed = found.transfer_of(psf), psf.typed
    assert typed is not None
    # Seen along the stack, the aberration turns its sign with the direction of z.
    waves = float(transfer.waves(np.array([transfer.planes // 2]))[0]) * math.copysign(1, transfer.instrument.depth)
    if typed.depth_um is None and abs(waves) > _FIXED[0] / 2:
        for sample in _media(transfer, typed):
            rate = math.copysign(_waves_per_depth(transfer, sample), sample - transfer.instrument.immersion)
            if abs(waves / rate) < _MOST_DEPTH:
                yield Aberration(sample, round(waves / rate, 2))


def _media(transfer: Transfer, typed: Optics) -> list[float]:
    media, least = ([typed.sample], 1e-6) if typed.sample else (_MEDIA, _LEAST_MISMATCH)
    return [sample for sample in media if abs(sample - transfer.instrument.immersion) > least]


def _moves(psf: Psf, has_depth: bool) -> list[Move]:
    """One for each value that is free."""
    transfer, typed = psf.transfer, psf.typed
    assert transfer is not None
    assert typed is not None
    immersion, deepest = transfer.instrument.immersion, _MOST_DEPTH + transfer.planes * transfer.z_step / 2

    def at_depth(at: Aberration, depth: float) -> Aberration:
        return replace(at, depth=math.copysign(min(max(depth, _LEAST_DEPTH), deepest), at.depth))

    def along_depth(at: Aberration, steps: float) -> Aberration:
        return at_depth(at, abs(at.depth) + steps * _WAVES_STEP / _waves_per_depth(transfer, at.sample))

    def along_index(at: Aberration, steps: float) -> Aberration:
        """Away from the immersion's. The depth follows, so that the middle plane keeps its aberration."""
        low, high = _INDICES
        side = (low, immersion - _LEAST_MISMATCH) if at.sample < immersion else (immersion + _LEAST_MISMATCH, high)
        sample = at.sample + steps * math.copysign(_INDEX_STEP, at.sample - immersion)
        moved = replace(at, sample=min(max(sample, side[0]), side[1]))
        if typed.depth_um is not None:
            return moved
        depth = abs(at.depth) * _waves_per_depth(transfer, at.sample) / _waves_per_depth(transfer, moved.sample)
        return at_depth(moved, depth) if depth < deepest else at

    def along_fixed(at: Aberration, steps: float) -> Aberration:
        return replace(at, path=at.path + steps * _WAVES_STEP * transfer.instrument.wavelength)

    given = (along_depth, typed.depth_um), (along_index, typed.sample), (along_fixed, typed.spherical)
    return [move for move, value in given if value is None and (has_depth or move is along_fixed)]


def _refined(best: Aberration, moves: Sequence[Move], scores: _Scores) -> Aberration:
    """By Gauss-Newton. Steps along one value at a time stall in the valley where the index trades against the rest."""
    for _ in range(_ROUNDS):
        # At a bound, the difference is taken the other way.
        signs = [1 if move(best, 1) != move(best, 0.5) else -1 for move in moves]
        near = [move(best, sign) for move, sign in zip(moves, signs, strict=True)]
        before, leader = best, scores.best([best, *near])
        residuals, *others = (score.residuals for one in (best, *near) if (score := scores.found[one]))
        if not moves or len(others) < len(moves):
            return leader
        slopes = (np.array(others) - residuals) * np.array(signs)[:, None]
        normal = slopes @ slopes.T
        steps = np.linalg.lstsq(normal + _DAMPING * np.diag(np.diag(normal)), -slopes @ residuals)[0]
        tried = []
        for share in _SHARES:
            tried.append(best)
            for move, count in zip(moves, steps.clip(-_MOST_STEPS, _MOST_STEPS).tolist(), strict=True):
                tried[-1] = move(tried[-1], share * count)
        best = scores.best([leader, *tried])
        if scores.total(best) > (1 - _LEAST_GAIN) * scores.total(before):
            break
    return best


def _waves_per_depth(transfer: Transfer, sample: float) -> float:
    instrument = replace(transfer.instrument, sample=sample, spherical=0.0)
    return max(abs(float(aberration_waves(instrument, np.ones(1))[0])), 1e-6)
