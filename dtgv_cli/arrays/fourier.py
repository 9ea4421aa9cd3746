"""What prepares an array for an FFT: a length that is quick, and a window against the jump at its borders."""

import itertools
from collections.abc import Sequence
from functools import reduce

import numpy as np


def fast_length(least: int, multiple_of: int = 1, radices: int = 2 * 3 * 5) -> int:
    """The next length with no prime factor but those of `radices`. SciPy's function would cost a slow import."""
    return next(n for n in itertools.count(least) if n % multiple_of == 0 and pow(radices, 64, n) == 0)


def tukey_window(shape: Sequence[int], share: float) -> np.ndarray:
    """A float32 window that is 1 in the middle, and falls to 0 over this share of each side at both of its ends."""

    def along(side: int) -> np.ndarray:
        from_border = np.minimum(np.arange(side) + 0.5, side - 0.5 - np.arange(side))
        return (np.sin(np.pi / 2 * np.minimum(from_border / (share * side), 1)) ** 2).astype(np.float32)

    return reduce(np.multiply.outer, map(along, shape))
