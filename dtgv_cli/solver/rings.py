"""Blur by a round PSF that has no end, and may change with depth.

Such a PSF has a real 2-D transfer function that depends only on |k|. So after an FFT of each plane, the blur is one
small matrix M(|k|) from the specimen's planes to the image's, shared by a ring of frequencies. That is exact along z,
which needs neither an FFT nor padding: only a few free planes of specimen past each end of the stack.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.solver.transform import Buffer, Transform

# In steps of the spectrum. Rings are narrower still within this radius, where the haze changes fastest with k.
_RING_WIDTH, _NARROW_RADIUS = 0.45, 12
_MOST_MEMBERS, _CHUNK_COLUMNS = 256, 1024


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
class Rings:
    transfer: RadialTransfer
    first_plane: int = 0
    bins: tuple[int, ...] = (1, 1, 1)

    @property
    def reach(self) -> tuple[int, ...]:
        return tuple(-(-reach // size) for reach, size in zip(self.transfer.reach, self.bins, strict=True))

    @property
    def has_missing_cone(self) -> bool:
        return self.transfer.has_missing_cone

    def part(self, first_plane: int) -> "Rings":
        return replace(self, first_plane=self.first_plane + first_plane * self.bins[0])

    def binned(self, bins: tuple[int, ...]) -> "Rings":
        return replace(self, bins=tuple(a * b for a, b in zip(self.bins, bins, strict=True)))

    def on(self, transform: Transform, image_shape: tuple[int, ...]) -> "RingOperator":
        return RingOperator(self, transform, image_shape[0])


class RingOperator:
    """The spectra are sorted by |k|. Runs of rings with equally many members then go through one batched product."""

    def __init__(self, blur: Rings, transform: Transform, planes: int) -> None:
        depth, height, width = transform.shape
        self.shape, self._transform = (planes, height, width), transform
        self._real = np.empty(0, transform.complex).real.dtype
        dy, dx = (size * count for size, count in zip(blur.transfer.pixel_size, blur.bins[1:], strict=True))
        k = np.hypot(np.fft.fftfreq(height, dy)[:, None], np.fft.rfftfreq(width, dx)).ravel()
        self._order = np.argsort(k, kind="stable")
        self._unsorted, k = np.argsort(self._order), k[self._order]
        self._chunks, edges = _chunks(len(k), max(height * dy, width * dx) / min(height * dy, width * dx))
        sources = np.arange(depth)
        sources[(planes + depth + 1) // 2 :] -= depth
        in_image, in_specimen = (blur.first_plane + blur.bins[0] * at for at in (np.arange(planes), sources))
        middles = np.add.reduceat(k, edges[:-1]) / np.diff(edges)
        self._m = blur.transfer.matrices(middles, in_image, in_specimen, blur.bins).astype(self._real, copy=False)
        # Past the optics' cutoff there is nothing to multiply.
        self._passes = np.asarray(self._m.any(axis=(1, 2)))
        self._ratio, self._inverse = 0.0, np.empty(0)

    def forward(self, u: Buffer, au: Buffer) -> None:
        scratch = Buffer.empty(u.values.shape, self._real)
        self._to_rings(u.values, scratch)
        self._each_chunk(scratch, au, lambda rings, x, y: np.matmul(self._m[rings], x, out=y))
        self._from_rings(au)

    def adjoint(self, au: Buffer, u: Buffer) -> None:
        scratch = Buffer.empty(au.values.shape, self._real)
        self._to_rings(au.values, scratch)
        self._each_chunk(u, scratch, lambda rings, x, y: np.matmul(self._m[rings].swapaxes(1, 2), y, out=x))
        self._from_rings(u)

    def solve(self, au: Buffer, u: Buffer, rho1: float, rho4: float) -> None:
        if not math.isclose(rho4 / rho1, self._ratio, rel_tol=1e-6):
            self._invert(rho4 / rho1)
        scale = self._real.type(1 / rho1)

        def solve_rings(rings: slice, x: np.ndarray, y: np.ndarray) -> None:
            if not self._passes[rings].any():
                x *= self._real.type(1 / rho4)
                y[:] = 0
                return
            m = self._m[rings]
            right = m.swapaxes(1, 2) @ y
            right += x
            right *= scale
            np.matmul(self._inverse[rings], right, out=x)
            np.matmul(m, x, out=y)

        for buffer in (au, u):
            self._to_rings(buffer.values, buffer)
        self._each_chunk(u, au, solve_rings)
        for buffer in (au, u):
            self._from_rings(buffer)

    def _invert(self, ratio: float) -> None:
        """(MᵀM + ratio)⁻¹ for each ring."""
        depth = self._m.shape[2]
        self._ratio, self._inverse = ratio, np.zeros((len(self._m), depth, depth), self._real)

        def invert(chunk: tuple[slice, slice]) -> None:
            if self._passes[rings := chunk[0]].any():
                m = self._m[rings].astype(np.float64)
                self._inverse[rings] = np.linalg.inv(m.swapaxes(1, 2) @ m + ratio * np.eye(depth))

        map_threads(invert, self._chunks, self._transform.threads)

    def _each_chunk(self, u: Buffer, au: Buffer, function: Callable[[slice, np.ndarray, np.ndarray], object]) -> None:
        """`function` gets some rings, and both spectra as [ring, plane, real and imaginary parts of the members]."""

        def of_chunk(chunk: tuple[slice, slice]) -> None:
            rings, columns = chunk
            x, y = (
                one.flat[:, 2 * columns.start : 2 * columns.stop].reshape(len(one.flat), rings.stop - rings.start, -1)
                for one in (u, au)
            )
            function(rings, x.swapaxes(0, 1), y.swapaxes(0, 1))

        map_threads(of_chunk, self._chunks, self._transform.threads)

    def _to_rings(self, values: np.ndarray, target: Buffer) -> None:
        def of_band(band: slice) -> None:
            spectrum = np.empty_like(target.spectrum[band])
            self._transform.forward(values[band], spectrum)
            spectrum.take(self._order, axis=1, out=target.spectrum[band], mode="clip")

        map_threads(of_band, self._bands(target), self._transform.threads)

    def _from_rings(self, buffer: Buffer) -> None:
        def of_band(band: slice) -> None:
            spectrum = buffer.spectrum[band].take(self._unsorted, axis=1, mode="clip")
            buffer.values[band] = self._transform.backward(spectrum)

        map_threads(of_band, self._bands(buffer), self._transform.threads)

    def _bands(self, buffer: Buffer) -> list[slice]:
        return [band for band in self._transform.bands if band.start < len(buffer.flat)]


def _chunks(count: int, aspect: float) -> tuple[list[tuple[slice, slice]], np.ndarray]:
    """Runs of rings of equal size, as their numbers and their columns. And the first column of each ring.

    `aspect` is the ratio of the spectrum's coarser step to its finer one.
    """
    sizes, start = list[int](), 0
    while start < count:
        # A half disc of this radius, in the finer steps, holds the frequencies so far.
        radius = math.sqrt(2 * start * aspect / math.pi)
        members = math.pi * radius / aspect * _RING_WIDTH * min(radius / _NARROW_RADIUS, 1)
        # Few sizes make long runs.
        sizes.append(min(2 ** int(math.log2(max(members, 1))), _MOST_MEMBERS, count - start))
        start += sizes[-1]
    edges, chunks, first = np.cumsum([0, *sizes]), [], 0
    for size, run in itertools.groupby(sizes):
        end, step = first + len(list(run)), max(_CHUNK_COLUMNS // size, 1)
        for low in range(first, end, step):
            high = min(low + step, end)
            chunks.append((slice(low, high), slice(int(edges[low]), int(edges[high]))))
        first = end
    return chunks, edges
