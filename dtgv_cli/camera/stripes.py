"""Offsets by column or by row, as the amplifiers of an sCMOS camera leave them.

Such an offset is the same along its whole column, and owes nothing to the next column's. So the profile across the
columns has a flat spectrum, which all strips of the image share. A fibre along the columns is shared too, but the
optics have smoothed it, so its spectrum falls. Only the flat part is taken for offsets.
"""

from dataclasses import dataclass

import numpy as np
import scipy

# The image is cut into so many strips, and needs this side in pixels.
_STRIPS = 4
_LEAST_SIDE = 32
# So many pixels of a column give its offset to a twentieth of their noise.
_MOST_LINES = 512
# The flat part must lie this many standard errors above zero.
_EVIDENCE = 5.0
# A power counts as higher than another from this ratio on. Below it, chance may be the cause.
_CLEARLY = 3.0
_SMOOTHED_BINS = 9
# The offsets' spread lies between these, in σ of a pixel's noise. Less does no harm, and more is no camera's doing.
_LEAST_SPREAD = 0.2
_MOST_SPREAD = 30.0
# This is the lower quartile of |a − b| for two normal values of standard deviation 1.
_QUARTILE_OF_STEPS = 0.4506


@dataclass(frozen=True)
class Stripes:
    """The offset of each row and of each column, in the image's units. Their mean is 0, so they hold no light."""

    rows: np.ndarray
    columns: np.ndarray

    def removed_from(self, image: np.ndarray, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        """A plane or a stack without the offsets, as floats. It may be a part, of these `rows` and `columns`."""
        real = np.result_type(image.dtype, np.float32)
        return image - self.rows[rows, None].astype(real) - self.columns[columns].astype(real)

    @property
    def kinds(self) -> str:
        return " and ".join(name for name, each in (("column", self.columns), ("row", self.rows)) if each.any())

    def __str__(self) -> str:
        found = (("column", self.columns), ("row", self.rows))
        return " and ".join(f"offsets by {name} (spread {each.std():.3g})" for name, each in found if each.any())


def find_stripes(image: np.ndarray) -> Stripes | None:
    """The offsets of a plane, or those that all planes of a stack share. NaN marks the pixels to ignore.

    Some evenly spread planes are enough for a long stack.
    """
    planes = image.reshape(-1, *image.shape[-2:])
    if min(planes.shape[1:]) < _LEAST_SIDE:
        return None
    if not (noise := _pixel_noise(planes)):
        return None
    down, along = (-(-side // _MOST_LINES) for side in planes.shape[1:])
    of_columns, of_rows = _mean(planes[:, ::down]), _mean(planes[:, :, ::along])
    # A robust mean of a column is thrown by the offsets of the rows, so those go first, and are then found again.
    rows = _column_offsets(of_rows.T, noise)
    columns = _column_offsets(of_columns - rows[::down, None], noise)
    if columns.any():
        rows = _column_offsets((of_rows - columns[::along]).T, noise)
    return Stripes(rows, columns) if rows.any() or columns.any() else None


def _mean(planes: np.ndarray) -> np.ndarray:
    total, count = np.zeros(planes.shape[1:]), np.zeros(planes.shape[1:], np.int32)
    for plane in planes:
        known = np.isfinite(plane)
        total += np.where(known, plane, 0)
        count += known
    return total / np.where(count, count, np.nan)


def _pixel_noise(planes: np.ndarray) -> float:
    """From a difference along both axes, which offsets by row or column do not reach."""
    rows = np.linspace(0, planes.shape[1] - 2, min(planes.shape[1] - 1, 64)).astype(int)
    some = planes[:: -(-len(planes) // 8)]
    with np.errstate(invalid="ignore"):
        steps = np.diff(some[:, rows + 1].astype(np.float64) - some[:, rows], axis=2)
    steps = np.abs(steps[np.isfinite(steps)])
    return float(np.median(steps)) / (2 * 0.6745) if steps.size else 0.0


def _column_offsets(plane: np.ndarray, noise: float) -> np.ndarray:
    """The Wiener estimate, or zeros if the columns show no offsets."""
    offsets = np.zeros(plane.shape[1])
    known = np.isfinite(plane)
    measured = known.sum(axis=0) >= _LEAST_SIDE
    if measured.sum() < _LEAST_SIDE:
        return offsets
    profiles = _strip_profiles(plane[:, measured]) / noise
    spectra = _cosine_spectra(profiles)
    common, chance = spectra.mean(axis=0), spectra.var(axis=0, ddof=1) / _STRIPS
    shared, half = common**2 - chance, len(common) // 2
    lower, upper = (float(part.mean()) for part in np.array_split(shared[half:], 2))
    flat, error = (lower + upper) / 2, float(chance[half:].mean()) * np.sqrt(3 / half)
    if not _EVIDENCE * error < flat < _MOST_SPREAD**2 or lower > _CLEARLY * upper:
        return offsets
    # Sharp edges along the columns have a flat spectrum too, but they leave most columns like their neighbours.
    steps = np.abs(np.diff(profiles.mean(axis=0)))
    if np.quantile(steps, 0.25) < _QUARTILE_OF_STEPS * np.sqrt(flat) / _CLEARLY:
        return offsets
    expected, found = (scipy.ndimage.uniform_filter1d(power, _SMOOTHED_BINS) for power in (flat + chance, common**2))
    gain = flat / np.where(found > _CLEARLY * expected, found, expected)
    gain[0] = 0
    offsets[measured] = noise * scipy.fft.idct(gain * common, norm="ortho")
    return offsets * (offsets[measured].std() > _LEAST_SPREAD * noise)


def _cosine_spectra(rows: np.ndarray) -> np.ndarray:
    """`scipy.fft.dct(rows, norm="ortho")`. Every image comes here, and that import costs a tenth of a small one."""
    n = rows.shape[1]
    mirrored = np.fft.rfft(np.hstack([rows, rows[:, ::-1]]))[:, :n]
    return (mirrored * np.exp(-0.5j * np.pi / n * np.arange(n))).real / np.sqrt(np.where(np.arange(n), 2 * n, 4 * n))


def _strip_profiles(plane: np.ndarray) -> np.ndarray:
    """For each strip of each column's known pixels, the mean of their middle half, which leaves out bright objects."""
    known = np.isfinite(plane)
    strip_of = (np.cumsum(known, axis=0, dtype=np.int32) - 1) * _STRIPS // known.sum(axis=0, dtype=np.int32)
    profiles = np.empty((_STRIPS, plane.shape[1]))
    for strip, profile in enumerate(profiles):
        own = known & (strip_of == strip)
        rows, count = own.any(axis=1), own.sum(axis=0)
        ranked = np.sort(np.where(own[rows], plane[rows], np.nan), axis=0)
        rank = np.arange(len(ranked))[:, None]
        profile[:] = ranked.mean(axis=0, where=(rank >= count // 4) & (rank < count - count // 4))
    return profiles
