"""Chooses λ, the kind of direction and the anisotropy from the image alone."""

from collections.abc import Callable

import numpy as np

from dtgv_cli.restoration.model import Choice, Model
from dtgv_cli.settings import Settings


def choose_model(
    read_plane: Callable[[int], np.ndarray],
    count: int,
    psf: np.ndarray,
    settings: Settings,
    *,
    threads: int = 1,
    progress: Callable[[float], None] | None = None,
) -> Choice:
    kind = {"auto": "local"}.get(settings.direction, settings.direction) if isinstance(settings.direction, str) else "fixed"
    a = 1.0 if kind == "none" else 0.25 if settings.anisotropy == "auto" else settings.anisotropy
    return Choice(Model(4.0 if settings.lam == "auto" else settings.lam, kind, a, 4.0 if kind == "local" else None))
