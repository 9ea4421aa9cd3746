"""What travels from an input to its result besides the pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dtgv_cli.common.quantities import microns_per, seconds_per

Colour = tuple[int, int, int]
RGB_COLOURS = ((255, 0, 0), (0, 255, 0), (0, 0, 255))
USUAL_COLOURS = ((0, 255, 0), (255, 0, 255), (0, 255, 255), (255, 255, 0), (255, 0, 0), (0, 0, 255))
"""For channels with none of their own. Green and magenta stay apart for readers who cannot tell red from green."""

# Outside this range a pixel size is a placeholder or damage, and no TIFF resolution tag could hold it.
_MIN_PIXEL_SIZE_UM = 3e-6
_MAX_PIXEL_SIZE_UM = 1e8
# A smooth palette's entries differ by less than this on average, out of 65535. Fire or a rainbow stays far below.
_MAX_SMOOTH_PALETTE_STEP = 6000


@dataclass(frozen=True)
class Look:
    """How viewers show the counts."""

    rgb: bool = False
    # TIFF's code for each sample after the grey or RGB ones: 0 for data, 1 or 2 for alpha.
    extra_samples: tuple[int, ...] = ()
    min_is_white: bool = False
    # The palette has the shape (3, entries) and 16 bits, as in TIFF.
    palette: np.ndarray | None = None
    channel_colours: tuple[Colour, ...] = ()
    orientation: int = 1
    # The input's own (x, y, unit) resolution tags, which may be only a print size.
    resolution: tuple[float, float, int] | None = None
    # An ImageJ input's own settings: units, LUTs, display ranges, labels and overlays.
    imagej: dict[str, Any] = field(default_factory=dict)
    ome: bool = False
    # An OME-Zarr input's step and start along each axis that has no known unit. Viewers lay images together by them.
    bare_grid: dict[str, tuple[float, float]] = field(default_factory=dict)


def number(value: object, low: float = -1e300, high: float = 1e300) -> float | None:
    """The value as a number, or None unless it reads as one in this range."""
    try:
        found = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return found if low <= found <= high else None


def microns(value: Any, unit: object) -> float | None:
    """The length in micrometres, or None unless it is above zero and in a known unit."""
    return _convert(value, microns_per(unit))


def seconds(value: Any, unit: object) -> float | None:
    return _convert(value, seconds_per(unit))


def pixel_size(y_um: float | None, x_um: float | None) -> tuple[float, float] | None:
    """The (y, x) size. Pixels are square where only one side is given."""
    y, x = y_um or x_um, x_um or y_um
    return (y, x) if y and x and min(y, x) > _MIN_PIXEL_SIZE_UM and max(y, x) < _MAX_PIXEL_SIZE_UM else None


def even_step(places: Sequence[float]) -> float | None:
    """The distance between neighbours, if a stage has kept it to within a quarter."""
    steps = np.diff(places)
    step = float(steps.mean()) if len(steps) else 0.0
    return abs(step) if step and np.all(np.abs(steps - step) < abs(step) / 4) else None


def highest_count(dtype: np.dtype, bits: int | None = None) -> float | None:
    """Where an integer type saturates, or a detector that fills only `bits` of it."""
    if dtype.kind not in "iu":
        return None
    return float(2**bits - 1 if bits and dtype.kind == "u" and 1 < bits < 8 * dtype.itemsize else np.iinfo(dtype).max)


def grey_levels(palette: np.ndarray | None) -> np.ndarray | None:
    """The brightness for each stored value, where a palette of greys makes those values mere numbers of entries.

    None for colours, and for a ramp, which only says how to show the counts.
    """
    if palette is None or palette.shape[1] < 3 or (palette != palette[0]).any():
        return None
    steps = np.diff(palette[0].astype(int))
    is_full, is_even = palette.shape[1] >= 256, np.ptp(steps) <= 257
    # A palette that is cut to the greys in use may be sorted, either way, and padded with black.
    spans_all = palette[0, 0] >= 255 * 256 and palette[0, len(steps) * 254 // 255] > 0
    if ((steps >= 0).all() and (is_full or is_even)) or ((steps <= 0).all() and is_full and is_even and spans_all):
        return None
    is_8_bit = not (palette[0] % 257).any() or not (palette[0] % 256).any()
    return (palette[0] >> 8).astype(np.uint8) if is_8_bit else palette[0]


def palette_warnings(palette: np.ndarray | None) -> tuple[str, ...]:
    if palette is not None and (palette == palette[0]).all() and palette[0, 0] > palette[0, -1]:
        return ("its palette runs from white to black, and the stored values are restored, not the greys shown",)
    if (
        palette is None
        or palette.shape[1] < 3
        or np.abs(np.diff(palette.astype(int))).mean() < _MAX_SMOOTH_PALETTE_STEP
    ):
        return ()
    return ("its palette is not a smooth scale, so the stored values may not be brightness; if so, convert it to RGB",)


def _convert(value: Any, factor: float | None) -> float | None:
    try:
        converted = abs(float(value)) * (factor or 0)
    except (TypeError, ValueError):
        return None
    return converted if 0 < converted < math.inf else None
