"""The overlapping blocks into which a frame is cut where it is too large to solve at once, and how they are mixed."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.out_of_field import coarse_bins
from dtgv_cli.model.plane_field import CELL

# Beyond the width of the blur, neighbouring blocks of a plane share so many pixels, and those of a volume so many.
_PLANE_OVERLAP = 96
_VOLUME_OVERLAP = 15
# The blocks of a volume share at most so many voxels along an axis, and fewer where out-of-field light brings the rest.
_MOST_VOLUME_OVERLAP = 80
_MOST_OVERLAP_WITH_OUT_OF_FIELD_LIGHT = 40
# These margins, of a plane and of a volume, suit most PSFs. So an estimated PSF gets the same one when it is typed.
_LEAST_MARGIN = {2: 80, 3: 24}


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


def cut_into_blocks(shape: tuple[int, ...], counts: Sequence[int], blur: Blur, periodic: bool) -> list[Block]:
    """So many along each axis."""
    spans = [
        [_span(seams, side, overlap * (count > 1), cell, periodic) for seams in _seams(side, count)]
        for side, count, overlap, cell in zip(shape, counts, overlaps(shape, blur), _cells(shape, blur), strict=True)
    ]
    return [Block(combination) for combination in itertools.product(*spans)]


def halved(block: Block, blur: Blur, periodic: bool) -> list[Block]:
    """Two blocks whose shares add up to this one's. There are none if they would be hardly smaller."""
    shape = tuple(span.side for span in block.spans)
    widths, shared = [span.seams[1] - span.seams[0] for span in block.spans], overlaps(shape, blur)
    axis = int(np.argmax(np.divide(widths, shared)))
    if widths[axis] < 2 * shared[axis]:
        return []
    (first, last), cell = block.spans[axis].seams, _cells(shape, blur)[axis]
    middle = (first + last) // 2
    halves = (_span(seams, shape[axis], shared[axis], cell, periodic) for seams in ((first, middle), (middle, last)))
    return [replace(block, spans=(*block.spans[:axis], half, *block.spans[axis + 1 :])) for half in halves]


def overlaps(shape: tuple[int, ...], blur: Blur) -> list[int]:
    """Neighbours share so many pixels along each axis, that each can discard what its border disturbs."""
    widths = [2 * reach + 1 for reach in blur.reach]
    if len(shape) == 2:
        return [_PLANE_OVERLAP + 2 * max(widths)] * 2
    most = _MOST_OVERLAP_WITH_OUT_OF_FIELD_LIGHT if blur.has_missing_cone else _MOST_VOLUME_OVERLAP
    return [min(_VOLUME_OVERLAP + width, most) for width in widths]


def margins(shape: tuple[int, ...], blur: Blur) -> list[int]:
    """A crop is solved with so many pixels around it along each axis, as a block is."""
    return [max(overlap // 2, _LEAST_MARGIN[len(shape)]) for overlap in overlaps(shape, blur)]


def _cells(shape: tuple[int, ...], blur: Blur) -> list[int]:
    """A block starts on a cell of the direction field and of the out-of-field light, so that neighbours share those."""
    return [math.lcm(CELL, size) for size in coarse_bins(shape, blur) or (1,) * len(shape)]


def _seams(side: int, count: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(side * k // count for k in range(count + 1)))


def _span(seams: tuple[int, int], side: int, overlap: int, cell: int, periodic: bool) -> Span:
    start, stop = (seams[0] - overlap // 2) // cell * cell, seams[1] + overlap // 2
    if not periodic:
        start, stop = max(start, 0), min(stop, side)
    # The fade takes the middle quarter of the overlap. The rest is too near a block's border to count.
    return Span(start, stop, seams, overlap // 8, side)
