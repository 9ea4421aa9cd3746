"""The few patches that stand for a channel in the search, so that its cost does not grow with the image."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dtgv_cli.arrays.binning import Region, binned_region
from dtgv_cli.arrays.smoothing import planes_of, smooth
from dtgv_cli.camera.observation import Levels, Observation, observe
from dtgv_cli.camera.overview import Overview
from dtgv_cli.camera.statistics import Statistics
from dtgv_cli.direction.overall import Direction
from dtgv_cli.model.alignment import Alignment
from dtgv_cli.model.build import FramePart
from dtgv_cli.model.out_of_field import OutOfFieldLight
from dtgv_cli.model.recipe import Recipe

# The patches of a channel hold about so many pixels or voxels in all.
_BUDGET_PIXELS = 100_000
_BUDGET_VOXELS = 450_000
_LEAST_SIDE, _MOST_SIDE = 144, 512
_VOLUME_SIDE, _VOLUME_DEPTH = 96, 48
_MOST_PLANES, _MOST_VOLUMES, _MOST_BLANK_FRAMES = 4, 2, 25
_MOST_REPEATS = 4
_MOST_WHOLE_DEPTH = 96
_OVERVIEW_SIDE = 512

Reader = Callable[[int, Region], np.ndarray]
"""Gives a region of the frame at a position, with NaN for the pixels to ignore."""


@dataclass(frozen=True)
class Patch:
    frame: int
    pixels: np.ndarray
    """In the input's units, with NaN for those to ignore."""
    levels: Levels
    weight: float
    """How much of the frame it stands for."""
    whole: bool
    corner: tuple[int, ...] = (0, 0, 0)
    alignment: Alignment = field(default_factory=Alignment)
    """That of its frame."""
    statistics: Statistics | None = None
    """Those of its frame, in whose intensity scale its `out_of_field` light is."""
    direction: Direction | None = None
    out_of_field: OutOfFieldLight | None = None

    def observed(self, recipe: Recipe, psf: np.ndarray) -> Observation:
        observation = observe(self.pixels, recipe, psf, self.levels, statistics=self.statistics)
        if self.out_of_field:
            observation.divide_by_illumination(self.out_of_field.illumination[self.corner[0] :][: len(self.pixels)])
        return observation

    @property
    def core(self) -> np.ndarray:
        """The pixels without the planes and the borders that the alignment leaves empty."""
        if not self.alignment.has_faults:
            return self.pixels
        planes = planes_of(self.pixels)
        planes = planes[np.isfinite(planes).any(axis=(1, 2))]
        known = np.isfinite(planes)
        rows, columns = (np.flatnonzero(known.any(axis=axis).all(axis=0)) for axis in (2, 1))
        if not (known.size and rows.size and columns.size):
            return self.pixels
        return planes[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]

    @property
    def part(self) -> FramePart:
        return FramePart(self.corner, self.whole, self.direction, self.out_of_field, alignment=self.alignment)


class Sample:
    """A few frames of a channel."""

    def __init__(
        self,
        read: Reader,
        overview_of: Callable[[int], Overview],
        count: int,
        shape: tuple[int, ...],
        alignment_of: Callable[[int], Alignment] = lambda _: Alignment(),
    ) -> None:
        self._read, self._shape, self._alignment_of = read, shape, alignment_of
        self._parts = min(count, _MOST_PLANES if len(shape) == 2 else _MOST_VOLUMES)
        self.overviews: dict[int, Overview] = {}
        for k in range(self._parts):
            part = range(k * count // self._parts, (k + 1) * count // self._parts)
            # The middle frame of each part, unless it is blank, as when a channel skips frames.
            for position in [*part[len(part) // 2 :], *part[: len(part) // 2]][:_MOST_BLANK_FRAMES]:
                if not (overview := overview_of(position)).is_blank:
                    break
            self.overviews[position] = overview

    def patches(
        self,
        psf_shape: tuple[int, ...],
        levels_of: Callable[[Overview], Levels],
        multiples: tuple[int, ...] = (1, 1, 1),
        voxels: int | None = None,
    ) -> list[Patch]:
        """A small image comes whole, and more than once, to be tried with different pixels held out.

        Each patch begins at `multiples` of voxels. Those of each volume hold about so many `voxels`, if that is given.
        """
        budget = _BUDGET_PIXELS if len(self._shape) == 2 else _BUDGET_VOXELS
        patches = []
        for position, overview in self.overviews.items():
            levels = levels_of(overview)
            for found, weight in self._windows(overview, psf_shape, voxels or budget / self._parts):
                pairs = zip(found, multiples, strict=False)
                window = tuple(
                    slice(part.start - part.start % size, part.stop - part.start % size) for part, size in pairs
                )
                is_held = overview.sample.shape == self._shape
                pixels = (overview.sample[window] if is_held else self._read(position, window)).astype(np.float64)
                corner = tuple(part.start for part in window)
                is_whole = pixels.shape == self._shape
                patches.append(Patch(position, pixels, levels, weight, is_whole, corner, self._alignment_of(position)))
        repeats = min(_BUDGET_PIXELS // sum(patch.pixels.size for patch in patches), _MOST_REPEATS // self._parts)
        return patches * max(repeats, 1)

    def _windows(self, overview: Overview, psf_shape: tuple[int, ...], budget: float) -> list[tuple[Region, float]]:
        *depth, rows, columns = shape = self._shape
        if depth:
            depth = [min(depth[0], _VOLUME_DEPTH)]
            side = max(_VOLUME_SIDE, min(math.isqrt(int(budget) // depth[0]), _MOST_SIDE))
        else:
            side = min(max(_LEAST_SIDE, 3 * max(psf_shape)), _MOST_SIDE)
        size = math.prod(depth) * side**2
        # The memory of a depth-dependent blur grows with the square of the planes, however narrow the stack is.
        if math.prod(shape) <= max(budget, size) and not (depth and shape[0] > _MOST_WHOLE_DEPTH):
            return [(tuple(slice(0, side) for side in shape), 1.0)]
        height = min(rows, max(side, side**2 // columns))
        spans = [
            [
                slice(start, start + length)
                for start in np.linspace(0, n - length, math.ceil(n / length)).astype(int).tolist()
            ]
            for n, length in zip(shape, (*depth, height, min(columns, side**2 // height)), strict=True)
        ]
        windows = list(itertools.product(*spans))
        contrasts = _contrasts(overview, windows)
        # Steps of equal contrast through the sorted windows: busy ones come more often, and count for less each.
        order = np.argsort(contrasts, kind="stable")
        draws = max(round(budget / size), 1)
        if draws > 4:
            # Two threads share an even number evenly.
            draws -= draws % 2
        steps = (np.arange(draws) + 0.5) / draws * contrasts.sum()
        picks, times = np.unique(order[np.searchsorted(np.cumsum(contrasts[order]), steps)], return_counts=True)
        return [(windows[k], float(n * contrasts.mean() / contrasts[k])) for k, n in zip(picks, times, strict=True)]


def _contrasts(overview: Overview, windows: list[Region]) -> np.ndarray:
    """How much there is to restore in each window, from a thinned copy. All are above 0."""
    small = overview.small
    step = 1 if small.ndim == 3 else max(1, min(round(math.sqrt(small.size) / _OVERVIEW_SIDE), _LEAST_SIDE // 8))
    thinned = planes_of(small)[:, ::step, ::step].astype(np.float64 if small.ndim == 2 else np.float32)
    finite = np.isfinite(thinned)
    thinned[~finite] = np.median(thinned[finite]) if finite.any() else 0
    # The median of three takes out hot pixels.
    before, after = np.roll(thinned, 1, axis=-1), np.roll(thinned, -1, axis=-1)
    thinned = smooth(np.clip(thinned, np.minimum(before, after), np.maximum(before, after)), 1.0)

    def contrast(window: Region) -> float:
        part = thinned.reshape(thinned.shape[-len(window) :])[
            binned_region(window, [step * size for size in overview.bins])
        ]
        return float(part.std()) if part.size else 0.0

    contrasts = np.array([contrast(window) for window in windows])
    return contrasts + (1e-3 * contrasts.max() or 1.0)
