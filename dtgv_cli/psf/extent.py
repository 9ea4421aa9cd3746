"""How far a kernel reaches. Its centre is index (h//2, w//2)."""

import numpy as np


def crop_to_support(kernel: np.ndarray, lost_light: float) -> np.ndarray:
    """The smallest box around the centre that leaves out at most the fraction `lost_light`."""
    window = []
    for axis, size in enumerate(kernel.shape):
        profile = np.abs(kernel).sum(axis=1 - axis)
        by_distance = np.bincount(np.abs(np.arange(size) - size // 2), weights=profile)
        from_distance_on = np.cumsum(by_distance[::-1])[::-1]
        radius = np.count_nonzero(from_distance_on[1:] > lost_light / 2 * profile.sum())
        window.append(slice(size // 2 - radius, size // 2 + radius + 1))
    return kernel[tuple(window)]


def full_widths_at_half_maximum(kernel: np.ndarray) -> tuple[float, float]:
    """The (y, x) widths in pixels, along the column and the row of the brightest pixel nearest the centre."""
    brightest = np.argwhere(kernel >= kernel.max() * (1 - 1e-9))
    row, column = min(brightest, key=lambda at: np.hypot(*(at - np.array(kernel.shape) // 2)))
    return _full_width(kernel[:, column]), _full_width(kernel[row])


def _full_width(profile: np.ndarray) -> float:
    excess = np.pad(profile, 1) - profile.max() / 2
    first, last = np.flatnonzero(excess >= 0)[[0, -1]]
    before = excess[first] / (excess[first] - excess[first - 1])
    after = excess[last] / (excess[last] - excess[last + 1])
    return float(last - first + before + after)
