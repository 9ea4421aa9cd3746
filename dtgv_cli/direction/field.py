"""A direction for each place in a denoised image, and how far to trust it.

Everything is relative to the surroundings, so a tile or a patch gets the same field as the whole image.
"""

from dataclasses import dataclass

import numpy as np

from dtgv_cli.bands import Band, map_bands
from dtgv_cli.smoothing import smooth

CELL = 2
"""The field changes slowly, so a square of pixels with this side shares its values."""

# Standard deviations in cells. The narrow window follows bends, and the wide one bridges the gaps between fibres.
_NARROW, _WIDE, _SURROUNDINGS = 1.2, 3.5, 8.0
_MARGIN = 32
_TINY = 1e-12


@dataclass(frozen=True)
class Field:
    """One value for each cell."""

    theta: np.ndarray
    """In radians."""
    across: np.ndarray
    """A factor on the anisotropy a: above 1 where the direction is less clear than around it, as at a crossing."""
    weight: np.ndarray
    """A factor on the regulariser: below 1 on fibres, which it would flatten, and above 1 between them."""


def local_field(image: np.ndarray, threads: int = 1, periodic: bool = False) -> Field:
    if periodic:
        wider = local_field(np.pad(image, CELL * _MARGIN, "wrap"), threads)
        return Field(*(values[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] for values in vars(wider).values()))

    def relative(values: np.ndarray, floor: float) -> np.ndarray:
        """1 where the values are as in the surroundings."""
        return ((values + _TINY) / (smooth(values, _SURROUNDINGS, threads) + _TINY) + floor) / (1 + floor)

    level, *tensor = _cells(image, threads)
    narrow = [smooth(values, _NARROW, threads) for values in tensor]
    energy, cos2, sin2 = (near + smooth(values, _WIDE, threads) for near, values in zip(narrow, tensor, strict=True))
    coherence = np.hypot(cos2, sin2) / (energy + _TINY)
    # The powers were fitted to simulated images. The result hardly depends on their exact values.
    across = relative(((1.01 - coherence) / (1 + coherence)) ** 0.35, 0)
    weight = relative(np.sqrt(narrow[0]), 0.2) ** -0.35 * relative(level, 0.1) ** -0.2 / np.sqrt(across)
    return Field(0.5 * np.arctan2(sin2, cos2), across, weight)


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
    """Scharr's differences along columns and rows, whose angle error is far below that of plain ones."""
    padded = np.pad(image, 1, mode="edge")
    dx, dy = padded[:, 2:] - padded[:, :-2], padded[2:] - padded[:-2]
    return 10 * dx[1:-1] + 3 * (dx[2:] + dx[:-2]), 10 * dy[:, 1:-1] + 3 * (dy[:, 2:] + dy[:, :-2])
