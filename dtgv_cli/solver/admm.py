"""The ADMM loop. The paper's algorithm and the default are settings of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from dtgv_cli.solver import operators, sweep
from dtgv_cli.solver.problem import Data, Penalties, Regulariser
from dtgv_cli.solver.spectrum import transfer_function
from dtgv_cli.solver.stopping import Step, Stop
from dtgv_cli.solver.sweep import AU, U, W1
from dtgv_cli.solver.x_step import XStep
from dtgv_cli.threads import map_threads, split

# On fewer pixels than this, waking a thread costs more than it saves.
_PIXELS_PER_THREAD = 60_000


@dataclass(frozen=True)
class Outcome:
    iterations: int
    converged: bool


class Admm:
    """One observation, solved for one model after another. Each solve starts where the last one ended."""

    def __init__(self, data: Data, start: np.ndarray, threads: int = 1) -> None:
        self.data = data
        self._real = data.b.dtype
        height, width = data.b.shape
        self._threads = max(1, min(threads, data.b.size // _PIXELS_PER_THREAD))
        self._x_step = XStep(data, self._threads)
        self._x = np.empty((4, height, width), self._real)
        self._x[U] = start
        blurred = scipy.fft.rfft2(self._x[U], workers=self._threads)
        blurred *= transfer_function(data.psf.astype(self._real), (height, width))
        self._x[AU] = scipy.fft.irfft2(blurred, (height, width), overwrite_x=True, workers=self._threads)
        self._state = np.zeros((7, height, width), self._real)
        self._rhs = np.empty_like(self._x)
        self._residuals = np.zeros(height)
        self._bands = split(height, self._threads)
        self._carry = np.zeros((len(self._bands), 4, 1, width), self._real)
        self._scratch = np.zeros((len(self._bands), *sweep.SCRATCH_SHAPE, width), self._real)
        self._blocks = np.zeros((4, 4), self._real)
        self._m = np.zeros(4, self._real)

    @property
    def u(self) -> np.ndarray:
        """The current image, on the whole grid. The next step overwrites it."""
        return self._x[U]

    @property
    def blurred(self) -> np.ndarray:
        """Au, likewise."""
        return self._x[AU]

    def set_model(self, lam: float, regulariser: Regulariser, penalties: Penalties) -> None:
        """Choose what the next steps minimise, keeping u and the multipliers ρμ."""
        blocks, m = self._blocks, np.array(regulariser.operator_matrix(), self._real)
        kept = blocks[:, sweep.RHO] / penalties.rho
        if not np.array_equal(m, self._m):
            # Other operators give w and its multipliers another meaning.
            self._m, kept[1:3] = m, 0
            operators.gradient[self._real](self._x[U], m, self._x[W1:])
        for planes, factor in zip(sweep.STATE_OF_BLOCK, kept, strict=True):
            self._state[planes] *= self._real.type(factor)
        blocks[:, sweep.GAIN] = 1 + kept * (blocks[:, sweep.GAIN] - 1)
        blocks[:, sweep.RHO] = penalties.rho
        blocks[:, sweep.RELAXATION] = penalties.relaxation
        blocks[:, sweep.THRESHOLD] = np.divide((lam, regulariser.alpha0, regulariser.alpha1, 0), penalties.rho)
        self._a, self._tied = regulariser.a, regulariser.tied
        self._field = np.empty((0, 0, 0), self._real)
        if isinstance(regulariser.theta, np.ndarray):
            self._field = np.empty((2, *regulariser.theta.shape), self._real)
            np.cos(regulariser.theta, out=self._field[0])
            np.sin(regulariser.theta, out=self._field[1])
        self._x_step.prepare(regulariser, penalties)

    def step(self) -> Step:
        """One iteration: z, then μ, then x."""
        map_threads(self._sweep_band, range(len(self._bands)), self._threads)
        for band, carry in zip(self._bands, self._carry, strict=True):
            self._rhs[:, band.start - 1] += carry[:, 0]
        self._carry.fill(0)
        self._blocks[:, sweep.GAIN] = self._blocks[:, sweep.RELAXATION]
        if self._tied:
            operators.add_adjoint[self._real](self._rhs[W1:], self._m, self._rhs[U])
        change, size = self._x_step.solve(self._rhs, self._x)
        if self._tied:
            operators.gradient[self._real](self._x[U], self._m, self._x[W1:])
        return Step(change, size, residual=float(np.sqrt(self._residuals[: self.data.image_shape[0]].sum())))

    def run(self, stop: Stop, after_step: Callable[[Step], None] | None = None) -> Outcome:
        for iteration in range(1, stop.max_iter + 1):
            step = self.step()
            if after_step is not None:
                after_step(step)
            if stop.error(step) < stop.tol:
                return Outcome(iteration, converged=True)
        return Outcome(stop.max_iter, converged=False)

    def _sweep_band(self, k: int) -> None:
        data, band = self.data, self._bands[k]
        sweep.sweep_rows[self._real](
            *(self._x, data.b, data.weight, data.gamma),
            *(self._m, self._field, self._a, self._tied, self._blocks),
            *(band.start, band.stop, data.image_shape[1]),
            *(self._state, self._rhs, self._carry[k], self._residuals, self._scratch[k]),
        )
