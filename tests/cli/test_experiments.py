"""`--same-as` for images that differ from the control, and for the control itself."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, report, save, stamps, stripes
from scenes import distance

pytestmark = pytest.mark.usefixtures("no_workers")
MODEL = QUICK[2:]


def save_dyes(name, dyes, names=True):
    planes = np.array([stripes(seed=nm) for nm in dyes.values()])
    channel = {"EmissionWavelength": list(dyes.values()), "EmissionWavelengthUnit": ["nm"] * len(dyes)}
    channel |= {"Name": list(dyes)} if names else {}
    return save(name, planes, ome=True, metadata={"axes": "CYX", "PhysicalSizeX": 0.1, "Channel": channel})


def save_calibrated(name, micrometres):
    return save(name, imagej=True, resolution=(1 / micrometres,) * 2, metadata={"unit": "um"})


@pytest.mark.parametrize("flags", [(), ("--update",), ("--overwrite",)])
def test_a_folder_may_hold_the_control_whose_result_stays(dtgv, flags):
    dtgv("restore", save("cells/control.tif"), *QUICK)
    save("cells/treated.tif", stripes(seed=1))
    before = stamps(pattern="control.*")
    dtgv("restore", "cells", "--same-as", "cells/control.dtgv.json", *flags)
    assert stamps(pattern="control.*") == before
    assert report("cells/treated.dtgv.json")["channels"][0]["lambda"] == 5


def test_other_settings_do_not_replace_the_report_that_is_read(dtgv):
    dtgv("restore", save("control.tif"), *QUICK)
    before = stamps()
    run = dtgv("restore", "control.tif", "--same-as", "control.dtgv.json", "--lambda", 9, "--overwrite", status=None)
    assert run.exit_code
    assert "control.dtgv.json" in run.stderr
    assert stamps() == before


@pytest.mark.parametrize("names", [True, False])
def test_channels_go_by_name_or_by_wavelength(dtgv, names):
    dtgv("restore", save_dyes("a.ome.tif", {"DAPI": 450, "Cy5": 670}, names), "--psf", "airy:na=1.2", *MODEL)
    dtgv("restore", save_dyes("b.ome.tif", {"Cy5": 670, "DAPI": 450}, names), "--same-as", "a.dtgv.json")
    first, second = (tifffile.imread(f"{name}.dtgv.ome.tif") for name in "ab")
    assert distance(second[::-1], first) < 1e-4


def test_another_dye_is_warned_of(dtgv):
    dtgv("restore", save_dyes("a.ome.tif", {"": 450, " ": 670}, False), "--psf", "airy:na=1.2", *MODEL)
    dtgv("restore", save_dyes("b.ome.tif", {"": 450, " ": 520}, False), "--same-as", "a.dtgv.json")
    assert "other-channel" in report("b.dtgv.json")["warning_codes"]


def test_a_binned_image_gets_the_same_blur_in_micrometres(dtgv):
    dtgv("restore", save_calibrated("control.tif", 0.065), "--psf", "gauss:2", *MODEL)
    dtgv("restore", save_calibrated("binned.tif", 0.13), "--same-as", "control.dtgv.json")
    content = report("binned.dtgv.json")
    assert content["channels"][0]["psf"]["fwhm_px"] == pytest.approx([2.355] * 2, rel=0.05)
    assert "other-voxel" in content["warning_codes"]


@pytest.mark.parametrize(("recorded", "expected"), [(0.2, 0.2), (None, 0.1)])
def test_a_pixel_size_that_was_typed_for_the_control_overrides_no_record(dtgv, recorded, expected):
    dtgv("restore", save("control.tif"), "--psf", "gauss:fwhm=500nm", "--pixel-size", "100nm", *MODEL)
    treated = save_calibrated("treated.tif", recorded) if recorded else save("treated.tif")
    dtgv("restore", treated, "--same-as", "control.dtgv.json")
    assert report("treated.dtgv.json")["channels"][0]["psf"]["fwhm_px"] == pytest.approx([0.5 / expected] * 2, rel=0.05)


def test_the_standard_error_follows_the_gain_of_its_own_image(dtgv):
    image = stripes((64, 64), level=200)
    dtgv("restore", save("control.tif", image), *QUICK, "--penalty", "root", "--uncertainty")
    dtgv("restore", save("treated.tif", 16 * image), "--same-as", "control.dtgv.json", "--uncertainty")
    control, treated = (tifffile.imread(f"{name}.dtgv.error.tif").mean() for name in ("control", "treated"))
    assert treated / control == pytest.approx(16, rel=0.1)
    assert "other-gain" in report("treated.dtgv.json")["warning_codes"]


def test_a_report_repeats_its_run_without_the_controls(dtgv):
    dtgv("restore", save("control.tif"), "--psf", "gauss:1")
    dtgv("restore", save("treated.tif", stripes(seed=1, level=90)), "--same-as", "control.dtgv.json", "--strength", 2)
    Path("control.dtgv.json").unlink()
    dtgv("restore", "treated.tif", "--config", "treated.dtgv.json", "-o", "again.tif")
    assert distance(tifffile.imread("again.tif"), tifffile.imread("treated.dtgv.tif")) < 1e-4


def test_a_bad_value_names_the_report_that_it_came_from(dtgv):
    dtgv("restore", save("in.tif"), *QUICK)
    content = report("in.dtgv.json")
    content["channels"][0]["lambda"] = 0
    Path("edited.json").write_text(json.dumps(content), encoding="utf-8")
    assert "edited.json" in dtgv("restore", "in.tif", "--same-as", "edited.json", "-o", "out.tif", status=2).stderr
