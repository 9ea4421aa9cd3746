"""The spinning disk, against the published transmission of a Nipkow disk and a disk that is turned step by step."""

import numpy as np
import pytest
from scipy.signal import fftconvolve

from dtgv_cli.common.optics import Optics
from dtgv_cli.errors import InputError
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.psf.diffraction import Instrument, radial_profiles

OIL = "na=1.4,wavelength=520nm,excitation=488nm,immersion=oil"
VOXEL = {"dims": 3, "pixel_size_um": (0.1, 0.1), "z_step_um": 0.3, "image_shape": (12, 64, 64)}


def instrument(kind, na, pinhole=1.0, spacing=0.0, emission=0.52):
    return Instrument(kind, na, emission, 0.488, 1.333, 1.333, 0.0, pinhole, spacing)


@pytest.mark.parametrize("diameters_apart", [3, 5, 10])
def test_a_thin_sheet_far_from_focus_keeps_the_disks_transmission(diameters_apart):
    """Pinholes of diameter D, S apart, pass (D/S)² of even light, and π / 2√3 of that in a hexagonal array."""

    radii, foci = np.arange(0.02, 30, 0.04), np.array([40.0, 50.0])
    disk, open_field = (
        radial_profiles(instrument(kind, 0.5, 1, diameters_apart * 1.22 * 0.52 / 0.5), radii, foci) @ radii
        for kind in ("spinning-disk", "widefield")
    )
    transmission = np.pi / (2 * np.sqrt(3)) / diameters_apart**2
    assert disk / open_field == pytest.approx(transmission, rel=0.15)


def test_the_psf_is_that_of_an_array_of_pinholes_summed_on_a_grid():
    na, spacing, step, foci = 0.8, 3.5, 0.05, np.array([0, 1, 2, 4, 6, 9.0])
    y, x = np.mgrid[-300:301, -300:301] * step
    distance, table = np.hypot(y, x), np.arange(0, 22, 0.02)
    holes = np.zeros(distance.shape)
    for i, j in np.ndindex(17, 17):
        centre = spacing * (j - 8) * np.sqrt(3) / 2, spacing * (i - 8 + (j - 8) / 2)
        if max(map(abs, centre)) < 16:
            holes += np.clip((0.61 * 0.52 / na - np.hypot(y - centre[0], x - centre[1])) / step + 0.5, 0, 1)
    excitation, emission = (
        radial_profiles(instrument("widefield", na, emission=nm), table, foci) for nm in (0.488, 0.52)
    )
    ours = radial_profiles(instrument("spinning-disk", na, 1, spacing), table[:400], foci)
    near = distance < table[399]
    summed, modelled = [], []
    for laser, dye, profile in zip(excitation, emission, ours, strict=True):
        focus = np.interp(distance, table, laser)
        summed.append((np.interp(distance, table, dye) * fftconvolve(holes, focus / focus.sum(), "same"))[near])
        modelled.append(np.interp(distance[near], table[:400], profile))
    assert np.sum(modelled, axis=1) == pytest.approx(np.sum(summed, axis=1), rel=0.1)
    assert np.abs(modelled[0] - summed[0]).max() < 0.02 * summed[0].max()


def test_crosstalk_stays_in_the_kernel_and_grows_as_the_pinholes_close_in():
    def light_at_2um(spec):
        planes = load_psf(spec, **VOXEL).kernel.sum(axis=(1, 2))
        return planes[len(planes) // 2 + 7] / planes.max() if len(planes) > 14 else 0

    close, wide = (light_at_2um(f"spinning-disk:{OIL},pinhole=1,spacing={um}um") for um in (1.5, 3))
    assert close > 2 * wide > 4 * light_at_2um(f"confocal:{OIL}") >= 0
    assert 0.06 < close < 0.15


@pytest.mark.parametrize(
    ("recorded", "taken"),
    [
        ({}, "pinhole=1,spacing=2.29um"),
        ({"magnification": 60}, "pinhole=1.84,spacing=4.22um"),
        ({"pinhole": 2}, "pinhole=2,spacing=4.59um"),
        ({"pinhole": 2, "spacing_um": 8}, "pinhole=2,spacing=8um"),
    ],
)
def test_a_common_disk_stands_in_with_a_note_and_the_description_repeats_the_psf(recorded, taken):
    psf = load_psf("auto", **VOXEL, optics=Optics("spinning-disk", 1.4, 0.52, 0.488, 1.515, **recorded))
    spec = psf.description.split()[0]
    assert spec.endswith(taken)
    assert any("CSU-X1" in note for note in psf.notes) == ("spacing_um" not in recorded)
    assert np.array_equal(load_psf(spec, **VOXEL).kernel, psf.kernel)


def test_a_spacing_that_no_disk_has_is_questioned():
    with pytest.raises(InputError, match="overlap"):
        load_psf(f"spinning-disk:{OIL},spacing=250nm", **VOXEL)
    assert "divide" in load_psf(f"spinning-disk:{OIL},pinhole=1,spacing=250um", **VOXEL).notes[0]
