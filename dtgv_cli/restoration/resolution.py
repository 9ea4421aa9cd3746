"""The resolution along each axis, by the Fourier correlation of two images whose noise is independent.

"Before" correlates the two halves of the exposure. "After" correlates the restoration of each half with the other half
as it was recorded. Two restorations would also agree wherever the regulariser treats them alike, down to the pixel,
whereas a recorded half can confirm only what the microscope has passed.

The correlation is taken in a sector about each axis, and the resolution is the period at which it falls below 1/7.
"""

import numpy as np
import scipy

from dtgv_cli.arrays.fourier import tukey_window

_SHELLS = 32
_THRESHOLD = 1 / 7
# Shells are joined until they hold this many frequencies, since a few may fall below the threshold by chance.
_MIN_FREQUENCIES_PER_SHELL = 24
# The chance correlation of n frequencies is about 1/√n. At least one shell must exceed this multiple of that.
_MIN_Z_SCORE = 2.5
_SECTOR_HALF_ANGLE_DEG = 30
# This share of each side fades out, since both images have the same jump at their borders.
_TAPER_SHARE = 0.25
# A larger image is transformed in pieces of this side, by its number of axes.
_PIECE_SIDE_PIXELS = {2: 256, 3: 128}
_MAX_PIECES = 16
# The Laplacian costs a pixel at each end of an axis, so it leaves out shorter axes than this.
_MIN_FILTERED_SIDE_PIXELS = 8

Resolution = dict[str, list[float | None]]
"""Under "before" and "after", a length in pixels for each axis, or None where the images share nothing."""


def correlation_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each axis and shell: the cross power, the power of each image, and the number of frequencies.

    The sums of blocks and frames add up. NaN marks the pixels to ignore.
    """
    counts = [-(-side // _PIECE_SIDE_PIXELS[first.ndim]) for side in first.shape]
    sides = [side // count for side, count in zip(first.shape, counts, strict=True)]
    shape = [side - 2 * (side >= _MIN_FILTERED_SIDE_PIXELS) for side in sides]
    window = tukey_window(shape, _TAPER_SHARE)
    frequencies = np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))
    radius = np.sqrt(sum(k**2 for k in frequencies))
    shells = (2 * _SHELLS * radius + 0.5).astype(int)
    least_along = np.cos(np.radians(_SECTOR_HALF_ANGLE_DEG)) * radius
    sectors = [(np.abs(k) >= least_along) & (radius > 0) & (shells <= _SHELLS) for k in frequencies]
    sums = np.zeros((first.ndim, 4, _SHELLS + 1))
    places = list(np.ndindex(*counts))
    for place in places[:: -(-len(places) // _MAX_PIECES)]:
        piece = tuple(slice(at * side, (at + 1) * side) for at, side in zip(place, sides, strict=True))
        spectra = [scipy.fft.rfftn(window * _prewhitened(image[piece], shape)) for image in (first, second)]
        for of_axis, sector in zip(sums, sectors, strict=True):
            a, b = (spectrum[sector].astype(np.complex128) for spectrum in spectra)
            for total, power in zip(of_axis, ((a * b.conj()).real, abs(a) ** 2, abs(b) ** 2, None), strict=True):
                total += np.bincount(shells[sector], power, _SHELLS + 1)
    return sums


def resolution_of(sums: np.ndarray) -> Resolution:
    """From the `correlation_sums` before and after, one above the other."""
    return {name: list(map(_finest_period, own)) for name, own in zip(("before", "after"), sums, strict=True)}


def _prewhitened(piece: np.ndarray, shape: list[int]) -> np.ndarray:
    """The piece's Laplacian, cut to this shape.

    A filter does not change the correlation at any frequency. This one damps the strong low frequencies, which the
    window would spread over the whole spectrum of both images alike.
    """
    filtered = np.zeros_like(piece)
    for axis in np.flatnonzero(np.less(shape, piece.shape)):
        filtered += scipy.ndimage.correlate1d(piece, [1, -2, 1], axis)
    inner = tuple(slice((side - kept) // 2, (side + kept) // 2) for side, kept in zip(piece.shape, shape, strict=True))
    return np.nan_to_num(filtered[inner], nan=0, posinf=0, neginf=0)


def _finest_period(sums: np.ndarray) -> float | None:
    is_used = sums[1] * sums[2] > 0
    cross, first, second, counts = sums[:, is_used]
    if not counts.size:
        return None
    joined = np.unique((np.cumsum(counts) - counts) // _MIN_FREQUENCIES_PER_SHELL, return_inverse=True)[1]
    sizes = np.bincount(joined, counts)
    shells, correlation = (
        np.bincount(joined, counts * values) / sizes
        for values in (np.flatnonzero(is_used), cross / np.sqrt(first * second))
    )
    z_scores = correlation * np.sqrt(sizes)
    correlation = np.convolve(np.pad(correlation, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    end = int(np.argmax(np.append(correlation, 0) < _THRESHOLD))
    if z_scores[:end].max(initial=0) < _MIN_Z_SCORE:
        return None
    if end == len(correlation):
        return 2.0
    shell = np.interp(_THRESHOLD, correlation[[end, end - 1]], shells[[end, end - 1]])
    return round(2 * _SHELLS / max(float(shell), 0.5), 2)
