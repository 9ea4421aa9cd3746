"""The sweep over a plane for the centred stencil: z3 is the Hessian of u, or of v."""

import math

import numpy as np

from dtgv_cli.arrays.bands import map_bands
from dtgv_cli.arrays.threads import map_threads, split
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.compiled.consensus import ConsensusStep
from dtgv_cli.solver.compiled.differences import (
    REACH,
    first_across_rows,
    first_along_row,
    second_across_rows,
    second_along_row,
)
from dtgv_cli.solver.compiled.jit import kernel, part
from dtgv_cli.solver.compiled.rows import (
    AU,
    U,
    advance_row,
    combine_rows,
    consensus_row,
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
)


@part
def _mix_rows(t: np.ndarray, e1: np.ndarray, e2: np.ndarray, e3: np.ndarray) -> None:
    """e = t e, at each pixel."""
    t11, t12, t13, t21, t22, t23 = t[0, 0], t[0, 1], t[0, 2], t[1, 0], t[1, 1], t[1, 2]
    t31, t32, t33 = t[2, 0], t[2, 1], t[2, 2]
    for j in range(e1.size):
        p, q, r = e1[j], e2[j], e3[j]
        e1[j], e2[j], e3[j] = t11 * p + t12 * q + t13 * r, t21 * p + t22 * q + t23 * r, t31 * p + t32 * q + t33 * r


@kernel(
    "void({real}[:, ::1], {real}[:, ::1], {real}[:, ::1], int64, {real}[:, ::1], {real}[:, ::1], {real}[::1],"
    " {real}[:, :, ::1], {real}[:, :, ::1], {real}[:, ::1], int64, int64, int64, int64, {real}[:, :, ::1],"
    " {real}[:, ::1], {real}[:, ::1], {real}[:, :, ::1], float64[::1], {real}[:, :, ::1], {real}[::1])"
)
def _centred_rows(
    au: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    has_consensus: int,
    b: np.ndarray,
    weight: np.ndarray,
    gamma: np.ndarray,
    mixers: np.ndarray,
    field: np.ndarray,
    blocks: np.ndarray,
    start: int,
    stop: int,
    image_height: int,
    image_width: int,
    state: np.ndarray,
    rhs_au: np.ndarray,
    rhs_v: np.ndarray,
    vertical: np.ndarray,
    residuals: np.ndarray,
    scratch: np.ndarray,
    halo: np.ndarray,
) -> None:
    """Sweep the rows from `start` to `stop`, and give each row's ‖Hx − z‖² in `residuals`.

    Without a consensus step, v is u. Otherwise u becomes its own right-hand side.
    The terms of the right-hand side that still need Dy and Dyy are left in `vertical`.
    `mixers` holds what Z ↦ M Z Mᵀ does to the stored entries, and its transpose.
    """
    real = v.dtype.type
    one, root = real(1), real(math.sqrt(2))
    hx, z, spare, residual, c1 = scratch[0], scratch[1], scratch[2, 0], scratch[2, 1], scratch[2, 2]
    for i in range(start, stop):
        if i in (start, image_height):
            threshold_row(blocks[2], image_width * (i < image_height), c1)
        # A loop vectorises only if what it writes is apart from what it reads.
        scale_row(one, au[i], spare)
        data_row(spare, b[i], weight[i], gamma, blocks[0], state[i, 0], rhs_au[i], residual)
        if has_consensus:
            scale_row(one, v[i], rhs_v[i])
            consensus_row(u[i], rhs_v[i], True, (real(0), real(0), 0), blocks, state[i, 4:], z, residual)
        else:
            positivity_row(v[i], blocks[3], state[i, 4], rhs_v[i], residual)

        hessian = hx[0], hx[1], vertical[1, i]
        second_along_row(v[i], halo, hessian[0])
        first_across_rows(v, i, spare)
        first_along_row(spare, root, halo, hessian[1])
        second_across_rows(v, i, hessian[2])
        if not field.size:
            _mix_rows(mixers[0], hessian[0], hessian[1], hessian[2])
        for k in range(3):
            advance_row(hessian[k], blocks[2], state[i, 1 + k])
        tensor_prox_row(state[i, 1], state[i, 2], state[i, 3], field, i, c1, z)
        for k in range(3):
            settle_row(z[k], blocks[2], state[i, 1 + k], hessian[k], scratch[2, 3] if has_consensus else residual)
        if not field.size:
            _mix_rows(mixers[1], hessian[0], hessian[1], hessian[2])
        # Dxx and Dx Dy are their own adjoints.
        second_along_row(hessian[0], halo, spare)
        combine_rows(one, rhs_v[i], one, spare)
        first_along_row(hessian[1], root, halo, vertical[0, i])
        residuals[i] = sum_row(residual, image_width)


@kernel("void({real}[:, :, ::1], int64, int64, {real}[:, ::1], {real}[::1])")
def _add_vertical(vertical: np.ndarray, start: int, stop: int, rhs: np.ndarray, spare: np.ndarray) -> None:
    one = rhs.dtype.type(1)
    for i in range(start, stop):
        first_across_rows(vertical[0], i, spare)
        combine_rows(one, rhs[i], one, spare)
        second_across_rows(vertical[1], i, spare)
        combine_rows(one, rhs[i], one, spare)


class CentredSweep:
    def __init__(self, problem: Problem, threads: int, consensus: ConsensusStep | None = None) -> None:
        self._image_shape, self._threads, self._real = problem.grid.image_shape, threads, problem.data.b.dtype
        height, width = shape = problem.grid.shape
        self.state = np.zeros((height, 7 if consensus else 5, width), self._real)
        if consensus:
            au, u, v = consensus.au.values, consensus.u.values, consensus.v
            # Threads share the copy, since it is the first touch of so much memory.
            map_bands(lambda band: np.copyto(self.state[band.rows, -1], v[band.rows]), shape, 0, threads)
            self._x, self._rhs = (au, u, v, 1), (au, consensus.rhs.values)
        else:
            self.x, self.rhs = (np.empty((2, height, width), self._real) for _ in range(2))
            self._x, self._rhs = (self.x[AU], self.x[U], self.x[U], 0), (self.rhs[AU], self.rhs[U])
        self.arrays_of_state = (self.state, *self._x[:3])[: 4 if consensus else 3]
        self.residuals = np.zeros(height)
        self._vertical = np.empty((2, height, width), self._real)
        self._bands = split(height, threads)
        self._scratch = [np.zeros((3, 4, width), self._real) for _ in self._bands]
        self._halos = [np.zeros(width + 2 * REACH, self._real) for _ in self._bands]

    def set_data(self, problem: Problem) -> None:
        self._padded = padded_data(problem)

    def set_regulariser(self, problem: Problem, restarts: bool) -> None:
        """A restart begins with no multipliers on z3."""
        self._field = field_planes(problem, self._threads)
        if restarts:
            self.state[:, 1:4] = 0
            # A symmetric matrix is stored as (z11, √2 z12, z22), which keeps its norm.
            m, basis = matrix_in_xy(problem), np.array([[1, 0, 0, 0], [0, 0.5**0.5, 0.5**0.5, 0], [0, 0, 0, 1]])
            mixer = basis @ np.kron(m, m) @ basis.T
            self._mixers = np.array([mixer, mixer.T], self._real, order="C")

    def run(self, blocks: np.ndarray, tikhonov: tuple[float, float]) -> None:
        bands = self._bands

        def sweep_band(k: int) -> None:
            _centred_rows[self._real](
                *(*self._x, *self._padded, self._mixers, self._field, blocks),
                *(bands[k].start, bands[k].stop, *self._image_shape),
                *(self.state, *self._rhs, self._vertical, self.residuals, self._scratch[k], self._halos[k]),
            )

        def finish_band(k: int) -> None:
            _add_vertical[self._real](
                self._vertical, bands[k].start, bands[k].stop, self._rhs[1], self._scratch[k][0, 0]
            )

        map_threads(sweep_band, range(len(bands)), self._threads)
        map_threads(finish_band, range(len(bands)), self._threads)
