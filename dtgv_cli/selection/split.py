"""Splits an observation in two: what the solver sees, and answers whose noise is independent of that.

Otherwise a model that copies the noise would score best. There are three ways:

    holes   A quarter of the pixels is hidden. Where neighbours share their noise, they are hidden too, and only the
            centre is scored. This needs no model of the noise.
    noise   A draw n of the camera's noise is added for the solver, b + αn, and taken from the answers, b − n/α. Every
            pixel is scored, however the noise is correlated. Without blur only this asks the right question, since
            how well its neighbours predict a pixel says little about how far to believe the pixel itself.
    boxes   Every other box of voxels is hidden. A single voxel follows from its neighbours under any PSF, but a box
            needs the right one.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtgv_cli.arrays.smoothing import planes_of, smooth
from dtgv_cli.camera.correlation import draw_correlated
from dtgv_cli.camera.noise import NoiseModel
from dtgv_cli.camera.observation import Observation

# This is α. The solver then sees a quarter more variance.
_ADDED_NOISE = 0.5
# No pixel's loss exceeds this many times the 99.9th percentile of a smoothed image's, or a cosmic ray would choose λ.
_OUTLIER_FACTOR = 10


@dataclass(frozen=True)
class Split:
    visible: Observation
    scored: np.ndarray
    """A mask. The arrays below have a value for each of its pixels."""
    answers: np.ndarray
    weights: np.ndarray
    """Factors on the residuals."""
    most_residual: float
    boxes: np.ndarray | None = None
    """The number of each pixel's box. The errors within a box go together."""

    @classmethod
    def of(cls, visible: Observation, answers: np.ndarray, scored: np.ndarray, weight: float = 1.0) -> Self:
        """A volume's residuals count against their noise, or a few bright voxels would rule the score of a sparse one.

        In a plane that favours the dark parts, and would choose a λ up to twice too low.
        """
        near, answers = smooth(visible.b, 1.0)[scored].astype(np.float64), answers[scored].astype(np.float64)
        level = np.maximum(near, 0) + float(visible.b.mean()) + 1e-12 if visible.b.ndim == 3 else np.ones_like(near)
        weights = np.sqrt(weight * visible.intensity_scale / level)
        usual = np.quantile((weights * (near - answers)) ** 2, 0.999, method="lower") if answers.size else 0.0
        return cls(visible, scored, answers, weights, float(np.sqrt(_OUTLIER_FACTOR * usual)) or np.inf)


def by_holes(observation: Observation, footprint: np.ndarray, seed: int, weight: float = 1.0) -> Split:
    centres, hidden = holes(observation.b.shape, footprint, seed)
    return Split.of(observation.hiding(hidden), observation.b, centres & observation.exact, weight)


def by_noise(observation: Observation, noise: NoiseModel, seed: int, weight: float = 1.0) -> Split:
    """The variance is taken from each pixel's own count, which is right on average even among single photons."""
    b, scale = observation.b, observation.intensity_scale
    sigma = np.sqrt(noise.in_units_of(scale).unbiased_variance(b - observation.gamma - observation.pedestal / scale))
    # Where a count is near 0, the draw shrinks both ways, so that it stays symmetric.
    added = np.clip(_ADDED_NOISE * sigma * draw_correlated(noise.correlation, b.shape, seed), -b, b) * observation.exact
    visible = replace(observation, b=(b + added).astype(b.dtype))
    return Split.of(visible, b - added / _ADDED_NOISE**2, observation.exact, weight)


def by_boxes(observation: Observation, sides: tuple[int, ...]) -> Split:
    along = [np.arange(side) // count for side, count in zip(observation.b.shape, sides, strict=True)]
    scored = (sum(np.ix_(*along)) % 2 == 0) & observation.exact
    numbers = np.ravel_multi_index(np.ix_(*along), [places[-1] + 1 for places in along])
    split = Split.of(observation.hiding(scored), observation.b, scored)
    return replace(split, boxes=np.unique(numbers[scored], return_inverse=True)[1])


def holes(shape: tuple[int, ...], footprint: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the centres and of all hidden pixels. Each cell of a lattice in each plane has one, at random."""
    random, (height, width) = np.random.default_rng(seed), shape[-2:]
    centres, hidden = np.zeros((2, *shape), bool)
    for centres_in_plane, hidden_in_plane in zip(planes_of(centres), planes_of(hidden), strict=True):
        sides = zip(footprint.shape, (height, width), strict=True)
        starts = (np.arange(-random.integers(2 * n), side, 2 * n) for n, side in sides)
        corners = zip(np.meshgrid(*starts, indexing="ij"), footprint.shape, strict=True)
        y, x = (corner + random.integers(n + 1, size=corner.shape) for corner, n in corners)
        inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        y, x = y[inside], x[inside]
        centres_in_plane[y, x] = True
        for dy, dx in np.argwhere(footprint) - np.array(footprint.shape) // 2:
            hidden_in_plane[np.clip(y + dy, 0, height - 1), np.clip(x + dx, 0, width - 1)] = True
    return centres, hidden
