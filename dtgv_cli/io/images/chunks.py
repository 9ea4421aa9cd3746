"""Arrays stored in chunks, as in Zarr and HDF5. Both silently give a fill value for a chunk that is not there."""

import math
from collections.abc import Callable, Sequence

from dtgv_cli.io.images.failures import Unreadable

# A chunk is decoded whole, however little of it is wanted. Blosc has the same limit.
MAX_CHUNK_BYTES = 2**31
# What is decoded whole is held as stored, as decoded, and once more by a filter.
DECODING_COPIES = 3
# Looking for every chunk of a terabyte would take minutes.
_MAX_CHUNKS_CHECKED = 512


def check_chunk_size(chunk: Sequence[int], item_bytes: int) -> None:
    if (size := math.prod(chunk) * item_bytes) > MAX_CHUNK_BYTES:
        raise Unreadable(
            f"claims chunks of {size:,} bytes, and the limit is {MAX_CHUNK_BYTES:,}; "
            "unless it is damaged, save it with smaller chunks"
        )


def chunk_grid(shape: Sequence[int], chunk: Sequence[int]) -> list[int]:
    return [-(-size // side) for size, side in zip(shape, chunk, strict=True)]


def missing_chunks(grid: Sequence[int], is_stored: Callable[[tuple[int, ...]], bool]) -> tuple[str, ...]:
    """A warning if any are missing. Of a large grid, an even sample from the first chunk to the last is looked for."""
    count = math.prod(grid)
    looked_for, missing = min(count, _MAX_CHUNKS_CHECKED), 0
    for step in range(looked_for):
        number, place = step * (count - 1) // max(looked_for - 1, 1), list[int]()
        for size in grid[::-1]:
            number, at = divmod(number, size)
            place.insert(0, at)
        missing += not is_stored(tuple(place))
    return unstored_warning(
        missing if looked_for == count else missing * count // looked_for, count, looked_for < count
    )


def unstored_warning(missing: int, count: int, is_estimate: bool = False) -> tuple[str, ...]:
    return (
        f"{'about ' * is_estimate}{missing:,} of its {count:,} chunks are not stored, and read as blank; "
        "unless those parts are blank, it was not copied or written in full",
    ) * (missing > 0)


def drop_blosc_lock() -> None:
    """Keep numcodecs from making a named lock, which Python reports as leaked when a worker is stopped.

    The lock only guards Blosc's own threads, which zarr does not use. From version 0.17 on numcodecs makes no such
    lock, and ignores this flag.
    """
    from numcodecs import blosc

    blosc._MUTEX_IS_INIT = True
