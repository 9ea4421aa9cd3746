import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from image_files import counts, spot


def test_the_widths_are_printed_in_pixels_and_nanometres(dtgv):
    printed = dtgv("psf", "gauss:300nm,200nm", "--pixel-size", "100nm").stdout
    assert "25×17" in printed
    widths = [float(number) for number in re.findall(r"[\d.]+", printed.splitlines()[1])]
    assert widths == pytest.approx(2.355 * np.array([3, 2, 300, 200]), rel=0.015)
    assert not list(Path().iterdir())


def test_the_written_kernel_is_the_one_that_restore_uses(dtgv):
    bead = np.random.default_rng(0).poisson(100 + 3000 * spot((32, 30), (12.3, 17.6), 1.5))
    tifffile.imwrite("bead.tif", bead.astype(np.uint16))
    tifffile.imwrite("in.tif", counts((40, 40)))
    assert "pedestal" in dtgv("psf", "bead.tif", "-o", "kernel.tif").stderr
    assert tifffile.imread("kernel.tif").sum() == pytest.approx(1)
    quick = ("restore", "in.tif", "--lambda", 5, "--direction", "none", "--tol", 0, "--max-iter", 10)
    dtgv(*quick, "--psf", "bead.tif", "-o", "a.tif")
    dtgv(*quick, "--psf", "kernel.tif", "--raw-psf", "-o", "b.tif")
    np.testing.assert_allclose(tifffile.imread("a.tif"), tifffile.imread("b.tif"), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("gauss:1e9 -o k.tif", "the limit is"),
        ("gauss:100nm -o k.tif", "--pixel-size"),
        ("gaus:2 -o k.tif", "no such file"),
        ("gauss:2 -o bead.tif", "--overwrite"),
        ("bead.tif -o bead.tif --overwrite", "never overwritten"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(dtgv, arguments, cause):
    tifffile.imwrite("bead.tif", np.ones((3, 3)))
    (line,) = dtgv("psf", *arguments.split(), status=2).stderr.splitlines()
    assert cause in line
    assert [tifffile.imread(path).sum() for path in Path().iterdir()] == [9]


def test_overwrite_replaces_an_earlier_kernel(dtgv):
    dtgv("psf", "disk:5", "-o", "k.tif")
    dtgv("psf", "gauss:2", "-o", "k.tif", "--overwrite")
    assert tifffile.imread("k.tif").shape == (17, 17)
