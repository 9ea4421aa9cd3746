"""The proximal maps of solver/prox.py, which derives them, for one pixel or one row.

They have no branch that a compiler cannot turn into a select, so that loops over them vectorise. `real` is float32 or
float64, since a bare Python constant would promote the arithmetic to float64. Each Newton step is a loop of its own
over the row, because within one loop the steps would wait for each other's divisions.
"""

import math
from typing import Any

import numpy as np

from dtgv_cli.model.regulariser import ROOT_FLOOR
from dtgv_cli.solver.compiled.jit import formula, part
from dtgv_cli.solver.prox import CONSENSUS_STEPS, LAG_RATE, MATRIX_STEPS, TINY, VECTOR_STEPS


@formula
def kl(real: Any, v: float, b: float, gamma: float, k: float) -> float:
    """argmin k (z + γ − b log(z + γ)) + (z − v)²/2: the larger root of a quadratic, or v where k = 0."""
    p = v + gamma - k
    half_sum = real(0.5) * (abs(p) + math.sqrt(p * p + real(4) * k * b))
    # For p < 0 the usual form of the root cancels.
    root = half_sum if p > 0 else k * b / max(half_sum, real(TINY))
    return root - gamma if k > 0 else v


@formula
def shrink_factor(real: Any, squared_norm: float, c: float) -> float:
    """argmin c ‖z‖ + ‖z − v‖²/2 is v times this."""
    return real(1) - c / max(math.sqrt(squared_norm), c)


@part
def square_root_consensus_row(
    p: np.ndarray, weight: np.ndarray, pull: np.ndarray, lagged: np.ndarray, t: np.ndarray
) -> None:
    """t is `prox.square_root_consensus` of the target p. It overwrites `weight` and `pull`, and moves `lagged` on."""
    real, slope = p.dtype.type, weight
    zero, two, four, eight, least = real(0), real(2), real(4), real(8), real(2 * math.sqrt(ROOT_FLOOR))
    for j in range(t.size):
        raised = p[j] + real(ROOT_FLOOR)
        tau = max(raised - lagged[j] * lagged[j] / four, zero)
        t[j] = max(two * math.sqrt(max(raised, zero)), max(pull[j] / weight[j], lagged[j]))
        weight[j], pull[j] = eight * (weight[j] + tau) - four * raised, eight * (pull[j] + tau * lagged[j])
    for _ in range(CONSENSUS_STEPS):
        for j in range(t.size):
            square = t[j] * t[j]
            t[j] = max((two * square * t[j] + pull[j]) / max(real(3) * square + slope[j], real(1e-12)), least)
    for j in range(t.size):
        lagged[j] += real(LAG_RATE) * (t[j] - lagged[j])


@part
def directed_vector_row(
    v1: np.ndarray, v2: np.ndarray, field: np.ndarray, i: int, c: np.ndarray, z: np.ndarray
) -> None:
    """Row i of `field` is used. The result is in the first rows of `z`, which has four."""
    real, z1, z2, z3 = v1.dtype.type, z[0], z[1], z[2]
    cos, sin, factor = field[0, i], field[1, i], field[3, i]
    for j in range(v1.size):
        scale = real(1) / (c[j] * factor[j])
        z1[j], z2[j] = scale * (cos[j] * v1[j] - sin[j] * v2[j]), scale * (sin[j] * v1[j] + cos[j] * v2[j])
        z3[j] = 0
    _shrink_axes(field[2, i], z1, z2, z3, z[3], VECTOR_STEPS)
    for j in range(v1.size):
        along, across = c[j] * factor[j] * z1[j], c[j] * factor[j] * z2[j]
        z1[j], z2[j] = cos[j] * along + sin[j] * across, cos[j] * across - sin[j] * along


@part
def directed_tensor_row(
    v1: np.ndarray, v2: np.ndarray, v3: np.ndarray, field: np.ndarray, i: int, c: np.ndarray, z: np.ndarray
) -> None:
    """The same for a symmetric z, which is stored as (z11, √2 z12, z22)."""
    real, z1, z2, z3 = v1.dtype.type, z[0], z[1], z[2]
    cos, sin, factor = field[0, i], field[1, i], field[3, i]
    for j in range(v1.size):
        z1[j], z2[j], z3[j] = _rotated(real, v1[j], v2[j], v3[j], cos[j], sin[j], real(1) / (c[j] * factor[j]))
    _shrink_axes(field[2, i], z1, z2, z3, z[3], MATRIX_STEPS)
    for j in range(v1.size):
        z1[j], z2[j], z3[j] = _rotated(real, z1[j], z2[j], z3[j], cos[j], -sin[j], c[j] * factor[j])


@formula
def _rotated(
    real: Any, e1: float, e2: float, e3: float, cos: float, sin: float, scale: float
) -> tuple[float, float, float]:
    cc, ss, cs = scale * cos * cos, scale * sin * sin, scale * real(math.sqrt(2)) * cos * sin
    return cc * e1 - cs * e2 + ss * e3, cs * (e1 - e3) + (cc - ss) * e2, ss * e1 + cs * e2 + cc * e3


@formula
def _squared_axes(real: Any, a: float) -> tuple[float, float]:
    m2 = max(a * a, real(math.sqrt(TINY)))
    return m2, m2 * m2


@part
def _find_root(a: np.ndarray, v1: np.ndarray, v2: np.ndarray, v3: np.ndarray, t: np.ndarray, steps: int) -> None:
    real = a.dtype.type
    zero, one = real(0), real(1)
    for j in range(t.size):
        m2, m3 = _squared_axes(real, a[j])
        t[j] = max(max(zero, abs(v1[j]) - one), max(a[j] * abs(v2[j]) - m2, m2 * abs(v3[j]) - m3))
    for _ in range(steps):
        for j in range(t.size):
            m2, m3 = _squared_axes(real, a[j])
            i1, i2, i3 = one / (t[j] + one), one / (t[j] + m2), one / (t[j] + m3)
            r1, r2, r3 = v1[j] * i1, a[j] * v2[j] * i2, m2 * v3[j] * i3
            s, slope = r1 * r1 + r2 * r2 + r3 * r3, r1 * r1 * i1 + r2 * r2 * i2 + r3 * r3 * i3
            t[j] += max(math.sqrt(s) - one, zero) * s / max(slope, real(TINY))


@part
def _shrink_axes(a: np.ndarray, v1: np.ndarray, v2: np.ndarray, v3: np.ndarray, t: np.ndarray, steps: int) -> None:
    """Replace v by argmin ‖diag(1, a, a²) z‖ + ‖z − v‖²/2."""
    real = a.dtype.type
    one = real(1)
    _find_root(a, v1, v2, v3, t, steps)
    for j in range(t.size):
        m2, m3 = _squared_axes(real, a[j])
        v1[j], v2[j], v3[j] = v1[j] * (t[j] / (t[j] + one)), v2[j] * (t[j] / (t[j] + m2)), v3[j] * (t[j] / (t[j] + m3))


@part
def directed_hessian_row(v: np.ndarray, field: np.ndarray, c: np.ndarray, work: np.ndarray, z: np.ndarray) -> None:
    """`prox.matrix_norm` for rows of (zz, yy, xx, √2 zy, √2 zx, √2 yx) and of (t_z, t_y, t_x, a). `work` has 8 rows."""
    real = c.dtype.type
    zero, one, two, root, root_half = real(0), real(1), real(2), real(math.sqrt(2)), real(math.sqrt(0.5))
    tz, ty, tx, a = field[0], field[1], field[2], field[3]
    gz, gy, gx, n1, n2, n3, t, s = work[0], work[1], work[2], work[3], work[4], work[5], work[6], work[7]
    _dot_rows(one, v[0], tz, root_half, v[3], ty, v[4], tx, gz)
    _dot_rows(one, v[1], ty, root_half, v[3], tz, v[5], tx, gy)
    _dot_rows(one, v[2], tx, root_half, v[4], tz, v[5], ty, gx)
    _dot_rows(one, gz, tz, one, gy, ty, gx, tx, s)
    _dot_rows(two, gz, gz, two, gy, gy, gx, gx, n2)
    _dot_rows(one, v[0], v[0], one, v[1], v[1], v[2], v[2], n3)
    _dot_rows(one, v[3], v[3], one, v[4], v[4], v[5], v[5], t)
    for j in range(c.size):
        along, scale = s[j] * s[j], one / c[j]
        mixed = max(n2[j] - two * along, zero)
        rest = max(n3[j] + t[j] - along - mixed, zero)
        n1[j], n2[j], n3[j] = scale * s[j], scale * math.sqrt(mixed), scale * math.sqrt(rest)
    _find_root(a, n1, n2, n3, t, MATRIX_STEPS)
    # z = f3 H + t qᵀ + q tᵀ, where q = n2 g + n1 t.
    for j in range(c.size):
        m2, m3 = _squared_axes(real, a[j])
        f1, f2, f3 = t[j] / (t[j] + one), t[j] / (t[j] + m2), t[j] / (t[j] + m3)
        n1[j], n2[j], n3[j] = real(0.5) * (f1 - two * f2 + f3) * s[j], f2 - f3, f3
    for k in range(3):
        q, tk, vk, zk = work[k], field[k], v[k], z[k]
        for j in range(c.size):
            q[j] = n2[j] * q[j] + n1[j] * tk[j]
            zk[j] = n3[j] * vk[j] + two * q[j] * tk[j]
    _dot_rows(one, n3, v[3], root, tz, gy, ty, gz, z[3])
    _dot_rows(one, n3, v[4], root, tz, gx, tx, gz, z[4])
    _dot_rows(one, n3, v[5], root, ty, gx, tx, gy, z[5])


@part
def _dot_rows(
    p: float,
    a1: np.ndarray,
    b1: np.ndarray,
    q: float,
    a2: np.ndarray,
    b2: np.ndarray,
    a3: np.ndarray,
    b3: np.ndarray,
    out: np.ndarray,
) -> None:
    for j in range(out.size):
        out[j] = p * a1[j] * b1[j] + q * (a2[j] * b2[j] + a3[j] * b3[j])
