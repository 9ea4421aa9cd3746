"""The compiled operator of a `Convolution`."""

import math

import numpy as np

from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.solver.compiled.jit import kernel
from dtgv_cli.solver.compiled.lanes import REALS, imaginary_part, read, real_part, times_i, write
from dtgv_cli.solver.compiled.separable import SeparableBlur
from dtgv_cli.solver.compiled.transform import Buffer, Transform

# On a grid of more points, the transfer function is computed anew in each iteration, to save its memory.
_MOST_KEPT = 10_000_000


class CompiledConvolution:
    def __init__(self, psf: np.ndarray, transform: Transform) -> None:
        self.shape, self._transform, self._real = transform.shape, transform, np.empty(0, transform.complex).real.dtype
        self._is_identity = psf.size == 1
        self._separable = SeparableBlur.of(psf, np.broadcast_to(self._real.type(0), self.shape), transform.threads)
        if not self._is_identity:
            self._otf = transform.transfer_function(psf)
            if math.prod(self.shape) <= _MOST_KEPT:
                self._otf = map_threads(self._otf, range(len(transform.strips)), transform.threads).__getitem__

    def forward(self, u: Buffer, au: Buffer) -> None:
        def multiply(n: int, f: np.ndarray) -> None:
            f *= self._otf(n)

        if self._is_identity:
            au.values[:] = u.values
        else:
            self._transform.filter([u.values], [au.spectrum], multiply, [au.values])

    def solve(self, au: Buffer, u: Buffer, rho1: float, rho4: float) -> None:
        if self._is_identity:
            np.add(u.values, au.values, out=u.values)
            np.divide(u.values, self._real.type(rho1 + rho4), out=u.values)
            au.values[:] = u.values
            return
        buffers = [u] if self._separable else [au, u]

        def divide(n: int, f: np.ndarray) -> None:
            _solve[self._real](f.view(self._real), self._otf(n).view(self._real), rho1, rho4)

        if self._separable:
            self._separable.add_adjoint(au.values, u.values)
        values = [one.values for one in buffers]
        self._transform.filter(values, [one.spectrum for one in buffers], divide, values)
        if self._separable:
            self._separable.apply(u.values, au.values)


@kernel("void({real}[:, :, ::1], {real}[:, ::1], {real}, {real})")
def _solve(f: np.ndarray, otf: np.ndarray, rho1: float, rho4: float) -> None:
    """It takes complex rows as real ones. With one plane in `f`, Aᵀ is already in the right-hand side."""
    for i in range(f.shape[1]):
        au, u, transfer = f[0, i], f[len(f) - 1, i], otf[i]
        for j in range(0, u.size, REALS):
            h = read(transfer, j)
            real, imaginary = real_part(h), imaginary_part(h)
            inverse = 1.0 / (rho1 * (real * real + imaginary * imaginary) + rho4)
            if len(f) == 1:
                write(u, j, inverse * read(u, j))
            else:
                solved = inverse * (read(u, j) + real * read(au, j) - imaginary * times_i(read(au, j)))
                write(u, j, solved)
                write(au, j, real * solved + imaginary * times_i(solved))
