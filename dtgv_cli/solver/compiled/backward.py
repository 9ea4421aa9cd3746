"""The sweep for the paper's stencil: backward differences, with x = (u, w)."""

from typing import Any

import numpy as np

from dtgv_cli.arrays.threads import map_threads, split
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.compiled import prox
from dtgv_cli.solver.compiled.centred import finish_matrix, matrix_in_xy, pose_matrix
from dtgv_cli.solver.compiled.jit import kernel, part
from dtgv_cli.solver.compiled.lanes import REALS, load, read, store, total, where_first, write, zero_for
from dtgv_cli.solver.compiled.norm import ANISOTROPY, NORM, cells_of_norm, spread_norm, threshold_at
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
    new_scratch,
    new_state,
    positivity_row,
    settled,
)
from dtgv_cli.solver.prox import MATRIX_STEPS, VECTOR_STEPS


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
def _vector_row(
    w: tuple[np.ndarray, np.ndarray],
    g: np.ndarray,
    inside: int,
    scratch: np.ndarray,
    is_directed: bool,
    block: np.ndarray,
    state: np.ndarray,
    rhs_w: tuple[np.ndarray, np.ndarray],
) -> float:
    """Turn the two rows of g = ∇̃u into ρ (z2 − μ2), and write the share of w. Return ‖Hx − z2‖² in the image."""
    spread, work, gaps = scratch[0], scratch[1], zero_for(g)
    for j in range(0, g.shape[1], REALS):
        s, c = state[j // REALS], threshold_at(spread, j, inside, block[THRESHOLD])
        x, y = (
            advanced(s, 0, read(g[0], j) - read(w[0], j), block),
            advanced(s, 1, read(g[1], j) - read(w[1], j), block),
        )
        if is_directed:
            t_y, t_x, a = load(spread, 0, j), load(spread, 1, j), load(spread, ANISOTROPY, j)
            along, across = t_x * x + t_y * y, t_x * y - t_y * x
            prox.pose_directed(work, j, along * along, across * across, zero_for(g), a, c)
        else:
            store(work, 0, j, prox.euclidean_factor(x * x + y * y, c))
    if is_directed:
        prox.solve_directed(work, VECTOR_STEPS)
    for j in range(0, g.shape[1], REALS):
        s = state[j // REALS]
        x, y = load(s, 0, 0), load(s, 1, 0)
        if is_directed:
            t_y, t_x, factors = load(spread, 0, j), load(spread, 1, j), prox.directed_factors(work, j)
            along, across = factors[0] * (t_x * x + t_y * y), factors[1] * (t_x * y - t_y * x)
            z = t_x * along - t_y * across, t_y * along + t_x * across
        else:
            z = load(work, 0, j) * x, load(work, 0, j) * y
        for k in range(2):
            gap, rhs = read(g[k], j) - read(w[k], j) - z[k], settled(s, k, z[k], block)
            gaps = gaps + where_first(inside - j, gap * gap, 0.0)
            write(g[k], j, rhs)
            write(rhs_w[k], j, 0.0 - rhs)
    return total(gaps)


@part
def _matrix_row(
    g: np.ndarray, inside: int, scratch: np.ndarray, is_directed: bool, block: np.ndarray, state: np.ndarray
) -> float:
    """The same for z3, from the four rows of g = ∇̃w. The two equal rows of Ẽw count as one, scaled by √2."""
    gaps = zero_for(g)
    for j in range(0, g.shape[1], REALS):
        s, xy = state[j // REALS], ROOT_HALF * (read(g[1], j) + read(g[2], j))
        write(g[1], j, xy)
        h = advanced(s, 0, read(g[0], j), block), advanced(s, 1, xy, block), advanced(s, 2, read(g[3], j), block)
        pose_matrix(h, scratch, j, is_directed, threshold_at(scratch[0], j, inside, block[THRESHOLD]))
    if is_directed:
        prox.solve_directed(scratch[1], MATRIX_STEPS)
    for j in range(0, g.shape[1], REALS):
        s = state[j // REALS]
        z = finish_matrix(s, scratch, j, is_directed)
        xx, xy, yy = read(g[0], j) - z[0], read(g[1], j) - z[1], read(g[3], j) - z[2]
        gaps = gaps + where_first(inside - j, xx * xx + xy * xy + yy * yy, 0.0)
        write(g[0], j, settled(s, 0, z[0], block))
        write(g[1], j, ROOT_HALF * settled(s, 1, z[1], block))
        write(g[3], j, settled(s, 2, z[2], block))
    return total(gaps)


@kernel(
    f"void({{real}}[:, :, ::1], {DATA}, {NORM}, {{real}}[::1], {{real}}[:, ::1], UniTuple({{real}}[:, :, :, ::1], 4),"
    " {real}[:, :, ::1], int64, int64, {real}[:, :, ::1], float64[::1], {real}[:, ::1], {real}[:, :, ::1])"
)
def _backward_rows(
    x: np.ndarray,
    data: tuple[np.ndarray, ...],
    norm: tuple[Any, ...],
    m: np.ndarray,
    blocks: np.ndarray,
    states: tuple[np.ndarray, ...],
    rhs: np.ndarray,
    start: int,
    stop: int,
    carry: np.ndarray,
    residuals: np.ndarray,
    g: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Sweep the rows from `start` to `stop`, and give each row's ‖Hx − z‖² in `residuals`. `g` is six rows of scratch.

    What the first row owes to the right-hand side's row above is added to `carry`, since that row is another thread's.
    """
    of_data, of_image, of_vector, of_matrix = states
    for i in range(start, stop):
        (owed, up), inside = (carry, 0) if i == start else (rhs, i - 1), measured_in_row(data, 0, i)
        residuals[i] = data_row(data, 0, i, x[AU, i], blocks[0], of_data[i], rhs[AU, i])
        residuals[i] += positivity_row(x[U, i], inside, blocks[3], of_image[i], rhs[U, i])
        for k in range(3):
            gradient_row(x[U + k, i], x[U + k, i - 1], m, g[2 * k], g[2 * k + 1])
        spread_norm(norm, 0, i, i == start, scratch[0])
        w, rhs_w = (x[W1, i], x[W2, i]), (rhs[W1, i], rhs[W2, i])
        residuals[i] += _vector_row(w, g[:2], inside, scratch, norm[4], blocks[1], of_vector[i], rhs_w)
        residuals[i] += _matrix_row(g[2:], inside, scratch, norm[4], blocks[2], of_matrix[i])
        add_adjoint_row(g[0], g[1], m, rhs[U, i], owed[U, up])
        add_adjoint_row(g[2], g[3], m, rhs[W1, i], owed[W1, up])
        add_adjoint_row(g[3], g[5], m, rhs[W2, i], owed[W2, up])


class BackwardSweep:
    def __init__(self, problem: Problem, threads: int) -> None:
        (height, width), self._threads, self._real = problem.grid.shape, threads, problem.data.b.dtype
        self._states = tuple(new_state((height, width), entries, self._real) for entries in (1, 1, 2, 3))
        self.x, self.rhs = (np.empty((4, height, width), self._real) for _ in range(2))
        self.arrays_of_state = *self._states, self.x
        self._residuals = np.zeros(height)
        self._bands = split(height, threads)
        self._carry = np.zeros((len(self._bands), 4, 1, width), self._real)
        self._scratch = [(np.zeros((6, width), self._real), new_scratch(width, self._real)) for _ in self._bands]

    def set_data(self, problem: Problem) -> None:
        self._data = data_planes(problem.data)

    def set_regulariser(self, problem: Problem, restarts: bool) -> None:
        """A restart begins from w = ∇̃u, with no multipliers on z2 and z3."""
        self._norm = cells_of_norm(problem)
        if restarts:
            for state in self._states[2:]:
                state.fill(0)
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
