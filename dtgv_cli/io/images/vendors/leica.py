"""Leica's LIF: a project of many images. Each image, and each tile of a mosaic, is a series.

liffile opens the container. Planes are found by the byte steps in the XML, since liffile's own list keeps only one of
two images with the same name, and its frames repeat channels that are stored in two places.
"""

import itertools
import math
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from dtgv_cli.common.optics import Optics
from dtgv_cli.io.images.failures import Unreadable, check_size, damaged, left_out_because
from dtgv_cli.io.images.metadata import Look, highest_count, microns, number, pixel_size, seconds
from dtgv_cli.io.images.processing import marked_as_processed, processing_by_name
from dtgv_cli.io.images.recorded_optics import if_any, recorded_optics
from dtgv_cli.io.images.series import Position, Series
from dtgv_cli.io.images.subsets import account_for_planes, held_parts
from dtgv_cli.io.images.vendors.uncompressed import uncompressed_series
from dtgv_cli.io.images.wavelengths import TWO_PHOTON_NM, band, detected_wavelength

# The axes are keyed by DimID. Sweeps of the emission and of the excitation are both tifffile's wavelength axis.
_AXES = {1: "X", 2: "Y", 3: "Z", 4: "T", 5: "E", 6: "A", 9: "E", 10: "M"}
_COLOURS = {
    "red": (255, 0, 0),
    "green": (0, 255, 0),
    "blue": (0, 0, 255),
    "cyan": (0, 255, 255),
    "magenta": (255, 0, 255),
    "yellow": (255, 255, 0),
}
# Rows are padded to a multiple of four bytes.
_MAX_PADDING_BYTES = 3


@dataclass(frozen=True)
class _Dimension:
    axis: str
    size: int
    stride: int
    """The bytes from one element to the next."""
    step: float | None = None
    unit: str = ""


@dataclass(frozen=True)
class _Channel:
    starts: tuple[int, ...]
    """The first byte of each sample: one, or red, green and blue."""
    dtype: np.dtype
    bits: int
    lut: str
    name: str = ""
    optics: Optics = field(default_factory=Optics)


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    with liffile.LifFile(path) as file:
        project, blocks = file.xml_element, dict(file.memory_blocks)
    found: list[Series] = []
    stored, failures = 0, list[tuple[str, Exception]]()
    names = {element.get("Name", "") for element in project.iter("Element")}
    for element in project.iter("Element"):
        name, image, memory = element.get("Name", ""), element.find("Data/Image"), element.find("Memory")
        try:
            if element.find("Data/SingleMoleculeDetection[@IsImage='true']") is not None:
                raise Unreadable("holds lifetime data; export its intensities from LAS X")
            if image is not None:
                block = blocks.get("" if memory is None else memory.get("MemoryBlockID", ""))
                if block is None or not 0 <= block.offset <= path.stat().st_size - block.size:
                    raise damaged(f"the pixels of {name!r} are not all there")
                series, planes = _read_image(path, name, image, block.offset, block.size)
                found += [marked_as_processed(one, processing_by_name(name, names)) for one in series]
                stored += planes
        except (Unreadable, KeyError, ValueError) as error:
            failures.append((name, error))
        check_size((1, 1), max(stored, 1))
    if failures and not found:
        raise failures[0][1]
    if failures:
        warnings = tuple(f"the image {name!r} is left out: it {left_out_because(error)}" for name, error in failures)
        found[0] = replace(found[0], warnings=found[0].warnings + warnings)
    return account_for_planes(found, stored)


def _read_image(path: Path, name: str, image: Element, offset: int, size: int) -> tuple[list[Series], int]:
    """The image's series, and how many planes its `size` bytes hold."""
    dimensions = _dimensions(image)
    by_axis = {dimension.axis: dimension for dimension in dimensions}
    if "Y" not in by_axis or "X" not in by_axis:
        raise Unreadable("holds a scan that is not of XY planes, such as XZ or a line; export it as TIFF")
    y, x, tiles = by_axis["Y"], by_axis["X"], by_axis.get("M", _Dimension("M", 1, 0))
    outer = [dimension for dimension in dimensions if dimension.axis not in "YXM"]
    channels = _channels(image, x.stride, is_sweep="E" in by_axis)
    starts = [start for channel in channels for start in channel.starts]
    check_size((y.size, x.size), len(starts) * tiles.size * math.prod(dimension.size for dimension in outer))
    if len(set(starts)) < len(starts) or min(starts) < 0 or min(dimension.stride for dimension in dimensions) < 1:
        raise damaged(f"the planes of {name!r} overlap")

    # Channels of different types make a series each.
    kinds = dict.fromkeys((channel.dtype, len(channel.starts)) for channel in channels)
    found, lacking = list[Series](), 0
    for tile, kind in itertools.product(range(tiles.size), kinds):
        alike = [channel for channel in channels if (channel.dtype, len(channel.starts)) == kind]
        before = tile * tiles.stride
        parts = _series(path, outer, y, x, alike, offset + before, offset + size)
        words = (name, f"tile {tile + 1}" * (tiles.size > 1), f"{kind[0]}" * (len(kinds) > 1))
        found += [
            replace(part, name=" ".join(filter(None, words)), position_um=_position(image, tile)) for part in parts
        ]
        lacking += not parts
    if not found:
        raise Unreadable("holds no pixels, as when a recording is stopped at once; record it again")
    if lacking:
        warning = f"{lacking} of the {tiles.size * len(kinds)} tiles that the metadata of {name!r} list are not stored"
        found[0] = replace(found[0], warnings=(*found[0].warnings, warning))

    def plane_bytes(series: Series) -> float:
        samples = series.sizes.get("S", 1)
        row = x.size * series.dtype.itemsize * samples
        return y.size * (y.stride if 0 <= y.stride - row <= _MAX_PADDING_BYTES else row) / samples

    spare = size - sum(series.plane_count * plane_bytes(series) for series in found)
    if spare < -_MAX_PADDING_BYTES:
        raise damaged(f"the planes of {name!r} overlap")
    return found, sum(series.plane_count for series in found) + int(max(spare, 0) // plane_bytes(found[0]))


def _series(
    path: Path, outer: list[_Dimension], y: _Dimension, x: _Dimension, channels: list[_Channel], start: int, end: int
) -> list[Series]:
    """Those planes of one tile that lie between the bytes `start` and `end`."""
    dtype, samples = channels[0].dtype, len(channels[0].starts)
    layout = [(d.axis, d.size) for d in outer] + [("C", len(channels))] * (len(channels) > 1)
    layout += [("Y", y.size), ("X", x.size)] + [("S", samples)] * (samples > 1)

    def start_of(position: Position) -> int:
        channel = channels[position[len(outer)] if len(channels) > 1 else 0]
        steps = sum(place * dimension.stride for place, dimension in zip(position, outer, strict=False))
        return start + steps + channel.starts[position[-1] if samples > 1 else 0]

    steps = {dimension.axis: (dimension.step, dimension.unit) for dimension in outer}
    colours = tuple(_COLOURS.get(channel.lut.lower(), (255, 255, 255)) for channel in channels)
    names = tuple(channel.name for channel in channels)
    series = uncompressed_series(
        path,
        tuple(size for _, size in layout),
        "".join(axis for axis, _ in layout),
        dtype,
        start_of,
        (y.stride, x.stride),
        pixel_size_um=pixel_size(microns(y.step, y.unit), microns(x.step, x.unit)),
        z_step_um=microns(*steps["Z"]) if "Z" in steps else None,
        time_step_s=seconds(*steps["T"]) if "T" in steps else None,
        channel_names=names if any(names) else (),
        look=Look(rgb=True) if samples > 1 else Look(channel_colours=colours),
        saturation=highest_count(dtype, max(channel.bits for channel in channels)),
        optics=if_any([channel.optics for channel in channels], samples),
    )
    last_start = end - (y.size - 1) * y.stride - (x.size - 1) * x.stride - dtype.itemsize
    last = tuple(size - 1 for size in series.sizes.values())
    if start_of(last) + max(channels[-1].starts) - channels[-1].starts[-1] <= last_start:
        return [series]
    held = [at for at in itertools.product(*map(range, series.sizes.values())) if start_of(at) <= last_start]
    return held_parts(series, held)


def _dimensions(image: Element) -> list[_Dimension]:
    """The dimensions longer than 1, the slowest first, but with T and Z last as in ImageJ."""
    found = []
    for entry in image.iterfind("ImageDescription/Dimensions/DimensionDescription"):
        size, length = int(entry.attrib["NumberOfElements"]), number(entry.get("Length"))
        if size > 1:
            axis, stride = _AXES.get(int(entry.attrib["DimID"]), "Q"), int(entry.attrib["BytesInc"])
            found.append(_Dimension(axis, size, stride, length and length / (size - 1), entry.get("Unit", "")))
    if any(count > 1 and axis in "XYM" for axis, count in Counter(dimension.axis for dimension in found).items()):
        raise damaged("an axis is listed twice")
    found.sort(key=lambda dimension: -dimension.stride)
    if all(dimension.axis in "MTZYX" for dimension in found):
        found.sort(key=lambda dimension: "MTZYX".index(dimension.axis))
    return found


def _channels(image: Element, pixel_bytes: int, is_sweep: bool) -> list[_Channel]:
    entries = image.findall("ImageDescription/Channels/ChannelDescription")
    entries.sort(key=lambda entry: int(entry.attrib["BytesInc"]))
    channels = []
    while entries:
        bits = int(entries[0].attrib["Resolution"])
        size = min(size for size in (1, 2, 4, 8) if 8 * size >= bits)
        dtype = np.dtype(f"<f{max(size, 2)}" if entries[0].get("DataType") == "1" else f"<u{size}")
        # A colour camera's samples are tagged 1 for red, 2 for green and 3 for blue, and mostly stored blue first.
        by_tag = sorted(entries[:3], key=lambda entry: entry.get("ChannelTag", ""))
        is_colour = len(by_tag) == 3 and pixel_bytes == 3 * size
        samples = by_tag if is_colour else entries[:1]
        starts = tuple(int(sample.attrib["BytesInc"]) for sample in samples)
        channels.append(_Channel(starts, dtype, bits, entries[0].get("LUTName", "")))
        entries = entries[len(samples) :]
    recorded = _recorded_channels(image, len(channels), is_sweep)
    return [replace(c, name=name, optics=optics) for c, (name, optics) in zip(channels, recorded, strict=True)]


def _position(image: Element, tile: int) -> tuple[float | None, float, float] | None:
    """A tile's position along the image's own axes, since the stage's may be swapped or reversed."""
    scan = image.find("Attachment[@Name='TileScanInfo']")
    tiles = [] if scan is None else scan.findall("Tile")
    if scan is not None and tile < len(tiles):
        z, y, x = (number(tiles[tile].get(f"Pos{axis}")) for axis in "ZYX")
    elif (scan := image.find("Attachment[@Name='HardwareSetting']/*[@StagePosX]")) is not None and not tile:
        z, y, x = None, number(scan.get("StagePosY")), number(scan.get("StagePosX"))
    else:
        return None
    if y is None or x is None:
        return None
    y, x = (x, y) if scan.get("SwapXY") == "1" else (y, x)
    y_sign, x_sign = (-1 if scan.get(f"Flip{axis}") == "1" else 1 for axis in "YX")
    return z and z * 1e6, y * y_sign * 1e6, x * x_sign * 1e6


def _recorded_channels(image: Element, count: int, is_sweep: bool) -> list[tuple[str, Optics]]:
    """The name and optics of each channel, from the detectors or filter cubes that were in use."""
    hardware = image.find("Attachment[@Name='HardwareSetting']")
    main = None if hardware is None else hardware.find("*[@NumericalAperture]")
    if hardware is None or main is None:
        return [("", Optics())] * count

    def optics(name: str, modality: str | None, setting: Element, **values: object) -> tuple[str, Optics]:
        if any(word in hardware.get("DataSourceTypeName", "").lower() for word in ("spim", "dls", "sheet")):
            modality = "light-sheet"
        known = main.attrib | setting.attrib
        # The pinhole is recorded in Airy units of one wavelength, whatever is detected.
        pinhole, at = number(known.get("PinholeAiry")), number(known.get("EmissionWavelengthForPinholeAiryCalculation"))
        if pinhole and at and (emission := number(values.get("emission_nm"), 1)):
            pinhole *= at / emission
        lens = {"na": known["NumericalAperture"], "immersion": known.get("RefractionIndex"), "pinhole": pinhole}
        lens |= {"pinhole_um": microns(known.get("Pinhole"), "m"), "magnification": known.get("Magnification")}
        values["instrument"] = "Leica"
        return name, recorded_optics(name, modality, medium=known.get("Immersion"), **lens, **values)  # type: ignore[arg-type]

    found = []
    for setting in hardware.findall(f".//LDM_Block_Sequential_List/{main.tag}") or [main]:
        for cubes in setting.iter("WideFieldChannelConfigurator"):
            for cube in cubes.iter("WideFieldChannelInfo") if cubes.get("ThisIsHSAutofocusInstance") != "1" else ():
                contrast = cube.get("ContrastingMethodName", "")
                modality = {"FLUO": "widefield", "TIRF": "TIRF", "": None}.get(contrast, "brightfield")
                name = cube.get("UserDefName") or cube.get("FluoCubeName", "")
                found.append(optics(name, modality, setting, emission_nm=cube.get("EmissionWavelength")))
        lit = (line for line in setting.iter("LaserLineSetting") if number(line.get("IntensityDev"), 1e-9))
        lines = [wavelength for line in lit if (wavelength := number(line.get("LaserLine"), 1))]
        # An infrared laser may have no line on an AOTF.
        tuned = (laser for laser in setting.iter("Laser") if laser.get("PowerState") == "On")
        infrared = [nm for laser in tuned if (nm := number(laser.get("Wavelength"), TWO_PHOTON_NM))]
        for detector in setting.iterfind("DetectorList/Detector[@IsActive='1']"):
            bands = (*setting.iterfind("Spectro/MultiBand"), *main.iterfind("Spectro/MultiBand"))
            own = next((one.attrib for one in bands if one.get("Channel") == detector.get("Channel")), {})
            emission = detected_wavelength(None, band(own.get("LeftWorld"), own.get("RightWorld")))
            name, modality = own.get("DyeName", "").removeprefix("Leica/"), _scanning_modality(setting, detector)
            on = lines if modality != "two-photon" or max(lines, default=0) > TWO_PHOTON_NM else infrared
            # In a sweep, the band and the laser line are only those of the last step.
            values = {} if is_sweep or modality == "brightfield" else {"emission_nm": emission, "lasers_nm": on}
            found.append(optics(name, modality, setting, **values))
    if len(found) == count:
        return found
    doubt = "its channels do not match the detectors that it lists, so their wavelengths are not known"
    return [optics("", None, main, doubts=(doubt,))] * count


def _scanning_modality(setting: Element, detector: Element) -> str | None:
    if detector.get("ScanType") == "TLD" or detector.get("ChannelName") == "Transmission Channel":
        return "brightfield"
    if setting.get("IsSTEDActive") == "1":
        return "STED"
    # Light that reaches any other detector has not passed the pinhole.
    return "confocal" if detector.get("ScanType", "Internal") == "Internal" else "two-photon"
