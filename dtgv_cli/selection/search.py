"""Chooses λ, the anisotropy, the penalty and the kind of direction from the image alone.

Each choice is a ladder from cautious to bold, which is climbed for as long as a step predicts held-out data better by
more than one standard error. λ doubles from rung to rung, and then the anisotropy halves while the smoothing stays as
strong. One angle must beat a field in the same way, and the square root must beat the linear penalty.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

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
# Nor can they see that a direction flattens spots. So a volume with less confidence in its field gets none.
_LEAST_CONFIDENCE = 0.15
# From this ratio of signal to noise on, a volume may be packed with objects.
_FILLED = 1.5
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
    visible = [fold.split.visible for fold in folds]
    if sum(int(one.known.sum()) for one in visible) < _LEAST_PIXELS:
        kind = recipe.direction or ("local" if recipe.anisotropy else "none")
        guess = Parameters.as_smooth_as(guess_of(folds), kind, recipe.anisotropy or 1.0, recipe.dims)
        return Selection(
            replace(guess, lam=recipe.lam or guess.lam), recipe.square_root, intensity=None if recipe.lam else intensity
        )

    searches = [search := _Search(folds, blur, recipe, backend, progress)]
    chosen, rung = search.climbed()
    square_root, signal_to_noise = recipe.square_root, max(one.statistics.signal_to_noise for one in visible)
    # The square root harms only packed objects. A plane needs no second climb, since like settings suit both penalties.
    if recipe.penalty_is_open and (recipe.dims == 2 or signal_to_noise > _FILLED):
        searches.append(linear := _Search(folds, blur, recipe.with_linear_penalty(), backend, start=rung))
        of_linear, linear_rung = (chosen, rung) if recipe.dims == 2 else linear.climbed()
        if search.score(rung).margin_over(linear.score(linear_rung)) <= 0:
            chosen, square_root = of_linear, False
    if recipe.lam:
        return Selection(replace(chosen, lam=recipe.lam), square_root, _candidates(searches))
    is_faint = signal_to_noise < _LEAST_SIGNAL_TO_NOISE or _photons(folds) < 1
    return Selection(chosen, square_root, _candidates(searches), _warnings(chosen.isotropic_lam, is_faint), intensity)


class _Search:
    """Under one penalty.

    A place on its ladders is the octave of λ above the first rung, and the halvings of the anisotropy.
    """

    def __init__(
        self,
        folds: list[Fold],
        blur: Blur,
        recipe: Recipe,
        backend: Backend,
        progress: Callable[[float], None] | None = None,
        start: Parameters | None = None,
    ) -> None:
        self.recipe, self._progress = recipe, progress
        self._least = max(_LEAST_LAM, recipe.preset.pools_photons * least_lam(_photons(folds), recipe.dims))
        self._first = start.isotropic_lam if start else min(max(guess_of(folds) / math.sqrt(2), self._least), _MOST_LAM)
        start = start or self._at(0, 1, recipe.direction or "local")
        self._validation_from = partial(CrossValidation, folds, blur, recipe, backend=backend)
        self.validation = self._validation_from(start)

    def score(self, parameters: Parameters) -> Score:
        if self._progress:
            self._progress(min(len(self.validation.scores) / _USUAL_CANDIDATES, 1))
        return self.validation.score(parameters)

    def climbed(self) -> tuple[Parameters, Parameters]:
        """The choice, and the rung that lies nearest to it."""
        recipe, kind = self.recipe, self.recipe.direction or "local"
        octave = self._octave(kind)
        # A start that is far off has a poor direction field, and short solves do not get far from it. But where no λ
        # explains the data, a new start would only lead further up into false detail.
        if abs(round(octave)) > 1 and self._lowering(self._at(round(octave), self._usual, kind)) == 1:
            self._first *= 2.0 ** round(octave)
            self.validation.close()
            self.validation = self._validation_from(self._at(0, 1, kind))
            octave = self._octave(kind)
        halvings = self._halvings(round(octave), kind, 1)
        rung = self._at(round(octave), round(halvings), kind)
        # One angle has a chance only where a field has earned a strong anisotropy.
        is_directed = recipe.direction is None and (recipe.anisotropy or round(halvings) >= 2)
        if is_directed and self.score(replace(rung, direction="global")).margin_over(self.score(rung)) > 0:
            kind, halvings = "global", self._halvings(round(octave), "global", round(halvings) + 1)
            rung = self._at(round(octave), round(halvings), kind)
        # Even at an anisotropy of 1 a field weakens the penalty on edges, which must beat no direction at all.
        is_undirected = recipe.direction is None and not (recipe.anisotropy or halvings)
        if is_undirected and self.score(rung).margin_over(self.score(rung.isotropic)) <= 0:
            kind, rung = "none", rung.isotropic

        lowering = self._lowering(rung)
        self.validation.close()
        # The field follows false detail too, and would draw it as strokes.
        chosen = self._at(octave - math.log2(lowering), halvings / lowering, kind)
        # It keeps the digits that the terminal shows.
        anisotropy = recipe.anisotropy or float(f"{chosen.anisotropy:.2g}")
        return replace(chosen, lam=float(f"{chosen.lam:.3g}"), anisotropy=anisotropy), rung

    @property
    def _usual(self) -> int:
        """The halvings at which λ is chosen."""
        return int(self.validation.confidence >= _LEAST_CONFIDENCE)

    def _octave(self, kind: str) -> float:
        lowest, highest = (math.ceil(math.log2(bound / self._first)) for bound in (self._least / 2, _MOST_LAM))
        distrust = _DISTRUST_IN_PLANES if self.recipe.dims == 2 else 0.0
        octave = climb(lambda rung: self.score(self._at(rung, self._usual, kind)), lowest, highest, distrust=distrust)
        # In a plane, a step that has won in spite of the distrust is believed up to its top.
        return octave + 0.5 * (self.recipe.dims == 2)

    def _lowering(self, rung: Parameters) -> float:
        """The factor by which λ must fall for a residual that shows a wrong PSF."""
        self.score(rung)
        return min(max(self.validation.residuals[rung] / _SOUND_RESIDUAL, 1) ** 2, _MOST_LOWERING)

    def _halvings(self, octave: int, kind: str, start: int) -> float:
        if self.recipe.anisotropy or not self._usual:
            return self._usual
        most = _MOST_HALVINGS[self.recipe.dims] if kind == "local" else _MOST_HALVINGS_OF_ONE_ANGLE
        return climb(lambda halvings: self.score(self._at(octave, halvings, kind)), 0, most, start)

    def _at(self, octave: float, halvings: float, kind: str) -> Parameters:
        anisotropy = self.recipe.anisotropy or 2.0**-halvings
        return Parameters.as_smooth_as(self._first * 2.0**octave, kind, anisotropy, self.recipe.dims)


def _photons(folds: Sequence[Fold]) -> float:
    return max(one.photons(one.white_statistics) for one in (fold.split.visible for fold in folds))


def _candidates(searches: Sequence[_Search]) -> tuple[Candidate, ...]:
    totals = [
        (parameters, found.total, "root" if search.recipe.square_root else "linear")
        for search in searches
        for parameters, found in search.validation.scores.items()
    ]
    least = min(total for _, total, _ in totals)
    return tuple(Candidate(one, total / least if least else 1.0, penalty) for one, total, penalty in totals)


def _warnings(isotropic_lam: float, is_faint: bool) -> tuple[Notice, ...]:
    if isotropic_lam > 0.9 * _MOST_LAM:
        text = (
            "the best lambda lies at the high end of the searched range, as if the image held no noise; "
            "check that it is raw data, or set --lambda"
        )
        return (Notice("no-noise", text),)
    text = (
        "it holds almost only noise, so lambda is uncertain and small details in the result may be chance; "
        "expose longer, or sum frames"
    )
    return (Notice("only-noise", text),) * (is_faint or isotropic_lam < 2 * _LEAST_LAM)
