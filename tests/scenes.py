"""Simulated exposures with their truth."""

import functools

import numpy as np

from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.simulation.camera import expose
from dtgv_cli.simulation.phantom import fibre_phantom

_MARGIN = 10


@functools.cache
def _phantom(side, kind, angle_deg):
    return fibre_phantom((side + 2 * _MARGIN,) * 2, kind, angle_deg, seed=7)


def exposure(kind="curved", psf="gauss:2", photons=50, side=128, angle_deg=30):
    """Counts and truth, cut from a larger scene so that light crosses the borders."""
    pair = expose(_phantom(side, kind, angle_deg), load_psf(psf).kernel, photons)
    return tuple(image[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN].astype(float) for image in pair)


def isnr(restored, counts, truth):
    return 10 * np.log10(np.sum((counts - truth) ** 2) / np.sum((restored - truth) ** 2))


def distance(image, expected):
    return np.linalg.norm(image - expected.astype(float)) / np.linalg.norm(expected.astype(float))
