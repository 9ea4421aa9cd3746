"""∇̃ = M (Dx, Dy) and its adjoint, with backward differences on a periodic grid, a row at a time."""

import numpy as np

from dtgv_cli.solver.jit import kernel, part


@part
def gradient_row(row: np.ndarray, above: np.ndarray, m: np.ndarray, along: np.ndarray, across: np.ndarray) -> None:
    m00, m01, m10, m11 = m[0], m[1], m[2], m[3]
    dx, dy = row[0] - row[row.size - 1], row[0] - above[0]
    along[0], across[0] = m00 * dx + m01 * dy, m10 * dx + m11 * dy
    for j in range(row.size - 1):
        dx, dy = row[j + 1] - row[j], row[j + 1] - above[j + 1]
        along[j + 1], across[j + 1] = m00 * dx + m01 * dy, m10 * dx + m11 * dy


@part
def add_adjoint_row(along: np.ndarray, across: np.ndarray, m: np.ndarray, row: np.ndarray, above: np.ndarray) -> None:
    """Add what one row of a vector field gives to ∇̃ᵀ of it: a part in its own row, and a part in the row above."""
    m00, m01, m10, m11 = m[0], m[1], m[2], m[3]
    last = row.size - 1
    for j in range(last):
        row[j] += m00 * (along[j] - along[j + 1]) + m10 * (across[j] - across[j + 1])
    row[last] += m00 * (along[last] - along[0]) + m10 * (across[last] - across[0])
    for j in range(row.size):
        vertical = m01 * along[j] + m11 * across[j]
        row[j] += vertical
        above[j] -= vertical


@kernel("void({real}[:, ::1], {real}[::1], {real}[:, :, ::1])")
def gradient(u: np.ndarray, m: np.ndarray, w: np.ndarray) -> None:
    """w = ∇̃u."""
    for i in range(u.shape[0]):
        gradient_row(u[i], u[i - 1], m, w[0, i], w[1, i])
