"""Blur by a PSF that has no end, and may change with depth.

A round PSF has a real 2-D transfer function that depends only on |k|. So after an FFT of each plane, the blur is one
small matrix M(|k|) from the specimen's planes to the image's, shared by a ring of frequencies. That is exact along z,
which needs neither an FFT nor padding: only a few free planes of specimen past each end of the stack.

A lopsided PSF has a few such matrices for each ring, M(k) = Σ a_t(angle of k) M_t(|k|), and an inverse for each
frequency would not fit in memory. The harmonics a_t are orthonormal, so Σ M_tᵀM_t is the mean of MᴴM over the ring. Its
inverse is the preconditioner of one step of steepest descent in each iteration of ADMM, from the last answer. Each
frequency is a system of its own, and gets its own exact step length.
"""

import math
from collections.abc import Sequence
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
FIRST_DESCENTS = 3
"""A lopsided blur's first x-step has no answer to start from, and so takes this many steps."""
LEAST_CURVATURE = 1e-30
"""It keeps the step length finite at a frequency that is already solved."""


class RadialTransfer(Protocol):
    """What the optics say. Planes are numbered as in the whole stack."""

    @property
    def pixel_size(self) -> tuple[float, float]: ...

    @property
    def reach(self) -> tuple[int, int, int]: ...

    @property
    def has_missing_cone(self) -> bool: ...

    @property
    def terms(self) -> int: ...

    @property
    def stored_reals(self) -> int: ...

    def harmonics(self, shape: tuple[int, ...], pixel_size: tuple[float, ...]) -> np.ndarray:
        """a as [term, place in the flattened half spectrum of a plane]."""

    def matrices(self, k: np.ndarray, planes: np.ndarray, sources: np.ndarray, bins: tuple[int, ...]) -> np.ndarray:
        """[frequency, image plane, term, source plane], for `k` in cycles per unit of `pixel_size`.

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
        """Each ring has its matrices and an inverse. A lopsided blur also keeps its last u and Au."""
        terms, rings = self.transfer.terms, _RINGS_PER_PIXEL * max(grid_shape[1:])
        of_rings = (terms + 1) * rings * grid_shape[0] ** 2
        return self.transfer.stored_reals + of_rings + (terms > 1) * 2 * math.prod(grid_shape)

    def part(self, first_plane: int) -> "Rings":
        return replace(self, first_plane=self.first_plane + first_plane * self.bins[0])

    def binned(self, bins: tuple[int, ...]) -> "Rings":
        return replace(self, bins=tuple(a * b for a, b in zip(self.bins, bins, strict=True)))

    def operator(self, grid: Grid, space: ArraySpace) -> BlurOperator:
        if self.transfer.terms == 1:
            return _RingOperator(*self._on(grid), grid, space)
        return _LopsidedOperator(*self._on(grid), self._harmonics(grid), grid, space)

    def compiled(self, grid: Grid, transform: Any) -> Any:
        from dtgv_cli.solver.compiled.rings import CompiledLopsidedRings, CompiledRings

        if self.transfer.terms == 1:
            return CompiledRings(*self._on(grid), transform)
        return CompiledLopsidedRings(*self._on(grid), self._harmonics(grid), transform)

    @property
    def _pixel_size(self) -> tuple[float, ...]:
        return tuple(size * count for size, count in zip(self.transfer.pixel_size, self.bins[1:], strict=True))

    def _harmonics(self, grid: Grid) -> np.ndarray:
        return self.transfer.harmonics(grid.shape[1:], self._pixel_size)

    def _on(self, grid: Grid) -> tuple[RingLayout, np.ndarray]:
        """The rings, and for each its M_t side by side.

        The first half of the free planes lies after the stack, and the rest before it.
        """
        layout, planes, depth = RingLayout(grid.shape[1:], self._pixel_size), grid.image_shape[0], grid.shape[0]
        sources = np.arange(depth)
        sources[(planes + depth + 1) // 2 :] -= depth
        in_image, in_specimen = (self.first_plane + self.bins[0] * at for at in (np.arange(planes), sources))
        matrices = self.transfer.matrices(layout.radii, in_image, in_specimen, self.bins)
        return layout, matrices.reshape(len(matrices), planes, -1)


class _RingOperator(BlurOperator):
    """It holds a spectrum as a list, with an array [ring, plane, member] for each run of rings."""

    def __init__(self, layout: RingLayout, matrices: np.ndarray, grid: Grid, space: ArraySpace) -> None:
        super().__init__(grid, space)
        self._runs, self._order, self._unsorted = layout.runs(), space.put(layout.order), space.put(layout.unsorted)
        self._matrices = [space.put(matrices[rings]) for rings, _ in self._runs]
        self._ratio, self._inverses = 0.0, list[Array]()

    def forward(self, u: Array) -> Array:
        return self._from_rings([self._blurred(run, x) for run, x in enumerate(self._to_rings(u))])

    def adjoint(self, blurred: Array) -> Array:
        return self._from_rings([self._gathered(run, y) for run, y in enumerate(self._to_rings(blurred))])

    def solve(self, of_blurred: Array, of_image: Array, rho: float, shift: float | Array) -> tuple[Array, Array]:
        if not isinstance(shift, float):
            return super().solve(of_blurred, of_image, rho, shift)
        if not math.isclose(shift / rho, self._ratio, rel_tol=1e-6):
            self._ratio, self._inverses = shift / rho, [self._inverse(m, shift / rho) for m in self._matrices]
        runs = enumerate(zip(self._to_rings(of_blurred), self._to_rings(of_image), strict=True))
        u, blurred = zip(*(self._solved(run, y / rho, x / rho) for run, (y, x) in runs), strict=True)
        return self._from_rings(u), self._from_rings(blurred)

    def _blurred(self, run: int, x: Array) -> Array:
        return self._times(self._matrices[run], x)

    def _gathered(self, run: int, y: Array) -> Array:
        return self._times(self._matrices[run].mT, y)

    def _solved(self, run: int, y: Array, x: Array) -> tuple[Array, Array]:
        """u and Mu, where (MᴴM + ratio) u = Mᴴy + x."""
        u = self._times(self._inverses[run], self._gathered(run, y) + x)
        return u, self._blurred(run, u)

    def _inverse(self, m: Array, ratio: float) -> Array:
        """(Σ M_tᵀM_t + ratio)⁻¹. The missing cone makes that too ill-conditioned to invert in single precision."""
        precise, depth = self.space.in_float64(), self.grid.shape[0]
        m = precise.xp.reshape(precise.move(m, self.space), (m.shape[0], -1, depth))
        return self.space.move(precise.xp.linalg.inv(m.mT @ m + precise.put(ratio * np.eye(depth))), precise)

    def _times(self, matrices: Array, spectra: Array) -> Array:
        return self.space.xp.astype(matrices, spectra.dtype) @ spectra

    def _to_rings(self, planes: Array) -> list[Array]:
        xp, count = self.space.xp, planes.shape[0]
        spectra = xp.take(xp.reshape(xp.fft.rfftn(planes, axes=(1, 2)), (count, -1)), self._order, axis=1)
        runs = (xp.reshape(spectra[:, columns], (count, rings.stop - rings.start, -1)) for rings, columns in self._runs)
        return [xp.permute_dims(run, (1, 0, 2)) for run in runs]

    def _from_rings(self, runs: Sequence[Array]) -> Array:
        xp, count, (_, height, width) = self.space.xp, runs[0].shape[1], self.grid.shape
        spectra = xp.concat([xp.reshape(xp.permute_dims(run, (1, 0, 2)), (count, -1)) for run in runs], axis=1)
        spectra = xp.reshape(xp.take(spectra, self._unsorted, axis=1), (count, height, -1))
        return xp.fft.irfftn(spectra, s=(height, width), axes=(1, 2))


class _LopsidedOperator(_RingOperator):
    def __init__(
        self, layout: RingLayout, matrices: np.ndarray, harmonics: np.ndarray, grid: Grid, space: ArraySpace
    ) -> None:
        super().__init__(layout, matrices, grid, space)
        self._harmonics = [space.put(layout.of_run(harmonics, run)[:, :, None]) for run in self._runs]
        self._last: dict[int, tuple[Array, Array]] = {}

    def _blurred(self, run: int, x: Array) -> Array:
        terms = self._harmonics[run] * x[:, None, ...]
        return super()._blurred(run, self.space.xp.reshape(terms, (x.shape[0], -1, x.shape[2])))

    def _gathered(self, run: int, y: Array) -> Array:
        xp, harmonics = self.space.xp, self._harmonics[run]
        terms = xp.reshape(super()._gathered(run, y), (*harmonics.shape[:2], -1, y.shape[2]))
        return xp.sum(xp.conj(harmonics) * terms, axis=1)

    def _solved(self, run: int, y: Array, x: Array) -> tuple[Array, Array]:
        xp = self.space.xp

        def dot(a: Array, b: Array) -> Array:
            return xp.sum(xp.real(xp.conj(a) * b), axis=1, keepdims=True)

        u, blurred = self._last.get(run) or (xp.zeros_like(x), xp.zeros_like(y))
        for _ in range(1 if run in self._last else FIRST_DESCENTS):
            residual = self._gathered(run, y - blurred) + x - self._ratio * u
            step = self._times(self._inverses[run], residual)
            blurred_step = self._blurred(run, step)
            curvature = dot(blurred_step, blurred_step) + self._ratio * dot(step, step)
            length = dot(residual, step) / xp.clip(curvature, LEAST_CURVATURE, None)
            u, blurred = u + length * step, blurred + length * blurred_step
        self._last[run] = u, blurred
        return u, blurred
