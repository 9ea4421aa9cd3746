"""A blur that dtgv does not know needs only its two products, and no change elsewhere."""

import numpy as np
import pytest
from dense_model import matrix_of
from scenes import exposure, isnr
from small_problems import backend_named

from dtgv_cli.arrays.space import ArraySpace
from dtgv_cli.camera.observation import observe
from dtgv_cli.model.blur import Blur, BlurOperator
from dtgv_cli.model.build import build_problem
from dtgv_cli.model.grid import Grid
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.settings import Settings
from dtgv_cli.solver.solve import solve


class Ghost(Blur):
    """A reflection that lies 4 pixels to the right, and gets stronger from the top row to the bottom one."""

    reach = 0, 4

    def operator(self, grid, space):
        return GhostOperator(grid, space)


class GhostOperator(BlurOperator):
    def __init__(self, grid, space):
        super().__init__(grid, space)
        self.share = space.put(np.minimum(0.2 + np.arange(grid.shape[0]) / 250, 0.45)[:, None])

    def forward(self, u):
        return (1 - self.share) * u + self.share * self.space.xp.roll(u, 4, axis=1)

    def adjoint(self, blurred):
        return (1 - self.share) * blurred + self.share * self.space.xp.roll(blurred, -4, axis=1)


@pytest.mark.parametrize(
    ("backend", "settings"),
    [
        ("cpu", Settings()),
        ("strict", Settings()),
        ("cpu", Settings(penalty="linear")),
        ("cpu", Settings(stencil="backward")),
    ],
)
def test_a_new_blur_is_restored(backend, settings):
    wider, share = exposure(photons=2000, side=52)[1][:48], 0.2 + np.arange(48)[:, None] / 250
    truth, counts = wider[:, 4:], np.random.default_rng(0).poisson((1 - share) * wider[:, 4:] + share * wider[:, :-4])
    recipe = Recipe.of(settings)

    observation = observe(counts, recipe)
    problem = build_problem(observation, Ghost(), Parameters(1000.0), recipe)
    solution = solve(problem, backend_named(backend))

    assert solution.converged
    assert isnr(observation.in_input_units(solution.u), counts, truth) > 6


def test_conjugate_gradients_are_exact_after_as_many_steps_as_there_are_unknowns(monkeypatch):
    """Steepest descent would converge too, but far later."""
    shape, shift = (2, 5), 0.01
    monkeypatch.setattr("dtgv_cli.model.blur._CG_REDUCTION", 1e-12)
    monkeypatch.setattr("dtgv_cli.model.blur._MOST_CG_STEPS", 10)
    operator = Ghost().operator(Grid(shape, shape), ArraySpace(np.dtype(float)))
    a, (y, x) = matrix_of(operator.forward, shape), np.random.default_rng(0).random((2, *shape))
    expected = np.linalg.solve(2 * a.T @ a + shift * np.eye(10), a.T @ y.ravel() + x.ravel())
    np.testing.assert_allclose(operator.solve(y, x, 2.0, shift)[0].ravel(), expected, rtol=1e-8)
