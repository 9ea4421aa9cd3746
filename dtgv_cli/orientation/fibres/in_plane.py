"""Centre lines in a plane, where fibres cross all the time.

For each angle, the curvature across that angle is averaged along it. A fibre is a peak over both place and angle, so a
faint one is still found where a bright one crosses it.
"""

import numpy as np
import scipy

from dtgv_cli.orientation.fibres.grid import Grid, Pieces, second_difference

_ANGLES = 24
_STEP = np.pi / _ANGLES
# σ of the average along a fibre, over that of its profile.
_ALONG = 4.0
# A peak lies this many deviations above the noise.
_CLEAR = 3.5
# Noise alone seldom reaches this multiple of that.
_ALONE = 1.4
# A spot answers at every angle. A fibre's answer falls below this part within so many steps, to one side at least.
_FALL, _STEPS_ASIDE = 0.5, 4
# A piece counts in full from the second evenness on, and not below the first. It is judged over so many σ each way.
_EVENNESS, _SPAN = (0.58, 0.73), 8
_LOWER_QUARTILE = 0.3186
_FEWEST_CELLS = 3


def pieces_in_plane(image: np.ndarray, grid: Grid) -> Pieces:
    """Of bright fibres. NaN marks the pixels to ignore."""
    values, known = grid.smoothed(image)
    known &= min(known.shape) >= _FEWEST_CELLS
    curvatures = _curvatures(values, known, grid)
    scores = _scores(curvatures, grid)
    # Most places hold no fibre at most angles, so the small scores show the noise, even if it is not white.
    sample = np.abs(scores[:, ::3, ::3][:, known[::3, ::3]])
    least = max(_CLEAR * np.quantile(sample, 0.25) / _LOWER_QUARTILE if sample.size else 0, 1e-7)
    found = []
    for number, score in enumerate(scores):
        # A line is counted once in each column, or in each row if it is steep.
        along = int(abs(np.cos(number * _STEP)) / grid.steps[1] >= abs(np.sin(number * _STEP)) / grid.steps[0])
        cells = np.argwhere((score > least) & known)
        cells = cells[(cells[:, 1 - along] > 0) & (cells[:, 1 - along] < score.shape[1 - along] - 1)]
        for turn, side in ((0, -1), (0, 1), (-1, 0), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)):
            beside = cells + side * np.eye(2, dtype=int)[1 - along]
            cells = cells[score[*cells.T] >= scores[(number + turn) % _ANGLES][*beside.T]]
        before, peak, after, *aside = (
            scores[(number + turn) % _ANGLES][*cells.T] for turn in (-1, 0, 1, -_STEPS_ASIDE, _STEPS_ASIDE)
        )
        # To the power −2/3, a straight fibre's score is a parabola in the angle.
        before, after = (np.maximum(side / peak, 0.05) ** (-2 / 3) for side in (before, after))
        angle = _STEP * (number + 0.5 * (before - after) / np.maximum(before - 2 + after, 1e-9))
        t = np.column_stack([np.sin(angle), np.cos(angle)])
        lengths = grid.steps[along] / np.abs(t[:, along]) * (np.minimum(*aside) < _FALL * peak)
        evenness = _evenness(curvatures, known, grid, cells, t, peak)
        found.append(
            (
                cells,
                t,
                lengths * np.interp(evenness, _EVENNESS, (0, 1)),
                peak,
                evenness,
                peak > _ALONE * least,
                np.ones((len(t), 2)),
            )
        )
    return Pieces(*map(np.concatenate, zip(*found, strict=True)))


def _curvatures(values: np.ndarray, known: np.ndarray, grid: Grid) -> np.ndarray:
    """yy, xy and xx. They are cut off at the borders, and not the image, whose cut or mirrored fibres would be new."""
    dy, dx = grid.steps.tolist()
    slope = scipy.ndimage.correlate1d(values, [-0.5, 0, 0.5], 0, mode="nearest")
    twist = scipy.ndimage.correlate1d(slope, [-0.5, 0, 0.5], 1, mode="nearest")
    bends = second_difference(values, 0) / dy**2, twist / (dy * dx), second_difference(values, 1) / dx**2
    return -(_sigma(grid) ** 2) * np.array(bends) * known


def _sigma(grid: Grid) -> float:
    return float(np.max(grid.sigmas * grid.steps))


def _evenness(
    curvatures: np.ndarray, known: np.ndarray, grid: Grid, cells: np.ndarray, t: np.ndarray, peak: np.ndarray
) -> np.ndarray:
    """How much of its score each line has all along. A row of spots, or of fibres that cross it, has little."""
    along = _sigma(grid) * np.linspace(-_SPAN, _SPAN, 12)
    places = np.rint(cells[:, None] + (t / grid.steps)[:, None] * along[:, None]).astype(int)
    y, x = np.moveaxis(places.clip(0, np.subtract(known.shape, 1)), -1, 0)
    is_seen = known[y, x] & (y == places[..., 0]) & (x == places[..., 1])
    (yy, xy, xx), sin, cos = curvatures[:, y, x], t[:, :1], t[:, 1:]
    across = (cos**2 * yy - 2 * sin * cos * xy + sin**2 * xx) / peak[:, None]
    return (across.clip(0, 1) * is_seen).sum(axis=1) / np.maximum(is_seen.sum(axis=1), 1)


def _scores(curvatures: np.ndarray, grid: Grid) -> np.ndarray:
    (dy, dx), sigma = grid.steps.tolist(), _sigma(grid)
    shape = [scipy.fft.next_fast_len(side, True) for side in np.add(curvatures.shape[1:], grid.reach).tolist()]
    yy, xy, xx = scipy.fft.rfft2(curvatures, shape)
    ky = 2 * np.pi * scipy.fft.fftfreq(shape[0], dy).astype(np.float32)[:, None]
    kx = 2 * np.pi * scipy.fft.rfftfreq(shape[1], dx).astype(np.float32)
    scores = np.empty((_ANGLES, *curvatures.shape[1:]), np.float32)
    for number, score in enumerate(scores):
        sin, cos = float(np.sin(number * _STEP)), float(np.cos(number * _STEP))
        # The floor keeps slow subnormal numbers out.
        line = np.exp(np.maximum(-0.5 * (_ALONG * sigma) ** 2 * (sin * ky + cos * kx) ** 2, -30))
        across = cos**2 * yy - 2 * sin * cos * xy + sin**2 * xx
        score[:] = scipy.fft.irfft2(across * line, shape)[: len(score), : score.shape[1]]
    return scores
