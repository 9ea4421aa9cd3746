"""The Problem: all that a result depends on. `Problem.objective` is what the solver minimises over u ≥ 0:

    λ Σ weight · KL(Au + γ, b)  +  R(u)  +  λ κ/2 Σ (v − v̄)²

b are the counts, A is the blur, γ the background, and KL the Poisson likelihood. R is the `Regulariser`, and v the
image that it penalises. The last term is `Tikhonov`'s, which only widefield stacks have. All are in the frame's
intensity scale.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from dtgv_cli.arrays.binning import enlarged
from dtgv_cli.arrays.space import ArraySpace
from dtgv_cli.camera.statistics import Statistics
from dtgv_cli.model.blur import Blur, BlurOperator
from dtgv_cli.model.grid import Grid
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.plane_field import plane_field
from dtgv_cli.model.regulariser import DirectionField, Regulariser
from dtgv_cli.model.shifts import Band, ShiftedOperator, Shifts
from dtgv_cli.model.volume_field import volume_field


@dataclass(frozen=True)
class DataTerm:
    """Its arrays broadcast to the image's shape. The type of b, float32 or float64, is the precision of the solve."""

    b: np.ndarray
    weight: np.ndarray
    """It is 0 where nothing was measured. Below 0, b is only a lower bound, and the weight is the absolute value."""
    background: float
    out_of_field: np.ndarray | None = None
    """The background plus the light that comes from beyond the grid."""
    rows_in_one: int = 1
    """That light is smooth, so it is kept with one row for so many of the image's."""

    @property
    def gamma(self) -> float | np.ndarray:
        if self.out_of_field is None:
            return self.background
        places = [np.arange(side) for side in self.b.shape]
        return enlarged(self.out_of_field, (1, self.rows_in_one, 1), places, periodic=False)

    @cached_property
    def measured_share(self) -> float:
        return int(np.count_nonzero(self.weight)) / self.weight.size

    def value(self, blurred: np.ndarray) -> float:
        b, weight = self.b.astype(np.float64), np.broadcast_to(self.weight, self.b.shape)
        expected = np.maximum(blurred + self.gamma, 0)
        expected = np.where(weight < 0, np.minimum(expected, b), expected)
        return float(np.sum(np.abs(weight[weight != 0]) * scipy.special.kl_div(b, expected)[weight != 0]))


class Tikhonov(NamedTuple):
    """κ and v̄ of a weak pull towards an even specimen.

    A widefield PSF has the same sum in every plane, so the data hardly say how coarse light is shared along z (the
    missing cone), and the Hessian hardly holds it either. This term makes the minimiser a definite one.
    """

    weight: float = 0.0
    level: float = 0.0


@dataclass(frozen=True)
class Schedule:
    """How far the solver goes, and by which way. A solve that stops early depends on both."""

    tol: float
    max_iter: int
    rho: tuple[float, ...] | None = None
    """A fixed ADMM penalty for each of the five constraints, which also selects the paper's stopping rule."""
    relaxation: float = 1.0
    """The over-relaxation that goes with a fixed `rho`."""
    rho_level: float = 1.0
    """ρ refers to data that are divided by this level. The paper divides by the maximum."""
    most_contrast: float = math.inf
    """A bound on the contrast of which `tol` is a share."""
    counts_pilot: bool = True


@dataclass(frozen=True)
class Problem:
    data: DataTerm
    blur: Blur
    grid: Grid
    lam: float
    regulariser: Regulariser
    start: Callable[[], np.ndarray]
    """It makes the first u, on the whole grid. A stored array would take the memory of one more copy of the image."""
    schedule: Schedule
    statistics: Statistics
    """Of b / `schedule.rho_level`. The choice of ρ and the stopping rule follow them."""
    tikhonov: Tikhonov = field(default_factory=Tikhonov)
    field_noise: float | None = None
    """Of a plane: the σ of the noise that a direction must stand clear of to be followed."""
    shifts: Shifts | None = None
    """The S that follows the blur, where rows or planes were measured beside their place."""
    band: Band | None = None
    """Where the planes of a stage scan lie on the grid. `data` holds them there."""

    def operator(self, space: ArraySpace) -> BlurOperator:
        blur = self.blur.operator(self.grid, space)
        return ShiftedOperator(blur, self.shifts) if self.shifts else blur

    def as_recorded(self, image: np.ndarray) -> np.ndarray:
        """From the grid's image to the voxels of the observation."""
        return self.band.unwound(image) if self.band else image

    def objective(self, u: np.ndarray, w: np.ndarray | None = None) -> float:
        """For a u on the whole grid. Only the paper's stencil has the vector field w."""
        u, inside = np.maximum(u, 0, dtype=np.float64), self.grid.inside
        blurred = self.operator(ArraySpace(u.dtype)).forward(u)[inside]
        unevenness = float(np.sum((self.regulariser.penalised(u[inside]) - self.tikhonov.level) ** 2))
        fit = self.data.value(blurred) + self.tikhonov.weight / 2 * unevenness
        return self.lam * fit + self.regulariser.value(self.grid, u, w)

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.lam, self.regulariser.direction, self.regulariser.anisotropy, self.grid.dims)

    def with_parameters(self, parameters: Parameters) -> Self:
        regulariser = replace(self.regulariser, direction=parameters.direction, anisotropy=parameters.anisotropy)
        return replace(self, lam=parameters.lam, regulariser=regulariser)

    def with_field_of(self, v: np.ndarray, threads: int = 1) -> Self:
        """With the direction field of a denoised image. That of the noisy image would cost up to 0.8 dB."""
        if self.grid.dims == 3:
            found: DirectionField = volume_field(v, self.regulariser.z_scale, threads)
        else:
            found = plane_field(v, threads, self.grid.is_periodic, self.field_noise)
        return replace(self, regulariser=replace(self.regulariser, field=found))
