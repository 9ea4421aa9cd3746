"""A plane or a volume to measure, and what a sample of it says about all its blocks."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Protocol, Self

import numpy as np

from dtgv_cli.camera.bad_pixels import find_hot_pixels
from dtgv_cli.camera.observation import finite_range
from dtgv_cli.camera.stripes import Stripes, find_stripes
from dtgv_cli.errors import InputError
from dtgv_cli.orientation.outside import Surround, grown

Box = tuple[slice, ...]

# The sample is about so many pixels, from so many planes. A large plane gives a lattice of patches.
_SAMPLE_PIXELS, _FEWEST_PLANES, _MOST_PLANES = 2**21, 4, 12
_PATCHES, _PATCH_SIDE = 5, 160
# The offset of a column is found from at most so many rows.
_STRIPE_ROWS = 512


class Pixels(Protocol):
    """An array, or anything that gives one for a slice along each axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, box: Any, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Frame:
    """Lengths are in pixel widths, with one for each axis."""

    pixels: Pixels
    spacing: tuple[float, ...]
    mask: Pixels | Literal["auto", "none"] = "auto"
    """Not 0 in the specimen. A plane serves for all planes of a volume."""
    blur: tuple[float, ...] | None = None
    """The σ of the PSF."""
    window: float | None = None
    """The width of the fibres to look for."""
    notes: tuple[str, ...] = ()
    """Warnings about the PSF."""
    name: str = "the image"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray | None]:
        """The pixels, and those that a given mask leaves out."""
        pixels = self.pixels[box]
        if isinstance(self.mask, str):
            return pixels, None
        mask = self.mask[box[-len(self.mask.shape) :]]
        return pixels, np.broadcast_to((mask == 0) | np.isnan(mask), pixels.shape)


@dataclass(frozen=True)
class Cleaning:
    """How the pixels of any block become floats near 1, with NaN for those that say nothing about fibres."""

    low: float
    unit: float
    stripes: Stripes | None
    surround: Surround
    z_ratio: float
    width: float = 4.0
    """Of a fibre, in pixels."""

    @property
    def rim(self) -> int:
        """The pixels that the specimen's surface reaches into. It is blurred as the fibres are."""
        return 2 + math.ceil(self.width / 3)

    def scaled(self, pixels: np.ndarray) -> np.ndarray:
        values = np.empty(pixels.shape, np.float32)
        for at in np.ndindex(pixels.shape[:-2]):
            values[at] = ((pixels[at] - np.float64(self.low)) / self.unit).clip(-1e6, 1e6)
            values[at][~np.isfinite(pixels[at])] = np.nan
        return values

    def outside(self, pixels: np.ndarray, masked: np.ndarray | None) -> np.ndarray | None:
        """What is not the specimen's inside. None if all is."""
        if self.surround:
            side = max(2 * round(self.width) + 1, 9)
            masked = np.array([self.surround.covers(self.scaled(each), side) for each in _planes(pixels)])
            masked = masked.reshape(pixels.shape)
        if masked is None or not masked.any():
            return None
        return grown(masked, self.rim, round(self.rim / self.z_ratio))

    def without_stripes(self, pixels: np.ndarray, box: Box) -> np.ndarray:
        return self.stripes.removed_from(pixels, *box[-2:]) if self.stripes else pixels

    def cleaned(self, pixels: np.ndarray, outside: np.ndarray | None, box: Box) -> np.ndarray:
        values = self.scaled(self.without_stripes(pixels, box))
        # A hot pixel would be a fibre along z.
        for plane in _planes(values):
            plane[find_hot_pixels(np.fmax(plane, 0), 0.0, np.ones((1, 1)))] = np.nan
        if outside is not None:
            values[outside] = np.nan
        return values


@dataclass(frozen=True)
class Sample:
    """Parts of some evenly spread planes."""

    boxes: list[Box]
    pixels: list[np.ndarray]
    masked: list[np.ndarray | None]
    cleaning: Cleaning

    @classmethod
    def of(cls, frame: Frame) -> Self:
        *depth, height, width = frame.shape
        windows = [(rows, columns) for rows in _patches(height) for columns in _patches(width)]
        count = np.clip(
            _SAMPLE_PIXELS // min(height * width, (_PATCHES * _PATCH_SIDE) ** 2), _FEWEST_PLANES, _MOST_PLANES
        )
        planes = np.unique(((np.arange(count) + 0.5) * math.prod(depth) / count).astype(int)).tolist()
        boxes, pixels, masked, rows, columns = [], [], [], [], []
        for z in planes:
            at = (slice(z, z + 1),) * len(depth)
            plane, mask = frame.read((*at, slice(0, height), slice(0, width)))
            plane = plane.reshape(height, width)
            for window in windows:
                boxes.append((*at, *window))
                pixels.append(plane[window].copy())
                masked.append(None if mask is None else mask.reshape(height, width)[window].copy())
            rows.append(plane[:: -(-height // _STRIPE_ROWS)].copy())
            columns.append(plane[:, :: -(-width // _STRIPE_ROWS)].copy())
        low, high = finite_range(np.array(pixels))
        if not math.isfinite(high - low):
            raise InputError(f"its values run from {low:.3g} to {high:.3g}, which is too far; rescale it")
        scaling = Cleaning(min(low, 0), high - min(low, 0) or 1.0, None, Surround(), 1.0)
        is_auto = isinstance(frame.mask, str) and frame.mask == "auto"
        surround = Surround.of(scaling.scaled(np.array(pixels))) if is_auto else Surround()
        stripes = _stripes(np.array(rows), np.array(columns), frame.shape)
        return cls(boxes, pixels, masked, Cleaning(scaling.low, scaling.unit, stripes, surround, frame.spacing[0]))

    def share_outside(self) -> float:
        outside = map(self.cleaning.outside, self.pixels, self.masked)
        return float(np.mean([0 if part is None else part.mean() for part in outside]))

    def cleaned(self) -> np.ndarray:
        parts = zip(self.pixels, self.masked, self.boxes, strict=True)
        return np.array(
            [self.cleaning.cleaned(part, self.cleaning.outside(part, out), box) for part, out, box in parts]
        )


def _planes(image: np.ndarray) -> np.ndarray:
    return image if image.ndim == 3 else image[None]


def _patches(side: int) -> list[slice]:
    if side <= _PATCHES * _PATCH_SIDE:
        return [slice(0, side)]
    return [slice(at, at + _PATCH_SIDE) for at in np.linspace(0, side - _PATCH_SIDE, _PATCHES).astype(int).tolist()]


def _stripes(some_rows: np.ndarray, some_columns: np.ndarray, shape: tuple[int, ...]) -> Stripes | None:
    if max(shape[-2:]) <= _STRIPE_ROWS:
        return find_stripes(some_rows)
    by_column, by_row = find_stripes(some_rows), find_stripes(some_columns)
    rows = by_row.rows if by_row else np.zeros(shape[-2])
    columns = by_column.columns if by_column else np.zeros(shape[-1])
    return Stripes(rows, columns) if rows.any() or columns.any() else None
