"""Scores candidate optics by how well a short solve under them predicts held-out voxels.

Positivity is what tells the sign of an aberration, so each candidate gets a real solve, on one small patch of each
channel. Half of it is held out, in boxes: a single voxel follows from its neighbours under any PSF, but a box needs
the right one. λ belongs to the candidate, since too low a λ favours a narrow PSF, and too high a one a wide PSF.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from dtgv_cli.arrays.binning import binned
from dtgv_cli.arrays.smoothing import smooth
from dtgv_cli.errors import InputError
from dtgv_cli.model.build import build_problem
from dtgv_cli.model.out_of_field import LEAST_BIN
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.problem import Schedule
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.result import Psf
from dtgv_cli.selection.aberration import Aberration
from dtgv_cli.selection.patches import Patch
from dtgv_cli.selection.score import Score
from dtgv_cli.selection.split import by_boxes
from dtgv_cli.solver.backends import Backend
from dtgv_cli.solver.blurs.rings import Rings
from dtgv_cli.solver.solve import solve

# This is the factor on λ from one rung of its ladder to the next, and the ladder has these ends.
_LAM_STEP = 3.0
_RUNGS = range(-3, 4)
# A solve has so many iterations after its pilot. A short one tells candidates apart, but favours the narrower PSFs.
_ITERATIONS = 12
_CLOSE_ITERATIONS = 26
# A box larger than the PSF would favour a wide one, which reaches into it. A widefield PSF reaches far.
_BOX = 2, 2, 2
_BOX_WITH_MISSING_CONE = 4, 3, 3
# Pixels of less than this share of wavelength / NA are binned.
_FINE_PIXEL = 0.5
LEAST_SIDE = 16
"""A narrower patch than this, in pixels, shows too little."""
EVIDENCE_VOXELS = 1_000_000
"""A patch needs about so many to take in a whole cell. An edge shows only the coma that lies across it."""
# A patch is cut to the area of a square of this side, in its binned pixels.
_MOST_SIDE = 72
# Haze is what a Gaussian of this σ, in pixels, leaves of the residual.
_HAZE_SIGMA = 3.0


@dataclass(frozen=True)
class Evidence:
    """A patch of one channel, and its PSF before the fit."""

    patch: Patch
    psf: Psf


class Candidate(NamedTuple):
    optics: Aberration
    rungs: float = 0.0
    """How far its λ lies above that which suits the ideal optics."""


class _Trial:
    """One channel's patch. Every candidate begins at the same start."""

    def __init__(self, evidence: Evidence, recipe: Recipe, backend: Backend) -> None:
        self._psf, transfer = evidence.psf, evidence.psf.transfer
        assert transfer is not None
        is_fine = max(transfer.pixel_size) < _FINE_PIXEL * transfer.instrument.wavelength / transfer.instrument.na
        size = 2 if is_fine and min(evidence.patch.pixels.shape[1:]) >= 2 * LEAST_SIDE else 1
        patch = _busiest_part(evidence.patch, size * _MOST_SIDE)
        self._planes = range(patch.corner[0], patch.corner[0] + len(patch.pixels))
        self._recipe = replace(recipe.with_square_root(), alphas=(2 / 3, 1 / 3))
        observation = patch.observed(self._recipe, self._psf.kernel)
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
        self._split = by_boxes(observation, _BOX_WITH_MISSING_CONE if transfer.has_missing_cone else _BOX)
        # What the ideal optics leave unexplained must not count in their favour.
        light = patch.out_of_field and replace(
            patch.out_of_field, unexplained=np.zeros_like(patch.out_of_field.unexplained)
        )
        self._part = replace(patch.part, out_of_field=light, bins=level)
        self._lam, self._sigma = size**2 * observation.statistics.photons, 1.0
        self.ideal = self._suit_the_ideal_optics(backend)

    def score(self, candidate: Candidate, backend: Backend, iterations: int = _ITERATIONS) -> Score:
        """It is in units of the noise, so that channels add up."""
        blur = Rings(replace(candidate.optics.transfer_of(self._psf), draft_of=self._planes))
        parameters = Parameters(self._lam * _LAM_STEP**candidate.rungs)
        problem = build_problem(self._split.visible, blur, parameters, self._recipe, self._part)
        solution = solve(replace(problem, schedule=Schedule(0, iterations, counts_pilot=False)), backend)
        # Au will not do here: this early its u may be negative, and so explain the data under any PSF.
        predicted = solution.predicted()
        if self._part.out_of_field:
            # The out-of-field light is that of the ideal optics, so each candidate is forgiven its smooth haze.
            haze = (self._counts - predicted) * self._known
            left, share = (smooth(values, _HAZE_SIGMA, 1, _HAZE_SIGMA / 5) for values in (haze, self._known))
            predicted = predicted + left / np.maximum(share, 0.1)
        return Score.of(solution, self._split, predicted).in_units_of(self._sigma)

    def _suit_the_ideal_optics(self, backend: Backend) -> Score:
        """Take their best λ, and the noise that it leaves, and return their score."""
        score_at, rung = cache(lambda rung: self.score(Candidate(Aberration(), rung), backend)), 0
        for way in (1, -1):
            while rung + way in _RUNGS and score_at(rung + way).total < score_at(rung).total:
                rung += way
        self._lam, self._sigma = self._lam * _LAM_STEP**rung, math.sqrt(np.mean(score_at(rung).residuals ** 2)) or 1.0
        return score_at(rung).in_units_of(self._sigma)


class Scores:
    """Of the candidates that were tried, on all channels. None stands for light that spreads too far to compute."""

    def __init__(
        self, evidence: Sequence[Evidence], recipe: Recipe, backend: Backend, advance: Callable[[], None]
    ) -> None:
        self._trials = backend.map(lambda one, own: _Trial(one, recipe, own), evidence)
        self._backend, self._advance, self._iterations = backend, advance, _ITERATIONS
        self._found: dict[Candidate, Score | None] = {
            Candidate(Aberration()): Score.joined([trial.ideal for trial in self._trials])
        }

    def look_closer(self) -> None:
        """From now on, the solves are longer."""
        self._iterations, self._found = _CLOSE_ITERATIONS, {}

    def of(self, candidates: Sequence[Candidate]) -> list[Score | None]:
        new = [candidate for candidate in dict.fromkeys(candidates) if candidate not in self._found]
        self._found |= zip(new, self._backend.map(self._score, new), strict=True)
        for _ in new:
            self._advance()
        return [self._found[candidate] for candidate in candidates]

    def total(self, candidate: Candidate) -> float:
        (score,) = self.of([candidate])
        return score.total if score else math.inf

    def best(self, candidates: Sequence[Candidate]) -> Candidate:
        self.of(candidates)
        return min(candidates, key=self.total)

    def z_score(self, candidate: Candidate, rival: Candidate) -> float:
        own, other = self.of([candidate, rival])
        return own.z_score(other) if own and other else 0.0

    def _score(self, candidate: Candidate, backend: Backend) -> Score | None:
        try:
            return Score.joined([trial.score(candidate, backend, self._iterations) for trial in self._trials])
        except InputError:
            return None


def _busiest_part(patch: Patch, side: int) -> Patch:
    """The window of `side`² pixels with the most fine detail. It begins at whole bins of the out-of-field light."""
    _, rows, columns = patch.pixels.shape
    if rows * columns <= side**2:
        return patch
    height = min(rows, max(side, side**2 // columns))
    width, step = min(columns, side**2 // height), patch.out_of_field.bins[1] if patch.out_of_field else LEAST_BIN
    known = np.nan_to_num(patch.pixels, nan=float(np.nanmedian(patch.pixels)))
    detail = np.sum((smooth(known, 1.0) - smooth(known, 2.0)) ** 2, axis=0)
    corners = itertools.product(range(0, rows - height + 1, step), range(0, columns - width + 1, step))
    y, x = max(corners, key=lambda at: detail[at[0] :, at[1] :][:height, :width].sum())
    corner = patch.corner[0], patch.corner[1] + y, patch.corner[2] + x
    return replace(patch, pixels=patch.pixels[:, y : y + height, x : x + width], corner=corner, whole=False)
