"""Gives faint spots back the light that the regulariser spreads over their neighbourhood.

A penalty flattens a spot by a fixed amount, which is little for a bright one and half the light of a faint one. That
light stays in the residual. So wherever the counts show a spot beyond doubt, the smoothed residual is added back.
That brings its noise back too, which on fibres and textures costs more than it gains.
"""

import math

import numpy as np

from dtgv_cli.arrays.binning import binned, enlarged
from dtgv_cli.arrays.smoothing import planes_of, smooth
from dtgv_cli.camera.noise import NoiseModel
from dtgv_cli.camera.observation import Observation

# Spots are sought in square cells with this side, in pixels.
_CELL = 2
# These are σ in cells: of a spot, of its neighbourhood, of the margin around it, and of the smoothing of the residual.
_OBJECT = 0.9
_NEIGHBOURHOOD = 4.0
_MARGIN = 1.8
_RESIDUAL = 0.6
# A spot must stand so many standard errors above its neighbourhood. Noise hardly ever reaches the first threshold.
_LEAST_ERRORS = 3.8, 3.4, 3.0, 2.6, 2.2
# A lower one holds where the faint spots that reach it are so many times as frequent as the dips, which noise makes.
_OVER_DIPS = 3.0
# Below so many standard errors a spot is faint.
_FAINT = 6.0
# On every side, a spot has lost this share of its height at this distance in cells.
_FALL = 0.6
_REACH = 3
# The margin reaches as far as the smoothed mask of the spots is above this.
_EDGE_OF_MARGIN = 0.02


def restore_faint_spots(
    u: np.ndarray, blurred: np.ndarray, observation: Observation, noise: NoiseModel, threads: int
) -> None:
    """In place, to u and to its prediction."""
    bins, scale = (1, _CELL, _CELL), observation.intensity_scale
    in_z = _CELL / observation.z_ratio if u.ndim == 3 else 0.0

    def smoothed(cells: np.ndarray, sigma: float) -> np.ndarray:
        return smooth(cells, sigma, threads, sigma * in_z)

    b = binned(planes_of(observation.b), bins)
    around = smoothed(b, _NEIGHBOURHOOD)
    pixels = _CELL**2 * 4 * math.pi * _OBJECT**2 * max(2 * math.sqrt(math.pi) * _OBJECT * in_z, 1)
    signal = around - observation.gamma - observation.pedestal / scale
    variance = noise.in_units_of(scale).variance(signal) / noise.kept_share / pixels
    near = smoothed(b, _OBJECT)
    # Among a few photons, one more is no object.
    errors = (np.abs(near - around) - 2 * noise.gain / scale / pixels) / np.sqrt(variance + 1e-30)
    # Below a photon in each pixel, the residual is nearly all noise.
    is_object = (near * scale > noise.gain) & _is_spot(near, around)
    is_object &= errors > _least_errors(errors[is_object], errors[_is_spot(-near, -around)])
    if not is_object.any():
        return
    residual = binned(planes_of(np.where(observation.exact, observation.b - observation.gamma - blurred, 0)), bins)
    once = smoothed(residual, _RESIDUAL)
    light = (2 * once - smoothed(once, _RESIDUAL)) * np.minimum(
        smoothed(is_object.astype(b.dtype), _MARGIN) / _EDGE_OF_MARGIN, 1
    )
    light = enlarged(light, bins, [np.arange(side) for side in planes_of(u).shape], periodic=False).reshape(u.shape)
    # What u lacks cannot be taken from it.
    np.maximum(light, -u / 2, out=light)
    u += light
    blurred += light


def _least_errors(spots: np.ndarray, dips: np.ndarray) -> float:
    least, faint = _LEAST_ERRORS[0], spots[spots < _FAINT]
    for errors in _LEAST_ERRORS[1:]:
        if np.count_nonzero(faint > errors) < _OVER_DIPS * (np.count_nonzero(dips > errors) + _OVER_DIPS):
            break
        least = errors
    return least


def _is_spot(near: np.ndarray, around: np.ndarray) -> np.ndarray:
    padded, (_, height, width) = np.pad(near, [(0, 0), (_REACH,) * 2, (_REACH,) * 2], "edge"), near.shape
    highest = np.full_like(near, -np.inf)
    for row, column in np.ndindex(2 * _REACH + 1, 2 * _REACH + 1):
        if round(math.hypot(row - _REACH, column - _REACH)) == _REACH:
            np.maximum(highest, padded[:, row : row + height, column : column + width], out=highest)
    return (near > around) & (near - highest > _FALL * (near - around))
