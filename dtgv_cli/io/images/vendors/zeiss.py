"""Zeiss's CZI. Each scene, and each tile of a mosaic, is a series: stitching would invent pixels in the gaps."""

import html
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import czifile
import imagecodecs
import numpy as np

from dtgv_cli.common.optics import Optics
from dtgv_cli.common.skew import Skew
from dtgv_cli.io.images.chunks import DECODING_COPIES
from dtgv_cli.io.images.failures import EXPORT_AS_TIFF, Unreadable, check_compression_ratio, damaged
from dtgv_cli.io.images.metadata import Colour, Look, highest_count, microns, number, pixel_size, seconds
from dtgv_cli.io.images.recorded_optics import if_any, medium_in_use, recorded_optics
from dtgv_cli.io.images.series import Position, Series
from dtgv_cli.io.images.subsets import account_for_planes, held_parts
from dtgv_cli.io.images.wavelengths import Band, band, bands_in, detected_wavelength, passed

# A block is an entry of czifile's directory, which locates one plane of one tile.
Block = Any

# CZI's dimensions map to tifffile's axes, outermost first. B, V, I, R and H are block, view, illumination, rotation and
# phase.
_AXES = {"B": "Q", "V": "Q", "I": "Q", "R": "A", "H": "P", "T": "T", "Z": "Z", "C": "C"}
_UNCOMPRESSED = 0
_JPEG = 1
_JPEG_XR = 4
_ZSTD = 5
_ZSTD_WITH_HEADER = 6
_UNASSOCIATED_ALPHA = 2
_IMAGE = "Information/Image"
_CHANNELS = f"{_IMAGE}/Dimensions/Channels/Channel"
# A raw Lattice Lightsheet scan names the angle between the stage's travel and the optical axis.
_SKEWS = {"Skew60": Skew(30.0, "y")}
# The first pattern that is in a channel's type, illumination, contrast or acquisition mode gives its modality.
_MODALITIES = {
    "AiryScan": "Airyscan",
    "SPIM|Sheet": "light-sheet",
    "Sim(HR|DWF|Widefield)|StructuredIllumination|ApoTome": "structured illumination",
    "PalHR|PALM|STORM|SingleMolecule": "single-molecule",
    "STED": "STED",
    "Heightmap": "height map",
    "Transmitted|Brightfield|Darkfield|Phase|(?-i:DIC)|Hoffman|Oblique|Polarized": "brightfield",
    "TotalInternalReflection|TIRF": "TIRF",
    "SlitScan": "slit-scanning",
    "MultiPhoton|NonLinear|SecondHarmonic": "two-photon",
    "SpinningDisk": "spinning-disk",
    "Confocal|LaserScanning": "confocal",
    "WideField": "widefield",
}
_RESTORING_STEP = re.compile(r"<(\w*(?:Deconvol|Deblur|Denois|Airyscan|ApoTome)\w*)[^<>]*\sID=", re.IGNORECASE)


class _Tile(NamedTuple):
    scene: int
    number: int
    corner: int
    # This counts up where the same plane is stored again in the same place.
    repeat: int


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    file = resources.enter_context(czifile.CziFile(str(path), multifile=False))
    size = path.stat().st_size
    if not 0 < file.header.directory_position < size or file.header.metadata_position >= size:
        raise damaged("its list of planes is missing")
    document = ElementTree.fromstring(file.metadata() or "<none/>")
    metadata = next(document.iter("Metadata"), document)
    blocks = _without_pyramid(file.subblock_directory)
    tiles, time_step = _tiles(blocks), _time_step(file, metadata)
    tiles_in_scene = Counter(tile.scene for tile in tiles)
    found: list[Series] = []
    left_out, failures = Counter[str](), []
    for tile, of_tile in sorted(tiles.items()):
        is_mosaic = tiles_in_scene[tile.scene] > 1
        name = (
            f"scene {tile.scene + 1} " * (len(tiles_in_scene) > 1)
            + f"tile {tile.number + tile.corner + 1} " * is_mosaic
        )
        name += f"repeat {tile.repeat + 1} " * bool(tile.repeat)
        groups = _channel_groups(of_tile)
        for channels, group in groups:
            own_name = (name + f"channel {' '.join(str(c + 1) for c in channels)}" * (len(groups) > 1)).strip()
            try:
                for block in group:
                    _check_block(block, size)
                found += _series(path, group, metadata, is_mosaic, own_name, time_step)
            except Unreadable as error:
                failures.append(error)
                left_out[f"{own_name}, which {error}"] += _plane_count(group)
    if failures and not found:
        raise failures[0]
    if found:
        found[0] = replace(found[0], warnings=found[0].warnings + _shortfalls(blocks, metadata))
    return account_for_planes(found, _plane_count(blocks), left_out)


def _start(block: Block, dimension: str) -> int:
    return block.start[block.axes.index(dimension)] if dimension in block.axes else 0


def _plane_count(blocks: list[Block]) -> int:
    return sum(block.shape[-1] for block in blocks)


def _without_pyramid(blocks: list[Block]) -> list[Block]:
    """A block that stores fewer pixels than it covers is a pyramid level, unless its channel has no finer ones."""

    def is_reduced(block: Block) -> bool:
        return math.prod(block.stored_shape) < math.prod(block.shape)

    fine = {_start(block, "C") for block in blocks if not is_reduced(block)}
    return [block for block in blocks if not (is_reduced(block) and (block.pyramid_type or _start(block, "C") in fine))]


def _tiles(blocks: list[Block]) -> dict[_Tile, list[Block]]:
    """Old mosaics have no tile numbers, and show only as planes that come again. Their corners tell them apart."""

    def plane(block: Block) -> tuple[int, ...]:
        return _start(block, "S"), block.mosaic_index or 0, *(_start(block, dimension) for dimension in _AXES)

    def corner(block: Block) -> tuple[int, int]:
        return _start(block, "Y"), _start(block, "X")

    corners: dict[tuple[int, ...], dict[tuple[int, int], None]] = defaultdict(dict)
    for block in blocks:
        corners[plane(block)][corner(block)] = None
    # Each scene and tile number takes its grid of corners from the first plane that has the most of them.
    grids: dict[tuple[int, ...], np.ndarray] = {}
    for at, found in sorted(corners.items(), key=lambda item: -len(item[1])):
        grids.setdefault(at[:2], np.array(list(found)))
    tiles, repeats = defaultdict(list), Counter[tuple[int, ...]]()
    for block in blocks:
        at = plane(block)
        nearest = int(np.abs(grids[at[:2]] - corner(block)).sum(axis=1).argmin())
        tiles[_Tile(at[0], at[1], nearest, repeats[nearest, *at])].append(block)
        repeats[nearest, *at] += 1
    return tiles


def _channel_groups(blocks: list[Block]) -> list[tuple[list[int], list[Block]]]:
    """Channels share a series if they have the same planes. Raw Airyscan data, or a lone brightfield slice, do not."""
    by_channel = defaultdict(list)
    for block in blocks:
        by_channel[_start(block, "C"), block.shape[-3:], block.stored_shape[-3:], block.dtype].append(block)
    groups: dict[object, tuple[list[int], list[Block]]] = {}
    for (channel, *form), own in sorted(by_channel.items()):
        planes = frozenset(tuple(_start(block, dimension) for dimension in _AXES if dimension != "C") for block in own)
        channels, group = groups.setdefault((*form, planes), ([], []))
        channels.append(channel)
        group.extend(own)
    return list(groups.values())


def _shortfalls(blocks: list[Block], metadata: Element) -> tuple[str, ...]:
    warnings = []
    for dimension, what in (("T", "time points"), ("Z", "slices"), ("C", "channels"), ("S", "scenes")):
        listed = number(metadata.findtext(f"{_IMAGE}/Size{dimension}")) or 0
        if (held := len({_start(block, dimension) for block in blocks})) < listed:
            warnings.append(f"it holds only {held} of the {listed:.0f} {what} that its metadata list")
    return tuple(warnings)


def _check_block(block: Block, file_size: int) -> None:
    if block.file_part:
        raise Unreadable("is split over several files; save it as one file in ZEN, or export it as OME-TIFF")
    if not block.axes.endswith("YX0") or set(block.shape[:-3]) - {1}:
        raise Unreadable(f"is a line or point scan, not a set of XY planes; {EXPORT_AS_TIFF}")
    if block.compression not in (_UNCOMPRESSED, _JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER):
        raise Unreadable(f"uses CZI compression {block.compression}, which cannot be decoded; save it uncompressed")
    try:
        segment = block.data_segment()
    except (czifile.czifile.SegmentNotFoundError, ValueError):
        raise damaged("a plane is not where its list says") from None
    if segment.data_offset + segment.data_size > file_size:
        raise damaged("its pixels run past the end of the file")
    plane_bytes = math.prod(block.stored_shape) * np.dtype(block.dtype).base.itemsize
    if block.compression == _UNCOMPRESSED and segment.data_size < plane_bytes:
        raise damaged("a plane has fewer pixels than its header claims")
    check_compression_ratio(plane_bytes, segment.data_size)


def _series(
    path: Path, blocks: list[Block], metadata: Element, is_mosaic: bool, name: str, time_step: float | None
) -> list[Series]:
    starts: dict[str, Any] = {dimension: sorted({_start(block, dimension) for block in blocks}) for dimension in _AXES}
    # A gap in time or depth means that planes are missing.
    starts |= {dimension: range(starts[dimension][0], starts[dimension][-1] + 1) for dimension in "TZ"}
    dimensions = [dimension for dimension in _AXES if len(starts[dimension]) > 1]
    by_position = {tuple(starts[d].index(_start(block, d)) for d in dimensions): block for block in blocks}
    first = by_position[min(by_position)]
    height, width, samples = first.stored_shape[-3:]
    dtype = np.dtype(first.dtype).base.newbyteorder("=")

    def read_at(position: Position) -> np.ndarray:
        return _decode(by_position[position[: len(dimensions)]])[:, :, position[-1] if samples > 1 else 0]

    y, x, z = (microns(metadata.findtext(f"Scaling/Items/Distance[@Id='{axis}']/Value"), "m") for axis in "YXZ")
    # The scale is that of the area which a block covers, and it may store more pixels or fewer.
    scale, covered = pixel_size(y, x), first.shape[-3:-1]
    names, colours, optics, bits = zip(*(_channel(metadata, channel) for channel in starts["C"]), strict=True)
    warnings = []
    if any(block.compression in (_JPEG, _JPEG_XR) for block in blocks):
        warnings.append("it is compressed as JPEG or JPEG XR; if that lost detail, its noise is not Poisson")
    if is_mosaic:
        corner = f"; this one starts at x = {_start(first, 'X')}, y = {_start(first, 'Y')} pixels"
        warnings.append("the tiles of a mosaic are restored one by one" + corner * (scale is None))
    series = Series(
        path,
        (*(len(starts[dimension]) for dimension in dimensions), height, width, *([samples] if samples > 1 else [])),
        "".join(_AXES[dimension] for dimension in dimensions) + ("YXS" if samples > 1 else "YX"),
        dtype,
        read_at,
        name=name,
        time_step_s=time_step if "T" in dimensions else None,
        pixel_size_um=scale and (scale[0] * (covered[0] / (height or 1)), scale[1] * (covered[1] / (width or 1))),
        z_step_um=z if "Z" in dimensions else None,
        position_um=_position(first, scale, is_mosaic),
        channel_names=names if any(names) else (),
        look=Look(
            rgb=samples > 1,
            extra_samples=(_UNASSOCIATED_ALPHA,) if samples == 4 else (),
            channel_colours=tuple(colour or (255, 255, 255) for colour in colours) if any(colours) else (),
        ),
        warnings=tuple(warnings),
        saturation=highest_count(dtype, max(bits)),
        optics=if_any(list(optics), min(samples, 3)),
        decoding_bytes=DECODING_COPIES * height * width * samples * dtype.itemsize,
        skew=_SKEWS.get(metadata.findtext(f"{_IMAGE}/Dimensions/Z/ZAxisShear", "")) if "Z" in dimensions else None,
    )
    endings = [(sample,) for sample in range(samples)] if samples > 1 else [()]
    return held_parts(series, [(*position, *ending) for position in by_position for ending in endings])


def _position(
    block: Block, scale: tuple[float, float] | None, is_mosaic: bool
) -> tuple[float | None, float, float] | None:
    """The stage's own reading, but for a tile its corner in the mosaic, which runs along the image's axes."""
    tags = {}
    with suppress(ElementTree.ParseError, ValueError, KeyError, TypeError):
        tags = dict(block.data_segment().metadata()["Tags"])
    z, y, x = (number(tags.get(tag)) for tag in ("FocusPosition", "StageYPosition", "StageXPosition"))
    corner = _start(block, "Y"), _start(block, "X")
    if scale and (is_mosaic or (x is None and any(corner))):
        return z, corner[0] * scale[0], corner[1] * scale[1]
    return None if y is None or x is None else (z, y, x)


def _time_step(file: czifile.CziFile, metadata: Element) -> float | None:
    """The interval that was set, or else the median one between the recorded times."""
    positions = f"{_IMAGE}/Dimensions/T/Positions"
    if step := seconds(metadata.findtext(f"{positions}/Interval/Increment"), "s"):
        return step
    times = [number(text) for text in metadata.findtext(f"{positions}/List/Offsets", "").split()]
    if len(times) < 2:
        with suppress(Exception):  # Damaged time stamps leave the pixels whole.
            stamps = next(entry for entry in file.attachment_directory if entry.name == "TimeStamps")
            times = list(stamps.data_segment().data())
    steps = np.diff([time for time in times if time is not None])
    return seconds(np.median(steps), "s") if len(steps) else None


def _channel(metadata: Element, place: int) -> tuple[str, Colour | None, Optics, int]:
    """A channel's name, colour, optics and bit depth. What its own entry lacks may be in the display settings."""

    def at(entries: list[Element]) -> Element:
        return entries[place] if 0 <= place < len(entries) else Element("Channel")

    channel = at(metadata.findall(_CHANNELS))
    displayed = metadata.findall("DisplaySetting/Channels/Channel")
    shown = next((entry for entry in displayed if entry.get("Id", "") == channel.get("Id")), at(displayed))
    name = channel.get("Name") or shown.get("Name", "")
    argb = re.search("[0-9a-f]{6}$", (channel.findtext("Color") or shown.findtext("Color", "")).strip(), re.I)
    colour: Any = argb and tuple(bytes.fromhex(argb[0]))
    bits = number(channel.findtext("ComponentBitCount") or metadata.findtext(f"{_IMAGE}/ComponentBitCount"), 1, 64)
    return name, colour, _optics(metadata, channel, shown, name), int(bits or 0)


def _optics(metadata: Element, channel: Element, shown: Element, name: str) -> Optics:
    objectives = metadata.findall("Information/Instrument/Objectives/Objective")
    if (used := metadata.find(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef")) is not None and len(objectives) > 1:
        objectives = [objective for objective in objectives if objective.get("Id") == used.get("Id")]
    objective = objectives[0] if len(objectives) == 1 else Element("Objective")

    tags = ("ChannelType", "IlluminationType", "ContrastMethod", "AcquisitionMode")
    kind = " ".join(channel.findtext(tag, "") for tag in tags)
    if "sheet" in metadata.findtext("Information/Instrument/Microscopes/Microscope/System", "").lower():
        kind += " Sheet"
    # The sums of an Airyscan's detector elements follow its raw channels, with no type of their own.
    if not kind.strip() and any(
        "AiryScan" in (entry.text or "") for entry in metadata.iterfind(f"{_CHANNELS}/ChannelType")
    ):
        kind = "AiryScan"
    modality = next((modality for words, modality in _MODALITIES.items() if re.search(words, kind, re.I)), None)
    lasers, setting = _lasers(metadata, channel), f"{_IMAGE}/ObjectiveSettings"
    excitation = number(channel.findtext("ExcitationWavelength"), 1) or shown.findtext("DyeMaxExcitation")
    dye = number(channel.findtext("EmissionWavelength"), 1) or shown.findtext("DyeMaxEmission")
    return recorded_optics(
        name,
        modality,
        na=objective.findtext("LensNA"),
        emission_nm=detected_wavelength(dye, _bands(metadata, channel), lasers or [excitation]),
        excitation_nm=excitation,
        lasers_nm=lasers,
        pinhole=channel.findtext("PinholeSizeAiry"),
        pinhole_um=channel.findtext("PinholeSize"),
        magnification=objective.findtext("NominalMagnification"),
        instrument="Zeiss " + metadata.findtext("Information/Instrument/Microscopes/Microscope/System", ""),
        processing=_processing(metadata),
        **medium_in_use(
            metadata.findtext(f"{setting}/RefractiveIndex"),
            metadata.findtext(f"{setting}/Medium", ""),
            objective.findtext("ImmersionRefractiveIndex"),
            objective.findtext("Immersion", ""),
        ),
    )


def _processing(metadata: Element) -> str:
    """ZEN leaves a channel's mode as it was, and lists each step that it has applied in the audit trail.

    The trail is XML, mostly stored as text. A step has an ID, and its parameters have none.
    """
    trails = (ElementTree.tostring(trail, "unicode") for trail in metadata.iterfind("CustomAttributes/AuditTrail"))
    step = _RESTORING_STEP.search(html.unescape("".join(trails)))
    return f"its audit trail says that ZEN has already processed it ({step[1]})" if step else ""


def _parts(metadata: Element, kind: str, references: Iterable[Element]) -> list[Element]:
    wanted = {reference.get("Id") for reference in references}
    return [part for part in metadata.iterfind(f"Information/Instrument/{kind}s/{kind}") if part.get("Id") in wanted]


def _lasers(metadata: Element, channel: Element) -> list[float]:
    found = []
    for setting in channel.iterfind(".//LightSourceSettings"):
        own = (source.findtext(".//Wavelength") for source in _parts(metadata, "LightSource", setting))
        found.append(number(setting.findtext("Wavelength"), 1) or number(next(own, None), 1))
    peak = number(channel.findtext("IlluminationWavelength/SinglePeak"), 1)
    return [nm for nm in (found if any(found) else [peak]) if nm]


def _bands(metadata: Element, channel: Element) -> list[Band]:
    """What the detector and the emission filters pass."""
    detector = channel.findtext("DetectionWavelength/Ranges") or channel.findtext("DetectionWavelength/SinglePeak", "")
    sets = _parts(metadata, "FilterSet", (part for part in channel if part.tag in ("FilterSet", "FilterSetRef")))
    filters = _parts(metadata, "Filter", (reference for one in sets for reference in one.iterfind("EmissionFilters/*")))
    ranges = (band(one.findtext(".//CutIn"), one.findtext(".//CutOut")) for one in filters)
    return bands_in(detector) or passed(ranges)


def _decode(block: Block) -> np.ndarray:
    """The pixels as (Y, X, samples), red first."""
    segment = block.data_segment()
    if block.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return segment.data(resize=False).reshape(block.stored_shape[-3:])
    # czifile predates Zstandard, which ZEN now uses. The header starts with its own length, and may say that the
    # low bytes of all the pixels come before the high ones.
    data = segment.data(raw=True)
    header = data[: data[0]] if block.compression == _ZSTD_WITH_HEADER else b""
    decoded = np.frombuffer(imagecodecs.zstd_decode(data[len(header) :]), np.uint8)
    dtype = np.dtype(block.dtype).base
    if len(header) == 3 and header[2] & 1 and dtype.itemsize == 2:
        decoded = decoded.reshape(2, -1).T.ravel()
    pixels = decoded.view(dtype).reshape(block.stored_shape[-3:])
    return pixels[:, :, [2, 1, 0, 3][: pixels.shape[2]]] if pixels.shape[2] > 1 else pixels
