"""Turns a plane or a volume as it was stored into the solver's data: non-negative, scaled, with bad pixels marked."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.binning import Region
from dtgv_cli.arrays.smoothing import fill, reach_of, smooth
from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.camera.bad_pixels import find_hot_pixels
from dtgv_cli.camera.noise import Noise, NoiseModel, fit_noise_model
from dtgv_cli.camera.stripes import Stripes
from dtgv_cli.errors import InputError

# The paper's γ, relative to the maximum. It keeps the logarithm finite.
_LEAST_GAMMA = 1e-10
_FILL_REACH = 8
_WHITE_NOISE_SHARE = 0.76
"""Of white noise, this share of the variance is what `ImageStatistics.noise` measures."""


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

    @classmethod
    def with_noise(cls, background: float, noise: NoiseModel | None) -> Self:
        return cls(background, noise.gain if noise and noise.gain and not noise.is_hidden else None, noise)


@dataclass(frozen=True)
class Levels:
    """What holds for a whole frame, and so for each of its patches and blocks. All are in the input's units."""

    background: float = 0.0
    offset: float = 0.0
    """The part of the background that is subtracted outright. The rest is γ. Below 0 it shifts both b and γ up."""
    lift: float = 0.0
    """Added to an image with negative values. Below 0 it takes away the constant level under even noise."""
    saturation: float | None = None


@dataclass(frozen=True)
class ImageStatistics:
    """Of data b whose bright parts lie near 1, with g a smoothed b."""

    noise: float
    """The RMS of b about its close neighbourhood."""
    roughness: float
    """The mean of |Δg|. A volume may be nearly empty, so there it is weighted by the light."""
    darkness: float
    """The mean of 1 / (g + 0.05). Only planes use it."""
    sharpness: float
    """Σ psf², which is 1 without blur."""
    mean: float = 1.0


@dataclass(frozen=True)
class Scale:
    """The unit of b, in the input's units, and figures of b in that unit."""

    unit: float
    spread: float
    """The standard deviation."""
    statistics: ImageStatistics

    @property
    def photons(self) -> float:
        """How many photons the unit would be, if they made all the noise."""
        return _WHITE_NOISE_SHARE * max(self.statistics.mean, 1e-3) / max(self.statistics.noise, 1e-3) ** 2

    @classmethod
    def of(
        cls, sums: np.ndarray, peak: float, psf: np.ndarray, darkness: float = 1.0, as_published: bool = False
    ) -> Self:
        """From the `moment_sums` of a frame that was divided by `peak`."""
        mean, first, second, squares, noise, roughness = (sums[1:] / sums[0]).tolist()
        if psf.ndim == 3 and first:
            roughness /= first
        # Next to a background that explains nearly everything, the noise is the only scale left.
        level = max(second / first if first else 0.0, 0.1 * math.sqrt(noise), 1e-6 * mean) or 1.0
        unit = 1.0 if as_published else level
        statistics = ImageStatistics(
            math.sqrt(noise) / unit, roughness / unit, darkness, float(np.sum(psf**2)), mean / unit
        )
        return cls(unit * peak, math.sqrt(max(squares - mean**2, 0)) / unit, statistics)

    @property
    def signal_to_noise(self) -> float:
        """As a ratio of standard deviations."""
        variances = _WHITE_NOISE_SHARE * (self.spread / max(self.statistics.noise, 0.003)) ** 2
        return math.sqrt(max(variances - 1, 0.01))


@dataclass(frozen=True)
class Observation:
    """b = (image + lift − offset) / unit. Where a pixel is not `known`, b holds a guess from its neighbours."""

    b: np.ndarray
    known: np.ndarray
    psf: np.ndarray
    gamma: float
    lift: float
    scale: Scale
    z_ratio: float = 1.0
    """Of a volume: the z step over the pixel size."""
    hot: tuple[np.ndarray, ...] = ()
    """The indices of the hot pixels, along each axis."""
    saturated: np.ndarray | None = None
    """Where b is only a lower bound."""

    @property
    def is_flat(self) -> bool:
        return self.scale.spread < 1e-6 * float(self.b.flat[0]) or not self.scale.spread

    @property
    def exact(self) -> np.ndarray:
        """The pixels whose value is a measurement, and no bound or guess."""
        return self.known if self.saturated is None else self.known & ~self.saturated

    def in_input_units(self, u: np.ndarray, factor: float = 1.0) -> np.ndarray:
        image = np.maximum(u, 0)
        image *= factor * self.scale.unit
        image -= self.lift
        return image.astype(np.float32, copy=False)

    def hiding(self, hidden: np.ndarray) -> "Observation":
        """Without these pixels, whose values must not reach the starting image either."""
        known = self.known & ~hidden
        return replace(self, b=fill(self.b, known), known=known)

    def flux_sums(self, blurred: np.ndarray, region: Region | None = None, plain: bool = False) -> np.ndarray:
        """The counts that Au accounts for, and Σ Au. The sums of blocks may be added.

        `plain` takes all counts above γ, so that noise about a dark background cancels, and adds no light.
        """
        b, exact, blurred = (values[region or ...] for values in (self.b, self.exact, blurred))

        def of_band(band: Band) -> list[float]:
            counts, signal = b[band.rows], np.maximum(blurred[band.rows], 0) * exact[band.rows]
            explained = (counts - self.gamma) * exact[band.rows] if plain else counts * signal / (signal + self.gamma)
            return [float(explained.sum(dtype=np.float64)), float(signal.sum(dtype=np.float64))]

        return np.sum(map_bands(of_band, b.shape, 0), axis=0)

    def under(self, lamp: np.ndarray) -> "Observation":
        """As an even lamp would have given it, in place. `lamp` has a factor for each plane."""
        for plane, factor in zip(self.b, lamp.tolist(), strict=True):
            plane += self.gamma * (factor - 1)
            np.maximum(plane / factor, 0, out=plane)
        return self


def flux_factor(sums: np.ndarray) -> float:
    """The factor on u that gives back the intensity that the regulariser takes.

    A regulariser pulls toward a darker image, so at the minimiser Σ Au falls short of the counts: by several percent in
    a dim image. This is the one correction of that bias.
    """
    explained, signal = sums.tolist()
    return max(explained / signal, 0.0) if signal > 0 else 1.0


def observe(
    image: np.ndarray,
    psf: np.ndarray,
    levels: Levels,
    real: np.dtype,
    *,
    z_ratio: float = 1.0,
    scale: Scale | None = None,
    as_published: bool = False,
    threads: int = 1,
) -> Observation:
    """NaN marks the pixels to ignore. A block is given the `scale` of its frame.

    `as_published` divides by the maximum and keeps hot pixels. Otherwise the level of the bright parts is the unit.
    """
    known = np.isfinite(image)
    low, high = finite_range(image)
    if max(high, high - low) > float(np.finfo(np.float32).max) / 1e3:
        raise InputError(f"its values run from {low:.3g} to {high:.3g}, beyond what float32 can restore; rescale it")
    lift = max(-low, levels.lift) if levels.lift >= 0 else levels.lift
    peak = max(high + lift - levels.offset, 0) or 1.0
    b = np.empty(image.shape, real)

    def divide(band: Band) -> None:
        counts = np.maximum(image[band.rows].astype(np.float64) + (lift - levels.offset), 0)
        b[band.rows] = np.where(known[band.rows], counts / peak, 0)

    map_bands(divide, b.shape, 0, threads)
    # Any γ above the peak gives a black result, and a huge one would overflow.
    gamma = min((levels.background - levels.offset) / peak, 2.0)
    _fill_in_place(b, known, threads)
    hot = () if as_published else find_hot_pixels(b, gamma, psf, threads)
    if hot and hot[0].size:
        known[hot] = False
        _fill_in_place(b, known, threads)
    saturated = None if levels.saturation is None else known & (image >= levels.saturation)

    if scale is None:
        scale = Scale.of(moment_sums(b, gamma, threads), peak, psf, as_published=as_published)
        unit = scale.unit / peak
        b /= unit
        if b.ndim == 2:
            scale = replace(scale, statistics=replace(scale.statistics, darkness=_darkness(b)))
    else:
        unit = scale.unit / peak
        b /= unit
    return Observation(b, known, psf, gamma / unit or _LEAST_GAMMA, lift, scale, z_ratio, hot, saturated)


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


def moment_sums(b: np.ndarray, gamma: float, threads: int = 1) -> np.ndarray:
    """The number of pixels, and the sums from which `Scale.of` takes its figures. Those of a frame's parts add up."""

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


def _darkness(b: np.ndarray) -> float:
    """From strips spread over the plane, which is close enough for a penalty."""
    strips = [b[top : top + 32] for top in range(0, len(b), max(32, len(b) // 8))]
    return float(np.mean([np.mean(1 / (smooth(strip, 2.0) + 0.05)) for strip in strips]))
