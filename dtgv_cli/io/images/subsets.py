"""Parts of a series: the planes that a file really holds, or one stage position of many."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TypeVar

from dtgv_cli.io.images.series import Position, Series

Item = TypeVar("Item")


def held_planes(series: Series, held: Collection[Position]) -> Series:
    """Leave out, with a warning, the planes that the metadata promise and the file lacks."""
    if len(held) == series.plane_count:
        return series
    warning = (
        f"it holds only {len(held)} of the {series.plane_count} planes that its metadata list; the rest are left out"
    )
    return replace(select(series, held), warnings=(*series.warnings, warning))


def select(series: Series, positions: Collection[Position]) -> Series:
    """The series of just these planes. Axes of length 1 are dropped."""
    names = list(series.sizes)
    kept = {name: sorted({position[i] for position in positions}) for i, name in enumerate(names)}
    ordered = sorted(positions)
    if math.prod(map(len, kept.values())) == len(ordered):
        lengths = iter(map(len, kept.values()))
        layout = [(a, n if a in "YX" else next(lengths)) for a, n in zip(series.axes, series.shape, strict=True)]
    else:
        # No box fits, as when a recording stops in the middle of a stack, so the planes become a plain sequence.
        samples = series.sizes.get("S", 1)
        pixel_axes = [(a, n) for a, n in zip(series.axes, series.shape, strict=True) if a in "YXS"]
        layout = [("I", len(ordered) // samples), *pixel_axes]
        kept["C"] = []
    layout = [(axis, size) for axis, size in layout if size > 1 or axis in "YX"]
    sizes = [size for axis, size in layout if axis not in "YX"]

    def of_kept_channels(items: Sequence[Item]) -> tuple[Item, ...]:
        return tuple(items[channel] for channel in kept.get("C", [0]) if channel < len(items))

    return replace(
        series,
        axes="".join(axis for axis, _ in layout),
        shape=tuple(size for _, size in layout),
        read_at=lambda position: series.read_at(ordered[flat_number(position, sizes)]),
        channel_names=of_kept_channels(series.channel_names),
        look=replace(series.look, channel_colours=of_kept_channels(series.look.channel_colours)),
    )


def flat_number(position: Sequence[int], sizes: Sequence[int]) -> int:
    """How many planes come before this one."""
    number = 0
    for place, size in zip(position, sizes, strict=True):
        number = number * size + place
    return number
