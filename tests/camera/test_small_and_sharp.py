"""Images whose scene reaches into the degrees that measure the noise, or whose values are extreme."""

import numpy as np
import pytest
from scipy import ndimage

from dtgv_cli import restore
from dtgv_cli.camera.noise import fit_noise_model, measure_noise

QUICK = {"lam": 30, "direction": "none", "penalty": "root", "tol": 0.005}


def spots(side, sigma, peak, seed):
    points = np.zeros((side, side))
    points.flat[np.random.default_rng(seed).integers(0, side**2, side**2 // 150)] = 1
    points = ndimage.gaussian_filter(points, sigma)
    return 5 + peak * points / points.max()


@pytest.mark.parametrize("seed", range(8))
def test_the_gain_of_a_small_image_is_found_under_an_offset_that_was_not_given(seed):
    counts = np.random.default_rng(seed).poisson(spots(96, 1.6, 400, seed)) + 100.0
    assert fit_noise_model(measure_noise([counts], spares_texture=True), 0.0).gain == pytest.approx(1, rel=0.25)


def test_the_standard_error_under_such_an_offset_is_the_scatter_of_exposures():
    light = spots(96, 1.6, 400, 0)
    first, second = (np.random.default_rng(seed).poisson(light) + 100 for seed in range(2))
    result, other = restore(first, "gauss:1.3", **QUICK, uncertainty=True), restore(second, "gauss:1.3", **QUICK)
    scatter = np.std((result.image - other.image)[light > 60]) / np.sqrt(2)
    assert np.sqrt(np.mean(result.error[light > 60] ** 2)) == pytest.approx(scatter, rel=0.3)


def test_bright_sharp_spots_are_neither_called_noise_nor_pooled():
    light = spots(64, 0.8, 2000, 1)
    result = restore(np.random.default_rng(0).poisson(light), "gauss:0.8", max_iter=60)
    assert "only-noise" not in result.warning_codes
    assert result.image.max() > 1.5 * light.max()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("psf", ["gauss:1.3", "none"])
def test_huge_values_give_the_result_of_ordinary_ones(psf):
    counts = np.random.default_rng(0).poisson(spots(48, 1.6, 200, 0)).astype(np.float32)
    huge, ordinary = (restore(counts * np.float32(factor), psf, **QUICK).image / factor for factor in (1e28, 1.5))
    np.testing.assert_allclose(huge, ordinary, rtol=0.01, atol=0.1)
