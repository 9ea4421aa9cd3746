"""Restores one plane with a model that is already chosen."""

from collections.abc import Callable

import numpy as np

from dtgv_cli.direction.overall import global_direction, wrap_degrees
from dtgv_cli.restoration.doubts import camera_doubts
from dtgv_cli.restoration.metrics import measure
from dtgv_cli.restoration.model import Choice, Model
from dtgv_cli.restoration.observation import noiseless_offset, observe
from dtgv_cli.restoration.result import Result
from dtgv_cli.restoration.solution import Solution
from dtgv_cli.restoration.tiles import plan_tiles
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
    offset = 0.0 if settings.exact else noiseless_offset(image, settings.background)
    plain = settings.rho != "auto"
    observation = observe(image, psf, settings.background, real, offset=offset, as_published=plain, threads=threads)
    direction = global_direction(observation.b, threads)
    theta_deg = _angle(model, settings, observation.b, direction.theta_deg)
    solution = Solution(observation, settings, model, theta_deg, threads, reference if len(tiles) == 1 else None)
    restored = solution.solve(tiles, progress or (lambda _: None))
    errors = solution.squared_errors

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
        metrics=None if reference is None else measure(restored, image, settings.background, reference, errors),
        warnings=tuple(warnings),
    )


def _angle(model: Model, settings: Settings, b: np.ndarray, global_deg: float) -> float:
    if model.direction == "hough":
        from dtgv_cli.direction.hough import hough_analysis

        return hough_analysis(b).theta_deg
    return global_deg if isinstance(settings.direction, str) else settings.direction
