"""The one direction of a frame, by the estimator of `restore`, but without the exterior and the camera's stripes."""

from functools import partial

import numpy as np

from dtgv_cli.arrays.smoothing import fill
from dtgv_cli.camera.bad_pixels import find_hot_pixels
from dtgv_cli.camera.observation import observe
from dtgv_cli.direction.overall import EDGE_SIGMA_PIXELS, Direction, direction_of, energy_by_angle
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.orientation.blocks import Block, Workers, boxes
from dtgv_cli.orientation.frame import Box, Cleaning, Frame, Sample

_BLOCK = (40, 640, 640)
_BYTES_PER_VOXEL = 6
# A block takes this much more if it is copied to take something out, and again if its gradients are not binned.
_FURTHER_BYTES_PER_VOXEL = 8
_FINER_SIGMAS_PIXELS = (2.0, 1.0)
# A finer scale is taken if its oriented energy is this multiple of the usual scale's, and if its coherence is at least
# this. Noise that a scanner has smoothed along its lines is oriented too, but less coherent.
_MIN_ENERGY_RATIO = 2.0
_MIN_FINE_COHERENCE = 0.7
# Above this coherence the usual scale has found the fibres.
_SUFFICIENT_COHERENCE = 0.7


def main_direction(frame: Frame, sample: Sample, method: str, workers: Workers) -> Direction:
    cleaning, sigma = sample.cleaning, _edge_sigma(sample)
    if len(frame.shape) == 3:
        blocks = [Block(box, box) for box in boxes(frame.shape, _BLOCK)]
        is_copied = cleaning.changes_pixels or not isinstance(frame.mask, str)
        cost = _BYTES_PER_VOXEL + _FURTHER_BYTES_PER_VOXEL * (is_copied + (sigma < EDGE_SIGMA_PIXELS))
        return direction_of(workers.sum(frame, partial(_energy, cleaning, sigma), blocks, cost))
    plane = plane_for_estimators(frame, cleaning)
    found = direction_of(energy_by_angle(plane, sigma=sigma))
    if method == "hough":
        # scikit-image is slow to import, and only this method needs it.
        from dtgv_cli.direction.hough import hough_analysis

        return Direction(hough_analysis(plane).theta_deg, found.coherence)
    return found


def _edge_sigma(sample: Sample) -> float:
    """Lindeberg's scale selection: the σ with the most scale-normalised energy along one direction.

    The usual σ averages away a regular array of fibres that lie under 8 pixels apart.
    """
    planes = [filled(plane) for plane in sample.cleaned]

    def oriented_energy(sigma: float) -> tuple[float, float]:
        energy = np.sum([scale**2 * energy_by_angle(plane, sigma=sigma) for plane, scale in planes], axis=0)
        coherence = direction_of(energy).coherence
        return coherence * sigma**4 * float(energy.sum()), coherence

    usual, coherence = oriented_energy(EDGE_SIGMA_PIXELS)
    best, most = EDGE_SIGMA_PIXELS, _MIN_ENERGY_RATIO * usual
    for sigma in _FINER_SIGMAS_PIXELS if coherence < _SUFFICIENT_COHERENCE else ():
        energy, coherence = oriented_energy(sigma)
        if energy > most and coherence > _MIN_FINE_COHERENCE:
            best, most = sigma, energy
    return best


def plane_for_estimators(frame: Frame, cleaning: Cleaning) -> np.ndarray:
    """The plane, scaled, with its exterior, NaN and hot pixels filled in."""
    box = tuple(slice(0, side) for side in frame.shape)
    pixels, masked = frame.read(box)
    plane = inside_only(pixels, cleaning.outside(pixels, masked, box), box, cleaning)
    return observe(plane, Recipe.of()).b


def inside_only(pixels: np.ndarray, outside: np.ndarray | None, box: Box, cleaning: Cleaning) -> np.ndarray:
    """The pixels without stripes and seams, and with NaN outside the specimen."""
    pixels = cleaning.without_stripes(pixels, box)
    return pixels if outside is None else np.where(outside, np.float32(np.nan), pixels)


def filled(block: np.ndarray) -> tuple[np.ndarray, float]:
    """The block scaled from 0 to 1, and its intensity scale.

    NaN is filled in. So are hot pixels, which would pass for fibres along z.
    """
    known = np.isfinite(block)
    if not known.any():
        return np.zeros(block.shape, np.float32), 1.0
    first = block.flat[known.argmax()]
    low, high = float(block.min(where=known, initial=first)), float(block.max(where=known, initial=first))
    scale, cleaned = high - min(low, 0) or 1.0, np.empty(block.shape, np.float32)
    for at in np.ndindex(block.shape[:-2]):
        plane = fill(
            np.where(known[at], (block[at] - np.float64(min(low, 0))) / scale, 0).astype(np.float32), known[at]
        )
        known[at][find_hot_pixels(plane, 0.0, np.ones((1, 1)))] = False
        cleaned[at] = fill(plane, known[at])
    if block.ndim == 3 and (is_blank := ~known.any(axis=(1, 2))).any():
        cleaned[is_blank] = cleaned.mean(where=known)
    return cleaned, scale


def _energy(
    cleaning: Cleaning, sigma: float, pixels: np.ndarray, masked: np.ndarray | None, block: Block
) -> np.ndarray:
    outside = cleaning.outside(pixels, masked, block.padded)
    values, scale = filled(inside_only(pixels, outside, block.padded, cleaning))
    return scale * energy_by_angle(values, z_ratio=cleaning.z_ratio, outside=outside, sigma=sigma)
