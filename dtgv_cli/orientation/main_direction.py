"""The one direction of a frame, as `restore` finds it, but without the surround and the camera's stripes."""

from functools import partial

import numpy as np

from dtgv_cli.arrays.smoothing import fill
from dtgv_cli.camera.bad_pixels import find_hot_pixels
from dtgv_cli.camera.observation import observe
from dtgv_cli.direction.overall import Direction, direction_of, energy_by_angle, global_direction
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.orientation.blocks import Block, Workers, boxes
from dtgv_cli.orientation.frame import Box, Cleaning, Frame

_BLOCK = (40, 640, 640)
# The memory for each voxel, and where the block is copied to take something out.
_BYTES, _BYTES_WITH_COPY = 6, 14


def main_direction(frame: Frame, cleaning: Cleaning, method: str, workers: Workers) -> Direction:
    if len(frame.shape) == 3:
        blocks = [Block(box, box) for box in boxes(frame.shape, _BLOCK)]
        is_copied = cleaning.stripes or cleaning.surround or not isinstance(frame.mask, str)
        cost = _BYTES_WITH_COPY if is_copied else _BYTES
        return direction_of(workers.sum(frame, partial(_energy, cleaning), blocks, cost))
    plane = plane_for_estimators(frame, cleaning)
    found = global_direction(plane)
    if method == "hough":
        from dtgv_cli.direction.hough import hough_analysis

        return Direction(hough_analysis(plane).theta_deg, found.coherence)
    return found


def plane_for_estimators(frame: Frame, cleaning: Cleaning) -> np.ndarray:
    """Scaled, with the surround, NaN and hot pixels filled in."""
    box = tuple(slice(0, side) for side in frame.shape)
    pixels, masked = frame.read(box)
    plane = inside_only(pixels, cleaning.outside(pixels, masked), box, cleaning)
    return observe(plane, Recipe.of()).b


def inside_only(pixels: np.ndarray, outside: np.ndarray | None, box: Box, cleaning: Cleaning) -> np.ndarray:
    """Without stripes, and with NaN outside."""
    pixels = cleaning.without_stripes(pixels, box)
    return pixels if outside is None else np.where(outside, np.float32(np.nan), pixels)


def filled(block: np.ndarray) -> tuple[np.ndarray, float]:
    """The block from 0 to 1, and its unit. NaN and hot pixels are filled in, since a hot pixel is a fibre along z."""
    known = np.isfinite(block)
    if not known.any():
        return np.zeros(block.shape, np.float32), 1.0
    first = block.flat[known.argmax()]
    low, high = float(block.min(where=known, initial=first)), float(block.max(where=known, initial=first))
    unit, cleaned = high - min(low, 0) or 1.0, np.empty(block.shape, np.float32)
    for at in np.ndindex(block.shape[:-2]):
        plane = fill(np.where(known[at], (block[at] - np.float64(min(low, 0))) / unit, 0).astype(np.float32), known[at])
        known[at][find_hot_pixels(plane, 0.0, np.ones((1, 1)))] = False
        cleaned[at] = fill(plane, known[at])
    if block.ndim == 3 and (is_blank := ~known.any(axis=(1, 2))).any():
        cleaned[is_blank] = cleaned.mean(where=known)
    return cleaned, unit


def _energy(cleaning: Cleaning, pixels: np.ndarray, masked: np.ndarray | None, block: Block) -> np.ndarray:
    outside = cleaning.outside(pixels, masked)
    values, unit = filled(inside_only(pixels, outside, block.padded, cleaning))
    return unit * energy_by_angle(values, z_ratio=cleaning.z_ratio, outside=outside)
