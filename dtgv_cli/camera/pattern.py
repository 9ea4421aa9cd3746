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

# A peak of a dark frame is this many times as high as the offset that nine pixels in ten stay within.
_PEAK_OVER_USUAL_OFFSET = 5


@dataclass(frozen=True, eq=False)
class DarkFrame:
    """Its level is the channel's background, so that the image keeps room for its read noise."""

    level: float
    pattern: np.ndarray
    """Each pixel's offset from that level."""
    peak_height: float
    """An offset above this belongs to a hot pixel or a cosmic ray."""

    @classmethod
    def of(cls, plane: np.ndarray) -> Self:
        level = max(float(np.median(plane)), 0.0)
        pattern = (plane - level).astype(np.float32)
        return cls(
            level, pattern, _PEAK_OVER_USUAL_OFFSET * max(float(np.quantile(np.abs(pattern), 0.9)), 0.01 * level)
        )

    def removed_from(self, image: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        """A peak of the dark frame that the image lacks is a cosmic ray, and is not subtracted."""
        pattern = self.pattern[rows, columns]
        corrected = image - pattern
        is_lacking = (pattern > self.peak_height) & (corrected < self.level - self.peak_height)
        if is_lacking.any():
            # A hot pixel that only falls somewhat short of its offset is taken as dark.
            np.copyto(corrected, np.where(image < self.level + pattern / 2, image, self.level), where=is_lacking)
        return corrected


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
