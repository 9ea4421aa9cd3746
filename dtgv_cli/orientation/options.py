"""From what the user typed to a frame's lengths in pixels."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from dtgv_cli.common.quantities import Length, parse_length
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.orientation.frame import Frame, Pixels
from dtgv_cli.psf.kernel import FWHM_IN_SIGMAS, PixelSize, full_width, line_through
from dtgv_cli.psf.microscope import focal_shift
from dtgv_cli.psf.result import Psf

_MIN_WINDOW_PIXELS = 1.0
_MAX_WINDOW_PIXELS = 100.0
_WINDOWS = f"{_MIN_WINDOW_PIXELS:g} to {_MAX_WINDOW_PIXELS:g}"
# No instrument's voxels are further from cubes, and a wrong unit changes the ratio at least a thousandfold.
_MAX_Z_RATIO = 90


def parse_window(value: object) -> Length | None:
    if value is None or str(value).lower() == "auto":
        return None
    try:
        length = parse_length(str(value))
    except ValueError as error:
        raise SettingError(f"window: {error}") from None
    if not length.physical and not _MIN_WINDOW_PIXELS <= length.value <= _MAX_WINDOW_PIXELS:
        raise SettingError(f"window: {value} is no fibre's width; give {_WINDOWS} pixels, or auto")
    return length


def _window_in_pixels(window: Length | None, pixel_size_um: PixelSize | None) -> float | None:
    if window is None or not window.physical:
        return window.value if window else None
    if not pixel_size_um:
        raise InputError("its pixel size is not known, and the window has a unit; give --pixel-size, or pixels")
    pixels = window.value / pixel_size_um[1]
    if not _MIN_WINDOW_PIXELS <= pixels <= _MAX_WINDOW_PIXELS:
        raise InputError(f"the window is {pixels:.3g} of its pixels; give {_WINDOWS}, or auto")
    return pixels


def make_frame(
    pixels: Pixels,
    pixel_size_um: PixelSize | None,
    z_step_um: float | None,
    mask: Pixels | Literal["auto", "none"],
    window: Length | None,
    load_psf: Callable[[], Psf] | None,
    name: str = "the image",
) -> Frame:
    """The PSF is loaded only once the voxel has been checked, since a wrong unit would make it huge."""
    spacing, width = _spacing(len(pixels.shape), pixel_size_um, z_step_um), _window_in_pixels(window, pixel_size_um)
    if load_psf is None:
        return Frame(pixels, spacing, mask, window=width, name=name)
    psf = load_psf()
    notes, factor = psf.notes, focal_shift(psf)
    if factor != 1:
        spacing = (factor * spacing[0], *spacing[1:])
        notes += (
            f"its planes are taken to lie {factor:.3g} z steps apart in the specimen, by the focal shift that the "
            "refractive indices of --psf imply; if the z step already allows for that, leave out sample",
        )
    return Frame(pixels, spacing, mask, _blur(psf, spacing), width, notes, name)


def _spacing(dims: int, pixel_size_um: PixelSize | None, z_step_um: float | None) -> tuple[float, ...]:
    """A voxel's sides in pixel widths. What is not known is taken as 1."""
    if not pixel_size_um:
        return (1.0,) * dims
    height, width = pixel_size_um
    if dims == 3 and z_step_um and not 1 / _MAX_Z_RATIO <= z_step_um / math.sqrt(height * width) <= _MAX_Z_RATIO:
        raise InputError(
            f"its z step of {z_step_um:.3g} µm does not suit its pixels of {width:.3g} µm, so one has the wrong unit; "
            "give the right ones with --z-step and --pixel-size"
        )
    return ((z_step_um or width) / width, height / width, 1.0)[-dims:]


def _blur(psf: Psf, spacing: tuple[float, ...]) -> tuple[float, ...]:
    """The σ along each axis that the PSF gives to a fibre lying across it. Haze makes it more than a bead's."""
    if psf.source == "estimated":
        raise InputError("it records no optics for --psf auto; give the blur, as in gauss:1.5,1.5,3, or leave it out")
    kernel, sigmas = psf.kernel, []
    for axis, step in enumerate(spacing):
        section = kernel.sum(axis=-2 if axis == kernel.ndim - 1 else -1, keepdims=True)
        width = full_width(line_through(section, np.unravel_index(section.argmax(), section.shape), axis))
        # The pixel's own width is subtracted, since the grid allows for it.
        sigmas.append(step * np.sqrt(max(width**2 - 1, 0)) / FWHM_IN_SIGMAS)
    return tuple(map(float, sigmas))
