"""Chooses λ, the kind of direction and the anisotropy from the image alone.

The best λ for no direction comes first. It predicts the best λ for any a, so a needs only a search along that line, and
λ a short correction afterwards. About a dozen solves in all, each from where the last one ended.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.camera.noise import NoiseModel
from dtgv_cli.common.notices import Notice
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.parameters import Candidate, Parameters
from dtgv_cli.model.pooling import least_lam
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.selection.cross_validation import CrossValidation, z_score
from dtgv_cli.selection.patches import Patch
from dtgv_cli.solver.backends import Backend

_LEAST_ISOTROPIC_LAM, _MOST_ISOTROPIC_LAM = 1e-3, 1e5
_WIDE_STEP, _FINE_STEP = 2.5, 1.7
_FIRST_A, _A_STEP = 0.3, {2: 2.24, 3: 1.83}
# In a volume, held-out voxels cannot see that a lower a makes fibres too thin.
_LEAST_LOCAL_A, _LEAST_GLOBAL_A = {2: 0.06, 3: 0.2}, 0.04
# Above this a direction changes nothing, and makes a volume's sweep a third slower.
_MOST_A = 0.9
# With less trust than this in its field, an image shows no direction.
_LEAST_CONFIDENCE = 0.15
# Below this coherence one angle has no chance against a field.
_LEAST_COHERENCE = 0.5
# Nor has it if, at the first anisotropy, it gets less than this share of the field's gain over no direction.
_LEAST_SHARE_OF_GAIN = 0.6
# A direction must beat none by this many standard errors times 1 − a, or it might draw streaks that are not there.
_LEAST_Z_SCORE = 2.0
# An image that wants a lower λ than this holds too little to show a direction.
_LEAST_DIRECTED_LAM = 0.02
# So does one with a lower ratio of signal to noise than this. Its scores barely tell one λ from another.
_LEAST_SIGNAL_TO_NOISE = 0.2
# With fewer photons than this in the bright parts, held-out pixels hardly tell one λ from another.
_LEAST_PHOTONS = 1.0
# The λ that restores best is a little above the one that predicts best, which never sees what the blur removes.
_RESTORING_FACTOR = 1.18
# Held-out voxels share the error of a wrong PSF, and so ask for a λ that fits it with false detail. Beyond this
# residual λ falls with its square: once as if the misfit were noise, and once more since it does not average out.
_SOUND_RESIDUAL, _MOST_LOWERING = 1.25, 16
# Without blur, ever larger λ may predict held-out pixels better and yet denoise worse. So each squared octave above
# twice the first guess adds this share to a score.
_EXCESS_COST, _EXCESS_COST_WITHOUT_BLUR = 0.003, 0.03
# Among a few photons and without blur, the best λ is reliably this share of the guess, and the cost starts there.
_DIM_SHARE = 0.7
# The root makes packed, solid objects too peaked. So a volume that has this ratio of signal to noise, and no cones,
# keeps it only if it predicts better by so many standard errors. Fibres lead by far more, given so many voxels.
_FILLED, _Z_SCORE_OF_ROOT, _LEAST_SCORED = 1.5, 3.0, 10_000
_LEAST_PIXELS = 400
_USUAL_SOLVES = 14


@dataclass(frozen=True)
class Selection:
    parameters: Parameters
    candidates: tuple[Candidate, ...] = ()
    """Empty where the settings left nothing to choose."""
    warnings: tuple[Notice, ...] = ()
    intensity: float | None = None
    """The level of the bright parts at which λ holds. None where λ was given, and holds at every level."""
    prefers_linear: bool = False


def choose_parameters(
    patches: Callable[[], list[Patch]],
    psf: np.ndarray,
    recipe: Recipe,
    *,
    blur: Blur | None = None,
    noise: NoiseModel | None = None,
    tries_linear: bool = False,
    backend: Backend,
    progress: Callable[[float], None] | None = None,
) -> Selection:
    """One model for a channel. What the settings give is kept, and the rest is fitted to it."""
    kind = recipe.direction or "auto"
    if recipe.lam and recipe.direction and recipe.anisotropy:
        return Selection(Parameters(recipe.lam, recipe.direction, recipe.anisotropy, psf.ndim))

    def search(recipe: Recipe, progress: Callable[[float], None] | None) -> tuple[Selection, np.ndarray, float]:
        validation = CrossValidation(patches(), psf, recipe, backend, noise, blur)
        found = _Search(validation, recipe, float(np.sum(psf**2)), progress).choose(kind)
        losses = min(validation.losses.values(), key=lambda losses: losses.sum(), default=np.zeros(0))
        return replace(found, intensity=validation.light), losses, validation.signal_to_noise

    found, losses, signal_to_noise = search(recipe, progress)
    if tries_linear and losses.size >= _LEAST_SCORED and signal_to_noise > _FILLED:
        linear, of_linear, _ = search(recipe.with_linear_penalty(), None)
        if z_score(losses, of_linear) < _Z_SCORE_OF_ROOT:
            return replace(linear, prefers_linear=True)
    return found


class _Search:
    def __init__(
        self,
        validation: CrossValidation,
        recipe: Recipe,
        sharpness: float,
        progress: Callable[[float], None] | None,
    ) -> None:
        self._validation, self._progress = validation, progress
        self._guess, self._excess_from = validation.guess, 2 * validation.guess
        self._excess_cost = _EXCESS_COST + sharpness * _EXCESS_COST_WITHOUT_BLUR
        if validation.adds_noise:
            self._excess_cost = 0.0
        elif validation.noise:
            # The guess sees only the variance that correlation leaves to a pixel, and takes the rest for detail.
            self._guess = self._excess_from = _DIM_SHARE * validation.guess * validation.noise.kept_share**1.5
        # Correlated noise passes for more photons than there are.
        is_pooled = validation.pools_photons and not validation.is_correlated
        self._least_lam = max(_LEAST_ISOTROPIC_LAM, is_pooled * least_lam(validation.photons, validation.dims))
        self._excess_from = max(self._excess_from, self._least_lam)
        self._lam, self._a = recipe.lam, recipe.anisotropy

    def choose(self, kind: str) -> Selection:
        validation = self._validation
        isotropic = Parameters(self._lam or self._guess, "none", 1.0, validation.dims)
        if validation.pixels < _LEAST_PIXELS:
            return Selection(
                isotropic if kind in ("auto", "none") else self._directed(isotropic.lam, kind, self._a or _FIRST_A)
            )
        if kind in ("auto", "none") or not self._lam:
            isotropic = self._with_best_lam(isotropic, _WIDE_STEP)
        is_faint = validation.signal_to_noise < _LEAST_SIGNAL_TO_NOISE
        if kind == "auto":
            best = self._best_of_all(isotropic) if isotropic.lam > _LEAST_DIRECTED_LAM and not is_faint else isotropic
        else:
            best = self._with_best_lam(isotropic if kind == "none" else self._with_best_a(isotropic, kind), _FINE_STEP)
        scores = {model: self._score(model) for model in validation.losses}
        least = min(scores.values())
        candidates = tuple(Candidate(model, score / least if least else 1.0) for model, score in scores.items())
        if self._lam:
            return Selection(best, candidates)
        if validation.dims == 3:
            excess, a = validation.misfit(best, _SOUND_RESIDUAL) / _SOUND_RESIDUAL, best.anisotropy
            lowering = min(max(excess, 1) ** 2, _MOST_LOWERING)
            # The field follows the false detail too, and would draw it as strokes.
            a **= 1 if self._a else 1 / lowering
            a = 1.0 if a > _MOST_A and not self._a else a
            best = Parameters.as_smooth_as(best.isotropic_lam / lowering, best.direction, a, 3)
        # With the hidden pixels back there is more data to each unit of the regulariser.
        lam = best.lam * _RESTORING_FACTOR * math.sqrt(validation.visible_share)
        is_faint |= validation.photons < _LEAST_PHOTONS
        return Selection(replace(best, lam=lam), candidates, _lam_warnings(isotropic.lam, is_faint))

    def _best_of_all(self, isotropic: Parameters) -> Parameters:
        """A field needs long to recover from another model's solve, so it is finished before one angle is tried."""
        best = self._with_best_lam(self._with_best_a(isotropic, "local"), _FINE_STEP)
        if self._validation.coherence > _LEAST_COHERENCE and self._is_nearly_straight(isotropic):
            straight = self._with_best_a(isotropic, "global")
            # In a volume the later solve scores lower by itself, so one angle must lead clearly.
            if self._validation.z_score(self._leader("global"), self._leader("local")) > _LEAST_Z_SCORE * (
                isotropic.dims == 3
            ):
                best = self._with_best_lam(straight, _FINE_STEP)
        leader, rival = self._leader(best.direction), self._leader("none")
        if self._validation.root and not self._a and _LEAST_LOCAL_A[3] <= best.anisotropy < 1:
            # The field's weights gain much by themselves, so a direction must beat them too. A stricter one has
            # already beaten a milder one.
            weighted = self._directed(best.isotropic_lam, "local", 1.0)
            if self._score(weighted) < self._score(rival):
                isotropic = rival = weighted
        if self._lam and best.anisotropy < 1:
            # Under a given λ a direction also smooths less, and must not win by that alone.
            rival = min(rival, Parameters(leader.isotropic_lam, "none", 1.0, leader.dims), key=self._score)
        if self._validation.z_score(leader, rival) > _LEAST_Z_SCORE * (1 - best.anisotropy):
            return best
        return (
            self._with_best_lam(isotropic, _FINE_STEP)
            if isotropic.direction == "none" and isotropic.dims == 2
            else isotropic
        )

    def _is_nearly_straight(self, isotropic: Parameters) -> bool:
        """One angle that falls behind the field at a mild anisotropy falls further behind at a stronger one."""
        local, straight = (self._directed(isotropic.lam, kind, self._a or _FIRST_A) for kind in ("local", "global"))
        gain_of_local, gain = (self._score(self._leader("none")) - self._score(model) for model in (local, straight))
        return gain > min(gain_of_local, _LEAST_SHARE_OF_GAIN * gain_of_local)

    def _with_best_lam(self, model: Parameters, step: float) -> Parameters:
        # At a plane's lowest a the solves are still converging, so whichever λ came next would win.
        if self._lam or (model.dims == 2 and not self._a and model.anisotropy <= _LEAST_LOCAL_A[2]):
            self._score(model)
            return model
        low, high = (
            Parameters.as_smooth_as(end, model.direction, model.anisotropy, model.dims).lam
            for end in (self._least_lam, _MOST_ISOTROPIC_LAM)
        )
        if model.direction != "none" and not self._a:
            # Later solves are better converged and score lower, so bound the search.
            low, high = max(low, model.lam / step), min(high, model.lam * step**2)
        return replace(model, lam=descend(lambda lam: self._score(replace(model, lam=lam)), model.lam, step, low, high))

    def _with_best_a(self, isotropic: Parameters, kind: str) -> Parameters:
        start = self._a or _FIRST_A
        if kind == "local":
            confidence = self._validation.find_fields(self._directed(isotropic.lam, kind, start).isotropic_lam)
            if confidence < _LEAST_CONFIDENCE and not self._a:
                return self._directed(isotropic.lam, kind, 1.0)
        low, high = (
            (start, start) if self._a else (_LEAST_LOCAL_A[isotropic.dims] if kind == "local" else _LEAST_GLOBAL_A, 1.0)
        )
        a = descend(
            lambda a: self._score(self._directed(isotropic.lam, kind, a)), start, _A_STEP[isotropic.dims], low, high
        )
        return self._directed(isotropic.lam, kind, a)

    def _directed(self, isotropic_lam: float, kind: str, a: float) -> Parameters:
        dims = self._validation.dims
        return (
            Parameters(self._lam, kind, a, dims) if self._lam else Parameters.as_smooth_as(isotropic_lam, kind, a, dims)
        )

    def _leader(self, kind: str) -> Parameters:
        return min((model for model in self._validation.losses if model.direction == kind), key=self._score)

    def _score(self, model: Parameters) -> float:
        if self._progress:
            self._progress(min(len(self._validation.losses) / _USUAL_SOLVES, 1.0))
        octaves = 0.0 if self._lam else max(math.log2(model.isotropic_lam / self._excess_from), 0)
        return self._validation.score(model) * (1 + self._excess_cost * octaves**2)


def _lam_warnings(isotropic_lam: float, is_faint: bool) -> tuple[Notice, ...]:
    if _LEAST_ISOTROPIC_LAM < isotropic_lam < _MOST_ISOTROPIC_LAM:
        faint = (
            "it holds almost only noise, so lambda is uncertain and small details in the result may be chance; "
            "expose longer, or sum frames"
        )
        return (Notice("only-noise", faint),) * is_faint
    end, sign = ("low", "only noise") if isotropic_lam <= _LEAST_ISOTROPIC_LAM else ("high", "no noise")
    text = (
        f"the best lambda lies at the {end} end of the searched range, as if the image held {sign}; "
        "check that it is raw data, or set --lambda"
    )
    return (Notice("only-noise" if end == "low" else "no-noise", text),)


def descend(score: Callable[[float], float], start: float, factor: float, low: float, high: float) -> float:
    """Step downhill by `factor`, trying smaller values first, then take the vertex of a parabola in the logarithm.

    Where the function still falls at `low` or `high`, that bound itself is returned.
    """
    start = min(max(start, low), high)
    scores = {start: score(start)}
    best = start
    for step in (1 / factor, factor):
        while (value := min(max(best * step, low), high)) != best:
            scores[value] = score(value)
            if not scores[value] < scores[best]:
                break
            best = value
        if best != start:
            break
    values = sorted(scores)
    at = values.index(best)
    if at in (0, len(values) - 1):
        return best
    (left, left_rise), (right, right_rise) = (
        (math.log(v / best), scores[v] - scores[best]) for v in values[at - 1 : at + 2 : 2]
    )
    bend = left_rise * right - right_rise * left
    return best * math.exp((left_rise * right**2 - right_rise * left**2) / (2 * bend)) if bend > 0 else best
