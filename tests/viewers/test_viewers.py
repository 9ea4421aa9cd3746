"""Results as the real ImageJ and Bio-Formats open them. IMAGEJ_JAR and BIOFORMATS_JAR name the two programs."""

import json
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dtgv_cli.io.images.metadata import Look
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.writer import write_image

pytestmark = pytest.mark.slow

RAMP = np.linspace(10, 100, 72, dtype=np.float32).reshape(8, 9)
# The first slice is dark, and the second channel is 100 times as bright as the first.
PIXELS = RAMP * np.array([0.01, 1, 0.5], np.float32)[:, None, None, None] * np.float32([1, 100])[:, None, None]
HYPERSTACK = Series.of_array(
    np.stack([PIXELS] * 4),
    "TZCYX",
    pixel_size_um=(0.08, 0.065),
    z_step_um=0.2,
    time_step_s=30,
    position_um=(None, -40, 1300),
    look=Look(channel_colours=((0, 0, 255), (255, 128, 0))),
)
NANOMETRES = Look(resolution=(1 / 500, 1 / 500, 1), imagej={"unit": "nm", "spacing": 900, "min": 2000, "max": 3000})
STACK = PIXELS[:, 0]
RESULTS = {
    "hyperstack.tif": HYPERSTACK,
    "hyperstack.ome.tif": replace(HYPERSTACK, look=replace(HYPERSTACK.look, ome=True)),
    "from zarr.tif": Series.of_array(
        np.stack([PIXELS] * 4).swapaxes(1, 2), "TCZYX", pixel_size_um=(0.08, 0.065), z_step_um=0.2, time_step_s=30
    ),
    "green.tif": Series.of_array(RAMP, "YX", look=Look(channel_colours=((0, 255, 0),))),
    "inverted.tif": Series.of_array(RAMP, "YX", look=Look(min_is_white=True)),
    "signed.tif": Series.of_array((RAMP - 50).astype(np.int16), "YX"),
    "new steps.tif": Series.of_array(STACK, "ZYX", pixel_size_um=(0.1, 0.1), z_step_um=0.3, look=NANOMETRES),
    "new z step.tif": Series.of_array(STACK, "ZYX", pixel_size_um=(0.5, 0.5), z_step_um=0.3, look=NANOMETRES),
    "only a z step.tif": Series.of_array(STACK, "QYX", z_step_um=0.3),
    "no z step.tif": Series.of_array(STACK, "ZYX", pixel_size_um=(0.1, 0.1)),
}


def shown_by(program, variable, folder):
    jar = os.environ.get(variable)
    if not jar or not shutil.which("java"):
        pytest.skip(f"needs Java and {variable}")
    (folder / "input.zarr").mkdir()
    for name, series in RESULTS.items():
        source = {"path": folder / "input.zarr"} if "zarr" in name else {}
        write_image(folder / name, replace(series, **source))
    command = ["java", "-Djava.awt.headless=true", "-cp", jar, Path(__file__).with_name(program), *RESULTS]
    output = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout
    return dict(zip(RESULTS, map(json.loads, output.splitlines()), strict=True))


@pytest.fixture(scope="module")
def imagej(tmp_path_factory):
    return shown_by("Show.java", "IMAGEJ_JAR", tmp_path_factory.mktemp("imagej"))


@pytest.fixture(scope="module")
def bioformats(tmp_path_factory):
    return shown_by("Import.java", "BIOFORMATS_JAR", tmp_path_factory.mktemp("bioformats"))


def test_both_open_the_five_axes_of_an_ome_zarr(imagej, bioformats):
    for shown in (imagej["from zarr.tif"], bioformats["from zarr.tif"]):
        assert shown["xyczt"] == [9, 8, 2, 3, 4]
        assert shown["steps"][:3] == pytest.approx([0.065, 0.08, 0.2])
    assert np.ravel(imagej["from zarr.tif"]["ranges"]) == pytest.approx([0.1, 100, 10, 10000])


def test_imagej_shows_axes_steps_position_and_colours(imagej):
    shown = imagej["hyperstack.tif"]
    assert (shown["xyczt"], shown["units"]) == ([9, 8, 2, 3, 4], ["um", "um"])
    assert shown["steps"] + shown["corner"] == pytest.approx([0.065, 0.08, 0.2, 30, 1300, -40])
    assert shown["colours"] == [[0, 0, 255], [255, 128, 0]]
    assert (imagej["green.tif"]["colours"], imagej["inverted.tif"]["colours"]) == ([[0, 255, 0]], [[0, 0, 0]])


@pytest.mark.parametrize(
    ("name", "ranges"),
    [("hyperstack.tif", [0.1, 100, 10, 10000]), ("signed.tif", [-40, 50]), ("new steps.tif", [0.1, 100])],
)
def test_imagej_shows_each_channel_in_its_own_range(imagej, name, ranges):
    assert np.ravel(imagej[name]["ranges"]) == pytest.approx(ranges)


@pytest.mark.parametrize(
    ("name", "steps", "units"),
    [
        ("new steps.tif", [0.1, 0.1, 0.3], ["um", "um"]),
        ("new z step.tif", [500, 500, 300], ["nm", "nm"]),
        ("only a z step.tif", [1, 1, 0.3], ["pixel", "um"]),
        ("no z step.tif", [0.1, 0.1, 1], ["um", "pixel"]),
    ],
)
def test_imagej_shows_the_steps_that_were_given(imagej, name, steps, units):
    assert (imagej[name]["steps"][:3], imagej[name]["units"]) == (pytest.approx(steps), units)


@pytest.mark.parametrize("name", ["hyperstack.tif", "hyperstack.ome.tif"])
def test_bioformats_imports_axes_and_steps(bioformats, name):
    assert (bioformats[name]["xyczt"], bioformats[name]["steps"]) == (
        [9, 8, 2, 3, 4],
        pytest.approx([0.065, 0.08, 0.2]),
    )


def test_bioformats_imports_positions_new_steps_and_unchanged_values(bioformats):
    assert bioformats["hyperstack.ome.tif"]["corner"] == [1300, -40]
    assert bioformats["new steps.tif"]["steps"] == pytest.approx([0.1, 0.1, 0.3])
    assert bioformats["inverted.tif"]["first"] == bioformats["green.tif"]["first"] == 10
