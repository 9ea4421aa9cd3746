"""Where the solver's arrays live: a library of the Python array API, one of its devices, and a precision."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Array = Any
"""An array of any library that follows the Python array API. That standard has no type to annotate with."""


@dataclass(frozen=True)
class ArraySpace:
    """By default it is NumPy's. `host` is the library's name for the device that NumPy can read."""

    real: np.dtype
    xp: Any = np
    device: Any = "cpu"
    host: Any = "cpu"
    has_float64: bool = True

    def put(self, values: Any) -> Array:
        """NumPy's values on the device. Real and complex ones get this precision, and masks and indices stay."""
        values = np.asarray(values)
        kinds = {"f": self.real, "c": np.result_type(self.real, np.complex64)}
        values = np.require(values, kinds.get(values.dtype.kind), ["C", "W"])
        return self.xp.asarray(values, device=self.device)

    def get(self, array: Array) -> np.ndarray:
        """A copy on the host."""
        return np.asarray(self.xp.asarray(array, device=self.host, copy=True))

    def in_float64(self) -> "ArraySpace":
        """The same device where it has that precision, and NumPy where it has not."""
        real = np.dtype(np.float64)
        return replace(self, real=real) if self.has_float64 else ArraySpace(real)

    def move(self, array: Array, source: "ArraySpace") -> Array:
        """A real or complex array of another space, in this one. It passes the host only where the devices differ."""
        if (source.xp, source.device) != (self.xp, self.device):
            return self.put(source.get(array))
        is_complex = self.xp.isdtype(array.dtype, "complex floating")
        dtype = np.result_type(self.real, np.complex64) if is_complex else self.real
        return self.xp.astype(array, getattr(self.xp, dtype.name))

    def spectrum(self, array: Array) -> Array:
        """The half spectrum over all axes."""
        return self.xp.fft.rfftn(array, axes=tuple(range(array.ndim)))

    def from_spectrum(self, spectrum: Array, shape: tuple[int, ...]) -> Array:
        return self.xp.fft.irfftn(spectrum, s=shape, axes=tuple(range(len(shape))))

    def filtered(self, array: Array, symbol: Array) -> Array:
        """The periodic convolution that multiplies the half spectrum by `symbol`."""
        return self.from_spectrum(self.spectrum(array) * symbol, tuple(array.shape))


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Of a half spectrum along each axis, in radians per pixel. They broadcast against each other."""
    return np.ix_(*(2 * np.pi * k for k in (*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))))
