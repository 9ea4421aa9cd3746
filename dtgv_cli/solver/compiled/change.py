"""Takes over the new image from an x-step, and measures how far it has moved."""

import math

import numpy as np

from dtgv_cli.solver.compiled.jit import kernel


def replace_image(new: np.ndarray, old: np.ndarray, image_shape: tuple[int, ...], root: bool, sums: np.ndarray) -> None:
    """old = new, for a band of u, or of v if `root`. `sums` get ‖u − previous u‖² and ‖previous u‖² in the image."""
    as_lines = len(new), -1, new.shape[-1]
    lines, width = math.prod(image_shape[1:-1]), image_shape[-1]
    _replace[new.dtype](new.reshape(as_lines), old.reshape(as_lines), lines, width, root, sums)


@kernel("void({real}[:, :, ::1], {real}[:, :, ::1], int64, int64, boolean, float64[:, ::1])")
def _replace(new: np.ndarray, old: np.ndarray, lines: int, width: int, root: bool, sums: np.ndarray) -> None:
    quarter = new.dtype.type(0.25)
    for i in range(new.shape[0]):
        sums[i, 0] = sums[i, 1] = 0
        for line in range(new.shape[1]):
            fresh, stale = new[i, line], old[i, line]
            change = size = new.dtype.type(0)
            for j in range(width if line < lines else 0):
                now = quarter * fresh[j] * fresh[j] if root else fresh[j]
                before = quarter * stale[j] * stale[j] if root else stale[j]
                change += (now - before) * (now - before)
                size += before * before
            for j in range(fresh.size):
                stale[j] = fresh[j]
            sums[i, 0] += change
            sums[i, 1] += size
