"""From a pinhole as a file records it, mostly a diameter in micrometres, to its size in the specimen."""

import math
import re
from dataclasses import replace

from dtgv_cli.common.optics import Optics

# A square pinhole passes as much light as a round one that is this many times as wide.
_ROUND_PER_SQUARE_WIDTH = 2 / math.sqrt(math.pi)
# This is the magnification inside each scan head, found by words in the names of the microscope and its parts. The
# first match counts. The figures are those of SVI's pinhole calculator, and for Leica those of LIF's own Airy units.
_SCAN_HEADS = {
    r"LSM ?(510|5\b)|Pascal|\bHFT\b": 3.33,
    r"LSM ?700|555/639": 1.53 / _ROUND_PER_SQUARE_WIDTH,
    r"LSM ?(710|780|880)|\bMBS\b": 1.9048 / _ROUND_PER_SQUARE_WIDTH,
    r"\bSP ?[58]|Stellaris|Leica|\bHCX? PL": 3.0,
    r"FV ?1000|Olympus|\bUPL[AS]": 3.82 / _ROUND_PER_SQUARE_WIDTH,
    r"Zeiss|Apochromat|Neofluar": 1.9048 / _ROUND_PER_SQUARE_WIDTH,
    r"Nikon": 1.0,
}
# A smaller value is in Airy units, or measured in the specimen, or a mere default, and files do not say which.
_MIN_DIAMETER_UM = 10
_MAX_DIAMETER_UM = 2000
MIN_AIRY_UNITS = 0.01
MAX_AIRY_UNITS = 100


def with_pinhole(optics: Optics) -> Optics:
    """Set the pinhole in Airy units, and a disk's spacing, from `pinhole_record`.

    They depend on the modality, the aperture and the wavelength, so this is done again when the user types those.
    """
    optics = replace(optics, pinhole=None, pinhole_note="", spacing_um=None, magnification=None)
    record, is_disk = optics.pinhole_record, optics.modality == "spinning-disk"
    if record is None or not (is_disk or optics.modality == "confocal"):
        return optics
    recorded, power = record.diameter_um, record.magnification
    diameter = recorded if recorded and _MIN_DIAMETER_UM <= recorded <= _MAX_DIAMETER_UM else None
    if is_disk:
        spacing = None
        if re.search(r"CSU.?W1", record.instrument, re.I):
            spacing = 10 * (diameter or 50)
        elif re.search(r"CSU.?(X1|10|2[12])", record.instrument, re.I):
            diameter, spacing = diameter or 50, 253
        spacing = round(spacing / power, 2) if spacing and power else None
        optics = replace(optics, magnification=power, spacing_um=spacing)
    if record.airy_units or not (recorded or diameter) or not (optics.na and optics.wavelength_um):
        return replace(optics, pinhole=record.airy_units)
    if not (diameter and power):
        lack = "the objective's magnification is not recorded" if diameter else "it is too small or large to be µm"
        return replace(optics, pinhole_note=f"the file's pinhole of {recorded or diameter:g} is not used, since {lack}")
    heads = (factor for words, factor in _SCAN_HEADS.items() if re.search(words, record.instrument, re.I))
    relay = 1.0 if is_disk else next(heads, None)
    airy_units = diameter / (power * (relay or 1)) / (1.22 * optics.wavelength_um / optics.na)
    note = (
        f"the file's pinhole of {diameter:.3g} µm is taken as {airy_units:.2g} Airy units, but the file does not name "
        "the scan head, and many make it 2 to 3 times smaller; give what the microscope shows, as in confocal:pinhole=1"
    )
    is_possible = MIN_AIRY_UNITS <= airy_units <= MAX_AIRY_UNITS
    return replace(optics, pinhole=airy_units if is_possible else None, pinhole_note="" if relay else note)
