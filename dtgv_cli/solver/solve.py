"""`solve`: from a Problem to its Solution. The final solve, the search, the fits and the checks all come through here.

A solve begins with a short pilot solve that has no direction. It shows how bright the restored image will be, which
the choice of ρ needs, and it gives the denoised image from which a local direction's field is estimated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.arrays.memory import return_freed_memory
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.admm import Admm
from dtgv_cli.solver.backends import Backend, CompiledBackend
from dtgv_cli.solver.constraints import has_consensus

# The pilot solve runs a fixed number of iterations, so that neighbouring blocks estimate the same direction field.
_PILOT_ITERATIONS = 8


@dataclass(frozen=True)
class Solution:
    """A view of the solver's state. A solve that resumes it overwrites its arrays."""

    problem: Problem
    """With the direction field that was found for it."""
    admm: Admm
    iterations: int = 0
    converged: bool = False

    @property
    def u(self) -> np.ndarray:
        """The image. It comes from v, which the regulariser has acted on. At the minimiser the two agree."""
        return self.problem.regulariser.image_of(np, self.problem.as_recorded(self.penalised))

    @property
    def penalised(self) -> np.ndarray:
        """v in the grid's image."""
        return self.admm.steps.penalised(self.problem.grid.inside)

    @property
    def blurred(self) -> np.ndarray:
        """What Au and the out-of-field light send to each pixel."""
        return self._with_out_of_field(self.admm.steps.blurred())

    def predicted(self) -> np.ndarray:
        """The same for the blur of `u` itself. Early in a solve Au is closer to the data, as its u may be negative."""
        return self._with_out_of_field(self.admm.steps.predicted())

    def on_grid(self) -> np.ndarray:
        """u with its padding."""
        return self.problem.regulariser.image_of(np, self.admm.steps.penalised(()))

    def objective(self) -> float:
        return self.problem.objective(self.on_grid(), self.admm.steps.vector_field())

    def checkpoint(self) -> Callable[[], "Solution"]:
        """A function that gives this solution back after others have resumed it. It keeps a copy of the state."""
        restored = self.admm.saved()
        return lambda: replace(self, admm=restored())

    def release(self) -> None:
        """Give back the memory that only a further solve would need."""
        self.admm.steps.release()

    def _with_out_of_field(self, blurred: np.ndarray) -> np.ndarray:
        data, blurred = self.problem.data, self.problem.as_recorded(blurred)
        if data.out_of_field is None:
            return blurred
        light = blurred + data.gamma
        light -= data.background
        return light


Observer = Callable[[Solution, float], None]
"""Is told after each iteration where the solve stands, and about what share of it is done."""


def solve(
    problem: Problem, backend: Backend | None = None, resume: Solution | None = None, observer: Observer | None = None
) -> Solution:
    """Minimise `problem.objective`. It may `resume` the solution of another problem with the same grid and blur."""
    backend, spent = backend or CompiledBackend(), 0
    is_first = resume is None and problem.schedule.rho is None and has_consensus(problem)
    if is_first or problem.regulariser.needs_field:
        resume = solve_pilot(problem, backend, resume, observer if problem.schedule.counts_pilot else None)
        problem, spent = resume.problem, resume.iterations * problem.schedule.counts_pilot
    admm = resume.admm if resume else Admm(problem, backend.steps(problem))
    remaining = replace(problem, schedule=replace(problem.schedule, max_iter=problem.schedule.max_iter - spent))
    errors, converged = admm.run(remaining, observer and (lambda done: observer(Solution(problem, admm), done)))
    return Solution(problem, admm, spent + len(errors), converged)


def solve_pilot(
    problem: Problem, backend: Backend, resume: Solution | None = None, observer: Observer | None = None
) -> Solution:
    """The solution's problem is the given one, with a field if it needs one."""
    schedule = problem.schedule
    # Of a small budget of iterations, the problem itself gets at least half.
    count = min(_PILOT_ITERATIONS, schedule.max_iter // 2) if schedule.counts_pilot else _PILOT_ITERATIONS
    pilot = problem.with_parameters(problem.parameters.isotropic)
    pilot = replace(pilot, schedule=replace(schedule, tol=0, max_iter=count, rho=None))
    admm = resume.admm if resume else Admm(pilot, backend.steps(pilot))
    admm.run(pilot, observer and (lambda _: observer(Solution(pilot, admm), 0.0)))
    if problem.regulariser.needs_field:
        problem = problem.with_field_of(Solution(pilot, admm).penalised, backend.threads)
        return_freed_memory()
    return Solution(problem, admm, count)
