"""A and Aᵀ as two short filters, for a PSF that is a column times a row. They save a pair of FFTs."""

from typing import Self

import numpy as np

from dtgv_cli.arrays.threads import map_threads, split
from dtgv_cli.solver.compiled.jit import kernel, part

# With more taps than this along an axis, the FFTs are quicker.
_MOST_TAPS = 36
_TAPS_PER_PASS = 6


class SeparableBlur:
    def __init__(self, column: np.ndarray, row: np.ndarray, shape: tuple[int, ...], threads: int) -> None:
        self._real, self._threads, self._bands = column.dtype, threads, split(shape[0], threads)
        self._forward = (*_padded(column[::-1], (len(column) - 1) // 2), *_padded(row[::-1], (len(row) - 1) // 2))
        self._adjoint = (*_padded(column, len(column) // 2), *_padded(row, len(row) // 2))
        self._halos = [np.zeros(shape[1] + _MOST_TAPS, self._real) for _ in self._bands]

    @classmethod
    def of(cls, psf: np.ndarray, grid: np.ndarray, threads: int) -> Self | None:
        """None unless the PSF is flat and small, and separable to the precision of the grid."""
        if psf.ndim != 2:
            return None
        column, row = psf.sum(axis=1), psf.sum(axis=0) / psf.sum()
        error = np.abs(np.outer(column, row) - psf).sum()
        if max(psf.shape) > _MOST_TAPS or error > 8 * np.finfo(grid.dtype).eps:
            return None
        return cls(column.astype(grid.dtype), row.astype(grid.dtype), grid.shape, threads)

    def apply(self, u: np.ndarray, target: np.ndarray) -> None:
        self._filter(u, self._forward, False, target)

    def add_adjoint(self, z: np.ndarray, target: np.ndarray) -> None:
        self._filter(z, self._adjoint, True, target)

    def _filter(self, source: np.ndarray, taps: tuple[object, ...], adds: bool, target: np.ndarray) -> None:
        def filter_band(k: int) -> None:
            band = self._bands[k]
            _filter_rows[self._real](source, *taps, band.start, band.stop, adds, target, self._halos[k])

        map_threads(filter_band, range(len(self._bands)), self._threads)


def _padded(taps: np.ndarray, centre: int) -> tuple[np.ndarray, int]:
    return np.pad(taps, (0, -len(taps) % _TAPS_PER_PASS)), centre


@part
def _add_six(
    c: np.ndarray,
    r0: np.ndarray,
    r1: np.ndarray,
    r2: np.ndarray,
    r3: np.ndarray,
    r4: np.ndarray,
    r5: np.ndarray,
    adds: bool,
    out: np.ndarray,
) -> None:
    c0, c1, c2, c3, c4, c5 = c[0], c[1], c[2], c[3], c[4], c[5]
    for j in range(out.size):
        total = c0 * r0[j] + c1 * r1[j] + c2 * r2[j] + c3 * r3[j] + c4 * r4[j] + c5 * r5[j]
        out[j] = out[j] + total if adds else total


@kernel(
    "void({real}[:, ::1], {real}[::1], int64, {real}[::1], int64, int64, int64, boolean, {real}[:, ::1], {real}[::1])"
)
def _filter_rows(
    x: np.ndarray,
    column: np.ndarray,
    above: int,
    row: np.ndarray,
    before: int,
    start: int,
    stop: int,
    adds: bool,
    target: np.ndarray,
    halo: np.ndarray,
) -> None:
    """Correlate on the periodic grid. The first taps lie `above` rows up and `before` columns to the left."""
    n, width = x.shape
    line = halo[before : before + width]
    for i in range(start, stop):
        for k in range(0, column.size, _TAPS_PER_PASS):
            y = i - above + k
            _add_six(
                column[k:],
                x[y % n],
                x[(y + 1) % n],
                x[(y + 2) % n],
                x[(y + 3) % n],
                x[(y + 4) % n],
                x[(y + 5) % n],
                k > 0,
                line,
            )
        for j in range(before):
            halo[j] = line[(j - before) % width]
        for j in range(row.size - before):
            halo[before + width + j] = line[j % width]
        for k in range(0, row.size, _TAPS_PER_PASS):
            h = halo[k:]
            _add_six(row[k:], h, h[1:], h[2:], h[3:], h[4:], h[5:], adds or k > 0, target[i])
