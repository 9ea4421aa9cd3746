"""Between layers and pixels: the crop that a drawn shape means, and results as layers in register with their input."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dtgv_cli.errors import SettingError
from dtgv_cli.napari_plugin.origin import Channel, Origin
from dtgv_cli.report.views import contrast
from dtgv_cli.restoration.result import Result

REGION_NAME = "dtgv region"
_ROLE_KEY = "dtgv_role"
# With no shape drawn, the preview takes a square of this side from the image's centre.
_USUAL_SIDE_PIXELS = 96
# The contrast of a result comes from about this many of its pixels.
_CONTRAST_PIXELS = 2**20


def is_output(layer: Any) -> bool:
    return _ROLE_KEY in layer.metadata


def begin_drawing(viewer: Any, layer: Any) -> None:
    """The earlier shape goes, and the mouse draws a rectangle."""
    if REGION_NAME in viewer.layers:
        viewer.layers.remove(REGION_NAME)
    grid = {name: getattr(layer, name)[-2:] for name in ("scale", "translate", "units", "axis_labels")}
    edge_width = max(layer.level_shapes[0][layer.ndim - 1] / 300, 0.4)
    style = {"face_color": "transparent", "edge_color": "yellow", "edge_width": edge_width}
    viewer.dims.ndisplay = 2
    viewer.add_shapes(name=REGION_NAME, ndim=2, **grid, **style).mode = "add_rectangle"


def region_of(viewer: Any, layer: Any, origin: Origin, is_volume: bool) -> str:
    """The text for `crop`: the pixels within the last shape's bounds, at the time point that is shown."""
    shape, here = layer.level_shapes[0][: layer.ndim], np.array(viewer.dims.point[-layer.ndim :], float)
    shapes = next((one for one in viewer.layers if one.name == REGION_NAME), None)
    if shapes is not None and len(shapes.data):
        points = ([*here[:-2], *shapes.data_to_world(corner)[-2:]] for corner in shapes.data[-1])
        corners = np.array([layer.world_to_data(point)[-2:] for point in points])
    else:
        corners = (shape[-2:] - 1 + np.array([[-1], [1]]) * (_USUAL_SIDE_PIXELS - 1)) / 2
    parts = []
    for axis, ends, side in zip("yx", corners.T, shape[-2:], strict=True):
        start, stop = max(math.ceil(ends.min()), 0), min(math.floor(ends.max()) + 1, side)
        if stop <= start:
            raise SettingError(f"the region holds no pixel of {layer.name}; draw it on the image")
        parts.append(f"{axis}={start}:{stop}")
    unnamed = [axis for axis in origin.axes if axis[0] in "QI"]
    # A crop's t also stands for a single axis with no name, unless that is a volume's depth.
    if time := "T" if "T" in origin.axes else unnamed[0] if len(unnamed) == 1 and not is_volume else None:
        at = origin.axes.index(time)
        frame = int(np.clip(round(layer.world_to_data(here)[at]), 0, shape[at] - 1))
        parts.append(f"t={frame}:{frame + 1}")
    return ",".join(parts)


def show_result(viewer: Any, layer: Any, origin: Origin, result: Result, box: dict[str, range], role: str) -> None:
    """A preview takes the place of the one before. A result is added, so that two can be compared."""
    earlier = [one for one in viewer.layers if one.metadata.get(_ROLE_KEY) == "preview"]
    is_first, offset = True, [box[axis].start if axis in box else 0 for axis in origin.axes]
    for channel, pixels, error in _channels(origin, result, box):
        own = next((one for one in _images(viewer) if origin.channel_of(one) == channel), None)
        like, name = (layer, f"{layer.name}, {channel.name}") if own is None else (own, own.name)
        name, geometry = name if origin.path else layer.name, _geometry(like, offset)
        if result.skew:
            # Deskewed planes lie closer together than the stage's steps.
            closer = abs(np.sin(np.radians(result.skew["degrees"])))
            geometry["scale"] = geometry["scale"] * np.where(np.array(origin.axes) == "Z", closer, 1)
        # The first channel hides the input, and the others add their light to it.
        blending = "translucent_no_depth" if is_first else "additive"
        look = {"colormap": "gray" if own is None and origin.path else like.colormap, "blending": blending}
        if error is not None:
            of_error = {"colormap": "magma", "visible": False, "metadata": {_ROLE_KEY: "error"}}
            viewer.add_image(error, name=f"{name}, dtgv error", rgb=False, **geometry, **of_error)
        sample = pixels.flat[:: max(pixels.size // _CONTRAST_PIXELS, 1) | 1]
        look |= {"contrast_limits": contrast(sample), "metadata": {_ROLE_KEY: role}}
        name, is_first = f"{name}, dtgv {role}", False
        if role == "preview" and (kept := _of_same_place(earlier, name, pixels, geometry)):
            # Its contrast stays, so that only the strength changes what is seen.
            kept.data = pixels
            earlier.remove(kept)
            continue
        for stale in [one for one in earlier if one.name == name]:
            earlier.remove(stale)
            viewer.layers.remove(stale)
        added = viewer.add_image(pixels, name=name, rgb=False, **geometry, **look)
        if role == "preview" and pixels.ndim > 2:
            # The brightest plane of a restored volume would leave the one that is shown dark.
            place = np.clip(np.round(added.world_to_data(viewer.dims.point)), 0, np.subtract(pixels.shape, 1))
            added.contrast_limits = contrast(pixels[*place[:-2].astype(int)])
    for stale in earlier:
        viewer.layers.remove(stale)


def _images(viewer: Any) -> list[Any]:
    return [layer for layer in viewer.layers if hasattr(layer, "rgb")]


def _of_same_place(layers: list[Any], name: str, pixels: np.ndarray, geometry: dict[str, Any]) -> Any:
    same = (one for one in layers if one.name == name and one.data.shape == pixels.shape)
    return next((one for one in same if np.allclose(one.translate, geometry["translate"])), None)


def _channels(
    origin: Origin, result: Result, box: dict[str, range]
) -> Iterator[tuple[Channel, np.ndarray, np.ndarray | None]]:
    """Those that the result holds, each with the axes of its layer."""
    image = result.to_xarray()
    for channel in origin.channels:
        if all(at in box[axis] for axis, at in channel.index.items()):
            index = {axis: 0 for axis in image.dims if axis not in origin.axes}
            index |= {axis: at - box[axis].start for axis, at in channel.index.items()}
            pixels, error = (
                None if array is None else image.copy(data=array).isel(index).transpose(*origin.axes).values
                for array in (result.image, result.error)
            )
            assert pixels is not None
            yield channel, pixels, error


def _geometry(layer: Any, offset: list[int]) -> dict[str, Any]:
    """That of the layer, moved so that pixel 0 lies on its pixel `offset`."""
    same = {name: getattr(layer, name) for name in ("scale", "rotate", "shear", "units", "axis_labels")}
    return same | {"affine": layer.affine.affine_matrix, "translate": layer.affine.inverse(layer.data_to_world(offset))}
