"""The resolution along each axis: the finest period at which two independent halves of an image still agree.

Their Fourier correlation is taken in a cone about each axis, and ends where it falls below 1/7.
"""

import numpy as np
import scipy

from dtgv_cli.arrays.fourier import tukey_window

_SHELLS = 32
_THRESHOLD = 1 / 7
# Shells are joined until they hold so many frequencies, since a few may fall below the threshold by chance.
_LEAST_FREQUENCIES = 24
# cos² of the cone's half angle, which is 30°.
_CONE = 0.75
# The share of each side that fades out, since both halves would agree on the borders.
_TAPER = 0.25
# Of a larger image, so many pixels at a time are transformed along each axis.
_PIECE_SIDE, _MOST_PIECES = {2: 256, 3: 128}, 16

Resolution = dict[str, list[float | None]]
"""Under "before" and "after", a length in pixels for each axis, or None where the halves share nothing."""


def correlation_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each axis and shell: the cross power, the power of each half, and the number of frequencies.

    Those of blocks and frames add up.
    """
    counts = [-(-side // _PIECE_SIDE[first.ndim]) for side in first.shape]
    shape = [side // count for side, count in zip(first.shape, counts, strict=True)]
    window = tukey_window(shape, _TAPER)
    frequencies = np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))
    radius = np.sqrt(sum(k**2 for k in frequencies))
    shells = (2 * _SHELLS * radius + 0.5).astype(int)
    cones = [(k**2 >= _CONE * radius**2) & (radius > 0) & (shells <= _SHELLS) for k in frequencies]
    sums = np.zeros((first.ndim, 4, _SHELLS + 1))
    places = list(np.ndindex(*counts))
    for place in places[:: -(-len(places) // _MOST_PIECES)]:
        piece = tuple(slice(at * side, (at + 1) * side) for at, side in zip(place, shape, strict=True))
        spectra = [scipy.fft.rfftn(_centred(half[piece], window)) for half in (first, second)]
        for of_axis, cone in zip(sums, cones, strict=True):
            a, b = (spectrum[cone].astype(np.complex128) for spectrum in spectra)
            for total, power in zip(of_axis, ((a * b.conj()).real, abs(a) ** 2, abs(b) ** 2, None), strict=True):
                total += np.bincount(shells[cone], power, _SHELLS + 1)
    return sums


def resolution_of(sums: np.ndarray) -> Resolution:
    """From the `correlation_sums` before and after, one above the other."""
    return {name: list(map(_finest_period, own)) for name, own in zip(("before", "after"), sums, strict=True)}


def _finest_period(sums: np.ndarray) -> float | None:
    cross, first, second, counts = sums[:, sums[1] * sums[2] > 0]
    if not counts.size:
        return None
    joined = np.unique((np.cumsum(counts) - counts) // _LEAST_FREQUENCIES, return_inverse=True)[1]
    shells, correlation = (
        np.bincount(joined, counts * values) / np.bincount(joined, counts)
        for values in (np.flatnonzero(sums[1] * sums[2] > 0), cross / np.sqrt(first * second))
    )
    correlation = np.convolve(np.pad(correlation, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    if (correlation >= _THRESHOLD).all():
        return 2.0
    if not (end := int(np.argmax(correlation < _THRESHOLD))):
        return None
    shell = np.interp(_THRESHOLD, correlation[[end, end - 1]], shells[[end, end - 1]])
    return round(2 * _SHELLS / max(float(shell), 0.5), 2)


def _centred(piece: np.ndarray, window: np.ndarray) -> np.ndarray:
    return (piece - np.float32(np.sum(piece * window, dtype=np.float64) / window.sum())) * window
