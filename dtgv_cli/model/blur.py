"""The blur A. A new kind needs only its reach, and an operator with a forward and an adjoint product.

Everything else here has a default. solver/blurs/ holds the kinds that dtgv has, with their exact inverses.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from dtgv_cli.arrays.space import Array, ArraySpace
from dtgv_cli.model.grid import Grid

# Conjugate gradients start from their last answer, and stop once its residual has fallen to this share.
_CG_REDUCTION = 0.03
_MOST_CG_STEPS = 40


class BlurOperator(ABC):
    """A on one grid, for the arrays of one space. Au has the grid's shape, but may end with the image's last plane."""

    def __init__(self, grid: Grid, space: ArraySpace) -> None:
        self.grid, self.space = grid, space
        self._last_solution: Array | None = None

    @abstractmethod
    def forward(self, u: Array) -> Array:
        """Au."""

    @abstractmethod
    def adjoint(self, blurred: Array) -> Array:
        """Aᵀ of an array that has the shape of Au."""

    def solve(self, of_blurred: Array, of_image: Array, rho: float, shift: float | Array) -> tuple[Array, Array]:
        """u and Au, where (ρ AᵀA + G) u = Aᵀ `of_blurred` + `of_image`.

        G is the number `shift`, or the periodic convolution with that positive half spectrum. This default is the
        method of preconditioned conjugate gradients. An operator with an exact inverse overrides it.
        """
        space, xp = self.space, self.space.xp

        def filtered(array: Array, symbol: float | Array) -> Array:
            return array * symbol if isinstance(symbol, float) else space.filtered(array, symbol)

        def normal(array: Array) -> Array:
            return rho * self.adjoint(self.forward(array)) + filtered(array, shift)

        u = xp.zeros_like(of_image) if self._last_solution is None else self._last_solution
        residual = self.adjoint(of_blurred) + of_image - normal(u)
        # The preconditioner is the exact inverse for no blur.
        direction = preconditioned = filtered(residual, 1 / (rho + shift))
        first = size = float(xp.sum(residual * preconditioned))
        for _ in range(_MOST_CG_STEPS):
            if size <= _CG_REDUCTION**2 * first:
                break
            image_of_direction = normal(direction)
            step = size / float(xp.sum(direction * image_of_direction))
            u, residual = u + step * direction, residual - step * image_of_direction
            preconditioned = filtered(residual, 1 / (rho + shift))
            size, before = float(xp.sum(residual * preconditioned)), size
            direction = preconditioned + size / before * direction
        self._last_solution = u
        return u, self.forward(u)


class Blur(ABC):
    """A on any grid, for a whole frame or a part of one."""

    @property
    @abstractmethod
    def reach(self) -> tuple[int, ...]:
        """How many pixels it carries light along each axis."""

    @abstractmethod
    def operator(self, grid: Grid, space: ArraySpace) -> BlurOperator: ...

    @property
    def padding(self) -> tuple[int, ...]:
        """How many pixels along each axis keep the light of one border from wrapping around to the other."""
        return tuple(2 * reach for reach in self.reach)

    @property
    def has_missing_cone(self) -> bool:
        """Whether light from far out of focus reaches the image, as in a widefield microscope."""
        return False

    @property
    def most_planes(self) -> float:
        """A deeper stack is cut into blocks, because the blur's cost for each voxel grows with the depth."""
        return math.inf

    def stored_reals(self, grid_shape: tuple[int, ...]) -> int:
        """How many real numbers its operator keeps, beyond a spectrum."""
        return 0

    def part(self, first_plane: int) -> "Blur":
        """For the part of a stack that begins at this plane. Only a blur that changes with depth needs it."""
        return self

    def binned(self, bins: tuple[int, ...]) -> "Blur":
        """For voxels that are each the mean of a box of so many. Only a blur with a missing cone needs it."""
        raise NotImplementedError(f"{type(self).__name__} has a missing cone, and so must define `binned`")

    def as_kernel(self) -> np.ndarray | None:
        """A shortcut for the compiled back end: the kernel, if A is a convolution."""
        return None

    def compiled(self, grid: Grid, transform: Any) -> Any:
        """A shortcut for the compiled back end: a `CompiledOperator`, if there is one."""
        return None
