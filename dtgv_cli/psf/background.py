"""What surrounds a measured bead: the camera's pedestal, noise and hot pixels.

The border of the picture tells them apart from a computed kernel, whose border is the smooth tail of the kernel
itself and must stay.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

# In smaller pictures the border is too short to tell a pedestal, or noise, from the kernel's own tail.
_NARROWEST_WITH_PEDESTAL = 7
_NARROWEST_WITH_NOISE = 11
_BEAD_HEIGHT_IN_SPREADS = 8
_SMOOTHING_SIGMA = 1.5
_NEIGHBOURS = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], dtype=bool)


@dataclass(frozen=True)
class Background:
    pedestal: float = 0.0
    noise: float = 0.0


def estimate_background(picture: np.ndarray) -> Background | None:
    """The pedestal and the noise's standard deviation. None if no peak stands out from the border."""
    if min(picture.shape) < _NARROWEST_WITH_PEDESTAL:
        return Background()
    border = np.concatenate([picture[0, :-1], picture[:-1, -1], picture[-1, :0:-1], picture[:0:-1, 0]])
    median = np.median(border)
    deviation = np.abs(border - median)
    # The second bound keeps the rare single photons of a dark background, whose median deviation is 0.
    border = border[deviation <= max(9 * np.median(deviation), 0.05 * (picture.max() - median))]
    level, spread = float(border.mean()), float(border.std())
    if picture.max() - level <= _BEAD_HEIGHT_IN_SPREADS * spread:
        return None
    # Neighbours differ by √2 standard deviations in white noise, and by far less along a smooth tail.
    rough = np.diff(border).std() > 0.9 * spread
    if rough and min(picture.shape) >= _NARROWEST_WITH_NOISE and not _is_symmetric(picture, spread):
        return Background(level, spread)
    return Background(level) if spread <= 0.1 * abs(level) else Background()


def without_hot_pixels(picture: np.ndarray) -> np.ndarray:
    """Level the pixels that tower over all their neighbours, as no image formed by optics does."""
    background = estimate_background(picture)
    if background is None or not background.noise:
        return picture
    height = picture - background.pedestal
    neighbours = ndimage.maximum_filter(height, footprint=_NEIGHBOURS, mode="mirror")
    hot = height > 10 * np.maximum(neighbours, background.noise)
    return np.where(hot, neighbours + background.pedestal, picture)


def isolate_bead(picture: np.ndarray, background: Background) -> np.ndarray:
    """Subtract the pedestal, and keep only the patch around the brightest bead that rises above the noise."""
    bead = picture - background.pedestal
    if background.noise:
        smooth = ndimage.gaussian_filter(bead, _SMOOTHING_SIGMA, mode="constant")
        noise_after_smoothing = background.noise / (2 * np.sqrt(np.pi) * _SMOOTHING_SIGMA)
        patches, _ = ndimage.label(smooth > 3 * noise_after_smoothing)
        bead = bead * (patches == patches.flat[smooth.argmax()])
    return np.maximum(bead, 0)


def _is_symmetric(picture: np.ndarray, spread: float) -> bool:
    """Whether a half turn about the peak matches far better than noise would, as with computed Airy rings."""
    peak = np.array(np.unravel_index(picture.argmax(), picture.shape))
    for between_pixels in np.ndindex(3, 3):
        twice_centre = 2 * peak + between_pixels - 1
        part = picture[tuple(slice(max(c - n + 1, 0), c + 1) for c, n in zip(twice_centre, picture.shape, strict=True))]
        if part.size >= picture.size / 4 and np.std(part - part[::-1, ::-1]) < 0.1 * spread:
            return True
    return False
