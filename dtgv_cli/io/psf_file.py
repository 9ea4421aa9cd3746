"""From what `--psf` says, a formula or a file, to the kernel that the solver uses."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.limits import MAX_PSF_FILE_WIDTH, MAX_PSF_WIDTH
from dtgv_cli.psf.analytic import build_kernel, needs_pixel_size
from dtgv_cli.psf.extent import crop_to_support
from dtgv_cli.psf.spec import FORMS, decimal_comma_doubt, is_file_spec, parse_spec

PixelSize = tuple[float, float]

# Blur this narrow is ordinary, however small the image is.
_ALWAYS_FITTING_WIDTH = 33
# More "channels" than this are the slices of a stack that was saved without its axes.
_MOST_REAL_CHANNELS = 4


@dataclass(frozen=True)
class Psf:
    """A kernel that sums to 1, centred on index (h//2, w//2), and what the user should know of its making."""

    kernel: np.ndarray
    notes: tuple[str, ...] = ()
    pixel_size_um: PixelSize | None = None


@dataclass(frozen=True)
class _Picture:
    pixels: np.ndarray
    pixel_size_um: PixelSize | None = None
    notes: tuple[str, ...] = ()


def check_psf(spec: str, raw: bool) -> None:
    """Raise a SettingError for all that is wrong with a PSF whatever the image."""
    if is_file_spec(spec) or not needs_pixel_size(parse_spec(spec)):
        load_psf(spec, raw=raw)


def specs_by_channel(specs: tuple[str, ...], channel_count: int) -> tuple[str, ...]:
    if len(specs) not in (1, channel_count):
        raise InputError(
            f"it has {channel_count} channel{'s' * (channel_count > 1)}, and {len(specs)} PSFs were given; "
            "give one PSF, or one for each channel"
        )
    return specs * (channel_count // len(specs))


def load_psf(
    spec: str | np.ndarray,
    *,
    pixel_size_um: PixelSize | None = None,
    raw: bool = False,
    image_shape: tuple[int, int] | None = None,
) -> Psf:
    """The kernel for an image with this (y, x) pixel size and shape. An array is treated as a file's pixels.

    A PSF that is wrong in itself raises a SettingError, and one that does not suit this image an InputError.
    """
    label = f"psf {spec}" if isinstance(spec, str) else "psf"
    depends_on_image = False
    try:
        if isinstance(spec, str) and not is_file_spec(spec):
            model = parse_spec(spec)
            depends_on_image = needs_pixel_size(model)
            kernel, notes = build_kernel(model, pixel_size_um), []
            doubt = decimal_comma_doubt(spec)
            notes += [doubt] if doubt else []
        else:
            picture = _read_file(spec) if isinstance(spec, str) else _from_array(spec)
            depends_on_image = bool(picture.pixel_size_um and pixel_size_um and not raw)
            kernel, notes = _from_picture(picture, pixel_size_um, raw, image_shape)
            notes = [f"{label}: {note}" for note in notes]
            pixel_size_um = pixel_size_um or picture.pixel_size_um
        depends_on_image = True
        if image_shape is not None:
            _check_fit(kernel, image_shape)
    except InputError as error:
        raise (InputError if depends_on_image else SettingError)(f"{label}: {error}") from None
    return Psf(kernel, tuple(notes), pixel_size_um)


def _from_picture(
    picture: _Picture, pixel_size_um: PixelSize | None, raw: bool, image_shape: tuple[int, int] | None
) -> tuple[np.ndarray, list[str]]:
    kernel, notes = picture.pixels, list(picture.notes)
    if not raw:
        from dtgv_cli.psf.measured import kernel_from_picture

        own, wanted = picture.pixel_size_um, pixel_size_um
        steps = (wanted[0] / own[0], wanted[1] / own[1]) if own and wanted else (1.0, 1.0)
        kernel, changes = kernel_from_picture(kernel, steps)
        notes += changes
        if image_shape is not None and np.greater(kernel.shape, image_shape).any():
            support = crop_to_support(kernel, lost_light=1e-3)
            if support.shape != kernel.shape:
                notes.append(f"it is larger than the image, and was cropped to {_size(support.shape)} pixels")
                kernel = support
    if max(kernel.shape) > MAX_PSF_WIDTH:
        raise InputError(f"it is {_size(kernel.shape)} pixels, and the limit is {MAX_PSF_WIDTH}; crop it to one bead")
    if not kernel.sum() > 0:
        raise InputError("its pixels do not sum to more than 0; give the picture of a bright bead on a dark ground")
    return kernel / kernel.sum(), notes


def _check_fit(kernel: np.ndarray, image_shape: tuple[int, int]) -> None:
    core = crop_to_support(kernel, lost_light=0.1).shape
    if max(core) > max(*image_shape, _ALWAYS_FITTING_WIDTH):
        raise InputError(
            f"its light spreads over {_size(core)} pixels, more than the whole image of {_size(image_shape)}; "
            "check its size and unit, and that image and PSF are not swapped"
        )


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[1]}×{shape[0]}"


def _from_array(array: np.ndarray) -> _Picture:
    array = np.asarray(array)
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "buif":
        raise InputError(f"an array of shape {array.shape} and type {array.dtype} is no PSF; give 2-D or 3-D numbers")
    planes = array.reshape(-1, *array.shape[-2:])
    return _Picture(*_choose_plane(planes, len(planes), None))


def _choose_plane(
    planes: Iterable[np.ndarray], count: int, pixel_size_um: PixelSize | None
) -> tuple[np.ndarray, PixelSize | None, tuple[str, ...]]:
    checked = map(_finite, planes)
    if count == 1:
        return next(checked), pixel_size_um, ()
    from dtgv_cli.psf.measured import in_focus_plane

    position, plane = in_focus_plane(checked)
    return plane, pixel_size_um, (f"it is 3-D, so its in-focus plane, {position + 1} of {count}, is used",)


def _finite(plane: np.ndarray) -> np.ndarray:
    if not np.isfinite(plane).all():
        raise InputError("it has NaN or infinite pixels; replace them with its background value")
    return plane.astype(np.float64)


def _read_file(spec: str) -> _Picture:
    path = Path(os.path.expanduser(spec))
    try:
        status = path.stat()
    except (OSError, ValueError):
        raise InputError(f"there is no such file; a PSF is one of {FORMS}") from None
    try:
        return _read_once(path, (status.st_ino, status.st_size, status.st_mtime_ns))
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{path}: ")) from None


@lru_cache(maxsize=8)
def _read_once(path: Path, version: tuple[int, ...]) -> _Picture:
    """A folder run asks for the same PSF once per input. `version` tells a rewritten file from the cached one."""
    from dtgv_cli.io.images.reader import open_image

    with open_image(path) as image:
        if len(image.series) > 1:
            raise InputError(f"it holds {len(image.series)} images; save the one with the bead as a file of its own")
        series = image.series[0]
        if max(series.plane_shape) > MAX_PSF_FILE_WIDTH:
            raise InputError(f"it is more than {MAX_PSF_FILE_WIDTH} pixels wide; crop it to one bead")
        indices = [index for index in series.indices() if not series.is_alpha(index)]
        if 1 < series.channel_count <= _MOST_REAL_CHANNELS:
            first, *others = ([i for i in indices if series.channel_of(i) == c] for c in range(series.channel_count))
            pairs = (pair for other in others for pair in zip(first, other, strict=True))
            if not all(np.array_equal(series.read_plane(a), series.read_plane(b)) for a, b in pairs):
                raise InputError("its channels differ; save each as a file of its own, and repeat --psf for each")
            indices = first
        return _Picture(*_choose_plane(map(series.read_plane, indices), len(indices), series.pixel_size_um))
