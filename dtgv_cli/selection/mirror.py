"""Notices a measured PSF that was scanned the other way in z than its stack."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dtgv_cli.common.notices import Notice
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.problem import Schedule
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.result import Psf
from dtgv_cli.selection.cross_validation import folds_of, guess_of
from dtgv_cli.selection.patches import Patch
from dtgv_cli.selection.score import Score
from dtgv_cli.solver.backends import Backend
from dtgv_cli.solver.blurs.convolution import Convolution
from dtgv_cli.solver.solve import solve

# A PSF that differs less from its mirror image than this share of its norm does little harm either way round.
_LEAST_ASYMMETRY = 0.2
_CLEAR_Z_SCORE, _ITERATIONS = 4.0, 14


def check_psf_direction(
    psf: Psf, patches: Callable[[], Sequence[Patch]], recipe: Recipe, backend: Backend
) -> tuple[Notice, ...]:
    """The mirror image is exactly as wide, so it wins on held-out voxels only by its shape."""
    if psf.kernel.ndim < 3 or psf.spec is not None:
        return ()
    kernel = np.pad(psf.kernel, [(0, 1 - len(psf.kernel) % 2), (0, 0), (0, 0)])
    if np.linalg.norm(kernel - kernel[::-1]) < _LEAST_ASYMMETRY * np.linalg.norm(kernel):
        return ()
    if _z_score_of_mirror(kernel, patches()[0], recipe, backend) < _CLEAR_Z_SCORE:
        return ()
    text = (
        "the PSF explains this stack clearly better when it is mirrored in z, so it was probably scanned the other "
        "way, and the result is distorted; reverse the order of the PSF's planes (in Fiji: Image > Stacks > Tools > "
        "Reverse), and run again with --update"
    )
    return (Notice("psf-mirrored", text),)


def _z_score_of_mirror(kernel: np.ndarray, patch: Patch, recipe: Recipe, backend: Backend) -> float:
    """Both get one λ and the same iterations."""
    recipe = recipe.with_square_root()
    folds, _ = folds_of([replace(patch, out_of_field=None, whole=False)], kernel, recipe, backend.threads)
    if not folds:
        return 0.0

    def score(psf: np.ndarray) -> Score:
        problem = folds[0].problem(Convolution(psf), Parameters(guess_of(folds), dims=3), recipe)
        schedule = Schedule(0, _ITERATIONS, counts_pilot=False)
        return folds[0].judged(solve(replace(problem, schedule=schedule), backend))[0]

    return score(kernel[::-1]).z_score(score(kernel))
