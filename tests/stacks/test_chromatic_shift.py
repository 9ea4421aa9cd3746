import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, report, save, tree
from scipy import ndimage
from scipy.special import erf

from dtgv_cli import restore
from dtgv_cli.registration.chromatic import fit_shift
from dtgv_cli.registration.resampling import resampled

# The second colour is 1.5% larger, turned a little, and shifted.
AFFINE, Z_SHIFT = np.array([[1.015, 0.01, 0.9], [-0.01, 1.015, -1.3]]), 0.6
SHAPE = 13, 56, 56
GRID = np.array([(6, y, x) for y in (12, 28, 43) for x in (12, 28, 43)])
BEADS = GRID + np.random.default_rng(0).uniform(-0.5, 0.5, GRID.shape)
BRIEF = (*QUICK[2:], "--psf", "none", "--max-iter", 3)


def in_second_colour(places):
    return np.column_stack([places[:, 0] + Z_SHIFT, places[:, 1:] @ AFFINE[:, :2].T + AFFINE[:, 2]])


def spots(places, shape=SHAPE, sigma=1.3):
    """Gaussians of unit sum, integrated exactly over each voxel."""

    def along(side, at):
        return np.diff(erf((np.arange(side + 1) - 0.5 - at) / sigma / np.sqrt(2))) / 2

    return sum(np.einsum("i,j,k", *map(along, shape, place)) for place in places)


def save_colours(name, places, planes=np.s_[:], **options):
    light = 5 + 2e5 * np.stack([spots(places), spots(in_second_colour(places))], axis=1)[planes]
    pixels = np.random.default_rng(1).poisson(light).astype(np.uint16)
    return save(name, pixels, imagej=True, metadata={"axes": "ZCYX", "unit": "um"}, **options)


def test_the_fit_finds_the_map_among_spots_with_no_partner():
    random = np.random.default_rng(2)
    first = random.uniform(0, (10, 300, 300), (40, 3))
    other = np.concatenate([in_second_colour(first[8:]), random.uniform(0, (10, 300, 300), (10, 3))])
    shift = fit_shift(first, random.permutation(other), (10, 300, 300))
    np.testing.assert_allclose(shift.affine, AFFINE, atol=1e-9)
    assert (shift.z, shift.beads) == (pytest.approx(Z_SHIFT), 32)


def test_resampling_moves_a_spot_and_keeps_its_light_however_the_volume_is_cut():
    place = np.array([[6.2, 30.3, 21.6]])
    volume, expected = spots(in_second_colour(place)), spots(place)

    def moved(*region):
        return resampled(volume.__getitem__, SHAPE, region, AFFINE, Z_SHIFT)

    whole = moved(*(slice(0, side) for side in SHAPE))
    assert whole.min() >= 0
    assert whole.sum() == pytest.approx(1, abs=1e-3)
    assert ndimage.center_of_mass(whole) == pytest.approx(place[0], abs=0.01)
    assert np.abs(whole - expected).max() < 0.07 * expected.max()
    np.testing.assert_allclose(moved(*np.s_[5:7, 29:33, 20:40]), whole[5:7, 29:33, 20:40], atol=1e-8)


def test_the_command_and_python_bring_the_channels_into_register(dtgv):
    save_colours("beads.tif", BEADS, resolution=(10, 10))
    save_colours("in.tif", np.array([[6.0, 40, 16]]), resolution=(10, 10))
    options = "--chromatic-shift", "beads.tif", "--crop", "y=32:49,x=8:25"
    assert "chromatic shift from 9 beads" in dtgv("restore", "in.tif", *BRIEF, *options, "--background", 5).stderr
    result = tifffile.imread("in.crop.dtgv.tif")
    for channel in range(2):
        assert ndimage.center_of_mass(result[:, channel]) == pytest.approx((6, 8, 8), abs=0.1)
    first, second = report("in.crop.dtgv.json")["channels"]
    centre = np.array([[0, 27.5, 27.5]])
    assert "chromatic_shift" not in first
    expected = (in_second_colour(centre) - centre)[0]
    assert second["chromatic_shift"]["centre_px"] == pytest.approx(expected, abs=0.03)
    assert second["chromatic_shift"]["centre_um"][1:] == pytest.approx(0.1 * expected[1:], abs=0.003)
    np.testing.assert_allclose(restore("in.tif", config="in.crop.dtgv.json").image, result, atol=1e-3)


@pytest.mark.parametrize(
    ("places", "resolution", "words"),
    [(BEADS[:3], 10, "too few beads"), (BEADS, 5, "its pixel size is 200 nm, and the image's 100 nm")],
)
def test_beads_that_do_not_serve_are_refused(dtgv, places, resolution, words):
    save_colours("beads.tif", places, resolution=(resolution,) * 2)
    save_colours("in.tif", BEADS, resolution=(10, 10))
    said = dtgv("restore", "in.tif", *BRIEF, "--chromatic-shift", "beads.tif", status=1).stderr
    assert words in said
    assert "beads.tif" in said
    assert tree() == ["beads.tif", "in.tif"]


def test_other_beads_under_the_same_name_make_another_result(dtgv):
    save_colours("beads.tif", BEADS, np.s_[6:7]), save_colours("in.tif", BEADS, np.s_[6:8])
    command = "restore", "in.tif", *BRIEF, "--chromatic-shift", "beads.tif"
    dtgv(*command)
    assert "chromatic-plane" in report("in.dtgv.json")["warning_codes"]
    assert "skipped" in dtgv(*command).stderr
    save_colours("beads.tif", BEADS + 0.3, np.s_[6:7])
    assert "chromatic" in dtgv(*command, status=1).stderr
