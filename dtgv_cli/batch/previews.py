"""Publishes the preview of a result, from the frames just restored or from its files."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from dtgv_cli.batch.resume import guard_of_preview, has_error
from dtgv_cli.batch.sources import Source
from dtgv_cli.batch.tasks import Done, Job
from dtgv_cli.common.notices import Notice
from dtgv_cli.errors import InputError
from dtgv_cli.io.atomic import Claim
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Index, Region, Series
from dtgv_cli.io.json_report import read_report
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.psf.microscope import end_kernels
from dtgv_cli.registration.deskewing import Rotated
from dtgv_cli.report.wording import describe_index
from dtgv_cli.restoration.aligning import from_fields
from dtgv_cli.restoration.channel_model import ChannelModel
from dtgv_cli.restoration.interpolation import on_the_grid
from dtgv_cli.restoration.layout import Channel
from dtgv_cli.restoration.result import Metrics, Result
from dtgv_cli.solver.backends import Backend

# The fields of an entry of the report's `planes`, each with the Result's name for it.
PLANE_FIELDS = {
    **{name: name for name in ("direction", "theta_deg", "elevation_deg", "coherence", "anisotropy")},
    "lambda": "lam",
    **{name: name for name in ("iterations", "converged", "seconds", "tiles")},
    **{name: name for name in ("warnings", "warning_codes", "warning_levels")},
}
NO_IMAGE = np.empty((0, 0), np.float32)


def add_preview(job: Job, claim: Claim, source: Source, backend: Backend, fields: Sequence[Any] = ()) -> Done:
    """Draw a finished result from its files and its report. `fields` are those of `Done`, where they are at hand."""
    layout, restoration, stored, panels = (
        source.layout,
        source.restoration,
        read_report(job.outputs.report),
        list[Any](),
    )
    with ExitStack() as files:
        report, image = stored.content, files.enter_context(open_image(job.outputs.result))
        errors = files.enter_context(open_image(job.outputs.error)) if has_error(stored, job.outputs) else None
        for channel, recorded in zip(layout.channels, report["channels"], strict=True):
            middle = source.placement.middle(channel.number)
            entry = next(plane for plane in report["planes"] if middle.items() <= plane["index"].items())
            figures = {own: entry[name] for name, own in PLANE_FIELDS.items() if name in entry}
            figures["lam"] *= entry.get("lambda_factor", 1)
            metrics = Metrics(**entry["metrics"]) if "metrics" in entry else None
            figures |= {name: recorded.get(name) for name in ("residual", "resolution")}
            figures["alignment"] = next((one for one in recorded.get("alignment", ()) if one["index"] == middle), None)
            field = fields[channel.number] if fields else None
            result = Result(NO_IMAGE, **figures, field_deg=field, metrics=metrics, dims=layout.dims)
            is_followed = result.direction == "local" and result.anisotropy < 1
            has_field = is_followed and layout.dims == 2 and result.tiles == 1 and not fields
            if has_field or channel.psf.source == "estimated":
                # The files keep neither the field nor an estimated PSF. For a plane the field is quickly had again.
                model = restoration.choose(channel, backend)
                channel = replace(channel, psf=model.psf)
                if has_field:
                    again = restoration.restore_frame(channel, source.placement.solved_index(middle), model, backend)
                    result = replace(result, field_deg=again.result.field_deg)
            elif channel.psf.transfer and (spec := recorded["psf"].get("spec")):
                geometry = {"pixel_size_um": layout.pixel_size_um, "z_step_um": layout.z_step_um}
                fitted = load_psf(spec, dims=3, image_shape=layout.frame_shape, **geometry)  # type: ignore[arg-type]
                channel = replace(channel, psf=replace(fitted, notes=channel.psf.notes, doubts=channel.psf.doubts))
            where = source, middle, job.outputs.is_zarr
            read = partial(_read_stored, image.series[0], *where)
            background = recorded.get("background", report["settings"].get("background"))
            own, others = layout.heading(channel), [layout.heading(one) for one in layout.channels]
            notes = [
                replace(one, text=one.text.removeprefix(own))
                for one in stored.notices
                if (one.text.startswith(own) or not one.text.startswith((*others,)))
                and one.text not in channel.psf.notes
            ]
            error = partial(_read_stored, errors.series[0], *where) if errors else None
            panels.append(panel_of(source, channel, None, result, read, background, notes, panels, error))
    publish_preview(job, claim, panels)
    return Done(job.outputs.preview)


def panel_of(
    source: Source,
    channel: Channel,
    model: ChannelModel | None,
    result: Result,
    read: Callable[[Region], np.ndarray],
    background: float,
    warnings: Sequence[Notice],
    earlier_panels: Sequence[Any],
    read_error: Callable[[Region], np.ndarray] | None = None,
) -> Any:
    """For the channel's middle frame. `read` and `read_error` give regions of the result, and the input is cut and
    moved as the result was. With a `model` it lacks its stripes.
    """
    from dtgv_cli.report.colours import channel_colours
    from dtgv_cli.report.preview import PreviewPanel  # Matplotlib is slow to import.
    from dtgv_cli.report.views import FrameReader

    layout, placement = source.layout, source.placement
    shape, middle = placement.frame_shape, placement.middle(channel.number)
    observed = partial(_read_input, source, model, middle, background)
    aligned = _aligned_input(source, model, middle, result.alignment)
    read_truth = layout.frame(placement.solved_index(middle)).read_truth
    shown = source.prepared.shown
    # Transmitted light is bright where there is nothing, and would drown the other channels.
    is_transmitted = any(one.modality == "brightfield" for one in shown.optics[channel.number :][:1])
    is_merged = len(layout.channels) > 1 and (shown.look.rgb or not is_transmitted)
    blur = channel.psf.transfer if layout.settings.boundary == "open" and not layout.scan else None
    kernel = channel.psf.kernel if channel.psf.kernel.ndim == layout.dims else channel.psf.kernel[None]
    kernel = placement.view.turned(kernel) if isinstance(placement.view, Rotated) else kernel
    recorded = FrameReader(shape, lambda region: shown.read_block(middle, region, layout.depth_axis))
    spacing = (shown.z_step_um, *(layout.pixel_size_um or (None, None)))[-layout.dims :]
    return PreviewPanel.of(
        ", ".join(
            part
            for part in (channel.name, describe_index(layout.index_in_file(placement.solved_index(middle))))
            if part
        ),
        FrameReader(shape, observed),
        replace(result, image=cast(np.ndarray, FrameReader(shape, read)), field_deg=placement.field(result.field_deg)),
        (lambda z: blur.kernel_into(layout.kept[0].start + z)) if blur else kernel,
        background=background,
        reference=FrameReader(shape, lambda region: read_truth(placement.solved_region(region)))
        if read_truth
        else None,
        standard_error=FrameReader(shape, read_error) if read_error else None,
        spacing=spacing,
        warnings=[*warnings, *channel.psf.notices],
        end_kernels=end_kernels(channel.psf),
        colour=channel_colours(shown)[channel.number] if is_merged else None,
        recorded=None if placement.view else recorded,
        aligned=FrameReader(shape, aligned) if aligned else None,
        merge_window=earlier_panels[0].cut.window if earlier_panels else None,
    )


def _read_input(
    source: Source, model: ChannelModel | None, frame: Index, background: float, region: Region
) -> np.ndarray:
    """In the result's geometry. A stage scan's corners get the background, so that they do not set the contrast."""
    level = np.float32(background if source.placement.view else 0)

    def read(index: Index, own: Region) -> np.ndarray:
        pixels = source.layout.frame(index, model).read(own)
        return pixels - level if level else pixels

    placed = source.placement.read(read, frame, region)
    return placed + level if level else placed


def _aligned_input(
    source: Source, model: ChannelModel | None, frame: Index, fields: dict[str, Any] | None
) -> Callable[[Region], np.ndarray] | None:
    """It reads the input on the result's grid, with NaN where that had no weight. None if it lies there already."""
    layout, placement = source.layout, source.placement
    if fields is None:
        return None
    alignment = from_fields(fields, layout.frame(placement.solved_index(frame)), layout.kept, layout.origin[0])
    if not (alignment.has_faults or alignment.scan):
        return None

    def read(region: Region) -> np.ndarray:
        def moved(index: Index, own: Region) -> np.ndarray:
            return on_the_grid(layout.frame(index, model).with_alignment(alignment), own)

        known = placement.read(lambda index, own: 1.0 * np.isfinite(moved(index, own)), frame, region)
        return np.where(np.isclose(known, 1, atol=0.01), placement.read(moved, frame, region), np.nan)

    return read


def publish_preview(job: Job, claim: Claim, panels: Sequence[Any]) -> None:
    from dtgv_cli.report.preview import write_preview

    with claim.writing(job.outputs.preview, guard=guard_of_preview(job)) as temporary:
        write_preview(temporary, panels, job.input.name + job.label.removeprefix(str(job.input)))


def _read_stored(stored: Series, source: Source, frame: Index, is_zarr: bool, region: Region) -> np.ndarray:
    """A region of a finished result, whose axes may have been read back under other names."""
    shown = source.prepared.shown
    sizes, depth = shown.sizes, source.layout.depth_axis
    ours, theirs = ([axis for axis, size in one.items() if size > 1] for one in (sizes, stored.sizes))
    if is_zarr and "S" in ours:
        # The samples of a pixel have become channels.
        frame = frame | {"C": frame.get("C", 0) * sizes["S"] + frame["S"]}
        ours = list(dict.fromkeys("C" if axis == "S" else axis for axis in ours))
    unnamed = [axis for axis in theirs if axis not in ours]
    if len(ours) != len(theirs) or stored.plane_shape != shown.plane_shape:
        raise InputError(f"{stored.path} is not the image that its report describes; add --overwrite")
    matching = {axis: axis if axis in theirs else unnamed.pop(0) for axis in ours}
    index = dict.fromkeys(stored.sizes, 0) | {matching[axis]: at for axis, at in frame.items() if axis in matching}
    if depth and depth not in matching:
        # A crop has left one plane of the volume.
        return stored.read_block(index, region[1:]).astype(np.float32, copy=False)[None]
    return stored.read_block(index, region, matching.get(depth or "")).astype(np.float32, copy=False)
