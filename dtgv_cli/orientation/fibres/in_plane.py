"""Centre lines in a plane, where fibres cross all the time.

For each angle, the curvature across that angle is averaged along it. A fibre is a peak over both place and angle, so a
faint one is still found where a bright one crosses it.
"""

import numpy as np
import scipy

from dtgv_cli.orientation.fibres.grid import Grid, Pieces, second_difference

_ANGLES = 24
_ANGLE_STEP_RADIANS = np.pi / _ANGLES
# The average along a fibre has this multiple of the σ of its profile.
_ALONG_SIGMAS = 4.0
_MIN_PEAK_NOISE_SIGMAS = 3.5
# A peak counts as isolated above this multiple of that threshold, which noise alone seldom reaches.
_ISOLATED_OVER_THRESHOLD = 1.4
# A spot scores alike at every angle. A fibre's score falls below this share within so many steps, to one side at least.
_MAX_SCORE_SHARE_ASIDE = 0.5
_STEPS_ASIDE = 4
# A piece's weight rises from 0 to 1 over this range of its continuity, which is judged over so many σ each way.
_CONTINUITY_RAMP = (0.58, 0.73)
_CONTINUITY_SPAN_SIGMAS = 8
# This is the lower quartile of |x| for a standard normal x.
_NORMAL_LOWER_QUARTILE = 0.3186
_MIN_SIDE_CELLS = 3


def pieces_in_plane(image: np.ndarray, grid: Grid) -> Pieces:
    """The pieces of bright fibres. NaN marks the pixels to ignore."""
    values, known = grid.smoothed(image)
    known &= min(known.shape) >= _MIN_SIDE_CELLS
    curvatures = _curvatures(values, known, grid)
    scores = _scores(curvatures, grid)
    # Most places hold no fibre at most angles, so the small scores show the noise, even if it is not white.
    sample = np.abs(scores[:, ::3, ::3][:, known[::3, ::3]])
    least = max(_MIN_PEAK_NOISE_SIGMAS * np.quantile(sample, 0.25) / _NORMAL_LOWER_QUARTILE if sample.size else 0, 1e-7)
    found = []
    for number, score in enumerate(scores):
        # A line is counted once in each column, or in each row if it is steep.
        along = int(
            abs(np.cos(number * _ANGLE_STEP_RADIANS)) / grid.steps[1]
            >= abs(np.sin(number * _ANGLE_STEP_RADIANS)) / grid.steps[0]
        )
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
        angle = _ANGLE_STEP_RADIANS * (number + 0.5 * (before - after) / np.maximum(before - 2 + after, 1e-9))
        t = np.column_stack([np.sin(angle), np.cos(angle)])
        lengths = grid.steps[along] / np.abs(t[:, along]) * (np.minimum(*aside) < _MAX_SCORE_SHARE_ASIDE * peak)
        continuity = _continuity(curvatures, known, grid, cells, t, peak)
        found.append(
            (
                cells,
                t,
                lengths * np.interp(continuity, _CONTINUITY_RAMP, (0, 1)),
                peak,
                continuity,
                peak > _ISOLATED_OVER_THRESHOLD * least,
                np.ones((len(t), 2)),
            )
        )
    return Pieces(*map(np.concatenate, zip(*found, strict=True)))


def _curvatures(values: np.ndarray, known: np.ndarray, grid: Grid) -> np.ndarray:
    """The negative Hessian, as yy, xy and xx. It is 0 outside, since padding the image would make new fibres."""
    dy, dx = grid.steps.tolist()
    slope = scipy.ndimage.correlate1d(values, [-0.5, 0, 0.5], 0, mode="nearest")
    twist = scipy.ndimage.correlate1d(slope, [-0.5, 0, 0.5], 1, mode="nearest")
    bends = second_difference(values, 0) / dy**2, twist / (dy * dx), second_difference(values, 1) / dx**2
    return -(_sigma(grid) ** 2) * np.array(bends) * known


def _sigma(grid: Grid) -> float:
    return float(np.max(grid.sigmas * grid.steps))


def _continuity(
    curvatures: np.ndarray, known: np.ndarray, grid: Grid, cells: np.ndarray, t: np.ndarray, peak: np.ndarray
) -> np.ndarray:
    """How much of its score each line has all along. A row of spots, or of fibres that cross it, has little."""
    along = _sigma(grid) * np.linspace(-_CONTINUITY_SPAN_SIGMAS, _CONTINUITY_SPAN_SIGMAS, 12)
    places = np.rint(cells[:, None] + (t / grid.steps)[:, None] * along[:, None]).astype(int)
    y, x = np.moveaxis(places.clip(0, np.subtract(known.shape, 1)), -1, 0)
    is_measured = known[y, x] & (y == places[..., 0]) & (x == places[..., 1])
    (yy, xy, xx), sin, cos = curvatures[:, y, x], t[:, :1], t[:, 1:]
    across = (cos**2 * yy - 2 * sin * cos * xy + sin**2 * xx) / peak[:, None]
    return (across.clip(0, 1) * is_measured).sum(axis=1) / np.maximum(is_measured.sum(axis=1), 1)


def _scores(curvatures: np.ndarray, grid: Grid) -> np.ndarray:
    (dy, dx), sigma = grid.steps.tolist(), _sigma(grid)
    shape = [scipy.fft.next_fast_len(side, True) for side in np.add(curvatures.shape[1:], grid.reach).tolist()]
    yy, xy, xx = scipy.fft.rfft2(curvatures, shape)
    ky = 2 * np.pi * scipy.fft.fftfreq(shape[0], dy).astype(np.float32)[:, None]
    kx = 2 * np.pi * scipy.fft.rfftfreq(shape[1], dx).astype(np.float32)
    scores = np.empty((_ANGLES, *curvatures.shape[1:]), np.float32)
    for number, score in enumerate(scores):
        sin, cos = float(np.sin(number * _ANGLE_STEP_RADIANS)), float(np.cos(number * _ANGLE_STEP_RADIANS))
        # The floor keeps slow subnormal numbers out.
        line = np.exp(np.maximum(-0.5 * (_ALONG_SIGMAS * sigma) ** 2 * (sin * ky + cos * kx) ** 2, -30))
        across = cos**2 * yy - 2 * sin * cos * xy + sin**2 * xx
        score[:] = scipy.fft.irfft2(across * line, shape)[: len(score), : score.shape[1]]
    return scores
