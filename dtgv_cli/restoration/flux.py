"""Gives back the intensity that the regulariser takes.

The regulariser R is 1-homogeneous, so at the minimiser Σ Au falls short of the counts by R/λ: several percent in a dark
image. One factor on u, the step of expectation maximisation for its scale, restores the sum.
"""

import numpy as np

from dtgv_cli.bands import Band, map_bands
from dtgv_cli.restoration.observation import Observation


def flux_sums(blurred: np.ndarray, observation: Observation) -> np.ndarray:
    """The counts that Au accounts for, and Σ Au, over the known pixels. The sums of tiles may be added."""

    def of_band(band: Band) -> list[float]:
        signal = np.maximum(blurred[band.rows], 0) * observation.known[band.rows]
        explained = observation.b[band.rows] * signal / (signal + observation.gamma)
        return [float(explained.sum(dtype=np.float64)), float(signal.sum(dtype=np.float64))]

    return np.sum(map_bands(of_band, blurred.shape, 0), axis=0)


def flux_factor(sums: np.ndarray) -> float:
    explained, signal = sums.tolist()
    return explained / signal if signal > 0 else 1.0
