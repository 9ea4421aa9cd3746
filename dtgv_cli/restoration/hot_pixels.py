"""Finds single pixels that neither the blur nor the noise can explain, without knowing the camera's gain."""

import numpy as np

from dtgv_cli.bands import Band, map_bands

# How far above its neighbours a pixel must lie: as a factor on what the PSF allows, and in standard deviations.
_PEAK_FACTOR = 3.0
_DEVIATIONS = 10.0
# Without blur any peak is possible, so this stands in for the PSF's.
_STEEPEST_PSF = 3.0
_SAMPLE_ROWS = 128
_NEIGHBOURS = np.array([(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx])


def find_hot_pixels(b: np.ndarray, gamma: float, psf: np.ndarray, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns. A pixel is compared with its second brightest neighbour, since hot pixels come in pairs too."""
    if min(b.shape) < 3:
        return np.empty(0, int), np.empty(0, int)
    factor, gap = _PEAK_FACTOR * _steepness(psf), _least_gap(b)

    def stands_out(value: np.ndarray, around: np.ndarray) -> np.ndarray:
        return (value - gamma > factor * (around - gamma)) & (np.sqrt(value) > np.sqrt(around) + gap)

    def search(band: Band) -> np.ndarray:
        padded = np.pad(b[band.padded], 1)
        # A cheap lower bound on the second brightest neighbour leaves few pixels for the exact test.
        bound = np.minimum(
            np.maximum(padded[:-2, 1:-1], padded[2:, 1:-1]), np.maximum(padded[1:-1, :-2], padded[1:-1, 2:])
        )
        y, x = np.nonzero(stands_out(b[band.rows], bound[band.inner]))
        around = padded[y + 1 + band.inner.start + _NEIGHBOURS[:, :1], x + 1 + _NEIGHBOURS[:, 1:]]
        y += band.rows.start
        return np.stack([y, x])[:, stands_out(b[y, x], np.sort(around, axis=0)[-2])]

    rows, columns = np.concatenate(map_bands(search, b.shape, 1, threads), axis=1)
    return rows, columns


def _steepness(psf: np.ndarray) -> float:
    """How much brighter a point can be than its second brightest neighbour."""
    y, x = np.unravel_index(np.argmax(psf), psf.shape)
    around = np.sort(np.pad(psf, 1)[y + 1 + _NEIGHBOURS[:, 0], x + 1 + _NEIGHBOURS[:, 1]])[-2]
    return float(psf[y, x] / max(around, psf[y, x] / _STEEPEST_PSF))


def _least_gap(b: np.ndarray) -> float:
    """Poisson noise has the same spread at every level of √b. In the dark, single photons set the scale instead."""
    roots = np.sqrt(b[:: max(1, len(b) // _SAMPLE_ROWS)])
    steps = np.abs(np.diff(roots, axis=1))
    deviation = np.quantile(steps, 0.9) / (1.645 * np.sqrt(2))
    lit = roots[roots > 0]
    photon = np.quantile(steps[steps > 0], 0.25) if steps.any() else (lit.min() if lit.size else np.inf)
    return float(max(_DEVIATIONS * deviation, 4 * photon))
