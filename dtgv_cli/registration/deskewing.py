"""From the planes of a restored stage scan to the result: deskewed, or also turned parallel to the cover slip.

The solver has already put each plane on the specimen's grid, so deskewing only places it. Turning interpolates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from dtgv_cli.arrays.binning import Region
from dtgv_cli.model.alignment import StageScan

Read = Callable[[Region], np.ndarray]
# A turned region is made in pieces of about so many voxels, which are at least so many pixels long.
_PIECE_VOXELS = 2**19
_LEAST_PIECE_LENGTH = 16
_TAPS = np.arange(-1, 3)
# A length that exceeds a whole number of pixels by less than this is that number.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Deskewed:
    """It is wider than a plane by the whole shift, and is 0 where nothing was measured."""

    recorded_shape: tuple[int, ...]
    scan: StageScan

    @property
    def origin(self) -> int:
        """The specimen's pixel at which it begins along the scan's axis."""
        return math.floor(self._end_starts.min() + _ROUNDING)

    @property
    def shape(self) -> tuple[int, ...]:
        more = math.ceil(self._end_starts.max() - _ROUNDING) - self.origin
        return tuple(side + more * (axis == self.scan.axis) for axis, side in enumerate(self.recorded_shape))

    def read(self, read: Read, region: Region) -> np.ndarray:
        """`read` gives a region of the planes as they were recorded."""
        axis, along = self.scan.axis, region[self.scan.axis]
        result = np.zeros([part.stop - part.start for part in region], np.float32)
        starts = self.scan.whole_starts(np.arange(region[0].start, region[0].stop)) - self.origin
        lows, highs = (np.clip(end - starts, 0, self.recorded_shape[axis]) for end in (along.start, along.stop))
        if not len(inside := np.flatnonzero(lows < highs)):
            return result
        first, low = int(inside[0]), int(lows[inside].min())
        box = _with(region, axis, slice(low, int(highs[inside].max())))
        planes = read(_with(box, 0, slice(region[0].start + first, region[0].start + int(inside[-1]) + 1)))
        for z in inside:
            target, source, move = result[z].swapaxes(0, axis - 1), planes[z - first].swapaxes(0, axis - 1), starts[z]
            target[lows[z] + move - along.start : highs[z] + move - along.start] = source[
                lows[z] - low : highs[z] - low
            ]
        return result

    @property
    def _end_starts(self) -> np.ndarray:
        return self.scan.starts(np.array([0, self.recorded_shape[0] - 1]))


@dataclass(frozen=True)
class Rotated:
    """The deskewed volume, turned until the stage's travel lies along the scan's axis. Its voxels are cubes.

    Its values are the Catmull-Rom interpolant of the deskewed ones, and at least the lowest of the four nearest.
    """

    recorded_shape: tuple[int, ...]
    scan: StageScan
    z_ratio: float
    """The distance between the recorded planes, in pixels."""

    @property
    def shape(self) -> tuple[int, ...]:
        depth, length = (math.floor(extent + _ROUNDING) + 1 for extent in np.ptp(self._corners, axis=1))
        return _with((depth, *self.recorded_shape[1:]), self.scan.axis, length)

    def read(self, read: Read, region: Region) -> np.ndarray:
        """`read` gives a region of the planes as they were recorded."""
        axis, along = self.scan.axis, region[self.scan.axis]
        result = np.zeros([part.stop - part.start for part in region], np.float32)
        pieces = np.moveaxis(result, axis, 1)
        length = max(_PIECE_VOXELS // (pieces.shape[0] * pieces.shape[2]), _LEAST_PIECE_LENGTH)
        for start in range(0, pieces.shape[1], length):
            piece = pieces[:, start : start + length]
            places = np.indices(piece.shape[:2]).reshape(2, -1) + np.array([[region[0].start], [along.start + start]])
            piece[:] = self._at(read, places, region).reshape(piece.shape)
        return result

    def turned(self, kernel: np.ndarray) -> np.ndarray:
        """A straight PSF, in the result's voxels."""
        kernel = np.moveaxis(kernel, self.scan.axis, 1)
        reach = math.ceil(math.hypot(len(kernel) * self.z_ratio, kernel.shape[1]) / 2)
        matrix, shape = np.eye(3), (2 * reach + 1, 2 * reach + 1, kernel.shape[2])
        matrix[:2, :2] = self._turn.T / [[self.z_ratio], [1]]
        offset = np.array(kernel.shape) // 2 - matrix @ (np.array(shape) // 2)
        turned = np.maximum(scipy.ndimage.affine_transform(kernel, matrix, offset, shape, mode="grid-constant"), 0)
        return np.moveaxis(turned / turned.sum(), 1, self.scan.axis)

    @property
    def _turn(self) -> np.ndarray:
        """The rotation from the deskewed (z, along) to the result's, both in pixels."""
        sine, cosine = np.array([self.z_ratio * math.copysign(1, self.scan.shear), abs(self.scan.shear)])
        return np.array([[cosine, -sine], [sine, cosine]]) / math.hypot(sine, cosine)

    @property
    def _corners(self) -> np.ndarray:
        planes = np.repeat([0, self.recorded_shape[0] - 1], 2)
        along = self.scan.starts(planes) + np.tile([0, self.recorded_shape[self.scan.axis] - 1], 2)
        return self._turn @ np.array([planes * self.z_ratio, along])

    def _at(self, read: Read, places: np.ndarray, region: Region) -> np.ndarray:
        """[place, the axis that the turn leaves alone]."""
        axis, depth, width = self.scan.axis, self.recorded_shape[0], self.recorded_shape[self.scan.axis]
        other = region[3 - axis]
        values = np.zeros((places.shape[1], other.stop - other.start), np.float32)
        z, along = self._turn.T @ (places + self._corners.min(axis=1, keepdims=True))
        z /= self.z_ratio
        inside = (np.abs(z - (depth - 1) / 2) <= depth / 2) & (
            np.abs(along - self.scan.starts(z) - (width - 1) / 2) <= width / 2
        )
        if not inside.any():
            return values
        (planes, of_planes), (pixels, of_pixels) = _catmull_rom(z[inside]), _catmull_rom(along[inside])
        planes = planes.clip(0, depth - 1)[:, :, None]
        pixels = (pixels[:, None] - self.scan.whole_starts(planes)).clip(0, width - 1)
        of_z, of_axis = (slice(int(at.min()), int(at.max()) + 1) for at in (planes, pixels))
        source = np.moveaxis(read(_with(_with(region, 0, of_z), axis, of_axis)), axis, 1)
        taps = (planes - of_z.start) * source.shape[1] + pixels - of_axis.start
        source = np.nan_to_num(source.reshape(-1, source.shape[2]).astype(np.float32), copy=False, posinf=0, neginf=0)
        weights = (of_planes[:, :, None] * of_pixels[:, None]).astype(np.float32)
        rows = np.arange(0, taps.size + 1, len(_TAPS) ** 2)
        found = scipy.sparse.csr_array((weights.ravel(), taps.ravel(), rows), (len(taps), len(source))) @ source
        # The lower bound keeps a sharp spot from getting a negative ring.
        values[inside] = np.maximum(found, source[taps[:, 1:3, 1:3].reshape(-1, 4).T].min(axis=0))
        return values


def _catmull_rom(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four samples around each place, and their weights."""
    samples = np.floor(places).astype(int)[:, None] + _TAPS
    d = np.abs(samples - places[:, None])
    return samples, np.where(d <= 1, (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)


def _with(items: tuple, axis: int, item: object) -> tuple:
    return (*items[:axis], item, *items[axis + 1 :])
