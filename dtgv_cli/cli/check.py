"""`dtgv check`. Everything but the flags is imported late, so that --help comes at once."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dtgv_cli.cli.options import GroupedCommand, config_flag, read_settings, setting_flags, verbosity_flags
from dtgv_cli.cli.outputs import PATH, check_output, writing
from dtgv_cli.cli.terminal import echo, log, warn
from dtgv_cli.common.quantities import format_size
from dtgv_cli.errors import InputError
from dtgv_cli.report.commands import restore_command
from dtgv_cli.settings import OPTIONS

if TYPE_CHECKING:
    from dtgv_cli.batch.checks import Checked
    from dtgv_cli.solver.backends import Backend
    from dtgv_cli.stacks.findings import Findings


@click.command("check", cls=GroupedCommand, short_help="Show what a run would use, and warn of what looks wrong.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=click.Path(readable=False))
@click.option(
    "--plot",
    type=PATH,
    metavar="FILE",
    help="Also restore a small, busy region of the first image, and draw it at strengths of 0.25, 1 and 4, as a .png, "
    ".pdf or .svg. --overwrite replaces the file.",
)
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list, with an entry for each image.")
@setting_flags(*OPTIONS)
@config_flag
@verbosity_flags
def command(inputs: tuple[str, ...], plot: Path | None, as_json: bool, config: str | None, **flags: object) -> int:
    """Look at images before the long run. It takes seconds, and writes no result.

    It prints what it reads, the PSF that it would use, the sampling, the camera's offset and gain, each warning that
    needs no restoration, and the command that it suggests. It takes the options of `dtgv restore`, and --psf is auto
    unless it is given.

    \b
    Examples:
      dtgv check stack.czi
      dtgv check in.tif --psf gauss:2 --plot strengths.png
      dtgv check night/ --config settings.yaml --json

    The exit status is 1 if an input could not be restored, and 2 if the command is wrong. Warnings leave it at 0.
    """
    from dtgv_cli.batch.checks import Checked, check_inputs
    from dtgv_cli.batch.granted import granted_cpus
    from dtgv_cli.batch.inputs import find_inputs
    from dtgv_cli.batch.plan import make_request
    from dtgv_cli.batch.sources import check_request
    from dtgv_cli.io.json_report import strict
    from dtgv_cli.solver.devices import backend_for, check_device

    settings, options, _ = read_settings(config, flags)
    # --overwrite is about the plot here. In the suggested command it would replace results.
    typed = {key: value for key, value in flags.items() if value is not None and key != "overwrite"}
    typed = {"config": config} | ({} if settings.psf else {"psf": "auto"}) | typed
    request = make_request(replace(settings, psf=settings.psf or ("auto",)), options)
    found = find_inputs(inputs, options, request.files, settings.sequence)
    if plot:
        read = [*found.files, *(path for files in found.sequences.values() for path in files), *request.files]
        check_output(plot, (".png", ".pdf", ".svg"), read, options.overwrite)
    check_request(request)
    # A cluster's workers have their own devices.
    device = "cpu" if options.scheduler else options.device
    check_device(device, settings.precision)
    backend = backend_for(device, options.threads or granted_cpus())

    failures, entries, all_findings = list(found.failures), [], []
    for path, reason in found.passed_over.items():
        log.info("%s: skipped, since %s", path, reason)
    for failure in failures:
        log.error("%s", failure)
    for checked in check_inputs(found, request, backend):
        if isinstance(checked, Checked):
            all_findings.append(checked.findings)
            names = found.sequences.get(checked.path) or [checked.path]
            entries.append(checked.as_json() | {"command": _command([*map(str, names)], typed, [checked.findings])})
            if not as_json:
                _tell(checked, options.max_memory)
            failure = _draw(plot, checked, backend) if plot else ""
            plot = None
        else:
            failure = checked.message
            log.debug("%s", checked.traceback)
        if failure:
            failures.append(failure)
            log.error("%s", failure)
    if as_json:
        click.echo(json.dumps(strict(entries), indent=1))
    elif all_findings:
        echo("suggested command:")
        echo(f"  {_command(list(inputs), typed, all_findings)}")
    return 1 if failures else 0


def _command(inputs: list[str], typed: dict[str, object], findings: list["Findings"]) -> str:
    from dtgv_cli.batch.checks import suggested_values

    return restore_command(inputs, typed | suggested_values(findings) | {"preview": True})


def _tell(checked: "Checked", max_memory: int | None) -> None:
    from dtgv_cli.batch.granted import granted_memory
    from dtgv_cli.report.findings import describe_findings

    demand, memory = checked.demand, max_memory or granted_memory()
    needs = f"memory: {format_size(demand.untiled)}"
    if demand.least > memory:
        needs += f", or {format_size(demand.least)} in blocks; raise --max-memory from {format_size(memory)}"
    elif demand.untiled > memory:
        needs += f" whole, so it goes in blocks within the {format_size(memory)} that it may use"
    echo(f"{checked.label}:")
    for line in (*describe_findings(checked.findings.facts), needs):
        echo(f"  {line}")
    for warning in checked.warnings:
        warn(warning, checked.label)


def _draw(path: Path, checked: "Checked", backend: "Backend") -> str:
    """Returns what went wrong, if anything did."""
    from dtgv_cli.batch.strengths import try_strengths
    from dtgv_cli.batch.tasks import Failed
    from dtgv_cli.report.strengths_plot import write_strengths_plot

    try:
        rows, region = try_strengths(checked, backend)
        with writing(path) as temporary:
            write_strengths_plot(temporary, rows, checked.label.removeprefix(f"{checked.path.parent}{os.sep}"), region)
    except InputError as error:
        return Failed.of(checked.label, error).message
    log.info("wrote %s, which shows %s: %s", path, checked.label, region)
    return ""
