"""From a fine grid to the means of its boxes, and back."""

from collections.abc import Sequence

import numpy as np

Region = tuple[slice, ...]


def binned(image: np.ndarray, bins: Sequence[int], real: type = np.float32) -> np.ndarray:
    """The mean of each box of this size. The last box along an axis may be smaller. A NaN spreads."""
    for axis, size in enumerate(bins):
        if size > 1:
            lines = np.moveaxis(image, axis, 0)
            sums: np.ndarray = lines[::size].astype(real)
            for part in (lines[first::size] for first in range(1, size)):
                sums[: len(part)] += part
            sums[:-1] /= size
            sums[-1:] /= len(lines) % size or size
            image = np.moveaxis(sums, 0, axis)
    return image.astype(real, copy=False)


def coarse_places(at: np.ndarray, size: int) -> np.ndarray:
    """Where these places of the fine grid lie between the centres of boxes of this size."""
    return (at + 0.5) / size - 0.5


def enlarged(coarse: np.ndarray, bins: Sequence[int], places: Sequence[np.ndarray], periodic: bool) -> np.ndarray:
    """The linear interpolant of a binned volume, at these whole places along each axis of the fine grid."""
    lines = []
    for side, size, at in zip(coarse.shape, bins, places, strict=True):
        place = coarse_places(at, size)
        below = np.floor(place).astype(int)
        pair = np.array([below, below + 1])
        lines.append((pair % side if periodic else pair.clip(0, side - 1), (place - below).astype(coarse.dtype)))
    (planes, of_planes), (rows, of_rows), (columns, of_columns) = lines
    fine = np.empty([len(at) for at in places], coarse.dtype)
    for target, pair, share in zip(fine, planes.T, of_planes, strict=True):
        plane = (1 - share) * coarse[pair[0]] + share * coarse[pair[1]]
        plane = (1 - of_columns) * plane.take(columns[0], 1) + of_columns * plane.take(columns[1], 1)
        target[:] = (1 - of_rows[:, None]) * plane[rows[0]] + of_rows[:, None] * plane[rows[1]]
    return fine


def whole_boxes(image: np.ndarray, bins: Sequence[int]) -> np.ndarray:
    """The image without the rest at its far ends that fills no box."""
    return image[tuple(slice(side // size * size) for side, size in zip(image.shape, bins, strict=True))]


def binned_region(region: Region, bins: Sequence[int]) -> Region:
    """The boxes that a region of the fine grid touches."""
    return tuple(slice(part.start // size, -(-part.stop // size)) for part, size in zip(region, bins, strict=True))
