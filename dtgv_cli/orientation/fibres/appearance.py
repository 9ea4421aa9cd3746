"""How the fibres look in some planes: their width, whether they are bright or dark, and the noise beside them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from dtgv_cli.orientation.fibres.grid import Grid, second_difference

_SIGMAS_PIXELS = 0.9 * 2 ** (np.arange(9) / 2)
# The width is found by scale selection. Smoothed by σ, Gaussian lines of width s have a mean squared Laplacian of
# (σ² + s²)^−2.5. Times σ^p, it peaks at σ = s √(p / (5 − p)). That of sharp edges falls as σ^−3, so with p below 3 a
# thick rod would pass for its edges. The lower powers serve where larger things in the scene outweigh the fibres.
_NORMALISING_POWERS = 3.25, 2.5, 1.75
# These multiples of a fibre's σ are tried for the smoothing. It merges neighbours, so the first that suffices is taken.
_SMOOTHING_FACTORS = (0.6, 0.8, 1.05, 1.4)
_MIN_SMOOTHING_PIXELS = 0.7
_MIN_SIGNAL_TO_NOISE = 2.0
# A structure whose σ exceeds this share of the plane's side is the scene, and not its texture.
_MAX_SIGMA_SHARE = 1 / 8
_NOISE_CELL_PIXELS = 8


@dataclass(frozen=True)
class Appearance:
    sigma: float
    """The σ of a fibre's profile, in pixels."""
    smoothing: float
    """The σ by which to smooth, in pixels."""
    sign: int
    """1 for bright fibres, and −1 for dark ones."""
    noise: float
    """The standard deviation of white noise."""

    @classmethod
    def of(cls, planes: np.ndarray, sigma: float | None = None) -> Self:
        """NaN marks the pixels to ignore. A given `sigma` is kept."""
        noise = white_noise(planes)
        if sigma is None:
            sigmas = _SIGMAS_PIXELS[
                : max(np.count_nonzero(_MAX_SIGMA_SHARE * min(planes.shape[1:]) >= _SIGMAS_PIXELS), 1)
            ]
            sigma = _width(sigmas, np.array([curvature_moments(planes, each, noise)[0] for each in sigmas]))
        for smoothing in dict.fromkeys(max(factor * sigma, _MIN_SMOOTHING_PIXELS) for factor in _SMOOTHING_FACTORS):
            signal, of_noise, _ = curvature_moments(planes, smoothing, noise)
            if signal > _MIN_SIGNAL_TO_NOISE**2 * of_noise:
                break
        # Fibres take less room than what lies between them, so the curvature is skewed to their side.
        return cls(sigma, smoothing, 1 if curvature_moments(planes, 1.4 * sigma, noise)[2] >= 0 else -1, noise)


def white_noise(planes: np.ndarray) -> float:
    """The noise's σ, by Immerkær's filter. It is the median over cells, which the fibres hardly raise."""
    rest = np.diff(np.diff(planes, 2, axis=1), 2, axis=2) / 6
    height, width = (side // _NOISE_CELL_PIXELS for side in rest.shape[1:])
    cells = rest[:, : height * _NOISE_CELL_PIXELS, : width * _NOISE_CELL_PIXELS]
    power = (cells.reshape(len(planes), height, _NOISE_CELL_PIXELS, width, _NOISE_CELL_PIXELS) ** 2).mean(axis=(2, 4))
    power = power[np.isfinite(power)]
    return float(np.sqrt(np.median(power))) if power.size else 0.0


def curvature_moments(planes: np.ndarray, sigma: float, noise: float) -> tuple[float, float, float]:
    """The mean squares of signal and of noise in the smoothed planes' negative Laplacian, and its mean cube."""
    size = max(min(int(sigma / 1.4), *planes.shape[1:]), 1)
    grid = Grid(np.full(2, sigma), np.full(2, size), np.full(2, size), np.full(2, sigma / size))
    sums = np.zeros(3)
    for plane in planes:
        values, known = grid.smoothed(plane)
        bend = -(second_difference(values, 0) + second_difference(values, 1))
        inside = bend[scipy.ndimage.minimum_filter(known, 3, mode="constant")].astype(np.float64) / size**2
        sums += inside.size, inside @ inside, (inside * inside) @ inside
    square, cube = sums[1:] / max(sums[0], 1)
    # The noise is overstated by a tenth, so that the error of its estimate does not pass for fine fibres.
    of_noise = 1.1 * (noise * grid.noise_gain(np.ones(2)) / size**2) ** 2
    return square - of_noise, of_noise, cube


def _width(sigmas: np.ndarray, squares: np.ndarray) -> float:
    """A fibre's σ, from the highest peak over scale, refined by a parabola. A rise up to the last scale is no peak."""
    for power in _NORMALISING_POWERS:
        energy = squares * sigmas**power
        is_peak = (np.diff(energy, prepend=-np.inf)[:-1] > 0) & (np.diff(energy) < 0) & (energy[:-1] > 0)
        if is_peak.any():
            best, shift = int(np.where(is_peak, energy[:-1], 0).argmax()), 0.0
            if best:
                before, peak, after = energy[best - 1 : best + 2]
                shift = 0.5 * (before - after) / (before - 2 * peak + after)
            return float(sigmas[best] * (sigmas[1] / sigmas[0]) ** shift / np.sqrt(power / (5 - power)))
    return float(sigmas[-1 if squares[-1] > 0 else 0])
