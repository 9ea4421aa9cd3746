"""One direction for a whole image, from how the energy of its edges is spread over the angles.

Angles run counter-clockwise from the x axis as displayed, with row 0 on top. In a volume that angle is the azimuth.
The elevation is measured in physical space, and is positive where a fibre, followed along its azimuth, goes to higher
plane numbers.
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from dtgv_cli.arrays.binning import binned, whole_boxes
from dtgv_cli.arrays.fourier import fast_length, tukey_window
from dtgv_cli.arrays.threads import map_threads, split
from dtgv_cli.direction.local import bins_for, cell_tensors, fibre_directions, gradients, only_inside

EDGE_SIGMA_PIXELS = 4.0
"""A plane is filtered by a Laplacian of Gaussian of this σ. A wider one tells the angle less exactly, and a narrower
one passes more noise."""
# The filter passes nothing above this angular frequency, in radians per σ.
_MAX_FREQUENCY_PER_SIGMA = 4.0
_BLOCK_SIDE_PIXELS = 768
# A smaller block is padded to this side, since a coarse spectrum would draw the answer to the few angles that it has.
_MIN_SPECTRUM_SIDE = 384
# This share of each side fades out, since the borders would count as edges along the axes.
_TAPER_SHARE = 0.15
_ANGLE_BINS = 1440
_DOUBLED_ANGLES = np.exp(2j * np.pi * np.arange(_ANGLE_BINS) / _ANGLE_BINS)
_REFINEMENTS = 3

# A volume is cut into blocks, and these into cells that each give one direction.
_BLOCK_SIDE_BINNED_VOXELS = 96
_CELL_SIDE_BINNED_VOXELS = 4
# Directions are sorted by the face of a cube that they point to, with this many bins along a face's side.
_FACE_BINS = 16


@dataclass(frozen=True)
class Direction:
    theta_deg: float
    """The angle, or a volume's azimuth, in (−90, 90]."""
    coherence: float
    """1 if all edges are parallel, 0 if no direction stands out."""
    elevation_deg: float | None = None
    """The angle to the XY plane, in [−90, 90]. It is None in 2-D."""
    orientation_tensor: tuple[tuple[float, ...], ...] | None = None
    """The mean of t tᵀ over the fibres' physical unit vectors t, in the order z, y, x. Its trace is 1. None in 2-D."""


def wrap_degrees(angle: float) -> float:
    """The same direction, in (−90, 90]."""
    return angle if -90 < angle <= 90 else 90 - (90 - angle) % 180


def unit_vector(theta_deg: float, elevation_deg: float = 0.0) -> np.ndarray:
    """The direction in physical space, as (z, y, x). y grows with the row number, so downwards."""
    theta, elevation = math.radians(theta_deg), math.radians(elevation_deg)
    return np.array([math.tan(elevation), -math.sin(theta), math.cos(theta)]) * math.cos(elevation)


def angles_of(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The azimuth in (−90, 90] and the elevation of physical vectors, whose last axis is (z, y, x)."""
    z, y, x = np.moveaxis(vectors, -1, 0)
    theta = np.degrees(np.arctan2(-y, x))
    backwards = (theta > 90) | (theta <= -90)
    elevation = np.degrees(np.arctan2(np.where(backwards, -z, z), np.hypot(y, x)))
    return np.where(backwards, theta - np.copysign(180, theta), theta) + 0.0, elevation + 0.0


def global_direction(image: np.ndarray, threads: int = 1, z_ratio: float = 1.0) -> Direction:
    """The direction along which a smoothed plane or volume changes least. Its values must be far from overflow.

    `z_ratio` is the z step over the pixel size.
    """
    return direction_of(energy_by_angle(image, threads, z_ratio))


def energy_by_angle(
    image: np.ndarray,
    threads: int = 1,
    z_ratio: float = 1.0,
    outside: np.ndarray | None = None,
    sigma: float = EDGE_SIGMA_PIXELS,
) -> np.ndarray:
    """A histogram over 180°, or over all directions for a volume. Those of an image's parts may be added.

    A volume's voxels that are `outside` take no part. A smaller `sigma` suits closer fibres, and leaves a volume's
    planes unbinned.
    """
    if image.ndim == 3:
        bins = bins_for(image.shape, z_ratio, is_fine=sigma < EDGE_SIGMA_PIXELS)
        cuts = (
            split(side, math.ceil(side / size / _BLOCK_SIDE_BINNED_VOXELS))
            for side, size in zip(image.shape, bins, strict=True)
        )
        boxes = (tuple(slice(part.start, part.stop) for part in box) for box in itertools.product(*cuts))

        def of_box(box: tuple[slice, ...]) -> np.ndarray:
            return _energy_of_box(image[box], bins, z_ratio, None if outside is None else outside[box])

        return np.sum(map_threads(of_box, boxes, threads), axis=0)
    blocks = itertools.product(*(split(side, math.ceil(side / _BLOCK_SIDE_PIXELS)) for side in image.shape))
    windows = (image[rows.start : rows.stop, columns.start : columns.stop] for rows, columns in blocks)
    return np.sum(map_threads(partial(_energy_of_block, sigma=sigma), windows, threads), axis=0)


def direction_of(energy: np.ndarray) -> Direction:
    """The circular mean of the doubled angles, which is a structure tensor's direction.

    Fibre ends and uneven light pull that mean aside, so it is iteratively reweighted against the angles far from it.
    """
    if energy.ndim > 1:
        return _direction_in_volume(energy)
    if not energy.any():
        return Direction(0.0, 0.0)
    mean = np.sum(energy * _DOUBLED_ANGLES) / energy.sum()
    coherence = min(float(abs(mean)), 1.0)
    for _ in range(_REFINEMENTS):
        near = energy * np.exp(
            (np.real(_DOUBLED_ANGLES * np.exp(-1j * np.angle(mean))) - 1) * coherence / (1.01 - coherence)
        )
        mean = np.sum(near * _DOUBLED_ANGLES)
    return Direction(wrap_degrees(math.degrees(np.angle(mean) / 2)), coherence)


def _energy_of_block(block: np.ndarray, sigma: float) -> np.ndarray:
    faded = (block - block.mean(dtype=np.float64)).astype(np.float32) * tukey_window(block.shape, _TAPER_SHARE)
    height, width = (fast_length(max(side, _MIN_SPECTRUM_SIDE)) for side in block.shape)
    ky, kx = 2 * np.pi * np.fft.fftfreq(height), 2 * np.pi * np.fft.rfftfreq(width)
    highest = _MAX_FREQUENCY_PER_SIGMA / sigma
    rows, kx = np.abs(ky) < highest, kx[kx < highest]
    spectrum = np.fft.fft(np.fft.rfft(faded, width, norm="ortho")[:, : len(kx)], height, axis=0, norm="ortho")[rows]
    ky = ky[rows, None]
    squared = ky**2 + kx**2
    energy = np.abs(spectrum).astype(np.float64) ** 2 * squared**2 * np.exp(-(sigma**2) * squared)
    # The half spectrum holds the first column twice, and the others once.
    energy[:, 0] /= 2
    bins = np.rint(np.arctan2(kx, ky) / np.pi * _ANGLE_BINS).astype(int) % _ANGLE_BINS
    return np.bincount(bins.ravel(), energy.ravel(), _ANGLE_BINS)


def _energy_of_box(box: np.ndarray, bins: tuple[int, ...], z_ratio: float, outside: np.ndarray | None) -> np.ndarray:
    """The weighted sum of t tᵀ over the cells whose direction t falls in each bin, and last the cells' coherence.

    One structure tensor for the whole box would point along z wherever fibres cross, since the blur is longest there.
    """
    derivatives, scales = gradients(binned(whole_boxes(box, bins), bins))
    if outside is not None:
        derivatives = only_inside(derivatives, binned(whole_boxes(outside, bins), bins) > 0)
    tensors = cell_tensors(derivatives, _CELL_SIDE_BINNED_VOXELS).astype(np.float64)
    for axis in range(3):
        tensors = scipy.ndimage.correlate1d(tensors, [1, 2, 1], axis, mode="constant")
    tensors = tensors.reshape(-1, 3, 3)
    if len(box) == 1:
        # One plane says nothing about z, so its fibres are taken to lie flat.
        tensors[:, 0, 0] = np.trace(tensors, axis1=1, axis2=2)
    t, coherence, energy = fibre_directions(tensors, scales * bins * (z_ratio, 1, 1))
    face = np.abs(t).argmax(axis=1)
    on_face = np.take_along_axis(t, (face[:, None] + np.arange(3)) % 3, axis=1)
    row, column = ((on_face[:, 1:] / on_face[:, :1] + 1) / 2 * _FACE_BINS).astype(int).clip(0, _FACE_BINS - 1).T
    histogram = np.zeros((3 * _FACE_BINS**2 + 1, 3, 3))
    weights = np.sqrt(energy) * coherence**2
    weighted = weights[:, None, None] * t[:, :, None] * t[:, None]
    histogram[-1] = weights @ coherence
    np.add.at(histogram, (face * _FACE_BINS + row) * _FACE_BINS + column, weighted)
    return histogram


def _direction_in_volume(histogram: np.ndarray) -> Direction:
    """The main axis of the orientation tensor, refined as in a plane."""
    histogram, coherence_sum = histogram[:-1], histogram[-1, 0, 0]
    weights = np.trace(histogram, axis1=1, axis2=2)
    if not weights.any():
        return Direction(0.0, 0.0, 0.0, tuple(map(tuple, (np.eye(3) / 3).tolist())))
    histogram, weights = histogram[weights > 0], weights[weights > 0]
    tensor = histogram.sum(axis=0) / weights.sum()
    values, vectors = np.linalg.eigh(tensor)
    # The cells' agreement is scaled by their own mean coherence, so that cells of mere noise count for little.
    coherence, t = min(float((values[2] - values[1]) * coherence_sum / weights.sum()), 1.0), vectors[:, 2]
    for _ in range(_REFINEMENTS):
        near = np.exp(2 * (histogram @ t @ t / weights - 1) * coherence / (1.01 - coherence))
        t = np.linalg.eigh(np.tensordot(near, histogram, 1))[1][:, 2]
    theta, elevation = angles_of(t)
    return Direction(float(theta), coherence, float(elevation), tuple(map(tuple, tensor.tolist())))
