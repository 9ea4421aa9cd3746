"""The sweep over a plane for the centred stencil: z3 is the Hessian of u, or of v."""

from functools import partial
from typing import Any

import numpy as np

from dtgv_cli.arrays.bands import map_bands
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.compiled import prox
from dtgv_cli.solver.compiled.consensus import ConsensusStep
from dtgv_cli.solver.compiled.jit import formula, kernel, part
from dtgv_cli.solver.compiled.lanes import REALS, Lanes, load, read, store, total, where_first, write, zero_for
from dtgv_cli.solver.compiled.norm import ANISOTROPY, NORM, cells_of_norm, spread_norm, threshold_at
from dtgv_cli.solver.compiled.prox import ROOT_2
from dtgv_cli.solver.compiled.terms import (
    AU,
    DATA,
    THRESHOLD,
    U,
    advanced,
    consensus_row,
    data_planes,
    data_row,
    measured_in_row,
    new_state,
    positivity_row,
    settled,
    start_consensus,
)
from dtgv_cli.solver.compiled.tiles import (
    LEFT,
    REACH,
    TOP,
    Bands,
    clear_below,
    first,
    first_along_rows,
    second,
    wrap_rows,
)
from dtgv_cli.solver.prox import MATRIX_STEPS

# The first three tiles hold ρ (z − μ) for the Hessian's entries. The next two hold √2 Dx of its entry xy, and the
# right-hand side of the constraint on the image itself. The last hold v and √2 Dx v.
_XX, _XY, _YY, _FOR_Y, _OWN, _V, _DX, _TILES = range(8)


@formula
def pose_matrix(h: tuple[Lanes, ...], scratch: np.ndarray, j: int, is_directed: bool, c: Lanes) -> None:
    """The first stage of the prox of a plane's matrix norm, for the target h."""
    spread, work = scratch[0], scratch[1]
    if is_directed:
        along, mixed, across = prox.rotated(h[0], h[1], h[2], load(spread, 1, j), 0.0 - load(spread, 0, j))
        prox.pose_directed(work, j, along * along, mixed * mixed, across * across, load(spread, ANISOTROPY, j), c)
    else:
        store(work, 0, j, prox.euclidean_factor(h[0] * h[0] + h[1] * h[1] + h[2] * h[2], c))


@formula
def finish_matrix(s: np.ndarray, scratch: np.ndarray, j: int, is_directed: bool) -> tuple[Lanes, Lanes, Lanes]:
    """The target is in the first entries of the state `s`."""
    spread, work, xx, xy, yy = scratch[0], scratch[1], load(s, 0, 0), load(s, 1, 0), load(s, 2, 0)
    if not is_directed:
        return load(work, 0, j) * xx, load(work, 0, j) * xy, load(work, 0, j) * yy
    t_y, t_x, factors = load(spread, 0, j), load(spread, 1, j), prox.directed_factors(work, j)
    along, mixed, across = prox.rotated(xx, xy, yy, t_x, 0.0 - t_y)
    return prox.rotated(factors[0] * along, factors[1] * mixed, factors[2] * across, t_x, t_y)


@formula
def _mixed(m: np.ndarray, p: Lanes, q: Lanes, r: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    return (
        m[0, 0] * p + m[0, 1] * q + m[0, 2] * r,
        m[1, 0] * p + m[1, 1] * q + m[1, 2] * r,
        m[2, 0] * p + m[2, 1] * q + m[2, 2] * r,
    )


@part
def _hessian_row(
    tiles: np.ndarray,
    r: int,
    inside: int,
    mixers: np.ndarray,
    scratch: np.ndarray,
    is_directed: bool,
    block: np.ndarray,
    state: np.ndarray,
) -> float:
    """Return ‖Hx − z3‖² in the first `inside` pixels."""
    v, gaps = tiles[_V], zero_for(tiles)
    for chunk in range(len(state)):
        s, column, j = state[chunk], chunk * REALS, LEFT + chunk * REALS
        hx = _mixed(mixers[0], second(v, r, j, 0, 1), first(tiles[_DX], r, j, 1, 0), second(v, r, j, 1, 0))
        for k in range(3):
            store(tiles[k], r, j, hx[k])
        h = advanced(s, _XX, hx[0], block), advanced(s, _XY, hx[1], block), advanced(s, _YY, hx[2], block)
        pose_matrix(h, scratch, column, is_directed, threshold_at(scratch[0], column, inside, block[THRESHOLD]))
    if is_directed:
        prox.solve_directed(scratch[1], MATRIX_STEPS)
    for chunk in range(len(state)):
        s, column, j = state[chunk], chunk * REALS, LEFT + chunk * REALS
        z = finish_matrix(s, scratch, column, is_directed)
        rhs = _mixed(mixers[1], settled(s, 0, z[0], block), settled(s, 1, z[1], block), settled(s, 2, z[2], block))
        for k in range(3):
            gap = load(tiles[k], r, j) - z[k]
            gaps = gaps + where_first(inside - column, gap * gap, 0.0)
            store(tiles[k], r, j, rhs[k])
    return total(gaps)


@kernel(
    f"float64({{real}}[:, ::1], {{real}}[:, ::1], {{real}}[:, ::1], boolean, {DATA}, {NORM}, {{real}}[:, :, ::1],"
    " {real}[:, ::1], UniTuple({real}[:, :, :, ::1], 3), {real}[:, ::1], {real}[:, ::1], int64, int64,"
    " {real}[:, :, ::1], {real}[:, :, ::1])"
)
def _centred_band(
    au: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    has_consensus: bool,
    data: tuple[np.ndarray, ...],
    norm: tuple[Any, ...],
    mixers: np.ndarray,
    blocks: np.ndarray,
    states: tuple[np.ndarray, ...],
    rhs_au: np.ndarray,
    rhs_v: np.ndarray,
    top: int,
    rows: int,
    tiles: np.ndarray,
    scratch: np.ndarray,
) -> float:
    """Sweep these rows, add to `rhs_v`, and return their ‖Hx − z‖².

    Without a consensus step, v is u. Otherwise u becomes its own right-hand side, and z3 does not count in that norm.
    `mixers` holds what Z ↦ M Z Mᵀ does to the stored entries, and its transpose.
    """
    (of_data, of_image, of_hessian), (height, width), residual, zero = states, v.shape, 0.0, v.dtype.type(0)
    clear_below(tiles[:_V], rows)
    for r in range(TOP - REACH, TOP + rows + REACH):
        row = v[(top + r - TOP) % height]
        for j in range(0, width, REALS):
            store(tiles[_V], r, LEFT + j, read(row, j))
    first_along_rows(tiles[_V], TOP - REACH, TOP + rows + REACH, width, ROOT_2, tiles[_DX])

    for i in range(top, top + rows):
        r, inside = TOP + i - top, measured_in_row(data, 0, i)
        own = tiles[_OWN, r, LEFT:]
        residual += data_row(data, 0, i, au[i], blocks[0], of_data[i], rhs_au[i])
        spread_norm(norm, 0, i, i == top, scratch[0])
        of_curvature = _hessian_row(tiles, r, inside, mixers, scratch, norm[4], blocks[2], of_hessian[i])
        if has_consensus:
            residual += consensus_row(
                u[i], v[i], inside, has_consensus, (zero, zero), blocks, of_image[i], scratch[1], own
            )
        else:
            residual += positivity_row(u[i], inside, blocks[3], of_image[i], own) + of_curvature

    # Each entry of the Hessian is its own adjoint.
    wrap_rows(tiles[_XX], TOP, TOP + rows, width)
    first_along_rows(tiles[_XY], TOP, TOP + rows, width, ROOT_2, tiles[_FOR_Y])
    for r in range(TOP - REACH, TOP + rows + REACH):
        row = rhs_v[(top + r - TOP) % height]
        for column in range(0, width, REALS):
            j = LEFT + column
            adjoint = second(tiles[_XX], r, j, 0, 1) + second(tiles[_YY], r, j, 1, 0) + first(tiles[_FOR_Y], r, j, 1, 0)
            write(row, column, read(row, column) + load(tiles[_OWN], r, j) + adjoint)
    return residual


def matrix_in_xy(problem: Problem) -> np.ndarray:
    """The matrix of a plane's differences for the axes x and y, in which order the kernels have them."""
    return problem.regulariser.derivative_matrix()[::-1, ::-1]


class CentredSweep:
    def __init__(self, problem: Problem, threads: int, consensus: ConsensusStep | None = None) -> None:
        shape, self._threads, self._real = problem.grid.shape, threads, problem.data.b.dtype
        self._states = tuple(new_state(shape, entries, self._real) for entries in (1, 3 if consensus else 1, 3))
        if consensus:
            au, u, v = consensus.au.values, consensus.u.values, consensus.v
            map_bands(lambda band: start_consensus(self._states[1][band.rows], v[band.rows]), shape, 0, threads)
            self._x, self._rhs = (au, u, v), (au, consensus.rhs.values)
        else:
            self.x, self.rhs = (np.empty((2, *shape), self._real) for _ in range(2))
            self._x, self._rhs = (self.x[AU], self.x[U], self.x[U]), (self.rhs[AU], self.rhs[U])
        self._has_consensus = consensus is not None
        self.arrays_of_state = *self._states, *self._x[: 3 if consensus else 2]
        self._bands = Bands(shape, _TILES, self._real, threads)

    def set_data(self, problem: Problem) -> None:
        self._data = data_planes(problem.data)

    def set_regulariser(self, problem: Problem, restarts: bool) -> None:
        """A restart begins with no multipliers on z3."""
        self._norm = cells_of_norm(problem)
        if restarts:
            map_bands(lambda band: self._states[2][band.rows].fill(0), problem.grid.shape, 0, self._threads)
            # A symmetric matrix is stored as (z11, √2 z12, z22), which keeps its norm.
            m, basis = matrix_in_xy(problem), np.array([[1, 0, 0, 0], [0, 0.5**0.5, 0.5**0.5, 0], [0, 0, 0, 1]])
            mixer = basis @ np.kron(m, m) @ basis.T
            self._mixers = np.array([mixer, mixer.T], self._real, order="C")

    def run(self, blocks: np.ndarray, tikhonov: tuple[float, float]) -> float:
        # A consensus step leaves its right-hand side cleared.
        if not self._has_consensus:
            self._rhs[1].fill(0)
        model = self._has_consensus, self._data, self._norm, self._mixers, blocks
        return self._bands.total_of(partial(_centred_band[self._real], *self._x, *model, self._states, *self._rhs))
