"""Leica's LIF: a project of many images."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from dtgv_cli.io.images.failures import damaged
from dtgv_cli.io.images.metadata import Look, highest_count, microns, pixel_size, seconds
from dtgv_cli.io.images.series import Position, Series

# Emission and excitation sweeps are both tifffile's wavelength axis.
_AXES = {"λ": "E", "Λ": "E"} | {axis: axis for axis in "TZCMAYXS"}
_COLOURS = {
    "Red": (255, 0, 0),
    "Green": (0, 255, 0),
    "Blue": (0, 0, 255),
    "Cyan": (0, 255, 255),
    "Magenta": (255, 0, 255),
    "Yellow": (255, 255, 0),
}


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    file = resources.enter_context(liffile.LifFile(path))
    found, left_out = [], []
    for image in file.images:
        if not image.is_flim and image.frames.frame_dims[:2] == ("Y", "X"):
            found.append(_series(path, image))
        else:
            left_out.append(image.name)
    if found and left_out:
        warning = f"left out, as lifetime data or scans that are not XY planes: {', '.join(left_out)}"
        found[0] = replace(found[0], warnings=(warning,))
    return found


def _series(path: Path, image: Any) -> Series:
    block = image.memory_block
    if block.size < image.nbytes or not 0 <= block.offset <= path.stat().st_size - block.size:
        raise damaged(f"the pixels of {image.name!r} are not all there")
    outer = [dimension for dimension in image.dims if dimension not in image.frames.frame_dims]
    if set(outer) <= set("TZC"):
        outer.sort(key="TZC".index)  # ImageJ's order, in place of the order of scanning.
    dimensions = [*outer, *image.frames.frame_dims]

    def read_at(position: Position) -> np.ndarray:
        frame = image.frame(**dict(zip(outer, position, strict=False)))
        return frame[:, :, position[-1]] if "S" in dimensions else frame

    def step(dimension: str) -> float | None:
        coordinates = image.coords.get(dimension, ())
        return coordinates[1] - coordinates[0] if len(coordinates) > 1 else None

    described = image.xml_element.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    channels = sorted(described, key=lambda channel: int(channel.get("BytesInc", 0)))
    colours = tuple(_COLOURS.get(channel.get("LUTName", ""), (255, 255, 255)) for channel in channels)
    return Series(
        path,
        tuple(image.sizes[dimension] for dimension in dimensions),
        "".join(_AXES.get(dimension, "Q") for dimension in dimensions),
        image.dtype,
        read_at,
        name=image.name,
        pixel_size_um=pixel_size(microns(step("Y"), "m"), microns(step("X"), "m")),
        z_step_um=microns(step("Z"), "m"),
        time_step_s=seconds(step("T"), "s"),
        look=Look(rgb=True) if "S" in dimensions else Look(channel_colours=colours),
        saturation=highest_count(image.dtype, max((int(c.get("Resolution", 0)) for c in channels), default=None)),
    )
