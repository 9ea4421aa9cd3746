"""The flux that a regulariser takes: it pulls towards a darker image, so Σ Au falls short of the counts."""

import numpy as np

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.binning import Region
from dtgv_cli.camera.observation import Observation


def flux_sums(observation: Observation, blurred: np.ndarray, region: Region = (), total: bool = True) -> np.ndarray:
    """The counts that belong to Au, and Σ Au. The sums of blocks may be added.

    The `total` is all counts above γ, in which the noise about a dark background cancels. Otherwise each count is
    shared between Au and γ, as in a step of Richardson-Lucy.
    """
    b, exact, blurred, gamma = observation.b[region], observation.exact[region], blurred[region], observation.gamma

    def of_band(band: Band) -> list[float]:
        counts, signal = b[band.rows], np.maximum(blurred[band.rows], 0) * exact[band.rows]
        own = (counts - gamma) * exact[band.rows] if total else counts * signal / (signal + gamma)
        return [float(own.sum(dtype=np.float64)), float(signal.sum(dtype=np.float64))]

    return np.sum(map_bands(of_band, b.shape, 0), axis=0)


def flux_factor(sums: np.ndarray) -> float:
    """The factor on u that gives the flux back. In a dim image it is several percent above 1."""
    counts, signal = sums.tolist()
    return max(counts / signal, 0.0) if signal > 0 else 1.0
