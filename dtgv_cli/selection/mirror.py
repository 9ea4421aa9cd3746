"""Notices a measured PSF that was scanned the other way in z than its stack."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dtgv_cli.common.notices import Notice
from dtgv_cli.direction.overall import Direction
from dtgv_cli.psf.result import Psf
from dtgv_cli.selection.cross_validation import Fold, guess_lam, lead, noise_footprint, observed_patch, split_by_pixels
from dtgv_cli.selection.parameters import Model
from dtgv_cli.selection.patches import Patch
from dtgv_cli.selection.subproblem import Place
from dtgv_cli.settings import Settings
from dtgv_cli.solver.convolution import Convolution

# A PSF that differs less from its mirror image than this share of its norm does little harm either way round.
_LEAST_ASYMMETRY = 0.2
_CLEAR_LEAD, _ITERATIONS = 4.0, 14


def check_psf_direction(
    psf: Psf, patches: Callable[[], Sequence[Patch]], settings: Settings, threads: int, z_ratio: float
) -> tuple[Notice, ...]:
    """The mirror image is exactly as wide, so it wins on held-out voxels only by its shape."""
    if psf.kernel.ndim < 3 or psf.spec is not None:
        return ()
    kernel = np.pad(psf.kernel, [(0, 1 - len(psf.kernel) % 2), (0, 0), (0, 0)])
    if np.linalg.norm(kernel - kernel[::-1]) < _LEAST_ASYMMETRY * np.linalg.norm(kernel):
        return ()
    if _lead_of_mirror(kernel, patches()[0], settings, threads, z_ratio) < _CLEAR_LEAD:
        return ()
    text = (
        "the PSF explains this stack clearly better when it is mirrored in z, so it was probably scanned the other "
        "way, and the result is distorted; reverse the order of the PSF's planes (in Fiji: Image > Stacks > Tools > "
        "Reverse), and run again with --update"
    )
    return (Notice("psf-mirrored", text),)


def _lead_of_mirror(kernel: np.ndarray, patch: Patch, settings: Settings, threads: int, z_ratio: float) -> float:
    """Both get one λ and the same iterations. Searches for λ would stop at different stages of their solves."""
    settings = replace(settings, rho="auto", penalty="root")
    seen = observed_patch(replace(patch, surround=None), kernel, settings, z_ratio)
    if seen.is_flat:
        return 0.0
    split, model = (
        split_by_pixels(noise_footprint(list(seen.b)), seen, 0),
        Model(guess_lam(seen.scale, 3), "none", 1.0, 3),
    )

    def losses(psf: np.ndarray) -> np.ndarray:
        fold = Fold(*split, Place(Convolution(psf)), settings, threads)
        fold.subproblem.solve(model, Direction(0, 0), 0, _ITERATIONS)
        return fold.losses()

    return lead(losses(kernel[::-1]), losses(kernel)) if split[2].any() else 0.0
