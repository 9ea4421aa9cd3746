"""The fibres of a whole frame, block by block."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dtgv_cli.orientation.blocks import Block, Workers, blocks_of, within
from dtgv_cli.orientation.fibres.appearance import Appearance
from dtgv_cli.orientation.fibres.grid import Grid, Pieces
from dtgv_cli.orientation.fibres.in_plane import pieces_in_plane
from dtgv_cli.orientation.fibres.in_volume import pieces_in_volume
from dtgv_cli.orientation.fibres.tally import Tally
from dtgv_cli.orientation.frame import Cleaning, Frame, Sample
from dtgv_cli.psf.kernel import FWHM_IN_SIGMAS

# A block's shape without its padding, and the memory that it takes, depend on the number of axes.
_BLOCK = {2: (512, 512), 3: (64, 160, 160)}
BYTES_PER_VOXEL = {2: 200, 3: 40}
# A random sample of this many of a block's peaks fixes its tensor to about 0.005.
_MAX_PEAKS_PER_BLOCK = 12_000
# Noise that is not white, and a blur along z that was not given, show only in a trial on one block.
_MAX_REPEATED_TRIALS = 3
# After a noisy trial the smoothing is widened by this factor.
_SMOOTHING_FACTOR = 1.5
# After a trial whose fibres are less round than this, a blur along z is assumed.
_MIN_ROUNDNESS = 0.85


@dataclass(frozen=True)
class Count:
    tally: Tally
    left_out: int
    """The number of voxels that the mask left out."""

    def __add__(self, other: "Count") -> "Count":
        return Count(self.tally + other.tally, self.left_out + other.left_out)


@dataclass(frozen=True)
class Finder:
    """All that a worker needs to find the fibres of a block."""

    cleaning: Cleaning
    appearance: Appearance
    grid: Grid
    shape: tuple[int, ...]

    @classmethod
    def of(cls, frame: Frame, cleaning: Cleaning, appearance: Appearance, blur: np.ndarray) -> Self:
        grid = Grid.of(appearance.sigma, appearance.smoothing, np.array(frame.spacing), blur, frame.shape)
        return cls(replace(cleaning, width=FWHM_IN_SIGMAS * appearance.sigma), appearance, grid, frame.shape)

    def blocks(self) -> list[Block]:
        return blocks_of(self.shape, _BLOCK[len(self.shape)], self.grid.bins, self.grid.reach)

    def pieces(self, values: np.ndarray, block: Block, most: float = np.inf) -> Pieces:
        """The pieces of centre line in the block's inner part. Their cells are numbered within the whole frame."""
        bins, values = self.grid.bins, self.appearance.sign * values
        inner = within(block.inner, block.padded)
        first, last = [part.start for part in inner] // bins, -([-part.stop for part in inner] // bins)
        if values.ndim == 3:
            found = pieces_in_volume(values, self.grid, self.appearance.noise, tuple(map(slice, first, last)), most)
        else:
            found = pieces_in_plane(values, self.grid)
            found = found[((found.cells >= first) & (found.cells < last)).all(axis=1)]
        return replace(found, cells=found.cells + [part.start for part in block.padded] // bins)

    def count(self, axis: int, pixels: np.ndarray, masked: np.ndarray | None, block: Block) -> Count:
        outside = self.cleaning.outside(pixels, masked, block.padded)
        pieces = self.pieces(self.cleaning.cleaned(pixels, outside, block.padded), block, _MAX_PEAKS_PER_BLOCK)
        left_out = 0 if outside is None else np.count_nonzero(outside[within(block.inner, block.padded)])
        return Count(Tally.of(pieces, axis, -(-self.shape[axis] // int(self.grid.bins[axis]))), int(left_out))


def count_fibres(frame: Frame, sample: Sample, axis: int, workers: Workers) -> tuple[Finder, Count]:
    """Find and count the frame's fibres, with a tensor of its own for each slice across `axis`."""
    cleaned, cost = sample.cleaned, BYTES_PER_VOXEL[len(frame.shape)]
    appearance = Appearance.of(cleaned, frame.window and frame.window / FWHM_IN_SIGMAS)
    place, blur = _most_structured_voxel(sample, cleaned), np.array(frame.blur or (0.0,) * len(frame.shape))
    for trials_left in range(_MAX_REPEATED_TRIALS, -1, -1):
        finder = Finder.of(frame, sample.cleaning, appearance, blur)
        blocks, work = finder.blocks(), partial(finder.count, axis)
        tried = next(one for one in blocks if all(at.stop > n for at, n in zip(one.inner, place, strict=True)))
        count = workers.sum(frame, work, [tried], cost)
        fibres = count.tally.fibres()
        roundness = fibres[0].roundness if fibres and not frame.blur else 1.0
        if not trials_left or (roundness > _MIN_ROUNDNESS and not count.tally.is_noisy):
            break
        if roundness <= _MIN_ROUNDNESS:
            blur[0] = np.hypot(blur[0], finder.grid.blur_in_z(roundness))
        if count.tally.is_noisy:
            appearance = replace(appearance, smoothing=_SMOOTHING_FACTOR * appearance.smoothing)
    others = [block for block in blocks if block is not tried]
    return finder, count + workers.sum(frame, work, others, cost) if others else count


def _most_structured_voxel(sample: Sample, cleaned: np.ndarray) -> list[int]:
    """The centre of the sample's cell with the highest variance."""
    side = min(32, *cleaned.shape[1:])
    height, width = (length // side for length in cleaned.shape[1:])
    cells = cleaned[:, : height * side, : width * side].reshape(len(cleaned), height, side, width, side)
    part, *cell = np.unravel_index(np.nan_to_num(cells.var(axis=(2, 4))).argmax(), (len(cleaned), height, width))
    offsets = [0, *(side * int(n) + side // 2 for n in cell)][-len(sample.boxes[0]) :]
    return [at.start + offset for at, offset in zip(sample.boxes[part], offsets, strict=True)]
