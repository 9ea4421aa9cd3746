"""Opens every file that dtgv reads, as a layer for each channel. Planes are read as they are shown."""

import itertools
import threading
import uuid
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
from napari.utils.notifications import show_error, show_warning

from dtgv_cli.common.optics import Optics
from dtgv_cli.errors import DtgvError
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.suffixes import is_zarr
from dtgv_cli.napari_plugin.origin import METADATA_KEY, Channel, Origin
from dtgv_cli.report.colours import GREY, channel_colours
from dtgv_cli.report.views import contrast

# napari takes this for a file that was dealt with, and gave no layer.
_NO_LAYERS = [(None,)]


def get_reader(path: str | list[str]) -> Callable[[str], list[Any]] | None:
    return read if isinstance(path, str) and (Path(path).is_file() or is_zarr(Path(path))) else None


def read(path: str) -> list[Any]:
    try:
        file = _OpenFile(Path(path).absolute())
        layers = [layer for number in range(len(file.series)) for layer in _layers(file, number)]
    except DtgvError as error:
        show_error(str(error))
        return _NO_LAYERS
    for warning in dict.fromkeys(warning for series in file.series for warning in series.warnings):
        show_warning(f"{file.path.name}: {warning}")
    return layers


class _OpenFile:
    """It stays open for as long as one of its layers lives. The formats' readers take one thread at a time."""

    def __init__(self, path: Path) -> None:
        files = ExitStack()
        self.path, self.series, self.lock = path, files.enter_context(open_image(path)).series, threading.Lock()
        weakref.finalize(self, files.close)


class _Pixels:
    """One channel, which Dask asks for one plane at a time."""

    def __init__(self, file: _OpenFile, series: Series, axes: tuple[str, ...], index: dict[str, int]) -> None:
        self._file, self._series, self._axes = file, series, axes[:-2]
        self._index = dict.fromkeys(series.sizes, 0) | index
        self.shape = (*(series.sizes[axis] for axis in self._axes), *series.plane_shape)
        self.ndim, self.dtype = len(axes), series.dtype

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        index = self._index | {axis: part.start for axis, part in zip(self._axes, region, strict=False)}
        with self._file.lock:
            return self._series.read_block(index, region[-2:])[(None,) * len(self._axes)]

    def as_array(self, name: str) -> Any:
        chunks = (1,) * len(self._axes) + self.shape[-2:]
        meta = np.empty((0,) * self.ndim, self.dtype)
        return dask.array.from_array(self, chunks, name, fancy=False, getitem=_plane, meta=meta)


def _plane(pixels: _Pixels, region: tuple[slice, ...]) -> np.ndarray:
    # Dask merges further indices into its own getter's, and leaves this one's as they are.
    return pixels[region]


def _layers(file: _OpenFile, number: int) -> list[tuple[Any, dict[str, Any], str]]:
    series, origin = file.series[number], _origin(file, number)
    y_step, x_step = series.pixel_size_um or (None, None)
    # Without the pixel's size, a z step alone would distort the volume.
    steps = {"Z": x_step and series.z_step_um, "Y": y_step, "X": x_step}
    title = file.path.name + f", {series.name or f'series {number}'}" * (len(file.series) > 1)
    layers = []
    for channel, colour in zip(origin.channels, channel_colours(series), strict=True):
        pixels = _Pixels(file, series, origin.axes, channel.index).as_array(channel.pixels_name)
        middle = np.asarray(pixels[tuple(side // 2 for side in pixels.shape[:-2])])
        properties = {
            "name": title + f", {channel.name}" * (len(origin.channels) > 1),
            "scale": [steps.get(axis) or 1.0 for axis in origin.axes],
            "units": ["um" if steps.get(axis) else "pixel" for axis in origin.axes],
            "axis_labels": origin.axes,
            "colormap": "gray" if colour == GREY else "#{:02x}{:02x}{:02x}".format(*colour),
            "blending": "additive" if len(origin.channels) > 1 else "translucent",
            "contrast_limits": contrast(middle),
            "rgb": False,
            "visible": number == 0,
            "metadata": {METADATA_KEY: origin},
        }
        layers.append((pixels, properties, "image"))
    return layers


def _origin(file: _OpenFile, number: int) -> Origin:
    series, channels = file.series[number], list[Channel]()
    of_channels = {axis: range(size) for axis, size in series.sizes.items() if axis in ("C", "S")}
    indices = (dict(zip(of_channels, place, strict=True)) for place in itertools.product(*of_channels.values()))
    for at, index in enumerate(sorted((one for one in indices if not series.is_alpha(one)), key=series.channel_of)):
        name = series.channel_names[at] if len(series.channel_names) == series.channel_count else ""
        optics = series.optics[at] if len(series.optics) == series.channel_count else Optics()
        channels.append(Channel(name or f"channel {at}", index, optics, f"dtgv-{uuid.uuid4().hex}"))
    # napari shows the last three axes as a volume, so z comes just before y.
    others = sorted((a for a, size in series.sizes.items() if size > 1 and a not in of_channels), key="Z".__eq__)
    voxel = series.pixel_size_um and series.pixel_size_um[1], series.z_step_um
    return Origin((*others, "Y", "X"), *voxel, tuple(channels), file.path, number, len(file.series))
