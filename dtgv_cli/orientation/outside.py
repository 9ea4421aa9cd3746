"""What lies around a specimen: air, and the fill of pixels that were never measured.

The black between sparse fibres is not air. Air is wide, holds no fibres, and ends in a step to a thick body that does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from dtgv_cli.camera.bad_pixels import find_no_data
from dtgv_cli.orientation.fibres.appearance import curvature_moments, white_noise

# The image's levels are the medians of cells of this side.
_CELL_PIXELS = 6
# The image is averaged over a square of this side before it is compared with the air's threshold.
_SMOOTHING_PIXELS = 5
# Air holds a square of this side.
_MIN_AIR_PIXELS = 9
# The tests leave out a rim of this width on both sides of the surface.
_RIM_PIXELS = 4
# A body keeps this share of its area when the rim is eroded.
_MIN_CORE_SHARE = 0.5
# A porous or small body may be fibres that touch, so it must keep more.
_MIN_CORE_SHARE_IF_DOUBTFUL = 0.8
# A body is porous if more than this share of it lies at the air's level, and small below this share of the image.
_MAX_PORE_SHARE = 0.02
_MIN_BODY_SHARE = 0.17
# Air is wide if its area over its perimeter is at least this. The gaps between thick fibres are not.
_MIN_AIR_DEPTH_PIXELS = 11
# Narrower air must lie along this share of the image's border, and along this multiple of its share of the image.
_MIN_BORDER_SHARE = 0.4
_MIN_BORDER_OVER_AREA_SHARE = 1.5
# The air's perimeter is at most this multiple of the image's.
_MAX_PERIMETER_RATIO = 2.0
# The step is the difference between the levels of air and body. At least this share of it lies within the rims.
_MIN_ABRUPT_STEP_SHARE = 0.7
# The body's own level varies by at most this share of the step.
_MAX_UNEVEN_STEP_SHARE = 0.2
_FIBRE_SIGMAS_PIXELS = (1.5, 3.0)
# A body has fibres if the power of its curvature is this share of the noise's, and their height this share of the step.
_MIN_FIBRE_OVER_NOISE_POWER = 0.1
_MIN_FIBRE_STEP_SHARE = 1e-3
# The air's curvature has at most this share of the power of the body's.
_MAX_AIR_POWER_SHARE = 0.03
# It may have more if it is noise that is not white, as shown by a skewness below this.
_MAX_NOISY_AIR_POWER_SHARE = 0.85
_MAX_NOISE_SKEWNESS = 0.3
# This share of the values is clipped at each end, so that hot pixels do not count as structure.
_CLIPPED_SHARE = 0.002


@dataclass(frozen=True)
class Exterior:
    fill: float | None = None
    threshold: float | None = None
    sign: int = 1
    """1 if the air lies below the threshold, and −1 if it lies above, as in an inverted scan."""

    @classmethod
    def of(cls, planes: np.ndarray) -> Self:
        """Find the fill value and the air's threshold in some planes of an image, or parts of them."""
        fill = _fill_value(planes)
        if fill is not None:
            planes = np.where(grown(cls(fill).covers(planes), 1) | (planes == fill), np.nan, planes)
        levels = _cell_medians(planes)
        # Otsu's split may divide bright fibres from their matrix, so the lower class is split once more.
        for _ in range(2):
            if levels.size < 8 or levels.min() == levels.max():
                break
            low, high = _two_classes(levels)
            step = float(np.median(high) - np.median(low))
            for sign in (1, -1):
                if (found := cls(fill, float(np.median(low)) + step / 2, sign))._separates_air_from_body(planes, step):
                    return found
            levels = low
        return cls(fill)

    def __bool__(self) -> bool:
        return self.fill is not None or self.threshold is not None

    def covers(self, image: np.ndarray, side: int = _MIN_AIR_PIXELS) -> np.ndarray:
        """A mask of the exterior, found plane by plane. Unlike a dark fibre, air holds a square of this `side`."""
        covered = np.zeros(image.shape, bool)
        for at in np.ndindex(image.shape[:-2]):
            if self.fill is not None:
                covered[at] = _regions(image[at] == self.fill, _SMOOTHING_PIXELS)
            if self.threshold is not None:
                covered[at] |= _regions(self._is_like_air(image[at]) | np.isnan(image[at]), side)
        return covered

    def _is_like_air(self, image: np.ndarray) -> np.ndarray:
        excess = np.nan_to_num(image - np.float32(self.threshold or 0), posinf=0, neginf=0)
        return self.sign * scipy.ndimage.uniform_filter(excess, _SMOOTHING_PIXELS, axes=(-2, -1)) < 0

    def _separates_air_from_body(self, planes: np.ndarray, step: float) -> bool:
        air = self.covers(planes)
        body = ~grown(air, _RIM_PIXELS) & np.isfinite(planes)
        if not (body.any() and _lies_around(air)):
            return False
        is_porous = self._is_like_air(planes)[body].mean() > _MAX_PORE_SHARE
        is_doubtful = is_porous or 1 - air.mean() < _MIN_BODY_SHARE
        if (is_porous and self.sign < 0) or not _is_thick(
            air, _MIN_CORE_SHARE_IF_DOUBTFUL if is_doubtful else _MIN_CORE_SHARE
        ):
            return False
        levels = _cell_medians(np.where(body, planes, np.nan))
        if not levels.size or np.median(np.abs(levels - np.median(levels))) > _MAX_UNEVEN_STEP_SHARE * step:
            return False
        deep_air = ~grown(~air, _RIM_PIXELS)
        inner, outer = (planes[side & grown(other, _RIM_PIXELS + 2)] for side, other in ((body, air), (deep_air, ~air)))
        outer = outer[np.isfinite(outer)]
        if inner.size and outer.size and abs(np.median(inner) - np.median(outer)) < _MIN_ABRUPT_STEP_SHARE * step:
            return False
        return _only_one_has_fibres(_part(planes, body), _part(planes, deep_air), step)


def grown(mask: np.ndarray, steps: int, planes: int = 0) -> np.ndarray:
    """The mask, dilated by `steps` pixels within each plane and by `planes` along z."""
    return scipy.ndimage.maximum_filter(mask, (2 * planes + 1, 2 * steps + 1, 2 * steps + 1)[-mask.ndim :])


def _regions(mask: np.ndarray, side: int) -> np.ndarray:
    """The parts that hold a square of this side, with the corners that it does not fit into."""
    return mask & grown(~grown(~mask, side // 2), side) if mask.any() else mask


def _part(planes: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The planes' values at `where`, with their extremes clipped, and NaN elsewhere."""
    own = planes[where & np.isfinite(planes)]
    limits = np.quantile(own, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE]).tolist() if own.size else (0, 0)
    return np.where(where, planes.clip(*limits), np.nan)


def _only_one_has_fibres(body: np.ndarray, air: np.ndarray, step: float) -> bool:
    for sigma in _FIBRE_SIGMAS_PIXELS:
        fibres, body_noise, _ = curvature_moments(body, sigma, white_noise(body))
        others, air_noise, cube = curvature_moments(air, sigma, white_noise(air))
        is_noise = abs(cube) < _MAX_NOISE_SKEWNESS * max(others + air_noise, 0) ** 1.5
        is_empty = others < (_MAX_NOISY_AIR_POWER_SHARE if is_noise else _MAX_AIR_POWER_SHARE) * fibres
        if is_empty and fibres > max(
            _MIN_FIBRE_OVER_NOISE_POWER * body_noise, (_MIN_FIBRE_STEP_SHARE * step / sigma**2) ** 2
        ):
            return True
    return False


def _lies_around(outside: np.ndarray) -> bool:
    border = np.concatenate([outside[:, [0, -1]].ravel(), outside[..., [0, -1]].ravel()]).mean()
    perimeter = np.sum(outside & grown(~outside, 1))
    is_wide = outside.sum() > _MIN_AIR_DEPTH_PIXELS * perimeter or border > max(
        _MIN_BORDER_SHARE, _MIN_BORDER_OVER_AREA_SHARE * outside.mean()
    )
    return bool(is_wide and perimeter < _MAX_PERIMETER_RATIO * len(outside) * 2 * sum(outside.shape[1:]))


def _is_thick(outside: np.ndarray, least: float) -> bool:
    return bool(np.sum(~grown(outside, _RIM_PIXELS)) > least * np.sum(~outside))


def _fill_value(planes: np.ndarray) -> float | None:
    """The value of the flat regions, if they cut the image off as `restore` judges it, and the rest is thick."""
    corners = planes[:, : 1 - _SMOOTHING_PIXELS, : 1 - _SMOOTHING_PIXELS]
    is_flat = np.isfinite(corners)
    for k in range(1, _SMOOTHING_PIXELS if min(planes.shape[1:]) > _SMOOTHING_PIXELS else 0):
        is_flat &= corners == planes[:, k : k + corners.shape[1], k : k + corners.shape[2]]
        is_flat &= corners == planes[:, : corners.shape[1], k : k + corners.shape[2]]
    if min(planes.shape[1:]) <= _SMOOTHING_PIXELS or not is_flat.any():
        return None
    values, counts = np.unique(corners[is_flat], return_counts=True)
    value = float(values[counts.argmax()])
    flat = Exterior(value).covers(planes)
    if not (_lies_around(flat) and _is_thick(flat, _MIN_CORE_SHARE)):
        return None
    mixed = [(plane, own) for plane, own in zip(planes, flat, strict=True) if own.any() and not own.all()]
    cut = sum(found.sum() for plane, _ in mixed if (found := find_no_data(plane, "auto")) is not None)
    return value if cut >= sum(own.sum() for _, own in mixed) / 2 else None


def _cell_medians(planes: np.ndarray) -> np.ndarray:
    height, width = (side // _CELL_PIXELS for side in planes.shape[1:])
    cells = planes[:, : height * _CELL_PIXELS, : width * _CELL_PIXELS].reshape(
        len(planes), height, _CELL_PIXELS, width, _CELL_PIXELS
    )
    cells = cells.swapaxes(2, 3).reshape(-1, _CELL_PIXELS**2)
    return np.sort(cells[np.isfinite(cells).all(axis=1)], axis=1)[:, _CELL_PIXELS**2 // 2]


def _two_classes(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Otsu's split, which leaves the most variance between the classes."""
    levels = np.sort(levels).astype(np.float64)
    below = np.arange(1, len(levels))
    between = np.cumsum(levels - levels.mean())[:-1] ** 2 / (below * below[::-1])
    cut = int(between.argmax()) + 1
    return levels[:cut], levels[cut:]
