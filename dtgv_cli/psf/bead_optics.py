"""The aberration of a measured bead: the least-squares fit of the vectorial model to its image through the focus.

The fit also finds the PSF's lateral and axial scale, and a blur for the bead's own size. So it needs neither the voxel
nor the wavelength, and an objective that falls short of its aperture does not pass for aberrated.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from dtgv_cli.common.optics import Optics, Zernike
from dtgv_cli.psf.diffraction import Instrument, radial_profiles
from dtgv_cli.psf.kernel import full_widths_at_half_maximum
from dtgv_cli.psf.lopsided import summed_over_pixels

# This NA over the immersion's index stands in where the file records neither.
_USUAL_SINE = 0.88
# The fit sees so many full widths to each side of the bead, along z and across.
_REACH_WIDTHS = 2.5, 3.0
# A finely sampled bead is thinned to about so many samples in a full width, along z and across.
_SAMPLES_PER_WIDTH = 2.0, 3.0
# The full width across of a PSF with no aberration, in units of wavelength / NA.
_WIDTH_UNITS = 0.5
# The square root of the bead plus this share of its peak is fitted, so that the faint rings count too.
_PEDESTAL = 0.03
_FINITE_STEP = 0.004
_MOST_EVALUATIONS = 12
_MOST_WAVES = 0.5
# A term counts if it has so many waves, and if its mirror image leaves so many times the error.
_LEAST_WAVES = 0.02
_LEAST_MIRROR_ERROR = 1.2
# The model does not describe a bead of whose variance it leaves more than this share.
_MOST_UNEXPLAINED = 0.1


@dataclass(frozen=True)
class BeadAberration:
    """In waves RMS. A term that the bead does not clearly show is 0."""

    spherical: float
    coma: Zernike
    astigmatism: Zernike


class _Model:
    """Its values are the five Zernike terms, the logarithms of two scales, the centre, and the blur, in this order."""

    TERMS = slice(0, 1), slice(1, 3), slice(3, 5)

    def __init__(self, kernel: np.ndarray, instrument: Instrument, aspect: float) -> None:
        self._instrument, (length, height, width) = instrument, full_widths_at_half_maximum(kernel)
        widths, places = (length, math.sqrt(height * width / aspect), math.sqrt(height * width * aspect)), []
        for axis, (side, full) in enumerate(zip(kernel.shape, widths, strict=True)):
            stride = max(int(full / _SAMPLES_PER_WIDTH[min(axis, 1)]), 1)
            count = min(math.ceil(_REACH_WIDTHS[min(axis, 1)] * full), (side - 1) // 2) // stride
            places.append(stride * np.arange(-count, count + 1))
        self.bead = (
            kernel[np.ix_(*(at + side // 2 for at, side in zip(places, kernel.shape, strict=True)))] / kernel.max()
        )
        # From here on, lengths count in the bead's full widths.
        self._places = [at / full for at, full in zip(places, widths, strict=True)]
        self._pixels = 1 / widths[1], 1 / widths[2]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        spherical, *lopsided, axial, across, z, y, x, blur = values.tolist()
        coma, astigmatism = (
            Zernike(max(math.hypot(a, b), 1e-6), math.degrees(math.atan2(b, a)) / order)
            for order, (a, b) in enumerate((lopsided[:2], lopsided[2:]), 1)
        )
        instrument = replace(self._instrument, spherical=spherical, coma=coma, astigmatism=astigmatism)
        unit = math.exp(across) * _WIDTH_UNITS * instrument.wavelength / instrument.na
        # Two points along each side of a pixel stand for its area.
        rows, columns = (
            unit * (at[:, None] - centre + np.array([-0.29, 0.29]) * pixel)
            for at, centre, pixel in zip(self._places[1:], (y, x), self._pixels, strict=True)
        )
        distance, spacing = np.hypot(rows[:, :, None, None], columns), instrument.wavelength / instrument.na / 16
        foci = (self._places[0] - z) * math.exp(axial) * instrument.axial_scale
        table = radial_profiles(
            instrument, np.arange(0, distance.max() + 2 * spacing, spacing), foci, np.zeros(len(foci))
        )
        image = summed_over_pixels(table, distance / spacing, np.arctan2(rows[:, :, None, None], columns))
        for axis in (1, 2):
            # A Gaussian's spectrum is smooth in its variance, even where that is far below a sample.
            sigma = math.sqrt(blur) / (self._places[axis][1] - self._places[axis][0])
            spectrum = scipy.ndimage.fourier_gaussian(np.fft.fft(image, axis=axis), np.eye(3)[axis] * sigma)
            image = np.fft.ifft(spectrum, axis=axis).real
        image *= np.vdot(image, self.bead) / np.vdot(image, image)
        return (np.sqrt(np.maximum(image, 0) + _PEDESTAL) - np.sqrt(self.bead + _PEDESTAL)).ravel()

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        here = self.residuals(values)
        return (
            np.transpose([self.residuals(values + step) - here for step in _FINITE_STEP * np.eye(len(values))])
            / _FINITE_STEP
        )


def bead_aberration(kernel: np.ndarray, modality: str, optics: Optics, aspect: float = 1.0) -> BeadAberration | None:
    """None if the model does not describe this bead. `aspect` is a pixel's height over its width."""
    if min(kernel.shape) < 5:
        return None
    is_known = optics.na and optics.immersion and optics.na < optics.immersion
    sine = optics.na / optics.immersion if is_known else _USUAL_SINE  # type: ignore[operator]
    # Only the ratios of these values matter.
    model = _Model(kernel, Instrument(modality, sine, 0.52, 0.47, 1.0, 1.0, 0.0, optics.pinhole or 1.0), aspect)
    high = np.array([*[_MOST_WAVES] * 5, 1, 1, 2, 1, 1, 0.2])
    start, low = np.append(np.zeros(10), 0.005), np.append(-high[:-1], 0)
    fit = scipy.optimize.least_squares(
        model.residuals, start, model.jacobian, (low, high), "dogbox", ftol=0.01, max_nfev=_MOST_EVALUATIONS
    )
    if np.mean(fit.fun**2) > _MOST_UNEXPLAINED * np.sqrt(model.bead + _PEDESTAL).var():
        return None
    found = fit.x.copy()
    for term in model.TERMS:
        mirrored = fit.x.copy()
        mirrored[term] *= -1
        is_clear = np.sum(model.residuals(mirrored) ** 2) > _LEAST_MIRROR_ERROR * np.sum(fit.fun**2)
        found[term] *= is_clear and np.linalg.norm(fit.x[term]) > _LEAST_WAVES
    spherical, coma, astigmatism = (complex(*found[term]) for term in model.TERMS)
    return BeadAberration(round(spherical.real, 3) + 0, Zernike.of(coma, 1), Zernike.of(astigmatism, 2))
