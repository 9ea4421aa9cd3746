"""A piece of an observation on the solver's grid: a whole plane, a tile, or a patch of the search."""

import math
from collections.abc import Callable

import numpy as np

from dtgv_cli.direction.field import Field, local_field
from dtgv_cli.restoration.grid import data_on_grid, extend, field_on_grid
from dtgv_cli.restoration.model import Model
from dtgv_cli.restoration.observation import Observation
from dtgv_cli.settings import Settings
from dtgv_cli.smoothing import smooth
from dtgv_cli.solver.admm import Admm, Outcome
from dtgv_cli.solver.penalties import balanced_penalties
from dtgv_cli.solver.problem import Penalties, Regulariser
from dtgv_cli.solver.stopping import Stop

# A count and no tolerance, so that all tiles of a plane get the same pilot.
_PILOT_ITERATIONS = 8


class Piece:
    """Each solve starts where the last one ended. With a number for ρ it is the paper's plain ADMM, from u = b."""

    def __init__(self, observation: Observation, settings: Settings, periodic: bool, threads: int = 1) -> None:
        b = observation.b
        self._traits, self._settings, self._threads = observation.traits, settings, threads
        self._periodic = periodic
        self._inside = slice(b.shape[0]), slice(b.shape[1])
        self._contrast = observation.spread * math.sqrt(b.size)
        data = data_on_grid(b, observation.known, observation.gamma, observation.psf, periodic)
        start = np.maximum(smooth(b, 1.0, threads) - observation.gamma, 0) if settings.rho == "auto" else b
        self._admm = Admm(data, extend(start, data.b.shape), centred=settings.centred, threads=threads)
        self._field: Field | None = None

    @property
    def u(self) -> np.ndarray:
        return self._admm.u[self._inside]

    @property
    def blurred(self) -> np.ndarray:
        return self._admm.blurred[self._inside]

    def find_field(self, plain_lam: float) -> Field:
        """From a pilot by plain TGV, since the noisy image's own field costs up to 0.8 dB."""
        plain = Regulariser(*self._settings.alphas)
        self._admm.set_model(
            plain_lam, plain, balanced_penalties(plain_lam, plain, self._traits, self._settings.centred)
        )
        self._admm.run(Stop(0, _PILOT_ITERATIONS))
        self._field = local_field(self.u, self._threads, self._periodic)
        return self._field

    def solve(
        self, model: Model, theta_deg: float, tol: float, max_iter: int, watch: Callable[[float], None] | None = None
    ) -> Outcome:
        """A local model needs `find_field` first. `watch` is told after each iteration about how far the solve is."""
        settings, field = self._settings, None
        if model.direction == "local":
            assert self._field is not None
            field = field_on_grid(self._field, model.anisotropy, self._admm.data)
        theta = 0.0 if model.direction == "none" else math.radians(theta_deg)
        regulariser = Regulariser(*settings.alphas, theta, model.anisotropy, field)
        if settings.rho == "auto":
            penalties = balanced_penalties(model.lam, regulariser, self._traits, settings.centred)
            stop = Stop(tol, max_iter, self._contrast)
        else:
            penalties, stop = Penalties((settings.rho,) * 4), Stop(tol, max_iter)
        self._admm.set_model(model.lam, regulariser, penalties)

        return self._admm.run(stop, watch)
