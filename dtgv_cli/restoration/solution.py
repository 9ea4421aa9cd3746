"""Solves the tiles of a plane, which is one tile where it fits, and joins them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dtgv_cli.direction.field import CELL
from dtgv_cli.restoration.flux import flux_factor, flux_sums
from dtgv_cli.restoration.lockstep import common_count
from dtgv_cli.restoration.metrics import squared_error
from dtgv_cli.restoration.model import Model
from dtgv_cli.restoration.observation import Observation
from dtgv_cli.restoration.piece import Piece
from dtgv_cli.restoration.result import FIELD_STEP
from dtgv_cli.restoration.tiles import Tile
from dtgv_cli.settings import Settings
from dtgv_cli.solver.admm import Outcome

# The share of the progress bar that is kept for solving tiles a second time.
_SECOND_PASS = 0.3


@dataclass
class Solution:
    """With a `reference`, which needs a single tile, it keeps the squared error after each iteration."""

    observation: Observation
    settings: Settings
    model: Model
    theta_deg: float
    threads: int
    reference: np.ndarray | None
    iterations: int = 0
    converged: bool = True
    seconds: float = 0.0
    squared_errors: list[float] = field(default_factory=list)
    field_deg: np.ndarray | None = None

    def solve(self, tiles: Sequence[Tile], progress: Callable[[float], None]) -> np.ndarray:
        """The image in the input's units."""
        b, tol, max_iter = self.observation.b, self.settings.tol, self.settings.max_iter
        if self.model.direction == "local":
            self.field_deg = np.zeros(b[::FIELD_STEP, ::FIELD_STEP].shape, np.float32)
        if self.observation.is_flat:
            return self.observation.in_input_units(b - self.observation.gamma)
        self._u, self._flux = np.empty_like(b), np.zeros(2)

        def run(tol: float, max_iter: int, begun: float, share: float) -> list[Outcome]:
            self._u[:], self._flux[:] = 0, 0
            step = share / len(tiles)
            return [self._add(tile, tol, max_iter, progress, begun + n * step, step) for n, tile in enumerate(tiles)]

        first = 1 - _SECOND_PASS * (len(tiles) > 1)
        outcomes = run(tol, max_iter, 0, first)
        self.iterations = max(outcome.iterations for outcome in outcomes)
        self.converged = all(outcome.converged for outcome in outcomes)
        if count := common_count([outcome.errors for outcome in outcomes], tol, max_iter):
            run(0, count, first, 1 - first)
            self.iterations, self.converged = count, count < max_iter
        return self._finished(self._u, self._flux)

    def _add(
        self, tile: Tile, tol: float, max_iter: int, progress: Callable[[float], None], begun: float, share: float
    ) -> Outcome:
        whole, began = self.observation, time.perf_counter()
        part = replace(whole, b=tile.cut(whole.b), known=tile.cut(whole.known))
        piece = Piece(part, self.settings, self.settings.boundary == "periodic" and tile.whole, self.threads)
        if self.field_deg is not None:
            paused = time.perf_counter()
            tile.put_thinned(np.degrees(piece.find_field(self.model.plain_lam).theta), CELL, self.field_deg, FIELD_STEP)
            began += time.perf_counter() - paused

        def watch(fraction: float) -> None:
            progress(begun + share * fraction)
            if self.reference is not None:
                image = self._finished(piece.u, flux_sums(piece.blurred, part))
                self.squared_errors.append(squared_error(image, self.reference))

        outcome = piece.solve(self.model, self.theta_deg, tol, max_iter, watch)
        tile.add(piece.u, self._u)
        self._flux += flux_sums(piece.blurred, replace(part, known=part.known & tile.owned()))
        self.seconds += time.perf_counter() - began
        return outcome

    def _finished(self, u: np.ndarray, flux: np.ndarray) -> np.ndarray:
        return self.observation.in_input_units(u, 1.0 if self.settings.exact else flux_factor(flux))
