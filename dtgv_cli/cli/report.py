"""`dtgv report`."""

from pathlib import Path

import click

from dtgv_cli.cli.options import GroupedCommand, verbosity_flags
from dtgv_cli.cli.outputs import PATH, check_output, overwrite_flag, writing
from dtgv_cli.cli.terminal import echo, log
from dtgv_cli.errors import InputError


@click.command("report", cls=GroupedCommand)
@click.argument("folders", metavar="FOLDER...", type=PATH, nargs=-1, required=True)
@click.option("--html", type=PATH, metavar="FILE", help="Write one self-contained page, with before-and-after views.")
@click.option("--csv", type=PATH, metavar="FILE", help="Write a table with a row for each plane.")
@overwrite_flag
@verbosity_flags
def command(folders: tuple[Path, ...], html: Path | None, csv: Path | None, overwrite: bool) -> int:
    """Summarise finished runs as text, a page or a table.

    \b
    Examples:
      dtgv report restored/
      dtgv report restored/ --html night.html --csv night.csv

    Subfolders are searched too. Runs that did not converge or are in doubt come first. The exit status is 1 if an
    input failed, or if a result is missing or unfinished.
    """
    from dtgv_cli.report.runs import find_runs
    from dtgv_cli.report.table import write_table

    found, places = find_runs(folders), ", ".join(map(str, folders))
    sources = [file for run in found.runs for file in (run.report.path, run.report.result_path, run.report.input_path)]
    for path, suffixes in ((html, (".html", ".htm")), (csv, (".csv",))):
        if path:
            check_output(path, suffixes, sources, overwrite)
    for failure in found.failures:
        log.error("%s", failure)
    if not found.runs:
        if found.failures:
            echo(found.summary)
            return 1
        raise InputError(
            f"{places}: no finished run is there; give the folder that `dtgv restore` wrote its results to"
        )
    if csv:
        with writing(csv) as temporary:
            write_table(temporary, found)
        log.info("wrote %s", csv)
    if html:
        from dtgv_cli.report.page import write_page

        with writing(html) as temporary:
            write_page(temporary, found, f"Restored images in {places}")
        log.info("wrote %s", html)
    if not (html or csv):
        for run in found.runs:
            echo("{}: {}; λ {}; direction {}".format(run.name, run.status, *run.choices()))
            for warning in run.warnings:
                echo(f"    {warning.level}: {warning.text}")
        log.info("to see the images, add --html report.html")
    echo(found.summary)
    return 1 if found.failures else 0
