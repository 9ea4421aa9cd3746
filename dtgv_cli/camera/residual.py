"""What a result leaves of its image, held against the camera's noise."""

import numpy as np

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.binning import Region
from dtgv_cli.camera.noise import NoiseModel
from dtgv_cli.camera.observation import Observation

# The variance of a pixel is at least that of so many photons.
_LEAST_PHOTONS = 0.1


def pixel_variance(observation: Observation, signal: np.ndarray, noise: NoiseModel) -> np.ndarray:
    """In the intensity scale. Among single photons, that of a dark pixel is no more exact than its prediction."""
    scale = observation.intensity_scale
    noise = noise.in_units_of(scale)
    return np.maximum(noise.variance(signal - observation.pedestal / scale), _LEAST_PHOTONS * noise.gain**2)


def residual_sums(
    observation: Observation, blurred: np.ndarray, noise: NoiseModel, region: Region = (), by_intensity: bool = False
) -> tuple[float, float]:
    """The sum of the squared residuals over their variances, and their number. The sums of blocks may be added.

    `by_intensity` counts each pixel as much as it is lit, so that an empty field around a specimen changes nothing.
    """
    b, exact, blurred = observation.b[region], observation.exact[region], blurred[region]

    def of_band(band: Band) -> tuple[float, float]:
        signal, counts = np.maximum(blurred[band.rows], 0), exact[band.rows]
        weights = counts * signal if by_intensity else counts
        ratios = weights * (b[band.rows] - signal - observation.gamma) ** 2 / pixel_variance(observation, signal, noise)
        return float(ratios.sum(where=counts, dtype=np.float64)), float(weights.sum(dtype=np.float64))

    total, count = np.sum(map_bands(of_band, b.shape, 0), axis=0).tolist()
    return total, count
