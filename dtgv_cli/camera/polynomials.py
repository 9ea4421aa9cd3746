"""Small blocks of an image, expanded in orthogonal polynomials. A smooth scene stays in the low degrees."""

import math
from collections.abc import Sequence

import numpy as np

SIDE = 8
"""Of a block, in pixels."""
BASIS = np.linalg.qr(np.vander(np.linspace(-1, 1, SIDE), increasing=True))[0].T
"""A row for each degree."""
DEGREE = np.add.outer(np.arange(SIDE), np.arange(SIDE))
"""The total degree of each coefficient of a block."""

_MOST_BLOCKS = 6000


def degrees(low: int, high: int = 2 * SIDE) -> np.ndarray:
    """A mask of the coefficients from the first total degree to below the second."""
    return (low <= DEGREE) & (high > DEGREE)


def power_of(blocks: np.ndarray) -> np.ndarray:
    """The squared coefficients."""
    return (BASIS @ blocks @ BASIS.T) ** 2


def sample_blocks(images: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """Finite blocks from all over the planes, and how many of them hold each pixel. They overlap in small images."""
    volumes = [image.reshape(-1, *image.shape[-2:]) for image in images if min(image.shape[-2:]) >= SIDE]
    stride = SIDE if sum(volume.size for volume in volumes) > _MOST_BLOCKS * SIDE**2 // 2 else SIDE // 2
    parts, taken, offered = [np.empty((0, SIDE, SIDE))], 0, 0
    for volume in volumes:
        grid = np.lib.stride_tricks.sliding_window_view(volume, (SIDE, SIDE), axis=(1, 2))[:, ::stride, ::stride]
        count = math.prod(grid.shape[:3])
        picks = np.random.default_rng(0).choice(count, min(count, _MOST_BLOCKS // len(volumes) + 1), replace=False)
        parts.append(grid[np.unravel_index(np.sort(picks), grid.shape[:3])])
        taken, offered = taken + len(picks), offered + count
    blocks = np.concatenate(parts, dtype=np.float64)
    # The high degrees of overlapping blocks share about half of their noise.
    overlap = 1.0 if stride == SIDE else 1 + taken / max(offered, 1)
    return blocks[np.isfinite(blocks).all(axis=(1, 2))], overlap
