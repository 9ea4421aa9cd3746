"""A file's record of a channel's optics, checked before it is believed."""

import re
from collections.abc import Iterable
from typing import Any

from dtgv_cli.common.optics import MODELLED, Optics, PinholeRecord
from dtgv_cli.io.images.metadata import number
from dtgv_cli.io.images.wavelengths import LONGEST_NM, SHORTEST_NM, TWO_PHOTON_NM, exciting_laser
from dtgv_cli.psf.pinholes import MAX_AIRY_UNITS, MIN_AIRY_UNITS, with_pinhole

_MEDIA = {"air": 1.0, "dry": 1.0, "water": 1.333, "glyc": 1.46, "sil": 1.406, "oil": 1.515}
# Zeiss names a channel after its detector. Light that reaches a non-descanned detector has not passed the pinhole.
ZEISS_DETECTORS = {"ChD": "brightfield", "ChA": "Airyscan", "NDD": "two-photon"}
# These words mean transmitted light wherever they stand in a name.
_TRANSMITTED_WORD = r"(?<![a-z])(bright ?field|bf|dic|transmitted|transmission|t[- ]?pmt|esid|phase ?contrast)(?![a-z])"
# These mean it only as the whole name.
_TRANSMITTED_NAME = r"(td|tl|trans|bright|phase|ph ?[1-3]|(?-i:DIA|Dia))([\W_]+t?\d+x?)*"
# Two photons of a laser beyond this multiple of the emission's wavelength have too little energy to excite the dye.
_MAX_TWO_PHOTON_WAVELENGTH_RATIO = 2.3


def recorded_optics(
    name: str,
    modality: str | None,
    *,
    na: object = None,
    emission_nm: object = None,
    excitation_nm: object = None,
    lasers_nm: Iterable[object] = (),
    immersion: object = None,
    medium: str | None = None,
    pinhole: object = None,
    pinhole_um: object = None,
    magnification: object = None,
    instrument: str = "",
    doubts: tuple[str, ...] = (),
    processing: str = "",
) -> Optics:
    """Values may be text. One that no microscope could have, such as 0 or -1, is taken as not recorded.

    `excitation_nm` is often the dye's peak, so `lasers_nm`, the lines that were on, go before it. `immersion` is a
    refractive index, and the name of the `medium` stands in for it. `pinhole` is in Airy units. `pinhole_um` stands in
    for it, with the objective's `magnification` and the names of the `instrument` and its parts.
    """
    aperture = number(na, 0.01, 1.7)
    emission, excitation = number(emission_nm, SHORTEST_NM, LONGEST_NM), number(excitation_nm, 200, 2500)
    laser = exciting_laser(lasers_nm, emission, modality == "two-photon")
    is_of_another_channel = laser and emission and emission <= laser <= TWO_PHOTON_NM
    if not excitation or (laser and modality != "widefield" and not is_of_another_channel):
        excitation = laser
    indices = [index for index in (number(immersion, 1, 1.8), _index_of(medium)) if index]
    if indices[1:] and indices[0] == 1 < indices[1]:
        indices.pop(0)  # Exactly 1 is the default of many programs.
    index = next((index for index in indices if index > (aperture or 0)), None)
    if indices and not index:
        doubts += (f"its immersion index of {indices[0]:g} is impossible with an NA of {aperture:g}",)

    if modality in (None, *MODELLED):
        if re.search(_TRANSMITTED_WORD, name, re.I) or re.fullmatch(_TRANSMITTED_NAME, name.strip(), re.I):
            doubts += (f"it is recorded as fluorescence, but its name, {name}, means transmitted light",) * bool(
                modality
            )
            modality = "brightfield"
        elif modality == "two-photon":
            if excitation and excitation <= max(TWO_PHOTON_NM, emission or 0):
                doubts += (f"it gives only the dye's {excitation:g} nm, and not the two-photon laser's wavelength",)
                excitation = None
        elif emission and excitation and excitation >= emission:
            if modality == "confocal" and excitation > max(TWO_PHOTON_NM, 1.2 * emission):
                modality = "two-photon"
                doubts += (f"it is recorded as confocal, but an excitation at {excitation:g} nm means two photons",)
            else:
                doubts += (f"its emission at {emission:g} nm is not above its excitation at {excitation:g} nm",)
    if modality == "two-photon" and emission and (excitation or 0) > _MAX_TWO_PHOTON_WAVELENGTH_RATIO * emission:
        doubts += (f"an emission at {emission:g} nm from a laser at {excitation:g} nm means three photons",)
    sizes = number(pinhole, MIN_AIRY_UNITS, MAX_AIRY_UNITS), number(pinhole_um, 1e-9), number(magnification, 1, 1000)
    optics = Optics(
        modality=modality,
        na=aperture,
        wavelength_um=emission and emission / 1000,
        excitation_um=excitation and excitation / 1000,
        immersion=index,
        doubts=doubts,
        pinhole_record=PinholeRecord(*sizes, instrument) if any(sizes) else None,
        processing=processing,
    )
    return with_pinhole(optics)


def medium_in_use(set_index: object, set_medium: str, lens_index: object, lens_medium: str) -> dict[str, Any]:
    """`immersion` and `medium`. What was set for the image goes before what the objective was designed for."""
    if not _index_of(set_medium):
        set_medium = lens_medium
    is_designed = _index_of(set_medium) == _index_of(lens_medium)
    return {"immersion": number(set_index, 1, 1.8) or (lens_index if is_designed else None), "medium": set_medium}


def converted_modality(recorded: str | None, name: str, channel_names: Iterable[str]) -> str | None:
    """The modality of a channel that was converted from Zeiss's files, and kept the name of its detector.

    OME and Imaris have no mode for an Airyscan. A ChB shows that the channels are merely lettered.
    """
    if recorded not in (None, "confocal") or any(re.match(r"ChB\b", other) for other in channel_names):
        return recorded
    detector = re.fullmatch(r"(ChA|ChD|NDD)[ _]?R?\d*#?(-T\d+)?", name.strip())
    return ZEISS_DETECTORS[detector[1]] if detector else recorded


def _index_of(medium: str | None) -> float | None:
    return next((index for word, index in _MEDIA.items() if (medium or "").strip().lower().startswith(word)), None)


def if_any(optics: list[Optics], samples: int = 1) -> tuple[Optics, ...]:
    """`Series.optics`, in which each sample of a colour camera is a channel. Empty where nothing is recorded."""
    return tuple(one for one in optics for _ in range(samples)) if set(optics) - {Optics()} else ()
