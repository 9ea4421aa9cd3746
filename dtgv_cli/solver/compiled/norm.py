"""The regulariser's local norm, which is kept in its cells and spread over one row at a time."""

from typing import Any

import numpy as np

from dtgv_cli.model.problem import Problem
from dtgv_cli.model.regulariser import PADDING_WEIGHT, LocalNorm
from dtgv_cli.solver.compiled.jit import formula, part
from dtgv_cli.solver.compiled.lanes import REALS, Lanes, chunks, load, where_first

# A spread norm has the tangent's components in its first rows, and these after them.
ANISOTROPY, _WEIGHT, SPREAD_ROWS = 3, 4, 5
NORM = "Tuple(({real}[:, :, :, ::1], {real}[:, :, ::1], {real}[:, :, ::1], uint32[:, ::1], boolean))"
"""The numba type of `cells_of_norm`."""


def cells_of_norm(problem: Problem) -> tuple[Any, ...]:
    """t, a and c as volumes of cells, in which cell each voxel lies along each axis, and whether any a is below 1."""
    grid, ones = problem.grid, np.ones((problem.grid.dims, *problem.grid.dims * (1,)))
    norm = problem.regulariser.local_norm() or LocalNorm(ones, ones[0], ones[0])
    shape = (1, *norm.weight.shape)[-3:]
    tangent, anisotropy, weight = (np.ascontiguousarray(values, problem.data.b.dtype) for values in norm)
    cells = np.zeros((3, REALS * chunks(max(grid.shape))), np.uint32)
    for row, along in zip(cells[-grid.dims :], grid.cells(norm.weight.shape), strict=True):
        row[: len(along)] = along
    is_directed = bool(anisotropy.min() < 1)
    return tangent.reshape(-1, *shape), anisotropy.reshape(shape), weight.reshape(shape), cells, is_directed


@part
def spread_norm(norm: tuple[Any, ...], z: int, i: int, is_first: bool, spread: np.ndarray) -> None:
    """Unless it `is_first`, `spread` holds the row before, which may lie in the same cells."""
    tangent, anisotropy, weight, cells, is_directed = norm
    plane, row, columns = cells[0, z], cells[1, i], cells[2]
    if not is_first and (row == cells[1, i - 1]):
        return
    c, a = weight[plane, row], anisotropy[plane, row]
    t0, t1, t2 = tangent[0, plane, row], tangent[1, plane, row], tangent[len(tangent) - 1, plane, row]
    for j in range(spread.shape[1]):
        cell = columns[j]
        spread[_WEIGHT, j] = c[cell]
        if is_directed:
            spread[0, j], spread[1, j], spread[2, j], spread[ANISOTROPY, j] = t0[cell], t1[cell], t2[cell], a[cell]


@formula
def threshold_at(spread: np.ndarray, j: int, inside: int, threshold: float) -> Lanes:
    """In a row that begins with `inside` pixels of the image."""
    c = threshold * load(spread, _WEIGHT, j)
    return where_first(inside - j, c, PADDING_WEIGHT * c)
