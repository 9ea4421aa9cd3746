"""A finished PSF: its kernel, its sampling, where it came from, and what the user should know of it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dtgv_cli.common.notices import DOUBT, NOTE, Notice
from dtgv_cli.common.optics import Optics, Zernike
from dtgv_cli.psf.kernel import PixelSize
from dtgv_cli.psf.lean import widths_along_lean
from dtgv_cli.psf.transfer import Transfer


@dataclass(frozen=True)
class Psf:
    """A kernel that sums to 1, and what the user should know of its making.

    `notes` are warnings, and `description` is a line of information, such as the optics that were read.
    """

    kernel: np.ndarray
    notes: tuple[str, ...] = ()
    pixel_size_um: PixelSize | None = None
    z_step_um: float | None = None
    source: Literal["given", "metadata", "estimated"] = "given"
    description: str = ""
    spec: str | None = None
    """A text for `--psf` that gives this PSF again with no fit. It is None for a file or an array."""
    transfer: Transfer | None = None
    """The depth-dependent blur of a whole stack under an optical model. `kernel` is then the middle plane's PSF."""
    typed: Optics | None = None
    """The optics that were typed or recorded, where they leave the aberration to be fitted. Otherwise None."""
    doubts: tuple[str, ...] = ()
    """Those of the `notes` which say that this may be the wrong PSF."""
    lopsided: tuple[Zernike, Zernike] = (Zernike(), Zernike())
    """The coma and the astigmatism of an optical model."""

    @property
    def notices(self) -> list[Notice]:
        return [Notice("psf-note", note, DOUBT if note in self.doubts else NOTE) for note in self.notes]

    @property
    def aberration_waves(self) -> tuple[float, float] | None:
        """The RMS wavefront error without piston and defocus, at the first and the last plane."""
        if self.transfer is None:
            return None
        first, last = np.abs(self.transfer.waves(np.array([0, self.transfer.planes - 1]))).tolist()
        return round(first, 4), round(last, 4)

    @property
    def coma_waves(self) -> float:
        return self.lopsided[0].waves

    @property
    def astigmatism_waves(self) -> float:
        return self.lopsided[1].waves

    @property
    def fwhm_px(self) -> tuple[float, ...]:
        return widths_along_lean(self.kernel)
