"""Pools the counts of a frame that holds single photons.

One photon pulls on its pixel so hard that any λ would either keep it as a spike, or flatten the whole scene. Spread
over a few pixels it pulls no harder than the scene does, and so few photons could not have resolved those pixels.
"""

import numpy as np

from dtgv_cli.arrays.smoothing import smooth
from dtgv_cli.camera.observation import Observation

# Counts are pooled where a pixel of the bright parts holds fewer photons than this.
_POOLED_BELOW = 2.0
# The pooling's σ in pixels has this value at half as many photons, and this bound.
_SIGMA = 0.55
_MOST_SIGMA = 2.0
# Pooled counts bear at least this λ, and more with more photons. Held-out pixels are too noisy to tell.
_LEAST_LAM = {2: 0.1, 3: 0.45}


def holds_single_photons(observation: Observation) -> bool:
    return observation.photons(observation.statistics) < _POOLED_BELOW


def pooled(observation: Observation, threads: int) -> np.ndarray:
    """b, with the same sum. A rare bright object is left as it is."""
    b, photons = observation.b, observation.photons(observation.statistics)
    if not holds_single_photons(observation):
        return b
    sigma = min(_SIGMA * (_POOLED_BELOW / photons - 1) ** (1 / 3), _MOST_SIGMA)
    dim = b * np.clip(2 - smooth(b, 1.0, threads) * (photons / _POOLED_BELOW), 0, 1)
    return b - dim + smooth(dim, sigma, threads, sigma / observation.z_ratio)


def least_lam(photons: float, dims: int) -> float:
    """With no direction. It fades to 0 as the pooling does."""
    return _LEAST_LAM[dims] * (1 + photons) * min(max(_POOLED_BELOW / photons - 1, 0), 1)
