"""The model as dense matrices, with a textbook ADMM and a general minimiser. They share no code with the solver."""

import numpy as np
from scipy import ndimage
from scipy.linalg import block_diag
from scipy.optimize import brentq, minimize

from dtgv_cli.model.regulariser import PADDING_WEIGHT, ROOT_FLOOR
from dtgv_cli.solver.constraints import Penalties

SIXTH_ORDER = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60, np.array([2, -27, 270, -490, 270, -27, 2]) / 180
FOURTH_ORDER = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12


def matrix_of(operator, shape):
    size = np.prod(shape)
    return np.stack([operator(unit.reshape(shape)).ravel() for unit in np.eye(size)], axis=1)


def blur_matrix(psf, shape):
    def blur(u):
        shifts = ((np.subtract(at, np.array(psf.shape) // 2), weight) for at, weight in np.ndenumerate(psf))
        return sum(weight * np.roll(u, shift, range(u.ndim)) for shift, weight in shifts)

    return matrix_of(blur, shape)


def across(tangent, a):
    """M, which keeps what lies along the tangent and shrinks the rest by a."""
    along = np.outer(tangent, tangent)
    return along + a * (np.eye(len(tangent)) - along)


def norm_prox(v, k):
    """argmin ‖Kz‖ + ‖z − v‖²/2, by bracketing the norm t = ‖Kz‖."""
    if np.linalg.norm(np.linalg.solve(k.T, v)) <= 1:
        return 0 * v

    def solved(t):
        return np.linalg.solve(t * np.eye(len(v)) + k.T @ k, v)

    t = brentq(lambda t: np.linalg.norm(k @ solved(t)) - 1, 0, np.linalg.norm(k @ v) + 1, xtol=1e-15)
    return t * solved(t)


def square_root_consensus(p, q, kappa, lagged):
    """argmin (t²/4 − ε − p)² + κ (t − q)² + τ (t − lagged)² over t ≥ 2√ε, among the roots of its derivative."""
    tau, least = max(p + ROOT_FLOOR - lagged**2 / 4, 0), 2 * np.sqrt(ROOT_FLOOR)
    t = np.polynomial.Polynomial([0, 1])
    cost = (t**2 / 4 - ROOT_FLOOR - p) ** 2 + kappa * (t - q) ** 2 + tau * (t - lagged) ** 2
    return min([least, *cost.deriv().roots().real.clip(least)], key=cost)


class DenseModel:
    """Of a problem whose padding is one layer thick, if it has any. `blur` is A as a matrix.

    Its unknown x is v, followed by the paper's w. Each term of the regulariser is Σ ‖K (D x)‖ over the pixels.
    """

    def __init__(self, problem, blur):
        self.problem, self.a, regulariser, shape = problem, blur, problem.regulariser, problem.grid.shape
        self.n, dims = np.prod(shape), len(shape)
        data = problem.data
        self.b, self.weight, self.gamma, self.inside = map(self._on_grid, (data.b, data.weight, data.gamma, 1.0))
        self.kappa = problem.lam * problem.tikhonov.weight * self.inside

        # A plane's one angle belongs to the differences, and every other direction to the norm.
        m, tangents, anisotropies, factors = np.eye(dims), [regulariser.tangent] * self.n, np.ones(self.n), 1.0
        if regulariser.direction == "local":
            # The padding lies next to the image's first layer, across the wrap.
            padding = [(0, more) for more in np.subtract(shape, data.b.shape)]
            norm = regulariser.field.local_norm(regulariser.anisotropy)
            tangents = np.array([np.pad(component, padding, "wrap").ravel() for component in norm.tangent]).T
            anisotropies, factors = (np.pad(values, padding, "wrap").ravel() for values in norm[1:])
        elif regulariser.direction != "none" and dims == 2:
            m = across(regulariser.tangent, regulariser.anisotropy)
        elif regulariser.direction != "none":
            anisotropies *= regulariser.anisotropy
        metrics = list(map(across, tangents, anisotropies))
        factors = (factors * np.where(self.inside, 1, PADDING_WEIGHT))[:, None, None]
        of_matrices = regulariser.alpha1 * factors * np.array([np.kron(one, one) for one in metrics])
        if regulariser.centred:
            self.terms = [(np.kron(np.kron(m, m), np.eye(self.n)) @ self._hessian(), of_matrices)]
            return
        backward = np.vstack([matrix_of(lambda u, axis=axis: u - np.roll(u, 1, axis), shape) for axis in (0, 1)])
        gradient = np.kron(m, np.eye(self.n)) @ backward
        jacobian = block_diag(gradient, gradient).reshape(2, 2, self.n, -1)
        symmetrised = (jacobian + jacobian.swapaxes(0, 1)).reshape(4 * self.n, -1) / 2
        self.terms = [
            (np.hstack([gradient, -np.eye(2 * self.n)]), regulariser.alpha0 * factors * np.array(metrics)),
            (np.hstack([np.zeros((4 * self.n, self.n)), symmetrised]), of_matrices),
        ]

    def objective(self, unknowns, rounding=0.0):
        """And its gradient, for u followed by w. The norms' corners are rounded."""
        u, problem, b, weight = unknowns[: self.n], self.problem, self.b, self.weight
        is_root = problem.regulariser.square_root
        v, slope = (2 * np.sqrt(u + ROOT_FLOOR), 1 / np.sqrt(u + ROOT_FLOOR)) if is_root else (u, 1)
        light = np.where(weight == 0, 1, self.a @ u + self.gamma)
        is_free = (weight < 0) & (light >= b)
        kl = np.where(is_free, 0, light - b + b * np.log(np.maximum(b, 1e-300) / light))
        value = problem.lam * np.abs(weight) @ kl + self.kappa @ (v - problem.tikhonov.level) ** 2 / 2
        gradient = np.zeros_like(unknowns)
        for d, k in self.terms:
            z = np.einsum("pij,jp->pi", k, (d @ np.append(v, unknowns[self.n :])).reshape(-1, self.n))
            lengths = np.sqrt(np.sum(z**2, axis=1) + rounding**2 + 1e-300)
            value, gradient = (
                value + lengths.sum(),
                gradient + d.T @ np.einsum("pij,pi->jp", k, z / lengths[:, None]).ravel(),
            )
        gradient[: self.n] = slope * (gradient[: self.n] + self.kappa * (v - problem.tikhonov.level))
        gradient[: self.n] += self.a.T @ np.where(is_free, 0, problem.lam * np.abs(weight) * (1 - b / light))
        return value, gradient

    def minimum(self):
        """The least objective that L-BFGS-B finds, and its u in the image."""
        best = np.append(np.full(self.n, 0.5), np.zeros(self.terms[0][0].shape[1] - self.n))
        bounds = [(0, None)] * self.n + [(None, None)] * (len(best) - self.n)
        options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 1000, "maxcor": 30}
        for rounding in (1e-2, 1e-3, 1e-5):
            best = minimize(self.objective, best, (rounding,), jac=True, bounds=bounds, options=options).x
        return self.objective(best)[0], self._image(best[: self.n])

    def admm(self, iterations):
        """u in the image after relaxed ADMM in the order z, μ, x, with the problem's fixed ρ."""
        problem, n, (rho1, rho2, rho3, rho4, rho5) = self.problem, self.n, self.problem.schedule.rho
        u, r, is_root = problem.start().ravel(), problem.schedule.relaxation, problem.regulariser.square_root
        has_consensus = is_root or problem.grid.dims == 3
        lagged = 2 * np.sqrt(u + ROOT_FLOOR) if is_root else u
        # With a consensus step x is u and v, and otherwise u and any w.
        x = np.concatenate([u, lagged] if has_consensus else [u, *(d[:, :n] @ u for d, _ in self.terms[:-1])])
        of_u, of_v = np.eye(len(x))[:n], np.eye(len(x))[n if has_consensus else 0 :]
        h = [self.a @ of_u, of_u, *(d @ of_v for d, _ in self.terms), *[of_v] * has_consensus]
        rho = [rho1, rho4, *(rho2, rho3)[-len(self.terms) :], *[rho5] * has_consensus]
        # A volume does not relax the padding of Au.
        relaxations = [np.where((self.inside == 1) | (problem.grid.dims == 2), r, 1), *[r] * (len(h) - 1)]
        z, mu, k = [block @ x for block in h], [0] * len(h), problem.lam * np.abs(self.weight) / rho1
        for _ in range(iterations):
            w = [r * (h[j] @ x) + (1 - r) * z[j] + mu[j] for j, r in enumerate(relaxations)]
            p, is_free = w[0] + self.gamma - k, (k == 0) | ((self.weight < 0) & (w[0] + self.gamma >= self.b))
            z[0], z[1] = np.where(is_free, w[0], (p + np.sqrt(p**2 + 4 * k * self.b)) / 2 - self.gamma), w[1].clip(0)
            for j, (_, norms) in enumerate(self.terms, 2):
                z[j] = np.array([norm_prox(w[j][i::n], norms[i] / rho[j]) for i in range(n)]).T.ravel()
            if has_consensus:
                q = (rho5 * w[-1] + self.kappa * problem.tikhonov.level) / (rho5 + self.kappa)
                ratio = (rho5 + self.kappa) / rho4
                z[1] = z[-1] = np.maximum(w[1] + ratio * q, 0) / (1 + ratio)
            if is_root:
                z[-1] = np.vectorize(square_root_consensus)(w[1], q, ratio, lagged)
                z[1], lagged = z[-1] ** 2 / 4 - ROOT_FLOOR, lagged + Penalties.lag_rate * (z[-1] - lagged)
            mu = [w[j] - z[j] for j in range(len(h))]
            normal = sum(rho[j] * block.T @ block for j, block in enumerate(h))
            x = np.linalg.solve(normal, sum(rho[j] * block.T @ (z[j] - mu[j]) for j, block in enumerate(h)))
        v = (of_v @ x)[:n]
        return self._image(np.maximum(v.clip(0) ** 2 / 4 - ROOT_FLOOR, 0) if is_root else v)

    def _on_grid(self, values):
        shape, inside = self.problem.grid.shape, self.problem.data.b.shape
        return np.pad(np.broadcast_to(values, inside), [(0, more) for more in np.subtract(shape, inside)]).ravel()

    def _image(self, vector):
        return vector[self.inside == 1].reshape(self.problem.data.b.shape)

    def _hessian(self):
        shape = self.problem.grid.shape

        def along(axis, order):
            taps = SIXTH_ORDER[order - 1]
            if axis == -3:
                taps = self.problem.regulariser.z_scale**order * FOURTH_ORDER[order - 1]
            return matrix_of(lambda u: ndimage.correlate1d(u, taps, axis, mode="grid-wrap"), shape)

        axes = range(-len(shape), 0)
        return np.vstack([along(i, 2) if i == j else along(i, 1) @ along(j, 1) for i in axes for j in axes])


def dense(problem):
    return DenseModel(problem, blur_matrix(problem.blur.kernel, problem.grid.shape))
