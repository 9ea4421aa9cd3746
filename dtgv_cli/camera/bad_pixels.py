"""Finds the pixels that are no true measurements: never measured, saturated or hot. No test needs the gain.

Each function takes a plane or a volume.
"""

import math

import numpy as np
import scipy

from dtgv_cli.arrays.bands import Band, map_bands
from dtgv_cli.arrays.threads import map_threads

_SAMPLE_ROWS = 128

# A fill shows as a run of equal pixels this long. Away from the border it must also hold a square this wide.
_RUN = 16
_SQUARE = 5
# A region is judged by so many rings of pixels around it.
_RINGS = 5
# As a chance gap between photons, a region must have a probability whose negative logarithm is above this.
_LEAST_SURPRISE = 60

# At least this share of the pixels must lie at the top level to count as saturated.
_SATURATED_SHARE = 1e-4
FULL_SCALES = tuple(2**bits - 1 for bits in (8, 10, 12, 14, 16))

# A hot pixel lies above its neighbours by this factor on what the PSF allows, and by so many standard deviations.
_PEAK_FACTOR = 3.0
_DEVIATIONS = 10.0
# Without blur any peak is possible, so this stands in for the PSF's.
_STEEPEST_PSF = 3.0
_OFFSETS = np.argwhere(np.ones((5, 5))) - 2
_NEIGHBOURS, _RING = (_OFFSETS[np.abs(_OFFSETS).max(axis=1) == distance] for distance in (1, 2))


def find_no_data(image: np.ndarray, setting: str | float) -> np.ndarray | None:
    """A mask of the pixels that were never measured, or None. A number marks every pixel of that value.

    "auto" looks for regions of one value that cut the noisy image off abruptly, and adds the rim that interpolation
    mixed with them. A true dark background differs: the light fades into it, and single photons dot its edge.
    """
    if setting == "none":
        return None
    if not isinstance(setting, str):
        mask = image == setting
        return mask if mask.any() else None
    values = _fill_values(image)
    if not values:
        return None
    mask = np.zeros(image.shape, bool)
    for value in values:
        _mark_slices(image, value, mask)
        # A patch at the top of the range is saturated.
        if value < np.fmax.reduce(image, axis=None):
            for plane in np.ndindex(image.shape[:-2]):
                _mark_regions(image[plane], value, mask[plane])
    return mask if mask.any() else None


def _fill_values(image: np.ndarray) -> list[float]:
    """The two values that most often repeat along a sample of lines, which includes the borders."""
    runs = []
    for turned in (image, image.swapaxes(-1, -2)):
        height, width = turned.shape[-2:]
        count = min(height, max(_SAMPLE_ROWS * height * width // image.size, 8))
        lines = turned[..., np.linspace(0, height - 1, count).astype(int), : width // _RUN * _RUN].reshape(-1, _RUN)
        runs.append(lines[(lines == lines[:, :1]).all(axis=1), 0])
    values, counts = np.unique(np.concatenate(runs), return_counts=True)
    return [float(value) for value in values[np.argsort(-counts)[:2]] if np.isfinite(value)]


def _mark_slices(image: np.ndarray, value: float, mask: np.ndarray) -> None:
    """Whole planes, rows and columns. These are found even in dim light, and where they touch a true dark region."""
    equal = image == value
    for axis in range(image.ndim):
        slices, marks = np.moveaxis(image, axis, 0), np.moveaxis(mask, axis, 0)
        blank = np.moveaxis(equal, axis, 0).all(axis=tuple(range(1, image.ndim)))
        for start, stop in np.flatnonzero(np.diff(blank, prepend=False, append=False)).reshape(-1, 2):
            for side in (np.arange(start - 1, -1, -1), np.arange(stop, len(blank))):
                side = side[~blank[side]][:_RINGS]
                rings = [ring[np.isfinite(ring)] for ring in slices[side]]
                if not rings or np.count_nonzero(rings[min(1, len(rings) - 1)] != value) < _RUN:
                    continue
                if (rim := _rim_width(rings, value)) is not None:
                    marks[start:stop] = marks[side[:rim]] = True


def _mark_regions(plane: np.ndarray, value: float, mask: np.ndarray) -> None:
    equal = (plane == value) & ~mask
    if min(plane.shape) < _SQUARE or not equal.any():
        return
    core = _grow(~_grow(~equal, _SQUARE // 2), _SQUARE // 2)
    # The wedge that a slight rotation leaves is thin, and lies along the border.
    for border in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
        core[border] |= scipy.ndimage.binary_opening(equal[border], np.ones(_RUN, bool))
    if not core.any():
        return
    distance, near = np.zeros(plane.shape, np.uint8), core
    for _ in range(_RINGS):
        distance += ~near
        near = _grow(near, 1)
    labels, _ = scipy.ndimage.label(near)
    sizes = np.bincount(labels[core])
    for label, box in enumerate(scipy.ndimage.find_objects(labels), 1):
        if sizes[label] < _RUN:
            continue
        own, pixels = labels[box] == label, plane[box]
        usable = own & ~mask[box] & np.isfinite(pixels)
        rings = [pixels[usable & (distance[box] == k + 1)] for k in range(_RINGS)]
        if min(ring.size for ring in rings) < _SQUARE:
            continue
        chance = max(float(np.mean(np.concatenate(rings[1:3]) == value)), 0.01)
        if chance > 0.3 or -sizes[label] * math.log(chance) < _LEAST_SURPRISE:
            continue
        if (rim := _rim_width(rings, value)) is None:
            continue
        region = np.zeros(plane.shape, bool)
        region[box] = own & core[box]
        if rim and _is_dark_ground(region):
            continue
        if chance < 0.1:
            # The region grows into the corners that the square does not fit.
            region[box] = scipy.ndimage.binary_propagation(region[box], np.ones((3, 3), bool), own & equal[box])
        mask |= _with_rim(region, rim)


def _is_dark_ground(region: np.ndarray) -> bool:
    """Resampling leaves the picture in one large piece. Several, or a small island, are objects with soft edges."""
    rest = ~_grow(region, 2)
    is_island = rest.mean() < 0.4 and rest[1:-1, 1:-1].sum() == rest.sum()
    return bool(is_island or scipy.ndimage.label(rest)[1] > 2)


def _with_rim(region: np.ndarray, rim: int) -> np.ndarray:
    """Past the tip of a thin wedge, the rim runs on along the border for one more step of the wedge's stairs."""
    grown = _grow(region, rim)
    if rim:
        for turned, marks in ((region, grown), (region.T, grown.T)):
            for outer, inner in ((0, 1), (-1, -2)):
                step = max(int(turned[outer].sum() - turned[inner].sum()), 0)
                marks[outer] |= scipy.ndimage.maximum_filter1d(turned[outer], 3 * step + 1)
    return grown


def _rim_width(rings: list[np.ndarray], value: float) -> int | None:
    """From the pixels at 1, 2, ... steps from a constant region. None if they fade into it, or have no noise."""
    outer = np.concatenate(rings[len(rings) // 2 :])
    departures = np.abs(outer[outer != value] - np.float64(value))
    # In a drawing without noise, most pixels equal the next.
    if (
        departures.size < 2
        or np.count_nonzero((outer[1:] == outer[:-1]) & (outer[1:] != value)) > 0.6 * departures.size
    ):
        return None
    # The cap keeps a few bright spots from deciding.
    cap = np.quantile(departures, 0.35)
    levels = [np.minimum(np.abs(ring - np.float64(value)), cap).mean() if ring.size else 0.0 for ring in rings]
    first, second, third, fourth, fifth = levels + levels[-1:] * (_RINGS - len(levels))
    # Cubic interpolation leaves a faint ring outside the rim.
    if first < 0.15 * third and third > 0.93 * max(fourth, fifth) and second < 0.93 * third:
        return 2
    if second > 0.8 * max(third, fourth):
        return int(first < 0.93 * second)
    return None


def _grow(mask: np.ndarray, steps: int) -> np.ndarray:
    """Dilation by a square. Many times quicker than scipy's."""
    for _ in range(steps):
        for axis in (0, 1):
            before, mask = mask.swapaxes(0, axis), mask.copy()
            after = mask.swapaxes(0, axis)
            after[1:] |= before[:-1]
            after[:-1] |= before[1:]
    return mask


def saturation_level(image: np.ndarray, setting: str | float, known_level: float | None) -> float | None:
    """The level from which a pixel says only "at least this much", or None if no pixel reaches one.

    "auto" takes the highest value if pixels pile up there. `known_level` is the detector's range, if the file says.
    """
    if setting == "none" or not image.size:
        return None
    high = float(np.fmax.reduce(image, axis=None))
    if not isinstance(setting, str):
        return float(setting) if high >= setting else None
    count = np.count_nonzero(image == high)
    if not math.isfinite(high) or count < max(3, _SATURATED_SHARE * image.size):
        return None
    low = float(np.fmin.reduce(image, axis=None))
    if low == high:
        return None
    # A 12-bit camera fills only a part of a 16-bit file.
    if high in FULL_SCALES or (known_level is not None and high >= known_level):
        return high if count > np.count_nonzero(image == high - 1) else None
    # Any other level, as after subtracting an offset or rescaling, needs a clear pile above a noisy slope.
    below = image[(image > high - 0.1 * (high - low)) & (image < high)]
    counts = np.unique(below[:: max(1, below.size // 2**16)], return_counts=True)[1] * max(1, below.size // 2**16)
    if count < 10 or counts.size < 4 or count < 5 * counts[-4:].max():
        return None
    return high if _is_noisy_below(image, (low + high) / 2, high) else None


def _is_noisy_below(image: np.ndarray, low: float, high: float) -> bool:
    """The fifth difference of noise changes its sign at four steps of five, and that of a smooth drawing seldom."""
    rows = image.reshape(-1, image.shape[-1])
    rows = rows[(rows == high).any(axis=1)]
    rows = rows[:: max(1, len(rows) // _SAMPLE_ROWS)].astype(np.float64)
    steps = np.diff(np.where((rows > low) & (rows < high), rows, np.nan), 5, axis=1)
    turns = steps[:, 1:] * steps[:, :-1]
    return bool(np.count_nonzero(turns < 0) > 0.6 * np.count_nonzero(np.isfinite(turns)))


def find_hot_pixels(b: np.ndarray, gamma: float, psf: np.ndarray, threads: int = 1) -> tuple[np.ndarray, ...]:
    """An array of indices for each axis, of the pixels that neither the blur nor the noise can explain.

    One or two stand out from their neighbours, and under blur so may a cluster of up to four. A camera's hot pixel is
    hot in every plane, so a volume is searched plane by plane, against the PSF's plane of focus.
    """
    if psf.ndim == 3:
        psf = psf[np.argmax(psf.max(axis=(1, 2)))]
    if b.ndim == 3:
        found = map_threads(lambda plane: find_hot_pixels(plane, gamma, psf), list(b), threads)
        planes = np.repeat(np.arange(len(b)), [rows.size for rows, _ in found])
        return planes, *np.concatenate(found, axis=1)
    if min(b.shape) < 3:
        return np.empty(0, int), np.empty(0, int)
    peak = np.argwhere(psf == psf.max())[:1].T + 2
    of_one, of_cluster = (float(psf.max() / (level[0] or 1e-30)) for level in _levels_around(np.pad(psf, 2), *peak))
    of_one, gap = min(of_one, _STEEPEST_PSF), _least_gap(b)

    def stands_out(value: np.ndarray, around: np.ndarray, steepness: float) -> np.ndarray:
        is_steep = value - gamma > _PEAK_FACTOR * steepness * (around - gamma)
        return is_steep & (np.sqrt(value) > np.sqrt(around) + gap)

    def search(band: Band) -> np.ndarray:
        padded = np.pad(b[band.padded], 2)
        # A cheap lower bound on both levels leaves few pixels for the exact test.
        bound = np.minimum(
            np.minimum(padded[1:-3, 2:-2], padded[3:-1, 2:-2]), np.minimum(padded[2:-2, 1:-3], padded[2:-2, 3:-1])
        )
        y, x = np.nonzero(stands_out(b[band.rows], bound[band.inner], of_one))
        near, far = _levels_around(padded, y + 2 + band.inner.start, x + 2)
        y += band.rows.start
        in_cluster = of_cluster < _STEEPEST_PSF and stands_out(b[y, x], far, of_cluster)
        return np.stack([y, x])[:, stands_out(b[y, x], near, of_one) | in_cluster]

    rows, columns = np.concatenate(map_bands(search, b.shape, 2, threads), axis=1)
    return rows, columns


def _levels_around(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level around a pair, and around a cluster. A thin line crosses the ring twice, and so raises both."""
    near, ring = (np.sort(image[y + offsets[:, :1], x + offsets[:, 1:]], axis=0) for offsets in (_NEIGHBOURS, _RING))
    return near[-2], np.maximum(near[-4], ring[-2])


def _least_gap(b: np.ndarray) -> float:
    """Poisson noise has the same spread at every level of √b. In the dark, single photons set the scale instead."""
    roots = np.sqrt(b[:: max(1, len(b) // _SAMPLE_ROWS)])
    steps = np.abs(np.diff(roots, axis=1))
    deviation = np.quantile(steps, 0.9) / (1.645 * np.sqrt(2))
    lit = roots[roots > 0]
    photon = np.quantile(steps[steps > 0], 0.25) if steps.any() else (lit.min() if lit.size else np.inf)
    return float(max(_DEVIATIONS * deviation, 4 * photon))
