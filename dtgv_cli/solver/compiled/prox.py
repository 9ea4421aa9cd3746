"""The proximal maps of solver/prox.py, which derives them, for lanes of pixels.

A step of Newton's method must wait for the one before. So a prox that needs it has three stages: `pose` writes the
equation for some lanes into rows of `work`, each step then runs along the whole row, and `finish` takes the root.
"""

import math

import numpy as np

from dtgv_cli.model.regulariser import ROOT_FLOOR
from dtgv_cli.solver.compiled.jit import formula, part
from dtgv_cli.solver.compiled.lanes import REALS, Lanes, load, magnitude, maximum, sqrt, store, where_positive
from dtgv_cli.solver.prox import CONSENSUS_STEPS, TINY

WORK_ROWS = 5
ROOT = 0
"""The row of `work` that holds the unknown."""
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
def pose_consensus(work: np.ndarray, j: int, target: Lanes, weight: Lanes, pull: Lanes, lagged: Lanes) -> None:
    """The cubic of `square_root_consensus`, whose root is that prox."""
    raised = target + ROOT_FLOOR
    tau = maximum(raised - 0.25 * lagged * lagged, 0.0)
    store(work, ROOT, j, maximum(2.0 * sqrt(maximum(raised, 0.0)), maximum(pull / weight, lagged)))
    store(work, 1, j, 8.0 * (weight + tau) - 4.0 * raised)
    store(work, 2, j, 8.0 * (pull + tau * lagged))


@part
def solve_consensus(work: np.ndarray) -> None:
    for _ in range(CONSENSUS_STEPS):
        for j in range(0, work.shape[1], REALS):
            t, slope, constant = load(work, ROOT, j), load(work, 1, j), load(work, 2, j)
            t = (2.0 * t * t * t + constant) / maximum(3.0 * t * t + slope, 1e-12)
            store(work, ROOT, j, maximum(t, _LEAST_V))


@formula
def euclidean_factor(squared_length: Lanes, c: Lanes) -> Lanes:
    return 1.0 - c / maximum(sqrt(squared_length), c)


@formula
def pose_directed(work: np.ndarray, j: int, along: Lanes, mixed: Lanes, across: Lanes, a: Lanes, c: Lanes) -> None:
    """The equation of `_directed_factors`, for three parts with these squared lengths, and the threshold c."""
    m, scale = maximum(a * a, _LEAST_SQUARED_ANISOTROPY), 1.0 / (c * c)
    along, mixed, across = scale * along, scale * m * mixed, scale * m * m * across
    store(work, ROOT, j, maximum(maximum(sqrt(along) - 1.0, 0.0), maximum(sqrt(mixed) - m, sqrt(across) - m * m)))
    store(work, 1, j, along)
    store(work, 2, j, mixed)
    store(work, 3, j, across)
    store(work, 4, j, m)


@part
def solve_directed(work: np.ndarray, steps: int) -> None:
    for _ in range(steps):
        for j in range(0, work.shape[1], REALS):
            r, m = load(work, ROOT, j), load(work, 4, j)
            i1, i2, i3 = 1.0 / (r + 1.0), 1.0 / (r + m), 1.0 / (r + m * m)
            t1, t2, t3 = load(work, 1, j) * i1 * i1, load(work, 2, j) * i2 * i2, load(work, 3, j) * i3 * i3
            total, slope = t1 + t2 + t3, maximum(t1 * i1 + t2 * i2 + t3 * i3, TINY)
            store(work, ROOT, j, r + maximum(sqrt(total) - 1.0, 0.0) * (total / slope))


@formula
def directed_factors(work: np.ndarray, j: int) -> tuple[Lanes, Lanes, Lanes]:
    """By which the three parts shrink."""
    r, m = load(work, ROOT, j), load(work, 4, j)
    return r / (r + 1.0), r / (r + m), r / (r + m * m)


@formula
def rotated(xx: Lanes, xy: Lanes, yy: Lanes, cos: Lanes, sin: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A plane's symmetric matrix is stored as (xx, √2 xy, yy), which keeps its norm."""
    cc, ss, cs = cos * cos, sin * sin, ROOT_2 * cos * sin
    return cc * xx - cs * xy + ss * yy, cs * (xx - yy) + (cc - ss) * xy, ss * xx + cs * xy + cc * yy
