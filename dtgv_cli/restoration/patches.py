"""The few patches that stand for a channel in the search, so that its cost does not grow with the image."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtgv_cli.restoration.observation import finite_range, noiseless_offset
from dtgv_cli.smoothing import smooth

_BUDGET_PIXELS = 150_000
_LEAST_SIDE, _MOST_SIDE = 144, 512
_MOST_PLANES, _MOST_BLANK_PLANES = 4, 25
_MOST_REPEATS = 4
_OVERVIEW_SIDE = 512


@dataclass(frozen=True)
class Patch:
    plane: int
    pixels: np.ndarray
    """Lifted as their whole plane is, so never negative."""
    offset: float
    """The noiseless part of its plane's background."""
    weight: float
    """How much of the plane it stands for."""
    whole: bool


def sample_patches(
    read_plane: Callable[[int], np.ndarray], count: int, psf_shape: tuple[int, ...], background: float = 0.0
) -> list[Patch]:
    """A small image comes whole, and more than once, to be tried with different holes."""
    planes = min(count, _MOST_PLANES)
    patches = []
    for k in range(planes):
        part = range(k * count // planes, (k + 1) * count // planes)
        # The middle plane of each part, unless it is blank, as when a channel skips frames.
        for position in [*part[len(part) // 2 :], *part[: len(part) // 2]][:_MOST_BLANK_PLANES]:
            plane = read_plane(position)
            if np.fmin.reduce(plane, axis=None) < np.fmax.reduce(plane, axis=None):
                break
        patches += _patches_of(position, plane, noiseless_offset(plane, background), psf_shape, _BUDGET_PIXELS / planes)
    repeats = min(_BUDGET_PIXELS // sum(patch.pixels.size for patch in patches), _MOST_REPEATS // planes)
    return patches * max(repeats, 1)


def _patches_of(
    position: int, plane: np.ndarray, offset: float, psf_shape: tuple[int, ...], budget: float
) -> list[Patch]:
    lift = max(-finite_range(plane)[0], 0.0)
    side = min(max(_LEAST_SIDE, 3 * max(psf_shape)), _MOST_SIDE)
    if plane.size <= max(budget, side**2):
        return [Patch(position, plane.astype(np.float64) + lift, offset, 1.0, whole=True)]
    height = min(plane.shape[0], max(side, side**2 // plane.shape[1]))
    width = min(plane.shape[1], side**2 // height)
    tops, lefts = (
        np.linspace(0, extent - size, math.ceil(extent / size)).astype(int)
        for extent, size in zip(plane.shape, (height, width), strict=True)
    )
    windows = [(slice(top, top + height), slice(left, left + width)) for top in tops for left in lefts]
    contrasts = _contrasts(plane, windows)
    # Steps of equal contrast through the sorted windows: busy ones come more often, and count for less each.
    order = np.argsort(contrasts, kind="stable")
    draws = max(round(budget / side**2), 1)
    steps = (np.arange(draws) + 0.5) / draws * contrasts.sum()
    picks, times = np.unique(order[np.searchsorted(np.cumsum(contrasts[order]), steps)], return_counts=True)
    return [
        Patch(
            position,
            plane[windows[k]].astype(np.float64) + lift,
            offset,
            float(n * contrasts.mean() / contrasts[k]),
            False,
        )
        for k, n in zip(picks, times, strict=True)
    ]


def _contrasts(plane: np.ndarray, windows: list[tuple[slice, slice]]) -> np.ndarray:
    """How much there is to restore in each window, from a thinned copy. All are above 0."""
    step = max(1, min(round(math.sqrt(plane.size) / _OVERVIEW_SIDE), _LEAST_SIDE // 8))
    thinned = plane[::step, ::step].astype(np.float64)
    finite = np.isfinite(thinned)
    thinned[~finite] = np.median(thinned[finite]) if finite.any() else 0
    # The median of three takes out hot pixels.
    before, after = np.roll(thinned, 1, axis=1), np.roll(thinned, -1, axis=1)
    thinned = smooth(np.clip(thinned, np.minimum(before, after), np.maximum(before, after)), 1.0)
    parts = (thinned[tuple(slice(part.start // step, -(-part.stop // step)) for part in window)] for window in windows)
    contrasts = np.array([part.std() for part in parts])
    return contrasts + (1e-3 * contrasts.max() or 1.0)
