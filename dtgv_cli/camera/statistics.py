"""The intensity scale of a frame, which is the one unit of all numerical code, and the frame's figures in that unit."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.smoothing import reach_of, smooth
from dtgv_cli.arrays.threads import map_threads

# `Statistics.noise` measures this share of the variance of white noise.
_WHITE_NOISE_SHARE = 0.76
# This level, in the intensity scale, keeps the darkness of a black pixel finite.
_DARK_FLOOR = 0.05
_STRIP_ROWS = 32


@dataclass(frozen=True)
class Statistics:
    """Of the data b, which are the counts divided by `intensity_scale`. Below, g is a smoothed b."""

    intensity_scale: float
    """The level of the bright parts, Σ g² / Σ g, in the input's units."""
    peak: float
    mean: float
    spread: float
    """The standard deviation."""
    noise: float
    """The RMS of b about its close neighbourhood."""
    roughness: float
    """The mean of |Δg|. A volume may be nearly empty, so there it is weighted by the intensity."""
    sharpness: float
    """Σ psf², which is 1 without blur."""
    darkness: float = 1.0
    """Of a plane: the mean of 1 / (g + 0.05)."""
    darkness_at_peak: float = 1.0
    """The same for b / peak."""

    @classmethod
    def of(cls, sums: np.ndarray, divisor: float, psf: np.ndarray) -> Self:
        """From the `moment_sums` of a frame whose counts were divided by their maximum, the `divisor`."""
        mean, first, second, squares, noise, roughness = (sums[1:] / sums[0]).tolist()
        if psf.ndim == 3 and first:
            roughness /= first
        # Next to a background that explains nearly everything, the noise is the only scale left.
        level = max(second / first if first else 0.0, 0.1 * math.sqrt(noise), 1e-6 * mean) or 1.0
        return cls(
            intensity_scale=level * divisor,
            peak=1 / level,
            mean=mean / level,
            spread=math.sqrt(max(squares - mean**2, 0)) / level,
            noise=math.sqrt(noise) / level,
            roughness=roughness / level,
            sharpness=float(np.sum(psf**2)),
        )

    def with_darkness(self, b: np.ndarray) -> Self:
        """It is taken from strips that are spread over the plane, which is close enough for choosing ρ."""
        tops = range(0, len(b), max(_STRIP_ROWS, len(b) // 8))
        strips = [smooth(b[top : top + _STRIP_ROWS], 2.0) for top in tops]
        own, at_peak = (
            float(np.mean([np.mean(1 / (strip / level + _DARK_FLOOR)) for strip in strips])) for level in (1, self.peak)
        )
        return replace(self, darkness=own, darkness_at_peak=at_peak)

    def at_peak(self) -> Self:
        """The figures of b / peak, to which the paper's ρ refers."""
        levels = {name: getattr(self, name) / self.peak for name in ("peak", "mean", "spread", "noise", "roughness")}
        return replace(self, intensity_scale=self.intensity_scale * self.peak, darkness=self.darkness_at_peak, **levels)

    def with_least_variance(self, variance: float) -> Self:
        """With at least the noise that white noise of this variance has, in the input's units."""
        return replace(self, noise=max(self.noise, math.sqrt(_WHITE_NOISE_SHARE * variance) / self.intensity_scale))

    @property
    def photons(self) -> float:
        """How many photons the intensity scale would be, if they made all the noise."""
        return _WHITE_NOISE_SHARE * max(self.mean, 1e-3) / max(self.noise, 1e-3) ** 2

    @property
    def signal_to_noise(self) -> float:
        """As a ratio of standard deviations."""
        variances = _WHITE_NOISE_SHARE * (self.spread / max(self.noise, 0.003)) ** 2
        return math.sqrt(max(variances - 1, 0.01))


def moment_sums(b: np.ndarray, gamma: float, threads: int = 1) -> np.ndarray:
    """The number of pixels, and the sums from which `Statistics.of` takes its figures.

    Those of a frame's parts add up.
    """

    def sums(plane: np.ndarray, band: Band) -> list[float]:
        near = smooth(plane[band.padded], 1.0)
        far = smooth(near, math.sqrt(3))
        g, own = np.maximum(far[band.inner] - gamma, 0), plane[band.rows]
        rim = np.pad(far, 1, "edge")
        bend = np.abs(rim[:-2, 1:-1] + rim[2:, 1:-1] + rim[1:-1, :-2] + rim[1:-1, 2:] - 4 * far)[band.inner]
        exact = own.astype(np.float64)
        terms = exact, g, g * g, exact * exact, (own - near[band.inner]) ** 2, bend * g if b.ndim == 3 else bend
        return [own.size, *(float(term.sum()) for term in terms)]

    def of_plane(plane: np.ndarray, threads: int = 1) -> np.ndarray:
        return np.sum(map_bands(partial(sums, plane), plane.shape, reach_of(3), threads), axis=0)

    return of_plane(b, threads) if b.ndim == 2 else np.sum(map_threads(of_plane, list(b), threads), axis=0)
