"""The sweep for the paper's stencil: backward differences, with x = (u, w)."""

import math

import numpy as np

from dtgv_cli.arrays.threads import map_threads, split
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.compiled.jit import kernel, part
from dtgv_cli.solver.compiled.rows import (
    AU,
    W1,
    W2,
    U,
    advance_row,
    combine_rows,
    data_row,
    field_planes,
    matrix_in_xy,
    padded_data,
    positivity_row,
    scale_row,
    settle_row,
    sum_row,
    tensor_prox_row,
    threshold_row,
    vector_prox_row,
)


@part
def gradient_row(row: np.ndarray, above: np.ndarray, m: np.ndarray, along: np.ndarray, across: np.ndarray) -> None:
    """A row of ∇̃ = M (Dx, Dy), on the periodic grid."""
    m00, m01, m10, m11 = m[0], m[1], m[2], m[3]
    dx, dy = row[0] - row[row.size - 1], row[0] - above[0]
    along[0], across[0] = m00 * dx + m01 * dy, m10 * dx + m11 * dy
    for j in range(row.size - 1):
        dx, dy = row[j + 1] - row[j], row[j + 1] - above[j + 1]
        along[j + 1], across[j + 1] = m00 * dx + m01 * dy, m10 * dx + m11 * dy


@part
def add_adjoint_row(along: np.ndarray, across: np.ndarray, m: np.ndarray, row: np.ndarray, above: np.ndarray) -> None:
    """Add what one row of a vector field gives to ∇̃ᵀ of it: a part in its own row, and a part in the row above."""
    m00, m01, m10, m11 = m[0], m[1], m[2], m[3]
    last = row.size - 1
    for j in range(last):
        row[j] += m00 * (along[j] - along[j + 1]) + m10 * (across[j] - across[j + 1])
    row[last] += m00 * (along[last] - along[0]) + m10 * (across[last] - across[0])
    for j in range(row.size):
        vertical = m01 * along[j] + m11 * across[j]
        row[j] += vertical
        above[j] -= vertical


@kernel("void({real}[:, ::1], {real}[::1], {real}[:, :, ::1])")
def gradient(u: np.ndarray, m: np.ndarray, w: np.ndarray) -> None:
    """w = ∇̃u."""
    for i in range(u.shape[0]):
        gradient_row(u[i], u[i - 1], m, w[0, i], w[1, i])


@kernel(
    "void({real}[:, :, ::1], {real}[:, ::1], {real}[:, ::1], {real}[::1], {real}[::1], {real}[:, :, ::1],"
    " {real}[:, ::1], int64, int64, int64, int64, {real}[:, :, ::1], {real}[:, :, ::1], {real}[:, :, ::1],"
    " float64[::1], {real}[:, :, ::1])"
)
def _backward_rows(
    x: np.ndarray,
    b: np.ndarray,
    weight: np.ndarray,
    gamma: np.ndarray,
    m: np.ndarray,
    field: np.ndarray,
    blocks: np.ndarray,
    start: int,
    stop: int,
    image_height: int,
    image_width: int,
    state: np.ndarray,
    rhs: np.ndarray,
    carry: np.ndarray,
    residuals: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Sweep the rows from `start` to `stop`, and give each row's ‖Hx − z‖² in `residuals`.

    What the first row owes to the right-hand side's row above is added to `carry`, since that row is another thread's.
    `field` is the regulariser's, or empty.
    """
    real = x.dtype.type
    one, root_half = real(1), real(math.sqrt(0.5))
    hx, z, spare, residual, c0, c1 = scratch[0], scratch[1], scratch[2, 0], scratch[2, 1], scratch[2, 2], scratch[2, 3]
    for i in range(start, stop):
        if i in (start, image_height):
            threshold_row(blocks[1], image_width * (i < image_height), c0)
            threshold_row(blocks[2], image_width * (i < image_height), c1)
        owed, up = (carry, 0) if i == start else (rhs, i - 1)
        data_row(x[AU, i], b[i], weight[i], gamma, blocks[0], state[0, i], rhs[AU, i], residual)
        positivity_row(x[U, i], blocks[3], state[6, i], rhs[U, i], residual)

        gradient_row(x[U, i], x[U, i - 1], m, hx[0], hx[1])
        for k in range(2):
            combine_rows(one, hx[k], -one, x[W1 + k, i])
            advance_row(hx[k], blocks[1], state[1 + k, i])
        vector_prox_row(state[1, i], state[2, i], field, i, c0, z)
        for k in range(2):
            settle_row(z[k], blocks[1], state[1 + k, i], hx[k], residual)
            scale_row(-one, hx[k], rhs[W1 + k, i])
        add_adjoint_row(hx[0], hx[1], m, rhs[U, i], owed[U, up])

        # The two equal rows of Ẽ are one row, scaled by √2.
        gradient_row(x[W1, i], x[W1, i - 1], m, hx[0], hx[1])
        gradient_row(x[W2, i], x[W2, i - 1], m, spare, hx[2])
        combine_rows(root_half, hx[1], root_half, spare)
        for k in range(3):
            advance_row(hx[k], blocks[2], state[3 + k, i])
        tensor_prox_row(state[3, i], state[4, i], state[5, i], field, i, c1, z)
        for k in range(3):
            settle_row(z[k], blocks[2], state[3 + k, i], hx[k], residual)
        scale_row(root_half, hx[1], spare)
        add_adjoint_row(hx[0], spare, m, rhs[W1, i], owed[W1, up])
        add_adjoint_row(spare, hx[2], m, rhs[W2, i], owed[W2, up])
        residuals[i] = sum_row(residual, image_width)


class BackwardSweep:
    def __init__(self, problem: Problem, threads: int) -> None:
        self._image_shape, self._threads, self._real = problem.grid.image_shape, threads, problem.data.b.dtype
        height, width = problem.grid.shape
        self.state = np.zeros((7, height, width), self._real)
        self.x, self.rhs = (np.empty((4, height, width), self._real) for _ in range(2))
        self.arrays_of_state = self.state, self.x
        self.residuals = np.zeros(height)
        self._bands = split(height, threads)
        self._carry = np.zeros((len(self._bands), 4, 1, width), self._real)
        self._scratch = np.zeros((len(self._bands), 3, 4, width), self._real)

    def set_data(self, problem: Problem) -> None:
        self._padded = padded_data(problem)

    def set_regulariser(self, problem: Problem, restarts: bool) -> None:
        """A restart begins from w = ∇̃u, with no multipliers on z2 and z3."""
        self._field = field_planes(problem, self._threads)
        if restarts:
            self.state[1:6] = 0
            self._m = matrix_in_xy(problem).ravel().astype(self._real)
            gradient[self._real](self.x[U], self._m, self.x[W1:])

    def run(self, blocks: np.ndarray, tikhonov: tuple[float, float]) -> None:
        def sweep_band(k: int) -> None:
            _backward_rows[self._real](
                *(self.x, *self._padded, self._m, self._field, blocks),
                *(self._bands[k].start, self._bands[k].stop, *self._image_shape),
                *(self.state, self.rhs, self._carry[k], self.residuals, self._scratch[k]),
            )

        map_threads(sweep_band, range(len(self._bands)), self._threads)
        for band, carry in zip(self._bands, self._carry, strict=True):
            self.rhs[:, band.start - 1] += carry[:, 0]
        self._carry.fill(0)
