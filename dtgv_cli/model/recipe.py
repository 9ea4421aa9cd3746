"""The Recipe: the settings, resolved once into what the numerical code does. No other numerical module reads them.

Released results must stay, so some settings select the model of an earlier release. Each such model is a `Preset`, and
the numerical code asks only for its fields.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, Self

import numpy as np

from dtgv_cli.settings import Earlier, EarlierNoise, Settings


class Correction(Enum):
    """What may be done to the minimiser. restoration/corrections.py describes each."""

    FAINT_SPOTS = auto()
    TOTAL_FLUX = auto()
    EXPLAINED_FLUX = auto()
    STRONG_RESIDUAL = auto()


@dataclass(frozen=True)
class Preset:
    """All that differs between the default, the paper and earlier releases."""

    name: str
    corrections: tuple[Correction, ...]
    subtracts_offset: bool = True
    """Whether the camera's offset is taken out of the counts. Otherwise all of the background is γ."""
    pools_photons: bool = True
    follows_noise: bool = True
    """Whether a noisy image gets a smoother start, and a tolerance that leaves the noise out of its contrast."""
    weighs_confidence: bool = True
    """Whether a plane's direction field is followed only where it stands clear of the noise."""
    measures_filtered_noise: bool = True
    """Whether noise may be as smooth as a filter leaves it. Otherwise such a grain is taken for the specimen's."""
    counts_pilot: bool = True
    """Whether the iterations of the pilot solve count towards `max_iter`."""


DEFAULT = Preset("default", (Correction.FAINT_SPOTS, Correction.TOTAL_FLUX))
RELEASE_0_3 = replace(DEFAULT, name="0.3", measures_filtered_noise=False)
"""Volumes, and planes under the square-root penalty, as 0.3.0 restored them."""
RELEASE_0_2 = Preset(
    "0.2",
    (Correction.EXPLAINED_FLUX, Correction.STRONG_RESIDUAL),
    pools_photons=False,
    follows_noise=False,
    weighs_confidence=False,
    measures_filtered_noise=False,
    counts_pilot=False,
)
"""Planes under the linear penalty, as 0.2.0 restored them."""
RELEASE_0_1 = replace(RELEASE_0_2, name="0.1", corrections=(Correction.EXPLAINED_FLUX,))
"""The same with a typed λ and no typed gain, as 0.1.0 restored them."""
PAPER = replace(RELEASE_0_1, name="paper", corrections=(), subtracts_offset=False)
"""The minimiser of the paper's objective, with no correction."""


@dataclass(frozen=True)
class Recipe:
    """How the frames of one channel are restored. None stands for what is still to be chosen from the image."""

    dims: int
    z_ratio: float
    """The z step over the pixel size."""
    real: np.dtype
    release: str
    """The value of `--preset` that selects these presets."""
    preset: Preset
    linear_preset: Preset
    """What takes the place of `preset` if the image turns out to call for the linear penalty."""

    no_data: float | str
    saturation: float | str
    models_camera: bool
    """Whether the data term follows read noise and even noise, and offsets by row or column are removed."""
    noise: EarlierNoise | None
    seeks_misalignment: bool
    aligns: bool
    """Whether rows that are out of line, and stray margins, are corrected, and not only warned of."""
    aligns_planes: bool
    shear: tuple[float, float] | None
    """Of a stage scan: how many pixels further along y and x each plane lies than the one before it."""

    periodic: bool
    centred: bool
    """Whether the stencil is the centred one, and not the paper's backward differences."""
    alphas: tuple[float, float]
    square_root: bool
    """Whether the penalty acts on the square root of the image, and not on the image itself."""
    penalty_is_open: bool
    """Whether the linear penalty may still take the place of the square root."""
    lam: float | None
    strength: float
    lam_intensity: float | None
    """The intensity scale at which the λ of an earlier run held. A typed λ holds at every intensity."""
    direction: str | None
    """none, local, global, hough, or fixed."""
    angles: tuple[float, ...]
    """Of a fixed direction, in degrees: the azimuth, and in a volume perhaps the elevation."""
    anisotropy: float | None
    fits_aberration: bool
    fits_lopsided: bool
    """Whether that fit includes coma and astigmatism."""
    repeats_a_run: bool
    """Whether an earlier run has chosen the settings, and has checked the PSF."""

    rho: float | None
    """The paper's one ADMM penalty, for data that are divided by their maximum."""
    tol: float
    max_iter: int

    @classmethod
    def of(
        cls, settings: Settings | None = None, dims: int = 2, z_ratio: float = 1.0, earlier: Earlier | None = None
    ) -> Self:
        """What an `earlier` run chose for the channel counts as given, and keeps that run's preset."""
        settings = settings or Settings()
        centred, rho = settings.centred, _unless_auto(settings.rho)
        # A plane with a typed λ keeps the model, and with it the linear penalty, for which that λ was meant.
        keeps_its_result = dims == 2 and settings.lam != "auto"
        release = earlier.preset if earlier else settings.preset
        release = ("0.3" if keeps_its_result else "0.4") if release == "auto" else release
        has_own_model = centred and rho is None
        takes_root = has_own_model and not (keeps_its_result and release == "0.3")
        penalty = (earlier and earlier.penalty) or settings.penalty
        square_root = takes_root if penalty == "auto" else penalty == "root"
        preset = linear_preset = DEFAULT if release == "0.4" else RELEASE_0_3
        if dims == 2 and not (has_own_model and release == "0.4"):
            linear_preset = _preset_of_linear_plane(settings, centred)
        has_shift = bool(earlier and earlier.noise and earlier.noise.shift)

        aligns = settings.align == "auto" and has_own_model and settings.boundary == "open" and not keeps_its_result

        direction = (earlier and earlier.direction) or settings.direction
        angles = () if isinstance(direction, str) else tuple(np.atleast_1d(direction).tolist())
        kind = _unless_auto(direction) if isinstance(direction, str) else "fixed"
        anisotropy = 1.0 if kind == "none" else _unless_auto((earlier and earlier.anisotropy) or settings.anisotropy)
        return cls(
            dims=dims,
            z_ratio=z_ratio,
            real=np.dtype(settings.precision),
            release=release,
            preset=preset if square_root else linear_preset,
            linear_preset=linear_preset,
            no_data=settings.no_data,
            saturation=settings.saturation,
            models_camera=square_root or has_shift or (has_own_model and release == "0.4"),
            seeks_misalignment=settings.align == "auto",
            aligns=aligns,
            aligns_planes=aligns and dims == 3,
            shear=None,
            periodic=settings.boundary == "periodic",
            centred=centred,
            alphas=settings.alphas,
            square_root=square_root,
            penalty_is_open=square_root and penalty == "auto",
            lam=_unless_auto((earlier and earlier.lam) or settings.lam),
            strength=settings.strength,
            lam_intensity=earlier.light if earlier else None,
            noise=earlier.noise if earlier else None,
            repeats_a_run=earlier is not None,
            direction="none" if kind is None and anisotropy == 1 else kind,
            angles=angles,
            anisotropy=anisotropy,
            fits_aberration=settings.aberration != "none" and settings.boundary == "open",
            fits_lopsided=settings.aberration == "auto",
            rho=rho,
            tol=settings.tol,
            max_iter=settings.max_iter,
        )

    @property
    def needs_search(self) -> bool:
        return None in (self.lam, self.direction, self.anisotropy)

    @property
    def finds_hot_pixels(self) -> bool:
        """The paper's algorithm, which a typed ρ selects, takes every pixel as it is."""
        return self.rho is None

    def for_one_plane(self) -> Self:
        return replace(self, dims=2, z_ratio=1.0, angles=self.angles[:1], aligns_planes=False, fits_aberration=False)

    def for_stage_scan(self, shear: tuple[float, float]) -> Self:
        """The model of the aberration has its cover slip parallel to the planes, which a stage scan's is not."""
        return replace(self, shear=shear, fits_aberration=False)

    def with_square_root(self) -> Self:
        return replace(self, square_root=True, centred=True, rho=None, preset=DEFAULT)

    def with_linear_penalty(self) -> Self:
        return replace(self, square_root=False, penalty_is_open=False, preset=self.linear_preset)


def _preset_of_linear_plane(settings: Settings, centred: bool) -> Preset:
    if not centred and (settings.lam != "auto" or settings.rho != "auto"):
        return PAPER
    return RELEASE_0_2 if settings.lam == "auto" or settings.gain != "auto" else RELEASE_0_1


def _unless_auto(value: Any) -> Any:
    return None if value == "auto" else value
