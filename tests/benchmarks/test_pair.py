import itertools
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.simulation.phantom import fibre_phantom

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
SCENE = fibre_phantom((96, 96), "curved").astype(float)
SCENE *= 60 / SCENE.mean()
BLURRED = ndimage.gaussian_filter(SCENE, 2)
OFFSET = 500


@pytest.fixture
def pair(tmp_path, monkeypatch):
    """The script's names. It runs in a folder with a noisy plane, a sharper image and a long exposure."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(BENCHMARKS)
    rng = np.random.default_rng(0)
    tifffile.imwrite("in.tif", (rng.poisson(BLURRED) + OFFSET).astype(np.uint16))
    tifffile.imwrite("sharp.tif", rng.poisson(20 * ndimage.gaussian_filter(SCENE, 0.7)).astype(np.uint16))
    tifffile.imwrite("long.tif", (rng.poisson(100 * BLURRED) + 90).astype(np.uint16))
    return SimpleNamespace(**runpy.run_path(str(BENCHMARKS / "pair.py")))


def row_of(pair, capsys, command):
    pair.main(command.split())
    _, own, rival, description = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    return float(own), float(rival), description


def test_both_methods_gain_against_a_sharper_reference(pair, capsys):
    command = f"in.tif sharp.tif --sharper 82nm --pixel-size 50nm --psf gauss:100nm --background {OFFSET}"
    own, rival, description = row_of(pair, capsys, command)
    score = pair.sharper_score(*pair.read_pair(Path("in.tif"), Path("sharp.tif")), [0.7, 0.7], 0.6)
    unprocessed = score(tifffile.imread("in.tif").astype(float))
    assert min(own, rival) > unprocessed + 1.5
    assert score(SCENE) > max(own, rival) + 3
    assert description.startswith("Richardson-Lucy")


def test_a_long_exposure_gives_the_gain_over_the_truth_whatever_the_background(pair, capsys):
    own, rival, _ = row_of(pair, capsys, f"in.tif long.tif --long-exposure --background {OFFSET}")
    observed = tifffile.imread("in.tif").astype(float) - OFFSET
    gains = [pair.isnr(ndimage.gaussian_filter(observed, sigma), observed, BLURRED) for sigma in np.arange(5, 25) / 10]
    assert rival == pytest.approx(max(gains), abs=0.4)
    assert own > rival - 1 > 4


def test_richardson_lucy_follows_its_formula_with_a_lopsided_psf(pair):
    kernel = np.random.default_rng(1).random((5, 3))
    kernel /= kernel.sum()
    expected = np.ones_like(SCENE) * SCENE.mean()
    for _ in range(3):
        expected *= ndimage.correlate(SCENE / ndimage.convolve(expected, kernel), kernel)
    found = next(itertools.islice(pair.richardson_lucy(SCENE, kernel), 2, None))
    np.testing.assert_allclose(found[12:-12, 12:-12], expected[12:-12, 12:-12], rtol=1e-6, atol=1e-6)


def test_richardson_lucy_is_not_held_back_by_an_offset_that_was_not_given(pair):
    observed, reference = pair.read_pair(Path("in.tif"), Path("sharp.tif"))
    score, kernel = pair.sharper_score(observed, reference, [0.7, 0.7], 0.6), load_psf("gauss:2").kernel
    told, untold = (pair.best_richardson_lucy(observed, kernel, level, score).gain_db for level in (OFFSET, 0))
    assert untold == pytest.approx(told, abs=0.1)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (None, "no such file"),
        (SCENE[:80], "96×96 pixels and other.tif has 96×80"),
        (np.stack([SCENE] * 5), "holds 5 planes"),
        (np.where(SCENE > 60, np.nan, SCENE), "NaN"),
        (np.ones_like(SCENE), "one value"),
        (np.random.default_rng(2).random(SCENE.shape), "same field"),
    ],
)
def test_an_unsuitable_reference_is_refused(pair, reference, message):
    if reference is not None:
        tifffile.imwrite("other.tif", reference.astype(np.float32))
    with pytest.raises(SystemExit, match=message):
        pair.main(["in.tif", "other.tif", "--long-exposure"])


def test_the_input_is_no_reference_for_itself(pair):
    with pytest.raises(SystemExit, match="is a copy"):
        pair.main(["in.tif", "in.tif", "--long-exposure"])


def test_a_failure_of_dtgv_is_passed_on(pair, capfd):
    with pytest.raises(SystemExit, match="wrote no result"):
        pair.main(["in.tif", "sharp.tif", "--sharper", "2px"])
    assert "psf" in capfd.readouterr().err
