"""Putting a kernel's centre on index (h//2, w//2), at the image's pixel size, so that nothing moves."""

import math

import numpy as np

from dtgv_cli.errors import InputError
from dtgv_cli.limits import MAX_PSF_FILE_WIDTH

_NEGLIGIBLE_OFFSET = 0.02
_LOPSIDED_SKEWNESS = 0.1
_WIDEST_TYPED_KERNEL = 5


def has_corner_origin(picture: np.ndarray) -> bool:
    """Whether the peak is split over the corners, as in kernels laid out for an FFT."""
    bright = np.maximum(picture - (picture.max() + picture.min()) / 2, 0)
    if not bright[0, 0]:
        return False
    # Low as well as high pixels count, or a narrow peak would show only in the first corner.
    light = np.maximum(picture - np.median(picture), 0) ** 2
    return bool(light.any() and _moments(np.fft.fftshift(light))[1].sum() < 0.5 * _moments(light)[1].sum())


def centre_offset(kernel: np.ndarray, *, measured: bool) -> np.ndarray:
    """How far, in (y, x) pixels, the kernel's centre lies from where it belongs."""
    middle = np.array(kernel.shape) // 2
    centroid, variance, third_moment = _moments(kernel)
    is_small_and_odd = max(kernel.shape) <= _WIDEST_TYPED_KERNEL and kernel.size % 2 == 1
    is_lopsided = np.any(abs(third_moment) > _LOPSIDED_SKEWNESS * variance**1.5)
    if measured:
        # The faint halo is where noise and stray light pull on the centroid.
        centroid = _moments(np.maximum(kernel - 0.03 * kernel.max(), 0))[0]
    elif kernel[tuple(middle)] == kernel.max() and (is_lopsided or is_small_and_odd):
        # Such a kernel has no one centre, and its maker has put the peak there on purpose.
        return np.zeros(2)
    offset = centroid - middle
    return np.where(abs(offset) < _NEGLIGIBLE_OFFSET, 0.0, offset)


def regrid(kernel: np.ndarray, offset: np.ndarray, steps: tuple[float, float]) -> np.ndarray:
    """Bin the light into pixels `steps` times as large, the middle one lying at `offset` from the present middle.

    A monotone interpolant of the running sum keeps the total, and cannot ring below zero as a spline would.
    """
    from scipy.interpolate import PchipInterpolator

    for axis, (size, shift, step) in enumerate(zip(kernel.shape, offset, steps, strict=True)):
        centre = size // 2 + shift + 0.5
        radius = math.ceil(max(centre, size - centre) / step - 0.5)
        if radius > MAX_PSF_FILE_WIDTH // 2:
            raise InputError(
                f"at the image's pixel size it would be {2 * radius + 1} pixels wide; "
                "check both pixel sizes, or use it as it is with --raw-psf"
            )
        edges = np.clip(centre + step * (np.arange(-radius, radius + 2) - 0.5), 0, size)
        running_sum = np.insert(np.cumsum(kernel, axis=axis), 0, 0, axis=axis)
        with np.errstate(over="ignore"):  # Slopes in a Gaussian's far tail are too small to invert.
            kernel = np.diff(PchipInterpolator(np.arange(size + 1), running_sum, axis=axis)(edges), axis=axis)
    return np.maximum(kernel, 0)


def _moments(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the variance and the third central moment, each as (y, x)."""
    moments = []
    for profile in (weights.sum(axis=1), weights.sum(axis=0)):
        position = np.arange(profile.size)
        mean = np.average(position, weights=profile)
        moments.append([mean, *(np.average((position - mean) ** power, weights=profile) for power in (2, 3))])
    means, variances, third_moments = np.transpose(moments)
    return means, variances, third_moments
