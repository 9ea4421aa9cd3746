"""The orientation of drawn fibres, whose lengths and directions are known."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from dtgv_cli import estimate_direction
from dtgv_cli.direction.overall import unit_vector
from dtgv_cli.orientation.fibres.families import families_of
from dtgv_cli.orientation.fibres.tally import coarse_histogram, empty_histogram
from dtgv_cli.orientation.frame import Frame, Sample

draw = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/rods.py"))["draw"]
VOLUME, PLANE = (36, 64, 64), (224, 224)


def assert_right(found, rods):
    np.testing.assert_allclose(found.orientation_tensor, rods.tensor, atol=0.05)
    assert not rods.families or len(found.families) == len(rods.families)
    for t, share in rods.families:
        cosines = [abs(unit_vector(one.theta_deg, one.elevation_deg or 0)[-len(t) :] @ t) for one in found.families]
        assert max(cosines) > np.cos(np.radians(3))
        assert found.families[np.argmax(cosines)].share == pytest.approx(share, abs=0.1)


@pytest.mark.parametrize(
    ("kind", "shape", "width", "more"),
    [
        ("parallel", VOLUME, 2, {"contrast": -1}),
        ("crossed", VOLUME, 3, {"second": 1 / 3, "noise": 0.06}),
        ("planar", VOLUME, 4, {"solid": True, "noise": 0.6}),
        ("random", (60, 96, 96), 10, {"solid": True, "contrast": -1, "fill": 0.15}),
        ("crossed", PLANE, 3, {"second": 1 / 3, "noise": 0.05, "fill": 0.25}),
        ("spread", (320, 320), 10, {"solid": True, "contrast": -1, "fill": 0.25}),
    ],
)
def test_each_fibre_counts_by_its_length(kind, shape, width, more):
    rods = draw(kind, shape, width, 1, **more)
    found = estimate_direction(rods.image)
    assert_right(found, rods)
    assert found.window_px == pytest.approx(width, rel=0.45)
    assert found.masked_share == 0


def test_deep_voxels_change_nothing():
    rods = draw("crossed", (16, 64, 64), 3, 2, z_step=3, fill=0.06)
    assert_right(estimate_direction(rods.image, pixel_size="1um", z_step="3um"), rods)


@pytest.mark.parametrize("psf", ["gauss:1.2,1.2,1.8", None])
def test_blur_is_no_alignment_along_z(psf):
    rods = draw("planar", (24, 72, 72), 3, 3, z_step=2, blur=(3.6, 1.2, 1.2), fill=0.02, noise=0.05)
    assert_right(estimate_direction(rods.image, pixel_size="1um", z_step="2um", psf=psf), rods)


@pytest.mark.slow
def test_the_grain_of_a_tomogram_is_no_fibre():
    rods = draw("parallel", VOLUME, 5, 4, solid=True)
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=VOLUME), 1)
    assert_right(estimate_direction(rods.image + 200 * grain / grain.std()), rods)


def test_the_values_scale_and_sign_change_nothing():
    image = draw("spread", PLANE, 4, 5, fill=0.2).image.astype(float)
    first, *others = (estimate_direction(each).orientation_tensor for each in (image, 1e-9 * image, 7 - 1e12 * image))
    np.testing.assert_allclose(others, [first, first], atol=0.01)


@pytest.mark.parametrize("shape", [(24, 48, 48), (128, 128)])
def test_noise_alone_is_said_to_be(shape):
    found = estimate_direction(np.random.default_rng(0).poisson(30, shape))
    assert "stand out from" in found.warnings[0]
    assert found.families == ()


def in_air(rods, radius, air=-3000.0, blur=1.0):
    y, x = np.indices(rods.image.shape[-2:]) - rods.image.shape[-1] / 2
    inside = ndimage.gaussian_filter(1.0 * (np.hypot(y, x) < radius), blur)
    noise = np.random.default_rng(0).normal(0, 100, rods.image.shape)
    return inside * rods.image + (1 - inside) * (air + noise), inside > 0.5


@pytest.mark.parametrize(("air", "corners"), [(-3000, -5000), (12000, np.nan)], ids=["dark", "inverted"])
def test_air_and_the_surface_are_left_out(air, corners):
    rods = draw("parallel", (32, 80, 80), 4, 6, contrast=-1, solid=True)
    image, inside = in_air(rods, 30, air)
    image[:, np.hypot(*(np.indices((80, 80)) - 40)) > 40] = corners
    found = estimate_direction(image)
    assert_right(found, rods)
    assert 1 - inside.mean() < found.masked_share < 1.2 - inside.mean()
    assert abs(unit_vector(found.theta_deg, found.elevation_deg) @ rods.families[0][0]) > np.cos(np.radians(1.5))


def test_a_given_mask_does_the_same_and_none_keeps_the_surface():
    rods = draw("parallel", PLANE, 4, 7, fill=0.2)
    image, inside = in_air(rods, 90)
    assert_right(estimate_direction(image), rods)
    assert_right(estimate_direction(image, mask=inside), rods)
    assert estimate_direction(image, mask="none").coherence < 0.3 < 0.8 < estimate_direction(image).coherence
    with pytest.raises(ValueError, match=r"mask: its shape is \(9, 224\)"):
        estimate_direction(image, mask=inside[:9])


def test_the_margin_that_a_rotation_leaves_is_no_fibre():
    rods = draw("parallel", PLANE, 4, 8, fill=0.2)
    y, x = np.indices(PLANE)
    found = estimate_direction(np.where((y + 0.2 * x < 40) | (x - 0.2 * y > 185), 0, rods.image))
    assert_right(found, rods)
    assert 0.1 < found.masked_share < 0.25


@pytest.mark.parametrize(("width", "fill"), [(2, 0.005), (4, 0.1), (10, 0.05), (10, 0.3)])
@pytest.mark.parametrize("solid", [False, True])
def test_the_black_between_fibres_is_no_air(width, fill, solid):
    light = draw("random", (24, 80, 80), width, 9, fill=fill, solid=solid, noise=0).image - 5000
    for image in (light, np.random.default_rng(0).poisson(light / 20), 3000 - light):
        assert Sample.of(Frame(image, (1, 1, 1))).share_outside() == 0


@pytest.mark.slow
def test_a_profile_tells_the_skin_from_the_core():
    skin, core = draw("parallel", VOLUME, 3, 10), draw("random", VOLUME, 3, 11)
    profile = np.array(estimate_direction(np.concatenate([skin.image, core.image], axis=1), profile="y").profile)
    assert profile.shape == (128, 3, 3)
    np.testing.assert_allclose(profile[:58].mean(axis=0), skin.tensor, atol=0.05)
    np.testing.assert_allclose(profile[70:].mean(axis=0), core.tensor, atol=0.06)


@pytest.mark.parametrize("dims", [2, 3])
def test_families_of_a_known_scatter(dims):
    rng, histogram = np.random.default_rng(0), empty_histogram(dims)
    for azimuth, deviation, count in ((-20, 12, 7000), (50, 5, 3000)):
        rows = np.rint(rng.normal(90, deviation, count)).astype(int) * (dims == 3)
        np.add.at(histogram, (rows, np.rint(rng.normal(azimuth + 89, deviation, count)).astype(int)), 1)
    found = [(one.theta_deg, 100 * one.share, one.spread_deg / (dims - 1) ** 0.5) for one in families_of(histogram)]
    np.testing.assert_allclose(found, [(-20, 70, 12), (50, 30, 5)], atol=1.5)
    even = np.cos(np.radians(np.arange(-90, 91)))[:, None] if dims == 3 else 1
    assert families_of(empty_histogram(dims) + even) == ()


def test_an_azimuth_of_minus_89_falls_in_the_bin_at_90_with_its_elevation_turned():
    histogram = empty_histogram(3)
    histogram[90 + 31, 0] = 1
    assert np.argwhere(coarse_histogram(histogram)).tolist() == [[(90 - 30) // 5, 35]]
