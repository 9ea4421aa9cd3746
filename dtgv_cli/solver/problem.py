"""The problem and its splitting. The rest of the solver uses these symbols.

    minimise  λ Σ weight · KL(Au + γ, b)  +  α0 ‖∇̃u − w‖₂,₁  +  α1 ‖Ẽw‖₂,₁    over u ≥ 0 and w

ADMM splits it as z = Hx, with x = (u, w), in four blocks:

    z1 = Au        z2 = ∇̃u − w        z3 = Ẽw        z4 = u

One angle θ lives in the operators: ∇̃ = M∇ with M = diag(1, a) R(θ). A field θ(x) would make HᵀH differ from pixel
to pixel, so there the operators stay plain and the norms become ‖M z2‖ and ‖M z3 Mᵀ‖. For constant θ the two agree.
"""

import math
from dataclasses import dataclass

import numpy as np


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
    """DTGV² along `theta`: radians counter-clockwise from the x axis as displayed, one angle or one per pixel."""

    alpha0: float
    alpha1: float
    theta: float | np.ndarray = 0.0
    a: float = 1.0
    tied: bool = False
    """Hold w = ∇̃u, as α0 = ∞ would. That halves the FFTs and, for α0 ≥ 2 α1, hardly moves the minimiser."""

    def operator_matrix(self) -> tuple[float, float, float, float]:
        """M by rows, such that ∇̃ = M (Dx, Dy)."""
        if isinstance(self.theta, np.ndarray):
            return 1.0, 0.0, 0.0, 1.0
        cos, sin = math.cos(self.theta), math.sin(self.theta)
        return cos, -sin, self.a * sin, self.a * cos


@dataclass(frozen=True)
class Penalties:
    """ρ for each block of z, and the over-relaxation, which is 1 for plain ADMM and must stay below 2."""

    rho: tuple[float, float, float, float]
    relaxation: float = 1.0
