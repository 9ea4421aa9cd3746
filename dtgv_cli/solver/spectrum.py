"""The x-step at each frequency: the Hermitian matrix HᴴρH, inverted once and then applied.

With h = ρ1 |Â|² + ρ4 and d the symbol of ∇̃, the paper's stencil gives the 3×3 matrix

    h + ρ2 |d|²     −ρ2 dᴴ
    −ρ2 d           ρ2 + ρ3 (|d|² + d dᴴ) / 2

Its lower block has the eigenvalues 1/q = ρ2 + ρ3 |d|² along d, and 1/e = ρ2 + ρ3 |d|² / 2 across. Eliminating w leaves
1/p = h + ρ2 ρ3 q |d|⁴ for u. So three real numbers hold the inverse, and none of them comes from a difference:

    s = dᴴ r_w        u = p (r_u + ρ2 q s)        w = e r_w + q (ρ2 u − ρ3 e s / 2) d

With the centred stencil x = u, and the matrix is the number h + ρ3 |Hessian|².
"""

import math

import numpy as np
import scipy.fft

from dtgv_cli.solver.differences import FIRST, REACH, SECOND
from dtgv_cli.solver.jit import kernel, part
from dtgv_cli.solver.problem import Penalties, Regulariser


def transfer_function(psf: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The half spectrum of convolution with `psf`, whose centre is (h//2, w//2). A larger PSF wraps around."""
    rows, columns = ((np.arange(n) - n // 2) % side for n, side in zip(psf.shape, shape, strict=True))
    lines = np.zeros((psf.shape[0], shape[1]), psf.dtype)
    np.add.at(lines.T, columns, psf.T)
    lines = scipy.fft.rfft(lines)
    wrapped = np.zeros((shape[0], lines.shape[1]), lines.dtype)
    np.add.at(wrapped, rows, lines)
    return scipy.fft.fft(wrapped, axis=0, overwrite_x=True)


class Inverse:
    """Of HᴴρH, on the columns of the half spectrum that have the frequencies `kx`, in radians per pixel."""

    def __init__(self, otf: np.ndarray, kx: np.ndarray, centred: bool, applies_blur: bool) -> None:
        """Without `applies_blur`, Aᵀ is already in the right-hand side, and there is no plane for Au."""
        self._real, self._centred = otf.real.dtype, centred
        self._ky, self._kx = 2 * np.pi * scipy.fft.fftfreq(len(otf)), kx
        self._blur_power = otf.real**2 + otf.imag**2
        self._otf = np.array(otf if applies_blur else otf[:0], order="C").view(self._real)
        self._factors = np.empty((1 if centred else 3, *otf.shape), self._real)

    def prepare(self, regulariser: Regulariser, penalties: Penalties) -> None:
        rho1, rho2, rho3, rho4 = map(float, penalties.rho)
        h = rho1 * self._blur_power + rho4
        # The parts of d from x and from y, as (component, frequency), with real and imaginary parts in turn.
        m, self._rho = regulariser.operator_matrix(), np.array([rho2, rho3], self._real)
        dx, dy = (np.outer(m[:, n], 1 - np.exp(-1j * k)) for n, k in enumerate((self._kx, self._ky)))
        self._dx, self._dy = (d.view(np.float64).astype(self._real) for d in (dx, dy))
        if self._centred:
            self._factors[0] = 1 / (h + rho3 * self._hessian_power(regulariser.tensor_matrix()))
            return
        power = sum((x[n::2] + y[n::2, None]) ** 2 for x, y in zip(self._dx, self._dy, strict=True) for n in (0, 1))
        q = 1 / (rho2 + rho3 * power)
        self._factors[:] = 1 / (h + rho2 * rho3 * q * power**2), q, 1 / (rho2 + rho3 / 2 * power)

    def apply(self, f: np.ndarray, rows: range) -> None:
        """Replace these rows of the right-hand side's spectrum by those of x."""
        arrays = self._otf, self._factors, self._dx, self._dy, self._rho
        _solve_rows[self._real](f.view(self._real), *arrays, rows.start, rows.stop)

    def _hessian_power(self, t: np.ndarray) -> np.ndarray:
        (first_x, second_x), (first_y, second_y) = (_centred_symbols(k, self._real) for k in (self._kx, self._ky))
        mixed = np.outer(first_y, math.sqrt(2) * first_x)
        e1, e2, e3 = (xx * second_x + xy * mixed + yy * second_y[:, None] for xx, xy, yy in t.tolist())
        return e1 * e1 + e2 * e2 + e3 * e3


def _centred_symbols(k: np.ndarray, real: np.dtype) -> np.ndarray:
    """The centred first difference over i, and minus the second."""
    angles = np.outer(k, np.arange(1, REACH + 1))
    return np.array([2 * np.sum(FIRST * np.sin(angles), 1), 2 * np.sum(SECOND * (1 - np.cos(angles)), 1)], real)


# The loops below take complex rows as real ones of twice the length, which the compiler vectorises better.


@part
def _add_product(otf: np.ndarray, sign: float, source: np.ndarray, kept: float, target: np.ndarray) -> None:
    """target = kept target + Â source, with Â conjugated where `sign` is −1."""
    for j in range(target.size // 2):
        a, b, x, y = otf[2 * j], sign * otf[2 * j + 1], source[2 * j], source[2 * j + 1]
        target[2 * j] = kept * target[2 * j] + a * x - b * y
        target[2 * j + 1] = kept * target[2 * j + 1] + a * y + b * x


@part
def _solve_u(p: np.ndarray, u: np.ndarray) -> None:
    for j in range(p.size):
        u[2 * j] *= p[j]
        u[2 * j + 1] *= p[j]


@part
def _solve_u_and_w(
    factors: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    rho: np.ndarray,
    i: int,
    u: np.ndarray,
    w1: np.ndarray,
    w2: np.ndarray,
) -> None:
    ps, qs, es, dx1, dx2 = factors[0, i], factors[1, i], factors[2, i], dx[0], dx[1]
    y1r, y1i, y2r, y2i = dy[0, 2 * i], dy[0, 2 * i + 1], dy[1, 2 * i], dy[1, 2 * i + 1]
    rho2, half_rho3 = rho[0], rho[1] * rho.dtype.type(0.5)
    for j in range(ps.size):
        re, im, p, q, e = 2 * j, 2 * j + 1, ps[j], qs[j], es[j]
        d1r, d1i, d2r, d2i = dx1[re] + y1r, dx1[im] + y1i, dx2[re] + y2r, dx2[im] + y2i
        r1r, r1i, r2r, r2i = w1[re], w1[im], w2[re], w2[im]
        sr, si = d1r * r1r + d1i * r1i + d2r * r2r + d2i * r2i, d1r * r1i - d1i * r1r + d2r * r2i - d2i * r2r
        ur, ui = p * (u[re] + rho2 * q * sr), p * (u[im] + rho2 * q * si)
        tr, ti = q * (rho2 * ur - half_rho3 * e * sr), q * (rho2 * ui - half_rho3 * e * si)
        u[re], u[im] = ur, ui
        w1[re], w1[im] = e * r1r + tr * d1r - ti * d1i, e * r1i + tr * d1i + ti * d1r
        w2[re], w2[im] = e * r2r + tr * d2r - ti * d2i, e * r2i + tr * d2i + ti * d2r


@kernel(
    "void({real}[:, :, ::1], {real}[:, ::1], {real}[:, :, ::1], {real}[:, ::1], {real}[:, ::1], {real}[::1],"
    " int64, int64)"
)
def _solve_rows(
    f: np.ndarray,
    otf: np.ndarray,
    factors: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    rho: np.ndarray,
    start: int,
    stop: int,
) -> None:
    zero, one = f.dtype.type(0), f.dtype.type(1)
    u = 1 if otf.size else 0
    for i in range(start, stop):
        if otf.size:
            _add_product(otf[i], -one, f[0, i], one, f[u, i])
        if len(factors) == 1:
            _solve_u(factors[0, i], f[u, i])
        else:
            _solve_u_and_w(factors, dx, dy, rho, i, f[u, i], f[u + 1, i], f[u + 2, i])
        if otf.size:
            _add_product(otf[i], one, f[u, i], zero, f[0, i])
