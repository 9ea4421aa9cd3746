"""OME-XML: where its planes lie, in one file or a set; calibration and channels; and writing it."""

import itertools
import math
import os
import re
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tifffile import TIFF, OmeXml, OmeXmlError, TiffFile

from dtgv_cli.common.quantities import microns_per, seconds_per
from dtgv_cli.io.images.failures import Unreadable, check_size
from dtgv_cli.io.images.metadata import Colour, even_step, highest_count, microns, number, pixel_size, seconds
from dtgv_cli.io.images.recorded_optics import if_any
from dtgv_cli.io.images.series import Position, Series
from dtgv_cli.io.images.subsets import flat_number
from dtgv_cli.io.images.tiff.ome_optics import channel_optics
from dtgv_cli.io.images.tiff.pages import Page, Pages, Stack, is_thumbnail, kind_of

_OPENING_TAG = re.compile(r"<(?:[\w.-]+:)?OME(?=[\s>])[^>]*")
PART_OF_A_SET = "the other files of its OME set are not all beside it under their own names, so it is restored alone"


def has_ome(tiff: TiffFile) -> bool:
    return _own_xml(tiff) is not None


def read_ome(path: Path) -> Element | None:
    """The OME metadata that describe this file, fetched from its companion if it has none of its own."""
    own = _own_ome(path)
    pointer = None if own is None else own.find("{*}BinaryOnly")
    if own is None or pointer is None:
        return own
    companion = path.parent / pointer.get("MetadataFile", "")
    if not companion.is_file():
        return own
    is_xml = companion.suffix.lower() in (".ome", ".xml")
    shared = ElementTree.parse(companion).getroot() if is_xml else _own_ome(companion)
    if shared is None:
        return own
    # The root's UUID says which of the listed files is the one at hand.
    shared.attrib = own.attrib
    return shared


def listed_files(ome: Element) -> dict[str, str]:
    """The UUID under each file name, in the order of the planes."""
    return {_file_name(file): (file.text or "").strip() for file in ome.iterfind(".//{*}TiffData/{*}UUID")}


def whole_set(path: Path) -> tuple[Path, ...]:
    """The members that are read with `path`, which lie beside it under their listed names. Or else just `path`."""
    return _members(path, read_ome(path))


def open_members(path: Path, pages: Pages, ome: Element | None) -> dict[str, Pages]:
    """The pages under each name of a set of several files. Empty for any other file."""
    members = _members(path, ome)
    if ome is None or len(members) == 1:
        return {}
    found, present = {}, set(members)
    for name, identity in listed_files(ome).items():
        if (member := path.parent / name) not in present:
            continue
        if name == path.name:
            found[name] = pages
            continue
        try:
            found[name] = Pages.open(member)
        except (Unreadable, ValueError) as error:
            remedy = "copy it again, or move it away to restore the rest"
            raise Unreadable(f"{member.name}, of the same OME set, is truncated or damaged; {remedy}") from error
        with found[name].tiff as tiff:
            opening_tag = _OPENING_TAG.search(_own_xml(tiff) or "")
        if opening_tag and "UUID=" in opening_tag[0] and identity not in opening_tag[0]:
            raise Unreadable(f"{member.name} has the name of a file of this OME set but is from another; move it away")
    return found


def ome_stacks(path: Path, ome: Element | None, pages: Pages, members: Mapping[str, Pages]) -> list[Stack]:
    """The stacks that the XML describes. There are none if it places none of the file's pages."""
    if ome is None:
        return []
    images = [(image, pixels) for image in ome.iterfind("{*}Image") for pixels in image.iterfind("{*}Pixels")]
    check_size((1, 1), sum(math.prod(_sizes(pixels).values()) for _, pixels in images) or 1)
    listed = listed_files(ome)
    files = dict(members) or dict.fromkeys(_own_names(path, ome, listed), pages)
    lacking = f"{len(listed) - len(files)} of the {len(listed)} files of its OME set are missing or empty"
    warnings = (lacking if members else PART_OF_A_SET,) * (len(files) < len(listed))
    taken: set[tuple[int, int]] = set()
    stacks = []
    for image, pixels in images:
        placed, sizes = _place(pixels, files | {None: pages}, taken)
        if placed:
            describe = partial(with_ome_metadata, image=image, ome=ome, warnings=warnings)
            stack = Stack.placed(placed, sizes, name=image.get("Name") or _stage_label(image), describe=describe)
            stacks.append(_with_modulo_axes(stack, image, ome))
    return [stack for stack in stacks if not is_thumbnail(stack.keyframe)] or stacks[:1]


def with_ome_pixel_size(series: Series, ome: Element | None) -> Series:
    """Add only the calibration, which still holds for pages that the XML does not place."""
    image = None if ome is None else ome.find("{*}Image")
    if ome is None or image is None:
        return series
    return replace(with_ome_metadata(series, image, ome), channel_names=(), optics=(), position_um=None, stage_label="")


def with_ome_metadata(series: Series, image: Element, ome: Element, warnings: tuple[str, ...] = ()) -> Series:
    pixels = image.find("{*}Pixels")
    if pixels is None:
        return series
    y, x, z = (_length(pixels, f"PhysicalSize{axis}") for axis in "YXZ")
    channels = pixels.findall("{*}Channel")
    if len(channels) != series.sizes.get("C", 1):
        channels = []
    names = tuple(channel.get("Name", "") for channel in channels)
    colours = [channel.get("Color") for channel in channels]
    optics = [
        channel_optics(channel, image, ome) for channel in channels or [Element("Channel")] * series.sizes.get("C", 1)
    ]
    return replace(
        series,
        pixel_size_um=pixel_size(y, x) or series.pixel_size_um,
        z_step_um=z or _z_step(pixels),
        position_um=_position(image, pixels),
        stage_label=_stage_label(image),
        time_step_s=seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")) or _time_step(pixels),
        channel_names=names if any(names) else (),
        optics=if_any(optics, series.channel_count // len(optics)),
        look=replace(series.look, ome=True, channel_colours=tuple(map(_colour, colours)) if any(colours) else ()),
        saturation=highest_count(series.dtype, int(pixels.get("SignificantBits", 0))),
        warnings=series.warnings + warnings,
    )


def _own_xml(tiff: TiffFile) -> str | None:
    """Micro-Manager writes two descriptions."""
    page = tiff.pages.first
    return next((text for text in (page.description, page.description1) if _OPENING_TAG.search(text)), None)


def _own_ome(path: Path) -> Element | None:
    with TiffFile(path, is_scanimage=False, is_lsm=False, is_ndpi=False) as tiff:
        xml = _own_xml(tiff)
    try:
        return ElementTree.fromstring(xml) if xml else None
    except ElementTree.ParseError:
        return None


def _file_name(file: Element) -> str:
    return file.get("FileName", (file.text or "").strip())


def _members(path: Path, ome: Element | None) -> tuple[Path, ...]:
    listed = {} if ome is None else listed_files(ome)
    if ome is None or path.name not in listed or ome.get("UUID", listed[path.name]) != listed[path.name]:
        return (path,)
    members = tuple(path.parent / name for name in listed)
    present = tuple(member for member in members if os.path.isfile(member) and os.path.getsize(member))
    return present if present == members or _is_cut_across_stacks(ome) else (path,)


def _is_cut_across_stacks(ome: Element) -> bool:
    """Whether the files start at different slices or times. One for a whole channel or position can stand alone."""
    starts: dict[str, tuple[int, int]] = {}
    for data in ome.iterfind(".//{*}TiffData[{*}UUID]"):
        name, start = _file_name(data.findall("{*}UUID")[0]), (int(data.get("FirstT", 0)), int(data.get("FirstZ", 0)))
        starts[name] = min(start, starts.get(name, start))
    return len(set(starts.values())) > 1


def _own_names(path: Path, ome: Element, listed: dict[str, str]) -> list[str]:
    """The names under which the XML knows this file, which may have been renamed since."""
    by_uuid = [name for name, identity in listed.items() if identity == ome.get("UUID")]
    by_name = [name for name in listed if name.lower() == path.name.lower()]
    if len(by_uuid) > 1:
        return by_name
    return by_uuid or by_name or (list(listed) if len(listed) == 1 else [])


def _sizes(pixels: Element) -> dict[str, int]:
    """The lengths of T, C and Z, with the slowest axis first."""
    order = pixels.get("DimensionOrder", "")[:1:-1]
    return {axis: max(int(pixels.get(f"Size{axis}", 1)), 1) for axis in (order if set(order) == set("TCZ") else "TCZ")}


def _place(
    pixels: Element, files: Mapping[str | None, Pages], taken: set[tuple[int, int]]
) -> tuple[dict[Position, Page], dict[str, int]]:
    """The pages of an image by their position, and its sizes. A page in `taken` is not placed a second time."""
    sizes, runs = _sizes(pixels), []
    for data in pixels.iterfind("{*}TiffData"):
        file = data.find("{*}UUID")
        pages, first = files.get(None if file is None else _file_name(file)), int(data.get("IFD", 0))
        if pages is not None and 0 <= first < len(pages):
            count = int(data.get("PlaneCount", data.get("NumPlanes", "IFD" in data.attrib))) or len(pages)
            start = [max(int(data.get(f"First{axis}", 0)), 0) for axis in sizes]
            runs.append((start, pages, range(first, min(first + count, len(pages)))))
    if not runs:
        return {}, sizes
    keyframe = runs[0][1].keyframes[runs[0][2].start]
    claimed = [int(pixels.get(f"Size{axis}", 0)) for axis in "YX"]
    if list(keyframe.shaped[1:4]) != [1, *claimed]:
        return {}, sizes
    if sizes["C"] % keyframe.samplesperpixel == 0:
        sizes["C"] //= keyframe.samplesperpixel

    # Micro-Manager places more channels or frames than its sizes admit, and some programs count from 1.
    origin = []
    for axis, firsts in zip(list(sizes), zip(*(start for start, _, _ in runs), strict=True), strict=True):
        origin.append(int(min(firsts) == 1 and max(firsts) == sizes[axis] == len(set(firsts))))
        sizes[axis] = max(sizes[axis], max(firsts) - origin[-1] + 1)
    check_size((1, 1), math.prod(sizes.values()))
    positions = list(itertools.product(*map(range, sizes.values())))
    placed: dict[Position, Page] = {}
    for start, pages, numbers in runs:
        flat = flat_number([first - zero for first, zero in zip(start, origin, strict=True)], list(sizes.values()))
        for position, page in zip(positions[flat : flat + len(numbers)], numbers, strict=False):
            is_free = position not in placed and (id(pages), page) not in taken
            if is_free and kind_of(pages.keyframes[page]) == kind_of(keyframe):
                placed[position] = pages[page]
                taken.add((id(pages), page))
    return placed, sizes


def _with_modulo_axes(stack: Stack, image: Element, ome: Element) -> Stack:
    """An annotation may split Z, C or T, and name the faster part wavelength, lifetime, angle and so on."""
    references = {reference.get("ID") for reference in image.iterfind("{*}AnnotationRef")}
    shape, axes = list(stack.shape), stack.axes
    for annotation in ome.iterfind("{*}StructuredAnnotations/*"):
        for axis in "ZCT" if annotation.get("ID") in references else "":
            along = annotation.find(f".//{{*}}ModuloAlong{axis}")
            if along is None or axis not in axes:
                continue
            size = len(along.findall("{*}Label"))
            if "Start" in along.attrib:
                size = (
                    round((float(along.attrib["End"]) - float(along.attrib["Start"])) / float(along.get("Step", 1))) + 1
                )
            at, letter = axes.index(axis), TIFF.AXES_CODES.get(along.get("Type", "other"), "Q")
            if size == shape[at]:
                axes = axes.replace(axis, letter, 1)
            elif size > 1 and shape[at] % size == 0:
                shape[at : at + 1] = shape[at] // size, size
                axes = axes.replace(axis, axis + letter, 1)
    return replace(stack, shape=tuple(shape), axes=axes)


def _length(element: Element, key: str, unit: str = "um") -> float | None:
    return microns(element.get(key), element.get(f"{key}Unit", unit))


def _coordinate(element: Element, key: str) -> float | None:
    """Stages count in micrometres, also where the XML says only "reference frame"."""
    value = number(element.get(key))
    return None if value is None else value * (microns_per(element.get(f"{key}Unit")) or 1.0)


def _position(image: Element, pixels: Element) -> tuple[float | None, float, float] | None:
    planes = (plane for plane in pixels.iterfind("{*}Plane") if {"PositionX", "PositionZ"} & set(plane.attrib))
    first = min(planes, key=lambda plane: [int(plane.get(f"The{axis}", 0)) for axis in "TZC"], default=None)
    of_plane, of_label = (
        [None if element is None else _coordinate(element, prefix + axis) for axis in "ZYX"]
        for element, prefix in ((first, "Position"), (image.find("{*}StageLabel"), ""))
    )
    z, y, x = (labelled if own is None else own for own, labelled in zip(of_plane, of_label, strict=True))
    return None if y is None or x is None else (z, y, x)


def _stage_label(image: Element) -> str:
    label = image.find("{*}StageLabel")
    return "" if label is None else label.get("Name", "")


def _z_step(pixels: Element) -> float | None:
    """The z step from the positions of the planes, where they are evenly spaced."""
    planes = pixels.iterfind("{*}Plane[@TheT='0'][@TheC='0'][@PositionZ]")
    depths = {int(plane.get("TheZ", 0)): _coordinate(plane, "PositionZ") or 0.0 for plane in planes}
    return even_step([depths[z] for z in sorted(depths)]) if len(depths) == _sizes(pixels)["Z"] else None


def ome_description(series: Series, stored_shape: Any, creator: str, pages: Sequence[int] = ()) -> bytes | None:
    """The OME-XML, or None if OME lacks these axes or this type. `pages` hold the planes, if not in order."""
    metadata: dict[str, Any] = {"Name": _printable(series.name)} if series.name else {}
    y, x = series.pixel_size_um or (None, None)
    steps = {"PhysicalSizeY": y, "PhysicalSizeX": x, "PhysicalSizeZ": series.z_step_um}
    for key, value in (steps | {"TimeIncrement": series.time_step_s}).items():
        if value:
            metadata |= {key: value, f"{key}Unit": "µm" if key in steps else "s"}
    channels: dict[str, list[Any]] = {
        "Name": [_printable(name) for name in series.channel_names],
        "Color": [int.from_bytes(bytes([*colour, 255]), signed=True) for colour in series.look.channel_colours],
    }
    metadata["Channel"] = {key: values for key, values in channels.items() if len(values) == series.sizes.get("C", 1)}
    if series.position_um:
        places = {f"Position{axis}": at for axis, at in zip("ZYX", series.position_um, strict=True) if at is not None}
        metadata["Plane"] = [
            _plane(places, index.get("Z", 0) * (series.z_step_um or 0))
            for index in series.indices()
            if not index.get("S")
        ]
    # The default UUID holds the time, and the same run must give the same bytes.
    identity = uuid.uuid5(uuid.NAMESPACE_OID, ascii((series.path.name, series.shape, metadata)))
    xml = OmeXml(Creator=creator, UUID=str(identity))
    try:
        xml.addimage(series.dtype, series.shape, stored_shape, axes=series.axes.replace("I", "Q"), **metadata)
    except OmeXmlError:
        return None
    text = xml.tostring(declaration=True)
    if pages:
        firsts = ("".join(f' First{axis}="{at}"' for axis, at in index.items()) for index in series.indices())
        placed = (f'<TiffData IFD="{page}"{first} PlaneCount="1"/>' for page, first in zip(pages, firsts, strict=True))
        text = re.sub("<TiffData [^>]*/>", "".join(placed), text)
    if series.stage_label:
        label = Element("StageLabel", Name=_printable(series.stage_label))
        for axis, at in zip("ZYX", series.position_um or (), strict=False):
            label.attrib |= {} if at is None else {axis: str(float(at)), f"{axis}Unit": "µm"}
        text = text.replace("<Pixels ", ElementTree.tostring(label, "unicode") + "<Pixels ", 1)
    return text.encode()


def _plane(places: dict[str, float], depth_um: float) -> dict[str, Any]:
    moved = {key: float(value + depth_um * (key == "PositionZ")) for key, value in places.items()}
    return moved | {f"{key}Unit": "µm" for key in places}


def _time_step(pixels: Element) -> float | None:
    """Bio-Formats often gives no increment, but a time for each plane. Those before an event are below zero."""
    times = {
        int(plane.get("TheT", 0)): time * unit
        for plane in pixels.iterfind("{*}Plane[@TheZ='0'][@TheC='0']")
        if (time := number(plane.get("DeltaT"))) is not None and (unit := seconds_per(plane.get("DeltaTUnit", "s")))
    }
    return seconds((times[max(times)] - times[min(times)]) / (max(times) - min(times)), "s") if len(times) > 1 else None


def _colour(rgba: str | None) -> Colour:
    red, green, blue, _ = (int(rgba or -1) % 2**32).to_bytes(4)
    return red, green, blue


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))
