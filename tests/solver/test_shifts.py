"""The shifted blur against SciPy's shifts and dense matrices, and every back end against the array code."""

from dataclasses import replace

import numpy as np
import pytest
from dense_model import matrix_of
from scipy import ndimage
from small_problems import MODELS, RINGS, backend_named, small_problem, torch_devices

from dtgv_cli.arrays.space import ArraySpace
from dtgv_cli.model.shifts import Shifts
from dtgv_cli.solver.backends import ArrayBackend
from dtgv_cli.solver.blurs.convolution import Convolution
from dtgv_cli.solver.solve import solve

SPACE = ArraySpace(np.dtype(float))


def shifted(model, shape, **options):
    problem, random = small_problem(model, "fixed", shape[-MODELS[model][0] :], **options), np.random.default_rng(0)
    planes = problem.grid.image_shape[0] if problem.grid.dims == 3 else 1
    down = random.uniform(-0.5, 0.5, planes) * (planes > 1)
    return replace(problem, shifts=Shifts(down, random.uniform(-1, 1, (planes, 2))))


def test_planes_and_rows_move_as_scipy_moves_them():
    problem = replace(shifted("root volume", (4, 32, 35)), blur=Convolution(np.ones((1, 1, 1))))
    u = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(4, 32, 35)), (0, 2.5, 2.5), mode="wrap")
    moved = problem.operator(SPACE).forward(u)
    for z, parity in np.ndindex(3, 2):
        expected = ndimage.shift(u[z], (problem.shifts.down[z], problem.shifts.across[z, parity]), mode="grid-wrap")
        np.testing.assert_allclose(moved[z, parity::2], expected[parity::2], atol=0.002 * u.max())


@pytest.mark.parametrize("shape", [(3, 4, 6), (3, 5, 5)])
def test_the_adjoint_and_the_inverse_are_those_of_the_dense_matrix(shape):
    operator, (r1, r4) = shifted("root volume", shape).operator(SPACE), np.random.default_rng(1).random((2, *shape))
    a = matrix_of(operator.forward, shape)
    np.testing.assert_allclose(matrix_of(operator.adjoint, shape), a.T, atol=1e-12)
    expected = np.linalg.solve(2 * a.T @ a + 0.3 * np.eye(len(a)), a.T @ r1.ravel() + r4.ravel())
    u, blurred = operator.solve(r1, r4, 2.0, 0.3)
    np.testing.assert_allclose([u.ravel(), blurred.ravel()], [expected, a @ expected], atol=1e-11)


@pytest.mark.parametrize("backend", ["cpu", "strict", *torch_devices()])
@pytest.mark.parametrize("model", ["linear plane", "root plane", "root volume", "rings"])
def test_every_back_end_takes_the_same_steps(model, backend):
    problem = shifted(model.replace("rings", "root volume"), (8, 12, 15), real=np.float32, iterations=10)
    problem = replace(problem, blur=RINGS) if model == "rings" else problem
    found, expected = solve(problem, backend_named(backend)), solve(problem, ArrayBackend())
    for name in ("u", "blurred"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=2e-4)
    np.testing.assert_allclose(found.predicted(), expected.predicted(), atol=2e-4)
    assert np.abs(solve(replace(problem, shifts=None), ArrayBackend()).u - expected.u).max() > 0.01
