import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import report, save
from scenes import draw, photons
from small_problems import backend_named

from dtgv_cli.camera.observation import Levels, observe
from dtgv_cli.io.config import load_config
from dtgv_cli.model.build import build_problem
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.settings import from_values, parse_values
from dtgv_cli.solver.blurs.convolution import Convolution
from dtgv_cli.solver.solve import solve

HERE = Path(__file__).parent
CASES = json.loads((HERE / "cases.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_the_command_gives_the_authors_result(dtgv, name):
    flags = [f"--{key}={value}" for key, value in CASES[name]["options"].items()]
    files = HERE / f"{name}_input.tif", "--psf", HERE / f"{name}_psf.tif"
    dtgv("restore", *files, "--config", "paper", *flags, "-o", "out.tif")
    expected = tifffile.imread(HERE / f"{name}_expected.tif")
    np.testing.assert_allclose(tifffile.imread("out.tif"), np.maximum(expected, 0), rtol=0, atol=1e-6)
    assert report("out.json")["planes"][0]["iterations"] == CASES[name]["iterations"]


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize("name", CASES)
def test_the_solver_gives_the_authors_result(name, backend):
    b, psf, expected = (tifffile.imread(HERE / f"{name}_{part}.tif") for part in ("input", "psf", "expected"))
    settings, _ = from_values(load_config("paper").values | parse_values(CASES[name]["options"]))
    recipe = Recipe.of(settings)
    observation = observe(b, recipe, psf, Levels(settings.background))
    problem = build_problem(observation, Convolution(psf), Parameters(recipe.lam, "fixed", recipe.anisotropy), recipe)
    solution = solve(problem, backend_named(backend))
    assert solution.iterations == CASES[name]["iterations"]
    np.testing.assert_allclose(solution.u * observation.intensity_scale, expected, rtol=0, atol=1e-10)


def test_the_papers_model_solves_with_the_lambda_that_it_reports(dtgv):
    """Bright spots put the image's maximum, by which the paper divides, far above the level of its bright parts."""
    counts = photons(30 * draw("textures", (48, 48), 0) + 900 * draw("spots", (48, 48), 0) ** 4, 1.5)
    command = "restore", save("in.tif", counts), "--psf", "gauss:1.5", "--config", "paper", "--max-iter", 60
    dtgv(*command, "-o", "found.tif")
    dtgv(*command, "--lambda", report("found.json")["channels"][0]["lambda"], "-o", "typed.tif")
    np.testing.assert_array_equal(tifffile.imread("found.tif"), tifffile.imread("typed.tif"))
