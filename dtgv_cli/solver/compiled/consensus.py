"""The x-step of `ConsensusSplitting`: (ρ1 AᵀA + ρ4) u = r through the blur, and (ρ3 ∇²ᵀ∇² + ρ5) v = r by FFTs."""

from typing import Protocol

import numpy as np

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.space import ArraySpace
from dtgv_cli.model.differences import hessian_power_in_factors
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.compiled.change import replace_image
from dtgv_cli.solver.compiled.jit import kernel
from dtgv_cli.solver.compiled.lanes import REALS, read, write, zero_for
from dtgv_cli.solver.compiled.shifts import CompiledShifts
from dtgv_cli.solver.compiled.transform import Buffer, Transform


class CompiledOperator(Protocol):
    """A `BlurOperator` that works in place."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of Au."""

    def forward(self, u: Buffer, au: Buffer) -> None: ...

    def solve(self, au: Buffer, u: Buffer, rho1: float, rho4: float) -> None:
        """From r1 and r4 to Au and u, where (ρ1 AᵀA + ρ4) u = Aᵀ r1 + r4."""


class _InNumpy:
    """The `CompiledOperator` of a blur that has none of its own."""

    def __init__(self, problem: Problem) -> None:
        self._operator = problem.blur.operator(problem.grid, ArraySpace(problem.data.b.dtype))
        self.shape = self._operator.forward(np.zeros(problem.grid.shape, problem.data.b.dtype)).shape

    def forward(self, u: Buffer, au: Buffer) -> None:
        au.values[:] = self._operator.forward(u.values)

    def solve(self, au: Buffer, u: Buffer, rho1: float, rho4: float) -> None:
        u.values[:], au.values[:] = self._operator.solve(au.values, u.values, rho1, rho4)


class ConsensusStep:
    """To save memory, a sweep turns `au` and `u` into their own right-hand sides. That of v is added to `rhs`."""

    def __init__(self, problem: Problem, threads: int) -> None:
        self._image_shape, self._real = problem.grid.image_shape, problem.data.b.dtype
        self._regulariser, self.square_root = problem.regulariser, problem.regulariser.square_root
        shape, self._transform = problem.grid.shape, Transform(problem.grid.shape, self._real, threads)
        self._blur: CompiledOperator = problem.blur.compiled(problem.grid, self._transform) or _InNumpy(problem)
        self.au, self.u = Buffer.empty(self._blur.shape, self._real), Buffer.empty(shape, self._real)
        np.maximum(problem.start(), 0, out=self.u.values)
        self._shifts = CompiledShifts(problem.shifts, self._blur.shape, self._transform)
        self._blur.forward(self.u, self.au)
        self._shifts.move(self.au.values)
        self.v, self.rhs = np.empty(shape, self._real), Buffer.empty(shape, self._real)

        def begin(band: Band) -> None:
            self.v[band.rows], self.rhs.flat[band.rows] = self._regulariser.penalised(self.u.values[band.rows]), 0

        map_bands(begin, shape, 0, threads)
        self._m = np.empty(0)
        self._sums = np.zeros((shape[0], 2))

    @property
    def blurred(self) -> np.ndarray:
        return self.au.values

    def predicted(self) -> np.ndarray:
        u, au = (Buffer.empty(one.values.shape, self._real) for one in (self.u, self.au))
        u.values[:] = self._regulariser.image_of(np, self.v)
        self._blur.forward(u, au)
        self._shifts.move(au.values)
        return au.values

    def prepare(self, problem: Problem, rho: tuple[float, ...]) -> None:
        transform, m, self._rho = self._transform, problem.regulariser.derivative_matrix(), rho

        def power_of(strip: slice) -> tuple[np.ndarray, np.ndarray]:
            of_rows, of_columns = hessian_power_in_factors(transform.frequencies(strip), m)
            return of_rows.astype(self._real), of_columns.astype(self._real)

        if not np.array_equal(m, self._m):
            self._m, self._hessian_power = m, list(map(power_of, transform.strips))

    def solve(self) -> tuple[float, float]:
        """Overwrite x, and return ‖u − previous u‖ and ‖previous u‖ over the image."""
        self._shifts.move(self.au.values, back=True)
        self._blur.solve(self.au, self.u, self._rho[0], self._rho[3])
        self._shifts.move(self.au.values)

        def divide(n: int, f: np.ndarray) -> None:
            scratch = np.empty(f.shape[2], self._real)
            _divide[self._real](f[0].view(self._real), *self._hessian_power[n], self._rho[2], self._rho[4], scratch)

        def keep(rows: slice) -> None:
            replace_image(self.rhs.values[rows], self.v[rows], self._image_shape, self.square_root, self._sums[rows])
            # These rows are still in the cache, so it is cheapest to clear them now.
            self.rhs.flat[rows] = 0

        self._transform.filter([self.rhs.values], [self.rhs.spectrum], divide, [self.rhs.values], keep)
        change, size = np.sqrt(self._sums[: self._image_shape[0]].sum(axis=0))
        return float(change), float(size)


@kernel("void({real}[:, ::1], {real}[:, ::1], {real}[:, :, ::1], {real}, {real}, {real}[::1])")
def _divide(
    spectrum: np.ndarray, of_rows: np.ndarray, of_columns: np.ndarray, rho3: float, rho5: float, inverse: np.ndarray
) -> None:
    """It takes complex rows as real ones. `inverse` is scratch for one row."""
    for i in range(len(spectrum)):
        for j in range(0, inverse.size, REALS):
            power = zero_for(spectrum)
            for k in range(len(of_columns)):
                entry = read(of_columns[k, 0], j) + of_rows[i, 0] * read(of_columns[k, 1], j)
                entry = entry + of_rows[i, 1] * read(of_columns[k, 2], j)
                power = power + entry * entry
            write(inverse, j, 1.0 / (rho3 * power + rho5))
        row = spectrum[i]
        for j in range(inverse.size):
            row[2 * j], row[2 * j + 1] = inverse[j] * row[2 * j], inverse[j] * row[2 * j + 1]
