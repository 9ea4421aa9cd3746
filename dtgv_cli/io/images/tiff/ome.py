"""Calibration and channels in OME-XML, read and written."""

import math
import uuid
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import OmeXml, OmeXmlError

from dtgv_cli.io.images.failures import check_size
from dtgv_cli.io.images.metadata import Colour, highest_count, microns, pixel_size, seconds
from dtgv_cli.io.images.series import Series


def check_claimed_sizes(ome: Element) -> None:
    """tifffile makes a list as long as the number of planes that the XML claims."""
    planes = 0
    for pixels in ome.iterfind("{*}Image/{*}Pixels"):
        listed = (int(data.get("PlaneCount", data.get("NumPlanes", 1))) for data in pixels.iterfind("{*}TiffData"))
        planes += max(math.prod(int(pixels.attrib[f"Size{axis}"]) for axis in "ZCT"), sum(listed))
        check_size((int(pixels.attrib["SizeY"]), int(pixels.attrib["SizeX"])), planes)


def with_ome_metadata(series: Series, image: Element) -> Series:
    pixels = image.find("{*}Pixels")
    if pixels is None:
        return series
    y, x, z = (microns(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "um")) for a in "YXZ")
    channels = pixels.findall("{*}Channel")
    if len(channels) != series.sizes.get("C", 1):
        channels = []
    names = tuple(channel.get("Name", "") for channel in channels)
    colours = [channel.get("Color") for channel in channels]
    return replace(
        series,
        pixel_size_um=pixel_size(y, x) or series.pixel_size_um,
        z_step_um=z,
        time_step_s=seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")) or _time_step(pixels),
        channel_names=names if any(names) else (),
        look=replace(series.look, ome=True, channel_colours=tuple(map(_colour, colours)) if any(colours) else ()),
        saturation=highest_count(series.dtype, int(pixels.get("SignificantBits", 0))),
    )


def ome_description(series: Series, dtype: np.dtype, stored_shape: Any, creator: str) -> bytes | None:
    """None if OME has no way to say these axes or this type."""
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
    # The default UUID holds the time, and the same run must give the same bytes.
    identity = uuid.uuid5(uuid.NAMESPACE_OID, ascii((series.path.name, series.shape, metadata)))
    xml = OmeXml(Creator=creator, UUID=str(identity))
    try:
        xml.addimage(dtype, series.shape, stored_shape, axes=series.axes.replace("I", "Q"), **metadata)
    except OmeXmlError:
        return None
    return xml.tostring(declaration=True).encode()


def _time_step(pixels: Element) -> float | None:
    """Bio-Formats often gives no increment, but a time for each plane."""
    times = {
        int(plane.get("TheT", 0)): seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s")) or 0.0
        for plane in pixels.iterfind("{*}Plane[@TheZ='0'][@TheC='0'][@DeltaT]")
    }
    return seconds((times[max(times)] - times[min(times)]) / (max(times) - min(times)), "s") if len(times) > 1 else None


def _colour(rgba: str | None) -> Colour:
    red, green, blue, _ = (int(rgba or -1) % 2**32).to_bytes(4)
    return red, green, blue


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))
