"""A direction for each place in a denoised image, and how far to trust it.

Everything is relative to the surroundings, so a tile or a patch gets the same field as the whole image.
"""

from dataclasses import dataclass

import numpy as np

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.binning import binned
from dtgv_cli.arrays.memory import return_freed_memory
from dtgv_cli.arrays.smoothing import smooth

CELL = 2
"""The field changes slowly, so a square of pixels with this side shares its values."""

# Standard deviations in cells. The narrow window follows bends, and the wide one bridges the gaps between fibres.
_NARROW, _WIDE, _SURROUNDINGS = 1.2, 3.5, 8.0
# Of a volume. Where no direction stands out, a rises to this root of itself.
_UNCLEAR = 0.5
# The regulariser falls at edges by this power.
_EDGE_POWER = 0.35
# Of a plane: from the first coherence to the second, a direction goes from no trust to full trust.
_DOUBTFUL, _CLEAR = 0.1, 0.35
# Likewise for the mean coherence of the surroundings.
_BY_CHANCE = 0.2, 0.3
# A cell's energy of Scharr's gradient, for noise of σ = 1 that a short solve has mostly removed.
_ENERGY_OF_NOISE = 41.0
LAM_POWER = 1.15
"""In a plane, the best λ falls with a by this power."""
_VOLUME_SURROUNDINGS = 6.0
# Of a volume's curvature, spots have this share or more along their field. Fibres and surfaces have under half of it.
_BEND_OF_SPOTS = 0.18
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
    trust: np.ndarray
    """From 1 where the data show a direction to 0 where they show none, as on a spot or an empty background."""
    usual_trust: float
    """Its mean over the edges."""

    def with_anisotropy(self, a: float) -> tuple[np.ndarray, np.ndarray]:
        """The anisotropy and the factor on the regulariser. Where a rises to 1, the smoothing stays as strong."""
        own = np.minimum(a * self.across, 1) ** self.trust
        return own, self.weight * a ** (LAM_POWER * (1 - self.trust))

    def usual(self, a: float) -> tuple[float, float]:
        """Typical values of those two."""
        return a**self.usual_trust, a ** (LAM_POWER * (1 - self.usual_trust))


def local_field(image: np.ndarray, threads: int = 1, periodic: bool = False, noise: float | None = None) -> Field:
    """Given the `noise` of the data in the image's units, a direction is trusted only where it stands clear of that."""
    if periodic:
        wider = local_field(np.pad(image, CELL * _MARGIN, "wrap"), threads, noise=noise)
        theta, across, weight, trust = (
            values[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
            for values in (wider.theta, wider.across, wider.weight, wider.trust)
        )
        return Field(theta, across, weight, trust, wider.usual_trust)

    def relative(values: np.ndarray, floor: float) -> np.ndarray:
        """1 where the values are as in the surroundings."""
        return ((values + _TINY) / (smooth(values, _SURROUNDINGS, threads) + _TINY) + floor) / (1 + floor)

    level, *tensor = _cells(image, threads)
    narrow = [smooth(values, _NARROW, threads) for values in tensor]
    wide = [smooth(values, _WIDE, threads) for values in tensor]
    energy, cos2, sin2 = (near + far for near, far in zip(narrow, wide, strict=True))
    coherence = np.hypot(cos2, sin2) / (energy + _TINY)
    # The powers were fitted to simulated images. The result hardly depends on their exact values.
    across = relative(((1.01 - coherence) / (1 + coherence)) ** 0.35, 0)
    weight = relative(np.sqrt(narrow[0]), 0.2) ** -_EDGE_POWER * relative(level, 0.1) ** -0.2 / np.sqrt(across)
    trust, usual = np.ones_like(across), 1.0
    if noise is not None:
        clarity = np.hypot(wide[1], wide[2]) / (wide[0] + _ENERGY_OF_NOISE * noise**2 + _TINY)
        trust = np.clip((clarity - _DOUBTFUL) / (_CLEAR - _DOUBTFUL), 0, 1)
        # Noise that a high λ has sharpened is coherent by chance here and there, but not over whole surroundings.
        lasting = np.maximum(smooth(clarity, _SURROUNDINGS, threads), clarity - _CLEAR)
        trust *= np.clip((lasting - _BY_CHANCE[0]) / (_BY_CHANCE[1] - _BY_CHANCE[0]), 0, 1)
        usual = float(np.average(trust, weights=np.sqrt(narrow[0]) + _TINY))
    return Field(0.5 * np.arctan2(sin2, cos2), across, weight, trust, usual)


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


@dataclass(frozen=True)
class VolumeField:
    """One value for each cell of each plane."""

    cells: np.ndarray
    """t_z, t_y and t_x of the unit vector along the fibres, the anisotropy, and the factor on the regulariser."""
    across: np.ndarray
    """From 0 on a clear fibre to 1 where no direction stands out, as in a sheet or a blob."""

    @property
    def theta(self) -> np.ndarray:
        """The azimuth, in radians."""
        return np.array([np.arctan(-y / np.where(x, x, _TINY)) for y, x in zip(*self.cells[1:3], strict=True)])

    def with_anisotropy(self, a: float) -> np.ndarray:
        """`cells`, until the next call."""
        for target, across in zip(self.cells[3], self.across, strict=True):
            target[:] = a ** (1 - _UNCLEAR * across)
        return self.cells[:]


def volume_field(volume: np.ndarray, z_scale: float, threads: int = 1) -> VolumeField:
    """From the structure tensor of a volume whose bright parts lie near 1. `z_scale` multiplies each z derivative."""
    shape = (len(volume), *(-(-side // CELL) for side in volume.shape[1:]))
    tensor = np.empty((6, *shape), np.float32)

    def fill_band(band: Band) -> None:
        part = np.pad(
            volume[band.padded].astype(np.float32), [(1, 1), *((1, 1 + n % CELL) for n in volume.shape[1:])], "edge"
        )
        part = part[band.inner.start : band.inner.stop + 2]
        own = part[1:-1]
        g = [
            z_scale * (part[2:] - part[:-2])[:, 1:-1, 1:-1],
            (own[:, 2:] - own[:, :-2])[..., 1:-1],
            (own[..., 2:] - own[..., :-2])[:, 1:-1],
        ]
        for target, (i, j) in zip(tensor, _ENTRIES, strict=True):
            target[band.rows] = binned(g[i] * g[j], (1, CELL, CELL))

    def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
        return smooth(values, sigma, threads, sigma * CELL * z_scale**2)

    map_bands(fill_band, volume.shape, 1, threads)
    for k in range(6):
        tensor[k] = blurred(tensor[k], _NARROW)
    return_freed_memory()
    edges = np.sqrt(tensor[0] + tensor[1] + tensor[2]) + _TINY
    edges /= blurred(edges, _VOLUME_SURROUNDINGS)

    def solve_band(band: Band) -> None:
        """The field takes the tensor's place, since the solver beside it leaves little memory."""
        tensor[:3, band.rows], tensor[5, band.rows] = _least_eigenvector(*tensor[:, band.rows])
        tensor[4, band.rows] = ((edges[band.rows] + 0.2) / 1.2) ** -_EDGE_POWER

    return_freed_memory()
    map_bands(solve_band, shape, 0, threads)
    return VolumeField(tensor[:5], tensor[5])


def volume_trust(volume: np.ndarray, field: VolumeField, z_scale: float) -> float:
    """From 1 where the sharpest parts run straight along the field, to 0 where they bend as spots do.

    A spot's flank has a clear direction too, but smoothing along it flattens the peak.
    """
    if min(volume.shape) < 2:
        return 1.0
    along = np.zeros_like(field.cells[:3])
    curvature = np.zeros_like(field.across)
    for row, slope in zip(along, np.gradient(volume, 1 / z_scale, 1, 1), strict=True):
        for t, second in zip(field.cells[:3], np.gradient(slope, 1 / z_scale, 1, 1), strict=True):
            row += t * second[:, ::CELL, ::CELL]
            curvature += second[:, ::CELL, ::CELL] ** 2
    weights = curvature.astype(np.float64)
    bend = np.sum(weights * np.sum(along**2, axis=0)) / (np.sum(weights * curvature) or 1.0)
    return max(1 - float(bend) / _BEND_OF_SPOTS, 0.0)


_ENTRIES = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)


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
