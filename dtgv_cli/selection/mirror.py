"""Notices a measured PSF that was scanned the other way in z than its stack."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dtgv_cli.common.notices import Notice
from dtgv_cli.model.build import FramePart
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.result import Psf
from dtgv_cli.selection.cross_validation import Fold, guess_lam, noise_footprint, split_by_pixels, z_score
from dtgv_cli.selection.patches import Patch
from dtgv_cli.solver.backends import Backend
from dtgv_cli.solver.blurs.convolution import Convolution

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
    """Both get one λ and the same iterations. Searches for λ would stop at different stages of their solves."""
    recipe = recipe.with_square_root()
    observation = replace(patch, out_of_field=None).observed(recipe, kernel)
    if observation.is_flat:
        return 0.0
    split, model = (
        split_by_pixels(noise_footprint(list(observation.b)), observation, 0),
        Parameters(guess_lam(observation.statistics, 3), "none", 1.0, 3),
    )

    def losses(psf: np.ndarray) -> np.ndarray:
        fold = Fold(*split, Convolution(psf), recipe, FramePart(is_whole=False))
        fold.solve(model, 0, _ITERATIONS, backend)
        return fold.losses()

    return z_score(losses(kernel[::-1]), losses(kernel)) if split[2].any() else 0.0
