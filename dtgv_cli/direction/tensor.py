"""One direction for a whole image, from its structure tensor.

Angles run counter-clockwise from the x axis as displayed, with row 0 on top.
"""

import math
from dataclasses import dataclass

import numpy as np

from dtgv_cli.bands import Band, map_bands
from dtgv_cli.smoothing import reach_of, smooth

_GLOBAL_SIGMA = 3.0
_TAPER = 0.15


@dataclass(frozen=True)
class Direction:
    theta_deg: float
    """In (−90, 90]."""
    coherence: float
    """1 if all edges are parallel, 0 if no direction stands out."""


def wrap_degrees(angle: float) -> float:
    """The same direction, in (−90, 90]."""
    return angle if -90 < angle <= 90 else 90 - (90 - angle) % 180


def global_direction(image: np.ndarray, threads: int = 1) -> Direction:
    """The direction along which the smoothed image changes least. Its values must be far from overflow."""
    return direction_of(structure_tensor(image, threads))


def structure_tensor(image: np.ndarray, threads: int = 1) -> np.ndarray:
    """Σ gx², Σ gy² and Σ gx gy of the smoothed image. The tensors of an image's parts may be added."""
    # Mirrored borders add edges of the mirrored direction, so they fade out.
    fade_y, fade_x = (_taper(side) for side in image.shape)

    def tensor_of(band: Band) -> list[float]:
        gx, gy = (g[band.inner] for g in gradients(smooth(image[band.padded], _GLOBAL_SIGMA)))
        pairs = (gx, gx), (gy, gy), (gx, gy)
        return [float(np.sum(fade_y[band.rows] * np.einsum("ij,ij,j->i", p, q, fade_x))) for p, q in pairs]

    return np.sum(map_bands(tensor_of, image.shape, reach_of(_GLOBAL_SIGMA) + 1, threads), axis=0)


def direction_of(tensor: np.ndarray) -> Direction:
    xx, yy, xy = tensor.tolist()
    theta = math.degrees(0.5 * math.atan2(2 * xy, yy - xx))
    return Direction(wrap_degrees(theta), min(math.hypot(2 * xy, yy - xx) / (xx + yy), 1.0) if xx + yy else 0.0)


def _taper(side: int) -> np.ndarray:
    distance = np.minimum(np.arange(side) + 0.5, side - 0.5 - np.arange(side))
    return (np.sin(np.pi / 2 * np.minimum(distance / (_TAPER * side), 1)) ** 2).astype(np.float32)


def gradients(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scharr's differences along columns and rows, whose angle error is far below that of plain ones."""
    padded = np.pad(image, 1, mode="edge")
    dx, dy = padded[:, 2:] - padded[:, :-2], padded[2:] - padded[:-2]
    return 10 * dx[1:-1] + 3 * (dx[2:] + dx[:-2]), 10 * dy[:, 1:-1] + 3 * (dy[:, 2:] + dy[:, :-2])
