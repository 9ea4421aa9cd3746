"""A channel's optics in OME-XML, from the parts of its own image's instrument."""

from collections.abc import Iterable
from functools import lru_cache
from xml.etree.ElementTree import Element

from dtgv_cli.common.optics import Optics
from dtgv_cli.io.images.metadata import microns
from dtgv_cli.io.images.processing import processing_by_name
from dtgv_cli.io.images.recorded_optics import converted_modality, medium_in_use, recorded_optics
from dtgv_cli.io.images.wavelengths import Band, band, detected_wavelength, passed

# These are the values of AcquisitionMode that dtgv knows. Any other is named as it stands, and fits no model.
_MODALITIES = {
    "WideField": "widefield",
    "LaserScanningConfocalMicroscopy": "confocal",
    "LaserScanningConfocal": "confocal",
    "SpinningDiskConfocal": "spinning-disk",
    "MultiPhotonMicroscopy": "two-photon",
    "SecondHarmonicGenerationImaging": "two-photon",
    "BrightField": "brightfield",
    "SPIM": "light-sheet",
    "Other": None,
}
_TRANSMITTED = (
    "Brightfield",
    "Phase",
    "DIC",
    "HoffmanModulation",
    "ObliqueIllumination",
    "PolarizedLight",
    "Darkfield",
)


def channel_optics(channel: Element, image: Element, ome: Element) -> Optics:
    instruments = ome.findall("{*}Instrument")
    instruments = _referred(instruments, image.iterfind("{*}InstrumentRef")) or instruments
    parts = [part for instrument in instruments for part in instrument]
    settings = image.find("{*}ObjectiveSettings")
    objectives = _referred(parts, image.iterfind("{*}ObjectiveSettings")) or [
        objective for instrument in instruments for objective in instrument.iterfind("{*}Objective")
    ]
    lens = objectives[0].attrib if len(objectives) == 1 else {}
    setting = {} if settings is None else settings.attrib

    mode = channel.get("AcquisitionMode", "Other")
    modality = _MODALITIES.get(mode, mode)
    if channel.get("IlluminationType") == "Transmitted" or channel.get("ContrastMethod") in _TRANSMITTED:
        modality = "brightfield"
    elif channel.get("IlluminationType") == "NonLinear" and modality in (None, "confocal"):
        modality = "two-photon"
    names = [one.get("Name", "") for one in image.iterfind("{*}Pixels/{*}Channel")]
    modality = converted_modality(modality, channel.get("Name", ""), names)
    detectors = channel.findall("{*}DetectorSettings")
    described = (text for part in (*detectors, *_referred(parts, detectors)) for text in part.attrib.values())
    if modality in (None, "confocal") and "airyscan" in " ".join(described).lower():
        modality = "Airyscan"
    lasers, excitation = _lasers(channel, parts), _nanometres(channel, "ExcitationWavelength")
    return recorded_optics(
        channel.get("Name", ""),
        modality,
        na=lens.get("LensNA"),
        emission_nm=_nanometres(channel, "EmissionWavelength")
        or detected_wavelength(None, _bands(channel, parts), lasers or [excitation]),
        excitation_nm=excitation,
        lasers_nm=lasers,
        pinhole_um=microns(channel.get("PinholeSize"), channel.get("PinholeSizeUnit", "um")),
        magnification=lens.get("NominalMagnification") or lens.get("CalibratedMagnification"),
        instrument=_names(parts),
        processing=processing_by_name(image.get("Name", ""), _image_names(ome)),
        **medium_in_use(setting.get("RefractiveIndex"), setting.get("Medium", ""), None, lens.get("Immersion", "")),
    )


@lru_cache(maxsize=1)
def _image_names(ome: Element) -> frozenset[str]:
    """The names are cached, since every channel of every well of a plate asks for them."""
    return frozenset(image.get("Name", "") for image in ome.iterfind("{*}Image"))


def _referred(parts: Iterable[Element], references: Iterable[Element]) -> list[Element]:
    wanted = {reference.get("ID") for reference in references} - {None}
    return [part for part in parts if part.get("ID") in wanted]


def _nanometres(element: Element, key: str) -> float | None:
    length = microns(element.get(key), element.get(f"{key}Unit", "nm"))
    return length and 1000 * length


def _lasers(channel: Element, parts: list[Element]) -> list[float]:
    """The wavelength that was set, or else the source's own. Before 2016 that was in a child of the source."""
    settings = channel.findall("{*}LightSourceSettings")
    holders = [*settings, *(element for source in _referred(parts, settings) for element in source.iter())]
    return [nm for holder in holders if (nm := _nanometres(holder, "Wavelength"))][:1]


def _bands(channel: Element, parts: list[Element]) -> list[Band]:
    paths = [*channel.iterfind("{*}LightPath"), *_referred(parts, channel.iterfind("{*}FilterSetRef"))]
    filters = _referred(parts, (reference for path in paths for reference in path.iterfind("{*}EmissionFilterRef")))
    ranges = (edges for one in filters for edges in one.iterfind("{*}TransmittanceRange"))
    return passed(band(_nanometres(edges, "CutIn"), _nanometres(edges, "CutOut")) for edges in ranges)


def _names(parts: list[Element]) -> str:
    """The names of the parts that may tell the scan head. A camera or a laser is often of another maker."""
    telling = (part for part in parts if part.tag.rpartition("}")[2] in ("Microscope", "Objective", "Dichroic"))
    return " ".join(part.get(key, "") for part in telling for key in ("Manufacturer", "Model"))
