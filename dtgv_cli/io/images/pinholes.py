"""From a pinhole's diameter in micrometres, as most files give it, to its size in the specimen."""

import math
import re
from dataclasses import replace

from dtgv_cli.common.optics import Optics
from dtgv_cli.io.images.metadata import number

# A square pinhole passes as much light as a round one that is this much wider.
_SQUARE = 2 / math.sqrt(math.pi)
# The magnification inside each scan head, by words in the names of the microscope and its parts. The first that fits
# counts. The figures are those of SVI's pinhole calculator, and for Leica those of LIF's own Airy units.
_SCAN_HEADS = {
    r"LSM ?(510|5\b)|Pascal|\bHFT\b": 3.33,
    r"LSM ?700|555/639": 1.53 / _SQUARE,
    r"LSM ?(710|780|880)|\bMBS\b": 1.9048 / _SQUARE,
    r"\bSP ?[58]|Stellaris|Leica|\bHCX? PL": 3.0,
    r"FV ?1000|Olympus|\bUPL[AS]": 3.82 / _SQUARE,
    r"Zeiss|Apochromat|Neofluar": 1.9048 / _SQUARE,
    r"Nikon": 1.0,
}
# Smaller values are in Airy units, or in the specimen, or mere defaults, and files do not say which.
_DIAMETERS_UM = (10, 2000)


def with_pinhole(optics: Optics, diameter_um: object, magnification: object, instrument: str) -> Optics:
    """Adds the pinhole, unless it is known in Airy units, and a disk's spacing."""
    recorded, power = number(diameter_um, 1e-9), number(magnification, 1, 1000)
    diameter, relay = number(recorded, *_DIAMETERS_UM), None
    if optics.modality == "spinning-disk":
        relay, spacing = 1.0, None
        if re.search(r"CSU.?W1", instrument, re.I):
            spacing = 10 * (diameter or 50)
        elif re.search(r"CSU.?(X1|10|2[12])", instrument, re.I):
            diameter, spacing = diameter or 50, 253
        spacing = round(spacing / power, 2) if spacing and power else None
        optics = replace(optics, magnification=power, spacing_um=spacing)
    elif optics.modality != "confocal":
        return replace(optics, pinhole=None)
    if optics.pinhole or not (recorded or diameter) or not (optics.na and optics.wavelength_um):
        return optics
    if not (diameter and power):
        lack = "the objective's magnification is not recorded" if diameter else "it is too small or large to be µm"
        return replace(optics, pinhole_note=f"the file's pinhole of {recorded or diameter:g} is not used, since {lack}")
    relay = relay or next((factor for words, factor in _SCAN_HEADS.items() if re.search(words, instrument, re.I)), None)
    airy_units = diameter / (power * (relay or 1)) / (1.22 * optics.wavelength_um / optics.na)
    note = (
        f"the file's pinhole of {diameter:.3g} µm is taken as {airy_units:.2g} Airy units, but the file does not name "
        "the scan head, and many make it 2 to 3 times smaller; give what the microscope shows, as in confocal:pinhole=1"
    )
    return replace(optics, pinhole=number(airy_units, 0.01, 100), pinhole_note="" if relay else note)
