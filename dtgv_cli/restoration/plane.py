"""Restores one plane with a model that is already chosen."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dtgv_cli.direction.field import CELL
from dtgv_cli.direction.overall import global_direction, wrap_degrees
from dtgv_cli.restoration.doubts import camera_doubts
from dtgv_cli.restoration.flux import flux_factor, flux_sums
from dtgv_cli.restoration.metrics import measure, squared_error
from dtgv_cli.restoration.model import Choice, Model
from dtgv_cli.restoration.observation import Observation, observe
from dtgv_cli.restoration.piece import Piece
from dtgv_cli.restoration.result import FIELD_STEP, Result
from dtgv_cli.restoration.tiles import Tile, plan_tiles
from dtgv_cli.settings import Settings


def restore_plane(
    image: np.ndarray,
    psf: np.ndarray,
    settings: Settings,
    choice: Choice,
    *,
    threads: int = 1,
    max_bytes: int | None = None,
    reference: np.ndarray | None = None,
    saturation: float | None = None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """`max_bytes` bounds the arrays, by tiles where needed. `progress` is told the fraction done."""
    model, real = choice.model, np.dtype(settings.precision)
    tiles = plan_tiles(image.shape, psf.shape, settings, max_bytes)
    observation = observe(image, psf, settings.background, real, as_published=settings.rho != "auto", threads=threads)
    direction = global_direction(observation.b, threads)
    theta_deg = _angle(model, settings, observation.b, direction.theta_deg)
    solution = _Solution(observation, settings, model, theta_deg, threads, reference if len(tiles) == 1 else None)
    for number, tile in enumerate([] if observation.is_flat else tiles):
        solution.add(tile, _within(progress, number, len(tiles)))
    restored = solution.image()

    warnings = [*observation.warnings, *camera_doubts(image, settings.background, saturation)]
    if not solution.converged:
        warnings.append(f"it stopped at --max-iter {settings.max_iter} before it converged; raise that, or --tol")
    return Result(
        image=restored,
        lam=model.lam,
        direction=model.direction,
        theta_deg=None if model.direction == "none" else wrap_degrees(theta_deg),
        coherence=direction.coherence,
        anisotropy=model.anisotropy,
        iterations=solution.iterations,
        converged=solution.converged,
        seconds=solution.seconds,
        tiles=len(tiles),
        field_deg=solution.field_deg,
        candidates=choice.candidates,
        metrics=None
        if reference is None
        else measure(restored, image, settings.background, reference, solution.errors),
        warnings=tuple(warnings),
    )


def _angle(model: Model, settings: Settings, b: np.ndarray, global_deg: float) -> float:
    if model.direction == "hough":
        from dtgv_cli.direction.hough import hough_analysis

        return hough_analysis(b).theta_deg
    return global_deg if isinstance(settings.direction, str) else settings.direction


def _within(progress: Callable[[float], None] | None, number: int, count: int) -> Callable[[float], None]:
    return lambda fraction: None if progress is None else progress((number + fraction) / count)


class _Solution:
    """Gathers the tiles of a plane. With a `reference` it keeps the squared error after each iteration."""

    def __init__(
        self,
        observation: Observation,
        settings: Settings,
        model: Model,
        theta_deg: float,
        threads: int,
        reference: np.ndarray | None,
    ) -> None:
        self._observation, self._settings, self._model, self._theta_deg = observation, settings, model, theta_deg
        self._threads, self._reference = threads, reference
        self._u, self._flux = np.zeros_like(observation.b), np.zeros(2)
        # The paper's model with a given λ promises the minimiser itself.
        self._keeps_flux = settings.centred or settings.lam == "auto"
        self.iterations, self.converged, self.seconds = 0, True, 0.0
        self.errors: list[float] = []
        self.field_deg = (
            np.zeros(self._u[::FIELD_STEP, ::FIELD_STEP].shape, np.float32) if model.direction == "local" else None
        )

    def add(self, tile: Tile, progress: Callable[[float], None]) -> None:
        settings, whole, began = self._settings, self._observation, time.perf_counter()
        part = replace(whole, b=tile.cut(whole.b), known=tile.cut(whole.known))
        piece = Piece(part, settings, settings.boundary == "periodic" and tile.whole, self._threads)
        if self.field_deg is not None:
            paused = time.perf_counter()
            theta = piece.find_field(self._model.plain_lam).theta
            tile.put_thinned(np.degrees(theta), CELL, self.field_deg, FIELD_STEP)
            began += time.perf_counter() - paused

        def watch(fraction: float) -> None:
            progress(fraction)
            if self._reference is not None:
                self.errors.append(
                    squared_error(self._finished(piece.u, flux_sums(piece.blurred, part)), self._reference)
                )

        outcome = piece.solve(self._model, self._theta_deg, settings.tol, settings.max_iter, watch)
        tile.add(piece.u, self._u)
        self._flux += flux_sums(piece.blurred, replace(part, known=part.known & tile.owned()))
        self.iterations = max(self.iterations, outcome.iterations)
        self.converged &= outcome.converged
        self.seconds += time.perf_counter() - began

    def image(self) -> np.ndarray:
        if self._observation.is_flat:
            self._u[:] = self._observation.b[0, 0] - self._observation.gamma
        return self._finished(self._u, self._flux)

    def _finished(self, u: np.ndarray, flux: np.ndarray) -> np.ndarray:
        return self._observation.in_input_units(u, flux_factor(flux) if self._keeps_flux else 1.0)
