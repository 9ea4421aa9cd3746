"""The proximal maps of the data term and of the plain norms, for one pixel.

They have no branch that a compiler cannot turn into a select, so that loops over them vectorise.
`real` is float32 or float64: a bare Python constant would promote the arithmetic to float64.
"""

import math
from typing import Any

from dtgv_cli.solver.jit import formula

_TINY = 1e-30


@formula
def kl(real: Any, v: float, b: float, gamma: float, k: float) -> float:
    """argmin k (z + γ − b log(z + γ)) + (z − v)²/2: the larger root of a quadratic, or v where k = 0."""
    p = v + gamma - k
    half_sum = real(0.5) * (abs(p) + math.sqrt(p * p + real(4) * k * b))
    # For p < 0 the usual form of the root cancels.
    root = half_sum if p > 0 else k * b / max(half_sum, real(_TINY))
    return root - gamma if k > 0 else v


@formula
def shrink_factor(real: Any, squared_norm: float, c: float) -> float:
    """argmin c ‖z‖ + ‖z − v‖²/2 is v times this."""
    return real(1) - c / max(math.sqrt(squared_norm), c)
