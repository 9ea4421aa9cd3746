"""Which planes are restored: the count against those that a file stores, and parts of a series."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dtgv_cli.io.images.failures import EXPORT_AS_TIFF, Unreadable
from dtgv_cli.io.images.series import Position, Series, region_reader

Item = TypeVar("Item")

# With more parts than this the planes are missing at random, and each channel becomes one unlabelled stack.
_MAX_PARTS = 6


def account_for_planes(found: list[Series], stored: int, left_out: Mapping[str, int] | None = None) -> list[Series]:
    """Every format's last step: each stored plane is in one of the series, or a warning on the first one names it.

    `stored` is counted from the file's own index of pixel data, not from the sizes in its metadata. Each sample of a
    pixel is a plane. Thumbnails and pyramid levels are not. `left_out` counts the planes under a name for them.
    """
    restored = sum(series.plane_count for series in found)
    named = {what: count for what, count in (left_out or {}).items() if count}
    unplaced = stored - restored - sum(named.values())
    if unplaced < 0:
        raise Unreadable(
            f"stores {stored} planes, but its metadata place {stored - unplaced}, so some would be repeated "
            f"or made up; {EXPORT_AS_TIFF}"
        )
    if unplaced:
        named["planes that its metadata do not place"] = unplaced
    warnings = [f"{count} of its {stored} planes are left out: {what}" for what, count in named.items()]
    if warnings and not found:
        raise Unreadable(f"holds no image that can be restored ({'; '.join(warnings)}); {EXPORT_AS_TIFF}")
    return [replace(found[0], warnings=(*found[0].warnings, *warnings)), *found[1:]] if warnings else found


def held_parts(series: Series, held: Collection[Position]) -> list[Series]:
    """The planes that the file really holds, as few series with their axes, and a warning if some are missing.

    A recording that stopped inside a z-stack gives its whole stacks as one series, and the last stack as another.
    """
    if len(held) == series.plane_count:
        return [series]
    if not held:
        return []
    names = list(series.sizes)
    splittable = [axis for axis, name in enumerate(names) if name != "S"]
    # Splitting the slowest axis suits a recording that stopped, and splitting C one that skips frames of a channel.
    orders = [[first, *(axis for axis in splittable if axis != first)] for first in splittable]
    splits = [_boxes(sorted(held), order) for order in orders]
    parts = min(splits, key=lambda boxes: (len(boxes), sum(map(_gaps, boxes))), default=[sorted(held)])
    if len(parts) > _MAX_PARTS:
        parts = list(_grouped(held, names.index("C")).values()) if "C" in names else [list(held)]
    warning = f"it holds only {len(held)} of the {series.plane_count} planes that its metadata list"
    warning += f", which are restored as {len(parts)} series" if len(parts) > 1 else "; the rest are left out"
    return [replace(select(series, part), warnings=(*series.warnings, warning)) for part in parts]


def split(series: Series, axes: str) -> list[Series]:
    """One series for each place along these axes, such as each tile of a mosaic."""
    chosen = [axis for axis in axes if axis in series.sizes]
    if not chosen:
        return [series]
    parts = defaultdict(list)
    for index in series.indices():
        parts[tuple(index[axis] for axis in chosen)].append(tuple(index.values()))
    return [select(series, positions) for positions in parts.values()]


def select(series: Series, positions: Collection[Position]) -> Series:
    """The series of just these planes. Axes of length 1 are dropped."""
    ordered = sorted(positions)
    kept = dict(zip(series.sizes, _values(ordered), strict=True))
    z_stride, time_stride = (_stride(kept.get(axis, [0])) for axis in "ZT")
    channels = kept.get("C", [0])
    if _is_box(ordered):
        lengths = iter(map(len, kept.values()))
        layout = [(a, n if a in "YX" else next(lengths)) for a, n in zip(series.axes, series.shape, strict=True)]
        # Slices with a gap between them are no volume.
        layout = [("Q" if axis == "Z" and z_stride is None else axis, size) for axis, size in layout]
    else:
        samples = series.sizes.get("S", 1)
        pixel_axes = [(a, n) for a, n in zip(series.axes, series.shape, strict=True) if a in "YXS"]
        layout = [("I", len(ordered) // samples), *pixel_axes]
        channels = channels if len(channels) == 1 else []
        z_stride = time_stride = None
    layout = [(axis, size) for axis, size in layout if size > 1 or axis in "YX"]
    axes = "".join(axis for axis, _ in layout)
    sizes = [size for axis, size in layout if axis not in "YX"]

    def of_kept_channels(items: Sequence[Item], each: int = 1) -> tuple[Item, ...]:
        return tuple(item for channel in channels for item in items[channel * each : (channel + 1) * each])

    def read_window(position: Position, rows: slice, columns: slice) -> np.ndarray:
        index = dict(zip(series.sizes, ordered[flat_number(position, sizes)], strict=True))
        return series.read_block(index, (rows, columns))

    return replace(
        series,
        axes=axes,
        shape=tuple(size for _, size in layout),
        read_at=lambda position: series.read_at(ordered[flat_number(position, sizes)]),
        read_region=region_reader(read_window, axes, series.dtype) if series.read_region else None,
        z_step_um=series.z_step_um * z_stride if series.z_step_um and z_stride else None,
        time_step_s=series.time_step_s * time_stride if series.time_step_s and time_stride else None,
        channel_names=of_kept_channels(series.channel_names),
        optics=of_kept_channels(series.optics, series.channel_count // series.sizes.get("C", 1)),
        look=replace(series.look, channel_colours=of_kept_channels(series.look.channel_colours)),
    )


def without_single_axes(series: Series) -> Series:
    if 1 not in series.sizes.values():
        return series
    return select(series, list(itertools.product(*map(range, series.sizes.values()))))


def _values(positions: Collection[Position]) -> list[list[int]]:
    """The places along each axis."""
    return [sorted(set(places)) for places in zip(*positions, strict=True)]


def _is_box(positions: Collection[Position]) -> bool:
    return math.prod(map(len, _values(positions))) == len(positions)


def _stride(places: list[int]) -> int | None:
    steps = {after - before for before, after in itertools.pairwise(places)} or {1}
    return steps.pop() if len(steps) == 1 else None


def _gaps(positions: list[Position]) -> int:
    return sum(_stride(places) != 1 for places in _values(positions))


def _grouped(positions: Collection[Position], axis: int) -> dict[int, list[Position]]:
    groups: dict[int, list[Position]] = {}
    for position in sorted(positions):
        groups.setdefault(position[axis], []).append(position)
    return groups


def _boxes(positions: list[Position], order: list[int]) -> list[list[Position]]:
    """Places along the first axis of `order` stay together if they hold the same planes of the other axes."""
    if not order or _is_box(positions):
        return [positions]
    axis = order[0]
    alike: dict[frozenset[Position], list[Position]] = defaultdict(list)
    for group in _grouped(positions, axis).values():
        alike[frozenset(at[:axis] + at[axis + 1 :] for at in group)] += group
    return [box for group in alike.values() for box in _boxes(group, order[1:])]


def flat_number(position: Sequence[int], sizes: Sequence[int]) -> int:
    """How many planes come before this one."""
    number = 0
    for place, size in zip(position, sizes, strict=True):
        number = number * size + place
    return number
