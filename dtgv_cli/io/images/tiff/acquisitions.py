"""Programs that write one page for each frame as it comes: Micro-Manager, ScanImage and MetaMorph's MetaSeries."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import matlabstr2py, read_micromanager_metadata, read_ndtiff_index, read_scanimage_metadata

from dtgv_cli.common.optics import Optics
from dtgv_cli.io.images.metadata import even_step, highest_count, microns, number, pixel_size, seconds
from dtgv_cli.io.images.recorded_optics import if_any, recorded_optics
from dtgv_cli.io.images.series import Position, Series
from dtgv_cli.io.images.tiff.ome import PART_OF_A_SET, listed_files, with_ome_metadata
from dtgv_cli.io.images.tiff.pages import Page, Pages, Stack

# A place gives a page's position along each axis, under NDTiff's names for them.
Place = dict[str, Any]

_AXES = {"T": "time", "Z": "z", "C": "channel"}
_MICRO_MANAGER_TAG = 51123
_INDEX_KEYS = {"channel": "ChannelIndex", "z": "SliceIndex", "time": "FrameIndex", "position": "PositionIndex"}
# ScanImage records this scale for the scanner until the objective is calibrated.
_UNCALIBRATED_UM_PER_DEGREE = 15


def _images(places: Sequence[Place]) -> list[tuple[dict[Position, int], dict[str, list[Any]]]]:
    """For each stage position or other image, the page at each TZC position, and the values along those axes.

    Empty if two pages have the same place.
    """
    groups: dict[str, list[int]] = defaultdict(list)
    for page, place in enumerate(places):
        groups[repr(sorted(item for item in place.items() if item[0] not in _AXES.values()))].append(page)
    images = []
    for group in groups.values():
        values, numbers = {}, {}
        for axis, key in _AXES.items():
            occurring = list(dict.fromkeys(places[page].get(key, 0) for page in group))
            values[axis] = occurring if any(isinstance(value, str) for value in occurring) else sorted(occurring)
            numbers[key] = {value: place for place, value in enumerate(values[axis])}
        placed = {tuple(numbers[key][places[page].get(key, 0)] for key in numbers): page for page in group}
        if len(placed) < len(group):
            return []
        images.append((placed, values))
    return images


def _stack(pages: Pages, placed: dict[Position, int], values: dict[str, list[Any]], **more: Any) -> Stack:
    sizes = {axis: len(along) for axis, along in values.items()}
    return Stack.placed({position: pages[page] for position, page in placed.items()}, sizes, **more)


def _stride(indices: list[Any]) -> float:
    """The step between these indices, or 0 unless they are evenly spaced numbers."""
    return 0 if any(isinstance(index, str) for index in indices) else even_step(indices) or 0


def micromanager_stacks(path: Path, pages: Pages, ome: Element | None) -> list[Stack]:
    """The stacks of an NDTiff file, or of one whose OME metadata are missing or know it under another name."""
    if (
        not pages.tiff.is_micromanager
        or not pages.are_alike()
        or (len(pages) == 1 and ome is None and pages.tiff.is_imagej)
    ):
        return []
    header = read_micromanager_metadata(pages.tiff.filehandle, {"Summary", "IndexMap"})
    places = _ndtiff_places(path, pages) or _index_map_places(header, pages) or _tagged_places(pages)
    ome_images = [] if ome is None else ome.findall("{*}Image")
    stacks = []
    for placed, values in _images(places):
        place = places[min(placed.values())]
        describe = partial(_micromanager, pages=pages, placed=placed, values=values, summary=header.get("Summary", {}))
        position = place.get("position", 0)
        name = " ".join(f"{key} {value}" for key, value in sorted(place.items()) if key not in _AXES.values())
        if ome is not None and position in range(len(ome_images)):
            image, warnings = ome_images[position], (PART_OF_A_SET,) * (len(listed_files(ome)) > 1)
            describe = partial(_chained, first=describe, image=image, ome=ome, warnings=warnings)
            name = image.get("Name", name)
        stacks.append(_stack(pages, placed, values, name=name, describe=describe))
    return stacks


def _chained(series: Series, first: Any, **ome: Any) -> Series:
    """The OME metadata, and Micro-Manager's own where those are silent."""
    own = first(series)
    described = with_ome_metadata(own, **ome)
    keys = ("z_step_um", "time_step_s", "position_um", "stage_label", "channel_names")
    return replace(described, **{key: getattr(described, key) or getattr(own, key) for key in keys})


def _page_metadata(pages: Pages, page: int) -> dict[str, Any]:
    metadata = pages.parsed(page).tags.valueof(_MICRO_MANAGER_TAG)
    return metadata if isinstance(metadata, dict) else {}


def _ndtiff_places(path: Path, pages: Pages) -> list[Place]:
    index = path.with_name("NDTiff.index")
    if not index.is_file():
        return []
    by_offset = {offset: axes for axes, name, offset, *_ in read_ndtiff_index(index) if name == path.name}
    offsets = [pages[page].dataoffsets[0] for page in range(len(pages))]
    return [by_offset[offset] for offset in offsets] if by_offset.keys() >= set(offsets) else []


def _index_map_places(header: dict[str, Any], pages: Pages) -> list[Place]:
    rows = np.asarray(header.get("IndexMap", ())).tolist()
    by_offset = {offset: dict(zip(_INDEX_KEYS, place, strict=True)) for *place, offset in rows}
    return [by_offset[offset] for offset in pages.offsets] if by_offset.keys() >= set(pages.offsets) else []


def _tagged_places(pages: Pages) -> list[Place]:
    tags = (_page_metadata(pages, page) for page in range(len(pages)))
    return [tag.get("Axes") or {axis: tag.get(key, 0) for axis, key in _INDEX_KEYS.items()} for tag in tags]


def _micromanager(
    series: Series, pages: Pages, placed: dict[Position, int], values: dict[str, list[Any]], summary: dict[str, Any]
) -> Series:
    first = min(placed)
    tag = _page_metadata(pages, placed[first])

    def coordinate(metadata: dict[str, Any], axis: str) -> float | None:
        return number(metadata.get(f"{axis}Position_um_Intended", metadata.get(f"{axis}PositionUm")))

    def mean_step(axis: int, read: Any) -> float | None:
        """The mean step from the first page to the last one that differs from it only along this axis."""
        last = max(at for at in placed if at[:axis] + at[axis + 1 :] == first[:axis] + first[axis + 1 :])
        start, end = read(tag), read(_page_metadata(pages, placed[last]))
        return None if start is None or end is None or last == first else (end - start) / (last[axis] - first[axis])

    size = microns(tag.get("PixelSizeUm", summary.get("PixelSize_um")), "um")
    is_uncalibrated = size is None and ("PixelSizeUm" in tag or "PixelSize_um" in summary)
    z_step = microns(_stride(values["Z"]) * (number(summary.get("z-step_um")) or 0), "um")
    elapsed = seconds(mean_step(0, lambda metadata: number(metadata.get("ElapsedTime-ms"))), "ms")
    z, y, x = (coordinate(tag, axis) for axis in "ZYX")
    names = [value if isinstance(value, str) else _item(summary.get("ChNames"), value) or "" for value in values["C"]]
    colours = [_item(summary.get("ChColors"), value) for value in values["C"]]
    rgb = tuple(tuple((colour % 2**24).to_bytes(3)) for colour in colours if isinstance(colour, int))
    return replace(
        series,
        pixel_size_um=None if is_uncalibrated else pixel_size(size, size) or series.pixel_size_um,
        z_step_um=z_step
        or (microns(mean_step(1, partial(coordinate, axis="Z")), "um") if _stride(values["Z"]) else None),
        time_step_s=elapsed or seconds(_stride(values["T"]) * (number(summary.get("Interval_ms")) or 0), "ms"),
        position_um=None if y is None or x is None else (z, y, x),
        stage_label=str(tag.get("PositionName") or ""),
        channel_names=tuple(map(str, names)) if any(names) else (),
        look=replace(series.look, channel_colours=rgb if len(rgb) == len(colours) else ()),  # type: ignore[arg-type]
        saturation=highest_count(series.dtype, int(number(tag.get("BitDepth", summary.get("BitDepth"))) or 0)),
    )


def _item(items: object, index: object) -> Any:
    return items[index] if isinstance(items, list) and isinstance(index, int) and 0 <= index < len(items) else None


class _ScanImageSettings:
    """Lines of `name = value`. Versions 3, 4, 5 and those since 2015 have their own names for the same things."""

    def __init__(self, pages: Pages) -> None:
        page = pages.keyframes[0]
        lines = re.findall(r"([\w.]+) ?= ?([^\r\n]*)", f"{page.software}\n{page.description}")
        self._texts = {re.sub(r"^(scanimage\.)?(SI\d?|state)\.", "", name): text.strip() for name, text in lines}
        self._header: dict[str, Any] = {}
        has_header = False
        if pages.tiff.is_bigtiff:
            try:
                header = read_scanimage_metadata(pages.tiff.filehandle)[0]
            except (TypeError, ValueError):
                pass
            else:
                self._header, has_header = {name.removeprefix("SI."): value for name, value in header.items()}, True
        self.are_there = has_header or any(re.match(r"scanimage\.SI|SI\.|state\.acq\.", name) for name, _ in lines)

    def get(self, *names: str) -> Any:
        """The first of these settings that has a value."""
        for name in names:
            value = matlabstr2py(self._texts[name]) if self._texts.get(name) else None
            for found in (self._header.get(name), value):
                if found is not None and found != []:
                    return found
        return None

    def count(self, *names: str) -> int | None:
        """The first of these settings as a whole number, or None if it is missing or Inf."""
        found = number(self.get(*names), 1, 2**31)
        return None if found is None else int(found)


def scanimage_stacks(pages: Pages) -> tuple[list[Stack], list[int]]:
    """The stack, and the offsets of the pages that were taken while the focus flew back.

    The channels change fastest, then the frames of a slice, the slices, and the volumes.
    """
    settings = _ScanImageSettings(pages)
    if not settings.are_there or not pages.are_alike() or pages.tiff.is_imagej or pages.tiff.is_shaped:
        return [], []
    saved = np.ravel(settings.get("hChannels.channelSave", "channelsSave") or []).tolist()
    channels = len(saved) or settings.count("acq.numberOfChannelsSave") or 1
    averaged = settings.count("hScan2D.logAverageFactor", "loggingAverageFactor", "acq.numAvgFramesSave") or 1
    frames = settings.count("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
    frames = frames and max(frames // averaged, 1)
    slices = settings.count(
        "hStackManager.actualNumSlices", "hStackManager.numSlices", "stackNumSlices", "acq.numberOfZSlices"
    )
    is_fast = bool(settings.get("hFastZ.enable", "fastZEnable"))
    if settings.get("hStackManager.enable") is False or not (frames or is_fast):
        slices = 1
    frames = frames or 1
    slices = slices or math.ceil(len(pages) / channels / frames)
    flyback = _flyback_frames(settings) if is_fast and slices > 1 else 0
    # A long recording goes on in further files, which may start inside a volume.
    skipped = ((settings.count("frameNumberAcquisition") or 1) - 1) // averaged % (slices * frames + flyback)

    placed: dict[Position, Page] = {}
    discarded = []
    for page in range(len(pages)):
        frame, channel = divmod(page, channels)
        volume, frame = divmod(frame + skipped, slices * frames + flyback)
        z, repeat = divmod(frame, frames)
        if z < slices:
            placed[volume * frames + repeat, z, channel] = pages[page]
        else:
            discarded.append(pages.offsets[page])
    if not placed:
        return [], []
    sizes = {"T": max(placed)[0] + 1, "Z": slices, "C": channels}
    if slices > 1 and sizes["T"] <= frames:
        placed = {(z, t, c): page for (t, z, c), page in placed.items()}
        sizes = {"Z": slices, "T": frames, "C": channels}
    rate = number(settings.get("hRoiManager.scanFrameRate", "scanFrameRate", "acq.frameRate"), 1e-9)
    period = averaged / rate if rate else None
    if slices > 1 and frames == 1:
        volume_rate = number(settings.get("hRoiManager.scanVolumeRate"), 1e-9)
        period = (1 / volume_rate if volume_rate else period and period * (slices + flyback)) if is_fast else None
    elif slices > 1 and sizes["T"] > frames:
        period = None
    describe = partial(_scanimage, settings=settings, saved=saved, period=period)
    return [Stack.placed(placed, sizes, describe=describe)], discarded


def _flyback_frames(settings: _ScanImageSettings) -> int:
    kept, taken = (settings.count(f"hStackManager.numFramesPerVolume{ending}") for ending in ("", "WithFlyback"))
    if kept and taken:
        return max(taken - kept, 0)
    if settings.get("hFastZ.discardFlybackFrames", "fastZDiscardFlybackFrames") is False:
        return 0
    return settings.count("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames") or 0


def _scanimage(series: Series, settings: _ScanImageSettings, saved: list[int], period: float | None) -> Series:
    step = settings.get(
        "hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize", "stackZStepSize", "acq.zStepSize"
    )
    if settings.get("hStackManager.stackDefinition") == "arbitrary":
        step = even_step(list(dict.fromkeys(np.ravel(settings.get("hStackManager.zs") or []))))
    corners, size = np.array(settings.get("hRoiManager.imagingFovUm") or []), None
    is_calibrated = settings.get("objectiveResolution") != _UNCALIBRATED_UM_PER_DEGREE
    if corners.shape == (4, 2) and is_calibrated and not settings.get("hRoiManager.mroiEnable"):
        height, width = series.plane_shape
        size = pixel_size(math.dist(corners[1], corners[2]) / height, math.dist(corners[0], corners[1]) / width)
    names = [_item(settings.get("hChannels.channelName"), channel - 1) for channel in saved]
    return replace(
        series,
        pixel_size_um=size or series.pixel_size_um,
        z_step_um=microns(step, "um") if "Z" in series.axes else None,
        time_step_s=period if "T" in series.axes else None,
        channel_names=tuple(map(str, names)) if all(names) else (),
    )


def metaseries_stacks(pages: Pages) -> list[Stack]:
    """Each page describes itself, and nothing says how they belong together."""
    if not pages.keyframes[0].description.startswith("<MetaData>") or not pages.are_alike():
        return []
    planes = [_plane_info(pages.parsed(page).description) for page in range(len(pages))]
    planes = [plane or planes[0] for plane in planes]
    depths = list(dict.fromkeys(number(plane.get("z-position")) or 0 for plane in planes))
    z_step = even_step(depths)
    places: list[Place] = []
    repeats = Counter[tuple]()
    for plane in planes:
        channel = plane.get("_IllumSetting_") or plane.get("wavelength", "")
        z = depths.index(number(plane.get("z-position")) or 0) if z_step else 0
        key = channel, z, plane.get("stage-label", "")
        places.append({"channel": channel, "z": z, "stage": key[2], "time": repeats[key]})
        repeats[key] += 1
    stacks = []
    for placed, values in _images(places):
        by_position = {position: planes[page] for position, page in sorted(placed.items())}
        describe = partial(_metaseries, planes=by_position, z_step=z_step)
        stacks.append(_stack(pages, placed, values, name=places[min(placed.values())]["stage"], describe=describe))
    return stacks


def _plane_info(description: str) -> dict[str, str]:
    try:
        root = ElementTree.fromstring(description)
    except ElementTree.ParseError:
        return {}
    return {entry.get("id", ""): entry.get("value", "") for entry in root.iterfind("PlaneInfo/*")}


def _metaseries(series: Series, planes: dict[Position, dict[str, str]], z_step: float | None) -> Series:
    first = next(iter(planes.values()))
    unit = first.get("spatial-calibration-units") if first.get("spatial-calibration-state") != "off" else None
    size = pixel_size(*(microns(first.get(f"spatial-calibration-{axis}"), unit) for axis in "yx"))
    z, y, x = (number(first.get(key)) for key in ("z-position", "stage-position-y", "stage-position-x"))
    by_channel = {c: plane for (_, _, c), plane in reversed(planes.items())}
    channels = [by_channel[channel] for channel in sorted(by_channel)]
    names = tuple(plane.get("_IllumSetting_", "") for plane in channels)
    times = [_clock(plane.get("acquisition-time-local", "")) for at, plane in planes.items() if at[1:] == (0, 0)]
    steps = np.diff(np.array(times, "datetime64[ms]")) / np.timedelta64(1, "s")
    return replace(
        series,
        pixel_size_um=size or series.pixel_size_um,
        z_step_um=z_step if "Z" in series.axes else None,
        time_step_s=seconds(np.median(steps), "s") if len(steps) else None,
        position_um=None if y is None or x is None else (z, y, x),
        stage_label=first.get("stage-label", ""),
        channel_names=names if any(names) else (),
        optics=if_any(list(map(_metaseries_optics, channels)), series.channel_count // len(channels)),
    )


def _clock(text: str) -> str:
    """From 20240708 14:44:46.693 to the ISO form."""
    match = re.fullmatch(r"(\d{4})(\d\d)(\d\d) (\d\d:\d\d:\d\d(\.\d+)?)", text)
    return "{}-{}-{}T{}".format(*match.groups()) if match else "NaT"


def _metaseries_optics(plane: dict[str, str]) -> Optics:
    """Only an ImageXpress says whether it is confocal, as in "IN - 60 um pinhole - Running"."""
    disk = plane.get("IXConfocal Module Disk", "").upper()
    modality = "widefield" if disk.startswith("OUT") else None
    if disk.startswith("IN"):
        modality = "slit-scanning" if "SLIT" in disk else "spinning-disk"
    pinhole, power = re.search(r"(\d+) ?UM", disk), re.match(r"\s*([\d.]+) ?x", plane.get("_MagSetting_", ""), re.I)
    lit = (re.search(r"\b(\d{3}) Intensity$", key) for key, value in plane.items() if number(value, 1e-9))
    return recorded_optics(
        plane.get("_IllumSetting_", ""),
        modality,
        na=plane.get("_MagNA_"),
        emission_nm=plane.get("wavelength"),
        lasers_nm=[line[1] for line in lit if line],
        immersion=plane.get("_MagRI_"),
        pinhole_um=pinhole and pinhole[1],
        magnification=power and power[1],
    )
