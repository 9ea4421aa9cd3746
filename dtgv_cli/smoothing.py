"""Gaussian smoothing that is quick on large images and can leave pixels out."""

import numpy as np
from scipy import ndimage

from dtgv_cli.threads import map_threads, split

_TRUNCATE = 3.0
# A column pass over more rows than this leaves the cache.
_BAND_ROWS = 256


def smooth(image: np.ndarray, sigma: float, threads: int = 1) -> np.ndarray:
    """Filter with mirrored borders."""
    result = np.empty_like(image)
    reach = int(_TRUNCATE * sigma + 0.5)

    def smooth_band(rows: range) -> None:
        top = max(rows.start - reach, 0)
        band = ndimage.gaussian_filter(image[top : rows.stop + reach], sigma, truncate=_TRUNCATE)
        result[rows.start : rows.stop] = band[rows.start - top : rows.stop - top]

    map_threads(smooth_band, split(len(image), max(1, len(image) // _BAND_ROWS)), threads)
    return result


def fill(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Replace the pixels that are not `known` by the mean of known ones nearby, from as far away as it takes."""
    if known.all():
        return image
    if not known.any():
        return np.zeros_like(image)
    share = smooth(known.astype(image.dtype), 1.0)
    filled = np.where(known, image, smooth(np.where(known, image, 0), 1.0) / np.maximum(share, 1e-6))
    reached = known | (share > 0.01)
    if reached.all():
        return filled
    height, width = image.shape
    coarse = fill(filled[::2, ::2], reached[::2, ::2]).repeat(2, axis=0).repeat(2, axis=1)
    return np.where(reached, filled, coarse[:height, :width])
