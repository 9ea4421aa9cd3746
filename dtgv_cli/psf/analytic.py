"""Kernels from formulas. Each is odd in size, centred, and sums to 1."""

import math

import numpy as np

from dtgv_cli.errors import InputError
from dtgv_cli.limits import MAX_PSF_WIDTH
from dtgv_cli.psf.spec import Airy, Disk, Gauss, Model, NoBlur
from dtgv_cli.quantities import Length

_GAUSS_REACH_IN_SIGMAS = 4
# The fifth zero of J1: the pattern is cut in a dark ring, with 96% of its light inside.
_AIRY_LAST_ZERO = 16.470630050877634
_AIRY_SAMPLES_PER_RADIUS = 200
# Anything narrower is one pixel, and its square would underflow.
_NARROWEST_PIXELS = 1e-3


def needs_pixel_size(model: Model) -> bool:
    return any(isinstance(value, Length) and value.physical for value in vars(model).values())


def build_kernel(model: Model, pixel_size_um: tuple[float, float] | None = None) -> np.ndarray:
    """Sample a model on pixels of the given (y, x) size."""

    def in_pixels(along_y: Length, along_x: Length) -> tuple[float, float]:
        if along_y.physical and pixel_size_um is None:
            raise InputError("the pixel size is not known; give it with --pixel-size, such as --pixel-size 65nm")
        size_y, size_x = pixel_size_um if along_y.physical and pixel_size_um else (1.0, 1.0)
        return max(along_y.value / size_y, _NARROWEST_PIXELS), max(along_x.value / size_x, _NARROWEST_PIXELS)

    match model:
        case Gauss(sigma_x, sigma_y):
            kernel = _gauss(*in_pixels(sigma_y, sigma_x))
        case Disk(radius):
            kernel = _disk(*in_pixels(radius, radius))
        case Airy(aperture, wavelength):
            reach = Length(_AIRY_LAST_ZERO * wavelength.value / (2 * math.pi * aperture), physical=True)
            kernel = _airy(*in_pixels(reach, reach))
        case NoBlur():
            kernel = np.ones((1, 1))
    return kernel / kernel.sum()


def _offsets(reach: float) -> np.ndarray:
    """The whole offsets from −⌈reach⌉ to ⌈reach⌉."""
    if reach > MAX_PSF_WIDTH // 2:
        raise InputError(
            f"it would be {2 * reach + 1:.4g} pixels wide, and the limit is {MAX_PSF_WIDTH}; check its size and unit"
        )
    # The margin keeps 130nm / 65nm = 2.0000000000000004 from adding a ring.
    radius = max(math.ceil(reach - 1e-9), 0)
    return np.arange(-radius, radius + 1, dtype=np.float64)


def _gauss(sigma_y: float, sigma_x: float) -> np.ndarray:
    column, row = (np.exp(-0.5 * (_offsets(_GAUSS_REACH_IN_SIGMAS * s) / s) ** 2) for s in (sigma_y, sigma_x))
    return np.outer(column, row)


def _disk(radius_y: float, radius_x: float) -> np.ndarray:
    """The area of each pixel inside the circle, from the area between the origin and each pixel corner."""
    rows, columns = _offsets(radius_y - 0.5), _offsets(radius_x - 0.5)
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
    from scipy.special import j1

    def sample_points(reach: float) -> np.ndarray:
        pixels = _offsets(reach - 0.5)
        per_pixel = math.ceil(_AIRY_SAMPLES_PER_RADIUS / max(reach, 0.5)) | 1
        return (pixels[:, None] + (np.arange(per_pixel) - per_pixel // 2) / per_pixel) / reach

    y, x = sample_points(reach_y), sample_points(reach_x)
    v = np.maximum(_AIRY_LAST_ZERO * np.hypot(y[:, :, None, None], x), 1e-12)
    return np.where(v < _AIRY_LAST_ZERO, (2 * j1(v) / v) ** 2, 0.0).sum(axis=(1, 3))
