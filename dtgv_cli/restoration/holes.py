"""The pixels that the search hides from the solver, and then predicts.

A hidden pixel's noise must be independent of what the solver sees, or copying the noise scores best. Scanning
microscopes correlate it along the line, so there a hole also takes the neighbours, and only its centre is scored.
"""

import math
from collections.abc import Sequence

import numpy as np

from dtgv_cli.restoration.observation import Observation

_FAR_LAG = 4
_LEAST_CORRELATION = 0.04
# Between the holes, in pixels: near an arm, and where there is none.
_GAP, _PLAIN_GAP = 3, 2


def hole_arms(observations: Sequence[Observation]) -> tuple[int, int]:
    """How many pixels a hole must reach from its centre, down the columns and along the rows."""
    arms = [_correlated_lags([one.b.T if axis == 0 else one.b for one in observations]) for axis in (0, 1)]
    # A sharp scene with little noise looks correlated both ways, and wide holes would make it look smooth.
    return (1, 1) if all(arms) else (arms[0], arms[1])


def punch_holes(shape: tuple[int, ...], arms: tuple[int, int], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the centres and of the whole holes. They lie at random within the cells of a lattice."""
    random = np.random.RandomState(seed)
    steps = [2 * arm + 1 + (_GAP if arm else _PLAIN_GAP) for arm in arms]
    corners = np.meshgrid(*(np.arange(-random.randint(step), side, step) for side, step in zip(shape, steps, strict=True)), indexing="ij")
    y, x = (corner + random.randint(step - 2 * arm, size=corner.shape) for corner, step, arm in zip(corners, steps, arms, strict=True))
    inside = (y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])
    y, x = y[inside], x[inside]
    centres, holes = np.zeros((2, *shape), bool)
    centres[y, x] = True
    for dy in range(-arms[0], arms[0] + 1):
        for dx in range(-arms[1], arms[1] + 1):
            holes[np.clip(y + dy, 0, shape[0] - 1), np.clip(x + dx, 0, shape[1] - 1)] = True
    return centres, holes


def _correlated_lags(planes: list[np.ndarray]) -> int:
    """Along the rows. A second difference down the columns takes out most of the scene and leaves that correlation."""
    rough = [np.diff(np.sqrt(plane), 2, axis=0) for plane in planes if min(plane.shape) > 2 * _FAR_LAG]
    if not rough:
        return 0
    far, *near = (
        sum(float(np.mean(np.abs(part[:, lag:] - part[:, :-lag]))) for part in rough) ** 2 for lag in (_FAR_LAG, 1, 2)
    )
    least = max(_LEAST_CORRELATION, 5 / math.sqrt(sum(part.size for part in rough)))
    first, second = (spread < (1 - least) * far for spread in near)
    return first + (first and second)
