"""Reads the beads of `--chromatic-shift`, and matches their channels and their voxel with an image's."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dtgv_cli.common.notices import Notice
from dtgv_cli.errors import InputError
from dtgv_cli.io.channels import channels_by_name
from dtgv_cli.io.images.cropping import axis_of
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Series
from dtgv_cli.registration.chromatic import MIN_BEADS, ChromaticShift, fit_shift
from dtgv_cli.registration.spots import bead_centres
from dtgv_cli.settings import Settings

# Sizes that differ by less than this share are the same.
_SAME_SIZE = 0.02
# Beyond these, what a fit leaves is no longer small beside the blur.
_MAX_RESIDUAL_PIXELS = 0.5
_MAX_RESIDUAL_PLANES = 0.75


@dataclass(frozen=True, eq=False)
class BeadField:
    path: Path
    shape: tuple[int, int, int]
    """The depth is 1 for a plane."""
    pixel_size_um: tuple[float, float] | None
    z_step_um: float | None
    channel_names: tuple[str, ...]
    centres: tuple[np.ndarray, ...]
    """For each channel, a row (z, y, x) for each usable bead."""


@dataclass(frozen=True)
class Registration:
    """Of one image."""

    shifts: tuple[ChromaticShift | None, ...] = ()
    """One for each channel, in the pixels of the whole image. The first channel stays, and has None."""
    voxel_um: tuple[float | None, ...] = (None, None, None)
    """Along z, y and x, as the image or else the beads tell it."""
    warnings: tuple[Notice, ...] = ()


def read_bead_field(path: Path) -> BeadField:
    """Of a time series, the first frame is taken."""
    with open_image(path) as image:
        if len(image.series) > 1:
            raise InputError(f"{path}: holds {len(image.series)} images; save one field of beads as a file of its own")
        series = image.series[0]
        if series.channel_count < 2:
            raise InputError(f"{path}: has one channel; give a file that shows the same beads in every channel")
        centres = tuple(_centres_of_channel(series, channel) for channel in range(series.channel_count))
    names = series.channel_names if len(series.channel_names) == series.channel_count else ()
    shape = series.sizes.get(axis_of(series, "z") or "", 1), *series.plane_shape
    return BeadField(path, shape, series.pixel_size_um, series.z_step_um, names, centres)


def registration_for(image: Series, settings: Settings, beads: BeadField) -> Registration:
    """Channels go by their names, or else by their order."""
    has_depth = image.sizes.get(axis_of(image, "z") or "", 1) > 1
    with _naming(beads.path):
        order = _channel_order(image, beads)
        _check_voxel("pixel size", beads.pixel_size_um, image.pixel_size_um, settings.pixel_size_um)
        if has_depth and beads.shape[0] > 1:
            _check_voxel("z step", beads.z_step_um, image.z_step_um, settings.z_step_um)
        _check_counts(beads, order)
    shifts, warnings = list[ChromaticShift | None]([None]), []
    # A camera's smaller region usually has the same centre as its larger one.
    origin = (np.subtract(beads.shape[1:], image.plane_shape) / 2).tolist()
    for number, channel in enumerate(order[1:], 1):
        with _naming(beads.path, f", channel {channel}"):
            shift = fit_shift(beads.centres[order[0]], beads.centres[channel], beads.shape)
        shifts.append(shift.from_origin(origin))
        warnings += _misfit_warnings(number, shift, has_depth)
    if any(origin):
        ours, its = ("×".join(map(str, shape[::-1])) for shape in (image.plane_shape, beads.shape[1:]))
        text = (
            f"it has {ours} pixels, and the beads have {its}, so the two fields are taken to have one centre; "
            "image the beads with the same region of the camera"
        )
        warnings.append(Notice("chromatic-field", text))
    if has_depth and beads.shape[0] == 1:
        text = "the beads are a single plane, so its channels are not moved along z; image a stack of beads"
        warnings.append(Notice("chromatic-plane", text))
    typed = settings.pixel_size_um
    across = (typed, typed) if typed else image.pixel_size_um or beads.pixel_size_um or (None, None)
    return Registration(
        tuple(shifts), (settings.z_step_um or image.z_step_um or beads.z_step_um, *across), tuple(warnings)
    )


def _centres_of_channel(series: Series, channel: int) -> np.ndarray:
    first = next(at for at in series.indices() if not series.is_alpha(at) and series.channel_of(at) == channel)
    if (axis := axis_of(series, "z")) is None:
        return bead_centres(lambda _: series.read_plane(first), 1)
    return bead_centres(lambda z: series.read_plane(first | {axis: z}), series.sizes[axis])


@contextmanager
def _naming(path: Path, channel: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"the bead file {path}{channel}: {error}") from None


def _channel_order(image: Series, beads: BeadField) -> list[int]:
    count = image.channel_count
    names = image.channel_names if len(image.channel_names) == count else ()
    try:
        order = channels_by_name(beads.channel_names, names) if count > 1 else None
    except InputError as error:
        raise InputError(f"{str(error).partition(';')[0]}; image the beads with the same channels") from None
    if order is None and count != len(beads.centres):
        remedy = "image the beads with the same channels" if count > 1 else "leave out --chromatic-shift"
        raise InputError(f"it has {len(beads.centres)} channels, and the image has {count}; {remedy}")
    return order or list(range(count))


def _check_voxel(what: str, of_beads: object, recorded: object, typed: float | None) -> None:
    """A typed size may mend a record that is wrong in both files alike, so either may agree with the beads'."""
    own, *others = (np.array(size, float, ndmin=1) for size in (of_beads, typed, recorded))
    known = [size for size in others if np.isfinite(size).all()]
    if of_beads and known and not any(np.allclose(own, size, rtol=_SAME_SIZE, atol=0) for size in known):
        raise InputError(
            f"its {what} is {1000 * own[-1]:.4g} nm, and the image's {1000 * known[0][-1]:.4g} nm; "
            "image the beads with the same objective and the same voxel size"
        )


def _check_counts(beads: BeadField, channels: list[int]) -> None:
    for channel in channels:
        if (count := len(beads.centres[channel])) < MIN_BEADS:
            planes = ", with planes well above and below them" * (beads.shape[0] > 1)
            raise InputError(
                f"it has too few beads: {count or 'none'} can be used in channel {channel}, and {MIN_BEADS} are "
                f"needed; image a field of more beads, bright and apart from each other{planes}"
            )


def _misfit_warnings(channel: int, shift: ChromaticShift, has_depth: bool) -> list[Notice]:
    along_z, across = shift.residual[0] * has_depth, math.hypot(*shift.residual[1:])
    if across <= _MAX_RESIDUAL_PIXELS and along_z <= _MAX_RESIDUAL_PLANES:
        return []
    left = f"{across:.2g} pixels" if across > _MAX_RESIDUAL_PIXELS else f"{along_z:.2g} planes"
    text = (
        f"after the fit, the beads of channel {channel} are still {left} from those of the first, so the channels "
        "may stay out of register; image brighter beads that do not move, on a level cover slip"
    )
    return [Notice("chromatic-misfit", text)]
