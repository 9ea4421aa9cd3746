"""Takes over the new image from an x-step, and measures how far it has moved."""

import math

import numpy as np

from dtgv_cli.solver.compiled.jit import kernel
from dtgv_cli.solver.compiled.lanes import REALS, read, total, where_first, write, zero_for


def replace_image(new: np.ndarray, old: np.ndarray, image_shape: tuple[int, ...], root: bool, sums: np.ndarray) -> None:
    """old = new, for a band of u, or of v if `root`. `sums` get ‖u − previous u‖² and ‖previous u‖² in the image."""
    as_lines = len(new), -1, new.shape[-1]
    lines, width = math.prod(image_shape[1:-1]), image_shape[-1]
    _replace[new.dtype](new.reshape(as_lines), old.reshape(as_lines), lines, width, root, sums)


@kernel("void({real}[:, :, :], {real}[:, :, ::1], int64, int64, boolean, float64[:, ::1])")
def _replace(new: np.ndarray, old: np.ndarray, lines: int, width: int, root: bool, sums: np.ndarray) -> None:
    for i in range(new.shape[0]):
        sums[i, 0] = sums[i, 1] = 0
        for line in range(new.shape[1]):
            fresh, stale, inside = new[i, line], old[i, line], width if line < lines else 0
            change = size = zero_for(new)
            for j in range(0, stale.size, REALS):
                now, before = read(fresh, j), read(stale, j)
                write(stale, j, now)
                if root:
                    now, before = 0.25 * now * now, 0.25 * before * before
                change = change + where_first(inside - j, (now - before) * (now - before), 0.0)
                size = size + where_first(inside - j, before * before, 0.0)
            sums[i, 0] += total(change)
            sums[i, 1] += total(size)
