"""Splits one exposure into two of half the length, whose noise is independent.

Doubled, the halves are b + n and b − n. A draw n that has the variance of b's own noise makes them uncorrelated.
"""

import zlib
from dataclasses import replace

import numpy as np

from dtgv_cli.arrays.smoothing import planes_of, smooth
from dtgv_cli.camera.noise import WHITE, NoiseModel
from dtgv_cli.camera.observation import Camera, Observation

# Whole counts are photons if their variance equals their level to within this share.
_POISSON_TOLERANCE = 0.2
_LEAST_CONCENTRATION = 0.01


def draw_difference(image: np.ndarray, observation: Observation, camera: Camera) -> np.ndarray:
    """n, in the unit of b. `image` is what was observed, and seeds the draw, so that it is the same in every run."""
    scale, noise, background, difference = (
        observation.intensity_scale,
        camera.noise,
        camera.background,
        np.empty_like(observation.b),
    )
    if noise is None or noise.is_hidden:
        # All that is rough is then taken for noise.
        noise = NoiseModel(scale / observation.statistics.photons, 0.0, 0.0, WHITE, True)
    are_photons = _are_photons(image, noise, background)
    for target, counts, b, exact in zip(
        *map(planes_of, (difference, image, observation.b, observation.exact)), strict=True
    ):
        random = np.random.default_rng(zlib.crc32(np.ascontiguousarray(counts).data))
        if are_photons:
            photons = np.where(exact, counts, 0).astype(np.int64)
            target[:] = (2 * random.binomial(photons, 0.5) - photons) / scale
            continue
        near = smooth(b, 1.0)
        signal = (near - observation.gamma) * scale - observation.pedestal
        if noise.correlation == WHITE:
            # The same split for counts that are not whole: the share of one half has a beta distribution.
            photons = b * near / np.maximum(noise.variance(signal.astype(np.float64)) / scale**2, 1e-20)
            concentration = np.maximum((photons - 1) / 2, _LEAST_CONCENTRATION)
            target[:] = exact * b * (2 * random.beta(concentration, concentration) - 1)
        else:
            target[:] = exact * noise.draw_noise(signal, int(random.integers(2**32))) / scale
    return difference


def half(observation: Observation, difference: np.ndarray, sign: int) -> Observation:
    return replace(observation, b=np.maximum(observation.b + sign * difference, 0))


def noise_of_half(noise: NoiseModel) -> NoiseModel:
    """Once the half is doubled."""
    doubled = {name: 2 * getattr(noise, name) for name in ("gain", "dark_variance", "least_variance")}
    return replace(noise, **doubled)


def _are_photons(image: np.ndarray, noise: NoiseModel, background: float) -> bool:
    """Whether each count is one photon, with no offset and no read noise."""
    level = max(float(np.mean(image, where=np.isfinite(image))), 1.0)
    misfit = max(abs(noise.gain - 1), abs(noise.dark_variance - noise.gain * background) / level)
    if noise.correlation != WHITE or misfit > _POISSON_TOLERANCE:
        return False
    with np.errstate(invalid="ignore"):
        return not any(np.any((plane < 0) | (plane % 1 > 0)) for plane in planes_of(image))
