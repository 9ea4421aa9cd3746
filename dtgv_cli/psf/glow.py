"""The glow of a mountant or a cover slip in a stack of beads. It changes from plane to plane, as when it bleaches.

Out-of-focus light looks much the same, and must stay. But a bead's light is conserved, so no plane holds much more of
it than the plane of focus does. A smooth background that holds far more is not the beads'.
"""

import numpy as np
import scipy

from dtgv_cli.arrays.binning import binned, whole_boxes

# The background is a glow if it puts this many times the beads' light into a plane, beyond that of the focus.
_MIN_GLOW_OVER_BEADS = 3
# In a field of at least this side, a background that is uneven across a plane counts too.
_MIN_FIELD_PIXELS = 64
# A surface is fitted to this many cells along each side, or to fewer where they would be narrower than this.
_CELLS_PER_SIDE = 12
_MIN_CELL_PIXELS = 4
# A narrower picture has too little background to tell it from the bead.
_MIN_SIDE_PIXELS = 28
_DEGREE = 2
# This share of the cells, those that lie furthest above the last fit, is left out as holding beads.
_BRIGHT_CELL_SHARE = 0.3
_REFITS = 2


def without_glow(volume: np.ndarray) -> np.ndarray | None:
    """The volume less a biquadratic surface in each plane, or None if the beads' own light could explain those."""
    if len(volume) < 2 or min(volume.shape[1:]) < _MIN_SIDE_PIXELS:
        return None
    levelled = np.empty_like(volume)
    for target, plane in zip(levelled, volume, strict=True):
        target[:] = plane - _surface(plane)
    focus = int(np.argmax([scipy.ndimage.uniform_filter(plane, 3).max() for plane in levelled]))
    at_focus, glow = volume[focus] - levelled[focus], 0.0
    for plane, rest in zip(volume, levelled, strict=True):
        # In a tight crop the surfaces follow the bead, but then none of them lies above that of the focus.
        surface = plane - rest
        glow = max(glow, (surface - at_focus).sum())
        if min(plane.shape) >= _MIN_FIELD_PIXELS:
            glow = max(glow, np.abs(surface - np.median(surface)).sum())
    return levelled if glow > _MIN_GLOW_OVER_BEADS * max(rest.sum() for rest in levelled) > 0 else None


def _cell_sides(plane: np.ndarray) -> list[int]:
    return [max(side // _CELLS_PER_SIDE, _MIN_CELL_PIXELS) for side in plane.shape]


def _cell_means(plane: np.ndarray) -> np.ndarray:
    return binned(whole_boxes(plane, _cell_sides(plane)), _cell_sides(plane))


def _surface(plane: np.ndarray) -> np.ndarray:
    """The least trimmed squares fit to the plane's cells."""
    cells = _cell_means(plane)
    # The coordinates run from 0 to about 1.
    y, x = (np.indices(cells.shape) + 0.5) / np.reshape(cells.shape, (2, 1, 1))
    terms = np.polynomial.polynomial.polyvander2d(y, x, (_DEGREE, _DEGREE))
    terms, levels, is_dark = terms.reshape(cells.size, -1), cells.ravel(), np.ones(cells.size, bool)
    for _ in range(_REFITS + 1):
        coefficients = np.linalg.lstsq(terms[is_dark], levels[is_dark])[0]
        excess = levels - terms @ coefficients
        is_dark = excess <= np.quantile(excess, 1 - _BRIGHT_CELL_SHARE)
    sides = zip(plane.shape, _cell_sides(plane), cells.shape, strict=True)
    rows, columns = ((np.arange(side) + 0.5) / (cell * count) for side, cell, count in sides)
    surface = np.polynomial.polynomial.polygrid2d(rows, columns, coefficients.reshape(_DEGREE + 1, -1))
    # Leaving out the bright cells has also left out the upper tail of the noise.
    return surface + np.median(excess)
