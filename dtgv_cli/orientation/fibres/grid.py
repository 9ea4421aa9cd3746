"""The scale at which fibres are looked for, and the grid on which they are then a few cells wide."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

# The smoothing along an axis has at least this σ, and at least this share of the blur along that axis.
_MIN_SMOOTHING_VOXELS = 0.3
_MIN_SMOOTHING_BLUR_SHARE = 0.6
# Where fibres are wider in z than in a plane, the planes get this share of the missing variance. More merges fibres.
_ISOTROPY_SHARE = 0.3
# Fibres are smoothed to a σ of this many of the largest steps. A thinner one would break into a piece for each plane.
_MIN_SIGMA_STEPS = 0.7
# The grid is made coarser as long as a smoothed fibre keeps this σ.
_MIN_SIGMA_CELLS = 1.4
_TRUNCATE_SIGMAS = 3.0
# In a volume a fibre is followed to each side of a point by so many σ of its smoothed profile. Between these bounds it
# is followed far enough to reach this many planes.
_MIN_FOLLOWED_SIGMAS = 5.0
_MAX_FOLLOWED_SIGMAS = 7.0
_FOLLOWED_PLANES = 4.5


@dataclass(frozen=True)
class Pieces:
    """Short pieces of centre line, one in each row."""

    cells: np.ndarray
    """Their indices on the grid."""
    directions: np.ndarray
    """Unit vectors in physical space."""
    lengths: np.ndarray
    """Their lengths in pixels."""
    contrasts: np.ndarray
    """Their curvature across the line. It is negative for troughs, which only serve to measure the noise."""
    continuity: np.ndarray
    """The share of the contrast that holds along the line: 1 for an unbroken fibre, and little for a spot."""
    is_isolated: np.ndarray
    """Whether nothing much stronger lies near, whose halo it could be. In a plane, whether it is well above noise."""
    curvature_in_z: np.ndarray
    """The part of the contrast that comes from along z, and the part that would if the fibre were round."""

    def __getitem__(self, rows: np.ndarray) -> "Pieces":
        return Pieces(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Grid:
    """Each array has a value for each axis."""

    smoothing: np.ndarray
    """The σ of the Gaussian filter, in voxels."""
    bins: np.ndarray
    """The voxels of a cell."""
    steps: np.ndarray
    """A cell's size, in pixel widths."""
    sigmas: np.ndarray
    """The σ of a smoothed fibre's profile, in cells. Measured in these, every fibre is round whatever the blur."""

    @classmethod
    def of(
        cls, sigma: float, smoothed_by: float, spacing: np.ndarray, blur: np.ndarray, shape: tuple[int, ...]
    ) -> Self:
        """`sigma` is that of a fibre's profile as a plane shows it. All lengths are in pixel widths."""
        spread = blur**2 + (spacing**2 - 1) / 12
        imaged_variance = max(sigma**2 - spread[-2:].mean(), 0.1) + spread
        in_plane = imaged_variance[-2:].max()
        wanted = in_plane + smoothed_by**2 + _ISOTROPY_SHARE * max(imaged_variance[0] - in_plane, 0)
        wanted = np.clip((_MIN_SIGMA_STEPS * spacing.max()) ** 2, wanted, 2 * wanted)
        smoothing = np.sqrt(np.maximum(wanted - imaged_variance, (_MIN_SMOOTHING_BLUR_SHARE * blur) ** 2)) / spacing
        smoothing = np.maximum(smoothing, _MIN_SMOOTHING_VOXELS)
        sigmas = np.sqrt(imaged_variance / spacing**2 + smoothing**2)
        bins = np.clip((sigmas / _MIN_SIGMA_CELLS).astype(int), 1, shape)
        return cls(smoothing, bins, spacing * bins, sigmas / bins)

    @property
    def followed(self) -> float:
        """How far a fibre is followed to each side of a point, in σ of its smoothed profile."""
        if len(self.bins) == 2:
            return 2 * _MIN_FOLLOWED_SIGMAS
        return float(np.clip(_FOLLOWED_PLANES / self.sigmas[0], _MIN_FOLLOWED_SIGMAS, _MAX_FOLLOWED_SIGMAS))

    @property
    def reach(self) -> np.ndarray:
        """How many cells around a piece decide it."""
        return np.ceil(self.followed * self.sigmas + 2 * self.smoothing / self.bins).astype(int) + 2

    def blur_in_z(self, roundness: float) -> float:
        """The further σ, in pixel widths, of fibres that have only this part of a round one's curvature along z."""
        return float(self.sigmas[0] * self.steps[0] * np.sqrt(max(2 / max(roundness, 0.2) - 2, 0)))

    def smoothed(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The image on the grid, and its measured cells. A normalised convolution leaves out NaN and the borders."""
        known = np.isfinite(image)
        if known.all():
            weight = np.prod(np.broadcast_arrays(*map(self._along, np.ix_(*map(np.ones, image.shape)), range(3))), 0)
            return self._filtered(image) / weight.astype(np.float32), np.ones(weight.shape, bool)
        weight = self._filtered(known.astype(np.float32))
        values = self._filtered(np.where(known, image, np.float32(0))) / np.maximum(weight, 1e-6)
        # A single bad pixel is bridged. A cell beside a wider gap is left out, since its curvature needs neighbours.
        is_reached = scipy.ndimage.minimum_filter(weight > 1e-3, 3)
        return values, is_reached & (weight > 0.5 * weight.max())

    def noise_gain(self, stencils: np.ndarray) -> float:
        """What white noise of deviation 1 becomes, in the sum of the second differences with these weights."""
        kernels = []
        for sigma, size in zip(self.smoothing, self.bins, strict=True):
            point = np.eye(1, 2 * (side := int(_TRUNCATE_SIGMAS * sigma) + 2 * size) + 1, side)[0]
            taps = scipy.ndimage.gaussian_filter1d(point, sigma, truncate=_TRUNCATE_SIGMAS)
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
        values = scipy.ndimage.gaussian_filter1d(values, sigma, axis, mode="constant", truncate=_TRUNCATE_SIGMAS)
        return values[(slice(None),) * axis + (slice(size // 2, None, size),)]


def second_difference(values: np.ndarray, axis: int) -> np.ndarray:
    return scipy.ndimage.correlate1d(values, [1, -2, 1], axis, mode="nearest")
