"""The seams of a stitched mosaic, where the shading or the brightness of its tiles changes.

A seam is a valley or a step that runs exactly along an axis through the whole image. A fibre may do so too, so only
lines that are far apart and evenly spaced from border to border count as seams.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from dtgv_cli.camera.stripes import Stripes

_MIN_TILE_PIXELS = 40
# A seam must show in each of this many strips across it, and each strip needs this many lines.
_STRIPS = 3
_MIN_STRIP_LINES = 16
# In each strip it has at least this share of its mean strength.
_MIN_SHARE_IN_A_STRIP = 0.4
_SMOOTHING_PIXELS = 2.0
# A seam's curvature exceeds this many standard errors of the image's profile.
_MIN_Z_SCORE = 4.0
# The features within this distance of each other belong to one seam, such as both edges of an overlap.
_MAX_SEAM_PIXELS = 12
# The distances between seams may differ by this share of a tile, as after registration, and by 2 pixels more.
_SPACING_TOLERANCE = 0.03
# An outer tile keeps its overlap, so it may be wider than the others by this share.
_MAX_OVERLAP_SHARE = 0.3


@dataclass(frozen=True)
class Seams:
    profiles: Stripes
    """The shading by row and by column, which is subtracted like a camera's offsets."""
    tile_pixels: tuple[float | None, float | None]
    """The distance between the seams along y and x, or None where there are none."""

    @classmethod
    def of(cls, some_rows: np.ndarray, some_columns: np.ndarray) -> Self | None:
        """Find the seams in evenly spread rows and columns of some planes. NaN marks the pixels to ignore."""
        (rows, height), (columns, width) = (_seams_across_x(each) for each in (some_columns.swapaxes(1, 2), some_rows))
        return cls(Stripes(rows, columns), (height, width)) if height or width else None

    def __str__(self) -> str:
        spacings = zip("yx", self.tile_pixels, strict=True)
        return " and ".join(f"every {tile:.0f} pixels along {axis}" for axis, tile in spacings if tile)


def _seams_across_x(planes: np.ndarray) -> tuple[np.ndarray, float | None]:
    """The shading of each column and the width of a tile, or zeros and None."""
    nothing = np.zeros(planes.shape[2]), None
    if planes.shape[1] < _STRIPS * _MIN_STRIP_LINES or planes.shape[2] < 2 * _MIN_TILE_PIXELS:
        return nothing
    strips = np.array([_column_levels(strip) for strip in np.array_split(planes, _STRIPS, axis=1)])
    bends = scipy.ndimage.gaussian_filter1d(strips, _SMOOTHING_PIXELS, order=2, mode="nearest")
    # Oblique fibres and noise differ from strip to strip, so the strips' scatter gives the standard error.
    bend, error = bends.mean(axis=0), np.sqrt(bends.var(axis=0, ddof=1).mean() / _STRIPS)
    is_valley = (bends.min(axis=0) > _MIN_SHARE_IN_A_STRIP * bend) & (bend > _MIN_Z_SCORE * error)
    profile = strips.mean(axis=0)
    places = _seam_places(is_valley, bend, profile)
    tile = _even_spacing(places, len(profile))
    if not tile or (len(places) == 1 and not _is_vignetted(profile, round(places[0]))):
        return nothing
    return profile - profile.mean(), tile


def _is_vignetted(profile: np.ndarray, seam: int) -> bool:
    """One line in the middle may be chance, unless both tiles darken towards their outer borders as they do there."""
    tiles = profile[:seam], profile[seam:][::-1]
    falls = [np.median(tile) - tile[[0, -1]] for tile in tiles]
    return all(outer > inner / 2 > 0 for outer, inner in falls)


def _column_levels(planes: np.ndarray) -> np.ndarray:
    """The mean of each column's middle half, which leaves out bright objects. Empty columns are interpolated."""
    ranked = np.sort(planes.reshape(-1, planes.shape[-1]), axis=0)
    count, rank = np.isfinite(ranked).sum(axis=0), np.arange(len(ranked))[:, None]
    is_middle = (rank >= count // 4) & (rank < count - count // 4)
    levels = ranked.sum(axis=0, where=is_middle, dtype=np.float64) / np.maximum(is_middle.sum(axis=0), 1)
    return np.interp(np.arange(len(count)), np.flatnonzero(count), levels[count > 0]) if count.any() else levels


def _seam_places(is_valley: np.ndarray, bend: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """The middle of each valley or step. A bright line, whose flanks are valleys too, is a fibre."""
    columns, places = np.flatnonzero(is_valley), []
    for group in np.split(columns, np.flatnonzero(np.diff(columns) > _MAX_SEAM_PIXELS) + 1) if columns.size else ():
        start, stop = group[0] - _MAX_SEAM_PIXELS // 2, group[-1] + _MAX_SEAM_PIXELS // 2 + 1
        if start < _MAX_SEAM_PIXELS or stop > len(profile) - _MAX_SEAM_PIXELS:
            continue
        around, inside = profile[start:stop], profile[group[0] : group[-1] + 1]
        if inside.max() - max(around[0], around[-1]) > np.ptp(around) / 2:
            return np.empty(0)
        # The curvature of a step has a lobe on each side, and its size is centred on the step.
        places.append(np.average(np.arange(start, stop), weights=np.abs(bend[start:stop])))
    return np.array(places)


def _even_spacing(places: np.ndarray, width: int) -> float | None:
    """The width of a tile, if these seams cut the image into equal tiles."""
    if not places.size:
        return None
    inner, outer = np.diff(places), np.array([places[0] + 0.5, width - 0.5 - places[-1]])
    tile = float(inner.mean() if inner.size else outer.mean())
    tolerance = _SPACING_TOLERANCE * tile + 2
    is_even = np.all(np.abs(inner - tile) <= tolerance)
    # Three seams confirm their spacing by themselves, so their mosaic may have been cropped.
    fills_image = outer.max() <= (1 + _MAX_OVERLAP_SHARE) * tile and (
        places.size > 2 or outer.min() >= tile - tolerance
    )
    return tile if tile >= _MIN_TILE_PIXELS and is_even and fills_image else None
