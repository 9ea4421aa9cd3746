"""A box of a series as a series of its own, which reads only that box, and lies where the box lay."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dtgv_cli.common.crop import Crop
from dtgv_cli.errors import InputError
from dtgv_cli.io.images.metadata import Look, number
from dtgv_cli.io.images.series import Position, Region, Series

Box = dict[str, range]
"""A range for each of `Series.sizes`, and for Y and X."""
Item = TypeVar("Item")

_UNNAMED_AXES = "QI"
# These settings of ImageJ hold places in the whole image.
_IMAGEJ_DRAWINGS = ("ROI", "Overlays", "Plot")


def whole_box(series: Series) -> Box:
    names = iter(series.sizes)
    return {axis if axis in "YX" else next(names): range(n) for axis, n in zip(series.axes, series.shape, strict=True)}


def axis_of(series: Series, letter: str) -> str | None:
    """The axis that a crop means by this letter. z or t may be a single axis with no name, and c the colours of RGB."""
    axis, sizes = letter.upper(), series.sizes
    if axis == "C" and sizes.get("C", 1) == 1 and "S" in sizes:
        return "S"
    if axis in "YX" or axis in sizes:
        return axis
    unnamed = [name for name, size in sizes.items() if name[0] in _UNNAMED_AXES and size > 1]
    return unnamed[0] if axis in "ZT" and len(unnamed) == 1 else None


def box_of(series: Series, crop: Crop) -> Box:
    """An axis that the image lacks has the one index 0."""
    box, taken = whole_box(series), set()
    for letter, wanted in crop.items():
        axis = axis_of(series, letter)
        if axis and axis in taken:
            raise InputError("it has one axis with no name, and --crop gives both z and t; give only one of them")
        taken.add(axis)
        size = 1 if axis is None else series.channel_count if axis == "S" else len(box[axis])
        part = range(size)[wanted if isinstance(wanted, slice) else slice(wanted, wanted + 1 or None)]
        if not part:
            has = f"its {letter} runs from 0 to {size - 1}" if axis else f"it has no {letter} axis"
            raise InputError(f"{has}, so --crop leaves nothing of it; give a range within the image")
        if axis:
            box[axis] = part
    if box["Y"].start >= series.plane_shape[0] - series.banner_rows:
        raise InputError("--crop leaves only rows of its banner; give a range within the picture")
    return box


def channels_in(series: Series, box: Box) -> list[int]:
    """The series' numbers for the channels of the box."""
    indices = ({"C": c, "S": s} for c in box.get("C", range(1)) for s in box.get("S", range(1)))
    return [series.channel_of(index) for index in indices if not series.is_alpha(index)]


def cropped(series: Series, box: Mapping[str, range]) -> Series:
    """An axis that `box` leaves out stays whole. Axes of length 1 stay too."""
    whole = whole_box(series)
    box = {axis: box.get(axis, part) for axis, part in whole.items()}
    if box == whole:
        return series
    rows, columns = (slice(box[axis].start, box[axis].stop) for axis in "YX")

    def read_at(position: Position) -> np.ndarray:
        index = {axis: box[axis][at] for axis, at in zip(series.sizes, position, strict=True)}
        return series.read_block(index, (rows, columns))

    def read_region(region: Region) -> np.ndarray:
        assert series.read_region is not None
        pairs = zip(region, box.values(), strict=True)
        return series.read_region(tuple(slice(own.start + at.start, own.stop + at.start) for own, at in pairs))

    channels = channels_in(series, box)

    def of_channels(items: Sequence[Item]) -> tuple[Item, ...]:
        """A file may describe each channel, or each place along C."""
        if len(items) == series.channel_count:
            return tuple(items[channel] for channel in channels)
        return tuple(items[c] for c in box["C"]) if len(items) == series.sizes.get("C") else ()

    look = replace(_look_of_part(series, box), channel_colours=of_channels(series.look.channel_colours))
    plane_bytes = 0 if series.read_region else math.prod(series.plane_shape) * series.dtype.itemsize
    return replace(
        series,
        shape=tuple(map(len, box.values())),
        read_at=read_at,
        read_region=read_region if series.read_region else None,
        position_um=_position_of_part(series, box),
        channel_names=of_channels(series.channel_names),
        optics=of_channels(series.optics),
        look=look,
        banner_rows=max(rows.stop - (series.plane_shape[0] - series.banner_rows), 0),
        decoding_bytes=max(series.decoding_bytes, plane_bytes),
    )


def _position_of_part(series: Series, box: Box) -> tuple[float | None, float, float] | None:
    """An image with no position begins at 0."""
    first_plane, top, left = (box[axis].start if axis in box else 0 for axis in "ZYX")
    if not (first_plane or top or left):
        return series.position_um
    if series.pixel_size_um is None:
        return None
    z, y, x = series.position_um or (None, 0.0, 0.0)
    if first_plane:
        z = (z or 0.0) + first_plane * series.z_step_um if series.z_step_um else None
    return z, y + top * series.pixel_size_um[0], x + left * series.pixel_size_um[1]


def _look_of_part(series: Series, box: Box) -> Look:
    look, grid = series.look, dict(series.look.bare_grid)
    for axis in "TZYX":
        if axis in box and box[axis].start:
            step, start = grid.get(axis, (1.0, 0.0))
            grid[axis] = step, start + step * box[axis].start
    look = replace(look, bare_grid=grid, imagej=_imagej_settings_of_part(series, box))
    has_all_samples = len(box.get("S", ())) == series.sizes.get("S", 0)
    return look if has_all_samples else replace(look, rgb=False, extra_samples=())


def _imagej_settings_of_part(series: Series, box: Box) -> dict[str, Any]:
    settings = {key: value for key, value in series.look.imagej.items() if key not in _IMAGEJ_DRAWINGS}
    if not settings:
        return settings
    for axis in "ZYX":
        if axis in box and box[axis].start:
            # ImageJ's origin is the pixel at which the coordinates are 0.
            key = f"{axis.lower()}origin"
            settings[key] = (number(settings.get(key)) or 0) - box[axis].start
    labels, pages = settings.pop("Labels", None), {axis: n for axis, n in series.sizes.items() if axis != "S"}
    if isinstance(labels, list) and len(labels) == math.prod(pages.values()):
        numbers = np.arange(len(labels)).reshape(*pages.values())[np.ix_(*(box[axis] for axis in pages))]
        settings["Labels"] = [labels[page] for page in numbers.flat]
    if len(channels := box.get("C", range(0))) != series.sizes.get("C", 0):
        luts, ranges = (
            np.reshape(settings.get("LUTs", ()), (-1, 3, 256)),
            np.reshape(settings.get("Ranges", ()), (-1, 2)),
        )
        settings = {key: value for key, value in settings.items() if key not in ("LUTs", "Ranges", "min", "max")}
        if len(channels) == 1:
            settings.pop("mode", None)
        elif len(luts) >= channels[-1] + 1:
            settings["LUTs"] = [luts[c] for c in channels]
        if len(ranges) >= channels[-1] + 1 and len(channels) > 1:
            settings["Ranges"] = tuple(ranges[list(channels)].ravel().tolist())
    return settings
