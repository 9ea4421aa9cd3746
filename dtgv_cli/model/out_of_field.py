"""Out-of-field light: what reaches a part of a widefield stack from beside it, or from the rest of the stack.

Out-of-focus light spreads over hundreds of pixels, and would wrap around the solver's padding. So the whole frame is
first solved coarsely, on a much wider grid (selection/out_of_field.py). For any part of the frame, what that wide model
predicts, less what the same specimen predicts on the part's own grid, is then a known background. The coarse specimen
is also where a solve starts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dtgv_cli.arrays.binning import enlarged
from dtgv_cli.arrays.space import ArraySpace
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.grid import Grid

# The frame is binned until its wide grid has at most so many voxels. A frame too large for that gets a larger grid.
_MOST_VOXELS = 3_000_000
# The side of a bin lies between these, in pixels.
LEAST_BIN, _MOST_BIN = 4, 32
# Planes are binned until so many are left, but at most so many to one.
_MOST_PLANES = 100
_MOST_BIN_IN_Z = 16
# The wide grid is padded by at most so many bins across.
_MOST_PADDING = 60


@dataclass(frozen=True)
class OutOfFieldLight:
    """In the intensity scale of its frame."""

    blur: Blur
    """Of the whole frame."""
    bins: tuple[int, ...]
    specimen: np.ndarray
    """On the wide grid."""
    predicted: np.ndarray
    """In the binned frame."""
    unexplained: np.ndarray
    """The smooth haze that is left over there. No real PSF is as even far from focus as the model's, and a solve would
    fit the difference with false sheets. So it is background too.
    """
    illumination: np.ndarray
    """The illumination gain of each plane of the frame. The gains average 1."""
    tikhonov_weight: float
    """κ, which is high for a dense specimen and next to nothing for a sparse one."""
    level: float
    """The u whose square root is the mean of the specimen's."""

    def around(
        self, corner: tuple[int, ...], grid: Grid, own_bins: tuple[int, ...] = (1, 1, 1)
    ) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        """The background of the part of the frame that begins at `corner`, and what makes the start on its grid.

        The background keeps its coarse rows. The part's own voxels, in which `grid` counts, may be boxes of `own_bins`.
        """
        bins = tuple(size // own for size, own in zip(self.bins, own_bins, strict=True))
        first = [at // size for at, size in zip(corner, self.bins, strict=True)]
        inside = tuple(-(-side // size) for side, size in zip(grid.image_shape, bins, strict=True))
        places = []
        for at, count, side, size, wide in zip(first, inside, grid.shape, bins, self.specimen.shape, strict=True):
            own = np.arange(side // size)
            places.append((at + np.where(own < (count + len(own) + 1) // 2, own, own - len(own))) % wide)
        specimen = self.specimen[np.ix_(*places)]
        window = tuple(slice(at, at + count) for at, count in zip(first, inside, strict=True))
        coarse, blur = Grid(inside, specimen.shape), self.blur.part(corner[0]).binned(self.bins)
        from_own_grid = blur.operator(coarse, ArraySpace(specimen.dtype)).forward(specimen)[coarse.inside]
        haze = self.predicted[window] + self.unexplained[window] - from_own_grid
        planes, _, columns = map(np.arange, grid.image_shape)
        return (
            enlarged(haze, (bins[0], 1, bins[2]), [planes, np.arange(inside[1]), columns], periodic=False),
            partial(enlarged, specimen, bins, [np.arange(side) for side in grid.shape], periodic=True),
        )


def coarse_bins(shape: tuple[int, ...], blur: Blur) -> tuple[int, ...] | None:
    """How a frame is binned for its out-of-field light. None if its blur has no missing cone, and so brings none."""
    if not blur.has_missing_cone:
        return None
    in_z, across = min(2 ** max(math.ceil(math.log2(shape[0] / _MOST_PLANES)), 0), _MOST_BIN_IN_Z), LEAST_BIN
    while across < _MOST_BIN and math.prod(wide_grid(shape, blur, (in_z, across, across)).shape) > _MOST_VOXELS:
        across *= 2
    return in_z, across, across


def wide_grid(shape: tuple[int, ...], blur: Blur, bins: tuple[int, ...]) -> Grid:
    coarse = tuple(-(-side // size) for side, size in zip(shape, bins, strict=True))
    fine = Grid.around(shape, blur.padding, has_missing_cone=True, multiples=bins)
    planes = max(fine.shape[0] // bins[0] - coarse[0], math.ceil(2 * blur.reach[0] / bins[0]))
    across = (min(math.ceil(2 * reach / bins[1]), _MOST_PADDING) + 2 for reach in blur.reach[1:])
    return Grid.padded(coarse, (planes, *across))
