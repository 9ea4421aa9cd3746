"""The optics of an ND2 file's channels.

The nd2 library gives one point of the dye or of the first filter as the wavelength, so the spectra are read here.
"""

import re
from typing import Any

import nd2
from nd2.structures import Channel

from dtgv_cli.common.optics import Optics
from dtgv_cli.io.images.metadata import number
from dtgv_cli.io.images.recorded_optics import recorded_optics
from dtgv_cli.io.images.wavelengths import LONGEST_NM, SHORTEST_NM, Band, detected_wavelength, passed

# The first of a channel's flags that is here gives its modality.
_MODALITIES = {
    **dict.fromkeys(("brightfield", "phaseContrast", "diContrast", "transmitDetector"), "brightfield"),
    **dict.fromkeys(("SIM", "iSIM", "RCM", "VCS", "sora", "liveSR", "dsdConfocal"), "structured illumination"),
    "TIRF": "TIRF",
    "sweptFieldConfocalSlit": "slit-scanning",
    **dict.fromkeys(("multiphoton", "nonDescannedDetector"), "two-photon"),
    "spinningDiskConfocal": "spinning-disk",
    **dict.fromkeys(("laserScanConfocal", "sweptFieldConfocalPinhole"), "confocal"),
    "fluorescence": "widefield",
}
# A point of a spectrum is a sample, a rising edge or a falling edge. Any other kind is a peak.
_SAMPLE = 1
_RISING = 2
_FALLING = 3
_DISK = r"CSU|Yokogawa|X-?Light|Crest|Diskovery|Dragonfly|Spinning Dis[ck]"


def channel_optics(file: nd2.ND2File) -> list[Optics]:
    described = [] if file.is_legacy else file.metadata.channels or []
    if not described:
        return []
    picture = file._rdr._cached_raw_metadata().get("sPicturePlanes", {})  # type: ignore[attr-defined]
    planes = (picture.get("sPlaneNew") or picture.get("sPlane", {})).values()
    description = file.text_info.get("description", "")
    texts = re.split(r"^\s*Plane #\d+:", description, flags=re.M)[1:]
    if len(texts) != len(described):
        texts = [description] * len(described)
    settings = picture.get("sSampleSetting", {})
    return [
        _optics(entry, plane, settings.get(f"a{entry.channel.index}") or settings.get("a0", {}), text)
        for entry, plane, text in zip(described, planes, texts, strict=True)
    ]


def _optics(entry: Channel, plane: dict[str, Any], settings: dict[str, Any], text: str) -> Optics:
    """`text` is what NIS-Elements shows of the channel's devices."""
    microscope, lens, dye = entry.microscope, settings.get("pObjectiveSetting", {}), plane.get("pFluorescentProbe", {})
    filters = plane.get("pFilterPath", {}).get("m_pFilter", {}).values()
    exciting = passed(_bands(one.get("m_ExcitationSpectrum")) for one in filters)
    lasers = [nm for nm, power in re.findall(r"ExW:\s*(\d+); Power:\s*([\d.]+); (?:On|Active)", text) if float(power)]
    lights = lasers or [(start + end) / 2 for start, end in exciting if start > SHORTEST_NM and end < LONGEST_NM]
    bands = passed(_bands(one.get("m_EmissionSpectrum"), half_width=10) for one in filters)
    emission = detected_wavelength(_peak(dye.get("m_EmissionSpectrum")), bands, lights)

    modality = next((modality for flag, modality in _MODALITIES.items() if flag in microscope.modalityFlags), None)
    doubts: tuple[str, ...] = ()
    if modality in ("widefield", "spinning-disk") and re.search(_DISK, text):
        modality, doubts = _behind_a_disk(modality, text)
    if modality == "widefield" and not emission:
        # Fluorescence is the flag's default, so transmitted light often has it.
        doubts += ("it is flagged as fluorescence but has no emission wavelength, so it may be brightfield",)
    network = re.search(r"(Denoise|Clarify)\.ai ON", text + settings.get("sSpecSettings", ""))
    disk = re.search(r"Disk (?:Position|Changer)\W.*?(\d+) ?[µμu]m", text) if modality == "spinning-disk" else None
    power = number(lens.get("dObjectiveMag"), 1) or microscope.objectiveMagnification
    return recorded_optics(
        entry.channel.name,
        modality,
        na=number(lens.get("dObjectiveNA"), 0.01) or microscope.objectiveNumericalAperture,
        emission_nm=emission,
        excitation_nm=_peak(dye.get("m_ExcitationSpectrum")),
        lasers_nm=lights,
        immersion=number(lens.get("dRefractIndex"), 1) or microscope.immersionRefractiveIndex,
        pinhole_um=disk[1] if disk else microscope.pinholeDiameterUm,
        magnification=power and power * (number(settings.get("dObjectiveToPinholeZoom"), 0.1, 10) or 1),
        instrument=" ".join(["Nikon", *re.findall(r"CSU\S+", text)]),
        doubts=doubts,
        processing=f"it was already processed by {network[1]}.ai" if network else "",
    )


def _behind_a_disk(flagged: str, text: str) -> tuple[str, tuple[str, ...]]:
    """A camera is flagged as widefield whatever stands before it. Only the list of devices tells."""
    state = " ".join(re.findall(r"(?:Observation Mode|Disk (?:Position|Changer)\)?):([^\r\n]*)", text))
    if re.search(r"\b(BF|Bright ?field|Wide ?field|WF|Bypass|Non-?confocal|Out)\b", state, re.I):
        return "widefield", ()
    if "sora" in state.lower():
        return "structured illumination", ()
    if flagged == "spinning-disk" or re.search(r"confocal|\d ?[µμu]m", state, re.I):
        return "spinning-disk", ()
    return flagged, ("it is flagged as widefield, but lists a spinning disk that may have been in the light path",)


def _points(spectrum: dict[str, Any] | None) -> list[tuple[float, int, float]]:
    """The wavelength, kind and value of each, from blue to red."""
    return sorted(
        (nm, point.get("eType", 0), point.get("dTValue", 0.0))
        for point in (spectrum or {}).get("pPoint", {}).values()
        if (nm := number(point.get("dWavelength") or point.get("uiWavelength"), 200, 2500))
    )


def _peak(spectrum: dict[str, Any] | None) -> float | None:
    points = _points(spectrum)
    if {kind for _, kind, _ in points} == {_RISING, _FALLING}:
        return (points[0][0] + points[-1][0]) / 2
    return max(points, key=lambda point: point[2])[0] if points else None


def _bands(spectrum: dict[str, Any] | None, half_width: float = 0) -> list[Band]:
    """A filter is given by its edges, by a sampled curve, or by the middle of each band."""
    points = _points(spectrum)
    half = max((value for _, _, value in points), default=0) / 2
    found, start = list[Band](), None
    for nm, kind, value in points:
        if kind == _RISING or (kind == _SAMPLE and value >= half):
            start = start or nm
        elif kind == _FALLING or (kind == _SAMPLE and start):
            found.append((start or SHORTEST_NM, nm))
            start = None
        elif kind != _SAMPLE and not start:
            found.append((nm - half_width, nm + half_width))
    if start:
        found.append((start, points[-1][0] if points[-1][1] == _SAMPLE else LONGEST_NM))
    return found
