"""Unitary FFTs of many lines at once, for lengths that are made of the factors 2, 3 and 5. NumPy takes the others.

NumPy's and SciPy's FFTs are built for the oldest processors, and the libraries that are not are under the GPL. With
NumPy's, the FFTs are two thirds of an iteration; benchmarks/speed.py compares the two.

Eight lines are copied into the lanes of a small array, and transformed there by decimation in frequency. That leaves
the frequencies in the order of their reversed digits, which the copy back undoes. The inverse is the same transform,
read backwards. Two real lines go as one complex line, and are told apart by their symmetry.
"""

import functools
import math
import threading

import numpy as np

from dtgv_cli.solver.compiled.jit import formula, kernel, part
from dtgv_cli.solver.compiled.lanes import (
    REALS,
    TILE,
    Lanes,
    aligned_zeros,
    load,
    prefetch,
    read,
    store,
    times_i,
    transpose_tile,
    write,
)

_PLAN = "int64[::1], {real}[:, ::1], uint32[::1], {real}[:, ::1]"
_SIN_60 = math.sin(math.pi / 3)
_COS_72, _SIN_72, _COS_144, _SIN_144 = (f(math.radians(angle)) for angle in (72, 144) for f in (math.cos, math.sin))


def along_columns(source: np.ndarray, target: np.ndarray, inverse: bool = False) -> None:
    """Of complex matrices, or of stacks of them, whose rows are contiguous. They may be one array."""
    if plan := _plan(source.shape[-2], real := source.real.dtype, inverse):
        _columns[real](_stack(source.view(real)), _stack(target.view(real)), *plan, _work(plan))
    else:
        (np.fft.ifft if inverse else np.fft.fft)(source, axis=-2, norm="ortho", out=target)


def along_rows(source: np.ndarray, target: np.ndarray) -> None:
    """From real rows to their half spectra. Each matrix of the two may begin at the same place in memory."""
    if plan := _plan(source.shape[-1], real := source.dtype, False):
        _real_rows[real](_stack(source), _stack(target.view(real)), True, *plan, _work(plan))
    else:
        # NumPy works in float32 only where it has a factor to apply, as here.
        np.fft.rfft(source, norm="ortho", out=target)


def back_along_rows(source: np.ndarray, target: np.ndarray) -> None:
    if plan := _plan(target.shape[-1], real := target.dtype, True):
        _real_rows[real](_stack(target), _stack(source.view(real)), False, *plan, _work(plan))
    else:
        target[:] = np.fft.irfft(source, target.shape[-1], norm="ortho")


@functools.lru_cache(64)
def _plan(length: int, real: np.dtype, inverse: bool) -> tuple[np.ndarray, ...]:
    """The radices, the cosine and sine of each twiddle, and where each frequency ends up. Empty for other lengths."""
    radices, rest = [], length
    for radix in (5, 3, 4, 2):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1:
        return ()
    k = np.arange(length)
    angles, places = -2 * np.pi * k / length, k.reshape(radices).T.ravel()[-k if inverse else k]
    twiddles = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.array(radices, np.int64), twiddles.astype(real), places.astype(np.uint32)


def _work(plan: tuple[np.ndarray, ...]) -> np.ndarray:
    return _scratch(len(plan[1]), plan[1].dtype, threading.get_ident())


@functools.lru_cache(256)
def _scratch(length: int, real: np.dtype, thread: int) -> np.ndarray:
    """Lanes for the lines, and for their half spectra. `thread` only keys it."""
    return aligned_zeros((2 * length + 2, REALS), real)


def _stack(matrices: np.ndarray) -> np.ndarray:
    return matrices if matrices.ndim == 3 else matrices[None]


@formula
def _store_turned(work: np.ndarray, row: int, value: Lanes, twiddles: np.ndarray, k: int) -> None:
    at = np.uint64(k)
    store(work, row, 0, value * twiddles[at, 0] + times_i(value) * twiddles[at, 1])


@part
def _transform(radices: np.ndarray, twiddles: np.ndarray, work: np.ndarray) -> None:
    span = n = len(twiddles)
    for radix in radices:
        m, stride = span // radix, n // span
        for j in range(m):
            k = j * stride
            for block in range(stride):
                i = block * span + j
                a, b = load(work, i, 0), load(work, i + m, 0)
                if radix == 2:
                    store(work, i, 0, a + b)
                    _store_turned(work, i + m, a - b, twiddles, k)
                elif radix == 3:
                    c = load(work, i + 2 * m, 0)
                    even, odd = a - (b + c) * 0.5, times_i(b - c) * _SIN_60
                    store(work, i, 0, a + (b + c))
                    _store_turned(work, i + m, even - odd, twiddles, k)
                    _store_turned(work, i + 2 * m, even + odd, twiddles, 2 * k)
                elif radix == 4:
                    c, d = load(work, i + 2 * m, 0), load(work, i + 3 * m, 0)
                    even, odd = a - c, times_i(b - d)
                    store(work, i, 0, (a + c) + (b + d))
                    _store_turned(work, i + m, even - odd, twiddles, k)
                    _store_turned(work, i + 2 * m, (a + c) - (b + d), twiddles, 2 * k)
                    _store_turned(work, i + 3 * m, even + odd, twiddles, 3 * k)
                else:
                    c, d, e = load(work, i + 2 * m, 0), load(work, i + 3 * m, 0), load(work, i + 4 * m, 0)
                    b, c, d, e = b + e, c + d, times_i(c - d), times_i(b - e)
                    store(work, i, 0, a + b + c)
                    even, odd = a + b * _COS_72 + c * _COS_144, e * _SIN_72 + d * _SIN_144
                    _store_turned(work, i + m, even - odd, twiddles, k)
                    _store_turned(work, i + 4 * m, even + odd, twiddles, 4 * k)
                    even, odd = a + b * _COS_144 + c * _COS_72, e * _SIN_144 - d * _SIN_72
                    _store_turned(work, i + 2 * m, even - odd, twiddles, 2 * k)
                    _store_turned(work, i + 3 * m, even + odd, twiddles, 3 * k)
        span = m


@kernel(f"void({{real}}[:, :, :], {{real}}[:, :, :], {_PLAN})")
def _columns(
    sources: np.ndarray,
    targets: np.ndarray,
    radices: np.ndarray,
    twiddles: np.ndarray,
    places: np.ndarray,
    work: np.ndarray,
) -> None:
    count, n, width = sources.shape
    scale = work.dtype.type(1 / math.sqrt(n))
    for matrix in range(count):
        source, target = sources[matrix], targets[matrix]
        for first in range(0, width, REALS):
            for i in range(n):
                # The processor does not foresee so many rows at once.
                prefetch(source, i, first + 3 * REALS)
                store(work, i, 0, read(source[i], first) * scale)
            _transform(radices, twiddles, work)
            for i in range(n):
                write(target[i], first, load(work, places[i], 0))


@part
def _to_lanes(rows: np.ndarray, lanes: np.ndarray, ahead: int) -> None:
    """Each row becomes a column. Those that are left hold zeros. The next call will get the rows that lie `ahead`."""
    count, width = rows.shape
    for i in range(count):
        for j in range(0, width, REALS):
            prefetch(rows, i + ahead, j)
    tiled = count // TILE * TILE if width >= TILE else 0
    for j in range(0, width, TILE):
        at = min(j, width - TILE)
        for i in range(0, tiled, TILE):
            transpose_tile(rows, i, at, lanes, at, i)
    for i in range(tiled, REALS):
        for j in range(width):
            lanes[j, i] = rows[i, j] if i < count else 0


@part
def _from_lanes(lanes: np.ndarray, rows: np.ndarray) -> None:
    count, width = rows.shape
    tiled = count // TILE * TILE if width >= TILE else 0
    for i in range(0, tiled, TILE):
        for j in range(0, width, TILE):
            at = min(j, width - TILE)
            transpose_tile(lanes, at, i, rows, i, at)
    for i in range(tiled, count):
        for j in range(width):
            rows[i, j] = lanes[j, i]


@kernel(f"void({{real}}[:, :, :], {{real}}[:, :, :], boolean, {_PLAN})")
def _real_rows(
    values: np.ndarray,
    spectra: np.ndarray,
    forward: bool,
    radices: np.ndarray,
    twiddles: np.ndarray,
    places: np.ndarray,
    work: np.ndarray,
) -> None:
    """A half spectrum is a little longer than its row, and the two may share their memory.

    So the last rows go first on the way there, and the first rows on the way back.
    """
    real, (count, height, n) = work.dtype.type, values.shape
    scale, halves = real((0.5 if forward else 1) / math.sqrt(n)), work[n:]
    for matrix in range(count):
        for done in range(0, height, REALS):
            start, stop = (max(height - done - REALS, 0), height - done) if forward else (done, done + REALS)
            if forward:
                _to_lanes(values[matrix, start:stop], work, -REALS)
                _transform(radices, twiddles, work)
                for k in range(n // 2 + 1):
                    up, down = load(work, places[k], 0), load(work, places[n - k if k else 0], 0)
                    store(halves, 2 * k, 0, (up + down) * scale)
                    store(halves, 2 * k + 1, 0, times_i(down - up) * scale)
                _from_lanes(halves, spectra[matrix, start:stop])
            else:
                _to_lanes(spectra[matrix, start:stop], halves, REALS)
                for k in range(n // 2 + 1):
                    even, odd = load(halves, 2 * k, 0), times_i(load(halves, 2 * k + 1, 0)) * real(0 < 2 * k < n)
                    store(work, k, 0, even + odd)
                    store(work, n - k if k else 0, 0, even - odd)
                _transform(radices, twiddles, work)
                for j in range(n):
                    store(halves, j, 0, load(work, places[j], 0) * scale)
                _from_lanes(halves, values[matrix, start:stop])
