"""Blur by a round PSF that has no end, and may change with depth.

Such a PSF has a real 2-D transfer function that depends only on |k|. So after an FFT of each plane, the blur is one
small matrix M(|k|) from the specimen's planes to the image's, shared by a ring of frequencies. That is exact along z,
which needs neither an FFT nor padding: only a few free planes of specimen past each end of the stack.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dtgv_cli.arrays.space import Array, ArraySpace
from dtgv_cli.model.blur import Blur, BlurOperator
from dtgv_cli.model.grid import Grid
from dtgv_cli.solver.blurs.convolution import VOLUME_PADDING
from dtgv_cli.solver.blurs.ring_layout import RingLayout

# The cost for each voxel grows with the number of planes, so a stack of more is cut into blocks even where it fits.
_MOST_PLANES = 192
# There are about so many rings for each pixel of the longer side.
_RINGS_PER_PIXEL = 3


class RadialTransfer(Protocol):
    """What the optics say. Planes are numbered as in the whole stack."""

    @property
    def pixel_size(self) -> tuple[float, float]: ...

    @property
    def reach(self) -> tuple[int, int, int]: ...

    @property
    def has_missing_cone(self) -> bool: ...

    def matrices(self, k: np.ndarray, planes: np.ndarray, sources: np.ndarray, bins: tuple[int, ...]) -> np.ndarray:
        """[frequency, image plane, source plane], for `k` in cycles per unit of `pixel_size`.

        With `bins`, each voxel is a box of so many, and `planes` and `sources` number the first plane of each.
        """


@dataclass(frozen=True)
class Rings(Blur):
    transfer: RadialTransfer
    first_plane: int = 0
    bins: tuple[int, ...] = (1, 1, 1)

    @property
    def reach(self) -> tuple[int, ...]:
        return tuple(-(-reach // size) for reach, size in zip(self.transfer.reach, self.bins, strict=True))

    @property
    def has_missing_cone(self) -> bool:
        return self.transfer.has_missing_cone

    @property
    def padding(self) -> tuple[int, ...]:
        planes, *across = self.reach
        return 2 * planes, *(round(VOLUME_PADDING * reach) for reach in across)

    @property
    def most_planes(self) -> float:
        return _MOST_PLANES

    def stored_reals(self, grid_shape: tuple[int, ...]) -> int:
        """Each ring has its matrix, and the inverse for the x-step."""
        return 2 * _RINGS_PER_PIXEL * max(grid_shape[1:]) * grid_shape[0] ** 2

    def part(self, first_plane: int) -> "Rings":
        return replace(self, first_plane=self.first_plane + first_plane * self.bins[0])

    def binned(self, bins: tuple[int, ...]) -> "Rings":
        return replace(self, bins=tuple(a * b for a, b in zip(self.bins, bins, strict=True)))

    def operator(self, grid: Grid, space: ArraySpace) -> BlurOperator:
        return _RingOperator(*self._on(grid), grid, space)

    def compiled(self, grid: Grid, transform: Any) -> Any:
        from dtgv_cli.solver.compiled.rings import CompiledRings

        return CompiledRings(*self._on(grid), transform)

    def _on(self, grid: Grid) -> tuple[RingLayout, np.ndarray]:
        """The rings, and M for each. The first half of the free planes lies after the stack, and the rest before it."""
        pixel_size = tuple(size * count for size, count in zip(self.transfer.pixel_size, self.bins[1:], strict=True))
        layout, planes, depth = RingLayout(grid.shape[1:], pixel_size), grid.image_shape[0], grid.shape[0]
        sources = np.arange(depth)
        sources[(planes + depth + 1) // 2 :] -= depth
        in_image, in_specimen = (self.first_plane + self.bins[0] * at for at in (np.arange(planes), sources))
        return layout, self.transfer.matrices(layout.radii, in_image, in_specimen, self.bins)


class _RingOperator(BlurOperator):
    """It holds a spectrum as a list, with an array [ring, plane, member] for each run of rings."""

    def __init__(self, layout: RingLayout, matrices: np.ndarray, grid: Grid, space: ArraySpace) -> None:
        super().__init__(grid, space)
        self._runs, self._order, self._unsorted = layout.runs(), space.put(layout.order), space.put(layout.unsorted)
        self._matrices = [space.put(matrices[rings]) for rings, _ in self._runs]
        self._ratio, self._inverses = 0.0, list[Array]()

    def forward(self, u: Array) -> Array:
        return self._from_rings([self._times(m, x) for m, x in zip(self._matrices, self._to_rings(u), strict=True)])

    def adjoint(self, blurred: Array) -> Array:
        pairs = zip(self._matrices, self._to_rings(blurred), strict=True)
        return self._from_rings([self._times(m.mT, y) for m, y in pairs])

    def solve(self, of_blurred: Array, of_image: Array, rho: float, shift: float | Array) -> tuple[Array, Array]:
        if not isinstance(shift, float):
            return super().solve(of_blurred, of_image, rho, shift)
        if not math.isclose(shift / rho, self._ratio, rel_tol=1e-6):
            self._ratio, self._inverses = shift / rho, [self._inverse(m, shift / rho) for m in self._matrices]
        runs = zip(self._matrices, self._inverses, self._to_rings(of_blurred), self._to_rings(of_image), strict=True)
        u = [self._times(inverse, (self._times(m.mT, y) + x) / rho) for m, inverse, y, x in runs]
        blurred = [self._times(m, x) for m, x in zip(self._matrices, u, strict=True)]
        return self._from_rings(u), self._from_rings(blurred)

    def _inverse(self, m: Array, ratio: float) -> Array:
        """(MᵀM + ratio)⁻¹. The missing cone makes that too ill-conditioned to invert in single precision."""
        precise = self.space.in_float64()
        m = precise.move(m, self.space)
        return self.space.move(precise.xp.linalg.inv(m.mT @ m + precise.put(ratio * np.eye(m.shape[2]))), precise)

    def _times(self, matrices: Array, spectra: Array) -> Array:
        return self.space.xp.astype(matrices, spectra.dtype) @ spectra

    def _to_rings(self, planes: Array) -> list[Array]:
        xp, count = self.space.xp, planes.shape[0]
        spectra = xp.take(xp.reshape(xp.fft.rfftn(planes, axes=(1, 2)), (count, -1)), self._order, axis=1)
        runs = (xp.reshape(spectra[:, columns], (count, rings.stop - rings.start, -1)) for rings, columns in self._runs)
        return [xp.permute_dims(run, (1, 0, 2)) for run in runs]

    def _from_rings(self, runs: list[Array]) -> Array:
        xp, count, (_, height, width) = self.space.xp, runs[0].shape[1], self.grid.shape
        spectra = xp.concat([xp.reshape(xp.permute_dims(run, (1, 0, 2)), (count, -1)) for run in runs], axis=1)
        spectra = xp.reshape(xp.take(spectra, self._unsorted, axis=1), (count, height, -1))
        return xp.fft.irfftn(spectra, s=(height, width), axes=(1, 2))
