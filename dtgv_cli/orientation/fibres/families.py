"""The peaks of a distribution of directions, each with the fibres on its slopes."""

from dataclasses import dataclass

import numpy as np

from dtgv_cli.orientation.fibres.in_volume import half_sphere
from dtgv_cli.orientation.fibres.tally import AZIMUTHS, ELEVATIONS, angles_in_space

_NODES_ON_HALF_SPHERE = 800
# The distribution is smoothed by this σ, by the number of axes. Peaks closer than about three times this merge.
_SMOOTHING_DEG = {2: 5.0, 3: 7.0}
# A peak stays separate if the saddle towards a higher one lies below this share of its height.
_MAX_SADDLE_SHARE = 0.6
# A family's peak is at least this multiple of a uniform distribution.
_MIN_PEAK_OVER_UNIFORM = {2: 1.5, 3: 3.0}
_MIN_LENGTH_SHARE = 0.05
# For a normal scatter about an axis, the median angle is this share of the RMS angle.
_MEDIAN_OVER_RMS = {2: 0.6745, 3: 0.8326}


@dataclass(frozen=True)
class Family:
    theta_deg: float
    elevation_deg: float | None
    """The angle to the XY plane. It is None in 2-D."""
    share: float
    """Its share of the length of all fibres."""
    spread_deg: float
    """The RMS angle between its fibres and its axis, with little weight on strays."""


def bin_directions(dims: int) -> np.ndarray:
    """The unit vector of each bin of a tally's histogram."""
    up, around = np.meshgrid(np.radians(ELEVATIONS if dims == 3 else [0]), np.radians(AZIMUTHS), indexing="ij")
    return np.stack([np.sin(up), -np.cos(up) * np.sin(around), np.cos(up) * np.cos(around)], axis=-1)[..., -dims:]


def density(histogram: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The smoothed distribution at these unit vectors, in multiples of an even one."""
    dims = directions.shape[-1]
    t, lengths = bin_directions(dims)[histogram > 0], histogram[histogram > 0]
    found = np.zeros(directions.shape[:-1])
    for part in np.array_split(np.arange(len(t)), len(t) // 512 + 1):
        found += _kernel(directions @ t[part].T, _SMOOTHING_DEG[dims]) @ lengths[part]
    even = _kernel(_nodes(dims)[:, 0], _SMOOTHING_DEG[dims]).mean()
    return found / (even * (lengths.sum() or 1))


def families_of(histogram: np.ndarray) -> tuple[Family, ...]:
    """The families, the largest first. Fibres with no order have none."""
    dims = 2 if len(histogram) == 1 else 3
    nodes, t, shares = _nodes(dims), bin_directions(dims)[histogram > 0], histogram[histogram > 0] / histogram.sum()
    heights = density(histogram, nodes)
    nearest = [np.abs(part @ nodes.T).argmax(axis=1) for part in np.array_split(t, len(t) // 512 + 1)]
    peak_of = _basins(nodes, heights)[np.concatenate(nearest)]
    found = [
        _family(nodes[peak], t[own], shares[own])
        for peak in np.unique(peak_of)
        if heights[peak] > _MIN_PEAK_OVER_UNIFORM[dims] and shares[own := peak_of == peak].sum() > _MIN_LENGTH_SHARE
    ]
    return tuple(sorted(found, key=lambda family: -family.share))


def _nodes(dims: int) -> np.ndarray:
    return half_sphere(_NODES_ON_HALF_SPHERE) if dims == 3 else bin_directions(2)[0]


def _kernel(cosines: np.ndarray, sigma_deg: float) -> np.ndarray:
    return np.exp(np.maximum((cosines**2 - 1) / (2 * np.radians(sigma_deg) ** 2), -50))


def _basins(nodes: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The peak that each node belongs to, by a watershed. From the top down, a node joins its highest neighbour."""
    neighbours = np.argsort(-np.abs(nodes @ nodes.T), axis=1)[:, 1 : 9 if nodes.shape[1] == 3 else 3]
    peak_of = np.full(len(nodes), -1)
    for node in np.argsort(-heights):
        above = [other for other in neighbours[node] if peak_of[other] >= 0]
        peak_of[node] = peak_of[max(above, key=heights.__getitem__)] if above else node
        peaks = sorted({peak_of[other] for other in above}, key=heights.__getitem__)
        for lower in peaks[:-1]:
            if heights[node] > _MAX_SADDLE_SHARE * heights[lower]:
                peak_of[peak_of == lower] = peaks[-1]
    return peak_of


def _family(axis: np.ndarray, t: np.ndarray, shares: np.ndarray) -> Family:
    """The family about this axis, refined by mean shift with a bandwidth that follows the fibres' own spread."""
    for _ in range(5):
        angles = np.degrees(np.arccos(np.abs(t @ axis).clip(0, 1)))
        spread = np.quantile(angles, 0.5, weights=shares, method="inverted_cdf") / _MEDIAN_OVER_RMS[len(axis)]
        near = shares * _kernel(t @ axis, 2 * spread + 2)
        axis = np.linalg.eigh((t.T * near) @ t)[1][:, -1]
    theta, elevation = angles_in_space(axis)
    return Family(float(theta), float(elevation) if len(axis) == 3 else None, float(shares.sum()), float(spread))
