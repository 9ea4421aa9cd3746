"""The halves of an exposure, the standard error and the resolution, against repeated exposures and known spectra."""

import numpy as np
import pytest
from restore_helpers import restoration_of
from scipy import ndimage

from dtgv_cli import restore
from dtgv_cli.camera.halves import draw_difference
from dtgv_cli.camera.noise import measure_noise
from dtgv_cli.camera.observation import Camera, Levels, observe
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.restoration.resolution import correlation_sums, resolution_of
from dtgv_cli.settings import Settings


def waves(shape, low=5, high=80):
    y, x = np.indices(shape[-2:])
    return np.broadcast_to(low + (high - low) * np.maximum(np.sin(0.1 * x + 0.2 * y), 0) ** 4, shape)


def smoothed(deviations):
    return np.sqrt(ndimage.gaussian_filter(deviations**2, 2))


@pytest.mark.parametrize("kind", ["counts", "gain", "read noise", "even"])
def test_the_noise_of_the_halves_is_uncorrelated(kind):
    random, light = np.random.default_rng(0), waves((256, 256), 1, 40)
    image, mean, background = {
        "counts": (random.poisson(light), light, 0),
        "gain": (3.7 * random.poisson(light), 3.7 * light, 0),
        "read noise": (100 + 2 * random.normal(random.poisson(light), 3), 100 + 2 * light, 100),
        "even": (random.normal(500 + light, 10), 500 + light, 0),
    }[kind]
    observation = observe(image, Recipe.of(Settings(precision="float64")), levels=Levels(background))
    difference = observation.intensity_scale * draw_difference(
        image, observation, Camera.of(measure_noise([image]), background, "auto")
    )
    for part in (light < 2, light > 20):
        first, second = ((image + sign * difference - mean)[part] for sign in (1, -1))
        assert abs(np.corrcoef(first, second)[0, 1]) < 0.1
    if kind == "counts":
        assert (image + difference) / 2 == pytest.approx(np.round((image + difference) / 2))


def test_the_error_is_the_scatter_over_repeated_exposures():
    light = ndimage.gaussian_filter(waves((64, 64)), 1.5)
    exposures = np.random.default_rng(1).poisson(light, (12, 64, 64))
    options = {"lam": restore(exposures[0], "gauss:1.5", direction="none").lam, "direction": "none", "penalty": "root"}
    scatter = restore(exposures, "gauss:1.5", axes="TYX", **options).image.std(axis=0, ddof=1)
    ratios = smoothed(restore(exposures[0], "gauss:1.5", uncertainty=True, **options).error) / smoothed(scatter)
    for part in (light > 10, light <= 10):
        assert np.mean(np.abs(np.log(ratios[part])) < np.log(1.5)) > 0.75


def test_blocks_give_the_error_of_the_whole():
    image = np.random.default_rng(2).poisson(waves((48, 700)))
    settings = Settings(lam=20.0, direction="none", anisotropy=1.0)
    errors = []
    for is_cut in (False, True):
        restoration, channel = restoration_of(image, settings, "gauss:1", is_cut)
        choice = restoration.choose(channel)
        assert (len(restoration.blocks(channel)) > 1) == is_cut
        errors.append(smoothed(restoration.error_of_frame(channel, {}, choice).read(np.s_[:, :])))
    assert np.quantile(errors[1] / errors[0], [0.05, 0.5, 0.95]) == pytest.approx(1, abs=0.35)


def test_no_data_has_no_error_and_a_blank_plane_no_resolution():
    image = np.random.default_rng(3).poisson(waves((48, 48), 30)).astype(float)
    image[:, :10] = 0
    result = restore([image, np.full((48, 48), 7)], "gauss:1", axes="CYX", lam=20, direction="none", uncertainty=True)
    assert not result.error[0, :, :10].any()
    assert result.error[0, :, 12:].min() > 0
    assert not result.error[1].any()
    assert result.channels[1].resolution == {"before": [None, None], "after": [None, None]}


@pytest.mark.parametrize("periods", [(8, 4), (6, 4, 3)])
def test_the_resolution_is_where_the_shared_spectrum_ends(periods):
    random, shape = np.random.default_rng(4), (256, 256) if len(periods) == 2 else (64, 64, 64)
    frequencies = np.ix_(*map(np.fft.fftfreq, shape))
    passed = sum((k * period) ** 2 for k, period in zip(frequencies, periods, strict=True)) < 1
    shared = np.fft.ifftn(np.fft.fftn(random.normal(size=shape)) * passed).real
    sums = correlation_sums(*(100 + shared + random.normal(0, 1, shape) for _ in range(2)))
    assert resolution_of(np.array([sums, sums]))["before"] == pytest.approx(periods, rel=0.2)


def test_noise_and_a_slope_have_no_resolution():
    random, slope = np.random.default_rng(5), np.add.outer(np.arange(96), 3 * np.arange(96))
    sums = [correlation_sums(*random.normal(slope, 1, (2, 96, 96))) for _ in range(20)]
    lengths = [length for one in sums for length in resolution_of(np.array([one, one]))["before"]]
    assert lengths.count(None) >= 38


@pytest.mark.parametrize(("scene", "finest"), [("wave", 8), ("spots", 3)])
def test_the_resolution_after_is_no_finer_than_what_was_recorded(scene, finest):
    """The wave is 24 pixels long. At a period of 3 pixels the blur passes a six-thousandth of a spot."""
    random, x = np.random.default_rng(6), np.indices((96, 96))[1]
    spots = 4000 * ndimage.gaussian_filter(1.0 * (random.random(x.shape) < 0.004), 2)
    light = 5 + (spots if scene == "spots" else 100 * (1 + np.cos(2 * np.pi * x / 24)))
    found = restore(random.poisson(light), "gauss:2", direction="none", uncertainty=True).resolution
    assert finest < found["after"][1] < 1.2 * found["before"][1]
