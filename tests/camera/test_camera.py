"""The gain, the offset and the warnings about them, against a simulated camera."""

import numpy as np
import pytest
from scenes import KINDS, camera, draw, photons
from scipy import ndimage

from dtgv_cli.camera.noise import estimate_gain, estimate_offset, measure_noise
from dtgv_cli.camera.observation import Camera
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.restoration import diagnostics

SHAPES = [(128, 128), (8, 64, 64)]


def camera_warnings(image, background):
    noise, blur = measure_noise([image]), np.full((3, 3), 1 / 9)
    found = diagnostics.camera_warnings([image], noise, Camera.of(noise, background, "auto"), Recipe.of(), blur)
    return [warning.text for warning in found]


def with_dark_parts(kind, shape=(128, 128)):
    scene = ndimage.gaussian_filter(draw(kind, shape, 1), 1.5)
    scene = np.maximum(scene - np.quantile(scene, 0.25), 0)
    return scene / scene.max()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_offset_is_within_four_photons(kind, shape):
    scene = with_dark_parts(kind, shape)
    for peak in (1, 30, 1000):
        for offset, gain, read_noise in ((100, 2, 1.5), (400, 0.5, 2.5), (1600, 20, 1)):
            found = estimate_offset([camera(photons(peak * scene, 0), offset, gain, read_noise)])
            assert abs(found - offset) < 4 * gain, (peak, offset)


@pytest.mark.parametrize("kind", KINDS)
def test_a_photon_counter_has_no_offset_and_no_warning(kind):
    for peak in (0.3, 30, 1000, 60000):
        for sigma in (0, 2):
            counts = photons(peak * draw(kind, (128, 128), 2), sigma)
            assert estimate_offset([counts]) == 0
            assert camera_warnings(counts, 0) == []


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_gain_is_found_with_read_noise_and_with_a_forgotten_offset(kind, shape):
    image = camera(photons(300 * with_dark_parts(kind, shape), 0), gain=3)
    assert estimate_gain([image], 100) == estimate_gain([image], 0) == pytest.approx(3, rel=0.12)


def test_resampling_does_not_lower_the_gain():
    image = ndimage.shift(camera(photons(300 * draw("nuclei", (160, 160), 1))), (0.5, 0.5), order=1)[1:, 1:]
    assert estimate_gain([image], 100) == pytest.approx(2, rel=0.25)


def test_fine_detail_only_raises_the_gain():
    gains = [estimate_gain([photons(60000 * draw(kind, (96, 96), 0), 0)], 0) for kind in KINDS]
    assert gains.count(None) <= 1
    assert min(filter(None, gains)) > 0.9


def test_ignored_pixels_do_not_count():
    image = camera(photons(100 * with_dark_parts("spots")))
    image[:30] = np.nan
    assert estimate_offset([image, np.full((20, 20), np.nan)]) == pytest.approx(100, abs=8)


@pytest.mark.parametrize("image", [np.ones((3, 3)), np.full((64, 64), 7.0), np.add.outer(*[np.arange(64.0)] * 2)])
def test_without_noise_nothing_is_estimated(image):
    assert estimate_gain([image], 0) is None
    assert estimate_offset([image]) == 0


@pytest.mark.parametrize("shape", SHAPES)
def test_a_forgotten_or_excessive_background_is_named(shape):
    image = camera(photons(100 * with_dark_parts("fibres", shape)))
    (forgotten,) = camera_warnings(image, 0)
    assert "camera offset" in forgotten
    assert "--background auto" in forgotten
    assert camera_warnings(image, 100) == []
    assert "comes out black" in camera_warnings(image, 400)[0]
