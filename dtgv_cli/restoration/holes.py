"""The pixels that the search hides from the solver, and then predicts.

A hidden pixel's noise must be independent of what the solver sees, or copying the noise scores best. Scanning
microscopes correlate it along the line, so a hole takes the neighbours that share it too. Only its centre is scored.
"""

import math
from collections.abc import Sequence

import numpy as np

_LEAST_CORRELATION = 0.04
# Below this the second neighbours share too little noise to make up for a wider hole, which fills in slowly.
_STRONG_CORRELATION = 0.6
# Differences of this order down the columns leave little of the scene, and keep the noise's correlation along the rows.
_ORDER = 8


def hole_shape(images: Sequence[np.ndarray]) -> np.ndarray:
    """A mask, odd in size, of the offsets at which the noise is correlated."""
    down, along = _noise_correlation([image.T for image in images]), _noise_correlation(images)
    # A scanner correlates one way, and resampling both ways alike. A much weaker second way is the scene's.
    first_down, first_along = (sum(profile[1:2]) for profile in (down, along))
    down, along = down if 2 * first_down > first_along else [1.0], along if 2 * first_along > first_down else [1.0]
    return np.outer(down[:0:-1] + down, along[:0:-1] + along) >= _LEAST_CORRELATION


def punch_holes(shape: tuple[int, ...], hole: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the centres and of the whole holes, which lie at random within the cells of a lattice."""
    random = np.random.RandomState(seed)
    slack = [3 if width == 1 else 4 for width in hole.shape]
    steps = [width - 1 + room for width, room in zip(hole.shape, slack, strict=True)]
    lattice = (np.arange(-random.randint(step), side, step) for side, step in zip(shape, steps, strict=True))
    corners = np.meshgrid(*lattice, indexing="ij")
    y, x = (corner + random.randint(room, size=corner.shape) for corner, room in zip(corners, slack, strict=True))
    inside = (y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])
    y, x = y[inside], x[inside]
    centres, holes = np.zeros((2, *shape), bool)
    centres[y, x] = True
    for dy, dx in np.argwhere(hole) - np.array(hole.shape) // 2:
        holes[np.clip(y + dy, 0, shape[0] - 1), np.clip(x + dx, 0, shape[1] - 1)] = True
    return centres, holes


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
