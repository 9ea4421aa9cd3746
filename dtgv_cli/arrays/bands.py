"""Filters and statistics run band by band: temporaries stay small and in the cache, and threads share the work."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from dtgv_cli.arrays.threads import map_threads, split

Value = TypeVar("Value")

_BAND_PIXELS = 2**18


@dataclass(frozen=True)
class Band:
    rows: slice
    """Of the image."""
    padded: slice
    """Of the image, with the rows around that a filter reaches."""
    inner: slice
    """`rows`, counted within `padded`."""


def map_bands(function: Callable[[Band], Value], shape: tuple[int, ...], reach: int, threads: int = 1) -> list[Value]:
    """Bands along the first axis. They do not depend on the number of threads."""
    height, width = shape[0], math.prod(shape[1:])
    bands = []
    for rows in split(height, max(1, height // max(_BAND_PIXELS // width, 8 * reach, 1))):
        top = max(rows.start - reach, 0)
        inner = slice(rows.start - top, rows.stop - top)
        bands.append(Band(slice(rows.start, rows.stop), slice(top, rows.stop + reach), inner))
    return map_threads(function, bands, threads)
