"""`--align`, judged by the values of the result. No warning excuses a poor one."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import report, restoration_of, save
from scenes import distance, faults, isnr
from scipy import ndimage
from scipy.signal import fftconvolve

from dtgv_cli import restore
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.settings import Settings

PLANE, VOLUME = faults.specimen((96, 96), peak=300), faults.specimen((16, 48, 48))
LIGHT, SHIFTS = faults.blurred(VOLUME), faults.jitter(16)
TYPED = {"lam": 20, "direction": "none", "dims": 3, "pixel_size": 0.1, "z_step": 0.25, "tol": 0.003}
FLAGS = f"--psf {faults.PSFS[3]} --lambda 20 --direction none --dims 3 --tol 0.003 --threads 1".split()
FAULTY = faults.counts(faults.with_plane(faults.with_row_offset(faults.with_shifts(LIGHT, SHIFTS), -1.4), 9, 0.5))


def gain(result, truth, inner=np.s_[..., 4:-4, 4:-4]):
    """Over the sound recording, so that no fault makes it look larger."""
    return isnr(result[inner], faults.counts(faults.blurred(truth))[inner], truth[inner])


def save_volume(name, pixels, axes="ZYX"):
    calibration = {"axes": axes, "unit": "um", "spacing": 0.25}
    return save(name, pixels, imagej=True, resolution=(10, 10), metadata=calibration)


def test_a_plane_with_offset_rows_and_stray_light_is_restored_and_its_report_repeats_it(dtgv):
    save("in.tif", faults.counts(faults.with_stray_light(faults.with_row_offset(faults.blurred(PLANE), 2.6), 600)))
    run = dtgv("restore", "in.tif", "--psf", faults.PSFS[2], "--threads", 1)
    result, content = tifffile.imread("in.dtgv.tif"), report("in.dtgv.json")
    assert gain(result, PLANE, np.s_[4:-4, 20:-4]) > 4.5
    assert content["warning_codes"] == ["row-offset", "stray-margin"]
    assert content["channels"][0]["alignment"][0]["row_offset_px"] == pytest.approx(2.6, abs=0.1)
    assert "give --same-as" in run.stderr
    np.testing.assert_array_equal(restore("in.tif", same_as="in.dtgv.json").image, result)


def test_a_plane_with_a_typed_lambda_is_only_warned_of():
    image = faults.counts(faults.with_row_offset(faults.blurred(PLANE), 2))
    warned, silent = (
        restore(image, faults.PSFS[2], lam=5, direction="none", align=align) for align in ("auto", "none")
    )
    np.testing.assert_array_equal(warned.image, silent.image)
    assert (warned.warning_codes, warned.warning_levels, silent.warning_codes) == (("row-offset",), ("doubt",), ())


def test_a_sound_volume_keeps_its_result_to_the_bit():
    auto, none = (
        restore(faults.counts(LIGHT), faults.PSFS[3], align=align, max_iter=4, **TYPED) for align in ("auto", "none")
    )
    np.testing.assert_array_equal(auto.image, none.image)


def test_each_volume_of_a_series_gets_its_own_correction(dtgv, no_workers):
    first = faults.with_plane(LIGHT, 0, LIGHT[-1])
    series = [faults.with_row_offset(light, 1.5) for light in (LIGHT, faults.with_shifts(LIGHT, SHIFTS), first)]
    dtgv("restore", save_volume("in.tif", faults.counts(np.array(series)), "TZYX"), *FLAGS)
    sound = gain(restore(faults.counts(LIGHT), faults.PSFS[3], **TYPED).image, VOLUME)
    assert sound > 4
    assert min(gain(result, VOLUME) for result in tifffile.imread("in.dtgv.tif")) > sound - 1
    entries = report("in.dtgv.json")["channels"][0]["alignment"]
    assert [(one["index"], one["planes_left_out"]) for one in entries] == [
        ({"T": 0}, []),
        ({"T": 1}, []),
        ({"T": 2}, [0]),
    ]
    np.testing.assert_allclose([one["plane_shifts_px"] for one in entries], [0 * SHIFTS, SHIFTS, 0 * SHIFTS], atol=0.45)


def test_blocks_share_the_alignment_of_their_volume():
    shifts = np.outer(np.arange(16) == 4, (1.3, -2.4))
    light = faults.with_shifts(faults.blurred(faults.specimen((16, 100, 32))), shifts)
    stack, results = faults.counts(faults.with_row_offset(light, 1.4)), []
    for in_blocks in (False, True):
        settings = Settings(lam=20, direction="none", dims=3, tol=0, max_iter=25)
        restoration, channel = restoration_of(stack, settings, faults.PSFS[3], in_blocks)
        joined = restoration.restore_frame(channel, {}, restoration.choose(channel))
        assert (joined.result.tiles > 1) == in_blocks
        assert {"planes-moved"} <= set(joined.result.warning_codes)
        results.append(joined.read((slice(None),) * 3))
    assert distance(*results) < 0.02


def test_check_and_a_crop_count_planes_as_the_file_does(dtgv):
    save_volume("in.tif", FAULTY)
    (found,) = json.loads(dtgv("check", "in.tif", *FLAGS, "--json").stdout)
    assert {"row-offset", "planes-moved", "planes-left-out"} <= set(found["warning_codes"])
    deep = faults.counts(faults.with_plane(faults.blurred(faults.specimen((44, 40, 40))), 40, 0.5))
    result = restore(deep, faults.PSFS[3], crop="z=38:43", max_iter=4, **TYPED)
    assert result.alignment["planes_left_out"] == [40]
    assert any(text.startswith("plane 40 ") for text in result.warnings)


def test_a_report_without_the_setting_counts_as_finished_and_as_not_aligned(dtgv):
    flags = "--psf", "none", *FLAGS[2:], "--max-iter", 4
    dtgv("restore", save_volume("in.tif", FAULTY), *flags, "--align", "none")
    content = report("in.dtgv.json")
    del content["settings"]["align"], content["settings"]["rotate"], content["channels"][0]["alignment"]
    Path("in.dtgv.json").write_text(json.dumps(content))
    assert "is finished" in dtgv("restore", "in.tif", *flags).stderr
    np.testing.assert_array_equal(restore("in.tif", config="in.dtgv.json").image, tifffile.imread("in.dtgv.tif"))


@pytest.mark.parametrize("planes", [range(8), pytest.param([5], marks=pytest.mark.slow)], ids=["copies", "blank"])
def test_a_channel_with_a_single_plane_is_restored_as_that_plane(dtgv, no_workers, planes):
    plane = faults.counts(faults.blurred(PLANE[:48, :48]))
    stack = np.stack([faults.counts(LIGHT[:8]), faults.with_plane(np.zeros((8, 48, 48), np.uint16), planes, plane)], 1)
    dtgv("restore", save_volume("in.tif", stack, "ZCYX"), *FLAGS, "--uncertainty", *["--preview"] * (len(planes) == 1))
    alone = restore(plane, faults.PSFS[2], **TYPED | {"dims": 2}, preset="0.4", penalty="root").image
    result, error = (tifffile.imread(f"in.dtgv{kind}.tif")[:, 1] for kind in ("", ".error"))
    np.testing.assert_allclose(
        result, faults.with_plane(np.zeros(result.shape), planes, alone), atol=1e-3 * alone.max()
    )
    assert np.flatnonzero(error.any(axis=(1, 2))).tolist() == list(planes)
    channels = report("in.dtgv.json")["channels"]
    assert [channel["alignment"][0]["single_plane"] for channel in channels] == [None, planes[0]]


def test_beads_get_the_same_correction(dtgv):
    field = np.zeros((25, 96, 96))
    field[12, 20::28, 20::28] = 6e4
    light = faults.with_shifts(ndimage.gaussian_filter(field, (2.5, 1.3, 1.3)), faults.jitter(25, 0.8))
    run = dtgv("psf", save_volume("beads.tif", faults.counts(100 + faults.with_row_offset(light, 3))), "--beads")
    widths = re.search(r"half maximum: ([\d.]+) pixels in x, ([\d.]+) in y, ([\d.]+) planes", run.stdout + run.stderr)
    np.testing.assert_allclose(
        [float(width) for width in widths.groups()], 2.355 * np.array([1.3, 1.3, 2.5]), rtol=0.07
    )
    assert "odd rows" in run.stderr


@pytest.mark.slow
def test_the_search_is_not_misled_by_all_faults_at_once():
    result = restore(FAULTY, faults.PSFS[3], pixel_size=0.1, z_step=0.25)
    assert gain(result.image, VOLUME) > 5
    assert result.residual < 1.3


@pytest.mark.slow
def test_a_widefield_stack_is_aligned_under_its_out_of_field_light():
    optics = "widefield:na=1.2,wavelength=520nm,immersion=water"
    kernel = load_psf(optics, dims=3, pixel_size_um=(0.1, 0.1), z_step_um=0.25, image_shape=VOLUME.shape).kernel
    light = 10 * fftconvolve(VOLUME, kernel, "same")
    shifts = np.outer(np.arange(16) == 6, (1.6, -1.2))
    faulty = faults.with_plane(faults.with_row_offset(faults.with_shifts(light, shifts), 1.3), 15, 0.5)
    sound, auto, none = (
        restore(faults.counts(one), optics, aberration="none", align=align, **TYPED | {"lam": 200}).image[:13]
        for one, align in ((light, "auto"), (faulty, "auto"), (faulty, "none"))
    )
    assert distance(auto, sound) < distance(none, sound) / 2
