"""The loop: what its minimiser depends on, how it counts, and when it stops."""

from dataclasses import replace

import numpy as np
import pytest
from dense_model import dense
from scenes import exposure
from small_problems import GivenField, small_problem

from dtgv_cli import restore
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.problem import Schedule
from dtgv_cli.model.regulariser import LocalNorm
from dtgv_cli.solver.admm import Admm, StoppingRule
from dtgv_cli.solver.constraints import Step
from dtgv_cli.solver.solve import solve

PLANES = pytest.mark.parametrize("model", ["paper", "linear plane", "root plane"])


def converging(model):
    """The square root's coupling is not convex, and needs a high ρ to settle."""
    return replace(
        small_problem(model, "fixed", (7, 8), padding=0), schedule=Schedule(0, 2500, (3.0, 0.5, 0.2, 6, 4), 1.6)
    )


@pytest.fixture
def steps(monkeypatch):
    """Each iteration that any solve takes."""
    taken, step = [], Admm.step
    monkeypatch.setattr(Admm, "step", lambda *arguments: taken.append(step(*arguments)) or taken[-1])
    return taken


@PLANES
def test_a_constant_field_reaches_the_minimiser_of_one_angle(model):
    problem, one = converging(model), np.ones((1, 1))
    field = GivenField(LocalNorm(np.multiply.outer(problem.regulariser.tangent, one), 0.3 * one, one))
    local = replace(problem, regulariser=replace(problem.regulariser, direction="local", field=field))
    np.testing.assert_allclose(solve(local).u, solve(problem).u, atol=2e-3)


@PLANES
def test_the_minimiser_depends_on_neither_penalties_nor_earlier_problems(model):
    problem, solution = converging(model), None
    for parameters in (Parameters(50.0), Parameters(1.0, "local", 0.5)):
        earlier = replace(problem.with_parameters(parameters), schedule=Schedule(0, 10, (30.0, 1, 0.3, 2, 1), 1.5))
        solution = solve(earlier, resume=solution)
    other = solve(replace(problem, schedule=Schedule(0, 2500, (5.0, 0.3, 0.1, 4, 6))))
    np.testing.assert_allclose(solve(problem, resume=solution).u, other.u, atol=5e-3)


def test_a_stalled_solve_passes_the_papers_rule_but_not_ours():
    stalled = Step(change=1e-6, size=1.0, residual=0.5)
    assert StoppingRule().error(stalled) < 1e-3 < StoppingRule(contrast=1.0).error(stalled)


@pytest.mark.parametrize("limit", [1, 2, 9, 25])
@pytest.mark.parametrize("direction", ["none", "local"])
@pytest.mark.parametrize("dims", [2, 3])
def test_max_iter_counts_every_iteration(dims, direction, limit, steps):
    counts = exposure(side=32)[0].reshape((4, 16, 16) if dims == 3 else (32, 32))
    given = {"lam": 9, "direction": direction, "anisotropy": 0.5, "penalty": "root", "dims": dims}
    result = restore(counts, "gauss:1,1,1", tol=0, max_iter=limit, reference=counts, **given)
    assert len(steps) == result.iterations == len(result.metrics.rmse_history) == limit


@pytest.mark.parametrize("tol", [3e-3, 1e-4])
@pytest.mark.parametrize("penalty", ["root", "linear"])
def test_a_solve_stops_where_the_manual_says(penalty, tol, steps):
    """The change, and a fifth of the residual, have just fallen below the tolerance times the contrast."""
    counts = exposure(side=64)[0]
    given = {"lam": 9, "direction": "none", "penalty": penalty}
    result = restore(counts, "gauss:2", tol=tol, **given)
    # The steps are in the intensity scale, which the size of the last image shows.
    contrast = steps[-1].size * np.linalg.norm(counts - counts.mean()) / np.linalg.norm(result.image)
    *before, last = (max(step.change, step.residual / 5) / contrast for step in steps[-4:])
    # The contrast is that of the pilot's image where that is higher, as it is by up to a fifth here.
    assert last < 1.2 * tol
    assert min(before) > 0.95 * tol


@pytest.mark.parametrize("model", ["linear volume", "root volume"])
def test_a_volume_settles_nearer_to_its_minimiser_at_a_lower_tolerance(model):
    """Growing penalties would also stop a solve that had got nowhere."""
    problem = small_problem(model, "none")
    least, _ = dense(problem).minimum()
    usual, close = (solve(replace(problem, schedule=Schedule(tol, 3000))) for tol in (1e-3, 1e-5))
    assert usual.converged
    assert usual.iterations < 100
    assert close.objective() - least < (usual.objective() - least) / 3 < 0.01 * least
