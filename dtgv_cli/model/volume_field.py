"""The direction field of a volume, from the structure tensor of a denoised image."""

from dataclasses import dataclass

import numpy as np

from dtgv_cli.arrays.binning import binned
from dtgv_cli.arrays.memory import return_freed_memory
from dtgv_cli.arrays.smoothing import smooth
from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.model.plane_field import CELL, EDGE_POWER, NARROW_SIGMA, TINY
from dtgv_cli.model.regulariser import LocalNorm

# Where no direction stands out, the anisotropy loses this share of its logarithm.
_LOSS_IF_AMBIGUOUS = 0.5
# An edge is strong or weak against a neighbourhood of this σ, in cells.
_NEIGHBOURHOOD_SIGMA = 6.0
# Spots have at least this share of their curvature along their field. Fibres and surfaces have under half as much.
_BEND_OF_SPOTS = 0.18
_ENTRIES = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)


@dataclass(frozen=True)
class VolumeField:
    """One value for each cell of each plane."""

    tangent: np.ndarray
    ambiguity: np.ndarray
    """From 0 on a clear fibre to 1 where no direction stands out, as in a sheet or a blob."""
    weight: np.ndarray

    @property
    def azimuth(self) -> np.ndarray:
        return np.array([np.arctan(-y / np.where(x, x, TINY)) for y, x in zip(*self.tangent[1:], strict=True)])

    def local_norm(self, anisotropy: float) -> LocalNorm:
        own = np.empty_like(self.ambiguity)
        for target, ambiguity in zip(own, self.ambiguity, strict=True):
            target[:] = anisotropy ** (1 - _LOSS_IF_AMBIGUOUS * ambiguity)
        return LocalNorm(self.tangent, own, self.weight)

    def typical(self, anisotropy: float) -> tuple[float, float]:
        return anisotropy, 1.0


def volume_field(volume: np.ndarray, z_scale: float, threads: int = 1) -> VolumeField:
    """From the structure tensor of a volume whose bright parts lie near 1. `z_scale` multiplies each z derivative."""
    shape = (len(volume), *(-(-side // CELL) for side in volume.shape[1:]))
    # The field will take the tensor's place, since the solver beside it leaves little memory.
    tangent = np.empty((3, *shape), np.float32)
    tensor = [*tangent, *(np.empty(shape, np.float32) for _ in range(3))]

    def fill_plane(z: int) -> None:
        around = volume[np.clip([z - 1, z, z + 1], 0, len(volume) - 1)].astype(np.float32, copy=False)
        before, own, after = np.pad(around, [(0, 0), *((1, 1 + n % CELL) for n in volume.shape[1:])], "edge")
        g = z_scale * (after - before)[1:-1, 1:-1], (own[2:] - own[:-2])[:, 1:-1], (own[:, 2:] - own[:, :-2])[1:-1]
        for target, (i, j) in zip(tensor, _ENTRIES, strict=True):
            target[z] = binned(g[i] * g[j], (CELL, CELL))

    def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
        return smooth(values, sigma, threads, sigma * CELL * z_scale**2)

    def solve_plane(z: int) -> None:
        entries = [entry[z] for entry in tensor]
        edges = np.sqrt(entries[0] + entries[1] + entries[2]) + TINY
        (tangent[:, z], ambiguity[z]), weight[z] = _least_eigenvector(*entries), edges

    map_threads(fill_plane, range(len(volume)), threads)
    return_freed_memory()
    for k in range(len(tensor)):
        tensor[k][:] = blurred(tensor[k], NARROW_SIGMA)
    ambiguity, weight = tensor[3:5]
    map_threads(solve_plane, range(len(volume)), threads)
    tensor.clear()
    return_freed_memory()
    weight /= blurred(weight, _NEIGHBOURHOOD_SIGMA)
    for plane in weight:
        plane[:] = ((plane + 0.2) / 1.2) ** -EDGE_POWER
    return VolumeField(tangent, ambiguity, weight)


def volume_confidence(volume: np.ndarray, field: VolumeField, z_scale: float) -> float:
    """From 1 where the sharpest parts run straight along the field, to 0 where they bend as spots do.

    A spot's flank has a clear direction too, but smoothing along it flattens the peak.
    """
    if min(volume.shape) < 2:
        return 1.0
    along = np.zeros_like(field.tangent)
    curvature = np.zeros_like(field.ambiguity)
    for row, slope in zip(along, np.gradient(volume, 1 / z_scale, 1, 1), strict=True):
        for t, second in zip(field.tangent, np.gradient(slope, 1 / z_scale, 1, 1), strict=True):
            row += t * second[:, ::CELL, ::CELL]
            curvature += second[:, ::CELL, ::CELL] ** 2
    weights = curvature.astype(np.float64)
    bend = np.sum(weights * np.sum(along**2, axis=0)) / (np.sum(weights * curvature) or 1.0)
    return max(1 - float(bend) / _BEND_OF_SPOTS, 0.0)


def _least_eigenvector(*entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of symmetric 3×3 matrices, in closed form, and the ratio of the two least eigenvalues."""
    trace = entries[0] + entries[1] + entries[2] + np.float32(1e-30)
    zz, yy, xx, zy, zx, yx = (entry / trace for entry in entries)
    zz, yy, xx = zz - 1 / 3, yy - 1 / 3, xx - 1 / 3
    radius = np.sqrt((zz * zz + yy * yy + xx * xx) / 6 + (zy * zy + zx * zx + yx * yx) / 3) + 1e-6
    determinant = zz * (yy * xx - yx * yx) - zy * (zy * xx - yx * zx) + zx * (zy * yx - yy * zx)
    angle = np.arccos(np.clip(determinant / (2 * radius * radius * radius), -1, 1)) / 3
    least, middle = (2 * radius * np.cos(angle + turn) for turn in (2 * np.pi / 3, -2 * np.pi / 3))
    zz, yy, xx = zz - least, yy - least, xx - least
    # Each column of the adjugate lies along the eigenvector. That with the largest diagonal entry is the most exact.
    azz, ayy, axx = yy * xx - yx * yx, zz * xx - zx * zx, zz * yy - zy * zy
    azy, azx, ayx = zx * yx - zy * xx, zy * yx - zx * yy, zy * zx - zz * yx
    by_z, by_y = (azz > ayy) & (azz > axx), ayy > axx
    t = np.array(
        [np.where(by_z, z, np.where(by_y, y, x)) for z, y, x in ((azz, azy, azx), (azy, ayy, ayx), (azx, ayx, axx))]
    )
    t[2][t[0] * t[0] + t[1] * t[1] + t[2] * t[2] < 1e-24] = 1
    t /= np.sqrt(t[0] * t[0] + t[1] * t[1] + t[2] * t[2])
    return t, np.clip((least + 1 / 3 + 1e-3) / (middle + 1 / 3 + 1e-3), 0, 1)
