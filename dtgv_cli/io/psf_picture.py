"""The pixels of a PSF file or of a field of beads, channel by channel."""

import math
import os
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from dtgv_cli.common.limits import MAX_PSF_FILE_WIDTH
from dtgv_cli.common.optics import Optics
from dtgv_cli.errors import InputError
from dtgv_cli.io.channels import channels_by_name
from dtgv_cli.psf.kernel import PixelSize
from dtgv_cli.psf.spec import FORMS

# More "channels" than this may be the slices of a stack that was saved without its axes.
_MAX_CERTAIN_CHANNELS = 4
_MAX_FILE_VOXELS = 2**29


@dataclass(frozen=True)
class Picture:
    """The planes of one channel, as stored. They are a volume if they lie along one axis."""

    planes: np.ndarray
    is_volume: bool
    pixel_size_um: PixelSize | None = None
    z_step_um: float | None = None
    saturation: float | None = None
    name: str = ""
    stored_as_channels: bool = False
    """Whether the file calls its planes channels."""
    optics: Optics = field(default_factory=Optics)


def read_pictures(spec: str | np.ndarray, image_channels: int = 1) -> tuple[Picture, ...]:
    """A picture for each channel, or only one if all are equal. The image to be restored has `image_channels`."""
    if not isinstance(spec, str):
        return (_of_array(np.asarray(spec)),)
    path = Path(os.path.expanduser(spec))
    try:
        status = path.stat()
    except (OSError, ValueError):
        raise InputError(f"there is no such file; a PSF is one of {FORMS}") from None
    try:
        pictures = _read_once(path, (status.st_ino, status.st_size, status.st_mtime_ns))
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{path}: ")) from None
    if len(pictures) != image_channels and _are_slices(pictures):
        planes = np.concatenate([picture.planes for picture in pictures])
        return (replace(pictures[0], planes=planes, is_volume=True, name="", stored_as_channels=True),)
    return pictures


def picture_for_channel(spec: str | np.ndarray, channel: int, names: tuple[str, ...]) -> tuple[Picture, str]:
    """The picture for one of the image's channels, which have these names, and words that say which was taken."""
    pictures = read_pictures(spec, len(names))
    if len(pictures) == 1:
        return pictures[0], ""
    own_names = tuple(picture.name for picture in pictures)
    # The beads may have been imaged in another order than the specimen, or in more colours.
    if order := channels_by_name(own_names, names):
        channel = order[channel]
    elif len(pictures) != len(names):
        raise InputError(
            f"its {len(pictures)} channels differ, and the image has {len(names)}; give a file with one PSF for each "
            "channel, or take one out with `dtgv psf FILE --channel N -o one.tif` and repeat --psf"
        )
    return pictures[channel], channel_in_words(own_names, channel)


def channel_in_words(names: tuple[str, ...], channel: int) -> str:
    """Words for a channel, counted from 1 as by `dtgv psf --channel`. They are empty if there is only one."""
    name = f" ({names[channel]})" if names[channel] else ""
    return f"channel {channel + 1} of {len(names)}{name}" if len(names) > 1 else ""


def blank_pixels(pixels: np.ndarray) -> np.ndarray | None:
    """A mask of the margins that padding, registration or deskewing left in a plane or a volume."""
    from dtgv_cli.camera.bad_pixels import find_no_data

    return find_no_data(pixels, "auto")


def _are_slices(pictures: tuple[Picture, ...]) -> bool:
    """Whether many channels of one plane each pass through a focus."""
    if len(pictures) <= _MAX_CERTAIN_CHANNELS or len(pictures[0].planes) > 1:
        return False
    heights = [float(picture.planes.max()) - float(np.median(picture.planes)) for picture in pictures]
    focus = int(np.argmax(heights))
    return 0 < focus < len(heights) - 1 and min(heights[focus - 1], heights[focus + 1]) >= min(heights[0], heights[-1])


def _of_array(array: np.ndarray) -> Picture:
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "buif":
        raise InputError(
            f"an array of shape {array.shape} and type {array.dtype} is no PSF; give 2-D or 3-D numbers, "
            "or a list of such arrays with one for each channel"
        )
    planes = _finite(array.reshape(-1, *array.shape[-2:]))
    return Picture(planes, len(planes) > 1)


def _finite(planes: np.ndarray) -> np.ndarray:
    if not np.isfinite(planes).all():
        raise InputError("it has NaN or infinite pixels; replace them with its background value")
    return planes


@lru_cache(maxsize=8)
def _read_once(path: Path, version: tuple[int, ...]) -> tuple[Picture, ...]:
    """A folder run asks for the same PSF once per input. `version` tells a rewritten file from the cached one."""
    from dtgv_cli.io.images.reader import open_image

    with open_image(path) as image:
        if len(image.series) > 1:
            raise InputError(f"it holds {len(image.series)} images; save the one with the bead as a file of its own")
        series, pictures = image.series[0], []
        if max(series.plane_shape) > MAX_PSF_FILE_WIDTH:
            raise InputError(f"it is more than {MAX_PSF_FILE_WIDTH} pixels wide; crop it to one bead")
        by_channel: list[list[dict[str, int]]] = [[] for _ in range(series.channel_count)]
        for index in series.indices():
            if not series.is_alpha(index):
                by_channel[series.channel_of(index)].append(index)
        if sum(map(len, by_channel)) * math.prod(series.plane_shape) > _MAX_FILE_VOXELS:
            raise InputError(f"it has more than {_MAX_FILE_VOXELS:,} voxels; crop it")
        names = series.channel_names if len(series.channel_names) == len(by_channel) else ("",) * len(by_channel)
        for number, (indices, name) in enumerate(zip(by_channel, names, strict=True)):
            planes = np.empty((len(indices), *series.plane_shape), series.dtype)
            for plane, index in zip(planes, indices, strict=True):
                plane[:] = _finite(series.read_plane(index))
            is_volume = sum(len({index[axis] for index in indices}) > 1 for axis in series.sizes) == 1
            picture = Picture(planes, is_volume, series.pixel_size_um, series.z_step_um, series.saturation, name)
            pictures.append(replace(picture, optics=series.optics[number]) if series.optics[number:] else picture)
    are_equal = all(np.array_equal(picture.planes, pictures[0].planes) for picture in pictures[1:])
    return tuple(pictures[:1] if are_equal else pictures)
