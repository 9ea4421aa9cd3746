"""Small views of a plane of any size: a binned overview, a detail worth zooming into, and their contrast."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

Window = tuple[slice, slice]

_TILE_SIDE = 768
_CLIPPED_PERCENT = 0.2


def bin_size(shape: tuple[int, ...], longest_side: int) -> int:
    return math.ceil(max(shape) / longest_side)


def binned(values_in: Callable[[Window], np.ndarray], shape: tuple[int, ...], size: int) -> np.ndarray:
    """The mean of the finite values in each `size`×`size` bin, or NaN. Only a tile at a time is asked for."""
    means = np.empty([math.ceil(side / size) for side in shape])
    for window in _tiles(shape, size * math.ceil(_TILE_SIDE / size)):
        values = values_in(window).astype(np.float64)
        known = np.isfinite(values)
        sums, counts = (_bin_sums(array, size) for array in (np.where(known, values, 0), known))
        rows, columns = (slice(part.start // size, math.ceil(part.stop / size)) for part in window)
        means[rows, columns] = sums / np.where(counts, counts, np.nan)
    return means


def overview(plane: np.ndarray, longest_side: int) -> np.ndarray:
    return binned(plane.__getitem__, plane.shape, bin_size(plane.shape, longest_side))


def detail_window(plane: np.ndarray, side: int) -> Window:
    """Where the plane has the most fine structure, over at most `side` pixels and a third of its longer side."""
    size = bin_size(plane.shape, 512)
    reduced = np.nan_to_num(overview(plane, 512))
    # The root keeps one bright speck from outweighing a field of fibres.
    activity = np.sqrt(np.hypot(*(ndimage.sobel(reduced, axis) for axis in (0, 1))))
    side = min(side, max(max(plane.shape) // 3, 16))
    pooled = ndimage.uniform_filter(activity, max(side // size, 1), mode="constant")
    centre = np.unravel_index(pooled.argmax(), pooled.shape)
    top, left = (max(min(int(at) * size - side // 2, n - side), 0) for at, n in zip(centre, plane.shape, strict=True))
    return slice(top, min(top + side, plane.shape[0])), slice(left, min(left + side, plane.shape[1]))


def contrast(*views: np.ndarray) -> tuple[float, float]:
    """The values shown as black and as white, the same for all these views."""
    values = np.concatenate([view[np.isfinite(view)] for view in views])
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
    if high - low > 1e-3 * abs(high):
        return float(low), float(high)
    # A flat image: rounding errors must not be stretched into a texture.
    return float(min(low, 0)), float(2 * abs(high) or values.max() or 1)


def _tiles(shape: tuple[int, ...], side: int) -> Iterator[Window]:
    height, width = shape
    for top in range(0, height, side):
        for left in range(0, width, side):
            yield slice(top, min(top + side, height)), slice(left, min(left + side, width))


def _bin_sums(array: np.ndarray, size: int) -> np.ndarray:
    for axis, side in enumerate(array.shape):
        array = np.add.reduceat(array, np.arange(0, side, size), axis=axis, dtype=np.float64)
    return array
