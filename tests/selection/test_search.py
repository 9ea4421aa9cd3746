import re

import numpy as np
import pytest
import tifffile
from scenes import best_gaussian, distance, draw, exposure, isnr, photons
from scipy import ndimage

from dtgv_cli import restore
from dtgv_cli.camera.observation import Levels
from dtgv_cli.camera.overview import Overview
from dtgv_cli.selection.patches import Sample

SCAN_LINE = [0.17, 0.66, 0.17]


def patches_of(frames, psf_shape):
    sample = Sample(
        lambda n, region: frames[n][region], lambda n: Overview.whole(frames[n]), len(frames), frames.shape[1:]
    )
    return sample.patches(psf_shape, lambda _: Levels())


def loss_against_the_best_lam(counts, truth, psf):
    auto = restore(counts, psf)
    model = {"direction": auto.direction, "anisotropy": auto.anisotropy, "penalty": auto.channels[0].penalty}
    others = [restore(counts, psf, lam=auto.lam * 2.0**k, preset="0.4", **model).image for k in range(-2, 3)]
    gains = [isnr(image, counts, truth) for image in others]
    # The others have the same model, and reach far enough to be clearly worse.
    assert gains[2] == pytest.approx(isnr(auto.image, counts, truth), abs=0.02)
    assert min(gains) < max(gains) - 1
    return max(gains) - gains[2]


@pytest.mark.parametrize(("psf", "axes"), [("gauss:2", (0,)), ("gauss:2", (0, 1)), ("none", (1,)), ("none", (0, 1))])
@pytest.mark.slow
def test_lambda_is_near_the_best_even_with_correlated_noise(psf, axes):
    counts, truth = exposure("crossing", psf, 20, 192)
    for axis in axes:
        counts = ndimage.convolve1d(counts, SCAN_LINE, axis)
    assert loss_against_the_best_lam(counts, truth, psf) < 0.5


@pytest.mark.parametrize(("kind", "expected"), [("straight", "global"), ("curved", "local")])
def test_the_direction_suits_the_fibres_and_beats_plain_tgv(kind, expected):
    counts, truth = exposure(kind, photons=20, side=192)
    auto, isotropic = restore(counts, "gauss:2"), restore(counts, "gauss:2", config="tgv")
    assert auto.direction == expected
    assert isnr(auto.image, counts, truth) > isnr(isotropic.image, counts, truth) + 0.7
    assert min(one.score for one in auto.candidates) == 1
    assert {"root", "linear"} == {one.penalty for one in auto.candidates}


@pytest.mark.parametrize("psf", ["gauss:2", "none"])
@pytest.mark.parametrize("level", [0.5, 100])
def test_pure_noise_comes_out_flat(psf, level):
    counts = np.random.default_rng(3).poisson(level, (128, 128))
    result = restore(counts, psf)
    assert result.image.std() < 0.1 * counts.std()
    assert result.image.mean() == pytest.approx(counts.mean(), rel=0.01)


def test_round_blobs_get_no_streaks():
    random = np.random.default_rng(0)
    truth = 30 * np.exp(6 * ndimage.gaussian_filter(random.normal(size=(160, 160)), 3, mode="wrap"))
    counts = random.poisson(ndimage.gaussian_filter(truth, 2, mode="wrap"))
    auto, isotropic = restore(counts, "gauss:2"), restore(counts, "gauss:2", direction="none")
    assert auto.anisotropy > 0.5
    assert isnr(auto.image, counts, truth) > isnr(isotropic.image, counts, truth) - 0.2


def test_an_image_without_noise_warns_of_the_end_of_the_range():
    smooth = ndimage.gaussian_filter(exposure(side=64)[1], 2)
    assert "no-noise" in restore(smooth, "none").warning_codes


def test_what_is_given_is_kept():
    counts, _ = exposure(side=64)
    assert restore(counts, "gauss:2", lam=8).lam == 8
    assert restore(counts, "gauss:2", anisotropy=0.4).anisotropy == 0.4
    fixed = restore(counts, "gauss:2", direction=120)
    assert (fixed.direction, fixed.theta_deg) == ("fixed", -60)
    assert restore(counts, "gauss:2", lam=8, direction="none").candidates == ()


def test_patches_come_from_the_specimen_and_their_number_does_not_grow():
    for side in (1000, 3000):
        plane = np.random.default_rng(0).poisson(1, (side, side))
        plane[-400:, -400:] += exposure(side=400)[0].astype(int)
        plane[5, 5] = 65535
        patches = patches_of(plane[None], (17, 17))
        assert sum(patch.pixels.size for patch in patches) < 160_000
        assert sum(patch.pixels.mean() > 10 for patch in patches) >= len(patches) / 2


def test_blank_planes_of_a_stack_are_passed_over():
    stack = np.zeros((12, 64, 64))
    stack[::3] = exposure(side=64)[0]
    assert [patch.frame for patch in patches_of(stack, (1, 1))] == [0, 3, 6, 9]


def test_packed_ridges_get_the_linear_penalty():
    waves = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(176, 176)), 14)
    truth = 300 * (1 + np.tanh(3 * np.sin(np.arange(176) * 0.65 + 3 * waves / waves.std()) + 0.5))
    counts, truth = photons(truth)[8:-8, 8:-8], truth[8:-8, 8:-8]
    auto, root = restore(counts, "gauss:2"), restore(counts, "gauss:2", penalty="root")
    assert auto.channels[0].penalty == "linear"
    assert isnr(auto.image, counts, truth) > isnr(root.image, counts, truth) + 0.3


def test_a_camera_that_filters_its_noise_is_denoised_better_than_by_a_gaussian():
    scene = 5 + 30 * draw("nuclei", (192, 192), 1)
    counts, truth = (
        ndimage.gaussian_filter(image, 0.8) for image in (photons(scene), ndimage.gaussian_filter(scene, 2))
    )
    assert isnr(restore(counts, "none").image, counts, truth) > best_gaussian(counts, truth)


def test_a_transposed_image_gets_like_settings():
    counts, _ = exposure("crossing", photons=30, side=160)
    one, other = restore(counts, "gauss:2"), restore(counts.T, "gauss:2")
    assert 1 / 2 < one.anisotropy / other.anisotropy < 2
    assert distance(other.image.T, one.image) < 0.03


def test_a_typed_lambda_changes_no_other_choice():
    counts, _ = exposure(side=64)
    assert len({restore(counts, "gauss:2", lam=lam).anisotropy for lam in (2, 50)}) == 1


@pytest.mark.parametrize("options", [(), ("--strength", 0.5), ("--penalty", "linear")])
def test_the_printed_options_repeat_the_result_exactly(dtgv, options):
    tifffile.imwrite("in.tif", exposure(side=64)[0].astype(np.uint16))
    said = dtgv("restore", "in.tif", "--psf", "gauss:2", *options).stderr
    printed = re.search(r"to repeat it exactly, add (.*)", said)[1].split()
    dtgv("restore", "in.tif", "--psf", "gauss:2", *options, *printed, "-o", "again.tif")
    assert distance(tifffile.imread("again.tif"), tifffile.imread("in.dtgv.tif")) < 1e-5
