"""Restores one small, busy region of a checked image at several strengths, for `dtgv check --plot`."""

from dataclasses import replace

import numpy as np

from dtgv_cli.batch.checks import Checked, suggested_values
from dtgv_cli.batch.sources import readers_of
from dtgv_cli.common.crop import crop_setting
from dtgv_cli.io.images.cropping import Box, axis_of, cropped, whole_box
from dtgv_cli.io.images.series import Series
from dtgv_cli.psf.kernel import FWHM_IN_SIGMAS
from dtgv_cli.report.strengths_plot import STRENGTHS, StrengthsRow
from dtgv_cli.report.views import FrameReader, busiest_place
from dtgv_cli.settings import Settings
from dtgv_cli.solver.backends import Backend
from dtgv_cli.stacks.in_memory import InMemory
from dtgv_cli.stacks.preparation import prepare

# The region has at most this shape, in a plane and in a volume.
_REGION_SHAPE = {2: (160, 160), 3: (40, 56, 56)}
# The usual margin would double the voxels of so small a volume.
_MAX_MARGIN_PIXELS = {2: None, 3: 10}


def try_strengths(checked: Checked, backend: Backend) -> tuple[list[StrengthsRow], str]:
    """A row for each channel, and words for the region."""
    source = checked.source
    whole, layout, (box, plane) = source.prepared.whole, source.layout, _busy_box(checked)
    # The region's planes stand for the whole image, so that no more of a deep stack is solved.
    frame = cropped(whole, {axis: part for axis, part in box.items() if axis not in ("Y", "X", "C", "S")})
    settings = replace(_settings_for_region(checked), crop=_as_crop(whole, box, "xyc"))
    prepared = prepare(frame, settings, readers_of(source.request), max_margin=_MAX_MARGIN_PIXELS[layout.dims])
    work, region = InMemory(prepared, backend), tuple(slice(0, side) for side in prepared.placement.frame_shape)
    results, rows = [work.restore(strength) for strength in STRENGTHS], []
    for number, channel in enumerate(layout.channels):
        observed = prepared.shown.read_block(prepared.placement.middle(number), region, prepared.layout.depth_axis)
        own = [result.channels[number] for result in results]
        images = observed.astype(np.float32) - own[0].background, [one.frames[0].image[region] for one in own]
        size = layout.pixel_size_um and layout.pixel_size_um[1]
        rows.append(
            StrengthsRow(layout.heading(channel).removesuffix(": "), *images, plane, size or None, layout.z_ratio)
        )
    words = f"--crop {crop}" if (crop := _as_crop(whole, box, "xyztc")) else "the whole image"
    is_unfitted = layout.fitted_channels and not prepared.layout.fitted_channels
    return rows, words + ", without the fit of the aberration" * bool(is_unfitted)


def _settings_for_region(checked: Checked) -> Settings:
    """With the suggested options. What was estimated from the whole image is not estimated again from a part."""
    layout, suggested = checked.source.layout, suggested_values([checked.findings])
    settings, psfs, backgrounds = layout.settings, [], []
    for number, found in enumerate(checked.findings.facts["channels"]):
        background = settings.backgrounds[number % len(settings.backgrounds)]
        psfs.append(found["psf"]["spec" if found["psf"]["source"] == "estimated" else "given"])
        backgrounds.append(background if background in settings.dark_frames else found["background"])
    settings = settings.with_backgrounds([*map(float, suggested.get("background", ()))] or backgrounds)
    # The fit of the aberration takes longer than all the rest. A typed depth cannot do without it.
    if not any(one.psf.typed and one.psf.typed.depth_um for one in layout.channels):
        settings = replace(settings, aberration="none")
    return replace(
        settings,
        psf=tuple(suggested.get("psf", psfs)),
        dims=layout.dims,
        chromatic_shift=None,
        earlier_image=None,
        rotate=False,
        skew=str(layout.skew or "none"),
    )


def _busy_box(checked: Checked) -> tuple[Box, int]:
    """In the middle frame, around the most detail of the first channel. The number is its best plane in the box."""
    source = checked.source
    layout, box = source.layout, dict(source.prepared.box)
    shown, index, shape = cropped(source.prepared.whole, box), source.placement.middle(0), source.placement.kept_shape
    box |= {axis: box[axis][at : at + 1] for axis, at in index.items() if axis not in ("C", "S")}
    frame = FrameReader(shape, lambda region: shown.read_block(index, region, layout.depth_axis))
    sides, widths = (
        np.minimum(_REGION_SHAPE[layout.dims], shape),
        checked.findings.facts["channels"][0]["psf"]["fwhm_px"],
    )
    centre = busiest_place(frame, int(sides[-2:].min()), widths[-1] / FWHM_IN_SIGMAS if widths else 1.0)
    starts = np.clip(centre - sides // 2, 0, shape - sides).tolist()
    for axis, start, side in zip(layout.frame_axes, starts, sides.tolist(), strict=True):
        box[axis] = box[axis][start : start + side]
    return box, centre[0] - starts[0]


def _as_crop(series: Series, box: Box, letters: str) -> str | None:
    whole, crop = whole_box(series), {}
    for letter in letters:
        if (axis := axis_of(series, letter)) and box[axis] != whole[axis] and axis not in crop:
            crop[axis] = letter, box[axis] if len(box[axis]) > 1 else box[axis].start
    return crop_setting(dict(crop.values())) if crop else None
