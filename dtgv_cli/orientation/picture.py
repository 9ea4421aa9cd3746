"""The direction at each place of a plane, or of a slab through the middle of a volume, for a figure."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from dtgv_cli.orientation.blocks import Block, Workers, within
from dtgv_cli.orientation.frame import Frame
from dtgv_cli.orientation.measure import Measured
from dtgv_cli.orientation.result import Picture
from dtgv_cli.orientation.tracing import BYTES_PER_VOXEL, Finder

_MAX_SIDE_PIXELS = 1024
# The slab is so thick that the projection of its fibres covers about this share of it.
_COVERED_SHARE = 0.5


def picture_of(frame: Frame, measured: Measured, workers: Workers) -> Picture:
    finder = measured.finder
    assert finder
    step, dims, planes = math.ceil(max(frame.shape[-2:]) / _MAX_SIDE_PIXELS), len(frame.shape), range(0)
    blocks = finder.blocks()
    if dims == 3:
        cover = (
            measured.length
            * finder.cleaning.width
            / math.prod(frame.shape[1:])
            / (1.01 - (measured.orientation.masked_share or 0))
        )
        depth, size = frame.shape[0], int(finder.grid.bins[0])
        count = min(max(round(_COVERED_SHARE * depth / (cover or _COVERED_SHARE)), 2 * size), depth)
        planes = range((depth - count) // 2 // size * size, (depth + count) // 2)
        blocks = [cut for block in blocks if (cut := _cut(block, planes, size * int(finder.grid.reach[0])))]
    views = workers.sum(frame, _Viewer(finder, measured.least_contrast, step), blocks, BYTES_PER_VOXEL[dims])

    shape = tuple(-(-side // step) for side in frame.shape[-2:])
    image, directions = np.full(shape, np.nan, np.float32), np.zeros((*shape, dims), np.float32)
    strength = np.zeros(shape, np.float32)
    for corner, view, *_ in views:
        part = image[tuple(slice(at, at + side) for at, side in zip(corner, view.shape, strict=True))]
        np.fmax(part, view, out=part)
    places, contrasts, vectors = (np.concatenate([view[k] for view in views]) for k in (2, 3, 4))
    places, order = np.minimum(places, np.subtract(shape, 1)), np.argsort(contrasts)
    # Each piece paints a disc as wide as a fibre, and the strongest lies on top.
    radius = max(0.9 * finder.cleaning.width / step, 1.5)
    for offset in np.argwhere(np.ones((2 * int(radius) + 1,) * 2)) - int(radius):
        if (distance := math.hypot(*offset) / radius) <= 1:
            at = np.clip(places[order] + offset, 0, np.subtract(shape, 1)).T
            paint = contrasts[order] * np.exp(-3 * distance**2)
            wins = paint > strength[*at]
            strength[*at[:, wins]], directions[*at[:, wins]] = paint[wins], vectors[order][wins]
    return Picture(image, directions, step, planes, finder.appearance.sign < 0)


def _cut(block: Block, planes: range, reach: int) -> Block | None:
    start, stop = max(block.inner[0].start, planes.start), min(block.inner[0].stop, planes.stop)
    padded = slice(max(block.padded[0].start, start - reach), min(block.padded[0].stop, stop + reach))
    cut = replace(block, inner=(slice(start, stop), *block.inner[1:]), padded=(padded, *block.padded[1:]))
    return cut if start < stop else None


@dataclass(frozen=True)
class _Viewer:
    finder: Finder
    least_contrast: float
    step: int

    def __call__(self, pixels: np.ndarray, masked: np.ndarray | None, block: Block) -> list[tuple[np.ndarray, ...]]:
        """The block's corner and image in the picture, and its pieces' places, contrasts and directions."""
        finder, step, cleaning = self.finder, self.step, self.finder.cleaning
        values = cleaning.cleaned(pixels, cleaning.outside(pixels, masked, block.padded), block.padded)
        pieces = finder.pieces(values, block)
        pieces = pieces[(pieces.contrasts >= self.least_contrast) & (pieces.lengths > 0.2)]
        view = finder.appearance.sign * values[within(block.inner, block.padded)]
        view = np.fmax.reduce(view) if view.ndim == 3 else view
        if step > 1:
            view = scipy.ndimage.convolve(view, np.full((step, step), 1 / step**2), mode="nearest")
        starts, bins = np.array([part.start for part in block.inner[-2:]]), finder.grid.bins[-2:]
        view = view[-starts[0] % step :: step, -starts[1] % step :: step].copy()
        places = (pieces.cells[:, -2:] * bins + bins // 2) // step
        return [(-(-starts // step), view, places, pieces.contrasts, pieces.directions.astype(np.float32))]
