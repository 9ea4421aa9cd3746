"""The problem and its splitting. The rest of the solver uses these symbols.

    minimise  λ Σ weight · KL(Au + γ, b)  +  α0 ‖∇̃u − w‖₂,₁  +  α1 ‖Ẽw‖₂,₁    over u ≥ 0 and w

ADMM splits it as z = Hx, with x = (u, w), in four blocks:

    z1 = Au        z2 = ∇̃u − w        z3 = Ẽw        z4 = u

One angle θ lives in the operators: ∇̃ = M∇ with M = diag(1, a) R(θ). A field θ(x) would make HᵀH differ from pixel
to pixel, so there the operators stay plain and the norms become ‖M z2‖ and ‖M z3 Mᵀ‖. For constant θ the two agree.

The paper's stencil is backward differences. The centred stencil holds w = ∇̃u, so that x = u, z2 = 0, and z3 is the
Hessian of u.

A volume has the centred stencil alone. For a fibre along the unit vector t, M = t tᵀ + a (I − t tᵀ), in the norm.

The root penalty takes the Hessian of v = 2√(u + ε). It follows the light by itself, and makes a dark moat expensive.
Then x = (u, v), and a tie takes the place of u ≥ 0:

    z1 = Au        z3 = ∇²v        (z4, z5) = (u, v), held to z4 = z5²/4 − ε ≥ 0

The x-step falls in two: one for u that knows no regulariser, and one for v that knows no blur. So the blur need not be
a convolution. For that reason a volume is split in this way under the linear penalty too, with the tie z4 = z5 ≥ 0.

Under cones the data hardly say how coarse light is shared between planes (the missing cone), and the Hessian hardly
holds it. So one more term, κ/2 Σ (v − v̄)² over the image, prefers an even specimen, and makes the minimiser a definite
one. It is part of the tie.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dtgv_cli.solver.transform import Buffer, Transform

# The planes of x and of the right-hand side. Aᵀ is applied to the first in the x-step.
AU, U, W1, W2 = range(4)
# A factor on the regulariser in the padding. A fibre that leaves the image must not bend to meet the opposite border.
PADDING_WEIGHT = 0.05
# ε, where the bright parts lie near 1. Without it the penalty would be infinitely steep in the dark.
ROOT_FLOOR = 0.05


class Operator(Protocol):
    """A, on one grid."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of Au."""

    def forward(self, u: Buffer, au: Buffer) -> None: ...

    def adjoint(self, au: Buffer, u: Buffer) -> None: ...

    def solve(self, au: Buffer, u: Buffer, rho1: float, rho4: float) -> None:
        """In place: from r1 and r4 to Au and u, where (ρ1 AᵀA + ρ4) u = Aᵀ r1 + r4."""


class Blur(Protocol):
    """A, on any grid: a `Convolution` or `Rings`."""

    @property
    def reach(self) -> tuple[int, ...]:
        """How far it carries light along each axis."""

    @property
    def has_missing_cone(self) -> bool:
        """Whether light from far out of focus reaches the image, as in a widefield microscope."""

    def part(self, first_plane: int) -> "Blur":
        """For a part of the stack that begins at this plane."""

    def binned(self, bins: tuple[int, ...]) -> "Blur":
        """For voxels that are each the mean of a box of so many."""

    def on(self, transform: Transform, image_shape: tuple[int, ...]) -> Operator: ...


@dataclass(frozen=True)
class Data:
    """The data term. The type of b, float32 or float64, is the precision of the solve."""

    b: np.ndarray
    weight: np.ndarray
    """Below 0 where b is only a lower bound, as at a saturated pixel. Its size is then the weight."""
    blur: Blur
    gamma: float | np.ndarray
    """In a volume it may differ from voxel to voxel, and the weight may have the size 1 along z and y."""
    grid: tuple[int, ...]
    """The periodic grid of u. The image is its first part along each axis, and the rest is padding, with no data."""


@dataclass(frozen=True)
class Regulariser:
    """DTGV² along `theta`, in radians counter-clockwise from the x axis as displayed."""

    alpha0: float
    alpha1: float
    theta: float = 0.0
    a: float = 1.0
    field: np.ndarray | None = None
    """cos θ, sin θ, a, and a factor on α0 and α1, for each pixel. `theta` is then unused, and `a` a typical value.

    A volume always has one: t_z, t_y, t_x, a and that factor, for equal cells that cover the image.
    """
    z_scale: float | None = None
    """In a volume, a factor on each derivative along z."""
    evenness: tuple[float, float] = (0.0, 0.0)
    """κ and v̄, in a volume."""
    strength: float = 1.0
    """A typical value of the field's factor."""

    def operator_matrix(self) -> np.ndarray:
        """M, such that ∇̃ = M (Dx, Dy), or M (Dx, Dy, Dz)."""
        if self.z_scale is not None:
            return np.diag([1, 1, self.z_scale])
        if self.field is not None:
            return np.eye(2)
        cos, sin = math.cos(self.theta), math.sin(self.theta)
        return np.array([[cos, -sin], [self.a * sin, self.a * cos]])

    def tensor_matrix(self) -> np.ndarray:
        """What z ↦ M z Mᵀ does to a symmetric z that is stored as in `tensor_entries`."""
        m = self.operator_matrix()
        entries = tensor_entries(len(m))
        return np.array(
            [[p * q * (m[i, k] * m[j, n] + m[i, n] * m[j, k]) / 2 for k, n, q in entries] for i, j, p in entries]
        )


def tensor_entries(dims: int) -> list[tuple[int, int, float]]:
    """Row, column and factor of what is stored of a symmetric matrix: (z11, √2 z12, z22) in 2-D. That keeps norms."""
    pairs = itertools.combinations_with_replacement(range(dims), 2)
    return [(i, j, 1.0 if i == j else math.sqrt(2)) for i, j in pairs]


@dataclass(frozen=True)
class Penalties:
    """ρ for each block of z, four or five, and the over-relaxation, which is 1 for plain ADMM and must stay below 2."""

    rho: tuple[float, ...]
    relaxation: float = 1.0
