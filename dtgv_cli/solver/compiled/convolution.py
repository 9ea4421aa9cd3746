"""The compiled operator of a `Convolution`."""

import numpy as np

from dtgv_cli.solver.compiled.jit import kernel
from dtgv_cli.solver.compiled.separable import SeparableBlur
from dtgv_cli.solver.compiled.transform import Buffer, Transform


class CompiledConvolution:
    def __init__(self, psf: np.ndarray, transform: Transform) -> None:
        self.shape, self._transform, self._real = transform.shape, transform, np.empty(0, transform.complex).real.dtype
        self._is_identity = psf.size == 1
        self._separable = SeparableBlur.of(psf, np.broadcast_to(self._real.type(0), self.shape), transform.threads)
        self._otf = [] if self._is_identity else transform.transfer_function(psf)

    def forward(self, u: Buffer, au: Buffer) -> None:
        def multiply(n: int, f: np.ndarray) -> None:
            f *= self._otf[n]

        def keep(_: int, rows: slice, new: np.ndarray) -> None:
            au.values[rows] = new

        if self._is_identity:
            au.values[:] = u.values
        else:
            self._transform.filter([u.values], [au.spectrum], multiply, keep)

    def solve(self, au: Buffer, u: Buffer, rho1: float, rho4: float) -> None:
        if self._is_identity:
            np.add(u.values, au.values, out=u.values)
            np.divide(u.values, self._real.type(rho1 + rho4), out=u.values)
            au.values[:] = u.values
            return
        buffers = [u] if self._separable else [au, u]

        def divide(n: int, f: np.ndarray) -> None:
            _solve[self._real](f.view(self._real), self._otf[n].view(self._real), rho1, rho4)

        def keep(plane: int, rows: slice, new: np.ndarray) -> None:
            buffers[plane].values[rows] = new

        if self._separable:
            self._separable.add_adjoint(au.values, u.values)
        self._transform.filter([one.values for one in buffers], [one.spectrum for one in buffers], divide, keep)
        if self._separable:
            self._separable.apply(u.values, au.values)


@kernel("void({real}[:, :, ::1], {real}[:, ::1], {real}, {real})")
def _solve(f: np.ndarray, otf: np.ndarray, rho1: float, rho4: float) -> None:
    """It takes complex rows as real ones. With one plane in `f`, Aᵀ is already in the right-hand side."""
    one = f.dtype.type(1)
    for i in range(f.shape[1]):
        au, u, transfer = f[0, i], f[len(f) - 1, i], otf[i]
        if len(f) == 1:
            for j in range(u.size // 2):
                a, b = transfer[2 * j], transfer[2 * j + 1]
                p = one / (rho1 * (a * a + b * b) + rho4)
                u[2 * j], u[2 * j + 1] = p * u[2 * j], p * u[2 * j + 1]
            continue
        for j in range(u.size // 2):
            re, im = 2 * j, 2 * j + 1
            a, b, x, y = transfer[re], transfer[im], au[re], au[im]
            p = one / (rho1 * (a * a + b * b) + rho4)
            ur, ui = p * (u[re] + a * x + b * y), p * (u[im] + a * y - b * x)
            u[re], u[im], au[re], au[im] = ur, ui, a * ur - b * ui, a * ui + b * ur
