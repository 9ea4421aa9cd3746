"""The problem of one observation: a whole frame, a block, or a patch of the search."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtgv_cli.arrays.smoothing import smooth
from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.camera.observation import Observation
from dtgv_cli.camera.residual import is_denoising
from dtgv_cli.direction.field import CELL, Field, VolumeField, local_field, volume_field, volume_trust
from dtgv_cli.direction.overall import Direction, unit_vector
from dtgv_cli.selection.grid import extend, grid_shape, z_scale
from dtgv_cli.selection.parameters import Model
from dtgv_cli.selection.penalties import balanced_penalties, tied_penalties
from dtgv_cli.selection.pooling import pooled
from dtgv_cli.selection.surround import Surround
from dtgv_cli.settings import Settings
from dtgv_cli.solver.admm import Admm, Outcome, Stop
from dtgv_cli.solver.problem import ROOT_FLOOR, Blur, Data, Penalties, Regulariser
from dtgv_cli.solver.volume import nearest_inside

# A count and no tolerance, so that all blocks of a frame get the same field.
_FIRST_ITERATIONS = 8
# ρ follows the brightness of u, which is measured again after each of these iterations.
_REBALANCE_AT = (4, 8)
# Below this ratio of signal to noise the start is smoother, since a low λ takes long to remove the start's noise.
_START_SIGNAL = 0.6
# Light creeps between planes under cones, so there the change must fall to this share of the tolerance.
_UNDER_CONES = 0.6


@dataclass(frozen=True)
class Place:
    """Where an observation lies in its frame."""

    blur: Blur
    """Of the whole frame."""
    corner: tuple[int, ...] = (0, 0, 0)
    periodic: bool = False
    surround: Surround | None = None
    level: tuple[int, ...] = (1, 1, 1)
    """How many of the frame's voxels each of its own is the mean of."""
    trial: Blur | None = None
    """A blur to solve with in place of the frame's. The surround stays, since far haze hardly tells the two apart."""


class Subproblem:
    """Each solve starts where the last one ended. With a number for ρ it is the paper's plain ADMM, from u = b."""

    def __init__(self, seen: Observation, place: Place, settings: Settings, threads: int = 1) -> None:
        b, blur, surround = seen.b, (place.trial or place.blur).part(place.corner[0]), place.surround
        self._statistics, self._settings, self._threads = seen.scale.statistics, settings, threads
        self._periodic, self._inside = place.periodic, tuple(map(slice, b.shape))
        self._spread, self._z_ratio = seen.scale.spread, seen.z_ratio if b.ndim == 3 else None
        self._root, self._evenness, self._level = settings.takes_root(b.ndim), 0.0, 0.0
        if surround:
            self._evenness = surround.evenness
            self._level = 2 * math.sqrt(surround.level + ROOT_FLOOR) if self._root else surround.level
        self._is_tied, self._noise = settings.is_tied(b.ndim), 1 / math.sqrt(seen.scale.photons)
        blur = blur.binned(place.level) if max(place.level) > 1 else blur
        multiples = tuple(np.floor_divide(surround.bins, place.level).tolist()) if surround else (1, 1, 1)
        grid = b.shape if place.periodic else grid_shape(b.shape, blur, multiples, self._root)
        self._gamma, self._is_denoising = seen.gamma, is_denoising(seen.psf)
        gamma: float | np.ndarray = seen.gamma
        if surround:
            gamma, start = surround.around(place.blur, place.corner, b.shape, grid, place.level)
            gamma += seen.gamma
        else:
            sigma = max(_START_SIGNAL / seen.scale.signal_to_noise, 1) if self._is_tied else 1.0
            near = smooth(b, sigma, threads, (sigma - 1) / seen.z_ratio) if settings.rho == "auto" else None
            start = extend(b if near is None else np.maximum(near - seen.gamma, 0), grid)
            del near
        if self._is_tied and settings.rho == "auto":
            b = pooled(seen, threads)
        data = Data(b, _weights(seen), blur, gamma, grid)
        self.admm = Admm(data, start, centred=settings.centred, root=self._root, threads=threads)
        self._known_share = np.count_nonzero(seen.known) / b.size
        self._field: Field | VolumeField | None = None
        self._iterations, self._brightness, self._has_solved = 0, 1.0, False

    @property
    def u(self) -> np.ndarray:
        return self.admm.u(self._inside)

    @property
    def blurred(self) -> np.ndarray:
        """The light that u and its surround send to each pixel."""
        return self._with_surround(self.admm.blurred)

    def predict(self) -> np.ndarray:
        """Likewise, but true to u however far the solve is from converging."""
        return self._with_surround(self.admm.predict())

    def _with_surround(self, blurred: np.ndarray) -> np.ndarray:
        gamma = self.admm.data.gamma
        if not isinstance(gamma, np.ndarray):
            return blurred
        light = blurred + gamma
        light -= self._gamma
        return light

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """`u` and `blurred`. It gives back the solver's memory, and first what makes room for these two."""
        self.admm.release()
        # Without blur, what a solve has left between u and v can be larger than the noise, and must be seen.
        results = self.u, self.predict() if self._is_denoising else self.blurred
        del self.admm, self._field
        return results

    def find_field(self, plain_lam: float) -> Field | VolumeField:
        """From a short solve with no direction, since the noisy image's own field costs up to 0.8 dB."""
        self._run_briefly(Model(plain_lam, "none", 1.0))
        image = self.admm.penalised(self._inside)
        if self._z_ratio:
            self._field = volume_field(image, z_scale(self._z_ratio), self._threads)
        else:
            # A stored plane with the linear penalty must keep its result, and so follows its field everywhere.
            self._field = local_field(image, self._threads, self._periodic, self._noise if self._root else None)
        return self._field

    def trust(self) -> float:
        """In the direction that `find_field` has found, from 0 to 1."""
        assert self._field is not None
        if isinstance(self._field, VolumeField):
            return volume_trust(self.admm.penalised(self._inside), self._field, z_scale(self._z_ratio or 1))
        if self._root:
            return self._field.usual_trust
        return local_field(self.admm.penalised(self._inside), self._threads, self._periodic, self._noise).usual_trust

    def solve(
        self,
        model: Model,
        direction: Direction,
        tol: float,
        max_iter: int,
        callback: Callable[[float], None] | None = None,
        most_contrast: float = math.inf,
    ) -> Outcome:
        """A local model needs `find_field` first. `callback` is told after each iteration how far the solve is."""
        settings, size = self._settings, self.admm.data.b.size
        if settings.rho != "auto":
            penalties = Penalties((settings.rho,) * (5 if self._is_tied else 4))
            self.admm.set_model(model.lam, self.regulariser(model, direction), penalties)
            return self.admm.run(Stop(tol, max_iter), callback)
        if self._is_tied and self._iterations < _FIRST_ITERATIONS:
            self._run_briefly(Model(model.plain_lam, "none", 1.0))
        elif self._is_tied and self._has_solved:
            self._measure()
        regulariser, self._has_solved = self.regulariser(model, direction), True
        self.admm.set_model(model.lam, regulariser, self._balanced(model.lam, regulariser))
        contrast = min(self._spread, most_contrast) * (_UNDER_CONES if self.admm.data.blur.has_missing_cone else 1)
        return self.admm.run(Stop(tol, max_iter, contrast * math.sqrt(size)), callback)

    def _run_briefly(self, model: Model) -> None:
        regulariser = self.regulariser(model, Direction(0, 0))
        if self._is_tied:
            self._measure()
        self.admm.set_model(model.lam, regulariser, self._balanced(model.lam, regulariser))
        for _ in range(_FIRST_ITERATIONS):
            self.admm.step()
            self._iterations += 1
            if self._is_tied and self._iterations in _REBALANCE_AT:
                self._measure()
                self.admm.set_penalties(self._balanced(model.lam, regulariser))

    def _measure(self) -> None:
        """A deconvolved image is far brighter and more varied than its data, and ρ and the tolerance follow that."""
        first = second = 0.0
        for rows in range(0, self._inside[0].stop, step := 1 if self._z_ratio else 256):
            u = self.admm.u((slice(rows, min(rows + step, self._inside[0].stop)), *self._inside[1:]))
            first, second = first + float(u.sum()), second + float(np.vdot(u, u))
        size = self.admm.data.b.size
        self._brightness = second / first if first > 0 else 1.0
        # Under cones the mean is as uncertain as the rest.
        mean = 0.0 if self.admm.data.blur.has_missing_cone else first / size
        self._spread = max(self._spread, math.sqrt(max(second / size - mean**2, 0)))

    def _balanced(self, lam: float, regulariser: Regulariser) -> Penalties:
        if self._is_tied:
            return tied_penalties(lam, regulariser, self._statistics, self._brightness, self._known_share)
        return balanced_penalties(lam, regulariser, self._statistics, self._settings.centred)

    def regulariser(self, model: Model, direction: Direction) -> Regulariser:
        alphas, a, data = self._settings.alphas, model.anisotropy, self.admm.data
        field = self._field if model.direction == "local" else None
        if self._z_ratio is None:
            theta = 0.0 if model.direction == "none" else math.radians(direction.theta_deg)
            if not isinstance(field, Field):
                return Regulariser(*alphas, theta, a)
            usual, strength = field.usual(a)
            return Regulariser(*alphas, theta, usual, _field_on_grid(field, a, data, self._threads), strength=strength)
        scale = z_scale(self._z_ratio)
        if isinstance(field, VolumeField):
            cells = field.with_anisotropy(a)
        else:
            t = unit_vector(direction.theta_deg, direction.elevation_deg or 0) / (self._z_ratio * scale, 1, 1)
            cells = np.reshape([*t / np.linalg.norm(t), a, 1], (5, 1, 1, 1))
        cells = cells.astype(data.b.dtype, copy=False)
        return Regulariser(*alphas, a=a, field=cells, z_scale=scale, evenness=(model.lam * self._evenness, self._level))


def _weights(seen: Observation) -> np.ndarray:
    if seen.saturated is None and seen.known.all():
        return np.ones((1,) * seen.b.ndim, seen.b.dtype)
    weight = seen.known.astype(seen.b.dtype)
    if seen.saturated is not None:
        np.negative(weight, out=weight, where=seen.saturated)
    return weight


def _field_on_grid(field: Field, a: float, data: Data, threads: int) -> np.ndarray:
    """The planes of `Regulariser.field`. The padding takes the values of the nearer border."""
    rows, columns = (nearest_inside(*sides) // CELL for sides in zip(data.b.shape, data.grid, strict=True))
    cells = np.cos(field.theta), np.sin(field.theta), *field.with_anisotropy(a)
    planes = np.empty((len(cells), *data.grid), data.b.dtype)

    def spread(k: int) -> None:
        cells[k].astype(planes.dtype, copy=False).take(columns, axis=1).take(rows, axis=0, out=planes[k], mode="clip")

    map_threads(spread, range(len(cells)), threads)
    return planes
