import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from image_files import AWKWARD_NAME, stripes, write_fei


def found(dtgv, *arguments, status=0):
    return json.loads(dtgv("direction", *arguments, "--json", status=status).stdout)


@pytest.mark.parametrize(("method", "tolerance"), [("global", 0.5), ("hough", 1)])
def test_the_angle_of_a_simulated_phantom(dtgv, method, tolerance):
    dtgv("simulate", "--phantom", "straight", "--angle", -62, "--psf", "gauss:1", "--photons", 200, "-o", "a.tif")
    (entry,) = found(dtgv, "a.tif", "--method", method)
    assert entry["path"] == "a.tif"
    assert entry["theta_deg"] == pytest.approx(-62, abs=tolerance)
    assert entry["coherence"] > 0.8


def test_a_stack_goes_plane_by_plane_without_alpha(dtgv):
    pixels = np.stack([stripes(angle) for angle in (10, 50, -40, 80)], axis=-1)
    tifffile.imwrite("a.tif", pixels, photometric="rgb", extrasamples=[2])
    entries = found(dtgv, "a.tif")
    assert [entry["index"] for entry in entries] == [{"S": 0}, {"S": 1}, {"S": 2}]
    assert [entry["theta_deg"] for entry in entries] == pytest.approx([10, 50, -40], abs=1)
    assert dtgv("direction", "a.tif").stdout.splitlines()[1].startswith("a.tif, S=1: ")


def test_a_banner_and_nan_do_not_steer_it(dtgv):
    write_fei("sem.tif", np.vstack([stripes(60), np.full((20, 64), 60000, np.uint16)]), banner_rows=20)
    tifffile.imwrite("nan.tif", np.where(np.eye(64), np.nan, stripes(60)))
    entries = found(dtgv, "sem.tif", "nan.tif")
    assert [entry["theta_deg"] for entry in entries] == pytest.approx([60, 60], abs=1)


def test_a_folder_skips_results_and_goes_on_past_a_bad_file(dtgv):
    Path("night/deep").mkdir(parents=True)
    for name in ("b.tif", "b.dtgv.tif", "._b.tif", "deep/c.tif"):
        tifffile.imwrite(f"night/{name}", stripes(20))
    Path("night/a.tif").write_text("no image")
    assert [entry["path"] for entry in found(dtgv, "night", status=1)] == ["night/b.tif"]
    run = dtgv("direction", "night", "night/b.dtgv.tif", "--recursive", status=1)
    assert [line.split(":")[0] for line in run.stdout.splitlines()] == [
        "night/b.tif",
        "night/deep/c.tif",
        "night/b.dtgv.tif",
    ]
    assert "night/a.tif: is not a TIFF" in run.stderr


def test_the_plot_keeps_an_awkward_name_as_text(dtgv):
    tifffile.imwrite(f"{AWKWARD_NAME}.tif", stripes(20))
    assert AWKWARD_NAME in dtgv("direction", f"{AWKWARD_NAME}.tif", "--plot", "plot.svg").stdout
    drawing = Path("plot.svg").read_text(encoding="utf-8")
    assert "$a_{b$ [red]" in drawing
    assert "highest at 20°" in drawing


@pytest.mark.parametrize("pixels", [np.zeros((1, 1)), np.full((3, 40), np.nan)])
def test_an_image_with_nothing_in_it_has_no_coherence_and_still_a_plot(dtgv, pixels):
    tifffile.imwrite("a.tif", pixels, photometric="minisblack")
    assert found(dtgv, "a.tif", "--plot", "a.png")[0]["coherence"] == 0
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in dtgv("direction", "a.tif", "--plot", "a.png", status=2).stderr
    assert "never overwritten" in dtgv("direction", "a.png", "--plot", "a.png", "--overwrite", status=2).stderr
