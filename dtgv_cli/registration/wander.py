"""Tells the movement of planes from the slant of a specimen, given the displacement from each plane to the next.

A tilted fibre, a steady drift and a lopsided PSF all displace the planes too, but smoothly, because the optics blur
along z. So the displacements are a Gaussian process of three parts: a smooth trend, the error of their measurement,
and the movement. The movement is none, a few single events, or a jitter and a random walk of all planes. The model
with the best marginal likelihood, less a price for each of its terms, gives the movement as its posterior mean.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

# A trend has a constant part with one of these σ, and a part that varies with one of these, in pixels per plane.
_SLOPES = (0.05, 3.0)
_BENDS = (0.02, 0.07, 0.25, 1.0)
# It varies over one of these lengths, in planes.
_LENGTHS = (1.5, 5.0)
# The jitter and the random walk have one of these σ, in pixels.
_MOVEMENTS = (0.0, 0.15, 0.4, 1.0, 2.5, 6.0)
# No displacement is known better than this, in pixels.
_LEAST_ERROR = 0.04
# Each term of the movement must gain so much in twice the log-likelihood.
_PRICE = 20.0
_MOST_EVENTS = 8


@dataclass(frozen=True)
class _Fit:
    cost: float
    trend: np.ndarray
    movement: np.ndarray
    """The prior covariance of the movement from each plane to the next."""


def movement(
    pairs: Sequence[tuple[int, int]], displacements: np.ndarray, covariances: Sequence[np.ndarray], planes: int
) -> np.ndarray:
    """How far each plane has moved against the one before it, as [plane − 1, (y, x)].

    Each displacement, with its covariance, is between one of the `pairs` of planes.
    """
    process = _Process(pairs, displacements, covariances, planes)
    still = process.best(np.zeros((planes - 1, planes - 1)), 0)
    # With errors as they were measured, no model has a cost below that of the errors alone.
    if still.cost - process.least_cost < _PRICE:
        return np.zeros((planes - 1, 2))
    fit = min(still, process.with_events(still), process.with_jitter(still), key=lambda fit: fit.cost)
    return fit.movement @ process.sums.T @ process.solved(fit, process.values).reshape(-1, 2)


class _Process:
    def __init__(
        self,
        pairs: Sequence[tuple[int, int]],
        displacements: np.ndarray,
        covariances: Sequence[np.ndarray],
        planes: int,
    ) -> None:
        steps = np.arange(planes - 1)
        self.sums = np.array([(first <= steps) & (steps < second) for first, second in pairs], float)
        self.values = displacements.ravel()
        # A variance from a few tiles may be far too low by chance, so each gets the usual one on top.
        least = np.maximum(np.median(covariances, axis=0).diagonal(), _LEAST_ERROR**2)
        self._errors = scipy.linalg.block_diag(*covariances) + np.diag(np.tile(least, len(pairs)))
        self.least_cost = float(np.linalg.slogdet(self._errors)[1])
        self._trends = [
            slope**2 + bend**2 * np.exp(-0.5 * ((steps[:, None] - steps) / length) ** 2)
            for slope, bend, length in itertools.product(_SLOPES, _BENDS, _LENGTHS)
        ]
        self._of_planes = np.diff(np.eye(planes), axis=0)

    def best(self, movement: np.ndarray, terms: int) -> _Fit:
        """With the trend that suits this movement."""
        return min((self._fit(trend, movement, terms) for trend in self._trends), key=lambda fit: fit.cost)

    def with_events(self, fit: _Fit) -> _Fit:
        """Greedily, as in matching pursuit. An event is one plane that is out of line, or a jump that lasts."""
        events = np.hstack([self._of_planes, np.eye(len(self._of_planes))])
        seen, best = np.kron(self.sums @ events, np.eye(2)), fit
        for count in range(1, _MOST_EVENTS + 1):
            solved = self.solved(fit, seen)
            precisions = np.maximum(np.sum(seen * solved, axis=0), 1e-9)
            sizes = (self.values @ solved / precisions).reshape(-1, 2)
            gains = np.sum(sizes**2 * precisions.reshape(-1, 2), axis=1)
            if gains.max() < _PRICE / 2:
                break
            event, size = events[:, gains.argmax()], sizes[gains.argmax()]
            fit = self.best(fit.movement + size @ size * np.outer(event, event), count)
            best = min(best, fit, key=lambda fit: fit.cost)
        return best

    def with_jitter(self, fit: _Fit) -> _Fit:
        """The movement and the trend are chosen in turn, beginning with the trend that bends least."""
        jitter, walk = self._of_planes @ self._of_planes.T, np.eye(len(self._of_planes))
        movements = [a**2 * jitter + b**2 * walk for a, b in itertools.product(_MOVEMENTS, repeat=2)]
        trend = self._trends[-len(_BENDS) * len(_LENGTHS)]
        for _ in range(2):
            fit = min((self._fit(trend, one, 1) for one in movements), key=lambda fit: fit.cost)
            fit = self.best(fit.movement, 1)
            trend = fit.trend
        return fit

    def solved(self, fit: _Fit, right: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._covariance(fit.trend, fit.movement), right)

    def _fit(self, trend: np.ndarray, movement: np.ndarray, terms: int) -> _Fit:
        lower = np.linalg.cholesky(self._covariance(trend, movement))
        whitened = scipy.linalg.solve_triangular(lower, self.values, lower=True, check_finite=False)
        return _Fit(float(whitened @ whitened + 2 * np.log(lower.diagonal()).sum()) + _PRICE * terms, trend, movement)

    def _covariance(self, trend: np.ndarray, movement: np.ndarray) -> np.ndarray:
        covariance, along_one_axis = self._errors.copy(), self.sums @ (trend + movement) @ self.sums.T
        covariance[::2, ::2] += along_one_axis
        covariance[1::2, 1::2] += along_one_axis
        return covariance
