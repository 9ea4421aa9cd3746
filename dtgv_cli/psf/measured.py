"""From the picture of a bead, or of a computed PSF, to a kernel."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from dtgv_cli.errors import InputError
from dtgv_cli.psf.background import Background, estimate_background, isolate_bead, without_hot_pixels
from dtgv_cli.psf.centring import centre_offset, has_corner_origin, regrid
from dtgv_cli.psf.extent import crop_to_support

_NEGLIGIBLE_LIGHT = 1e-7
_SAME_PIXEL_SIZE = 0.01
# A box or a disk fills its picture; a picture wider than this with no peak is hardly a PSF.
_WIDEST_WITHOUT_PEAK = 32


def in_focus_plane(planes: Iterable[np.ndarray]) -> tuple[int, np.ndarray]:
    """The plane, with its position, that gathers the most light into 3×3 pixels."""

    def sharpness(numbered: tuple[int, np.ndarray]) -> float:
        plane = without_hot_pixels(numbered[1])
        return float(ndimage.uniform_filter(plane, 3, mode="wrap").max() - np.median(plane))

    return max(enumerate(planes), key=sharpness)


def kernel_from_picture(picture: np.ndarray, steps: tuple[float, float]) -> tuple[np.ndarray, list[str]]:
    """Clean, centre and resample a picture, and say what was done.

    `steps` is the image's (y, x) pixel size in pixels of the picture. The kernel is not normalised.
    """
    notes = []
    if has_corner_origin(picture):
        picture = np.fft.fftshift(picture)
        notes.append("its origin was moved from the corner to the centre")

    picture = without_hot_pixels(picture)
    background = estimate_background(picture)
    if background is None:
        background = Background()
        if min(picture.shape) > _WIDEST_WITHOUT_PEAK:
            notes.append("no peak stands out from its border, so no background was removed; is it really a PSF?")
    kernel = isolate_bead(picture, background)
    if not kernel.any():
        raise InputError("it has no light above its background; give the picture of a bright bead on a dark ground")
    if background.noise:
        notes.append(f"a pedestal of {background.pedestal:.4g} and the noise around the bead were removed")
    elif background.pedestal:
        notes.append(f"a pedestal of {background.pedestal:.4g} was removed")
    elif picture.min() < -1e-6 * picture.max():
        notes.append("its negative values were set to 0; --raw-psf keeps them")

    offset = centre_offset(kernel, measured=background.noise > 0)
    if offset.any():
        notes.append(f"it was off centre by {offset[1]:.2f} pixels in x and {offset[0]:.2f} in y, and was recentred")
    if max(abs(step - 1) for step in steps) > _SAME_PIXEL_SIZE:
        notes.append(f"it was resampled to the image's pixels, which are {steps[1]:.3g} times the size of its own")
    else:
        steps = (1.0, 1.0)
    if offset.any() or steps != (1.0, 1.0):
        kernel = regrid(kernel, offset, steps)
    return crop_to_support(kernel, _NEGLIGIBLE_LIGHT), notes
