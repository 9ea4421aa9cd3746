"""The ADMM loop, and when it stops. A back end takes the steps, and rho.py chooses their penalties."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.constraints import Constraint, Penalties, Step, Steps, has_consensus
from dtgv_cli.solver.rho import RESIDUAL_SLACK, adapted, penalties_for, settling

# A new problem takes so many iterations to reach v through the consensus step. Until then v may well stand still.
_CONSENSUS_DELAY = 6
# A volume settles under growing penalties, so the change that is left is jitter. It may be so many times the tolerance.
_JITTER_OF_VOLUMES = 1.8
# By this iteration the image is much brighter than its start, so ρ is chosen again.
_REBALANCE_AT = 4


@dataclass(frozen=True)
class StoppingRule:
    """Without `contrast`, it is the paper's: the change of u, relative to u, is below the tolerance.

    That change also gets small when a solve merely stalls, and next to a large constant level. So with `contrast`,
    the norm of the image about its mean, both the change and the residual must be small against that.
    """

    contrast: float | None = None

    def error(self, step: Step) -> float:
        """What is held against the tolerance."""
        if self.contrast is None:
            return step.change / max(step.size, 1e-300)
        return max(step.change, step.residual / RESIDUAL_SLACK) / self.contrast


class Admm:
    """One observation, solved for one problem after another. Each run starts where the last one ended."""

    def __init__(self, problem: Problem, steps: Steps) -> None:
        self.problem, self.steps, self.iterations = problem, steps, 0
        self._held: Penalties | None = None
        self._spread = problem.statistics.spread
        self._brightness, self._measured_at = 1.0, -1

    def run(self, problem: Problem, after_step: Callable[[float], None] | None = None) -> tuple[list[float], bool]:
        """The error after each iteration, and whether the last met the tolerance.

        `after_step` is told the share done.
        """
        schedule, done, errors = problem.schedule, 0.0, list[float]()
        penalties = self._penalties(problem)
        self._set_problem(problem, penalties)
        rule = self._stopping_rule()
        least = min(_CONSENSUS_DELAY, schedule.max_iter) if has_consensus(problem) else 1
        for iteration in range(1, schedule.max_iter + 1):
            step = self.step(penalties.times(settling(problem, iteration)))
            errors.append(rule.error(step))
            if after_step:
                # The error falls about as the square of the iterations.
                by_error = math.sqrt(schedule.tol / max(errors[-1], schedule.tol, 1e-300))
                done = max(done, iteration / schedule.max_iter, by_error)
                after_step(done)
            if errors[-1] < schedule.tol and iteration >= least:
                return errors, True
            if self.iterations == _REBALANCE_AT:
                penalties = self._penalties(problem)
            elif schedule.rho is None:
                penalties = adapted(penalties, problem, step, errors)
        return errors, False

    def step(self, penalties: Penalties) -> Step:
        step = self.steps.step(self._held or penalties, penalties)
        self._held, self.iterations = penalties, self.iterations + 1
        return step

    def saved(self) -> Callable[[], "Admm"]:
        """A function that gives the solver back as it is now, however far it has gone since."""
        now, put_back = copy.copy(self), self.steps.saved()

        def restored() -> Admm:
            now.steps.set_problem(now.problem, restarts=True)
            put_back()
            return copy.copy(now)

        return restored

    def _set_problem(self, problem: Problem, penalties: Penalties) -> None:
        """x and the multipliers ρμ stay, as far as they keep their meaning."""
        before, now = (one.regulariser.derivative_matrix() for one in (self.problem, problem))
        restarts = self._held is None or not np.array_equal(before, now)
        if self._held:
            rho = np.array(self._held.rho)
            if has_consensus(problem):
                # The data's multiplier is λ (1 − b / Au). Under a lower λ it must fall, or it would throw the dark
                # parts far. In a volume the other multipliers balance it, and fall alike.
                rho[: None if problem.grid.dims == 3 else 1] *= min(problem.lam / self.problem.lam, 1)
            for constraint in (Constraint.GRADIENT, Constraint.CURVATURE) if restarts else ():
                rho[constraint] = penalties.rho[constraint]
            self._held = replace(self._held, rho=tuple(rho.tolist()))
        self.problem = problem
        self.steps.set_problem(problem, restarts)

    def _penalties(self, problem: Problem) -> Penalties:
        if problem.schedule.rho is None and has_consensus(problem) and self._measured_at != self.iterations:
            self._measure()
        return penalties_for(problem, self._brightness)

    def _measure(self) -> None:
        """A deconvolved image is far brighter and more varied than its data, and ρ and the tolerance follow that."""
        problem, self._measured_at = self.problem, self.iterations
        size, level = problem.data.b.size, problem.schedule.rho_level
        first, second = (total / level**power for power, total in enumerate(self.steps.moments(), 1))
        self._brightness = second / first if first > 0 else 1.0
        # With a missing cone the mean is as uncertain as the rest.
        mean = 0.0 if problem.blur.has_missing_cone else first / size
        self._spread = max(self._spread, math.sqrt(max(second / size - mean**2, 0)))

    def _stopping_rule(self) -> StoppingRule:
        problem = self.problem
        if problem.schedule.rho is not None:
            return StoppingRule()
        contrast = min(self._spread, problem.schedule.most_contrast) * math.sqrt(problem.data.b.size)
        return StoppingRule(contrast * (_JITTER_OF_VOLUMES if problem.grid.dims == 3 else 1))
