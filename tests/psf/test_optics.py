"""The optical models, against closed forms, a direct sum of plane waves, and Christoph Gohlke's psf package."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j1

from dtgv_cli.common.optics import Optics
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.psf_file import check_psf, load_psf, psf_dims
from dtgv_cli.psf.diffraction import Instrument, radial_profiles

OIL = "na=1.4,wavelength=520nm,immersion=oil"
VOXEL = {"dims": 3, "pixel_size_um": (0.065, 0.065), "z_step_um": 0.2}
RECORDED = Optics("widefield", 1.4, 0.52, immersion=1.515)


def profiles(radii, foci, modality="widefield", na=1.2, immersion=1.333, sample=None, depth=0.0, pinhole=1.0):
    excitation = 0.9 if modality == "two-photon" else 0.488
    instrument = Instrument(modality, na, 0.52, excitation, immersion, sample or immersion, depth, pinhole)
    table = radial_profiles(instrument, np.asarray(radii, float), np.asarray(foci, float))
    return table / table.max()


def test_a_small_aperture_gives_airys_pattern_across_and_a_sinc_along():
    r, z = np.linspace(1e-6, 12, 60), np.linspace(0, 250, 60)
    v = 2 * np.pi * 0.1 * r / 0.52
    assert profiles(r, [0], na=0.1, immersion=1)[0] == pytest.approx((2 * j1(v) / v) ** 2, abs=3e-3)
    assert profiles([0], z, na=0.1, immersion=1)[:, 0] == pytest.approx(np.sinc(0.1**2 * z / 1.04) ** 2, abs=5e-3)


def test_pixels_integrate_the_light():
    kernel = load_psf("widefield:na=0.2,wavelength=520nm,immersion=air", pixel_size_um=(1.3, 0.9)).kernel
    airy = load_psf("airy:na=0.2,wavelength=520nm", pixel_size_um=(1.3, 0.9)).kernel
    assert kernel / kernel.max() == pytest.approx(airy / airy.max(), abs=0.01)


@pytest.mark.parametrize(
    ("modality", "kind", "pinhole"),
    [
        ("widefield", "EMISSION", 1),
        ("two-photon", "TWOPHOTON", 1),
        ("confocal", "CONFOCAL", 1),
        ("confocal", "CONFOCAL", 2),
    ],
)
def test_the_models_agree_with_the_psf_package(modality, kind, pinhole):
    """At a moderate aperture: that package gives the axial field 4 |I1|², where Richards and Wolf have 2."""
    import psf as other

    theirs = other.PSF(
        other.ISOTROPIC | getattr(other, kind),
        shape=(96, 128),
        dims=(8.0, 3.0),
        underfilling=1e-3,
        ex_wavelen=900 if modality == "two-photon" else 488,
        em_wavelen=520,
        num_aperture=0.6,
        refr_index=1.333,
        pinhole_radius=pinhole * 0.61 * 0.52 / 0.6,
        pinhole_shape="round",
    ).data
    ours = profiles(np.linspace(0, 3, 128), np.linspace(0, 8, 96), modality, na=0.6, pinhole=pinhole)
    assert np.abs(ours - theirs).max() < 0.02


def test_a_mismatch_agrees_with_a_sum_of_refracted_plane_waves():
    """An x-polarised beam, wave by wave on a square grid of the pupil, with no Bessel function."""
    n1, n2, na, depth, k = 1.515, 1.333, 1.25, 8.0, 2 * np.pi / 0.52
    u, v = np.meshgrid(*[(np.arange(200) - 99.5) / 100 * na] * 2)
    u, v = u[np.hypot(u, v) < na], v[np.hypot(u, v) < na]
    rho, phi = np.hypot(u, v), np.arctan2(v, u)
    c1, c2 = np.sqrt(1 - (rho / n1) ** 2), np.sqrt(1 - (rho / n2) ** 2)
    s = 2 * n1 * c1 / (n1 * c1 + n2 * c2) * np.array([-np.sin(phi), np.cos(phi), 0 * phi])
    p = 2 * n1 * c1 / (n2 * c1 + n1 * c2) * np.array([c2 * np.cos(phi), c2 * np.sin(phi), -rho / n2])
    field = (p * np.cos(phi) - s * np.sin(phi)) / np.sqrt(c1)
    radii, foci = np.linspace(0, 0.8, 9), np.linspace(8, 13, 21)
    waves = np.exp(1j * k * (depth * n2 * c2 - foci[:, None] * n1 * c1))
    # The mean of the x and the y axis is what unpolarised light gives.
    direct = sum(abs((waves * e) @ np.exp(1j * k * np.outer(w, radii))) ** 2 for e in field for w in (u, v))
    assert profiles(radii, foci, na=na, immersion=n1, sample=n2, depth=depth) == pytest.approx(
        direct / direct.max(), abs=0.01
    )


def test_a_mismatch_lengthens_the_psf_and_leaves_its_peak_in_the_middle():
    ideal = load_psf(f"widefield:{OIL}", **VOXEL)
    deep, upside_down = (load_psf(f"widefield:{OIL},sample=water,depth={d}um", **VOXEL) for d in (15, -15))
    assert deep.fwhm_px[0] > 2 * ideal.fwhm_px[0]
    assert deep.kernel.argmax() == deep.kernel.size // 2
    np.testing.assert_allclose(upside_down.kernel, deep.kernel[::-1])


def test_only_a_widefield_psf_keeps_its_light_out_of_focus():
    def light_at_1um(spec):
        planes = load_psf(spec, **VOXEL).kernel.sum(axis=(1, 2))
        return planes[len(planes) // 2 + 5] / planes.max()

    assert light_at_1um(f"widefield:{OIL}") > 0.9
    assert light_at_1um(f"confocal:{OIL}") < 0.1 < light_at_1um(f"confocal:{OIL},pinhole=5")


def test_the_kernel_is_bounded_by_the_stack():
    assert np.all(np.less_equal(load_psf(f"widefield:{OIL}", **VOXEL).kernel.shape, (65, 97, 97)))
    assert len(load_psf(f"widefield:{OIL}", **VOXEL, image_shape=(5, 200, 200)).kernel) == 9


def test_typed_values_win_over_the_files_and_the_description_repeats_the_psf():
    typed = load_psf(f"widefield:{OIL}", **VOXEL)
    auto = load_psf("auto", **VOXEL, optics=RECORDED)
    mixed = load_psf("widefield:na=1.4", **VOXEL, optics=replace(RECORDED, na=0.8))
    assert (typed.source, auto.source, auto.notes) == ("given", "metadata", ())
    assert "(wavelength, immersion from the file)" in mixed.description
    for psf in (auto, mixed, load_psf(auto.description.split()[0], **VOXEL)):
        assert np.array_equal(psf.kernel, typed.kernel)


@pytest.mark.parametrize(
    ("spec", "changes", "message"),
    [
        ("widefield:na=1.4", {}, "emission wavelength and the immersion .* add .*wavelength=520nm,immersion=oil"),
        ("airy:na=1.4", {}, "add it, as in --psf airy:.*wavelength=520nm"),
        (f"two-photon:{OIL}", {}, "add .*excitation="),
        (f"confocal:{OIL},depth=5um", {"dims": 2}, "add .*sample="),
        (f"widefield:{OIL}", {"z_step_um": None}, "--z-step"),
        (f"widefield:{OIL}", {"pixel_size_um": None}, "--pixel-size"),
        (f"widefield:{OIL}", {"pixel_size_um": (1e-5, 1e-5)}, "limit"),
        ("gauss:1um,1um,1um", {"z_step_um": None}, "--z-step"),
    ],
)
def test_what_is_missing_is_asked_for_by_name(spec, changes, message):
    check_psf(spec, raw=False)
    with pytest.raises(InputError, match=message):
        load_psf(spec, **VOXEL | changes)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("widefield:na=1.4,immersion=water", "impossible"),
        ("widefield:immersion=honey", "glycerol"),
        ("widefield:wavelength=520um", "check its unit"),
        ("widefield:pinhole=1", "takes na, wavelength"),
        ("confocal:pinhole=50um", "Airy units"),
        ("confocal:na=1,na=1.2", "twice"),
        ("confocal:depth=10", "unit"),
    ],
)
def test_impossible_optics_are_refused_before_any_image(spec, message):
    with pytest.raises(SettingError, match=message):
        check_psf(spec, raw=False)


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"modality": "light-sheet"}, "light-sheet"),
        ({"modality": None}, "kind of microscope"),
        ({"wavelength_um": None}, "emission wavelength"),
        ({"doubts": ("its name says brightfield",)}, "brightfield"),
    ],
)
def test_auto_does_not_guess_at_unfit_optics(changes, told):
    psf = load_psf("auto", **VOXEL, optics=replace(RECORDED, **changes))
    (note,) = psf.notes
    assert (psf.source, told in note, "psf" in note.lower().replace("as in --psf", "")) == ("estimated", True, False)


def test_what_was_assumed_of_the_files_pinhole_is_told_unless_one_is_typed():
    recorded = Optics("confocal", 1.4, 0.52, 0.488, 1.515, pinhole=2, pinhole_note="no scan head")
    assert load_psf("auto", **VOXEL, optics=recorded).notes == ("no scan head",)
    assert load_psf("confocal:pinhole=1", **VOXEL, optics=recorded).notes == ()


def test_a_typed_model_is_used_on_unfit_data_with_a_warning():
    assert "Airyscan" in load_psf("widefield", **VOXEL, optics=replace(RECORDED, modality="Airyscan")).notes[0]


@pytest.mark.parametrize(
    ("changes", "flag"),
    [
        ({"pixel_size_um": (0.4, 0.4)}, "--pixel-size"),
        ({"pixel_size_um": (352.8, 352.8)}, "--pixel-size"),
        ({"z_step_um": 1.0}, "--z-step"),
    ],
)
def test_coarse_sampling_is_warned_of(changes, flag):
    (note,) = load_psf(f"widefield:{OIL}", **VOXEL | changes).notes
    assert "too coarse" in note
    assert flag in note


def test_which_specs_are_3d():
    specs = (
        "none",
        "gauss:2",
        "disc:2",
        "airy",
        "gaussian:1,1,2",
        "auto",
        "confocal",
        np.ones((3, 3)),
        np.ones((3, 3, 3)),
    )
    assert [psf_dims(spec) for spec in specs] == [None, 2, 2, 2, 3, 3, 3, 2, 3]
