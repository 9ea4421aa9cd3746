"""A plane or a volume to measure, and what a sample of it says about all its blocks."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, Self

import numpy as np

from dtgv_cli.arrays.smoothing import planes_of
from dtgv_cli.camera.bad_pixels import find_hot_pixels
from dtgv_cli.camera.observation import finite_range
from dtgv_cli.camera.stripes import Stripes, find_stripes
from dtgv_cli.errors import InputError
from dtgv_cli.orientation.blank_lines import BlankLines
from dtgv_cli.orientation.fibres.appearance import curvature_moments, white_noise
from dtgv_cli.orientation.outside import Exterior, grown
from dtgv_cli.orientation.seams import Seams

Box = tuple[slice, ...]

# The sample has about this many pixels, from between these numbers of planes.
_SAMPLE_PIXELS = 2**21
_MIN_SAMPLE_PLANES = 4
_MAX_SAMPLE_PLANES = 12
# A large plane is sampled by a lattice of patches.
_PATCHES_PER_SIDE = 5
_PATCH_SIDE_PIXELS = 160
# What a whole column has in common is found from at most this many rows, and likewise for a row.
_MAX_PROFILE_LINES = 512
# Seams are removed only where curvature at this σ is left that exceeds the noise's, as that of fibres does.
_FIBRE_SIGMA_PIXELS = 1.5


class Pixels(Protocol):
    """An array, or anything that gives one for a slice along each axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, box: Any, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Frame:
    """The pixels to measure. `spacing` and `blur` are in pixel widths, with one length for each axis."""

    pixels: Pixels
    spacing: tuple[float, ...]
    mask: Pixels | Literal["auto", "none"] = "auto"
    """It is not 0 in the specimen. A plane serves for all planes of a volume."""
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
    scale: float
    """The intensity that becomes 1."""
    z_ratio: float = 1.0
    exterior: Exterior = field(default_factory=Exterior)
    blank_lines: BlankLines | None = None
    stripes: Stripes | None = None
    seams: Seams | None = None
    width: float = 4.0
    """A fibre's width in pixels."""

    @property
    def changes_pixels(self) -> bool:
        return bool(self.exterior or self.blank_lines or self.stripes or self.seams)

    @property
    def rim(self) -> int:
        """How many pixels the specimen's surface reaches inwards. The surface is as blurred as the fibres are."""
        return 2 + math.ceil(self.width / 3)

    def scaled(self, pixels: np.ndarray) -> np.ndarray:
        values = np.empty(pixels.shape, np.float32)
        for at in np.ndindex(pixels.shape[:-2]):
            values[at] = ((pixels[at] - np.float64(self.low)) / self.scale).clip(-1e6, 1e6)
            values[at][~np.isfinite(pixels[at])] = np.nan
        return values

    def outside(self, pixels: np.ndarray, masked: np.ndarray | None, box: Box) -> np.ndarray | None:
        """A mask of all that is not the specimen's inside, or None if there is no such pixel."""
        if self.exterior:
            side = max(2 * round(self.width) + 1, 9)
            masked = np.array([self.exterior.covers(self.scaled(each), side) for each in planes_of(pixels)])
            masked = masked.reshape(pixels.shape)
        if self.blank_lines:
            blank = np.broadcast_to(self.blank_lines.within(*box[-2:]), pixels.shape)
            masked = blank if masked is None else masked | blank
        if masked is None or not masked.any():
            return None
        return grown(masked, self.rim, round(self.rim / self.z_ratio))

    def without_stripes(self, pixels: np.ndarray, box: Box) -> np.ndarray:
        """The pixels without the camera's offsets and the mosaic's shading."""
        for profiles in filter(None, (self.stripes, self.seams.profiles if self.seams else None)):
            pixels = profiles.removed_from(pixels, *box[-2:])
        return pixels

    def cleaned(self, pixels: np.ndarray, outside: np.ndarray | None, box: Box) -> np.ndarray:
        values = self.scaled(self.without_stripes(pixels, box))
        # A hot pixel is hot in every plane, and would pass for a fibre along z.
        for plane in planes_of(values):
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
    seams: Seams | None
    """The seams that were found, whether or not the cleaning removes them."""

    @classmethod
    def of(cls, frame: Frame) -> Self:
        *depth, height, width = frame.shape
        windows = [(rows, columns) for rows in _patches(height) for columns in _patches(width)]
        count = np.clip(
            _SAMPLE_PIXELS // min(height * width, (_PATCHES_PER_SIDE * _PATCH_SIDE_PIXELS) ** 2),
            _MIN_SAMPLE_PLANES,
            _MAX_SAMPLE_PLANES,
        )
        planes = np.unique(((np.arange(count) + 0.5) * math.prod(depth) / count).astype(int)).tolist()
        sampled_rows, sampled_columns = _sampled_lines(frame.shape)
        boxes, pixels, masked, rows, columns = [], [], [], [], []
        for z in planes:
            at = (slice(z, z + 1),) * len(depth)
            plane, mask = frame.read((*at, slice(0, height), slice(0, width)))
            plane = plane.reshape(height, width)
            for window in windows:
                boxes.append((*at, *window))
                pixels.append(plane[window].copy())
                masked.append(None if mask is None else mask.reshape(height, width)[window].copy())
            rows.append(plane[sampled_rows].copy())
            columns.append(plane[sampled_columns].copy())
        low, high = finite_range(np.array(pixels))
        if not math.isfinite(high - low):
            raise InputError(f"its values run from {low:.3g} to {high:.3g}, which is too far; rescale it")
        cleaning = Cleaning(min(low, 0), high - min(low, 0) or 1.0, frame.spacing[0])
        sample = cls(boxes, pixels, masked, cleaning, None)
        return sample._without_artefacts(frame, np.array(rows), np.array(columns))

    def _without_artefacts(self, frame: Frame, some_rows: np.ndarray, some_columns: np.ndarray) -> Self:
        """The sample with its full cleaning. Each artefact is taken out before the next is looked for."""
        sampled_rows, sampled_columns = _sampled_lines(frame.shape)
        cleaning, kind_of_mask = self.cleaning, frame.mask if isinstance(frame.mask, str) else "given"
        if kind_of_mask == "auto":
            scaled = cleaning.scaled(np.array(self.pixels))
            if blank := BlankLines.of(some_rows, some_columns):
                some_rows = np.where(blank.within(*sampled_rows), np.float32(np.nan), some_rows)
                some_columns = np.where(blank.within(*sampled_columns), np.float32(np.nan), some_columns)
                scaled[np.array([blank.within(*box[-2:]) for box in self.boxes])] = np.nan
            cleaning = replace(cleaning, blank_lines=blank, exterior=_exterior(scaled, len(some_rows)))
        cleaning = replace(cleaning, stripes=_stripes(some_rows, some_columns, frame.shape))
        lines = map(cleaning.without_stripes, (some_rows, some_columns), (sampled_rows, sampled_columns))
        if kind_of_mask == "none" or not (seams := Seams.of(*lines)):
            return replace(self, cleaning=cleaning)
        corrected = replace(self, cleaning=replace(cleaning, seams=seams), seams=seams)
        signal, noise, _ = curvature_moments(corrected.cleaned, _FIBRE_SIGMA_PIXELS, white_noise(corrected.cleaned))
        # Evenly spaced lines with nothing between them are more likely the specimen than a mosaic.
        return corrected if signal > noise else replace(corrected, cleaning=cleaning)

    def share_outside(self) -> float:
        outside = map(self.cleaning.outside, self.pixels, self.masked, self.boxes)
        return float(np.mean([0 if part is None else part.mean() for part in outside]))

    @cached_property
    def cleaned(self) -> np.ndarray:
        parts = zip(self.pixels, self.masked, self.boxes, strict=True)
        return np.array(
            [self.cleaning.cleaned(part, self.cleaning.outside(part, out, box), box) for part, out, box in parts]
        )


def _exterior(patches: np.ndarray, planes: int) -> Exterior:
    """Air lies above and below a specimen. Empty planes that recur within it are the gaps between layers of fibres."""
    exterior = Exterior.of(patches)
    is_empty = exterior.covers(patches).reshape(planes, -1).all(axis=1)
    return replace(exterior, threshold=None) if np.count_nonzero(np.diff(is_empty)) > 2 else exterior


def _sampled_lines(shape: tuple[int, ...]) -> tuple[Box, Box]:
    """The boxes of some evenly spread rows of a plane, and of some columns."""
    rows, columns = (slice(None, None, -(-side // _MAX_PROFILE_LINES)) for side in shape[-2:])
    return (rows, slice(None)), (slice(None), columns)


def _patches(side: int) -> list[slice]:
    if side <= _PATCHES_PER_SIDE * _PATCH_SIDE_PIXELS:
        return [slice(0, side)]
    return [
        slice(at, at + _PATCH_SIDE_PIXELS)
        for at in np.linspace(0, side - _PATCH_SIDE_PIXELS, _PATCHES_PER_SIDE).astype(int).tolist()
    ]


def _stripes(some_rows: np.ndarray, some_columns: np.ndarray, shape: tuple[int, ...]) -> Stripes | None:
    if max(shape[-2:]) <= _MAX_PROFILE_LINES:
        return find_stripes(some_rows)
    by_column, by_row = find_stripes(some_rows), find_stripes(some_columns)
    rows = by_row.rows if by_row else np.zeros(shape[-2])
    columns = by_column.columns if by_column else np.zeros(shape[-1])
    return Stripes(rows, columns) if rows.any() or columns.any() else None
