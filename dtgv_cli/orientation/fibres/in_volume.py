"""Centre lines in a volume.

A fibre is a peak in each slice that it passes through, so counting peaks measures length. Its direction is that of the
line through the peak on which the contrast stays most like the peak's. So a bright neighbour does not turn a faint one.
"""

import functools
import itertools

import numpy as np

from dtgv_cli.orientation.fibres.grid import Grid, Pieces, second_difference

# A peak lies this many deviations above the noise.
_CLEAR = 3.0
# Noise has as many troughs as ridges, and fibres do not. This part of them is enough to count them.
_TROUGHS_TRIED = 0.25
_LINES, _NEIGHBOURS, _SAMPLES = 200, 30, 7
# Along a line, a place scores 1 if it has the peak's contrast. One that is darker, or brighter, scores at least this.
_DARKER, _BRIGHTER = -0.5, 0.4
# The best lines are averaged. One that is worse by this much counts 1/e, and one beyond this cosine not at all.
_SOFTNESS, _NEAR = 0.15, 0.9
# A piece counts in full from the second value on, and not at all below the first. The evenness along the best line
# leaves out spots. That line's share among all good ones leaves out sheets.
_EVENNESS, _SHARE = (0.3, 0.5), (0.35, 0.6)
# A halo lies within so many σ of something that is so much stronger.
_HALO_REACH, _STRONGER = 3.5, 1.3
# A fibre that is so much stronger hides a faint one in so many times the room of its own core. What is seen of the
# faint one stands for what is hidden too.
_HIDING, _HIDDEN = 1.6, 14
_BATCH = 256


def pieces_in_volume(image: np.ndarray, grid: Grid, noise: float, inner: tuple[slice, ...], most: float) -> Pieces:
    """Of bright fibres, in the `inner` cells. NaN marks the voxels to ignore, and `noise` is a voxel's deviation.

    Of more than `most` peaks, a random sample stands for all.
    """
    values, known = grid.smoothed(image)
    of_z, *in_plane = (-float(sigma**2) * second_difference(values, axis) for axis, sigma in enumerate(grid.sigmas))
    contrast = np.where(known, sum(in_plane, of_z), np.nan)
    del values, in_plane
    offsets, lines, halo = _lines(tuple(grid.sigmas), grid.followed)
    rim = np.abs(offsets).max(axis=0)
    padded = np.pad(contrast, np.column_stack([rim, rim]), constant_values=np.nan)
    strides = np.array(padded.strides) // padded.itemsize

    least = max(_CLEAR * noise * grid.noise_gain(grid.sigmas**2), 1e-6)
    cells = np.argwhere(np.abs(contrast[inner]) > least) + [part.start for part in inner]
    chance = np.where(contrast[*cells.T] > 0, 1, _TROUGHS_TRIED)
    draw = np.random.default_rng(0).random(len(cells)) / chance
    cells, chance, draw = (each[draw < 1] for each in (cells, chance, draw))
    counts = _peaks(padded.ravel(), (cells + rim) @ strides, strides)
    part = min(most / (int(counts.any(axis=1).sum()) or 1), 1)
    taken = counts.any(axis=1) & (draw < part)
    cells, counts = cells[taken], counts[taken] / (part * chance[taken, None])
    peaks = contrast[*cells.T]

    t, evenness, trust = np.empty((len(cells), 3)), np.empty(len(cells)), np.empty(len(cells))
    is_alone, steps = np.empty(len(cells), bool), offsets @ strides
    for first in range(0, len(cells), _BATCH):
        rows = slice(first, first + _BATCH)
        around = padded.take(((cells[rows] + rim) @ strides)[:, None] + steps) / peaks[rows, None]
        t[rows], evenness[rows], trust[rows] = _best_lines(around, lines)
        trust[rows] *= 1 + _HIDDEN * np.count_nonzero(around > _HIDING, axis=1) / len(steps)
        is_alone[rows] = ~(np.abs(around[:, :halo]) > _STRONGER).any(axis=1)

    # A line passes through the slices across all three axes. Those that it meets most squarely count most.
    shares = t**4 / (t**4).sum(axis=1, keepdims=True)
    physical = t * grid.sigmas * grid.steps
    size = np.linalg.norm(physical, axis=1, keepdims=True)
    lengths = trust * (counts * shares * size / np.maximum(np.abs(t) * grid.sigmas, 1e-9)).sum(axis=1)
    # A round fibre that lies flat has half of its curvature along z.
    curvature_in_z = np.column_stack([of_z[*cells.T] / peaks, (1 - t[:, 0] ** 2) / 2])
    return Pieces(cells, physical / size, lengths, peaks, evenness, is_alone, curvature_in_z)


def half_sphere(count: int) -> np.ndarray:
    """Evenly spread unit vectors with z > 0, on a Fibonacci spiral."""
    z, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.column_stack([z, np.sqrt(1 - z**2) * np.sin(turn), np.sqrt(1 - z**2) * np.cos(turn)])


def _peaks(values: np.ndarray, places: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """For each place and axis: 1 if it is the most extreme of the 3×3 in its slice across that axis.

    Beside a gap it counts half, since the fibre's centre may lie on either side.
    """
    counts, own = np.zeros((len(places), 3), np.float32), values[places]
    for axis in range(3):
        rows, steps = np.arange(len(places)), np.delete(strides, axis)
        for offset in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (1, -1), (-1, 1)):
            rows = rows[~(values[places[rows] + steps @ offset] / own[rows] > 1)]
        is_beside_gap = np.isnan(values[places[rows, None] + np.r_[steps, -steps]]).any(axis=1)
        counts[rows, axis] = np.where(is_beside_gap, 0.5, 1)
    return counts


def _best_lines(around: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the contrast around each peak, relative to it: the direction, its evenness, and how much it is a fibre."""
    is_gap = np.isnan(around)
    likeness = np.maximum(np.minimum(around, np.maximum(2 - around, _BRIGHTER)), _DARKER)
    np.copyto(likeness, 0, where=is_gap)
    scores, cut = likeness @ lines, is_gap.any(axis=1)
    # A line that is mostly outside says little, and must not win by chance.
    scores[cut] /= np.maximum(1 - is_gap[cut].astype(np.float32) @ lines, 0.4)
    best, evenness = scores.argmax(axis=1), scores.max(axis=1)
    weights = np.exp((scores - evenness[:, None]) / _SOFTNESS)
    numbers, vectors = (each[best] for each in _neighbours())
    near, t = np.take_along_axis(weights, numbers, axis=1), vectors[:, 0]
    # The lines lie 10° apart, and their mean finds the angle between them.
    for _ in range(3):
        taper = np.maximum((vectors @ t[..., None])[..., 0] - _NEAR, 0)
        t = ((taper * near)[:, None] @ vectors)[:, 0]
        t /= np.linalg.norm(t, axis=1, keepdims=True)
    share = (near * near * near * (taper > 0)).sum(axis=1) / (weights * weights * weights).sum(axis=1)
    return t, evenness, np.interp(evenness, _EVENNESS, (0, 1)) * np.interp(share, _SHARE, (0, 1))


@functools.cache
def _directions() -> np.ndarray:
    """The spiral is uneven where it meets its mirror image, so the lines push each other apart."""
    t = half_sphere(_LINES)
    for _ in range(40):
        cosines = t @ t.T
        t = t - 0.3 * (np.sign(cosines) * np.exp(100 * (cosines**2 - 1)) - np.eye(_LINES)) @ t
        t /= np.linalg.norm(t, axis=1, keepdims=True)
    return t.astype(np.float32)


@functools.cache
def _neighbours() -> tuple[np.ndarray, np.ndarray]:
    """For each line, the numbers of itself and the nearest others, and their vectors turned its way."""
    cosines = _directions() @ _directions().T
    numbers = np.argsort(-np.abs(cosines), axis=1)[:, :_NEIGHBOURS]
    return numbers, _directions()[numbers] * np.sign(np.take_along_axis(cosines, numbers, axis=1))[..., None]


@functools.lru_cache(4)
def _lines(sigmas: tuple[float, ...], followed: float) -> tuple[np.ndarray, np.ndarray, int]:
    """The offsets of the cells around a peak, and the matrix that takes their values to the mean along each line.

    The nearest cells come first. Last is the number of those that a halo reaches.
    """
    along = followed * np.outer([-1, 1], np.linspace(0.25, 1, _SAMPLES)).ravel()
    points = _directions()[:, None] * along[:, None] * sigmas
    corners, rests = np.divmod(points, 1)
    reach = np.abs(points).max(axis=(0, 1)).astype(int) + 2
    matrix = np.zeros((*(2 * reach + 1), _LINES), np.float32)
    # Linear interpolation between far planes would dim a line that leaves its plane, and so pull fibres flat.
    nodes = (-1, 0, 1, 2) if sigmas[0] < 1 else (0, 1), (0, 1), (0, 1)
    for corner in itertools.product(*nodes):
        cells = np.moveaxis(corners.astype(int) + corner + reach, -1, 0)
        lagrange = [(rests[..., k] - n) / (own - n) for k, own in enumerate(corner) for n in nodes[k] if n != own]
        np.add.at(matrix, (*cells, np.arange(_LINES)[:, None]), np.prod(lagrange, axis=0))
    used = matrix.any(axis=-1)
    offsets = np.argwhere(used) - reach
    is_far = np.linalg.norm(offsets / sigmas, axis=1) >= _HALO_REACH
    order = np.argsort(is_far, kind="stable")
    return offsets[order], matrix[used][order] / np.float32(len(along)), int(np.count_nonzero(~is_far))
