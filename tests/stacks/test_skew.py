"""`--skew` and `--rotate`. Steps of 300 nm at 30° put the planes 150 nm apart, and each 2.6 pixels further on."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import report, restoration_of, save
from scenes import distance, faults, isnr
from scipy import ndimage
from vendor_files import write_czi

from dtgv_cli import restore
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.model.alignment import StageScan
from dtgv_cli.registration.deskewing import Deskewed, Rotated
from dtgv_cli.settings import Settings

SHEAR, WIDTH, PSF = 3 * math.cos(math.radians(30)), 40, faults.PSFS[3]
TRUTH = faults.specimen((16, 28, WIDTH + math.ceil(15 * SHEAR)))
LIGHT = faults.blurred(TRUTH)
SCAN = faults.counts(faults.stage_scan(LIGHT, SHEAR, WIDTH))
TYPED = {"lam": 20, "direction": "none", "pixel_size": 0.1, "z_step": 0.3, "tol": 0.003}
BRIEF = "--psf", "none", "--lambda", 20, "--direction", "none", "--max-iter", 6, "--threads", 1
VOXEL = "--pixel-size", "100nm", "--z-step", "300nm"


def measured(shear, margin):
    z, _, x = np.indices(TRUTH.shape)
    along = x - shear * (z - 15 * (shear < 0))
    return (along > margin) & (along < WIDTH - 1 - margin)


@pytest.mark.parametrize(("degrees", "axis"), [(30, "x"), (-30, "y")])
def test_a_stage_scan_is_restored_as_well_as_a_straight_stack(degrees, axis):
    shear, turned = math.copysign(SHEAR, degrees), (0, 2, 1) if axis == "y" else (0, 1, 2)
    scan = faults.counts(faults.stage_scan(LIGHT, shear, WIDTH)).transpose(turned)
    result = restore(scan, PSF, skew=(degrees, axis), **TYPED)
    image, seen = result.image.transpose(turned), measured(shear, 5)
    straight = restore(faults.counts(LIGHT), PSF, dims=3, **TYPED | {"z_step": 0.15}).image
    assert isnr(image[seen], LIGHT[seen], TRUTH[seen]) > max(isnr(straight[seen], LIGHT[seen], TRUTH[seen]) - 1, 3)
    assert not image[~measured(shear, -0.6)].any()
    assert result.warnings == ()
    assert result.skew["z_step_um"] == pytest.approx(0.15)


def test_the_direction_is_that_of_the_true_geometry():
    """The fibres advance 1.5 pixels along x and 0.3 along y in each plane, which is 1.5 pixels deep."""
    light = faults.blurred(faults.specimen((24, 64, 124), slope=1.5))
    scan = faults.counts(faults.stage_scan(light, SHEAR, 64))
    result = restore(scan, PSF, skew=30, max_iter=2, anisotropy=0.5, **TYPED | {"direction": "global"})
    assert (result.theta_deg, result.elevation_deg) == (pytest.approx(-11.3, abs=5), pytest.approx(44.4, abs=5))


@pytest.mark.parametrize("shear", [SHEAR, -SHEAR])
@pytest.mark.parametrize("axis", [1, 2])
def test_rotating_lays_the_stages_travel_along_the_axis_and_keeps_a_ball_round(shear, axis):
    scan, (z, y, x) = StageScan(axis, shear, 80.0), np.indices((30, 21, 60))
    x = x + scan.whole_starts(z)
    ball = np.exp(-((1.5 * (z - 15)) ** 2 + (y - 10) ** 2 + (x - scan.starts(15) - 20) ** 2) / (2 * 2.0**2))
    ball = ball.swapaxes(axis, 2)
    view = Rotated(ball.shape, scan, 1.5)
    turned = view.read(ball.__getitem__, tuple(slice(0, side) for side in view.shape)).swapaxes(axis, 2)
    # Pixel i of plane k lies i sin 30° from the face of the scanned slab, and i cos 30° + 3 k along it.
    assert turned.shape == (30, 21, math.floor(59 * math.cos(math.radians(30)) + 3 * 29) + 1)
    centre = (39 if shear > 0 else 20) / 2, 10, 20 * math.cos(math.radians(30)) + 3 * (15 if shear > 0 else 14)
    expected = np.exp(-sum((at - c) ** 2 for at, c in zip(np.indices(turned.shape), centre, strict=True)) / 8)
    np.testing.assert_allclose(turned, expected, atol=0.03)
    for one in (view, Deskewed(ball.shape, scan)):
        whole, part = tuple(slice(0, side) for side in one.shape), (slice(9, 21), slice(3, 20), slice(5, 21))
        np.testing.assert_array_equal(one.read(ball.__getitem__, part), one.read(ball.__getitem__, whole)[part])


def test_blocks_follow_the_band_and_give_the_same_result():
    light = faults.blurred(faults.specimen((90, 12, 24 + math.ceil(89 * SHEAR))))
    scan, results = faults.counts(faults.stage_scan(light, SHEAR, 24)), []
    settings = Settings(lam=20, direction="none", skew="30,x", pixel_size="100nm", z_step="300nm", tol=0, max_iter=30)
    for in_blocks in (False, True):
        restoration, channel = restoration_of(scan, settings, PSF, in_blocks)
        joined = restoration.restore_frame(channel, {}, restoration.choose(channel))
        assert (joined.result.tiles > 1) == in_blocks
        results.append(joined.read((slice(None),) * 3))
    assert distance(*results) < 0.02
    short, long = (restoration_of(np.tile(scan, (n, 1, 1)), settings, PSF) for n in (1, 10))
    assert long[0].memory_plan(long[1]).untiled_bytes < 10 * short[0].memory_plan(short[1]).untiled_bytes


def test_planes_that_wobble_are_aligned_within_a_scan():
    shifts = np.outer(np.arange(16) == 3, (0, 2.3))
    light = faults.blurred(faults.specimen((16, 56, 56 + math.ceil(15 * SHEAR))))
    scan = faults.counts(faults.with_shifts(faults.stage_scan(light, SHEAR, 56), shifts))
    result = restore(scan, PSF, skew=30, **TYPED)
    np.testing.assert_allclose(result.alignment["plane_shifts_px"], shifts, atol=0.2)
    assert result.residual < 1.3


def test_a_crop_has_the_grid_of_the_whole():
    whole, part = (restore(SCAN, "none", skew=-30, crop=crop, max_iter=4, **TYPED) for crop in (None, "z=3:9,x=10:30"))
    xarray = pytest.importorskip("xarray")
    part = part.to_xarray()
    there = whole.to_xarray().sel(Z=part.Z, X=part.X, method="nearest", tolerance=1e-6)
    assert isinstance(part, xarray.DataArray)
    assert np.count_nonzero(part) > 0.9 * 6 * 28 * 20
    np.testing.assert_array_equal(part.values[part.values > 0], there.values[part.values > 0])


def test_beads_that_were_scanned_alike_are_deskewed_and_straight_ones_are_not():
    bead = ndimage.gaussian_filter(faults.with_plane(np.zeros((17, 15, 71)), (8, 7, 35), 1), faults.SIGMAS)
    leaning = faults.with_shifts(bead, np.outer(8 - np.arange(17), (0, SHEAR))).clip(0)
    for psf in (bead, leaning):
        (channel,) = restore(SCAN[:6], psf, skew=30, max_iter=2, align="none", **TYPED).channels
        middle = channel.psf.kernel[:, channel.psf.kernel.shape[1] // 2]
        assert np.ptp(middle.argmax(axis=1)[len(middle) // 2 - 3 :][:7]) == 0
        np.testing.assert_allclose(channel.psf.fwhm_px, 2.355 * np.array(faults.SIGMAS), rtol=0.05)


@pytest.mark.parametrize("name", [pytest.param("out.tif", marks=pytest.mark.slow), "out.ome.zarr"])
def test_a_rotated_result_has_cubic_voxels_an_error_and_a_preview(dtgv, name):
    if "zarr" in name:
        pytest.importorskip("zarr")
    flags = *BRIEF, *VOXEL, "--skew", 30, "--rotate", "-o", name, "--uncertainty", *["--preview"] * ("tif" in name)
    dtgv("restore", save("in.tif", SCAN, metadata={"axes": "ZYX"}), *flags)
    expected = restore("in.tif", same_as="out.json", uncertainty=True)
    for path, pixels in ((name, expected.image), (name.replace("out", "out.error"), expected.error)):
        with open_image(Path(path)) as image:
            (series,) = image.series
            assert (*series.pixel_size_um, series.z_step_um) == pytest.approx((0.1, 0.1, 0.1))
            np.testing.assert_allclose(series.read_block({}, (slice(None),) * 3, "Z"), pixels, atol=1e-3)
    assert report("out.json")["skew"]["shape"] == [20, 28, 79]
    assert "is finished" in dtgv("restore", "in.tif", *flags).stderr


def test_a_zeiss_scan_is_deskewed_along_y_unless_that_is_declined(dtgv):
    pytest.importorskip("czifile")
    steps = "".join(f'<Distance Id="{a}"><Value>{n}e-7</Value></Distance>' for a, n in zip("XYZ", "113", strict=True))
    shear = "<Information><Image><Dimensions><Z><ZAxisShear>Skew60</ZAxisShear></Z></Dimensions></Image></Information>"
    planes = [({"Z": z}, plane.T.copy()) for z, plane in enumerate(SCAN)]
    write_czi(Path("in.czi"), planes, f"{shear}<Scaling><Items>{steps}</Items></Scaling>")
    (found,) = json.loads(dtgv("check", "in.czi", *BRIEF, "--json").stdout)
    assert (found["skew"]["degrees"], found["skew"]["axis"], found["z_step_um"]) == (30, "y", pytest.approx(0.3))
    dtgv("restore", "in.czi", *BRIEF)
    with open_image(Path("in.dtgv.tif")) as image:
        assert (image.series[0].shape, image.series[0].z_step_um) == ((16, 79, 28), pytest.approx(0.15))
    dtgv("restore", "in.czi", *BRIEF, "--skew", "none", "--update")
    assert tifffile.imread("in.dtgv.tif").shape == (16, 40, 28)
    assert "still-skewed" in restore("in.czi", "none", dims=2, lam=5, direction="none", max_iter=2).warning_codes


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (("--skew", "30"), 1, "in.tif: a stage scan needs the size of its pixels and the stage's step; give --pixel"),
        (("--rotate", *VOXEL), 1, "give --skew too"),
        (("--skew", "30", "--dims", "2", *VOXEL), 1, "cannot be deskewed with --dims 2"),
        (("--skew", "30", "--crop", "z=2", "--boundary", "periodic", *VOXEL), 1, "--boundary periodic"),
        (("--skew", "30,z"), 2, "as in 31.5 or 30,y"),
        (("--skew", "0"), 2, "give none for a straight stack"),
        (("--skew", "120"), 2, "out of range"),
    ],
)
def test_a_wrong_skew_is_explained(dtgv, flags, status, words):
    save("in.tif", SCAN, metadata={"axes": "ZYX"})
    assert words in dtgv("restore", "in.tif", *BRIEF, *flags, status=status).stderr
    assert not Path("in.dtgv.tif").exists()
