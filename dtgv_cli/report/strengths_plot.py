"""The picture of `dtgv check --plot`: a small region of the input, beside its results at three strengths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dtgv_cli.report.drawing import add_heading, draw_scale_bar, new_figure, place_axes, show_image
from dtgv_cli.report.views import contrast

STRENGTHS = {0.25: "smoother", 1.0: "the default", 4.0: "sharper, noisier"}
# All lengths of the layout are in pixels.
_SIDE = 320
_GAP = 12
_TITLE_HEIGHT = 28
_HEADING_HEIGHT = 62


@dataclass(frozen=True, eq=False)
class StrengthsRow:
    """One channel, without its background."""

    title: str
    observed: np.ndarray
    restored: Sequence[np.ndarray]
    """One for each of `STRENGTHS`."""
    plane: int
    """That which is shown of a volume."""
    pixel_size_um: float | None
    z_ratio: float


@dataclass(frozen=True, eq=False)
class _Strip:
    title: str
    views: list[np.ndarray]
    limits: list[tuple[float, float]]
    extent: tuple[float, float]
    """The height and the width, in pixel widths."""
    pixel_size_um: float | None

    @property
    def height(self) -> int:
        return math.ceil(_SIDE * self.extent[0] / max(self.extent))


def write_strengths_plot(path: Path, rows: Sequence[StrengthsRow], title: str, region: str) -> None:
    """Write the figure in the format that the suffix names."""
    strips = [strip for row in rows for strip in _strips(row)]
    names = ["Input", *(f"--strength {strength:g}: {effect}" for strength, effect in STRENGTHS.items())]
    height = _HEADING_HEIGHT + sum(_TITLE_HEIGHT + strip.height + _GAP for strip in strips)
    with new_figure(len(names) * (_SIDE + _GAP) + _GAP, height) as figure:
        add_heading(figure, title, top=10, size=14, weight="bold")
        add_heading(figure, f"The region: {region}", top=38, size=11)
        top = _HEADING_HEIGHT + _TITLE_HEIGHT
        for strip in strips:
            for column, (name, view, limits) in enumerate(zip(names, strip.views, strip.limits, strict=True)):
                axes = place_axes(figure, _GAP + column * (_SIDE + _GAP), top, _SIDE, strip.height)
                show_image(axes, view, limits, name if column else f"{name}{strip.title}", strip.extent)
                if not column and strip.pixel_size_um:
                    draw_scale_bar(axes, strip.pixel_size_um)
            top += _TITLE_HEIGHT + strip.height + _GAP
        figure.savefig(path)


def _strips(row: StrengthsRow) -> list[_Strip]:
    """The results share one contrast. The input of a volume is so much dimmer that it has its own."""
    images, name = [row.observed, *row.restored], f", {row.title}" * bool(row.title)
    if row.observed.ndim == 2:
        height, width = row.observed.shape
        return [_Strip(name, images, [contrast(*row.restored)] * len(images), (height, width), row.pixel_size_um)]
    depth, height, width = row.observed.shape
    xy = [image[row.plane] for image in images]
    brightest_row = int(np.nan_to_num(xy[-1]).sum(axis=1)[height // 4 : height - height // 4].argmax()) + height // 4
    xz = [image[:, brightest_row] for image in images]
    limits = [contrast(xy[0], xz[0]), *[contrast(*xy[1:], *xz[1:])] * len(row.restored)]
    return [
        _Strip(f"{name}, XY", xy, limits, (height, width), row.pixel_size_um),
        _Strip(", XZ", xz, limits, (depth * row.z_ratio, width), None),
    ]
