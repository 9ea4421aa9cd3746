"""What users of 0.1.0 (commit 91fcbf1), 0.2.0 (f129515) and 0.3.0 (a451e3b) typed, stored and programmed must work.

Each release wrote the files in its folder, with the script of its name. Never write them again with a later one.
"""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import dtgv_cli
from dtgv_cli import Direction, Result, __version__, estimate_direction, restore
from dtgv_cli.cli.main import main
from dtgv_cli.io.config import load_config

FOLDER = Path(__file__).parent
RELEASES = ("0.1.0", "0.2.0", "0.3.0")
# These also recorded their Python names, the choices of their flags, and the columns of their table.
WITH_NAMES = RELEASES[1:]
COMMANDS = {
    (release, Path(line.split()[0]).stem): line.split()
    for release in RELEASES
    for line in (FOLDER / release / "commands.txt").read_text().splitlines()
}
# Untuned planes and all volumes may be restored better than they were. Planes with typed settings keep their result.
MAY_IMPROVE = {run for run in COMMANDS if run[1] in ("untuned", "stack", "widefield", "confocal", "volume")}
MAY_IMPROVE |= {("0.3.0", "series"), ("0.3.0", "channels")}
TYPED = [run for run in COMMANDS if run not in MAY_IMPROVE]


@pytest.fixture
def files(release, tmp_path):
    shutil.copytree(FOLDER / release, tmp_path, dirs_exist_ok=True)


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def stored(release, name):
    return read_json(FOLDER / release / f"{name}.dtgv.json")


def pixels(path):
    return zarr.open_array(path / "0", mode="r")[...] if path.is_dir() else tifffile.imread(path)


def stored_pixels(release, name):
    return pixels(FOLDER / release / stored(release, name)["output"]["name"]).astype(float)


def distance(image, release, name):
    expected = stored_pixels(release, name)
    assert image.shape == expected.shape
    return np.linalg.norm(image - expected) / np.linalg.norm(expected)


def unexplained(image, expected):
    """The share of the expected image's variance that is left after the best gain and offset."""
    return 1 - np.corrcoef(image.ravel(), expected.ravel())[0, 1] ** 2


def assert_as_stored(image, release, name):
    if (release, name) == ("0.1.0", "untuned"):
        assert distance(image, release, name) < 0.02
    elif (release, name) in MAY_IMPROVE:
        # A later model differs from the stored result, but by clearly less than the unprocessed input does.
        expected, unprocessed = stored_pixels(release, name), pixels(FOLDER / release / f"{name}.tif")
        assert unexplained(image, expected) < 0.9 * unexplained(unprocessed, expected)
    else:
        # A few whole counts may round the other way.
        assert distance(image, release, name) < (1e-3 if image.dtype.kind == "u" else 1e-5)


def fields(value, above=""):
    """The dotted names of all that a report holds."""
    if isinstance(value, dict):
        return {above} | {name for key, inner in value.items() for name in fields(inner, f"{above}.{key}")}
    return {above}.union(*(fields(item, above) for item in value)) if isinstance(value, list) else {above}


def contents(folder, pattern):
    paths = (path for found in folder.glob(pattern) for path in (found, *found.rglob("*")))
    return {path.relative_to(folder): path.read_bytes() for path in paths if path.is_file()}


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_is_still_taken_in_the_same_way(release):
    for command, flags in read_json(FOLDER / release / "flags.json").items():
        options = main.get_command(None, command).params
        now = {flag: bool(getattr(option, "is_flag", False)) for option in options for flag in option.opts}
        assert flags.items() <= now.items()


@pytest.mark.parametrize("release", WITH_NAMES)
def test_every_choice_of_a_flag_is_still_offered(release):
    for command, flags in read_json(FOLDER / release / "choices.json").items():
        options = {flag: option for option in main.get_command(None, command).params for flag in option.opts}
        for flag, choices in flags.items():
            assert set(choices) <= set(options[flag].type.choices)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(("release", "name"), COMMANDS)
def test_a_stored_result_counts_as_finished(dtgv, release, name):
    dtgv("restore", *COMMANDS[release, name])
    assert contents(Path(), f"{name}.dtgv.*") == contents(FOLDER / release, f"{name}.dtgv.*")


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(("release", "name"), TYPED)
def test_typed_settings_give_the_stored_result(dtgv, release, name):
    dtgv("restore", *COMMANDS[release, name], "-o", "again/")
    assert_as_stored(pixels(Path("again", stored(release, name)["output"]["name"])), release, name)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(("release", "name"), COMMANDS)
def test_a_stored_report_repeats_its_run_and_no_field_is_lost(dtgv, release, name, tmp_path):
    moved = Path(f"{name}.dtgv.json").read_text(encoding="utf-8").replace("/data/images", tmp_path.as_posix())
    Path("config.json").write_text(moved, encoding="utf-8")
    extras = ["--reference", "truth.tif"] if name == "untuned" else []
    extras += {"--uncertainty"} & set(COMMANDS[release, name])
    dtgv("restore", f"{name}.tif", "--config", "config.json", *extras, "-o", "again.tif")
    assert_as_stored(tifffile.imread("again.tif"), release, name)
    before, now = stored(release, name), read_json(Path("again.json"))
    assert fields(before) <= fields(now)
    assert (now["schema"], now["dims"], len(now["planes"])) == (1, before.get("dims", 2), len(before["planes"]))


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("release", RELEASES)
def test_stored_reports_are_summarised(dtgv, release):
    names = [name for own, name in COMMANDS if own == release]
    told = dtgv("report", ".", "--csv", "all.csv", "--html", "all.html").stdout
    assert f"{len(names)} results" in told
    for name in names:
        assert name in Path("all.html").read_text(encoding="utf-8")
    header, *rows = Path("all.csv").read_text(encoding="utf-8").splitlines()
    assert len(rows) == sum(len(stored(release, name)["planes"]) for name in names)
    for columns in FOLDER.glob("*/columns.csv"):
        assert set(columns.read_text(encoding="utf-8").strip().split(",")) <= set(header.split(","))


@pytest.mark.parametrize("release", WITH_NAMES)
@pytest.mark.parametrize(("name", "dims"), [("fixed", 2), ("volume", 3)])
def test_no_field_of_a_printed_direction_is_lost(dtgv, release, name, dims):
    now = json.loads(dtgv("direction", FOLDER / release / f"{name}.tif", "--dims", dims, "--json").stdout)
    before = read_json(FOLDER / release / f"direction_{dims}d.json")
    assert fields(before) <= fields(now)
    assert now[0]["theta_deg"] == pytest.approx(before[0]["theta_deg"], abs=3)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", ["default", "fast", "paper", "tgv"])
def test_a_copy_of_a_shipped_config_does_what_its_name_does(release, name):
    image, copied = tifffile.imread(FOLDER / release / "fixed.tif"), FOLDER / release / f"configs/{name}.yaml"
    copy, named = (restore(image, "gauss:1", lam=8, config=one) for one in (copied, name))
    np.testing.assert_array_equal(copy.image, named.image)


@pytest.mark.parametrize("release", WITH_NAMES)
def test_every_call_of_a_public_name_still_binds_in_the_same_way(release):
    for name, before in read_json(FOLDER / release / "names.json")["calls"].items():
        now = inspect.signature(getattr(dtgv_cli, name)).parameters
        positional = [key for key, (kind, _) in before.items() if kind == "POSITIONAL_OR_KEYWORD"]
        assert [key for key, one in now.items() if one.kind == one.POSITIONAL_OR_KEYWORD][
            : len(positional)
        ] == positional
        assert before.keys() <= now.keys()
        needed = {key for key, one in now.items() if one.default is one.empty and one.kind != one.VAR_KEYWORD}
        assert needed <= {key for key, (_, has_default) in before.items() if not has_default}


@pytest.mark.parametrize("release", WITH_NAMES)
def test_all_that_is_returned_keeps_its_fields(release):
    image, truth = (tifffile.imread(FOLDER / "0.2.0" / name) for name in ("untuned.tif", "truth.tif"))
    result = restore(image, "gauss:1.5", reference=truth)
    returned = {"result": result, "metrics": result.metrics, "direction": estimate_direction(image)}
    returned |= {"channel": result.channels[0], "psf": result.channels[0].psf}
    returned |= {"candidate": result.candidates[0], "model": result.candidates[0].model}
    for name, before in read_json(FOLDER / release / "names.json")["fields"].items():
        assert [field for field in before if not hasattr(returned[name], field)] == []


def test_a_program_for_0_1_0():
    files = FOLDER / "0.1.0"
    image, truth = (tifffile.imread(files / name) for name in ("field.tif", "truth.tif"))
    settings = {"direction": "local", "anisotropy": 0.3, "background": 5, "max_iter": 200}
    defaults = {"raw_psf": False, "pixel_size": "65nm", "boundary": "open", "alpha0": "2/3", "alpha1": None}
    defaults |= {"stencil": "auto", "rho": "auto", "tol": 1e-3, "precision": "float32"}
    result = restore(image, "gauss:1.5", lam=6, reference=truth, threads=2, **settings, **defaults)
    assert isinstance(result, Result)
    assert distance(result.image, "0.1.0", "field") < 1e-5
    plane = stored("0.1.0", "field")["planes"][0]
    for name in ("direction", "anisotropy", "iterations", "converged", "tiles", "theta_deg", "coherence"):
        assert getattr(result, name) == pytest.approx(plane[name], abs=1e-4)
    assert (result.lam, result.candidates, result.warnings, result.field_deg.shape) == (6, (), (), (10, 12))
    assert result.seconds > 0
    assert len(result.metrics.rmse_history) == result.iterations
    assert result.metrics.rmse > 0 < result.metrics.ssim
    assert result.metrics.isnr > 0
    assert dataclasses.replace(result, lam=1).lam == 1
    assert Result(image, 1.0, "none", None, 0.0, 1.0, 3, True, 0.1, 1, None, (), None, ("x",)).warnings == ("x",)

    for same in (
        restore(image=image, config=files / "field.yaml"),
        restore(image, psf="gauss:1.5", **{"lambda": 6, "Max-Iter": "200"}, config=str(files / "field.yaml")),
    ):
        assert distance(same.image, "0.1.0", "field") < 1e-5
    assert restore(image, tifffile.imread(files / "bead.tif"), lam=6).image.shape == image.shape
    best = min(restore(image, files / "bead.tif").candidates, key=lambda candidate: candidate.score)
    assert best.model.direction in ("none", "local", "global")
    assert best.model.lam > 0 < best.model.anisotropy

    found = estimate_direction(image, method="global")
    assert isinstance(found, Direction)
    assert (found.theta_deg, found.coherence) == pytest.approx((plane["theta_deg"], plane["coherence"]), abs=1e-3)
    y, x = np.indices((128, 128))
    assert estimate_direction(np.sign(np.sin((y + 0.36 * x) / 4)) + 1, "hough").theta_deg == 20
    assert Direction(10.0, 0.5) == Direction(theta_deg=10.0, coherence=0.5)
    assert __version__.count(".") == 2
    with pytest.raises(ValueError, match="lam"):
        restore(image, "gauss:1", lam=-1)


def test_a_program_for_0_2_0():
    files = FOLDER / "0.2.0"
    image, psfs = tifffile.imread(files / "channels.tif"), ["gauss:150nm", "airy:na=1.2,wavelength=520nm"]
    camera = {"background": [0, 0], "gain": [1, "auto"], "no_data": "auto", "saturation": "none"}
    settings = {"lam": 5, "direction": "local", "anisotropy": 0.5, "dims": 2}
    result = restore(image, psfs, axes="CYX", pixel_size="100nm", **camera, **settings)
    assert_as_stored(result.image, "0.2.0", "channels")
    for channel, plane, recorded in zip(
        result.channels, result.image, stored("0.2.0", "channels")["channels"], strict=True
    ):
        assert (channel.lam, channel.direction, channel.anisotropy, channel.background) == (5, "local", 0.5, 0)
        assert channel.psf.fwhm_px == pytest.approx(recorded["psf"]["fwhm_px"])
        assert (channel.psf.kernel.sum(), channel.psf.source) == (pytest.approx(1), "given")
        np.testing.assert_array_equal(channel.frames[0].image, plane)

    image = tifffile.imread(files / "saturated.tif")
    result = restore(image, "gauss:1.5", saturation=200, lam=10, direction="local", anisotropy=0.3)
    assert_as_stored(result.image, "0.2.0", "saturated")
    assert "saturated" in "; ".join(result.warnings)

    stack, spacing = tifffile.imread(files / "volume.tif"), {"pixel_size": "100nm", "z_step": "250nm"}
    found = estimate_direction(stack, "global", **spacing)
    assert np.trace(found.orientation_tensor) == pytest.approx(1)
    given = {"background": 5, "lam": 20, "anisotropy": 0.5, "dims": 3}
    volume = restore(stack, tifffile.imread(files / "bead.tif"), direction=found, **given, **spacing)
    assert_as_stored(volume.image, "0.2.0", "volume")
    assert (volume.dims, volume.direction, volume.channels[0].psf.kernel.ndim) == (3, "fixed", 3)
    assert (volume.theta_deg, volume.elevation_deg) == pytest.approx((found.theta_deg, found.elevation_deg))


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(("release", "name"), [("0.2.0", name) for name in ("volume", "planes", "untuned")])
def test_a_stored_volume_is_offered_an_update_and_planes_stay(dtgv, release, name):
    command, is_volume = ("restore", *COMMANDS[release, name]), stored(release, name)["dims"] == 3
    assert ("--update" in dtgv(*command).stderr) == is_volume
    dtgv(*command, "--update")
    updated = contents(Path(), f"{name}.dtgv.*")
    assert (updated != contents(FOLDER / release, f"{name}.dtgv.*")) == is_volume
    assert "--update" not in dtgv(*command).stderr
    dtgv(*command, "--update")
    assert contents(Path(), f"{name}.dtgv.*") == updated


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(("release", "name"), [run for run in COMMANDS if run[0] == "0.3.0"])
def test_same_as_a_stored_report_gives_its_result(dtgv, release, name, tmp_path):
    report = Path(f"{name}.dtgv.json")
    report.write_text(report.read_text(encoding="utf-8").replace("/data/images", tmp_path.as_posix()), encoding="utf-8")
    # No image explains these two stacks. Releases then stop in different places, on their way to one minimiser.
    is_slow = name in ("widefield", "confocal")
    dtgv("restore", f"{name}.tif", "--same-as", report, "-o", "again.tif", *("--tol", 1e-5) * is_slow)
    assert distance(tifffile.imread("again.tif"), release, name) < (0.05 if is_slow else 0.02)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(("release", "name"), [("0.3.0", "untuned"), ("0.3.0", "spots")])
def test_the_error_that_is_added_to_a_stored_result_is_the_one_that_its_release_gave(dtgv, release, name):
    error = Path(f"{name}.dtgv.error.tif")
    expected = tifffile.imread(error)
    error.unlink()
    dtgv("restore", *COMMANDS[release, name])
    assert tifffile.imread(error).mean() == pytest.approx(expected.mean(), rel=0.1)
    assert Path(f"{name}.dtgv.tif").read_bytes() == (FOLDER / release / f"{name}.dtgv.tif").read_bytes()


def test_a_program_for_0_3_0():
    files = FOLDER / "0.3.0"
    image, dark = (tifffile.imread(files / name) for name in ("camera.tif", "dark.tif"))
    settings = {"lam": 5, "direction": "global", "anisotropy": 0.5, "penalty": "root", "aberration": "none"}
    result = restore(image, "gauss:1", background=dark.mean(axis=0), uncertainty=True, **settings)
    assert_as_stored(result.image, "0.3.0", "camera")
    assert (result.channels[0].penalty, result.warning_codes) == ("root", ("stripes-removed",))
    assert (result.error.shape, len(result.resolution["after"])) == (image.shape, 2)
    assert result.residual == pytest.approx(stored("0.3.0", "camera")["channels"][0]["residual"], rel=0.01)
    treated = restore(tifffile.imread(files / "treated.tif"), same_as=files / "untuned.dtgv.json")
    assert_as_stored(treated.image, "0.3.0", "treated")


def test_the_fit_of_0_3_0_was_the_spherical_one():
    assert load_config(str(FOLDER / "0.3.0" / "widefield.dtgv.json")).values["aberration"] == "spherical"
