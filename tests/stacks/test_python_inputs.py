import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, report, save, stripes

from dtgv_cli import restore
from dtgv_cli.api import opened

TYPED = {"lam": 5, "direction": 20, "anisotropy": 0.5}
CHANNELS = stripes((2, 24, 28)) * np.array([1, 3], np.uint16)[:, None, None]


@pytest.fixture
def xarray():
    return pytest.importorskip("xarray")


def test_a_path_gives_the_commands_result_with_the_files_voxel_and_optics(dtgv, xarray):
    channel = {"Name": ["DAPI", "GFP"], "EmissionWavelength": [460, 520], "EmissionWavelengthUnit": ["nm"] * 2}
    save("in.ome.tif", CHANNELS, metadata={"axes": "CYX", "PhysicalSizeX": 0.1, "Channel": channel})
    dtgv("restore", "in.ome.tif", *QUICK[2:], "--psf", "airy:na=1.2", "-o", "out.tif")
    result = restore("in.ome.tif", "airy:na=1.2", **TYPED)
    np.testing.assert_array_equal(result.image, tifffile.imread("out.tif"))
    assert ["460nm" in one.psf.spec for one in result.channels] == [True, False]
    labelled = result.to_xarray()
    assert (labelled.dims, list(labelled.C.values)) == (("C", "Y", "X"), ["DAPI", "GFP"])
    np.testing.assert_allclose(labelled.X, 0.1 * np.arange(28))


@pytest.mark.parametrize("dims", [("C", "Y", "X"), ("x", "channel", "y")])
def test_a_data_array_is_restored_channel_by_channel_in_any_order(xarray, dims):
    order = ["cyx".index(name[0].lower()) for name in dims]
    places = {dims[order.index(1)]: 3 + 0.2 * np.arange(24), dims[order.index(2)]: 0.2 * np.arange(28)}
    image = xarray.DataArray(CHANNELS.transpose(order), places, dims)
    result = restore(image, "gauss:200nm", reference=image, **TYPED)
    alone = np.stack([restore(plane, "gauss:1", **TYPED).image for plane in CHANNELS])
    np.testing.assert_allclose(result.image, alone.transpose(order), rtol=1e-3, atol=1e-2)
    xarray.testing.assert_identical(result.to_xarray(), image.copy(data=result.image))
    assert result.metrics.rmse == pytest.approx(np.sqrt(np.mean((alone[0] - CHANNELS[0]) ** 2)), rel=1e-3)


def test_a_crop_of_a_data_array_keeps_its_coordinates(xarray):
    image = xarray.DataArray(CHANNELS, {"C": ["a", "b"], "X": 0.5 * np.arange(28)}, ("C", "Y", "X"))
    part = restore(image, "gauss:1", crop={"c": 1, "x": (4, 12)}, **TYPED).to_xarray()
    xarray.testing.assert_identical(part, image[1, :, 4:12].copy(data=part.values))


def test_a_length_may_be_a_number_of_micrometres():
    number, text = (restore(CHANNELS[0], "gauss:150nm", pixel_size=size, **TYPED).image for size in (0.1, "100nm"))
    np.testing.assert_allclose(number, text, rtol=1e-5)


def test_warnings_name_keywords_and_have_levels():
    result = restore(CHANNELS, "gauss:1,1,1", **TYPED)
    at = result.warning_codes.index("plane-by-plane")
    assert result.warning_levels[at] == "note"
    assert "give dims=3" in result.warnings[at]
    assert "--" not in "".join(result.warnings)


def test_what_does_not_go_together_is_named(xarray, tmp_path):
    path = save(tmp_path / "in.tif")
    for image, keywords, words in (
        (path, {"axes": "YX"}, "axes: a file names its own"),
        (path, {"series": 1}, "give a number from 0 to 0"),
        (tmp_path / "no.tif", {}, "image: .*no.tif"),
        (xarray.DataArray(CHANNELS, dims=("y", "row", "x")), {}, "each at most once"),
    ):
        with pytest.raises(ValueError, match=words):
            restore(image, "gauss:1", **keywords, **TYPED)


def test_progress_rises_to_one_and_may_stop_the_work():
    told = []
    restore(CHANNELS, "gauss:1", axes="CYX", progress=told.append, **TYPED)
    assert told == sorted(told)
    assert told[0] < told[len(told) // 2] < told[-1] == pytest.approx(1)
    with pytest.raises(ZeroDivisionError):
        restore(CHANNELS[0], "gauss:1", progress=lambda _: 1 / 0, **TYPED)


def test_another_strength_of_an_open_image_is_that_of_a_fresh_run():
    with opened(CHANNELS[0], "gauss:1", **TYPED) as run:
        usual, stronger = run.restore(1), run.restore(4)
    assert (usual.lam, stronger.lam) == (5, 20)
    np.testing.assert_array_equal(stronger.image, restore(CHANNELS[0], "gauss:1", strength=4, **TYPED).image)


def test_the_report_has_the_ratio_of_light_and_the_resolution_in_micrometres(dtgv):
    pixels = stripes((48, 48))
    dtgv("restore", save("in.tif", pixels), *QUICK, "--background", 5, "--pixel-size", "80nm", "--uncertainty")
    (channel,) = report("in.dtgv.json")["channels"]
    assert channel["light_ratio"] == pytest.approx(tifffile.imread("in.dtgv.tif").sum() / (pixels - 5.0).sum(), 1e-5)
    resolution = channel["resolution"]
    assert any(resolution["after"])
    for when in ("before", "after"):
        assert resolution[f"{when}_um"] == pytest.approx([length and 0.08 * length for length in resolution[when]])
