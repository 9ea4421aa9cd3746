"""Turns an image as it was stored into the solver's data: non-negative, scaled, and with its bad pixels marked."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtgv_cli.bands import Band, map_bands
from dtgv_cli.errors import InputError
from dtgv_cli.restoration.hot_pixels import find_hot_pixels
from dtgv_cli.smoothing import fill, reach_of, smooth
from dtgv_cli.solver.penalties import Traits

# The paper's γ, relative to the maximum. It keeps the logarithm finite.
_LEAST_GAMMA = 1e-10
_FILL_REACH = 8
_SAMPLE_PIXELS = 2**20
_DEAD_SHARE = 1e-4


@dataclass(frozen=True)
class Observation:
    """b = (image + lift − offset) / unit. Where a pixel is not `known`, b holds a guess from its neighbours."""

    b: np.ndarray
    known: np.ndarray
    psf: np.ndarray
    gamma: float
    unit: float
    lift: float
    traits: Traits
    spread: float
    """The standard deviation of b."""
    warnings: tuple[str, ...]

    @property
    def is_flat(self) -> bool:
        return self.spread < 1e-6 * float(self.b[0, 0]) or not self.spread

    def in_input_units(self, u: np.ndarray, factor: float = 1.0) -> np.ndarray:
        image = np.maximum(u, 0)
        image *= factor * self.unit
        image -= self.lift
        return image.astype(np.float32, copy=False)


def observe(
    image: np.ndarray,
    psf: np.ndarray,
    background: float,
    real: np.dtype,
    *,
    offset: float = 0.0,
    as_published: bool = False,
    threads: int = 1,
) -> Observation:
    """`offset` is the part of the background that is subtracted outright, and the rest is γ.

    `as_published` divides by the maximum and keeps hot pixels. Otherwise the level of the bright parts is the unit.
    """
    known = np.isfinite(image)
    low, high = finite_range(image)
    if max(high, high - low) > float(np.finfo(np.float32).max) / 1e3:
        raise InputError(f"its values run from {low:.3g} to {high:.3g}, beyond what float32 can restore; rescale it")
    lift = max(-low, 0.0)
    peak = max(high + lift - offset, 0) or 1.0
    b = np.empty(image.shape, real)

    def scale(band: Band) -> None:
        counts = np.maximum(image[band.rows].astype(np.float64) + (lift - offset), 0)
        b[band.rows] = np.where(known[band.rows], counts / peak, 0)

    map_bands(scale, b.shape, 0, threads)
    # Any γ above the peak gives a black result, and a huge one would overflow.
    gamma = min((background - offset) / peak, 2.0)
    warnings = []
    if missing := known.size - np.count_nonzero(known):
        warnings.append(f"{_pixels(missing)} NaN or infinite; the result is filled in from the neighbours there")
        _fill_in_place(b, known, threads)
    if lift:
        warnings.append(
            f"it has negative values, down to {low:.4g}, which counts cannot have; "
            "it was lifted, restored and lowered again"
        )
    if not as_published:
        rows, columns = find_hot_pixels(b, gamma, psf, threads)
        if rows.size:
            warnings.append(
                f"{_pixels(rows.size)} hot, the first at x = {columns[0]}, y = {rows[0]}; "
                "the result is filled in from the neighbours there"
            )
            known[rows, columns] = False
            _fill_in_place(b, known, threads)

    level, spread, noise, roughness = _moments(b, gamma, threads)
    unit = 1.0 if as_published else level
    b /= unit
    traits = Traits(noise / unit, roughness / unit, _darkness(b), sharpness=float(np.sum(psf**2)))
    gamma = gamma / unit or _LEAST_GAMMA
    return Observation(b, known, psf, gamma, unit * peak, lift, traits, spread / unit, tuple(warnings))


def noiseless_offset(image: np.ndarray, background: float) -> float:
    """The part of the background that next to no pixel falls below, as with a camera's offset.

    Left in γ it would count as photons, and the dark parts would seem as noisy as the bright ones.
    """
    if not background:
        return 0.0
    sample = image[:: max(1, image.size // _SAMPLE_PIXELS)]
    sample = sample[np.isfinite(sample)]
    return min(max(float(np.quantile(sample, _DEAD_SHARE, method="lower")), 0.0), background) if sample.size else 0.0


def _pixels(count: int) -> str:
    return "1 pixel is" if count == 1 else f"{count:,} pixels are"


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

    map_bands(fill_band, b.shape, _FILL_REACH, threads)


def _moments(b: np.ndarray, gamma: float, threads: int) -> tuple[float, float, float, float]:
    """The level Σg²/Σg of the smoothed signal g, the spread, the noise and the roughness."""
    mean = b.dtype.type(b.mean(dtype=np.float64))

    def sums(band: Band) -> list[float]:
        near = smooth(b[band.padded], 1.0)
        far = smooth(near, math.sqrt(3))
        g, own = np.maximum(far[band.inner] - gamma, 0), b[band.rows]
        terms = g, g * g, (own - mean) ** 2, (own - near[band.inner]) ** 2, np.abs(ndimage.laplace(far)[band.inner])
        return [float(term.sum()) for term in terms]

    first, second, variance, noise, roughness = np.sum(map_bands(sums, b.shape, reach_of(3), threads), axis=0) / b.size
    # Next to a background that explains nearly everything, the noise is the only scale left.
    level = max(second / first if first else 0.0, 0.1 * math.sqrt(noise), 1e-6 * float(mean)) or 1.0
    return float(level), math.sqrt(variance), math.sqrt(noise), float(roughness)


def _darkness(b: np.ndarray) -> float:
    """From strips spread over the image, which is close enough for a penalty."""
    strips = [b[top : top + 32] for top in range(0, len(b), max(32, len(b) // 8))]
    return float(np.mean([np.mean(1 / (smooth(strip, 2.0) + 0.05)) for strip in strips]))
