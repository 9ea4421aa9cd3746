"""`dtgv direction`."""

import json
import re
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from dtgv_cli.cli.options import GroupedCommand, setting_flags, verbosity_flags
from dtgv_cli.cli.outputs import PATH, TIFF_SUFFIXES, check_output, overwrite_flag, writing
from dtgv_cli.cli.progress import Progress
from dtgv_cli.cli.terminal import echo, log
from dtgv_cli.common.quantities import Length
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.psf.spec import is_file_spec
from dtgv_cli.settings import Settings, from_values, parse_values

if TYPE_CHECKING:
    from dtgv_cli.batch.direction_map import Place
    from dtgv_cli.batch.directions import Specimen
    from dtgv_cli.io.images.series import Index
    from dtgv_cli.orientation.blocks import Workers
    from dtgv_cli.orientation.frame import Cleaning, Frame
    from dtgv_cli.orientation.measure import Measured


@click.command("direction", cls=GroupedCommand)
@click.argument("inputs", metavar="INPUT...", type=PATH, nargs=-1, required=True)
@click.option(
    "--sequence",
    metavar="z|t",
    help="Numbered 2-D files in a folder are one stack: the slices of a volume, or a movie.",
)
@click.option(
    "--dims",
    metavar="auto|2|3",
    help="3 measures each z-stack as one volume, and 2 plane by plane. auto is 3 where there is a Z axis.  "
    "[2, or auto with --sequence z]",
)
@click.option("--pixel-size", metavar="LENGTH", help="The size of a pixel, such as 65nm.  [from the file]")
@click.option("--z-step", metavar="LENGTH", help="The distance between planes, such as 200nm.  [from the file]")
@click.option(
    "--mask",
    metavar="auto|none|FILE",
    default="auto",
    help="Where the specimen is. auto leaves out air, no-data, a banner and the surface. A file is 0 outside.  [auto]",
)
@click.option(
    "--psf",
    metavar="SPEC",
    multiple=True,
    help="The blur, as `dtgv restore` takes it, so that it does not count as alignment along z.",
)
@click.option(
    "--window",
    metavar="LENGTH",
    help="The scale to measure at: the width of the fibres to look for, in pixels or with a unit.  [from the image]",
)
@click.option(
    "--method",
    type=click.Choice(["global", "hough"], case_sensitive=False),
    default="global",
    help="global is good to a fraction of a degree; hough is the paper's, in whole degrees.  [global]",
)
@click.option(
    "--json", "as_json", is_flag=True, help="Print a JSON list with all figures, such as the orientation tensor."
)
@click.option(
    "--profile",
    type=click.Choice(["x", "y", "z"], case_sensitive=False),
    help="Also give the tensor of each slice across this axis.",
)
@click.option("--csv", "csv_path", type=PATH, metavar="FILE", help="Write the histogram of the fibres' directions.")
@click.option(
    "--map",
    "map_path",
    type=PATH,
    metavar="FILE",
    help="Write the angles and the coherence of each pixel, as the channels of a .tif.",
)
@click.option(
    "--plot",
    type=PATH,
    metavar="FILE",
    help="Draw the first image in the colours of its directions, beside their distribution, as .png, .pdf or .svg.",
)
@overwrite_flag
@setting_flags("recursive", "jobs", "threads", "max_memory", "scheduler")
@verbosity_flags
def command(
    inputs: tuple[Path, ...],
    mask: str,
    psf: tuple[str, ...],
    window: str | None,
    method: str,
    as_json: bool,
    profile: str | None,
    csv_path: Path | None,
    map_path: Path | None,
    plot: Path | None,
    overwrite: bool,
    **typed: Any,
) -> int:
    """Measure the direction and the orientation of the fibres in each plane or volume.

    \b
    Examples:
      dtgv direction in.tif --plot direction.png
      dtgv direction slices/ --sequence z --json --csv histogram.csv
      dtgv direction stack.tif --dims 3 --psf confocal --map angles.tif

    The angle is in degrees, counter-clockwise from the x axis as displayed. In a volume it is the azimuth, and the
    elevation is positive where a fibre, followed along its azimuth, goes to higher plane numbers. The coherence is 1
    if all fibres are parallel, and near 0 if no direction stands out.
    """
    values = parse_values(typed | {"psf": psf or None})
    is_volume = values.get("sequence") == "z" and method != "hough"
    settings, options = from_values({"dims": "auto" if is_volume else 2} | values)
    if method == "hough" and settings.dims != 2:
        raise SettingError("method: hough works only in a plane; leave out --method or --dims")
    if profile == "z" and settings.dims == 2:
        raise SettingError("profile: a plane has no slices across z; add --dims 3, or give x or y")

    from dtgv_cli.batch.block_workers import BlockWorkers
    from dtgv_cli.batch.directions import image_files, inputs_of, specimens
    from dtgv_cli.orientation.options import parse_window

    in_use = {Path(spec).expanduser(): "the PSF" for spec in psf if is_file_spec(spec)}
    with ExitStack() as resources:
        where = _open_mask(mask, resources)
        in_use |= {} if isinstance(where, str) else dict.fromkeys(where.input.files, "the mask")
        _check_psfs(psf)
        files, failures = image_files(inputs, options.recursive, in_use)
        if settings.dims == 3 and not settings.sequence:
            files, failures = _without_slices(files, failures)
        found, sources = inputs_of(files, settings.sequence), [*files, *in_use]
        if map_path and len(found) > 1:
            raise SettingError(f"map: {map_path} can hold the map of one file, and {len(found)} came; give one input")
        for path, suffixes in ((plot, (".png", ".pdf", ".svg")), (csv_path, (".csv",)), (map_path, TIFF_SUFFIXES)):
            if path:
                check_output(path, suffixes, sources, overwrite)
        # The default line of output needs only the main direction, which is quick.
        fibres = bool(as_json or csv_path or profile or psf or window or (plot and method != "hough"))
        workers = resources.enter_context(closing(BlockWorkers(options, Progress)))
        run = _Run(settings, where, parse_window(window), method, profile, fibres, as_json, plot, workers, failures)
        for specimen in specimens(found, settings):
            if isinstance(specimen, InputError):
                failures.append(str(specimen))
            elif (frames := run.measure(specimen, bool(csv_path))) and map_path:
                try:
                    _write_map(map_path, specimen, frames, sources, overwrite)
                except InputError as error:
                    failures.append(str(error))
    if as_json:
        click.echo(json.dumps(run.entries, indent=1, allow_nan=False))
    if csv_path and run.histograms:
        from dtgv_cli.report.orientation_figures import write_histograms

        with writing(csv_path) as temporary:
            write_histograms(temporary, run.histograms)
        log.info("wrote %s", csv_path)
    for failure in dict.fromkeys(failures):
        log.error("%s", failure)
    return 1 if failures else 0


@dataclass
class _Run:
    settings: Settings
    mask: 'Specimen | Literal["auto", "none"]'
    window: Length | None
    method: str
    profile: str | None
    fibres: bool
    as_json: bool
    plot: Path | None
    workers: "Workers"
    failures: list[str]
    entries: list[dict[str, Any]] = field(default_factory=list)
    histograms: list[Any] = field(default_factory=list)

    def measure(self, specimen: "Specimen", keep_histograms: bool) -> "dict[Place, tuple[Frame, Cleaning]] | None":
        """What a map needs, or None if a frame failed."""
        from dtgv_cli.orientation.measure import measure
        from dtgv_cli.report.orientation_figures import Histogram, as_json, in_words

        for warning in specimen.warnings:
            log.warning("%s: %s", specimen.name, warning)
        frames, middle, indices = {}, specimen.middle, specimen.frames
        warned: dict[str, list[Index]] = {}
        masked = []
        for index in indices:
            label = specimen.name
            try:
                frame = specimen.frame(index, self.settings, self.mask, self.window)
                label = specimen.label(index)
                measured = measure(frame, self.workers, self.method, self.profile, self.fibres)
                found, path = measured.orientation, str(specimen.input.path)
                frames[frozenset(index.items())] = frame, measured.cleaning
                self.entries.append({"path": path, "series": specimen.number, "index": index, **as_json(found)})
                if keep_histograms:
                    self.histograms.append(Histogram.of(path, specimen.number, index, found))
                if not self.as_json:
                    for line in in_words(label, found):
                        echo(line)
                for warning in found.warnings:
                    warned.setdefault(warning, []).append(index)
                masked.append(found.masked_share or 0)
                if self.plot and index == middle:
                    self._draw(self.plot, label, frame, measured, specimen)
                    self.plot = None
            except InputError as error:
                is_named = str(error).startswith(tuple(map(str, specimen.input.files)))
                self.failures.append(str(error) if is_named else f"{label}: {error}")
        if any(masked):
            what = "air, no-data, any banner" if self.mask == "auto" else "the outside"
            share = sum(masked) / len(masked)
            log.info("%s: the mask left out %.0f%% of it: %s and the surface", specimen.name, 100 * share, what)
        for warning, (first, *others) in warned.items():
            log.warning("%s%s: %s", specimen.label(first), f" and {len(others)} more" * bool(others), warning)
        return frames if len(frames) == len(indices) else None

    def _draw(self, path: Path, label: str, frame: "Frame", measured: "Measured", specimen: "Specimen") -> None:
        found = measured.orientation
        with writing(path) as temporary:
            if self.method == "hough":
                from dtgv_cli.direction.hough import hough_analysis
                from dtgv_cli.orientation.main_direction import plane_for_estimators
                from dtgv_cli.report.drawing import write_direction_plot

                plane = frame.pixels[tuple(slice(0, side) for side in frame.shape)]
                analysis = hough_analysis(plane_for_estimators(frame, measured.cleaning))
                title = f"{label}  ·  method hough, coherence {found.coherence:.2f}"
                write_direction_plot(temporary, plane, analysis, found.theta_deg, title, specimen.series.pixel_size_um)
            else:
                from dtgv_cli.orientation.picture import picture_of
                from dtgv_cli.report.orientation_plot import write_orientation_plot

                picture = picture_of(frame, measured, self.workers)
                write_orientation_plot(temporary, picture, found, label, specimen.series.pixel_size_um)
        log.info("wrote %s, of %s", path, label)


def _open_mask(mask: str, resources: ExitStack) -> 'Specimen | Literal["auto", "none"]':
    from dtgv_cli.batch.directions import Specimen, mask_input

    if mask.lower() in ("auto", "none"):
        return "auto" if mask.lower() == "auto" else "none"
    try:
        source = mask_input(Path(mask).expanduser())
        return Specimen(source, 0, True, resources.enter_context(source.open()).series[0], None)
    except InputError as error:
        raise SettingError(f"mask {error}") from None


def _check_psfs(specs: tuple[str, ...]) -> None:
    for spec in specs:
        from dtgv_cli.io.psf_file import check_psf

        check_psf(spec, False)


def _without_slices(files: list[Path], failures: list[str]) -> tuple[list[Path], list[str]]:
    """One line for a folder of numbered planes, in place of one for each plane."""
    from dtgv_cli.io.images.sequence import find_sequences

    sequences, others = find_sequences(files, "z")
    advice = "numbered files are planes, and --dims 3 needs a volume; if they are its slices, add --sequence z"
    return others, [*failures, *(f"{one.label}: these {len(one.files)} {advice}" for one in sequences)]


def _write_map(
    path: Path,
    specimen: "Specimen",
    frames: "dict[Place, tuple[Frame, Cleaning]]",
    sources: list[Path],
    overwrite: bool,
) -> None:
    from dtgv_cli.batch.direction_map import map_of
    from dtgv_cli.io.images.writer import write_image

    if not specimen.is_alone:
        path = path.with_name(re.sub(r"(?i)(\.ome)?\.[^.]*$", rf".series{specimen.number}\g<0>", path.name, count=1))
        check_output(path, TIFF_SUFFIXES, sources, overwrite)
    angles = map_of(specimen, frames)
    with writing(path) as temporary:
        write_image(temporary, angles, ome=path.stem.lower().endswith(".ome"))
    log.info("wrote %s, with the channels %s", path, ", ".join(angles.channel_names))
