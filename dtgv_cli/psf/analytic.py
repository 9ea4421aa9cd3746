"""Kernels from closed formulas. Each is odd in size, centred, and sums to 1."""

import math

import numpy as np
import scipy

from dtgv_cli.common.quantities import Length
from dtgv_cli.errors import InputError
from dtgv_cli.psf.kernel import PixelSize, gaussian, offsets
from dtgv_cli.psf.spec import Disk, Gauss

NO_PIXEL_SIZE = "the pixel size is not known; give it with --pixel-size, such as --pixel-size 65nm"
NO_Z_STEP = "the z step is not known; give it with --z-step, such as --z-step 200nm"
# The Airy pattern is cut at the fifth zero of J1, a dark ring that has 96% of its light inside.
AIRY_LAST_ZERO = 16.470630050877634
_AIRY_SAMPLES_PER_RADIUS = 200
# A narrower kernel is a single pixel all the same, and the square of its width would underflow.
_MIN_WIDTH_PIXELS = 1e-3


def gauss_kernel(model: Gauss, dims: int, pixel_size_um: PixelSize | None, z_step_um: float | None) -> np.ndarray:
    sigmas = _in_pixels(model.sigma_y, model.sigma_x, pixel_size_um)
    if model.sigma_z is None or dims == 2:
        return gaussian(sigmas)
    step = z_step_um if model.sigma_z.physical else 1.0
    if step is None:
        raise InputError(NO_Z_STEP)
    return gaussian((max(model.sigma_z.value / step, _MIN_WIDTH_PIXELS), *sigmas))


def disk_kernel(model: Disk, pixel_size_um: PixelSize | None) -> np.ndarray:
    kernel = _disk(*_in_pixels(model.radius, model.radius, pixel_size_um))
    return kernel / kernel.sum()


def airy_kernel(na: float, wavelength_um: float, pixel_size_um: PixelSize | None) -> np.ndarray:
    reach = Length(AIRY_LAST_ZERO * wavelength_um / (2 * math.pi * na), physical=True)
    kernel = _airy(*_in_pixels(reach, reach, pixel_size_um))
    return kernel / kernel.sum()


def _in_pixels(along_y: Length, along_x: Length, pixel_size_um: PixelSize | None) -> tuple[float, float]:
    size = pixel_size_um if along_y.physical else (1.0, 1.0)
    if size is None:
        raise InputError(NO_PIXEL_SIZE)
    return max(along_y.value / size[0], _MIN_WIDTH_PIXELS), max(along_x.value / size[1], _MIN_WIDTH_PIXELS)


def _disk(radius_y: float, radius_x: float) -> np.ndarray:
    """The area of each pixel inside the circle, from the area between the origin and each pixel corner."""
    rows, columns = offsets(radius_y - 0.5), offsets(radius_x - 0.5)
    y = np.append(rows - 0.5, rows[-1] + 0.5)[:, None] / radius_y
    x = np.append(columns - 0.5, columns[-1] + 0.5)[None, :] / radius_x
    to_corner = np.sign(y) * np.sign(x) * _unit_disk_area(np.minimum(abs(y), 1), np.minimum(abs(x), 1))
    area = np.diff(np.diff(to_corner, axis=0), axis=1)
    return np.where(area > 1e-14, area, 0.0)  # Outside the circle the differences leave only rounding.


def _unit_disk_area(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The area of the unit disk within [0, x] × [0, y]: a rectangle, and beyond it the part under the arc."""

    def under_arc(t: np.ndarray) -> np.ndarray:
        return (t * np.sqrt(1 - t**2) + np.arcsin(t)) / 2

    arc_start = np.minimum(x, np.sqrt(1 - y**2))
    return y * arc_start + under_arc(x) - under_arc(arc_start)


def _airy(reach_y: float, reach_x: float) -> np.ndarray:
    """(2 J1(v) / v)² with v = 2π NA r / wavelength, averaged over each pixel, as a camera does."""

    def sample_points(reach: float) -> np.ndarray:
        pixels = offsets(reach - 0.5)
        per_pixel = math.ceil(_AIRY_SAMPLES_PER_RADIUS / max(reach, 0.5)) | 1
        return (pixels[:, None] + (np.arange(per_pixel) - per_pixel // 2) / per_pixel) / reach

    y, x = sample_points(reach_y), sample_points(reach_x)
    v = np.maximum(AIRY_LAST_ZERO * np.hypot(y[:, :, None, None], x), 1e-12)
    return np.where(v < AIRY_LAST_ZERO, (2 * scipy.special.j1(v) / v) ** 2, 0.0).sum(axis=(1, 3))
