"""A restored image, how it came about, and how it compares with a ground truth."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any

import numpy as np

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.common.notices import Notice
from dtgv_cli.model.parameters import Candidate
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.resolution import Resolution

FIELD_STEP = 4
"""`Result.field_deg` has an angle every so many pixels."""
# SSIM's Gaussian window has this σ and this radius, in pixels.
_SSIM_SIGMA = 1.5
_SSIM_REACH = 5


@dataclass(frozen=True)
class Metrics:
    """Against a ground truth. None stands where a figure is undefined, such as the ISNR of a perfect input."""

    rmse: float | None
    isnr: float | None
    ssim: float | None
    rmse_history: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Labels:
    """The names and the coordinates of a result's axes, as xarray takes them."""

    dims: tuple[Any, ...]
    coords: Any = None
    name: Any = None


@dataclass(frozen=True, eq=False)
class Result:
    """Of a stack, the figures are those of the middle frame of its first channel, but `converged` is of all."""

    image: np.ndarray
    """float32, without the background. It is in the input's units, except under a widefield PSF."""
    lam: float
    direction: str
    """none, local, global, hough, or fixed where the angle was given."""
    theta_deg: float | None
    """The main direction in (−90, 90], counter-clockwise from the x axis as displayed. None with no direction."""
    coherence: float
    anisotropy: float
    iterations: int
    converged: bool
    seconds: float
    """Of the final solve, with its set-up."""
    tiles: int = 1
    field_deg: np.ndarray | None = None
    """For a local direction, the angle at every fourth row and column. In a volume, the azimuth in each plane."""
    candidates: tuple[Candidate, ...] = ()
    metrics: Metrics | None = None
    warnings: tuple[str, ...] = ()
    elevation_deg: float | None = None
    """In a volume: positive where a fibre, followed along `theta_deg`, goes to higher plane numbers."""
    channels: tuple["ChannelResult", ...] = ()
    """Filled in by `restore`."""
    dims: int = 2
    warning_codes: tuple[str, ...] = ()
    """A stable name for each of `warnings`."""
    residual: float | None = None
    """The mean squared residual over the noise's variance. It is near 1 if the model explains the image."""
    error: np.ndarray | None = None
    """With `uncertainty`: the standard error of each pixel of `image`."""
    resolution: Resolution | None = None
    """With `uncertainty`: that of the channel."""
    warning_levels: tuple[str, ...] = ()
    """For each of `warnings`: "doubt" if the result may be wrong, or else "note"."""
    alignment: dict[str, Any] | None = None
    """What `align` has corrected, as in the report."""
    skew: dict[str, Any] | None = None
    """Of a stage scan, as in the report. It holds the voxel of `image`."""
    labels: Labels | None = field(default=None, repr=False)

    def to_xarray(self) -> Any:
        """`image` as an xarray DataArray, with the input's dimensions and coordinates. Lengths are in micrometres,
        unless they came in another unit. `to_xarray().copy(data=result.error)` labels the standard error.
        """
        try:
            import xarray
        except ImportError:
            raise ImportError("to_xarray needs the xarray library; run: pip install xarray") from None
        labels = self.labels or Labels(tuple("ZYX"[-self.image.ndim :]))
        return xarray.DataArray(self.image, labels.coords, labels.dims, labels.name)

    @property
    def notices(self) -> list[Notice]:
        return list(map(Notice, self.warning_codes, self.warnings, chain(self.warning_levels, repeat(""))))


@dataclass(frozen=True, eq=False)
class ChannelResult:
    """What was used for one channel, and a result for each of its planes or volumes."""

    name: str
    lam: float
    direction: str
    anisotropy: float
    background: float
    gain: float | None
    psf: Psf
    candidates: tuple[Candidate, ...]
    frames: tuple[Result, ...]
    penalty: str = "linear"
    residual: float | None = None
    resolution: Resolution | None = None
    light_ratio: float | None = None
    """The result's sum over the input's, without the background."""
    chromatic_shift: dict[str, Any] | None = None
    """As in the report."""


def light_ratio(lights: Iterable[np.ndarray]) -> float | None:
    """From `Joined.light` of each frame. None if the input has no light above its background."""
    restored, observed = sum(lights, np.zeros(2)).tolist()
    return restored / observed if observed > 0 else None


def mean_residual(frames: Iterable[Result]) -> float | None:
    known = [frame.residual for frame in frames if frame.residual is not None]
    return sum(known) / len(known) if known else None


def squared_error(image: np.ndarray, reference: np.ndarray, offset: float = 0.0) -> float:
    """Σ (image − offset − reference)² over the pixels where both are finite."""

    def of_band(band: Band) -> float:
        error = image[band.rows].astype(np.float64) - offset - reference[band.rows]
        return float(np.sum(error**2, where=np.isfinite(error)))

    return sum(map_bands(of_band, image.shape, 0))


def measure(
    planes: Callable[[], Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]],
    background: float,
    errors: Iterable[float],
) -> Metrics:
    """The paper's measures. `planes` gives each plane as restored, observed and true. SSIM is a mean over them.

    `errors` holds the squared error after each iteration.
    """
    pixels, after, before, peak = 0, 0.0, 0.0, 0.0
    for restored, observed, reference in planes():
        pixels += int(np.count_nonzero(np.isfinite(reference)))
        after += squared_error(restored, reference)
        before += squared_error(observed, reference, background)
        peak = max(peak, float(reference.max()))
    if not pixels:
        return Metrics(None, None, None, ())
    isnr = 10 * math.log10(before / after) if before and after else None
    ssim = float(np.mean([_ssim(restored, reference, peak) for restored, _, reference in planes()]))
    history = tuple(math.sqrt(error / pixels) for error in errors)
    return Metrics(math.sqrt(after / pixels), isnr, None if math.isnan(ssim) else ssim, history)


def _ssim(restored: np.ndarray, reference: np.ndarray, peak: float) -> float:
    """An 11×11 Gaussian window, population covariance, and the reference's maximum as the range."""
    from skimage.metrics import structural_similarity

    if min(reference.shape) <= 2 * _SSIM_REACH or not np.isfinite(reference).all() or peak <= 0:
        return math.nan

    def of_band(band: Band) -> float:
        pair = (image[band.padded].astype(np.float64) / peak for image in (restored, reference))
        options = {"gaussian_weights": True, "sigma": _SSIM_SIGMA, "use_sample_covariance": False}
        mean = structural_similarity(*pair, data_range=1.0, **options)
        return float(mean) * (len(reference[band.padded]) - 2 * _SSIM_REACH)

    return sum(map_bands(of_band, reference.shape, _SSIM_REACH)) / (len(reference) - 2 * _SSIM_REACH)
