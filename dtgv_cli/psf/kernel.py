"""A PSF as an array of two or three axes (z, y, x), centred on index n//2: its extent, its widths and its grid."""

import math

import numpy as np
import scipy

from dtgv_cli.common.limits import MAX_PSF_FILE_WIDTH, MAX_PSF_WIDTH
from dtgv_cli.errors import InputError

PixelSize = tuple[float, float]
FWHM_IN_SIGMAS = math.sqrt(8 * math.log(2))
MAX_VOXELS = 2**26
_GAUSS_RADIUS_SIGMAS = 4


def gaussian(sigmas: tuple[float, ...]) -> np.ndarray:
    """A Gaussian with these widths in pixels, sampled at the pixel centres."""
    profiles = [np.exp(-0.5 * (offsets(_GAUSS_RADIUS_SIGMAS * sigma) / sigma) ** 2) for sigma in sigmas]
    check_voxels(tuple(map(len, profiles)))
    kernel = math.prod(np.ix_(*profiles), start=np.ones(()))
    return kernel / kernel.sum()


def offsets(reach: float) -> np.ndarray:
    """The whole offsets from −⌈reach⌉ to ⌈reach⌉."""
    if reach > MAX_PSF_WIDTH // 2:
        raise InputError(
            f"it would be {2 * reach + 1:.4g} pixels wide, and the limit is {MAX_PSF_WIDTH}; check its size and unit"
        )
    # The margin keeps 130nm / 65nm = 2.0000000000000004 from adding a ring.
    radius = max(math.ceil(reach - 1e-9), 0)
    return np.arange(-radius, radius + 1, dtype=np.float64)


def check_voxels(shape: tuple[int, ...]) -> None:
    if len(shape) == 3 and math.prod(shape) > MAX_VOXELS:
        raise InputError(
            f"it would have {size_in_words(shape)} voxels, and the limit is {MAX_VOXELS:,} in all; "
            "check its size, the pixel size and the z step"
        )


def profile_along(kernel: np.ndarray, axis: int) -> np.ndarray:
    return kernel.sum(axis=tuple(other for other in range(kernel.ndim) if other != axis))


def crop_to_support(kernel: np.ndarray, lost_light: float) -> np.ndarray:
    """The smallest box around the centre that leaves out at most the fraction `lost_light`."""
    window = []
    for axis, size in enumerate(kernel.shape):
        profile = profile_along(np.abs(kernel), axis)
        by_distance = np.bincount(np.abs(np.arange(size) - size // 2), weights=profile)
        from_distance_on = np.cumsum(by_distance[::-1])[::-1]
        radius = np.count_nonzero(from_distance_on[1:] > lost_light / kernel.ndim * profile.sum())
        window.append(slice(size // 2 - radius, size // 2 + radius + 1))
    return kernel[tuple(window)]


def full_widths_at_half_maximum(kernel: np.ndarray) -> tuple[float, ...]:
    """The width in pixels along each axis, on the lines through the brightest pixel nearest the centre."""
    brightest = np.argwhere(kernel >= kernel.max() * (1 - 1e-9))
    peak = tuple(brightest[np.linalg.norm(brightest - np.array(kernel.shape) // 2, axis=1).argmin()])
    return tuple(full_width(line_through(kernel, peak, axis)) for axis in range(kernel.ndim))


def line_through(array: np.ndarray, point: tuple[int, ...], axis: int) -> np.ndarray:
    return np.moveaxis(array, axis, -1)[point[:axis] + point[axis + 1 :]]


def full_width(profile: np.ndarray) -> float:
    excess = np.pad(profile, 1) - profile.max() / 2
    first, last = np.flatnonzero(excess >= 0)[[0, -1]]
    before = excess[first] / (excess[first] - excess[first - 1])
    after = excess[last] / (excess[last] - excess[last + 1])
    return float(last - first + before + after)


def regrid(kernel: np.ndarray, offset: np.ndarray, steps: tuple[float, ...]) -> np.ndarray:
    """Resample the kernel onto pixels `steps` times as large, the middle one lying at `offset` from the present middle.

    Its cumulative sum is interpolated by PCHIP, which keeps the total, and cannot ring below zero as a spline would.
    """
    for axis, (size, shift, step) in enumerate(zip(kernel.shape, offset, steps, strict=True)):
        centre = size // 2 + shift + 0.5
        radius = math.ceil(max(centre, size - centre) / step - 0.5)
        if radius > MAX_PSF_FILE_WIDTH // 2:
            raise InputError(
                f"at the image's pixel size it would be {2 * radius + 1} pixels wide; "
                "check both pixel sizes, or use it as it is with --raw-psf"
            )
        check_voxels((*kernel.shape[:axis], 2 * radius + 1, *kernel.shape[axis + 1 :]))
        edges = np.clip(centre + step * (np.arange(-radius, radius + 2) - 0.5), 0, size)
        running_sum = np.insert(np.cumsum(kernel, axis=axis), 0, 0, axis=axis)
        with np.errstate(over="ignore"):  # Slopes in a Gaussian's far tail are too small to invert.
            interpolant = scipy.interpolate.PchipInterpolator(np.arange(size + 1), running_sum, axis=axis)
            kernel = np.diff(interpolant(edges), axis=axis)
    return np.maximum(kernel, 0)


def size_in_words(shape: tuple[int, ...]) -> str:
    """Width × height × depth."""
    return "×".join(map(str, shape[::-1]))
