"""A PSF whose centre moves from plane to plane, as in a light-sheet's stage scan or a misaligned microscope.

The lean is that step, in pixels along y and x. Whatever takes a bead to be upright works on the sheared volume.
"""

import numpy as np
import scipy

from dtgv_cli.psf.kernel import full_width, full_widths_at_half_maximum, line_through

_MAX_LEAN_PIXELS_PER_PLANE = 16
# A bead is tracked from plane to plane while it keeps this share of its peak.
_MIN_TRACKED_SHARE = 0.25
# The two planes beside the focus count down to this share, so that a coarse z step still gives a track.
_MIN_ADJACENT_SHARE = 0.1
# A bead leans if it moves sideways by this many widths over its length. Less shortens its z profile by under 3%.
_MIN_DRIFT_WIDTHS = 0.25


def lean_at(volume: np.ndarray, peak: tuple[int, ...]) -> np.ndarray:
    """The lean of the bead whose brightest voxel this is, or zero if it is upright. The volume has no background."""
    start, top = _spot_near(volume[peak[0]], np.array(peak[1:], float), 0)
    if not top > 0:
        return np.zeros(2)
    track = [(peak[0], *start, top)]
    for way in (-1, 1):
        centre, step, floor = start, np.zeros(2), _MIN_ADJACENT_SHARE * top
        for z in range(peak[0] + way, len(volume) if way > 0 else -1, way):
            found, height = _spot_near(volume[z], centre + step, floor)
            if height <= floor:
                break
            track.append((z, *found, height))
            centre, step, floor = found, found - centre, _MIN_TRACKED_SHARE * top
    if len(track) < 2:
        return np.zeros(2)
    z, y, x, heights = np.transpose(track)
    lean = np.polyfit(z, np.column_stack([y, x]), 1, w=np.sqrt(heights))[0]
    widths = [width_around(line_through(volume[peak[0]], peak[1:], axis), peak[1 + axis]) for axis in (0, 1)]
    drift = np.linalg.norm(lean / widths) * full_width(heights[z.argsort()])
    return lean if drift > _MIN_DRIFT_WIDTHS else np.zeros(2)


def lean_of(kernel: np.ndarray) -> np.ndarray:
    """The lean of the brightest bead in a volume. That of a plane is zero."""
    if kernel.ndim == 2:
        return np.zeros(2)
    return lean_at(kernel, tuple(map(int, np.unravel_index(kernel.argmax(), kernel.shape))))


def plane_shifts(depth: int, lean: np.ndarray, plane: float) -> np.ndarray:
    """The (y, x) place of each plane's centre, relative to that in this plane."""
    return np.outer(np.arange(depth) - plane, lean)


def sheared(volume: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move each plane by its (y, x) shift. Equal margins of zeros are added on both sides, so no light is lost.

    Whole shifts copy the pixels. Others take a cubic spline.
    """
    whole = np.rint(shifts).astype(int)
    margin = np.abs(whole).max(axis=0)
    result = np.zeros((len(volume), *(volume.shape[1:] + 2 * margin)), volume.dtype)
    for target, plane, (y, x), rest in zip(result, volume, margin + whole, shifts - whole, strict=True):
        target[y : y + plane.shape[0], x : x + plane.shape[1]] = plane
        if rest.any():
            # The spline's faint ringing is cut off beyond the data, where it would later pass for noise.
            target[:] = moved(target, rest) * scipy.ndimage.maximum_filter(target != 0, 3)
    return result


def moved(array: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Shift by at most half a pixel along each axis. A separable cubic spline is far faster than ndimage.shift."""
    for axis in np.flatnonzero(shifts):
        distance = np.abs(np.arange(-2, 3) + shifts[axis])
        taps = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
        array = scipy.ndimage.correlate1d(scipy.ndimage.spline_filter1d(array, axis=axis), taps, axis=axis)
    return array


def upright(kernel: np.ndarray, lean: np.ndarray) -> np.ndarray:
    """The kernel with each plane's centre above that of the middle plane."""
    return sheared(kernel, -plane_shifts(len(kernel), lean, len(kernel) // 2)) if lean.any() else kernel


def widths_along_lean(kernel: np.ndarray) -> tuple[float, ...]:
    """The full widths at half maximum, with that in z counted in planes along the bead's own axis."""
    return full_widths_at_half_maximum(upright(kernel, lean_of(kernel)))


def width_around(line: np.ndarray, at: int) -> float:
    """The full width of the peak at this place, whatever else lies on the line."""
    low = np.flatnonzero(line < line[at] / 2)
    part = line[low[low < at].max(initial=0) : low[low > at].min(initial=len(line)) + 1]
    return full_width(part) if part.max() > 0 else 1.0


def _spot_near(plane: np.ndarray, place: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """The centroid and the height of the nearest spot that rises above `floor`."""
    low = np.clip(np.rint(place).astype(int) - 2 * _MAX_LEAN_PIXELS_PER_PLANE, 0, np.array(plane.shape) - 1)
    window = plane[tuple(slice(at, at + 4 * _MAX_LEAN_PIXELS_PER_PLANE + 1) for at in low)]
    smooth = scipy.ndimage.gaussian_filter(window.astype(float), 1, mode="constant")
    tops = np.argwhere((smooth == scipy.ndimage.maximum_filter(smooth, 3)) & (smooth > floor))
    distances = np.linalg.norm(tops + low - place, axis=1)
    if distances.min(initial=np.inf) > _MAX_LEAN_PIXELS_PER_PLANE:
        return place, 0.0
    top = tuple(tops[distances.argmin()])
    patches, _ = scipy.ndimage.label(smooth > smooth[top] / 2)
    light = (smooth - smooth[top] / 2) * (patches == patches[top])
    return low + np.array(scipy.ndimage.center_of_mass(light)), float(light.max() + smooth[top] / 2)
