"""What the standard TIFF tags, and tifffile's own description, say about a stack."""

import itertools
import json
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, RESUNIT, TiffPage

from dtgv_cli.io.images.failures import EXPORT_AS_TIFF, LOSSY_WARNING, ONE_BIT_WARNING, Unreadable, damaged
from dtgv_cli.io.images.metadata import Look, grey_levels, highest_count, microns, palette_warnings, pixel_size, seconds
from dtgv_cli.io.images.series import Series, region_reader
from dtgv_cli.io.images.subsets import held_parts
from dtgv_cli.io.images.tiff.pages import PlaneReader, Stack, check_stack, has_empty_tiles

_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)
_COUNTS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE, PHOTOMETRIC.RGB)
_PRINT_DPI = (1, 2.54, 72, 96, 100, 120, 144, 150, 180, 192, 200, 220, 240, 300, 350, 360, 400, 480, 600, 720, 1200)
# An unnamed last axis up to this length holds channels if both axes before it are longer.
_FEW_CHANNELS = 4
# So does one up to this length, if the axes before it are this many times as long.
_MANY_CHANNELS = 16
_MIN_SIDE_OVER_CHANNELS = 8


def series_of(path: Path, stack: Stack) -> list[Series]:
    """One series, unless missing pages break the stack into parts."""
    page = stack.keyframe
    if page.dtype is None or not page.size:
        raise damaged("its header gives no size or no known type of pixel")
    is_jpeg = page.compression in _JPEG
    # The JPEG codec hands YCbCr back as RGB.
    is_rgb = page.photometric == PHOTOMETRIC.RGB or (page.photometric == PHOTOMETRIC.YCBCR and is_jpeg)
    if page.photometric not in _COUNTS and not is_rgb:
        model = getattr(page.photometric, "name", page.photometric)
        raise Unreadable(f"has the colour model {model}, whose values are not counts; {EXPORT_AS_TIFF}")

    axes, warnings = _axes(stack, is_rgb)
    if is_jpeg:
        warnings.append(LOSSY_WARNING)
    if page.bitspersample == 1:
        warnings.append(ONE_BIT_WARNING)
    if any(has_empty_tiles(one) for one in stack.pages if one is not None):
        warnings.append("some of its tiles were never written, and are read as 0")

    dtype = np.dtype(np.uint8) if page.dtype.kind == "b" else page.dtype.newbyteorder("=")
    if stack.transform:
        dtype = stack.transform(np.zeros(1, dtype)).dtype
    bits: int | None = page.bitspersample if isinstance(page.bitspersample, int) else None
    palette = _palette(page)
    # In ImageJ and LSM files a palette is only the way to show the counts.
    if page.photometric == PHOTOMETRIC.PALETTE and not (page.is_imagej or page.is_lsm):
        greys = grey_levels(palette)
        if greys is not None and dtype.kind == "u":
            stack, dtype, bits, palette = replace(stack, transform=greys.take), greys.dtype, None, None
        warnings += palette_warnings(palette)
    look = Look(
        rgb=is_rgb and "S" in axes and page.samplesperpixel >= 3,
        extra_samples=tuple(int(kind) if kind in (1, 2) else 0 for kind in page.extrasamples) if "S" in axes else (),
        min_is_white=page.photometric == PHOTOMETRIC.MINISWHITE and "PhotometricInterpretation" in page.tags,
        palette=palette,
        orientation=page.tags.valueof("Orientation", 1),
        resolution=_resolution(page),
    )
    reader = PlaneReader(stack, axes)
    series = Series(
        path,
        tuple(map(int, stack.shape)),
        axes,
        dtype,
        reader.read_plane,
        read_region=region_reader(reader.read_window, axes, dtype),
        name=stack.name,
        pixel_size_um=_pixel_size(look.resolution),
        look=look,
        warnings=tuple(warnings),
        saturation=highest_count(dtype, bits),
        decoding_bytes=reader.decoding_bytes,
    )
    check_stack(stack)
    series = stack.describe(series)
    if all(one is not None for one in stack.pages):
        return [series]
    if reader.cuts_across_pages:
        raise damaged("some of its pages are missing")
    positions = itertools.product(*map(range, series.sizes.values()))
    return held_parts(series, [at for at in positions if stack.pages[reader.page_number(at)] is not None])


def json_description(page: TiffPage) -> dict[str, Any]:
    text = page.shaped_description or ""
    try:
        return json.loads(text) if text.startswith("{") else {}
    except json.JSONDecodeError:
        return {}


def json_describer(described: dict[str, Any]) -> Callable[[Series], Series]:
    """Reads what dtgv adds to tifffile's description."""
    return lambda series: replace(
        series,
        z_step_um=microns(described.get("z_step_um"), "um"),
        time_step_s=seconds(described.get("time_step_s"), "s"),
        position_um=tuple(described["position_um"]) if len(described.get("position_um") or ()) == 3 else None,
        channel_names=tuple(map(str, described.get("channel_names", ()))),
    )


def is_print_resolution(pixels_per_cm: float) -> bool:
    """Most programs write a screen or print resolution by default."""
    return any(math.isclose(pixels_per_cm * 2.54, dpi, rel_tol=2e-3) for dpi in _PRINT_DPI)


def _axes(stack: Stack, is_rgb: bool) -> tuple[str, list[str]]:
    """tifffile takes the last two axes of any array for Y and X, unless it is told otherwise."""
    axes = stack.axes
    if not stack.is_named and axes.endswith("SYX") and is_rgb and stack.keyframe.is_shaped:
        warning = "its RGB tag looks like tifffile's default for a short stack, so it is read as slices"
        return axes.replace("S", "Q"), [warning]
    if len(axes) < 3 or not axes.endswith("YX") or "S" in axes:
        return axes, []
    last, others = stack.shape[-1], min(stack.shape[-3:-1])
    is_narrow = 1 < last <= _FEW_CHANNELS < others
    if (is_narrow or (1 < last <= _MANY_CHANNELS and _MIN_SIDE_OVER_CHANNELS * last <= others)) and not stack.is_named:
        warning = f"its last axis, of length {last}, is read as channels; if it is not, save it with named axes"
        return axes[:-3].replace("C", "Q") + "YXC", [warning]
    return axes, [f"its planes are only {last} wide; if that axis is channels, save it as CYX"] * is_narrow


def _palette(page: TiffPage) -> np.ndarray | None:
    palette = page.colormap
    if not isinstance(palette, np.ndarray) or palette.ndim != 2 or not palette.size:
        return None
    # Some writers leave the colours at 8 bits.
    return palette.astype(np.uint16) * (257 if palette.max() < 256 else 1)


def _resolution(page: TiffPage) -> tuple[float, float, int] | None:
    try:
        (x, per_x), (y, per_y) = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
        resolution = x / per_x, y / per_y, int(RESUNIT(page.resolutionunit))
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return resolution if all(2**-31 < value < 2**32 for value in resolution) else None


def _pixel_size(resolution: tuple[float, float, int] | None) -> tuple[float, float] | None:
    if resolution is None:
        return None
    per_x, per_y, code = resolution
    units: dict[int, str] = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm", RESUNIT.MILLIMETER: "mm"}
    unit = (units | {RESUNIT.MICROMETER: "um"}).get(code)
    if (unit == "inch" and per_x <= max(_PRINT_DPI)) or (unit == "cm" and is_print_resolution(per_x)):
        return None
    return pixel_size(microns(1 / per_y, unit), microns(1 / per_x, unit))
