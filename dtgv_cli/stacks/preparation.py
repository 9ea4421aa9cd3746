"""Fits the settings to one image: what is read of it, how that falls into frames, and where those go in the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dtgv_cli.common.crop import parse_crop
from dtgv_cli.common.notices import DOUBT, NOTE, Notice
from dtgv_cli.errors import InputError
from dtgv_cli.io.adaptation import adapted
from dtgv_cli.io.bead_field import BeadField, Registration, registration_for
from dtgv_cli.io.images.cropping import Box, box_of, channels_in, cropped, whole_box
from dtgv_cli.io.images.failures import NOT_COUNTS_WARNINGS
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.psf_file import psf_dims
from dtgv_cli.psf.result import Psf
from dtgv_cli.registration.chromatic import ChromaticShift
from dtgv_cli.registration.resampling import REACH
from dtgv_cli.restoration.blocks import margins
from dtgv_cli.restoration.channel_model import blur_of
from dtgv_cli.restoration.layout import Excerpt, GivenPsf, Layout, check_dark_frame
from dtgv_cli.settings import Settings
from dtgv_cli.stacks.placement import Placement, z_axis_of

PsfSpec = str | np.ndarray
# What is read of a plane begins at a multiple of this, so that its direction field has the cells of the whole image's.
_ALIGNMENT_PIXELS = 8


@dataclass(frozen=True)
class Readers:
    """How the files that the settings name are read. A run of many inputs keeps them, and checks that they stay."""

    psf: Callable[..., Psf]
    dark_frame: Callable[[str, tuple[str, ...]], list[np.ndarray]]
    """It takes the file's name, and the names of the image's channels."""
    beads: Callable[[str], BeadField]


@dataclass(frozen=True, eq=False)
class Prepared:
    whole: Series
    box: Box
    """The part of `whole` that the result shows."""
    settings: Settings
    """As they were adapted to this image, and to the channels of the box."""
    placement: Placement
    registration: Registration
    """Its shifts are those of the box's channels."""

    @property
    def layout(self) -> Layout:
        return self.placement.layout

    @property
    def solved(self) -> Series:
        """The box with its margin."""
        return self.placement.solved

    @property
    def crop(self) -> dict[str, tuple[int, int]]:
        """The start and the stop along each axis that is cut."""
        whole = whole_box(self.whole)
        return {axis: (part.start, part.stop) for axis, part in self.box.items() if part != whole[axis]}

    @property
    def file_warnings(self) -> list[Notice]:
        return [
            Notice("input-file", text, DOUBT if text in NOT_COUNTS_WARNINGS else NOTE) for text in self.whole.warnings
        ]

    @property
    def calibrated(self) -> Series:
        """The whole image, with the voxel that the settings give."""
        return replace(self.whole, pixel_size_um=self.layout.pixel_size_um, z_step_um=self.layout.z_step_um)

    @property
    def shown(self) -> Series:
        """The input as the result shows it: cropped, and of a stage scan deskewed."""
        return self.placement.deskewed(cropped(self.calibrated, self.box))


def prepare(
    series: Series,
    settings: Settings,
    readers: Readers,
    truth: Series | None = None,
    psfs: Sequence[PsfSpec] | None = None,
    max_margin: int | None = None,
) -> Prepared:
    """No pixel of the image is read. `psfs` take the place of those in the settings, and may be arrays.

    `max_margin` bounds a crop's margin across, where speed matters more than its outer pixels.
    """
    box = box_of(series, parse_crop(settings.crop)) if settings.crop else whole_box(series)
    channels = channels_in(series, box)
    # The run of --same-as may have restored all of the channels, or only those of this crop.
    is_of_part = len(settings.earlier) == len(channels) < series.channel_count
    settings, changes = adapted(settings, cropped(series, box) if is_of_part else series)
    of_channels = partial(_of_channels, channels, series.channel_count)
    specs = of_channels(tuple(psfs or settings.psf), "PSF")
    lists: dict[str, Any] = {key: of_channels(getattr(settings, key), key) for key in ("psf", "background", "gain")}
    settings = replace(settings, **lists, earlier=of_channels(settings.earlier, "channel"))

    registration = Registration((None,) * len(channels))
    if settings.chromatic_shift:
        found = registration_for(series, settings, readers.beads(settings.chromatic_shift))
        registration = replace(found, shifts=tuple(found.shifts[channel] for channel in channels))
    lay_out = partial(_lay_out, series, box, settings, readers, specs, [*changes, *registration.warnings])
    read = _with_margins(series, box, lay_out, registration.shifts, max_margin)
    solved, layout = lay_out(read, truth)
    shifts = tuple(shift and shift.from_origin((read["Y"].start, read["X"].start)) for shift in registration.shifts)
    return Prepared(series, box, settings, Placement(solved, layout, _within(box, read), shifts), registration)


def _of_channels(channels: list[int], count: int, values: Any, what: str) -> Any:
    """A list may have a value for each of the image's channels, or for each that a crop keeps."""
    if not isinstance(values, tuple) or len(channels) == count or len(values) in (0, 1, len(channels)):
        return values
    if len(values) != count:
        raise InputError(
            f"it has {count} channels, and {len(values)} {what}s were given; give one, or one for each channel"
        )
    kept = tuple(values[channel] for channel in channels)
    return kept[0] if len(kept) == 1 and what in ("background", "gain") else kept


def _with_margins(
    series: Series,
    box: Box,
    lay_out: Callable[[Box], tuple[Series, Layout]],
    shifts: Sequence[ChromaticShift | None],
    max_margin: int | None,
) -> Box:
    """The box, and as much around it as its result depends on."""
    whole = whole_box(series)
    uncut = box | {axis: whole[axis] for axis in whole if axis in "ZYX" or axis[0] in "QI"}
    if uncut == box:
        return box
    frames, layout = lay_out(uncut)
    widths = [margins(layout.frame_shape, blur_of(one.psf, one.recipe)) for one in layout.channels]
    needed = dict(zip(layout.frame_axes, np.max(widths, axis=0).tolist(), strict=True))
    needed |= {axis: min(needed[axis], max_margin or needed[axis]) for axis in "YX"}
    if layout.depth_axis and any(channel.psf.transfer for channel in layout.channels):
        # An optical model changes with depth, and its text gives the depth of the whole stack's middle plane.
        needed[layout.depth_axis] = len(whole[layout.depth_axis])
    if moved := [shift for shift in shifts if shift]:
        across = np.abs([shift.at_corners(series.plane_shape) for shift in moved]).max(axis=(0, 1))
        lengths = {"Y": across[0], "X": across[1], z_axis_of(frames, layout): max(abs(one.z or 0) for one in moved)}
        for axis, length in lengths.items():
            if axis and length:
                needed[axis] = needed.get(axis, 0) + math.ceil(length) + REACH
    read = dict(box)
    for axis, margin in needed.items():
        start = max(box[axis].start - margin, 0)
        start -= start % _ALIGNMENT_PIXELS if axis in "YX" else 0
        read[axis] = range(start, min(box[axis].stop + margin, len(whole[axis])))
    return read


def _lay_out(
    series: Series,
    box: Box,
    settings: Settings,
    readers: Readers,
    specs: Sequence[PsfSpec],
    warnings: Sequence[Notice],
    read: Box,
    truth: Series | None = None,
) -> tuple[Series, Layout]:
    """A file with a PSF or a dark frame for each channel describes the whole image, whatever is `read` of it."""
    solved, channels, count = cropped(series, read), channels_in(series, read), series.channel_count
    names = series.channel_names if len(series.channel_names) == count else ()

    def load(spec: PsfSpec, *, channel: int, channel_names: tuple[str, ...], **image: Any) -> Psf:
        of_whole = {"channel": channels[channel], "channel_names": names or ("",) * count}
        return readers.psf(spec, raw=settings.raw_psf, **of_whole, **image)

    def dark_planes(name: str) -> list[np.ndarray]:
        planes = readers.dark_frame(name, names)
        check_dark_frame(name, planes, count, series.plane_shape)
        rows, columns = (slice(read[axis].start, read[axis].stop) for axis in "YX")
        return [planes[channel % len(planes)][rows, columns] for channel in channels]

    blurs = [GivenPsf(psf_dims(spec, count), partial(load, spec)) for spec in specs]
    dark_frames = {name: dark_planes(name) for name in settings.dark_frames}
    excerpt = Excerpt({axis: part.start for axis, part in read.items()}, _within(box, read), channels[0], series.sizes)
    truth = truth and cropped(truth, _box_of_truth(truth, series, read))
    return solved, Layout(solved, settings, blurs, truth, dark_frames, warnings, excerpt)


def _within(box: Box, read: Box) -> Box:
    return {axis: range(part.start - read[axis].start, part.stop - read[axis].start) for axis, part in box.items()}


def _box_of_truth(truth: Series, series: Series, read: Box) -> Box:
    """Axes go by their order. A truth with fewer axes is one plane or one volume."""
    ours, theirs = ([axis for axis, size in one.sizes.items() if size > 1] for one in (series, truth))
    if len(theirs) < len(ours):
        ours = ["Z"] if "Z" in ours else [axis for axis in ours if axis[0] in "QI"]
    return {"Y": read["Y"], "X": read["X"]} | {own: read[axis] for own, axis in zip(theirs, ours, strict=False)}
