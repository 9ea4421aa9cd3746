"""The stages of a sweep, which does everything between the FFTs in one pass over memory.

With over-relaxation r, one array per row of H holds the whole state s = μ + (1 − r) z:

    v = s + r Hx      z = prox(v)      μ = v − z      s ← μ + (1 − r) z      right-hand side = Hᵀ ρ (z − μ)

A sweep goes row by row. Each stage is a short loop over a few rows that stay in the L1 cache, and so vectorises.
"""

import math

import numpy as np

from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.model.problem import Problem
from dtgv_cli.model.regulariser import PADDING_WEIGHT, ROOT_FLOOR
from dtgv_cli.solver.compiled import prox
from dtgv_cli.solver.compiled.jit import formula, kernel, part

# The kernels get `blocks`, with a row for each constraint. These are its columns: the factor of Hx in the target (r,
# except on a first iteration), ρ, r, the term's weight over the last ρ, and the last ρ over this one.
GAIN, RHO, RELAXATION, THRESHOLD, RESCALE = range(5)
# These are the planes of x and of the right-hand side, where there is no consensus step.
AU, U, W1, W2 = range(4)


def padded_data(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of a plane: b and the weight on the whole grid, and a row of γ."""
    data, grid = problem.data, problem.grid
    return grid.filled(data.b), grid.filled(data.weight), np.full(grid.shape[-1], data.gamma, data.b.dtype)


def field_planes(problem: Problem, threads: int) -> np.ndarray:
    """Of a plane: cos θ, sin θ, a and c on the whole grid. It is empty where the norm is Euclidean."""
    norm, real = problem.regulariser.local_norm(), problem.data.b.dtype
    if norm is None:
        return np.empty((0, 0, 0), real)
    rows, columns = problem.grid.cells(norm.weight.shape)
    cells = norm.tangent[1], -norm.tangent[0], norm.anisotropy, norm.weight
    planes = np.empty((len(cells), *problem.grid.shape), real)

    def spread(k: int) -> None:
        cells[k].astype(real, copy=False).take(columns, axis=1).take(rows, axis=0, out=planes[k], mode="clip")

    map_threads(spread, range(len(cells)), threads)
    return planes


def matrix_in_xy(problem: Problem) -> np.ndarray:
    """Of a plane: the matrix of its differences for the axes x and y, in which order the kernels have them."""
    return problem.regulariser.derivative_matrix()[::-1, ::-1]


@formula
def _settle(v: float, z: float, rho: float, r: float, rescale: float) -> tuple[float, float]:
    """The new state, and ρ (z − μ)."""
    mu = rescale * (v - z)
    return mu + z - r * z, rho * (z - mu)


@part
def data_row(
    au: np.ndarray,
    b: np.ndarray,
    weight: np.ndarray,
    gamma: np.ndarray,
    block: np.ndarray,
    s: np.ndarray,
    out: np.ndarray,
    residual: np.ndarray,
) -> None:
    real = au.dtype.type
    gain, threshold = block[GAIN], block[THRESHOLD]
    rho, r, rescale = block[RHO], block[RELAXATION], block[RESCALE]
    for j in range(au.size):
        hx = au[j]
        v = s[j] + gain * hx
        z = prox.kl(real, v, b[j], gamma[j], threshold * abs(weight[j]))
        # The prox moves v toward b, so a lower bound lets it move up only.
        z = max(z, v) if weight[j] < 0 else z
        s[j], out[j] = _settle(v, z, rho, r, rescale)
        residual[j] = (hx - z) * (hx - z)


@part
def positivity_row(u: np.ndarray, block: np.ndarray, s: np.ndarray, out: np.ndarray, residual: np.ndarray) -> None:
    gain, rho, r, rescale = block[GAIN], block[RHO], block[RELAXATION], block[RESCALE]
    for j in range(u.size):
        hx = u[j]
        v = s[j] + gain * hx
        z = max(v, u.dtype.type(0))
        s[j], out[j] = _settle(v, z, rho, r, rescale)
        residual[j] += (hx - z) * (hx - z)


@part
def consensus_row(
    u: np.ndarray,
    v: np.ndarray,
    root: bool,
    tikhonov: tuple[float, float, int],
    blocks: np.ndarray,
    s: np.ndarray,
    work: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Turn the rows u and v into their right-hand sides.

    `tikhonov` is λκ, v̄ and the number of pixels to which they apply. `s` has the state of u and of v, and the lagged v.
    `work` has four rows.
    """
    real, z4, z5, weight, pull, p, q = u.dtype.type, work[0], work[1], work[2], work[3], s[0], s[1]
    advance_row(u, blocks[3], p)
    advance_row(v, blocks[4], q)
    # The prox takes the last penalties, to which the state belongs.
    rho4 = blocks[3, RHO] * blocks[3, RESCALE]
    of_v, of_level = blocks[4, RHO] * blocks[4, RESCALE] / rho4, tikhonov[0] / rho4
    for j in range(u.size):
        own = of_level if j < tikhonov[2] else real(0)
        weight[j], pull[j] = of_v + own, of_v * q[j] + own * tikhonov[1]
    if root:
        prox.square_root_consensus_row(p, weight, pull, s[2], z5)
        for j in range(u.size):
            z4[j] = real(0.25) * z5[j] * z5[j] - real(ROOT_FLOOR)
    else:
        for j in range(u.size):
            z5[j] = max(p[j] + pull[j], real(0)) / (real(1) + weight[j])
        scale_row(real(1), z5, z4)
    settle_row(z4, blocks[3], p, u, residual)
    settle_row(z5, blocks[4], q, v, z4)


@part
def advance_row(hx: np.ndarray, block: np.ndarray, s: np.ndarray) -> None:
    """Turn the state into v."""
    gain = block[GAIN]
    for j in range(s.size):
        s[j] += gain * hx[j]


@part
def settle_row(z: np.ndarray, block: np.ndarray, s: np.ndarray, hx: np.ndarray, residual: np.ndarray) -> None:
    """Turn v into the new state, and `hx` into ρ (z − μ)."""
    rho, r, rescale = block[RHO], block[RELAXATION], block[RESCALE]
    for j in range(s.size):
        gap = hx[j] - z[j]
        s[j], hx[j] = _settle(s[j], z[j], rho, r, rescale)
        residual[j] += gap * gap


@part
def threshold_row(block: np.ndarray, image_pixels: int, c: np.ndarray) -> None:
    """The threshold at each pixel of a row that starts with so many pixels of the image."""
    inside, outside = block[THRESHOLD], block[THRESHOLD] * c.dtype.type(PADDING_WEIGHT)
    for j in range(c.size):
        c[j] = inside if j < image_pixels else outside


@part
def vector_prox_row(v1: np.ndarray, v2: np.ndarray, field: np.ndarray, i: int, c: np.ndarray, z: np.ndarray) -> None:
    real, z1, z2 = v1.dtype.type, z[0], z[1]
    if field.size:
        prox.directed_vector_row(v1, v2, field, i, c, z)
    else:
        for j in range(v1.size):
            kept = prox.shrink_factor(real, v1[j] * v1[j] + v2[j] * v2[j], c[j])
            z1[j], z2[j] = kept * v1[j], kept * v2[j]


@part
def tensor_prox_row(
    v1: np.ndarray, v2: np.ndarray, v3: np.ndarray, field: np.ndarray, i: int, c: np.ndarray, z: np.ndarray
) -> None:
    real, z1, z2, z3 = v1.dtype.type, z[0], z[1], z[2]
    if field.size:
        prox.directed_tensor_row(v1, v2, v3, field, i, c, z)
    else:
        for j in range(v1.size):
            kept = prox.shrink_factor(real, v1[j] * v1[j] + v2[j] * v2[j] + v3[j] * v3[j], c[j])
            z1[j], z2[j], z3[j] = kept * v1[j], kept * v2[j], kept * v3[j]


@part
def combine_rows(p: float, target: np.ndarray, q: float, other: np.ndarray) -> None:
    """target = p target + q other."""
    for j in range(target.size):
        target[j] = p * target[j] + q * other[j]


@part
def scale_row(p: float, source: np.ndarray, target: np.ndarray) -> None:
    for j in range(target.size):
        target[j] = p * source[j]


@part
def sum_row(values: np.ndarray, count: int) -> float:
    total = values.dtype.type(0)
    for j in range(count):
        total += values[j]
    return total


def replace_image(new: np.ndarray, old: np.ndarray, image_shape: tuple[int, ...], root: bool, sums: np.ndarray) -> None:
    """old = new, for a band of u, or of v if `root`. `sums` get ‖u − previous u‖² and ‖previous u‖² in the image."""
    as_lines = len(new), -1, new.shape[-1]
    lines, width = math.prod(image_shape[1:-1]), image_shape[-1]
    _replace[new.dtype](new.reshape(as_lines), old.reshape(as_lines), lines, width, root, sums)


@kernel("void({real}[:, :, ::1], {real}[:, :, ::1], int64, int64, boolean, float64[:, ::1])")
def _replace(new: np.ndarray, old: np.ndarray, lines: int, width: int, root: bool, sums: np.ndarray) -> None:
    quarter = new.dtype.type(0.25)
    for i in range(new.shape[0]):
        sums[i, 0] = sums[i, 1] = 0
        for line in range(new.shape[1]):
            fresh, stale = new[i, line], old[i, line]
            change = size = new.dtype.type(0)
            for j in range(width if line < lines else 0):
                now = quarter * fresh[j] * fresh[j] if root else fresh[j]
                before = quarter * stale[j] * stale[j] if root else stale[j]
                change += (now - before) * (now - before)
                size += before * before
            for j in range(fresh.size):
                stale[j] = fresh[j]
            sums[i, 0] += change
            sums[i, 1] += size
