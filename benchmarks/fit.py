"""Refits the constants of a plane's ADMM penalties, and of its first guess of λ, from drawn scenes.

python benchmarks/fit.py penalties backward|centred [SCENES]
python benchmarks/fit.py guess centred [SCENES]

It prints the table for solver/rho.py, or the row for selection/guess.py, and how far the present
and the new constants lie from each scene's own best. A run takes a few minutes.
"""

import math
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from common import descend
from scenes import KINDS, draw
from scipy import ndimage
from scipy.signal import fftconvolve

from dtgv_cli.camera.flux import flux_factor, flux_sums
from dtgv_cli.camera.observation import Observation, observe
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.model.build import build_problem
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.problem import Schedule
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.selection.guess import GUESS, guess_bases, guess_lam
from dtgv_cli.settings import Settings
from dtgv_cli.solver.backends import CompiledBackend
from dtgv_cli.solver.blurs.convolution import Convolution
from dtgv_cli.solver.rho import LAWS, law_bases, penalties_for
from dtgv_cli.solver.solve import solve, solve_pilot

ITERATIONS, TO_CONVERGE = 16, 150
# Few scenes cannot fix every power, so each is held to its present value by as much as this many scenes.
RIDGE = 1.0
SIDE, MARGIN = 160, 8


def exposure(seed: int) -> tuple[Observation, Convolution, np.ndarray]:
    """A scene, a blur and a light level at random.

    Every other scene is thin, uneven lines on a dark ground. Of the rest, some lie on grey.
    """
    random, drawn = np.random.default_rng([2, seed]), (SIDE + 2 * MARGIN,) * 2
    scene = draw("fibres" if seed % 2 else KINDS[seed // 2 % len(KINDS)], drawn, 1000 + seed)
    if seed % 2:
        scene = np.maximum(scene - np.quantile(scene, random.uniform(0.5, 0.97)), 0) ** random.uniform(1, 2.5)
        scene += random.uniform(0.05, 0.5) * scene.mean()
    elif random.random() < 0.3:
        scene += random.uniform(1, 5) * scene.mean()
    grain = ndimage.gaussian_filter(random.normal(size=drawn), 0.8)
    scene *= np.exp(random.uniform(0, 0.25) * grain / grain.std())
    sigma = random.uniform(0.8, 2.5)
    psf = load_psf(str(random.choice([f"gauss:{sigma}", f"disk:{2 * sigma}", "none"], p=[0.5, 0.3, 0.2]))).kernel
    inside = (slice(MARGIN, -MARGIN),) * 2
    blurred = fftconvolve(scene, psf, "same")[inside].clip(0)
    scale = math.exp(random.uniform(*np.log([2, 1000]))) / blurred.mean()
    return observe(random.poisson(scale * blurred), Recipe.of(), psf), Convolution(psf), scale * scene[inside]


def best_lam(_: str, seed: int) -> tuple[list[float], list[float]]:
    """The logarithms of the guess's bases, and of the λ at which no direction comes closest to the truth."""
    observation, blur, truth = exposure(seed)

    def error(lam: float) -> float:
        solution = solve(build_problem(observation, blur, Parameters(lam), Recipe.of()))
        image = observation.in_input_units(solution.u, flux_factor(flux_sums(observation, solution.blurred)))
        return float(np.sum((image - truth) ** 2))

    found = descend(error, guess_lam(observation), 2, 1e-3, 1e6)
    return [1, *np.log(guess_bases(observation.statistics))], [math.log(found)]


def best_penalties(law: str, seed: int) -> tuple[list[float], list[float]]:
    """The logarithms of the law's bases, and of the penalties that come closest to the minimiser in a short solve."""
    random, centred = np.random.default_rng(seed), law != "backward"
    observation, blur, _ = exposure(seed)
    kind = str(random.choice(["none", "global", "local"]))
    a = 1.0 if kind == "none" else math.exp(random.uniform(math.log(0.06), 0))
    parameters = Parameters.as_smooth_as(guess_lam(observation) * random.lognormal(0, 0.4), kind, a)
    problem = build_problem(observation, blur, parameters, Recipe.of(Settings(stencil=law, penalty="linear")))
    if kind == "local":
        pilot = solve_pilot(problem, CompiledBackend())
        problem = replace(pilot.problem, start=pilot.on_grid)
    usual = penalties_for(problem)

    def solved(rho: list[float], iterations: int) -> np.ndarray:
        return solve(replace(problem, schedule=Schedule(0, iterations, tuple(rho), usual.relaxation))).u

    rho = list(usual.rho)
    minimiser = solved(rho, TO_CONVERGE)

    def distance(block: int, value: float) -> float:
        return float(np.sum((solved([*rho[:block], value, *rho[block + 1 :]], ITERATIONS) - minimiser) ** 2))

    for block in (3, 0, 2) if centred else (3, 0, 2, 1):
        rho[block] = descend(partial(distance, block), rho[block], 2.5, rho[block] / 40, rho[block] * 40)
    scale, bases = law_bases(problem)
    return list(np.log(bases)), list(np.log(np.array(rho[:4]) / scale))


def main(what: str, law: str, scenes: str = "48") -> None:
    best_of = {"guess": best_lam, "penalties": best_penalties}[what]
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(partial(best_of, law), range(int(scenes))))
    bases, best = (np.array(column) for column in zip(*rows, strict=True))
    factor, *powers = GUESS
    present = np.array(LAWS[law] if what == "penalties" else [[math.log(factor), *powers]]).T
    held = RIDGE * np.diag([1e-9] + [1] * (len(present) - 1))
    fitted = present + np.linalg.solve(bases.T @ bases + held, bases.T @ (best - bases @ present))
    for first, *others in fitted.T:
        first = f"{first:z.2f}" if what == "penalties" else f"{math.exp(first):.3g}"
        print(f"({first}, {', '.join(f'{power:z.2f}' for power in others)}),")
    for name, constants in (("present", present), ("new", fitted)):
        misses = np.exp(np.sqrt(np.mean((best - bases @ constants) ** 2, axis=0)))
        print(f"the {name} constants miss by a typical factor of {', '.join(f'{miss:.1f}' for miss in misses)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
