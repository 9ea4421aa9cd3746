"""The blocks of a frame, and who works on them. They are the same for any memory, so the figures are too."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dtgv_cli.arrays.threads import map_threads, split
from dtgv_cli.orientation.frame import Box, Frame

Work = Callable[[np.ndarray, np.ndarray | None, "Block"], Any]
"""A function of a block's pixels and of those that a given mask leaves out. Its values for blocks can be added."""


@dataclass(frozen=True)
class Block:
    inner: Box
    padded: Box

    @property
    def voxels(self) -> int:
        return voxels_in(self.padded)


@dataclass(frozen=True)
class Strip:
    """Blocks that are read at once, since most files give only whole planes."""

    frame: Frame
    work: Work
    blocks: Sequence[Block]

    def __call__(self, threads: int) -> Any:
        box = _around(self.blocks)
        pixels, masked = self.frame.read(box)

        def of_block(block: Block) -> Any:
            part = within(block.padded, box)
            return self.work(pixels[part], None if masked is None else masked[part], block)

        groups = (self.blocks[first : first + threads] for first in range(0, len(self.blocks), threads))
        return total(value for group in groups for value in map_threads(of_block, group, threads))


class Workers(Protocol):
    def sum(self, frame: Frame, work: Work, blocks: Sequence[Block], bytes_per_voxel: int) -> Any:
        """The sum of the work's values over the blocks. A block takes `bytes_per_voxel` while it is worked on."""


class OneThread:
    """Works through the blocks of a frame that is in memory already."""

    def sum(self, frame: Frame, work: Work, blocks: Sequence[Block], bytes_per_voxel: int) -> Any:
        return total(Strip(frame, work, [block])(1) for block in blocks)


def total(values: Iterator[Any]) -> Any:
    result = next(values)
    for value in values:
        result = result + value
    return result


def boxes(shape: Sequence[int], largest: Sequence[int]) -> Iterator[Box]:
    cuts = (split(side, math.ceil(side / most)) for side, most in zip(shape, largest, strict=True))
    for box in itertools.product(*cuts):
        yield tuple(slice(part.start, part.stop) for part in box)


def blocks_of(shape: Sequence[int], largest: Sequence[int], bins: np.ndarray, reach: np.ndarray) -> list[Block]:
    """Blocks that start at whole cells of `bins` voxels, and are padded by `reach` cells."""

    def voxels(box: Box, margin: np.ndarray) -> Box:
        ends = zip(box, margin.tolist(), bins.tolist(), shape, strict=True)
        return tuple(slice(max(at.start - n, 0) * size, min((at.stop + n) * size, side)) for at, n, size, side in ends)

    cells = boxes((-(-np.array(shape) // bins)).tolist(), np.maximum(largest // bins, 2 * reach).tolist())
    return [Block(voxels(box, 0 * reach), voxels(box, reach)) for box in cells]


def strips_of(blocks: Sequence[Block], most_voxels: int) -> list[list[Block]]:
    """Runs of blocks in the same planes, as large as may be read at once."""
    strips: list[list[Block]] = []
    for block in blocks:
        is_beside = strips and strips[-1][0].inner[:-2] == block.inner[:-2]
        if is_beside and voxels_in(_around([*strips[-1], block])) <= most_voxels:
            strips[-1].append(block)
        else:
            strips.append([block])
    return strips


def within(box: Box, outer: Box) -> Box:
    return tuple(slice(at.start - whole.start, at.stop - whole.start) for at, whole in zip(box, outer, strict=True))


def voxels_in(box: Box) -> int:
    return math.prod(part.stop - part.start for part in box)


def _around(blocks: Sequence[Block]) -> Box:
    by_axis = zip(*(block.padded for block in blocks), strict=True)
    return tuple(slice(min(part.start for part in parts), max(part.stop for part in parts)) for parts in by_axis)
