"""Restores one plane with a model that is already chosen."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dtgv_cli.direction.tensor import direction_field, global_direction, wrap_degrees
from dtgv_cli.restoration.doubts import camera_doubts
from dtgv_cli.restoration.metrics import measure, squared_error
from dtgv_cli.restoration.model import Choice, Model
from dtgv_cli.restoration.observation import Observation, observe
from dtgv_cli.restoration.piece import Piece
from dtgv_cli.restoration.result import FIELD_STEP, Result
from dtgv_cli.restoration.tiles import Tile, plan_tiles
from dtgv_cli.settings import Settings
from dtgv_cli.solver.problem import Regulariser

_PILOT_ITERATIONS = 12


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
    model, rho = choice.model, None if settings.rho == "auto" else settings.rho
    tiles = plan_tiles(image.shape, psf.shape, settings, max_bytes)
    observation = observe(image, psf, settings.background, np.dtype(settings.precision), as_published=bool(rho), threads=threads)
    direction = global_direction(observation.b, threads)
    theta = direction.theta_deg
    if model.direction == "hough":
        from dtgv_cli.direction.hough import hough_analysis

        theta = hough_analysis(observation.b).theta_deg
    elif model.direction == "fixed":
        theta = float(settings.direction)
    elif model.direction == "none":
        theta = 0.0
    restored = np.zeros(image.shape, np.float32)
    iterations, converged, seconds, errors, field_deg = 0, True, 0.0, [], None
    if observation.spread < 1e-7:
        restored[:] = observation.in_input_units(observation.b[:1, :1] - observation.gamma)
        tiles = []
    for tile in tiles:
        began = time.perf_counter()
        piece = Piece(observation, tile.cut(observation.b), tile.cut(observation.known), settings.boundary == "periodic" and tile.whole, rho, threads)
        angle = math.radians(theta)
        if model.direction == "local":
            piece.solve(model.lam / model.anisotropy**0.8, Regulariser(*settings.alphas), 0, _PILOT_ITERATIONS)
            angle = direction_field(piece.grid_u, model.window, threads=threads)
            field_deg = np.degrees(angle[: image.shape[0] : FIELD_STEP, : image.shape[1] : FIELD_STEP])

        def watch(error):
            if reference is not None and tile.whole:
                errors.append(squared_error(observation.in_input_units(piece.u), reference))
            if progress:
                progress(min(1.0, settings.tol / max(error, 1e-30)))

        outcome = piece.solve(model.lam, Regulariser(*settings.alphas, math.radians(theta), model.anisotropy, np.array([np.cos(angle), np.sin(angle), 0 * angle + model.anisotropy, 0 * angle + 1]) if model.direction == 'local' else None), settings.tol, settings.max_iter, watch)
        tile.add(observation.in_input_units(piece.u), restored)
        del piece
        iterations, converged = max(iterations, outcome.iterations), converged and outcome.converged
        seconds += time.perf_counter() - began
    warnings = [*observation.warnings, *camera_doubts(image, settings.background, saturation)]
    if not converged:
        warnings.append(f"it stopped at --max-iter {settings.max_iter} before it converged; raise that, or --tol")
    metrics = None if reference is None else measure(restored, image, settings.background, reference, errors)
    return Result(restored, model.lam, model.direction, None if model.direction == "none" else wrap_degrees(theta), direction.coherence,
        model.anisotropy, iterations, converged, seconds, max(len(tiles), 1), field_deg, choice.candidates, metrics, tuple(warnings))
