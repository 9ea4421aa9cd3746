"""The sweep over a volume: x = (u, v), and z3 is the 3×3 Hessian of v."""

from functools import partial
from typing import Any

import numpy as np

from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.model.differences import FIRST_IN_Z, SECOND_IN_Z
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.compiled import prox
from dtgv_cli.solver.compiled.consensus import ConsensusStep
from dtgv_cli.solver.compiled.jit import formula, kernel, part
from dtgv_cli.solver.compiled.lanes import REALS, Lanes, load, maximum, read, store, write, zero_for
from dtgv_cli.solver.compiled.norm import ANISOTROPY, NORM, cells_of_norm, spread_norm, threshold_at
from dtgv_cli.solver.compiled.prox import ROOT_2, ROOT_HALF
from dtgv_cli.solver.compiled.terms import (
    DATA,
    RHO,
    THRESHOLD,
    advanced,
    consensus_row,
    data_planes,
    data_row,
    measured_in_row,
    new_state,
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

# The first six tiles hold ρ (z − μ) for the Hessian's entries. The next two hold √2 Dx of its entry yx, and the
# right-hand side of the consensus step. The last hold v, √2 Dx v, √2 Dz v and Dzz v.
_ZZ, _YY, _XX, _ZY, _ZX, _YX, _FOR_Y, _OWN, _V, _DX, _DZ, _DZZ, _TILES = range(13)


@part
def _gather(v: np.ndarray, z: int, top: int, rows: int, z_scale: float, tiles: np.ndarray) -> None:
    """Fill the tiles of v and of its differences."""
    depth, height, width = v.shape
    odd, even = ROOT_2 * z_scale, z_scale * z_scale
    up1, up2, down1, down2 = v[(z - 1) % depth], v[(z - 2) % depth], v[(z + 1) % depth], v[(z + 2) % depth]
    for r in range(TOP - REACH, TOP + rows + REACH):
        i = (top + r - TOP) % height
        for j in range(0, width, REALS):
            own = read(v[z, i], j)
            a1, a2, b1, b2 = read(up1[i], j), read(up2[i], j), read(down1[i], j), read(down2[i], j)
            store(tiles[_V], r, LEFT + j, own)
            store(tiles[_DZ], r, LEFT + j, odd * FIRST_IN_Z[0] * (b1 - a1) + odd * FIRST_IN_Z[1] * (b2 - a2))
            near, far = a1 + b1 - 2.0 * own, a2 + b2 - 2.0 * own
            store(tiles[_DZZ], r, LEFT + j, even * SECOND_IN_Z[0] * near + even * SECOND_IN_Z[1] * far)
    wrap_rows(tiles[_DZ], TOP, TOP + rows, width)
    first_along_rows(tiles[_V], TOP - REACH, TOP + rows + REACH, width, ROOT_2, tiles[_DX])


@formula
def _along_fibre(s: np.ndarray, spread: np.ndarray, j: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Ht and tᵀHt, of the target H. Its entries off the diagonal are stored times √2, which keeps its norm."""
    t_z, t_y, t_x = load(spread, 0, j), load(spread, 1, j), load(spread, 2, j)
    zy, zx, yx = load(s, _ZY, 0), load(s, _ZX, 0), load(s, _YX, 0)
    g_z = load(s, _ZZ, 0) * t_z + ROOT_HALF * (zy * t_y + zx * t_x)
    g_y = load(s, _YY, 0) * t_y + ROOT_HALF * (zy * t_z + yx * t_x)
    g_x = load(s, _XX, 0) * t_x + ROOT_HALF * (zx * t_z + yx * t_y)
    return g_z, g_y, g_x, g_z * t_z + g_y * t_y + g_x * t_x


@formula
def _directed_prox(s: np.ndarray, spread: np.ndarray, work: np.ndarray, j: int) -> tuple[Lanes, ...]:
    """It is of_rest H + t qᵀ + q tᵀ, as in `matrix_norm`."""
    t_z, t_y, t_x = load(spread, 0, j), load(spread, 1, j), load(spread, 2, j)
    (g_z, g_y, g_x, along), (of_along, of_mixed, of_rest) = _along_fibre(s, spread, j), prox.directed_factors(work, j)
    of_g, of_t = of_mixed - of_rest, 0.5 * (of_along - 2.0 * of_mixed + of_rest) * along
    q_z, q_y, q_x = of_g * g_z + of_t * t_z, of_g * g_y + of_t * t_y, of_g * g_x + of_t * t_x
    return (
        of_rest * load(s, _ZZ, 0) + 2.0 * q_z * t_z,
        of_rest * load(s, _YY, 0) + 2.0 * q_y * t_y,
        of_rest * load(s, _XX, 0) + 2.0 * q_x * t_x,
        of_rest * load(s, _ZY, 0) + ROOT_2 * (t_z * q_y + t_y * q_z),
        of_rest * load(s, _ZX, 0) + ROOT_2 * (t_z * q_x + t_x * q_z),
        of_rest * load(s, _YX, 0) + ROOT_2 * (t_y * q_x + t_x * q_y),
    )


@part
def _hessian_row(
    tiles: np.ndarray,
    r: int,
    inside: int,
    scratch: np.ndarray,
    is_directed: bool,
    has_new_norm: bool,
    block: np.ndarray,
    state: np.ndarray,
) -> None:
    v, dz, spread, work = tiles[_V], tiles[_DZ], scratch[0], scratch[1]
    for chunk in range(len(state)):
        s, column, j, squared = state[chunk], chunk * REALS, LEFT + chunk * REALS, zero_for(state)
        in_z = load(tiles[_DZZ], r, j), first(dz, r, j, 1, 0), first(dz, r, j, 0, 1)
        hx = in_z[0], second(v, r, j, 1, 0), second(v, r, j, 0, 1), in_z[1], in_z[2], first(tiles[_DX], r, j, 1, 0)
        for k in range(6):
            target = advanced(s, k, hx[k], block)
            squared = squared + target * target
            if has_new_norm:
                store(tiles[k], r, j, hx[k])
        c = threshold_at(spread, column, inside, block[THRESHOLD])
        if is_directed:
            g_z, g_y, g_x, along = _along_fibre(s, spread, column)
            mixed = maximum(2.0 * (g_z * g_z + g_y * g_y + g_x * g_x - along * along), 0.0)
            rest = maximum(squared - along * along - mixed, 0.0)
            prox.pose_directed(work, column, along * along, mixed, rest, load(spread, ANISOTROPY, column), c)
        else:
            store(work, 0, column, prox.euclidean_factor(squared, c))
    if is_directed:
        prox.solve_directed(work, MATRIX_STEPS)
    for chunk in range(len(state)):
        s, column, j = state[chunk], chunk * REALS, LEFT + chunk * REALS
        if is_directed:
            z = _directed_prox(s, spread, work, column)
        for k in range(6):
            found = z[k] if is_directed else load(work, 0, column) * load(s, k, 0)
            if has_new_norm:
                # The prox has cut the last norm's multipliers back to this one's bounds. z must not leap by their
                # excess.
                store(s, k, 0, load(s, k, 0) + load(tiles[k], r, j) - found)
                found = load(tiles[k], r, j)
            store(tiles[k], r, j, settled(s, k, found, block))


@part
def _scatter(tiles: np.ndarray, z: int, top: int, rows: int, shape: tuple, z_scale: float, rhs: np.ndarray) -> None:
    """Add the adjoint to the right-hand side. Each entry of the Hessian is its own adjoint."""
    depth, height, width = shape
    odd, even = ROOT_2 * z_scale, z_scale * z_scale
    wrap_rows(tiles[_XX], TOP, TOP + rows, width)
    wrap_rows(tiles[_ZX], TOP, TOP + rows, width)
    first_along_rows(tiles[_YX], TOP, TOP + rows, width, ROOT_2, tiles[_FOR_Y])
    for r in range(TOP - REACH, TOP + rows + REACH):
        start = (top + r - TOP) % height * width
        row = slice(start, start + width)
        own, up1, up2 = rhs[z, row], rhs[(z - 1) % depth, row], rhs[(z - 2) % depth, row]
        down1, down2 = rhs[(z + 1) % depth, row], rhs[(z + 2) % depth, row]
        for column in range(0, width, REALS):
            j = LEFT + column
            for_z, for_zz = first(tiles[_ZY], r, j, 1, 0) + first(tiles[_ZX], r, j, 0, 1), load(tiles[_ZZ], r, j)
            in_plane = (
                second(tiles[_XX], r, j, 0, 1) + second(tiles[_YY], r, j, 1, 0) + first(tiles[_FOR_Y], r, j, 1, 0)
            )
            near, far = even * SECOND_IN_Z[0] * for_zz, even * SECOND_IN_Z[1] * for_zz
            write(own, column, read(own, column) + load(tiles[_OWN], r, j) + in_plane - 2.0 * (near + far))
            write(up1, column, read(up1, column) + near + odd * FIRST_IN_Z[0] * for_z)
            write(down1, column, read(down1, column) + near - odd * FIRST_IN_Z[0] * for_z)
            write(up2, column, read(up2, column) + far + odd * FIRST_IN_Z[1] * for_z)
            write(down2, column, read(down2, column) + far - odd * FIRST_IN_Z[1] * for_z)


@kernel(
    f"float64({{real}}[:, ::1], {{real}}[:, ::1], {{real}}[:, :, ::1], {DATA}, {NORM}, {{real}}, boolean, boolean,"
    " UniTuple({real}, 2), {real}[:, ::1], UniTuple({real}[:, :, :, :, ::1], 3), {real}[:, ::1], int64, int64,"
    " {real}[:, :, ::1], {real}[:, :, ::1])"
)
def _volume_band(
    au: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    data: tuple[np.ndarray, ...],
    norm: tuple[Any, ...],
    z_scale: float,
    square_root: bool,
    has_new_norm: bool,
    tikhonov: tuple[float, float],
    blocks: np.ndarray,
    states: tuple[np.ndarray, ...],
    rhs: np.ndarray,
    top: int,
    rows: int,
    tiles: np.ndarray,
    scratch: np.ndarray,
) -> float:
    """Sweep these rows of every plane, and return their ‖(Au, u) − (z1, z4)‖².

    `au`, `u` and `rhs` have a long row for each plane. Au and u are replaced by their own right-hand sides, and that of
    v is added to `rhs`.
    """
    (of_data, of_consensus, of_hessian), width, residual = states, v.shape[2], 0.0
    clear_below(tiles[:_V], rows)
    for z in range(len(v)):
        _gather(v, z, top, rows, z_scale, tiles)
        for i in range(top, top + rows):
            r, row, inside = TOP + i - top, slice(i * width, (i + 1) * width), measured_in_row(data, z, i)
            if inside:
                measured = au[z, row][:inside]
                residual += data_row(data, z, i, measured, blocks[0], of_data[z, i], measured)
            if z < len(au):
                # Without data z1 = Au, which needs no state.
                rest = au[z, row][inside:]
                for j in range(0, rest.size, REALS):
                    write(rest, j, blocks[0, RHO] * read(rest, j))
            own = tiles[_OWN, r, LEFT:]
            residual += consensus_row(
                u[z, row], v[z, i], inside, square_root, tikhonov, blocks, of_consensus[z, i], scratch[1], own
            )
            spread_norm(norm, z, i, i == top, scratch[0])
            _hessian_row(tiles, r, inside, scratch, norm[4], has_new_norm, blocks[2], of_hessian[z, i])
        _scatter(tiles, z, top, rows, v.shape, z_scale, rhs)
    return residual


class VolumeSweep:
    def __init__(self, problem: Problem, threads: int, consensus: ConsensusStep) -> None:
        grid, self._threads, self._real, self._x = problem.grid, threads, problem.data.b.dtype, consensus
        shapes = (grid.image_shape, 1), (grid.shape, 3), (grid.shape, 6)
        self._states = tuple(new_state(shape, entries, self._real) for shape, entries in shapes)
        self.arrays_of_state = *self._states, consensus.au.flat, consensus.u.flat, consensus.v
        self._bands = Bands(grid.shape, _TILES, self._real, threads)
        map_threads(lambda z: start_consensus(self._states[1][z], consensus.v[z]), range(grid.shape[0]), threads)

    def set_data(self, problem: Problem) -> None:
        self._data = data_planes(problem.data)

    def set_regulariser(self, problem: Problem, restarts: bool) -> None:
        if restarts:
            map_threads(lambda plane: plane.fill(0), self._states[2], self._threads)
        self._norm, self._z_scale, self._has_new_norm = (
            cells_of_norm(problem),
            problem.regulariser.z_scale,
            not restarts,
        )

    def run(self, blocks: np.ndarray, tikhonov: tuple[float, float]) -> float:
        x, real = self._x, self._real
        sweep = partial(
            _volume_band[real],
            *(x.au.flat, x.u.flat, x.v, self._data, self._norm, self._z_scale, x.square_root, self._has_new_norm),
            *(tuple(map(real.type, tikhonov)), blocks, self._states, x.rhs.flat),
        )
        self._has_new_norm = False
        return self._bands.total_of(sweep)
