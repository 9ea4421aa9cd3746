"""The optics of one channel, as a file records them or a user types them."""

import cmath
import math
from dataclasses import dataclass

MODELLED = ("widefield", "confocal", "spinning-disk", "two-photon")


@dataclass(frozen=True)
class Zernike:
    """Coma or astigmatism, in waves RMS. Its angle is counted as `--direction` counts it."""

    waves: float = 0.0
    degrees: float = 0.0

    @classmethod
    def of(cls, components: complex, order: int) -> "Zernike":
        """From its cosine and sine terms, rounded as they are printed. Coma has the order 1, and astigmatism 2."""
        waves = round(abs(components), 3)
        return cls(waves, round(math.degrees(cmath.phase(components)) / order) + 0.0 if waves else 0.0)

    def __str__(self) -> str:
        """As `--psf` takes it."""
        return f"{self.waves:.10g}@{self.degrees:.10g}"


@dataclass(frozen=True)
class PinholeRecord:
    """What a file says of a pinhole. Its size in the specimen also depends on the kind of microscope."""

    airy_units: float | None = None
    diameter_um: float | None = None
    magnification: float | None = None
    """The objective's magnification."""
    instrument: str = ""
    """The names of the microscope and its parts, which may tell the scan head or the disk."""


@dataclass(frozen=True)
class Optics:
    """None stands for what is not known. Lengths are in micrometres."""

    modality: str | None = None
    """One of `MODELLED`, or the name of a kind that no model fits, such as brightfield, light-sheet or Airyscan."""
    na: float | None = None
    wavelength_um: float | None = None
    """Of the emission."""
    excitation_um: float | None = None
    immersion: float | None = None
    """The refractive index of the immersion medium."""
    sample: float | None = None
    """The refractive index of the specimen."""
    depth_um: float | None = None
    """Of the focus, below the cover slip."""
    pinhole: float | None = None
    """Its diameter in Airy units."""
    doubts: tuple[str, ...] = ()
    """Why the file's record should not be trusted."""
    spacing_um: float | None = None
    """Between the pinholes of a spinning disk, in the specimen."""
    magnification: float | None = None
    """From the specimen to a spinning disk. It gives the size of a disk that the file does not name."""
    pinhole_note: str = ""
    """What had to be assumed to turn the recorded pinhole into Airy units, or why it could not be."""
    spherical: float | None = None
    """Spherical aberration at every depth, in waves RMS."""
    pinhole_record: PinholeRecord | None = None
    processing: str = ""
    """The evidence that the image is already deconvolved or denoised, so that these optics no longer describe it."""
    coma: Zernike | None = None
    astigmatism: Zernike | None = None
