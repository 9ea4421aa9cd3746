"""Chooses λ, the anisotropy, the penalty and the kind of direction from the image alone.

Each choice is a ladder from cautious to bold, which is climbed for as long as a step predicts held-out data better by
more than one standard error. λ doubles from rung to rung, and then the anisotropy halves while the smoothing stays as
strong. One angle must beat a field in the same way, and the square root must beat the linear penalty.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.camera.noise import NoiseModel
from dtgv_cli.common.notices import Notice
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.parameters import Candidate, Parameters
from dtgv_cli.model.pooling import least_lam
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.selection.cross_validation import CrossValidation, Fold, folds_of, guess_of
from dtgv_cli.selection.patches import Patch
from dtgv_cli.selection.score import Score, climb
from dtgv_cli.solver.backends import Backend

# These bound λ, as it is with no direction.
_LEAST_LAM = 1e-3
_MOST_LAM = 1e5
# A plane fits nearly any PSF, so its steps of λ always pay this for the PSF's error.
_DISTRUST_IN_PLANES = 0.01
# A volume shows a wrong PSF in its residual. Beyond this one λ falls with the square, by at most so many times.
_SOUND_RESIDUAL = 1.25
_MOST_LOWERING = 16
# The anisotropy halves at most so many times. In a volume, held-out voxels cannot see that fibres get too thin.
_MOST_HALVINGS = {2: 4, 3: 2}
_MOST_HALVINGS_OF_ONE_ANGLE = 5
# An image of fewer pixels gets the first guess.
_LEAST_PIXELS = 400
# An image holds almost only noise below this ratio of signal to noise, or below one photon in its bright parts.
_LEAST_SIGNAL_TO_NOISE = 0.2
_USUAL_CANDIDATES = 8


@dataclass(frozen=True)
class Selection:
    parameters: Parameters
    square_root: bool
    candidates: tuple[Candidate, ...] = ()
    """Empty where the settings left nothing to choose."""
    warnings: tuple[Notice, ...] = ()
    intensity: float | None = None
    """The intensity scale at which λ holds. None where λ was given, and holds at every intensity."""


def choose_parameters(
    patches: Callable[[], Sequence[Patch]],
    psf: np.ndarray,
    blur: Blur,
    recipe: Recipe,
    noise: NoiseModel | None,
    backend: Backend,
    progress: Callable[[float], None] | None = None,
) -> Selection:
    """What the recipe gives is kept. A given λ changes none of the other choices."""
    if recipe.lam and recipe.direction and recipe.anisotropy:
        return Selection(Parameters(recipe.lam, recipe.direction, recipe.anisotropy, psf.ndim), recipe.square_root)
    folds, intensity = folds_of(patches(), psf, recipe, backend.threads, noise)
    found = _Search(folds, blur, recipe, backend, progress).selection()
    if recipe.lam:
        return replace(found, parameters=replace(found.parameters, lam=recipe.lam), warnings=())
    return replace(found, intensity=intensity)


class _Search:
    """A place on the ladders is the octave of λ above its first rung, and the halvings of the anisotropy."""

    def __init__(
        self, folds: list[Fold], blur: Blur, recipe: Recipe, backend: Backend, progress: Callable[[float], None] | None
    ) -> None:
        self._folds, self._blur, self._recipe, self._backend, self._progress = folds, blur, recipe, backend, progress
        self._visible = [fold.split.visible for fold in folds]
        self._photons = max((one.white_statistics.photons for one in self._visible), default=math.inf)
        self._least = max(_LEAST_LAM, recipe.preset.pools_photons * least_lam(self._photons, recipe.dims))
        self._first = min(max(guess_of(folds) / math.sqrt(2), self._least), _MOST_LAM)
        self._validations: dict[bool, CrossValidation] = {}

    def selection(self) -> Selection:
        recipe, kind = self._recipe, self._recipe.direction or "local"
        if sum(int(one.known.sum()) for one in self._visible) < _LEAST_PIXELS:
            kind = kind if recipe.direction or recipe.anisotropy else "none"
            return Selection(self._at(0.5, 0, kind), recipe.square_root)

        octave = self._octave(kind)
        rung = round(octave)
        halvings = self._halvings(rung, kind, 1)
        leader = self._score(rung, round(halvings), kind)
        # One angle has a chance only where a field has earned a strong anisotropy.
        is_directed = recipe.direction is None and (recipe.anisotropy or round(halvings) >= 2)
        if is_directed and self._score(rung, round(halvings), "global").margin_over(leader) > 0:
            kind, halvings = "global", self._halvings(rung, "global", round(halvings) + 1)
            leader = self._score(rung, round(halvings), kind)
        square_root = recipe.square_root
        if recipe.penalty_is_open:
            square_root = leader.margin_over(self._score(rung, round(halvings), kind, is_linear=True)) > 0

        residual = self._validations[recipe.square_root].residuals[self._at(rung, round(halvings), kind)]
        lowering = min(max(residual / _SOUND_RESIDUAL, 1) ** 2, _MOST_LOWERING)
        # The field follows false detail too, and would draw it as strokes.
        chosen = self._at(octave - math.log2(lowering), halvings / lowering, kind)
        return Selection(self._rounded(chosen), square_root, self._candidates(), self._warnings(chosen.isotropic_lam))

    def _octave(self, kind: str) -> float:
        """It is the top of the last step that wins, since the whole data bear more λ than a split leaves of them."""
        lowest, highest = (math.ceil(math.log2(bound / self._first)) for bound in (self._least / 2, _MOST_LAM))
        distrust = _DISTRUST_IN_PLANES if self._recipe.dims == 2 else 0.0
        return climb(lambda rung: self._score(rung, 1, kind), lowest, highest, distrust=distrust) + 0.5

    def _halvings(self, octave: int, kind: str, start: int) -> float:
        if self._recipe.anisotropy:
            return 1
        most = _MOST_HALVINGS[self._recipe.dims] if kind == "local" else _MOST_HALVINGS_OF_ONE_ANGLE
        return climb(lambda halvings: self._score(octave, halvings, kind), 0, most, start)

    def _at(self, octave: float, halvings: float, kind: str) -> Parameters:
        anisotropy = self._recipe.anisotropy or 2.0**-halvings
        return Parameters.as_smooth_as(self._first * 2.0**octave, kind, anisotropy, self._recipe.dims)

    def _score(self, octave: int, halvings: int, kind: str, is_linear: bool = False) -> Score:
        recipe = self._recipe.with_linear_penalty() if is_linear else self._recipe
        parameters, validations = self._at(octave, halvings, kind), self._validations
        if recipe.square_root not in validations:
            first = parameters if is_linear else self._at(0, 1, kind)
            validations[recipe.square_root] = CrossValidation(self._folds, self._blur, recipe, first, self._backend)
        if self._progress:
            self._progress(min(sum(len(one.scores) for one in validations.values()) / _USUAL_CANDIDATES, 1))
        return validations[recipe.square_root].score(parameters)

    def _candidates(self) -> tuple[Candidate, ...]:
        totals = [
            (parameters, found.total, "root" if square_root else "linear")
            for square_root, validation in self._validations.items()
            for parameters, found in validation.scores.items()
        ]
        least = min(total for _, total, _ in totals)
        return tuple(Candidate(one, total / least if least else 1.0, penalty) for one, total, penalty in totals)

    def _warnings(self, isotropic_lam: float) -> tuple[Notice, ...]:
        if isotropic_lam >= _MOST_LAM:
            text = (
                "the best lambda lies at the high end of the searched range, as if the image held no noise; "
                "check that it is raw data, or set --lambda"
            )
            return (Notice("no-noise", text),)
        text = (
            "it holds almost only noise, so lambda is uncertain and small details in the result may be chance; "
            "expose longer, or sum frames"
        )
        is_faint = max(one.statistics.signal_to_noise for one in self._visible) < _LEAST_SIGNAL_TO_NOISE
        return (Notice("only-noise", text),) * (is_faint or self._photons < 1 or isotropic_lam < 2 * _LEAST_LAM)

    def _rounded(self, parameters: Parameters) -> Parameters:
        """To the digits that the terminal shows. A given anisotropy stays as it is."""
        anisotropy = self._recipe.anisotropy or float(f"{parameters.anisotropy:.2g}")
        return replace(parameters, lam=float(f"{parameters.lam:.3g}"), anisotropy=anisotropy)
