"""What must not matter to the untuned result, and inputs that are not plain counts."""

import numpy as np
import pytest
from scenes import distance, exposure, isnr
from scipy import ndimage

from dtgv_cli import restore

COUNTS, TRUTH = exposure(photons=100, side=160)


@pytest.fixture(scope="module")
def usual():
    return restore(COUNTS, "gauss:2")


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def test_it_repeats_bit_for_bit_with_any_threads_and_without_warnings(usual):
    np.testing.assert_array_equal(restore(COUNTS, "gauss:2", threads=2).image, usual.image)
    assert (usual.converged, usual.warnings) == (True, ())


def test_the_chosen_model_given_outright_gives_nearly_the_result(usual):
    """Not exactly, since a given λ does not follow the light."""
    model = {"direction": usual.direction, "anisotropy": usual.anisotropy, "penalty": usual.channels[0].penalty}
    again = restore(COUNTS, "gauss:2", lam=usual.lam, **model)
    assert distance(again.image, usual.image) < 0.2 * distance(usual.image, TRUTH)


@pytest.mark.parametrize("gain", [1e-6, 1e6])
def test_the_gain_only_scales_it(usual, gain):
    assert distance(restore(COUNTS * gain, "gauss:2").image / gain, usual.image) < 0.005


@pytest.mark.parametrize("photons", [5, 100])
def test_a_camera_offset_is_taken_out(photons):
    counts, _ = exposure(photons=photons)
    assert distance(restore(counts + 100, "gauss:2", background=100).image, restore(counts, "gauss:2").image) < 0.001


def test_a_background_above_everything_leaves_nothing():
    assert restore(COUNTS, "gauss:2", background=1e30).image.max() < 0.001 * COUNTS.max()


def test_stray_light_is_taken_out_with_its_noise():
    counts = COUNTS + np.random.default_rng(0).poisson(100, COUNTS.shape)
    result = restore(counts, "gauss:2", background=100)
    assert result.image.mean() == pytest.approx(COUNTS.mean(), rel=0.01)
    assert isnr(result.image, counts - 100, TRUTH) > 4


@pytest.mark.parametrize("photons", [0.3, 5, 1000])
def test_the_mean_is_kept(photons):
    counts, _ = exposure(photons=photons)
    assert restore(counts, "gauss:2").image.mean() == pytest.approx(counts.mean(), rel=0.01)


@pytest.mark.parametrize("spot", [np.s_[20, 20], np.s_[0, 0], np.s_[20, 20:22], np.s_[20:22, 20:22]])
def test_a_hot_pixel_steers_nothing(usual, spot):
    counts = COUNTS.copy()
    counts[spot] = 65535
    result = restore(counts, "gauss:2")
    assert distance(result.image[72:], usual.image[72:]) < 0.02
    assert result.lam == pytest.approx(usual.lam, rel=0.1)
    assert warned(result, "hot")


def test_a_bright_bead_is_not_taken_for_a_hot_pixel():
    scene = np.full((64, 64), 5.0)
    scene[30, 30] = 50_000
    result = restore(np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1)), "gauss:1")
    assert not warned(result, "hot")
    assert result.image[29:32, 29:32].sum() > 45_000


def test_open_borders_are_restored_better_than_wrapped_ones(usual):
    border = np.ones(COUNTS.shape, bool)
    border[6:-6, 6:-6] = False
    wrapped = restore(COUNTS, "gauss:2", boundary="periodic", stencil="centred")
    opened, closed = (isnr(result.image[border], COUNTS[border], TRUTH[border]) for result in (usual, wrapped))
    assert opened > max(closed, 0) + 2


def test_nan_and_infinity_are_filled_in(usual):
    counts = COUNTS.copy()
    counts[40:44, 40:44], counts[9, 9], counts[90, 9] = np.nan, np.inf, -np.inf
    result = restore(counts, "gauss:2")
    assert distance(result.image, usual.image) < 0.03
    assert warned(result, "18 pixels are NaN")


def test_negative_values_are_lifted_and_lowered_again():
    counts = COUNTS - COUNTS.min()
    result = restore(counts - 30, "gauss:2")
    assert distance(result.image + 30, restore(counts, "gauss:2").image) < 1e-3
    assert warned(result, "negative")


@pytest.mark.parametrize("value", [0, 7, -3.5, np.nan])
def test_a_constant_image_stays(value):
    np.testing.assert_allclose(restore(np.full((20, 30), value), "gauss:2").image, np.nan_to_num(value), atol=1e-5)


def test_a_black_half_stays_black():
    counts = COUNTS.copy()
    counts[:, :80] = 0
    result = restore(counts, "gauss:2")
    assert result.image[:, :70].max() < 0.5
    assert isnr(*(image[:, 95:] for image in (result.image, counts, TRUTH))) > 2


@pytest.mark.parametrize("seed", range(30))
def test_any_small_image_gives_a_sane_result(seed):
    random = np.random.default_rng(seed)
    counts = random.poisson(random.choice([0.01, 1, 1000]) * random.random(random.choice([1, 2, 3, 8, 21, 45], 2)))
    options = {"direction": random.choice(["auto", "local", "global", "hough"]), "background": random.choice([0, 2])}
    image = restore(
        counts, random.choice(["none", "gauss:2"]), boundary=random.choice(["open", "periodic"]), **options
    ).image
    assert image.shape == counts.shape
    assert 0 <= image.min() <= image.max() <= 30 * counts.max() + 1e-6


def test_signs_of_the_camera_are_told():
    assert warned(restore(np.minimum(COUNTS, 255).astype(np.uint8), "gauss:2", config="fast"), "saturated")
    assert warned(restore(exposure(photons=20)[0] + 100, "gauss:2", config="fast"), "background='auto'")
    assert warned(restore(COUNTS, "gauss:2", background=5000, config="fast"), "darker than background=5000")
