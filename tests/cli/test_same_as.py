"""`--same-as`, and `--penalty`: which model a run gets."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from pupil import Widefield, save_volume
from restore_helpers import QUICK, report, save, stamps, stripes
from scenes import distance

from dtgv_cli import restore

RELEASED = Path(__file__).parents[1] / "released"
CHOSEN = "lambda", "direction", "anisotropy", "penalty", "background", "gain"
PLANE = stripes((40, 48))


def chosen(name):
    return [{key: channel[key] for key in CHOSEN} for channel in report(name)["channels"]]


def apart(name, expected):
    return distance(tifffile.imread(name), tifffile.imread(expected))


def save_pair(name, axes):
    """The second plane is far brighter."""
    pixels = np.array([stripes((40, 48), 1, level=8), stripes((40, 48), 2, level=200)])
    return save(name, pixels, imagej=True, metadata={"axes": axes})


@pytest.fixture
def first(dtgv):
    dtgv("restore", save("in.tif", PLANE), "--psf", "gauss:1")
    return "in.dtgv.json"


@pytest.mark.parametrize(
    ("flags", "penalty"),
    [
        (("--penalty", "root"), "root"),
        (("--lambda", 5), "linear"),
        (("--lambda", 5, "--penalty", "root"), "root"),
        (("--penalty", "linear"), "linear"),
        (("--stencil", "backward"), "linear"),
        (("--rho", 10), "linear"),
    ],
)
def test_a_plane_whose_settings_were_made_for_the_linear_penalty_keeps_it(dtgv, flags, penalty):
    dtgv("restore", save("in.tif"), "--psf", "gauss:1", "--direction", "none", *flags)
    assert chosen("in.dtgv.json")[0]["penalty"] == penalty


def test_the_penalty_that_is_reported_is_the_one_that_acts(dtgv):
    for penalty in ("auto", "linear", "root"):
        dtgv("restore", save("in.tif"), *QUICK, "--penalty", penalty, "-o", f"{penalty}.tif")
    assert apart("auto.tif", "linear.tif") == 0
    assert 0.005 < apart("root.tif", "linear.tif") < 0.15


@pytest.mark.parametrize("flags", [("--stencil", "backward"), ("--rho", 10), ("--config", "paper")])
def test_the_root_is_refused_with_the_papers_algorithm(dtgv, flags):
    run = dtgv("restore", save("in.tif"), *QUICK, "--penalty", "root", *flags, status=2)
    assert "--penalty linear" in run.stderr


@pytest.mark.parametrize("kind", ["plane", "estimated", "channels", "series", "widefield"])
def test_it_gives_its_own_result_again_with_no_search(dtgv, kind):
    flags = "--psf", "gauss:1"
    if kind == "widefield":
        light = 5 + 300 * Widefield().beads((6, 16, 16), (2, 3), 2)
        save_volume("in.tif", np.random.default_rng(0).poisson(light).astype(np.uint16))
        flags = "--psf", Widefield(1.333, 2.0).spec, "--direction", "none"
    elif kind == "channels":
        save_pair("in.tif", "CYX")
        flags += "--psf", "gauss:1.5"
    elif kind == "series":
        save_pair("in.tif", "TYX")
    else:
        save("in.tif", PLANE + 100)
        flags = "--psf", "auto" if kind == "estimated" else "gauss:1", "--background", "auto"
    dtgv("restore", "in.tif", *flags)
    dtgv("restore", "in.tif", "--same-as", "in.dtgv.json", "-o", "again.tif")
    for again, before in zip(
        *(tifffile.imread(name).reshape(2, -1) for name in ("again.tif", "in.dtgv.tif")), strict=True
    ):
        assert distance(again, before) < 0.005
    assert chosen("again.json") == chosen("in.dtgv.json")
    assert [bool(report(name)["channels"][0]["candidates"]) for name in ("in.dtgv.json", "again.json")] == [True, False]


def test_another_image_gets_the_same_model_and_flags_override_it(dtgv, first):
    command = "restore", save("other.tif", stripes((40, 48), 5, level=4).T.copy()), "--same-as", first
    dtgv(*command)
    assert chosen("other.dtgv.json") == chosen(first)
    dtgv(*command, "--lambda", 3, "--psf", "gauss:2", "-o", "typed.tif")
    assert chosen("typed.json") == [chosen(first)[0] | {"lambda": 3}]
    assert report("typed.json")["channels"][0]["psf"]["fwhm_px"] == pytest.approx([4.71] * 2, rel=0.02)


def test_it_is_a_keyword_in_python(first):
    result = restore(PLANE, same_as=first)
    assert distance(result.image, tifffile.imread("in.dtgv.tif")) < 0.005
    assert (result.lam, result.candidates) == (pytest.approx(chosen(first)[0]["lambda"], rel=1e-12), ())
    assert restore(PLANE, same_as=Path(first), lam=3).lam == 3
    assert restore(PLANE, np.ones((3, 3)), same_as=first).channels[0].psf.kernel.shape == (3, 3)
    with pytest.raises(ValueError, match=r"same_as.*nowhere\.json"):
        restore(PLANE, same_as="nowhere.json")


def test_a_result_stays_finished_until_the_report_says_something_else(dtgv, first):
    dtgv("restore", save("other.tif"), "--same-as", first)
    before = stamps(pattern="other.dtgv.*")
    dtgv("restore", "other.tif", "--same-as", shutil.copy(first, "moved.json"))
    content = report(first)
    content["channels"][0]["lambda"] *= 2
    Path(first).write_text(json.dumps(content), encoding="utf-8")
    assert "same_as" in dtgv("restore", "other.tif", "--same-as", first, status=1).stderr
    assert stamps(pattern="other.dtgv.*") == before
    dtgv("restore", "other.tif", "--same-as", first, "--update")
    assert chosen("other.dtgv.json") == chosen(first)


def test_a_changed_psf_file_is_refused(dtgv):
    kernel = np.outer(*[np.float32([0, 1, 4, 6, 4, 1, 0])] * 2)
    dtgv("restore", save("in.tif"), *QUICK[2:], "--psf", save("psf.tif", kernel))
    command = "restore", save("other.tif"), "--same-as", "in.dtgv.json"
    save("psf.tif", kernel**2)
    assert "psf.tif has changed" in dtgv(*command, status=2).stderr
    save("psf.tif", kernel)
    dtgv(*command)
    assert apart("other.dtgv.tif", "in.dtgv.tif") < 1e-5


def test_another_number_of_channels_is_refused(dtgv):
    dtgv("restore", save("in.tif"), *QUICK)
    assert "2 channels" in dtgv("restore", save_pair("two.tif", "CYX"), "--same-as", "in.dtgv.json", status=1).stderr


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: json.dumps(content)[:300],
        lambda content: json.dumps({"lambda": 5}),
        lambda content: json.dumps(content | {"channels": []}),
        lambda content: json.dumps(content | {"channels": [{"direction": "local"}]}),
        lambda content: json.dumps(content | {"channels": [content["channels"][0] | {"lambda": None}]}),
        lambda content: json.dumps(content | {"channels": [content["channels"][0] | {"psf": 3}]}),
    ],
)
def test_a_damaged_report_is_refused(dtgv, damage):
    dtgv("restore", save("in.tif"), *QUICK)
    Path("damaged.json").write_text(damage(report("in.dtgv.json")), encoding="utf-8")
    assert "damaged.json" in dtgv("restore", "in.tif", "--same-as", "damaged.json", "-o", "out.tif", status=2).stderr


@pytest.mark.parametrize(
    ("release", "name"),
    [
        ("0.1.0", "untuned"),
        ("0.1.0", "channels"),
        *(("0.2.0", name) for name in ("untuned", "measured", "offset", "paper")),
    ],
)
def test_the_report_of_an_earlier_release_gives_its_result(dtgv, release, name):
    stored = RELEASED / release / name
    dtgv("restore", f"{stored}.tif", "--same-as", f"{stored}.dtgv.json", "-o", "again.tif")
    assert apart("again.tif", f"{stored}.dtgv.tif") < 0.005
    for now, before in zip(chosen("again.json"), report(f"{stored}.dtgv.json")["channels"], strict=True):
        assert (now["lambda"], now["anisotropy"], now["penalty"]) == (before["lambda"], before["anisotropy"], "linear")
