"""The constraints z = Hx by which ADMM splits a Problem, and what a back end must do with them.

    minimise g(z)   subject to   z = Hx

Each constraint is a block of rows of H. It has its own variable z, scaled multiplier μ and penalty ρ. splittings.py
says what x is, and which of the constraints each kind of problem has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Protocol

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.model.problem import Problem


class Constraint(IntEnum):
    BLURRED = 0
    """z1 = Au, for the data term."""
    GRADIENT = 1
    """z2 = ∇̃u − w, for the paper's first-order term."""
    CURVATURE = 2
    """z3 = ∇²v, or the paper's Ẽw, for the second-order term."""
    IMAGE = 3
    """z4 = u, for positivity."""
    PENALISED = 4
    """z5 = v, which the consensus step couples to z4."""


def has_consensus(problem: Problem) -> bool:
    """Whether u and v are separate variables. The square root needs that, and so does a blur that is no convolution."""
    return problem.regulariser.square_root or problem.grid.dims == 3


@dataclass(frozen=True)
class Penalties:
    """How boldly an iteration steps. None of this moves the minimiser."""

    rho: tuple[float, ...]
    """For each constraint."""
    relaxation: float = 1.0
    """The over-relaxation, which is 1 for the textbook's ADMM and must stay below 2."""
    lag_rate: float = 0.25
    """The share of its way that the lagged v of `square_root_consensus` goes in each iteration. A higher one lets peaks
    grow faster, and damps less.
    """

    def times(self, factors: tuple[float, ...]) -> "Penalties":
        return replace(self, rho=tuple(factor * rho for factor, rho in zip(factors, self.rho, strict=True)))


@dataclass(frozen=True)
class Step:
    """What one iteration did, as norms over the image without its padding."""

    change: float
    """‖u − previous u‖"""
    size: float
    """‖previous u‖"""
    residual: float
    """‖Hx − z‖. With a consensus step it counts the constraints on Au and u, which are in the image's unit."""


class Steps(Protocol):
    """The state of ADMM on one grid, and its iteration. Arrays come back as NumPy's; a step may overwrite them."""

    def set_problem(self, problem: Problem, restarts: bool) -> None:
        """Go on with another problem of the same grid and blur. It `restarts` the regulariser's constraints."""

    def step(self, held: Penalties, penalties: Penalties) -> Step:
        """One iteration: z, then μ, then x. The multipliers that are `held` belong to the last penalties."""

    def penalised(self, region: Region) -> np.ndarray:
        """v, which is u under the linear penalty."""

    def vector_field(self) -> np.ndarray | None:
        """The paper's w, on the whole grid."""

    def blurred(self) -> np.ndarray:
        """Au in the image."""

    def predicted(self) -> np.ndarray:
        """The blur of the image that v stands for. Au comes to that as the solve converges."""

    def moments(self) -> tuple[float, float]:
        """Σu and Σu² over the image."""

    def saved(self) -> Callable[[], None]:
        """A function that puts x, z and μ back to where they are now."""

    def release(self) -> None:
        """Give back the memory that only further steps would need."""
