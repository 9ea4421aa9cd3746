"""Chooses λ, the kind of direction and the anisotropy from the image alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dtgv_cli.restoration.descent import descend
from dtgv_cli.restoration.model import Candidate, Choice, Model
from dtgv_cli.restoration.patches import sample_patches
from dtgv_cli.restoration.trial import Trial
from dtgv_cli.settings import Settings

LAM_RANGE = 1e-3, 1e5
"""For plain TGV. With a direction it falls as a does."""
_TYPICAL_A = 0.25
_LEAST_A = {"local": 0.0625}
_LEAST_A_OF_ONE_ANGLE = 0.03
_LEAST_PIXELS = 400
_USUAL_SOLVES = 16
P = dict(coh=0.5, lead=1.0, bias=1.0, f1=3, fa=2, f2=1.7)


def choose_model(
    read_plane: Callable[[int], np.ndarray],
    count: int,
    psf: np.ndarray,
    settings: Settings,
    *,
    threads: int = 1,
    progress: Callable[[float], None] | None = None,
) -> Choice:
    """One model for the `count` planes of a channel. What the settings give is kept, and the rest is fitted to it."""
    kind = settings.direction if isinstance(settings.direction, str) else "fixed"
    a = 1.0 if kind == "none" else settings.anisotropy
    if kind == "auto" and a == 1:
        kind = "none"
    if settings.lam != "auto" and a != "auto" and kind != "auto":
        return Choice(Model(settings.lam, kind, a))
    trial = Trial(sample_patches(read_plane, count, psf.shape), psf, settings, threads)
    return _Search(trial, settings, progress).choose(kind)


class _Search:
    def __init__(self, trial: Trial, settings: Settings, progress: Callable[[float], None] | None) -> None:
        self._trial, self._progress = trial, progress
        self._lam = None if settings.lam == "auto" else settings.lam
        self._a = None if settings.anisotropy == "auto" else settings.anisotropy

    def choose(self, kind: str) -> Choice:
        trial = self._trial
        plain = Model(self._lam or 1.5 / max(trial.noise, 0.003), "none", 1.0)
        if trial.pixels < _LEAST_PIXELS:
            return Choice(plain if kind in ("auto", "none") else self._directed(plain.lam, kind, self._a or _TYPICAL_A))
        if kind in ("auto", "none") or not self._lam:
            plain = self._with_best_lam(plain, P["f1"])
        if kind == "auto":
            kinds = ["local", "global"] if trial.coherence > P["coh"] else ["local"]
            best = min((self._with_best_a(plain.lam, one) for one in kinds), key=trial.score)
            # A direction that the data do not clearly show would draw streaks.
            best = self._with_best_lam(best, P["f2"])
            if trial.lead(self._leader(best.direction), self._leader("none")) < P["lead"]:
                best = plain
        else:
            best = plain if kind == "none" else self._with_best_a(plain.lam, kind)
            best = self._with_best_lam(best, P["f2"])
        least = min(map(trial.score, trial.losses)) or 1.0
        candidates = tuple(Candidate(model, trial.score(model) / least) for model in trial.losses)
        if self._lam:
            return Choice(best, candidates)
        global LAST; LAST = trial
        return Choice(replace(best, lam=best.lam * P["bias"] * trial.seen_share**0.5), candidates, _range_warnings(best))

    def _score(self, model: Model) -> float:
        if self._progress:
            self._progress(min(len(self._trial.losses) / _USUAL_SOLVES, 1.0))
        return self._trial.score(model)

    def _leader(self, kind: str) -> Model:
        return min((model for model in self._trial.losses if model.direction == kind), key=self._trial.score)

    def _directed(self, plain_lam: float, kind: str, a: float) -> Model:
        return Model(self._lam, kind, a) if self._lam else Model.like_plain(plain_lam, kind, a)

    def _with_best_lam(self, model: Model, factor: float) -> Model:
        if self._lam:
            self._score(model)
            return model
        low, high = (Model.like_plain(end, model.direction, model.anisotropy).lam for end in LAM_RANGE)
        return replace(model, lam=descend(lambda lam: self._score(replace(model, lam=lam)), model.lam, factor, low, high))

    def _with_best_a(self, plain_lam: float, kind: str) -> Model:
        start = self._a or _TYPICAL_A
        if kind == "local":
            self._trial.find_fields(self._directed(plain_lam, kind, start).plain_lam)
        low, high = (start, start) if self._a else (_LEAST_A.get(kind, _LEAST_A_OF_ONE_ANGLE), 1.0)
        a = descend(lambda a: self._score(self._directed(plain_lam, kind, a)), start, P["fa"], low, high)
        return self._directed(plain_lam, kind, a)


def _range_warnings(model: Model) -> tuple[str, ...]:
    low, high = LAM_RANGE
    if model.plain_lam < 1.01 * low:
        return ("the best lambda lies at the low end of the searched range, so the image seems to hold only noise; "
                "set --lambda higher to keep more detail",)  # fmt: skip
    if model.plain_lam > 0.99 * high:
        return ("the best lambda lies at the high end of the searched range, so the image seems to hold no noise; "
                "check that it is raw data, or set --lambda",)  # fmt: skip
    return ()
