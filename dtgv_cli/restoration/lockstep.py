"""Tells whether tiles that each stopped by their own error still agree with a solve of the whole plane.

That solve would stop when the error over all pixels is small. A busy tile alone goes on for longer, and an empty one
stops sooner, so that on an unevenly lit plane they end up to 1% from it.
"""

from collections.abc import Sequence

import numpy as np

# As a multiple of the tolerance, which by default makes it about 0.1% of the image.
_MOST_DRIFT = 1.5


def common_count(errors: Sequence[Sequence[float]], tol: float, max_iter: int) -> int | None:
    """The iterations that every tile should run instead, or None if they may stand. `errors` has a row for each."""
    counts = [len(row) for row in errors]
    if len(errors) < 2 or not tol:
        return None
    iteration = np.arange(1, max(counts) + 1)
    # Beyond its stop, a tile's error goes on falling about as the square of the iterations.
    table = np.array([[*row, *(row[-1] * (len(row) / iteration[len(row) :]) ** 2)] for row in errors])
    passed = np.flatnonzero(np.sqrt(np.mean(table**2, axis=0)) < tol)
    common = int(passed[0]) + 1 if passed.size else max_iter
    drifts = [row[min(count, common) : max(count, common)].sum() for row, count in zip(table, counts, strict=True)]
    return common if np.sqrt(np.mean(np.square(drifts))) > _MOST_DRIFT * tol else None
