"""The paper's measures of a result against the ground truth."""

import math

import numpy as np

from dtgv_cli.bands import Band, map_bands
from dtgv_cli.restoration.result import Metrics

_SSIM_SIGMA, _SSIM_REACH = 1.5, 5


def squared_error(image: np.ndarray, reference: np.ndarray, offset: float = 0.0) -> float:
    """Σ (image − offset − reference)² over the pixels where both are finite."""

    def of_band(band: Band) -> float:
        error = image[band.rows].astype(np.float64) - offset - reference[band.rows]
        return float(np.sum(error**2, where=np.isfinite(error)))

    return sum(map_bands(of_band, image.shape, 0))


def measure(
    restored: np.ndarray, observed: np.ndarray, background: float, reference: np.ndarray, errors: list[float]
) -> Metrics:
    """`errors` holds the squared error after each iteration."""
    pixels = int(np.count_nonzero(np.isfinite(reference)))
    if not pixels:
        return Metrics(None, None, None, ())
    after, before = squared_error(restored, reference), squared_error(observed, reference, background)
    isnr = 10 * math.log10(before / after) if before and after else None
    history = tuple(math.sqrt(error / pixels) for error in errors)
    return Metrics(math.sqrt(after / pixels), isnr, _ssim(restored, reference), history)


def _ssim(restored: np.ndarray, reference: np.ndarray) -> float | None:
    """An 11×11 Gaussian window, population covariance, and the reference's maximum as the range."""
    from skimage.metrics import structural_similarity

    peak = float(reference.max())
    if min(reference.shape) <= 2 * _SSIM_REACH or not np.isfinite(reference).all() or peak <= 0:
        return None

    def of_band(band: Band) -> float:
        pair = (image[band.padded].astype(np.float64) / peak for image in (restored, reference))
        options = {"gaussian_weights": True, "sigma": _SSIM_SIGMA, "use_sample_covariance": False}
        mean = structural_similarity(*pair, data_range=1.0, **options)
        return float(mean) * (len(reference[band.padded]) - 2 * _SSIM_REACH)

    return sum(map_bands(of_band, reference.shape, _SSIM_REACH)) / (len(reference) - 2 * _SSIM_REACH)
