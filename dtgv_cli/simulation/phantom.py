"""Draws fibres as a fluorescence microscope would see them before blur and noise."""

import math

import numpy as np
from scipy import ndimage

from dtgv_cli.simulation.kinds import KINDS
from dtgv_cli.smoothing import smooth

_STEP = 0.5
_WIDTHS = (0.8, 1.2, 1.8, 2.6)


def fibre_phantom(shape: tuple[int, int], kind: str = "curved", angle_deg: float = 30, seed: int = 0) -> np.ndarray:
    """Fibres of several widths and uneven brightness on a faint haze, with maximum 1."""
    random = np.random.RandomState(seed)
    spread, bend, density = KINDS[kind]
    flow = math.radians(angle_deg) + bend * _smooth_noise(random, shape, 70)
    # Fibres have a bounded length, so a larger image needs more of them.
    length = min(1.2 * max(shape), 600)
    count = max(1, round(density * shape[0] * shape[1] / (100 * length)))
    image = np.zeros(shape)
    for width, share in zip(_WIDTHS, (0.45, 0.3, 0.17, 0.08), strict=True):
        lines = _trace(random, flow, spread, math.ceil(share * count), length)
        image += math.sqrt(width) * smooth(lines, width)
    image = image * np.exp(0.25 * _smooth_noise(random, shape, 40)) + 0.25 * smooth(image, 10)
    image = image / (image.max() or 1) + 0.03
    return image / image.max()


def _smooth_noise(random: np.random.RandomState, shape: tuple[int, int], scale: float) -> np.ndarray:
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
        for distance in np.arange(_STEP / 2, reach.max(), _STEP):
            angles = turns + ndimage.map_coordinates(flow, points, order=1, mode="nearest")
            points += way * (_STEP if distance > _STEP else _STEP / 2) * np.array([-np.sin(angles), np.cos(angles)])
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
