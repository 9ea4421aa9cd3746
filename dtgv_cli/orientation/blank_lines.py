"""Whole rows and columns that hold no measurement: a scanner's dead band, a filled margin, or a drawn banner.

Their straight edges would outweigh the fibres. They may be too narrow to count as the specimen's exterior.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dtgv_cli.camera.bad_pixels import find_no_data

# A banner takes at most this share of the image's height or width.
_MAX_BANNER_SHARE = 1 / 3
_MIN_BANNER_LINES = 4
# A step between neighbours is flat below this share of the picture's usual step. That allows for JPEG's ringing.
_FLAT_STEP_SHARE = 0.3
# The least share of flat steps in a banner's first line, which is its frame or its paper, and in the whole banner.
_MIN_FLAT_SHARE_OF_FIRST_LINE = 0.7
_MIN_FLAT_SHARE_OF_BANNER = 0.55
# The noisy lines of the picture just before a banner have at most this share of flat steps.
_MAX_FLAT_SHARE_OF_PICTURE = 0.45
_PICTURE_LINES_CHECKED = 8
# A shorter line may be flat by chance.
_MIN_LINE_PIXELS = 32
# A line is left out of all planes if it is blank in more than this share of them.
_MIN_SHARE_OF_PLANES = 0.5


@dataclass(frozen=True)
class BlankLines:
    """A flag for each row and for each column of the frame's planes."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, some_rows: np.ndarray, some_columns: np.ndarray) -> Self | None:
        """Find the blank lines in evenly spread rows and columns of some planes."""
        rows, columns = (_blank_rows(planes) for planes in (some_columns, some_rows.swapaxes(1, 2)))
        return cls(rows, columns) if rows.any() or columns.any() else None

    def within(self, rows: slice, columns: slice) -> np.ndarray:
        return self.rows[rows, None] | self.columns[columns]


def _blank_rows(planes: np.ndarray) -> np.ndarray:
    blank = np.zeros(planes.shape[:2], bool)
    for plane, marks in zip(planes, blank, strict=True) if planes.shape[2] >= _MIN_LINE_PIXELS else ():
        with np.errstate(invalid="ignore", over="ignore"):
            steps = np.nan_to_num(np.abs(np.diff(plane.astype(np.float64), axis=1)))
        flat_shares = np.mean(steps <= _FLAT_STEP_SHARE * np.median(steps), axis=1)
        # Where most of the picture is flat too, as a black background is, only a line above that level counts.
        is_noisy = np.median(flat_shares) <= _MAX_FLAT_SHARE_OF_PICTURE
        if not steps.any(axis=1).all() and (no_data := find_no_data(plane, "auto")) is not None:
            marks |= no_data.all(axis=1) & (is_noisy | (plane[:, 0] > np.median(plane)))
        if is_noisy:
            marks[len(marks) - _banner_height(flat_shares) :] = True
            marks[: _banner_height(flat_shares[::-1])] = True
    return blank.mean(axis=0) > _MIN_SHARE_OF_PLANES


def _banner_height(flat_shares: np.ndarray) -> int:
    """The last rows, if they were drawn: they are mostly flat, and follow the picture's noise abruptly."""
    height = len(flat_shares)
    for start in range(
        max(round((1 - _MAX_BANNER_SHARE) * height), _PICTURE_LINES_CHECKED), height - _MIN_BANNER_LINES + 1
    ):
        picture, banner = flat_shares[start - _PICTURE_LINES_CHECKED : start], flat_shares[start:]
        # Resampling or JPEG may have mixed the last line of the picture with the first of the banner.
        is_abrupt = banner[0] > _MIN_FLAT_SHARE_OF_FIRST_LINE and picture[:-1].max() < _MAX_FLAT_SHARE_OF_PICTURE
        if is_abrupt and banner.mean() > _MIN_FLAT_SHARE_OF_BANNER:
            return len(banner)
    return 0
