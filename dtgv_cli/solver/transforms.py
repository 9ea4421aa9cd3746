"""Filters planes through their half spectrum with real FFTs, in the way that suits their size."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft

from dtgv_cli.threads import map_threads, split

Filter = Callable[[np.ndarray, range], None]
"""Changes these rows of a spectrum, whose axes are plane, row and column."""
Sink = Callable[[slice, np.ndarray], None]
"""Takes these rows of the filtered planes."""

# Up to here the planes stay in the last cache, and the copies into strips would cost more than they save.
_MOST_WHOLE_PIXELS = 1_500_000
# Of all planes together: few enough for the cache, yet so many that threads seldom wait for the interpreter.
_BAND_PIXELS = 2**17
# A multiple of any vector width, yet no power of two, whose stride would map a column onto few cache sets.
_STRIP_WIDTH = 40


class WholeTransform:
    """Each FFT is one call, and the half spectrum is one strip."""

    def __init__(self, shape: tuple[int, ...], threads: int) -> None:
        self.strip_width = shape[2] // 2 + 1
        self._threads = threads

    def run(self, planes: np.ndarray, filters: Sequence[Filter], sink: Sink) -> None:
        threads, (_, height, width) = self._threads, planes.shape
        f = scipy.fft.fft(scipy.fft.rfft(planes, workers=threads), axis=1, overwrite_x=True, workers=threads)
        map_threads(lambda rows: filters[0](f, rows), split(height, threads), threads)
        f = scipy.fft.ifft(f, axis=1, overwrite_x=True, workers=threads)
        sink(slice(0, height), scipy.fft.irfft(f, width, workers=threads))


class StripTransform:
    """The rows go in bands, and the half spectrum is stored in strips of columns.

    A strip stays in the cache from its column FFTs, through the filter, to the inverse FFTs. The pieces do not depend
    on the number of threads.
    """

    strip_width = _STRIP_WIDTH

    def __init__(self, shape: tuple[int, ...], real: np.dtype, threads: int) -> None:
        planes, height, self._width = shape
        self._threads, self._half, spectral = threads, self._width // 2 + 1, np.result_type(real, np.complex64)
        self._strips = np.zeros((-(-self._half // _STRIP_WIDTH), planes, height, _STRIP_WIDTH), spectral)
        self._band_height = 8 * max(1, _BAND_PIXELS // (8 * planes * self._width))
        self._bands = split(-(-height // self._band_height), threads)
        self._gathered = {part: np.empty(planes * self._band_height * self._half, spectral) for part in self._bands}

    def run(self, planes: np.ndarray, filters: Sequence[Filter], sink: Sink) -> None:
        threads = self._threads
        map_threads(lambda part: self._forward_rows(planes, part), self._bands, threads)
        map_threads(lambda part: self._filter_strips(filters, part), split(len(self._strips), threads), threads)
        map_threads(lambda part: self._inverse_rows(sink, part), self._bands, threads)

    def _matching_views(self, band: np.ndarray, start: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The same frequencies in a band of whole rows and in the strips: the full strips, then the last one."""
        planes, height, _ = band.shape
        strips = self._strips[:, :, start : start + height]
        cut = (len(strips) - 1) * _STRIP_WIDTH
        full = band[:, :, :cut].reshape(planes, height, -1, _STRIP_WIDTH).transpose(2, 0, 1, 3)
        return [(full, strips[:-1]), (band[:, :, cut:], strips[-1, :, :, : self._half - cut])]

    def _forward_rows(self, planes: np.ndarray, bands: range) -> None:
        for band in bands:
            start = band * self._band_height
            rows = scipy.fft.rfft(planes[:, start : start + self._band_height])
            for in_band, in_strips in self._matching_views(rows, start):
                in_strips[...] = in_band

    def _filter_strips(self, filters: Sequence[Filter], strips: range) -> None:
        for k in strips:
            f = scipy.fft.fft(self._strips[k], axis=1, overwrite_x=True)
            filters[k](f, range(f.shape[1]))
            # SciPy works in place, which makes this assignment free, but it does not promise to.
            self._strips[k] = scipy.fft.ifft(f, axis=1, overwrite_x=True)

    def _inverse_rows(self, sink: Sink, bands: range) -> None:
        for band in bands:
            rows = slice(band * self._band_height, (band + 1) * self._band_height)
            planes, height, _ = self._strips[0, :, rows].shape
            f = self._gathered[bands][: planes * height * self._half].reshape(planes, height, self._half)
            for in_band, in_strips in self._matching_views(f, rows.start):
                in_band[...] = in_strips
            sink(rows, scipy.fft.irfft(f, self._width, overwrite_x=True))


def transform_for(shape: tuple[int, ...], real: np.dtype, threads: int) -> WholeTransform | StripTransform:
    """`shape` is (planes, rows, columns)."""
    if shape[1] * shape[2] <= _MOST_WHOLE_PIXELS:
        return WholeTransform(shape, threads)
    return StripTransform(shape, real, threads)
