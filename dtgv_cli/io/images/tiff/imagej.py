"""ImageJ's hyperstack metadata, read and written."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import imagej_metadata_tag

from dtgv_cli.io.images.metadata import highest_count, microns, number, pixel_size, seconds
from dtgv_cli.io.images.series import Position, Region, Series
from dtgv_cli.io.images.tiff.tags import is_print_resolution

Range = tuple[float, float]

_AXIS_KEYS = {"C": "channels", "Z": "slices", "T": "frames"}
_LAYOUT_KEYS = {"ImageJ", "images", "hyperstack", "order", "SCIFIO", *_AXIS_KEYS.values()}
_BINARY_KEYS = {"Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties"}
_SIGNED_SHIFT = 32768
# These keys describe ImageJ's shifted values: the calibration that marks them, and the display ranges.
_SHIFTED_KEYS = {"cf", "c0", "c1", "vunit", "min", "max", "Ranges"}
_DENSITY_KEYS = re.compile(r"cf|c\d|vunit|zeroclip")
_DENSITY_WARNING = (
    "it has a density calibration of ImageJ; the stored counts are restored, and only a result with --dtype same "
    "keeps the calibration"
)


def with_imagej_pixel_size(series: Series, metadata: dict[str, Any]) -> Series:
    unit = metadata.get("unit")
    per_x = (series.look.resolution or (1.0,))[0]
    # ImageJ turns the 72 dpi of a photograph into inches or cm, so those are judged as in any other TIFF.
    if unit in (None, "inch") or (unit == "cm" and is_print_resolution(per_x)):
        return series
    return replace(series, pixel_size_um=_pixel_size(metadata, series.look.resolution))


def with_imagej_metadata(series: Series, metadata: dict[str, Any]) -> Series:
    kept = {key: value for key, value in metadata.items() if key not in _LAYOUT_KEYS}
    if series.dtype == np.uint16 and [metadata.get(key) for key in ("cf", "c0", "c1")] == [0, -_SIGNED_SHIFT, 1]:
        series = _as_signed(series)
        kept = {key: value for key, value in kept.items() if key not in _SHIFTED_KEYS}
    series = with_imagej_pixel_size(series, metadata)
    luts = np.reshape(metadata.get("LUTs", []), (-1, 3, 256))
    return replace(
        series,
        z_step_um=_z_step(metadata, "Z" in series.axes and series.pixel_size_um is not None),
        position_um=_position(metadata, series.pixel_size_um),
        time_step_s=seconds(metadata.get("finterval"), metadata.get("tunit", "s")),
        channel_names=_channel_names(series, metadata.get("Labels")),
        look=replace(series.look, imagej=kept, channel_colours=tuple(tuple(lut[:, -1].tolist()) for lut in luts)),
        warnings=series.warnings + (_DENSITY_WARNING,) * ("cf" in kept),
    )


def fits_imagej(series: Series) -> bool:
    if 1 in series.sizes.values():
        return False
    # An unnamed axis with a z step is Z.
    stacking = "(I|Q|T?Z?C?)" if series.z_step_um else "(I|T?Z?C?)"
    if "S" in series.axes:
        is_plain_rgb = series.look.rgb and series.sizes["S"] == 3 and series.dtype == np.uint8
        return is_plain_rgb and bool(re.fullmatch(f"{stacking}YXS", series.axes))
    is_known_type = series.dtype.name in ("uint8", "uint16", "int16", "float32")
    return is_known_type and bool(re.fullmatch(f"{stacking}YX", series.axes))


def imagej_tags(series: Series, ranges: Sequence[Range]) -> dict[str, Any]:
    """The arguments of TiffWriter.write that make a hyperstack. `ranges` are what each channel needs to be seen."""
    pages = series.plane_count // series.sizes.get("S", 1)
    layout = {key: series.sizes[axis] for axis, key in _AXIS_KEYS.items() if axis in series.axes}
    if series.z_step_um and pages > 1 and not layout:
        layout = {"slices": pages}
    settings: dict[str, Any] = {"ImageJ": "1.11a", "images": pages, **layout}
    if layout:
        settings["hyperstack"] = True
    if "C" in series.axes:
        settings["mode"] = "composite" if series.look.channel_colours else "grayscale"
    settings |= series.look.imagej or _channels(series, pages)
    if series.dtype.kind == "f":
        settings = {key: value for key, value in settings.items() if not _DENSITY_KEYS.fullmatch(key)}
    tags = _calibrate(settings, series)
    if "S" not in series.axes:
        settings |= _display_ranges(series, ranges)
    binary = {key: settings.pop(key) for key in sorted(_BINARY_KEYS & set(settings))}
    lines = (f"{key}={str(value).lower() if isinstance(value, bool) else value}\n" for key, value in settings.items())
    description = re.sub(r"[^\n -~]", lambda match: f"\\u{ord(match[0]):04X}", "".join(lines))
    return tags | {"description": description, "extratags": list(imagej_metadata_tag(binary, "<"))}


def _pixel_size(metadata: dict[str, Any], resolution: tuple[float, float, int] | None) -> tuple[float, float] | None:
    per_x, per_y, _ = resolution or (1.0, 1.0, 1)
    unit = metadata.get("unit")
    return pixel_size(microns(1 / per_y, metadata.get("yunit", unit)), microns(1 / per_x, unit))


def _z_step(metadata: dict[str, Any], is_calibrated_stack: bool) -> float | None:
    """ImageJ leaves out a spacing of one unit."""
    spacing = metadata.get("spacing", 1 if is_calibrated_stack else None)
    return microns(spacing, metadata.get("zunit", metadata.get("unit")))


def _position(metadata: dict[str, Any], size: tuple[float, float] | None) -> tuple[float | None, float, float] | None:
    """ImageJ's origin is the pixel at which the coordinates are 0."""
    if size is None or not {"xorigin", "yorigin"} & set(metadata):
        return None
    y, x = (-(number(metadata.get(f"{axis}origin")) or 0) * step for axis, step in zip("yx", size, strict=True))
    depth, step = number(metadata.get("zorigin")), _z_step(metadata, True)
    return -depth * step if depth and step else None, y, x


def _calibrate(settings: dict[str, Any], series: Series) -> dict[str, Any]:
    """Put the series' steps into `settings`, and return the resolution tags. An input's units stay where they agree."""
    size, resolution = series.pixel_size_um, series.look.resolution
    tags = {"resolution": resolution[:2], "resolutionunit": resolution[2]} if resolution else {}
    is_stack = "slices" in settings
    if size and not np.allclose(_pixel_size(settings, resolution) or 0, size, rtol=1e-6, atol=0):
        for key in ("yunit", "zunit", "spacing"):
            settings.pop(key, None)
        settings["unit"] = "um"
        tags = {"resolution": (1 / size[1], 1 / size[0]), "resolutionunit": "NONE"}
        if is_stack and not series.z_step_um:
            settings["zunit"] = "pixel"  # Without it ImageJ would show a step of 1 µm.
    if series.z_step_um and not math.isclose(_z_step(settings, is_stack) or 0, series.z_step_um, rel_tol=1e-6):
        settings.pop("zunit", None)
        if not (unit_um := microns(1, settings.get("unit"))):
            # ImageJ reads the unit of z only if there is one for x.
            settings |= {"unit": settings.get("unit", "pixel"), "zunit": "um"}
        settings["spacing"] = series.z_step_um / (unit_um or 1)
    if series.time_step_s and "finterval" not in settings:
        settings["finterval"] = series.time_step_s
    if series.position_um and size and not series.look.imagej:
        steps = zip("zyx", series.position_um, (series.z_step_um, *size), strict=True)
        settings |= {f"{axis}origin": -float(place) / step for axis, place, step in steps if place and step}
    return tags


def _display_ranges(series: Series, needed: Sequence[Range]) -> dict[str, Any]:
    """The display ranges. Without them ImageJ shows all channels in that of the first plane, often a dark one."""
    own = series.look.imagej
    chosen = list(np.reshape(own.get("Ranges", ()), (-1, 2)))
    if len(needed) == 1 and number(own.get("min")) is not None and number(own.get("max")) is not None:
        chosen = [(own["min"], own["max"])]
    # ImageJ adds its shift to signed values, but not to the range.
    shift = _SIGNED_SHIFT if series.dtype == np.int16 else 0
    needed = [(low + shift, high + shift) for low, high in needed]
    if len(chosen) != len(needed):
        chosen = list(needed)
    # The input's range is kept, unless it would hide a result that has lost its background.
    ranges = [
        old if old[0] < sum(new) / 2 and old[1] > new[0] else new for old, new in zip(chosen, needed, strict=True)
    ]
    limits = [float(limit) for pair in ranges for limit in pair]
    first = {"min": f"{limits[0]:+.9e}", "max": f"{limits[1]:+.9e}"}
    return first | ({"Ranges": tuple(limits)} if len(ranges) > 1 else {})


def _as_signed(series: Series) -> Series:
    def read_at(position: Position) -> np.ndarray:
        return series.read_at(position).astype(np.int32) - _SIGNED_SHIFT

    def read_region(region: Region) -> np.ndarray:
        assert series.read_region is not None
        return series.read_region(region).astype(np.int32) - _SIGNED_SHIFT

    signed = np.dtype(np.int16)
    return replace(series, dtype=signed, read_at=read_at, read_region=read_region, saturation=highest_count(signed))


def _channel_names(series: Series, labels: str | list[str] | None) -> tuple[str, ...]:
    """ImageJ labels planes. A label that a channel keeps throughout is its name."""
    channels = series.sizes.get("C")
    if not channels or not isinstance(labels, list):
        return ()
    return tuple(labels[:channels]) if labels == labels[:channels] * (len(labels) // channels) else ()


def _channels(series: Series, pages: int) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    channels = series.sizes.get("C", 1)
    if len(series.channel_names) == channels:
        settings["Labels"] = list(series.channel_names) * (pages // channels)
    if len(series.look.channel_colours) == channels and not series.look.rgb:
        ramps = (np.outer(colour, np.linspace(0, 1, 256)) for colour in series.look.channel_colours)
        settings["LUTs"] = [ramp.round().astype(np.uint8) for ramp in ramps]
    return settings
