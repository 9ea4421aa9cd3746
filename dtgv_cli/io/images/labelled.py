"""An xarray DataArray as a series, and the names and coordinates of a series for one. xarray is never imported here."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from dtgv_cli.common.quantities import microns_per
from dtgv_cli.errors import InputError
from dtgv_cli.io.images.cropping import Box, whole_box
from dtgv_cli.io.images.metadata import even_step, pixel_size
from dtgv_cli.io.images.series import Series

_NAMES = {
    "X": "x|cols?|columns?",
    "Y": "y|rows?",
    "Z": "z|planes?|pln|slices?|depth",
    "T": "t|times?|time_?points?|frames?",
    "C": "c|ch|channels?",
    "S": "s|samples?|rgba?",
}
# Any other dimension, such as a mosaic's tiles, is an axis with no name.
_OTHER_AXIS = "Q"


def is_labelled(image: Any) -> bool:
    """Whether it is a DataArray whose dimensions have names. xarray's own dim_0 and dim_1 say nothing."""
    xarray = sys.modules.get("xarray")
    is_data_array = xarray is not None and isinstance(image, xarray.DataArray)
    return is_data_array and not all(re.fullmatch(r"dim_\d+", str(name)) for name in image.dims)


def dims_in_series_order(array: Any) -> dict[Any, str]:
    """Each dimension with its letter. The rows and the columns come last, and are the last two if none is named so."""
    letters = {
        name: next((axis for axis, names in _NAMES.items() if re.fullmatch(names, str(name).lower())), _OTHER_AXIS)
        for name in array.dims
    }
    if [*letters.values()][-2:] == [_OTHER_AXIS] * 2 and not {"Y", "X"} & {*letters.values()}:
        letters |= dict(zip(array.dims[-2:], "YX", strict=True))
    known = [letter for letter in letters.values() if letter != _OTHER_AXIS]
    if len(set(known)) < len(known) or not {"Y", "X"} <= set(known):
        raise InputError(
            f"its dimensions are {', '.join(map(str, array.dims))}; "
            "name them Y and X, and Z, C or T, each at most once, or give axes"
        )
    return dict(sorted(letters.items(), key=lambda item: "YX".find(item[1])))


def series_of(array: Any) -> Series:
    """Only what is restored is read, so the array may lie in Dask. Coordinates without units are micrometres."""
    letters = dims_in_series_order(array)
    array, by_letter = array.transpose(*letters), {letter: name for name, letter in letters.items()}
    if not array.size or array.dtype.kind not in "buif":
        raise InputError(f"an array of shape {array.shape} and type {array.dtype} came; give planes of real numbers")
    pixels = array.variable.astype(np.uint8) if array.dtype.kind == "b" else array.variable
    steps, warnings = dict[str, float | None].fromkeys("ZYX"), []
    for axis in "YXZ":
        if (places := _places_um(array, by_letter.get(axis), is_calibrated=bool(steps["X"]))) is not None:
            steps[axis] = even_step(places.tolist())
            if steps[axis] is None:
                flag = "--z-step" if axis == "Z" else "--pixel-size"
                warnings.append(f"its coordinates along {axis} are not evenly spaced, and are not used; give {flag}")
    names = array.coords[by_letter["C"]].values if by_letter.get("C") in array.coords else np.empty(0)
    return Series(
        path=Path("image"),
        shape=array.shape,
        axes="".join(letters.values()),
        dtype=pixels.dtype,
        read_at=lambda position: pixels[position].values,
        read_region=lambda region: pixels[region].values,
        pixel_size_um=pixel_size(steps["Y"], steps["X"]),
        z_step_um=steps["Z"],
        channel_names=tuple(map(str, names)) if names.dtype.kind in "OUT" else (),
        warnings=tuple(warnings),
    )


def _places_um(array: Any, name: Any, is_calibrated: bool) -> np.ndarray | None:
    """None where the coordinates are missing, or only count the pixels. With known pixels, a z step of 1 is real."""
    if name not in array.coords or (places := array.coords[name]).dtype.kind not in "iuf" or places.size < 2:
        return None
    unit, values = places.attrs.get("units", places.attrs.get("unit")), places.values.astype(float)
    if unit is not None:
        return values * factor if (factor := microns_per(unit)) else None
    is_count = places.dtype.kind != "f" or (np.all(np.abs(np.diff(values)) == 1) and not is_calibrated)
    return None if is_count else values


def coordinates_of(series: Series, box: Box) -> dict[str, tuple[str, Any, dict[str, str]]]:
    """For a box of the series, in the form that xarray takes: the channels' names, and the places that are known."""
    z, y, x = series.position_um or (None, None, None)
    y_step, x_step = series.pixel_size_um or (None, None)
    scales = {"T": (series.time_step_s, None), "Z": (series.z_step_um, z), "Y": (y_step, y), "X": (x_step, x)}
    coordinates: dict[str, tuple[str, Any, dict[str, str]]] = {}
    for axis, (step, start) in scales.items():
        if axis in box and step:
            coordinates[axis] = axis, (start or 0) + step * np.array(box[axis]), {"units": "s" if axis == "T" else "um"}
        elif axis in box and box[axis] != whole_box(series)[axis]:
            coordinates[axis] = axis, np.array(box[axis]), {}
    if len(series.channel_names) == series.sizes.get("C"):
        coordinates["C"] = "C", [series.channel_names[c] for c in box["C"]], {}
    return coordinates
