"""What a layer stands for: a channel of a file that dtgv's reader opened, or else just its own array."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray

from dtgv_cli.common.optics import Optics
from dtgv_cli.common.quantities import microns_per
from dtgv_cli.errors import InputError, SettingError

METADATA_KEY = "dtgv"
_USUAL_AXES = "TCZYX"


@dataclass(frozen=True)
class Channel:
    name: str = ""
    index: dict[str, int] = field(default_factory=dict)
    """Its place along the file's axes C and S."""
    optics: Optics = field(default_factory=Optics)
    pixels_name: str = ""
    """The name of its Dask array, which changes with any operation on the pixels."""


@dataclass(frozen=True)
class Origin:
    """The layers of one image's channels share it."""

    axes: tuple[str, ...]
    """Those of a layer."""
    pixel_size_um: float | None
    z_step_um: float | None
    channels: tuple[Channel, ...] = (Channel(),)
    path: Path | None = None
    series: int = 0
    series_count: int = 1

    def channel_of(self, layer: Any) -> Channel | None:
        name = getattr(layer.data, "name", None)
        return next((one for one in self.channels if self.path and one.pixels_name == name), None)


def origin_of(layer: Any, axes: str = "") -> Origin:
    """A layer that was computed from one of the reader's may have its metadata, and still counts as an array."""
    recorded = layer.metadata.get(METADATA_KEY)
    if isinstance(recorded, Origin) and recorded.channel_of(layer):
        return recorded
    letters = axes.strip().upper() or _guessed_axes(layer)
    if len(letters) != layer.ndim or len(set(letters) & set(_USUAL_AXES)) != layer.ndim or letters[-2:] != "YX":
        raise SettingError(
            f"axes: {letters!r} does not suit the layer's {layer.ndim} dimensions; "
            "give each a letter of T, C and Z, and end with YX"
        )
    steps = {
        axis: _step_um(float(scale), str(unit))
        for axis, scale, unit in zip(letters, layer.scale, layer.units, strict=True)
    }
    return Origin(tuple(letters), steps["X"], steps.get("Z"))


def image_of(layer: Any, origin: Origin) -> Any:
    """As the Python function takes it. A lazy array stays lazy, so that a preview reads only its region."""
    if origin.path:
        return origin.path
    if layer.rgb:
        raise InputError(f"{layer.name}: it is an RGB layer; open its file with dtgv's reader, or choose Split RGB")
    pixels = layer.data[0] if layer.multiscale else layer.data
    pixels = pixels.data if isinstance(pixels, xarray.DataArray) else pixels
    if not isinstance(pixels, np.ndarray | dask.array.Array):
        pixels = dask.array.from_array(pixels, name=False)
    return xarray.DataArray(pixels, dims=origin.axes)


def _guessed_axes(layer: Any) -> str:
    labels = "".join(layer.axis_labels).upper()
    if len(labels) == layer.ndim and set(labels) <= set(_USUAL_AXES):
        return labels
    return ("TZYX" if layer.ndim < len(_USUAL_AXES) else _USUAL_AXES)[-layer.ndim :]


def _step_um(scale: float, unit: str) -> float | None:
    """A scale with no unit is not trusted, since it may only set the proportions."""
    return abs(scale) * factor if unit != "pixel" and (factor := microns_per(unit)) else None
