"""Gives faint spots back the light that the regulariser spreads over their surroundings.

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

# In cells of 2×2 pixels: the σ of an object, of its surroundings, of the margin around it, and of the residual.
_CELL, _OBJECT, _SURROUNDINGS, _MARGIN, _RESIDUAL = 2, 0.9, 4.0, 1.8, 0.6
# In standard errors. Noise hardly ever reaches the first. Each further one holds where the faint spots that reach it
# outnumber the like dips, which only noise makes, so many times.
_LEAST_ERRORS, _FAINT, _OVER_DIPS = (3.8, 3.4, 3.0, 2.6, 2.2), 6.0, 3.0
# A spot has fallen by this share of its height over its surroundings, on every side, at this distance in cells.
_FALL, _REACH = 0.6, 3
# The margin reaches as far as the smoothed mask of the objects is above this.
_EDGE_OF_MARGIN = 0.02


def restore_faint_light(u: np.ndarray, blurred: np.ndarray, seen: Observation, noise: NoiseModel, threads: int) -> None:
    """In place, to u and to its prediction."""
    bins, unit = (1, _CELL, _CELL), seen.scale.unit
    in_z = _CELL / seen.z_ratio if u.ndim == 3 else 0.0

    def smoothed(cells: np.ndarray, sigma: float) -> np.ndarray:
        return smooth(cells, sigma, threads, sigma * in_z)

    b = binned(planes_of(seen.b), bins)
    around = smoothed(b, _SURROUNDINGS)
    pixels = _CELL**2 * 4 * math.pi * _OBJECT**2 * max(2 * math.sqrt(math.pi) * _OBJECT * in_z, 1)
    variance = noise.variance((around - seen.gamma) * unit - seen.lift) / noise.kept_share / unit**2 / pixels
    near = smoothed(b, _OBJECT)
    # Among a few photons, one more is no object.
    errors = (np.abs(near - around) - 2 * noise.gain / unit / pixels) / np.sqrt(variance + 1e-30)
    # Below a photon in each pixel, the residual is nearly all noise.
    is_object = (near * unit > noise.gain) & _is_spot(near, around)
    is_object &= errors > _least_errors(errors[is_object], errors[_is_spot(-near, -around)])
    if not is_object.any():
        return
    residual = binned(planes_of(np.where(seen.exact, seen.b - seen.gamma - blurred, 0)), bins)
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
