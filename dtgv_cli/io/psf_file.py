"""From what `--psf` says, a formula, a microscope or a file, to the kernel that the solver uses."""

from dataclasses import replace
from typing import Literal

import numpy as np

from dtgv_cli.common.limits import MAX_PSF_WIDTH
from dtgv_cli.common.optics import Optics
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.psf_picture import Picture, blank_pixels, picture_for_channel, read_pictures
from dtgv_cli.psf.analytic import disk_kernel, gauss_kernel
from dtgv_cli.psf.kernel import PixelSize, check_voxels, crop_to_support, size_in_words
from dtgv_cli.psf.measured import in_focus_plane, kernel_from_picture
from dtgv_cli.psf.microscope import automatic_psf, check_optics, microscope_psf
from dtgv_cli.psf.result import Psf
from dtgv_cli.psf.spec import (
    Automatic,
    Disk,
    Gauss,
    Microscope,
    Model,
    NoBlur,
    decimal_comma_doubt,
    is_file_spec,
    parse_spec,
)

# Blur this narrow is ordinary, however small the image is.
_ALWAYS_FITTING_WIDTH_PIXELS = 33
# A kernel with more of its light in one pixel changes no image visibly.
_MAX_SHARE_IN_ONE_PIXEL = 0.95


def check_psf(spec: str, raw: bool) -> None:
    """Raise a SettingError for all that is wrong with a PSF whatever the image."""
    if is_file_spec(spec):
        names = psf_channels(spec)
        for channel in range(len(names)):
            load_psf(spec, raw=raw, channel=channel, channel_names=names)
    elif isinstance(model := parse_spec(spec), Microscope):
        try:
            check_optics(model.kind, model.typed)
        except InputError as error:
            raise SettingError(f"psf {spec}: {error}") from None
    elif not _depends_on_image(model):
        load_psf(spec, dims=psf_dims(spec) or 2)


def specs_by_channel(specs: tuple[str, ...], channel_count: int) -> tuple[str, ...]:
    if len(specs) not in (1, channel_count):
        raise InputError(
            f"it has {channel_count} channel{'s' * (channel_count > 1)}, and {len(specs)} PSFs were given; "
            "give one PSF, or one for each channel"
        )
    return specs * (channel_count // len(specs))


def psf_channels(spec: str) -> tuple[str, ...]:
    """The names, often empty, of the PSFs in a file. A model is one PSF."""
    try:
        return tuple(picture.name for picture in read_pictures(spec)) if is_file_spec(spec) else ("",)
    except InputError as error:
        raise SettingError(f"{_label(spec)}: {error}") from None


def psf_dims(spec: str | np.ndarray, image_channels: int = 1) -> Literal[2, 3] | None:
    """3 for a PSF that can blur along z, 2 for one that cannot, and None for no blur.

    `auto` gives 3 whatever the optics, since its estimate has a width in z too.
    """
    if not isinstance(spec, str) or is_file_spec(spec):
        try:
            return 3 if read_pictures(spec, image_channels)[0].is_volume else 2
        except InputError as error:
            raise SettingError(f"{_label(spec)}: {error}") from None
    match parse_spec(spec):
        case NoBlur():
            return None
        case Disk() | Gauss(sigma_z=None) | Microscope(kind="airy"):
            return 2
    return 3


def load_psf(
    spec: str | np.ndarray,
    *,
    dims: int = 2,
    pixel_size_um: PixelSize | None = None,
    z_step_um: float | None = None,
    optics: Optics | None = None,
    raw: bool = False,
    image_shape: tuple[int, ...] | None = None,
    channel: int = 0,
    channel_names: tuple[str, ...] = ("",),
) -> Psf:
    """The kernel, of `dims` axes, for an image with this (y, x) pixel size, z step, optics and shape.

    A file may hold a PSF for each of the image's channels, whose names may be empty. `channel` says which is wanted.
    An array is treated as a file's pixels. Where the source is "estimated", the kernel only stands in for the estimate.
    A PSF that is wrong in itself raises a SettingError, and one that does not suit this image an InputError.
    """
    depends_on_image, label = False, _label(spec)
    try:
        if isinstance(spec, str) and not is_file_spec(spec):
            model = parse_spec(spec)
            depends_on_image = _depends_on_image(model)
            psf = _from_model(spec, model, dims, pixel_size_um, z_step_um, optics or Optics(), image_shape)
        else:
            depends_on_image = len(read_pictures(spec, len(channel_names))) > 1
            picture, which = picture_for_channel(spec, channel, channel_names)
            label += f", {which}" * bool(which)
            depends_on_image = not raw and bool(
                (picture.pixel_size_um and pixel_size_um) or (dims == 3 and picture.z_step_um and z_step_um)
            )
            psf = _from_picture(picture, dims, pixel_size_um, z_step_um, raw, image_shape)
            notes = list(psf.notes)
            if picture.stored_as_channels and len(channel_names) > 1:
                notes.append(f"its {len(picture.planes)} channels are taken as slices; if they are, give it a z axis")
            description = f"from {which} in {spec}" if which else ""
            named, doubts = (tuple(f"{label}: {note}" for note in some) for some in (notes, psf.doubts))
            psf = replace(psf, notes=named, doubts=doubts, description=description)
        depends_on_image = True
        if image_shape is not None and psf.source != "estimated":
            _check_fit(psf.kernel, image_shape[-2:])
    except InputError as error:
        raise (InputError if depends_on_image else SettingError)(f"{label}: {error}") from None
    if optics and optics.processing and psf.source != "estimated" and psf.kernel.size > 1:
        note = f"{optics.processing}, so this PSF may be too wide for it; use the raw image if you have it"
        psf = replace(psf, notes=(*psf.notes, note), doubts=(*psf.doubts, note))
    elif optics and optics.processing and psf.source == "estimated":
        note = f"{psf.notes[0]}; use the raw image if you have it"
        psf = replace(psf, notes=(note, *psf.notes[1:]), doubts=(note,))
    if psf.kernel.ndim < dims:
        note = (
            f"{label}: it is 2-D, so blur along z and out-of-focus light stay in the volume; "
            "give a 3-D file, an optical model, auto, or a width in z as in gauss:1.5,1.5,2"
        )
        psf = replace(psf, kernel=psf.kernel[None], notes=(*psf.notes, note))
    return psf


def _label(spec: str | np.ndarray) -> str:
    return f"psf {spec}" if isinstance(spec, str) else "psf"


def _depends_on_image(model: Model) -> bool:
    match model:
        case Gauss(length) | Disk(length):
            return length.physical
    return not isinstance(model, NoBlur)


def _from_model(
    spec: str,
    model: Model,
    dims: int,
    pixel_size_um: PixelSize | None,
    z_step_um: float | None,
    optics: Optics,
    image_shape: tuple[int, ...] | None,
) -> Psf:
    match model:
        case Automatic():
            return automatic_psf(optics, dims, pixel_size_um, z_step_um, image_shape)
        case Microscope():
            return microscope_psf(model, optics, dims, pixel_size_um, z_step_um, image_shape)
        case NoBlur():
            return Psf(np.ones((1,) * dims), (), pixel_size_um, z_step_um, spec="none")
        case Gauss():
            kernel = gauss_kernel(model, dims, pixel_size_um, z_step_um)
        case Disk():
            kernel = disk_kernel(model, pixel_size_um)
    notes = [doubt] if (doubt := decimal_comma_doubt(spec)) else []
    focal = kernel if kernel.ndim == 2 else kernel[len(kernel) // 2]
    if (
        kernel.ndim == 3
        and focal.sum() > _MAX_SHARE_IN_ONE_PIXEL
        and focal.max() <= _MAX_SHARE_IN_ONE_PIXEL * focal.sum()
    ):
        cause = "a length without nm or um counts planes"
        if z_step_um and _depends_on_image(model):
            cause = f"check its unit, and the z step of {z_step_um:.4g} µm, which --z-step replaces"
        notes.append(f"psf {spec}: it is so narrow along z that it lies within one plane; {cause}")
    if focal.max() > _MAX_SHARE_IN_ONE_PIXEL * focal.sum():
        cause = "a length without nm or um is in pixels"
        if pixel_size_um and _depends_on_image(model):
            cause = f"check its unit, and the pixel size of {pixel_size_um[1]:.4g} µm, which --pixel-size replaces"
        notes.append(f"psf {spec}: it is so narrow that it lies within one pixel, and removes no blur; {cause}")
    return Psf(kernel, tuple(notes), pixel_size_um, z_step_um, spec=spec, doubts=tuple(notes))


def _from_picture(
    picture: Picture,
    dims: int,
    pixel_size_um: PixelSize | None,
    z_step_um: float | None,
    raw: bool,
    image_shape: tuple[int, ...] | None,
) -> Psf:
    kernel, notes = _plane_or_volume(picture, dims)
    doubts = []
    if not raw:
        own, wanted = picture.pixel_size_um, pixel_size_um
        steps: tuple[float, ...] = (wanted[0] / own[0], wanted[1] / own[1]) if own and wanted else (1.0, 1.0)
        if kernel.ndim == 3:
            steps = (z_step_um / picture.z_step_um if z_step_um and picture.z_step_um else 1.0, *steps)
            if picture.z_step_um and not z_step_um and image_shape is not None:
                notes.append(
                    f"the image's z step is not known, and is taken to be this file's, {1000 * picture.z_step_um:.0f} "
                    "nm; give another with --z-step"
                )
        kernel, changes = kernel_from_picture(kernel, steps, blank_pixels(kernel))
        notes += changes
        if max(steps) > 1.5 and kernel.max() > _MAX_SHARE_IN_ONE_PIXEL * kernel.sum():
            doubts.append(
                "it is so narrow that it lies within one pixel, and removes no blur; "
                "check its pixel size and the image's, which --pixel-size replaces"
            )
        if image_shape is not None and np.greater(kernel.shape[-2:], image_shape[-2:]).any():
            support = crop_to_support(kernel, lost_light=1e-3)
            if support.shape != kernel.shape:
                notes.append(f"it is larger than the image, and was cropped to {size_in_words(support.shape)} pixels")
                kernel = support
    if max(kernel.shape) > MAX_PSF_WIDTH:
        raise InputError(
            f"it is {size_in_words(kernel.shape)} pixels, and the limit is {MAX_PSF_WIDTH}; crop it to one bead"
        )
    if not kernel.sum() > 0:
        raise InputError("its pixels do not sum to more than 0; give the picture of a bright bead on a dark ground")
    voxel = pixel_size_um or picture.pixel_size_um, z_step_um or picture.z_step_um
    return Psf(kernel / kernel.sum(), (*notes, *doubts), *voxel, doubts=tuple(doubts))


def _plane_or_volume(picture: Picture, dims: int) -> tuple[np.ndarray, list[str]]:
    planes = picture.planes
    if len(planes) == 1:
        return planes[0].astype(np.float64), []
    if dims == 3 and picture.is_volume:
        check_voxels(planes.shape)
        return planes.astype(np.float64), []

    position, plane = in_focus_plane(plane.astype(np.float64) for plane in planes)
    return plane, [f"it is 3-D, so its in-focus plane, {position + 1} of {len(planes)}, is used"]


def _check_fit(kernel: np.ndarray, plane_shape: tuple[int, ...]) -> None:
    """Refuse a blur wider than the image. Only the focal plane counts, since out-of-focus light may spread further."""
    focal = kernel if kernel.ndim == 2 else kernel[len(kernel) // 2]
    core = crop_to_support(focal, lost_light=0.1).shape
    if max(core) > max(*plane_shape, _ALWAYS_FITTING_WIDTH_PIXELS):
        raise InputError(
            f"its light spreads over {size_in_words(core)} pixels, more than the whole image of "
            f"{size_in_words(plane_shape)}; check its size and unit, and that image and PSF are not swapped"
        )
