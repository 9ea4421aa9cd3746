"""The chromatic shift of a channel, fitted to the centres of beads that shine in it and in the first channel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from dtgv_cli.errors import InputError

MIN_BEADS = 5
"""Three beads determine an affine map, and two more show whether it holds."""
# The same bead lies at most this far apart in two channels, as on two cameras that are roughly aligned.
_MAX_SHIFT_PIXELS = 64
# Pairs of spots vote for a common shift, and votes agree if they are this close.
_VOTE_RADIUS_PIXELS = 3.0
_PAIRING_ROUNDS = 8
# A pair is left out if its misfit is this many times the median one, and larger than the second figure.
_OUTLIER_MEDIANS = 3.5
_MIN_OUTLIER_PIXELS = 0.15
# With fewer pairs than this share of the sparser channel's spots, they may have met by chance.
_MIN_PAIRED_SHARE = 0.3
_MAX_RESIDUAL_PIXELS = 1.5
# No two colours of one microscope differ this much in magnification, or in rotation as radians.
_MAX_DISTORTION = 0.1
# Across their narrowest direction, the beads' standard deviation must be this share of the field's side.
_MIN_SPREAD_SHARE = 0.04


@dataclass(frozen=True)
class ChromaticShift:
    """Where a channel shows what the first channel shows at (z, y, x). Lengths are in pixels and planes."""

    affine: tuple[tuple[float, ...], ...]
    """Two rows, whose products with (y, x, 1) give this channel's y and x."""
    z: float | None
    """It is added to z. None where the beads are a single plane."""
    beads: int
    residual: tuple[float, ...]
    """The root mean square of what the fit leaves, along z, y and x."""

    def across(self, places: np.ndarray) -> np.ndarray:
        """The shift (y, x) at each of these rows (y, x)."""
        affine = np.array(self.affine)
        return places @ affine[:, :2].T + affine[:, 2] - places

    def at_corners(self, plane_shape: Sequence[int]) -> np.ndarray:
        """The shift is largest at one of them."""
        return self.across(np.array([(y, x) for y in (0, plane_shape[0] - 1) for x in (0, plane_shape[1] - 1)]))

    def from_origin(self, origin: Sequence[float]) -> Self:
        """For coordinates that count from this (y, x)."""
        affine = np.array(self.affine)
        affine[:, 2] = self.across(np.array([origin], float))[0]
        return replace(self, affine=tuple(map(tuple, affine.tolist())))


def fit_shift(first: np.ndarray, other: np.ndarray, shape: tuple[int, ...]) -> ChromaticShift:
    """From the rows (z, y, x) of the beads' centres in two channels of a field of this shape.

    The pairs come from the iterative closest point method, which starts at the shift that most pairs vote for.
    """
    affine, tolerance = np.column_stack([np.eye(2), _voted_shift(first[:, 1:], other[:, 1:])]), _VOTE_RADIUS_PIXELS
    tree, homogeneous = scipy.spatial.KDTree(other[:, 1:]), np.column_stack([first[:, 1:], np.ones(len(first))])
    for done in range(_PAIRING_ROUNDS):
        distances, partners = tree.query(homogeneous @ affine.T)
        if done >= _PAIRING_ROUNDS // 2:
            # The first rounds let the map grow outwards from the beads that voted, and the last ones drop outliers.
            usual = float(np.median(distances[distances <= tolerance]))
            tolerance = min(max(_OUTLIER_MEDIANS * usual, _MIN_OUTLIER_PIXELS), _VOTE_RADIUS_PIXELS)
        is_paired = distances <= tolerance
        if is_paired.sum() < MIN_BEADS:
            break
        affine = np.linalg.lstsq(homogeneous[is_paired], other[partners[is_paired], 1:])[0].T
    count, spots = int(is_paired.sum()), min(len(first), len(other))
    if count < max(MIN_BEADS, _MIN_PAIRED_SHARE * spots):
        raise _unpaired(count, spots)
    spread = np.sqrt(np.linalg.eigvalsh(np.cov((first[is_paired, 1:] / shape[1:]).T)).clip(0))
    if spread.min() < _MIN_SPREAD_SHARE:
        raise InputError("its beads lie in one line or one corner; image a field that has beads all over")
    misfit = homogeneous[is_paired] @ affine.T - other[partners[is_paired], 1:]
    # The fit has taken up three degrees of freedom along each axis.
    across = np.sqrt(np.sum(misfit**2, axis=0) / (count - 3))
    if np.hypot(*across) > _MAX_RESIDUAL_PIXELS or np.abs(affine[:, :2] - np.eye(2)).max() > _MAX_DISTORTION:
        raise _unpaired(0, spots)
    along_z = other[partners[is_paired], 0] - first[is_paired, 0]
    deviations = np.abs(along_z - np.median(along_z))
    along_z = along_z[deviations <= max(_OUTLIER_MEDIANS * float(np.median(deviations)), _MIN_OUTLIER_PIXELS)]
    z = float(along_z.mean()) if shape[0] > 1 else None
    return ChromaticShift(tuple(map(tuple, affine.tolist())), z, count, (float(along_z.std(ddof=1)), *across.tolist()))


def _voted_shift(first: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of shifts with as many votes, as beads on a grid give, the shortest wins."""
    shifts = (other[None] - first[:, None]).reshape(-1, 2)
    lengths = np.hypot(*shifts.T)
    shifts = shifts[np.argsort(lengths)[: max(np.count_nonzero(lengths <= _MAX_SHIFT_PIXELS), 1)]]
    tree = scipy.spatial.KDTree(shifts)
    best = shifts[tree.query_ball_point(shifts, _VOTE_RADIUS_PIXELS, return_length=True).argmax()]
    return shifts[tree.query_ball_point(best, _VOTE_RADIUS_PIXELS)].mean(axis=0)


def _unpaired(count: int, spots: int) -> InputError:
    return InputError(
        f"{f'only {count}' if count else 'none'} of its {spots} spots can be paired with those of the first channel; "
        "image beads that shine in every channel, such as TetraSpeck, and mirror or turn no channel"
    )
