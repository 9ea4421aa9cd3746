"""The scale at which fibres are looked for, and the grid on which they are then a few cells wide."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

# The least σ of the smoothing along an axis, in voxels and as a part of the blur along it.
_LEAST_SMOOTHING, _PART_OF_BLUR = 0.3, 0.6
# Where z is the coarsest axis, the planes are blurred by this part of the missing variance. All would merge fibres.
_EVENING = 0.3
# A fibre that is thinner than this part of the z step would be a row of pieces, one in each plane.
_OF_STEP = 0.7
# A smoothed fibre's σ in cells, from which on the grid is made coarser.
_CELLS_PER_SIGMA = 1.4
_TRUNCATE = 3.0
# How far a fibre is followed to each side of a point, in σ of its smoothed profile. In a volume it is followed further,
# up to the second value, to reach so many planes.
_FOLLOWED, _PLANES = (5.0, 7.0), 4.5


@dataclass(frozen=True)
class Pieces:
    """Short pieces of centre line, one in each row."""

    cells: np.ndarray
    """Their indices on the grid."""
    directions: np.ndarray
    """Unit vectors in physical space."""
    lengths: np.ndarray
    """In pixels."""
    contrasts: np.ndarray
    """In proportion to the image's values. It is negative for troughs, which only serve to show the noise."""
    evenness: np.ndarray
    """1 if the contrast holds all along the line."""
    is_alone: np.ndarray
    """Whether nothing much stronger lies near, whose halo it could be. In a plane: whether it is well above noise."""
    curvature_in_z: np.ndarray
    """The part of the contrast that comes from along z, and the part that would if the fibre were round."""

    def __getitem__(self, rows: np.ndarray) -> "Pieces":
        return Pieces(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Grid:
    """Each array has a value for each axis."""

    smoothing: np.ndarray
    """σ in voxels."""
    bins: np.ndarray
    """The voxels of a cell."""
    steps: np.ndarray
    """A cell's size, in pixel widths."""
    sigmas: np.ndarray
    """Of a smoothed fibre's profile, in cells. Measured in these, every fibre is round whatever the blur."""

    @classmethod
    def of(
        cls, sigma: float, smoothed_by: float, spacing: np.ndarray, blur: np.ndarray, shape: tuple[int, ...]
    ) -> Self:
        """`sigma` is that of a fibre's profile as a plane shows it. All lengths are in pixel widths."""
        spread = blur**2 + (spacing**2 - 1) / 12
        seen = max(sigma**2 - spread[-2:].mean(), 0.1) + spread
        in_plane = seen[-2:].max()
        wanted = in_plane + smoothed_by**2 + _EVENING * max(seen[0] - in_plane, 0)
        wanted = np.clip((_OF_STEP * spacing.max()) ** 2, wanted, 2 * wanted)
        smoothing = np.sqrt(np.maximum(wanted - seen, (_PART_OF_BLUR * blur) ** 2)) / spacing
        smoothing = np.maximum(smoothing, _LEAST_SMOOTHING)
        sigmas = np.sqrt(seen / spacing**2 + smoothing**2)
        bins = np.clip((sigmas / _CELLS_PER_SIGMA).astype(int), 1, shape)
        return cls(smoothing, bins, spacing * bins, sigmas / bins)

    @property
    def followed(self) -> float:
        return float(np.clip(_PLANES / self.sigmas[0], *_FOLLOWED)) if len(self.bins) == 3 else 2 * _FOLLOWED[0]

    @property
    def reach(self) -> np.ndarray:
        """How many cells around a piece decide it."""
        return np.ceil(self.followed * self.sigmas + 2 * self.smoothing / self.bins).astype(int) + 2

    def blur_in_z(self, roundness: float) -> float:
        """The further σ, in pixel widths, of fibres that have only this part of a round one's curvature along z."""
        return float(self.sigmas[0] * self.steps[0] * np.sqrt(max(2 / max(roundness, 0.2) - 2, 0)))

    def smoothed(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The image on the grid, and the cells that were measured. NaN takes no part, nor does a padded border."""
        known = np.isfinite(image)
        if known.all():
            weight = np.prod(np.broadcast_arrays(*map(self._along, np.ix_(*map(np.ones, image.shape)), range(3))), 0)
            return self._filtered(image) / weight.astype(np.float32), np.ones(weight.shape, bool)
        weight = self._filtered(known.astype(np.float32))
        values = self._filtered(np.where(known, image, np.float32(0))) / np.maximum(weight, 1e-6)
        # A lone bad pixel leaves no hole, and a cell beside a gap has no neighbour to be compared with.
        is_reached = scipy.ndimage.minimum_filter(weight > 1e-3, 3)
        return values, is_reached & (weight > 0.5 * weight.max())

    def noise_gain(self, stencils: np.ndarray) -> float:
        """What white noise of deviation 1 becomes, in the sum of the second differences with these weights."""
        kernels = []
        for sigma, size in zip(self.smoothing, self.bins, strict=True):
            point = np.eye(1, 2 * (side := int(_TRUNCATE * sigma) + 2 * size) + 1, side)[0]
            taps = scipy.ndimage.gaussian_filter1d(point, sigma, truncate=_TRUNCATE)
            kernels.append((taps, np.roll(taps, size) - 2 * taps + np.roll(taps, -size)))
        terms = [[pair[axis == bent] for axis, pair in enumerate(kernels)] for bent in range(len(kernels))]
        products = [[np.prod([a @ b for a, b in zip(one, other, strict=True)]) for one in terms] for other in terms]
        return float(np.sqrt(stencils @ np.array(products) @ stencils))

    def _filtered(self, values: np.ndarray) -> np.ndarray:
        for axis in reversed(range(values.ndim)):
            values = self._along(values, axis)
        return values

    def _along(self, values: np.ndarray, axis: int) -> np.ndarray:
        sigma, size = self.smoothing[axis], self.bins[axis]
        values = scipy.ndimage.gaussian_filter1d(values, sigma, axis, mode="constant", truncate=_TRUNCATE)
        return values[(slice(None),) * axis + (slice(size // 2, None, size),)]


def second_difference(values: np.ndarray, axis: int) -> np.ndarray:
    return scipy.ndimage.correlate1d(values, [1, -2, 1], axis, mode="nearest")
