"""Holds one plane of a stack against another: how far it is displaced, and how much it differs beyond that."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from dtgv_cli.arrays.fourier import fast_length, tukey_window
from dtgv_cli.arrays.smoothing import fill

# Planes are compared after a Gaussian of this σ, and registered without their mean over this side, both in pixels.
_SMOOTHING_SIGMA = 1.3
_HAZE_SIDE = 13
_TAPER = 0.15
_MOST_STEP_PIXELS = 24
# The errors of tiles with this side, in pixels, count as independent.
_TILE = 8
# A displacement counts if the correlation is so many σ above that of noise, and if so many tiles carry it.
_LEAST_Z_SCORE = 5.5
_LEAST_TILES = 3.0
# This share of the tiles, and at least so many, may hold a cosmic ray or something that moves.
_WILD_SHARE = 0.03
_LEAST_WILD_TILES = 2
# Planes of a few single photons differ by chance ratios. So no change counts as less than this share of one count.
_LEAST_CHANGE_COUNTS = 0.005
# A lamp may flicker by this share of the light.
_MOST_FLICKER = 0.3


@dataclass(frozen=True)
class Step:
    """From one plane to a later one."""

    displacement: np.ndarray
    """Of the later one's content along y and x, beyond what was expected."""
    covariance: np.ndarray | None
    """Of the displacement, from how the tiles disagree. None if the planes have too little in common."""
    gained: float
    """The squared differences where the later plane is the brighter."""
    lost: float


class Neighbours:
    """A window of some planes. NaN marks the pixels to ignore, and `expected` is the known displacement per plane."""

    def __init__(self, volume: np.ndarray, expected: tuple[float, float]) -> None:
        known, self._expected = np.isfinite(volume), np.array(expected)
        self.is_measured: np.ndarray = known.mean(axis=(1, 2)) > 0.5
        steps = np.abs(np.diff(np.where(known[:, ::4], volume[:, ::4], 0).astype(np.float32), axis=2))
        self._least_change = _LEAST_CHANGE_COUNTS * float(steps.min(where=steps > 0, initial=steps.max()))
        volume = fill(np.where(known, volume, 0).astype(np.float32), known)
        # The median of three takes out hot pixels, which would match at no displacement.
        before, after = volume[..., :-2], volume[..., 2:]
        volume = np.clip(volume[..., 1:-1], np.minimum(before, after), np.maximum(before, after))
        noise = float(np.abs(np.diff(volume[:, ::4], axis=2)).mean())
        volume = scipy.ndimage.gaussian_filter(volume, _SMOOTHING_SIGMA, truncate=3.0, axes=(1, 2))
        self._levels, self._floor = volume, float(volume[self.is_measured | ~self.is_measured.any()].min()) - noise
        detail = self._root(volume)
        detail -= scipy.ndimage.uniform_filter(detail, _HAZE_SIDE, axes=(1, 2))
        # A camera's offsets by row and by column would match at no displacement too.
        detail -= detail.mean(axis=1, keepdims=True)
        detail -= detail.mean(axis=2, keepdims=True)
        self._detail, self._shape = detail, tuple(fast_length(side) for side in detail.shape[1:])
        self._spectra = scipy.fft.rfft2(detail * tukey_window(detail.shape[1:], _TAPER), self._shape)

    def step(self, first: int, second: int) -> Step:
        expected = (second - first) * self._expected
        whole = self._peak(first, second, np.rint(expected).astype(int))
        a, b = _overlap(self._detail[first], self._detail[second], whole)
        fraction, covariance = _lucas_kanade(a, b)
        if covariance is None:
            whole, fraction = np.rint(expected).astype(int), expected - np.rint(expected)
        a, b = map(self._root, _without_flicker(*_overlap(self._levels[first], self._levels[second], whole)))
        down, across = _gradient((a + b) / 2)
        change = (b - a)[1:-1, 1:-1] + float(fraction[0]) * down + float(fraction[1]) * across
        gained, lost = (_without_wild_tiles(np.maximum(sign * change, 0) ** 2) for sign in (1, -1))
        return Step(
            whole + fraction - expected, covariance, max(gained, self._least_change), max(lost, self._least_change)
        )

    def roughness(self, planes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The squared third differences along z of these planes, once each is moved back by its (y, x) shift."""
        places = shifts + planes[:, None] * self._expected
        frequencies = np.fft.fftfreq(self._shape[0]), np.fft.rfftfreq(self._shape[1])
        down, across = (np.exp(2j * np.pi * np.outer(*pair)) for pair in zip(places.T, frequencies, strict=True))
        spectra = self._spectra[planes] * down[..., None].astype(np.complex64) * across[:, None].astype(np.complex64)
        return np.sum(np.abs(np.diff(spectra, 3, axis=0)) ** 2, axis=(1, 2))

    def _root(self, levels: np.ndarray) -> np.ndarray:
        """The square root makes photon noise even, so that a few bright objects do not decide."""
        return np.sqrt(np.maximum(levels - self._floor, 0))

    def _peak(self, first: int, second: int, centre: np.ndarray) -> np.ndarray:
        """Of their cross-correlation, in whole pixels."""
        correlation = scipy.fft.irfft2(self._spectra[second] * self._spectra[first].conj(), self._shape)
        reaches = [min(_MOST_STEP_PIXELS, side // 4) for side in self._shape]
        rows, columns = (np.arange(at - reach, at + reach + 1) for at, reach in zip(centre, reaches, strict=True))
        near = correlation.take(rows, 0, mode="wrap").take(columns, 1, mode="wrap")
        row, column = np.unravel_index(near.argmax(), near.shape)
        return np.array([rows[row], columns[column]])


def _overlap(first: np.ndarray, second: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the two have in common, if the content of the second lies `shift` further on."""
    of_first, of_second = (
        tuple(slice(max(sign * at, 0), side + min(sign * at, 0)) for at, side in zip(shift, first.shape, strict=True))
        for sign in (-1, 1)
    )
    return first[of_first], second[of_second]


def _without_flicker(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both get one contrast and one level, within bounds. Those are apart, since the camera's offset is not known."""
    medians, highs = np.quantile([a[::4, ::4], b[::4, ::4]], (0.5, 0.95), axis=(1, 2))
    spreads = highs - medians
    ratio = float(np.clip(spreads[1] / (spreads[0] or 1), 1 / (1 + _MOST_FLICKER), 1 + _MOST_FLICKER))
    most = _MOST_FLICKER * np.abs(medians).min()
    rise, (of_a, of_b) = float(np.clip(medians[1] - medians[0], -most, most)), medians.tolist()
    return (a - of_a) * math.sqrt(ratio) + (of_a + rise / 2), (b - of_b) / math.sqrt(ratio) + (of_b - rise / 2)


def _lucas_kanade(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The displacement of b within a pixel, and its sandwich covariance, which counts the specimen's own slant."""
    nothing, cells = (np.zeros(2), None), a.size / (4 * math.pi * _SMOOTHING_SIGMA**2)
    if np.vdot(a, b) * math.sqrt(cells) <= _LEAST_Z_SCORE * np.linalg.norm(a) * np.linalg.norm(b):
        return nothing
    of_a, of_b = _gradient(a), _gradient(b)
    # The noise of two planes is independent, and so stays out of this product of their gradients.
    hessian = (of_a.reshape(2, -1) @ of_b.reshape(2, -1).T).astype(np.float64)
    hessian, shares = (hessian + hessian.T) / 2, _tile_sums((of_a * of_b).sum(axis=0)).astype(np.float64)
    tiles = shares.sum() ** 2 / (np.sum(shares**2) or 1)
    if tiles < _LEAST_TILES or np.linalg.eigvalsh(hessian)[0] <= 0:
        return nothing
    gradient, change, inverse = (of_a + of_b) / 2, (b - a)[1:-1, 1:-1], np.linalg.inv(hessian)
    fraction = -inverse @ (gradient.reshape(2, -1) @ change.ravel())
    if np.abs(fraction).max() > 1:
        return nothing
    residual = change + float(fraction[0]) * gradient[0] + float(fraction[1]) * gradient[1]
    scores = np.array([_tile_sums(residual * component) for component in gradient], np.float64)
    return fraction, inverse @ scores @ scores.T @ inverse * tiles / (tiles - 2)


def _gradient(plane: np.ndarray) -> np.ndarray:
    """Along y and x, without the outer pixels."""
    return np.array([plane[2:, 1:-1] - plane[:-2, 1:-1], plane[1:-1, 2:] - plane[1:-1, :-2]]) / 2


def _tile_sums(values: np.ndarray) -> np.ndarray:
    rows, columns = (np.arange(0, side, _TILE) for side in values.shape)
    return np.add.reduceat(np.add.reduceat(values, columns, axis=1), rows, axis=0).ravel()


def _without_wild_tiles(squares: np.ndarray) -> float:
    """Their mean."""
    sums = np.sort(_tile_sums(squares))
    return float(sums[: -max(round(_WILD_SHARE * len(sums)), _LEAST_WILD_TILES)].sum()) / squares.size
