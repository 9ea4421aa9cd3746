"""Real FFTs on the solver's grid, in pieces that stay in the cache.

The transforms over all axes but the first go in bands, and those along the first in strips of columns. A strip stays
in the cache from its FFT, through the solve, to its inverse FFT. The pieces do not depend on the number of threads.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dtgv_cli.arrays.threads import map_threads, split
from dtgv_cli.solver.compiled import fft
from dtgv_cli.solver.compiled.lanes import REALS

# A piece of so many pixels fits the cache, and yet is so large that threads seldom wait for the interpreter.
_BAND_PIXELS = 2**17
_STRIP_PIXELS = 80_000
Planes = Sequence[np.ndarray] | np.ndarray
Frequencies = Sequence[np.ndarray]
"""For each axis, in radians per pixel. They broadcast against each other."""


@dataclass(frozen=True)
class Buffer:
    """An array on the grid, with room for its spectrum. In a volume the two share their memory."""

    values: np.ndarray
    spectrum: np.ndarray
    flat: np.ndarray
    """`values` with a contiguous row, which may be longer, for each place on the first axis."""

    @classmethod
    def empty(cls, shape: tuple[int, ...], real: np.dtype) -> "Buffer":
        columns, complex_ = math.prod(shape[1:-1]) * (shape[-1] // 2 + 1), np.result_type(real, np.complex64)
        if len(shape) == 2:
            values = np.empty(shape, real)
            return cls(values, np.empty((shape[0], columns), complex_), values)
        flat = np.empty((shape[0], 2 * columns), real)
        return cls(flat[:, : math.prod(shape[1:])].reshape(shape), flat.view(complex_), flat)


class Transform:
    """Unitary real FFTs on one grid. The half spectrum has a row for each frequency along the first axis."""

    def __init__(self, shape: tuple[int, ...], real: np.dtype, threads: int) -> None:
        self.shape, self.complex, self.threads = shape, np.result_type(real, np.complex64), threads
        self._inner = (*shape[1:-1], shape[-1] // 2 + 1)
        self.columns = math.prod(self._inner)
        self.bands = _pieces(shape[0], math.prod(shape) / _BAND_PIXELS, REALS if len(shape) == 2 else 1)
        self.strips = _pieces(self.columns, shape[0] * self.columns / _STRIP_PIXELS, REALS // 2)

    def new_spectrum(self) -> np.ndarray:
        return np.empty((self.shape[0], self.columns), self.complex)

    def frequencies(self, strip: slice) -> Frequencies:
        places = np.arange(self.shape[0])[:, None], *np.unravel_index(np.arange(strip.start, strip.stop), self._inner)
        return [2 * np.pi * np.fft.fftfreq(side)[at] for side, at in zip(self.shape, places, strict=True)]

    def transfer_function(self, psf: np.ndarray) -> Callable[[int], np.ndarray]:
        """Of convolution with `psf`, whose centre is at n//2. A larger PSF wraps around.

        It computes strip n when asked, and keeps only as many rows as the PSF has.
        """
        places = [(np.arange(n) - n // 2) % side for n, side in zip(psf.shape, self.shape, strict=True)]
        layers = np.empty((len(psf), self.columns), self.complex)
        for band in _pieces(len(psf), len(psf) * self.columns / _BAND_PIXELS):
            wrapped = np.zeros((len(psf[band]), *self.shape[1:]), layers.real.dtype)
            np.add.at(wrapped, np.ix_(range(len(wrapped)), *places[1:]), psf[band] * math.sqrt(math.prod(self.shape)))
            self.forward(wrapped, layers[band])

        def of_strip(n: int) -> np.ndarray:
            own = layers[:, self.strips[n]]
            wrapped = np.zeros((self.shape[0], own.shape[1]), self.complex)
            for first in range(0, len(own), len(wrapped)):
                wrapped[places[0][first : first + len(wrapped)]] += own[first : first + len(wrapped)]
            fft.along_columns(wrapped, wrapped)
            return wrapped

        return of_strip

    def filter(
        self,
        sources: Planes,
        spectra: Planes,
        change: Callable[[int, np.ndarray], None],
        targets: Planes,
        after: Callable[[slice], None] | None = None,
    ) -> None:
        """`change` alters strip n of all planes together. `after` is told each band of the targets that is done.

        `spectra` are scratch. Each row of them may share its memory with that row of a source or of a target.
        """

        def forward(band: slice) -> None:
            for source, spectrum in zip(sources, spectra, strict=True):
                self.forward(source[band], spectrum[band])

        def through_strip(n: int) -> None:
            strip = self.strips[n]
            f = np.empty((len(spectra), self.shape[0], strip.stop - strip.start), self.complex)
            for spectrum, plane in zip(spectra, f, strict=True):
                fft.along_columns(spectrum[:, strip], plane)
            change(n, f)
            for spectrum, plane in zip(spectra, f, strict=True):
                fft.along_columns(plane, spectrum[:, strip], inverse=True)

        def backward(band: slice) -> None:
            for spectrum, target in zip(spectra, targets, strict=True):
                self.backward(spectrum[band], target[band])
            if after:
                after(band)

        map_threads(forward, self.bands, self.threads)
        map_threads(through_strip, range(len(self.strips)), self.threads)
        map_threads(backward, self.bands, self.threads)

    def forward(self, rows: np.ndarray, spectrum: np.ndarray) -> None:
        """Over all axes but the first."""
        spectrum = spectrum.reshape(-1, *self._inner)
        fft.along_rows(rows, spectrum)
        if spectrum.ndim == 3:
            fft.along_columns(spectrum, spectrum)

    def backward(self, spectrum: np.ndarray, rows: np.ndarray) -> None:
        """It overwrites the spectrum."""
        spectrum = spectrum.reshape(-1, *self._inner)
        if spectrum.ndim == 3:
            fft.along_columns(spectrum, spectrum, inverse=True)
        fft.back_along_rows(spectrum, rows)


def _pieces(length: int, about: float, lines: int = 1) -> list[slice]:
    """One piece or an even number, which two threads share evenly. The FFTs take so many `lines` at once."""
    parts = split(-(-length // lines), 1 if about < 1 else 2 * math.ceil(about / 2))
    return [slice(lines * part.start, min(lines * part.stop, length)) for part in parts]
