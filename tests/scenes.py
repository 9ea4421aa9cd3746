"""Simulated exposures with their truth."""

import functools
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import ndimage

from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.simulation.camera import expose
from dtgv_cli.simulation.phantom import fibre_phantom

_MARGIN = 10
_DRAWINGS = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "scenes.py"))
KINDS, draw = _DRAWINGS["KINDS"], _DRAWINGS["draw"]
faults = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "faults.py")))


@functools.cache
def _phantom(side, kind, angle_deg):
    return fibre_phantom((side + 2 * _MARGIN,) * 2, kind, angle_deg, seed=7)


def exposure(kind="curved", psf="gauss:2", photons=50, side=128, angle_deg=30):
    """Counts and truth, cut from a larger scene so that light crosses the borders."""
    pair = expose(_phantom(side, kind, angle_deg), load_psf(psf).kernel, photons)
    return tuple(image[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN].astype(float) for image in pair)


def photons(scene, sigma=2, seed=1):
    """The counts of a photon counter behind a Gaussian blur."""
    return np.random.default_rng(seed).poisson(ndimage.gaussian_filter(scene, sigma)).astype(float)


def camera(counts, offset=100, gain=2, read_noise=1.5):
    return np.round(offset + gain * (counts + np.random.default_rng(2).normal(0, read_noise, counts.shape)))


def best_gaussian(counts, truth, where=...):
    """The ISNR of the best Gaussian filter."""
    sigmas = (0, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 4, 5, 6, 8)
    return max(isnr(ndimage.gaussian_filter(counts, sigma)[where], counts[where], truth[where]) for sigma in sigmas)


def isnr(restored, counts, truth):
    return 10 * np.log10(np.sum((counts - truth) ** 2) / np.sum((restored - truth) ** 2))


def distance(image, expected):
    return np.linalg.norm(image - expected.astype(float)) / np.linalg.norm(expected.astype(float))
