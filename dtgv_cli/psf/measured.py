"""From the picture of one bead, or of a computed PSF, to a kernel of two or three axes."""

from collections.abc import Iterable

import numpy as np
import scipy

from dtgv_cli.errors import InputError
from dtgv_cli.psf.background import (
    MIN_BEAD_HEIGHT_SIGMAS,
    MIN_SIDE_FOR_NOISE_PIXELS,
    Background,
    bounding_box,
    estimate_background,
    inside_margins,
    without_hot_pixels,
)
from dtgv_cli.psf.glow import without_glow
from dtgv_cli.psf.kernel import crop_to_support, full_widths_at_half_maximum, profile_along, regrid
from dtgv_cli.psf.lean import lean_of, plane_shifts, sheared

_NEGLIGIBLE_LIGHT_SHARE = 1e-7
# A PSF is resampled only if its voxel differs from the image's by more than this share.
_VOXEL_SIZE_TOLERANCE = 0.01
# A box or a disk fills its picture, but a wider picture than this with no peak is hardly a PSF.
_MAX_SIDE_WITHOUT_PEAK_PIXELS = 32
_SMOOTHING_SIGMA_PIXELS = 1.5
# Ever fainter out-of-focus light is averaged over ever wider Gaussians.
_OUT_OF_FOCUS_SIGMAS_PIXELS = (1.5, 3.0, 6.0)
# A kernel is recentred only if it is further off than this. The centre of a volume is less certain.
_NEGLIGIBLE_OFFSET_PIXELS = 0.02
_NEGLIGIBLE_OFFSET_VOXELS = 0.1
# A kernel whose profile has a larger skewness is lopsided, and has no single centre.
_MAX_SYMMETRIC_SKEWNESS = 0.1
# A kernel up to this side was probably written out number by number, with its centre where its maker wanted it.
_MAX_TYPED_KERNEL_PIXELS = 5


def in_focus_plane(planes: Iterable[np.ndarray]) -> tuple[int, np.ndarray]:
    """The plane, with its position, that gathers the most light into 3×3 pixels."""

    def sharpness(numbered: tuple[int, np.ndarray]) -> float:
        plane = without_hot_pixels(numbered[1])
        return float(scipy.ndimage.uniform_filter(plane, 3, mode="wrap").max() - np.median(plane))

    return max(enumerate(planes), key=sharpness)


def kernel_from_picture(
    picture: np.ndarray, steps: tuple[float, ...], blank: np.ndarray | None = None
) -> tuple[np.ndarray, list[str]]:
    """Clean, centre and resample a picture, and say what was done.

    `steps` is the image's pixel size along each axis, in pixels of the picture. `blank` marks the pixels that seem
    never to have been measured. The kernel is not normalised.
    """
    notes = []
    if shifted := _corner_origin_axes(picture):
        picture, blank = np.fft.fftshift(picture, shifted), None
        notes.append("its origin was moved from the corner to the centre")
    middle = np.array(picture.shape) // 2
    picture, corner, blank = inside_margins(picture, blank)

    if picture.ndim == 3 and not blank.any() and (levelled := without_glow(picture)) is not None:
        picture = levelled
        notes.append("an uneven background, such as the glow of the medium, was removed from each plane")
    picture = without_hot_pixels(picture)
    lean = lean_of(picture - np.median(picture))
    if others := _other_beads(picture, lean):
        notes.append(
            f"it holds {len(others) + 1} bright spots, and only the brightest is used; "
            "average a field of beads with `dtgv psf FILE --beads -o psf.tif`"
        )
    background = estimate_background(picture, blank)
    if background is None:
        background = Background()
        if min(picture.shape[-2:]) > _MAX_SIDE_WITHOUT_PEAK_PIXELS:
            notes.append("no peak stands out from its border, so no background was removed; is it really a PSF?")
    light = np.where(blank, 0, picture - background.pedestal - background.shading)
    if others and picture.ndim == 3:
        box = bounding_box(own := _around_brightest(picture, lean, others))
        light, corner = (light * own)[box], corner + [part.start for part in box]
    kernel = _isolated(light, background, lean)
    if not kernel.any():
        raise InputError("it has no light above its background; give the picture of a bright bead on a dark ground")
    if background.noise:
        notes.append(f"a pedestal of {background.pedestal:.4g} and the noise around the bead were removed")
    elif background.pedestal:
        notes.append(f"a pedestal of {background.pedestal:.4g} was removed")
    elif picture.min() < -1e-6 * picture.max():
        notes.append("its negative values were set to 0; --raw-psf keeps them")

    centre = _centre(kernel, middle - corner, measured=background.noise > 0)
    offset = centre - np.array(kernel.shape) // 2
    if (shift := centre + corner - middle).any():
        in_z = f", {shift[0]:.2f} planes in z" if kernel.ndim == 3 else ""
        notes.append(
            f"it was off centre by {shift[-1]:.2f} pixels in x and {shift[-2]:.2f} in y{in_z}, and was recentred"
        )
    if max(abs(step - 1) for step in steps[-2:]) > _VOXEL_SIZE_TOLERANCE:
        notes.append(f"it was resampled to the image's pixels, which are {steps[-1]:.3g} times the size of its own")
    else:
        steps = (*steps[:-2], 1.0, 1.0)
    if kernel.ndim == 3 and abs(steps[0] - 1) > _VOXEL_SIZE_TOLERANCE:
        notes.append(f"it was resampled to the image's z step, which is {steps[0]:.3g} times its own")
    elif kernel.ndim == 3:
        steps = (1.0, *steps[1:])
    if offset.any() or set(steps) != {1.0}:
        kernel = _regrid_along(lean, kernel, offset, steps)
    return crop_to_support(kernel, _NEGLIGIBLE_LIGHT_SHARE), notes


def _isolated(light: np.ndarray, background: Background, lean: np.ndarray) -> np.ndarray:
    """The brightest bead alone. A leaning one is sheared upright by whole pixels, which leaves its noise as it is."""
    if light.ndim == 2:
        return isolate_bead(light, background.noise)
    shifts = _whole_shifts(light, lean)
    kernel = sheared(isolate_bead(sheared(light, -shifts), background.noise, background.error), shifts)
    y, x = np.subtract(kernel.shape[1:], light.shape[1:]) // 2
    return kernel[:, y : y + light.shape[1], x : x + light.shape[2]]


def _whole_shifts(volume: np.ndarray, lean: np.ndarray) -> np.ndarray:
    return np.rint(plane_shifts(len(volume), lean, len(volume) // 2))


def _regrid_along(lean: np.ndarray, kernel: np.ndarray, offset: np.ndarray, steps: tuple[float, ...]) -> np.ndarray:
    """Resample along the bead's own axis, since straight along z a leaning bead's spots would be mixed."""
    if not lean.any() or (offset[0].is_integer() and steps[0] == 1):
        return regrid(kernel, offset, steps)
    kernel = sheared(kernel, -plane_shifts(len(kernel), lean, len(kernel) // 2 + offset[0]))
    kernel = regrid(np.maximum(kernel, 0), offset, steps)
    return np.maximum(sheared(kernel, plane_shifts(len(kernel), lean * steps[0] / steps[1:], len(kernel) // 2)), 0)


def isolate_bead(bead: np.ndarray, noise: float, pedestal_error: float = 0.0) -> np.ndarray:
    """Keep the patch around the brightest bead that rises above the noise. The pedestal is gone already."""
    if not noise:
        return np.maximum(bead, 0)
    if bead.ndim == 3:
        return _with_out_of_focus_light(bead, noise, pedestal_error)
    smooth = scipy.ndimage.gaussian_filter(bead, _SMOOTHING_SIGMA_PIXELS, mode="constant")
    patches, _ = scipy.ndimage.label(smooth > 3 * noise / (2 * np.sqrt(np.pi) * _SMOOTHING_SIGMA_PIXELS))
    return np.maximum(bead * (patches == patches.flat[smooth.argmax()]), 0)


def _with_out_of_focus_light(bead: np.ndarray, noise: float, pedestal_error: float) -> np.ndarray:
    """The bright core as it was measured, and around it ever wider averages, as far as they exceed their noise.

    Most of a widefield PSF's light lies in voxels that are each fainter than the noise.
    """
    smooth = scipy.ndimage.gaussian_filter(bead, (0.5, 1, 1), mode="constant")
    patches, _ = scipy.ndimage.label(smooth > min(1.5 * noise, 0.5 * smooth.max()))
    kept = patches == patches.flat[smooth.argmax()]
    kernel = bead * kept
    for sigma in _OUT_OF_FOCUS_SIGMAS_PIXELS:
        # The average leaves out the voxels that are already kept, so that the bright core does not leak into it.
        sigmas = (sigma / 3, sigma, sigma)
        share = np.maximum(scipy.ndimage.gaussian_filter(1.0 * ~kept, sigmas, mode="constant"), 1e-6)
        mean = scipy.ndimage.gaussian_filter(bead * ~kept, sigmas, mode="constant") / share
        scaled = mean * np.sqrt(share)
        # A camera's fixed pattern does not average out along z, so the negative averages measure the real error.
        below = scaled[(scaled < 0) & ~kept]
        white = noise / np.sqrt(np.prod(2 * np.sqrt(np.pi) * np.array(sigmas)))
        error = max(np.hypot(white, pedestal_error), np.linalg.norm(below) / np.sqrt(max(below.size, 1)))
        grown = scipy.ndimage.binary_propagation(kept, mask=kept | (scaled > 3 * error))
        kernel += mean * (grown & ~kept)
        kept = grown
    return np.maximum(kernel, 0)


def _other_beads(picture: np.ndarray, lean: np.ndarray) -> list[np.ndarray]:
    """The (y, x) offsets from the brightest spot of others that are comparable, and well apart from it."""
    if min(picture.shape[-2:]) <= _MAX_SIDE_WITHOUT_PEAK_PIXELS:
        return []
    if lean.any():
        picture = sheared(picture - np.median(picture), -_whole_shifts(picture, lean))
    view = _maximum_projection(picture)
    if view.max() <= MIN_BEAD_HEIGHT_SIGMAS * 1.5 * np.median(np.abs(view)):
        return []
    spots, count = scipy.ndimage.label(view > 0.35 * view.max())
    peaks = np.array(scipy.ndimage.maximum_position(view, spots, range(1, count + 1)))
    brightest = np.unravel_index(view.argmax(), view.shape)
    width = max(full_widths_at_half_maximum(view * (spots == spots[brightest])))
    return [offset for offset in peaks - brightest if np.hypot(*offset) > 2 * width]


def _maximum_projection(picture: np.ndarray) -> np.ndarray:
    view = scipy.ndimage.uniform_filter(picture, 3, axes=(-2, -1)).reshape(-1, *picture.shape[-2:]).max(axis=0)
    return view - np.median(view)


def _around_brightest(volume: np.ndarray, lean: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """A mask that reaches half way to the next bead, whose out-of-focus light would otherwise join this one's."""
    reach = max(min(int(np.abs(offset).max()) for offset in others) // 2, MIN_SIDE_FOR_NOISE_PIXELS // 2)
    z, *place = np.unravel_index(scipy.ndimage.uniform_filter(volume, (1, 3, 3)).argmax(), volume.shape)
    y, x = (plane_shifts(len(volume), lean, float(z)) + place).T[..., None, None]
    rows, columns = np.ogrid[: volume.shape[1], : volume.shape[2]]
    return (np.abs(rows - y) <= reach) & (np.abs(columns - x) <= reach)


def _corner_origin_axes(picture: np.ndarray) -> tuple[int, ...]:
    """The axes along which the peak is split over both ends, as in kernels laid out for an FFT."""
    if picture.ndim == 3:
        focus = int(picture.max(axis=(1, 2)).argmax())
        if not _corner_origin_axes(picture[focus]):
            return ()
        # Some programs shift only the planes, and leave the focus in the middle.
        return (0, 1, 2) if focus in (0, len(picture) - 1) else (1, 2)
    if picture[0, 0] <= (picture.max() + picture.min()) / 2:
        return ()
    # The origin is in the corner if an FFT shift halves the light's variance about its centroid.
    light = np.maximum(picture - np.median(picture), 0) ** 2
    return (0, 1) if light.any() and _moments(np.fft.fftshift(light))[1].sum() < 0.5 * _moments(light)[1].sum() else ()


def _centre(kernel: np.ndarray, middle: np.ndarray, *, measured: bool) -> np.ndarray:
    """Where the kernel's centre lies, in pixels along each axis. `middle` is that of its file."""
    peaks = np.argwhere(kernel == kernel.max())
    peak = peaks[np.linalg.norm(peaks - middle, axis=1).argmin()]
    is_small_and_odd = max(kernel.shape[-2:]) <= _MAX_TYPED_KERNEL_PIXELS and kernel.size % 2 == 1
    if kernel.ndim == 3:
        # Every plane of a widefield PSF holds the same light, so only its core tells where the focus is.
        kernel = np.maximum(kernel - 0.15 * kernel.max(), 0)
    elif measured:
        # The faint halo is where noise and stray light pull on the centroid.
        kernel = np.maximum(kernel - 0.03 * kernel.max(), 0)
    centroid, variance, third_moment = _moments(kernel)
    is_lopsided = abs(third_moment) > _MAX_SYMMETRIC_SKEWNESS * variance**1.5
    if kernel.ndim == 2:
        nearest, negligible, is_placed = middle, _NEGLIGIBLE_OFFSET_PIXELS, (peak == middle).all()
    else:
        # Empty planes on one side move a volume's middle, and must not change the kernel.
        nearest, negligible = np.rint(centroid), _NEGLIGIBLE_OFFSET_VOXELS
        is_placed = (abs(centroid - middle) >= negligible).any()
        # A core of two or three samples is skewed by any shift.
        is_lopsided &= variance > 0.5
    if not measured and is_placed and (is_lopsided.any() or is_small_and_odd):
        # A lopsided or tiny computed kernel has no single centre, and its maker has put the peak on a pixel on purpose.
        return peak.astype(float)
    return np.where(abs(centroid - nearest) < negligible, nearest, centroid)


def _moments(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the variance and the third central moment along each axis."""
    moments = []
    for axis in range(weights.ndim):
        profile = profile_along(weights, axis)
        position = np.arange(profile.size)
        mean = np.average(position, weights=profile)
        moments.append([mean, *(np.average((position - mean) ** power, weights=profile) for power in (2, 3))])
    means, variances, third_moments = np.transpose(moments)
    return means, variances, third_moments
