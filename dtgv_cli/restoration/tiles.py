"""Cuts a plane into overlapping tiles, whose shares of each pixel sum to 1."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from dtgv_cli.direction.field import CELL
from dtgv_cli.errors import InputError
from dtgv_cli.quantities import format_size
from dtgv_cli.restoration import memory
from dtgv_cli.settings import Settings


@dataclass(frozen=True)
class Span:
    """A tile's extent along one axis. On a periodic plane its `indices` may wrap around."""

    indices: np.ndarray
    share: np.ndarray
    whole: bool


@dataclass(frozen=True)
class Tile:
    rows: Span
    columns: Span

    @property
    def whole(self) -> bool:
        return self.rows.whole and self.columns.whole

    def cut(self, plane: np.ndarray) -> np.ndarray:
        return plane if self.whole else plane[np.ix_(self.rows.indices, self.columns.indices)]

    def owned(self) -> np.ndarray:
        """The pixels of which this tile has the largest share."""
        return np.outer(self.rows.share > 0.5, self.columns.share > 0.5)

    def add(self, values: np.ndarray, plane: np.ndarray) -> None:
        if self.whole:
            plane += values
            return
        counted = self.columns.share > 0
        for row, share, line in zip(self.rows.indices, self.rows.share, values, strict=True):
            plane[row, self.columns.indices[counted]] += (share * self.columns.share * line)[counted]

    def put_thinned(self, values: np.ndarray, values_step: int, plane: np.ndarray, plane_step: int) -> None:
        """Copy the owned part, where each array holds only every so many rows and columns."""
        y, x = (np.flatnonzero((s.share > 0.5) & (s.indices % plane_step == 0)) for s in (self.rows, self.columns))
        target = np.ix_(self.rows.indices[y] // plane_step, self.columns.indices[x] // plane_step)
        plane[target] = values[np.ix_(y // values_step, x // values_step)]


def plan_tiles(
    shape: tuple[int, ...], psf_shape: tuple[int, ...], settings: Settings, max_bytes: int | None
) -> list[Tile]:
    """The fewest tiles that fit: one where the plane does."""
    overlap, periodic = memory.tile_overlap(psf_shape), settings.boundary == "periodic"
    counts = [1, 1]
    if max_bytes is not None:
        if max_bytes < (least := memory.least_bytes(shape, psf_shape, settings)):
            raise InputError(
                f"a plane of {shape[1]}×{shape[0]} pixels needs {format_size(least + memory.START_UP_BYTES)} "
                "even in tiles; raise --max-memory, or lower --jobs"
            )
        room = max_bytes - memory.plane_bytes(shape, settings)
        while True:
            sides = [side if n == 1 else math.ceil(side / n) + overlap for side, n in zip(shape, counts, strict=True)]
            if memory.solver_bytes(tuple(sides), psf_shape, settings) <= room:
                break
            counts[int(sides[1] > sides[0])] += 1
    spans = (_spans(side, count, overlap, periodic) for side, count in zip(shape, counts, strict=True))
    return [Tile(*pair) for pair in itertools.product(*spans)]


def _spans(side: int, count: int, overlap: int, periodic: bool) -> list[Span]:
    if count == 1:
        return [Span(np.arange(side), np.ones(side, np.float32), whole=True)]
    spans = []
    for start, stop in itertools.pairwise(side * k // count for k in range(count + 1)):
        opens, closes = periodic or start > 0, periodic or stop < side
        # A tile starts on a cell of the direction field, so that neighbours get the same field.
        at = np.arange((start - opens * (overlap // 2)) // CELL * CELL, stop + closes * (overlap // 2))
        # The fade takes the middle quarter of the overlap. The rest is too near a tile's border to count.
        rise, fall = (np.clip((at + 0.5 - seam) / (overlap / 4) + 0.5, 0, 1) for seam in (start, stop))
        share = (rise if opens else 1) - (fall if closes else 0)
        spans.append(Span(at % side, np.asarray(share, np.float32), whole=False))
    return spans
