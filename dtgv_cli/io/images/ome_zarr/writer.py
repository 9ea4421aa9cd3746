"""Writing a series as OME-Zarr, block by block, with a pyramid for viewers."""

import importlib.util
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtgv_cli.errors import InputError
from dtgv_cli.io.images.chunks import drop_blosc_lock
from dtgv_cli.io.images.metadata import RGB_COLOURS, USUAL_COLOURS
from dtgv_cli.io.images.ome_zarr.attributes import SOFTWARE_KEY
from dtgv_cli.io.images.ome_zarr.folders import open_folder
from dtgv_cli.io.images.series import Index, Series
from dtgv_cli.io.images.suffixes import is_zarr
from dtgv_cli.version import __version__

_CHUNK_OF_PLANE = (1, 1024, 1024)
_CHUNK_OF_VOLUME = (16, 256, 256)
_BLOCK_BYTES = 2**24
_COARSEST_SIDE_PIXELS = 256
# OME-Zarr has a place for time, for z, and for the channels or one axis of any other kind.
_OTHER_NAMES = {"E": "wavelength", "A": "angle", "P": "phase", "M": "tile"}


class _Axis(NamedTuple):
    name: str
    type: str
    size: int
    sources: tuple[str, ...] = ()
    """The axes of the series that it runs over, the slowest first."""
    step: float | None = None
    start: float | None = None


def check_zarr(series: Series) -> tuple[str, ...]:
    """Raise an InputError if `write_zarr` would. Else give a warning for each axis that must take another's place."""
    if not importlib.util.find_spec("zarr"):
        raise InputError(f"{series.path}: OME-Zarr needs the zarr library; in dtgv's clone, run: pip install '.[zarr]'")
    return tuple(
        f"OME-Zarr has no place for its axis {axis.sources[0]}, which is written as {axis.name}"
        for axis in _axes(series)
        if axis.name in ("t", "z") and axis.sources[0] != axis.name.upper() and not axis.step
    )


def write_zarr(
    path: Path, series: Series, *, software: str = f"dtgv {__version__}", version: str | None = None
) -> None:
    """Copy a series, in its own type, to the new folder `path`. Each pixel is read once.

    `version` is 0.4, which most viewers open, unless the series comes from a folder of version 0.5.
    """
    check_zarr(series)
    import zarr

    drop_blosc_lock()
    version = version or _version_for(series.path)
    axes = _axes(series)
    store = zarr.storage.LocalStore(path)
    group = zarr.open_group(store, mode="w-", zarr_format=2 if version == "0.4" else 3)
    factors = _pyramid(axes)
    levels = [_create_level(group, str(level), axes, f, series.dtype, version) for level, f in enumerate(factors)]
    # Each chunk in flight costs several times its size.
    with zarr.config.set({"async.concurrency": 2}):
        ranges = _copy(series, axes, levels[0])
        for (fine, merged), (coarse, more_merged) in itertools.pairwise(zip(levels, factors, strict=True)):
            _reduce(fine, coarse, [after // before for before, after in zip(merged, more_merged, strict=True)])

    multiscale, omero = _multiscale(series, axes, factors), _omero(series, axes, ranges)
    if version == "0.4":
        described = {"multiscales": [multiscale | {"version": version}], "omero": omero | {"version": version}}
    else:
        described = {"ome": {"version": version, "multiscales": [multiscale], "omero": omero}}
    # The attributes are written last, so that a folder that has them is whole.
    group.update_attributes(described | {SOFTWARE_KEY: software})


def _version_for(source: Path) -> str:
    with ExitStack() as resources:
        return "0.5" if is_zarr(source) and open_folder(source, resources).size("zarr.json") else "0.4"


def _axes(series: Series) -> list[_Axis]:
    """The axes in OME-Zarr's order. A pixel's samples become channels, and any other axis takes a free place."""
    sizes = series.sizes
    z, y, x = series.position_um or (None, None, None)
    y_step, x_step = series.pixel_size_um or (None, None)
    places: dict[str, _Axis] = {}
    if "T" in sizes:
        places["t"] = _Axis("t", "time", sizes["T"], ("T",), series.time_step_s)
    if channels := tuple(name for name in "CS" if name in sizes):
        places["c"] = _Axis("c", "channel", math.prod(sizes[name] for name in channels), channels)
    if "Z" in sizes:
        places["z"] = _Axis("z", "space", sizes["Z"], ("Z",), series.z_step_um, z)
    for name, size in sizes.items():
        if name in ("T", "C", "S", "Z") or size == 1:
            continue
        is_depth = name in "QI" and series.z_step_um and "z" not in places
        free = [place for place in "ctz" if place not in places] + [
            p for p in "ctz" if p in places and places[p].size == 1
        ]
        if not free:
            raise InputError(
                f"{series.path}: OME-Zarr holds five axes, with channels as one, and this image has {series.axes}; "
                "write it with --format tiff"
            )
        place = "z" if is_depth else free[0]
        places[place] = {
            "c": _Axis(_OTHER_NAMES.get(name, "frame"), "other", size, (name,)),
            "t": _Axis("t", "time", size, (name,)),
            "z": _Axis("z", "space", size, (name,), series.z_step_um if is_depth else None, z),
        }[place]
    height, width = series.plane_shape
    plane = [_Axis("y", "space", height, (), y_step, y), _Axis("x", "space", width, (), x_step, x)]
    return [places[place] for place in "tcz" if place in places] + plane


def _pyramid(axes: list[_Axis]) -> list[list[int]]:
    """For each level, how many pixels of the first it merges along each axis. z follows once y and x are as coarse."""
    levels = [[1] * len(axes)]
    while len(levels) < 2 or max(axes[i].size / levels[-1][i] for i in (-2, -1)) > _COARSEST_SIDE_PIXELS:
        last = levels[-1]
        x_step = (axes[-1].step or 0) * last[-1]
        halves = [
            axis.size > factor
            and (axis.name in ("y", "x") or (axis.name == "z" and 0 < (axis.step or 0) * factor < 1.5 * x_step))
            for axis, factor in zip(axes, last, strict=True)
        ]
        if not any(halves):
            break
        levels.append([factor * (1 + halve) for factor, halve in zip(last, halves, strict=True)])
    return levels


def _create_level(group: Any, name: str, axes: list[_Axis], factors: list[int], dtype: np.dtype, version: str) -> Any:
    shape = tuple(-(-axis.size // factor) for axis, factor in zip(axes, factors, strict=True))
    is_volume = any(axis.name == "z" and axis.size > 1 for axis in axes)
    sides = ((1, 1) + (_CHUNK_OF_VOLUME if is_volume else _CHUNK_OF_PLANE))[-len(axes) :]
    blosc = {"cname": "zstd", "clevel": 1}
    if version == "0.4":
        layout: dict[str, Any] = {
            "compressors": {"id": "blosc", "shuffle": 1, **blosc},
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        }
    else:
        from zarr.codecs import BloscCodec

        codec = BloscCodec(typesize=dtype.itemsize, shuffle="shuffle", **blosc)  # type: ignore[arg-type]
        layout = {"compressors": codec, "dimension_names": [axis.name for axis in axes]}
    # Blank chunks are stored too, so that a missing one always means damage.
    return group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=tuple(map(min, shape, sides)),
        fill_value=0,
        config={"write_empty_chunks": True},
        **layout,
    )


def _blocks(level: Any, most_bytes: int) -> Iterator[tuple[slice, ...]]:
    """Boxes of whole chunks, as wide and then as tall as fits."""
    sides = list(level.chunks)
    for axis in (-1, -2):
        chunks = max(most_bytes // (math.prod(sides) * level.dtype.itemsize), 1)
        sides[axis] = min(sides[axis] * chunks, level.shape[axis])
    return itertools.product(
        *(
            [slice(at, min(at + side, size)) for at in range(0, size, side)]
            for size, side in zip(level.shape, sides, strict=True)
        )
    )


def _copy(series: Series, axes: list[_Axis], level: Any) -> dict[int, tuple[float, float]]:
    """Copy the pixels to the finest level, and return the lowest and highest finite value of each channel."""
    depth_axis = next((axis.sources[0] for axis in axes if axis.name == "z"), None)
    inner = 3 if depth_axis else 2
    ranges: dict[int, tuple[float, float]] = {}
    for box in _blocks(level, _BLOCK_BYTES):
        index: Index = dict.fromkeys(series.sizes, 0)
        channel = 0
        for axis, part in zip(axes[:-inner], box, strict=False):
            places = np.unravel_index(part.start, [series.sizes[name] for name in axis.sources])
            index |= dict(zip(axis.sources, map(int, places), strict=True))
            channel = part.start if axis.type == "channel" else channel
        block = series.read_block(index, box[-inner:], depth_axis)
        level[box] = block.reshape([part.stop - part.start for part in box])
        finite = np.isfinite(block)
        if finite.any():
            first = block.flat[finite.argmax()]
            low, high = ranges.get(channel, (first, first))
            ranges[channel] = (
                min(low, block.min(where=finite, initial=first)),
                max(high, block.max(where=finite, initial=first)),
            )
    return ranges


def _reduce(fine: Any, coarse: Any, factors: Sequence[int]) -> None:
    """Fill `coarse` with the means of pairs. The last pixel of an odd side stands alone."""
    for box in _blocks(coarse, _BLOCK_BYTES // math.prod(factors)):
        block = fine[tuple(slice(part.start * f, part.stop * f) for part, f in zip(box, factors, strict=True))]
        for axis in np.flatnonzero(np.array(factors) > 1):
            rows = np.moveaxis(block, axis, 0)
            means, pairs = rows[::2].astype(np.result_type(block.dtype, np.float32)), len(rows) // 2
            means[:pairs] /= 2
            with np.errstate(invalid="ignore"):
                means[:pairs] += rows[1::2] / means.dtype.type(2)
            block = np.moveaxis(means, 0, axis)
        coarse[box] = (block if coarse.dtype.kind == "f" else np.rint(block)).astype(coarse.dtype)


def _multiscale(series: Series, axes: list[_Axis], factors: list[list[int]]) -> dict[str, Any]:
    datasets = []
    bare = series.look.bare_grid
    grid = [(axis.step, axis.start or 0) if axis.step else bare.get(axis.name.upper(), (1, 0)) for axis in axes]
    steps, starts = ([float(value) for value in values] for values in zip(*grid, strict=True))
    for level, merged in enumerate(factors):
        transformations = [{"type": "scale", "scale": [step * f for step, f in zip(steps, merged, strict=True)]}]
        if level or series.position_um or any(starts):
            # Coordinates are those of a pixel's centre, which moves as pixels are merged.
            shift = [start + step * (f - 1) / 2 for start, step, f in zip(starts, steps, merged, strict=True)]
            transformations.append({"type": "translation", "translation": shift})
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
    units = {"time": "second", "space": "micrometer"}
    return {
        "name": series.name or series.path.name.encode(errors="replace").decode(),
        "axes": [{"name": a.name, "type": a.type} | ({"unit": units[a.type]} if a.step else {}) for a in axes],
        "datasets": datasets,
        "type": "mean",
        "metadata": {"description": "Each level holds the local means of the one before."},
    }


def _omero(series: Series, axes: list[_Axis], ranges: dict[int, tuple[float, float]]) -> dict[str, Any]:
    """Each channel's name, colour and display range."""
    count = next((axis.size for axis in axes if axis.type == "channel"), 1)
    samples, look = series.sizes.get("S", 1), series.look
    channels = []
    for number in range(count):
        channel, sample = divmod(number, samples)
        names = series.channel_names
        name = names[number] if len(names) == count else names[channel] if len(names) * samples == count else ""
        colour = USUAL_COLOURS[number % len(USUAL_COLOURS)] if count > 1 else (255, 255, 255)
        is_alpha = series.is_alpha({"S": sample})
        if is_alpha:
            name = f"{name} alpha".strip()
        elif look.rgb and samples >= 3 > sample:
            name, colour = f"{name} {('red', 'green', 'blue')[sample]}".strip(), RGB_COLOURS[sample]
        elif len(look.channel_colours) == count:
            colour = look.channel_colours[number]
        low, high = map(float, ranges.get(number, (0, 0)))
        high = high if high > low else low + 1
        window = {"min": min(low, 0.0), "max": high, "start": low, "end": high}
        code = "".join(f"{part:02X}" for part in colour)
        channels.append({"color": code, "window": window, "active": not is_alpha} | ({"label": name} if name else {}))
    return {"channels": channels, "rdefs": {"model": "color" if count > 1 or look.channel_colours else "greyscale"}}
