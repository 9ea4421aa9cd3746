"""What instruments put into TIFF tags of their own: FEI and Zeiss SEMs, STK, LSM, Olympus SIS and DigitalMicrograph."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import TiffFile, TiffPage

from dtgv_cli.common.optics import Optics
from dtgv_cli.io.images.metadata import microns, number, pixel_size, seconds
from dtgv_cli.io.images.recorded_optics import ZEISS_DETECTORS, if_any, recorded_optics
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.tiff.pages import Pages, kind_of
from dtgv_cli.io.images.wavelengths import band, bands_in, detected_wavelength

# Zeiss's older "Pixel Size" is that of an image this wide, whatever the real width.
_ZEISS_REFERENCE_WIDTH_PIXELS = 1024
_OLYMPUS_SIS_TAG = 33560
# DigitalMicrograph has a tag for each of z, y and x.
_DIGITAL_MICROGRAPH_UNITS = (65005, 65004, 65003)
_DIGITAL_MICROGRAPH_SCALES = (65011, 65010, 65009)


def with_instrument_metadata(series: Series, page: TiffPage) -> Series:
    """`page` is the first of the series."""
    tiff = page.parent
    if tiff.is_fei:
        return _fei(series, tiff.fei_metadata or {})
    if tiff.is_sem:
        return _zeiss_sem(series, tiff.sem_metadata or {})
    if tiff.is_stk:
        return _stk(series, tiff.stk_metadata or {})
    if tiff.is_lsm:
        return _lsm(series, tiff.lsm_metadata or {})
    if _OLYMPUS_SIS_TAG in page.tags:
        return _olympus_sis(series, page.tags.valueof(_OLYMPUS_SIS_TAG))
    if _DIGITAL_MICROGRAPH_UNITS[-1] in page.tags:
        return _digital_micrograph(series, page)
    return series


def display_copies(pages: Pages) -> list[int]:
    """Olympus SIS puts an 8-bit picture before the counts, for programs that read only one page. Gives its offset."""
    if len(pages) < 2:
        return []
    first, second = pages.keyframes[:2]
    is_copy = first.shaped[2:4] == second.shaped[2:4] and first.bitspersample == 8 and kind_of(first) != kind_of(second)
    return [first.offset] if is_copy and _OLYMPUS_SIS_TAG in second.tags and _OLYMPUS_SIS_TAG not in first.tags else []


def lsm_positions(tiff: TiffFile) -> list[tuple[float | None, float, float]]:
    """The position of each tile at each stage position, with the tiles as the slower axis."""
    metadata = tiff.lsm_metadata or {}
    tiles, stages = (
        np.reshape(metadata.get(key, []), (-1, 3)) if metadata.get(count, 0) > 1 else np.zeros((1, 3))
        for key, count in (("TilePositions", "DimensionM"), ("Positions", "DimensionP"))
    )
    places = [tuple((1e6 * (tile + stage))[::-1].tolist()) for tile in tiles for stage in stages]
    return places if len(places) > 1 else []


def _olympus_sis(series: Series, metadata: object) -> Series:
    values = metadata if isinstance(metadata, dict) else {}
    y, x = (microns(values.get(f"pixelsize{axis}"), "m") for axis in "yx")
    # An image without a calibration has pixels of one metre.
    return series if x == 1e6 else replace(series, pixel_size_um=pixel_size(y, x) or series.pixel_size_um)


def _digital_micrograph(series: Series, page: TiffPage) -> Series:
    """The unit of a diffraction pattern, 1/nm, gives no pixel size."""
    pairs = zip(_DIGITAL_MICROGRAPH_SCALES, _DIGITAL_MICROGRAPH_UNITS, strict=True)
    z, y, x = (microns(page.tags.valueof(scale), page.tags.valueof(unit)) for scale, unit in pairs)
    return replace(series, pixel_size_um=pixel_size(y, x) or series.pixel_size_um, z_step_um=z or series.z_step_um)


def _fei(series: Series, metadata: dict[str, Any]) -> Series:
    """The banner is added below the scan, whose size the metadata give."""
    scan, image = metadata.get("Scan", {}), metadata.get("Image", {})
    height, width = series.plane_shape
    if image.get("ResolutionX", width) == width and "ResolutionY" in image:
        rows = height - int(image["ResolutionY"])
    else:
        rows = int(metadata.get("PrivateFei", {}).get("DatabarHeight") or 0)
    size = pixel_size(microns(scan.get("PixelHeight"), "m"), microns(scan.get("PixelWidth"), "m"))
    return replace(series, pixel_size_um=size or series.pixel_size_um, banner_rows=rows if 0 < rows < height else 0)


def _zeiss_sem(series: Series, metadata: dict[str, Any]) -> Series:
    def length(key: str) -> float | None:
        entry = metadata.get(key, ())
        return microns(*entry[1:]) if len(entry) == 3 else None

    reference = length("ap_pixel_size")
    size = length("ap_image_pixel_size") or (
        reference and reference * _ZEISS_REFERENCE_WIDTH_PIXELS / series.plane_shape[1]
    )
    rows = _drawn_banner_rows(series.read_plane(dict.fromkeys(series.sizes, 0)))
    note = (f"its last {rows} rows look like the SEM's banner, and are copied unchanged",) if rows else ()
    return replace(
        series,
        pixel_size_um=pixel_size(size, size) or series.pixel_size_um,
        banner_rows=rows,
        warnings=series.warnings + note,
    )


def _drawn_banner_rows(plane: np.ndarray) -> int:
    """Zeiss draws its banner over the scan and records no height.

    It starts with a row of one value, which a noisy scan never has, and is mostly of two values, paper and ink.
    """

    def share_of_commonest(pixels: np.ndarray, values: int) -> float:
        return np.sort(np.unique(pixels, return_counts=True)[1])[-values:].sum() / pixels.size

    height = len(plane)
    for top in range(max(height * 2 // 3, 1), height - 1):
        starts = share_of_commonest(plane[top], 1) > 0.9 >= share_of_commonest(plane[top - 1], 1)
        if starts and share_of_commonest(plane[top:], 2) > 0.6:
            return height - top
    return 0


def _stk(series: Series, metadata: dict[str, Any]) -> Series:
    unit = metadata.get("CalibrationUnits") if metadata.get("SpatialCalibration") else None
    size = pixel_size(microns(metadata.get("YCalibration"), unit), microns(metadata.get("XCalibration"), unit))
    return replace(
        series,
        pixel_size_um=size or series.pixel_size_um,
        z_step_um=microns(np.median(metadata["ZDistance"]), "um") if "Z" in series.axes else None,
        time_step_s=seconds(np.median(np.diff(metadata["TimeCreated"])), "ms") if "T" in series.axes else None,
    )


def _lsm(series: Series, metadata: dict[str, Any]) -> Series:
    y, x, z = (microns(metadata.get(f"VoxelSize{axis}"), "m") for axis in "YXZ")
    channels, optics = metadata.get("ChannelColors") or {}, _lsm_optics(metadata)
    return replace(
        series,
        pixel_size_um=pixel_size(y, x),
        z_step_um=z if "Z" in series.axes else None,
        time_step_s=_lsm_time_step(metadata) if "T" in series.axes else None,
        optics=if_any(optics) if len(optics) == series.channel_count else (),
        channel_names=tuple(channels.get("ColorNames", ())),
        look=replace(series.look, channel_colours=tuple(tuple(rgba[:3]) for rgba in channels.get("Colors", ()))),
    )


def _lsm_time_step(metadata: dict[str, Any]) -> float | None:
    """The interval that was asked for is 0 in a recording at full speed."""
    times = metadata.get("TimeStamps", ())
    measured = np.median(np.diff(times)) if len(times) == metadata.get("DimensionTime") else None
    return seconds(metadata.get("TimeIntervall"), "s") or seconds(measured, "s")


def _lsm_optics(metadata: dict[str, Any]) -> list[Optics]:
    scan = metadata.get("ScanInformation") or {}
    detectors = [
        (track, detector)
        for track in scan.get("Tracks", ())
        for detector in track.get("DetectionChannels", ())
        if track.get("Acquire") and detector.get("Acquire")
    ]
    ranges = 1e9 * np.reshape(metadata.get("ChannelWavelength", []), (-1, 2))
    if len(detectors) == 1:
        detectors *= max(len(ranges), 1)  # A spectral detector gives many channels.
    found = []
    for place, (track, detector) in enumerate(detectors):
        name = detector.get("ChannelName", "")
        lasers = [light.get("Wavelength") for light in track.get("IlluminationChannels", ()) if light.get("Aquire")]
        bands = band(*ranges[place]) if len(ranges) == len(detectors) else []
        if not bands and name.startswith("ChS"):
            bands = band(detector.get("SpiWavelengthStart"), detector.get("SpiWavelengthStop"))
        found.append(
            recorded_optics(
                name,
                next((kind for start, kind in ZEISS_DETECTORS.items() if name.startswith(start)), "confocal"),
                emission_nm=detected_wavelength(None, bands or bands_in(detector.get("FilterName", "")), lasers),
                lasers_nm=lasers,
                pinhole_um=detector.get("PinholeDiameter"),
                # Only the names of its beam splitters tell the scan head.
                instrument=" ".join(splitter.get("Filter", "") for splitter in track.get("BeamSplitters", ())),
                **_zeiss_objective(scan.get("Objective", "")),
            )
        )
    return found


def _zeiss_objective(name: str) -> dict[str, Any]:
    """The optics in a name such as "EC Plan-Neofluar 40x/1.30 Oil DIC". W is water, and Imm any of several media."""
    figures = re.search(r"([\d.,]+)\s*x\s*/\s*(\d[.,]\d+)", name)
    if not figures:
        return {}
    power, na = (number(text.replace(",", ".")) for text in figures.groups())
    medium = re.search(r"(?<![a-z])(oil|glyc|sil|imm|w(?![a-z])|water|nd ?= ?(1\.\d+))", name.lower())
    word = medium[1] if medium else "air" if na and na < 1 else ""
    return {
        "na": na,
        "magnification": power,
        "medium": "water" if word == "w" else word,
        "immersion": medium and medium[2],
    }
