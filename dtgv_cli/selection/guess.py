"""A first guess at λ from an observation's statistics, where a search starts."""

import math

from dtgv_cli.camera.observation import Observation
from dtgv_cli.camera.statistics import Statistics

# For planes: a factor, and the powers of noise, roughness and sharpness. benchmarks/fit.py fits them.
GUESS = (47, -2.26, 1.62, -0.29)
# For volumes it is a factor on the photons in a voxel of the bright parts.
_LAM_PER_PHOTON = 2.5


def guess_lam(observation: Observation) -> float:
    """With no direction. On simulated images it is mostly within a factor of 2 of the best λ."""
    statistics = observation.white_statistics
    if observation.b.ndim == 3:
        return _LAM_PER_PHOTON * statistics.photons
    factor, *powers = GUESS
    return factor * math.prod(map(pow, guess_bases(statistics), powers))


def guess_bases(statistics: Statistics) -> tuple[float, ...]:
    return max(statistics.noise, 0.01), max(statistics.roughness, 1e-3), statistics.sharpness
