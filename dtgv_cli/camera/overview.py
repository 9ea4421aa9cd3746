"""What one pass over a whole frame tells, however large it is, so that every statistic speaks for all of it."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dtgv_cli.arrays.binning import Region, binned, binned_region
from dtgv_cli.camera.bad_pixels import find_no_data, saturation_level
from dtgv_cli.camera.noise import EVEN_SHIFT
from dtgv_cli.camera.observation import Camera, Levels, finite_range
from dtgv_cli.model.recipe import Recipe

# A large volume is read in pieces of at most so many voxels, and so many planes.
_PIECE_VOXELS = 2**22
_PIECE_PLANES = 64
# Its sample holds about so many voxels, in square tiles with this side in pixels.
_SAMPLE_VOXELS = 2**21
_TILE = 32
# This share of the pixels may be dead, and so lie below the camera's offset.
_DEAD_SHARE = 1e-4


@dataclass(frozen=True)
class Overview:
    """NaN marks the pixels to ignore. A plane or a small volume is its own sample, and its own brightest part."""

    sample: np.ndarray
    """Tiles from all planes."""
    small: np.ndarray
    """The means of boxes of `bins`."""
    bins: tuple[int, ...]
    brightest: np.ndarray
    """The piece with the most voxels at the frame's highest value."""
    low: float
    fill: float | None
    """The value of its no-data pixels. A block that holds nothing else cannot tell that they are no-data."""

    @classmethod
    def of(cls, read: Callable[[Region], np.ndarray], shape: tuple[int, ...], no_data: str | float) -> Self:
        """`read` gives a region as it is stored."""
        size, random = math.prod(shape), np.random.default_rng(0)
        if len(pieces(shape)) == 1:
            stored = read(tuple(map(slice, shape)))
            image = measured(stored, no_data)
            return cls.whole(image, _fill_value(stored, image))
        across = 2 ** math.ceil(math.log2(size / _SAMPLE_VOXELS) / 2)
        bins = (2 ** max(math.ceil(math.log2(across / _TILE) * 2), 0), min(across, _TILE), min(across, _TILE))
        small = np.empty([-(-side // count) for side, count in zip(shape, bins, strict=True)], np.float32)
        tiles, low, top, brightest, fill = [], math.inf, (-math.inf, 0), np.empty(0), None
        for region in pieces(shape, bins):
            stored = read(region)
            image = measured(stored, no_data, fill)
            fill = _fill_value(stored, image) if fill is None else fill
            small[binned_region(region, bins)] = binned(image, bins)
            tiles += _tiles(image, [min(side, _TILE) for side in shape[1:]], _SAMPLE_VOXELS / size, random)
            least, most = finite_range(image)
            low, found = min(low, least), (most, int(np.count_nonzero(image == most)))
            if found > top:
                top, brightest = found, image
        return cls(np.array(tiles), small, bins, brightest, low, fill)

    @classmethod
    def whole(cls, image: np.ndarray, fill: float | None = None) -> Self:
        return cls(image, image, (1,) * image.ndim, image, finite_range(image)[0], fill)

    @property
    def is_blank(self) -> bool:
        return not self.low < finite_range(self.brightest)[1]

    def levels(self, camera: Camera, recipe: Recipe, full_scale: float | None = None) -> Levels:
        """`full_scale` is the detector's range, if the file tells it."""
        offset = _camera_offset(self.sample, camera.background) if recipe.preset.subtracts_offset else 0.0
        saturation = saturation_level(self.brightest, recipe.saturation, full_scale)
        if saturation is None and self.brightest.ndim == 3 and recipe.saturation == "auto":
            # A specimen may saturate in its plane of focus alone, which the other planes must not dilute.
            at_top = np.count_nonzero(self.brightest == finite_range(self.brightest)[1], axis=(1, 2))
            saturation = saturation_level(self.brightest[at_top.argmax()], "auto", full_scale)
        pedestal, shift = max(-self.low, 0.0), camera.noise.shift if camera.noise else 0.0
        if camera.is_even:
            # Half the range is left below the lowest pixel, since dark fibres get darker without their blur.
            pedestal = min(pedestal, shift / EVEN_SHIFT / 2 + camera.background - self.low)
            offset = camera.background - shift
        elif shift > pedestal:
            offset = min(offset, camera.background - (shift - pedestal))
        return Levels(camera.background, offset, pedestal, saturation, camera.noise)


def measured(stored: np.ndarray, no_data: str | float, fill: float | None = None) -> np.ndarray:
    """With NaN where there is no data. It is `stored` itself where there is none to mark."""
    if fill is not None and np.all(stored == fill):
        return np.full(stored.shape, np.nan, np.float32)
    mask = find_no_data(stored, no_data)
    return stored if mask is None else np.where(mask, np.nan, stored.astype(np.result_type(stored, np.float32)))


def pieces(shape: tuple[int, ...], bins: Sequence[int] = (1, 1, 1)) -> list[Region]:
    """Parts of a volume that are small enough to hold, and that cut no box of `bins`. A plane is one piece."""
    if len(shape) == 2 or math.prod(shape) <= _PIECE_VOXELS:
        return [tuple(slice(0, side) for side in shape)]
    depth = min(shape[0], _PIECE_PLANES)
    height = min(shape[1], max(math.isqrt(_PIECE_VOXELS // depth), _PIECE_VOXELS // depth // shape[2]))
    cuts = []
    for side, most, size in zip(shape, (depth, height, _PIECE_VOXELS // depth // height), bins, strict=True):
        count = math.ceil(side / most)
        edges = sorted({side * k // count // size * size for k in range(count)} | {side})
        cuts.append(list(itertools.starmap(slice, itertools.pairwise(edges))))
    return list(itertools.product(*cuts))


def _tiles(image: np.ndarray, sides: list[int], share: float, random: np.random.Generator) -> list[np.ndarray]:
    """About this share of the image, at random. Chance decides the fraction of a tile."""
    counts = len(image), image.shape[1] // sides[0], image.shape[2] // sides[1]
    if not all(counts):
        return []
    picks = random.choice(
        math.prod(counts), min(int(share * math.prod(counts) + random.random()), math.prod(counts)), replace=False
    )
    return [
        image[z, y * sides[0] : (y + 1) * sides[0], x * sides[1] : (x + 1) * sides[1]].astype(np.float32)
        for z, y, x in zip(*np.unravel_index(np.sort(picks), counts), strict=True)
    ]


def _fill_value(stored: np.ndarray, image: np.ndarray) -> float | None:
    if image is stored:
        return None
    values = stored[np.isnan(image) & ~np.isnan(stored)]
    if not values.size:
        return None
    return float(np.quantile(values[:: max(1, len(values) // 4096)], 0.5, method="lower"))


def _camera_offset(image: np.ndarray, background: float) -> float:
    """The 0.01th percentile, and at most the background.

    An offset has no photon noise. In γ it would count as photons, and dark parts would seem as noisy as bright ones.
    """
    if not background:
        return 0.0
    sample = image.reshape(-1, image.shape[-1])[:: max(1, image.size // 2**20)]
    sample = sample[np.isfinite(sample)]
    return min(max(float(np.quantile(sample, _DEAD_SHARE, method="lower")), 0.0), background) if sample.size else 0.0
