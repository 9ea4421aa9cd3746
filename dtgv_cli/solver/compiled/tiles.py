"""The centred differences of model/differences.py, on tiles that stay in the cache.

A sweep takes a band of rows at a time. A tile holds one quantity for that band, with a margin all around, so that no
difference has to wrap. A band adds to the right-hand side of the rows next to it as well. So threads first take every
other band, and then the rest. The bands do not depend on the number of threads.
"""

from collections.abc import Callable

import numpy as np

from dtgv_cli.arrays.threads import map_threads, split
from dtgv_cli.model.differences import FIRST, SECOND
from dtgv_cli.solver.compiled.jit import formula, part
from dtgv_cli.solver.compiled.lanes import REALS, Lanes, aligned_zeros, chunks, load, store
from dtgv_cli.solver.compiled.terms import new_scratch

REACH = len(FIRST)
TOP, LEFT = 2 * REACH, REALS
"""Where a band begins in its tile. The adjoint is needed `REACH` rows past the band, and reads as many further."""
# A band has at most so many rows, or in a narrow grid as many as hold so many pixels.
_BAND_ROWS = 32
_BAND_PIXELS = 18_000


class Bands:
    """Of a grid with this shape. Each thread has so many `tiles`, and scratch for a row."""

    def __init__(self, shape: tuple[int, ...], tiles: int, real: np.dtype, threads: int) -> None:
        height, width = shape[-2:]
        # Two threads share each half of the bands evenly. Bands of one half must lie more than twice the reach apart.
        count = 4 * -(-height // (4 * max(_BAND_ROWS, _BAND_PIXELS // width))) if height >= 4 * TOP else 1
        self._bands, self._threads = split(height, count), min(threads, -(-count // 2))
        tile = max(map(len, self._bands)) + 2 * TOP, (chunks(width) + 2) * REALS
        self._room = [(aligned_zeros((tiles, *tile), real), new_scratch(width, real)) for _ in range(self._threads)]

    def total_of(self, sweep: Callable[[int, int, np.ndarray, np.ndarray], float]) -> float:
        """`sweep` is given a band's first row, its height, tiles and scratch."""
        values = [0.0] * len(self._bands)

        def of_thread(first: int) -> None:
            for n in range(first, len(values), 2 * self._threads):
                values[n] = sweep(self._bands[n].start, len(self._bands[n]), *self._room[first // 2])

        for half in range(2):
            map_threads(of_thread, range(half, 2 * self._threads, 2), self._threads)
        return sum(values)


@formula
def first(tile: np.ndarray, i: int, j: int, down: int, right: int) -> Lanes:
    """The first difference along the step (`down`, `right`)."""
    return (
        FIRST[0] * (load(tile, i + down, j + right) - load(tile, i - down, j - right))
        + FIRST[1] * (load(tile, i + 2 * down, j + 2 * right) - load(tile, i - 2 * down, j - 2 * right))
        + FIRST[2] * (load(tile, i + 3 * down, j + 3 * right) - load(tile, i - 3 * down, j - 3 * right))
    )


@formula
def second(tile: np.ndarray, i: int, j: int, down: int, right: int) -> Lanes:
    twice = 2.0 * load(tile, i, j)
    return (
        SECOND[0] * (load(tile, i + down, j + right) + load(tile, i - down, j - right) - twice)
        + SECOND[1] * (load(tile, i + 2 * down, j + 2 * right) + load(tile, i - 2 * down, j - 2 * right) - twice)
        + SECOND[2] * (load(tile, i + 3 * down, j + 3 * right) + load(tile, i - 3 * down, j - 3 * right) - twice)
    )


@part
def wrap_rows(tile: np.ndarray, start: int, stop: int, width: int) -> None:
    """Continue these rows of the periodic grid into the margins at their sides."""
    for k in range(REACH):
        before, after = LEFT + (k - REACH) % width, LEFT + k % width
        for i in range(start, stop):
            tile[i, LEFT - REACH + k], tile[i, LEFT + width + k] = tile[i, before], tile[i, after]


@part
def first_along_rows(source: np.ndarray, start: int, stop: int, width: int, scale: float, target: np.ndarray) -> None:
    """target = scale Dx source, in these rows."""
    wrap_rows(source, start, stop, width)
    for i in range(start, stop):
        for j in range(LEFT, LEFT + width, REALS):
            store(target, i, j, scale * first(source, i, j, 0, 1))


@part
def clear_below(tiles: np.ndarray, rows: int) -> None:
    """The adjoint takes the rows beside a band for 0, and a taller band may have left its last row there."""
    for tile in range(len(tiles)):
        for j in range(tiles.shape[2]):
            tiles[tile, TOP + rows, j] = 0
