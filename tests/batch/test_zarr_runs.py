"""OME-Zarr folders as inputs and as results."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, report, save, save_stack, stamps, stripes

from dtgv_cli.io import digests
from dtgv_cli.io.images import sequence
from dtgv_cli.io.images.ome_zarr.writer import write_zarr
from dtgv_cli.io.images.series import Series

zarr = pytest.importorskip("zarr")


def save_zarr(name, seed=0):
    write_zarr(Path(name), Series.of_array(stripes((2, 2, 24, 28), seed), "TCYX", pixel_size_um=(0.1, 0.1)))
    return Path(name)


def pixels(name):
    return zarr.open_group(name, mode="r")["0"][:]


@pytest.mark.parametrize(
    ("name", "flags", "written"),
    [
        ("in.ome.zarr", (), ["in.dtgv.json", "in.dtgv.ome.zarr"]),
        ("in.zarr", ("-o", "out.ome.zarr"), ["out.json", "out.ome.zarr"]),
        ("in.ome.zarr", ("--format", "tiff"), ["in.dtgv.json", "in.dtgv.ome.tif"]),
        ("in.tif", ("--format", "ome-zarr"), ["in.dtgv.json", "in.dtgv.ome.zarr"]),
        ("in.tif", ("-o", "out.ome.zarr"), ["out.json", "out.ome.zarr"]),
    ],
)
def test_names_and_pixels_in_either_format(dtgv, name, flags, written):
    dtgv("restore", save_stack("plain/in.tif", (2, 2, 24, 28), "TCYX"), *QUICK)
    shutil.copy("plain/in.tif", name) if name.endswith(".tif") else save_zarr(name)
    dtgv("restore", name, *QUICK, *flags)
    assert sorted(os.listdir()) == sorted([name, "plain", *written])
    read = pixels if written[1].endswith(".zarr") else tifffile.imread
    np.testing.assert_array_equal(read(written[1]), tifffile.imread("plain/in.dtgv.tif"))
    assert "skipped" in dtgv("restore", name, *QUICK, *flags).stderr


def test_a_folder_is_found_resumed_and_updated_as_a_file_is(dtgv):
    save_zarr("night/in.ome.zarr")
    command = "restore", "night", "--recursive", *QUICK
    dtgv(*command)
    first = pixels("night/in.dtgv.ome.zarr")
    digests._sha256_once.cache_clear()
    assert "in.ome.zarr: skipped" in dtgv(*command).stderr
    assert digests._sha256_once.cache_info().misses == 0
    assert "1 result:" in dtgv("report", "night").stdout

    os.remove("night/in.dtgv.ome.zarr/0/1/1/0/0")
    dtgv("report", "night", status=1)
    dtgv(*command)
    np.testing.assert_array_equal(pixels("night/in.dtgv.ome.zarr"), first)

    zarr.open_group("night/in.ome.zarr")["0"][1, 1, 5, 5] += 50
    assert "other data" in dtgv(*command, status=1).stderr
    dtgv(*command, "--update")
    assert pixels("night/in.dtgv.ome.zarr")[1, 1, 5, 5] > first[1, 1, 5, 5]
    assert "wrote night/in.dtgv.png" in dtgv(*command, "--preview").stderr


def test_a_result_in_the_other_format_is_not_left_with_a_report_of_other_settings_in_silence(dtgv):
    dtgv("restore", save("in.tif"), *QUICK)
    assert (
        "in.dtgv.tif exists" in dtgv("restore", "in.tif", *QUICK, "--tol", 0.1, "--format", "ome-zarr", status=1).stderr
    )
    assert "in.dtgv.tif, of an earlier run" in dtgv("restore", "in.tif", *QUICK, "--format", "ome-zarr").stderr
    assert report("in.dtgv.json")["output"]["name"] == "in.dtgv.ome.zarr"


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (("in.zarr", "-o", "in.zarr", "--overwrite"), 2, "which dtgv never does"),
        (("in.zarr", "-o", "in.zarr/inside/out.tif"), 2, "inside the image"),
        (("in.zarr", "-o", "theirs.zarr", "--update"), 1, "not from an earlier run"),
        (("in.zarr", "-o", "thesis.zarr", "--overwrite"), 1, "is a folder"),
        (("theirs.zarr/in.tif", "-o", "theirs.zarr", "--overwrite"), 2, "which dtgv never does"),
        (("in.zarr", "-o", "out.tif", "--format", "ome-zarr"), 2, "not a name for --format"),
    ],
)
def test_other_folders_are_safe(dtgv, arguments, status, words):
    save(save_zarr("theirs.zarr") / "in.tif")
    save_zarr("in.zarr")
    save("thesis.zarr/figure.tif")
    before = stamps()
    assert words in dtgv("restore", *arguments, *QUICK, status=status).stderr
    assert stamps() == before


def test_a_plate_is_opened_and_walked_a_few_times_and_not_for_each_image(dtgv, monkeypatch, no_workers):
    wells = [f"A/{column}" for column in range(1, 7)]
    plate = zarr.open_group("plate.zarr", zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": well} for well in wells]}
    for seed, well in enumerate(wells):
        plate.require_group(well).attrs["well"] = {"images": [{"path": "0"}]}
        save_zarr(f"plate.zarr/{well}/0", seed)
    opened, stamped, open_image, stamp = [], [], sequence.open_image, digests.stamp
    monkeypatch.setattr(sequence, "open_image", lambda path: opened.append(path) or open_image(path))
    monkeypatch.setattr(digests, "stamp", lambda *paths: stamped.append(paths) or stamp(*paths))
    monkeypatch.setattr(digests, "_MIN_FILES_FOR_CACHING", 10)
    monkeypatch.setattr(digests, "_STAMP_LIFE_FACTOR", 1e9)
    assert "6 done" in dtgv("restore", "plate.zarr", *QUICK).stderr
    assert "6 skipped" in dtgv("restore", "plate.zarr", *QUICK).stderr
    assert (len(opened), len(stamped)) == (2, 2)  # The plan opens it, and then the worker.
    dtgv("restore", save_zarr("alone.zarr", seed=4), *QUICK)
    np.testing.assert_array_equal(pixels("plate.series4.dtgv.ome.zarr"), pixels("alone.dtgv.ome.zarr"))


def test_a_folder_run_takes_zipped_stores_and_no_other_archive(dtgv, tmp_path):
    (tmp_path / "in").mkdir()
    image = {"axes": list("yx"), "datasets": [{"path": "0"}]}
    group = zarr.create_group(tmp_path / "store", attributes={"multiscales": [image]})
    group.create_array("0", data=np.full((16, 16), 9, np.uint16))
    for name in ("cell.ome.zarr", "notes"):
        shutil.make_archive(tmp_path / "in" / name, "zip", tmp_path / "store")
    dtgv("restore", "in", "--psf", "none", "--lambda", 10, "--max-iter", 1, "-o", "out")
    assert [path.name for path in (tmp_path / "out").glob("*.zarr")] == ["cell.dtgv.ome.zarr"]
