"""The light that comes from beside a field, or from the rest of a stack, and the lamp's share in each plane.

Cones of haze are hundreds of pixels wide, and would wrap around the solver's padding. So the whole frame is first
solved coarsely, on a much wider grid. For any part of the frame, what that wide model predicts less what the same
specimen predicts on the part's own grid is then a known background. The coarse specimen is also where a solve starts.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from dtgv_cli.arrays.binning import binned, enlarged
from dtgv_cli.arrays.smoothing import smooth
from dtgv_cli.camera.observation import Scale
from dtgv_cli.selection.grid import extend, grid_shape, padded, z_scale
from dtgv_cli.solver.admm import Admm
from dtgv_cli.solver.problem import ROOT_FLOOR, Blur, Data, Penalties, Regulariser
from dtgv_cli.solver.transform import Buffer, Transform

MOST_VOXELS = 3_000_000
"""Of the wide grid."""
_LEAST_BIN, _MOST_BIN, _MOST_PLANES, _MOST_BIN_IN_Z = 4, 32, 100, 16
_MOST_PADDING = 60
_ITERATIONS, _LAMP_EVERY = 80, 5
# Above this many photons, binning is a larger error than noise.
_MOST_PHOTONS = 3000
# The padding has no data, and moves only as fast as a low ρ1 lets it. These are its share of λ, and its bound.
_DATA_PENALTY, _MOST_DATA_PENALTY, _OTHER_PENALTIES = 0.01, 20.0, (1.0, 0.1, 0.5, 1.0)
# The coarse solve is held so many times more even, since its padding is as large as its image, and as free.
_COARSE_EVENNESS, _MOST_Z_SCALE = 2.5, 1.5
# What changes faster along z than this, in planes, is flicker. The rest may be the specimen's own profile.
_FLICKER_SIGMA = 2.5
_MOST_FLICKER = 0.5
# In binned pixels.
_HAZE_SIGMA = 2.5
# The weight of evenness times the variance of the specimen's detail, as for a Gaussian prior.
_EVENNESS_OF_DETAIL, _DETAIL_SIGMA, _LEAST_DETAIL = 0.0012, 1.5, 0.06
_ISOTROPIC = np.reshape([0, 0, 1, 1, 1], (5, 1, 1, 1))


def surround_bins(shape: tuple[int, ...], blur: Blur) -> tuple[int, ...] | None:
    """How a frame is binned for its surround. None without cones, or if it is too large even so."""
    if not blur.has_missing_cone:
        return None
    in_z, across = 2 ** max(math.ceil(math.log2(shape[0] / _MOST_PLANES)), 0), _LEAST_BIN
    while across <= _MOST_BIN and in_z <= _MOST_BIN_IN_Z:
        if math.prod(wide_grid(shape, blur, bins := (in_z, across, across))) <= MOST_VOXELS:
            return bins
        across *= 2
    return None


def wide_grid(shape: tuple[int, ...], blur: Blur, bins: tuple[int, ...]) -> tuple[int, ...]:
    coarse = tuple(-(-side // size) for side, size in zip(shape, bins, strict=True))
    planes = max(grid_shape(shape, blur, bins)[0] // bins[0] - coarse[0], math.ceil(2 * blur.reach[0] / bins[0]))
    across = (min(math.ceil(2 * reach / bins[1]), _MOST_PADDING) + 2 for reach in blur.reach[1:])
    return padded(coarse, (planes, *across))


@dataclass(frozen=True)
class Binned:
    """A frame that is binned across, and keeps all its planes."""

    b: np.ndarray
    known: np.ndarray
    """The share of each box that was measured."""
    gamma: float


@dataclass(frozen=True)
class Surround:
    """In the unit of its frame's `Scale`."""

    bins: tuple[int, ...]
    specimen: np.ndarray
    """On the wide grid."""
    predicted: np.ndarray
    """In the binned frame."""
    unexplained: np.ndarray
    """The smooth haze that is left over there. No real cone is as even as the model's, and a solve would fit the
    difference with false sheets. So it is background too.
    """
    lamp: np.ndarray
    """A factor for each plane of the frame. They average 1."""
    evenness: float
    """κ over λ: high for a dense specimen, and next to nothing for a sparse one."""
    level: float
    """The mean of u, with the weight that the root gives it."""

    @classmethod
    def of(cls, frame: Binned, shape: tuple[int, ...], blur: Blur, scale: Scale, z_ratio: float, threads: int) -> Self:
        b, weight, gamma = frame.b, frame.known, frame.gamma
        bins = surround_bins(shape, blur)
        assert bins is not None
        in_z, grid = (bins[0], 1, 1), wide_grid(shape, blur, bins)
        data = Data(
            binned(b, in_z).astype(b.dtype), binned(weight, in_z).astype(b.dtype), blur.binned(bins), gamma, grid
        )
        admm = Admm(data, extend(smooth(data.b, 1.0) - gamma, grid), root=True, threads=threads)
        lam = min(scale.photons, _MOST_PHOTONS) * math.prod(bins) / _LEAST_BIN
        along_z = min(z_scale(z_ratio) * bins[1] / bins[0], _MOST_Z_SCALE)
        regulariser = Regulariser(1, 1 / 3, field=_ISOTROPIC.astype(b.dtype), z_scale=along_z)
        rho1 = min(_DATA_PENALTY * lam, _MOST_DATA_PENALTY) / math.sqrt(max(scale.statistics.mean, 0.01))
        penalties, inside = Penalties((rho1, *_OTHER_PENALTIES), 1.6), tuple(map(slice, data.b.shape))
        admm.set_model(lam, regulariser, penalties)
        lamp = np.ones(len(b))
        for iteration in range(1, _ITERATIONS + 1):
            admm.step()
            if iteration % _LAMP_EVERY == 0 and iteration > _LAMP_EVERY:
                lamp = _lamp(b, weight, gamma, admm.blurred, bins[0])
                data.b[:] = binned(np.maximum((b - gamma) / lamp[:, None, None] + gamma, 0), in_z)
                precision, level = _evenness(admm.u(inside), bins[1])
                evenness = precision / min(scale.photons, _MOST_PHOTONS)
                admm.set_model(
                    lam, replace(regulariser, evenness=(_COARSE_EVENNESS * lam * evenness, level)), penalties
                )
        specimen = admm.u()
        del admm
        predicted = _blurred(data.blur, specimen, data.b.shape, threads)
        left = smooth((data.b - gamma - predicted) * data.weight, _HAZE_SIGMA, threads)
        left /= np.maximum(smooth(data.weight, _HAZE_SIGMA, threads), 0.1)
        return cls(bins, specimen, predicted, left, lamp, evenness, level**2 / 4 - ROOT_FLOOR)

    def around(
        self, blur: Blur, corner: tuple[int, ...], shape: tuple[int, ...], grid: tuple[int, ...], level: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The background of the part of the frame that begins at `corner`, and the start on its `grid`.

        Its own voxels are boxes of `level`, in which `shape` and `grid` count. `blur` is that of the whole frame.
        """
        bins = tuple(size // own for size, own in zip(self.bins, level, strict=True))
        first = [at // size for at, size in zip(corner, self.bins, strict=True)]
        inside = tuple(-(-side // size) for side, size in zip(shape, bins, strict=True))
        places = []
        for at, count, side, size, wide in zip(first, inside, grid, bins, self.specimen.shape, strict=True):
            own = np.arange(side // size)
            places.append((at + np.where(own < (count + len(own) + 1) // 2, own, own - len(own))) % wide)
        specimen = self.specimen[np.ix_(*places)]
        seen = (self.predicted + self.unexplained)[
            tuple(slice(at, at + count) for at, count in zip(first, inside, strict=True))
        ]
        haze = seen - _blurred(blur.part(corner[0]).binned(self.bins), specimen, inside, 1)
        return (
            enlarged(haze, bins, [np.arange(side) for side in shape], periodic=False),
            enlarged(specimen, bins, [np.arange(side) for side in grid], periodic=True),
        )


def _blurred(blur: Blur, u: np.ndarray, image_shape: tuple[int, ...], threads: int) -> np.ndarray:
    operator = blur.on(Transform(u.shape, u.dtype, threads), image_shape)
    source, target = Buffer.empty(u.shape, u.dtype), Buffer.empty(operator.shape, u.dtype)
    source.values[:] = u
    operator.forward(source, target)
    return target.values[tuple(map(slice, image_shape))].copy()


def _lamp(b: np.ndarray, weight: np.ndarray, gamma: float, blurred: np.ndarray, in_z: int) -> np.ndarray:
    """Flicker and a falling trend. Left free, the factors would take over the specimen's own profile along z."""
    if in_z > 1:
        blurred = enlarged(blurred, (in_z, 1, 1), [np.arange(side) for side in b.shape], periodic=False)
    seen, predicted = (np.einsum("zyx,zyx->z", values, weight, dtype=np.float64) for values in (b - gamma, blurred))
    lit = (seen > 0) & (predicted > 0)
    if lit.sum() < 3:
        return np.ones(len(b))
    z = np.arange(len(b)) - (len(b) - 1) / 2
    ratios = np.interp(z, z[lit], np.log(seen[lit] / predicted[lit]).clip(-_MOST_FLICKER, _MOST_FLICKER))
    trend = min(ratios @ z / (z @ z), 0) * z
    rest = ratios - trend
    lamp = np.exp(trend + rest - scipy.ndimage.gaussian_filter1d(rest, _FLICKER_SIGMA, mode="nearest"))
    return lamp / lamp.mean()


def _evenness(specimen: np.ndarray, across: int) -> tuple[float, float]:
    """The precision of a Gaussian prior on v, and its mean.

    The detail counts where the light is, so that an empty field around a specimen changes nothing.
    """
    v = 2 * np.sqrt(specimen + ROOT_FLOOR)
    detail = (v - smooth(v, max(_DETAIL_SIGMA * _LEAST_BIN / across, 0.7))) ** 2
    variance = float(np.sum(detail * specimen, dtype=np.float64)) / max(float(specimen.sum(dtype=np.float64)), 1e-30)
    return _EVENNESS_OF_DETAIL / max(variance, _LEAST_DETAIL**2), float(v.mean(dtype=np.float64))
