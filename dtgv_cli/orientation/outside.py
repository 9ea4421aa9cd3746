"""What lies around a specimen: air, and the fill of pixels that were never measured.

The black between sparse fibres is not air. Air is wide, holds no fibres, and ends in a step to a thick body that does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from dtgv_cli.camera.bad_pixels import find_no_data
from dtgv_cli.orientation.fibres.appearance import curvature_moments, white_noise

# In pixels: the side of a cell whose median is a level, of the smallest region, and the rim that the tests leave out.
_CELL, _SMOOTHED, _LEAST_AIR, _RIM = 6, 5, 9, 4
# A body keeps this part of itself without that rim. It must keep more if it has this part of holes at the air's level,
# or fills less than this part of the image, since it may then be fibres that touch.
_BODY, _DOUBTFUL_BODY, _HOLES, _SMALL = 0.5, 0.8, 0.02, 0.17
# Air is this deep, as its area over its shore. Or else it lies along this part of the image's border, which is this
# many times its part of the image. Its shore is at most so many times as long as the border. Not so with thick fibres.
_DEEP, _OF_BORDER, _BORDER_OVER_AREA, _SHORE = 11, 0.4, 1.5, 2.0
# This part of the step lies within the rim, and a body's level varies by less than this part.
_ABRUPT, _UNEVEN = 0.7, 0.2
# The scales at which fibres are looked for, their least energy over the noise's, and their least part of the step.
_SIGMAS, _OVER_NOISE, _OF_STEP = (1.5, 3.0), 0.1, 1e-3
# Air has less than this part of the body's structure, or than this if it is as little skewed as noise is.
_EMPTY, _NOISY, _SKEW = 0.03, 0.85, 0.3
_STRAYS = 0.002


@dataclass(frozen=True)
class Exterior:
    fill: float | None = None
    threshold: float | None = None
    sign: int = 1
    """1 if the air lies below the threshold, and −1 if it lies above, as in an inverted scan."""

    @classmethod
    def of(cls, planes: np.ndarray) -> Self:
        """From some planes of an image, or parts of them."""
        fill = _fill_value(planes)
        if fill is not None:
            planes = np.where(grown(cls(fill).covers(planes), 1) | (planes == fill), np.nan, planes)
        levels = _cell_medians(planes)
        # Bright fibres can draw the first split above the matrix.
        for _ in range(2):
            if levels.size < 8 or levels.min() == levels.max():
                break
            low, high = _two_classes(levels)
            step = float(np.median(high) - np.median(low))
            for sign in (1, -1):
                if (found := cls(fill, float(np.median(low)) + step / 2, sign))._holds(planes, step):
                    return found
            levels = low
        return cls(fill)

    def __bool__(self) -> bool:
        return self.fill is not None or self.threshold is not None

    def covers(self, image: np.ndarray, side: int = _LEAST_AIR) -> np.ndarray:
        """Plane by plane. Air holds a square of this `side`, which a dark fibre does not."""
        covered = np.zeros(image.shape, bool)
        for at in np.ndindex(image.shape[:-2]):
            if self.fill is not None:
                covered[at] = _regions(image[at] == self.fill, _SMOOTHED)
            if self.threshold is not None:
                covered[at] |= _regions(self._is_like_air(image[at]) | np.isnan(image[at]), side)
        return covered

    def _is_like_air(self, image: np.ndarray) -> np.ndarray:
        excess = np.nan_to_num(image - np.float32(self.threshold or 0), posinf=0, neginf=0)
        return self.sign * scipy.ndimage.uniform_filter(excess, _SMOOTHED, axes=(-2, -1)) < 0

    def _holds(self, planes: np.ndarray, step: float) -> bool:
        air = self.covers(planes)
        body = ~grown(air, _RIM) & np.isfinite(planes)
        if not (body.any() and _lies_around(air)):
            return False
        is_porous = self._is_like_air(planes)[body].mean() > _HOLES
        is_doubtful = is_porous or 1 - air.mean() < _SMALL
        if (is_porous and self.sign < 0) or not _is_thick(air, _DOUBTFUL_BODY if is_doubtful else _BODY):
            return False
        levels = _cell_medians(np.where(body, planes, np.nan))
        if not levels.size or np.median(np.abs(levels - np.median(levels))) > _UNEVEN * step:
            return False
        deep_air = ~grown(~air, _RIM)
        inner, outer = (planes[side & grown(other, _RIM + 2)] for side, other in ((body, air), (deep_air, ~air)))
        outer = outer[np.isfinite(outer)]
        if inner.size and outer.size and abs(np.median(inner) - np.median(outer)) < _ABRUPT * step:
            return False
        return _only_one_has_fibres(_part(planes, body), _part(planes, deep_air), step)


def grown(mask: np.ndarray, steps: int, planes: int = 0) -> np.ndarray:
    """By so many pixels within each plane, and so many planes."""
    return scipy.ndimage.maximum_filter(mask, (2 * planes + 1, 2 * steps + 1, 2 * steps + 1)[-mask.ndim :])


def _regions(mask: np.ndarray, side: int) -> np.ndarray:
    """The parts that hold a square of this side, with the corners that it does not fit into."""
    return mask & grown(~grown(~mask, side // 2), side) if mask.any() else mask


def _part(planes: np.ndarray, where: np.ndarray) -> np.ndarray:
    """With NaN elsewhere. Its range is cut, since a few hot pixels are no structure."""
    own = planes[where & np.isfinite(planes)]
    limits = np.quantile(own, [_STRAYS, 1 - _STRAYS]).tolist() if own.size else (0, 0)
    return np.where(where, planes.clip(*limits), np.nan)


def _only_one_has_fibres(body: np.ndarray, air: np.ndarray, step: float) -> bool:
    for sigma in _SIGMAS:
        fibres, body_noise, _ = curvature_moments(body, sigma, white_noise(body))
        others, air_noise, cube = curvature_moments(air, sigma, white_noise(air))
        is_noise = abs(cube) < _SKEW * max(others + air_noise, 0) ** 1.5
        is_empty = others < (_NOISY if is_noise else _EMPTY) * fibres
        if is_empty and fibres > max(_OVER_NOISE * body_noise, (_OF_STEP * step / sigma**2) ** 2):
            return True
    return False


def _lies_around(outside: np.ndarray) -> bool:
    border = np.concatenate([outside[:, [0, -1]].ravel(), outside[..., [0, -1]].ravel()]).mean()
    shore = np.sum(outside & grown(~outside, 1))
    is_wide = outside.sum() > _DEEP * shore or border > max(_OF_BORDER, _BORDER_OVER_AREA * outside.mean())
    return bool(is_wide and shore < _SHORE * len(outside) * 2 * sum(outside.shape[1:]))


def _is_thick(outside: np.ndarray, least: float) -> bool:
    return bool(np.sum(~grown(outside, _RIM)) > least * np.sum(~outside))


def _fill_value(planes: np.ndarray) -> float | None:
    """The value of the flat regions, if they cut the image off as `restore` judges it, and the rest is thick."""
    corners = planes[:, : 1 - _SMOOTHED, : 1 - _SMOOTHED]
    is_flat = np.isfinite(corners)
    for k in range(1, _SMOOTHED if min(planes.shape[1:]) > _SMOOTHED else 0):
        is_flat &= corners == planes[:, k : k + corners.shape[1], k : k + corners.shape[2]]
        is_flat &= corners == planes[:, : corners.shape[1], k : k + corners.shape[2]]
    if min(planes.shape[1:]) <= _SMOOTHED or not is_flat.any():
        return None
    values, counts = np.unique(corners[is_flat], return_counts=True)
    value = float(values[counts.argmax()])
    flat = Exterior(value).covers(planes)
    if not (_lies_around(flat) and _is_thick(flat, _BODY)):
        return None
    mixed = [(plane, own) for plane, own in zip(planes, flat, strict=True) if own.any() and not own.all()]
    cut = sum(found.sum() for plane, _ in mixed if (found := find_no_data(plane, "auto")) is not None)
    return value if cut >= sum(own.sum() for _, own in mixed) / 2 else None


def _cell_medians(planes: np.ndarray) -> np.ndarray:
    height, width = (side // _CELL for side in planes.shape[1:])
    cells = planes[:, : height * _CELL, : width * _CELL].reshape(len(planes), height, _CELL, width, _CELL)
    cells = cells.swapaxes(2, 3).reshape(-1, _CELL**2)
    return np.sort(cells[np.isfinite(cells).all(axis=1)], axis=1)[:, _CELL**2 // 2]


def _two_classes(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Otsu's split, which leaves the most variance between the classes."""
    levels = np.sort(levels).astype(np.float64)
    below = np.arange(1, len(levels))
    between = np.cumsum(levels - levels.mean())[:-1] ** 2 / (below * below[::-1])
    cut = int(between.argmax()) + 1
    return levels[:cut], levels[cut:]
