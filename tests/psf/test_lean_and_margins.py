"""Beads and PSF files that lean, have blank margins, or were converted to floats."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from dtgv_cli.io.images.writer import write_array
from dtgv_cli.io.psf_file import load_psf

FWHM = 2.3548
SIGMAS = (1.5, 1.3, 1.3)
FIELD = (19, 72, 112)
PLACES = [(9.2, 18.4, 32.1), (8.7, 19.8, 78.5), (9.4, 52.2, 34.7), (9, 53.5, 80.3)]


def blob(shape, lean=(0, 0), centre=None, sigmas=SIGMAS):
    centre = np.array(shape) // 2 if centre is None else np.array(centre)
    z, y, x = np.indices(shape) - centre[:, None, None, None]
    return np.exp(-0.5 * sum((d / s) ** 2 for d, s in zip((z, y - lean[0] * z, x - lean[1] * z), sigmas, strict=True)))


def photographed(light, pedestal=100):
    return np.random.default_rng(0).poisson(3000 * light + pedestal).astype(np.uint16)


def widefield(side, coma=0.0):
    """A scalar PSF from the pupil's Fourier transform: NA 1.2 in water, 520 nm, voxels of 100 and 250 nm."""
    fy, fx = np.meshgrid(*[np.fft.fftfreq(128, 0.1)] * 2, indexing="ij")
    r = np.hypot(fy, fx) * 0.52 / 1.2
    waves = coma * (3 * r**2 - 2) * fx * 0.52 / 1.2
    defocus = np.sqrt(np.maximum((1.33 / 0.52) ** 2 - fy**2 - fx**2, 0)) * 0.25 * np.arange(-8, 9)[:, None, None]
    light = np.fft.fftshift(np.abs(np.fft.ifft2((r < 1) * np.exp(2j * np.pi * (waves + defocus)))) ** 2, (1, 2))
    inner = slice(64 - side // 2, 64 - side // 2 + side)
    return light[:, inner, inner] / light.max()


def distance(kernel, other):
    """The share of the light that lies elsewhere."""
    reach = np.maximum(kernel.shape, other.shape) // 2
    a, b = (
        np.pad(one / one.sum(), [(r - n // 2, r + 1 - n + n // 2) for n, r in zip(one.shape, reach, strict=True)])
        for one in (kernel, other)
    )
    return np.abs(a - b).sum() / 2


def averaged(dtgv, field):
    write_array(Path("beads.tif"), field, (0.1, 0.1), 0.2)
    return dtgv("psf", "beads.tif", "--beads", "-o", "psf.tif").stdout, tifffile.imread("psf.tif")


@pytest.mark.parametrize("lean", [(0, 0), (0, 0.6), (0, -3), (2, 4.5)])
def test_leaning_beads_are_averaged_and_their_tilt_and_length_are_told(dtgv, lean):
    told, kernel = averaged(dtgv, photographed(sum(blob(FIELD, lean, place) for place in PLACES)))
    assert "beads: 4 used\n" in told
    assert distance(kernel, blob((15, 41, 71), lean)) < 0.03
    assert [float(n) for n in re.findall(r"([\d.]+)(?: ± \S+)? planes in z", told)] == pytest.approx(
        [3.53] * 2, rel=0.04
    )
    again = load_psf("psf.tif", dims=3)
    assert (again.notes, distance(again.kernel, kernel)) == ((), pytest.approx(0, abs=1e-6))
    if not any(lean):
        assert "tilt" not in told
        return
    across = 0.1 * math.hypot(*lean)
    angle, length = map(int, re.search(r"(\d+)° from z.* (\d+) nm long", told).groups())
    assert angle == pytest.approx(math.degrees(math.atan2(across, 0.2)), abs=1.5)
    assert length == pytest.approx(1000 * FWHM * 1.5 * math.hypot(across, 0.2), rel=0.04)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("lean", [(0, 3), (-2, 5)])
def test_a_leaning_bead_keeps_its_light_when_it_is_cleaned_and_centred(lean, noisy):
    light = blob((17, 44, 80), lean, (7.6, 22.3, 41.4))
    psf = load_psf(photographed(light) if noisy else light, dims=3)
    assert distance(psf.kernel, blob((17, 45, 81), lean)) < (0.035 if noisy else 0.012)
    assert psf.fwhm_px == pytest.approx(FWHM * np.array(SIGMAS), rel=0.05)
    assert not any("spots" in note for note in psf.notes)


def test_a_leaning_psf_is_resampled_along_its_own_axis(tmp_path):
    write_array(tmp_path / "a.tif", blob((21, 15, 91), (0, 4), sigmas=(2.5, 1.5, 1.5)).astype("f4"), (0.1, 0.1), 0.4)
    kernel = load_psf(str(tmp_path / "a.tif"), dims=3, pixel_size_um=(0.1, 0.1), z_step_um=0.2).kernel
    assert distance(kernel, blob((41, 15, 91), (0, 2), sigmas=(5, 1.5, 1.5))) < 0.02


@pytest.mark.parametrize(("side", "coma"), [(15, 0), (64, 0), (21, 0.2), (65, 0.2)])
def test_a_computed_widefield_psf_keeps_all_of_its_haze(side, coma):
    kernel = widefield(side, coma)
    psf = load_psf(kernel.astype(np.float32), dims=3, image_shape=(8, 128, 128))
    assert (psf.notes, distance(psf.kernel, kernel)) == ((), pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize("kind", ["computed", "coma", "measured", "dark"])
def test_empty_planes_and_margins_change_nothing(kind):
    off_centre = blob((15, 30, 30), centre=(7.3, 14.6, 16.2))
    picture = {
        "computed": widefield(33),
        "coma": widefield(33, 0.2),
        "measured": photographed(off_centre),
        "dark": photographed(off_centre / 10, 0.05),
    }[kind]
    kernel = load_psf(picture, dims=3).kernel
    for margins in ([(1, 1), (0, 0), (0, 0)], [(0, 2), (0, 0), (0, 0)], [(3, 0), (9, 2), (0, 7)]):
        assert distance(load_psf(np.pad(picture, margins), dims=3).kernel, kernel) < 1e-9


def test_the_wedges_of_a_deskewed_bead_do_not_hide_its_pedestal():
    z, _, x = np.indices((19, 32, 64))
    picture = photographed(blob(z.shape)) * ((x >= z) & (x < 45 + z))
    assert distance(load_psf(picture, dims=3).kernel, blob(z.shape)) < 0.04


def test_a_pedestal_under_smoothed_noise_is_removed():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 60, (15, 64, 64)), (0, 1.5, 1.5))
    kernel = load_psf(3000 * blob(noise.shape) + 60 + noise, dims=3).kernel
    assert distance(kernel, blob(noise.shape)) < 0.15


@pytest.mark.parametrize(("kind", "used"), [("columns", 4), ("wedges", 4), ("planes", 4), ("through beads", 2)])
def test_a_blank_margin_of_a_field_adds_no_halo(dtgv, kind, used):
    z, _, x = np.indices(FIELD)
    measured = {"columns": x > 12, "wedges": (x >= z) & (x < 93 + z), "planes": z > 1, "through beads": x > 31}[kind]
    told, kernel = averaged(dtgv, measured * photographed(sum(blob(FIELD, centre=place) for place in PLACES)))
    assert f"beads: {used} used" in told
    assert distance(kernel, blob((15, 15, 15))) < 0.03


@pytest.mark.parametrize("kind", ["counts", "scaled to 1", "flat-fielded"])
def test_saturated_beads_are_found_in_floats(dtgv, kind):
    light = sum(height * blob(FIELD, centre=place) for height, place in zip((1, 1, 1, 3), PLACES, strict=True))
    clipped = np.minimum(photographed(light), 3700)
    flat = np.random.default_rng(1).normal(1, 0.02, FIELD[1:])
    field = {"counts": clipped, "scaled to 1": clipped / 3700, "flat-fielded": (clipped - 100.0) / flat}[kind]
    assert "3 used; left out: 1 saturated" in averaged(dtgv, field.astype(np.float32))[0]


@pytest.mark.parametrize("plane", [9, 9.5])
def test_equal_beads_without_noise_are_not_taken_for_saturated(dtgv, plane):
    field = np.tile(1000 * blob((20, 25, 25), centre=(plane, 12, 12)), (1, 2, 3))
    assert "beads: 6 used\n" in averaged(dtgv, field.astype(np.float32))[0]
