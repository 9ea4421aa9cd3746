"""The x-step at each frequency: the Hermitian 3×3 matrix HᴴρH, inverted once and then applied.

The half spectrum is stored in strips, as (strip, plane, row, column in the strip). A strip stays in the cache from its
column FFTs, through the solve, to the inverse FFTs.
"""

import math

import numpy as np
import scipy.fft

from dtgv_cli.solver.differences import FIRST, REACH, SECOND
from dtgv_cli.solver.jit import formula, kernel
from dtgv_cli.solver.problem import AU, W1, W2, U


def transfer_function(psf: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The half spectrum of convolution with `psf`, whose centre is (h//2, w//2). A larger PSF wraps around."""
    rows, columns = ((np.arange(n) - n // 2) % side for n, side in zip(psf.shape, shape, strict=True))
    lines = np.zeros((psf.shape[0], shape[1]), psf.dtype)
    np.add.at(lines.T, columns, psf.T)
    lines = scipy.fft.rfft(lines)
    wrapped = np.zeros((shape[0], lines.shape[1]), lines.dtype)
    np.add.at(wrapped, rows, lines)
    return scipy.fft.fft(wrapped, axis=0, overwrite_x=True)


def difference_symbol(side: int, count: int) -> np.ndarray:
    """The backward difference on a grid of `side` points, at the first `count` frequencies."""
    return 1 - np.exp(-2j * np.pi * np.arange(count) / side)


def centred_symbols(side: int, count: int) -> np.ndarray:
    """The centred first difference over i, and minus the second, likewise."""
    angles = np.outer(np.arange(1, REACH + 1), 2 * np.pi * np.arange(count) / side)
    return np.stack([2 * np.array(FIRST) @ np.sin(angles), 2 * np.array(SECOND) @ (1 - np.cos(angles))])


@formula
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel(
    "void({complex}[:, ::1], complex128[::1], complex128[::1], float64[::1], float64[::1],"
    " {real}[:, :, ::1], {complex}[:, :, ::1])"
)
def invert(
    otf: np.ndarray,
    dy: np.ndarray,
    dx: np.ndarray,
    m: np.ndarray,
    rho: np.ndarray,
    diagonal: np.ndarray,
    upper: np.ndarray,
) -> None:
    """Fill one strip of the inverse: its real `diagonal` and its `upper` entries 01, 02 and 12.

    The cofactors cancel, so they are formed in float64 at any precision.
    """
    for i in range(otf.shape[0]):
        for j in range(otf.shape[1]):
            d1, d2 = m[0] * dx[j] + m[1] * dy[i], m[2] * dx[j] + m[3] * dy[i]
            p1, p2 = _power(d1), _power(d2)
            on_u = rho[0] * _power(otf[i, j]) + rho[3]
            h00, h11, h22 = on_u + rho[1] * (p1 + p2), rho[1] + rho[2] * (p1 + p2 / 2), rho[1] + rho[2] * (p1 / 2 + p2)
            h01, h02, h12 = -rho[1] * d1.conjugate(), -rho[1] * d2.conjugate(), rho[2] / 2 * d2.conjugate() * d1
            c00 = h11 * h22 - _power(h12)
            c01, c02 = h02 * h12.conjugate() - h01 * h22, h01 * h12 - h02 * h11
            scale = 1 / (h00 * c00 + (h01 * c01.conjugate() + h02 * c02.conjugate()).real)
            diagonal[0, i, j] = scale * c00
            diagonal[1, i, j] = scale * (h00 * h22 - _power(h02))
            diagonal[2, i, j] = scale * (h00 * h11 - _power(h01))
            upper[0, i, j], upper[1, i, j] = scale * c01, scale * c02
            upper[2, i, j] = scale * (h01.conjugate() * h02 - h00 * h12)


@kernel("void({complex}[:, ::1], float64[:, ::1], float64[:, ::1], float64[:, ::1], float64[::1], {real}[:, ::1])")
def invert_centred(
    otf: np.ndarray, dy: np.ndarray, dx: np.ndarray, t: np.ndarray, rho: np.ndarray, inverse: np.ndarray
) -> None:
    """Fill one strip of the inverse where x = u. `dy` and `dx` are `centred_symbols`, and `t` the tensor matrix."""
    for i in range(otf.shape[0]):
        for j in range(otf.shape[1]):
            e1, e2, e3 = dx[1, j], math.sqrt(2) * dx[0, j] * dy[0, i], dy[1, i]
            power = 0.0
            for k in range(3):
                power += (t[k, 0] * e1 + t[k, 1] * e2 + t[k, 2] * e3) ** 2
            inverse[i, j] = 1 / (rho[0] * _power(otf[i, j]) + rho[2] * power + rho[3])


@kernel("void({complex}[::1], {real}[:, ::1], {complex}[:, ::1], {complex}[:, ::1])")
def apply_inverse(otf: np.ndarray, diagonal: np.ndarray, upper: np.ndarray, f: np.ndarray) -> None:
    """Replace one strip of the right-hand side's spectrum, with rows and columns flattened, by that of (Au, u, w)."""
    au, u = f[AU], f[U]
    if f.shape[0] == 2:
        for k in range(otf.size):
            solved = diagonal[0, k] * (otf[k].conjugate() * au[k] + u[k])
            au[k], u[k] = otf[k] * solved, solved
        return
    w1, w2 = f[W1], f[W2]
    for k in range(otf.size):
        r0, r1, r2 = otf[k].conjugate() * au[k] + u[k], w1[k], w2[k]
        i01, i02, i12 = upper[0, k], upper[1, k], upper[2, k]
        solved = diagonal[0, k] * r0 + i01 * r1 + i02 * r2
        au[k], u[k] = otf[k] * solved, solved
        w1[k] = i01.conjugate() * r0 + diagonal[1, k] * r1 + i12 * r2
        w2[k] = i02.conjugate() * r0 + i12.conjugate() * r1 + diagonal[2, k] * r2
