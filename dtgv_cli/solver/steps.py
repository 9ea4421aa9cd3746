"""One iteration of ADMM, in array code that runs on any device. With the over-relaxation r, for each constraint:

    target = r Hx + (1 − r) z + μ        z = prox(target)        μ = target − z        x = (Σ ρ HᵀH)⁻¹ Σ Hᵀ ρ (z − μ)

solver/compiled/ does the same on the CPU, many times faster.
"""

import copy
import math
from collections.abc import Callable

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.arrays.space import Array, ArraySpace
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.constraints import Penalties, Step, has_consensus
from dtgv_cli.solver.splittings import BLURRED, CURVATURE, GRADIENT, IMAGE, Variables, splitting_of


class ArraySteps:
    """Its arrays stay on their device. An iteration sends back only the three numbers of its `Step`."""

    def __init__(self, problem: Problem, space: ArraySpace) -> None:
        self._problem, self._space, self._xp = problem, space, space.xp
        self._splitting = splitting_of(problem, space)
        self._z: Variables = {}
        self._mu: Variables = {}
        self._has_new_norm = False
        # A volume's Au is relaxed only in the image, so that the compiled kernels need no state for its padding.
        self._is_relaxed: dict = {}
        if problem.grid.dims == 3:
            self._is_relaxed[BLURRED] = space.put(problem.grid.filled(1.0, tuple(self._splitting.blurred.shape)))

    def set_problem(self, problem: Problem, restarts: bool) -> None:
        self._has_new_norm = not restarts and problem.regulariser is not self._problem.regulariser
        self._problem = problem
        self._splitting.set_problem(problem, restarts)
        if restarts:
            self._z = {c: z for c, z in self._z.items() if c not in (GRADIENT, CURVATURE)}

    def step(self, held: Penalties, penalties: Penalties) -> Step:
        splitting, z, mu, rho = self._splitting, self._z, self._mu, penalties.rho
        hx, before = splitting.apply_h(), splitting.v

        # A constraint that has no z yet starts from z = Hx and μ = 0.
        targets = dict(hx)
        for c in list(z):
            excess = (held.relaxation - 1) * self._is_relaxed.get(c, 1)
            targets[c] = hx[c] + excess * (hx[c] - z.pop(c)) + mu.pop(c)
        z.update(splitting.z_step(targets, held))
        # A new ρ comes in after the prox, where the multiplier ρμ is a true subgradient that is worth keeping.
        mu.update({c: held.rho[c] / rho[c] * (targets.pop(c) - z[c]) for c in hx})
        if self._has_new_norm and self._problem.grid.dims == 3:
            # The prox has cut the last norm's multipliers back to this one's bounds. z must not leap by their excess.
            z[CURVATURE], self._has_new_norm = hx[CURVATURE], False
        counted = (BLURRED, IMAGE) if has_consensus(self._problem) else hx
        residual = sum(self._squared_norm(hx[c] - z[c]) for c in counted)
        del hx

        splitting.x_step({c: rho[c] * (z[c] - mu[c]) for c in z}, rho)

        # ε cancels in the change of u = v²/4 − ε.
        now, before = (v**2 / 4 if self._problem.regulariser.square_root else v for v in (splitting.v, before))
        squares = self._xp.stack([self._squared_norm(now - before), self._squared_norm(before), residual])
        return Step(*map(math.sqrt, self._space.get(squares).tolist()))

    def penalised(self, region: Region) -> np.ndarray:
        return self._space.get(self._splitting.v[*region, ...])

    def vector_field(self) -> np.ndarray | None:
        return None if self._splitting.w is None else self._space.get(self._splitting.w)

    def blurred(self) -> np.ndarray:
        return self._space.get(self._splitting.blurred[self._problem.grid.inside])

    def predicted(self) -> np.ndarray:
        u = self._problem.regulariser.image_of(self._xp, self._splitting.v)
        return self._space.get(self._splitting.blur.forward(u)[self._problem.grid.inside])

    def moments(self) -> tuple[float, float]:
        u = self._problem.regulariser.image_of(self._xp, self._splitting.v[self._problem.grid.inside])
        return float(self._xp.sum(u)), float(self._xp.sum(u**2))

    def saved(self) -> Callable[[], None]:
        """No step writes into an array, so shallow copies keep the state."""
        state = copy.copy(self._splitting), dict(self._z), dict(self._mu)

        def put_back() -> None:
            self._splitting, self._z, self._mu = (copy.copy(part) for part in state)  # type: ignore[assignment]

        return put_back

    def release(self) -> None:
        del self._z, self._mu

    def _squared_norm(self, values: Array) -> Array:
        return self._xp.sum(values[..., *self._problem.grid.inside] ** 2)
