"""`dtgv psf`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dtgv_cli.cli.options import GroupedCommand, setting_flags, verbosity_flags
from dtgv_cli.cli.outputs import PATH, TIFF_SUFFIXES, check_output, overwrite_flag, writing
from dtgv_cli.cli.terminal import echo, log
from dtgv_cli.common.optics import MODELLED, Optics
from dtgv_cli.common.quantities import parse_length
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.settings import Settings, from_values, parse_values

if TYPE_CHECKING:
    import numpy as np

    from dtgv_cli.io.psf_picture import Picture
    from dtgv_cli.psf.result import Psf

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class _Channel:
    psf: "Psf"
    name: str = ""
    heading: str = ""
    """Which of several channels it is."""


@click.command("psf", cls=GroupedCommand)
@click.argument("spec", type=click.Path(readable=False))
@setting_flags("raw_psf", "pixel_size", "z_step", "dims", "align")
@click.option("--like", type=PATH, metavar="IMAGE", help="Take the pixel size, z step and optics from this image.")
@click.option(
    "--channel", type=click.IntRange(1), metavar="N", help="One channel of that image, or else of SPEC, from 1."
)
@click.option("--beads", is_flag=True, help="SPEC is a field of beads: find the single ones, and average them.")
@click.option("--bead-size", metavar="LENGTH", help="The beads' diameter, such as 100nm. Their blur is taken out.")
@click.option("-o", "--output", type=PATH, metavar="FILE", help="Write the kernel as a 32-bit float TIFF.")
@click.option("--plot", type=PATH, metavar="FILE", help="Draw its sections and profiles, as PNG, PDF or SVG.")
@overwrite_flag
@verbosity_flags
def command(
    spec: str,
    like: Path | None,
    channel: int | None,
    beads: bool,
    bead_size: str | None,
    output: Path | None,
    plot: Path | None,
    overwrite: bool,
    **typed: Any,
) -> None:
    """Make a PSF from a model or from beads, and print its widths.

    \b
    Examples:
      dtgv psf beads.tif --beads --bead-size 100nm -o psf.tif --plot psf.png
      dtgv psf auto --like cells.czi --plot psf.png
      dtgv psf airy:na=1.4,wavelength=520nm --pixel-size 65nm -o kernel.tif

    SPEC is anything that `dtgv restore --psf` takes, and the kernel is the one that restore would use. It is 3-D given
    --dims 3, --z-step, or a z-stack to be like. --pixel-size and --z-step are those of the images to be restored, or
    with --beads those of the bead field. A file with several channels gives a PSF for each.
    """
    settings, _ = from_values(parse_values(typed | {"psf": spec}))
    if bead_size and not beads:
        raise SettingError("--bead-size is for a field of beads; add --beads")
    if beads and (like or settings.raw_psf):
        raise SettingError("--beads takes neither --like nor --raw-psf; restore fits the written PSF to each image")
    sources = [Path(spec), *([like] if like else [])]
    for path, suffixes in ((output, TIFF_SUFFIXES), (plot, _PLOT_SUFFIXES)):
        if path:
            check_output(path, suffixes, sources, overwrite)

    from dtgv_cli.psf.kernel import size_in_words

    if beads:
        channels = _from_beads(spec, channel, bead_size, settings)
    else:
        channels = [_like_image(spec, like, channel, settings)] if like else _alone(spec, channel, settings)
    for one in channels:
        if one.psf.description:
            echo(one.psf.description)
        for note in one.psf.notes:
            log.warning("%s", note)
    if output:
        with writing(output) as temporary:
            _write_kernels(temporary, channels)
        log.info("wrote %s", output)
    if plot:
        from dtgv_cli.report.psf_plot import write_psf_plot

        with writing(plot) as temporary:
            write_psf_plot(temporary, [(one.heading, one.psf) for one in channels], Path(spec).name)
        log.info("wrote %s", plot)
    for one in channels:
        start = f"{one.heading}: " * bool(one.heading)
        echo(f"{start}size: {size_in_words(one.psf.kernel.shape)} pixels")
        echo(f"{start}full width at half maximum: {_widths_in_words(one.psf.fwhm_px, one.psf)}")
        if tilt := _tilt_in_words(one.psf):
            echo(f"{start}tilt: {tilt}")


def _chosen(count: int, channel: int | None, source: object) -> Sequence[int]:
    if channel and channel > count:
        raise SettingError(f"--channel {channel}: {source} has only {count}; choose another, or leave it out")
    return [channel - 1] if channel else range(count)


def _write_kernels(path: Path, channels: Sequence[_Channel]) -> None:
    """Smaller kernels are padded with zeros, which are taken off again when the file is read."""
    import numpy as np

    from dtgv_cli.io.images.series import Series
    from dtgv_cli.io.images.writer import write_image

    kernels, first = [one.psf.kernel for one in channels], channels[0].psf
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    padded = [
        np.pad(
            kernel,
            [(n // 2 - own // 2, n - n // 2 - own + own // 2) for n, own in zip(shape, kernel.shape, strict=True)],
        )
        for kernel in kernels
    ]
    pixels, axes, names = padded[0], "ZYX"[-len(shape) :], tuple(one.name for one in channels)
    if len(channels) > 1:
        pixels, axes = np.stack(padded, axis=-3), axes.replace("Y", "CY")
    series = Series.of_array(
        pixels.astype(np.float32),
        axes,
        path,
        pixel_size_um=first.pixel_size_um,
        z_step_um=first.z_step_um if "Z" in axes else None,
        channel_names=names if "C" in axes and any(names) else (),
    )
    write_image(path, series, ome=path.stem.lower().endswith(".ome"))


def _alone(spec: str, channel: int | None, settings: Settings) -> list[_Channel]:
    from dtgv_cli.io.psf_file import load_psf, psf_channels, psf_dims
    from dtgv_cli.io.psf_picture import channel_in_words
    from dtgv_cli.psf.spec import Automatic, Gauss, is_file_spec, parse_spec

    model = None if is_file_spec(spec) else parse_spec(spec)
    if isinstance(model, Automatic):
        raise SettingError("psf auto: it needs an image; give one with --like IMAGE")
    if model and channel:
        raise SettingError("--channel chooses a channel of a file; add --like IMAGE")
    names = psf_channels(spec)
    # One PSF that is taken out of a file with several keeps its depth.
    has_depth, size = bool(settings.z_step or len(names) > 1) or isinstance(model, Gauss), settings.pixel_size_um
    dims = settings.dims if settings.dims != "auto" else 3 if has_depth and psf_dims(spec) == 3 else 2
    voxel: dict[str, Any] = {"pixel_size_um": (size, size) if size else None, "z_step_um": settings.z_step_um}
    load = partial(load_psf, spec, dims=dims, raw=settings.raw_psf, channel_names=names, **voxel)
    try:
        return [
            _Channel(replace(load(channel=n), description=""), names[n], channel_in_words(names, n))
            if len(names) > 1
            else _Channel(load())
            for n in _chosen(len(names), channel, spec)
        ]
    except InputError as error:
        # With no image, all that can be at fault is the command.
        raise SettingError(str(error)) from error


def _like_image(spec: str, path: Path, channel: int | None, settings: Settings) -> _Channel:
    from dtgv_cli.io.images.reader import open_image
    from dtgv_cli.io.psf_file import load_psf, psf_dims
    from dtgv_cli.restoration.core import Restoration
    from dtgv_cli.restoration.layout import GivenPsf, Layout

    with open_image(path) as image:
        series = image.series[0]
        number = _chosen(series.channel_count, channel, path)[0]
        if len(image.series) > 1:
            log.warning("%s holds %d images, and the first is used", path, len(image.series))
        if series.channel_count > 1 and not channel:
            log.warning("%s has %d channels, and the first is used; choose with --channel", path, series.channel_count)
        try:
            load = partial(load_psf, spec, raw=settings.raw_psf)
            layout = Layout(series, settings, [GivenPsf(psf_dims(spec, series.channel_count), load)])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        for warning in layout.warnings:
            log.warning("%s: %s", path, warning.text)
        return _Channel(Restoration(layout).psf_of(layout.channels[number]))


def _from_beads(name: str, channel: int | None, bead_size: str | None, settings: Settings) -> list[_Channel]:
    from dtgv_cli.io.psf_picture import channel_in_words, read_pictures

    try:
        diameter = parse_length(bead_size) if bead_size else None
    except ValueError as error:
        raise SettingError(f"--bead-size: {error}") from None
    if diameter and not diameter.physical:
        raise SettingError(f"--bead-size: {bead_size} has no unit; write it as in 100nm")
    if not Path(name).expanduser().exists():
        raise SettingError(f"{name}: there is no such file; --beads needs the image of a field of beads")
    try:
        pictures = read_pictures(name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    names, channels = tuple(picture.name for picture in pictures), []
    for n in _chosen(len(pictures), channel, name):
        heading = channel_in_words(names, n)
        label = name + f", {heading}" * bool(heading)
        try:
            psf, findings = _average(pictures[n], diameter.value if diameter else None, settings)
        except InputError as error:
            others = "; --channel takes one channel alone" * bool(heading and not channel)
            raise InputError(f"{label}: {error}{others}") from None
        for line in findings:
            echo(f"{heading}: " * bool(heading) + line)
        channels.append(
            _Channel(replace(psf, notes=tuple(f"{label}: {note}" for note in psf.notes)), names[n], heading)
        )
    return channels


def _average(picture: "Picture", diameter_um: float | None, settings: Settings) -> tuple["Psf", list[str]]:
    """The mean bead of one channel, and the lines that tell of the beads."""
    import numpy as np

    from dtgv_cli.io.psf_picture import blank_pixels
    from dtgv_cli.psf.analytic import NO_PIXEL_SIZE, NO_Z_STEP
    from dtgv_cli.psf.beads import average_beads, rejections_in_words
    from dtgv_cli.psf.result import Psf
    from dtgv_cli.restoration.aligning import line_warnings, plane_warnings
    from dtgv_cli.restoration.interpolation import aligned_beads

    if len(picture.planes) > 1 and not picture.is_volume:
        raise InputError("it holds several stacks; save one of them as a file of its own")
    if settings.dims == 3 and not picture.is_volume:
        raise InputError("it is one plane, which gives no 3-D PSF; image a z-stack of the beads")
    field = picture.planes if picture.is_volume else picture.planes[0]
    size = settings.pixel_size_um
    pixel_size, z_step = (size, size) if size else picture.pixel_size_um, settings.z_step_um or picture.z_step_um
    spacing = [z_step, *(pixel_size or (None, None))][-field.ndim :]
    unknown = None if all(spacing) else NO_Z_STEP if pixel_size else NO_PIXEL_SIZE
    if diameter_um and unknown:
        raise InputError(unknown)
    in_pixels = tuple(diameter_um / step for step in spacing if step) if diameter_um else None
    blank, faults = blank_pixels(field), []
    if settings.align == "auto":
        field, blank, alignment = aligned_beads(field, blank)
        faults = [warning.text for warning in (*line_warnings(alignment, True), *plane_warnings(alignment))]
    average = average_beads(field, picture.saturation, in_pixels, blank)

    kernel = average.kernel
    if settings.dims == 2 and kernel.ndim == 3:
        kernel = kernel[len(kernel) // 2] / kernel[len(kernel) // 2].sum()
    notes = (
        *faults,
        *average.notes,
        *([f"the result cannot be fitted to other pixels, since {unknown}"] if unknown else []),
    )
    psf = Psf(kernel, notes, pixel_size, z_step)
    left_out = rejections_in_words(average.rejected)
    widths = _widths_in_words(np.median(average.widths, axis=0).tolist(), psf, average.widths.std(axis=0).tolist())
    return psf, [
        f"beads: {len(average.widths)} used" + (f"; left out: {left_out}" if left_out else ""),
        f"their widths, median ± standard deviation: {widths}",
        *(_aberration_in_words(average.kernel, picture.optics, pixel_size) if picture.is_volume else ()),
    ]


def _aberration_in_words(kernel: "np.ndarray", optics: Optics, pixel_size: tuple[float, float] | None) -> list[str]:
    from dtgv_cli.psf.aberration_words import SPHERICAL_CAUSE, lopsided_in_words
    from dtgv_cli.psf.bead_optics import bead_aberration
    from dtgv_cli.psf.lean import lean_of, upright
    from dtgv_cli.solver.blurs.convolution import Convolution

    # The light that passes a disk's other pinholes lies far outside the part of the bead that is fitted.
    kind = "confocal" if optics.modality == "spinning-disk" else optics.modality
    kind = kind or ("widefield" if Convolution(kernel).has_missing_cone else "confocal")
    if kind not in MODELLED:
        return [f"their aberration is not measured, since no optical model describes {kind} data"]
    found = bead_aberration(
        upright(kernel, lean_of(kernel)), kind, optics, pixel_size[0] / pixel_size[1] if pixel_size else 1
    )
    if found is None:
        return [f"their aberration is not measured, since they do not look like a {kind} microscope's PSF"]
    terms = [f"{abs(found.spherical):.2f} waves of spherical aberration, {SPHERICAL_CAUSE}"] * bool(found.spherical)
    terms += lopsided_in_words(found.coma, found.astigmatism)
    values = f"spherical={found.spherical:g},coma={found.coma},astigmatism={found.astigmatism}"
    summary = values if terms else "none is clear, of spherical aberration, coma and astigmatism"
    if terms:
        total = math.hypot(found.spherical, found.coma.waves, found.astigmatism.waves)
        terms.append(f"together {total:.2f} waves, where a microscope counts as diffraction-limited up to 0.07")
    return [f"their aberration as a {kind} PSF: {summary}", *(f"  {term}" for term in terms)]


def _tilt_in_words(psf: "Psf") -> str:
    from dtgv_cli.psf.lean import lean_of

    lean = lean_of(psf.kernel)
    if not lean.any():
        return ""
    y, x = lean.round(2) + 0
    text = f"it leans by {x:.2f} pixels in x and {y:.2f} in y from each plane to the next"
    if not (psf.pixel_size_um and psf.z_step_um):
        return f"{text}, and its width in z follows that axis"
    across = math.hypot(*(lean * psf.pixel_size_um))
    angle, length = math.degrees(math.atan2(across, psf.z_step_um)), psf.fwhm_px[0] * math.hypot(across, psf.z_step_um)
    return f"{text}, which is {angle:.0f}° from z; along that axis it is {1000 * length:.0f} nm long"


def _widths_in_words(widths: Sequence[float], psf: "Psf", spreads: Sequence[float] | None = None) -> str:
    """From x to z, in pixels, and in nanometres where those are known."""
    axes = range(-1, -len(widths) - 1, -1)

    def number(axis: int, scale: float, digits: int) -> str:
        return f"{widths[axis] * scale:.{digits}f}" + (f" ± {spreads[axis] * scale:.{digits}f}" if spreads else "")

    names = ("planes in z", "in y", "pixels in x")
    text = ", ".join(f"{number(axis, 1, 2)} {names[axis]}" for axis in axes)
    if psf.pixel_size_um:
        steps = (psf.z_step_um, *psf.pixel_size_um)
        text += f" ({', '.join(f'{number(axis, 1000 * step, 0)} nm' for axis in axes if (step := steps[axis]))})"
    return text
