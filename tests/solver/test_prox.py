"""The proximal maps against numerical minimisers. test_steps.py holds the compiled ones to these."""

import numpy as np
import pytest
from dense_model import across, norm_prox
from scipy.optimize import minimize, minimize_scalar

from dtgv_cli.model.regulariser import ROOT_FLOOR, LocalNorm
from dtgv_cli.solver import prox
from dtgv_cli.solver.compiled.jit import kernel
from dtgv_cli.solver.compiled.lanes import read, write
from dtgv_cli.solver.compiled.prox import poisson


@pytest.mark.parametrize("seed", range(20))
def test_the_poisson_term(seed):
    random = np.random.default_rng(seed)
    v, b, gamma, k = 3 * random.normal(), random.poisson(2) / 2, random.choice([1e-10, 0.3]), random.lognormal(0, 2)

    def cost(p, bound):
        return k * (min(p, bound) - b * np.log(min(p, bound) + 1e-300)) + (p - gamma - v) ** 2 / 2

    for sign, bound in ((1, np.inf), (-1, b))[: 2 if b else 1]:
        found = minimize_scalar(cost, bounds=(1e-14, 50), args=(bound,), options={"xatol": 1e-12})
        assert prox.poisson(np, v, b, gamma, sign * k) == pytest.approx(found.x - gamma, abs=1e-6)


@kernel("void({real}[:, ::1])")
def poisson_in_lanes(rows):
    write(rows[0], 0, poisson(read(rows[0], 0), read(rows[1], 0), read(rows[2], 0), read(rows[3], 0)))


def test_the_poisson_term_does_not_cancel_in_float32_and_leaves_unweighted_pixels_alone():
    rows = np.float32([[0, -2], [1e-3, 5], [0, 0.1], [1e5, 0]])
    of_arrays = prox.poisson(np, *rows)
    poisson_in_lanes.compile(rows.dtype)(rows)
    for found in (of_arrays, rows[0]):
        assert found[0] == pytest.approx(1e-3, rel=1e-5)
        assert found[1] == -2


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("seed", range(10))
def test_the_norms(seed, dims):
    random = np.random.default_rng(seed)
    t, a, c = random.normal(size=dims), random.choice([0.03, 0.25, 0.7, 1]), random.lognormal()
    t, vector, matrix = t / np.linalg.norm(t), *(random.normal(size=(dims,) * n) * random.lognormal() for n in (1, 2))
    matrix += matrix.T
    for norm, m in (
        (LocalNorm(t[:, None], np.array([a]), c / 2), across(t, a)),
        (LocalNorm(None, None, c / 2), np.eye(dims)),
    ):
        found = prox.vector_norm(np, vector[:, None], norm, 2.0), prox.matrix_norm(np, matrix[..., None], norm, 2.0)
        for z, v, k in zip(found, (vector, matrix.ravel()), (c * m, c * np.kron(m, m)), strict=True):
            np.testing.assert_allclose(z.ravel(), norm_prox(v, k), atol=1e-3 * np.linalg.norm(v))


@pytest.mark.parametrize("seed", range(4))
def test_the_reference_prox_of_a_norm_is_what_a_search_finds(seed):
    random = np.random.default_rng(seed)
    v, k = 3 * random.normal(size=3), random.normal(size=(3, 3)) / 2
    options = {"xatol": 1e-10, "fatol": 1e-14, "maxiter": 4000}
    found = minimize(
        lambda z: np.linalg.norm(k @ z) + np.sum((z - v) ** 2) / 2, v, method="Nelder-Mead", options=options
    )
    np.testing.assert_allclose(norm_prox(v, k), found.x, atol=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_the_square_root_consensus(seed):
    """Repeated, it loses its pull towards the lagged value, and ends at a nearest point of the parabola."""
    random, least = np.random.default_rng(seed), 2 * np.sqrt(ROOT_FLOOR)
    lagged = before = max(random.lognormal(0, 1), least)
    kappa = random.lognormal(0, 1)
    p, q = before**2 / 4 * random.normal(1, 1), before * random.normal(1, 0.3)

    def cost(t, tau):
        return (t**2 / 4 - ROOT_FLOOR - p) ** 2 + kappa * (t - q) ** 2 + tau * (t - before) ** 2

    for tau, repeats in ((max(p + ROOT_FLOOR - before**2 / 4, 0), 1), (0, 200)):
        for _ in range(repeats):
            t = prox.square_root_consensus(np, p, kappa, kappa * q, lagged)
            lagged += (t - lagged) / 4
        found = minimize_scalar(cost, bounds=(least, 50), args=(tau,), options={"xatol": 1e-10})
        assert t == pytest.approx(found.x, rel=1e-4)
