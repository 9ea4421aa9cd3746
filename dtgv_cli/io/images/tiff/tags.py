"""What the standard TIFF tags say about a series."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, RESUNIT, TiffPage, TiffPageSeries

from dtgv_cli.io.images.failures import EXPORT_AS_TIFF, LOSSY_WARNING, Unreadable, damaged
from dtgv_cli.io.images.metadata import Look, highest_count, microns, palette_warnings, pixel_size, seconds
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.tiff.planes import PlaneReader

_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)
_COUNTS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE, PHOTOMETRIC.RGB)
_PRINT_DPI = (2.54, 72, 96, 100, 150, 200, 300, 600, 1200)


def series_from_tags(path: Path, stored: TiffPageSeries) -> Series:
    page = stored.keyframe
    if page.dtype is None or not page.size:
        raise damaged("its header gives no size or no known type of pixel")
    is_jpeg = page.compression in _JPEG
    # The JPEG codec hands YCbCr back as RGB.
    is_rgb = page.photometric == PHOTOMETRIC.RGB or (page.photometric == PHOTOMETRIC.YCBCR and is_jpeg)
    if page.photometric not in _COUNTS and not is_rgb:
        model = getattr(page.photometric, "name", page.photometric)
        raise Unreadable(f"has the colour model {model}, whose values are not counts; {EXPORT_AS_TIFF}")

    axes, warnings = stored.axes, [LOSSY_WARNING] if is_jpeg else []
    described = _json_description(stored)
    if described and "axes" not in described:
        if axes.endswith("SYX") and is_rgb:
            # tifffile tags any stack of three or four slices as RGB unless it is told otherwise.
            axes = axes.replace("S", "Q")
            warnings.append("its RGB tag looks like tifffile's default for a short stack, so it is read as slices")
        elif axes.endswith("QYX") and stored.shape[-1] <= 4 < min(stored.shape[-3:-1]):
            warnings.append(f"its planes are only {stored.shape[-1]} wide; if that axis is channels, save it as CYX")
    if page.bitspersample == 1:
        warnings.append("it has one bit per pixel, so it is a mask or a drawing and its noise is not Poisson")
    if any(not level.keyframe.is_reduced for level in stored.levels[1:]) and stored.kind == "generic":
        warnings.append("its smaller images are taken for pyramid levels, and left out")

    look = Look(
        rgb=is_rgb and "S" in axes and page.samplesperpixel >= 3,
        extra_samples=tuple(int(kind) if kind in (1, 2) else 0 for kind in page.extrasamples) if "S" in axes else (),
        min_is_white=page.photometric == PHOTOMETRIC.MINISWHITE and "PhotometricInterpretation" in page.tags,
        palette=_palette(page),
        orientation=page.tags.valueof("Orientation", 1),
        resolution=_resolution(page),
    )
    if page.photometric == PHOTOMETRIC.PALETTE and not page.is_imagej:
        warnings += palette_warnings(look.palette)
    dtype = np.dtype(np.uint8) if stored.dtype == bool else stored.dtype.newbyteorder("=")
    series = Series(
        path,
        tuple(map(int, stored.shape)),
        axes,
        dtype,
        PlaneReader(stored),
        name=str(stored.name),
        pixel_size_um=_pixel_size(look.resolution),
        look=look,
        warnings=tuple(warnings),
        saturation=highest_count(dtype, page.bitspersample if isinstance(page.bitspersample, int) else None),
    )
    return replace(
        series,
        z_step_um=microns(described.get("z_step_um"), "um"),
        time_step_s=seconds(described.get("time_step_s"), "s"),
        channel_names=tuple(map(str, described.get("channel_names", ()))),
    )


def _json_description(stored: TiffPageSeries) -> dict[str, Any]:
    text = stored.keyframe.shaped_description or ""
    return json.loads(text) if stored.kind == "shaped" and text.startswith("{") else {}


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
    """None for the screen and print resolutions that most programs write by default."""
    if resolution is None:
        return None
    per_x, per_y, unit = resolution
    if unit == RESUNIT.INCH and per_x > max(_PRINT_DPI):
        return pixel_size(microns(1 / per_y, "inch"), microns(1 / per_x, "inch"))
    if unit == RESUNIT.CENTIMETER and not any(math.isclose(per_x * 2.54, dpi, rel_tol=2e-3) for dpi in _PRINT_DPI):
        return pixel_size(microns(1 / per_y, "cm"), microns(1 / per_x, "cm"))
    metric = {RESUNIT.MILLIMETER: "mm", RESUNIT.MICROMETER: "um"}.get(RESUNIT(unit))
    return pixel_size(microns(1 / per_y, metric), microns(1 / per_x, metric))
