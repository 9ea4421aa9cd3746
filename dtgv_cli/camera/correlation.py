"""The correlation of the noise between neighbouring pixels, as resampling, a filter or a slow detector leaves it."""

import math
from collections.abc import Sequence

import numpy as np

from dtgv_cli.camera.polynomials import BASIS, SIDE, degrees, power_of, sample_blocks

Correlation = tuple[tuple[float, float], tuple[float, float]]
"""Of the noise at lags 1 and 2: down the columns, then along the rows."""
WHITE: Correlation = ((0.0, 0.0), (0.0, 0.0))

RESAMPLED = 0.56
"""Linear interpolation gives neighbours a correlation of up to 0.5, which is measured as at most this."""
# It gives second neighbours none, which is measured as at most this.
_RESAMPLED_AT_LAG_2 = 0.05
# A weaker correlation than this tells a held-out pixel's noise too badly to matter.
_NEGLIGIBLE = 0.04
# The power of noise scatters between the blocks of one level by at most so many times what chance explains.
_MOST_SCATTER = 1.7
# A scene makes the blocks' means vary by at least so many times more than their coarse degrees do.
_LEAST_SCENE = 5.0
_LEVELS = 10
_LEAST_BLOCKS_OF_LEVEL = 16


def measure_correlation(blocks: np.ndarray, power: np.ndarray, least_degree: int = 6) -> Correlation:
    """From the smoothest third of the blocks that are not empty.

    The degrees from `least_degree` up along one axis leave little of the scene, and keep the correlation along the
    other axis.
    """
    detail = power[:, degrees(1, 5)].sum(axis=1)
    varied = np.ptp(blocks, axis=(1, 2)) > 0
    if not varied.any():
        return WHITE
    smoothest = blocks[varied & (detail <= np.quantile(detail[varied], 1 / 3))]
    found = []
    for turned in (smoothest.swapaxes(1, 2), smoothest):
        lines = BASIS[least_degree:] @ turned
        # Each block is normalised, so that a few with detail do not decide.
        strength = np.mean(lines**2, axis=(1, 2), keepdims=True)
        lines /= np.sqrt(strength + np.median(strength) + 1e-300)
        total = np.mean(lines**2)
        first, second = (np.mean(lines[..., lag:] * lines[..., :-lag]) / total if total else 0.0 for lag in (1, 2))
        # The correlation of noise falls off quickly. One that lasts comes from lines in the scene.
        if first < 0.3 and first - 1.5 * max(second, 0) < max(0.05, 6 / math.sqrt(lines.size)):
            first = 0.0
        found.append((float(first), float(np.clip(second, -first / 2, first**2)) if first > 0.3 else 0.0))
    return found[0], found[1]


def is_smooth(correlation: Correlation) -> bool:
    """Whether it is more than resampling gives, both ways. Then a filter made it, or it is a fine texture's own."""
    first, second = np.transpose(correlation)
    return bool(first.min() > RESAMPLED or second.min() > _RESAMPLED_AT_LAG_2)


def is_grain_of_camera(blocks: np.ndarray, power: np.ndarray) -> bool:
    """Whether the fine grain is noise, and no texture. Noise is equally strong wherever the level is the same, and
    lies on top of a coarser scene.
    """
    varied = np.ptp(blocks, axis=(1, 2)) > 0
    levels, power = blocks[varied].mean(axis=(1, 2)), power[varied]
    count = min(_LEVELS, len(levels) // _LEAST_BLOCKS_OF_LEVEL)
    if not count:
        return False
    scatters = []
    for group in np.array_split(np.argsort(levels), count):
        grain = power[group][:, degrees(4, 9)]
        strengths = np.log(np.mean(grain / (np.median(grain, axis=0) + 1e-300), axis=1) + 1e-300)
        # The interquartile range of a normal distribution is 1.35 σ, and the log of χ² has σ² = 2 / freedom.
        scatters.append(np.ptp(np.quantile(strengths, (0.25, 0.75))) / 1.35 / math.sqrt(2 / grain.shape[1]))
    # The median of χ² with one degree of freedom is 0.455.
    has_scene = SIDE**2 * levels.var() > _LEAST_SCENE * np.median(power[:, degrees(2, 4)]) / 0.455
    return bool(has_scene and np.quantile(scatters, 0.3) < _MOST_SCATTER)


def response(correlation: Correlation) -> np.ndarray:
    """The power in each coefficient of white noise of variance 1, after a filter of sum 1 gave it this correlation."""
    lags, along = np.abs(np.subtract.outer(np.arange(SIDE), np.arange(SIDE))), []
    for own in correlation:
        covariance = np.select([lags == 0, lags == 1, lags == 2], [1.0, *own]) / (1 + 2 * sum(own))
        along.append(np.maximum(np.diag(BASIS @ covariance @ BASIS.T), 0.01))
    return np.outer(*along)


def draw_correlated(correlation: Correlation, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Gaussian noise of variance 1."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    for axis, (first, second) in zip((-2, -1), correlation, strict=True):
        if first:
            noise = noise.swapaxes(axis, -1)
            k = 2 * np.pi * np.fft.rfftfreq(noise.shape[-1])
            gain = np.sqrt(np.maximum(1 + 2 * first * np.cos(k) + 2 * second * np.cos(2 * k), 0))
            noise = np.fft.irfft(np.fft.rfft(noise) * gain, noise.shape[-1]).swapaxes(axis, -1)
    return noise


def footprint(images: Sequence[np.ndarray]) -> np.ndarray:
    """A mask, odd in size, of the offsets at which the noise may be correlated.

    Whatever looks like correlation counts, since a pixel too many does little harm.
    """
    blocks, _ = sample_blocks(images)
    correlation = measure_correlation(blocks, power_of(blocks)) if len(blocks) else WHITE
    profiles = []
    for first, second in correlation:
        # Beyond lag 2 the correlation is taken to fall as a Gaussian does.
        profile = np.array([1, first, *max(second, 0) ** (np.arange(2, 5) ** 2 / 4)])
        profile = profile[: np.count_nonzero(profile >= _NEGLIGIBLE)]
        profiles.append(np.concatenate([profile[:0:-1], profile]))
    return np.outer(*profiles) >= _NEGLIGIBLE
