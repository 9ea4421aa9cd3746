"""The sweep for the paper's stencil: backward differences, with x = (u, w)."""

import numpy as np

from dtgv_cli.arrays.threads import map_threads, split
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.compiled import prox
from dtgv_cli.solver.compiled.centred import matrix_in_xy, matrix_prox
from dtgv_cli.solver.compiled.jit import kernel, part
from dtgv_cli.solver.compiled.lanes import REALS, load, read, total, where_first, write, zero_for
from dtgv_cli.solver.compiled.norm import ANISOTROPY, NORM, cells_of_norm, new_spread_norm, spread_norm, threshold_at
from dtgv_cli.solver.compiled.prox import ROOT_HALF
from dtgv_cli.solver.compiled.terms import (
    AU,
    DATA,
    THRESHOLD,
    W1,
    W2,
    U,
    advanced,
    data_planes,
    data_row,
    measured_in_row,
    new_state,
    positivity_row,
    settled,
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


@part
def _derivatives_row(
    w1: np.ndarray,
    w2: np.ndarray,
    gradients: np.ndarray,
    inside: int,
    spread: np.ndarray,
    is_directed: bool,
    blocks: np.ndarray,
    state: np.ndarray,
    rhs: tuple[np.ndarray, np.ndarray],
) -> float:
    """Turn the `gradients` of u, w1 and w2 into what their adjoints take. Return the terms' ‖Hx − z‖² in the image."""
    gaps, of_vector, of_matrix = zero_for(gradients), blocks[1], blocks[2]
    for chunk in range(len(state)):
        s, j = state[chunk], chunk * REALS
        x, y = read(gradients[0], j) - read(w1, j), read(gradients[1], j) - read(w2, j)
        p, q = advanced(s, 0, x, of_vector), advanced(s, 1, y, of_vector)
        c = threshold_at(spread, j, inside, of_vector[THRESHOLD])
        if is_directed:
            z = prox.plane_vector_norm(p, q, load(spread, 1, j), load(spread, 0, j), load(spread, ANISOTROPY, j), c)
        else:
            kept = prox.euclidean_factor(p * p + q * q, c)
            z = kept * p, kept * q
        gap = (x - z[0]) * (x - z[0]) + (y - z[1]) * (y - z[1])
        x, y = settled(s, 0, p, z[0], of_vector), settled(s, 1, q, z[1], of_vector)
        write(gradients[0], j, x)
        write(gradients[1], j, y)
        write(rhs[0], j, 0.0 - x)
        write(rhs[1], j, 0.0 - y)

        # The two equal rows of Ẽ are one row, scaled by √2.
        xx, yy = read(gradients[2], j), read(gradients[5], j)
        xy = ROOT_HALF * (read(gradients[3], j) + read(gradients[4], j))
        h = advanced(s, 2, xx, of_matrix), advanced(s, 3, xy, of_matrix), advanced(s, 4, yy, of_matrix)
        c = threshold_at(spread, j, inside, of_matrix[THRESHOLD])
        e = matrix_prox(h[0], h[1], h[2], spread, j, is_directed, c)
        xx, xy, yy = xx - e[0], xy - e[1], yy - e[2]
        gaps = gaps + where_first(inside - j, gap + xx * xx + xy * xy + yy * yy, 0.0)
        write(gradients[2], j, settled(s, 2, h[0], e[0], of_matrix))
        write(gradients[3], j, ROOT_HALF * settled(s, 3, h[1], e[1], of_matrix))
        write(gradients[5], j, settled(s, 4, h[2], e[2], of_matrix))
    return total(gaps)


@kernel(
    f"void({{real}}[:, :, ::1], {DATA}, {NORM}, {{real}}[::1], {{real}}[:, ::1], UniTuple({{real}}[:, :, :, ::1], 3),"
    " {real}[:, :, ::1], int64, int64, {real}[:, :, ::1], float64[::1], {real}[:, ::1], {real}[:, ::1])"
)
def _backward_rows(
    x: np.ndarray,
    data: tuple[np.ndarray, ...],
    norm: tuple,
    m: np.ndarray,
    blocks: np.ndarray,
    states: tuple[np.ndarray, ...],
    rhs: np.ndarray,
    start: int,
    stop: int,
    carry: np.ndarray,
    residuals: np.ndarray,
    g: np.ndarray,
    spread: np.ndarray,
) -> None:
    """Sweep the rows from `start` to `stop`, and give each row's ‖Hx − z‖² in `residuals`. `g` is six rows of scratch.

    What the first row owes to the right-hand side's row above is added to `carry`, since that row is another thread's.
    """
    of_data, of_image, of_derivatives = states
    for i in range(start, stop):
        (owed, up), inside = (carry, 0) if i == start else (rhs, i - 1), measured_in_row(data, 0, i)
        residuals[i] = data_row(data, 0, i, x[AU, i], blocks[0], of_data[i], rhs[AU, i])
        residuals[i] += positivity_row(x[U, i], inside, blocks[3], of_image[i], rhs[U, i])
        for k in range(3):
            gradient_row(x[U + k, i], x[U + k, i - 1], m, g[2 * k], g[2 * k + 1])
        spread_norm(norm, 0, i, i == start, spread)
        residuals[i] += _derivatives_row(
            x[W1, i], x[W2, i], g, inside, spread, norm[4], blocks, of_derivatives[i], (rhs[W1, i], rhs[W2, i])
        )
        add_adjoint_row(g[0], g[1], m, rhs[U, i], owed[U, up])
        add_adjoint_row(g[2], g[3], m, rhs[W1, i], owed[W1, up])
        add_adjoint_row(g[3], g[5], m, rhs[W2, i], owed[W2, up])


class BackwardSweep:
    def __init__(self, problem: Problem, threads: int) -> None:
        (height, width), self._threads, self._real = problem.grid.shape, threads, problem.data.b.dtype
        self._states = tuple(new_state((height, width), entries, self._real) for entries in (1, 1, 5))
        self.x, self.rhs = (np.empty((4, height, width), self._real) for _ in range(2))
        self.arrays_of_state = *self._states, self.x
        self._residuals = np.zeros(height)
        self._bands = split(height, threads)
        self._carry = np.zeros((len(self._bands), 4, 1, width), self._real)
        self._scratch = [(np.zeros((6, width), self._real), new_spread_norm(width, self._real)) for _ in self._bands]

    def set_data(self, problem: Problem) -> None:
        self._data = data_planes(problem.data)

    def set_regulariser(self, problem: Problem, restarts: bool) -> None:
        """A restart begins from w = ∇̃u, with no multipliers on z2 and z3."""
        self._norm = cells_of_norm(problem)
        if restarts:
            self._states[2].fill(0)
            self._m = matrix_in_xy(problem).ravel().astype(self._real)
            gradient[self._real](self.x[U], self._m, self.x[W1:])

    def run(self, blocks: np.ndarray, tikhonov: tuple[float, float]) -> float:
        def sweep_band(k: int) -> None:
            _backward_rows[self._real](
                *(self.x, self._data, self._norm, self._m, blocks, self._states, self.rhs),
                *(self._bands[k].start, self._bands[k].stop, self._carry[k], self._residuals, *self._scratch[k]),
            )

        map_threads(sweep_band, range(len(self._bands)), self._threads)
        for band, carry in zip(self._bands, self._carry, strict=True):
            self.rhs[:, band.start - 1] += carry[:, 0]
        self._carry.fill(0)
        return float(self._residuals.sum())
