"""`dtgv simulate`."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dtgv_cli.cli.options import GroupedCommand, setting_flags, verbosity_flags
from dtgv_cli.cli.outputs import PATH, TIFF_SUFFIXES, check_output, overwrite_flag, writing
from dtgv_cli.cli.terminal import echo, log
from dtgv_cli.common.limits import MAX_PHANTOM_WIDTH
from dtgv_cli.common.parsers import Parser, count, degrees, number
from dtgv_cli.errors import SettingError
from dtgv_cli.settings import from_values, parse_values
from dtgv_cli.simulation.kinds import KINDS

_PHANTOM: dict[str, Any] = {"shape": (256, 256), "kind": "curved", "angle_deg": 30, "elevation_deg": 0}
_MAX_VOXELS = 2**28


def _checked(parse: Parser) -> Callable[[click.Context, click.Parameter, str | None], object]:
    def callback(ctx: click.Context, parameter: click.Parameter, text: str | None) -> object:
        try:
            return None if text is None else parse(text)
        except ValueError as error:
            raise SettingError(f"{parameter.opts[0].lstrip('-')}: {error}") from None

    return callback


def _shape(text: object) -> object:
    sides: list[Any] = [count(MAX_PHANTOM_WIDTH)(side) for side in re.split("[x×]", str(text).lower(), maxsplit=2)]
    if math.prod(sides) > _MAX_VOXELS:
        raise ValueError(
            f"{text} is {math.prod(sides):,} voxels, and the limit is {_MAX_VOXELS:,}; give a smaller size"
        )
    return (sides[0], sides[0]) if len(sides) == 1 else tuple(reversed(sides))


@click.command("simulate", cls=GroupedCommand)
@click.argument("clean", type=PATH, required=False)
@setting_flags("psf", "raw_psf", "pixel_size", "z_step", "dims", "boundary")
@click.option(
    "-o",
    "--output",
    type=PATH,
    metavar="FILE",
    required=True,
    help="The noisy image, NAME.tif. The truth is written beside it as NAME.truth.tif.",
)
@click.option(
    "--photons",
    metavar="MEAN",
    callback=_checked(number(0, 1e9, above_low=True)),
    help="The mean count of a pixel: higher is less noisy.",
)
@click.option(
    "--snr",
    metavar="DB",
    callback=_checked(number(0, 80)),
    help="Or the paper's signal-to-noise ratio: a plane holds 10^(DB/5) photons in all.",
)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**31),
    default=0,
    metavar="N",
    help="Another seed gives other fibres and other noise.",
    show_default=True,
)
@click.option(
    "--phantom",
    "kind",
    type=click.Choice(list(KINDS), case_sensitive=False),
    help=f"The fibres that are drawn without CLEAN.  [{_PHANTOM['kind']}]",
)
@click.option(
    "--angle",
    "angle_deg",
    metavar="DEGREES",
    callback=_checked(degrees(-360, 360)),
    help=f"Their main direction, counter-clockwise from the x axis.  [{_PHANTOM['angle_deg']}]",
)
@click.option(
    "--elevation",
    "elevation_deg",
    metavar="DEGREES",
    callback=_checked(degrees(-90, 90)),
    help=f"In a volume, how steeply they rise to higher plane numbers.  [{_PHANTOM['elevation_deg']}]",
)
@click.option(
    "--size",
    "shape",
    metavar="N|WxH|WxHxD",
    callback=_checked(_shape),
    help="The phantom's size in pixels. With a depth it is a volume.  [{1}x{0}]".format(*_PHANTOM["shape"]),
)
@overwrite_flag
@verbosity_flags
def command(
    clean: Path | None, output: Path, photons: float | None, snr: float | None, seed: int, overwrite: bool, **typed: Any
) -> None:
    """Make a blurred, noisy test image and its truth.

    \b
    Examples:
      dtgv simulate --psf gauss:2 --photons 20 -o fibres.tif
      dtgv restore fibres.tif --psf gauss:2 --reference fibres.truth.tif --preview
      dtgv simulate --size 128x128x32 --z-step 200nm --psf gauss:1.5,1.5,2 --photons 20 -o stack.tif
      dtgv simulate clean.tif --psf disk:5 --snr 37 --boundary periodic -o noisy.tif

    CLEAN is blurred and given Poisson noise. Without it, a phantom of fibres is drawn. A 3-D PSF blurs a z-stack as a
    volume.
    """
    phantom = {key: value for key in _PHANTOM if (value := typed.pop(key)) is not None}
    settings, _ = from_values(parse_values(typed))
    if not settings.psf:
        raise SettingError("psf: it is needed; give one such as --psf gauss:2, or --psf none")
    if (photons is None) == (snr is None):
        raise SettingError("the noise needs one of --photons and --snr; give one, such as --photons 20")
    if clean and phantom:
        raise SettingError(
            f"--phantom, --angle, --elevation and --size draw an image in place of {clean}; omit them or it"
        )
    if phantom.get("elevation_deg") and len(phantom.get("shape", ())) < 3:
        raise SettingError("elevation: only a volume has one; give a depth, as in --size 128x128x32")
    truth = output.parent / re.sub(r"(?i)(\.ome)?\.[^.]*$", r".truth\g<0>", output.name, count=1)
    sources = [Path(spec) for spec in settings.psf] + ([clean] if clean else [])
    for path in (output, truth):
        check_output(path, TIFF_SUFFIXES, sources, overwrite)

    from dtgv_cli.io.images.writer import write_image
    from dtgv_cli.io.psf_file import check_psf
    from dtgv_cli.simulation.camera import photons_for_snr
    from dtgv_cli.simulation.scene import Scene

    for spec in settings.psf:
        check_psf(spec, settings.raw_psf)
    scene = Scene.read(clean) if clean else Scene.drawn(output, settings, seed=seed, **_PHANTOM | phantom)
    photons = photons or photons_for_snr(snr or 0, math.prod(scene.series.plane_shape))
    exposure = scene.expose(settings, photons, seed)
    for warning in exposure.warnings:
        log.warning("%s", warning)
    is_ome = output.stem.lower().endswith(".ome")
    with writing(output) as noisy_file, writing(truth) as truth_file:
        write_image(noisy_file, exposure.counts, ome=is_ome)
        write_image(truth_file, exposure.truth, ome=is_ome)
    size, step = exposure.counts.pixel_size_um, exposure.counts.z_step_um
    voxels = f", in voxels of {size[1]:.4g}×{size[0]:.4g}×{step:.4g} µm" if size and step else ""
    echo(f"wrote {output}, with {photons:.3g} photons per pixel{voxels}")
    echo(f"wrote {truth}, its truth, for --reference")
