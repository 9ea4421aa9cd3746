"""Notices unsigned counts that were stored in a signed type, so that the brightest have wrapped around to negative."""

import numpy as np

from dtgv_cli.arrays.smoothing import planes_of

# Removing a dark frame may carry values this far beyond the range of their type.
_RANGE_FACTOR = 1.05
# A pixel is far below zero from this share of the type's lowest value on. Noise about zero stays clear of that.
_FAR_BELOW_SHARE = 0.25
_MIN_JUMP_SHARE = 0.75
# A fill value is one value, and wrapped counts have their noise.
_MIN_DISTINCT_VALUES = 3


def wrapped_bits(stored: np.ndarray) -> int | None:
    """The size of the signed type in which counts have overflowed, if they have. They may be floats by now.

    Wrapped pixels lie within bright objects, so the step to a neighbour that has not wrapped is over half the type's
    range. Where values are truly negative, the image passes through zero in small steps.
    """
    if stored.dtype.kind == "u":
        return None
    low, high = float(np.fmin.reduce(stored, axis=None)), float(np.fmax.reduce(stored, axis=None))
    for bits in (8 * stored.dtype.itemsize, 16) if stored.dtype.kind == "i" else (16,):
        half = 2.0 ** (bits - 1)
        if -_RANGE_FACTOR * half <= low < -_FAR_BELOW_SHARE * half and 0 < high <= _RANGE_FACTOR * half:
            below, above = np.concatenate([_pairs_across_zero(plane, half) for plane in planes_of(stored)], axis=1)
            if len(np.unique(below)) >= _MIN_DISTINCT_VALUES and np.mean(above - below > half) >= _MIN_JUMP_SHARE:
                return bits
    return None


def _pairs_across_zero(plane: np.ndarray, half: float) -> np.ndarray:
    """Two rows: pixels that are far below zero, and their positive neighbours."""
    is_far_below, is_positive, pairs = plane < -_FAR_BELOW_SHARE * half, plane > 0, []
    for first, second in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        for own, other in ((first, second), (second, first)):
            is_pair = is_far_below[own] & is_positive[other]
            pairs.append(np.array([plane[own][is_pair], plane[other][is_pair]], np.float64))
    return np.concatenate(pairs, axis=1)
