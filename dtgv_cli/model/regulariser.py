"""The regulariser: a norm of second derivatives that is strict along the fibres and lenient across them.

With the centred stencil it is α1 Σ c ‖M ∇²v Mᵀ‖, where v is the image u or its square root 2√(u + ε). For a fibre along
the unit vector t, M = t tᵀ + a (I − t tᵀ) shrinks what lies across it by the anisotropy a.

With the paper's stencil it is DTGV², α0 Σ c ‖M (∇u − w)‖ + α1 Σ c ‖M Ew Mᵀ‖, where E is the symmetrised gradient.

M can stand in two places, with the same minimiser. A plane's one angle goes into the differences, as in the paper. A
field would make those differ from pixel to pixel, and so goes into the norm, as does any direction in a volume.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from dtgv_cli.arrays.space import Array, ArraySpace
from dtgv_cli.model.differences import gradient, hessian, symmetrised_gradient
from dtgv_cli.model.grid import Grid

# The factor c in the padding is so low that a fibre which leaves the image does not bend to meet the opposite border.
PADDING_WEIGHT = 0.05
# This is ε, in the intensity scale. Without it the square-root penalty would be infinitely steep in the dark.
ROOT_FLOOR = 0.05


class LocalNorm(NamedTuple):
    """t, a and c, for equal cells that cover the image."""

    tangent: Array
    anisotropy: Array
    weight: Array


class DirectionField(Protocol):
    """The direction of the fibres in each cell of an image."""

    @property
    def azimuth(self) -> np.ndarray:
        """In radians, counter-clockwise from the x axis as displayed."""

    def local_norm(self, anisotropy: float) -> LocalNorm: ...

    def typical(self, anisotropy: float) -> tuple[float, float]:
        """Typical values of a and of c in `local_norm`."""


@dataclass(frozen=True)
class Regulariser:
    alpha0: float
    alpha1: float
    centred: bool = True
    square_root: bool = False
    direction: str = "none"
    """With none, M is I. With local it follows `field`, and with any other word `tangent`."""
    anisotropy: float = 1.0
    tangent: tuple[float, ...] = (0.0, 1.0)
    """The image's one direction, as a unit vector along the array's axes."""
    field: DirectionField | None = None
    z_scale: float = 1.0
    """A factor on each derivative along z."""

    @property
    def needs_field(self) -> bool:
        return self.direction == "local" and self.field is None

    @property
    def followed_field(self) -> DirectionField | None:
        return self.field if self.direction == "local" else None

    def derivative_matrix(self) -> np.ndarray:
        """The part of M that goes into the differences."""
        if len(self.tangent) == 3:
            return np.diag([self.z_scale, 1, 1])
        if self.direction in ("none", "local"):
            return np.eye(2)
        t_y, t_x = self.tangent
        return np.array([[self.anisotropy * t_x, -self.anisotropy * t_y], [t_y, t_x]])

    def local_norm(self) -> LocalNorm | None:
        """The part of M that goes into the norm, and c. None stands for the Euclidean norm."""
        if self.needs_field:
            raise ValueError("a local direction has no field yet; `solve` finds one, and returns the problem with it")
        if self.followed_field:
            return self.followed_field.local_norm(self.anisotropy)
        if len(self.tangent) == 2 or self.direction == "none":
            return None
        one_cell = np.ones((1, 1, 1))
        return LocalNorm(np.multiply.outer(self.tangent, one_cell), self.anisotropy * one_cell, one_cell)

    def norm_on(self, grid: Grid, space: ArraySpace) -> LocalNorm:
        """`local_norm` at every point of the grid. Where the norm is Euclidean, only the weight is not None."""
        weight, local = space.put(grid.filled(1.0, outside=PADDING_WEIGHT)), self.local_norm()
        if local is None:
            return LocalNorm(None, None, weight)
        arrays = [space.put(values) for values in local]
        for axis, cells in enumerate(grid.cells(local.weight.shape), -grid.dims):
            arrays = [space.xp.take(values, space.put(cells), axis=values.ndim + axis) for values in arrays]
        return LocalNorm(arrays[0], arrays[1], weight * arrays[2])

    def penalised(self, u: np.ndarray) -> np.ndarray:
        """v, from u."""
        return 2 * np.sqrt(u + ROOT_FLOOR) if self.square_root else u

    def image_of(self, xp: Any, v: Array) -> Array:
        """u, from v."""
        if not self.square_root:
            return v
        # A volume is large, so these steps work in place.
        u = xp.clip(v, 0.0, None)
        u *= u
        u /= 4
        u -= ROOT_FLOOR
        return xp.clip(u, 0.0, None)

    def value(self, grid: Grid, u: np.ndarray, w: np.ndarray | None = None) -> float:
        """For arrays on the whole grid. Only the paper's stencil has the vector field w."""
        m, norm = self.derivative_matrix(), self.norm_on(grid, ArraySpace(np.dtype(np.float64)))

        def total(z: np.ndarray) -> float:
            indices = tuple(range(z.ndim - grid.dims))
            for axis in indices if norm.tangent is not None else ():
                t = np.expand_dims(norm.tangent, [other for other in indices if other != axis])
                along = t * np.sum(t * z, axis, keepdims=True)
                z = along + norm.anisotropy * (z - along)
            return float(np.sum(norm.weight * np.sqrt(np.sum(z**2, indices))))

        if self.centred:
            return self.alpha1 * total(hessian(np, self.penalised(u), m))
        if w is None:
            raise ValueError("the paper's regulariser depends on its vector field; give the solution's w too")
        return self.alpha0 * total(gradient(np, u, m) - w) + self.alpha1 * total(symmetrised_gradient(np, w, m))


def z_scale_of(z_ratio: float) -> float:
    """The factor on derivatives along z. It is the root of the physical one, since coarse planes hold less detail."""
    return z_ratio**-0.5
