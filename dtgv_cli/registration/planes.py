"""Faults of a stack's planes: those that have moved sideways, and those that do not belong.

The optics make each plane much like its neighbours, so those predict it. A stack is judged in slabs, and each slab by
its busiest window, so that neither the memory nor the time for a plane grows with its size.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dtgv_cli.arrays.binning import Region, binned
from dtgv_cli.registration.neighbours import Neighbours, Step
from dtgv_cli.registration.wander import movement

USUAL_SPILL = 0.7
"""Stands in for the `spill_of` a PSF that is not known."""
_SLAB_PLANES = 64
_LEAST_PLANES = 6
_WINDOW_PIXELS = 160**2
_LEAST_SIDE_PIXELS = 24
# So many planes of a slab, in bins of this side, say which windows are busy. So many of those judge a movement.
_SCOUTED_PLANES = 3
_SCOUTING_BIN = 4
_CONFIRMING_WINDOWS = 3
# Movements below this, in pixels, are left alone.
_LEAST_MOVEMENT_PIXELS = 0.25
# With its planes moved back, a slab may keep at most this share of its roughness along z.
_MOST_ROUGHNESS_LEFT = 0.8
# This share of the roughness at its smoothest place is taken for noise, and does not count.
_NOISE_IN_SMOOTHEST = 0.8
# At most so many planes in a row do not belong.
_LONGEST_RUN = 3
# They differ from their neighbours so many times more than those do from theirs, and more if the PSF is short.
_BREAK = 3.0
# A bright object may lie just past the end of a stack, so more light in an end plane counts only this much.
_WEIGHT_OF_EXCESS_AT_END = 1 / 8
# A lack of light is judged as if the PSF had at least this spill, since no specimen has so thin a gap.
_LEAST_SPILL = 0.2


class PlaneFaults(NamedTuple):
    shifts: np.ndarray
    """How far the content of each plane lies from where it belongs, along y and x."""
    left_out: tuple[int, ...]


def find_plane_faults(
    read: Callable[[Region], np.ndarray], shape: tuple[int, ...], spill: float, shear: tuple[float, float] = (0.0, 0.0)
) -> PlaneFaults:
    """`read` gives a region with NaN for the pixels to ignore.

    A point shows the share `spill` of its peak in the next plane. Each plane of a stage scan lies `shear` further on.
    """
    depth, increments, left_out = shape[0], np.zeros((shape[0], 2)), set[int]()
    if depth < _LEAST_PLANES or min(np.subtract(shape[1:], 4 * np.abs(shear))) < _LEAST_SIDE_PIXELS:
        return PlaneFaults(increments, ())
    count = math.ceil(depth / _SLAB_PLANES)
    for first, last in itertools.pairwise((depth - 1) * n // count for n in range(count + 1)):
        planes, expected = slice(first, last + 1), (-shear[0], -shear[1])
        windows = (Neighbours(read((planes, *one)), expected) for one in _busiest_windows(read, planes, shape))
        increments[first + 1 : last + 1], foreign = _of_slab(windows, spill)
        left_out.update(first + plane for plane in foreign)
    shifts = np.cumsum(increments, axis=0)
    # The planes that have kept still stay where they are. If most have moved, their mean does.
    centred = shifts - np.median(shifts, axis=0)
    is_still = np.abs(centred).max(axis=1) < _LEAST_MOVEMENT_PIXELS / 5
    shifts = centred * ~is_still[:, None] if is_still.mean() >= 0.5 else shifts - shifts.mean(axis=0)
    shifts[sorted(left_out)] = 0
    return PlaneFaults(shifts.round(2) + 0.0, tuple(sorted(left_out)))


def spill_of(kernel: np.ndarray) -> float:
    """The share of its peak that a PSF has in the dimmer of the planes beside its focus."""
    peaks = np.pad(kernel.reshape(-1, *kernel.shape[-2:]).max(axis=(1, 2)), 1)
    focus = int(peaks.argmax())
    return float(min(peaks[focus - 1], peaks[focus + 1]) / peaks[focus])


def _busiest_windows(read: Callable[[Region], np.ndarray], planes: slice, shape: tuple[int, ...]) -> list[Region]:
    height = min(shape[1], max(math.isqrt(_WINDOW_PIXELS), _WINDOW_PIXELS // shape[2]))
    sides = height, min(shape[2], _WINDOW_PIXELS // height)
    starts = (np.linspace(0, n - side, math.ceil(2 * n / side) - 1) for n, side in zip(shape[1:], sides, strict=True))
    spans = ([slice(int(at), int(at) + side) for at in own] for own, side in zip(starts, sides, strict=True))
    windows = list(itertools.product(*spans))
    if len(windows) == 1:
        return windows
    detail = np.zeros(len(windows))
    for z in np.linspace(planes.start, planes.stop, 2 * _SCOUTED_PLANES + 1)[1::2].astype(int).tolist():
        small = binned(read((slice(z, z + 1), *map(slice, (0, 0), shape[1:])))[0], (_SCOUTING_BIN,) * 2)
        edges = np.nan_to_num(np.hypot(*np.gradient(small)), posinf=0)
        for n, window in enumerate(windows):
            detail[n] += edges[tuple(slice(s.start // _SCOUTING_BIN, s.stop // _SCOUTING_BIN) for s in window)].mean()
    chosen: list[Region] = []
    for window in (windows[n] for n in np.argsort(-detail, kind="stable")):
        if all(any(a.start >= b.stop or b.start >= a.stop for a, b in zip(window, one, strict=True)) for one in chosen):
            chosen.append(window)
        if len(chosen) == _CONFIRMING_WINDOWS:
            break
    return chosen


def _of_slab(windows: Iterator[Neighbours], spill: float) -> tuple[np.ndarray, list[int]]:
    """The movement from each plane to the next, and the planes that do not belong."""
    window = next(windows)
    depth, planes = len(window.is_measured), np.flatnonzero(window.is_measured).tolist()
    still = np.zeros((depth - 1, 2))
    if len(planes) < _LEAST_PLANES:
        return still, []
    steps = {pair: window.step(*pair) for pair in itertools.pairwise(planes)}
    foreign = [planes[n] for n in _foreign(list(steps.values()), lambda a, b: window.step(planes[a], planes[b]), spill)]
    planes = [plane for plane in planes if plane not in foreign]
    steps = {pair: steps.get(pair) or window.step(*pair) for pair in itertools.pairwise(planes)}
    known = {pair: step.covariance for pair, step in steps.items() if step.covariance is not None}
    if len(known) < _LEAST_PLANES // 2:
        return still, foreign
    moved = movement(list(known), np.array([steps[pair].displacement for pair in known]), list(known.values()), depth)
    if np.abs(moved).max() < _LEAST_MOVEMENT_PIXELS:
        return still, foreign
    # A true specimen is smooth along z, so any shift that is not a true one makes it rougher.
    shifts = np.cumsum([(0, 0), *moved], axis=0)[planes]
    is_changed = np.abs(np.diff(shifts, 3, axis=0)).max(axis=1) > _LEAST_MOVEMENT_PIXELS

    def roughness(one: Neighbours) -> np.ndarray:
        return np.array([one.roughness(np.array(planes), own) for own in (0 * shifts, shifts)])

    own = roughness(window)
    before, after = (own - _NOISE_IN_SMOOTHEST * own.min())[:, is_changed].sum(axis=1)
    # What moves in one window alone is the specimen's own doing, and the others would get rougher.
    elsewhere = (np.diff(roughness(other)[:, is_changed], axis=0).sum() for other in windows)
    is_true = after < _MOST_ROUGHNESS_LEFT * before and sum(elsewhere) < (before - after) / 2
    return moved if is_true else still, foreign


def _foreign(steps: Sequence[Step], step_between: Callable[[int, int], Step], spill: float) -> list[int]:
    """The runs of planes that are cut off from the rest of the stack, on each side, by a break that no blur allows."""
    sizes, last, found = [step.gained + step.lost for step in steps], len(steps), set[int]()
    for length in range(1, min(_LONGEST_RUN, len(steps) // 3) + 1):
        # A Gaussian PSF lets the squared differences beside a thin, bright layer fall by about the second factor.
        of_lack, of_excess = max(spill, _LEAST_SPILL) ** 2 / _BREAK, spill ** (2 * length) / _BREAK
        head, tail, at_end = steps[length - 1], steps[-length], _WEIGHT_OF_EXCESS_AT_END * of_excess
        if of_lack * head.gained + at_end * head.lost > max(sizes[length : length + 2]):
            found.update(range(length))
        if of_lack * tail.lost + at_end * tail.gained > max(sizes[-length - 2 : -length]):
            found.update(range(last + 1 - length, last + 1))
        for first in range(1, last + 1 - length):
            into, out = steps[first - 1], steps[first + length - 1]
            least = min(of_lack * into.lost + of_excess * into.gained, of_lack * out.gained + of_excess * out.lost)
            if least > max(sizes[max(first - 2, 0) : first - 1] + sizes[first + length :][:1]):
                bridge = step_between(first - 1, first + length)
                if bridge.gained + bridge.lost < min(sizes[first - 1], sizes[first + length - 1]):
                    found.update(range(first, first + length))
    return sorted(found)
