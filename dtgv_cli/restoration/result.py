"""A restored plane, and how it came about."""

from dataclasses import dataclass

import numpy as np

from dtgv_cli.restoration.model import Candidate

FIELD_STEP = 4


@dataclass(frozen=True)
class Metrics:
    """Against a ground truth. None stands where a figure is undefined, such as the ISNR of a perfect input."""

    rmse: float | None
    isnr: float | None
    ssim: float | None
    rmse_history: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Result:
    image: np.ndarray
    """float32, in the input's units, without the background."""
    lam: float
    direction: str
    """none, local, global, hough, or fixed where the angle was given."""
    theta_deg: float | None
    """The main direction in (−90, 90], counter-clockwise from the x axis as displayed. None with no direction."""
    coherence: float
    anisotropy: float
    iterations: int
    converged: bool
    seconds: float
    """Of the final solve, with its set-up."""
    tiles: int = 1
    field_deg: np.ndarray | None = None
    """For a local direction, the angle at every fourth row and column."""
    candidates: tuple[Candidate, ...] = ()
    metrics: Metrics | None = None
    warnings: tuple[str, ...] = ()
