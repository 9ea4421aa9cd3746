"""The compiled `Steps`: a sweep does everything between the FFTs in one pass, and the x-step does the rest."""

import math
from collections.abc import Callable

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.compiled.backward import BackwardSweep
from dtgv_cli.solver.compiled.centred import CentredSweep
from dtgv_cli.solver.compiled.consensus import ConsensusStep
from dtgv_cli.solver.compiled.fourier import FourierStep
from dtgv_cli.solver.compiled.terms import COLUMNS, GAIN, LAG_RATE, RELAXATION, RESCALE, RHO, THRESHOLD, W1, U
from dtgv_cli.solver.compiled.volume import VolumeSweep
from dtgv_cli.solver.constraints import Constraint, Penalties, Step, has_consensus

# On fewer pixels than this, waking a thread costs more than it saves.
_PIXELS_PER_THREAD = 60_000
# The moments of a plane are summed over so many rows at a time, which keeps the temporaries in the cache.
_ROWS_AT_ONCE = 256


class CompiledSteps:
    def __init__(self, problem: Problem, threads: int) -> None:
        threads = max(1, min(threads, math.prod(problem.grid.shape) // _PIXELS_PER_THREAD))
        self._sweep: VolumeSweep | CentredSweep | BackwardSweep
        self._x_step: ConsensusStep | FourierStep
        self._w: np.ndarray | None = None
        if has_consensus(problem):
            self._x_step = ConsensusStep(problem, threads)
            self._sweep = (VolumeSweep if problem.grid.dims == 3 else CentredSweep)(problem, threads, self._x_step)
        else:
            self._sweep = sweep = (CentredSweep if problem.regulariser.centred else BackwardSweep)(problem, threads)
            sweep.x[U] = problem.start()
            self._x_step = FourierStep(problem, sweep.x, sweep.rhs, threads)
            self._x_step.start()
            self._w = None if problem.regulariser.centred else sweep.x[W1:]
        self._sweep.set_data(problem)
        self._problem, self._prepared_for = problem, tuple[float, ...]()
        self._blocks = np.ones((len(Constraint), COLUMNS), problem.data.b.dtype)

    def set_problem(self, problem: Problem, restarts: bool) -> None:
        if problem.data is not self._problem.data:
            self._sweep.set_data(problem)
        if restarts or problem.regulariser is not self._problem.regulariser:
            self._sweep.set_regulariser(problem, restarts)
        if restarts:
            self._blocks[[Constraint.GRADIENT, Constraint.CURVATURE], GAIN], self._prepared_for = 1, ()
        self._problem = problem

    def step(self, held: Penalties, penalties: Penalties) -> Step:
        problem, blocks, rho, last_rho = self._problem, self._blocks, np.array(penalties.rho), np.array(held.rho)
        if penalties.rho != self._prepared_for:
            self._x_step.prepare(problem, penalties.rho)
            self._prepared_for = penalties.rho
        weights = np.array([problem.lam, problem.regulariser.alpha0, problem.regulariser.alpha1, 0, 0])
        blocks[:, RHO], blocks[:, RELAXATION], blocks[:, LAG_RATE] = rho, penalties.relaxation, held.lag_rate
        blocks[:, THRESHOLD], blocks[:, RESCALE] = weights / last_rho, last_rho / rho
        residual = self._sweep.run(blocks, (problem.lam * problem.tikhonov.weight, problem.tikhonov.level))
        blocks[:, GAIN] = penalties.relaxation
        change, size = self._x_step.solve()
        return Step(change, size, math.sqrt(residual))

    def penalised(self, region: Region) -> np.ndarray:
        return self._x_step.v[region]

    def vector_field(self) -> np.ndarray | None:
        """The kernels have its components in the order x, y."""
        return None if self._w is None else self._w[::-1]

    def blurred(self) -> np.ndarray:
        return self._x_step.blurred[self._problem.grid.inside]

    def predicted(self) -> np.ndarray:
        return self._x_step.predicted()[self._problem.grid.inside]

    def moments(self) -> tuple[float, float]:
        v, first, second = self.penalised(self._problem.grid.inside), 0.0, 0.0
        for top in range(0, len(v), count := 1 if v.ndim == 3 else _ROWS_AT_ONCE):
            u = self._problem.regulariser.image_of(np, v[top : top + count])
            first, second = first + float(u.sum()), second + float(np.vdot(u, u))
        return first, second

    def saved(self) -> Callable[[], None]:
        arrays = [self._blocks, *self._sweep.arrays_of_state]
        copies = [array.copy() for array in arrays]

        def put_back() -> None:
            for array, values in zip(arrays, copies, strict=True):
                array[...] = values

        return put_back

    def release(self) -> None:
        del self._sweep
