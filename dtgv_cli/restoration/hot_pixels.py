"""Finds pixels that neither the blur nor the noise can explain, without knowing the camera's gain."""

import numpy as np

from dtgv_cli.bands import Band, map_bands

# How far above its neighbours a pixel must lie: as a factor on what the PSF allows, and in standard deviations.
_PEAK_FACTOR = 3.0
_DEVIATIONS = 10.0
# Without blur any peak is possible, so this stands in for the PSF's.
_STEEPEST_PSF = 3.0
_SAMPLE_ROWS = 128
_OFFSETS = np.argwhere(np.ones((5, 5))) - 2
_NEIGHBOURS, _RING = (_OFFSETS[np.abs(_OFFSETS).max(axis=1) == distance] for distance in (1, 2))


def find_hot_pixels(b: np.ndarray, gamma: float, psf: np.ndarray, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns. One or two stand out from their neighbours, and under blur so may a cluster of up to four."""
    if min(b.shape) < 3:
        return np.empty(0, int), np.empty(0, int)
    peak = np.argwhere(psf == psf.max())[:1].T + 2
    of_one, of_cluster = (float(psf.max() / (level[0] or 1e-30)) for level in _levels_around(np.pad(psf, 2), *peak))
    of_one, gap = min(of_one, _STEEPEST_PSF), _least_gap(b)

    def stands_out(value: np.ndarray, around: np.ndarray, steepness: float) -> np.ndarray:
        is_steep = value - gamma > _PEAK_FACTOR * steepness * (around - gamma)
        return is_steep & (np.sqrt(value) > np.sqrt(around) + gap)

    def search(band: Band) -> np.ndarray:
        padded = np.pad(b[band.padded], 2)
        # A cheap lower bound on both levels leaves few pixels for the exact test.
        bound = np.minimum(
            np.minimum(padded[1:-3, 2:-2], padded[3:-1, 2:-2]), np.minimum(padded[2:-2, 1:-3], padded[2:-2, 3:-1])
        )
        y, x = np.nonzero(stands_out(b[band.rows], bound[band.inner], of_one))
        near, far = _levels_around(padded, y + 2 + band.inner.start, x + 2)
        y += band.rows.start
        in_cluster = of_cluster < _STEEPEST_PSF and stands_out(b[y, x], far, of_cluster)
        return np.stack([y, x])[:, stands_out(b[y, x], near, of_one) | in_cluster]

    rows, columns = np.concatenate(map_bands(search, b.shape, 2, threads), axis=1)
    return rows, columns


def _levels_around(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level around a pair, and around a cluster. A thin line crosses the ring twice, and so raises both."""
    near, ring = (np.sort(image[y + offsets[:, :1], x + offsets[:, 1:]], axis=0) for offsets in (_NEIGHBOURS, _RING))
    return near[-2], np.maximum(near[-4], ring[-2])


def _least_gap(b: np.ndarray) -> float:
    """Poisson noise has the same spread at every level of √b. In the dark, single photons set the scale instead."""
    roots = np.sqrt(b[:: max(1, len(b) // _SAMPLE_ROWS)])
    steps = np.abs(np.diff(roots, axis=1))
    deviation = np.quantile(steps, 0.9) / (1.645 * np.sqrt(2))
    lit = roots[roots > 0]
    photon = np.quantile(steps[steps > 0], 0.25) if steps.any() else (lit.min() if lit.size else np.inf)
    return float(max(_DEVIATIONS * deviation, 4 * photon))
