"""Gaussians, computed kernels and measured beads with a z axis, and fields of beads."""

import numpy as np
import pytest
from scipy import ndimage, signal

from dtgv_cli.errors import InputError
from dtgv_cli.io.images.writer import write_array
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.psf.beads import average_beads
from dtgv_cli.psf.kernel import full_widths_at_half_maximum

FWHM = 2.3548
VOXEL = {"dims": 3, "pixel_size_um": (0.1, 0.1), "z_step_um": 0.25}


def widefield(more=""):
    return load_psf(
        f"widefield:na=1.2,wavelength=520nm,immersion=water{more}", **VOXEL, image_shape=(13, 64, 64)
    ).kernel


def blob(shape, centre, sigmas):
    grid = np.ix_(*map(np.arange, shape))
    return np.exp(-0.5 * sum(((g - c) / s) ** 2 for g, c, s in zip(grid, centre, sigmas, strict=True)))


def photographed(picture, seed=0):
    random = np.random.default_rng(seed)
    return (random.poisson(picture) + random.normal(100, 3, picture.shape)).round().astype(np.uint16)


def test_gauss_takes_three_sigmas_or_full_widths():
    psf = load_psf("gaussian:fwhm=0.5micron,700nm,2um", **VOXEL)
    assert psf.fwhm_px == pytest.approx((8, 7, 5), rel=0.015)
    assert load_psf("gauss:1,2,3", dims=3).kernel.shape == (25, 17, 9)
    assert np.array_equal(load_psf("gauss:1,2,3").kernel, load_psf("gauss:1,2").kernel)


def test_a_2d_psf_in_a_volume_is_one_plane_and_says_so():
    psf = load_psf("gauss:2", dims=3)
    assert psf.kernel.shape == (1, 17, 17)
    assert "2-D" in psf.notes[0]
    assert load_psf("none", dims=3).notes == ()


@pytest.mark.parametrize(
    ("spec", "cause"),
    [("gauss:0.13", "in pixels"), ("gauss:1.3nm", "--pixel-size"), ("gauss:200nm,200nm,1nm", "--z-step")],
)
def test_a_psf_that_does_nothing_is_warned_of(spec, cause):
    assert cause in load_psf(spec, **VOXEL).notes[0]


@pytest.mark.parametrize("kind", ["ideal", "aberrated", "tight", "coma"])
def test_a_computed_widefield_psf_is_not_damaged(kind):
    kernel = widefield(",sample=1.47,depth=20um" if kind == "aberrated" else "")
    if kind == "tight":
        kernel = kernel[:, 24:-24, 24:-24]
    if kind == "coma":
        kernel = kernel * np.linspace(0.8, 1.2, kernel.shape[2])
    psf = load_psf(kernel.astype(np.float32), dims=3, image_shape=(3, 70, 70))
    assert psf.notes == ()
    np.testing.assert_allclose(psf.kernel, kernel / kernel.sum(), rtol=1e-5)


def test_a_corner_origin_is_moved():
    np.testing.assert_allclose(load_psf(np.fft.ifftshift(widefield()), dims=3).kernel, widefield())


def test_measured_out_of_focus_light_is_kept_below_the_noise():
    true = widefield()
    picture = photographed(2000 * true / true.max())
    assert 2000 * np.median(true[2]) / true.max() < 4, "the out-of-focus light is as faint as the read noise"
    picture[3, 5, 7] = 60000
    kernel = load_psf(picture, dims=3).kernel
    assert kernel.sum(axis=(1, 2))[2:-2] == pytest.approx(true.sum(axis=(1, 2))[2:-2], rel=0.2)


def test_a_measured_bead_loses_its_noise_and_is_centred():
    psf = load_psf(photographed(3000 * blob((30, 40, 44), (11.4, 22.7, 18.2), (2.5, 1.5, 2))), dims=3)
    assert psf.fwhm_px == pytest.approx(FWHM * np.array([2.5, 1.5, 2]), rel=0.05)
    assert ndimage.center_of_mass(psf.kernel) == pytest.approx(np.array(psf.kernel.shape) // 2, abs=0.06)
    assert psf.kernel.max() == pytest.approx(1 / ((2 * np.pi) ** 1.5 * 7.5), rel=0.06)


@pytest.mark.parametrize("z_step", [0.05, 0.2, None])
def test_another_z_step_is_resampled_and_an_unknown_one_is_told(tmp_path, z_step):
    write_array(tmp_path / "a.tif", blob((41, 21, 21), (20, 10, 10), (5, 2, 2)).astype("f4"), (0.1, 0.1), 0.1)
    psf = load_psf(str(tmp_path / "a.tif"), **VOXEL | {"z_step_um": z_step}, image_shape=(9, 64, 64))
    assert psf.fwhm_px[0] == pytest.approx(FWHM * 0.5 / (z_step or 0.1), rel=0.02)
    assert ("resampled" if z_step else "--z-step") in psf.notes[0]


def bead_field(dims):
    """Six good beads, a pair, an unresolved pair, a saturated bead and one at the border."""
    shape, sigmas = (21, 110, 150)[-dims:], (1.8, 1.6, 1.3)[-dims:]
    random = np.random.default_rng(1)
    good = [(y, x, random.uniform(900, 1200)) for y in (20, 52) for x in (22, 70, 120)]
    bad = [(88, 20, 1000), (88, 27, 1000), (88, 70, 1000), (89, 71, 1000), (88, 120, 9000), (2, 95, 1000)]
    scene = sum(
        height * blob(shape, (np.array([10, y, x]) + random.uniform(-0.5, 0.5, 3))[-dims:], sigmas)
        for y, x, height in good + bad
    )
    field = np.minimum(photographed(scene), 4095)
    field[..., 36, 45] = 100
    field.reshape(-1, 110, 150)[0, 36, 45] = 3000
    return field, FWHM * np.array(sigmas)


@pytest.mark.parametrize("dims", [2, 3])
def test_single_beads_are_found_aligned_and_averaged(dims):
    field, widths = bead_field(dims)
    average = average_beads(field)
    assert (len(average.widths), average.rejected) == (6, {"in clumps": 3, "saturated": 1, "at a border": 1})
    assert full_widths_at_half_maximum(average.kernel) == pytest.approx(widths, rel=0.04)
    assert np.median(average.widths, axis=0) == pytest.approx(widths, rel=0.04)
    again = load_psf(average.kernel, dims=dims)
    assert (again.notes, again.kernel.max()) == ((), pytest.approx(average.kernel.max()))


@pytest.mark.parametrize("dims", [2, 3])
def test_a_field_given_as_a_psf_points_to_beads(dims):
    field = np.minimum(bead_field(dims)[0][..., :70, :], 1500)
    assert any("--beads" in note for note in load_psf(field, dims=dims).notes)


def test_a_glowing_medium_is_not_taken_for_out_of_focus_light():
    field, _ = bead_field(3)
    glowing = np.minimum(field + np.where(np.arange(21) > 12, 20, 0).astype(np.uint16)[:, None, None], 4095)
    assert average_beads(glowing).kernel.max() == pytest.approx(average_beads(field).kernel.max(), rel=0.03)


@pytest.mark.parametrize("vignetting", [0, 0.3])
def test_a_medium_that_bleaches_is_removed_from_a_field_and_from_one_bead(vignetting):
    shape, sigmas = (21, 64, 96), np.array([1.8, 1.4, 1.4])
    z, y, x = np.indices(shape)
    glow = 2500 * np.exp(-z / 4) * (1 - vignetting * ((y - 30) ** 2 + (x - 50) ** 2) / 60**2)
    field = photographed(glow + sum(900 * blob(shape, (10, y, x), sigmas) for y in (16, 47) for x in (20, 48, 75)))
    one = load_psf(field[:, 2:31, 6:35], dims=3)
    assert "glow" in " ".join(one.notes)
    for kernel in (average_beads(field).kernel, one.kernel):
        assert full_widths_at_half_maximum(kernel) == pytest.approx(FWHM * sigmas, rel=0.08)
        assert kernel.max() == pytest.approx(1 / (2 * np.pi) ** 1.5 / sigmas.prod(), rel=0.15)


def test_the_beads_own_size_is_taken_out():
    ball = np.linalg.norm(np.indices((21, 21, 21)) - 10.0, axis=0) <= 7.5
    fine = signal.fftconvolve(blob((75, 99, 99), (37, 49, 49), (7.5, 6, 6)), ball, "same")[1::3, 1::3, 1::3]
    field = photographed(np.tile(5000 * fine.clip(0) / fine.max(), (1, 2, 2)))
    true = FWHM * np.array([2.5, 2, 2])
    assert full_widths_at_half_maximum(average_beads(field).kernel)[2] > 1.12 * true[2]
    corrected = average_beads(field, bead_size=(5, 5, 5)).kernel
    assert full_widths_at_half_maximum(corrected) == pytest.approx(true, rel=0.05)
    with pytest.raises(InputError, match="--bead-size"):
        average_beads(field, bead_size=(50, 50, 50))


@pytest.mark.filterwarnings("error")
def test_any_field_gives_a_kernel_or_a_clear_error():
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(80):
        shape = (*random.integers(2, 14, random.integers(2)), *random.integers(1, 50, 2))
        points = (random.random(shape) < random.choice([0, 0.001, 0.1])) * 1e4
        try:
            field = photographed(ndimage.gaussian_filter(points, random.choice([0, 0.5, 1.2]))) * random.choice(
                [0, 1, 1]
            )
            outcomes.add(round(float(np.abs(average_beads(field).kernel).sum()), 6))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {1, "refused"}
