"""`--align`: finds the alignment of a channel's lines and of a volume's planes, and tells the user of each fault."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.common.notices import DOUBT, NOTE, Notice
from dtgv_cli.model.alignment import Alignment
from dtgv_cli.psf.result import Psf
from dtgv_cli.registration.lines import find_line_faults
from dtgv_cli.registration.planes import USUAL_SPILL, find_plane_faults, spill_of
from dtgv_cli.restoration.frame import Frame

_UNLESS_WRONG = "if that is wrong, give --align none"
_MOST_NAMED_PLANES = 8


def lines_in(planes: Iterable[np.ndarray]) -> Alignment:
    """The faults of the scanner, which hold for all frames of a channel."""
    return Alignment(*find_line_faults(planes))


def alignment_of(frame: Frame, lines: Alignment, psf: Psf) -> Alignment:
    """The channel's `lines`, and for a volume the faults of its own planes. `psf` is the one given."""
    alignment = replace(lines, scan=frame.alignment.scan)
    if not frame.recipe.aligns_planes:
        return alignment
    spill = USUAL_SPILL if psf.source == "estimated" else spill_of(psf.kernel)
    return with_planes_of(frame.measured, frame.shape, alignment, spill)


def with_planes_of(
    read: Callable[[Region], np.ndarray], shape: tuple[int, ...], lines: Alignment, spill: float = USUAL_SPILL
) -> Alignment:
    """`read` gives a region of a volume with NaN for the pixels to ignore."""
    left, right = lines.margins

    def read_inside(region: Region) -> np.ndarray:
        """Stray light in the margins keeps still, and would hide that the planes move."""
        return lines.placed(read, shape, (*region[:2], slice(left + region[2].start, left + region[2].stop)))

    shear = lines.scan.shear_yx if lines.scan else (0.0, 0.0)
    shifts, left_out = find_plane_faults(read_inside, (*shape[:2], shape[2] - left - right), spill, shear)
    return replace(lines, plane_shifts=tuple(map(tuple, shifts.tolist())) if shifts.any() else (), left_out=left_out)


def line_warnings(lines: Alignment, are_mended: bool) -> Iterator[Notice]:
    level, remedy = (NOTE, "") if are_mended else (DOUBT, "leave out --lambda and the paper's settings to correct that")
    if offset := lines.row_offset:
        side = "right" if offset > 0 else "left"
        yield Notice(
            "row-offset",
            f"its odd rows lie {abs(offset):.2f} pixels to the {side} of the even ones, as in a bidirectional scan "
            f"whose phase is off; {remedy or f'the result has them in line, but {_UNLESS_WRONG}'}",
            level,
        )
    if any(lines.margins):
        sides = zip(lines.margins, ("left", "right"), strict=True)
        where = " and ".join(f"{width} columns at the {side}" for width, side in sides if width)
        yield Notice(
            "stray-margin",
            f"its margins, {where}, hold light that changes from row to row, as stray light does; "
            + (f"{remedy}, or --crop them" if remedy else f"the result is only filled in there, so {_UNLESS_WRONG}"),
            level,
        )


def plane_warnings(alignment: Alignment, first_plane: int = 0) -> Iterator[Notice]:
    """For a volume that begins at this plane of its file."""
    if alignment.plane_shifts:
        lengths = np.hypot(*np.transpose(alignment.plane_shifts))
        count = int(np.count_nonzero(lengths))
        yield Notice(
            "planes-moved",
            f"{count} of its {len(lengths)} planes {'is' if count == 1 else 'are'} shifted sideways, by up to "
            f"{lengths.max():.1f} pixels in plane {first_plane + int(lengths.argmax())}; the result has them aligned, "
            f"but {_UNLESS_WRONG}",
        )
    if planes := [f"plane {first_plane + plane}" for plane in alignment.left_out]:
        more = len(planes) - _MOST_NAMED_PLANES
        named = ", ".join(planes[:_MOST_NAMED_PLANES]) + f" and {more} more" * (more > 0)
        yield Notice(
            "planes-left-out",
            f"{named} (counted from 0) cannot belong to the rest of the stack, as when the stage or the shutter is "
            f"late; the result is only filled in there, so {_UNLESS_WRONG}",
        )


def alignment_fields(alignment: Alignment, kept_planes: range | None, first_plane: int = 0) -> dict[str, Any]:
    """A frame's entry in the report. `kept_planes` are those of a volume that the result shows."""
    shifts = [list(alignment.plane_shifts[z]) if alignment.plane_shifts else [0.0, 0.0] for z in kept_planes or ()]
    return {
        "row_offset_px": alignment.row_offset,
        "margins_px": list(alignment.margins),
        "plane_shifts_px": shifts,
        "planes_left_out": [first_plane + z for z in alignment.left_out if z in (kept_planes or ())],
    }


def from_fields(fields: Mapping[str, Any], frame: Frame, kept: Region, first_plane: int) -> Alignment:
    """The inverse of `alignment_fields`. The planes of a crop's margin count as unmoved."""
    shifts = np.zeros((frame.shape[0], 2))
    if len(frame.shape) == 3:
        shifts[kept[0]] = fields["plane_shifts_px"]
    moved = tuple((y, x) for y, x in shifts.tolist()) if shifts.any() else ()
    left_out = tuple(plane - first_plane for plane in fields["planes_left_out"])
    return Alignment(fields["row_offset_px"], tuple(fields["margins_px"]), moved, left_out, frame.alignment.scan)
