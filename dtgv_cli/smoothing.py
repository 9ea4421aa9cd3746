"""Gaussian smoothing that is quick on large images and can leave pixels out."""

import numpy as np
from scipy import ndimage

from dtgv_cli.bands import Band, map_bands

_TRUNCATE = 3.0


def reach_of(sigma: float) -> int:
    return int(_TRUNCATE * sigma + 0.5)


def smooth(image: np.ndarray, sigma: float, threads: int = 1) -> np.ndarray:
    """Filter with mirrored borders."""
    result = np.empty_like(image)

    def smooth_band(band: Band) -> None:
        result[band.rows] = ndimage.gaussian_filter(image[band.padded], sigma, truncate=_TRUNCATE)[band.inner]

    map_bands(smooth_band, image.shape, reach_of(sigma), threads)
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
    pair_up = np.pad(np.stack([filled * reached, reached]), ((0, 0), (0, height % 2), (0, width % 2)))
    total, count = pair_up.reshape(2, -1, 2, (width + 1) // 2, 2).sum(axis=(2, 4))
    coarse = fill(total / np.maximum(count, 1), count > 0).repeat(2, axis=0).repeat(2, axis=1)
    return np.where(reached, filled, coarse[:height, :width])
