"""Scores a model by how well it predicts pixels that it has not seen. That needs neither truth nor camera gain."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtgv_cli.direction.overall import Direction, direction_of, energy_by_angle
from dtgv_cli.restoration.flux import flux_factor, flux_sums
from dtgv_cli.restoration.holes import hole_shape, punch_holes
from dtgv_cli.restoration.model import Model
from dtgv_cli.restoration.observation import Observation, observe
from dtgv_cli.restoration.patches import Patch
from dtgv_cli.restoration.piece import Piece
from dtgv_cli.settings import Settings
from dtgv_cli.smoothing import fill
from dtgv_cli.solver.penalties import Traits
from dtgv_cli.threads import map_threads

# Loose, since each solve starts near its answer. Twice the iterations choose no better.
_TOL, _MAX_ITER = 2e-3, 14
# No pixel counts for more than this many times the 99.9th percentile of the errors, or a cosmic ray would choose λ.
_OUTLIER_FACTOR = 10


class _Fold:
    """One patch with one set of holes."""

    def __init__(self, patch: Patch, seen: Observation, hole: np.ndarray, seed: int, settings: Settings) -> None:
        centres, holes = punch_holes(seen.b.shape, hole, seed)
        self._scored, known = centres & seen.known, seen.known & ~holes
        self._answers = seen.b[self._scored].astype(np.float64)
        self._weight = patch.weight * seen.unit**2
        # The hidden values must not reach the starting image either.
        self._observation = replace(seen, b=fill(seen.b, known), known=known)
        self.piece = Piece(self._observation, settings, periodic=patch.whole and settings.boundary == "periodic")
        self._cap: float | None = None
        self.hidden_share = float(holes.mean())

    def losses(self) -> np.ndarray:
        """Squared errors. The Poisson likelihood favours the dark parts, and would choose a λ up to twice too low."""
        blurred = self.piece.blurred
        scale = flux_factor(flux_sums(blurred, self._observation))
        predicted = scale * np.maximum(blurred[self._scored], 0).astype(np.float64) + self._observation.gamma
        errors = (predicted - self._answers) ** 2
        if self._cap is None and errors.size:
            self._cap = _OUTLIER_FACTOR * float(np.quantile(errors, 0.999, method="lower"))
        return self._weight * np.minimum(errors, self._cap or math.inf)


class Trial:
    """Each fold is solved by one thread, so that the scores do not depend on how many there are."""

    def __init__(self, patches: Sequence[Patch], psf: np.ndarray, settings: Settings, threads: int) -> None:
        self._threads = threads
        settings = replace(settings, rho="auto")
        real = np.dtype(settings.precision)
        observed = map_threads(
            lambda patch: observe(patch.pixels, psf, settings.background, real, offset=patch.offset), patches, threads
        )
        pairs = [(patch, seen) for patch, seen in zip(patches, observed, strict=True) if not seen.is_flat]
        hole = hole_shape([seen.b for _, seen in pairs])
        self._folds = map_threads(lambda k: _Fold(*pairs[k], hole, k, settings), range(len(pairs)), threads)
        self._directions = _directions(pairs)
        if not isinstance(settings.direction, str):
            self._directions = [Direction(settings.direction, 1.0)] * len(pairs)
        self.losses: dict[Model, np.ndarray] = {}
        self.pixels = sum(int(seen.known.sum()) for _, seen in pairs)
        self.guess = float(np.median([_guess_lam(seen.traits) for _, seen in pairs] or 1))
        """Of λ for plain TGV."""
        self.coherence = float(np.mean([direction.coherence for direction in self._directions] or 0))
        self.seen_share = 1 - float(np.mean([fold.hidden_share for fold in self._folds] or 0))

    def find_fields(self, plain_lam: float) -> None:
        map_threads(lambda fold: fold.piece.find_field(plain_lam), self._folds, self._threads)

    def score(self, model: Model) -> float:
        def losses_of(k: int) -> np.ndarray:
            self._folds[k].piece.solve(model, self._directions[k].theta_deg, _TOL, _MAX_ITER)
            return self._folds[k].losses()

        if model not in self.losses:
            self.losses[model] = np.concatenate(map_threads(losses_of, range(len(self._folds)), self._threads))
        return float(self.losses[model].sum())

    def lead(self, model: Model, rival: Model) -> float:
        """By how many standard errors a scored model beats another."""
        gains = self.losses[rival] - self.losses[model]
        return float(gains.sum() / (gains.std() * math.sqrt(gains.size) or math.inf))


def _guess_lam(traits: Traits) -> float:
    """For plain TGV. On simulated images this power law is mostly within a factor of 2 of the best λ."""
    noise, roughness = max(traits.noise, 0.01), max(traits.roughness, 1e-3)
    return 47 * noise**-2.26 * roughness**1.62 * traits.sharpness**-0.29


def _directions(pairs: list[tuple[Patch, Observation]]) -> list[Direction]:
    """For each patch, the one direction of its plane."""
    energies: dict[int, np.ndarray] = {}
    for patch, seen in pairs:
        energies[patch.plane] = energies.get(patch.plane, 0) + patch.weight * seen.unit**2 * energy_by_angle(seen.b)
    return [direction_of(energies[patch.plane]) for patch, _ in pairs]
