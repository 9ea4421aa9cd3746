"""What a result leaves of its image, held against the camera's noise."""

from functools import partial

import numpy as np
import scipy

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.binning import Region
from dtgv_cli.arrays.smoothing import planes_of
from dtgv_cli.camera.noise import NoiseModel
from dtgv_cli.camera.observation import Observation

# From this Σ psf² on, which is a Gaussian of σ = 0.55, the task is denoising.
_LEAST_SHARPNESS = 0.3
_RESIDUAL_WINDOW = 11
# The residual's power over so few pixels scatters, so it must exceed the noise's by this factor.
_RESIDUAL_MARGIN = 1.3
_LEAST_PHOTONS = 0.1


def is_denoising(psf: np.ndarray) -> bool:
    return float(np.sum(psf**2)) >= _LEAST_SHARPNESS


def give_back(
    pixels: np.ndarray, seen: Observation, blurred: np.ndarray, factor: float, noise: NoiseModel, threads: int = 1
) -> None:
    """Add to the restored `pixels` the share 1 − variance / (local power) of the residual, which cannot be noise.

    `pixels` are in the input's units, and the prediction is `factor` · `blurred` in those of `seen`.
    """
    unit = seen.scale.unit

    def local(values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter(values, _RESIDUAL_WINDOW)

    def add(target: np.ndarray, b: np.ndarray, exact: np.ndarray, predicted: np.ndarray, band: Band) -> None:
        signal = factor * np.maximum(predicted[band.padded], 0)
        residual = (b[band.padded] - signal - seen.gamma) * exact[band.padded]
        level = local(signal).astype(np.float64) * unit - seen.lift
        variance = noise.variance(level)
        # Among a few photons, or in read noise, one event would pass for detail.
        margin = _RESIDUAL_MARGIN + 4 * variance / np.maximum(level, 1e-6 * unit) ** 2
        share = np.maximum(1 - margin * variance / unit**2 / np.maximum(local(residual**2), 1e-30), 0)
        target[band.rows] = np.maximum(target[band.rows] + (unit * share * residual)[band.inner], -seen.lift)

    for planes in zip(*map(planes_of, (pixels, seen.b, seen.exact, blurred)), strict=True):
        map_bands(partial(add, *planes), pixels.shape[-2:], _RESIDUAL_WINDOW // 2, threads)


def pixel_variance(seen: Observation, signal: np.ndarray, noise: NoiseModel) -> np.ndarray:
    """In the unit of `seen`. Among single photons that of a dark pixel is no more exact than its prediction."""
    unit = seen.scale.unit
    return np.maximum(noise.variance(signal * unit - seen.lift), _LEAST_PHOTONS * noise.gain**2) / unit**2


def residual_sums(
    seen: Observation, blurred: np.ndarray, noise: NoiseModel, region: Region = (), by_light: bool = False
) -> tuple[float, float]:
    """The sum of the squared residuals over their variances, and their number. The sums of blocks may be added.

    `by_light` counts each pixel as much as it is lit, so that an empty field around a specimen changes nothing.
    """
    b, exact, blurred = seen.b[region], seen.exact[region], blurred[region]

    def of_band(band: Band) -> tuple[float, float]:
        signal, counts = np.maximum(blurred[band.rows], 0), exact[band.rows]
        weights = counts * signal if by_light else counts
        ratios = weights * (b[band.rows] - signal - seen.gamma) ** 2 / pixel_variance(seen, signal, noise)
        return float(ratios.sum(where=counts, dtype=np.float64)), float(weights.sum(dtype=np.float64))

    total, count = np.sum(map_bands(of_band, b.shape, 0), axis=0).tolist()
    return total, count
