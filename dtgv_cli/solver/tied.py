"""The x-step where u and v are tied: (ρ1 AᵀA + ρ4) u = r through the blur, and (ρ3 ∇²ᵀ∇² + ρ5) v = r by FFTs."""

import numpy as np

from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.solver.differences import hessian_power
from dtgv_cli.solver.problem import ROOT_FLOOR, Data, Penalties, Regulariser
from dtgv_cli.solver.rows import replace_image
from dtgv_cli.solver.transform import Buffer, Transform


class Tied:
    """To save memory, a sweep turns `au` and `u` into their own right-hand sides. That of v goes to `rhs`."""

    def __init__(self, data: Data, start: np.ndarray, root: bool, threads: int) -> None:
        self._image_shape, self._real, self.root = data.b.shape, data.b.dtype, root
        self._transform = Transform(data.grid, self._real, threads)
        self._blur = data.blur.on(self._transform, data.b.shape)
        self.au, self.u = Buffer.empty(self._blur.shape, self._real), Buffer.empty(data.grid, self._real)
        np.maximum(start, 0, out=self.u.values)
        self._blur.forward(self.u, self.au)
        self.v, self.rhs = self.u.values.copy(), Buffer.empty(data.grid, self._real)
        if root:
            self.v += ROOT_FLOOR
            np.sqrt(self.v, out=self.v)
            self.v *= 2
        self._key: object = None
        self._sums = np.zeros((data.grid[0], 2))

    def image(self, region: tuple[slice, ...]) -> np.ndarray:
        """From v, which the regulariser has seen. At the minimiser that is u."""
        if not self.root:
            return self.v[region]
        u = np.maximum(self.v[region], 0)
        u *= 0.5
        np.square(u, out=u)
        u -= ROOT_FLOOR
        return np.maximum(u, 0, out=u)

    @property
    def blurred(self) -> np.ndarray:
        return self.au.values

    def predict(self) -> np.ndarray:
        """The blur of `image`. Early in a solve Au is closer to the data, since its u may still be negative."""
        u, au = (Buffer.empty(one.values.shape, self._real) for one in (self.u, self.au))
        u.values[:] = self.image(())
        self._blur.forward(u, au)
        return au.values

    def prepare(self, regulariser: Regulariser, penalties: Penalties) -> None:
        transform, t, self._rho = self._transform, regulariser.tensor_matrix(), penalties.rho
        key = t.tobytes(), self._rho[2], self._rho[4]
        if key == self._key:
            return

        def invert(strip: slice) -> np.ndarray:
            matrix = self._rho[2] * hessian_power(transform.frequencies(strip), t, self._real)
            matrix += self._rho[4]
            return np.reciprocal(matrix, out=matrix)

        self._key, self._inverse = key, []
        self._inverse = map_threads(invert, transform.strips, transform.threads)

    def solve(self) -> tuple[float, float]:
        """Overwrite x, and return ‖u − previous u‖ and ‖previous u‖ over the image."""
        self._blur.solve(self.au, self.u, self._rho[0], self._rho[3])

        def divide(n: int, f: np.ndarray) -> None:
            f[0] *= self._inverse[n]

        def keep(_: int, rows: slice, new: np.ndarray) -> None:
            replace_image(new, self.v[rows], self._image_shape, self.root, self._sums[rows])

        self._transform.filter([self.rhs.values], [self.rhs.spectrum], divide, keep)
        change, size = np.sqrt(self._sums[: self._image_shape[0]].sum(axis=0))
        return float(change), float(size)
