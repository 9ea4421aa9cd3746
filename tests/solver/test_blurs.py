"""Each blur as a dense matrix: it has its adjoint, and each of its solves is the dense one."""

import numpy as np
import pytest
from dense_model import blur_matrix, matrix_of
from small_problems import LOPSIDED_RINGS, RINGS

from dtgv_cli.arrays.space import ArraySpace
from dtgv_cli.model.blur import BlurOperator
from dtgv_cli.model.grid import Grid
from dtgv_cli.solver.blurs.convolution import Convolution
from dtgv_cli.solver.compiled import transform
from dtgv_cli.solver.compiled.transform import Buffer, Transform

REAL, RANDOM = np.dtype(np.float64), np.random.default_rng(0)
BLURS = {
    "plane": (Convolution(RANDOM.random((3, 4))), (7, 9)),
    "separable": (Convolution(np.outer(RANDOM.random(8), RANDOM.random(7)) / 16), (8, 10)),
    "none": (Convolution(np.ones((1, 1))), (3, 4)),
    "volume": (Convolution(RANDOM.random((3, 2, 5))), (5, 4, 6)),
    "larger than the grid": (Convolution(RANDOM.random((7, 3, 6)) / 10), (3, 5, 3)),
    "rings": (RINGS, (5, 6, 8)),
    "rings of a binned block": (RINGS.part(2).binned((2, 2, 2)), (5, 4, 7)),
    "lopsided rings": (LOPSIDED_RINGS, (5, 6, 8)),
    "lopsided rings of a binned block": (LOPSIDED_RINGS.part(2).binned((2, 2, 2)), (5, 5, 7)),
}
pytestmark = pytest.mark.parametrize("name", BLURS)


def operator_of(name):
    blur, shape = BLURS[name]
    return blur.operator(Grid((shape[0] - 2, *shape[1:]), shape), ArraySpace(REAL))


def holding(values):
    buffer = Buffer.empty(values.shape, REAL)
    buffer.values[:] = values
    return buffer


def test_the_adjoint_identity(name):
    operator, random = operator_of(name), np.random.default_rng(1)
    u = random.normal(size=operator.grid.shape)
    au = operator.forward(u)
    y = random.normal(size=au.shape)
    assert np.sum(au * y) == pytest.approx(np.sum(u * operator.adjoint(y)), rel=1e-10)
    assert np.abs(au).max() > 1e-3


@pytest.mark.parametrize("way", ["exact", "iterative", "compiled", "compiled in pieces"])
def test_the_solve_is_the_dense_one(name, way, monkeypatch):
    (blur, shape), operator, random = BLURS[name], operator_of(name), np.random.default_rng(2)
    a = matrix_of(operator.forward, shape) if blur.as_kernel() is None else blur_matrix(blur.kernel, shape)
    if way == "compiled in pieces":
        monkeypatch.setattr(transform, "_STRIP_PIXELS", 10)
        monkeypatch.setattr(transform, "_BAND_PIXELS", 10)
    compiled = blur.compiled(operator.grid, Transform(shape, REAL, 2))
    # A lopsided blur's solves each go on from the last, as in ADMM.
    calls = 25 if "lopsided" in name else 1
    # The same ratio comes twice, and then another.
    for rho1, rho4 in ((3.0, 0.2), (6.0, 0.4), (5.0, 1.0)):
        r1, r4 = random.normal(size=compiled.shape), random.normal(size=shape)
        if way == "exact":
            *_, (u, au) = (operator.solve(r1, r4, rho1, rho4) for _ in range(calls))
        elif way == "iterative":
            # Each call goes on from the last, as in ADMM.
            *_, (u, au) = (BlurOperator.solve(operator, r1, r4, rho1, rho4) for _ in range(10))
        else:
            for _ in range(calls):
                buffers = holding(r1), holding(r4)
                compiled.solve(*buffers, rho1, rho4)
            au, u = (buffer.values for buffer in buffers)
        expected = np.linalg.solve(rho1 * a.T @ a + rho4 * np.eye(a.shape[1]), a.T @ r1.ravel() + r4.ravel())
        np.testing.assert_allclose(u.ravel(), expected, atol=1e-9)
        np.testing.assert_allclose(au.ravel(), a @ expected, atol=1e-9)
