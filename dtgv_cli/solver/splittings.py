"""The three ways in which a Problem is split, in array code. Each says what x and H are, and gives two steps of ADMM:

the z-step    z = argmin g(z) + Σ ρ/2 ‖z − target‖²      which falls into one prox for each term
the x-step    x = (Σ ρ HᵀH)⁻¹ Σ Hᵀ rhs                    which is diagonal in the spectrum, but for the blur
"""

from abc import ABC, abstractmethod

import numpy as np

from dtgv_cli.arrays.space import Array, ArraySpace, frequencies
from dtgv_cli.model import differences
from dtgv_cli.model.problem import Problem
from dtgv_cli.model.regulariser import ROOT_FLOOR
from dtgv_cli.solver import prox
from dtgv_cli.solver.constraints import Constraint, Penalties, has_consensus

BLURRED, GRADIENT, CURVATURE, IMAGE, PENALISED = Constraint
Variables = dict[Constraint, Array]
Rho = tuple[float, ...]


class Splitting(ABC):
    """It holds x, and Au beside it."""

    def __init__(self, problem: Problem, space: ArraySpace, start: np.ndarray) -> None:
        self.problem, self.space, self.xp = problem, space, space.xp
        self.blur = problem.operator(space)
        self.u = self.v = space.put(start)
        self.w: Array | None = None
        self.blurred = self.blur.forward(self.u)
        self._put_data()

    def set_problem(self, problem: Problem, restarts: bool) -> None:
        has_new_data, self.problem = problem.data is not self.problem.data, problem
        if has_new_data:
            self._put_data()
        self.norm = problem.regulariser.norm_on(problem.grid, self.space)
        if restarts:
            matrix = problem.regulariser.derivative_matrix()
            self.m = self.space.put(matrix)
            self.restart(matrix)

    @abstractmethod
    def restart(self, matrix: np.ndarray) -> None:
        """Precompute the spectrum of the regulariser's differences, which have this new matrix."""

    @abstractmethod
    def apply_h(self) -> Variables:
        """Hx."""

    @abstractmethod
    def z_step(self, targets: Variables, penalties: Penalties) -> Variables: ...

    @abstractmethod
    def x_step(self, rhs: Variables, rho: Rho) -> None: ...

    def data_prox(self, targets: Variables, rho: Rho) -> Array:
        weight = self.problem.lam / rho[BLURRED] * self._weight
        return prox.poisson(self.xp, targets[BLURRED], self._b, self._gamma, weight)

    def curvature_prox(self, targets: Variables, rho: Rho) -> Array:
        threshold = self.problem.regulariser.alpha1 / rho[CURVATURE]
        return prox.matrix_norm(self.xp, targets[CURVATURE], self.norm, threshold)

    def _put_data(self) -> None:
        """The padding has no weight."""
        data, grid, shape = self.problem.data, self.problem.grid, tuple(self.blurred.shape)
        self._b, self._weight = (self.space.put(grid.filled(values, shape)) for values in (data.b, data.weight))
        gamma = data.gamma
        self._gamma = self.space.put(grid.filled(gamma, shape)) if np.ndim(gamma) else float(gamma)


class HessianSplitting(Splitting):
    """A plane under the linear penalty with the centred stencil: x = u, and z = (Au, ∇²u, u)."""

    def restart(self, matrix: np.ndarray) -> None:
        self.hessian_power = differences.hessian_power(frequencies(self.problem.grid.shape), matrix, self.space.put)

    def apply_h(self) -> Variables:
        return {BLURRED: self.blurred, CURVATURE: differences.hessian(self.xp, self.u, self.m), IMAGE: self.u}

    def z_step(self, targets: Variables, penalties: Penalties) -> Variables:
        return {
            BLURRED: self.data_prox(targets, penalties.rho),
            CURVATURE: self.curvature_prox(targets, penalties.rho),
            IMAGE: self.xp.clip(targets[IMAGE], 0.0, None),
        }

    def x_step(self, rhs: Variables, rho: Rho) -> None:
        of_image = rhs[IMAGE] + differences.hessian_adjoint(self.xp, rhs[CURVATURE], self.m)
        shift = rho[CURVATURE] * self.hessian_power + rho[IMAGE]
        self.u, self.blurred = self.blur.solve(rhs[BLURRED], of_image, rho[BLURRED], shift)
        self.v = self.u


class ConsensusSplitting(HessianSplitting):
    """The default: x = (u, v), and z = (Au, ∇²v, u, v).

    The consensus step holds z4 and z5 to the coupling constraint z4 = z5²/4 − ε ≥ 0, or under the linear penalty to
    z4 = z5 ≥ 0. So the x-step falls in two: one for u that knows no regulariser, and one for v that knows no blur.
    """

    def __init__(self, problem: Problem, space: ArraySpace, start: np.ndarray) -> None:
        start = np.maximum(start, 0)
        super().__init__(problem, space, start)
        self.v = self._lagged = space.put(problem.regulariser.penalised(start))
        self._inside = space.put(problem.grid.filled(1.0))

    def apply_h(self) -> Variables:
        curvature = differences.hessian(self.xp, self.v, self.m)
        return {BLURRED: self.blurred, CURVATURE: curvature, IMAGE: self.u, PENALISED: self.v}

    def z_step(self, targets: Variables, penalties: Penalties) -> Variables:
        # The Tikhonov term and the target of z5 are both quadratics in z5, and add up to weight z5² − 2 pull z5.
        rho, kappa = penalties.rho, self.problem.lam * self.problem.tikhonov.weight * self._inside
        weight = (rho[PENALISED] + kappa) / rho[IMAGE]
        pull = (rho[PENALISED] * targets[PENALISED] + kappa * self.problem.tikhonov.level) / rho[IMAGE]
        if self.problem.regulariser.square_root:
            v = prox.square_root_consensus(self.xp, targets[IMAGE], weight, pull, self._lagged)
            u, self._lagged = v**2 / 4 - ROOT_FLOOR, self._lagged + penalties.lag_rate * (v - self._lagged)
        else:
            u = v = prox.linear_consensus(self.xp, targets[IMAGE], weight, pull)
        blurred, curvature = self.data_prox(targets, rho), self.curvature_prox(targets, rho)
        return {BLURRED: blurred, CURVATURE: curvature, IMAGE: u, PENALISED: v}

    def x_step(self, rhs: Variables, rho: Rho) -> None:
        self.u, self.blurred = self.blur.solve(rhs[BLURRED], rhs[IMAGE], rho[BLURRED], rho[IMAGE])
        of_v = rhs[PENALISED] + differences.hessian_adjoint(self.xp, rhs[CURVATURE], self.m)
        self.v = self.space.filtered(of_v, 1 / (rho[CURVATURE] * self.hessian_power + rho[PENALISED]))


class PaperSplitting(Splitting):
    """The paper's: x = (u, w), and z = (Au, ∇̃u − w, Ẽw, u).

    With d the spectrum of ∇̃, the x-step's block for w is ρ2 + ρ3 (|d|² + d dᴴ) / 2. It has the eigenvalue
    1/q = ρ2 + ρ3 |d|² along d, and 1/e = ρ2 + ρ3 |d|² / 2 across it. With s = dᴴ r_w, eliminating w leaves

        (ρ1 AᵀA + ρ4 + ρ2 ρ3 q |d|⁴) u = Aᵀ r1 + r_u + ρ2 q s        w = e r_w + q (ρ2 u − ρ3 e s / 2) d
    """

    def restart(self, matrix: np.ndarray) -> None:
        symbol = differences.gradient_symbol(frequencies(self.problem.grid.shape), matrix)
        self._d, self._power = self.space.put(symbol), self.space.put(np.sum(abs(symbol) ** 2, axis=0))
        self.w = differences.gradient(self.xp, self.u, self.m)

    def apply_h(self) -> Variables:
        return {
            BLURRED: self.blurred,
            GRADIENT: differences.gradient(self.xp, self.u, self.m) - self.w,
            CURVATURE: differences.symmetrised_gradient(self.xp, self.w, self.m),
            IMAGE: self.u,
        }

    def z_step(self, targets: Variables, penalties: Penalties) -> Variables:
        rho = penalties.rho
        threshold = self.problem.regulariser.alpha0 / rho[GRADIENT]
        return {
            BLURRED: self.data_prox(targets, rho),
            GRADIENT: prox.vector_norm(self.xp, targets[GRADIENT], self.norm, threshold),
            CURVATURE: self.curvature_prox(targets, rho),
            IMAGE: self.xp.clip(targets[IMAGE], 0.0, None),
        }

    def x_step(self, rhs: Variables, rho: Rho) -> None:
        xp, space, d, shape = self.xp, self.space, self._d, self.problem.grid.shape
        rho1, rho2, rho3, rho4, _ = rho
        q, e = 1 / (rho2 + rho3 * self._power), 1 / (rho2 + rho3 * self._power / 2)
        r_u = rhs[IMAGE] + differences.gradient_adjoint(xp, rhs[GRADIENT], self.m)
        r_w = differences.gradient_adjoint(xp, rhs[CURVATURE], self.m) - rhs[GRADIENT]
        r_w = xp.fft.rfftn(r_w, axes=(1, 2))
        s = xp.sum(xp.conj(d) * r_w, axis=0)
        r_u = r_u + space.from_spectrum(rho2 * q * s, shape)
        self.u, self.blurred = self.blur.solve(rhs[BLURRED], r_u, rho1, rho4 + rho2 * rho3 * q * self._power**2)
        w = e * r_w + q * (rho2 * space.spectrum(self.u) - rho3 * e * s / 2) * d
        self.v, self.w = self.u, xp.fft.irfftn(w, s=shape, axes=(1, 2))


def splitting_of(problem: Problem, space: ArraySpace) -> Splitting:
    if has_consensus(problem):
        return ConsensusSplitting(problem, space, problem.start())
    return (HessianSplitting if problem.regulariser.centred else PaperSplitting)(problem, space, problem.start())
