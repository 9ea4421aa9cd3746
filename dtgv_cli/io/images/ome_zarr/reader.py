"""Reading OME-Zarr by block. Each image of a plate, a well or a collection is a series."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dtgv_cli.io.images.chunks import drop_blosc_lock
from dtgv_cli.io.images.failures import Unreadable, check_size, damaged, left_out_because
from dtgv_cli.io.images.metadata import highest_count
from dtgv_cli.io.images.ome_zarr.arrays import decoding_bytes, open_array, read_box, unstored_chunks
from dtgv_cli.io.images.ome_zarr.attributes import attributes_of, read_json
from dtgv_cli.io.images.ome_zarr.calibration import with_calibration
from dtgv_cli.io.images.ome_zarr.folders import Folder, open_folder
from dtgv_cli.io.images.ome_zarr.original_metadata import OriginalMetadata
from dtgv_cli.io.images.series import Position, Region, Series
from dtgv_cli.io.images.subsets import account_for_planes

_BY_TYPE = {"time": "T", "channel": "C"}
_BY_NAME = {name.lower(): name for name in "TCZYX"} | {"wavelength": "E", "angle": "A", "phase": "P", "tile": "M"}
_CACHED_BYTES = 2**25


class _Planes:
    """Keeps the planes that were last decoded together, since a chunk often spans many."""

    def __init__(self) -> None:
        self._last: tuple[Any, Region, np.ndarray] | None = None

    def read(self, array: Any, region: Region, whole_chunks: Region) -> np.ndarray:
        if math.prod(part.stop - part.start for part in whole_chunks) * array.dtype.itemsize > _CACHED_BYTES:
            return read_box(array, region)
        last = self._last
        if last is None or last[0] is not array or last[1] != whole_chunks:
            last = self._last = array, whole_chunks, read_box(array, whole_chunks)
        pairs = zip(region, whole_chunks, strict=True)
        return last[2][tuple(slice(part.start - kept.start, part.stop - kept.start) for part, kept in pairs)]


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    drop_blosc_lock()
    found: list[Series] = []
    failures, planes, stored = [], _Planes(), 0
    top = open_folder(path, resources)
    original = OriginalMetadata(path, top)
    for name, folder in _images(top):
        try:
            images = _read_image(path, folder, name, planes)
        except (Unreadable, KeyError, TypeError, ValueError) as error:
            failures.append((name, error))
            continue
        images = [original.added_to(one, name) for one in images]
        found, stored = found + images, stored + sum(series.plane_count for series in images)
        check_size((1, 1), stored)
    if failures and not found:
        raise failures[0][1]
    if failures:
        warnings = tuple(f"the image {name} is left out: it {left_out_because(error)}" for name, error in failures)
        found[0] = replace(found[0], warnings=found[0].warnings + warnings)
    return account_for_planes(found, stored)


def _images(top: Folder) -> Iterator[tuple[str, Folder]]:
    """The name and the folder of each image in the hierarchy."""
    attributes = attributes_of(top)
    if "multiscales" in attributes:
        yield "", top
    elif "plate" in attributes or "well" in attributes:
        for well in [well["path"] for well in attributes["plate"]["wells"]] if "plate" in attributes else [""]:
            fields = attributes_of(top / well).get("well", {}).get("images", [{"path": ""}])
            for field in fields:
                yield f"{well}/{field['path']}".strip("/"), top / well / field["path"]
    elif "bioformats2raw.layout" in attributes:
        numbered = sorted((name for name in top.names() if name.isdecimal()), key=int)
        for name in attributes_of(top / "OME").get("series") or numbered:
            yield name, top / name
    elif top.size(".zarray") or read_json(top / "zarr.json").get("node_type") == "array":
        raise Unreadable("is a bare Zarr array; give the OME-Zarr folder above it, or convert it to OME-Zarr")
    else:
        raise Unreadable("has no OME-Zarr image or plate; give the folder whose metadata list one, or copy it again")


def _read_image(path: Path, folder: Folder, name: str, planes: _Planes) -> list[Series]:
    attributes = attributes_of(folder)
    if not attributes.get("multiscales"):
        raise damaged("its metadata are missing")
    # Several pyramids may share their finest level, which is listed first.
    by_array: dict[str, dict[str, Any]] = {}
    for multiscale in attributes["multiscales"]:
        if "coordinateSystems" in multiscale:
            raise Unreadable("is of an OME-Zarr version above 0.5; convert it to 0.4 or 0.5")
        by_array.setdefault(multiscale["datasets"][0]["path"], multiscale)
    warnings = []
    if "image-label" in attributes:
        warnings.append("it is a label image, whose values number objects and are not counts")
    elif labels := attributes_of(folder / "labels").get("labels"):
        warnings.append(f"its label images are left out: {', '.join(map(str, labels))}")
    found = []
    for array_path, multiscale in by_array.items():
        series = _series(path, folder, multiscale, planes)
        own_name = f"{name} {multiscale.get('name', array_path)}".strip() if len(by_array) > 1 else name
        series = replace(series, name=own_name, warnings=(*series.warnings, *warnings))
        found.append(_with_channels(series, attributes.get("omero", {}).get("channels", [])))
    return found


def _series(path: Path, group: Folder, multiscale: dict[str, Any], planes: _Planes) -> Series:
    folder = group / multiscale["datasets"][0]["path"]
    array = open_array(folder)
    if array is None:
        raise damaged("its array of full resolution is missing")
    # Before version 0.4 the axes were only names, and before 0.3 always these five.
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in multiscale.get("axes", "tczyx")]
    if len(axes) != array.ndim:
        raise damaged(f"its metadata list {len(axes)} axes, and its array has {array.ndim}")
    letters = _letters(axes)
    order = sorted(range(array.ndim), key=lambda axis: "YX".find(letters[axis]))
    shape = tuple(array.shape[axis] for axis in order)

    def as_stored(region: Region) -> Region:
        return tuple(region[order.index(axis)] for axis in range(array.ndim))

    def read_region(region: Region) -> np.ndarray:
        return read_box(array, as_stored(region)).transpose(order)

    def read_at(position: Position) -> np.ndarray:
        region = as_stored((*(slice(at, at + 1) for at in position), slice(0, shape[-2]), slice(0, shape[-1])))
        whole_chunks = tuple(
            slice(part.start // chunk * chunk, min(-(-part.stop // chunk) * chunk, size))
            for part, chunk, size in zip(region, array.chunks, array.shape, strict=True)
        )
        return planes.read(array, region, whole_chunks).transpose(order).reshape(shape[-2:])

    dtype = array.dtype.newbyteorder("=")
    series = Series(path, shape, "".join(letters[axis] for axis in order), dtype, read_at, read_region=read_region)
    series = replace(series, saturation=highest_count(dtype), decoding_bytes=decoding_bytes(array))
    series = replace(series, warnings=unstored_chunks(array, folder))
    return with_calibration(series, multiscale, group, letters, [axis.get("unit") for axis in axes])


def _letters(axes: list[dict[str, Any]]) -> str:
    letters = [_BY_TYPE.get(axis.get("type", "")) or _BY_NAME.get(axis["name"].lower(), "Q") for axis in axes]
    # Axes of space with other names are taken in the usual order.
    space = [place for place, axis in enumerate(axes) if axis.get("type") == "space"]
    if len(space) in (2, 3) and any(letters[place] == "Q" for place in space):
        for place, letter in zip(space[::-1], "XYZ", strict=False):
            letters[place] = letter
    return "".join(letters)


def _with_channels(series: Series, channels: list[dict[str, Any]]) -> Series:
    if len(channels) != series.channel_count:
        return series
    names = tuple(str(channel.get("label") or "") for channel in channels)
    codes = [re.fullmatch("#?([0-9a-f]{6})", str(channel.get("color")), re.I) for channel in channels]
    colours: Any = tuple(tuple(bytes.fromhex(code[1] if code else "ffffff")) for code in codes)
    look = replace(series.look, channel_colours=colours if any(codes) else ())
    return replace(series, channel_names=names if any(names) else (), look=look)
