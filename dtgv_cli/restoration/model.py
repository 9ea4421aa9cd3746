"""What is chosen once for a channel, and then holds for each of its planes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Model:
    lam: float
    direction: str
    """none, local, global, hough, or fixed where the user gave the angle."""
    anisotropy: float
    window: float | None = None
    """For a local direction, the distance in pixels over which edges are pooled."""


@dataclass(frozen=True)
class Candidate:
    model: Model
    score: float
    """How badly it predicted held-out pixels, relative to the best candidate, which scores 1."""


@dataclass(frozen=True)
class Choice:
    model: Model
    candidates: tuple[Candidate, ...] = ()
    """Empty where the settings left nothing to choose."""
    warnings: tuple[str, ...] = ()
