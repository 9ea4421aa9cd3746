"""The problem and its splitting. The rest of the solver uses these symbols.

    minimise  λ Σ weight · KL(Au + γ, b)  +  α0 ‖∇̃u − w‖₂,₁  +  α1 ‖Ẽw‖₂,₁    over u ≥ 0 and w

ADMM splits it as z = Hx, with x = (u, w), in four blocks:

    z1 = Au        z2 = ∇̃u − w        z3 = Ẽw        z4 = u

One angle θ lives in the operators: ∇̃ = M∇ with M = diag(1, a) R(θ). A field θ(x) would make HᵀH differ from pixel
to pixel, so there the operators stay plain and the norms become ‖M z2‖ and ‖M z3 Mᵀ‖. For constant θ the two agree.

The paper's stencil is backward differences. The centred stencil holds w = ∇̃u, so that x = u, z2 = 0, and z3 is the
Hessian of u.
"""

import math
from dataclasses import dataclass

import numpy as np

# The planes of x and of the right-hand side. Aᵀ is applied to the first in the x-step.
AU, U, W1, W2 = range(4)
# A factor on the regulariser in the padding. A fibre that leaves the image must not bend to meet the opposite border.
PADDING_WEIGHT = 0.05


@dataclass(frozen=True)
class Data:
    """The observation on the periodic grid. Its type, float32 or float64, is the precision of the solve."""

    b: np.ndarray
    weight: np.ndarray
    psf: np.ndarray
    gamma: float
    image_shape: tuple[int, int]
    """The top left part of the grid that is image. The rest is padding, which the stopping rules ignore."""


@dataclass(frozen=True)
class Regulariser:
    """DTGV² along `theta`, in radians counter-clockwise from the x axis as displayed."""

    alpha0: float
    alpha1: float
    theta: float = 0.0
    a: float = 1.0
    field: np.ndarray | None = None
    """cos θ, sin θ, a, and a factor on α0 and α1, for each pixel. `theta` is then unused, and `a` a typical value."""

    def operator_matrix(self) -> np.ndarray:
        """M, such that ∇̃ = M (Dx, Dy)."""
        if self.field is not None:
            return np.eye(2)
        cos, sin = math.cos(self.theta), math.sin(self.theta)
        return np.array([[cos, -sin], [self.a * sin, self.a * cos]])

    def tensor_matrix(self) -> np.ndarray:
        """What z ↦ M z Mᵀ does to a symmetric z that is stored as (z11, √2 z12, z22)."""
        (p, q), (r, s) = self.operator_matrix()
        root = math.sqrt(2)
        return np.array(
            [[p * p, root * p * q, q * q], [root * p * r, p * s + q * r, root * q * s], [r * r, root * r * s, s * s]]
        )


@dataclass(frozen=True)
class Penalties:
    """ρ for each block of z, and the over-relaxation, which is 1 for plain ADMM and must stay below 2."""

    rho: tuple[float, ...]
    relaxation: float = 1.0
