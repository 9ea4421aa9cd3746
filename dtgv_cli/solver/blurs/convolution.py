"""Blur by a kernel that is the same everywhere, and so is diagonal in the spectrum."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dtgv_cli.arrays.space import Array, ArraySpace
from dtgv_cli.model.blur import Blur, BlurOperator
from dtgv_cli.model.grid import Grid

# A PSF has a missing cone if its planes keep their sum so many times longer than their peak. A Gaussian has 1, a
# confocal PSF about 1.3, and a widefield one 3 or more.
_LEAST_LENGTH_OF_MISSING_CONE = 1.8
# A volume is padded by this share of the kernel's reach. The faint rim may wrap around within the padding.
VOLUME_PADDING = 1.16
# The ends of a stack need so many planes between them to meet without a kink.
_LEAST_FREE_PLANES = 8


@dataclass(frozen=True)
class Convolution(Blur):
    kernel: np.ndarray
    """Its centre is at n//2."""

    @property
    def reach(self) -> tuple[int, ...]:
        return tuple(side // 2 for side in self.kernel.shape)

    @property
    def padding(self) -> tuple[int, ...]:
        if self.kernel.ndim == 2:
            return tuple(side - 1 for side in self.kernel.shape)
        planes, *across = (round(VOLUME_PADDING * reach) for reach in self.reach)
        return max(planes, _LEAST_FREE_PLANES), *across

    @cached_property
    def has_missing_cone(self) -> bool:  # type: ignore[override]
        if self.kernel.ndim < 3:
            return False
        of_sums, of_peaks = (
            profile.sum() ** 2 / np.sum(profile**2)
            for profile in (self.kernel.sum(axis=(1, 2)), self.kernel.max(axis=(1, 2)))
        )
        return bool(of_sums > _LEAST_LENGTH_OF_MISSING_CONE * of_peaks)

    def binned(self, bins: tuple[int, ...]) -> "Convolution":
        """Each pixel's light is shared between the two nearest coarse ones along each axis."""
        psf = self.kernel
        for axis, size in enumerate(bins):
            at = (np.arange(psf.shape[axis]) - psf.shape[axis] // 2) / size
            reach = math.ceil(np.abs(at).max())
            shares = np.maximum(1 - np.abs(np.arange(-reach, reach + 1)[:, None] - at), 0)
            psf = np.moveaxis(np.tensordot(shares, psf, (1, axis)), 0, axis)
        return Convolution(psf)

    def operator(self, grid: Grid, space: ArraySpace) -> BlurOperator:
        return _ConvolutionOperator(self.kernel, grid, space)

    def as_kernel(self) -> np.ndarray:
        return self.kernel

    def compiled(self, grid: Grid, transform: Any) -> Any:
        from dtgv_cli.solver.compiled.convolution import CompiledConvolution

        return CompiledConvolution(self.kernel, transform)


class _ConvolutionOperator(BlurOperator):
    def __init__(self, kernel: np.ndarray, grid: Grid, space: ArraySpace) -> None:
        super().__init__(grid, space)
        # A kernel that is larger than the grid wraps around.
        wrapped = np.zeros(grid.shape, space.real)
        places = ((np.arange(n) - n // 2) % side for n, side in zip(kernel.shape, grid.shape, strict=True))
        np.add.at(wrapped, np.ix_(*places), kernel)
        self._otf = space.spectrum(space.put(wrapped))

    def forward(self, u: Array) -> Array:
        return self.space.filtered(u, self._otf)

    def adjoint(self, blurred: Array) -> Array:
        return self.space.filtered(blurred, self.space.xp.conj(self._otf))

    def solve(self, of_blurred: Array, of_image: Array, rho: float, shift: float | Array) -> tuple[Array, Array]:
        space, xp, otf = self.space, self.space.xp, self._otf
        u = (xp.conj(otf) * space.spectrum(of_blurred) + space.spectrum(of_image)) / (rho * xp.abs(otf) ** 2 + shift)
        return space.from_spectrum(u, self.grid.shape), space.from_spectrum(otf * u, self.grid.shape)
