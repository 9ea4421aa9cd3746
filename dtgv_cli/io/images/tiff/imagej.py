"""ImageJ's hyperstack metadata, read and written."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import imagej_metadata_tag

from dtgv_cli.io.images.metadata import highest_count, microns, pixel_size, seconds
from dtgv_cli.io.images.series import Position, Series

_AXIS_KEYS = {"C": "channels", "Z": "slices", "T": "frames"}
_LAYOUT_KEYS = {"ImageJ", "images", "hyperstack", "order", "SCIFIO", *_AXIS_KEYS.values()}
_BINARY_KEYS = {"Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties"}
_SIGNED_SHIFT = 32768
# The calibration that marks shifted values, and the display ranges, which are given in them.
_SHIFTED_KEYS = {"cf", "c0", "c1", "vunit", "min", "max", "Ranges"}


def with_imagej_metadata(series: Series, metadata: dict[str, Any]) -> Series:
    kept = {key: value for key, value in metadata.items() if key not in _LAYOUT_KEYS}
    if series.dtype == np.uint16 and [metadata.get(key) for key in ("cf", "c0", "c1")] == [0, -_SIGNED_SHIFT, 1]:
        series = _as_signed(series)
        kept = {key: value for key, value in kept.items() if key not in _SHIFTED_KEYS}
    unit = metadata.get("unit")
    per_x, per_y, _ = series.look.resolution or (1.0, 1.0, 1)
    # ImageJ turns the 72 dpi of a photograph into inches, so those are judged as in any other TIFF.
    size = pixel_size(microns(1 / per_y, metadata.get("yunit", unit)), microns(1 / per_x, unit))
    luts = np.reshape(metadata.get("LUTs", []), (-1, 3, 256))
    return replace(
        series,
        pixel_size_um=series.pixel_size_um if unit in (None, "inch") else size,
        z_step_um=microns(metadata.get("spacing"), metadata.get("zunit", unit)),
        time_step_s=seconds(metadata.get("finterval"), metadata.get("tunit", "s")),
        channel_names=_channel_names(series, metadata.get("Labels")),
        look=replace(series.look, imagej=kept, channel_colours=tuple(tuple(lut[:, -1].tolist()) for lut in luts)),
    )


def fits_imagej(series: Series, dtype: np.dtype) -> bool:
    if 1 in series.sizes.values():
        return False
    if "S" in series.axes:
        is_plain_rgb = series.look.rgb and series.sizes["S"] == 3 and dtype == np.uint8
        return is_plain_rgb and bool(re.fullmatch("(I|T?Z?C?)YXS", series.axes))
    return dtype.name in ("uint8", "uint16", "int16", "float32") and bool(re.fullmatch("(I|T?Z?C?)YX", series.axes))


def imagej_tags(series: Series) -> dict[str, Any]:
    """The arguments of TiffWriter.write that make a hyperstack."""
    pages = series.plane_count // series.sizes.get("S", 1)
    layout = {key: series.sizes[axis] for axis, key in _AXIS_KEYS.items() if axis in series.axes}
    settings: dict[str, Any] = {"ImageJ": "1.11a", "images": pages, **layout}
    if layout:
        settings["hyperstack"] = True
    if "C" in series.axes:
        settings["mode"] = "composite" if series.look.channel_colours else "grayscale"
    tags: dict[str, Any] = {}
    if series.look.imagej:
        settings |= series.look.imagej
    else:
        settings |= _calibration(series) | _channels(series, pages)
    if series.pixel_size_um and "unit" not in settings:
        settings["unit"] = "um"
        tags = {"resolution": (1 / series.pixel_size_um[1], 1 / series.pixel_size_um[0]), "resolutionunit": "NONE"}
    elif series.look.resolution:
        tags = {"resolution": series.look.resolution[:2], "resolutionunit": series.look.resolution[2]}
    binary = {key: settings.pop(key) for key in sorted(_BINARY_KEYS & set(settings))}
    lines = (f"{key}={str(value).lower() if isinstance(value, bool) else value}\n" for key, value in settings.items())
    description = re.sub(r"[^\n -~]", lambda match: f"\\u{ord(match[0]):04X}", "".join(lines))
    return tags | {"description": description, "extratags": list(imagej_metadata_tag(binary, "<"))}


def _as_signed(series: Series) -> Series:
    def read_at(position: Position) -> np.ndarray:
        return series.read_at(position).astype(np.int32) - _SIGNED_SHIFT

    signed = np.dtype(np.int16)
    return replace(series, dtype=signed, read_at=read_at, saturation=highest_count(signed))


def _channel_names(series: Series, labels: str | list[str] | None) -> tuple[str, ...]:
    """ImageJ labels planes. A label that a channel keeps throughout is its name."""
    channels = series.sizes.get("C")
    if not channels or not isinstance(labels, list):
        return ()
    return tuple(labels[:channels]) if labels == labels[:channels] * (len(labels) // channels) else ()


def _calibration(series: Series) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if series.z_step_um:
        settings |= {"spacing": series.z_step_um} | ({} if series.pixel_size_um else {"zunit": "um"})
    if series.time_step_s:
        settings["finterval"] = series.time_step_s
    return settings


def _channels(series: Series, pages: int) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    channels = series.sizes.get("C", 1)
    if len(series.channel_names) == channels:
        settings["Labels"] = list(series.channel_names) * (pages // channels)
    if len(series.look.channel_colours) == channels and not series.look.rgb:
        ramps = (np.outer(colour, np.linspace(0, 1, 256)) for colour in series.look.channel_colours)
        settings["LUTs"] = [ramp.round().astype(np.uint8) for ramp in ramps]
    return settings
