"""One direction for a whole image, from how the energy of its edges is spread over the angles.

Angles run counter-clockwise from the x axis as displayed, with row 0 on top.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from dtgv_cli.threads import map_threads, split

# The image is filtered by a Laplacian of Gaussian of this σ, in pixels, which leaves nothing above this frequency.
# Lower frequencies tell the angle less exactly, and higher ones are noise.
_SIGMA, _HIGHEST_FREQUENCY = 4.0, 1.0
_BLOCK_SIDE, _LEAST_SPECTRUM = 768, 384
_TAPER = 0.15
_BINS = 1440
_DOUBLED = np.exp(2j * np.pi * np.arange(_BINS) / _BINS)
_REFINEMENTS = 3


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
    return direction_of(energy_by_angle(image, threads))


def energy_by_angle(image: np.ndarray, threads: int = 1) -> np.ndarray:
    """A histogram over 180°. Those of an image's parts may be added."""
    blocks = itertools.product(*(split(side, math.ceil(side / _BLOCK_SIDE)) for side in image.shape))
    windows = (image[rows.start : rows.stop, columns.start : columns.stop] for rows, columns in blocks)
    return np.sum(map_threads(_energy_of_block, windows, threads), axis=0)


def direction_of(energy: np.ndarray) -> Direction:
    """The mean of the doubled angles, as a structure tensor takes it.

    Fibre ends and uneven light pull it aside, so it is taken again with less weight on the angles far from it.
    """
    if not energy.any():
        return Direction(0.0, 0.0)
    mean = np.sum(energy * _DOUBLED) / energy.sum()
    coherence = min(float(abs(mean)), 1.0)
    for _ in range(_REFINEMENTS):
        near = energy * np.exp((np.real(_DOUBLED * np.exp(-1j * np.angle(mean))) - 1) * coherence / (1.01 - coherence))
        mean = np.sum(near * _DOUBLED)
    return Direction(wrap_degrees(math.degrees(np.angle(mean) / 2)), coherence)


def _energy_of_block(block: np.ndarray) -> np.ndarray:
    # The borders would count as edges along the axes, so they fade out.
    faded = (block - block.mean(dtype=np.float64)).astype(np.float32) * np.outer(*map(_taper, block.shape))
    # A coarse spectrum would draw the answer to the few angles that it has.
    height, width = (scipy.fft.next_fast_len(max(side, _LEAST_SPECTRUM), real=True) for side in block.shape)
    ky, kx = 2 * np.pi * scipy.fft.fftfreq(height), 2 * np.pi * scipy.fft.rfftfreq(width)
    rows, kx = np.abs(ky) < _HIGHEST_FREQUENCY, kx[kx < _HIGHEST_FREQUENCY]
    spectrum = scipy.fft.fft(scipy.fft.rfft(faded, width)[:, : len(kx)], height, axis=0)[rows]
    ky = ky[rows, None]
    squared = ky**2 + kx**2
    energy = np.abs(spectrum).astype(np.float64) ** 2 * squared**2 * np.exp(-(_SIGMA**2) * squared) / (height * width)
    # The half spectrum holds the first column twice, and the others once.
    energy[:, 0] /= 2
    bins = np.rint(np.arctan2(kx, ky) / np.pi * _BINS).astype(int) % _BINS
    return np.bincount(bins.ravel(), energy.ravel(), _BINS)


def _taper(side: int) -> np.ndarray:
    distance = np.minimum(np.arange(side) + 0.5, side - 0.5 - np.arange(side))
    return (np.sin(np.pi / 2 * np.minimum(distance / (_TAPER * side), 1)) ** 2).astype(np.float32)
