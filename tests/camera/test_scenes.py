"""Ordinary scenes that break the model, restored untuned: none may lose to its input or to a Gaussian filter."""

import json
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from restore_helpers import restoration_of
from scenes import best_gaussian, camera, draw, isnr, photons
from scipy import ndimage

from dtgv_cli import restore
from dtgv_cli.camera.noise import WHITE, measure_noise
from dtgv_cli.settings import Settings

INSIDE = np.s_[..., 8:-8, 8:-8]
VOLUME = {"dims": 3, "pixel_size": "100nm", "z_step": "100nm"}
IN_BOTH = pytest.mark.parametrize("dims", [2, pytest.param(3, marks=pytest.mark.slow)])


def scene(kind, dims=2, seed=1):
    return draw(kind, (128, 128) if dims == 2 else (12, 56, 56), seed)


def exposed(truth, sigma=2, seed=1):
    """Counts and truth, cut from the scene so that light crosses the borders."""
    return photons(truth, sigma, seed)[INSIDE], truth[INSIDE]


def restored(image, psf="gauss:2", **settings):
    if image.ndim == 3 and "axes" not in settings:
        return restore(image, "gauss:2,2,2" if psf == "gauss:2" else psf, **VOLUME, **settings)
    return restore(image, psf, **settings)


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@IN_BOTH
@pytest.mark.parametrize("offset", [0, 100])
def test_a_filled_margin_is_copied_and_harms_nothing(dims, offset):
    counts, truth = exposed(300 * scene("fibres", dims))
    if offset:
        counts, truth = camera(counts, offset), 2 * truth
    cut, valid = np.s_[..., 7:, :-10], np.zeros(counts.shape, bool)
    valid[cut] = True
    # In so small a volume, chance decides whether a direction is kept, and that outweighs any margin.
    settings = {"background": offset, "direction": "auto" if dims == 2 else "local"}
    result, cropped = (restored(image, **settings) for image in (counts * valid, counts[cut]))
    gain, best = (isnr(image, counts[cut] - offset, truth[cut]) for image in (result.image[cut], cropped.image))
    assert gain > max(2, best - 0.5)
    assert not result.image[~valid].any()
    assert warned(result, f"{np.count_nonzero(~valid):,} pixels are no-data")
    assert not warned(cropped, "no-data")


def test_a_blank_plane_does_not_darken_its_neighbours():
    counts, truth = exposed(300 * scene("nuclei", 3))
    counts[7] = 0
    result = restored(counts, direction="none")
    assert not result.image[7].any()
    assert result.image[[6, 8]].mean() == pytest.approx(truth[[6, 8]].mean(), rel=0.05)


def test_a_dark_background_is_no_margin():
    counts, truth = exposed(60 * ndimage.gaussian_filter(np.pad(draw("textures", (48, 48), 1), 40), 1))
    result = restored(counts)
    assert isnr(result.image, counts, truth) > best_gaussian(counts, truth)
    assert not warned(result, "no-data")


@IN_BOTH
def test_saturated_pixels_are_lower_bounds(dims):
    truth = scene("nuclei", dims)
    counts, truth = exposed(truth * 2047 / np.quantile(ndimage.gaussian_filter(truth, 2)[INSIDE], 0.95))
    clipped = np.minimum(2 * counts, 4095).astype(np.uint16)
    result = restored(clipped)
    assert isnr(result.image, clipped, 2 * truth) > (3 if dims == 2 else 2.5)
    assert warned(result, "saturated at 4095")


@IN_BOTH
@pytest.mark.parametrize("kind", ["nuclei", "textures"])
def test_a_bright_sharp_image_keeps_its_detail(kind, dims):
    counts, truth = exposed(20000 * scene(kind, dims), 0)
    assert isnr(restored(counts, "none").image, counts, truth) > -0.2


def test_a_bright_texture_as_fine_as_resampled_noise_is_not_smoothed_away():
    grain = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=(128, 128)), 0.7)
    counts, truth = exposed(10000 * np.exp(0.3 * grain / grain.std()), 0)
    result = restored(counts, "none")
    assert np.std(result.image - truth) < 0.1 * truth.std()
    assert "hidden-noise" in result.warning_codes
    # A plane with a given λ must keep its result, and so takes that texture for correlated noise.
    assert measure_noise([counts]).correlation != WHITE


@pytest.mark.parametrize("peak", [30, 60000])
def test_a_volume_without_blur_converges_and_beats_a_gaussian_filter(peak):
    counts, truth = exposed(peak * scene("nuclei", 3, seed=4), 0)
    result = restored(counts, "none")
    assert result.iterations < 150
    assert isnr(result.image, counts, truth) > best_gaussian(counts, truth)


@pytest.mark.parametrize("seed", range(3))
def test_no_spots_appear_in_read_noise(seed):
    image = np.random.default_rng(seed).normal(100, 3, (128, 128)).round()
    assert np.ptp(restored(image, background=99.8).image[INSIDE]) < 1


@pytest.mark.parametrize("lam", ["auto", 3, 70])
def test_spots_on_an_even_ground_get_no_direction(lam):
    random, points = np.random.default_rng(106), np.zeros((160, 160))
    brightness = random.choice([100, 200, 400, 800, 3200], 39)
    points[random.integers(4, 156, 39), random.integers(4, 156, 39)] = brightness
    counts = random.poisson(ndimage.gaussian_filter(points, 1.5) + 10)
    assert restore(counts, "gauss:1.5", lam=lam).anisotropy == 1


def test_many_spots_near_the_noise_keep_their_light():
    points = np.zeros((240, 240))
    points[12::24, 12::24] = np.resize([50, 50, 800], (10, 10))
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(points, 1.5) + 5)
    distance = ndimage.distance_transform_edt(points != 50)
    before, after = (
        np.sum(image[distance <= 4] - image[(distance > 6) & (distance < 10)].mean())
        for image in (counts, restore(counts, "none").image)
    )
    assert after > 0.7 * before


@IN_BOTH
def test_a_given_gain_tells_grain_from_noise(dims):
    truth = scene("textures", dims)
    counts, truth = exposed(1000 * truth * np.random.default_rng(3).uniform(0.7, 1.3, truth.shape), 0)
    assert isnr(restored(counts, "none", gain=1).image, counts, truth) > -0.2


@IN_BOTH
@pytest.mark.parametrize("peak", [50, 5000])
def test_spots_are_denoised(peak, dims):
    counts, truth = exposed(peak * ndimage.gaussian_filter(scene("spots", dims), 1), 0)
    assert isnr(restored(counts, "none").image, counts, truth) > best_gaussian(counts, truth) - 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nuclei", "textures"])
def test_single_photons_in_a_volume_without_blur_leave_no_spikes(kind):
    counts, truth = exposed(0.5 * scene(kind, 3), 0)
    result = restored(counts, "none")
    assert isnr(result.image, counts, truth) > best_gaussian(counts, truth) - 1.5
    assert warned(result, "only noise")


@IN_BOTH
def test_noise_that_registration_correlated_is_removed(dims):
    truth = 50 * ndimage.gaussian_filter(scene("textures", dims), 1)
    counts, truth = (ndimage.shift(a, (0, 0.5, 0.5)[-dims:], order=1)[INSIDE] for a in (photons(truth, 0), truth))
    assert isnr(restored(counts, "none").image, counts, truth) > best_gaussian(counts, truth) - 0.5


@IN_BOTH
def test_the_dim_side_of_a_gradient_is_smoothed_enough(dims):
    truth = scene("textures", dims)
    counts, truth = exposed(100 * truth * np.geomspace(0.03, 1, truth.shape[-1]))
    dim = np.s_[..., : truth.shape[-1] // 3]
    image = restored(counts).image
    # One λ serves the whole plane, while the filter is tuned for this third alone.
    assert isnr(image[dim], counts[dim], truth[dim]) > best_gaussian(counts, truth, dim) - 3
    # A volume's darkest parts are the last to converge.
    assert image[dim].mean() == pytest.approx(truth[dim].mean(), rel=0.07 if dims == 2 else 0.09)


@IN_BOTH
def test_smoothing_follows_a_series_that_bleaches(dims):
    pairs = [exposed(400 * 0.2**n * scene("textures", dims), seed=n) for n in range(4)]
    counts, _ = np.swapaxes(pairs, 0, 1)
    if dims == 2:
        result = restore(counts, "gauss:2", axes="TYX")
    else:
        result = restore(counts, "gauss:2,2,2", axes="TZYX", **VOLUME)
    for image, (own_counts, own_truth) in zip(result.image, pairs, strict=True):
        assert isnr(image, own_counts, own_truth) > best_gaussian(own_counts, own_truth) - 1
        assert image.mean() == pytest.approx(own_truth.mean(), rel=0.03)
    lams = [frame.lam for frame in result.channels[0].frames]
    assert lams == sorted(lams, reverse=True)
    assert lams[-1] < lams[0] / 10


def test_an_image_of_nearly_pure_noise_is_named_and_given_no_direction():
    result = restored(exposed(0.2 * scene("textures"))[0])
    assert warned(result, "only noise")
    assert result.direction == "none"


def test_a_block_of_nothing_but_no_data_is_counted_and_copied():
    counts = camera(photons(300 * draw("nuclei", (64, 900), 1)))
    counts[:, 300:] = 50
    settings = Settings(background=100.0, lam=30.0, direction="none")
    restoration, channel = restoration_of(counts, settings, "gauss:1", in_blocks=True)
    result = restoration.restore_frame(channel, channel.middle, restoration.choose(channel)).result
    assert result.tiles > 2
    assert np.all(result.image[:, 300:] == 50)
    assert warned(result, f"{64 * 600:,} pixels are no-data")


def test_a_given_lambda_holds_for_every_frame():
    counts = np.array([exposed(peak * scene("textures"))[0] for peak in (400, 4)])
    result = restore(counts, "gauss:2", axes="TYX", lam=20, direction="none")
    assert [frame.lam for frame in result.channels[0].frames] == [20, 20]
    assert np.array_equal(result.image[1], restore(counts[1], "gauss:2", lam=20, direction="none").image)


@pytest.mark.parametrize("backgrounds", [["100", "400"], ["auto"]])
def test_each_channel_has_its_own_camera(tmp_path, backgrounds):
    counts, truth = exposed(200 * np.maximum(scene("nuclei") - 0.15, 0))
    stack = np.array([camera(counts, 100, 2), camera(counts, 400, 5)], np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": "CYX"})
    options = [word for value in backgrounds for word in ("--background", value)]
    command = [sys.executable, "-m", "dtgv_cli", "restore", "in.tif", "--psf", "gauss:2", "--direction", "none"]
    subprocess.run([*command, *options], cwd=tmp_path, check=True, capture_output=True)
    channels = json.loads((tmp_path / "in.dtgv.json").read_text())["channels"]
    images = tifffile.imread(tmp_path / "in.dtgv.tif")
    for channel, image, offset, gain in zip(channels, images, (100, 400), (2, 5), strict=True):
        assert channel["background"] == pytest.approx(offset, abs=4 * gain)
        assert channel["gain"] == pytest.approx(gain, rel=0.1)
        assert image.mean() == pytest.approx(gain * truth.mean(), rel=0.05)
