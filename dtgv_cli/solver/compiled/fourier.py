"""The x-step of a plane under the linear penalty, whose blur is a convolution. solver/splittings.py derives it."""

from functools import partial

import numpy as np

from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.model.differences import hessian_power
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.compiled.change import replace_image
from dtgv_cli.solver.compiled.jit import kernel, part
from dtgv_cli.solver.compiled.separable import SeparableBlur
from dtgv_cli.solver.compiled.shifts import CompiledShifts
from dtgv_cli.solver.compiled.terms import AU, U
from dtgv_cli.solver.compiled.transform import Frequencies, Planes, Transform


class FourierStep:
    """Turns `rhs` into `x`. Their planes are Au and u, and with the paper's stencil the two of w."""

    def __init__(self, problem: Problem, x: Planes, rhs: Planes, threads: int) -> None:
        psf, self._image_shape = problem.blur.as_kernel(), problem.grid.image_shape
        assert psf is not None
        self._real, self._threads, self._x, self._rhs = problem.data.b.dtype, threads, x, rhs
        self._blur = SeparableBlur.of(psf, x[U], threads)
        # The planes from here on go through the FFTs.
        self._first = U if self._blur else AU
        self._transform = transform = Transform(problem.grid.shape, self._real, threads)
        self._spectra = [transform.new_spectrum() for _ in x[self._first :]]
        otfs = map_threads(transform.transfer_function(psf), range(len(transform.strips)), threads)
        self._inverses = [
            _Inverse(otf, transform.frequencies(strip), self._real, centred=len(x) == 2)
            for otf, strip in zip(otfs, transform.strips, strict=True)
        ]
        self._shifts = CompiledShifts(problem.shifts, problem.grid.shape, transform)
        self._sums = np.zeros((problem.grid.shape[0], 2))
        self.v, self.blurred = x[U], x[AU]

    def predicted(self) -> np.ndarray:
        return self.blurred

    def start(self) -> None:
        """Fill in Au from u."""
        x = self._x

        if self._blur:
            self._blur.apply(x[U], x[AU])
        else:
            self._transform.filter([x[U]], self._spectra[:1], lambda n, f: self._inverses[n].start(f[0]), [x[AU]])
        self._shifts.move(x[AU])

    def prepare(self, problem: Problem, rho: tuple[float, ...]) -> None:
        m = problem.regulariser.derivative_matrix()
        map_threads(lambda inverse: inverse.prepare(m, rho[:4]), self._inverses, self._threads)

    def solve(self) -> tuple[float, float]:
        """Overwrite x and `rhs`, and return ‖u − previous u‖ and ‖previous u‖ over the image."""
        x, rhs, image_shape = self._x, self._rhs, self._image_shape

        # The new u goes by way of its right-hand side, so that it can be compared with the old one.
        targets = [rhs[U] if plane == U else x[plane] for plane in range(self._first, len(x))]

        def keep(rows: slice) -> None:
            replace_image(rhs[U][rows], x[U][rows], image_shape, False, self._sums[rows])

        self._shifts.move(rhs[AU], back=True)
        if self._blur:
            self._blur.add_adjoint(rhs[AU], rhs[U])
        self._transform.filter(
            rhs[self._first :], self._spectra, lambda n, f: self._inverses[n].apply(f), targets, keep
        )
        if self._blur:
            self._blur.apply(x[U], x[AU])
        self._shifts.move(x[AU])
        change, size = np.sqrt(self._sums[: image_shape[0]].sum(axis=0))
        return float(change), float(size)


class _Inverse:
    """Of HᴴρH, on one strip. Where Au has no plane, Aᵀ is already in the right-hand side."""

    def __init__(self, otf: np.ndarray, k: Frequencies, real: np.dtype, *, centred: bool) -> None:
        self._real, self._centred = real, centred
        self._otf, self._k, self._m = otf, k, np.empty(0)

    def start(self, f: np.ndarray) -> None:
        f *= self._otf

    def prepare(self, m: np.ndarray, rho: tuple[float, ...]) -> None:
        self._weights = np.array(rho, self._real)
        if self._centred:
            if not np.array_equal(m, self._m):
                self._m, self._hessian_power = m, hessian_power(self._k, m, partial(np.asarray, dtype=self._real))
            return
        rho1, rho2, rho3, rho4 = rho
        h = rho1 * (self._otf.real**2 + self._otf.imag**2) + rho4
        # The spectrum d of ∇̃ has a part from x and one from y. Each is [component, frequency], viewed as real numbers.
        m = m[::-1, ::-1]
        dx, dy = (np.outer(m[:, n], 1 - np.exp(-1j * k)) for n, k in enumerate(self._k[::-1]))
        self._dx, self._dy = (d.view(np.float64).astype(self._real) for d in (dx, dy))
        power = sum((x[n::2] + y[n::2, None]) ** 2 for x, y in zip(self._dx, self._dy, strict=True) for n in (0, 1))
        q = 1 / (rho2 + rho3 * power)
        self._factors = np.array([1 / (h + rho2 * rho3 * q * power**2), q, 1 / (rho2 + rho3 / 2 * power)], self._real)

    def apply(self, f: np.ndarray) -> None:
        """Replace the right-hand side's spectrum by that of x."""
        f, otf = f.view(self._real), self._otf.view(self._real)
        if self._centred:
            _solve_centred[self._real](f, otf, self._hessian_power, self._weights)
        else:
            _solve_backward[self._real](f, otf, self._factors, self._dx, self._dy, self._weights[1:3])


# The loops below take complex rows as real ones of twice the length, which the compiler vectorises better.


@kernel("void({real}[:, :, ::1], {real}[:, ::1], {real}[:, ::1], {real}[::1])")
def _solve_centred(f: np.ndarray, otf: np.ndarray, power: np.ndarray, weights: np.ndarray) -> None:
    one = f.dtype.type(1)
    rho1, rho3, rho4 = weights[0], weights[2], weights[3]
    for i in range(f.shape[1]):
        au, u, transfer, hessian = f[0, i], f[len(f) - 1, i], otf[i], power[i]
        if len(f) == 1:
            for j in range(hessian.size):
                a, b = transfer[2 * j], transfer[2 * j + 1]
                p = one / (rho1 * (a * a + b * b) + rho3 * hessian[j] + rho4)
                u[2 * j], u[2 * j + 1] = p * u[2 * j], p * u[2 * j + 1]
            continue
        for j in range(hessian.size):
            re, im = 2 * j, 2 * j + 1
            a, b, x, y = transfer[re], transfer[im], au[re], au[im]
            p = one / (rho1 * (a * a + b * b) + rho3 * hessian[j] + rho4)
            ur, ui = p * (u[re] + a * x + b * y), p * (u[im] + a * y - b * x)
            u[re], u[im], au[re], au[im] = ur, ui, a * ur - b * ui, a * ui + b * ur


@part
def _add_product(otf: np.ndarray, sign: float, source: np.ndarray, kept: float, target: np.ndarray) -> None:
    """target = kept target + Â source, with Â conjugated where `sign` is −1."""
    for j in range(target.size // 2):
        a, b, x, y = otf[2 * j], sign * otf[2 * j + 1], source[2 * j], source[2 * j + 1]
        target[2 * j] = kept * target[2 * j] + a * x - b * y
        target[2 * j + 1] = kept * target[2 * j + 1] + a * y + b * x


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


@kernel("void({real}[:, :, ::1], {real}[:, ::1], {real}[:, :, ::1], {real}[:, ::1], {real}[:, ::1], {real}[::1])")
def _solve_backward(
    f: np.ndarray, otf: np.ndarray, factors: np.ndarray, dx: np.ndarray, dy: np.ndarray, rho: np.ndarray
) -> None:
    zero, one = f.dtype.type(0), f.dtype.type(1)
    u = len(f) - 3
    for i in range(f.shape[1]):
        if u:
            _add_product(otf[i], -one, f[0, i], one, f[u, i])
        _solve_u_and_w(factors, dx, dy, rho, i, f[u, i], f[u + 1, i], f[u + 2, i])
        if u:
            _add_product(otf[i], one, f[u, i], zero, f[0, i])
