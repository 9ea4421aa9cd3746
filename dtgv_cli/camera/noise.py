"""Estimates the camera's gain and offset from the noise in an image.

A camera gives offset + gain · (photons + read noise), so the variance is a straight line in the level:

    variance = gain · (level − offset) + (gain · read noise)²

In a tomogram the line is flat: the noise is even, and the gain is 0.

Each 8×8 block is expanded in orthogonal polynomials. A smooth scene stays in the low degrees, so the high ones measure
the noise. The middle ones, whose noise is independent of that, pick the blocks that hold the least detail.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.camera.correlation import (
    RESAMPLED,
    WHITE,
    Correlation,
    draw_correlated,
    is_grain_of_camera,
    is_smooth,
    measure_correlation,
    response,
)
from dtgv_cli.camera.polynomials import BASIS, DEGREE, SIDE, degrees, power_of, sample_blocks

# Fewer blocks than this tell nothing.
_LEAST_BLOCKS = 16
# Each pair has the degrees that pick the smoothest blocks, and those that measure the noise.
_BANDS = degrees(5, 8), degrees(8)
# A sharp scene reaches into those, and leaves only the highest.
_HIGH_BANDS = degrees(9, 12), degrees(12)
# A filter has taken the high degrees out of its noise, which shows only in lower ones.
_LOW_BANDS = degrees(2, 5), degrees(5, 9)
# Unless noise alone was measured at this share of the levels, the noise is hidden.
_LEAST_PURE_SHARE = 0.3
# Blocks whose middle degrees have this many times the power of the high ones show the scene, and not only noise.
_MOST_DETAIL = 2.0
# A variance has at least this relative error, however many blocks measure it.
_LEAST_ERROR = 0.02
# A slope with a larger relative error than this is not taken for the gain.
_MOST_SLOPE_ERROR = 0.15
# These are variances of read noise, in photons²: an sCMOS camera's, and an older CCD's.
_USUAL_READ_VARIANCE = 3.0
_HIGH_READ_VARIANCE = 40.0
# The darkest parts must be this many times brighter than their noise explains, or detail may have raised the slope.
_LEAST_EXCESS = 1.4
# A camera's variance has doubled this many σ above the dark, even with as many photons of read noise.
_CAMERA_REACH = 10.0
# Even noise may still grow by this share over an image's levels.
_EVEN_GROWTH = 0.2
# Read noise is modelled from this variance on, in photons², and from this share of the darkest parts' variance.
_LEAST_READ_VARIANCE = 0.25
_LEAST_READ_SHARE = 0.15
# A shift of this many times an image's range makes the Poisson term as good as a sum of squares.
EVEN_SHIFT = 4.0


@dataclass(frozen=True)
class Noise:
    """The variance at several levels, darkest first, as it was before any resampling correlated the noise."""

    levels: np.ndarray
    variances: np.ndarray
    errors: np.ndarray
    """Relative standard errors."""
    is_pure: np.ndarray
    """True for the levels at which noise is all that was measured.

    The other variances include detail, and are upper bounds.
    """
    correlation: Correlation
    dark_blocks: np.ndarray
    is_of_camera: bool = False
    """Whether it is known to be the camera's, however smooth it is."""

    @property
    def floor(self) -> float:
        return float(self.levels[0])

    @property
    def floor_variance(self) -> float:
        return float(self.variances[0])

    @property
    def pure_share(self) -> float:
        return float(np.average(self.is_pure, weights=self.errors**-2))

    def slope(self) -> tuple[float, float]:
        """The gain and its standard error, which is infinite if fewer than two levels show noise alone."""
        if np.count_nonzero(self.is_pure) < 2:
            return 0.0, math.inf
        levels, variances, errors = (values[self.is_pure] for values in (self.levels, self.variances, self.errors))
        expected = variances
        for _ in range(3):
            weights = (errors * expected) ** -2.0
            x = levels - np.average(levels, weights=weights)
            slope = float(np.sum(weights * x * variances) / np.sum(weights * x**2))
            expected = np.maximum(np.average(variances, weights=weights) + slope * x, variances / 2)
        misfit = np.sum(weights * (variances - expected) ** 2) / max(len(levels) - 2, 1)
        return slope, math.sqrt(max(misfit, 1) / np.sum(weights * x**2))

    @property
    def has_clear_slope(self) -> bool:
        slope, error = self.slope()
        return error < _MOST_SLOPE_ERROR * slope

    def gain(self, background: float) -> float | None:
        """The slope where it is clear, and else the least of its upper bounds."""
        slope, error = self.slope()
        if self.has_clear_slope:
            return slope
        lit = self.levels > background
        bounds = [*(self.variances * (1 + self.errors))[lit] / (self.levels[lit] - background)]
        least = min([max(slope, 0) + 2 * error, *bounds])
        # The bounds fail where the background lies below the true offset, and a slope far above them shows that.
        if slope - 3 * error > least:
            return slope
        return float(least) if math.isfinite(least) else None

    @property
    def span(self) -> float:
        """The range of the pixels, with their noise."""
        return float(np.ptp(self.levels)) + 4 * math.sqrt(self.floor_variance)

    def is_even(self, background: float) -> bool:
        """Whether the noise does not grow with the level, and photons would clearly have made it grow."""
        slope, error = self.slope()
        variance = self.floor_variance
        reach = max(float(self.levels[-1]) - background, _CAMERA_REACH * math.sqrt(variance))
        grows = slope > 3 * error and slope * np.ptp(self.levels) > _EVEN_GROWTH * variance
        return not grows and max(slope + 2 * error, 2 * slope) * reach < variance

    def offset(self) -> float:
        """The level of the darkest parts, less the photons that their noise shows."""
        if np.mean(self.dark_blocks == 0) > 0.01 or self.pure_share < 0.1 or self.is_even(0.0):
            return 0.0
        gain, error = self.slope()
        if gain < 3 * error:
            # The image is too even to show a gain. A camera's own counts have one near 1 or above, and rescaled ones
            # may have any.
            if not 0.25 < self.floor_variance < self.floor / 2:
                return 0.0
            return self.floor - math.sqrt(self.floor_variance) / 2
        variance = self.floor_variance / gain**2
        if self.floor / gain < variance * (_LEAST_EXCESS + 3 * error / gain):
            return 0.0
        return self.floor - gain * (variance - _read_variance(self, gain, error / gain))


@dataclass(frozen=True)
class NoiseModel:
    """The noise of a channel, in the input's units."""

    gain: float
    dark_variance: float
    """At the level of the background. It is negative where that is below the true offset."""
    least_variance: float
    correlation: Correlation
    is_hidden: bool
    """Whether the noise could not be told from fine detail, so that the rest is a guess."""
    kind: str = "photon"
    """photon; read, which is photon noise and read noise; or even."""
    shift: float = 0.0
    """The counts that a pixel with no signal has in the data term, so that their Poisson variance is the camera's."""

    @property
    def kept_share(self) -> float:
        """The share of a pixel's variance that the correlation leaves."""
        return math.prod(1 / (1 + 2 * sum(lags)) for lags in self.correlation)

    def in_units_of(self, scale: float) -> "NoiseModel":
        """For signals that are divided by `scale`. In the input's units a variance may overflow single precision."""
        variances = {name: getattr(self, name) / scale**2 for name in ("dark_variance", "least_variance")}
        return replace(self, gain=self.gain / scale, shift=self.shift / scale, **variances)  # type: ignore[arg-type]

    def variance(self, signal: np.ndarray) -> np.ndarray:
        """Of one pixel, whose expected value lies `signal` above the background."""
        return self.kept_share * np.maximum(self.gain * signal + self.dark_variance, self.least_variance)

    def unbiased_variance(self, signal: np.ndarray) -> np.ndarray:
        """The same from a noisy `signal`. A floor would raise its mean, where the noise takes it below that."""
        return self.kept_share * np.maximum(self.gain * signal + self.dark_variance, 0)

    def photons(self, signal: float) -> float:
        """How many photons would have the same ratio of signal to noise."""
        variance = float(self.variance(np.array(signal))) / self.kept_share
        return max(signal, 0) ** 2 / variance if variance else 0.0

    def draw_noise(self, signal: np.ndarray, seed: int) -> np.ndarray:
        """Gaussian noise with the camera's variance and correlation."""
        return draw_correlated(self.correlation, signal.shape, seed) * np.sqrt(self.variance(signal))


def fit_noise_model(
    noise: Noise | None, background: float, gain: float | None = None, *, shifts: bool = True
) -> NoiseModel | None:
    """Around the `gain`, if that is given. None if it is not, and there is no noise to see.

    Unless it `shifts`, the data term stays the unshifted Poisson one.
    """
    if noise is None:
        return NoiseModel(gain, 0.0, 0.0, WHITE, False) if gain else None
    may_be_texture = is_smooth(noise.correlation) and not noise.is_of_camera
    is_hidden = not gain and (noise.pure_share < _LEAST_PURE_SHARE or may_be_texture)
    most_shift = EVEN_SHIFT * noise.span * shifts
    if not gain and not is_hidden and noise.is_even(background):
        variance = float(np.average(noise.variances[noise.is_pure], weights=noise.errors[noise.is_pure] ** -2))
        return NoiseModel(0.0, variance, variance, noise.correlation, False, "even", most_shift)
    # Released results with a typed gain and a typed λ depend on the bound below.
    may_be_grain = is_hidden or (gain and not shifts)
    if not (gain := gain or noise.gain(background)):
        return None
    light = noise.floor - background
    dark = noise.floor_variance - gain * light
    if may_be_grain or not (background or light < 2 * math.sqrt(noise.floor_variance)):
        # In a lit picture that is not known to be a camera's counts, more than any read noise is the scene's grain.
        dark = min(dark, _HIGH_READ_VARIANCE * gain**2)
    model = NoiseModel(gain, dark, max((dark + gain * light) / 2, 0.0), noise.correlation, is_hidden)
    if is_hidden or dark < max(_LEAST_READ_VARIANCE * gain**2, _LEAST_READ_SHARE * noise.floor_variance):
        return model
    return replace(model, kind="read", shift=min(dark / gain, most_shift))


def measure_noise(
    images: Sequence[np.ndarray], *, spares_texture: bool = False, filtered: bool = False
) -> Noise | None:
    """From planes or volumes, with NaN for pixels to ignore. None if they are too small or have no noise.

    If it `spares_texture`, what is smoother than resampled noise is taken for the scene. With `filtered` it is
    taken for noise after all where it behaves like a camera's.
    """
    blocks, overlap = sample_blocks(images)
    # Clipping takes noise away.
    blocks = blocks[(blocks == blocks.max(initial=-np.inf)).sum(axis=(1, 2)) < 2]
    if len(blocks) < _LEAST_BLOCKS:
        return None
    power = power_of(blocks)
    correlation = measure_correlation(blocks, power)
    noise = _by_level(blocks, power, overlap, correlation, *_BANDS)
    if noise is None:
        return None
    down, along = (first for first, _ in correlation)
    if filtered and down and along and is_grain_of_camera(blocks, power):
        # A filter need not be separable, and white noise may follow it. Then the high degrees say little of the rest.
        coarse = _by_level(blocks, power, overlap, measure_correlation(blocks, power, 2), *_LOW_BANDS) or noise
        if (purest := max(coarse, noise, key=lambda one: one.pure_share)).pure_share > _LEAST_PURE_SHARE:
            return replace(purest, is_of_camera=True)
    # A sharp, bright scene looks like correlated noise, but not at every level. It is safer to see too little noise.
    least_share = 0.75 if max(down, along) > RESAMPLED and min(down, along) > 0.3 else _LEAST_PURE_SHARE
    is_pure = noise.pure_share > least_share and not (spares_texture and is_smooth(correlation))
    # Under an offset only the slope gives the gain, and that needs levels which the scene has not reached.
    needs_slope = spares_texture and correlation == WHITE and not noise.has_clear_slope and noise.offset() > 0
    if is_pure and not needs_slope:
        return noise
    finest = _by_level(blocks, power, overlap, WHITE, *_HIGH_BANDS) or noise
    return finest if not is_pure or finest.has_clear_slope else noise


def _by_level(
    blocks: np.ndarray,
    power: np.ndarray,
    overlap: float,
    correlation: Correlation,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Noise | None:
    """The degrees `upper` measure the noise, in the blocks of each level that are smoothest in the degrees `lower`."""
    gains = response(correlation)
    middle, high = (power[:, band].sum(axis=1) / gains[band].sum() for band in (lower, upper))
    # The level is weighted as the high degrees weigh the pixels, which favours the centre.
    window = (BASIS**2).T @ (upper * gains) @ BASIS**2
    level = np.tensordot(blocks, window / window.sum(), 2)
    freedom = gains[upper].sum() ** 2 / np.sum(gains[upper] ** 2) / overlap

    least_noise = math.sqrt(high[level <= np.quantile(level, 0.1)].mean() or high.mean())
    if least_noise <= 1e-7 * np.abs(level).max():
        return None
    steps = np.floor(2 * np.log2(1 + np.maximum(level - np.quantile(level, 0.02), 0) / least_noise))
    groups = [np.flatnonzero(steps == step) for step in np.unique(steps)]
    # Among single photons, the smoothest blocks would be the empty ones.
    sparse = np.mean(blocks == blocks.min(), axis=(1, 2))
    groups = [k if sparse[k].mean() > 0.5 else k[middle[k] <= 2.5 * np.quantile(middle[k], 0.3)] for k in groups]
    groups = [k for k in groups if len(k) >= 3 and high[k].any()]
    if not groups:
        return None
    levels, variances, details = (np.array([values[k].mean() for k in groups]) for values in (level, high, middle))
    errors = np.hypot(np.sqrt(2 / freedom / np.array([len(k) for k in groups])), _LEAST_ERROR)
    dark = np.concatenate([k for k, variance in zip(groups, variances, strict=True) if variance <= 1.7 * variances[0]])
    return Noise(levels, variances, errors, details < _MOST_DETAIL * variances, correlation, blocks[dark])


def estimate_gain(images: Sequence[np.ndarray], background: float) -> float | None:
    """Counts for each photon. Fine detail passes for noise, so this errs upwards. None if there is no noise to see."""
    model = fit_noise_model(measure_noise(images), background)
    return model.gain or None if model and not model.is_hidden else None


def estimate_offset(images: Sequence[np.ndarray]) -> float:
    """The level of a dark frame. It is 0 for a photon counter, and where no part is dark enough to tell."""
    noise = measure_noise(images)
    return noise.offset() if noise else 0.0


def _read_variance(noise: Noise, gain: float, gain_error: float) -> float:
    """In photons². Read noise is symmetric, while the third moment of photon noise equals its variance.

    That moment is itself noisy, so this is a posterior mean. The prior favours a quiet camera, or else a dark floor.
    """
    variance = noise.floor_variance / gain**2
    if noise.correlation != WHITE:
        return min(_USUAL_READ_VARIANCE, variance)
    scene = np.kron(BASIS, BASIS)[(DEGREE < 5).ravel()]
    rest = np.eye(SIDE**2) - scene.T @ scene
    residuals = noise.dark_blocks.reshape(-1, SIDE**2) @ rest / gain
    found = np.sum(residuals**2, axis=1) / np.sum(rest**2) - np.sum(residuals**3, axis=1) / np.sum(rest**3)
    # The standard error is doubled, since the blocks may overlap.
    error = math.hypot(2 * found.std() / math.sqrt(len(found)), variance * gain_error, 0.1)
    read = np.linspace(0, variance, 1000)
    log_prior = np.logaddexp(-read / _USUAL_READ_VARIANCE, read - variance - variance / _HIGH_READ_VARIANCE + 1)
    log_posterior = log_prior - ((read - found.mean()) / error) ** 2 / 2
    return float(np.average(read, weights=np.exp(log_posterior - log_posterior.max())))
