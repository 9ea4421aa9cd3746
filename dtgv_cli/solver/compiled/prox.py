"""The proximal maps of solver/prox.py, which derives them, for lanes of pixels."""

import math

from dtgv_cli.model.regulariser import ROOT_FLOOR
from dtgv_cli.solver.compiled.jit import formula
from dtgv_cli.solver.compiled.lanes import Lanes, magnitude, maximum, sqrt, where_positive
from dtgv_cli.solver.prox import CONSENSUS_STEPS, MATRIX_STEPS, TINY, VECTOR_STEPS

ROOT_2 = math.sqrt(2)
ROOT_HALF = math.sqrt(0.5)
_LEAST_V = 2 * math.sqrt(ROOT_FLOOR)
_LEAST_SQUARED_ANISOTROPY = math.sqrt(TINY)


@formula
def poisson(target: Lanes, b: Lanes, gamma: Lanes, weight: Lanes) -> Lanes:
    k = magnitude(weight)
    p = target + gamma - k
    half_sum = 0.5 * (magnitude(p) + sqrt(p * p + 4.0 * k * b))
    # For p < 0 the usual form of the root cancels.
    z = where_positive(p, half_sum, k * b / maximum(half_sum, TINY)) - gamma
    return where_positive(weight, z, where_positive(k, maximum(z, target), target))


@formula
def square_root_consensus(target: Lanes, weight: Lanes, pull: Lanes, lagged: Lanes) -> Lanes:
    raised = target + ROOT_FLOOR
    tau = maximum(raised - 0.25 * lagged * lagged, 0.0)
    t = maximum(2.0 * sqrt(maximum(raised, 0.0)), maximum(pull / weight, lagged))
    slope, constant = 8.0 * (weight + tau) - 4.0 * raised, 8.0 * (pull + tau * lagged)
    for _ in range(CONSENSUS_STEPS):
        square = t * t
        t = maximum((2.0 * square * t + constant) / maximum(3.0 * square + slope, 1e-12), _LEAST_V)
    return t


@formula
def euclidean_factor(squared_length: Lanes, c: Lanes) -> Lanes:
    return 1.0 - c / maximum(sqrt(squared_length), c)


@formula
def _directed_factors(l1: Lanes, l2: Lanes, l3: Lanes, a: Lanes, steps: int) -> tuple[Lanes, Lanes, Lanes]:
    """For three parts of these squared lengths, in units of the threshold."""
    m2 = maximum(a * a, _LEAST_SQUARED_ANISOTROPY)
    m3 = m2 * m2
    l2, l3 = m2 * l2, m3 * l3
    r = maximum(maximum(sqrt(l1) - 1.0, 0.0), maximum(sqrt(l2) - m2, sqrt(l3) - m3))
    for _ in range(steps):
        i1, i2, i3 = 1.0 / (r + 1.0), 1.0 / (r + m2), 1.0 / (r + m3)
        t1, t2, t3 = l1 * i1 * i1, l2 * i2 * i2, l3 * i3 * i3
        total = t1 + t2 + t3
        r = r + maximum(sqrt(total) - 1.0, 0.0) * (total / maximum(t1 * i1 + t2 * i2 + t3 * i3, TINY))
    return r / (r + 1.0), r / (r + m2), r / (r + m3)


@formula
def plane_vector_norm(x: Lanes, y: Lanes, t_x: Lanes, t_y: Lanes, a: Lanes, c: Lanes) -> tuple[Lanes, Lanes]:
    """The fibre runs along the unit vector t."""
    along, across, scale = t_x * x + t_y * y, t_x * y - t_y * x, 1.0 / (c * c)
    of_along, of_across, _ = _directed_factors(scale * along * along, scale * across * across, 0.0 * c, a, VECTOR_STEPS)
    along, across = of_along * along, of_across * across
    return t_x * along - t_y * across, t_y * along + t_x * across


@formula
def _rotated(xx: Lanes, xy: Lanes, yy: Lanes, cos: Lanes, sin: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    cc, ss, cs = cos * cos, sin * sin, ROOT_2 * cos * sin
    return cc * xx - cs * xy + ss * yy, cs * (xx - yy) + (cc - ss) * xy, ss * xx + cs * xy + cc * yy


@formula
def plane_matrix_norm(
    xx: Lanes, xy: Lanes, yy: Lanes, t_x: Lanes, t_y: Lanes, a: Lanes, c: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """A symmetric matrix is stored as (xx, √2 xy, yy), which keeps its norm."""
    (along, mixed, across), scale = _rotated(xx, xy, yy, t_x, 0.0 - t_y), 1.0 / (c * c)
    lengths = scale * along * along, scale * mixed * mixed, scale * across * across
    of_along, of_mixed, of_across = _directed_factors(lengths[0], lengths[1], lengths[2], a, MATRIX_STEPS)
    return _rotated(of_along * along, of_mixed * mixed, of_across * across, t_x, t_y)


@formula
def squared_norm(h: tuple[Lanes, ...]) -> Lanes:
    return h[0] * h[0] + h[1] * h[1] + h[2] * h[2] + h[3] * h[3] + h[4] * h[4] + h[5] * h[5]


@formula
def volume_matrix_norm(
    h: tuple[Lanes, ...], t_z: Lanes, t_y: Lanes, t_x: Lanes, a: Lanes, c: Lanes
) -> tuple[Lanes, ...]:
    """A symmetric matrix is stored as (zz, yy, xx, √2 zy, √2 zx, √2 yx)."""
    zz, yy, xx, zy, zx, yx = h
    g_z = zz * t_z + ROOT_HALF * (zy * t_y + zx * t_x)
    g_y = yy * t_y + ROOT_HALF * (zy * t_z + yx * t_x)
    g_x = xx * t_x + ROOT_HALF * (zx * t_z + yx * t_y)
    s, scale = g_z * t_z + g_y * t_y + g_x * t_x, 1.0 / (c * c)
    mixed = maximum(2.0 * (g_z * g_z + g_y * g_y + g_x * g_x - s * s), 0.0)
    rest = maximum(squared_norm(h) - s * s - mixed, 0.0)
    of_along, of_mixed, of_rest = _directed_factors(scale * s * s, scale * mixed, scale * rest, a, MATRIX_STEPS)
    # The result is of_rest H + t qᵀ + q tᵀ.
    of_g, of_t = of_mixed - of_rest, 0.5 * (of_along - 2.0 * of_mixed + of_rest) * s
    q_z, q_y, q_x = of_g * g_z + of_t * t_z, of_g * g_y + of_t * t_y, of_g * g_x + of_t * t_x
    return (
        of_rest * zz + 2.0 * q_z * t_z,
        of_rest * yy + 2.0 * q_y * t_y,
        of_rest * xx + 2.0 * q_x * t_x,
        of_rest * zy + ROOT_2 * (t_z * q_y + t_y * q_z),
        of_rest * zx + ROOT_2 * (t_z * q_x + t_x * q_z),
        of_rest * yx + ROOT_2 * (t_y * q_x + t_x * q_y),
    )
