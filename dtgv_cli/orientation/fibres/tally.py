"""Sums over pieces of centre line. Those of an image's blocks may be added.

What is too faint to be a fibre shows only in the whole image, so the sums are kept apart by contrast until the end.
"""

import operator
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dtgv_cli.direction.overall import angles_of
from dtgv_cli.orientation.fibres.grid import Pieces

_LEVELS_PER_OCTAVE = 3
# Ridges with less than this share of the usual fibre's contrast are halos, ringing, or the matrix's own texture.
_MIN_CONTRAST_SHARE = 0.15
# Noise has as many isolated troughs as isolated ridges, also where it is not white, as in CT, or grows with the light.
# A level of contrast holds fibres if its ridges exceed this multiple of its troughs.
_MIN_RIDGES_OVER_TROUGHS = 2.5
# That excess must be this share of the level's length, and this many pixels more.
_MIN_EXCESS_SHARE = 0.05
_MIN_EXCESS_PIXELS = 30
# This many levels below the faintest such level are taken for the faint parts of its fibres.
_FAINT_LEVELS = 2
# Noise does not reach this mean continuity, so a level above it holds fibres whatever its troughs.
_MAX_NOISE_CONTINUITY = 0.67
# An image is noisy if a level of noise has both these shares of the usual level's length and contrast.
_NOISY_LENGTH_SHARE = 0.25
_NOISY_CONTRAST_SHARE = 0.35
# These are the centres of the histogram's bins, in degrees.
AZIMUTHS = np.arange(-89, 91)
ELEVATIONS = np.arange(-90, 91)
BIN_DEG = 5
"""The width of a bin in a histogram that is shown or written."""


@dataclass
class Sums:
    histogram: np.ndarray
    """The length at each elevation and azimuth. A plane has one elevation."""
    tensors: np.ndarray
    """Σ length × t tᵀ in each slice of cells across one axis."""
    continuity: float
    """Σ length × continuity."""
    isolated_ridges: float
    isolated_troughs: float
    """These two are lengths. Troughs are in none of the other sums."""
    curvature_in_z: np.ndarray
    """Σ length × each of the two columns of `Pieces.curvature_in_z`."""

    @property
    def length(self) -> float:
        return float(self.histogram.sum())

    @property
    def roundness(self) -> float:
        """The fibres' curvature along z over that of round ones. Fibres that run along z cannot show it, and give 1."""
        found, if_round = self.curvature_in_z
        return float(found / if_round) if if_round > 0.1 * self.length else 1.0

    @property
    def excess(self) -> float:
        return self.isolated_ridges - _MIN_RIDGES_OVER_TROUGHS * self.isolated_troughs

    @property
    def mean_continuity(self) -> float:
        return self.continuity / self.length

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*map(operator.add, vars(self).values(), vars(other).values()))


@dataclass
class Tally:
    by_level: dict[int, Sums] = field(default_factory=dict)

    @classmethod
    def of(cls, pieces: Pieces, axis: int, slices: int) -> Self:
        pieces = pieces[pieces.lengths > 0]
        levels = np.floor(_LEVELS_PER_OCTAVE * np.log2(np.abs(pieces.contrasts))).astype(int)
        return cls({level: _sums(pieces[levels == level], axis, slices) for level in np.unique(levels).tolist()})

    def __add__(self, other: "Tally") -> "Tally":
        both = {level: sums + other.by_level[level] for level, sums in self.by_level.items() if level in other.by_level}
        return Tally(self.by_level | other.by_level | both)

    @property
    def is_noisy(self) -> bool:
        if not (levels := self._above_noise()):
            return any(sums.length for sums in self.by_level.values())
        usual = self._usual(levels)
        least = _NOISY_CONTRAST_SHARE * _contrast(usual)
        noise = (sums for level, sums in self.by_level.items() if level < levels[0] and _contrast(level) > least)
        return any(sums.length > _NOISY_LENGTH_SHARE * self.by_level[usual].length for sums in noise)

    def fibres(self) -> tuple[Sums, float] | None:
        """The sums over the levels that are fibres, and the least contrast among them. None if there are none."""
        if not (levels := self._above_noise()):
            return None
        least = _MIN_CONTRAST_SHARE * _contrast(self._usual(levels))
        faintest, *others = (level for level in levels if _contrast(level) >= least)
        return sum((self.by_level[level] for level in others), self.by_level[faintest]), _contrast(faintest)

    def _above_noise(self) -> list[int]:
        sums = {level: one for level, one in sorted(self.by_level.items()) if one.length}
        sure = [
            level for level, one in sums.items() if one.excess > _MIN_EXCESS_SHARE * one.length + _MIN_EXCESS_PIXELS
        ]
        # A texture that is half bright and half dark has as many troughs as noise has.
        if sums and sums[usual := self._usual(list(sums))].mean_continuity > _MAX_NOISE_CONTINUITY:
            sure.append(usual)
        if not sure:
            return []
        first = min(sure)
        for level in reversed([level for level in sums if level < first]):
            is_faint_part = level >= min(sure) - _FAINT_LEVELS and sums[level].excess >= 0
            if not (is_faint_part or sums[level].mean_continuity > _MAX_NOISE_CONTINUITY):
                break
            first = level
        return [level for level in sums if level >= first]

    def _usual(self, levels: list[int]) -> int:
        """The level below which half of the fibres' light lies."""
        light = np.cumsum([self.by_level[level].length * _contrast(level) for level in levels])
        return levels[int(np.searchsorted(light, light[-1] / 2))]


def empty_histogram(dims: int) -> np.ndarray:
    return np.zeros((len(ELEVATIONS) if dims == 3 else 1, len(AZIMUTHS)))


def angles_in_space(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The azimuth and the elevation of vectors with two or three axes."""
    return angles_of(directions if directions.shape[-1] == 3 else np.insert(directions, 0, 0, axis=-1))


def _contrast(level: int) -> float:
    return 2 ** (level / _LEVELS_PER_OCTAVE)


def _sums(pieces: Pieces, axis: int, slices: int) -> Sums:
    isolated = [float(pieces.lengths[pieces.is_isolated & (sign * pieces.contrasts > 0)].sum()) for sign in (1, -1)]
    pieces = pieces[pieces.contrasts > 0]
    t, dims = pieces.directions, pieces.directions.shape[1]
    azimuth, elevation = np.rint(angles_in_space(t)).astype(int)
    # −90° is the same line as 90°, followed the other way.
    elevation, azimuth = np.where(azimuth == -90, -elevation, elevation), np.where(azimuth == -90, 90, azimuth)
    histogram = empty_histogram(dims)
    np.add.at(histogram, (elevation + len(histogram) // 2, azimuth - AZIMUTHS[0]), pieces.lengths)
    tensors = np.zeros((slices, dims, dims))
    np.add.at(tensors, pieces.cells[:, axis], pieces.lengths[:, None, None] * (t[:, :, None] * t[:, None]))
    return Sums(
        histogram,
        tensors,
        float(pieces.lengths @ pieces.continuity),
        isolated[0],
        isolated[1],
        pieces.lengths @ pieces.curvature_in_z,
    )


def coarse_histogram(histogram: np.ndarray) -> np.ndarray:
    """The histogram in bins of `BIN_DEG`, centred on its multiples, with azimuths up to 90° and elevations to ±90°."""
    half = BIN_DEG // 2
    # The lowest azimuths belong to the bin at 90°, followed the other way.
    turned = np.hstack([histogram[:, half:], histogram[::-1, :half]])
    turned = np.pad(turned, [(half, half), (0, 0)])
    return turned.reshape(-1, BIN_DEG, len(AZIMUTHS) // BIN_DEG, BIN_DEG).sum(axis=(1, 3))
