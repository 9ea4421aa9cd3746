"""One series of an input, opened for the core with its PSFs and its reference, and what restoring it will take."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from dtgv_cli.batch.inputs import Outputs
from dtgv_cli.batch.tasks import Demand, Request
from dtgv_cli.errors import DtgvError, InputError, SettingError
from dtgv_cli.io.bead_field import BeadField, read_bead_field
from dtgv_cli.io.dark_frame import read_dark_planes
from dtgv_cli.io.digests import sha256
from dtgv_cli.io.images.reader import ImageFile, open_image
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.subsets import without_single_axes
from dtgv_cli.io.images.suffixes import is_zarr
from dtgv_cli.io.images.writer import check_image
from dtgv_cli.io.json_report import Report
from dtgv_cli.io.psf_file import check_psf, load_psf
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.core import Restoration, Room
from dtgv_cli.restoration.layout import Layout
from dtgv_cli.restoration.memory_plan import START_UP_BYTES
from dtgv_cli.stacks.placement import Placement
from dtgv_cli.stacks.preparation import Prepared, Readers, prepare

_RESULT_BYTES = 4
_DESKEWED_COPIES = 3
# The zarr library, with the chunks that it holds while it reads or writes.
_ZARR_BYTES = 60_000_000


@dataclass(frozen=True)
class Source:
    image: ImageFile
    prepared: Prepared
    request: Request
    """With the settings as they were adapted to this image."""
    restoration: Restoration
    truth: Series | None

    @property
    def series(self) -> Series:
        """What is solved: all of the image, or a crop with its margin."""
        return self.prepared.solved

    @property
    def placement(self) -> Placement:
        return self.prepared.placement

    @property
    def layout(self) -> Layout:
        return self.restoration.layout

    @property
    def result(self) -> Series:
        """The result's type, axes and calibration. Its pixels are still the input's."""
        series = self.prepared.shown
        depth, axes = self.layout.depth_axis, series.axes
        if depth and "Z" not in axes and axes.count(depth) == 1:
            axes = axes.replace(depth, "Z")
        dtype = series.dtype if self.request.settings.dtype == "same" else np.dtype(np.float32)
        return replace(series, axes=axes, dtype=dtype)


def check_request(request: Request) -> None:
    """Raise a SettingError for a PSF, a dark frame, beads or a reference that would fail every input."""
    for spec in request.settings.psf:
        check_psf(spec, request.settings.raw_psf)
    readers, settings = readers_of(request), request.settings
    try:
        for name in settings.dark_frames:
            readers.dark_frame(name, ())
    except InputError as error:
        raise SettingError(f"background {error}") from None
    try:
        if settings.chromatic_shift:
            readers.beads(settings.chromatic_shift)
    except InputError as error:
        raise SettingError(f"chromatic_shift {error}") from None
    if request.reference:
        try:
            with open_image(request.reference):
                pass
        except InputError as error:
            raise SettingError(f"reference {error}") from None


@contextmanager
def open_source(image: ImageFile, number: int, request: Request, room: Room | None = None) -> Iterator[Source]:
    series = image.series[number]
    with ExitStack() as files:
        truth = None
        if request.reference:
            reference = files.enter_context(open_image(request.reference))
            _check_unchanged("the reference", request.reference, request.reference_sha256)
            if len(reference.series) not in (1, len(image.series)):
                raise InputError(
                    f"it has {len(image.series)} series, and the reference {request.reference} has "
                    f"{len(reference.series)}; give a reference with as many, or with one"
                )
            truth = reference.series[number if len(reference.series) > 1 else 0]
        prepared = prepare(series, request.settings, readers_of(request), truth)
        layout = prepared.layout
        one_frame = [series.sizes[layout.depth_axis]] if layout.depth_axis else []
        if truth and (
            truth.plane_shape != series.plane_shape or _stacking(truth) not in (one_frame, _stacking(series))
        ):
            raise InputError(
                f"its shape is {series.shape}, and that of the reference {request.reference} is {truth.shape}; "
                f"give a reference of the same shape, or one {'volume' if one_frame else 'plane'} of it"
            )
        restoration = Restoration(layout, room or Room(device=request.device))
        yield Source(image, prepared, request.with_settings(prepared.settings), restoration, truth)


def check_format(source: Source, outputs: Outputs) -> tuple[str, ...]:
    """Raise an InputError if the result could not be written. Or else give the warnings of its format."""
    if outputs.is_zarr:
        from dtgv_cli.io.images.ome_zarr.writer import check_zarr

        return check_zarr(source.result)
    check_image(for_tiff(source, source.result), ome=outputs.is_ome)
    return ()


def for_tiff(source: Source, image: Series) -> Series:
    """A crop loses the axes that it leaves with one index, since ImageJ's format cannot hold them."""
    return without_single_axes(image) if source.prepared.crop else image


def estimate(source: Source, outputs: Outputs) -> Demand:
    series, restoration, channels = source.series, source.restoration, source.layout.channels
    check_format(source, outputs)
    samples, stored, written = series.sizes.get("S", 1), series.dtype.itemsize, source.result.dtype.itemsize
    per_pixel = max(stored - _RESULT_BYTES, 0)
    if series.plane_count > 1:
        # The reader keeps a page, and the writer holds the last one while it gathers the next.
        per_pixel += samples * (stored + written) + (samples - 1) * (written + _RESULT_BYTES)
    if source.truth is not None:
        per_pixel += source.truth.dtype.itemsize * (1 + source.truth.sizes.get("S", 1))
    # Each channel's dark frame as it was read and as a pattern, and a plane without that.
    per_pixel += _RESULT_BYTES * (2 * series.channel_count + 1) * bool(source.request.background_sha256)
    per_pixel += _RESULT_BYTES * series.channel_count * (source.placement.frames_per_plane - 1)
    outside = START_UP_BYTES + math.prod(series.plane_shape) * per_pixel
    if source.placement.view:
        # A deskewed plane is wider than a recorded one. It is held as it is made, cast and written.
        outside += _DESKEWED_COPIES * _RESULT_BYTES * math.prod(source.result.plane_shape)
    if source.prepared.crop and source.request.background_sha256:
        outside += _RESULT_BYTES * math.prod(source.prepared.whole.plane_shape) * source.prepared.whole.channel_count
    outside += _ZARR_BYTES * (outputs.is_zarr or is_zarr(series.path))
    outside += series.decoding_bytes + (source.truth.decoding_bytes if source.truth else 0)
    plans = list(map(restoration.memory_plan, channels))
    untiled = max(plan.untiled_bytes for plan in plans)
    least = min(max(plan.least_bytes for plan in plans), untiled)

    frames = sum(len(channel.frames) for channel in channels)
    solving = round(frames * restoration.frame_work)
    # The search in a small image is small too.
    choosing = round(min(sum(map(restoration.choice_work, channels)), 10 * solving))
    return Demand(outside + untiled, outside + least, outside, frames, source.layout.dims, solving + choosing, choosing)


def improvement(report: Report, image: ImageFile, number: int, request: Request) -> str:
    """Where this version would do better than the result that an earlier one left. Empty if it would not."""
    if report.is_volume_of_0_2_0:
        return "its result is from dtgv 0.2.0, and this version has a better model for volumes; add --update"
    if not report.is_of_0_1_0:
        return ""
    recorded, series, reasons = report.content["input"], image.series[number], []
    sizes = dict(zip(recorded["axes"], recorded["shape"], strict=False))
    if math.prod(recorded["shape"]) != math.prod(series.shape):
        reasons.append(f"reads it with the shape {series.shape}, not {tuple(recorded['shape'])}")
    elif (sizes.get("Y"), sizes.get("X")) != series.plane_shape or len(
        report.content["channels"]
    ) != series.channel_count:
        reasons.append(f"reads its axes as {series.axes}, not {recorded['axes']}")
    if "Z" in series.axes:
        with suppress(DtgvError), open_source(image, number, request) as source:
            if source.layout.dims == 3:
                reasons.append("would restore it in 3-D, not plane by plane")
    if any("saturat" in warning for warning in report.content["warnings"]):
        reasons.append("would allow for its saturated pixels")
    if not reasons:
        return ""
    return (
        f"its result is from dtgv {report.content['version']}, and this version {' and '.join(reasons)}; add --update"
    )


def _stacking(series: Series) -> list[int]:
    return [size for size in series.sizes.values() if size > 1]


def readers_of(request: Request) -> Readers:
    settings = request.settings
    of_psfs = dict(zip(settings.psf, request.psf_sha256, strict=True))
    of_dark_frames = dict(zip(settings.backgrounds, request.background_sha256, strict=False))
    return Readers(
        lambda spec, **arguments: _load_psf(spec, of_psfs.get(spec), **arguments),
        lambda name, channel_names: _load_dark_frame(name, of_dark_frames[name], channel_names),
        lambda name: _load_beads(name, request.chromatic_shift_sha256),
    )


@lru_cache(maxsize=16)
def _load_psf(spec: str, digest: str | None, **arguments: Any) -> Psf:
    """Files of one folder mostly share a kernel. `digest` keeps a long-lived worker from using an outdated one."""
    try:
        return load_psf(spec, **arguments)
    finally:
        _check_unchanged("the PSF", Path(spec), digest)


@lru_cache(maxsize=2)
def _load_beads(name: str, digest: str) -> BeadField:
    try:
        return read_bead_field(Path(name))
    finally:
        _check_unchanged("the bead file", Path(name), digest)


@lru_cache(maxsize=8)
def _load_dark_frame(name: str, digest: str, channel_names: tuple[str, ...]) -> list[np.ndarray]:
    try:
        return read_dark_planes(Path(name), channel_names)
    finally:
        _check_unchanged("the dark frame", Path(name), digest)


def _check_unchanged(role: str, path: Path, digest: str | None) -> None:
    """The report must hold the checksum of what was used, and a task may have waited for hours."""
    if digest and sha256(path) != digest:
        raise InputError(f"{role} {path} has changed since this run began; run the command again")
