"""The width of the blur from the image: the estimate behind `auto`, and the check of a given PSF."""

import re

import numpy as np
import pytest
from scenes import KINDS, camera, draw, isnr, photons
from scipy import ndimage, signal

import dtgv_cli
from dtgv_cli.camera.observation import Levels
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.kernel import gaussian
from dtgv_cli.psf.result import Psf
from dtgv_cli.selection.patches import Patch
from dtgv_cli.selection.psf_width import check_psf_width, estimate_psf

FWHM = 2.3548
INSIDE = np.s_[..., 16:-16, 16:-16]


def as_patches(counts, saturation=None):
    return [Patch(0, counts, Levels(saturation=saturation), 1.0, True)]


def estimated(counts, z_ratio=1.0, saturation=None):
    return estimate_psf(load_psf("auto", dims=counts.ndim), as_patches(counts, saturation), z_ratio)


def blame(counts, kernel, saturation=None):
    return tuple(
        one.text for one in check_psf_width(Psf(kernel), as_patches(counts, saturation), Recipe.of(dims=counts.ndim))
    )


def solids(side=160):
    """Discs with sharp edges and a little texture, on a dark ground."""
    random, (y, x) = np.random.default_rng(0), np.indices((side, side))
    centres = [
        np.array([cy, cx]) + random.uniform(-3, 3, 2) for cy in range(10, side, 34) for cx in range(10, side, 34)
    ]
    discs = sum((np.hypot(y - cy, x - cx) < random.uniform(9, 12)) * random.uniform(0.5, 1) for cy, cx in centres)
    return ndimage.gaussian_filter(discs, 0.7) * (1 + ndimage.gaussian_filter(random.normal(size=y.shape), 2)) + 0.02


def points(shape=(160, 160)):
    return (np.random.default_rng(0).random(shape) < 0.004) + 2e-4


@pytest.mark.parametrize(("sigma", "peak"), [(1.5, 1000), (2, 150), (3, 3000)])
def test_the_estimate_is_near_the_true_width(sigma, peak):
    widths = [estimated(photons(peak * draw(kind, (288, 288), 5), sigma)[INSIDE]).fwhm_px[0] for kind in KINDS]
    assert 0.85 < np.median(widths) / (FWHM * sigma) < 1.15


def test_the_estimate_ignores_the_camera_and_missing_and_saturated_parts():
    counts = photons(1000 * draw("fibres", (288, 288), 1))[INSIDE]
    clean = estimated(counts).fwhm_px
    assert estimated(camera(counts)).fwhm_px == pytest.approx(clean, rel=0.05)
    counts[:30], counts[200:220, 200:220], counts[100, 100] = np.nan, 4095, np.nan
    assert estimated(counts, saturation=4095).fwhm_px == pytest.approx(clean, rel=0.12)


@pytest.mark.parametrize(("sigma_z", "planes"), [(1.2, 24), (2.5, 24), (2.5, 6)])
def test_the_width_in_z_is_estimated_even_in_a_thin_stack(sigma_z, planes):
    counts = photons(3000 * draw("fibres", (40, 128, 128), 2, 2.5), (sigma_z, 1.8, 1.8))[8 : 8 + planes][INSIDE]
    assert 0.75 < estimated(counts, 2.5).fwhm_px[0] / (FWHM * sigma_z) < 1.05


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1), (5, 300), (64, 64), (2, 20, 20)])
@pytest.mark.parametrize("level", [0, 50, np.nan])
def test_an_image_that_shows_nothing_gets_a_narrow_guess_and_no_blame(shape, level):
    counts = level + np.random.default_rng(0).normal(0, level > 0, shape)
    psf = estimated(counts)
    assert max(psf.fwhm_px) < 2
    assert "guess" in psf.notes[0]
    assert not blame(counts, gaussian((2.0,) * len(shape)))


def test_auto_gains_and_its_printed_spec_repeats_it():
    scene = 300 * solids()
    counts, truth = photons(scene)[INSIDE], scene[INSIDE]
    auto = dtgv_cli.restore(counts, "auto", direction="none")
    (note,) = [warning for warning in auto.warnings if "estimate" in warning]
    assert "wide" not in note
    again = dtgv_cli.restore(counts, re.search(r"psf='(gauss:[\d.]+)'", note)[1], direction="none")
    assert np.array_equal(auto.image, again.image)
    assert isnr(auto.image, counts, truth) > 3


def test_a_psf_30_percent_too_wide_is_blamed_with_the_width_that_fits():
    warnings = dtgv_cli.restore(photons(100 * solids())[INSIDE], "gauss:2.6", direction="none").warnings
    (warning,) = [line for line in warnings if "PSF" in line and "wide" in line]
    assert float(re.search(r"gauss:([\d.]+)", warning)[1]) == pytest.approx(2.1, abs=0.2)


@pytest.mark.parametrize("sigma", [2.7, 4, 10])
def test_too_wide_a_psf_for_spots_is_blamed(sigma):
    (warning,) = blame(photons(2e4 * ndimage.gaussian_filter(points(), 0.7))[INSIDE], gaussian((sigma, sigma)))
    assert float(re.search(r"gauss:([\d.]+)", warning)[1]) == pytest.approx(2, abs=0.35)


@pytest.mark.slow
def test_a_psf_too_wide_only_in_z_is_blamed():
    counts = photons(3e4 * ndimage.gaussian_filter(points((24, 64, 64)), 0.5), (1.5, 1.3, 1.3))
    assert not blame(counts, gaussian((1.5, 1.3, 1.3)))
    (warning,) = blame(counts, gaussian((2.2, 1.3, 1.3)))
    assert "in z" in warning
    assert "in x" not in warning


@pytest.mark.parametrize("spec", ["gauss:2", "gauss:1.2,3.0", "disk:4", "airy:na=1.4,wavelength=520nm"])
@pytest.mark.parametrize("peak", [100, 5000])
def test_the_right_psf_is_not_blamed(spec, peak):
    kernel, solid = load_psf(spec, pixel_size_um=(0.045, 0.045)).kernel, solids()
    rimmed = solid + 3 * ndimage.gaussian_gradient_magnitude(solid, 0.7)
    for scene in (solid, rimmed, 20 * points(), solid + 10 * points(), *(draw(kind, (160, 160), 3) for kind in KINDS)):
        assert not blame(photons(signal.fftconvolve(peak * scene, kernel, "same").clip(0), 0)[INSIDE], kernel)


def test_neither_saturation_nor_correlated_noise_gets_the_right_psf_blamed():
    counts = photons(6000 * solids())[INSIDE]
    assert not blame(np.minimum(counts, 4095), gaussian((2, 2)), saturation=4095)
    assert not blame(ndimage.shift(photons(100 * solids()), 0.5, order=1)[INSIDE], gaussian((2, 2)))


def test_a_widefield_psf_is_not_blamed():
    spec = "widefield:na=1.2,wavelength=520nm,immersion=water"
    kernel = load_psf(spec, dims=3, pixel_size_um=(0.08, 0.08), z_step_um=0.2, image_shape=(12, 48, 48)).kernel
    for scene in (
        points((24, 112, 112)),
        draw("nuclei", (24, 112, 112), 0, 2.5),
        draw("fibres", (24, 112, 112), 0, 2.5),
    ):
        assert not blame(photons(signal.fftconvolve(5000 * scene, kernel, "same").clip(0), 0)[INSIDE], kernel)
