"""Moves the counts themselves onto the specimen's grid, where nothing is solved for: for beads, and for a preview."""

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.arrays.smoothing import fill, planes_of
from dtgv_cli.model.alignment import Alignment
from dtgv_cli.registration.lines import moved_back
from dtgv_cli.restoration.aligning import lines_in, with_planes_of
from dtgv_cli.restoration.frame import Frame

# So many planes around the brightest show the faults of a bead field's lines.
_SEARCHED_PLANES = 5
# A region is moved with so many pixels around it.
_MARGIN_PIXELS = 8


def on_the_grid(frame: Frame, region: Region) -> np.ndarray:
    """A region of an aligned frame, with NaN where it has no weight."""
    margins = (0, _MARGIN_PIXELS, _MARGIN_PIXELS)[-len(region) :]
    sides = zip(region, margins, frame.shape, strict=True)
    wide = tuple(slice(max(part.start - more, 0), min(part.stop + more, side)) for part, more, side in sides)
    placed = frame.weighted(wide)
    moved = np.where(np.isfinite(placed), _moved(placed, frame.alignment, tuple(part.start for part in wide)), np.nan)
    return moved[tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, wide, strict=True))]


def aligned_beads(field: np.ndarray, blank: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None, Alignment]:
    """The field with its rows and planes in line, the mask of its pixels that were never measured, and its faults."""
    pixels = field if blank is None else np.where(blank, np.float32(np.nan), field)
    planes, whole = planes_of(pixels), tuple(slice(0, side) for side in field.shape)
    first = max(int(planes_of(field).max(axis=(1, 2)).argmax()) - _SEARCHED_PLANES // 2, 0)
    alignment = lines_in(planes[first : first + _SEARCHED_PLANES])
    if field.ndim == 3:
        alignment = with_planes_of(pixels.__getitem__, field.shape, alignment)
    if not alignment.has_faults:
        return field, blank, alignment
    placed = alignment.masked(alignment.placed(pixels.__getitem__, field.shape, whole), field.shape, whole)
    known, top, moved = np.isfinite(placed), np.nanmax(pixels), _moved(placed, alignment, (0, 0, 0))
    # A saturated bead is known by its many pixels at the highest value.
    moved = np.where(placed == top, top, np.minimum(moved, np.nextafter(np.float32(top), 0)))
    # A plane that is left out is filled in, since a bead with a blank plane would be of no use.
    known[list(alignment.left_out)] = True
    return moved, None if known.all() else ~known, alignment


def _moved(placed: np.ndarray, alignment: Alignment, corner: tuple[int, ...]) -> np.ndarray:
    """By the fractions of a pixel that placing has left. NaN is filled in first."""
    known = np.isfinite(placed)
    moved = fill(np.where(known, placed, 0).astype(np.float32), known)
    if shifts := alignment.shifts(corner, placed.shape, (1, 1, 1)):
        for plane, down, (even, odd) in zip(planes_of(moved), shifts.down, shifts.across, strict=True):
            plane[:] = moved_back(moved_back(plane, even, odd).T, down, down).T
    return moved
