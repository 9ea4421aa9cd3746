"""Where the voxels of a frame were measured, if that is not where its grid says.

The counts are never interpolated. The whole pixels of a shift only say where a count is placed, and what is left of
it belongs to the forward model, in shifts.py.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.arrays.smoothing import planes_of
from dtgv_cli.model.shifts import Band, Shifts


@dataclass(frozen=True)
class StageScan:
    """Plane k begins `first` + k · `shear` pixels along an axis of the specimen."""

    axis: int
    """1 for y, and 2 for x."""
    shear: float
    first: float = 0.0

    @property
    def shear_yx(self) -> tuple[float, float]:
        return (self.shear, 0.0) if self.axis == 1 else (0.0, self.shear)

    def starts(self, planes: np.ndarray) -> np.ndarray:
        return self.first + self.shear * planes

    def whole_starts(self, planes: np.ndarray) -> np.ndarray:
        return np.floor(self.starts(planes) + 0.5).astype(int)


@dataclass(frozen=True)
class Alignment:
    """Lengths are in pixels."""

    row_offset: float = 0.0
    """How far the odd rows lie to the right of the even ones. The specimen lies halfway between."""
    margins: tuple[int, int] = (0, 0)
    """So many columns at the left and at the right get no weight."""
    plane_shifts: tuple[tuple[float, float], ...] = ()
    """How far the content of each plane lies from where it belongs, along y and x. Empty if none has moved."""
    left_out: tuple[int, ...] = ()
    """The planes that get no weight."""
    scan: StageScan | None = None

    @property
    def has_faults(self) -> bool:
        return self != Alignment(scan=self.scan)

    def placed(self, read: Callable[[Region], np.ndarray], shape: tuple[int, ...], region: Region) -> np.ndarray:
        """A region of the frame that `read` gives, with its rows and planes moved back by whole pixels.

        Where nothing was measured, the nearest pixel stands in.
        """
        if not (self.row_offset or self.plane_shifts):
            return read(region)
        *depth, down, across = spans = _spans(shape, region)
        moves = self._whole_shifts(depth[0] if depth else range(1))
        low, high = moves.min(axis=0) + min(0, *self._whole_rows), moves.max(axis=0) + max(0, *self._whole_rows)
        sides = zip((down, across), low, high, shape[-2:], strict=True)
        box = [slice(*np.clip((own.start + a, own[-1] + b), 0, side - 1) + np.arange(2)) for own, a, b, side in sides]
        stored = read((*region[:-2], *(slice(int(part.start), int(part.stop)) for part in box)))
        placed = np.empty(tuple(map(len, spans)), stored.dtype)
        for target, source, move in zip(planes_of(placed), planes_of(stored), moves, strict=True):
            for lines, rows, columns in self._sources(down, across, move):
                target[lines] = source.take(rows - box[0].start, 0, mode="clip").take(
                    columns - box[1].start, 1, mode="clip"
                )
        return placed

    def masked(self, pixels: np.ndarray, shape: tuple[int, ...], region: Region) -> np.ndarray:
        """The `placed` pixels of a region, with NaN for those that get no weight."""
        if not self.has_faults:
            return pixels
        *depth, down, across = _spans(shape, region)
        pixels, numbers = pixels.astype(np.result_type(pixels, np.float32)), depth[0] if depth else range(1)
        for plane, number, move in zip(planes_of(pixels), numbers, self._whole_shifts(numbers), strict=True):
            for lines, rows, columns in self._sources(down, across, move):
                plane[lines][(rows < 0) | (rows >= shape[-2]) | (number in self.left_out)] = np.nan
                plane[lines][:, (columns < self.margins[0]) | (columns >= shape[-1] - self.margins[1])] = np.nan
        return pixels

    def shifts(self, corner: tuple[int, ...], shape: tuple[int, ...], bins: tuple[int, ...]) -> Shifts | None:
        """What whole pixels leave over, in the part at `corner` whose voxels are each a box of `bins`."""
        if not (self.row_offset or self.plane_shifts or self.scan):
            return None
        numbers = range(corner[0], corner[0] + shape[0] * bins[0], bins[0]) if len(shape) == 3 else range(1)
        moves = self._whole_shifts(numbers)
        rest = np.array(self.plane_shifts)[numbers] - moves if self.plane_shifts else np.zeros(moves.shape)
        if self.scan:
            planes = np.array(numbers)
            rest[:, self.scan.axis - 1] += self.scan.whole_starts(planes) - self.scan.starts(planes)
        of_rows = np.array([-0.5, 0.5]) * self.row_offset - self._whole_rows
        parities = (corner[len(shape) - 2] + moves[:, :1] + np.arange(2)) % 2
        across = rest[:, 1:] + (of_rows[parities] if bins[-2] == 1 else np.full(2, of_rows.mean()))
        return Shifts(rest[:, 0] / bins[-2], across / bins[-1])

    def band(self, first_plane: int, shape: tuple[int, ...]) -> Band | None:
        """Of the part of a stage scan that begins at this plane."""
        if self.scan is None:
            return None
        starts = self.scan.whole_starts(first_plane + np.arange(shape[0]))
        return Band(self.scan.axis, starts - starts.min(), shape[self.scan.axis])

    @property
    def _whole_rows(self) -> tuple[int, int]:
        """Of the even rows and of the odd ones."""
        apart = round(self.row_offset)
        return -(apart // 2), apart - apart // 2

    def _whole_shifts(self, planes: range) -> np.ndarray:
        shifts = np.array(self.plane_shifts)[planes] if self.plane_shifts else np.zeros((len(planes), 2))
        return np.rint(shifts).astype(int)

    def _sources(self, down: range, across: range, move: np.ndarray) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        """For every other line of a plane's region: the rows and columns that it was recorded in."""
        rows, columns = np.arange(down.start, down.stop) + move[0], np.arange(across.start, across.stop) + move[1]
        return [(slice(n, None, 2), rows[n::2], columns + self._whole_rows[(rows[0] + n) % 2]) for n in range(2)]


def _spans(shape: tuple[int, ...], region: Region) -> list[range]:
    return [range(side)[part] for side, part in zip(shape, region, strict=True)]
