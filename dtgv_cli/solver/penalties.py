"""A penalty ρ for each block that follows the data. Constants are several times slower on dark or smooth images.

The power laws were fitted for the least distance from the minimiser after 20 iterations. They change the speed only,
never the minimiser.
"""

import math
from dataclasses import dataclass

import numpy as np

from dtgv_cli.solver.problem import Penalties, Regulariser

_RELAXATION = 1.8


@dataclass(frozen=True)
class Traits:
    """Of data b whose bright parts lie near 1, with g a smoothed b."""

    noise: float
    """The RMS of b about its close neighbourhood."""
    roughness: float
    """The mean of |Δg|."""
    darkness: float
    """The mean of 1 / (g + 0.05)."""
    sharpness: float
    """Σ psf², which is 1 without blur."""


def balanced_penalties(lam: float, regulariser: Regulariser, traits: Traits) -> Penalties:
    # Beyond these bounds the fit has seen no data.
    noise, roughness = np.clip(traits.noise, 0.003, 3), np.clip(traits.roughness, 3e-4, 0.1)
    darkness, sharpness = np.clip(traits.darkness, 0.1, 20), max(traits.sharpness, 1e-3)
    a = max(regulariser.a, 0.03)
    in_prox, in_operator = (a, 1.0) if regulariser.field is not None else (1.0, a)
    # The fit is for α1 = 1/3, and a common factor on λ, α and ρ changes nothing.
    scale = 3 * regulariser.alpha1
    lam /= scale
    data = math.exp(-0.53) * lam**0.9 * sharpness**-0.17 * noise**0.4 * darkness**0.64
    second = math.exp(-2.64) * lam**-0.58 * in_prox**0.92 * in_operator**-0.24 * sharpness**-0.13
    second *= noise**-0.69 * roughness**-0.82 * darkness**-0.39
    first = second * math.exp(0.36) * in_prox**-0.64 * in_operator**-0.22 * sharpness**-0.65
    positivity = data * math.exp(-3.26) * lam**0.11 * noise**0.73 * darkness**0.92
    return Penalties((scale * data, scale * first, scale * second, scale * positivity), _RELAXATION)
