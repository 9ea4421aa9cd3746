"""How much memory a frame needs, and the overlapping blocks into which it is cut where that is too much."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.common.quantities import format_size
from dtgv_cli.direction.field import CELL
from dtgv_cli.errors import InputError
from dtgv_cli.selection.grid import grid_shape
from dtgv_cli.selection.surround import surround_bins, wide_grid
from dtgv_cli.settings import Settings
from dtgv_cli.solver.problem import Blur
from dtgv_cli.solver.rings import Rings

START_UP_BYTES = 300_000_000
"""The interpreter, the libraries, the compilation of the kernels and the search for the settings."""

# The solver's arrays, counted in real numbers for each point of its grid.
_CENTRED_REALS, _BACKWARD_REALS, _ROOT_REALS, _VOLUME_REALS = 28, 34, 33, 15
# For each voxel of a block: the input, the scaled data, the mask, the field with its making, and the result.
_VOXEL_BYTES = 36
# A plane is held whole: the input at up to 4 bytes, the result, and the mask; the scaled data come on top.
_PLANE_BYTES = 9
_LEAST_OVERLAP, _LEAST_VOLUME_OVERLAP, _MOST_VOLUME_OVERLAP = 96, 15, 80
# Under cones the surround brings the rest, so that blocks share only so many pixels across.
_OVERLAP_IN_SURROUND = 40
# The cost of rings for each voxel grows with the number of planes, so deeper stacks are cut even where they fit.
_MOST_RING_PLANES = 192


@dataclass(frozen=True)
class Span:
    """A block along one axis. It is solved from `start` to `stop`, which on a periodic frame may wrap around."""

    start: int
    stop: int
    seams: tuple[int, int]
    """Between these it has the largest share of each pixel."""
    fade: int
    """How far to each side of a seam it is mixed with its neighbour."""
    side: int

    @property
    def kept(self) -> slice:
        return slice(max(self.seams[0] - self.fade, 0), min(self.seams[1] + self.fade, self.side))

    def shares(self, at: np.ndarray) -> np.ndarray:
        rise, fall = (np.clip((at + 0.5 - seam) / max(2 * self.fade, 1) + 0.5, 0, 1) for seam in self.seams)
        first, last = self.seams[0] == 0, self.seams[1] == self.side
        return (np.where(first, 1, rise) - np.where(last, 0, fall)).astype(np.float32)


@dataclass(frozen=True)
class Block:
    """The shares that the blocks of a frame have of a pixel sum to 1."""

    spans: tuple[Span, ...]

    @property
    def whole(self) -> bool:
        return all(span.seams == (0, span.side) for span in self.spans)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.spans)

    @property
    def kept(self) -> Region:
        """The part of the frame to which it adds."""
        return tuple(span.kept for span in self.spans)

    @property
    def owned(self) -> Region:
        return tuple(slice(*span.seams) for span in self.spans)

    def within(self, region: Region) -> Region:
        """A region of the frame, counted from the block's own start."""
        pairs = zip(region, self.spans, strict=True)
        return tuple(slice(part.start - span.start, part.stop - span.start) for part, span in pairs)


def mixed(region: Region, blocks: Sequence[Block], pixels_of: Callable[[int, Region], np.ndarray]) -> np.ndarray:
    """A region of the frame. `pixels_of` gives a new array with a part of what the block of a number has kept."""
    image = np.zeros([side.stop - side.start for side in region], np.float32)
    for number, block in enumerate(blocks):
        common = [range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(region, block.kept, strict=True)]
        if not all(common):
            continue
        target, source = (
            tuple(slice(c.start - side.start, c.stop - side.start) for c, side in zip(common, box, strict=True))
            for box in (region, block.kept)
        )
        pixels = pixels_of(number, source)
        for shares in np.ix_(*(s.shares(np.array(c)) for s, c in zip(block.spans, common, strict=True))):
            pixels *= shares
        image[target] += pixels
    return image


def plan_blocks(shape: tuple[int, ...], blur: Blur, settings: Settings, max_bytes: int | None) -> list[Block]:
    """The fewest blocks that fit: one where the frame does."""
    overlaps, counts = _overlaps(shape, blur), [1] * len(shape)
    if isinstance(blur, Rings):
        counts[0] = math.ceil(shape[0] / _MOST_RING_PLANES)
    if max_bytes is not None:
        if max_bytes < (least := least_bytes(shape, blur, settings)):
            raise InputError(
                f"{'×'.join(map(str, shape[::-1]))} pixels need {format_size(least + START_UP_BYTES)} "
                "even in blocks; raise --max-memory, or lower --jobs"
            )
        while True:
            sides = [_longest(*axis) for axis in zip(shape, counts, overlaps, strict=True)]
            if _bytes(shape, tuple(sides), blur, settings) <= max_bytes:
                break
            counts[int(np.argmax(np.divide(sides, overlaps)))] += 1
    periodic = settings.boundary == "periodic"
    # A block starts on a cell of the direction field and of the surround, so that neighbours get the same ones.
    cells = [math.lcm(CELL, size) for size in surround_bins(shape, blur) or (1,) * len(shape)]
    spans = (_spans(*axis, periodic) for axis in zip(shape, counts, overlaps, cells, strict=True))
    return [Block(combination) for combination in itertools.product(*spans)]


def untiled_bytes(shape: tuple[int, ...], blur: Blur, settings: Settings) -> int:
    return _bytes(shape, shape, blur, settings)


def least_bytes(shape: tuple[int, ...], blur: Blur, settings: Settings) -> int:
    """With the smallest blocks that are worth their overlap."""
    times = 3 if len(shape) == 2 else 2
    block = tuple(min(side, times * overlap) for side, overlap in zip(shape, _overlaps(shape, blur), strict=True))
    return _bytes(shape, block, blur, settings)


def _bytes(shape: tuple[int, ...], block: tuple[int, ...], blur: Blur, settings: Settings) -> int:
    real, bins = np.dtype(settings.precision).itemsize, surround_bins(shape, blur)
    plane = math.prod(shape[-2:]) * (_PLANE_BYTES + real)
    if len(shape) == 2:
        reals = _ROOT_REALS if settings.takes_root(2) else _CENTRED_REALS if settings.centred else _BACKWARD_REALS
        return plane + math.prod(grid_shape(block, blur, root=settings.takes_root(2))) * reals * real
    solve = _volume_bytes(grid_shape(block, blur, bins or (1, 1, 1)), blur, real) + math.prod(block) * _VOXEL_BYTES
    return plane + max(solve, _volume_bytes(wide_grid(shape, blur, bins), blur, real) if bins else 0)


def _volume_bytes(grid: tuple[int, ...], blur: Blur, real: int) -> int:
    """Rings add two matrices each, and there are about three rings to a pixel of the longer side."""
    matrices = 2 * 3 * max(grid[1:]) * grid[0] ** 2 if isinstance(blur, Rings) else 0
    return (math.prod(grid) * _VOLUME_REALS + matrices) * real


def _overlaps(shape: tuple[int, ...], blur: Blur) -> list[int]:
    """Neighbours share so many pixels along each axis, that each can discard what its border disturbs."""
    widths = [2 * reach + 1 for reach in blur.reach]
    if len(shape) == 2:
        return [_LEAST_OVERLAP + 2 * max(widths)] * 2
    most = _OVERLAP_IN_SURROUND if surround_bins(shape, blur) else _MOST_VOLUME_OVERLAP
    return [min(_LEAST_VOLUME_OVERLAP + width, most) for width in widths]


def _longest(side: int, count: int, overlap: int) -> int:
    return side if count == 1 else math.ceil(side / count) + overlap


def _spans(side: int, count: int, overlap: int, cell: int, periodic: bool) -> list[Span]:
    spans, reach = [], overlap // 2 if count > 1 else 0
    for seams in itertools.pairwise(side * k // count for k in range(count + 1)):
        start, stop = (seams[0] - reach) // cell * cell, seams[1] + reach
        if not periodic:
            start, stop = max(start, 0), min(stop, side)
        # The fade takes the middle quarter of the overlap. The rest is too near a block's border to count.
        spans.append(Span(start, stop, seams, reach // 4, side))
    return spans
