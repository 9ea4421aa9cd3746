"""Draws fibres as a fluorescence microscope would see them before blur and noise."""

import math

import numpy as np
from scipy import ndimage

from dtgv_cli.arrays.smoothing import smooth
from dtgv_cli.simulation.kinds import KINDS, Kind

_TRACING_STEP_PIXELS = 0.5
# Fibres come in these widths, each with its share of their number.
_FIBRE_SIGMAS_PIXELS = (0.8, 1.2, 1.8, 2.6)
_FIBRE_SHARES = (0.45, 0.3, 0.17, 0.08)
# A volume of this depth holds as much fibre as a plane.
_PLANE_DEPTH_PIXELS = 60


def fibre_phantom(
    shape: tuple[int, ...],
    kind: str = "curved",
    angle_deg: float = 30,
    seed: int = 0,
    elevation_deg: float = 0,
    z_ratio: float = 1,
) -> np.ndarray:
    """Fibres of several widths and uneven brightness on a faint haze, with maximum 1.

    `shape` is (y, x) or (z, y, x). In a volume the fibres are round in physical space, where `z_ratio` is the z step
    over the pixel size, and the result is float32.
    """
    random = np.random.RandomState(seed)
    if len(shape) == 3:
        return _fibre_volume(random, shape, KINDS[kind], angle_deg, elevation_deg, z_ratio)
    spread, bend, density = KINDS[kind]
    flow = math.radians(angle_deg) + bend * _smooth_noise(random, shape, 70)
    # Fibres have a bounded length, so a larger image needs more of them.
    length = min(1.2 * max(shape), 600)
    count = max(1, round(density * shape[0] * shape[1] / (100 * length)))
    image = np.zeros(shape)
    for width, share in zip(_FIBRE_SIGMAS_PIXELS, _FIBRE_SHARES, strict=True):
        lines = _trace(random, flow, spread, math.ceil(share * count), length)
        image += math.sqrt(width) * smooth(lines, width)
    image = image * np.exp(0.25 * _smooth_noise(random, shape, 40)) + 0.25 * smooth(image, 10)
    image = image / (image.max() or 1) + 0.03
    return image / image.max()


def _smooth_noise(random: np.random.RandomState, shape: tuple[int, ...], scale: float) -> np.ndarray:
    """Values of about unit variance that change over `scale` pixels."""
    coarse = random.standard_normal([int(side / scale) + 4 for side in shape])
    return ndimage.map_coordinates(coarse, np.indices(shape) / scale + 1, order=3, mode="nearest")


def _trace(random: np.random.RandomState, flow: np.ndarray, spread: float, count: int, length: float) -> np.ndarray:
    """Follow `count` fibres both ways along the flow, and deposit their brightness between the nearest pixels."""
    size = np.array(flow.shape)[:, None]
    centres = random.uniform(-0.05, 1.05, (2, count)) * size
    turns, phases = random.uniform(-spread, spread, count), random.uniform(0, 2 * np.pi, count)
    brightness, reach = random.lognormal(0, 0.45, count), random.uniform(0.2, 0.6, count) * length
    lines = np.zeros(np.array(flow.shape) + 1)
    for way in (-1, 1):
        points = centres.copy()
        for distance in np.arange(_TRACING_STEP_PIXELS / 2, reach.max(), _TRACING_STEP_PIXELS):
            angles = turns + ndimage.map_coordinates(flow, points, order=1, mode="nearest")
            points += (
                way
                * (_TRACING_STEP_PIXELS if distance > _TRACING_STEP_PIXELS else _TRACING_STEP_PIXELS / 2)
                * np.array([-np.sin(angles), np.cos(angles)])
            )
            glow = (
                brightness * np.clip((reach - distance) / 15, 0, 1) * (1 + 0.3 * np.sin(way * distance / 14 + phases))
            )
            inside = np.all((points >= 0) & (points < size), axis=0)
            (y, x), (fy, fx) = points[:, inside].astype(int), points[:, inside] % 1
            for dy, dx in np.ndindex(2, 2):
                np.add.at(lines, (y + dy, x + dx), glow[inside] * abs(1 - dy - fy) * abs(1 - dx - fx))
    lines = lines[:-1, :-1]
    # The first row and column lack the deposits from outside.
    lines[0] *= 2
    lines[:, 0] *= 2
    return lines


def _fibre_volume(
    random: np.random.RandomState, shape: tuple[int, ...], kind: Kind, azimuth: float, elevation: float, z_ratio: float
) -> np.ndarray:
    spacing = np.array([z_ratio, 1, 1])
    # The fibres are drawn past all six sides, so that the borders cut them as they would cut a specimen.
    margins = np.ceil(2 * max(_FIBRE_SIGMAS_PIXELS) / spacing).astype(int) + 1
    padded = np.array(shape) + 2 * margins
    extent = padded * spacing
    length = min(1.2 * extent.max(), 600)
    total = kind.density * extent.prod() / (100 * _PLANE_DEPTH_PIXELS)
    flow = []
    for angle, bend in ((azimuth, kind.bend), (elevation, kind.bend / 4)):
        turns = bend * ndimage.spline_filter(random.standard_normal((extent / 70).astype(int) + 4), mode="nearest")
        # The flow's mean over the volume is subtracted, or a small one would turn away from the given angles.
        places = np.linspace(0, 1, 8)[np.indices((8, 8, 8)).reshape(3, -1)] * extent[:, None] / 70 + 1
        mean = ndimage.map_coordinates(turns, places, mode="nearest", prefilter=False).mean()
        flow.append(math.radians(angle) + turns - mean)
    volume = np.zeros(shape, np.float32)
    inner = tuple(slice(margin, -margin) for margin in margins)
    for width, share in zip(_FIBRE_SIGMAS_PIXELS, _FIBRE_SHARES, strict=True):
        points, glow = _trace_in_volume(random, flow, kind.spread, extent, length, share * total)
        lines = _deposit(points / spacing[:, None], glow, padded)
        volume += width * ndimage.gaussian_filter(lines, width / spacing, output=lines, truncate=3)[inner]
    volume /= volume.max() or 1
    volume += 0.01
    return volume / volume.max()


def _trace_in_volume(
    random: np.random.RandomState,
    flow: list[np.ndarray],
    spread: float,
    extent: np.ndarray,
    length: float,
    total: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Points inside the box along fibres of about this `total` length, in pixel widths, and their brightness."""
    count = max(1, math.ceil(4 * total / min(length, extent.min())))
    centres = random.uniform(0, 1, (3, count)) * extent[:, None]
    turns = random.uniform(-spread, spread, count), min(spread, 1) * np.arcsin(random.uniform(-0.7, 0.7, count))
    phases, brightness = random.uniform(0, 2 * np.pi, count), random.lognormal(0, 0.45, count)
    reach = random.uniform(0.2, 0.6, count) * length
    # The flow changes slowly, so it is looked up once for several steps.
    steps = (np.arange(8) + 0.5) * _TRACING_STEP_PIXELS
    stride = len(steps) * _TRACING_STEP_PIXELS
    pieces = []
    for way in (-1, 1):
        fibres, heads = np.arange(count), centres
        for start in np.arange(0, reach.max(), stride):
            azimuth, elevation = (
                turn[fibres] + ndimage.map_coordinates(angles, heads / 70 + 1, mode="nearest", prefilter=False)
                for turn, angles in zip(turns, flow, strict=True)
            )
            flat = np.cos(elevation)
            heading = way * np.array([np.sin(elevation), -np.sin(azimuth) * flat, np.cos(azimuth) * flat])
            distance = start + steps[:, None]
            glow = brightness[fibres] * np.clip((reach[fibres] - distance) / 15, 0, 1)
            glow *= 1 + 0.3 * np.sin(way * distance / 14 + phases[fibres])
            points = heads[:, None] + heading[:, None] * steps[:, None]
            pieces.append((points.reshape(3, -1), glow.ravel(), np.tile(fibres, len(steps))))
            heads = heads + stride * heading
            going = np.all((heads >= 0) & (heads < extent[:, None]), axis=0) & (start + stride < reach[fibres])
            fibres, heads = fibres[going], heads[:, going]
    points, glow, owners = (np.concatenate(part, axis=-1) for part in zip(*pieces, strict=True))
    # Steep fibres leave the box sooner, so it takes more of them.
    needed = np.searchsorted(np.cumsum(np.bincount(owners)) * _TRACING_STEP_PIXELS, total)
    return points[:, owners <= needed], glow[owners <= needed]


def _deposit(points: np.ndarray, glow: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Share each point's brightness between the eight voxels around it."""
    inside = np.all((points >= 0) & (points < shape[:, None] - 1), axis=0)
    corners, fractions, glow = points[:, inside].astype(int), points[:, inside] % 1, glow[inside]
    lines = np.zeros(tuple(shape), np.float32)
    for corner in np.ndindex(2, 2, 2):
        offset = np.array(corner)[:, None]
        np.add.at(lines, tuple(corners + offset), glow * np.abs(1 - offset - fractions).prod(axis=0))
    return lines
