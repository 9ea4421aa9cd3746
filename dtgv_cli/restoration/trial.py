"""Scores a model by how well it predicts pixels that it has not seen. That needs neither truth nor camera gain."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtgv_cli.direction.tensor import Direction, direction_of, structure_tensor
from dtgv_cli.restoration.flux import flux_factor, flux_sums
from dtgv_cli.restoration.holes import hole_arms, punch_holes
from dtgv_cli.restoration.model import Model
from dtgv_cli.restoration.observation import Observation, observe
from dtgv_cli.restoration.patches import Patch
from dtgv_cli.restoration.piece import Piece
from dtgv_cli.settings import Settings
from dtgv_cli.smoothing import fill
from dtgv_cli.threads import map_threads

P = dict(tol=2e-3, its=16, floor=0.02, beta=1.0)


class _Fold:
    """One patch with one set of holes."""

    def __init__(self, patch: Patch, seen: Observation, arms: tuple[int, int], seed: int, settings: Settings) -> None:
        centres, holes = punch_holes(seen.b.shape, arms, seed)
        self._scored, known = centres & seen.known, seen.known & ~holes
        self._answers = seen.b[self._scored].astype(np.float64)
        self._weight = patch.weight * seen.unit ** P["beta"]
        # The hidden values must not reach the starting image either.
        self._observation = replace(seen, b=fill(seen.b, known), known=known)
        self.piece = Piece(self._observation, settings, periodic=patch.whole and settings.boundary == "periodic")
        self.hidden_share = float(holes.mean())

    def losses(self) -> np.ndarray:
        """The Kullback-Leibler divergence at each scored pixel. A floor bounds the cost of a photon in the dark."""
        blurred, floor = self.piece.blurred, P["floor"]
        scale = flux_factor(flux_sums(blurred, self._observation))
        predicted = scale * np.maximum(blurred[self._scored], 0).astype(np.float64) + self._observation.gamma + floor
        answers = self._answers + floor
        if P["beta"] == 2: return self._weight * (predicted - answers) ** 2
        return self._weight * (predicted - answers + answers * np.log(answers / predicted))


class Trial:
    """Each fold is solved by one thread, so that the scores do not depend on how many there are."""

    def __init__(self, patches: Sequence[Patch], psf: np.ndarray, settings: Settings, threads: int) -> None:
        self._threads = threads
        settings = replace(settings, rho="auto")
        real = np.dtype(settings.precision)
        observed = map_threads(lambda patch: observe(patch.pixels, psf, settings.background, real), patches, threads)
        pairs = [(patch, seen) for patch, seen in zip(patches, observed, strict=True) if not seen.is_flat]
        arms = hole_arms([seen for _, seen in pairs])
        self._folds = map_threads(lambda k: _Fold(*pairs[k], arms, k, settings), range(len(pairs)), threads)
        self._directions = _directions(pairs)
        if not isinstance(settings.direction, str):
            self._directions = [Direction(settings.direction, 1.0)] * len(pairs)
        self.losses: dict[Model, np.ndarray] = {}
        self.pixels = sum(int(seen.known.sum()) for _, seen in pairs)
        self.noise = float(np.median([seen.traits.noise for _, seen in pairs] or 1))
        self.coherence = float(np.mean([direction.coherence for direction in self._directions] or 0))
        self.seen_share = 1 - float(np.mean([fold.hidden_share for fold in self._folds] or 0))
        self.arms = arms; self.its = 0

    def find_fields(self, plain_lam: float) -> None:
        map_threads(lambda fold: fold.piece.find_field(plain_lam), self._folds, self._threads)

    def score(self, model: Model) -> float:
        def losses_of(k: int) -> np.ndarray:
            self.its += self._folds[k].piece.solve(model, self._directions[k].theta_deg, P["tol"], P["its"]).iterations / len(self._folds)
            return self._folds[k].losses()

        if model not in self.losses:
            self.losses[model] = np.concatenate(map_threads(losses_of, range(len(self._folds)), self._threads))
        return float(self.losses[model].sum())

    def lead(self, model: Model, rival: Model) -> float:
        """By how many standard errors a scored model beats another."""
        gains = self.losses[rival] - self.losses[model]
        return float(gains.sum() / (gains.std() * math.sqrt(gains.size) or math.inf))


def _directions(pairs: list[tuple[Patch, Observation]]) -> list[Direction]:
    """For each patch, the one direction of its plane."""
    tensors: dict[int, np.ndarray] = {}
    for patch, seen in pairs:
        tensors[patch.plane] = tensors.get(patch.plane, 0) + patch.weight * seen.unit**2 * structure_tensor(seen.b)
    return [direction_of(tensors[patch.plane]) for patch, _ in pairs]
