"""The steps in array code against dense mathematics, and every other back end against those steps."""

from dataclasses import replace

import numpy as np
import pytest
from dense_model import DenseModel, dense, matrix_of
from small_problems import (
    KINDS,
    LOPSIDED_RINGS,
    MODELS,
    OPTICS,
    RINGS,
    GivenField,
    backend_named,
    small_problem,
    torch_devices,
)

from dtgv_cli.arrays.space import ArraySpace
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.problem import Schedule
from dtgv_cli.model.regulariser import LocalNorm
from dtgv_cli.solver.backends import ArrayBackend, CompiledBackend
from dtgv_cli.solver.blurs.convolution import Convolution
from dtgv_cli.solver.blurs.rings import Rings
from dtgv_cli.solver.compiled import convolution, transform
from dtgv_cli.solver.solve import solve

NUMPY = ArrayBackend()
EVERY_KIND = pytest.mark.parametrize(("model", "direction"), KINDS)


def assert_same(solution, expected, tolerance):
    for name in ("u", "blurred"):
        np.testing.assert_allclose(getattr(solution, name), getattr(expected, name), rtol=0, atol=tolerance)
    np.testing.assert_allclose(solution.predicted(), expected.predicted(), rtol=0, atol=tolerance)
    assert (solution.iterations, solution.converged) == (expected.iterations, expected.converged)


@EVERY_KIND
def test_the_steps_are_those_of_the_textbook(model, direction):
    problem = small_problem(model, direction)
    # The proxes of the square root and of a directed norm take a fixed number of Newton steps.
    is_exact = "root" not in model and direction != "local" and (direction == "none" or "volume" not in model)
    np.testing.assert_allclose(
        solve(problem, NUMPY).u, dense(problem).admm(4), rtol=0, atol=1e-11 if is_exact else 1e-5
    )


@pytest.mark.parametrize(
    ("model", "direction"),
    [
        pytest.param(*kind, marks=[pytest.mark.slow] * (kind[1] != "local"))
        for kind in [*KINDS, ("root volume", "rings")]
    ],
)
def test_both_back_ends_reach_the_objective_of_an_independent_minimiser(model, direction):
    # The small problems' arbitrary ρ suits some kinds badly.
    iterations = 1600 if direction in ("fixed", "rings") else 400
    problem = small_problem(model, direction.replace("rings", "local"), iterations=iterations)
    if direction == "rings":
        # Nearly all light of the usual optics would leave so small an image.
        confocal = replace(OPTICS.instrument, modality="confocal")
        problem = replace(problem, blur=Rings(replace(OPTICS, instrument=confocal, pixel_size=(0.3, 0.35))))
        operator = problem.blur.operator(problem.grid, ArraySpace(np.dtype(float)))
        blur = matrix_of(lambda u: np.pad(operator.forward(u), [(0, 1), (0, 0), (0, 0)]), problem.grid.shape)
    model = DenseModel(problem, blur) if direction == "rings" else dense(problem)
    least, image = model.minimum()
    for solution in (solve(problem, NUMPY), solve(problem, CompiledBackend())):
        assert solution.objective() == pytest.approx(least, rel=1e-4)
        np.testing.assert_allclose(solution.u, image, atol=0.02)
    assert solve(replace(problem, schedule=replace(problem.schedule, max_iter=5))).objective() > 1.003 * least


@pytest.mark.parametrize(("model", "direction"), [kind for kind in KINDS if kind != ("paper", "fixed")])
def test_the_objective_is_the_dense_one(model, direction):
    problem, random = small_problem(model, direction), np.random.default_rng(1)
    u, w = random.random(problem.grid.shape), random.normal(size=(2, *problem.grid.shape))
    expected, _ = dense(problem).objective(np.append(u, w) if model == "paper" else u.ravel())
    assert problem.objective(u, w) == pytest.approx(expected, rel=1e-12)


@EVERY_KIND
@pytest.mark.parametrize("shape", [(17, 2, 19), (2, 9, 7), (9, 8, 8)])
def test_the_compiled_kernels_take_the_same_steps(model, direction, shape):
    problem = small_problem(model, direction, shape[-MODELS[model][0] :], iterations=20)
    assert_same(solve(problem, CompiledBackend()), solve(problem, NUMPY), 1e-8)


@pytest.mark.parametrize("backend", ["cpu", "strict", *torch_devices()])
@pytest.mark.parametrize(
    ("model", "direction"), [*KINDS, ("root volume", "rings"), ("linear volume", "rings"), ("root volume", "lopsided")]
)
def test_every_back_end_agrees_after_20_iterations_with_the_automatic_rho(model, direction, backend):
    blur = {"rings": RINGS, "lopsided": LOPSIDED_RINGS}.get(direction)
    problem = small_problem(model, "local" if blur else direction, (8, 12, 15)[-MODELS[model][0] :], np.float32)
    problem = replace(problem, schedule=Schedule(0, 20), blur=blur or problem.blur)
    found = solve(problem, backend_named(backend))
    assert found.u.dtype == np.float32
    assert_same(found, solve(problem, NUMPY), 1e-4 * max(found.u.max(), 1))


@pytest.mark.parametrize("model", MODELS)
def test_both_back_ends_stop_and_resume_alike(model):
    first = replace(small_problem(model, "fixed", (8, 12, 15)[-MODELS[model][0] :]), schedule=Schedule(3e-3, 200))
    second = replace(first, data=replace(first.data, b=2 * first.data.b)).with_parameters(Parameters(2.0, "local", 0.5))
    ends = []
    for backend in (CompiledBackend(), NUMPY):
        solution = solve(first, backend)
        ends.append((solution.iterations, solve(second, backend, solution)))
    assert 8 < ends[0][0] == ends[1][0] < 200
    assert_same(ends[0][1], ends[1][1], 1e-7)


@pytest.mark.parametrize("model", ["paper", "linear plane", "root plane"])
def test_separable_blurs_and_small_strips_change_nothing(model, monkeypatch):
    monkeypatch.setattr(transform, "_STRIP_PIXELS", 10)
    monkeypatch.setattr(transform, "_BAND_PIXELS", 10)
    random, problem = np.random.default_rng(1), small_problem(model, "fixed", (20, 83))
    for psf in (problem.blur.kernel, np.outer(random.random(8), random.random(7)) / 16, np.ones((1, 1))):
        problem = replace(problem, blur=Convolution(psf))
        assert_same(solve(problem, CompiledBackend()), solve(problem, NUMPY), 1e-10)


def test_a_large_volume_that_keeps_no_transfer_function_takes_the_same_steps(monkeypatch):
    monkeypatch.setattr(convolution, "_MOST_KEPT", 0)
    problem = small_problem("root volume", "local", (6, 8, 11))
    assert_same(solve(problem, CompiledBackend()), solve(problem, NUMPY), 1e-8)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_out_of_field_light_is_interpolated_between_its_rows(backend):
    problem = small_problem("root volume", "local", (4, 12, 6))
    coarse = problem.data.out_of_field[:, :3]
    whole = np.apply_along_axis(lambda column: np.interp(range(11), [1.5, 5.5, 9.5], column), 1, coarse)
    kinds = replace(problem.data, out_of_field=coarse, rows_in_one=4), replace(problem.data, out_of_field=whole)
    assert_same(*(solve(replace(problem, data=data), backend_named(backend)) for data in kinds), 1e-10)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_a_coarse_field_is_its_cells_repeated(backend):
    problem = small_problem("root volume", "local", (6, 8, 11))
    coarse = LocalNorm(*(values[..., ::2, ::2] for values in problem.regulariser.local_norm()))
    repeated = LocalNorm(*(values.repeat(2, axis=-2).repeat(2, axis=-1)[..., :7, :] for values in coarse))
    problems = (
        replace(problem, regulariser=replace(problem.regulariser, field=GivenField(n))) for n in (coarse, repeated)
    )
    np.testing.assert_array_equal(*(solve(one, backend_named(backend)).u for one in problems))


@pytest.mark.parametrize("model", MODELS)
def test_threads_and_precision_change_only_the_rounding(model):
    shape = {2: (431, 430), 3: (33, 75, 81)}[MODELS[model][0]]
    exact = solve(small_problem(model, "local", shape, iterations=3)).u
    threaded = solve(small_problem(model, "local", shape, iterations=3), CompiledBackend(3)).u
    np.testing.assert_allclose(threaded, exact, rtol=0, atol=1e-12 * (model == "paper"))
    single = solve(small_problem(model, "local", shape, np.float32, 3), CompiledBackend(2)).u
    np.testing.assert_allclose(single, exact, rtol=0, atol=1e-4)


@pytest.mark.parametrize("model", ["linear plane", "root plane", "root volume"])
def test_bands_of_uneven_height_and_rows_that_fill_no_whole_lanes_change_nothing(model):
    shape = (5, 27, 35)[-3 if "volume" in model else -2 :]
    problem = small_problem(model, "local", shape, iterations=4)
    assert_same(solve(problem, CompiledBackend()), solve(problem, NUMPY), 1e-10)
