"""What is found in one plane or volume."""

from dataclasses import dataclass, field

import numpy as np

from dtgv_cli.direction.overall import Direction
from dtgv_cli.orientation.fibres.families import Family

Tensor = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Orientation(Direction):
    """A `Direction` whose `orientation_tensor` is the mean of t tᵀ over the fibres' length, also in a plane."""

    families: tuple[Family, ...] = ()
    """The peaks of the distribution, largest first."""
    window_px: float | None = None
    """The width of the fibres that were looked for."""
    masked_share: float | None = None
    """The part of the image that the mask left out."""
    profile: tuple[Tensor | None, ...] | None = None
    """The tensor of each slice across the chosen axis, or None where it has no fibres."""
    warnings: tuple[str, ...] = ()
    histogram: np.ndarray | None = field(default=None, compare=False, repr=False)
    """Shares of the length by whole degrees: rows of elevation from −90 (one in a plane), azimuths from −89."""


@dataclass(frozen=True)
class Picture:
    """Each array has a value for each square of `step` pixels."""

    image: np.ndarray
    """The image with its fibres bright, and NaN outside the mask. A slab is shown as its maximum along z."""
    directions: np.ndarray
    """The unit vector of the strongest fibre there, or zeros."""
    step: int
    planes: range
    is_inverted: bool
