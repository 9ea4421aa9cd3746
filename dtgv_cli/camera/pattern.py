"""Takes a camera's fixed pattern of offsets out of its pixels: that of a dark frame, or stripes found in the image."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.camera.bad_pixels import FULL_SCALES, find_no_data, saturation_level
from dtgv_cli.camera.observation import finite_range
from dtgv_cli.camera.stripes import Stripes
from dtgv_cli.model.recipe import Recipe


@dataclass(frozen=True, eq=False)
class DarkFrame:
    """Its level is the channel's background, so that the image keeps room for its read noise."""

    level: float
    pattern: np.ndarray
    """Each pixel's offset from that level."""

    @classmethod
    def of(cls, plane: np.ndarray) -> Self:
        level = max(float(np.median(plane)), 0.0)
        return cls(level, (plane - level).astype(np.float32))

    def removed_from(self, image: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        return image - self.pattern[rows, columns]


def without_pattern(
    read: Callable[[Region], np.ndarray],
    pattern: DarkFrame | Stripes,
    recipe: Recipe,
    full_scale: float | None,
    region: Region,
) -> np.ndarray:
    """No-data and saturated pixels are known by their one value, so they keep it."""
    stored = read(region)
    low, high = finite_range(stored)
    if low == high:
        return stored
    image = pattern.removed_from(stored, *region[-2:])
    top = saturation_level(stored, recipe.saturation, full_scale)
    if top is None and recipe.saturation == "auto" and high in (*FULL_SCALES, full_scale):
        # The rest of the frame may hold enough of them to count.
        top = high
    if top is not None:
        np.minimum(image, np.nextafter(image.dtype.type(top), -np.inf), out=image)
        np.copyto(image, stored, where=stored >= top)
    if (no_data := find_no_data(stored, recipe.no_data)) is not None:
        np.copyto(image, stored, where=no_data)
    return image
