"""The paper's Algorithm 1: Sobel edges, a disk mask, the Hough transform, and its column norms."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.transform import hough_line

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.direction.overall import wrap_degrees

# An edge's squared gradient exceeds this multiple of the image's mean.
_MIN_EDGE_POWER_RATIO = 4


@dataclass(frozen=True)
class HoughAnalysis:
    """Each stage of the algorithm. The columns of `transform` and the `scores` belong to the rising `angles_deg`."""

    edges: np.ndarray
    transform: np.ndarray
    angles_deg: np.ndarray
    scores: np.ndarray

    @property
    def theta_deg(self) -> float:
        return float(self.angles_deg[np.argmax(self.scores)]) if self.scores.any() else 0.0


def hough_analysis(image: np.ndarray) -> HoughAnalysis:
    edges = _edges(image)
    normals = np.arange(-90, 90)
    transform, _, _ = hough_line(edges, np.radians(normals))
    angles = np.array([wrap_degrees(90.0 - normal) for normal in normals])
    order = np.argsort(angles)
    transform = transform[:, order].astype(np.float64)
    return HoughAnalysis(edges, transform, angles[order], np.sum(transform**2, axis=0))


def _edges(image: np.ndarray) -> np.ndarray:
    """Strong Sobel responses that peak across the edge. The paper leaves open how it makes the edge map binary."""

    def squared_sobel(band: Band) -> tuple[np.ndarray, np.ndarray]:
        values = image[band.padded].astype(np.float64)
        return ndimage.sobel(values, axis=1) ** 2, ndimage.sobel(values, axis=0) ** 2

    def edges_of(band: Band) -> np.ndarray:
        gx, gy = squared_sobel(band)
        power = gx + gy
        around = np.pad(power, 1)
        peak_in_row = (power >= around[1:-1, :-2]) & (power > around[1:-1, 2:])
        peak_in_column = (power >= around[:-2, 1:-1]) & (power > around[2:, 1:-1])
        edges = (power > _MIN_EDGE_POWER_RATIO * total / image.size) & np.where(gx >= gy, peak_in_row, peak_in_column)
        return edges[band.inner] & _disk(image.shape, band.rows)

    total = sum(map_bands(lambda band: np.add(*squared_sobel(band))[band.inner].sum(), image.shape, 1))
    return np.concatenate(map_bands(edges_of, image.shape, 2))


def _disk(shape: tuple[int, ...], rows: slice) -> np.ndarray:
    """The central disk. Diagonals are the longest lines in a rectangle, and would win without this mask."""
    y, x = (np.arange(side) - (side - 1) / 2 for side in shape)
    return y[rows, None] ** 2 + x**2 <= (min(shape) / 2) ** 2
