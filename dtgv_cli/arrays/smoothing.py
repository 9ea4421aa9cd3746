"""Gaussian smoothing that is quick on large images and can leave pixels out.

Importing scipy.ndimage takes a seventh of the time of a small image, and an ordinary plane needs none of it. So the
modules on its way write `scipy.ndimage.name`, which SciPy loads on first use.
"""

import numpy as np
import scipy

from dtgv_cli.arrays.bands import Band, map_bands

_TRUNCATE = 3.0


def reach_of(sigma: float) -> int:
    return int(_TRUNCATE * sigma + 0.5)


def planes_of(image: np.ndarray) -> np.ndarray:
    """A view with three axes, of a volume or of a single plane."""
    return image.reshape(-1, *image.shape[-2:])


def smooth(image: np.ndarray, sigma: float, threads: int = 1, sigma_z: float = 0.0) -> np.ndarray:
    """Filter each plane with mirrored borders, and a volume across its planes too."""
    if image.ndim == 3 and len(image) == 1:
        return smooth(image[0], sigma, threads)[None]
    result = np.empty_like(image)

    def smooth_band(band: Band) -> None:
        result[band.rows] = _smooth_plane(image[band.padded], sigma)[band.inner]

    def smooth_planes(band: Band) -> None:
        scipy.ndimage.gaussian_filter(image[band.rows], (0, sigma, sigma), output=result[band.rows], truncate=_TRUNCATE)

    def smooth_across(band: Band) -> None:
        part = result[:, band.rows]
        scipy.ndimage.gaussian_filter1d(part, sigma_z, axis=0, output=part, truncate=_TRUNCATE)

    if image.ndim == 2:
        map_bands(smooth_band, image.shape, reach_of(sigma), threads)
        return result
    map_bands(smooth_planes, image.shape, 0, threads)
    if reach_of(sigma_z):
        map_bands(smooth_across, image.swapaxes(0, 1).shape, 0, threads)
    return result


def _smooth_plane(plane: np.ndarray, sigma: float) -> np.ndarray:
    reach = reach_of(sigma)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2)
    plane = np.pad(plane, reach, "symmetric")
    for axis in (0, 1):
        windows = np.lib.stride_tricks.sliding_window_view(plane, len(taps), axis)
        shifted = np.moveaxis(windows, -1, 0)
        centre, *others = (taps[reach:] / taps.sum()).tolist()
        plane = centre * shifted[reach]
        pair = np.empty_like(plane)
        for distance, tap in enumerate(others, 1):
            np.add(shifted[reach - distance], shifted[reach + distance], out=pair)
            plane += np.multiply(pair, tap, out=pair)
    return plane


def fill_planes(volume: np.ndarray, known: np.ndarray) -> np.ndarray:
    """In place, interpolate each plane that has no `known` pixel between the nearest that have one."""
    has_data = known.any(axis=(1, 2))
    planes = np.flatnonzero(has_data)
    for z in np.flatnonzero(~has_data & has_data.any()):
        place = float(np.interp(z, planes, np.arange(len(planes))))
        below, above = planes[int(place)], planes[min(int(place) + 1, len(planes) - 1)]
        volume[z] = (1 - place % 1) * volume[below] + place % 1 * volume[above]
    return volume


def fill(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Replace the pixels that are not `known` by the mean of known ones nearby, from as far away as it takes."""
    if known.all():
        return image
    if image.ndim == 3:
        return fill_planes(np.array([fill(*pair) for pair in zip(image, known, strict=True)]), known)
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
