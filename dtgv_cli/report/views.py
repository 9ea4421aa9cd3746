"""Small views of a plane or volume of any size: overviews, sections, a detail, the residual and their contrast.

Images are only sliced, a tile at a time, so they may stay on disk.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import scipy.fft
from scipy import ndimage

from dtgv_cli.arrays.binning import binned

Window = tuple[slice, slice]

CLEAR_ERRORS = 3
"""A detail is marked if it differs from its surroundings by this many standard errors."""
_SURROUNDINGS_SIGMA_PIXELS = 4.0
_TILE_SIDE_PIXELS = 768
_BAND_PIXELS = 2**20
_CLIPPED_PERCENT = 0.2
_DETAIL_SIDE_PIXELS = 96
# The plane to show of a volume is chosen among this many, each judged by a central part of this side.
_PLANES_TRIED = 9
_TRIED_SIDE_PIXELS = 1024

# The residual is binned, since noise averages out in a bin and a misfit does not.
_MIN_BIN_PIXELS = 2
# A pixel's variance is taken as at least this share of the image's mean level.
_MIN_VARIANCE_SHARE = 0.02
# These shares of the darkest level are tried as photons. The rest of it is then the camera's offset.
_PHOTON_SHARES = 0.6 ** np.arange(11)
_MIN_BINS_PER_CLASS = 20
# A share is accepted once the bright bins are at most this many times as noisy as the dark ones.
_MAX_NOISE_RATIO = 1.25
# This is the median of |x| for a standard normal x.
_NORMAL_MEDIAN_DEVIATION = 0.6745
# This share of the PSF's light may come from outside the image before the residual is corrected for it.
_MAX_OUTSIDE_LIGHT_SHARE = 0.05
# Light from beyond a stack's ends is out of focus, and smoother than a Gaussian of this σ.
_HAZE_SIGMA_BINS = 3.0


class Pixels(Protocol):
    """An array, or anything that gives one for a slice along each axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, region: Any, /) -> np.ndarray: ...


@dataclass(frozen=True)
class FrameReader:
    """A plane or a volume that is read only where it is looked at. `read` gets slices with a start and a stop."""

    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        return self.read(tuple(slice(*part.indices(side)[:2]) for part, side in zip(region, self.shape, strict=True)))


@dataclass(frozen=True)
class _PlaneOf:
    volume: Pixels
    z: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.volume.shape[1:]

    def __getitem__(self, window: Window) -> np.ndarray:
        return self.volume[(slice(self.z, self.z + 1), *window)][0]


def plane_of(image: Pixels, z: int | None) -> Pixels:
    return image if z is None else _PlaneOf(image, z)


@dataclass(frozen=True)
class ClearDetail:
    """1 where a plane differs from its surroundings by some standard errors of its own, and 0 elsewhere."""

    plane: Pixels
    standard_error: Pixels
    is_dark: bool
    """Whether darker details count, and not brighter ones. Beside each detail lies its opposite."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.plane.shape

    def __getitem__(self, window: Window) -> np.ndarray:
        reach, pairs = math.ceil(3 * _SURROUNDINGS_SIGMA_PIXELS), list(zip(window, self.shape, strict=True))
        wide = tuple(slice(max(part.start - reach, 0), min(part.stop + reach, side)) for part, side in pairs)
        inner = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, wide, strict=True))
        values, error = np.nan_to_num(self.plane[wide].astype(np.float64)), self.standard_error[wide]
        # A pixel without an error was copied from the input.
        known = error > 0
        total, share = (
            ndimage.gaussian_filter(a, _SURROUNDINGS_SIGMA_PIXELS, truncate=3) for a in (values * known, 1.0 * known)
        )
        detail = values - total / np.maximum(share, 1e-9)
        return 1.0 * (known & ((-detail if self.is_dark else detail) > CLEAR_ERRORS * error))[inner]


def has_dark_details(view: np.ndarray) -> bool:
    """Whether the details are darker than their surroundings, as voids in a matrix are, judged by the skewness."""
    view = np.nan_to_num(view)
    return bool(np.sum((view - ndimage.gaussian_filter(view, _SURROUNDINGS_SIGMA_PIXELS)) ** 3) < 0)


@dataclass(frozen=True)
class Sections:
    """Where an image is cut to be shown. Only `window` is set for a plane."""

    window: Window
    """The detail, in rows and columns."""
    z: int | None = None
    """The plane of the XY view."""
    y: int = 0
    """The row of the XZ view."""
    planes: range = range(0)
    """The planes of the XZ detail, which is at most as deep as it is wide."""

    @classmethod
    def through(cls, image: Pixels, z_ratio: float = 1.0) -> Self:
        """The sections through the part with the most structure."""
        if len(image.shape) == 2:
            return cls(detail_window(image, _DETAIL_SIDE_PIXELS))
        depth = image.shape[0]
        centre = _central_window(image.shape, _TRIED_SIDE_PIXELS)
        z = max(_tried_planes(depth), key=lambda z: _activity(overview(_PlaneOf(image, z)[centre], 512)).sum())
        rows, columns = window = detail_window(_PlaneOf(image, z), _DETAIL_SIDE_PIXELS)
        light = np.nan_to_num(_PlaneOf(image, z)[window]).mean(axis=1, dtype=np.float64)
        count = min(max(round((columns.stop - columns.start) / z_ratio), 1), depth)
        first = min(max(z - count // 2, 0), depth - count)
        quarter = len(light) // 4
        y = rows.start + quarter + int(light[quarter : len(light) - quarter].argmax())
        return cls(window, z, y, range(first, first + count))


@dataclass(frozen=True, eq=False)
class Views:
    """What is shown of one image. The XZ views are None for a plane."""

    xy: np.ndarray
    xy_detail: np.ndarray
    xz: np.ndarray | None = None
    xz_detail: np.ndarray | None = None

    @classmethod
    def of(cls, image: Pixels, cut: Sections, longest_side: int, background: float = 0.0) -> Self:
        plane = plane_of(image, cut.z)
        views = [overview(plane, longest_side), plane[cut.window].astype(float)]
        if cut.z is not None:
            depth, _, width = image.shape
            section = image[0:depth, cut.y : cut.y + 1, 0:width][:, 0]
            sizes = bin_size((depth,), longest_side), bin_size(plane.shape, longest_side)
            views.append(thumbnail(section.__getitem__, section.shape, sizes))
            views.append(section[cut.planes.start : cut.planes.stop, cut.window[1]].astype(float))
        return cls(*(view - background for view in views))

    @property
    def limits(self) -> tuple[float, float]:
        return contrast(self.xy, self.xy_detail)

    def limits_beside(self, result: "Views") -> tuple[float, float]:
        """An input's contrast. A restored volume is so much brighter that its contrast would leave the input dark."""
        return result.limits if self.xz is None else self.limits


def maximum_projection(image: Pixels) -> Pixels:
    """Along z, read in bands of rows. A plane is its own projection."""
    if len(image.shape) == 2:
        return image
    projection, width = np.full(image.shape[1:], np.nan, np.float32), image.shape[2]
    for z in range(image.shape[0]):
        for band in _tiles(projection.shape, [max(_BAND_PIXELS // width, 1), width]):
            np.fmax(projection[band], _PlaneOf(image, z)[band], out=projection[band], casting="unsafe")
    return projection


def bin_size(shape: tuple[int, ...], longest_side: int) -> int:
    return math.ceil(max(shape) / longest_side)


def thumbnail(values_in: Callable[[Window], np.ndarray], shape: tuple[int, ...], sizes: tuple[int, int]) -> np.ndarray:
    """The mean of the finite values in each bin of these `sizes`, or NaN. Only a tile at a time is asked for."""
    means = np.empty([math.ceil(side / size) for side, size in zip(shape, sizes, strict=True)])
    for window in _tiles(shape, [size * math.ceil(_TILE_SIDE_PIXELS / size) for size in sizes]):
        values = values_in(window).astype(np.float64)
        known = np.isfinite(values)
        filled, share = (binned(array, sizes, np.float64) for array in (np.where(known, values, 0), known))
        rows, columns = (slice(p.start // n, math.ceil(p.stop / n)) for p, n in zip(window, sizes, strict=True))
        means[rows, columns] = filled / np.where(share, share, np.nan)
    return means


def overview(plane: Pixels, longest_side: int) -> np.ndarray:
    size = bin_size(plane.shape, longest_side)
    return thumbnail(plane.__getitem__, plane.shape, (size, size))


def detail_window(plane: Pixels, side: int) -> Window:
    """Where the plane has the most fine structure, over at most `side` pixels and a third of its longer side."""
    size = bin_size(plane.shape, 512)
    activity = _activity(overview(plane, 512))
    side = min(side, max(max(plane.shape) // 3, 16))
    pooled = ndimage.uniform_filter(activity, max(side // size, 1), mode="constant")
    centre = np.unravel_index(pooled.argmax(), pooled.shape)
    top, left = (max(min(int(at) * size - side // 2, n - side), 0) for at, n in zip(centre, plane.shape, strict=True))
    return slice(top, min(top + side, plane.shape[0])), slice(left, min(left + side, plane.shape[1]))


def busiest_place(observed: Pixels, side: int, blur_sigma: float) -> list[int]:
    """The centre of the square with the most detail in focus, in a plane or a volume that is not yet restored.

    A difference of Gaussians at the blur's own scale passes that detail, and neither the noise nor the haze. Under
    the square root the noise is even, so that mere brightness does not win.
    """
    is_volume, sigma, found = len(observed.shape) == 3, max(blur_sigma, 1.0), []
    window = _central_window(observed.shape, _TRIED_SIDE_PIXELS * (1 if is_volume else 2))
    for z in _tried_planes(observed.shape[0]) if is_volume else [None]:
        plane = np.nan_to_num(plane_of(observed, z)[window].astype(np.float32), posinf=0, neginf=0)
        fine = ndimage.gaussian_filter(np.sqrt(plane - min(plane.min(), 0)), sigma)
        detail = ndimage.uniform_filter(np.abs(fine - ndimage.gaussian_filter(fine, 2 * sigma)), side, mode="constant")
        y, x = np.unravel_index(detail.argmax(), detail.shape)
        found.append((float(detail[y, x]), [z or 0, window[0].start + int(y), window[1].start + int(x)]))
    return max(found, key=lambda pair: pair[0])[1][-len(observed.shape) :]


def _tried_planes(depth: int) -> list[int]:
    """The outer planes are the least well restored. The middle one comes first, and so wins among equals."""
    tried = np.unique(np.linspace(0.2 * depth, 0.8 * depth, _PLANES_TRIED).astype(int)).tolist()
    return sorted(tried, key=lambda z: abs(z - depth // 2))


def _central_window(shape: tuple[int, ...], side: int) -> Window:
    rows, columns = (slice(max(length - side, 0) // 2, min((length + side) // 2, length)) for length in shape[-2:])
    return rows, columns


def contrast(*views: np.ndarray) -> tuple[float, float]:
    """The values shown as black and as white, the same for all these views."""
    values = np.concatenate([view[np.isfinite(view)] for view in views])
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
    if high - low > 1e-3 * abs(high):
        return float(low), float(high)
    # A flat image: rounding errors must not be stretched into a texture.
    return float(min(low, 0)), float(2 * abs(high) or values.max() or 1)


def normalised_residual(
    observed: Pixels, restored: Pixels, psf: np.ndarray, background: float, longest_side: int, z: int | None = None
) -> np.ndarray:
    """(b − p) / √p with p = Au + γ, binned, and scaled so that its noise has standard deviation 1.

    Of a volume it is that of the plane `z`. It is NaN where nothing was measured, and at the borders, which got light
    from outside the result.
    """
    observation, shown = plane_of(observed, z), plane_of(restored, z)
    kernel = np.array(psf, np.float64, ndmin=3)
    sources = ((z or 0) + len(kernel) // 2 - np.arange(len(kernel))).tolist()
    depth = 1 if z is None else restored.shape[0]
    layers: dict[int, np.ndarray] = {}
    for source, layer in zip(np.clip(sources, 0, depth - 1).tolist(), kernel, strict=True):
        layers[source] = layers.get(source, 0) + layer
    planes = [(plane_of(restored, None if z is None else source), layer) for source, layer in layers.items()]
    reduced = np.nan_to_num(overview(shown, 512))
    # Poisson noise counts from the level of no light, which lies below 0 in an image with negative values.
    dark = min(float(reduced.min()) + background, 0.0)
    floor = _MIN_VARIANCE_SHARE * (float(reduced.mean()) + background - dark) or 1.0
    border = [_reach(kernel.sum(axis=(0, other))) for other in (2, 1)]
    if z is not None:
        # A widefield PSF would blank a small stack whole. Its outskirts are haze, which is taken out below.
        border = [min(reach, side // 12) for reach, side in zip(border, observation.shape, strict=True)]

    size = max(bin_size(observation.shape, longest_side), _MIN_BIN_PIXELS)
    variances = np.empty([math.ceil(side / size) for side in observation.shape])

    def residual_in(window: Window) -> np.ndarray:
        predicted, measured = _blurred(planes, window) + background, observation[window]
        variance = np.maximum(predicted - dark, floor)
        bins = tuple(slice(part.start // size, math.ceil(part.stop / size)) for part in window)
        variances[bins] = thumbnail(variance.__getitem__, variance.shape, (size, size))
        residual = (measured - predicted) / np.sqrt(variance)
        if background:
            # Only a no-data pixel is copied to the result with the background left in.
            residual[(measured == shown[window]) & (measured < background / 2)] = np.nan
        rows, columns = (np.arange(part.start, part.stop) for part in window)
        residual[np.minimum(rows, observation.shape[0] - 1 - rows) < border[0]] = np.nan
        residual[:, np.minimum(columns, observation.shape[1] - 1 - columns) < border[1]] = np.nan
        return residual

    residual = thumbnail(residual_in, observation.shape, (size, size))
    light = kernel.sum(axis=(1, 2))
    if z is not None and (_reach(light) > min(z, depth - 1 - z) or (len(light) > 1 and light[0] > light.max() / 10)):
        # The prediction lacks the haze from beyond the stack's ends and the kernel's, so a high-pass removes it.
        known = np.isfinite(residual)
        haze, share = (
            ndimage.gaussian_filter(a, _HAZE_SIGMA_BINS) for a in (np.where(known, residual, 0), 1.0 * known)
        )
        residual -= haze / np.maximum(share, 1e-9)
    residual = _without_offset(residual, variances)
    # The camera's gain is not known, so the unit is measured. A noise-free image keeps its rounding errors small.
    return residual / max(_noise_level(residual), 1e-3 * np.sqrt(floor))


def _without_offset(residual: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A camera's offset adds no noise. Counted as light, it would make every bright object stand out as a misfit.

    So as much of the darkest level is taken off as leaves bright and dark places equally noisy.
    """
    darkest = variances.min()
    bright = variances > (darkest + np.quantile(variances, 0.995)) / 2
    if min(bright.sum(), (~bright).sum()) < _MIN_BINS_PER_CLASS:
        return residual
    for photon_share in _PHOTON_SHARES:
        evened = residual * np.sqrt(variances / (variances - (1 - photon_share) * darkest))
        of_bright, of_dark = (_noise_level(np.where(part, evened, np.nan)) for part in (bright, ~bright))
        if of_bright < _MAX_NOISE_RATIO * of_dark:
            return evened
    return residual


def _reach(profile: np.ndarray) -> int:
    """How far from its centre a PSF's profile holds nearly all of its light."""
    light = np.cumsum(np.bincount(np.abs(np.arange(len(profile)) - len(profile) // 2), profile))
    return int(np.argmax(light >= (1 - _MAX_OUTSIDE_LIGHT_SHARE / 2) * light[-1]))


def _blurred(planes: list[tuple[Pixels, np.ndarray]], window: Window) -> np.ndarray:
    """The sum of the planes, each convolved with its layer of the PSF. Their edges go on past the borders."""
    sides, widths = planes[0][0].shape, planes[0][1].shape
    wanted = [(part.start - (n - 1 - n // 2), part.stop + n // 2) for part, n in zip(window, widths, strict=True)]
    inside = tuple(slice(max(start, 0), min(stop, side)) for (start, stop), side in zip(wanted, sides, strict=True))
    margins = [(part.start - start, stop - part.stop) for part, (start, stop) in zip(inside, wanted, strict=True)]
    shape = [scipy.fft.next_fast_len(stop - start, real=True) for start, stop in wanted]
    spectrum = sum(
        scipy.fft.rfft2(np.pad(np.nan_to_num(plane[inside].astype(np.float64)), margins, "edge"), shape)
        * scipy.fft.rfft2(layer, shape)
        for plane, layer in planes
    )
    valid = tuple(slice(n - 1, stop - start) for n, (start, stop) in zip(widths, wanted, strict=True))
    return scipy.fft.irfft2(spectrum, shape)[valid]


def _noise_level(values: np.ndarray) -> float:
    """The noise's σ, from the differences between neighbours, in which a smooth misfit cancels."""
    steps = np.abs(np.concatenate([np.diff(values, axis=axis).ravel() for axis in (0, 1)]))
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return 0.0
    # Empty parts of a dark image have no noise, and must not set the unit.
    steps = steps[steps >= 0.05 * steps.mean()]
    return float(np.median(steps) / _NORMAL_MEDIAN_DEVIATION / np.sqrt(2))


def _activity(view: np.ndarray) -> np.ndarray:
    # The square root of the gradient keeps one bright speck from outweighing a field of fibres.
    return np.sqrt(np.hypot(*(ndimage.sobel(np.nan_to_num(view), axis) for axis in (0, 1))))


def _tiles(shape: tuple[int, ...], sides: list[int]) -> Iterator[Window]:
    height, width = shape
    for top in range(0, height, sides[0]):
        for left in range(0, width, sides[1]):
            yield slice(top, min(top + sides[0], height)), slice(left, min(left + sides[1], width))
