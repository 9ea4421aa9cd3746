"""Blur by a kernel that is the same everywhere, and so diagonal in the spectrum."""

import math
from dataclasses import dataclass

import numpy as np

from dtgv_cli.solver.jit import kernel
from dtgv_cli.solver.separable import SeparableBlur
from dtgv_cli.solver.transform import Buffer, Transform

# A Gaussian has 1, a confocal PSF about 1.3, and a widefield one 3 or more.
_CONE_LENGTH = 1.8


@dataclass(frozen=True)
class Convolution:
    kernel: np.ndarray
    """Its centre is at n//2."""

    @property
    def reach(self) -> tuple[int, ...]:
        return tuple(side // 2 for side in self.kernel.shape)

    @property
    def has_missing_cone(self) -> bool:
        """Its planes then keep their light far longer than their peaks."""
        if self.kernel.ndim < 3:
            return False
        of_light, of_peaks = (
            profile.sum() ** 2 / np.sum(profile**2)
            for profile in (self.kernel.sum(axis=(1, 2)), self.kernel.max(axis=(1, 2)))
        )
        return bool(of_light > _CONE_LENGTH * of_peaks)

    def part(self, first_plane: int) -> "Convolution":
        return self

    def binned(self, bins: tuple[int, ...]) -> "Convolution":
        """Each pixel's light is shared between the two nearest coarse ones along each axis."""
        psf = self.kernel
        for axis, size in enumerate(bins):
            at = (np.arange(psf.shape[axis]) - psf.shape[axis] // 2) / size
            reach = math.ceil(np.abs(at).max())
            shares = np.maximum(1 - np.abs(np.arange(-reach, reach + 1)[:, None] - at), 0)
            psf = np.moveaxis(np.tensordot(shares, psf, (1, axis)), 0, axis)
        return Convolution(psf)

    def on(self, transform: Transform, image_shape: tuple[int, ...]) -> "ConvolutionOperator":
        return ConvolutionOperator(self.kernel, transform)


class ConvolutionOperator:
    def __init__(self, psf: np.ndarray, transform: Transform) -> None:
        self.shape, self._transform, self._real = transform.shape, transform, np.empty(0, transform.complex).real.dtype
        self._is_identity = psf.size == 1
        self._separable = SeparableBlur.of(psf, np.broadcast_to(self._real.type(0), self.shape), transform.threads)
        self._otf = [] if self._is_identity else transform.transfer_function(psf)

    def forward(self, u: Buffer, au: Buffer) -> None:
        self._filter(u, au, conjugate=False)

    def adjoint(self, au: Buffer, u: Buffer) -> None:
        self._filter(au, u, conjugate=True)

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

    def _filter(self, source: Buffer, target: Buffer, conjugate: bool) -> None:
        def multiply(n: int, f: np.ndarray) -> None:
            f *= self._otf[n].conj() if conjugate else self._otf[n]

        def keep(_: int, rows: slice, new: np.ndarray) -> None:
            target.values[rows] = new

        if self._is_identity:
            target.values[:] = source.values
        else:
            self._transform.filter([source.values], [target.spectrum], multiply, keep)


@kernel("void({real}[:, :, ::1], {real}[:, ::1], {real}, {real})")
def _solve(f: np.ndarray, otf: np.ndarray, rho1: float, rho4: float) -> None:
    """On complex rows that are taken as real ones. With one plane in `f`, Aᵀ is already in the right-hand side."""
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
