"""Specimens, and the faults of a recording, for the benchmarks and the tests. It shares no code with dtgv's shifts."""

import numpy as np
from scipy import ndimage

SIGMAS = (2.0, 1.3, 1.3)
PSFS = {2: "gauss:1.3", 3: "gauss:1.3,1.3,2"}


def specimen(shape: tuple[int, ...], seed: int = 0, peak: float = 1500, slope: float | None = None) -> np.ndarray:
    """Straight fibres and spots. With a `slope`, only fibres that all advance so many pixels along x in each plane."""
    random, size, scene = np.random.default_rng(seed), np.array(shape), np.zeros(shape)
    count = max(round(scene.size ** (2 / len(shape)) / (100 if len(shape) == 3 else 600)), 4)
    for _ in range(count):
        along = random.normal(size=len(shape)) * [0.3, 1, 1][-len(shape) :] if slope is None else [1, 0.3, slope]
        steps = np.arange(-max(shape), max(shape), 0.25)[:, None] * np.divide(along, np.linalg.norm(along))
        line = np.rint(random.random(len(shape)) * size + steps).astype(int)
        np.add.at(scene, tuple(line[((line >= 0) & (line < size)).all(axis=1)].T), random.uniform(0.1, 0.25))
    if slope is None:
        scene[tuple(random.integers(0, shape, (2 * count, len(shape))).T)] += 4
    scene = ndimage.gaussian_filter(scene, 0.8)
    return 5 + peak * scene / scene.max()


def blurred(truth: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(truth, SIGMAS[-truth.ndim :])


def counts(light: np.ndarray, seed: int = 1) -> np.ndarray:
    return np.random.default_rng(seed).poisson(np.maximum(light, 0)).astype(np.uint16)


def with_row_offset(light: np.ndarray, offset: float) -> np.ndarray:
    """The odd rows lie so far to the right of the even ones, and the specimen halfway between."""
    even, odd = (ndimage.shift(light, [0] * (light.ndim - 1) + [way * offset / 2], mode="nearest") for way in (-1, 1))
    even[..., 1::2, :] = odd[..., 1::2, :]
    return even


def with_shifts(light: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    return np.array([ndimage.shift(plane, shift, mode="reflect") for plane, shift in zip(light, shifts, strict=True)])


def jitter(planes: int, sigma: float = 1.0, seed: int = 2) -> np.ndarray:
    shifts = np.random.default_rng(seed).normal(0, sigma, (planes, 2))
    return shifts - shifts.mean(axis=0)


def with_plane(light: np.ndarray, number: int | slice, values: np.ndarray | float) -> np.ndarray:
    light = light.copy()
    light[number] = values
    return light


def with_stray_light(light: np.ndarray, peak: float, seed: int = 0) -> np.ndarray:
    """It falls off from the left end of each row, and differs from row to row."""
    strengths = np.random.default_rng(seed).uniform(0.2, 1.8, (*light.shape[:-1], 1))
    return light + peak * strengths * np.exp(-((np.arange(light.shape[-1]) / 6) ** 2))


def stage_scan(light: np.ndarray, shear: float, width: int) -> np.ndarray:
    """Each plane is `width` pixels of the light along x, and begins `shear` further on than the one before it."""
    starts = shear * np.arange(len(light))
    return with_shifts(light, np.outer(starts.min() - starts, (0, 1)))[..., :width]
