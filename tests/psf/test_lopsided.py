"""Coma and astigmatism: their signs, each kind of microscope against sums on a square grid, and measured beads."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy
from pupil import FIELD, PIXEL, Z_STEP, Widefield, save_volume
from scenes import distance

from dtgv_cli.errors import SettingError
from dtgv_cli.io.psf_file import load_psf

LOPSIDED = Widefield(coma=(0.12, 120), astigmatism=(0.06, 25))


def kernel_of(spec, dims=3):
    return load_psf(
        spec, dims=dims, pixel_size_um=(PIXEL, PIXEL), z_step_um=Z_STEP, image_shape=(7, 32, 32)[-dims:]
    ).kernel


def moment(plane, order):
    """Its angle is counted anticlockwise from x, as the picture is shown."""
    y, x = np.indices(plane.shape) - len(plane) // 2
    return np.sum(plane * (x - 1j * y) ** order * (np.hypot(y, x) < 12))


@pytest.mark.parametrize("degrees", [0, 70, -130])
def test_the_flare_of_coma_points_along_its_angle(degrees):
    flare = moment(kernel_of(f"{Widefield().objective},coma=0.1@{degrees}", dims=2), 1)
    assert np.degrees(np.angle(flare)) == pytest.approx(degrees, abs=2)


@pytest.mark.parametrize("depth", ["2um", "-2um"])
def test_astigmatism_stretches_the_later_planes_along_its_angle(depth):
    kernel = kernel_of(f"{Widefield().objective},sample=1.515,depth={depth},astigmatism=0.1@35")
    earlier, later = (moment(kernel[len(kernel) // 2 + offset] ** 2, 2) for offset in (-2, 2))
    assert np.degrees(np.angle([later, -earlier])) / 2 == pytest.approx([35, 35], abs=2)


@pytest.mark.parametrize("kind", ["widefield", "two-photon", "confocal", "spinning-disk"])
def test_each_microscope_agrees_with_sums_on_a_square_grid(kind, monkeypatch):
    """Those are taken on points three times as close as the pixels, so that the product of two images is exact."""
    monkeypatch.setattr("pupil.PIXEL", PIXEL / 3)
    monkeypatch.setattr("pupil.FIELD", 3 * FIELD)
    k, hole = np.fft.fftfreq(3 * FIELD, PIXEL / 3), 0.61 * LOPSIDED.wavelength / LOPSIDED.na
    x = 2 * np.pi * hole * np.hypot(k[:, None], k) + 1e-9
    images = np.array([LOPSIDED.image(0, Z_STEP * plane) for plane in range(-2, 3)])
    # With one wavelength for both, and pinholes far apart, a spinning disk is a confocal microscope.
    through_pinhole = np.fft.ifft2(np.fft.fft2(images) * scipy.special.j1(x) / x).real
    images *= {"widefield": 1, "two-photon": images}.get(kind, through_pinhole)
    expected = np.roll(images, (19, 19), (1, 2))[:, :39, :39].reshape(5, 13, 3, 13, 3).sum(axis=(2, 4))
    spec = LOPSIDED.spec.replace("widefield", kind) + ",excitation=520nm" * (kind != "widefield")
    kernel = np.pad(kernel_of(spec + ",spacing=20um" * (kind == "spinning-disk")), 6)
    found = kernel[
        tuple(slice(n // 2 - m // 2, n // 2 + m // 2 + 1) for n, m in zip(kernel.shape, expected.shape, strict=True))
    ]
    assert distance(found / found.max(), expected / expected.max()) < 0.04
    assert distance(found[:, ::-1, ::-1] / found.max(), expected / expected.max()) > 0.2


@pytest.mark.parametrize(("text", "words"), [("coma=0.1", "needs its angle"), ("astigmatism=3@10", "out of range")])
def test_a_wrong_term_is_refused(text, words):
    with pytest.raises(SettingError, match=words):
        kernel_of(f"{Widefield().objective},{text}")


@pytest.mark.parametrize("optics", [replace(LOPSIDED, spherical=0.08), Widefield()], ids=["aberrated", "ideal"])
def test_beads_give_their_terms_with_no_optics_known(dtgv, optics):
    bead = optics.stack_of_point(12, 25).clip(0)
    light = sum(np.roll(bead, place, (1, 2)) for place in ((25, 25), (30, 75), (75, 45)))[:, :100, :100]
    save_volume("beads.tif", np.random.default_rng(0).poisson(100 + 5000 * light / light.max()).astype(np.uint16))
    said = dtgv("psf", "beads.tif", "--beads").stdout
    if optics == Widefield():
        assert "aberration as a widefield PSF: none is clear" in said
        return
    values = re.search(r"spherical=(\S+),coma=(\S+)@(\S+),astigmatism=(\S+)@(\S+)", said).groups()
    spherical, coma, flare, astigmatism, axis = map(float, values)
    assert [spherical, coma, astigmatism] == pytest.approx([0.08, 0.12, 0.06], abs=0.015)
    assert [flare, axis] == pytest.approx([120, 25], abs=5)
    assert "tilted cover slip" in said
