"""Everything between the FFTs, in one pass over memory: the z-step, the multipliers and the x-step's right-hand side.

With over-relaxation r, one array per row of H holds the whole state s = μ + (1 − r) z:

    v = s + r Hx        z = prox(v)        s ← v − r z        right-hand side = Hᵀ ρ (2z − v)

The pass goes row by row. Each stage is a short loop over a few rows that stay in the L1 cache, and so vectorises.
"""

import math

import numpy as np

from dtgv_cli.solver import prox
from dtgv_cli.solver.jit import kernel, part
from dtgv_cli.solver.operators import add_adjoint_row, gradient_row

# The planes of x and of the right-hand side. Aᵀ is applied to the first in the x-step.
AU, U, W1, W2 = range(4)
# The planes of the state that belong to each block.
STATE_OF_BLOCK = (slice(0, 1), slice(1, 3), slice(3, 6), slice(6, 7))
# A row of `blocks`: the factor of Hx in v (r, except on a first iteration), ρ, r, and the term's weight over ρ.
GAIN, RHO, RELAXATION, THRESHOLD = range(4)
SCRATCH_SHAPE = (3, 3)


@part
def _data_row(
    au: np.ndarray,
    b: np.ndarray,
    weight: np.ndarray,
    gamma: float,
    block: np.ndarray,
    s: np.ndarray,
    out: np.ndarray,
    residual: np.ndarray,
) -> None:
    real = au.dtype.type
    gain, rho, r, threshold = block[GAIN], block[RHO], block[RELAXATION], block[THRESHOLD]
    for j in range(au.size):
        hx = au[j]
        v = s[j] + gain * hx
        z = prox.kl(real, v, b[j], gamma, threshold * weight[j])
        s[j], out[j], residual[j] = v - r * z, rho * (z + z - v), (hx - z) * (hx - z)


@part
def _positivity_row(u: np.ndarray, block: np.ndarray, s: np.ndarray, out: np.ndarray, residual: np.ndarray) -> None:
    gain, rho, r = block[GAIN], block[RHO], block[RELAXATION]
    for j in range(u.size):
        hx = u[j]
        v = s[j] + gain * hx
        z = max(v, u.dtype.type(0))
        s[j], out[j] = v - r * z, rho * (z + z - v)
        residual[j] += (hx - z) * (hx - z)


@part
def _advance_row(hx: np.ndarray, block: np.ndarray, s: np.ndarray) -> None:
    """Turn the state into v."""
    gain = block[GAIN]
    for j in range(s.size):
        s[j] += gain * hx[j]


@part
def _settle_row(z: np.ndarray, block: np.ndarray, s: np.ndarray, hx: np.ndarray, residual: np.ndarray) -> None:
    """Turn v into the new state, and `hx` into ρ (2z − v)."""
    rho, r = block[RHO], block[RELAXATION]
    for j in range(s.size):
        v, gap = s[j], hx[j] - z[j]
        s[j], hx[j] = v - r * z[j], rho * (z[j] + z[j] - v)
        residual[j] += gap * gap


@part
def _vector_prox_row(v1: np.ndarray, v2: np.ndarray, field: np.ndarray, i: int, a: float, c: float, z: np.ndarray) -> None:
    real, z1, z2 = v1.dtype.type, z[0], z[1]
    if field.size:
        cos, sin = field[0, i], field[1, i]
        for j in range(v1.size):
            z1[j], z2[j] = prox.directed_vector(real, v1[j], v2[j], cos[j], sin[j], a, c)
    else:
        for j in range(v1.size):
            factor = prox.shrink_factor(real, v1[j] * v1[j] + v2[j] * v2[j], c)
            z1[j], z2[j] = factor * v1[j], factor * v2[j]


@part
def _tensor_prox_row(
    v1: np.ndarray, v2: np.ndarray, v3: np.ndarray, field: np.ndarray, i: int, a: float, c: float, z: np.ndarray
) -> None:
    real, z1, z2, z3 = v1.dtype.type, z[0], z[1], z[2]
    if field.size:
        cos, sin = field[0, i], field[1, i]
        for j in range(v1.size):
            z1[j], z2[j], z3[j] = prox.directed_tensor(real, v1[j], v2[j], v3[j], cos[j], sin[j], a, c)
    else:
        for j in range(v1.size):
            factor = prox.shrink_factor(real, v1[j] * v1[j] + v2[j] * v2[j] + v3[j] * v3[j], c)
            z1[j], z2[j], z3[j] = factor * v1[j], factor * v2[j], factor * v3[j]


@part
def _combine_rows(p: float, target: np.ndarray, q: float, other: np.ndarray) -> None:
    """target = p target + q other."""
    for j in range(target.size):
        target[j] = p * target[j] + q * other[j]


@part
def _scale_row(p: float, source: np.ndarray, target: np.ndarray) -> None:
    for j in range(target.size):
        target[j] = p * source[j]


@kernel(
    "void({real}[:, :, ::1], {real}[:, ::1], {real}[:, ::1], {real}, {real}[::1], {real}[:, :, ::1], {real}, boolean,"
    " {real}[:, ::1], int64, int64, int64, {real}[:, :, ::1], {real}[:, :, ::1], {real}[:, :, ::1], float64[::1],"
    " {real}[:, :, ::1])"
)
def sweep_rows(
    x: np.ndarray,
    b: np.ndarray,
    weight: np.ndarray,
    gamma: float,
    m: np.ndarray,
    field: np.ndarray,
    a: float,
    tied: bool,
    blocks: np.ndarray,
    start: int,
    stop: int,
    image_width: int,
    state: np.ndarray,
    rhs: np.ndarray,
    carry: np.ndarray,
    residuals: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Sweep the rows from `start` to `stop`, and give each row's ‖Hx − z‖² in `residuals`.

    What the first row owes to the right-hand side's row above is added to `carry`, since that row is another thread's.
    `field` is (cos θ, sin θ), or empty.
    """
    real = x.dtype.type
    one, zero, root_half = real(1), real(0), real(math.sqrt(0.5))
    hx, z, spare, residual = scratch[0], scratch[1], scratch[2, 0], scratch[2, 1]
    for i in range(start, stop):
        owed, up = (carry, 0) if i == start else (rhs, i - 1)
        _data_row(x[AU, i], b[i], weight[i], gamma, blocks[0], state[0, i], rhs[AU, i], residual)
        _positivity_row(x[U, i], blocks[3], state[6, i], rhs[U, i], residual)

        if tied:
            for k in range(2):
                _scale_row(zero, residual, rhs[W1 + k, i])
        else:
            gradient_row(x[U, i], x[U, i - 1], m, hx[0], hx[1])
            for k in range(2):
                _combine_rows(one, hx[k], -one, x[W1 + k, i])
                _advance_row(hx[k], blocks[1], state[1 + k, i])
            _vector_prox_row(state[1, i], state[2, i], field, i, a, blocks[1, THRESHOLD], z)
            for k in range(2):
                _settle_row(z[k], blocks[1], state[1 + k, i], hx[k], residual)
                _scale_row(-one, hx[k], rhs[W1 + k, i])
            add_adjoint_row(hx[0], hx[1], m, rhs[U, i], owed[U, up])

        # The two equal rows of Ẽ are one row, scaled by √2.
        gradient_row(x[W1, i], x[W1, i - 1], m, hx[0], hx[1])
        gradient_row(x[W2, i], x[W2, i - 1], m, spare, hx[2])
        _combine_rows(root_half, hx[1], root_half, spare)
        for k in range(3):
            _advance_row(hx[k], blocks[2], state[3 + k, i])
        _tensor_prox_row(state[3, i], state[4, i], state[5, i], field, i, a, blocks[2, THRESHOLD], z)
        for k in range(3):
            _settle_row(z[k], blocks[2], state[3 + k, i], hx[k], residual)
        _scale_row(root_half, hx[1], spare)
        add_adjoint_row(hx[0], spare, m, rhs[W1, i], owed[W1, up])
        add_adjoint_row(spare, hx[2], m, rhs[W2, i], owed[W2, up])

        total = zero
        for j in range(image_width):
            total += residual[j]
        residuals[i] = total
