"""The sweep over a volume: x = (u, v), and z3 is the 3×3 Hessian of v.

Each plane adds its terms of the right-hand side to its neighbours. So threads take slabs of planes: first every other
slab, and then the rest. The slabs do not depend on the number of threads.
"""

import math

import numpy as np

from dtgv_cli.arrays.threads import map_threads, split
from dtgv_cli.model.differences import FIRST_IN_Z, SECOND_IN_Z
from dtgv_cli.model.problem import Problem
from dtgv_cli.model.regulariser import LocalNorm
from dtgv_cli.solver.compiled.consensus import ConsensusStep
from dtgv_cli.solver.compiled.differences import (
    REACH,
    first_across_rows,
    first_along_row,
    second_across_rows,
    second_along_row,
)
from dtgv_cli.solver.compiled.jit import kernel, part
from dtgv_cli.solver.compiled.prox import directed_hessian_row, shrink_factor
from dtgv_cli.solver.compiled.rows import (
    RHO,
    advance_row,
    combine_rows,
    consensus_row,
    data_row,
    scale_row,
    settle_row,
    sum_row,
    threshold_row,
)

_SLAB_PLANES = 2 * len(FIRST_IN_Z)
# The state has a row for z4, z5 and the lagged v, and from this one on for the six entries of z3.
_HESSIAN = 3


@part
def _differences_in_z(u: np.ndarray, z: int, i: int, scale: float, first: np.ndarray, second: np.ndarray) -> None:
    """Row i of √2 Dz u and of Dzz u, in plane z."""
    real, n = u.dtype.type, len(u)
    odd, even = real(math.sqrt(2)) * scale, scale * scale
    f1, f2 = odd * real(FIRST_IN_Z[0]), odd * real(FIRST_IN_Z[1])
    s1, s2 = even * real(SECOND_IN_Z[0]), even * real(SECOND_IN_Z[1])
    own, up1, up2, down1, down2 = u[z, i], u[(z - 1) % n, i], u[(z - 2) % n, i], u[(z + 1) % n, i], u[(z + 2) % n, i]
    for j in range(own.size):
        twice = own[j] + own[j]
        first[j] = f1 * (down1[j] - up1[j]) + f2 * (down2[j] - up2[j])
        second[j] = s1 * (down1[j] + up1[j] - twice) + s2 * (down2[j] + up2[j] - twice)


@part
def _add_rows(p: float, first: np.ndarray, q: float, second: np.ndarray, target: np.ndarray) -> None:
    for j in range(target.size):
        target[j] += p * first[j] + q * second[j]


@part
def _spread_in_z(
    flat: np.ndarray, first: np.ndarray, second: np.ndarray, z: int, start: int, scale: float, rhs: np.ndarray
) -> None:
    """Add flat + √2 Dz first + Dzz second, of one row of plane z, to the rows that begin at `start` in each plane."""
    real, n, stop = flat.dtype.type, len(rhs), start + flat.size
    odd, even = real(math.sqrt(2)) * scale, scale * scale
    _add_rows(real(1), flat, even * real(-2 * (SECOND_IN_Z[0] + SECOND_IN_Z[1])), second, rhs[z, start:stop])
    for k in range(2):
        f, s = odd * real(FIRST_IN_Z[k]), even * real(SECOND_IN_Z[k])
        _add_rows(f, first, s, second, rhs[(z - k - 1) % n, start:stop])
        _add_rows(-f, first, s, second, rhs[(z + k + 1) % n, start:stop])


@part
def _euclidean_hessian_row(v: np.ndarray, c: np.ndarray, z: np.ndarray) -> None:
    real, kept = c.dtype.type, z[5]
    v0, v1, v2, v3, v4, v5 = v[0], v[1], v[2], v[3], v[4], v[5]
    for j in range(c.size):
        squared = v0[j] * v0[j] + v1[j] * v1[j] + v2[j] * v2[j] + v3[j] * v3[j] + v4[j] * v4[j] + v5[j] * v5[j]
        kept[j] = shrink_factor(real, squared, c[j])
    for k in range(5):
        source, target = v[k], z[k]
        for j in range(c.size):
            target[j] = kept[j] * source[j]
    for j in range(c.size):
        kept[j] *= v5[j]


@kernel(
    "void({real}[:, :, ::1], {real}[:, :, ::1], {real}[:, :, ::1], {real}[:, :, ::1], {real}, {real}[:, :, :, ::1],"
    " {real}[:, :, ::1], {real}[:, :, ::1],"
    " boolean, boolean, boolean, {real}, {real}, uint32[:, ::1], {real}[:, ::1], int64, int64, {real}[:, :, ::1],"
    " {real}[:, :, :, ::1], {real}[:, ::1], {real}[:, ::1], {real}[:, ::1], float64[::1], {real}[:, :, ::1],"
    " {real}[:, :, ::1], {real}[::1])"
)
def _volume_planes(
    v: np.ndarray,
    b: np.ndarray,
    weight: np.ndarray,
    gamma: np.ndarray,
    z_scale: float,
    tangent: np.ndarray,
    anisotropy: np.ndarray,
    norm_weight: np.ndarray,
    directed: bool,
    is_root: bool,
    has_new_norm: bool,
    kappa: float,
    level: float,
    cells: np.ndarray,
    blocks: np.ndarray,
    start: int,
    stop: int,
    data_state: np.ndarray,
    state: np.ndarray,
    blurred: np.ndarray,
    u: np.ndarray,
    rhs: np.ndarray,
    residuals: np.ndarray,
    planes: np.ndarray,
    scratch: np.ndarray,
    halo: np.ndarray,
) -> None:
    """Sweep the planes from `start` to `stop`, and give each one's ‖(Au, u) − (z1, z4)‖² in `residuals`.

    `blurred`, `u` and `rhs` have a long row for each plane. Au and u are replaced by their own right-hand sides, and
    that of v is added to `rhs`. `cells` tells, along each axis, in which cell of the field a voxel lies.
    """
    real, (_, height, width) = v.dtype.type, v.shape
    one, root, columns = real(1), real(math.sqrt(2)), cells[2]
    hx, prox, work, along = scratch[0], scratch[1], scratch[2], scratch[3]
    spare, residual, c, flat, au = scratch[4, 0], scratch[4, 1], scratch[4, 2], scratch[4, 3], scratch[4, 4]
    # These hold Dz v, and the terms of the right-hand side that still need differences across rows or planes.
    dz, for_y, for_yy, for_z, for_zy, for_zz = planes[0], planes[1], planes[2], planes[3], planes[4], planes[5]
    for z in range(start, stop):
        residuals[z] = 0
        for i in range(height):
            _differences_in_z(v, z, i, z_scale, dz[i], for_zz[i])
        for i in range(height):
            s, row = state[z, i], slice(i * width, (i + 1) * width)
            inside = b.shape[2] if z < b.shape[0] and i < b.shape[1] else 0
            if z < len(blurred):
                # A loop vectorises only if what it writes is apart from what it reads.
                scale_row(one, blurred[z, row], au)
                # Without data z1 = Au, which needs no state.
                scale_row(blocks[0, RHO], au, blurred[z, row])
            if inside:
                w, g = weight[z % weight.shape[0], i % weight.shape[1]], gamma[z % gamma.shape[0], i % gamma.shape[1]]
                data_row(au[:inside], b[z, i], w, g, blocks[0], data_state[z, i], blurred[z, row], residual)
            scale_row(one, v[z, i], flat)
            consensus_row(u[z, row], flat, is_root, (kappa, level, inside), blocks, s, prox, residual)
            residuals[z] += sum_row(residual, inside)

            if i == 0 or cells[1, i] != cells[1, i - 1]:
                for k in range(0 if directed else 4, 5):
                    field = tangent[k] if k < 3 else anisotropy if k == 3 else norm_weight
                    source, target = field[cells[0, z], cells[1, i]], along[k]
                    for j in range(width):
                        target[j] = source[columns[j]]
            threshold_row(blocks[2], inside, c)
            for j in range(width):
                c[j] *= along[4, j]

            scale_row(one, for_zz[i], hx[0])
            second_across_rows(v[z], i, hx[1])
            second_along_row(v[z, i], halo, hx[2])
            first_across_rows(dz, i, hx[3])
            first_along_row(dz[i], one, halo, hx[4])
            first_across_rows(v[z], i, spare)
            first_along_row(spare, root, halo, hx[5])
            h = s[_HESSIAN:]
            for k in range(6):
                advance_row(hx[k], blocks[2], h[k])
            if directed:
                directed_hessian_row(h, along, c, work, prox)
            else:
                _euclidean_hessian_row(h, c, prox)
            for k in range(6 * has_new_norm):
                # The prox has cut the last norm's multipliers back to this one's bounds. z must not leap by their
                # excess.
                _add_rows(one, hx[k], -one, prox[k], h[k])
                scale_row(one, hx[k], prox[k])
            for k in range(6):
                settle_row(prox[k], blocks[2], h[k], hx[k], spare)

            # Each second difference is its own adjoint.
            scale_row(one, hx[0], for_zz[i])
            scale_row(one, hx[1], for_yy[i])
            scale_row(one, hx[3], for_zy[i])
            first_along_row(hx[4], one, halo, for_z[i])
            first_along_row(hx[5], root, halo, for_y[i])
            second_along_row(hx[2], halo, spare)
            _add_rows(one, flat, one, spare, rhs[z, row])
        for i in range(height):
            first_across_rows(for_y, i, flat)
            second_across_rows(for_yy, i, spare)
            combine_rows(one, flat, one, spare)
            first_across_rows(for_zy, i, spare)
            combine_rows(one, spare, one, for_z[i])
            _spread_in_z(flat, spare, for_zz[i], z, i * width, z_scale, rhs)


class VolumeSweep:
    def __init__(self, problem: Problem, threads: int, consensus: ConsensusStep) -> None:
        self._grid, self._threads, self._real, self._consensus = problem.grid, threads, problem.data.b.dtype, consensus
        depth, height, width = problem.grid.shape
        self._data_state = np.zeros_like(problem.data.b)
        self.state = np.zeros((depth, height, 9, width), self._real)
        self.arrays_of_state = self.state, self._data_state, consensus.au.flat, consensus.u.flat, consensus.v
        self.residuals = np.zeros(depth)
        # Two threads share each half of the slabs evenly.
        self._slabs = split(depth, depth // (4 * _SLAB_PLANES) * 4 or depth // (2 * _SLAB_PLANES) * 2 or 1)
        # Threads share the copy, since the first touch of so much memory takes seconds.
        map_threads(lambda z: np.copyto(self.state[z, :, _HESSIAN - 1], consensus.v[z]), range(depth), threads)

    def set_data(self, problem: Problem) -> None:
        data = problem.data
        self._data = data.b, _as_rows(data.weight, data.b), _as_rows(data.gamma, data.b)

    def set_regulariser(self, problem: Problem, restarts: bool) -> None:
        if restarts:
            map_threads(lambda plane: plane[:, _HESSIAN:].fill(0), self.state, self._threads)
        ones = np.ones((3, 1, 1, 1))
        norm = problem.regulariser.local_norm() or LocalNorm(ones, ones[0], ones[0])
        self._norm = [np.ascontiguousarray(values, self._real) for values in norm]
        self._z_scale, self._directed = problem.regulariser.z_scale, bool(norm.anisotropy.min() < 1)
        self._has_new_norm = not restarts
        self._cells = np.zeros((3, max(self._grid.shape)), np.uint32)
        for row, cells in zip(self._cells, self._grid.cells(norm.weight.shape), strict=True):
            row[: len(cells)] = cells

    def run(self, blocks: np.ndarray, tikhonov: tuple[float, float]) -> None:
        real, x, (_, height, width) = self._real, self._consensus, self._grid.shape

        def sweep(slabs: list[range]) -> None:
            planes, scratch = np.empty((6, height, width), real), np.zeros((5, 8, width), real)
            for slab in slabs:
                _volume_planes[real](
                    *(x.v, *self._data, self._z_scale, *self._norm, self._directed, x.square_root, self._has_new_norm),
                    *(*tikhonov, self._cells, blocks, slab.start, slab.stop, self._data_state, self.state),
                    *(x.au.flat, x.u.flat, x.rhs.flat),
                    *(self.residuals, planes, scratch, np.zeros(width + 2 * REACH, real)),
                )

        map_threads(lambda slab: x.rhs.flat[slab.start : slab.stop].fill(0), self._slabs, self._threads)
        for slabs in (self._slabs[::2], self._slabs[1::2]):
            map_threads(sweep, [slabs[n :: self._threads] for n in range(self._threads)], self._threads)
        self._has_new_norm = False


def _as_rows(values: float | np.ndarray, b: np.ndarray) -> np.ndarray:
    """With whole rows, and with the size 1 along z and y where it had that."""
    shape = np.broadcast_shapes(np.shape(values), (1, 1, b.shape[2]))
    rows = np.ascontiguousarray(np.broadcast_to(values, shape), b.dtype) if np.shape(values) != shape else values
    return np.require(rows, b.dtype, ["C", "W"])
