"""The x-step: solve HᵀρH x = right-hand side with real FFTs, in pieces that fit the cache."""

import numpy as np
import scipy.fft

from dtgv_cli.solver import spectrum
from dtgv_cli.solver.jit import kernel
from dtgv_cli.solver.problem import Data, Penalties, Regulariser, U
from dtgv_cli.threads import map_threads, split

_BAND_PIXELS = 32768
# A multiple of any vector width, yet no power of two, whose stride would map a column onto few cache sets.
_STRIP_WIDTH = 24


@kernel("void({real}[:, ::1], {real}[:, ::1], int64, float64[:, ::1])")
def _measure_change(new: np.ndarray, old: np.ndarray, width: int, sums: np.ndarray) -> None:
    """‖new − old‖² and ‖old‖² of each row's first `width` pixels."""
    for i in range(new.shape[0]):
        change = size = new.dtype.type(0)
        for j in range(width):
            change += (new[i, j] - old[i, j]) * (new[i, j] - old[i, j])
            size += old[i, j] * old[i, j]
        sums[i, 0], sums[i, 1] = change, size


class XStep:
    """The buffers and the precomputed spectrum for one grid. The pieces do not depend on the number of threads."""

    def __init__(self, data: Data, centred: bool, threads: int) -> None:
        self._real, self._threads, self._image_shape = data.b.dtype, threads, data.image_shape
        height, width = self._shape = data.b.shape
        self._half = width // 2 + 1
        count = -(-self._half // _STRIP_WIDTH)
        otf = spectrum.transfer_function(data.psf.astype(self._real), (height, width))
        self._otf = np.zeros((count, height, _STRIP_WIDTH), otf.dtype)
        for strip, target in enumerate(self._otf):
            columns = otf[:, strip * _STRIP_WIDTH : (strip + 1) * _STRIP_WIDTH]
            target[:, : columns.shape[1]] = columns
        self._centred, planes = centred, 2 if centred else 4
        symbol = spectrum.centred_symbols if self._centred else spectrum.difference_symbol
        self._dy = symbol(height, height)
        self._dx = [part.copy() for part in np.split(symbol(width, count * _STRIP_WIDTH), count, axis=-1)]
        self._strips = np.zeros((count, planes, height, _STRIP_WIDTH), otf.dtype)
        self._diagonal = np.empty((count, planes - 1, height, _STRIP_WIDTH), self._real)
        self._upper = np.empty((count, 0 if self._centred else 3, height, _STRIP_WIDTH), otf.dtype)
        self._band_height = 8 * max(1, _BAND_PIXELS // (8 * width))
        self._bands = split(-(-height // self._band_height), threads)
        self._gathered = {part: np.empty(planes * self._band_height * self._half, otf.dtype) for part in self._bands}
        self._sums = np.zeros((height, 2))

    def prepare(self, regulariser: Regulariser, penalties: Penalties) -> None:
        """Invert the matrix at each frequency."""
        m, t, rho = regulariser.operator_matrix().ravel(), regulariser.tensor_matrix(), np.array(penalties.rho, float)

        def invert_strips(strips: range) -> None:
            for k in strips:
                symbols = self._otf[k], self._dy, self._dx[k]
                if self._centred:
                    spectrum.invert_centred[self._real](*symbols, t, rho, self._diagonal[k, 0])
                else:
                    spectrum.invert[self._real](*symbols, m, rho, self._diagonal[k], self._upper[k])

        map_threads(invert_strips, split(len(self._strips), self._threads), self._threads)

    def solve(self, rhs: np.ndarray, x: np.ndarray) -> tuple[float, float]:
        """Overwrite x, and return ‖u − previous u‖ and ‖previous u‖ over the image."""
        map_threads(lambda part: self._forward_rows(rhs, part), self._bands, self._threads)
        map_threads(self._solve_strips, split(len(self._strips), self._threads), self._threads)
        map_threads(lambda part: self._inverse_rows(x, part), self._bands, self._threads)
        change, size = np.sqrt(self._sums[: self._image_shape[0]].sum(axis=0))
        return float(change), float(size)

    def _matching_views(self, band: np.ndarray, start: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The same frequencies in a band of whole rows and in the strips: the full strips, then the last one."""
        planes, height, _ = band.shape
        strips = self._strips[:, :, start : start + height]
        cut = (len(strips) - 1) * _STRIP_WIDTH
        full = band[:, :, :cut].reshape(planes, height, -1, _STRIP_WIDTH).transpose(2, 0, 1, 3)
        return [(full, strips[:-1]), (band[:, :, cut:], strips[-1, :, :, : self._half - cut])]

    def _forward_rows(self, rhs: np.ndarray, bands: range) -> None:
        for band in bands:
            start = band * self._band_height
            rows = scipy.fft.rfft(rhs[:, start : start + self._band_height])
            for in_band, in_strips in self._matching_views(rows, start):
                in_strips[...] = in_band

    def _solve_strips(self, strips: range) -> None:
        for k in strips:
            f = scipy.fft.fft(self._strips[k], axis=1, overwrite_x=True)
            size = self._otf[k].size
            flat = (array.reshape(len(array), size) for array in (self._diagonal[k], self._upper[k], f))
            spectrum.apply_inverse[self._real](self._otf[k].reshape(size), *flat)
            # SciPy works in place, which makes this assignment free, but it does not promise to.
            self._strips[k] = scipy.fft.ifft(f, axis=1, overwrite_x=True)

    def _inverse_rows(self, x: np.ndarray, bands: range) -> None:
        for band in bands:
            rows = slice(band * self._band_height, (band + 1) * self._band_height)
            planes, height, _ = x[:, rows].shape
            f = self._gathered[bands][: planes * height * self._half].reshape(planes, height, self._half)
            for in_band, in_strips in self._matching_views(f, rows.start):
                in_band[...] = in_strips
            new = scipy.fft.irfft(f, self._shape[1], overwrite_x=True)
            _measure_change[self._real](new[U], x[U, rows], self._image_shape[1], self._sums[rows])
            x[:, rows] = new
