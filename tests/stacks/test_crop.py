from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, report, save, save_stack, stripes, tree

from dtgv_cli import restore
from dtgv_cli.common.crop import crop_setting, parse_crop
from dtgv_cli.io.images.cropping import box_of, cropped
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Series

TYPED = {"lam": 5, "direction": 20, "anisotropy": 0.5}


@pytest.mark.parametrize(
    ("text", "index"),
    [
        ("x=3:9", np.s_[..., 3:9]),
        ("y=-4:,t=1", np.s_[1:2, :, :, -4:]),
        ("Z = :2; c=-1", np.s_[:, :2, -1:]),
        ("x=5:900,y=0", np.s_[..., :1, 5:]),
    ],
)
def test_indices_are_pythons(text, index):
    pixels = np.arange(2 * 3 * 2 * 10 * 12).reshape(2, 3, 2, 10, 12)
    series = Series.of_array(pixels, "TZCYX")
    part = cropped(series, box_of(series, parse_crop(text)))
    planes = [part.read_plane(at) for at in part.indices()]
    np.testing.assert_array_equal(np.reshape(planes, part.shape), pixels[index])


def test_one_crop_has_one_spelling():
    assert crop_setting("C=1 y = 2:8") == crop_setting({"y": slice(2, 8), "c": 1}) == crop_setting(["y=2:8", "c=1"])


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        ("x=10:5", 2, "not a start and a width"),
        ("x=1:9:2", 2, "no step"),
        ("q=1", 2, "x, y, z, t or c"),
        ("x=1,x=2", 2, "given twice"),
        ("x=28:", 1, "in.tif: its x runs from 0 to 27"),
        ("c=1", 1, "it has no c axis"),
    ],
)
def test_a_wrong_crop_is_explained(dtgv, text, status, words):
    assert words in dtgv("restore", save("in.tif"), *QUICK, "--crop", text, status=status).stderr
    assert tree() == ["in.tif"]


def test_a_crop_is_that_part_of_the_whole_result_up_to_its_borders(dtgv):
    pixels = stripes((40, 240))
    save("in.tif", pixels), save("cut.tif", pixels[10:30, 110:134])
    for arguments in (["in.tif"], ["cut.tif"], ["in.tif", "--crop", "y=10:30,x=110:134"]):
        dtgv("restore", *arguments, *QUICK)
    expected = tifffile.imread("in.dtgv.tif")[10:30, 110:134]
    with_margin, without = (np.abs(tifffile.imread(f"{n}.dtgv.tif") - expected).max() for n in ("in.crop", "cut"))
    assert with_margin < 0.01 * expected.max() < without / 3
    assert report("in.crop.dtgv.json")["crop"] == {"Y": [10, 30], "X": [110, 134]}


def test_only_the_crop_and_its_margin_are_read(monkeypatch):
    read, of_array = np.zeros((4, 400, 400), bool), Series.of_array

    def watched(array, axes):
        def read_region(region):
            read[region] = True
            return array[region]

        series = of_array(array, axes)
        return replace(series, read_region=read_region, read_at=None) if array.shape == read.shape else series

    monkeypatch.setattr(Series, "of_array", watched)
    result = restore(stripes(read.shape), "gauss:1", axes="TYX", crop="t=2,y=200:216,x=100:120", **TYPED)
    assert result.image.shape == (16, 20)
    assert read[2, 195:221, 95:125].all()
    assert read.sum() == read[2, 112:296, 12:200].sum()


def test_the_result_lies_where_the_crop_lay(dtgv):
    calibration = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.5}
    names = {"Channel": {"Name": ["DAPI", "GFP"]}}
    save("in.ome.tif", stripes((2, 3, 24, 28)), metadata={"axes": "CZYX"} | calibration | names)
    dtgv("restore", "in.ome.tif", *QUICK, "--crop", "x=10:20,y=4:,z=1:,c=1", "-o", "part.ome.tif")
    with open_image(Path("part.ome.tif")) as image:
        (part,) = image.series
        assert (part.shape, part.channel_names) == ((2, 20, 10), ("GFP",))
        assert part.position_um == pytest.approx((0.5, 0.4, 1.0))


def test_a_channel_keeps_its_own_value_of_a_list(dtgv):
    save_stack("in.tif", (3, 24, 28), "CYX")
    dtgv("restore", "in.tif", *QUICK, *(f"--background={level}" for level in (1, 2, 3)), "--crop", "c=1")
    assert [channel["background"] for channel in report("in.crop.dtgv.json")["channels"]] == [2]


def test_the_same_crop_is_finished_work_and_another_is_not(dtgv):
    dtgv("restore", save("in.tif"), *QUICK, "--crop", "x=2:20,y=4:")
    assert "skipped" in dtgv("restore", "in.tif", *QUICK, "--crop", "y=4:, x=2:20").stderr
    assert "crop" in dtgv("restore", "in.tif", *QUICK, "--crop", "x=2:21,y=4:", status=1).stderr


def test_what_was_tried_on_a_crop_goes_to_the_whole_image(dtgv):
    dtgv("restore", save("in.tif"), *QUICK, "--crop", "x=2:20")
    dtgv("restore", "in.tif", "--same-as", "in.crop.dtgv.json")
    assert tifffile.imread("in.dtgv.tif").shape == (24, 28)
