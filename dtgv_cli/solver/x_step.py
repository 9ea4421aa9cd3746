"""The x-step: solve HᵀρH x = right-hand side, which is diagonal in the spectrum."""

import numpy as np
import scipy.fft

from dtgv_cli.solver.jit import kernel
from dtgv_cli.solver.problem import AU, Data, Penalties, Regulariser, U
from dtgv_cli.solver.separable import SeparableBlur
from dtgv_cli.solver.spectrum import Inverse, transfer_function
from dtgv_cli.solver.transforms import transform_for
from dtgv_cli.threads import map_threads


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
    """The buffers and the precomputed spectrum for one grid."""

    def __init__(self, data: Data, centred: bool, threads: int) -> None:
        self._real, self._threads, self._data = data.b.dtype, threads, data
        height, width = data.b.shape
        self._blur = SeparableBlur.of(data.psf, data.b, threads)
        # The planes from here on go through the FFTs.
        self._first = U if self._blur else AU
        self._transform = transform_for(((2 if centred else 4) - self._first, height, width), self._real, threads)
        otf, step = self._transfer_function(), self._transform.strip_width
        kx = 2 * np.pi * np.arange(otf.shape[1] + step) / width
        otf = np.pad(otf, ((0, 0), (0, -otf.shape[1] % step)))
        strips = (slice(left, left + step) for left in range(0, otf.shape[1], step))
        self._inverses = [Inverse(otf[:, strip], kx[strip], centred, not self._blur) for strip in strips]
        self._sums = np.zeros((height, 2))

    def blur(self, x: np.ndarray) -> None:
        """Fill in Au from u."""
        if self._blur:
            self._blur.apply(x[U], x[AU])
        else:
            spectrum = scipy.fft.rfft2(x[U], workers=self._threads)
            spectrum *= self._transfer_function()
            x[AU] = scipy.fft.irfft2(spectrum, x[U].shape, overwrite_x=True, workers=self._threads)

    def prepare(self, regulariser: Regulariser, penalties: Penalties) -> None:
        """Invert the matrix at each frequency."""
        map_threads(lambda inverse: inverse.prepare(regulariser, penalties), self._inverses, self._threads)

    def solve(self, rhs: np.ndarray, x: np.ndarray) -> tuple[float, float]:
        """Overwrite x and `rhs`, and return ‖u − previous u‖ and ‖previous u‖ over the image."""
        height, width = self._data.image_shape

        def keep(rows: slice, new: np.ndarray) -> None:
            _measure_change[self._real](new[U - self._first], x[U, rows], width, self._sums[rows])
            x[self._first :, rows] = new

        if self._blur:
            self._blur.add_adjoint(rhs[AU], rhs[U])
        self._transform.run(rhs[self._first :], [inverse.apply for inverse in self._inverses], keep)
        if self._blur:
            self.blur(x)
        change, size = np.sqrt(self._sums[:height].sum(axis=0))
        return float(change), float(size)

    def _transfer_function(self) -> np.ndarray:
        return transfer_function(self._data.psf.astype(self._real), self._data.b.shape)
