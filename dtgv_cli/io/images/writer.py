"""Writing a series as a TIFF that viewers open as they open its input.

The description is ImageJ's wherever that can say the axes, since Fiji opens it with no plugin. It is OME-XML for an
OME input or name and for other known axes, and tifffile's JSON for the rest. An OME-Zarr input may get both of the
first two, as Micro-Manager's files have: the pages are in ImageJ's order, and the OME-XML gives them the input's.
"""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TiffFile, TiffWriter

from dtgv_cli.errors import InputError
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.subsets import flat_number, without_single_axes
from dtgv_cli.io.images.suffixes import is_zarr
from dtgv_cli.io.images.tiff.imagej import Range, fits_imagej, imagej_tags
from dtgv_cli.io.images.tiff.ome import ome_description
from dtgv_cli.version import __version__

_SOFTWARE = f"dtgv {__version__}"
# Classic TIFF ends at 4 GiB. The margin is for the description, and the allowance for each page's directory.
_CLASSIC_TIFF_BYTES = 2**32 - 2**26
_DIRECTORY_BYTES = 512
_BAND_BYTES = 2**24
_DESCRIPTION_TAG = 270
_ORIENTATION_TAG = 274
_COLOUR_MAP_TAG = 320
_IMAGEJ_TAG = 50839
# A display range ends at this quantile of the brightest plane, so that a few bright spots do not darken the rest.
_SHOWN_QUANTILE = 0.999
# It ends at no less than this share of the peak, so that sparse spots are not all white.
_MIN_SHOWN_PEAK_SHARE = 0.25
_SAMPLED_PIXELS = 2**16


def write_image(path: Path, series: Series, *, ome: bool = False, software: str = _SOFTWARE) -> None:
    """Copy a series, in its own type, to exactly `path`. With `read_region`, a large plane is copied in bands."""
    hyperstack = None
    if is_zarr(series.path):
        # OME-Zarr pads its axes to five, and puts the channels before the slices.
        series = without_single_axes(series)
        hyperstack = None if ome else _in_imagej_order(series)
    page_count, separate, _, _, _, interleaved = _stored_shape(series)
    page_shape = (separate,) * (separate > 1) + series.plane_shape + (interleaved,) * (interleaved > 1)
    ranges = _DisplayRanges(series.channel_count)
    tags = _description_tags(series, ome, ranges.found(), hyperstack)
    look = _look_tags(series, separate * interleaved)
    tags["extratags"] = tags.get("extratags", []) + look.pop("extratags")
    size = math.prod(series.shape) * series.dtype.itemsize + page_count * _DIRECTORY_BYTES
    # NumPy has two codes for 64-bit integers, and tifffile takes only one.
    bands = (band.view(series.dtype.name) for band in _bands(series, interleaved, ranges))
    with TiffWriter(path, bigtiff=size > _CLASSIC_TIFF_BYTES, byteorder="<", ome=False) as tiff:
        room = tiff.write(
            None if hyperstack else bands,
            shape=(page_count, *page_shape),
            dtype=series.dtype.name,
            planarconfig="separate" if separate > 1 else "contig" if interleaved > 1 else None,
            # tifffile's own description holds the place of the second one.
            metadata={} if hyperstack else None,
            software=software,
            returnoffset=True,
            **tags,
            **look,
        )
    if hyperstack:
        assert room is not None
        _fill(path, room[0], series, _page_numbers(series, hyperstack), bands)
    if hyperstack or _is_for_imagej(series, ome):
        # The ranges are known only now, and take the same room as their stand-ins.
        final = imagej_tags(hyperstack or series, ranges.found())
        with TiffFile(path, mode="r+") as written:
            descriptions = [tag for tag in written.pages.first.tags if tag.code == _DESCRIPTION_TAG]
            descriptions[-1].overwrite(final["description"])
            for code, _, _, value, _ in final["extratags"]:
                if code == _IMAGEJ_TAG:
                    written.pages.first.tags[code].overwrite(value)


def check_image(series: Series, *, ome: bool = False) -> None:
    """Raise now what `write_image` would raise. No pixel is read."""
    if ome:
        _description_tags(series, ome, [])


def write_array(
    path: Path, array: np.ndarray, pixel_size_um: tuple[float, float] | None = None, z_step_um: float | None = None
) -> None:
    """Write a YX or ZYX array, with its (y, x) pixel size and z step if they are known."""
    z_step_um = z_step_um if array.ndim == 3 else None
    series = Series.of_array(array, "ZYX"[-array.ndim :], path, pixel_size_um=pixel_size_um, z_step_um=z_step_um)
    write_image(path, series, ome=path.stem.lower().endswith(".ome"))


class _DisplayRanges:
    """The values that a viewer should show as black and as white, for each channel."""

    def __init__(self, channels: int) -> None:
        self._lowest, self._bright, self._highest = (np.full(channels, start) for start in (np.inf, -np.inf, -np.inf))

    def add(self, channel: int, pixels: np.ndarray) -> None:
        values = pixels.ravel()
        if not (np.isfinite(values.min()) and np.isfinite(values.max())):
            values = values[np.isfinite(values)]
        if values.size:
            sample = values[:: values.size // _SAMPLED_PIXELS | 1]
            place = round(_SHOWN_QUANTILE * (sample.size - 1))
            self._lowest[channel] = min(self._lowest[channel], values.min())
            self._bright[channel] = max(self._bright[channel], np.partition(sample, place)[place])
            self._highest[channel] = max(self._highest[channel], values.max())

    def found(self) -> list[Range]:
        ranges = []
        for low, bright, high in zip(self._lowest, self._bright, self._highest, strict=True):
            if low < high:
                ranges.append((low, max(bright, low + _MIN_SHOWN_PEAK_SHARE * (high - low))))
            else:
                ranges.append((min(low, 0.0), max(high, 1.0)))
        return ranges


def _stored_shape(series: Series) -> tuple[int, int, int, int, int, int]:
    """Pages, separate samples, depth, Y, X and interleaved samples, as tifffile counts them."""
    interleaved = math.prod(series.shape[series.axes.index("Y") + 2 :])
    separate = series.sizes["S"] if series.axes.endswith("SYX") else 1
    return series.plane_count // (separate * interleaved), separate, 1, *series.plane_shape, interleaved


def _bands(series: Series, interleaved: int, ranges: _DisplayRanges) -> Iterator[np.ndarray]:
    """The pixels in the order of the file."""
    height, width = series.plane_shape
    rows = max(_BAND_BYTES // (width * interleaved * series.dtype.itemsize), 1) if series.read_region else height
    indices = series.indices()
    for first in range(0, len(indices), interleaved):
        for top in range(0, height, rows):
            samples = []
            for index in indices[first : first + interleaved]:
                samples.append(series.read_block(index, (slice(top, top + rows), slice(None))))
                ranges.add(series.channel_of(index), samples[-1])
            yield np.stack(samples, axis=-1) if interleaved > 1 else samples.pop()


def _is_for_imagej(series: Series, ome: bool) -> bool:
    return not (ome or series.look.ome) and fits_imagej(series)


def _in_imagej_order(series: Series) -> Series | None:
    """The axes, not the pixels, of the hyperstack. None if it needs no other order, or if none would do."""
    sizes = {axis: series.sizes[axis] for axis in "TZC" if axis in series.sizes}
    if len(sizes) < len(series.sizes) or fits_imagej(series):
        return None
    hyperstack = replace(series, axes="".join(sizes) + "YX", shape=(*sizes.values(), *series.plane_shape))
    return hyperstack if fits_imagej(hyperstack) else None


def _page_numbers(series: Series, hyperstack: Series) -> list[int]:
    sizes = hyperstack.sizes
    return [flat_number([index[axis] for axis in sizes], list(sizes.values())) for index in series.indices()]


def _fill(path: Path, start: int, series: Series, pages: list[int], bands: Iterator[np.ndarray]) -> None:
    """The planes are read in the series' own order, which keeps each volume together, and put on their pages."""
    plane_bytes, done = math.prod(series.plane_shape) * series.dtype.itemsize, 0
    with path.open("r+b") as file:
        for band in bands:
            plane, within = divmod(done, plane_bytes)
            file.seek(start + pages[plane] * plane_bytes + within)
            done += file.write(band.astype(band.dtype.newbyteorder("<"), copy=False).data)


def _description_tags(
    series: Series, ome: bool, ranges: list[Range], hyperstack: Series | None = None
) -> dict[str, Any]:
    if hyperstack:
        xml = ome_description(series, _stored_shape(series), _SOFTWARE, _page_numbers(series, hyperstack))
        return imagej_tags(hyperstack, ranges) | {"description": xml}
    if _is_for_imagej(series, ome):
        return imagej_tags(series, ranges)
    # Readers drop the axes of length 1 from OME, and rename an axis that has no meaning.
    suits_ome = 1 not in series.sizes.values() and re.fullmatch("[TZCE]+(YXS?|SYX)", series.axes)
    wants_ome = ome or series.look.ome or suits_ome
    description = ome_description(series, _stored_shape(series), _SOFTWARE) if wants_ome else None
    if description is None and ome:
        raise InputError(
            f"{series.path}: OME-TIFF cannot hold {series.dtype} with the axes {series.axes}; "
            "name the result .tif with -o"
        )
    return {"description": description or _json_description(series), **_resolution_tags(series)}


def _json_description(series: Series) -> str:
    known = {name: getattr(series, name) for name in ("z_step_um", "time_step_s", "position_um", "channel_names")}
    return json.dumps({"shape": series.shape, "axes": series.axes} | {k: v for k, v in known.items() if v})


def _resolution_tags(series: Series) -> dict[str, Any]:
    if series.pixel_size_um:
        y, x = series.pixel_size_um
        return {"resolution": (1e4 / x, 1e4 / y), "resolutionunit": "CENTIMETER"}
    if series.look.resolution:
        return {"resolution": series.look.resolution[:2], "resolutionunit": series.look.resolution[2]}
    return {}


def _look_tags(series: Series, samples: int) -> dict[str, Any]:
    look, dtype, palette = series.look, series.dtype, series.look.palette
    is_rgb, min_is_white = look.rgb and samples >= 3, look.min_is_white
    ramp = np.arange(256)
    if min_is_white and dtype.kind == "f":
        # Bio-Formats flips the bits of min-is-white floats, so they get an inverted scale instead.
        min_is_white, palette = False, np.outer([257] * 3, ramp[::-1]).astype(np.uint16)
    elif palette is None and series.channel_count == len(look.channel_colours) == 1:
        # ImageJ takes the colour of a single channel only from here.
        colour = look.channel_colours[0]
        palette = None if len(set(colour)) == 1 else np.outer(colour, ramp * 257 / 255).round().astype(np.uint16)
    tags: dict[str, Any] = {
        "photometric": "rgb" if is_rgb else "miniswhite" if min_is_white else "minisblack",
        "extratags": [],
    }
    if extra := samples - (3 if is_rgb else 1):
        tags["extrasamples"] = ((0,) * extra + look.extra_samples)[-extra:]
    if look.orientation in range(2, 9):
        tags["extratags"].append((_ORIENTATION_TAG, "H", 1, int(look.orientation), False))
    if palette is not None and samples == 1:
        entries = palette.shape[1]
        if dtype == np.uint8 and entries <= 256 and not min_is_white:
            tags |= {"photometric": "palette", "colormap": np.pad(palette, ((0, 0), (0, 256 - entries)), "edge")}
        elif dtype == np.uint16 and entries == 2**16:
            tags |= {"photometric": "palette", "colormap": palette}
        else:
            # TIFF has no palette for floats, but ImageJ takes a colour map of 256 entries as the LUT of any type.
            lut = palette[:, ramp * entries // 256]
            tags["extratags"].append((_COLOUR_MAP_TAG, "H", lut.size, lut.ravel().tolist(), False))
    return tags
