import numpy as np
import pytest
from restore_helpers import save, stripes
from scipy import ndimage

from dtgv_cli.arrays.binning import binned
from dtgv_cli.arrays.smoothing import smooth


@pytest.mark.parametrize("shape", [(1, 1), (2, 37), (900, 700)])
@pytest.mark.parametrize("sigma", [0, 0.1, 1, 3.4])
def test_a_plane_is_smoothed_as_scipy_does(shape, sigma):
    plane = np.random.default_rng(0).random(shape)
    np.testing.assert_allclose(smooth(plane, sigma, threads=2), ndimage.gaussian_filter(plane, sigma, truncate=3))


def test_an_ordinary_plane_is_restored_without_scipys_filters(start_dtgv, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    run = start_dtgv("restore", save("in.tif", stripes((400, 400))), "--psf", "gauss:1")
    imports = run.communicate()[1]
    assert (run.returncode, "numba" in imports, "scipy.ndimage" in imports) == (0, True, False)


@pytest.mark.parametrize("bins", [(1, 2, 2), (2, 3, 4), (8, 1, 5)])
def test_binning_gives_the_mean_of_each_box_and_of_what_is_left(bins):
    volume = np.random.default_rng(0).integers(60000, size=(5, 9, 10)).astype(np.uint16)
    means = binned(volume, bins)
    assert means.shape == tuple(np.ceil(np.divide(volume.shape, bins)))
    for place in np.ndindex(means.shape):
        box = tuple(slice(at * size, (at + 1) * size) for at, size in zip(place, bins, strict=True))
        assert means[place] == pytest.approx(volume[box].mean(), rel=1e-6)
