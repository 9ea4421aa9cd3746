"""The aberration that all channels of a specimen share, and what the user is told of it. optics_fit.py finds it."""

from dataclasses import dataclass, replace

from dtgv_cli.common.optics import Optics, Zernike
from dtgv_cli.psf.aberration_words import SPHERICAL_CAUSE, lopsided_in_words
from dtgv_cli.psf.microscope import with_instrument
from dtgv_cli.psf.result import Psf
from dtgv_cli.psf.transfer import Transfer

# A slightly wider PSF also predicts a smooth specimen better, so an unclear aberration below this is no cause for
# doubt.
_LEAST_DOUBTED_WAVES = 0.2


@dataclass(frozen=True)
class Aberration:
    """Lengths are in micrometres. The Zernike terms are the RMS of the optical path, which all colours share."""

    sample: float = 0.0
    depth: float = 0.0
    """Of the middle plane. It is negative where the planes run towards the cover slip, and 0 without a mismatch."""
    spherical: float = 0.0
    coma: complex = 0j
    astigmatism: complex = 0j

    def transfer_of(self, psf: Psf) -> Transfer:
        """What was typed stays. The rest is rounded, so that the printed spec gives this very PSF."""
        assert psf.transfer is not None
        instrument, typed = psf.transfer.instrument, psf.typed or Optics()
        is_placed, wavelength = self.depth or typed.depth_um is not None, instrument.wavelength
        instrument = replace(
            instrument,
            sample=(is_placed and (typed.sample or round(self.sample, 3))) or instrument.immersion,
            depth=round(self.depth, 2) if typed.depth_um is None else typed.depth_um,
            spherical=round(self.spherical / wavelength, 3) + 0 if typed.spherical is None else typed.spherical,
            coma=typed.coma or Zernike.of(self.coma / wavelength, 1),
            astigmatism=typed.astigmatism or Zernike.of(self.astigmatism / wavelength, 2),
        )
        return replace(psf.transfer, instrument=instrument)


@dataclass(frozen=True)
class FittedOptics:
    aberration: Aberration
    """Only the terms for which the evidence is clear."""
    is_placed: bool = False
    """Whether the data fix the specimen's index and depth, and not only the waves that the two give together."""
    unclear: Aberration | None = None
    """A spherical aberration that explains the stack better than none, but not clearly enough to be used."""

    def applied_to(self, psf: Psf) -> Psf:
        transfer = self.aberration.transfer_of(psf)
        if self.aberration == Aberration():
            fitted = replace(psf, description=f"{psf.description}; the fit found no clear aberration")
        else:
            fitted = with_instrument(psf, transfer.instrument)
            fitted = replace(fitted, description=self._in_words(fitted))
        hinted = self.unclear and replace(psf, transfer=self.unclear.transfer_of(psf)).aberration_waves
        if (waves := max(hinted or (0,))) < _LEAST_DOUBTED_WAVES:
            return fitted
        doubt = (
            f"the stack hints at a spherical aberration of up to {waves:.1f} waves, but too faintly to be used; "
            "if you know the specimen's index and depth, add them to --psf, as in sample=1.36,depth=10um"
        )
        return replace(fitted, notes=(*fitted.notes, doubt), doubts=(*fitted.doubts, doubt))

    def _in_words(self, fitted: Psf) -> str:
        assert fitted.transfer is not None
        found, instrument, sentences = self.aberration, fitted.transfer.instrument, []
        first, last = fitted.aberration_waves or (0, 0)
        if found.depth:
            way = "towards" if instrument.depth < 0 else "away from"
            place = f"of index {instrument.sample:.2f}, with the middle plane {abs(instrument.depth):.1f} µm deep"
            specimen = place if self.is_placed else "whose index is not the immersion medium's"
            sentences.append(
                f"{first:.2f} waves of spherical aberration in the first plane and {last:.2f} in the last, as in a "
                f"specimen {specimen}, and planes that run {way} the cover slip; an immersion or a mountant of a "
                "closer index lessens it"
            )
        elif found.spherical:
            sentences.append(f"{first:.2f} waves of spherical aberration, {SPHERICAL_CAUSE}")
        sentences += lopsided_in_words(
            instrument.coma if found.coma else Zernike(), instrument.astigmatism if found.astigmatism else Zernike()
        )
        words = f"fitted to the stack: {'. Also '.join(sentences)}. "
        if found.depth and not self.is_placed:
            words += "The data do not fix the index and the depth, which in the spec only stand for those waves. "
        return f"{words}To treat a whole folder alike, give --psf {fitted.spec}"
