"""Centre lines in a volume.

A fibre is a peak in each slice that it passes through, so counting peaks measures length. Its direction is that of the
line through the peak on which the contrast stays most like the peak's. So a bright neighbour does not turn a faint one.
"""

import functools
import itertools

import numpy as np

from dtgv_cli.orientation.fibres.grid import Grid, Pieces, second_difference

_MIN_PEAK_NOISE_SIGMAS = 3.0
# Noise has as many troughs as ridges, and fibres do not. A sample of this share of the troughs is enough to count them.
_TRIED_TROUGH_SHARE = 0.25
# So many lines through a peak are scored, and the best is refined among its nearest neighbours.
_LINES = 200
_NEIGHBOUR_LINES = 30
_SAMPLES_PER_SIDE = 7
# Along a line, a place scores 1 if it has the peak's contrast. A darker or a brighter place scores at least this.
_MIN_SCORE_IF_DARKER = -0.5
_MIN_SCORE_IF_BRIGHTER = 0.4
# The best lines are averaged with softmax weights of this temperature, within this cosine of their mean.
_SOFTMAX_TEMPERATURE = 0.15
_MIN_NEIGHBOUR_COSINE = 0.9
# A piece's weight rises from 0 to 1 over this range of its best line's score. That leaves out spots.
_CONTINUITY_RAMP = (0.3, 0.5)
# It also rises over this range of that line's share among all good lines. That leaves out sheets.
_DOMINANCE_RAMP = (0.35, 0.6)
# A peak may be a halo if something with this multiple of its contrast lies within so many σ.
_HALO_CONTRAST_RATIO = 1.3
_HALO_RADIUS_SIGMAS = 3.5
# A fibre with this multiple of a faint one's contrast hides it, in this multiple of its own core's volume. The visible
# pieces of the faint fibre are weighted up to stand for the hidden ones.
_HIDING_CONTRAST_RATIO = 1.6
_HIDDEN_VOLUME_RATIO = 14
_PEAKS_PER_BATCH = 256


def pieces_in_volume(image: np.ndarray, grid: Grid, noise: float, inner: tuple[slice, ...], most: float) -> Pieces:
    """The pieces of bright fibres in the `inner` cells. NaN marks the voxels to ignore, and `noise` is a voxel's σ.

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

    least = max(_MIN_PEAK_NOISE_SIGMAS * noise * grid.noise_gain(grid.sigmas**2), 1e-6)
    cells = np.argwhere(np.abs(contrast[inner]) > least) + [part.start for part in inner]
    chance = np.where(contrast[*cells.T] > 0, 1, _TRIED_TROUGH_SHARE)
    draw = np.random.default_rng(0).random(len(cells)) / chance
    cells, chance, draw = (each[draw < 1] for each in (cells, chance, draw))
    counts = _peaks(padded.ravel(), (cells + rim) @ strides, strides)
    part = min(most / (int(counts.any(axis=1).sum()) or 1), 1)
    taken = counts.any(axis=1) & (draw < part)
    cells, counts = cells[taken], counts[taken] / (part * chance[taken, None])
    peaks = contrast[*cells.T]

    t, continuity, confidence = np.empty((len(cells), 3)), np.empty(len(cells)), np.empty(len(cells))
    is_isolated, steps = np.empty(len(cells), bool), offsets @ strides
    for first in range(0, len(cells), _PEAKS_PER_BATCH):
        rows = slice(first, first + _PEAKS_PER_BATCH)
        around = padded.take(((cells[rows] + rim) @ strides)[:, None] + steps) / peaks[rows, None]
        t[rows], continuity[rows], confidence[rows] = _best_lines(around, lines)
        confidence[rows] *= 1 + _HIDDEN_VOLUME_RATIO * np.count_nonzero(around > _HIDING_CONTRAST_RATIO, axis=1) / len(
            steps
        )
        is_isolated[rows] = ~(np.abs(around[:, :halo]) > _HALO_CONTRAST_RATIO).any(axis=1)

    # A line passes through the slices across all three axes. Those that it meets most squarely count most.
    shares = t**4 / (t**4).sum(axis=1, keepdims=True)
    physical = t * grid.sigmas * grid.steps
    size = np.linalg.norm(physical, axis=1, keepdims=True)
    lengths = confidence * (counts * shares * size / np.maximum(np.abs(t) * grid.sigmas, 1e-9)).sum(axis=1)
    # A round fibre that lies flat has half of its curvature along z.
    curvature_in_z = np.column_stack([of_z[*cells.T] / peaks, (1 - t[:, 0] ** 2) / 2])
    return Pieces(cells, physical / size, lengths, peaks, continuity, is_isolated, curvature_in_z)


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
    """Each peak's direction, continuity and confidence, from the contrast around it relative to its own."""
    is_gap = np.isnan(around)
    likeness = np.maximum(np.minimum(around, np.maximum(2 - around, _MIN_SCORE_IF_BRIGHTER)), _MIN_SCORE_IF_DARKER)
    np.copyto(likeness, 0, where=is_gap)
    scores, cut = likeness @ lines, is_gap.any(axis=1)
    # A line's score is the mean over its measured part. The floor keeps a mostly hidden line from winning by chance.
    scores[cut] /= np.maximum(1 - is_gap[cut].astype(np.float32) @ lines, 0.4)
    best, continuity = scores.argmax(axis=1), scores.max(axis=1)
    weights = np.exp((scores - continuity[:, None]) / _SOFTMAX_TEMPERATURE)
    numbers, vectors = (each[best] for each in _neighbours())
    near, t = np.take_along_axis(weights, numbers, axis=1), vectors[:, 0]
    # The lines lie 10° apart, and their mean finds the angle between them.
    for _ in range(3):
        taper = np.maximum((vectors @ t[..., None])[..., 0] - _MIN_NEIGHBOUR_COSINE, 0)
        t = ((taper * near)[:, None] @ vectors)[:, 0]
        t /= np.linalg.norm(t, axis=1, keepdims=True)
    share = (near * near * near * (taper > 0)).sum(axis=1) / (weights * weights * weights).sum(axis=1)
    return t, continuity, np.interp(continuity, _CONTINUITY_RAMP, (0, 1)) * np.interp(share, _DOMINANCE_RAMP, (0, 1))


@functools.cache
def _directions() -> np.ndarray:
    """Evenly spread lines. The spiral is uneven where it meets its mirror image, so they are relaxed by repulsion."""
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
    numbers = np.argsort(-np.abs(cosines), axis=1)[:, :_NEIGHBOUR_LINES]
    return numbers, _directions()[numbers] * np.sign(np.take_along_axis(cosines, numbers, axis=1))[..., None]


@functools.lru_cache(4)
def _lines(sigmas: tuple[float, ...], followed: float) -> tuple[np.ndarray, np.ndarray, int]:
    """The offsets of the cells around a peak, and the matrix that takes their values to the mean along each line.

    The nearest cells come first. Last is the number of those that a halo reaches.
    """
    along = followed * np.outer([-1, 1], np.linspace(0.25, 1, _SAMPLES_PER_SIDE)).ravel()
    points = _directions()[:, None] * along[:, None] * sigmas
    corners, rests = np.divmod(points, 1)
    reach = np.abs(points).max(axis=(0, 1)).astype(int) + 2
    matrix = np.zeros((*(2 * reach + 1), _LINES), np.float32)
    # Far planes are interpolated by a cubic, since a linear interpolant would dim steep lines, and so pull fibres flat.
    nodes = (-1, 0, 1, 2) if sigmas[0] < 1 else (0, 1), (0, 1), (0, 1)
    for corner in itertools.product(*nodes):
        cells = np.moveaxis(corners.astype(int) + corner + reach, -1, 0)
        lagrange = [(rests[..., k] - n) / (own - n) for k, own in enumerate(corner) for n in nodes[k] if n != own]
        np.add.at(matrix, (*cells, np.arange(_LINES)[:, None]), np.prod(lagrange, axis=0))
    used = matrix.any(axis=-1)
    offsets = np.argwhere(used) - reach
    is_far = np.linalg.norm(offsets / sigmas, axis=1) >= _HALO_RADIUS_SIGMAS
    order = np.argsort(is_far, kind="stable")
    return offsets[order], matrix[used][order] / np.float32(len(along)), int(np.count_nonzero(~is_far))
