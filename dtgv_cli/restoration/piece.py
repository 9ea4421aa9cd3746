"""A piece of an observation on the solver's grid: a whole plane, a tile, or a patch of the search."""

import math
from collections.abc import Callable

import numpy as np

from dtgv_cli.restoration.grid import data_on_grid, extend
from dtgv_cli.restoration.observation import Observation
from dtgv_cli.smoothing import smooth
from dtgv_cli.solver.admm import Admm, Outcome
from dtgv_cli.solver.penalties import balanced_penalties
from dtgv_cli.solver.problem import Penalties, Regulariser
from dtgv_cli.solver.stopping import Step, Stop


class Piece:
    """Each solve starts where the last one ended. With a `rho` it is the paper's plain ADMM, from u = b."""

    def __init__(
        self,
        observation: Observation,
        b: np.ndarray,
        known: np.ndarray,
        periodic: bool,
        rho: float | None = None,
        threads: int = 1,
        centred: bool = False,
    ) -> None:
        self._traits, self._rho, self._inside = observation.traits, rho, (slice(b.shape[0]), slice(b.shape[1]))
        self._contrast = observation.spread * math.sqrt(b.size)
        data = data_on_grid(b, known, observation.gamma, observation.psf, periodic)
        start = b if rho else np.maximum(smooth(b, 1.0, threads) - b.dtype.type(observation.gamma), 0)
        self._admm = Admm(data, extend(start, data.b.shape), centred=centred, threads=threads)

    @property
    def grid_u(self) -> np.ndarray:
        """The current image with its padding."""
        return self._admm.u

    @property
    def u(self) -> np.ndarray:
        return self._admm.u[self._inside]

    @property
    def blurred(self) -> np.ndarray:
        return self._admm.blurred[self._inside]

    def solve(
        self,
        lam: float,
        regulariser: Regulariser,
        tol: float,
        max_iter: int,
        watch: Callable[[float], None] | None = None,
    ) -> Outcome:
        """`watch` is told after each iteration what is compared with `tol`."""
        if self._rho:
            penalties, stop = Penalties((self._rho,) * 4), Stop(tol, max_iter)  # type: ignore[arg-type]
        else:
            penalties, stop = balanced_penalties(lam, regulariser, self._traits), Stop(tol, max_iter, self._contrast)
        self._admm.set_model(lam, regulariser, penalties)

        def after_step(step: Step) -> None:
            if watch is not None:
                watch(stop.error(step))

        return self._admm.run(stop, after_step)
