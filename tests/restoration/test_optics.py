"""Stacks from an independent model of the microscope, restored through the command."""

import functools
import re
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from pupil import PIXEL, Z_STEP, Widefield, save_volume
from restore_helpers import report, save, stripes, tree
from scenes import distance, draw, photons

from dtgv_cli import restore
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.selection.aberration import Aberration, FittedOptics
from dtgv_cli.solver.admm import Admm

IDEAL, IN_WATER = Widefield(), Widefield(sample=1.333, depth=10.0)
GIVEN = "--dims", 3, "--lambda", 50, "--direction", "none"
VOXEL = {"pixel_size": f"{PIXEL}um", "z_step": f"{Z_STEP}um"}


@functools.cache
def beads(optics, seed=0, side=32, count=3):
    light = 3 + 500 * optics.beads((24, side, side), (4, 9, 14, 19), count, seed)
    return np.random.default_rng(seed).poisson(light).astype(np.uint16)


def bead_file(optics):
    return np.roll(optics.stack_of_point(8, 17), (12, 12), (1, 2))[:, :25, :25].astype(np.float32)


def psfs(name="in.dtgv.json"):
    return [channel["psf"] for channel in report(name)["channels"]]


def value(psf, name):
    return float(re.search(rf"{name}=(-?[\d.]+)", psf["spec"])[1])


def codes(name="in.dtgv.json"):
    return report(name)["warning_codes"]


@pytest.mark.parametrize(("towards", "typed"), [(False, ",sample=1.333,spherical=0"), (True, "")])
@pytest.mark.slow
def test_the_fit_finds_the_direction_of_z_and_its_spec_gives_the_result_again(dtgv, towards, typed):
    counts = beads(IN_WATER, side=48, count=7)[:: -1 if towards else 1]
    run = dtgv("restore", save_volume("in.tif", counts), "--psf", IDEAL.objective + typed, *GIVEN)
    (psf,) = psfs()
    assert np.sign(value(psf, "depth")) == (-1 if towards else 1)
    assert value(psf, "sample") < IDEAL.immersion
    assert set(typed.split(",")[1:]) <= set(psf["spec"].split(","))
    assert (psf["aberration_waves"][0] > psf["aberration_waves"][1]) == towards
    assert psf["spec"] in run.stdout + run.stderr
    assert ("µm deep" in psf["description"]) == bool(typed)
    dtgv("restore", "in.tif", "--psf", psf["spec"], *GIVEN, "-o", "again.tif")
    assert distance(tifffile.imread("again.tif"), tifffile.imread("in.dtgv.tif")) < 0.005


@pytest.mark.slow
def test_the_fit_follows_an_aberration_that_rises_steeply():
    optics = Widefield(sample=1.36, depth=4.5, na=1.3)
    counts = np.random.default_rng(0).poisson(3 + 2000 * optics.beads((24, 48, 48), range(1, 24, 3), 4))
    fitted, true = (
        restore(counts, spec, dims=3, lam=50, direction="none", max_iter=1, **VOXEL).channels[0].psf.aberration_waves
        for spec in (optics.objective, optics.spec)
    )
    assert fitted == pytest.approx(true, abs=0.06)


@pytest.mark.slow
def test_the_fit_keeps_what_it_finds_in_a_dim_stack():
    """Here the refined optics hardly beat the ideal ones in the short solves that found them."""
    scope = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "microscope.py"))
    optics = scope["Microscope"](sample=1.36, depth_um=4.0)
    counts, _ = optics.expose("sparse fibres", (28, 72, 72), 30, seed=316)
    result = restore(counts, optics.objective, dims=3, lam=50, direction="none", max_iter=1, **scope["VOXEL"])
    true = [optics.waves(depth) for depth in optics.depths(len(counts))[[0, -1]]]
    assert result.channels[0].psf.aberration_waves == pytest.approx(true, abs=0.05)


@pytest.mark.slow
def test_the_fit_keeps_ideal_optics(dtgv):
    run = dtgv("restore", save_volume("in.tif", beads(IDEAL)), "--psf", IDEAL.objective, *GIVEN)
    (psf,) = psfs()
    assert [value(psf, name) for name in ("sample", "depth", "spherical")] == [IDEAL.immersion, 0, 0]
    assert [*psf["aberration_waves"], psf["coma_waves"], psf["astigmatism_waves"]] == [0, 0, 0, 0]
    assert "the fit found no clear aberration" in run.stderr


@pytest.mark.slow
def test_the_fit_finds_coma_unless_only_the_spherical_terms_are_asked_for(dtgv):
    save_volume("in.tif", beads(Widefield(coma=(0.12, 110))))
    run = dtgv("restore", "in.tif", "--psf", IDEAL.objective, *GIVEN, "--preview")
    (psf,) = psfs()
    assert psf["coma_waves"] == pytest.approx(0.12, abs=0.03)
    assert float(re.search(r"coma=[\d.]+@(-?\d+)", psf["spec"])[1]) == pytest.approx(110, abs=15)
    assert [*psf["aberration_waves"], psf["astigmatism_waves"]] == [0, 0, 0]
    assert "tilted cover slip" in run.stderr
    dtgv(
        "restore",
        "in.tif",
        "--psf",
        IDEAL.objective,
        *GIVEN,
        "--tol",
        1,
        "--aberration",
        "spherical",
        "-o",
        "round.tif",
    )
    assert psfs("round.json")[0]["coma_waves"] == 0


@pytest.mark.slow
def test_a_lopsided_psf_restores_points_better_in_blocks_too_and_has_an_error(dtgv, monkeypatch):
    optics = Widefield(sample=1.4, depth=3.0, coma=(0.12, 110))
    save_volume("in.tif", beads(optics))
    dtgv("restore", "in.tif", "--psf", replace(optics, coma=(0, 0)).spec, *GIVEN, "--tol", 0.005, "-o", "round.tif")
    dtgv("restore", "in.tif", "--psf", optics.spec, *GIVEN, "--tol", 0.005)
    monkeypatch.setattr("dtgv_cli.solver.blurs.rings._MOST_PLANES", 12)
    monkeypatch.setattr("dtgv_cli.restoration.blocks._MOST_OVERLAP_WITH_OUT_OF_FIELD_LIGHT", 16)
    dtgv(
        "restore", "in.tif", "--psf", optics.spec, *GIVEN, "--tol", 0.005, "--uncertainty", "--jobs", 1, "-o", "cut.tif"
    )
    whole, cut, round_ = (tifffile.imread(f"{name}.tif") for name in ("in.dtgv", "cut", "round"))
    assert report("cut.json")["planes"][0]["tiles"] == 2
    assert np.sum(whole**2) > 1.2 * np.sum(round_**2)
    assert distance(cut, whole) < distance(round_, whole) / 3
    assert 0 < tifffile.imread("cut.error.tif").max() < cut.max() / 5


@pytest.mark.slow
def test_channels_share_one_fit(dtgv):
    """They have one error of the optical path, which is fewer waves of red light."""
    colours = Widefield(spherical=0.12), Widefield(wavelength=0.61, spherical=0.12 * 0.52 / 0.61)
    save_volume("in.tif", np.stack([beads(one, seed) for seed, one in enumerate(colours)], axis=1), "ZCYX")
    dtgv("restore", "in.tif", *(f"--psf={one.objective},sample=1.515" for one in colours), *GIVEN, "--tol", 1)
    green, red = (value(psf, "spherical") for psf in psfs())
    assert green == pytest.approx(0.12, abs=0.05)
    assert red == pytest.approx(green * 0.52 / 0.61, abs=0.002)


@pytest.mark.parametrize(
    ("typed", "flags", "expected"),
    [(",sample=1.4,depth=-2um", (), [1.4, -2, 0]), (",spherical=0.05", ("--aberration", "none"), [1.515, 0, 0.05])],
)
def test_what_is_typed_is_not_fitted(dtgv, typed, flags, expected):
    dtgv(
        "restore", save_volume("in.tif", beads(IN_WATER)), "--psf", IDEAL.objective + typed, *GIVEN, *flags, "--tol", 1
    )
    assert [value(psfs()[0], name) for name in ("sample", "depth", "spherical")] == expected


@pytest.mark.parametrize(
    ("spec", "dims"),
    [
        ("gauss:fwhm=300nm", 2),
        ("disk:2", 2),
        ("auto", 2),
        ("airy:na=1.2,wavelength=520nm", 2),
        ("confocal:na=1.2,wavelength=520nm,immersion=water", 2),
        ("gauss:1,1,2", 3),
        ("confocal:na=1.2,wavelength=520nm,immersion=water,coma=0.05@12.5,astigmatism=0.03@-40", 3),
        ("spinning-disk:na=1.2,wavelength=523.456nm,immersion=water", 3),
        ("two-photon:na=1,excitation=920nm,immersion=water", 3),
    ],
)
def test_the_spec_gives_the_same_psf_again(spec, dims):
    image = stripes((4, 32, 32)[-dims:])
    result = restore(image, spec, dims=dims, lam=5, direction="none", aberration="none", max_iter=1, **VOXEL)
    psf = result.channels[0].psf
    again = load_psf(psf.spec, dims=dims, pixel_size_um=(PIXEL, PIXEL), z_step_um=Z_STEP, image_shape=image.shape)
    np.testing.assert_allclose(again.kernel, psf.kernel, atol=1e-3 * psf.kernel.max())
    assert (again.transfer, again.typed) == (psf.transfer, None)


def test_the_residual_is_near_1_unless_the_psf_is_too_wide(dtgv):
    save("in.tif", photons(5 + 1000 * draw("fibres", (96, 96), 1), 1.5).astype(np.uint16))
    for name, sigma in (("right", 1.5), ("wide", 3)):
        dtgv("restore", "in.tif", "--psf", f"gauss:{sigma}", "--direction", "none", "-o", f"{name}.tif")
    right, wide = (report(f"{name}.json")["channels"][0]["residual"] for name in ("right", "wide"))
    assert 0.7 < right < 1.2
    assert wide > 1.5 * right
    assert codes("right.json") == [] != codes("wide.json")


def test_each_warning_has_its_code(dtgv):
    pixels = stripes((2, 40, 48)).astype(np.float32)
    pixels[0, 5, 5], pixels[1, 9, 9] = np.nan, 60_000
    save("in.tif", pixels, imagej=True, metadata={"axes": "TYX"})
    dtgv("restore", "in.tif", "--psf", "gauss:1", "--lambda", 5, "--direction", "none", "--max-iter", 1)
    found, result = report("in.dtgv.json"), restore(pixels, "gauss:1", axes="TYX", lam=5, direction="none", max_iter=1)
    words = {"not-finite": "NaN", "hot-pixels": "hot", "not-converged": "--max-iter"}
    assert sorted(found["warning_codes"]) == sorted(result.warning_codes) == sorted(words)
    for holder in (found, *found["planes"], vars(result)):
        for code, text in zip(holder["warning_codes"], holder["warnings"], strict=True):
            assert words[code].removeprefix("--max-") in text


def test_empty_planes_around_a_psf_file_change_nothing(dtgv):
    save_volume("in.tif", beads(IDEAL))
    for name, planes in (("tight", 0), ("loose", 3)):
        save_volume(f"{name}.psf.tif", np.pad(bead_file(IDEAL), [(planes, planes), (0, 0), (0, 0)]))
        dtgv("restore", "in.tif", "--psf", f"{name}.psf.tif", *GIVEN, "-o", f"{name}.tif")
    assert distance(tifffile.imread("loose.tif"), tifffile.imread("tight.tif")) < 1e-4
    assert psfs("tight.json")[0]["spec"] is None


def test_a_mirrored_psf_is_warned_of_and_the_right_one_is_not(dtgv):
    optics = Widefield(spherical=0.12)
    save_volume("in.tif", beads(optics))
    for name, step in (("right", 1), ("mirrored", -1)):
        psf = save_volume(f"{name}.psf.tif", bead_file(optics)[::step])
        dtgv("restore", "in.tif", "--psf", psf, *GIVEN, "--tol", 1, "-o", f"{name}.tif")
    assert ["psf-mirrored" in codes(f"{name}.json") for name in ("right", "mirrored")] == [False, True]


def test_the_lamps_flicker_is_removed(dtgv):
    random, light = np.random.default_rng(0), 300 + 500 * IDEAL.beads((16, 32, 32), (5, 10), 4)
    illumination = 1 + 0.08 * np.resize([1, -1, -1, 1], len(light))[:, None, None]
    for name, mean in (("steady", light), ("flickering", light * illumination / illumination.mean())):
        save_volume(f"{name}.tif", random.poisson(mean).astype(np.uint16))
        dtgv("restore", f"{name}.tif", "--psf", IDEAL.spec, *GIVEN)
    steady, flickering = (tifffile.imread(f"{name}.dtgv.tif") for name in ("steady", "flickering"))
    residuals = [report(f"{name}.dtgv.json")["channels"][0]["residual"] for name in ("steady", "flickering")]
    ratios = flickering.mean(axis=(1, 2)) / steady.mean(axis=(1, 2))
    assert residuals[1] < 1.2 * residuals[0]
    assert np.diff(ratios).std() < np.diff(illumination.ravel()).std() / 3
    assert flickering.mean() == pytest.approx(steady.mean(), rel=0.1)


@pytest.mark.parametrize("z_step", [250, 0.00025])
def test_a_z_step_in_the_wrong_unit_is_refused_before_any_work(dtgv, z_step, monkeypatch):
    monkeypatch.delattr("dtgv_cli.psf.diffraction.radial_profiles")
    monkeypatch.delattr(Admm, "step")
    run = dtgv(
        "restore", save_volume("in.tif", stripes((6, 24, 28)), z_step=z_step), "--psf", IDEAL.objective, status=1
    )
    assert re.search("wrong unit.*--z-step", run.stderr)
    assert tree() == ["in.tif"]


@pytest.mark.slow
def test_a_stack_too_deep_for_one_set_of_rings_is_cut_along_z(dtgv):
    light = np.full((200, 8, 8), 5.0)
    bead = IDEAL.beads((16, 8, 8), (8,), 1) ** 2
    for first in (20, 92, 170):
        light[first : first + 16] += 300 * bead
    counts, spec = np.random.default_rng(0).poisson(light).astype(np.uint16), "confocal" + IDEAL.spec[9:]
    dtgv("restore", save_volume("in.tif", counts), "--psf", spec, *GIVEN)
    result = restore(counts, spec, dims=3, lam=50, direction="none", **VOXEL)
    assert result.tiles == report("in.dtgv.json")["planes"][0]["tiles"] == 2
    assert distance(result.image, tifffile.imread("in.dtgv.tif")) < 1e-3
    # The second bead lies on the seam.
    around = [result.image[first : first + 16] for first in (20, 92, 170)]
    assert [int(part.max(axis=(1, 2)).argmax()) for part in around] == [8] * 3
    assert [part.sum() for part in around] == pytest.approx([around[0].sum()] * 3, rel=0.1)


@pytest.mark.parametrize(("depth", "is_doubted"), [(0.5, False), (20.0, True)])
def test_a_large_aberration_that_is_unclear_is_doubted_and_not_used(depth, is_doubted):
    psf = load_psf(IDEAL.objective, dims=3, pixel_size_um=(PIXEL, PIXEL), z_step_um=Z_STEP, image_shape=(8, 32, 32))
    fitted = FittedOptics(Aberration(), unclear=Aberration(1.36, depth)).applied_to(psf)
    assert fitted.transfer == psf.transfer
    assert any("hints at a spherical aberration" in doubt for doubt in fitted.doubts) == is_doubted
