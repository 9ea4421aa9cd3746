"""The centres of the beads in one channel of a plane or a stack. A stack is read a plane at a time, twice."""

import math
from collections.abc import Callable

import numpy as np
import scipy

from dtgv_cli.psf.kernel import FWHM_IN_SIGMAS

# Beads are sought in the difference of two Gaussians of these widths, which has little noise and no background.
_FINE_SIGMA_PIXELS = 1.2
_COARSE_SIGMA_PIXELS = 6.0
_MIN_HEIGHT_NOISE_SIGMAS = 8
# A spot below this share of a bright bead's height is a speck, or a diffraction ring.
_MIN_HEIGHT_SHARE = 0.1
# The brightest few spots may be clumps, so the one of this rank stands for a bright bead.
_RANK_OF_BRIGHT_BEAD = 4
_MAX_BEADS = 400
# A width is a bead's full width at half maximum. A usable bead lies this far from its neighbours and the borders.
_MIN_NEIGHBOUR_DISTANCE_WIDTHS = 2.0
_BOX_RADIUS_WIDTHS = 1.5
_MIN_END_PLANE_DISTANCE_WIDTHS = 0.7
_MAX_BOX_RADIUS_PIXELS = 16
_MEAN_SHIFT_STEPS = 30
_MIN_WINDOW_SIGMA_PIXELS = 0.8
# A normal variable's standard deviation is this multiple of its median absolute deviation.
_SIGMAS_PER_MAD = 1.48


def bead_centres(read_plane: Callable[[int], np.ndarray], depth: int) -> np.ndarray:
    """A row (z, y, x) for each bead that lies alone, and well inside the field. z is 0 in a single plane."""

    def plane_at(z: int) -> np.ndarray:
        return np.nan_to_num(read_plane(z).astype(np.float32), copy=False, posinf=0, neginf=0)

    projection = plane_at(0)
    for z in range(1, depth):
        np.maximum(projection, plane_at(z), out=projection)
    # The median takes out hot pixels, which lie at one place in all channels, and would pass for beads with no shift.
    projection = scipy.ndimage.median_filter(projection, footprint=scipy.ndimage.generate_binary_structure(2, 1))
    peaks, width = _isolated_peaks(projection)
    radius = min(math.ceil(_BOX_RADIUS_WIDTHS * width), _MAX_BOX_RADIUS_PIXELS)
    peaks = peaks[np.all((peaks >= radius) & (peaks < np.subtract(projection.shape, radius)), axis=1)][:_MAX_BEADS]
    if not len(peaks):
        return np.empty((0, 3))
    offsets = np.arange(-radius, radius + 1)
    rows, columns = peaks[:, 0, None, None] + offsets[:, None], peaks[:, 1, None, None] + offsets
    boxes = np.stack([plane_at(z)[rows, columns] for z in range(depth)], axis=1)
    centres = np.array([_centre(box, width) for box in boxes])
    centres[:, 1:] += peaks - radius
    return centres[np.isfinite(centres).all(axis=1)]


def _isolated_peaks(projection: np.ndarray) -> tuple[np.ndarray, float]:
    """The brightest come first. The second value is their usual width."""
    smooth = scipy.ndimage.gaussian_filter(projection, _FINE_SIGMA_PIXELS)
    view = smooth - scipy.ndimage.gaussian_filter(projection, _COARSE_SIGMA_PIXELS)
    # The difference between neighbours shows the noise even in a crowded field. White noise is twice as large.
    noise = 2 * _SIGMAS_PER_MAD * float(np.median(np.abs(np.diff(view[::4], axis=1)))) if view.shape[1] > 1 else 0.0
    peaks = np.argwhere((view == scipy.ndimage.maximum_filter(view, 5)) & (view > _MIN_HEIGHT_NOISE_SIGMAS * noise))
    if not len(peaks):
        return peaks, 1.0
    peaks = peaks[np.argsort(-view[*peaks.T], kind="stable")]
    heights = view[*peaks.T]
    peaks = peaks[heights > _MIN_HEIGHT_SHARE * heights[min(_RANK_OF_BRIGHT_BEAD, len(peaks) // 2)]]
    ground = float(np.median(smooth))
    width = float(np.median([_width(smooth[y] - ground, x) for y, x in peaks[:_MAX_BEADS]]))
    distances = scipy.spatial.KDTree(peaks).query(peaks, k=2)[0][:, 1]
    return peaks[distances > _MIN_NEIGHBOUR_DISTANCE_WIDTHS * width], width


def _width(line: np.ndarray, peak: int) -> int:
    """The number of samples around the peak that lie above half its height."""
    is_low = np.pad(line <= line[peak] / 2, 1, constant_values=True)
    return max(int(is_low[peak + 1 :].argmax() + is_low[peak + 1 :: -1].argmax()) - 1, 1)


def _centre(box: np.ndarray, width: float) -> np.ndarray:
    """The centroid by mean shift under a Gaussian window. It is NaN for a bead that an end of the stack cuts."""
    depth, side, _ = box.shape
    light = box - np.quantile(box, 0.2)
    profile = scipy.ndimage.gaussian_filter(light, (0, width / 4, width / 4))[:, side // 2, side // 2]
    focus = int(profile.argmax())
    length = _width(profile - profile.min(), focus)
    if depth > 1 and min(focus, depth - 1 - focus) < _MIN_END_PLANE_DISTANCE_WIDTHS * length:
        return np.full(3, np.nan)
    sigmas = np.maximum(np.array([length, width, width]) / FWHM_IN_SIGMAS / math.sqrt(2), _MIN_WINDOW_SIGMA_PIXELS)
    centre, grid = np.array([focus, side // 2, side // 2], float), np.ix_(*map(np.arange, box.shape))
    for _ in range(_MEAN_SHIFT_STEPS):
        windows = (
            np.exp(-0.5 * ((at - mean) / sigma) ** 2) for at, mean, sigma in zip(grid, centre, sigmas, strict=True)
        )
        weights = light * math.prod(windows)
        if not weights.sum() > 0:
            return np.full(3, np.nan)
        centre = np.array([np.sum(weights * at) for at in grid]) / weights.sum()
    return centre
