"""The ADMM loop, and when it stops. The paper's algorithm and the default are settings of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.solver.backward import BackwardSweep
from dtgv_cli.solver.centred import CentredSweep
from dtgv_cli.solver.fourier import FourierStep
from dtgv_cli.solver.problem import Data, Penalties, Regulariser, U
from dtgv_cli.solver.rows import GAIN, RELAXATION, RESCALE, RHO, THRESHOLD
from dtgv_cli.solver.tied import Tied
from dtgv_cli.solver.volume import VolumeSweep

# On fewer pixels than this, waking a thread costs more than it saves.
_PIXELS_PER_THREAD = 60_000
# A solve that stalls gets higher penalties, only a few times, so that ADMM's proof of convergence still holds.
_RAISE_AT, _RAISE = (40, 70, 100, 150), 3
# The root's tie is not convex. Where ten iterations leave more than this share of the error, it is tightened.
_TIGHTEN_AT, _TIGHTEN, _LEAST_FALL = (25, 40, 55, 70, 90, 120, 160), 2, 0.8
# Where no image explains the data, u and v stay apart. So where the residual is this many times the change, ρ4 rises.
_BALANCE_AT, _MOST_APART = (10, 15, 20, 26, 32, 38, 46, 54), 1.5
# Under cones, once the detail is in place, light creeps between planes as fast as low penalties let it.
_LOOSEN_AT, _LOOSER = 13, (0.6, 1, 0.5, 0.5, 0.5)
# A new model takes so many iterations to reach v through the tie. Until then v may well stand still.
_TIED_DELAY = 6
# In a healthy solve the residual is up to this many times the change.
_RESIDUAL_SLACK = 5


@dataclass(frozen=True)
class Step:
    """What one iteration did, as norms over the image without its padding."""

    change: float
    """‖u − previous u‖"""
    size: float
    """‖previous u‖"""
    residual: float
    """‖Hx − z‖"""


@dataclass(frozen=True)
class Stop:
    """Without `contrast`, the paper's rule: the change of u, relative to u, is below `tol`.

    That change also gets small when a solve merely stalls, and next to a large constant level. So with `contrast`,
    the norm of the image about its mean, both the change and the residual must be small against that.
    """

    tol: float
    max_iter: int
    contrast: float | None = None

    def is_stalled(self, step: Step) -> bool:
        """Whether u has all but stopped while the constraints are still far from met, a sign of too low a ρ."""
        return self.contrast is not None and step.residual > 2 * _RESIDUAL_SLACK * step.change

    def error(self, step: Step) -> float:
        if self.contrast is None:
            return step.change / max(step.size, 1e-300)
        return max(step.change, step.residual / _RESIDUAL_SLACK) / self.contrast


@dataclass(frozen=True)
class Outcome:
    errors: list[float]
    """What was compared with the tolerance after each iteration."""
    converged: bool

    @property
    def iterations(self) -> int:
        return len(self.errors)


class Admm:
    """One observation, solved for one model after another. Each solve starts where the last one ended.

    `start` is u on the whole grid.
    """

    def __init__(
        self, data: Data, start: np.ndarray, *, centred: bool = False, root: bool = False, threads: int = 1
    ) -> None:
        self.data, self._real = data, data.b.dtype
        threads = max(1, min(threads, math.prod(data.grid) // _PIXELS_PER_THREAD))
        self._sweep: VolumeSweep | CentredSweep | BackwardSweep
        self._x_step: Tied | FourierStep
        if root or data.b.ndim == 3:
            self._x_step = Tied(data, start, root, threads)
            self._sweep = (VolumeSweep if data.b.ndim == 3 else CentredSweep)(data, threads, self._x_step)
        else:
            self._sweep = sweep = (CentredSweep if centred else BackwardSweep)(data, threads)
            sweep.x[U] = start
            self._x_step = FourierStep(data, sweep.x, sweep.rhs, threads)
            self._x_step.start()
        count = 5 if isinstance(self._x_step, Tied) else 4
        self._weights = np.zeros(count)
        self._blocks, self._last_rho, self._m = np.zeros((count, 5), self._real), np.zeros(count), np.zeros((2, 2))

    def u(self, region: tuple[slice, ...] = ()) -> np.ndarray:
        """The current image, or a region of the grid. The next step may overwrite it."""
        return self._x_step.image(region)

    def penalised(self, region: tuple[slice, ...]) -> np.ndarray:
        """What the regulariser sees, likewise: v where there is one, and else u."""
        return self._x_step.v[region] if isinstance(self._x_step, Tied) else self.u(region)

    @property
    def blurred(self) -> np.ndarray:
        """Au in the image, likewise."""
        return self._x_step.blurred[tuple(map(slice, self.data.b.shape))]

    def predict(self) -> np.ndarray:
        """The blur of `u()` itself. It costs a blur where u and v are tied, and comes to `blurred` as they converge."""
        return (
            self._x_step.predict()[tuple(map(slice, self.data.b.shape))]
            if isinstance(self._x_step, Tied)
            else self.blurred
        )

    def release(self) -> None:
        """Give back the memory that only further steps would need."""
        del self._sweep

    def set_model(self, lam: float, regulariser: Regulariser, penalties: Penalties) -> None:
        """Choose what the next steps minimise, keeping u and the multipliers ρμ."""
        blocks = self._blocks
        if not np.array_equal(regulariser.operator_matrix(), self._m):
            # Other operators give the regulariser's multipliers another meaning, so those start again.
            self._m, self._last_rho[1:3] = regulariser.operator_matrix(), 0
            self._sweep.set_operators(regulariser)
        if isinstance(self._x_step, Tied) and self._last_rho[0]:
            # The data's multiplier is λ (1 − b / Au). Kept as it is under a lower λ, it would throw the dark parts far.
            # In a volume the others balance it, and fall alike. A plane's search does better where they stay.
            self._last_rho[: 5 if self.data.b.ndim == 3 else 1] *= min(lam / self._weights[0], 1)
        fresh = self._last_rho == 0
        self._last_rho[fresh], blocks[fresh, GAIN] = np.array(penalties.rho)[fresh], 1
        self._weights = np.array([lam, regulariser.alpha0, regulariser.alpha1, 0, 0][: len(blocks)])
        self._field = np.empty((0, 0, 0), self._real) if regulariser.field is None else regulariser.field
        self._regulariser = regulariser
        if isinstance(self._sweep, VolumeSweep):
            self._sweep.evenness = regulariser.evenness
        self.set_penalties(penalties)

    def set_penalties(self, penalties: Penalties) -> None:
        """They change the way to the minimiser, and not the minimiser."""
        self._penalties, self._rho = penalties, np.array(penalties.rho)
        self._blocks[:, RHO], self._blocks[:, RELAXATION] = self._rho, penalties.relaxation
        self._x_step.prepare(self._regulariser, penalties)

    def step(self) -> Step:
        """One iteration: z, then μ, then x."""
        blocks = self._blocks
        blocks[:, THRESHOLD], blocks[:, RESCALE] = self._weights / self._last_rho, self._last_rho / self._rho
        self._sweep.run(blocks, self._field)
        blocks[:, GAIN], self._last_rho[:] = blocks[:, RELAXATION], self._rho
        change, size = self._x_step.solve()
        return Step(change, size, residual=float(np.sqrt(self._sweep.residuals[: len(self.data.b)].sum())))

    def run(self, stop: Stop, after_step: Callable[[float], None] | None = None) -> Outcome:
        """`after_step` is told about what fraction of the solve is done."""
        done, errors = 0.0, []
        least = min(_TIED_DELAY, stop.max_iter) if isinstance(self._x_step, Tied) else 1
        for iteration in range(1, stop.max_iter + 1):
            step = self.step()
            error = stop.error(step)
            errors.append(error)
            if after_step is not None:
                # The error falls about as the square of the iterations.
                done = max(done, iteration / stop.max_iter, math.sqrt(stop.tol / max(error, stop.tol, 1e-300)))
                after_step(done)
            if error < stop.tol and iteration >= least:
                return Outcome(errors, converged=True)
            if stop.contrast and (factors := self._adjustment(stop, step, errors)):
                rho = tuple(factor * rho for factor, rho in zip(factors, self._penalties.rho, strict=True))
                self.set_penalties(replace(self._penalties, rho=rho))
        return Outcome(errors, converged=False)

    def _adjustment(self, stop: Stop, step: Step, errors: list[float]) -> tuple[float, ...] | None:
        """A factor for each ρ, if they are to change after this step."""
        iteration = len(errors)
        if not isinstance(self._x_step, Tied):
            return (_RAISE,) * 4 if iteration in _RAISE_AT and stop.is_stalled(step) else None
        if iteration in _TIGHTEN_AT and errors[-1] > _LEAST_FALL * min(errors[-15:-10]):
            return 1, 1, 1, _TIGHTEN, _TIGHTEN
        are_apart = step.residual > _MOST_APART * step.change
        if iteration in (_BALANCE_AT if are_apart else (_LOOSEN_AT,)) and self.data.blur.has_missing_cone:
            return (1, 1, 1, _TIGHTEN, 1) if are_apart else _LOOSER
        return None
