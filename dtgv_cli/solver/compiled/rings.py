"""The compiled operator of `Rings`. It works in place, and gives each thread a few rings that stay in its cache."""

import math
from collections.abc import Callable

import numpy as np

from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.solver.blurs.ring_layout import RingLayout
from dtgv_cli.solver.blurs.rings import FIRST_DESCENTS, LEAST_CURVATURE
from dtgv_cli.solver.compiled.jit import kernel
from dtgv_cli.solver.compiled.transform import Buffer, Transform

# A thread takes the rings of about so many frequencies at once.
_CHUNK_COLUMNS = 1024


class CompiledRings:
    def __init__(self, layout: RingLayout, matrices: np.ndarray, transform: Transform, terms: int = 1) -> None:
        self.shape, self._transform = (matrices.shape[1], *transform.shape[1:]), transform
        self._real = np.empty(0, transform.complex).real.dtype
        self._order, self._unsorted = layout.order.astype(np.uint32), layout.unsorted.astype(np.uint32)
        self._chunks = layout.runs(_CHUNK_COLUMNS // terms)
        self._m = matrices.astype(self._real, copy=False)
        # Past the optics' cutoff there is nothing to multiply.
        self._passes = np.asarray(self._m.any(axis=(1, 2)))
        self._ratio, self._inverse = 0.0, np.empty(0)

    def forward(self, u: Buffer, au: Buffer) -> None:
        scratch = Buffer.empty(u.values.shape, self._real)
        self._to_rings(u.values, scratch)
        self._each_chunk(scratch, au, self._blur)
        self._from_rings(au)

    def solve(self, au: Buffer, u: Buffer, rho1: float, rho4: float) -> None:
        if not math.isclose(rho4 / rho1, self._ratio, rel_tol=1e-6):
            self._invert(rho4 / rho1)

        def solve_rings(rings: slice, x: np.ndarray, y: np.ndarray) -> None:
            if self._passes[rings].any():
                self._solve(rings, x, y, self._real.type(1 / rho1))
            else:
                x *= self._real.type(1 / rho4)
                y[:] = 0

        for buffer in (au, u):
            self._to_rings(buffer.values, buffer)
        self._each_chunk(u, au, solve_rings)
        for buffer in (au, u):
            self._from_rings(buffer)

    def _blur(self, rings: slice, x: np.ndarray, y: np.ndarray) -> None:
        np.matmul(self._m[rings], x, out=y)

    def _solve(self, rings: slice, x: np.ndarray, y: np.ndarray, scale: np.floating) -> None:
        """x becomes the u of (MᴴM + ratio) u = `scale` (Mᴴy + x), and y becomes Mu."""
        right = self._m[rings].swapaxes(1, 2) @ y
        right += x
        right *= scale
        np.matmul(self._inverse[rings], right, out=x)
        self._blur(rings, x, y)

    def _invert(self, ratio: float) -> None:
        """(Σ M_tᵀM_t + ratio)⁻¹ for each ring."""
        depth = self._transform.shape[0]
        self._ratio, self._inverse = ratio, np.zeros((len(self._m), depth, depth), self._real)

        def invert(chunk: tuple[slice, slice]) -> None:
            if self._passes[rings := chunk[0]].any():
                m = self._m[rings].astype(np.float64).reshape(rings.stop - rings.start, -1, depth)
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
            _gather[self._real](spectrum.view(self._real), self._order, target.flat[band])

        map_threads(of_band, self._bands(target), self._transform.threads)

    def _from_rings(self, buffer: Buffer) -> None:
        def of_band(band: slice) -> None:
            spectrum = np.empty_like(buffer.spectrum[band])
            _gather[self._real](buffer.flat[band], self._unsorted, spectrum.view(self._real))
            self._transform.backward(spectrum, buffer.values[band])

        map_threads(of_band, self._bands(buffer), self._transform.threads)

    def _bands(self, buffer: Buffer) -> list[slice]:
        return [band for band in self._transform.bands if band.start < len(buffer.flat)]


class CompiledLopsidedRings(CompiledRings):
    def __init__(self, layout: RingLayout, matrices: np.ndarray, harmonics: np.ndarray, transform: Transform) -> None:
        super().__init__(layout, matrices, transform, len(harmonics))
        harmonics = harmonics.astype(transform.complex)
        self._harmonics = {chunk[0].start: layout.of_run(harmonics, chunk)[:, :, None].copy() for chunk in self._chunks}
        self._last: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _blur(self, rings: slice, x: np.ndarray, y: np.ndarray) -> None:
        terms = self._harmonics[rings.start] * x.view(self._transform.complex)[:, None]
        np.matmul(self._m[rings], terms.view(self._real).reshape(len(x), -1, x.shape[2]), out=y)

    def _solve(self, rings: slice, x: np.ndarray, y: np.ndarray, scale: np.floating) -> None:
        harmonics, complex_, ratio = self._harmonics[rings.start], self._transform.complex, self._real.type(self._ratio)
        if is_first := rings.start not in self._last:
            self._last[rings.start] = np.zeros(x.shape, self._real), np.zeros(y.shape, self._real)
        u, blurred = self._last[rings.start]
        for _ in range(FIRST_DESCENTS if is_first else 1):
            terms = (self._m[rings].swapaxes(1, 2) @ (scale * y - blurred)).view(complex_)
            terms = terms.reshape(*harmonics.shape[:2], x.shape[1], -1)
            terms *= harmonics.conj()
            residual = terms.sum(axis=1).view(self._real) + scale * x - ratio * u
            step, blurred_step = self._inverse[rings] @ residual, np.empty_like(blurred)
            self._blur(rings, step, blurred_step)
            curvature = _dot(blurred_step, blurred_step) + ratio * _dot(step, step)
            length = np.repeat(_dot(residual, step) / np.maximum(curvature, LEAST_CURVATURE), 2, axis=1)[:, None]
            u += length * step
            blurred += length * blurred_step
        x[:], y[:] = u, blurred


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The real part of the inner product over the planes, for each ring and member."""
    products = np.einsum("rzm,rzm->rm", a, b)
    return products[:, ::2] + products[:, 1::2]


@kernel("void({real}[:, ::1], uint32[::1], {real}[:, ::1])")
def _gather(sources: np.ndarray, order: np.ndarray, targets: np.ndarray) -> None:
    """It takes complex rows as real ones, and is twice as quick as NumPy's `take`."""
    for plane in range(len(sources)):
        source, target = sources[plane], targets[plane]
        for j in range(order.size):
            at = np.uint64(2 * order[j])
            target[2 * j], target[2 * j + 1] = source[at], source[at + np.uint64(1)]
