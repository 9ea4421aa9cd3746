"""The direction field of a plane, from the structure tensor of a denoised image, and the confidence in it.

Every figure is relative to its neighbourhood, so a block or a patch gets the same field as the whole image.
"""

from dataclasses import dataclass

import numpy as np

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.smoothing import smooth
from dtgv_cli.model.parameters import LAM_POWER
from dtgv_cli.model.regulariser import LocalNorm

CELL = 2
"""A field changes slowly, so a square of pixels with this side shares its values."""
NARROW_SIGMA = 1.2
"""The σ in cells of the structure tensor's window that follows bends."""
EDGE_POWER = 0.35
"""The regulariser's weight falls with the strength of an edge by this power."""
TINY = 1e-12
"""It keeps the ratios of a blank image finite."""

# These are σ in cells: of the window that bridges the gaps between fibres, and of the neighbourhood.
_WIDE_SIGMA = 3.5
_NEIGHBOURHOOD_SIGMA = 8.0
# From the first coherence to the second, the confidence in a cell's direction rises from 0 to 1.
_DOUBTFUL, _CLEAR = 0.1, 0.35
# The mean coherence of the neighbourhood must rise through this range too.
_COHERENCE_BY_CHANCE = 0.2, 0.3
# Noise of σ = 1 that a pilot solve has mostly removed leaves a cell this energy of Scharr's gradient.
_ENERGY_OF_NOISE = 41.0
# A periodic image is wrapped around by so many cells, which the widest window reaches.
_MARGIN = 32


@dataclass(frozen=True)
class PlaneField:
    """One value for each cell."""

    azimuth: np.ndarray
    ambiguity: np.ndarray
    """A factor on the anisotropy: above 1 where the direction is less clear than around it, as at a crossing."""
    weight: np.ndarray
    """A factor on the regulariser: below 1 on fibres, which it would flatten, and above 1 between them."""
    confidence: np.ndarray
    """From 1 where the data show a direction to 0 where they show none, as on a spot or an empty background."""
    mean_confidence: float
    """The mean over the image's edges."""

    def local_norm(self, anisotropy: float) -> LocalNorm:
        """Where low confidence raises the anisotropy to 1, the weight falls, so that the smoothing stays as strong."""
        return LocalNorm(
            np.array([-np.sin(self.azimuth), np.cos(self.azimuth)]),
            np.minimum(anisotropy * self.ambiguity, 1) ** self.confidence,
            self.weight * anisotropy ** (LAM_POWER[2] * (1 - self.confidence)),
        )

    def typical(self, anisotropy: float) -> tuple[float, float]:
        return anisotropy**self.mean_confidence, anisotropy ** (LAM_POWER[2] * (1 - self.mean_confidence))


def plane_field(image: np.ndarray, threads: int = 1, periodic: bool = False, noise: float | None = None) -> PlaneField:
    """Given the σ of the data's `noise`, there is confidence only in a direction that stands clear of that."""
    if periodic:
        wider = plane_field(np.pad(image, CELL * _MARGIN, "wrap"), threads, noise=noise)
        azimuth, ambiguity, weight, confidence = (
            values[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
            for values in (wider.azimuth, wider.ambiguity, wider.weight, wider.confidence)
        )
        return PlaneField(azimuth, ambiguity, weight, confidence, wider.mean_confidence)

    def relative(values: np.ndarray, floor: float) -> np.ndarray:
        """It is 1 where the values are as in the neighbourhood."""
        return ((values + TINY) / (smooth(values, _NEIGHBOURHOOD_SIGMA, threads) + TINY) + floor) / (1 + floor)

    level, *tensor = _cells(image, threads)
    narrow = [smooth(values, NARROW_SIGMA, threads) for values in tensor]
    wide = [smooth(values, _WIDE_SIGMA, threads) for values in tensor]
    energy, cos2, sin2 = (near + far for near, far in zip(narrow, wide, strict=True))
    coherence = np.hypot(cos2, sin2) / (energy + TINY)
    # The powers were fitted to simulated images. The result hardly depends on their exact values.
    ambiguity = relative(((1.01 - coherence) / (1 + coherence)) ** 0.35, 0)
    weight = relative(np.sqrt(narrow[0]), 0.2) ** -EDGE_POWER * relative(level, 0.1) ** -0.2 / np.sqrt(ambiguity)
    confidence, mean = np.ones_like(ambiguity), 1.0
    if noise is not None:
        clarity = np.hypot(wide[1], wide[2]) / (wide[0] + _ENERGY_OF_NOISE * noise**2 + TINY)
        # Noise that a high λ has sharpened is coherent by chance here and there, but not over a whole neighbourhood.
        lasting = np.maximum(smooth(clarity, _NEIGHBOURHOOD_SIGMA, threads), clarity - _CLEAR)
        confidence = _ramp(clarity, _DOUBTFUL, _CLEAR) * _ramp(lasting, *_COHERENCE_BY_CHANCE)
        mean = float(np.average(confidence, weights=np.sqrt(narrow[0]) + TINY))
    return PlaneField(0.5 * np.arctan2(sin2, cos2), ambiguity, weight, confidence, mean)


def _ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip((values - low) / (high - low), 0, 1)


def _cells(image: np.ndarray, threads: int) -> np.ndarray:
    """The sums over each cell of the image, of its gradient's energy, and of that energy at twice the angle."""
    shape = tuple(-(-side // CELL) for side in image.shape)
    cells = np.empty((4, *shape), np.float32)

    def fill_band(band: Band) -> None:
        rows = image[CELL * band.padded.start : CELL * band.padded.stop].astype(np.float32, copy=False)
        rows = np.pad(rows, [(0, -side % CELL) for side in rows.shape], mode="edge")
        gx, gy = _gradients(rows)
        for target, values in zip(
            cells, (np.maximum(rows, 0), gy * gy + gx * gx, gy * gy - gx * gx, 2 * gx * gy), strict=True
        ):
            values = values[::CELL] + values[1::CELL]
            target[band.rows] = (values[:, ::CELL] + values[:, 1::CELL])[band.inner]

    map_bands(fill_band, shape, 1, threads)
    return cells


def _gradients(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scharr's differences along columns and rows, whose angle error is far below that of central differences."""
    padded = np.pad(image, 1, mode="edge")
    dx, dy = padded[:, 2:] - padded[:, :-2], padded[2:] - padded[:-2]
    return 10 * dx[1:-1] + 3 * (dx[2:] + dx[:-2]), 10 * dy[:, 1:-1] + 3 * (dy[:, 2:] + dy[:, :-2])
