import json
import shlex

import numpy as np
import pytest
import tifffile
from PIL import Image
from restore_helpers import QUICK, report, save, stripes, tree

from dtgv_cli.batch import job
from dtgv_cli.report.views import busiest_place
from dtgv_cli.restoration import core, examination
from dtgv_cli.restoration.overflow import wrapped_bits

GAIN, OFFSET = 3, 500


def photons(shape=(128, 128), peak=300):
    """Dark on the left, and a smooth ramp of light on the right."""
    light = 2 + peak * np.clip(np.linspace(-0.6, 1, shape[-1]), 0, None) ** 2
    return np.random.default_rng(0).poisson(np.broadcast_to(light, shape))


def save_with_offset(name="in.tif", shape=(128, 128), **options):
    return save(name, (GAIN * photons(shape) + OFFSET).astype(np.uint16), **options)


def test_it_finds_the_camera_and_the_sampling_and_writes_nothing(dtgv):
    save_with_offset(imagej=True, resolution=(10, 10), metadata={"unit": "um"})
    (entry,) = json.loads(dtgv("check", "in.tif", "--psf", "gauss:150nm", "--json").stdout)
    (channel,) = entry["channels"]
    assert (entry["axes"], entry["pixel_size_um"]) == ("YX", pytest.approx([0.1, 0.1]))
    assert channel["gain"] == pytest.approx(GAIN, rel=0.15)
    assert channel["offset"] == pytest.approx(OFFSET, abs=4)
    assert channel["psf"]["fwhm_um"] == pytest.approx([0.15 * np.sqrt(8 * np.log(2))] * 2, rel=0.06)
    assert (entry["warning_codes"], entry["warning_levels"]) == (["camera-offset"], ["doubt"])
    assert tree() == ["in.tif"]


def test_the_suggested_command_runs_and_mends_the_warning(dtgv):
    said = dtgv("check", save_with_offset("my cells.tif"), *QUICK, "--max-iter", 2)
    assert "camera offset" in said.stderr
    # A σ of 1 and the pixel's own width give 2.355 × √(1 + 1/12).
    assert "FWHM is 2.5 pixels" in said.stdout
    program, *command = shlex.split(said.stdout.splitlines()[-1])
    assert (program, command.pop()) == ("dtgv", "--preview")
    dtgv(*command)
    written = report("my cells.dtgv.json")
    assert "camera-offset" not in written["warning_codes"]
    assert written["channels"][0]["background"] == pytest.approx(OFFSET, abs=4)


def test_restore_tells_the_same_before_it_solves_and_only_once(dtgv, monkeypatch):
    checked = dtgv("check", save_with_offset(), *QUICK)
    (warning,) = checked.stderr.splitlines()
    assert dtgv("restore", "in.tif", *QUICK, "--max-iter", 2).stderr.count(warning) == 1
    monkeypatch.setattr(job, "_begin", lambda *_: 1 / 0)
    said = dtgv("restore", "in.tif", *QUICK, "--overwrite", status=1).stderr
    assert warning in said
    assert all(line.strip() in said for line in checked.stdout.splitlines()[1:-3])


def test_a_large_volume_is_judged_by_some_of_its_planes(dtgv, monkeypatch):
    for module in (core, examination):
        monkeypatch.setattr(module, "MAX_WHOLE_VOXELS", 3 * 96**2)
    monkeypatch.setattr(examination, "_MAX_SEARCHED_PIXELS", 3 * 96**2)
    pixels = (GAIN * photons((12, 96, 96)) + OFFSET).astype(np.float32)
    pixels[:, 40, 50] = np.nan
    save("in.tif", pixels, imagej=True, metadata={"axes": "ZYX"})
    (entry,) = json.loads(dtgv("check", "in.tif", "--psf", "none", "--dims", 3, "--json").stdout)
    assert entry["channels"][0]["offset"] == pytest.approx(OFFSET, abs=4)
    assert entry["warnings"][entry["warning_codes"].index("not-finite")].startswith("in a sample of 25%: 3 pixels")


def test_the_advice_suits_the_image(dtgv):
    flat = np.random.default_rng(0).poisson(20, (32, 32)).astype(np.uint16)
    guessed = dtgv("check", save("flat.tif", flat))
    assert "only a guess" in guessed.stderr
    assert "sampling" not in guessed.stdout
    example = guessed.stdout.partition("as in ")[2].splitlines()[0]
    assert "sampling: the blur's FWHM is 3." in dtgv("check", "flat.tif", *example.split()).stdout
    assert "optics" not in dtgv("check", "flat.tif", "--pixel-size", "2nm").stdout
    coarse = dtgv("check", "flat.tif", "--psf", "airy:na=1.4,wavelength=520nm", "--pixel-size", "400nm").stdout
    assert "FWHM is at most 1." in coarse


def test_a_bad_file_is_named_and_the_others_are_checked(dtgv):
    save("in/good.tif").with_name("bad.tif").write_bytes(b"II*\0 and no more")
    said = dtgv("check", "in", *QUICK, status=1)
    assert "bad.tif" in said.stderr
    assert "good.tif:\n  24×28 (YX) of uint16" in said.stdout


def test_the_plot_shows_more_detail_at_each_strength_and_replaces_no_file(dtgv):
    command = "check", save("in.tif", stripes((32, 32), level=10)), *QUICK, "--plot", "plot.png"
    dtgv(*command)
    picture = np.array(Image.open("plot.png").convert("L"), float)
    panels = [picture[100:400, 22 + 332 * column : 322 + 332 * column] for column in range(4)]
    observed, *results = (np.abs(np.diff(panel[::10, ::10], 2, axis=1)).mean() for panel in panels)
    assert results[0] < results[1] < results[2] < observed
    assert "exists already" in dtgv(*command, status=2).stderr
    assert tree() == ["in.tif", "plot.png"]


def test_the_busy_region_has_detail_in_focus_and_not_just_light():
    light = np.full((9, 200, 200), 20.0)
    light[:, :100] += 2000 * np.sin(np.pi * np.arange(100) / 100)[:, None] ** 2
    light[6, 140:180, 30:70] = stripes((40, 40))
    assert busiest_place(np.random.default_rng(0).poisson(light), 40, 1.5) == pytest.approx([6, 160, 50], abs=5)


def test_counts_that_wrapped_around_are_a_doubt(dtgv):
    counts = photons((64, 64), peak=50_000)
    wrapped = counts.astype(np.uint16).view(np.int16)
    dtgv("restore", save("in.tif", wrapped), *QUICK, "--max-iter", 2)
    written = report("in.dtgv.json")
    at = written["warning_codes"].index("wrapped")
    assert written["warning_levels"][at] == "doubt"
    assert written["warnings"][at].startswith(f"{np.count_nonzero(counts > 32767)} pixels")
    assert tifffile.imread("in.dtgv.tif").shape == counts.shape


def test_values_that_are_truly_negative_have_not_wrapped():
    wave = 20000 * np.sin(np.indices((40, 40)).sum(axis=0) / 6)
    filled = np.where(wave > 0, wave, -32768)
    assert wrapped_bits(wave.astype(np.int16)) is wrapped_bits(filled.astype(np.int16)) is None
