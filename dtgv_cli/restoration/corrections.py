"""What is done to the minimiser, which a regulariser shrinks. A preset names its corrections, and they go in this
order:

FAINT_SPOTS        Spots that the counts show beyond doubt get their smoothed residual back.
TOTAL_FLUX         One factor makes the blurred result sum to the counts above the background.
EXPLAINED_FLUX     The same for the share of each count that the result explains.
STRONG_RESIDUAL    Without blur, the part of the residual that is too strong to be noise is added back.
"""

from collections.abc import Collection
from functools import partial

import numpy as np
import scipy

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.binning import Region
from dtgv_cli.arrays.smoothing import planes_of
from dtgv_cli.camera.flux import flux_factor, flux_sums
from dtgv_cli.camera.noise import NoiseModel
from dtgv_cli.camera.observation import Observation
from dtgv_cli.model.recipe import Correction
from dtgv_cli.restoration.faint_spots import restore_faint_spots

# The residual's power is measured in a square with this side, in pixels.
_RESIDUAL_WINDOW = 11
# Over so few pixels that power scatters, so it must exceed the noise's by this factor.
_RESIDUAL_MARGIN = 1.3


def corrected(
    u: np.ndarray,
    blurred: np.ndarray,
    observation: Observation,
    corrections: Collection[Correction],
    owned: Region = (),
    threads: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """The result in the input's units, and the `flux_sums` of its `owned` part. FAINT_SPOTS changes both arrays."""
    noise, flux = observation.noise, np.zeros(2)
    if Correction.FAINT_SPOTS in corrections and noise:
        restore_faint_spots(u, blurred, observation, noise, threads)
    if Correction.TOTAL_FLUX in corrections or Correction.EXPLAINED_FLUX in corrections:
        flux = flux_sums(observation, blurred, owned, total=Correction.TOTAL_FLUX in corrections)
    pixels = observation.in_input_units(u, flux_factor(flux))
    if Correction.STRONG_RESIDUAL in corrections and noise and observation.is_denoising:
        _add_strong_residual(pixels, observation, blurred, flux_factor(flux), noise, threads)
    return pixels, flux


def _add_strong_residual(
    pixels: np.ndarray, observation: Observation, blurred: np.ndarray, factor: float, noise: NoiseModel, threads: int
) -> None:
    """A local Wiener filter: it adds the share 1 − variance / (local power) of the residual of `factor` · `blurred`."""
    scale, gamma, pedestal = observation.intensity_scale, observation.gamma, observation.pedestal

    def local(values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter(values, _RESIDUAL_WINDOW)

    def add(target: np.ndarray, b: np.ndarray, exact: np.ndarray, predicted: np.ndarray, band: Band) -> None:
        signal = factor * np.maximum(predicted[band.padded], 0)
        residual = (b[band.padded] - signal - gamma) * exact[band.padded]
        level = local(signal).astype(np.float64) * scale - pedestal
        variance = noise.variance(level)
        # Among a few photons, or in read noise, one event would pass for detail.
        margin = _RESIDUAL_MARGIN + 4 * variance / np.maximum(level, 1e-6 * scale) ** 2
        share = np.maximum(1 - margin * variance / scale**2 / np.maximum(local(residual**2), 1e-30), 0)
        target[band.rows] = np.maximum(target[band.rows] + (scale * share * residual)[band.inner], -pedestal)

    for planes in zip(*map(planes_of, (pixels, observation.b, observation.exact, blurred)), strict=True):
        map_bands(partial(add, *planes), pixels.shape[-2:], _RESIDUAL_WINDOW // 2, threads)
