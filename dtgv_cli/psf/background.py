"""What lies under and around the bead in its picture: a pedestal, noise, hot pixels and blank margins.

The border of the picture tells a measured bead from a computed kernel, whose border is its own tail and must stay.
"""

from dataclasses import dataclass

import numpy as np
import scipy

# In a smaller picture the border is too short to tell a pedestal, or noise, from the kernel's own tail.
_MIN_SIDE_FOR_PEDESTAL_PIXELS = 7
MIN_SIDE_FOR_NOISE_PIXELS = 11
# A bead stands this many standard deviations of the border above it.
MIN_BEAD_HEIGHT_SIGMAS = 8


@dataclass(frozen=True)
class Background:
    pedestal: float = 0.0
    noise: float = 0.0
    error: float = 0.0
    """The pedestal's standard error."""
    shading: np.ndarray | float = 0.0
    """What a slope across the plane adds to the pedestal."""


def estimate_background(picture: np.ndarray, blank: np.ndarray | None = None) -> Background | None:
    """The pedestal and the noise's standard deviation. None if no peak stands out from the border."""
    if min(picture.shape[-2:]) < _MIN_SIDE_FOR_PEDESTAL_PIXELS:
        return Background()
    focal = _near_focus(picture)
    if picture.ndim == 3 and _fades_into_zeros(picture[focal]):
        return Background()
    gaps = np.where(blank[focal], np.nan, 0) if blank is not None else np.zeros(picture[focal].shape)
    border = _border(picture[focal] + gaps)
    median = np.median(border)
    deviation = np.abs(border - median)
    # Outliers are left out. A dark background's median deviation is 0, so a share of the peak keeps its single photons.
    usual = deviation <= max(9 * np.median(deviation), 0.05 * (picture.max() - median))
    border = border[usual]
    level, spread = float(border.mean()), float(border.std())
    if picture.max() - level <= MIN_BEAD_HEIGHT_SIGMAS * spread:
        return None
    is_even = spread <= 0.1 * abs(level)
    if min(picture.shape[-2:]) >= MIN_SIDE_FOR_NOISE_PIXELS and not _is_computed(picture, level, spread):
        if _is_rough(border):
            return Background(level, spread, spread / np.sqrt(border.size))
        # Uneven lighting can outweigh the noise, so a slope is fitted. Unlike a kernel's tail, it leaves noise.
        places = np.indices(picture.shape[-2:])
        along = np.column_stack([_border(place + gaps)[usual] for place in places])
        slope = np.linalg.lstsq(along - along.mean(axis=0), border - level)[0]
        rest = border - (along - along.mean(axis=0)) @ slope
        if level > 3 * spread and _is_rough(rest) and (picture.ndim == 3 or not is_even):
            shading = (places.T - along.mean(axis=0)).dot(slope).T
            return Background(level, float(rest.std()), rest.std() / np.sqrt(rest.size), shading)
    # An even border is a pedestal, unless other planes are darker, as beside the out-of-focus light of a computed PSF.
    if is_even and (picture.ndim == 2 or picture.min() >= level - 0.3 * abs(level)):
        return Background(level)
    # Smoothed noise is not rough, but still shows as a low floor that holds most of the focal planes' light.
    if picture.ndim == 3 and picture.max() / MIN_BEAD_HEIGHT_SIGMAS > level > 0.5 * picture[focal].mean():
        return Background(level, spread, spread / np.sqrt(border.size))
    return Background()


def inside_margins(picture: np.ndarray, blank: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The picture without its empty margins, the place of its first pixel, and the blank pixels that are left in it.

    Those take the pedestal's value.
    """
    # Where most pixels hold no photon, a margin of zeros is no different from them.
    if blank is not None and np.count_nonzero(picture[~blank]) > np.count_nonzero(~blank) / 2:
        box = bounding_box(~blank)
        inner, gaps = picture[box], blank[box]
        found, usual = estimate_background(np.where(gaps, np.median(inner[~gaps]), inner), gaps), inner[~gaps]
        # A finished kernel can end abruptly too. Only a picture that is mostly background has margins to remove.
        if found and np.median(usual) < found.pedestal + found.noise and (found.noise or picture.ndim == 3):
            return np.where(gaps, found.pedestal, inner), np.array([part.start for part in box]), gaps
    box = bounding_box(picture != 0 if picture.ndim == 3 else np.ones(picture.shape, bool))
    return picture[box], np.array([part.start for part in box]), np.zeros(picture[box].shape, bool)


def without_hot_pixels(picture: np.ndarray) -> np.ndarray:
    background = estimate_background(picture)
    if background is None or not background.noise:
        return picture
    return level_hot_pixels(picture, background)


def level_hot_pixels(picture: np.ndarray, background: Background) -> np.ndarray:
    """Level the pixels that tower over all their neighbours in the plane, as no image formed by optics does."""
    height = picture - background.pedestal
    neighbours = _brightest_neighbour(height)
    hot = height > 10 * np.maximum(neighbours, background.noise)
    return np.where(hot, neighbours + background.pedestal, picture)


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """The box around the set pixels, or the whole array if there are none."""
    boxes = scipy.ndimage.find_objects(mask.view(np.uint8))
    return boxes[0] if boxes else tuple(slice(0, side) for side in mask.shape)


def _border(planes: np.ndarray) -> np.ndarray:
    """The outermost pixels of each plane that are not NaN, in order around it."""
    turned = planes.swapaxes(-1, -2)
    views = planes[..., :-1], turned[..., ::-1, :-1], planes[..., ::-1, :0:-1], turned[..., :0:-1]
    sides = [np.take_along_axis(view, np.isnan(view).argmin(axis=-2, keepdims=True), -2) for view in views]
    border = np.concatenate(sides, axis=-1).ravel()
    return border[~np.isnan(border)]


def _fades_into_zeros(planes: np.ndarray) -> bool:
    """Whether the zeros lie together around the light, as in a finished kernel. In noise they are scattered."""
    lit = planes != 0
    changes, share = np.mean(lit[..., 1:] != lit[..., :-1]), lit.mean()
    return bool(planes.min() == 0 and changes < share * (1 - share))


def _is_rough(border: np.ndarray) -> bool:
    """Neighbours differ by √2 standard deviations in white noise, and by far less along a smooth tail."""
    return bool(np.diff(border).std() > 0.9 * border.std())


def _brightest_neighbour(picture: np.ndarray) -> np.ndarray:
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], dtype=bool)
    return scipy.ndimage.maximum_filter(
        picture, footprint=ring.reshape((1,) * (picture.ndim - 2) + (3, 3)), mode="mirror"
    )


def _near_focus(picture: np.ndarray) -> slice:
    """The planes whose border is darkest, since out-of-focus light has not reached it, or all of a 2-D picture."""
    if picture.ndim == 2:
        return slice(None)
    focus, reach = int(scipy.ndimage.uniform_filter(picture, (1, 3, 3)).max(axis=(1, 2)).argmax()), len(picture) // 8
    return slice(max(focus - reach, 0), focus + reach + 1)


def _is_computed(picture: np.ndarray, level: float, spread: float) -> bool:
    """Whether a rough border is made of diffraction rings."""
    if picture.ndim == 3 and 0 < picture.min() < 0.05 * level and spread > 0.3 * level:
        return True  # Dark fringes come close to zero, whereas noise would cross it or be clipped there.
    # A computed PSF matches its own half turn about the optical axis far better than a noisy picture does.
    peak = np.array(np.unravel_index(picture.argmax(), picture.shape)[-2:])
    for between_pixels in np.ndindex(3, 3):
        twice_centre = 2 * peak + between_pixels - 1
        rows, columns = (slice(max(c - n + 1, 0), c + 1) for c, n in zip(twice_centre, picture.shape[-2:], strict=True))
        part = picture[..., rows, columns]
        if part.size >= picture.size / 4 and np.std(part - part[..., ::-1, ::-1]) < 0.1 * spread:
            return True
    return False
