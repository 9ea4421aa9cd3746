"""The CSV of `dtgv report`: a row for each restored plane, and one for each failed input."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from dtgv_cli.report.runs import METRICS, FoundRuns, Run, metrics_of
from dtgv_cli.report.wording import describe_index, printable

_OF_PLANE = ("direction", "theta_deg", "coherence", "anisotropy", "lambda", "iterations", "converged", "seconds")
_COLUMNS: tuple[str, ...] = ("input", "result", "plane", "channel", "channel_name", *_OF_PLANE, *METRICS, "warnings")
_COLUMNS += ("elevation_deg", "error")
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_table(path: Path, found: FoundRuns) -> None:
    # Without the byte-order mark, Excel reads the accents in a legacy code page.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        csv.writer(file).writerow(_COLUMNS)
        writer.writerows([cell(value) for value in row] for run in found.runs for row in _rows(run))
        writer.writerows([None] * (len(_COLUMNS) - 1) + [cell(error)] for error in found.failed)


def _rows(run: Run) -> Iterator[list[object]]:
    files = [str(run.report.input_path), run.name]
    for plane in run.planes:
        place = [describe_index(plane["index"]), plane["channel"], run.channel_name(plane)]
        figures = [plane[key] for key in _OF_PLANE]
        yield [
            *files,
            *place,
            *figures,
            *metrics_of(plane),
            " | ".join(warning.text for warning in run.warnings),
            plane.get("elevation_deg"),
            run.loss,
        ]


def cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    # The apostrophe tells a spreadsheet that this is text, and no formula.
    text = "'" * value.lstrip().startswith(_FORMULA_STARTS) + printable(value)
    # Where a spreadsheet splits at semicolons, quotes protect only the first cell of a row.
    return re.sub(r';(?="*[=+@-])', ";'", text)
