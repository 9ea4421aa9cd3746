"""Z-stacks restored as volumes, through the command."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import report, save, stripes
from scenes import draw, isnr
from scipy import ndimage
from scipy.signal import fftconvolve
from scipy.spatial import KDTree

SAMPLES = Path(__file__).parents[2] / "sample_data"
GIVEN = "--dims", 3, "--lambda", 20, "--direction", "none"


def save_volume(name, pixels, z_step=0.2):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": z_step}
    return save(name, pixels, imagej=True, resolution=(10, 10), metadata=metadata)


def confocal(kind, shape, photons=20):
    """Under gauss:1.3,1.3,1.6, and cut from a larger scene."""
    scene = draw(kind, tuple(side + 12 for side in shape), 3, z_ratio=2)
    scene, inside = scene * photons / scene.mean(), (slice(6, -6),) * 3
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, (1.6, 1.3, 1.3)))
    return counts[inside].astype(np.uint16), scene[inside].astype(np.float32)


@pytest.mark.slow
def test_a_widefield_stack_loses_the_haze_that_planes_keep(dtgv):
    inside = np.s_[:, 30:86, 30:86]
    counts, truth = (tifffile.imread(SAMPLES / name)[inside] for name in ("stack.tif", "stack.truth.tif"))
    save_volume("in.tif", counts, 0.25)
    save_volume("truth.tif", truth, 0.25)
    psf = "--psf", SAMPLES / "stack.psf.tif"
    dtgv("restore", "in.tif", *psf, "--reference", "truth.tif")
    dtgv("restore", "in.tif", *psf, "--dims", 2, "-o", "planes.tif")
    volume, planes = (
        isnr(tifffile.imread(name), counts, truth.astype(float)) for name in ("in.dtgv.tif", "planes.tif")
    )
    assert volume > max(planes, 0) + 3
    found = report("in.dtgv.json")
    assert (found["dims"], len(found["planes"]), found["warnings"]) == (3, len(counts), [])
    assert found["planes"][0]["metrics"]["isnr"] == pytest.approx(volume, abs=0.01)


@pytest.mark.slow
def test_it_beats_richardson_lucy_at_its_best_iteration(dtgv):
    counts, truth = confocal("fibres", (20, 48, 48))
    dtgv("restore", save_volume("in.tif", counts), "--psf", "gauss:1.3,1.3,1.6")
    kernel = ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1)), 6), (1.6, 1.3, 1.3))
    padded = np.pad(counts, 12, "symmetric").astype(float)
    estimate, rival = np.full_like(padded, padded.mean()), []
    for _ in range(40):
        estimate *= fftconvolve(padded / fftconvolve(estimate, kernel, "same"), kernel, "same")
        rival.append(isnr(estimate[12:-12, 12:-12, 12:-12], counts, truth))
    assert np.argmax(rival) < len(rival) - 1
    result = tifffile.imread("in.dtgv.tif")
    assert isnr(result, counts, truth) > max(rival) + 0.5
    assert result.mean() == pytest.approx(truth.mean(), rel=0.03)


@pytest.mark.slow
def test_nuclei_get_no_strokes(dtgv):
    """A direction may follow their surfaces, but must add no error inside them or between them."""
    counts, truth = confocal("nuclei", (20, 48, 48))
    dtgv("restore", save_volume("in.tif", counts), "--psf", "gauss:1.3,1.3,1.6")
    dtgv("restore", "in.tif", "--psf", "gauss:1.3,1.3,1.6", "--direction", "none", "-o", "none.tif")
    errors = [tifffile.imread(name) - truth for name in ("in.dtgv.tif", "none.tif")]
    is_nucleus = truth > truth.max() / 4
    for part in (is_nucleus, ~is_nucleus):
        directed, isotropic = (error[ndimage.binary_erosion(part, iterations=2)].std() for error in errors)
        assert directed < 1.05 * isotropic


@pytest.mark.slow
def test_spots_get_no_direction_that_would_flatten_them(dtgv):
    scene, inside = 300 * draw("spots", (36, 64, 64), 54), (slice(8, -8),) * 3
    counts = np.random.default_rng(54).poisson(ndimage.gaussian_filter(scene, 2))[inside]
    dtgv("restore", save_volume("in.tif", counts.astype(np.uint16), z_step=0.1), "--psf", "gauss:2,2,2")
    dtgv("restore", "in.tif", "--psf", "gauss:2,2,2", "--direction", "none", "-o", "none.tif")
    chosen, isotropic = (isnr(tifffile.imread(name), counts, scene[inside]) for name in ("in.dtgv.tif", "none.tif"))
    assert report("in.dtgv.json")["channels"][0]["anisotropy"] == 1
    assert chosen > isotropic - 0.3


@pytest.mark.slow
def test_packed_solid_objects_get_the_linear_penalty_and_fibres_the_root(dtgv):
    random, shape = np.random.default_rng(1), (42, 72, 72)
    centres = np.mgrid[0:84:11, 0:72:11, 0:72:11].reshape(3, -1).T
    voxels = np.indices(shape).reshape(3, -1).T * (2, 1, 1)
    distance, nearest = KDTree(centres + random.uniform(-1, 1, centres.shape)).query(voxels)
    scene = 3 + (50 * (distance < 4.7) * random.uniform(0.5, 1, len(centres))[nearest]).reshape(shape)
    scene, inside = ndimage.gaussian_filter(scene, (0.35, 0.7, 0.7)), (slice(6, -6),) * 3
    counts, psf = random.poisson(ndimage.gaussian_filter(scene, (1.6, 1.3, 1.3)))[inside], "gauss:1.3,1.3,1.6"
    dtgv("restore", save_volume("in.tif", counts.astype(np.uint16)), "--psf", psf)
    dtgv("restore", "in.tif", "--psf", psf, "--penalty", "root", "-o", "root.tif")
    dtgv("restore", "in.tif", "--same-as", "in.dtgv.json", "-o", "again.tif")
    chosen, root, again = (tifffile.imread(name) for name in ("in.dtgv.tif", "root.tif", "again.tif"))
    assert isnr(chosen, counts, scene[inside]) > isnr(root, counts, scene[inside]) + 0.3
    assert np.allclose(again, chosen, rtol=0.005)
    dtgv("restore", save_volume("fibres.tif", confocal("fibres", (30, 60, 60), 100)[0]), "--psf", psf)
    assert [report(f"{name}.dtgv.json")["channels"][0]["penalty"] for name in ("in", "fibres")] == ["linear", "root"]


def test_single_photons_are_smoothed_and_not_sharpened(dtgv):
    counts, truth = confocal("fibres", (16, 48, 48), photons=0.02)
    run = dtgv("restore", save_volume("in.tif", counts), "--psf", "gauss:1.3,1.3,1.6")
    assert "only noise" in run.stderr
    assert isnr(tifffile.imread("in.dtgv.tif"), counts, truth) > 9.5


@pytest.mark.slow
def test_blocks_leave_no_seams(dtgv):
    counts, truth = confocal("fibres", (24, 130, 130))
    model = "--psf", "gauss:1.3,1.3,1.6", "--dims", 3, "--lambda", 10, "--direction", "local", "--anisotropy", 0.3
    dtgv("restore", save_volume("in.tif", counts), *model, "-o", "whole.tif")
    dtgv("restore", "in.tif", *model, "--max-memory", "335MB", "--jobs", 1, "-o", "cut.tif")
    assert [report(f"{name}.json")["planes"][0]["tiles"] > 1 for name in ("whole", "cut")] == [False, True]
    whole, cut = map(tifffile.imread, ("whole.tif", "cut.tif"))
    assert isnr(cut, counts, truth) > isnr(whole, counts, truth) - 0.1
    for across in ((0, 1), (0, 2)):
        assert np.max(np.std(cut - whole, across) / np.std(whole - truth, across)) < 0.25


@pytest.mark.parametrize("depth", [2, 3])
def test_a_thin_stack_is_restored_by_planes_unless_a_volume_is_asked_for(dtgv, depth):
    save_volume("in.tif", stripes((depth, 24, 28)))
    run = dtgv("restore", "in.tif", "--psf", "gauss:1,1,2")
    assert re.search(f"only {depth} planes.*--dims 3", run.stderr)
    dtgv("restore", "in.tif", "--psf", "gauss:1,1,2", *GIVEN, "-o", "volume.tif")
    assert [report(name)["dims"] for name in ("in.dtgv.json", "volume.json")] == [2, 3]
    assert tifffile.imread("volume.tif").mean() == pytest.approx(48, rel=0.1)


@pytest.mark.slow
def test_a_psf_deeper_than_the_stack_still_helps(dtgv):
    counts, truth = confocal("fibres", (5, 48, 48))
    dtgv("restore", save_volume("in.tif", counts), "--psf", "gauss:1.3,1.3,1.6")
    assert report("in.dtgv.json")["dims"] == 3
    assert isnr(tifffile.imread("in.dtgv.tif"), counts, truth) > 2


def test_an_unknown_z_step_is_named(dtgv):
    save("in.tif", stripes((6, 24, 28)), metadata={"axes": "ZYX"})
    assert "--z-step" in dtgv("restore", "in.tif", "--psf", "gauss:1,1,2", *GIVEN).stderr
    physical = "--psf", "gauss:100nm,100nm,300nm", "--pixel-size", "100nm", "-o", "other.tif"
    assert "--z-step" in dtgv("restore", "in.tif", *physical, status=1).stderr


@pytest.mark.parametrize("setting", [("--lambda", 5), ("--rho", 10), ("--direction", 20), ("--direction", "hough")])
def test_a_setting_with_a_meaning_for_planes_keeps_it(dtgv, setting):
    run = dtgv("restore", save_volume("in.tif", stripes((4, 24, 28))), "--psf", "gauss:1,1,2", *setting)
    assert "--dims 3" in run.stderr
    assert report("in.dtgv.json")["dims"] == 2


def test_a_depth_needs_the_specimens_index_unless_that_is_fitted(dtgv):
    psf = "--psf", "confocal:na=1.4,wavelength=520nm,immersion=oil,depth=5um", "--aberration", "none"
    assert "sample=" in dtgv("restore", save_volume("in.tif", stripes((4, 24, 28))), *psf, status=1).stderr
