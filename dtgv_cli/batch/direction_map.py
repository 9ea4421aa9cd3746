"""The map of `dtgv direction`: the angles and the coherence of each pixel, computed as they are read."""

import functools
from collections.abc import Mapping

import numpy as np

from dtgv_cli.arrays.binning import binned, whole_boxes
from dtgv_cli.batch.directions import Specimen
from dtgv_cli.direction.local import MAP_REACH, bins_for, direction_map
from dtgv_cli.direction.overall import angles_of
from dtgv_cli.io.images.series import Position, Series
from dtgv_cli.orientation.blocks import boxes
from dtgv_cli.orientation.frame import Cleaning, Frame
from dtgv_cli.orientation.main_direction import filled, inside_only

# The largest block, in binned voxels. One layer of these is kept for each channel.
_MAP_BLOCK = (16, 256, 256)

Place = frozenset[tuple[str, int]]
"""A frame's index."""


def map_of(specimen: Specimen, frames: Mapping[Place, tuple[Frame, Cleaning]]) -> Series:
    """With the quantities as channels. All are 0 where the mask leaves a pixel out."""
    series, depth_axis, shape = specimen.series, specimen.depth_axis, specimen.shape
    quantities = ("azimuth", "elevation", "coherence") if depth_axis else ("angle", "coherence")
    channels = {series.channel_of(at): {axis: at[axis] for axis in "CS" if axis in at} for at in specimen.frames}
    names = series.channel_names if len(series.channel_names) == len(channels) else [f"C={n}" for n in channels]
    # Time comes first and depth last, as ImageJ needs.
    outer = [axis for axis, size in series.sizes.items() if axis not in ("C", "S") and size > 1]
    outer.sort(key=lambda axis: (axis == (depth_axis or "Z"), axis != "T"))
    letters = "".join("Z" if axis == depth_axis else axis[0] for axis in outer)
    if letters in ("I", "Q"):
        letters = "Z"
    bins = bins_for(shape, specimen.z_ratio)
    nearest = [np.minimum(np.arange(side) // size, side // size - 1) for side, size in zip(shape, bins, strict=True)]

    @functools.lru_cache(len(channels))
    def layer(place: Place, first: int) -> np.ndarray:
        return _map_layer(*frames[place], bins, first)

    def read_at(position: Position) -> np.ndarray:
        channel, quantity = divmod(position[-1], len(quantities))
        frame = dict.fromkeys(series.sizes, 0) | dict(zip(outer, position, strict=False)) | channels[channel]
        z = int(nearest[0][frame.pop(depth_axis)]) if depth_axis else 0
        values = layer(frozenset(frame.items()), z - z % _MAP_BLOCK[0])[quantity]
        return (values[z % _MAP_BLOCK[0]] if depth_axis else values)[np.ix_(*nearest[-2:])]

    return Series(
        series.path,
        (*(series.sizes[axis] for axis in outer), len(channels) * len(quantities), *shape[-2:]),
        f"{letters}CYX",
        np.dtype(np.float32),
        read_at,
        pixel_size_um=series.pixel_size_um,
        z_step_um=series.z_step_um,
        time_step_s=series.time_step_s,
        channel_names=tuple(f"{name} {each}" if len(names) > 1 else each for name in names for each in quantities),
    )


def _map_layer(frame: Frame, cleaning: Cleaning, bins: tuple[int, ...], first: int) -> np.ndarray:
    """Each quantity on the binned grid: for a plane, or for the binned planes of one block from `first` on."""
    sides = [side // size for side, size in zip(frame.shape, bins, strict=True)]
    depth = [slice(first, min(first + _MAP_BLOCK[0], sides[0]))] if len(sides) == 3 else []
    values = np.empty((len(sides), *(part.stop - part.start for part in depth), *sides[-2:]), np.float32)
    spacing = np.multiply(bins, (cleaning.z_ratio, 1, 1)[-len(bins) :]).tolist()
    for window in boxes(sides[-2:], _MAP_BLOCK[1:]):
        box, inner = [], []
        for part, side, size in zip((*depth, *window), sides, bins, strict=True):
            start = max(part.start - MAP_REACH, 0)
            box.append(slice(start * size, min(part.stop + MAP_REACH, side) * size))
            inner.append(slice(part.start - start, part.stop - start))
        pixels, masked = frame.read(tuple(box))
        outside = cleaning.outside(pixels, masked, tuple(box))
        block = filled(inside_only(pixels, outside, tuple(box), cleaning))[0]
        vectors, coherence = direction_map(binned(whole_boxes(block, bins), bins), spacing, tuple(inner))
        if outside is not None:
            coherence[binned(whole_boxes(outside, bins), bins)[*inner] > 0] = 0
        angles = angles_of(vectors if depth else np.insert(vectors, 0, 0, axis=-1))[: len(sides) - 1]
        values[..., window[0], window[1]] = *(np.where(coherence > 0, angle, 0) for angle in angles), coherence
    return values
