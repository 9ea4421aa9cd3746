"""From what the user typed to a frame's lengths in pixels."""

import numpy as np

from dtgv_cli.common.quantities import Length, parse_length
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.psf.kernel import FWHM_IN_SIGMAS, PixelSize, full_width, line_through
from dtgv_cli.psf.result import Psf

_NARROWEST, _WIDEST = 1.0, 100.0


def parse_window(value: object) -> Length | None:
    if value is None or str(value).lower() == "auto":
        return None
    try:
        length = parse_length(str(value))
    except ValueError as error:
        raise SettingError(f"window: {error}") from None
    if not length.physical and not _NARROWEST <= length.value <= _WIDEST:
        raise SettingError(f"window: {value} is no fibre's width; give {_NARROWEST:g} to {_WIDEST:g} pixels, or auto")
    return length


def window_in_pixels(window: Length | None, pixel_size_um: PixelSize | None) -> float | None:
    if window is None or not window.physical:
        return window.value if window else None
    if not pixel_size_um:
        raise InputError("its pixel size is not known, and the window has a unit; give --pixel-size, or pixels")
    pixels = window.value / pixel_size_um[1]
    if not _NARROWEST <= pixels <= _WIDEST:
        raise InputError(f"the window is {pixels:.3g} of its pixels; give {_NARROWEST:g} to {_WIDEST:g}, or auto")
    return pixels


def spacing_of(dims: int, pixel_size_um: PixelSize | None, z_step_um: float | None) -> tuple[float, ...]:
    """A voxel's sides in pixel widths. What is not known is taken as 1."""
    if not pixel_size_um:
        return (1.0,) * dims
    height, width = pixel_size_um
    return ((z_step_um or width) / width, height / width, 1.0)[-dims:]


def blur_of(psf: Psf, spacing: tuple[float, ...]) -> tuple[float, ...]:
    """The σ along each axis that the PSF gives to a fibre lying across it. Haze makes it more than a bead's."""
    if psf.source == "estimated":
        raise InputError("it records no optics for --psf auto; give the blur, as in gauss:1.5,1.5,3, or leave it out")
    kernel, sigmas = psf.kernel, []
    for axis, step in enumerate(spacing):
        section = kernel.sum(axis=-2 if axis == kernel.ndim - 1 else -1, keepdims=True)
        width = full_width(line_through(section, np.unravel_index(section.argmax(), section.shape), axis))
        # One pixel's own width is no blur.
        sigmas.append(step * np.sqrt(max(width**2 - 1, 0)) / FWHM_IN_SIGMAS)
    return tuple(map(float, sigmas))
