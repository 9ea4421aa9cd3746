"""Turns a plane or a volume as it was stored into an Observation: non-negative, scaled, with bad pixels marked."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.smoothing import fill, fill_planes
from dtgv_cli.camera.bad_pixels import find_hot_pixels
from dtgv_cli.camera.noise import Noise, NoiseModel, fit_noise_model
from dtgv_cli.camera.statistics import Statistics, moment_sums
from dtgv_cli.camera.stripes import Stripes
from dtgv_cli.errors import InputError
from dtgv_cli.model.recipe import Recipe

# This γ keeps the logarithm finite where there is no background. The paper gives it for data divided by their maximum.
_LEAST_GAMMA = 1e-10
# A missing pixel is filled in from at most this many rows away.
_FILL_REACH = 8
# Two estimates of one gain differ by less than this factor.
_SAME_GAIN = 1.5
# From this Σ psf² on, which is a Gaussian of σ = 0.55, the task is denoising.
_LEAST_SHARPNESS_OF_DENOISING = 0.3

# Roughness of more than this many times the camera's variance belongs to the scene.
_MOST_UNEXPLAINED_NOISE = 10


@dataclass(frozen=True)
class Camera:
    """Of one channel, in the input's units."""

    background: float = 0.0
    gain: float | None = None
    """Counts for each photon, or None if the image does not show it."""
    noise: NoiseModel | None = None
    stripes: Stripes | None = None
    """The offsets by row and column that are taken out of each plane."""

    @property
    def is_even(self) -> bool:
        """Whether its noise is even, and the model follows that. The level of such an image has no meaning."""
        return self.noise is not None and self.noise.kind == "even" and self.noise.shift > 0

    @classmethod
    def of(cls, measured: Noise | None, background: float | str, gain: float | str, shifts: bool = True) -> Self:
        """What is "auto" is estimated from the `measured` noise. Unless it `shifts`, the data term ignores that."""
        if isinstance(background, str):
            background = measured.offset() if measured else 0.0
        noise = fit_noise_model(measured, background, None if isinstance(gain, str) else gain, shifts=shifts)
        return cls.with_noise(background, noise)

    def like(self, earlier: NoiseModel, measured: Noise | None, shifts: bool) -> Self:
        """With the data term of an earlier image, so that the two compare, and with its gain unless this one differs.

        The rest of the noise stays this image's own, since its standard error and its residual depend on that.
        """
        own = self.noise
        if own is None or (own.is_hidden and not earlier.is_hidden):
            return self.with_noise(self.background, earlier)
        if (own.kind == "even") != (earlier.kind == "even"):
            return self
        ratio = own.gain / earlier.gain if earlier.gain else 1.0
        if ratio != 1 and 1 / _SAME_GAIN < ratio < _SAME_GAIN:
            own, ratio = fit_noise_model(measured, self.background, earlier.gain, shifts=shifts) or own, 1.0
        return self.with_noise(self.background, replace(own, kind=earlier.kind, shift=ratio * earlier.shift))

    @classmethod
    def with_noise(cls, background: float, noise: NoiseModel | None) -> Self:
        return cls(background, noise.gain if noise and noise.gain and not noise.is_hidden else None, noise)


@dataclass(frozen=True)
class Levels:
    """What holds for a whole frame, and so for each of its patches and blocks. All are in the input's units."""

    background: float = 0.0
    offset: float = 0.0
    """The part of the background that is subtracted outright. The rest is γ. Below 0 it shifts both b and γ up."""
    pedestal: float = 0.0
    """It is added to an image with negative values. Below 0 it takes away the constant level under even noise."""
    saturation: float | None = None
    noise: NoiseModel | None = None


@dataclass(frozen=True)
class Observation:
    """b = (pixels + pedestal − offset) / intensity scale. Where a pixel is not `known`, b is a guess from nearby."""

    b: np.ndarray
    known: np.ndarray
    gamma: float
    pedestal: float
    statistics: Statistics
    """Those of the whole frame, also where this is only a part of it."""
    noise: NoiseModel | None = None
    z_ratio: float = 1.0
    """Of a volume: the z step over the pixel size."""
    hot: tuple[np.ndarray, ...] = ()
    """The indices of the hot pixels, along each axis."""
    saturated: np.ndarray | None = None
    """Where b is only a lower bound."""

    @property
    def intensity_scale(self) -> float:
        return self.statistics.intensity_scale

    @property
    def white_statistics(self) -> Statistics:
        """As they were before the noise became correlated. It then looks weaker between neighbours than it is."""
        statistics, noise = self.statistics, self.noise
        if noise is None or noise.is_hidden or noise.kept_share == 1:
            return statistics
        level = (statistics.mean - self.gamma) * self.intensity_scale - self.pedestal
        return statistics.with_least_variance(float(noise.variance(np.array(level))) / noise.kept_share)

    def photons(self, statistics: Statistics) -> float:
        """In the bright parts.

        The `statistics` take sharp spots for noise, and then the camera's gain overrules them.
        """
        is_known = self.noise is not None and not self.noise.is_hidden
        of_camera = self.noise.photons(self.intensity_scale) if self.noise and is_known else 0.0
        return of_camera if of_camera > _MOST_UNEXPLAINED_NOISE * statistics.photons else statistics.photons

    @property
    def is_flat(self) -> bool:
        return self.statistics.spread < 1e-6 * float(self.b.flat[0]) or not self.statistics.spread

    @property
    def is_denoising(self) -> bool:
        return self.statistics.sharpness >= _LEAST_SHARPNESS_OF_DENOISING

    @property
    def exact(self) -> np.ndarray:
        """The pixels whose value is a measurement, and no bound or guess."""
        return self.known if self.saturated is None else self.known & ~self.saturated

    def in_input_units(self, u: np.ndarray, factor: float = 1.0) -> np.ndarray:
        image = np.maximum(u, 0)
        image *= factor * self.intensity_scale
        image -= self.pedestal
        return image.astype(np.float32, copy=False)

    def hiding(self, hidden: np.ndarray) -> "Observation":
        """Without these pixels, whose values must not reach the starting image either."""
        known = self.known & ~hidden
        return replace(self, b=fill(self.b, known), known=known)

    def divide_by_illumination(self, gains: np.ndarray) -> None:
        """Make b what an even illumination would have given, in place. `gains` has a factor for each plane."""
        for plane, gain in zip(self.b, gains.tolist(), strict=True):
            plane += self.gamma * (gain - 1)
            np.maximum(plane / gain, 0, out=plane)


def is_denoising(psf: np.ndarray) -> bool:
    return float(np.sum(psf**2)) >= _LEAST_SHARPNESS_OF_DENOISING


def observe(
    pixels: np.ndarray,
    recipe: Recipe,
    psf: np.ndarray | None = None,
    levels: Levels | None = None,
    *,
    statistics: Statistics | None = None,
    threads: int = 1,
) -> Observation:
    """NaN marks the pixels to ignore.

    The `psf` tells hot pixels from points. A block takes its frame's `statistics`.
    """
    psf, levels = np.ones((1,) * pixels.ndim) if psf is None else psf, levels or Levels()
    known = np.isfinite(pixels)
    low, high = finite_range(pixels)
    if max(high, high - low) > float(np.finfo(np.float32).max) / 1e3:
        raise InputError(f"its values run from {low:.3g} to {high:.3g}, beyond what float32 can restore; rescale it")
    pedestal = max(-low, levels.pedestal) if levels.pedestal >= 0 else levels.pedestal
    # Until the intensity scale is known, the maximum stands in for it.
    peak = max(high + pedestal - levels.offset, 0) or 1.0
    b = np.empty(pixels.shape, recipe.real)

    def divide(band: Band) -> None:
        counts = np.maximum(pixels[band.rows].astype(np.float64) + (pedestal - levels.offset), 0)
        b[band.rows] = np.where(known[band.rows], counts / peak, 0)

    map_bands(divide, b.shape, 0, threads)
    # Any γ above the peak gives a black result, and a huge one would overflow.
    gamma = min((levels.background - levels.offset) / peak, 2.0)
    _fill_in_place(b, known, threads)
    hot = find_hot_pixels(b, gamma, psf, threads) if recipe.finds_hot_pixels else ()
    if hot and hot[0].size:
        known[hot] = False
        _fill_in_place(b, known, threads)
    saturated = None if levels.saturation is None else known & (pixels >= levels.saturation)

    own = statistics or Statistics.of(moment_sums(b, gamma, threads), peak, psf)
    level = own.intensity_scale / peak
    b /= level
    if statistics is None and b.ndim == 2:
        own = own.with_darkness(b)
    gamma = gamma / level or _LEAST_GAMMA * (1.0 if recipe.rho is None else own.peak)
    # A mask that says nothing need take no memory.
    known = np.broadcast_to(True, b.shape) if known.all() else known
    return Observation(b, known, gamma, pedestal, own, levels.noise, recipe.z_ratio, hot, saturated)


def finite_range(image: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest finite value, or zeros if there is none."""
    low, high = float(np.fmin.reduce(image, axis=None)), float(np.fmax.reduce(image, axis=None))
    if math.isfinite(low) and math.isfinite(high):
        return low, high
    known = np.isfinite(image)
    if not known.any():
        return 0.0, 0.0
    return float(image.min(where=known, initial=np.inf)), float(image.max(where=known, initial=-np.inf))


def _fill_in_place(b: np.ndarray, known: np.ndarray, threads: int) -> None:
    def fill_band(band: Band) -> None:
        if not known[band.rows].all():
            b[band.rows] = fill(b[band.padded], known[band.padded])[band.inner]

    if not known.all():
        map_bands(fill_band, b.shape, _FILL_REACH if b.ndim == 2 else 0, threads)
        if b.ndim == 3:
            fill_planes(b, known)
