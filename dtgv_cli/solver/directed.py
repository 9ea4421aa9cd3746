"""The proximal maps of c ‖M z‖ and c ‖M z Mᵀ‖, where M, and c, differ from pixel to pixel.

In the frame of the fibres, and in units of c, each norm is ‖diag(l) z‖ with l = (1, a) or (1, a, a²). Its prox is
zᵢ = vᵢ t / (t + lᵢ²), where t ≥ 0 solves S(t) = Σ (lᵢ vᵢ / (t + lᵢ²))² = 1. 1/√S is concave and nearly linear, so
Newton's method on it rises to the root from any lower bound.

Each Newton step is a loop of its own over the row. Within one loop the steps would wait for each other's divisions.
"""

import math
from typing import Any

import numpy as np

from dtgv_cli.solver.jit import formula, part

# With four steps on the tensor, a solve at a small a can circle for ever.
_VECTOR_STEPS, _TENSOR_STEPS = 4, 6
_TINY = 1e-30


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
    _shrink_axes(field[2, i], z1, z2, z3, z[3], _VECTOR_STEPS)
    for j in range(v1.size):
        along, across = c[j] * factor[j] * z1[j], c[j] * factor[j] * z2[j]
        z1[j], z2[j] = cos[j] * along + sin[j] * across, cos[j] * across - sin[j] * along


@part
def directed_tensor_row(
    v1: np.ndarray, v2: np.ndarray, v3: np.ndarray, field: np.ndarray, i: int, c: np.ndarray, z: np.ndarray
) -> None:
    """Likewise, for a symmetric z stored as (z11, √2 z12, z22)."""
    real, z1, z2, z3 = v1.dtype.type, z[0], z[1], z[2]
    cos, sin, factor = field[0, i], field[1, i], field[3, i]
    for j in range(v1.size):
        z1[j], z2[j], z3[j] = _rotated(real, v1[j], v2[j], v3[j], cos[j], sin[j], real(1) / (c[j] * factor[j]))
    _shrink_axes(field[2, i], z1, z2, z3, z[3], _TENSOR_STEPS)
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
    m2 = max(a * a, real(math.sqrt(_TINY)))
    return m2, m2 * m2


@part
def _shrink_axes(a: np.ndarray, v1: np.ndarray, v2: np.ndarray, v3: np.ndarray, t: np.ndarray, steps: int) -> None:
    """Replace v by argmin ‖diag(1, a, a²) z‖ + ‖z − v‖²/2."""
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
            t[j] += max(math.sqrt(s) - one, zero) * s / max(slope, real(_TINY))
    for j in range(t.size):
        m2, m3 = _squared_axes(real, a[j])
        v1[j], v2[j], v3[j] = v1[j] * (t[j] / (t[j] + one)), v2[j] * (t[j] / (t[j] + m2)), v3[j] * (t[j] / (t[j] + m3))
