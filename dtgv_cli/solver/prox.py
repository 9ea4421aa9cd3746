"""The proximal maps of the four blocks, for one pixel.

They have no branch that a compiler cannot turn into a select, so that loops over them vectorise.
`real` is float32 or float64: a bare Python constant would promote the arithmetic to float64.
"""

import math
from typing import Any

from dtgv_cli.solver.jit import formula

_NEWTON_STEPS = 5
_TINY = 1e-30


@formula
def kl(real: Any, v: float, b: float, gamma: float, k: float) -> float:
    """argmin k (z + γ − b log(z + γ)) + (z − v)²/2: the larger root of a quadratic, or v where k = 0."""
    p = v + gamma - k
    half_sum = real(0.5) * (abs(p) + math.sqrt(p * p + real(4) * k * b))
    # For p < 0 the usual form of the root cancels.
    root = half_sum if p > 0 else k * b / max(half_sum, real(_TINY))
    return root - gamma if k > 0 else v


@formula
def shrink_factor(real: Any, squared_norm: float, c: float) -> float:
    """argmin c ‖z‖ + ‖z − v‖²/2 is v times this."""
    return real(1) - c / max(math.sqrt(squared_norm), c)


@formula
def axis_factors(real: Any, v1: float, v2: float, v3: float, l2: float, l3: float) -> tuple[float, float, float]:
    """argmin ‖diag(1, l2, l3) z‖ + ‖z − v‖²/2 is v times these, t / (t + lᵢ²).

    t ≥ 0 solves S(t) = Σ (lᵢ vᵢ / (t + lᵢ²))² = 1. 1/√S is concave and nearly linear, so Newton's method on it
    rises to the root from any lower bound.
    """
    one = real(1)
    m2, m3 = max(l2 * l2, real(_TINY)), max(l3 * l3, real(_TINY))
    n1, n2, n3 = abs(v1), l2 * abs(v2), l3 * abs(v3)
    t = max(max(real(0), n1 - one), max(n2 - m2, n3 - m3))
    for _ in range(_NEWTON_STEPS):
        i1, i2, i3 = one / (t + one), one / (t + m2), one / (t + m3)
        q1, q2, q3 = (n1 * i1) * (n1 * i1), (n2 * i2) * (n2 * i2), (n3 * i3) * (n3 * i3)
        s = q1 + q2 + q3
        t += max(math.sqrt(s) - one, real(0)) * s / max(q1 * i1 + q2 * i2 + q3 * i3, real(_TINY))
    return t / (t + one), t / (t + m2), t / (t + m3)


@formula
def directed_vector(real: Any, v1: float, v2: float, cos: float, sin: float, a: float, c: float) -> tuple[float, float]:
    """argmin c ‖M z‖ + ‖z − v‖²/2."""
    along, across = cos * v1 - sin * v2, sin * v1 + cos * v2
    f1, f2, _ = axis_factors(real, along / c, across / c, real(0), a, real(1))
    along, across = f1 * along, f2 * across
    return cos * along + sin * across, cos * across - sin * along


@formula
def _rotate_tensor(real: Any, e1: float, e2: float, e3: float, cos: float, sin: float) -> tuple[float, float, float]:
    cc, ss, cs = cos * cos, sin * sin, real(math.sqrt(2)) * cos * sin
    return cc * e1 - cs * e2 + ss * e3, cs * (e1 - e3) + (cc - ss) * e2, ss * e1 + cs * e2 + cc * e3


@formula
def directed_tensor(
    real: Any, v1: float, v2: float, v3: float, cos: float, sin: float, a: float, c: float
) -> tuple[float, float, float]:
    """argmin c ‖M z Mᵀ‖ + ‖z − v‖²/2, for a symmetric z stored as (z11, √2 z12, z22)."""
    e1, e2, e3 = _rotate_tensor(real, v1, v2, v3, cos, sin)
    f1, f2, f3 = axis_factors(real, e1 / c, e2 / c, e3 / c, a, a * a)
    return _rotate_tensor(real, f1 * e1, f2 * e2, f3 * e3, cos, -sin)
