"""The kinds of phantom. They are kept apart from the drawing, so that `--help` lists them without loading NumPy."""

import math
from typing import NamedTuple


class Kind(NamedTuple):
    spread: float
    """The largest angle between a fibre and the common flow, in radians."""
    bend: float
    """How far their common flow turns, in radians."""
    density: float
    """Fibres per 100 pixels of side."""


KINDS = {"straight": Kind(0.0, 0.0, 30), "curved": Kind(0.05, 0.55, 45), "crossing": Kind(math.pi, 0.25, 22)}
