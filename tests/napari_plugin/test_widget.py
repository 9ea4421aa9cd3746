"""They drive the real widget in a real viewer, so they need a screen. `.ci/napari` runs them under Xvfb."""

import os
import shlex
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import report, save, stripes, tree

from dtgv_cli import restore
from dtgv_cli.io.images.suffixes import IMAGE_SUFFIXES

if sys.platform == "linux" and not os.environ.get("DISPLAY"):
    pytest.skip("there is no screen", allow_module_level=True)
napari = pytest.importorskip("napari")

from napari.utils.notifications import notification_manager
from npe2 import PluginManifest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog

from dtgv_cli.napari_plugin.form import OTHER_PSF
from dtgv_cli.napari_plugin.layers import REGION_NAME

CHANNELS = stripes((2, 32, 40)) * np.array([1, 3], np.uint16)[:, None, None]


@pytest.fixture(scope="module")
def window():
    viewer = napari.Viewer()
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window, dtgv):
    yield window
    window.layers.clear()


@pytest.fixture
def widget(viewer, monkeypatch):
    """It is opened as the Plugins menu opens it. Qt hands an error in a slot to the hook, and to no caller."""
    uncaught = []
    monkeypatch.setattr(sys, "excepthook", lambda *error: uncaught.append(error))
    dock, widget = viewer.window.add_plugin_dock_widget("dtgv-cli", "Deconvolve")
    QApplication.processEvents()
    yield widget
    viewer.window.remove_dock_widget(dock)
    assert not uncaught


def press(widget, button):
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)
    return wait(widget)


def wait(widget):
    deadline = time.monotonic() + 300
    while widget.is_busy:
        assert time.monotonic() < deadline, "it never ended"
        QApplication.processEvents()
        time.sleep(0.02)
    return widget.messages.toPlainText()


def open_channels(viewer):
    channel = {"Name": ["DAPI", "GFP"], "EmissionWavelength": [460, 520], "EmissionWavelengthUnit": ["nm"] * 2}
    save("my cells.ome.tif", CHANNELS, metadata={"axes": "CYX", "PhysicalSizeX": 0.1, "Channel": channel})
    return viewer.open("my cells.ome.tif", plugin="dtgv-cli")


def use_formula(widget, spec):
    widget.form.microscope.setCurrentText(OTHER_PSF)
    QTest.keyClicks(widget.form.psf, spec)


def test_the_manifest_offers_the_reader_for_every_suffix():
    (reader,) = PluginManifest.from_distribution("dtgv-cli").contributions.readers
    assert {f"*{suffix}" for suffix in (*IMAGE_SUFFIXES, ".zarr")} <= set(reader.filename_patterns)


def test_the_reader_gives_a_layer_for_each_channel_with_z_before_y(viewer):
    pixels = stripes((3, 2, 4, 8, 10))
    metadata = {"axes": "ZCTYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, "PhysicalSizeZ": 0.5}
    layers = viewer.open(str(save("in.ome.tif", pixels, metadata=metadata)), plugin="dtgv-cli")
    assert len(layers) == 2
    for channel, layer in enumerate(layers):
        expected = pixels[:, channel].transpose(1, 0, 2, 3)
        np.testing.assert_array_equal(layer.data, expected)
        np.testing.assert_array_equal(layer.data[1, :, 3, ::-2], expected[1, :, 3, ::-2])
        assert (layer.axis_labels, list(layer.scale)) == (tuple("TZYX"), pytest.approx([1, 0.5, 0.2, 0.1]))


def test_a_damaged_file_gives_a_message(viewer):
    Path("bad.tif").write_bytes(b"II*\0 and no more")
    assert viewer.open("bad.tif", plugin="dtgv-cli") == []
    assert "bad.tif" in notification_manager.records[-1].message


def test_from_a_file_to_result_layers_that_the_copied_command_gives_too(viewer, widget, dtgv):
    inputs, form = open_channels(viewer), widget.form
    assert form.pixel_size.placeholderText() == "100"
    assert [row.emission.placeholderText() for row in form.channels] == ["460", "520"]
    form.microscope.setCurrentText("widefield")
    QTest.keyClicks(form.na, "1.2")
    QTest.keyClicks(form.immersion, "water")
    QTest.keyClicks(form.channels[1].background, "6")
    form.uncertainty.setChecked(True)
    widget.strength.setValue(2)
    assert "sampling" in press(widget, widget.check_button)
    assert "Error" not in press(widget, widget.restore_button)

    press(widget, widget.copy_button)
    program, *command = shlex.split(QApplication.clipboard().text())
    assert program == "dtgv"
    dtgv(*command, "-o", "out.tif")
    assert report("out.json")["settings"]["strength"] == 2
    assert [channel["background"] for channel in report("out.json")["channels"]] == [0, 6]
    for role, name in (("result", "out.tif"), ("error", "out.error.tif")):
        for layer, expected in zip(inputs, tifffile.imread(name), strict=True):
            own = viewer.layers[f"{layer.name}, dtgv {role}"]
            np.testing.assert_allclose(own.data, expected, atol=1e-4 * expected.max())
            np.testing.assert_allclose(own.extent.world, layer.extent.world)


def test_a_preview_lies_on_its_region_and_follows_the_slider(viewer, widget):
    _, layer = open_channels(viewer)
    layer.translate = 5, -2
    widget.layer.setCurrentIndex(1)
    widget.form.is_one_channel.setChecked(True)
    use_formula(widget, "gauss:1")
    press(widget, widget.draw_button)
    viewer.layers[REGION_NAME].add_rectangles([[3.6, 9.5], [19.2, 29.9]])
    press(widget, widget.preview_button)
    preview, count = viewer.layers[f"{layer.name}, dtgv preview"], len(viewer.layers)
    assert (preview.data.shape, count) == ((16, 20), 4)
    assert preview.data_to_world((0, 0)) == pytest.approx(layer.data_to_world((4, 10)))
    usual = preview.data
    widget.strength.setValue(-4)
    wait(widget)
    expected = restore("my cells.ome.tif", "gauss:1", crop="c=1,y=4:20,x=10:30", strength=0.25).image
    np.testing.assert_allclose(preview.data, expected, atol=1e-4 * expected.max())
    assert np.abs(preview.data - usual).max() > 0.01 * usual.max()
    assert len(viewer.layers) == count


def test_an_array_is_previewed_at_the_time_shown_with_its_warnings(viewer, widget):
    pixels = stripes((3, 24, 28)).astype(np.float32) * [[[1]], [[1]], [[10]]]
    pixels[2, 5, 5] = np.nan
    layer = viewer.add_image(pixels, name="film", axis_labels=("t", "y", "x"), scale=(2, 100, 100), units="nm")
    viewer.dims.set_current_step(0, 2)
    use_formula(widget, "gauss:100nm")
    said = press(widget, widget.preview_button)
    assert "Note:" in said
    assert "pixels of 100 nm" in said
    preview = viewer.layers["film, dtgv preview"]
    assert preview.data_to_world((0, 0, 0)) == pytest.approx(layer.data_to_world((2, 0, 0)))
    assert preview.data.mean() == pytest.approx(np.nanmean(pixels[2]), rel=0.05)
    assert "open its file with dtgv" in press(widget, widget.copy_button)


def test_the_saved_config_works_from_another_folder(viewer, widget, dtgv, monkeypatch):
    open_channels(viewer)
    dtgv("psf", "gauss:1", "-o", "beads.tif")
    use_formula(widget, "beads.tif")
    QTest.keyClicks(widget.form.pixel_size, "80")
    Path("configs").mkdir()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("configs/night", ""))
    assert "--config configs/night.yaml" in press(widget, widget.save_button)
    dtgv("restore", "my cells.ome.tif", "--config", "configs/night.yaml", "--lambda", 5, "-o", "out.tif")
    settings = report("out.json")["settings"]
    assert (settings["psf"], settings["pixel_size"]) == (str(Path("beads.tif").absolute()), "80nm")


def test_a_run_shows_progress_and_can_be_cancelled(viewer, widget):
    viewer.open(str(save("long.tif", stripes((4000, 32, 32)), metadata={"axes": "TYX"})), plugin="dtgv-cli")
    use_formula(widget, "gauss:1")
    QTest.mouseClick(widget.restore_button, Qt.MouseButton.LeftButton)
    assert not widget.restore_button.isEnabled()
    while widget.is_busy and not widget.progress.value():
        QApplication.processEvents()
        time.sleep(0.02)
    assert press(widget, widget.cancel_button) == "Cancelled."
    assert (len(viewer.layers), tree()) == (1, ["long.tif"])
    assert widget.restore_button.isEnabled()


def test_a_bad_value_gives_a_message(viewer, widget):
    assert "open a file first" in press(widget, widget.restore_button)
    open_channels(viewer)
    form = widget.form
    for microscope, field, text, words in (
        ("widefield", form.na, "1,2", "decimal comma"),
        ("widefield", form.immersion, "oil", "the numerical aperture is neither typed nor in the file"),
        ("auto (not recorded)", form.na, "1.2", "choose one in the form"),
        ("auto (not recorded)", form.pixel_size, "-3", "pixel_size"),
        (OTHER_PSF, form.psf, "missing.tif", "missing.tif"),
    ):
        form.microscope.setCurrentText(microscope)
        QTest.keyClicks(field, text)
        said = press(widget, widget.restore_button)
        assert said.startswith("Error: ")
        assert words in said
        assert "unexpected" not in said
        field.clear()
    assert len(viewer.layers) == 2
