"""A PSF from a field of beads, in a plane or a volume: find them, reject the bad ones, align and average the rest."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from dtgv_cli.errors import InputError
from dtgv_cli.psf.background import Background, level_hot_pixels
from dtgv_cli.psf.glow import without_glow
from dtgv_cli.psf.kernel import FWHM_IN_SIGMAS, crop_to_support, line_through
from dtgv_cli.psf.lean import lean_at, moved, plane_shifts, sheared, upright, width_around
from dtgv_cli.psf.measured import isolate_bead, kernel_from_picture

# A width is a bead's full width at half maximum. A usable bead lies this far from all that would disturb it.
_MIN_NEIGHBOUR_DISTANCE_WIDTHS = 3.0
_MIN_BORDER_DISTANCE_WIDTHS = 1.5
_MIN_END_PLANE_DISTANCE_WIDTHS = 0.9
_RADIUS_IN_PLANE_WIDTHS = 5
_RADIUS_IN_VOLUME_WIDTHS = 10
_MAX_RADIUS_PIXELS = 48
_MAX_RADIUS_PLANES = 32
# Two beads that the microscope does not resolve are brighter or wider than the median bead, by more than these ratios.
_MAX_LIGHT_RATIO = 1.6
_MAX_WIDTH_RATIO = 1.2
# A spot below this share of the usual bead's height is a speck.
_MIN_HEIGHT_SHARE = 0.2
_MIN_HEIGHT_NOISE_SIGMAS = 8
_MAX_SPOTS = 5000
_MAX_AVERAGED_BEADS = 200
_MAX_BEADS_FOR_LEAN = 15
# With fewer beads than this, a clump cannot be told from a single bead.
_MIN_BEADS_WITHOUT_WARNING = 3
# A bead's own diameter gets a warning above the first share of its image's width, and is refused above the second.
_LARGE_DIAMETER_WIDTHS = 0.7
_MAX_DIAMETER_WIDTHS = 1.1


@dataclass(frozen=True)
class BeadAverage:
    kernel: np.ndarray
    widths: np.ndarray
    """The full widths at half maximum of each bead that was used (rows), in pixels along each axis (columns).

    That in z follows the beads' lean.
    """
    rejected: dict[str, int]
    """How many spots were left out, by reason."""
    notes: tuple[str, ...]


def average_beads(
    field: np.ndarray,
    saturation: float | None = None,
    bead_size: tuple[float, ...] | None = None,
    blank: np.ndarray | None = None,
) -> BeadAverage:
    """`bead_size` is the beads' diameter in pixels along each axis. Its blur is taken out of the kernel.

    `blank` marks the pixels that were never measured.
    """
    measured = np.ones(field.shape, bool) if blank is None or blank.all() else ~blank
    clipped = _clipping_level(field[measured], saturation)
    image = field.astype(np.float32)
    if image.ndim == 3:
        # The medium may glow differently in each plane. `_plane_backgrounds` refines these levels later.
        for plane, own in zip(image, measured, strict=True):
            plane -= np.median(plane[own]) if own.any() else 0
        levelled = without_glow(image * measured)
        image = image if levelled is None else levelled
    else:
        image -= np.median(image[measured])
    noise = 1.48 * float(np.median(np.abs(image[measured])))
    image = level_hot_pixels(image * measured, Background(0.0, noise))
    # Leaning beads are found and averaged upright, and their mean is leant back at the end.
    lean = _common_lean(image, noise) if image.ndim == 3 else np.zeros(2)
    if lean.any():
        shifts = -plane_shifts(len(image), lean, len(image) // 2)
        image = sheared(image, shifts)
        field, measured = (sheared(one, np.rint(shifts)) for one in (field, measured))
    peaks, width = _find_spots(image, measured)
    if image.ndim == 3:
        image -= measured * _plane_backgrounds(image, measured, peaks, width)[:, None, None]

    rejected = dict.fromkeys(("in clumps", "saturated", "at a border"), 0)
    margin = (
        np.array(
            [_MIN_END_PLANE_DISTANCE_WIDTHS, _MIN_BORDER_DISTANCE_WIDTHS, _MIN_BORDER_DISTANCE_WIDTHS][-image.ndim :]
        )
        * width
    )
    centres = []
    for peak in peaks:
        is_inside = np.all(peak >= margin) and np.all(peak <= np.array(image.shape) - 1 - margin)
        core = field[_box(peak, width, field.shape)]
        if not (is_inside and measured[_box(peak, margin, field.shape)].all()):
            rejected["at a border"] += 1
        elif (
            np.count_nonzero(np.linalg.norm(((peaks - peak) / width)[:, -2:], axis=1) < _MIN_NEIGHBOUR_DISTANCE_WIDTHS)
            > 1
        ):
            rejected["in clumps"] += 1
        elif core.max() >= clipped or _is_flat_along_z(core):
            rejected["saturated"] += 1
        else:
            centres.append(_centre(image, peak, width))
    if not centres:
        raise InputError(
            f"none of its {len(peaks)} bright spots is a usable bead ({rejections_in_words(rejected)}); "
            "image sparser beads, below saturation, and in a stack with planes well above and below them"
        )

    cores = [_cut_out(image, centre, np.ceil(2.5 * width).astype(int)) for centre in centres]
    widths = np.array([_widths(core) for core in cores])
    heights = np.array([ndimage.gaussian_filter(core, width / 5)[tuple(np.array(core.shape) // 2)] for core in cores])
    single = _are_single(widths, heights)
    rejected["in clumps"] += int(np.count_nonzero(~single))
    used = np.flatnonzero(single)[:_MAX_AVERAGED_BEADS]
    width = np.median(widths[used], axis=0)

    mean, outskirts = _average(image, measured, [centres[k] for k in used], heights[used], peaks, width)
    notes = []
    if bead_size is not None:
        share = float(np.max(np.array(bead_size) / width))
        if share > _MAX_DIAMETER_WIDTHS:
            raise InputError(
                f"beads of this size would be {share:.2g} times the width of their images; "
                "check --bead-size and the pixel size, or image smaller beads"
            )
        if share > _LARGE_DIAMETER_WIDTHS:
            notes.append("the beads are nearly as large as their images, so the result is rough; use smaller beads")
        mean = _without_sphere(mean, bead_size)
    if len(used) < _MIN_BEADS_WITHOUT_WARNING:
        notes.append(f"only {len(used)} bead{'s' * (len(used) > 1)} could be used, so a clump may have passed for one")
    if np.any(widths[used].std(axis=0) > 0.25 * width):
        notes.append("the spots differ much in size; check that this is a field of beads, and bright enough")
    if width.min() < 1.5:
        notes.append("a bead covers under 1.5 samples along one axis, too few to align it well; sample more finely")
    kernel = crop_to_support(isolate_bead(mean, float(mean[outskirts].std()) if outskirts.any() else 0.0), 0.01)
    # With a border of zeros, a later reading of the kernel finds no pedestal to remove.
    frame = [(0, 0), (1, 1), (1, 1)][-image.ndim :]
    kernel = np.maximum(upright(np.pad(kernel, frame), -lean), 0)
    kernel = np.pad(kernel_from_picture(kernel, (1.0,) * image.ndim)[0], frame)
    return BeadAverage(kernel / kernel.sum(), widths[used], rejected, tuple(notes))


def rejections_in_words(rejected: dict[str, int]) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in rejected.items() if count)


def _clipping_level(pixels: np.ndarray, saturation: float | None) -> float:
    """The known level, or a maximum that is the top of a converter's range, or at which pixels pile up."""
    top = float(pixels.max())
    if top >= 255 and math.log2(top + 1).is_integer():
        return top
    count = np.count_nonzero(pixels == top)
    if 3 <= count < pixels.size and count > np.count_nonzero(pixels == pixels[pixels < top].max()):
        # Small counts share a maximum by chance. They may have been rescaled, so their unit is their smallest step.
        steps = np.diff(np.unique(pixels[:: pixels.size // 2**16 + 1]).astype(float))
        if top > (100 if count >= 5 else 1000) * steps.min(initial=1):
            return top
    return saturation or math.inf


def _is_flat_along_z(bead: np.ndarray) -> bool:
    """Whether a bead saturates after a flat-field correction, which clips each pixel at its own level in all planes."""
    if bead.ndim == 2:
        return False
    is_top = bead > bead.max() - 0.1 * (float(bead.max()) - float(bead.min()))
    is_equal = bead[1:] == bead[:-1]
    if is_equal.all(axis=(1, 2)).any():
        return False  # Two equal planes belong to a computed bead that lies half way between them.
    return bool(np.count_nonzero(is_equal & is_top[1:]) > max(2, 0.4 * np.count_nonzero(is_top)))


def _common_lean(volume: np.ndarray, noise: float) -> np.ndarray:
    """The median lean of the brightest beads. Each is blanked once it is measured, so that the next is another."""
    smooth = ndimage.uniform_filter(volume, (1, 3, 3))
    leans: list[np.ndarray] = []
    view = smooth.max(axis=0)
    # A mean of nine pixels has a third of their noise.
    floor = max(_MIN_HEIGHT_SHARE * view.max(), _MIN_HEIGHT_NOISE_SIGMAS * noise / 3)
    while len(leans) < _MAX_BEADS_FOR_LEAN and view.max() > floor:
        y, x = np.unravel_index(view.argmax(), view.shape)
        leans.append(lean_at(volume, (int(smooth[:, y, x].argmax()), int(y), int(x))))
        patches, _ = ndimage.label(view > max(floor, view.max() / 4))
        view[patches == patches[y, x]] = 0
    return np.median(leans, axis=0) if leans else np.zeros(2)


def _find_spots(image: np.ndarray, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The brightest pixel of each spot, brightest first, and the spots' usual full widths."""
    width, covered = np.full(image.ndim, 3.0), measured.reshape(-1, *image.shape[-2:]).any(axis=0)
    for _ in range(2):
        smooth = ndimage.gaussian_filter(image, width / 4)
        planes = smooth.reshape(-1, *image.shape[-2:])
        view = planes.max(axis=0)
        view -= np.median(view[covered])
        floor = max(_MIN_HEIGHT_NOISE_SIGMAS * 1.48 * float(np.median(np.abs(view[covered]))), 0.02 * float(view.max()))
        places = np.argwhere((view == ndimage.maximum_filter(view, 3)) & (view > floor))
        if not 0 < len(places) <= _MAX_SPOTS:
            raise InputError("no beads stand out from its background; give a field of sparse, bright beads")
        heights = view[tuple(places.T)]
        places, heights = places[np.argsort(-heights)], np.sort(heights)[::-1]
        spots: list[int] = []
        for k, place in enumerate(places):
            # A lesser maximum close to a spot is its noise, or its diffraction ring.
            distance = np.linalg.norm((places[spots] - place) / width[-2:], axis=1)
            if not np.any((distance < 0.8) | ((distance < 4) & (heights[k] < 0.15 * heights[spots]))):
                spots.append(k)
        places, heights = places[spots], heights[spots]
        # The weights keep both a few bright clumps and many faint specks from setting the usual height.
        usual = np.quantile(heights, 0.5, weights=np.sqrt(heights), method="inverted_cdf")
        places = places[heights > _MIN_HEIGHT_SHARE * usual]
        depths = planes[:, places[:, 0], places[:, 1]].argmax(axis=0)
        peaks = np.column_stack([depths, places])[:, -image.ndim :]
        smoothed_width = np.median([_width_at(smooth, tuple(peak)) for peak in peaks[:_MAX_AVERAGED_BEADS]], axis=0)
        width = np.sqrt(np.maximum(smoothed_width**2 - (FWHM_IN_SIGMAS * width / 4) ** 2, (smoothed_width / 2) ** 2))
    return peaks, width


def _plane_backgrounds(volume: np.ndarray, measured: np.ndarray, spots: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The level of each plane far from all spots. The medium's glow would otherwise pass for out-of-focus light."""
    free = np.ones(volume.shape[1:], bool)
    free[spots[:, 1], spots[:, 2]] = False
    distance = ndimage.distance_transform_edt(free)
    levels = np.zeros(len(volume), volume.dtype)
    for z, own in enumerate(measured):
        if own.any():
            far = own & (
                distance >= max(np.quantile(distance[own], 0.6), _MIN_NEIGHBOUR_DISTANCE_WIDTHS * width[1:].max())
            )
            levels[z] = volume[z, far].mean() if far.any() else 0
    return levels


def _width_at(image: np.ndarray, peak: tuple[int, ...]) -> list[float]:
    return [width_around(line_through(image, peak, axis), at) for axis, at in enumerate(peak)]


def _widths(core: np.ndarray) -> list[float]:
    """The full widths of a centred bead, by a spline. Linear interpolation of a few samples would broaden them."""
    middle, fine = tuple(side // 2 for side in core.shape), 8
    lines = (line_through(core, middle, axis) for axis in range(core.ndim))
    smooth = (ndimage.map_coordinates(line, [np.arange(fine * (len(line) - 1) + 1) / fine]) for line in lines)
    return [width_around(line, len(line) // 2) / fine for line in smooth]


def _box(centre: np.ndarray, reach: np.ndarray, shape: tuple[int, ...]) -> tuple[slice, ...]:
    low, high = np.floor(centre - reach).astype(int), np.ceil(centre + reach).astype(int) + 1
    return tuple(map(slice, np.maximum(low, 0), np.minimum(high, shape)))


def _centre(image: np.ndarray, peak: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The centroid by mean shift under a Gaussian window. A window fixed to the grid would bias it towards a pixel."""
    box = _box(peak, 2 * width, image.shape)
    light, centre = np.maximum(image[box], 0), peak.astype(float)
    grid = np.ix_(*(np.arange(part.start, part.stop) for part in box))
    sigmas = np.maximum(width / FWHM_IN_SIGMAS, 0.8)
    for _ in range(12):
        weights = light * math.prod(
            np.exp(-0.5 * ((g - c) / s) ** 2) for g, c, s in zip(grid, centre, sigmas, strict=True)
        )
        centre = np.array([np.sum(weights * g) for g in grid]) / weights.sum()
    return centre


def _cut_out(image: np.ndarray, centre: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The box of this reach around a centre that lies between pixels. Past the image, its edge is repeated."""
    nearest, spare = np.rint(centre).astype(int), 3
    return moved(_around(image, nearest, reach + spare), nearest - centre)[(slice(spare, -spare),) * image.ndim]


def _around(image: np.ndarray, pixel: np.ndarray, reach: np.ndarray) -> np.ndarray:
    spans = (np.arange(at - r, at + r + 1) for at, r in zip(pixel, reach, strict=True))
    return image[np.ix_(*(span.clip(0, side - 1) for span, side in zip(spans, image.shape, strict=True)))]


def _are_single(widths: np.ndarray, heights: np.ndarray) -> np.ndarray:
    usual = np.quantile(widths, 0.5, axis=0, method="lower")
    spread = 1.48 * np.median(np.abs(widths - usual), axis=0)
    too_long = np.any(widths > np.maximum(_MAX_WIDTH_RATIO * usual, usual + 3 * spread), axis=1)
    light = heights * widths[:, -2:].prod(axis=1)
    single = ~too_long & (light <= _MAX_LIGHT_RATIO * np.median(light))
    return single if single.any() else np.ones_like(single)


def _average(
    image: np.ndarray,
    measured: np.ndarray,
    centres: list[np.ndarray],
    heights: np.ndarray,
    spots: np.ndarray,
    width: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean bead above its background, and a mask of its dark outskirts.

    Each bead contributes only the measured pixels of its Voronoi cell among the spots. So the kernel reaches as far as
    the most isolated beads allow.
    """
    lateral = (_RADIUS_IN_VOLUME_WIDTHS if image.ndim == 3 else _RADIUS_IN_PLANE_WIDTHS) * width[-2:].max()
    reach = np.full(image.ndim, math.ceil(max(min(lateral, _MAX_RADIUS_PIXELS), 3 * width[-2:].max())))
    if image.ndim == 3:
        held = np.median([max(centre[0], len(image) - 1 - centre[0]) for centre in centres])
        reach[0] = min(held, max(_MAX_RADIUS_PLANES, 2 * width[0]))
    grid = np.ix_(*(np.arange(-r, r + 1) for r in reach))
    radius = np.hypot(grid[-2], grid[-1])
    # Out-of-focus light has not spread far in the planes around the focus.
    near_focus = np.abs(grid[0]) <= width[0] / 2 if image.ndim == 3 else True
    total, weight = np.zeros((2, *(2 * reach + 1)))
    for centre, height in zip(centres, heights, strict=True):
        own = _around(measured, np.rint(centre).astype(int), reach)
        for along, at, side in zip(grid, centre, image.shape, strict=True):
            own &= (along + at > -0.5) & (along + at < side - 0.5)
        for dy, dx in spots[:, -2:] - centre[-2:]:
            if width[-2:].max() < math.hypot(dy, dx) < 3 * reach[-1]:
                own &= grid[-2] * dy + grid[-1] * dx < (dy**2 + dx**2) / 2
        bead = _cut_out(image, centre, reach)
        dark = _outermost(own & near_focus, radius)
        total += own * height * (bead - bead[dark].mean())
        weight += own * height**2
    covered = weight > 0.15 * weight.max()
    return np.where(covered, total / np.maximum(weight, 1e-30), 0), _outermost(covered & near_focus, radius)


def _outermost(mask: np.ndarray, radius: np.ndarray) -> np.ndarray:
    return mask & (radius >= np.quantile(np.broadcast_to(radius, mask.shape)[mask], 0.6))


def _without_sphere(image: np.ndarray, diameter: tuple[float, ...]) -> np.ndarray:
    """Deconvolve a solid sphere, up to its transform's first zero. The sphere's projection has the same transform."""
    shape = tuple(side + 2 * math.ceil(size) for side, size in zip(image.shape, diameter, strict=True))
    frequencies = np.ix_(*(math.pi * size * fft.fftfreq(side) for side, size in zip(shape, diameter, strict=True)))
    x = np.maximum(np.sqrt(sum(along**2 for along in frequencies)), 1e-3)
    sphere = np.where(x < 4.49, 3 * (np.sin(x) - x * np.cos(x)) / x**3, 0)
    sharper = fft.ifftn(fft.fftn(image, shape) * sphere / (sphere**2 + 0.02 * (1 - sphere) ** 2)).real
    return sharper[tuple(map(slice, image.shape))]
