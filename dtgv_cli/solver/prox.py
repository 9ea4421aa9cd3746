"""The proximal maps, in array code: each gives argmin f(z) + ‖z − target‖²/2, point by point, for one term f.

Those that need Newton's method take a fixed number of steps, so that no branch depends on the data.
"""

import math
from typing import Any

from dtgv_cli.arrays.space import Array
from dtgv_cli.model.differences import transposed
from dtgv_cli.model.regulariser import ROOT_FLOOR, LocalNorm

# These are Newton steps. With four on a matrix, a solve at a low anisotropy can oscillate for ever.
VECTOR_STEPS = 4
MATRIX_STEPS = 6
CONSENSUS_STEPS = 5
# It keeps a divisor above 0, and float32 can hold it.
TINY = 1e-30


def poisson(xp: Any, target: Array, b: Array, gamma: Array, weight: Array) -> Array:
    """f(z) = |weight| · KL(z + γ, b), whose prox is the larger root of a quadratic.

    Where the weight is negative, b is only a lower bound. The prox moves its target towards b, so there it may only
    rise.
    """
    k = xp.abs(weight)
    p = target + gamma - k
    half_sum = (xp.abs(p) + xp.sqrt(p * p + 4 * k * b)) / 2
    # For p < 0 the usual form of the root cancels.
    z = xp.where(p > 0, half_sum, k * b / xp.clip(half_sum, TINY, None)) - gamma
    return xp.where(weight > 0, z, xp.where(weight < 0, xp.maximum(z, target), target))


def vector_norm(xp: Any, target: Array, norm: LocalNorm, threshold: float) -> Array:
    """f(z) = threshold · c ‖M z‖, for a vector z. Its parts along and across the fibre shrink by their own factors."""
    c, t = threshold * norm.weight, norm.tangent
    if t is None:
        return target * _euclidean_factor(xp, xp.sum(target**2, axis=0), c)
    along = xp.sum(t * target, axis=0)
    across = target - along * t
    lengths = xp.abs(along) / c, xp.sqrt(xp.sum(across**2, axis=0)) / c
    of_along, of_across = _directed_factors(xp, lengths, norm.anisotropy, VECTOR_STEPS)
    return of_along * along * t + of_across * across


def matrix_norm(xp: Any, target: Array, norm: LocalNorm, threshold: float) -> Array:
    """f(Z) = threshold · c ‖M Z Mᵀ‖, for a symmetric matrix Z.

    With s = tᵀZt and g = Zt − s t, Z is the sum of three orthogonal parts: s t tᵀ along the fibre, t gᵀ + g tᵀ along
    and across it, and the rest across it. M multiplies them by 1, a and a², and each shrinks by its own factor.
    """
    c, t, total = threshold * norm.weight, norm.tangent, xp.sum(target**2, axis=(0, 1))
    if t is None:
        return target * _euclidean_factor(xp, total, c)
    g = xp.sum(target * t, axis=1)
    s = xp.sum(t * g, axis=0)
    g = g - s * t
    mixed = 2 * xp.sum(g**2, axis=0)
    lengths = xp.abs(s) / c, xp.sqrt(mixed) / c, xp.sqrt(xp.clip(total - s**2 - mixed, 0.0, None)) / c
    of_along, of_mixed, of_rest = _directed_factors(xp, lengths, norm.anisotropy, MATRIX_STEPS)
    outer = t[:, None, ...] * ((of_mixed - of_rest) * g + (of_along - of_rest) * s / 2 * t)
    return of_rest * target + outer + transposed(xp, outer)


def linear_consensus(xp: Any, target: Array, weight: Array, pull: Array) -> Array:
    """argmin (t − target)² + weight t² − 2 pull t, over t ≥ 0."""
    return xp.clip(target + pull, 0.0, None) / (1 + weight)


def square_root_consensus(xp: Any, target: Array, weight: Array, pull: Array, lagged: Array) -> Array:
    """argmin (t²/4 − ε − target)² + weight t² − 2 pull t + τ (t − lagged)², over t ≥ 2√ε.

    The first term is concave where the data ask for more intensity, and ADMM would oscillate there for ever. The
    damping τ outweighs that. It leaves the minimiser alone, since `lagged` follows t. The derivative is a cubic that is
    convex for t > 0, so Newton's method falls to its last root from any upper bound.
    """
    raised = target + ROOT_FLOOR
    tau = xp.clip(raised - lagged**2 / 4, 0.0, None)
    t = xp.maximum(2 * xp.sqrt(xp.clip(raised, 0.0, None)), xp.maximum(pull / weight, lagged))
    # The cubic is t³ + slope t − constant.
    slope, constant = 8 * (weight + tau) - 4 * raised, 8 * (pull + tau * lagged)
    for _ in range(CONSENSUS_STEPS):
        square = t * t
        t = (2 * square * t + constant) / xp.clip(3 * square + slope, 1e-12, None)
        t = xp.clip(t, 2 * math.sqrt(ROOT_FLOOR), None)
    return t


def _euclidean_factor(xp: Any, squared_length: Array, c: Array) -> Array:
    """This is soft thresholding."""
    return 1 - c / xp.maximum(xp.sqrt(squared_length), c)


def _directed_factors(xp: Any, lengths: tuple[Array, ...], a: Array, steps: int) -> list[Array]:
    """The prox of ‖diag(l) z‖ with l = (1, a, a²) multiplies part i by r / (r + lᵢ²).

    Here r ≥ 0 solves S(r) = Σ (lᵢ lengthᵢ / (r + lᵢ²))² = 1. 1/√S is concave and nearly linear, so Newton's method on
    it rises to the root from any lower bound.
    """
    a = xp.clip(a, TINY**0.25, None)
    squares = [1.0, a**2, a**4][: len(lengths)]
    scaled = [a**power * length for power, length in enumerate(lengths)]
    r = xp.zeros_like(a)
    for length, square in zip(scaled, squares, strict=True):
        r = xp.maximum(r, length - square)
    for _ in range(steps):
        inverses = [1 / (r + square) for square in squares]
        terms = [(length * inverse) ** 2 for length, inverse in zip(scaled, inverses, strict=True)]
        total, slope = sum(terms), sum(term * inverse for term, inverse in zip(terms, inverses, strict=True))
        r = r + xp.clip(xp.sqrt(total) - 1, 0.0, None) * total / xp.clip(slope, TINY, None)
    return [r / (r + square) for square in squares]
