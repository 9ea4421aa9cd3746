"""The one scorer, and the one rule that compares scores. Neither needs the truth.

A score says how badly a solution predicts the answers of a split. Two candidates are scored on the same pixels, so
their difference has a standard error. The bolder one wins only if it gains more than that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dtgv_cli.selection.split import Split
from dtgv_cli.solver.solve import Solution


@dataclass(frozen=True)
class Score:
    residuals: np.ndarray
    losses: np.ndarray
    """The squared residuals, summed over each part whose noise is independent of the others'."""
    image: np.ndarray
    """The solution at the scored pixels, weighted as the residuals are."""

    @classmethod
    def of(cls, solution: Solution, split: Split, predicted: np.ndarray, factor: float = 1.0) -> Self:
        """The solution has `predicted` these counts. The `factor` gives both their flux back, as a result gets it."""
        residuals = split.answers - split.visible.gamma - factor * np.maximum(predicted[split.scored], 0)
        residuals = np.clip(split.weights * residuals, -split.most_residual, split.most_residual)
        losses = residuals**2 if split.boxes is None else np.bincount(split.boxes, residuals**2)
        return cls(residuals, losses, split.weights * factor * solution.u[split.scored])

    @classmethod
    def joined(cls, scores: Sequence["Score"]) -> Self:
        parts = zip(*((one.residuals, one.losses, one.image) for one in scores), strict=True)
        return cls(*map(np.concatenate, parts))

    @property
    def total(self) -> float:
        return float(self.losses.sum())

    def in_units_of(self, sigma: float) -> "Score":
        return Score(self.residuals / sigma, self.losses / sigma**2, self.image / sigma)

    def margin_over(self, cautious: "Score", distrust: float = 0.0) -> float:
        """What it gains on the more cautious candidate, less one standard error. Above 0 it wins.

        Held-out pixels share the error of the PSF, and so reward the false detail that fits that error. Such detail
        changes the image much and the prediction little. So it also pays `distrust` times its squared change.
        """
        gain, error = self._gain_over(cautious)
        return gain - error - distrust * float(np.sum((self.image - cautious.image) ** 2))

    def z_score(self, rival: "Score") -> float:
        """By how many standard errors it is the lower."""
        gain, error = self._gain_over(rival)
        return gain / error if error else 0.0

    def _gain_over(self, rival: "Score") -> tuple[float, float]:
        gains = rival.losses - self.losses
        return float(gains.sum()), math.sqrt(np.sum((gains - gains.mean()) ** 2)) if gains.size else 0.0


def climb(score_at: Callable[[int], Score], lowest: int, highest: int, start: int = 0, distrust: float = 0.0) -> float:
    """How far up a ladder of ever bolder candidates each step still wins. The step up to `start` is tried first.

    The answer lies between two rungs, where the steps' margin passes through 0. So it moves smoothly with the data.
    """

    def margin_above(rung: int) -> float:
        return score_at(rung + 1).margin_over(score_at(rung), distrust)

    if lowest >= highest:
        return lowest
    rung = min(max(start - 1, lowest), highest - 1)
    way = 1 if margin_above(rung) > 0 else -1
    while lowest <= rung + way < highest:
        here, there = margin_above(rung), margin_above(rung + way)
        if (there > 0) != (here > 0):
            return rung + 0.5 + way * here / (here - there)
        rung += way
    return highest if way > 0 else lowest
