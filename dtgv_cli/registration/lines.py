"""Faults of a scanner's lines: an offset between the odd and the even rows, and stray light at the ends of the rows.

The optics make each row much like its neighbours, so those predict it. Both faults are read from what that prediction
leaves over. Every image comes here, so this module needs nothing of SciPy, which is slow to import.
"""

import math
from collections.abc import Iterable

import numpy as np

from dtgv_cli.arrays.fourier import fast_length, tukey_window

# The evidence comes from strips of so many rows, which begin on an even row and overlap by half.
_STRIP_ROWS = 17
_LEAST_STRIPS = 3
_LEAST_WIDTH_PIXELS = 24
# The busiest strips are used, with about so many pixels in all, but at least so many of them.
_BUDGET_PIXELS = 2**16
_LEAST_CHOSEN_STRIPS = 12
_MOST_OFFSET_PIXELS = 24
# Rows are compared after a Gaussian of this σ in pixels, at this share of their width from each end.
_SMOOTHING_SIGMA = 1.0
_TAPER = 0.2
# A smaller offset than this, in pixels, is left alone.
_LEAST_OFFSET_PIXELS = 0.2
_LEAST_Z_SCORE = 3.5
# At the offset, the rows must correlate by so many σ of what noise does.
_LEAST_CORRELATION_SIGMAS = 8.0
# Stray light is sought in bins of so many columns, in at most this share of the width at each end.
_BIN_COLUMNS = 3
_MOST_MARGIN = 0.25
# A difference of this order across the rows leaves next to nothing of a specimen.
_ORDER = 6
# A margin's rows differ from their neighbours so many times more than usual, and it ends at the second factor.
_EXCESS_IN_MARGIN = 4.0
_EXCESS_AT_ITS_END = 1.5


def find_line_faults(planes: Iterable[np.ndarray]) -> tuple[float, tuple[int, int]]:
    """How far the odd rows lie to the right of the even ones, and how many columns are spoilt at the left and right.

    The planes are of one width, with NaN for the pixels to ignore.
    """
    strips = _busiest_strips(planes)
    if len(strips) < _LEAST_STRIPS or strips.shape[2] < _LEAST_WIDTH_PIXELS:
        return 0.0, (0, 0)
    # The square root makes photon noise even, so that a few bright pixels do not decide.
    strips -= np.quantile(strips[:, ::4, ::4], 0.01)
    roots = np.sqrt(np.maximum(strips, 0) + np.abs(np.diff(strips[:, ::4], axis=2)).mean())
    left, right = _margins(roots, offset := _row_offset(roots))
    return _row_offset(roots[..., left : roots.shape[2] - right]) if left or right else offset, (left, right)


def moved_back(planes: np.ndarray, even: float, odd: float) -> np.ndarray:
    """With the even and the odd rows moved so many pixels to the left. A phase ramp does that, and blurs nothing."""
    width, moved = planes.shape[-1], np.empty(planes.shape, np.float32)
    spectra = np.fft.rfft(np.concatenate([planes, planes[..., ::-1]], axis=-1))
    for parity, shift in enumerate((even, odd)):
        ramp = np.exp(2j * np.pi * shift * np.fft.rfftfreq(2 * width))
        moved[..., parity::2, :] = np.fft.irfft(spectra[..., parity::2, :] * ramp)[..., :width]
    return moved


def _busiest_strips(planes: Iterable[np.ndarray]) -> np.ndarray:
    """[strip, row, column]. A pixel that is missing takes the level of its strip."""
    strips, contrasts = list[np.ndarray](), list[float]()
    for plane in planes:
        if len(plane) >= _STRIP_ROWS:
            own = np.lib.stride_tricks.sliding_window_view(plane, _STRIP_ROWS, axis=0)[:: _STRIP_ROWS // 2]
            strips += list(own.swapaxes(1, 2))
            middles = own[..., _STRIP_ROWS // 2].astype(np.float32)
            known = np.isfinite(middles)
            contrasts += (np.where(known, middles, middles[known].sum() / max(known.sum(), 1)).std(axis=1)).tolist()
    count = max(_BUDGET_PIXELS // strips[0].size, _LEAST_CHOSEN_STRIPS) if strips else 0
    chosen = [strips[n].astype(np.float32) for n in np.argsort(contrasts, kind="stable")[::-1][:count] if contrasts[n]]
    for strip in chosen:
        if not (known := np.isfinite(strip)).all():
            strip[~known] = np.median(strip[known]) if known.any() else 0
    return np.array(chosen, np.float32)


def _row_offset(strips: np.ndarray) -> float:
    """0 unless it is clear."""
    offset, is_clear = _peak(strips)
    # The window pulls the peak towards 0 by a few percent of its distance, so the rest is measured again.
    return round(offset + _peak(moved_back(strips, -offset / 2, offset / 2))[0], 2) if is_clear else 0.0


def _peak(strips: np.ndarray) -> tuple[float, bool]:
    """The peak of the cross-correlation of each odd row with the even ones beside it, and whether it is clear.

    A slanted fibre lies as far to the left in one of those as to the right in the other, and so moves no peak.
    """
    width, window = strips.shape[2], tukey_window(strips.shape[2:], _TAPER)
    length = fast_length(width)
    spectra = np.fft.rfft((strips - (strips @ window / window.sum())[..., None]) * window, length)
    k = 2 * np.pi * np.fft.rfftfreq(length)
    pairs = spectra[:, 1::2] * spectra[:, :-1:2].conj(), spectra[:, 1::2] * spectra[:, 2::2].conj()
    weights = tukey_window((_STRIP_ROWS - 1,), 0.5)
    cross = (weights[::2] @ pairs[0] + weights[1::2] @ pairs[1]) * np.exp(-((_SMOOTHING_SIGMA * k) ** 2))

    def correlations(offset: float) -> np.ndarray:
        return (cross @ np.exp(1j * k * offset)).real

    reach, total = min(_MOST_OFFSET_PIXELS, width // 4), cross.sum(axis=0)
    offset = float(np.fft.irfft(total, length)[np.arange(-reach, reach + 1)].argmax() - reach)
    for step in (0.1, 0.01):
        tried = offset + step * np.arange(-7, 8)
        offset = float(tried[(np.exp(1j * np.outer(tried, k)) @ total).real.argmax()])
    if not _LEAST_OFFSET_PIXELS <= abs(offset) < reach:
        return offset, False
    # The best of many offsets correlates a little even in noise.
    power = float(np.sum(weights[1::2] @ np.abs(spectra[:, 1::2]) ** 2 * np.exp(-((_SMOOTHING_SIGMA * k) ** 2))))
    cells = strips.size / 2 / (2 * math.sqrt(math.pi) * _SMOOTHING_SIGMA)
    if correlations(offset).sum() * math.sqrt(cells) < _LEAST_CORRELATION_SIGMAS * 2 * power:
        return offset, False
    # It must also beat its mirror image, which a pattern that is too fine for the rows would suit as well.
    at_peak = correlations(offset)
    z_score = min(_z_score(at_peak - correlations(rival), at_peak) for rival in (0.0, -offset))
    return offset, z_score > _LEAST_Z_SCORE


def _z_score(gains: np.ndarray, sizes: np.ndarray) -> float:
    """Of the sum of the strips' gains, by the jackknife. Each is expected to gain in proportion to its size."""
    shares = np.abs(sizes) / np.abs(sizes).sum()
    error = float(np.linalg.norm((gains - shares * gains.sum()) / np.maximum(1 - shares, 1e-6)))
    return float(gains.sum()) / error if error else 0.0


def _margins(strips: np.ndarray, offset: float) -> tuple[int, int]:
    """Light that changes from row to row is rough across the rows and smooth along them, as no image of a specimen is.

    Medians over the rows keep a sharp fibre along some of them from counting.
    """
    width, unseen = strips.shape[2], math.ceil(abs(offset) / 2)
    lines = moved_back(strips, -offset / 2, offset / 2)[..., unseen:-unseen] if offset else strips

    def length(lines: np.ndarray) -> int:
        bins = lines[..., : int(_MOST_MARGIN * width) // _BIN_COLUMNS * _BIN_COLUMNS * 2]
        bins = bins.reshape(*lines.shape[:2], -1, _BIN_COLUMNS)
        first, middle, last = np.moveaxis(np.diff(bins, _ORDER, axis=1), 3, 0)
        # White noise is as strong in the mean of three pixels as in their curvature.
        parts = (first + middle + last) / math.sqrt(3), (first - 2 * middle + last) / math.sqrt(6)
        rough, noise = (np.median(np.abs(one).reshape(-1, one.shape[2]), axis=0) for one in parts)
        if not noise.all():
            return 0
        ratios = rough / noise
        inner = len(ratios) // 2
        excess = ratios[:inner] / max(float(np.median(ratios[inner:])), 1.0)
        end = int(np.argmax(np.append(excess, 0) < _EXCESS_AT_ITS_END))
        return unseen + end * _BIN_COLUMNS if excess[0] > _EXCESS_IN_MARGIN else 0

    return length(lines), length(lines[..., ::-1])
