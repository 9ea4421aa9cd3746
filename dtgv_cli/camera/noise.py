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

# A block has this side in pixels. At most so many are sampled, and fewer than so many tell nothing.
_SIDE = 8
_MOST_BLOCKS = 6000
_LEAST_BLOCKS = 16
_BASIS = np.linalg.qr(np.vander(np.linspace(-1, 1, _SIDE), increasing=True))[0].T
_DEGREE = np.add.outer(np.arange(_SIDE), np.arange(_SIDE))
# These are masks of the middle and the high degrees. The second pair is for scenes so sharp that they reach into the
# first.
_BANDS = [((low <= _DEGREE) & (high > _DEGREE), high <= _DEGREE) for low, high in ((5, 8), (9, 12))]
# Linear interpolation gives neighbours a correlation of up to 0.5, and second neighbours none.
_RESAMPLED = 0.56, 0.05
# Blocks whose middle degrees have this many times the power of the high ones show the scene, and not only noise.
_MOST_DETAIL = 2.0
# A variance has at least this relative error, however many blocks measure it.
_LEAST_ERROR = 0.02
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

Correlation = tuple[tuple[float, float], tuple[float, float]]
"""Of the noise at lags 1 and 2: down the columns, then along the rows."""
WHITE: Correlation = ((0.0, 0.0), (0.0, 0.0))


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

    def gain(self, background: float) -> float | None:
        """The slope where it is clear, and else the least of its upper bounds."""
        slope, error = self.slope()
        if error < 0.15 * slope:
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

    def variance(self, signal: np.ndarray) -> np.ndarray:
        """Of one pixel, whose expected value lies `signal` above the background."""
        return self.kept_share * np.maximum(self.gain * signal + self.dark_variance, self.least_variance)

    def photons(self, signal: float) -> float:
        """How many photons would have the same ratio of signal to noise."""
        variance = float(self.variance(np.array(signal))) / self.kept_share
        return max(signal, 0) ** 2 / variance if variance else 0.0

    def draw_noise(self, signal: np.ndarray, seed: int) -> np.ndarray:
        """Gaussian noise with the camera's variance and correlation."""
        noise = np.random.default_rng(seed).standard_normal(signal.shape)
        for axis, (first, second) in zip((-2, -1), self.correlation, strict=True):
            if first:
                noise = noise.swapaxes(axis, -1)
                k = 2 * np.pi * np.fft.rfftfreq(noise.shape[-1])
                response = np.sqrt(np.maximum(1 + 2 * first * np.cos(k) + 2 * second * np.cos(2 * k), 0))
                noise = np.fft.irfft(np.fft.rfft(noise) * response, noise.shape[-1]).swapaxes(axis, -1)
        return noise * np.sqrt(self.variance(signal))


def fit_noise_model(
    noise: Noise | None, background: float, gain: float | None = None, *, shifts: bool = True
) -> NoiseModel | None:
    """Around the `gain`, if that is given. None if it is not, and there is no noise to see.

    Unless it `shifts`, the data term stays the unshifted Poisson one.
    """
    if noise is None:
        return NoiseModel(gain, 0.0, 0.0, WHITE, False) if gain else None
    is_hidden = not gain and (noise.pure_share < 0.3 or _is_smooth(noise.correlation))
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


def measure_noise(images: Sequence[np.ndarray], *, spares_texture: bool = False) -> Noise | None:
    """From planes or volumes, with NaN for pixels to ignore. None if they are too small or have no noise.

    If it `spares_texture`, what is smoother than resampled noise is taken for the scene.
    """
    blocks, overlap = sample_blocks(images)
    # Clipping takes noise away.
    blocks = blocks[(blocks == blocks.max(initial=-np.inf)).sum(axis=(1, 2)) < 2]
    if len(blocks) < _LEAST_BLOCKS:
        return None
    power = (_BASIS @ blocks @ _BASIS.T) ** 2
    correlation = _correlation(blocks, power)
    noise = _by_level(blocks, power, overlap, correlation, *_BANDS[0])
    if noise is None:
        return None
    # A sharp, bright scene looks like correlated noise, but not at every level. It is safer to see too little noise.
    down, along = (first for first, _ in correlation)
    least_share = 0.75 if max(down, along) > _RESAMPLED[0] and min(down, along) > 0.3 else 0.3
    if noise.pure_share > least_share and not (spares_texture and _is_smooth(correlation)):
        return noise
    return _by_level(blocks, power, overlap, WHITE, *_BANDS[1]) or noise


def _by_level(
    blocks: np.ndarray,
    power: np.ndarray,
    overlap: float,
    correlation: Correlation,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Noise | None:
    """The degrees `upper` measure the noise, in the blocks of each level that are smoothest in the degrees `lower`."""
    response = np.outer(*map(_response, correlation))
    middle, high = (power[:, band].sum(axis=1) / response[band].sum() for band in (lower, upper))
    # The level is weighted as the high degrees weigh the pixels, which favours the centre.
    window = (_BASIS**2).T @ (upper * response) @ _BASIS**2
    level = np.tensordot(blocks, window / window.sum(), 2)
    freedom = response[upper].sum() ** 2 / np.sum(response[upper] ** 2) / overlap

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


def sample_blocks(images: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """Finite blocks from all over the planes, and how many of them hold each pixel. They overlap in small images."""
    volumes = [image.reshape(-1, *image.shape[-2:]) for image in images if min(image.shape[-2:]) >= _SIDE]
    stride = _SIDE if sum(volume.size for volume in volumes) > _MOST_BLOCKS * _SIDE**2 // 2 else _SIDE // 2
    parts, taken, offered = [np.empty((0, _SIDE, _SIDE))], 0, 0
    for volume in volumes:
        grid = np.lib.stride_tricks.sliding_window_view(volume, (_SIDE, _SIDE), axis=(1, 2))[:, ::stride, ::stride]
        count = math.prod(grid.shape[:3])
        picks = np.random.default_rng(0).choice(count, min(count, _MOST_BLOCKS // len(volumes) + 1), replace=False)
        parts.append(grid[np.unravel_index(np.sort(picks), grid.shape[:3])])
        taken, offered = taken + len(picks), offered + count
    blocks = np.concatenate(parts, dtype=np.float64)
    # The high degrees of overlapping blocks share about half of their noise.
    overlap = 1.0 if stride == _SIDE else 1 + taken / max(offered, 1)
    return blocks[np.isfinite(blocks).all(axis=(1, 2))], overlap


def _correlation(blocks: np.ndarray, power: np.ndarray) -> Correlation:
    """From the smoothest third of the blocks that are not empty."""
    detail = power[:, (_DEGREE > 0) & (_DEGREE < 5)].sum(axis=1)
    varied = np.ptp(blocks, axis=(1, 2)) > 0
    if not varied.any():
        return WHITE
    smoothest = blocks[varied & (detail <= np.quantile(detail[varied], 1 / 3))]
    found = []
    for turned in (smoothest.swapaxes(1, 2), smoothest):
        # High degrees one way leave little of the scene, and keep the correlation the other way.
        lines = _BASIS[6:] @ turned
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


def _is_smooth(correlation: Correlation) -> bool:
    """Whether it is more than resampling gives, both ways. Then a filter made it, or it is a fine texture's own."""
    first, second = np.transpose(correlation)
    return bool(first.min() > _RESAMPLED[0] or second.min() > _RESAMPLED[1])


def _response(correlation: tuple[float, float]) -> np.ndarray:
    """The power in each degree of white noise of variance 1, after a filter of sum 1 gave it this correlation."""
    lags = np.abs(np.subtract.outer(np.arange(_SIDE), np.arange(_SIDE)))
    covariance = np.select([lags == 0, lags == 1, lags == 2], [1.0, *correlation]) / (1 + 2 * sum(correlation))
    return np.maximum(np.diag(_BASIS @ covariance @ _BASIS.T), 0.01)


def _read_variance(noise: Noise, gain: float, gain_error: float) -> float:
    """In photons². Read noise is symmetric, while the third moment of photon noise equals its variance.

    That moment is itself noisy, so this is a posterior mean. The prior favours a quiet camera, or else a dark floor.
    """
    variance = noise.floor_variance / gain**2
    if noise.correlation != WHITE:
        return min(_USUAL_READ_VARIANCE, variance)
    scene = np.kron(_BASIS, _BASIS)[(_DEGREE < 5).ravel()]
    rest = np.eye(_SIDE**2) - scene.T @ scene
    residuals = noise.dark_blocks.reshape(-1, _SIDE**2) @ rest / gain
    found = np.sum(residuals**2, axis=1) / np.sum(rest**2) - np.sum(residuals**3, axis=1) / np.sum(rest**3)
    # The standard error is doubled, since the blocks may overlap.
    error = math.hypot(2 * found.std() / math.sqrt(len(found)), variance * gain_error, 0.1)
    read = np.linspace(0, variance, 1000)
    log_prior = np.logaddexp(-read / _USUAL_READ_VARIANCE, read - variance - variance / _HIGH_READ_VARIANCE + 1)
    log_posterior = log_prior - ((read - found.mean()) / error) ** 2 / 2
    return float(np.average(read, weights=np.exp(log_posterior - log_posterior.max())))
