"""Conservative resampling: each new pixel gets the light that fell on its area, so every spot keeps its sum.

Along one axis, the running sum of the pixels is interpolated by a cubic Hermite spline, and its differences are the new
pixels. That is the piecewise parabolic method. The spline's slopes obey Fritsch and Carlson's bound, under which the
sum never falls, so a sharp spot gets no negative ring, and is blurred far less than by linear interpolation.

An affine map takes one such pass along each axis, as in Catmull and Smith's two-pass warp.
"""

import math
from collections.abc import Callable

import numpy as np

from dtgv_cli.arrays.binning import Region

REACH = 2
"""A new pixel depends on this many old ones beyond those that it overlaps."""
# The work goes in bands of rows with about this many voxels, so that its copies in float64 stay small.
_BAND_VOXELS = 2**19
_MIN_BAND_ROWS = 16


def resampled(
    read: Callable[[Region], np.ndarray], shape: tuple[int, ...], region: Region, affine: np.ndarray, z_shift: float
) -> np.ndarray:
    """A region of the moved copy of a volume, which `read` gives and which has this `shape`.

    The copy's voxel (z, y, x) comes from plane z + `z_shift`, and from the place `affine` @ (y, x, 1). Beyond the
    borders the volume's outer voxels go on. The answer does not depend on how a volume is cut into regions.
    """
    planes, rows, columns = region
    depth, width = planes.stop - planes.start, columns.stop - columns.start
    moved = np.empty((depth, rows.stop - rows.start, width), np.float32)
    band_rows = max(_BAND_VOXELS // (width * (depth + 2 * REACH + 1)), _MIN_BAND_ROWS)
    for top in range(rows.start, rows.stop, band_rows):
        band = slice(top, min(top + band_rows, rows.stop))
        moved[:, top - rows.start : band.stop - rows.start] = _band(
            read, shape, (planes, band, columns), affine, z_shift
        )
    return moved


def _band(
    read: Callable[[Region], np.ndarray], shape: tuple[int, ...], region: Region, affine: np.ndarray, z_shift: float
) -> np.ndarray:
    z_edges, y_edges, x_edges = (np.arange(part.start, part.stop + 1) - 0.5 for part in region)
    (yy, yx, y0), (xy, xx, x0) = affine
    y = y_edges[:-1, None] + 0.5
    source_x = xy * y + xx * x_edges + x0
    columns = _cells_around(source_x)
    # The first pass stays within each old column, so it needs the new x that maps onto that column.
    source_y = yy * y_edges[:, None] + yx * (np.array(columns) - xy * y_edges[:, None] - x0) / xx + y0
    rows = _cells_around(source_y)
    planes = _cells_around(z_edges + z_shift) if z_shift else range(region[0].start, region[0].stop)
    values = _read_extended(read, shape, (planes, rows, columns))
    is_positive = values.min() >= 0
    if z_shift:
        values = _remapped(values, (z_edges + z_shift - planes.start)[:, None, None], 0)
    values = _remapped(values, source_y[None] - rows.start, 1)
    values = _remapped(values, source_x[None] - columns.start, 2)
    # Rounding in the running sums may leave a trace below zero.
    return np.maximum(values, 0) if is_positive else values


def _cells_around(edges: np.ndarray) -> range:
    return range(math.floor(edges.min() + 0.5) - REACH, math.floor(edges.max() + 0.5) + REACH + 1)


def _read_extended(read: Callable[[Region], np.ndarray], shape: tuple[int, ...], box: tuple[range, ...]) -> np.ndarray:
    nearest = [np.clip(part, 0, side - 1) for part, side in zip(box, shape, strict=True)]
    inside = read(tuple(slice(int(at[0]), int(at[-1]) + 1) for at in nearest))
    values = inside[np.ix_(*(at - at[0] for at in nearest))].astype(np.float64)
    return np.nan_to_num(values, copy=False, posinf=0, neginf=0)


def _remapped(values: np.ndarray, edges: np.ndarray, axis: int) -> np.ndarray:
    """The light between each two `edges` along an axis. The pixel k reaches from k − ½ to k + ½."""
    values, edges = np.moveaxis(values, axis, 0), np.moveaxis(edges, axis, 0) + 0.5
    # slopes[k] is the density of light at the lower edge of pixel k + 2, to fourth order.
    slopes = (7 * (values[1:-2] + values[2:-1]) - values[:-3] - values[3:]) / 12
    least = np.minimum(values[1:-2], values[2:-1])
    slopes = np.where(least >= 0, np.minimum(np.maximum(slopes, 0), 3 * least), slopes)
    cell = np.clip(np.floor(edges).astype(int), REACH, len(values) - REACH - 1)
    t = edges - cell
    sums = (
        np.take_along_axis(np.cumsum(values, axis=0), cell - 1, 0)
        + np.take_along_axis(values, cell, 0) * (t * t * (3 - 2 * t))
        + np.take_along_axis(slopes, cell - 2, 0) * (t * (1 - t) ** 2)
        - np.take_along_axis(slopes, cell - 1, 0) * (t * t * (1 - t))
    )
    return np.moveaxis(np.diff(sums, axis=0), 0, axis)
