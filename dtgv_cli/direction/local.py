"""The direction of the fibres at each place, from the structure tensor. Only the image's own voxels take part.

A filter that is the same everywhere leaves a straight fibre constant along its direction. So a blur that is longer in
z does not tilt the answer, but a padded or faded border would. Hence no filter here reaches past a border.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from dtgv_cli.arrays.binning import binned, whole_boxes

# Each length has a smoothing filter and its matched derivative. The ratio of their transforms is iω to fourth order,
# or to second order for the length 2.
_FILTER_PAIRS = {
    1: ([1.0], [0.0]),
    2: ([1 / 2, 1 / 2], [-1.0, 1.0]),
    3: ([1 / 6, 4 / 6, 1 / 6], [-1 / 2, 0.0, 1 / 2]),
    5: ([1 / 24, 6 / 24, 10 / 24, 6 / 24, 1 / 24], [-1 / 8, -2 / 8, 0.0, 2 / 8, 1 / 8]),
}
_MIN_BINNED_SIDE_VOXELS = 8
# A map's structure tensor is averaged over a Gaussian window, which is measured in binned voxels.
_WINDOW_SIGMA_VOXELS = 1.7
_WINDOW_RADIUS_VOXELS = 5
MAP_REACH = _WINDOW_RADIUS_VOXELS + 2
"""How many binned voxels around a place decide its direction."""


def bins_for(shape: Sequence[int], z_ratio: float, *, is_fine: bool = False) -> tuple[int, ...]:
    """How many voxels to bin along each axis, for a grid that is about as fine in z as in x and y.

    A grid that `is_fine` keeps the pixels of a plane, for fibres so close that binning would alias them.
    """
    lateral = 1 if is_fine else min(max(round(z_ratio), 2), 4)
    wanted = (round(lateral / z_ratio), lateral, lateral)[-len(shape) :]
    return tuple(max(1, min(size, side // _MIN_BINNED_SIDE_VOXELS)) for size, side in zip(wanted, shape, strict=True))


def gradients(image: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The derivative along each axis, and the factor by which each was scaled to hold equally much white noise.

    Noise then favours no direction. The results are up to 4 shorter than the image along each axis.
    """
    # With the least value taken off, rounding leaves no gradient in a blank image.
    smoothed, scales = image - image.min(), []
    derivatives: list[np.ndarray] = []
    for axis, side in enumerate(image.shape):
        taps, slope = _FILTER_PAIRS[5 if side >= 7 else min(side, 3)]
        scale = math.hypot(*taps) / (math.hypot(*slope) or 1)
        derivatives = [_filtered(values, taps, axis) for values in derivatives]
        derivatives.append(_filtered(smoothed, [scale * tap for tap in slope], axis))
        scales.append(scale)
        if axis < image.ndim - 1:
            smoothed = _filtered(smoothed, taps, axis)
    return derivatives, np.array(scales)


def only_inside(derivatives: Sequence[np.ndarray], outside: np.ndarray) -> list[np.ndarray]:
    """The derivatives, with 0 at and beside the image's voxels that are `outside`."""
    lost = np.subtract(outside.shape, derivatives[0].shape) // 2
    kept = tuple(slice(first, first + side) for first, side in zip(lost, derivatives[0].shape, strict=True))
    inside = ~scipy.ndimage.maximum_filter(outside, 3)[kept]
    return [values * inside for values in derivatives]


def cell_tensors(derivatives: Sequence[np.ndarray], cell: int) -> np.ndarray:
    """The mean of g gᵀ over each cell of this side, in the last two axes."""
    sizes = [min(cell, side) for side in derivatives[0].shape]
    count = len(derivatives)
    cells = [side // size for side, size in zip(derivatives[0].shape, sizes, strict=True)]
    tensors = np.empty((*cells, count, count), np.float32)
    for i, j in itertools.combinations_with_replacement(range(count), 2):
        tensors[..., i, j] = tensors[..., j, i] = binned(whole_boxes(derivatives[i] * derivatives[j], sizes), sizes)
    return tensors


def fibre_directions(tensors: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The physical unit vector of least change, its coherence, and the gap between the two smallest eigenvalues.

    `steps` is each axis's spacing times the factor on its derivative. A fibre has one small eigenvalue, a sheet has
    two and a spot has none, so the gap between the two smallest says how much of a fibre this is.
    """
    values, vectors = np.linalg.eigh(tensors)
    least, second = values[..., 0].clip(0), values[..., 1].clip(0)
    directions = vectors[..., 0] * steps
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    # A sheet's two small eigenvalues are rounding errors, so a share of the largest keeps their ratio near 0.
    total = second + least + 1e-5 * values[..., -1]
    return directions, (second - least) / np.where(total > 0, total, 1), second - least


def direction_map(
    image: np.ndarray, spacing: Sequence[float], inner: tuple[slice, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The unit vector and its coherence for each voxel of the `inner` part of a binned plane or volume."""
    derivatives, scales = gradients(image)
    lost = [(side - kept) // 2 for side, kept in zip(image.shape, derivatives[0].shape, strict=True)]
    margins = [(n, side - kept - n) for n, side, kept in zip(lost, image.shape, derivatives[0].shape, strict=True)]
    tensors = np.empty((*image[inner].shape, image.ndim, image.ndim), np.float32)
    for i, j in itertools.combinations_with_replacement(range(image.ndim), 2):
        product = np.pad(derivatives[i] * derivatives[j], margins)
        smoothed = scipy.ndimage.gaussian_filter(
            product, _WINDOW_SIGMA_VOXELS, mode="constant", radius=_WINDOW_RADIUS_VOXELS
        )
        tensors[..., i, j] = tensors[..., j, i] = smoothed[inner]
    return fibre_directions(tensors, scales * spacing)[:2]


def _filtered(values: np.ndarray, taps: Sequence[float], axis: int) -> np.ndarray:
    stop = values.shape[axis] - len(taps) + 1
    shifted = [values[(slice(None),) * axis + (slice(k, stop + k),)] for k in range(len(taps))]
    total = np.multiply(shifted[0], taps[0], dtype=np.float32)
    for tap, part in zip(taps[1:], shifted[1:], strict=True):
        if tap:
            total += part if tap == 1 else np.float32(tap) * part
    return total
