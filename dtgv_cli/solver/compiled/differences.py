"""The centred differences of model/differences.py, a row at a time."""

import numpy as np

from dtgv_cli.model.differences import FIRST, SECOND
from dtgv_cli.solver.compiled.jit import part

REACH = len(FIRST)


@part
def _wrap(row: np.ndarray, halo: np.ndarray) -> None:
    size = row.size
    for j in range(size):
        halo[j + REACH] = row[j]
    for j in range(REACH):
        halo[j], halo[size + REACH + j] = row[(j - REACH) % size], row[j % size]


@part
def first_along_row(row: np.ndarray, scale: float, halo: np.ndarray, out: np.ndarray) -> None:
    """out = scale Dx row. `halo` is scratch, longer by twice the reach."""
    real = row.dtype.type
    c1, c2, c3 = scale * real(FIRST[0]), scale * real(FIRST[1]), scale * real(FIRST[2])
    _wrap(row, halo)
    for j in range(out.size):
        out[j] = c1 * (halo[j + 4] - halo[j + 2]) + c2 * (halo[j + 5] - halo[j + 1]) + c3 * (halo[j + 6] - halo[j])


@part
def second_along_row(row: np.ndarray, halo: np.ndarray, out: np.ndarray) -> None:
    """out = Dxx row."""
    real = row.dtype.type
    c1, c2, c3 = real(SECOND[0]), real(SECOND[1]), real(SECOND[2])
    _wrap(row, halo)
    for j in range(out.size):
        twice = halo[j + 3] + halo[j + 3]
        out[j] = (
            c1 * (halo[j + 4] + halo[j + 2] - twice)
            + c2 * (halo[j + 5] + halo[j + 1] - twice)
            + c3 * (halo[j + 6] + halo[j] - twice)
        )


@part
def first_across_rows(plane: np.ndarray, i: int, out: np.ndarray) -> None:
    """out = row i of Dy plane."""
    real, n = plane.dtype.type, plane.shape[0]
    c1, c2, c3 = real(FIRST[0]), real(FIRST[1]), real(FIRST[2])
    up1, up2, up3 = plane[(i - 1) % n], plane[(i - 2) % n], plane[(i - 3) % n]
    down1, down2, down3 = plane[(i + 1) % n], plane[(i + 2) % n], plane[(i + 3) % n]
    for j in range(out.size):
        out[j] = c1 * (down1[j] - up1[j]) + c2 * (down2[j] - up2[j]) + c3 * (down3[j] - up3[j])


@part
def second_across_rows(plane: np.ndarray, i: int, out: np.ndarray) -> None:
    """out = row i of Dyy plane."""
    real, n, own = plane.dtype.type, plane.shape[0], plane[i]
    c1, c2, c3 = real(SECOND[0]), real(SECOND[1]), real(SECOND[2])
    up1, up2, up3 = plane[(i - 1) % n], plane[(i - 2) % n], plane[(i - 3) % n]
    down1, down2, down3 = plane[(i + 1) % n], plane[(i + 2) % n], plane[(i + 3) % n]
    for j in range(out.size):
        twice = own[j] + own[j]
        out[j] = c1 * (down1[j] + up1[j] - twice) + c2 * (down2[j] + up2[j] - twice) + c3 * (down3[j] + up3[j] - twice)
