import csv
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import tifffile

from dtgv_cli import estimate_direction

draw = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/rods.py"))["draw"]


def found(dtgv, *arguments):
    return json.loads(dtgv("direction", *arguments, "--json").stdout)


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def scan():
    """A round specimen in air, as numbered slices."""
    rods = draw("crossed", (28, 72, 72), 3, 1, solid=True)
    inside = np.hypot(*(np.indices((72, 72)) - 36)) < 32
    volume = np.where(inside, rods.image, np.random.default_rng(0).normal(900, 100, rods.image.shape)).astype(np.uint16)
    Path("scan").mkdir()
    for z, plane in enumerate(volume):
        tifffile.imwrite(f"scan/slice{z + 1}.tif", plane)
    return rods, volume, inside


def test_from_slices_to_a_tensor_a_histogram_and_a_figure(dtgv):
    rods, volume, _ = scan()
    (advice,) = dtgv("direction", "scan", "--dims", 3, status=1).stderr.splitlines()
    assert "add --sequence z" in advice
    size = "--pixel-size", "2um", "--z-step", "2um"
    outputs = "--csv", "a.csv", "--plot", "a.svg", "--map", "map.tif", "--profile", "z"
    run = dtgv("direction", "scan", "--sequence", "z", *size, *outputs, "--json")
    (entry,) = json.loads(run.stdout)
    np.testing.assert_allclose(entry["orientation_tensor"], rods.tensor, atol=0.06)
    assert f"the mask left out {entry['masked_share']:.0%}" in run.stderr
    assert np.shape(entry["profile"]) == (28, 3, 3)

    same = estimate_direction(volume, pixel_size="2um", z_step="2um")
    assert entry["families"] == [vars(family) for family in same.families]
    assert (entry["theta_deg"], entry["coherence"]) == (same.theta_deg, same.coherence)
    np.testing.assert_allclose(entry["orientation_tensor"], same.orientation_tensor)

    rows = rows_of("a.csv")
    theta, elevation, shares = (
        np.float64([row[key] for row in rows]) for key in ("theta_deg", "elevation_deg", "share")
    )
    theta, elevation = np.radians([theta, elevation])
    t = np.array([np.sin(elevation), -np.cos(elevation) * np.sin(theta), np.cos(elevation) * np.cos(theta)])
    np.testing.assert_allclose(t * shares @ t.T, entry["orientation_tensor"], atol=0.03)
    assert "Pole figure" in Path("a.svg").read_text(encoding="utf-8")
    coherence = tifffile.imread("map.tif")[:, 2]
    assert coherence[:, :6, :6].max() == 0 < coherence[:, 30:40, 30:40].min()


def test_a_mask_file_is_a_plane_or_a_stack_and_is_no_input(dtgv):
    _, volume, inside = scan()
    tifffile.imwrite("scan/mask.tif", inside.astype(np.uint8))
    tifffile.imwrite("stack.tif", np.broadcast_to(inside, volume.shape).astype(np.uint8))
    (one,) = found(dtgv, "scan", "--sequence", "z", "--mask", "scan/mask.tif")
    Path("scan/mask.tif").unlink()
    (other,) = found(dtgv, "scan", "--sequence", "z", "--mask", "stack.tif")
    assert one == other
    assert one["masked_share"] > 1 - inside.mean()
    tifffile.imwrite("small.tif", inside[:50].astype(np.uint8))
    error = dtgv("direction", "scan", "--sequence", "z", "--mask", "small.tif", status=1).stderr
    assert "(28, 72, 72), and that of the mask small.tif is (50, 72)" in error


def test_a_plane_in_words_and_as_a_histogram(dtgv):
    rods = draw("crossed", (160, 160), 3, 2, fill=0.25)
    tifffile.imwrite("a.tif", rods.image)
    assert len(dtgv("direction", "a.tif").stdout.splitlines()) == 1
    lines = dtgv("direction", "a.tif", "--csv", "a.csv", "--plot", "a.svg", "--window", 3).stdout.splitlines()
    assert [line.split(":")[0] for line in lines] == ["a.tif", "  tensor", "  family", "  family"]
    rows = rows_of("a.csv")
    assert (len(rows), "elevation_deg" in rows[0], rows[0]["path"]) == (36, False, "a.tif")
    assert sum(float(row["share"]) for row in rows) == pytest.approx(1)
    assert "Colour key" in Path("a.svg").read_text(encoding="utf-8")
    assert found(dtgv, "a.tif", "--window", "2um", "--pixel-size", "500nm")[0]["window_px"] == pytest.approx(4)


def test_a_name_in_the_histogram_is_no_formula_where_semicolons_divide_the_cells(dtgv):
    tifffile.imwrite("a;@b;c.tif", np.eye(40))
    dtgv("direction", "a;@b;c.tif", "--csv", "a.csv")
    with open("a.csv", newline="") as file:
        assert {len(row) for row in csv.reader(file, delimiter=";")} == {1}
    assert rows_of("a.csv")[0]["path"] == "a;'@b;c.tif"


def test_pixels_that_are_not_square_leave_the_tensor_as_in_the_sample(dtgv):
    rods = draw("crossed", (240, 200), 5, 3, fill=0.25)
    tifffile.imwrite(
        "a.tif", rods.image[::2].astype(np.float32), imagej=True, resolution=(2, 1), metadata={"unit": "um"}
    )
    np.testing.assert_allclose(found(dtgv, "a.tif")[0]["orientation_tensor"], rods.tensor, atol=0.05)


def test_the_offsets_of_an_scmos_camera_do_not_turn_dim_fibres(dtgv):
    rng, (y, x) = np.random.default_rng(0), np.indices((112, 112))
    light = 3 + 4 * np.cos((x * np.sin(0.5) + y * np.cos(0.5)) / 6) ** 10
    tifffile.imwrite("a.tif", rng.poisson(light) + rng.normal(100, 1.5, light.shape) + rng.normal(0, 4, 112))
    (entry,) = found(dtgv, "a.tif")
    assert (entry["theta_deg"], entry["families"][0]["theta_deg"]) == pytest.approx([np.degrees(0.5)] * 2, abs=2)
    assert "offsets by column" in dtgv("direction", "a.tif").stderr


def test_a_flat_psf_for_a_volume_is_warned_of(dtgv):
    tifffile.imwrite("a.tif", np.ones((5, 20, 20)), photometric="minisblack")
    assert "it is 2-D" in dtgv("direction", "a.tif", "--dims", 3, "--psf", "gauss:1.5").stderr


def test_blocks_change_nothing(dtgv, monkeypatch):
    tifffile.imwrite("a.tif", draw("spread", (24, 96, 64), 3, 4).image.astype(np.uint16))
    (whole,) = found(dtgv, "a.tif", "--dims", 3, "--profile", "y")
    monkeypatch.setattr("dtgv_cli.orientation.tracing._BLOCK", {3: (24, 32, 32)})
    (parts,) = found(dtgv, "a.tif", "--dims", 3, "--profile", "y", "--threads", 2)
    np.testing.assert_allclose(parts["profile"], whole["profile"], atol=1e-3)
    assert "raise --max-memory" in dtgv("direction", "a.tif", "--dims", 3, "--max-memory", "100MB", status=1).stderr


@pytest.mark.slow
def test_workers_and_a_cluster_give_the_same_figures(dtgv, monkeypatch):
    distributed = pytest.importorskip("distributed")
    scan()
    monkeypatch.setattr("dtgv_cli.orientation.tracing._BLOCK", {3: (28, 32, 32)})
    alone = found(dtgv, "scan", "--sequence", "z", "--jobs", 1)[0]["orientation_tensor"]
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None) as cluster:
        for option in (("--jobs", 2, "--plot", "a.png"), ("--scheduler", cluster.scheduler_address)):
            shared = found(dtgv, "scan", "--sequence", "z", *option)[0]["orientation_tensor"]
            np.testing.assert_allclose(shared, alone, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("--window 0.2", 2, "window: 0.2 is no fibre's width"),
        ("--window 2um", 1, "a.tif: its pixel size is not known"),
        ("--profile z", 2, "add --dims 3"),
        ("--mask gone.tif", 2, "mask gone.tif"),
        ("--psf gauss:x", 2, "psf gauss:x"),
        ("--psf auto", 1, "records no optics"),
        ("--csv a.txt", 2, ".csv"),
    ],
)
def test_a_refusal_names_its_cause(dtgv, arguments, status, cause):
    tifffile.imwrite("a.tif", np.eye(40))
    assert cause in dtgv("direction", "a.tif", *arguments.split(), status=status).stderr
