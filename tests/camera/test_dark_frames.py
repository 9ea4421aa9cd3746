"""Dark frames, and offsets by row or column without one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, report, save, save_stack, stamps

from dtgv_cli import restore
from dtgv_cli.camera.stripes import find_stripes
from dtgv_cli.io.dark_frame import dark_planes, read_dark_planes
from dtgv_cli.io.images.series import Series

pytestmark = pytest.mark.usefixtures("no_workers")
GIVEN = {"lam": 5, "direction": 20, "anisotropy": 0.5}


def light(shape=(64, 72), seed=0):
    y, x = np.indices(shape[-2:])
    return np.random.default_rng(seed).poisson(np.broadcast_to(12 + 8 * np.sin(0.2 * x + 0.5 * y), shape))


def dark(shape=(64, 72), seed=1):
    """Its median is exactly 100."""
    return 100 + np.random.default_rng(seed).integers(-9, 10, shape) * (np.indices(shape).sum(axis=0) % 3 > 0)


def test_a_dark_frame_gives_the_result_of_a_camera_without_a_pattern(dtgv):
    save("in.tif", (light() + dark()).astype(np.uint16))
    save("dark.tif", np.uint16([dark() - 1, dark() + 1]), imagej=True, metadata={"axes": "TYX"})
    dtgv("restore", ".", *QUICK, "--background", "dark.tif")
    assert not Path("dark.dtgv.tif").exists()
    expected = restore(light() + 100, "gauss:1", background=100, **GIVEN).image
    assert tifffile.imread("in.dtgv.tif") == pytest.approx(expected, abs=1e-3)
    assert restore(light() + dark(), "gauss:1", background=dark(), **GIVEN).image == pytest.approx(expected, abs=1e-3)
    assert report("in.dtgv.json")["channels"][0]["background"] == 100


@pytest.mark.parametrize(
    "flags", ["--background both.tif", "--background 0.tif --background 1.tif", "--config sub/c.yaml"]
)
def test_each_channel_may_have_its_own(dtgv, flags):
    darks, channels = np.uint16([dark(), dark(seed=2) + 300]), {"imagej": True, "metadata": {"axes": "CYX"}}
    save("in.tif", (light() + darks).astype(np.uint16), **channels)
    save("both.tif", darks, **channels), save("0.tif", darks[0]), save("1.tif", darks[1])
    Path("sub").mkdir()
    Path("sub/c.yaml").write_text("background: [../0.tif, ../1.tif]")
    dtgv("restore", "in.tif", *QUICK, *flags.split(), "--uncertainty")
    first, second = tifffile.imread("in.dtgv.tif")
    assert first == pytest.approx(second, abs=1e-2)


@pytest.mark.parametrize(("exposures", "hits"), [(2, [1]), (3, [0]), (10, [4]), (10, [2, 3]), (40, [0, 17])])
def test_cosmic_rays_are_left_out_of_the_mean(exposures, hits):
    random, offsets = np.random.default_rng(5), dark()
    offsets[30, 30] = 3000
    noise = np.where(random.random(offsets.shape) < 0.02, 6, 2)
    clean = random.normal(offsets, noise, (exposures, *offsets.shape)).round().astype(np.uint16)
    hit = clean.copy()
    hit[hits, 10, 10:20] += np.uint16(np.geomspace(100, 30_000, 10))
    (found,), expected = dark_planes(Series.of_array(hit, "TYX")), clean.mean(axis=0)
    assert np.abs(found - expected)[10, 10:20].max() < 5
    assert found[30, 30] == pytest.approx(expected[30, 30])
    assert np.mean(np.abs(found - expected) > 1e-3) < 0.004


def test_a_cosmic_ray_in_a_single_exposure_is_not_subtracted_and_a_hot_pixel_is():
    offsets = dark()
    offsets[30, 30] = 2000
    image, hit = light() + offsets, offsets.copy()
    hit[10, 10] += 4000
    clean, found = (restore(image, "gauss:1", background=frame, **GIVEN) for frame in (offsets, hit))
    assert found.warning_codes == clean.warning_codes
    assert np.abs(found.image - clean.image)[20:].max() < 0.1
    assert clean.image.max() < 30


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["green", "Red"], [1, 0]),
        (["Far red", "Green"], [2, 1]),
        (["Green"], [1]),
        (["", "", ""], [0, 1, 2]),
        (["Red", "GFP", "Cy5"], [0, 1, 2]),
        (["Green", "RFP", "Cy5"], "do not match the image's Green, RFP, Cy5"),
    ],
)
def test_its_channels_go_by_their_names(tmp_path, names, expected):
    metadata = {"axes": "CYX", "Channel": {"Name": ["Red", "Green", "Far Red"]}}
    path = save(tmp_path / "dark.ome.tif", np.arange(3, dtype=np.uint16).repeat(64).reshape(3, 8, 8), metadata=metadata)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            read_dark_planes(path, names)
    else:
        assert [plane.mean() for plane in read_dark_planes(path, names)] == expected


def test_the_command_gives_each_channel_the_dark_frame_of_its_name(dtgv):
    for name, order, extra in (("in", [0, 1], light((24, 28))), ("dark", [1, 0], np.zeros((24, 28)))):
        metadata = {"axes": "CYX", "Channel": {"Name": [f"dye {n}" for n in order]}}
        save(f"{name}.ome.tif", np.uint16([extra + 100 + 7 * n for n in order]), metadata=metadata)
    dtgv("restore", "in.ome.tif", *QUICK, "--background", "dark.ome.tif", "--max-iter", 2)
    assert [channel["background"] for channel in report("in.dtgv.json")["channels"]] == [100, 107]


def test_one_of_the_wrong_size_is_refused_with_both_sizes(dtgv):
    save("dark.tif", np.uint16(dark()))
    message = dtgv("restore", save("in.tif"), *QUICK, "--background", "dark.tif", status=1).stderr
    assert "it has 28×24 pixels" in message
    assert "dark.tif has 72×64" in message
    assert "none.tif" in dtgv("restore", "in.tif", *QUICK, "--background", "none.tif", status=2).stderr
    save_stack("three.tif", (3, 24, 28), "CYX")
    assert "three.tif has 3" in dtgv("restore", "in.tif", *QUICK, "--background", "three.tif", status=1).stderr
    with pytest.raises(ValueError, match=r"72×64 pixels.* has 28×24"):
        restore(light(), "none", background=dark((24, 28)))


def test_it_counts_by_its_content_and_is_never_replaced(dtgv):
    save("in.tif", (light() + dark()).astype(np.uint16)), save("dark.tif", np.uint16(dark()))
    dtgv("restore", "in.tif", *QUICK, "--background", "dark.tif")
    shutil.copy("dark.tif", "moved.tif")
    assert "is finished" in dtgv("restore", "in.tif", *QUICK, "--background", "moved.tif").stderr
    dtgv("restore", "in.tif", "--same-as", "in.dtgv.json", "-o", "same.tif")
    assert np.array_equal(tifffile.imread("same.tif"), tifffile.imread("in.dtgv.tif"))

    save("dark.tif", np.uint16(dark(seed=2)))
    before = stamps()
    assert "(background)" in dtgv("restore", "in.tif", *QUICK, "--background", "dark.tif", status=1).stderr
    assert "has changed" in dtgv("restore", "in.tif", "--same-as", "in.dtgv.json", "-o", "b.tif", status=2).stderr
    replacing = "--background", "dark.tif", "-o", "dark.tif", "--overwrite"
    assert "would replace the dark frame" in dtgv("restore", "in.tif", *QUICK, *replacing, status=2).stderr
    assert stamps() == before


def test_saturated_and_no_data_pixels_are_still_known():
    image = light() + dark()
    image[20:26, 30:36], image[:, :8] = 255, 0
    result = restore(image, "gauss:1", background=dark(), **GIVEN)
    assert {"saturated", "no-data"} <= set(result.warning_codes)
    assert "36 pixels are saturated at 255" in "".join(result.warnings)
    assert not result.image[:, :8].any()


@pytest.mark.parametrize("shape", [(64, 72), pytest.param((6, 64, 72), marks=pytest.mark.slow)])
def test_without_one_column_offsets_are_removed(shape):
    offsets, options = (
        np.random.default_rng(3).normal(0, 5, 72),
        {"background": 100, "direction": "none", "dims": len(shape)},
    )
    clean, striped = (restore(light(shape) + 100 + extra, "none", **options) for extra in (0, offsets - offsets.mean()))
    assert "stripes-removed" in set(striped.warning_codes) - set(clean.warning_codes)
    left = (striped.image - clean.image).reshape(-1, 72).mean(axis=0)
    # What changes slowly across the columns cannot be told from the specimen.
    assert left.std() < 1.5
    assert np.diff(left).std() < 0.7


def test_with_given_settings_they_are_only_warned_of():
    offsets = np.random.default_rng(3).normal(0, 5, (64, 1))
    result = restore(light() + 100 + offsets, "none", background=100, lam=500, direction="none")
    assert "stripes" in result.warning_codes
    assert np.corrcoef(result.image.mean(axis=1), offsets[:, 0])[0, 1] > 0.9


def test_a_large_plane_gives_its_offsets_from_a_part_of_each_line():
    random = np.random.default_rng(4)
    rows, columns = random.normal(0, 3, 1100), random.normal(0, 3, 600)
    found = find_stripes(light((1100, 600)) + rows[:, None] + columns)
    assert max((found.rows - rows).std(), (found.columns - columns).std()) < 0.6
