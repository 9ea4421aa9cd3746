"""The images that the Python functions take: an array, a file, or an xarray DataArray."""

import os
import re
from contextlib import ExitStack
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from dtgv_cli.common.crop import parse_crop
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.images.cropping import axis_of, whole_box
from dtgv_cli.io.images.labelled import coordinates_of, dims_in_series_order, is_labelled, series_of
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Series
from dtgv_cli.restoration.result import Labels, Result
from dtgv_cli.stacks.preparation import Prepared


@dataclass(frozen=True, eq=False)
class GivenImage:
    series: Series
    data_array: Any = None
    """The DataArray that it came as, if it did."""
    dims: tuple[Any, ...] = ()
    """The DataArray's dimensions, in the order of the series' axes."""

    @classmethod
    def of(cls, image: Any, axes: object, number: object, files: ExitStack) -> "GivenImage":
        """A file stays open for as long as `files` does."""
        if isinstance(image, str | os.PathLike):
            if axes is not None:
                raise SettingError("axes: a file names its own; leave them out, or give its pixels as an array")
            return cls(_series_in_file(image, number, "image", files))
        if number is not None:
            raise SettingError("series: it picks one image of a file; leave it out for an array")
        if not is_labelled(image):
            return cls(_series_of_array(image, axes))
        if axes is not None:
            return cls(_series_of_array(image, axes), image, image.dims)
        try:
            return cls(series_of(image), image, tuple(dims_in_series_order(image)))
        except InputError as error:
            raise InputError(f"image: {error}") from None

    def truth(self, reference: Any, files: ExitStack) -> Series:
        shape = self.series.shape if self.data_array is None else self.data_array.shape
        if isinstance(reference, str | os.PathLike):
            truth = _series_in_file(reference, None, "reference", files)
            if [n for n in truth.shape if n > 1] == [n for n in self.series.shape if n > 1]:
                return truth
        else:
            if self.dims and is_labelled(reference) and set(reference.dims) == set(self.dims):
                reference = reference.transpose(*self.data_array.dims)
            pixels = as_array(reference, "reference")
            if pixels.shape == shape:
                order = [self.data_array.dims.index(name) for name in self.dims] or list(range(pixels.ndim))
                return Series.of_array(pixels.transpose(order), self.series.axes)
        its = truth.shape if isinstance(reference, str | os.PathLike) else pixels.shape
        raise InputError(f"reference: its shape is {its} and the image's {shape}; they must be equal")

    def arranged(self, result: Result, prepared: Prepared) -> Result:
        """With its axes in the order in which they came, and without those that a crop's single number has picked."""
        crop, axes = parse_crop(prepared.settings.crop) if prepared.settings.crop else {}, list(whole_box(self.series))
        picked = {axis_of(self.series, at) for at, part in crop.items() if isinstance(part, int) and at not in "yx"}
        picked -= {prepared.layout.depth_axis} if prepared.settings.rotate else set()
        names = dict(zip(axes, self.dims or axes, strict=True))
        kept = [name for axis, name in names.items() if axis not in picked]
        # A stage scan's result has another grid than its input.
        new_axes = prepared.layout.frame_axes if prepared.layout.scan else ()
        new = {a: own for a, own in coordinates_of(prepared.shown, whole_box(prepared.shown)).items() if a in new_axes}
        if self.data_array is None:
            coordinates = coordinates_of(prepared.calibrated, prepared.box) | new
            labels = Labels(tuple(kept), {axis: own for axis, own in coordinates.items() if axis in kept})
        else:
            parts = {names[a]: r.start if a in picked else slice(r.start, r.stop) for a, r in prepared.box.items()}
            like = self.data_array.isel(parts)
            old = like.coords.to_dataset().drop_dims([names[axis] for axis in new_axes], errors="ignore")
            own = {names[a]: (names[a], *rest) for a, (_, *rest) in new.items() if a not in picked}
            labels = Labels(like.dims, old.assign_coords(own).coords, like.name)

        def arranged(pixels: np.ndarray) -> np.ndarray:
            pixels = pixels[tuple(0 if axis in picked else slice(None) for axis in axes)]
            return pixels.transpose([kept.index(name) for name in labels.dims])

        error = None if result.error is None else arranged(result.error)
        return replace(result, image=arranged(result.image), error=error, labels=labels)


def as_array(image: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(image)
    except (TypeError, ValueError):
        raise InputError(f"{name}: it is not an array; give real numbers in rows of equal length") from None
    if array.ndim < 2 or not array.size or array.dtype.kind not in "buif":
        raise InputError(
            f"{name}: an array of shape {array.shape} and type {array.dtype} came; give planes of real numbers"
        )
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        return np.where(np.ma.getmaskarray(image), np.nan, array)
    return array.astype(np.uint8) if array.dtype.kind == "b" else array


def _series_in_file(path: str | os.PathLike[str], number: object, name: str, files: ExitStack) -> Series:
    try:
        found = files.enter_context(open_image(Path(path).expanduser())).series
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if number is None and len(found) > 1:
        remedy = f"give series, from 0 to {len(found) - 1}" if name == "image" else "give one of them as an array"
        raise InputError(f"{name}: {path} holds {len(found)} images; {remedy}")
    if number is not None and not (isinstance(number, Integral) and 0 <= int(number) < len(found)):
        raise SettingError(f"series: {number!r} is not in {path}; give a number from 0 to {len(found) - 1}")
    return found[int(number) if isinstance(number, Integral) else 0]


def _series_of_array(image: Any, axes: object) -> Series:
    pixels = as_array(image, "image")
    if axes is None and pixels.ndim > 3:
        raise SettingError(f"axes: image has {pixels.ndim}, so they need names; give them as in axes='TZCYX'")
    letters = "ZYX"[-pixels.ndim :] if axes is None else axes.upper() if isinstance(axes, str) else ""
    if len(letters) != pixels.ndim or len(set(letters)) < len(letters) or not re.fullmatch("[A-Z]*YX[A-Z]*", letters):
        raise SettingError(
            f"axes: {axes!r} does not suit the shape {pixels.shape}; give one letter for each axis, such as 'TZCYX', "
            "with Y just before X"
        )
    if unknown := set(letters) - set("TZCYXSQIPMRAEHL"):
        raise SettingError(f"axes: {min(unknown)!r} is not known; use T, Z, C, Y and X, S for colours, or Q for others")
    return Series.of_array(pixels, letters)
