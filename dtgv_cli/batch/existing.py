"""What the files that already bear a result's names mean: finished work, half-done work, or someone else's."""

import os
from collections.abc import Sequence
from enum import Enum, auto
from pathlib import Path

from dtgv_cli.batch.names import Outputs
from dtgv_cli.batch.recipe import Recipe
from dtgv_cli.errors import InputError
from dtgv_cli.io.digests import set_sha256, sha256
from dtgv_cli.io.json_report import DamagedReport, NotAReport, Report, read_report
from dtgv_cli.io.signatures import is_preview, is_result

_REMEDY = "replace it with --overwrite, or write elsewhere with -o"


class Need(Enum):
    NOTHING = auto()
    PREVIEW = auto()
    EVERYTHING = auto()


def find_need(path: Path, members: Sequence[Path], outputs: Outputs, recipe: Recipe) -> Need:
    """What is left to do without --overwrite. A file that must not be replaced raises an InputError."""
    report = _own_report(outputs.report)
    if report is not None and _has_its_result(report, outputs):
        if difference := _difference(report, path, members, recipe):
            raise InputError(f"{outputs.result} exists, and was made {difference}; {_REMEDY}")
        need = _need_after(report, outputs, recipe)
    elif os.path.lexists(outputs.result) and not is_result(outputs.result):
        raise _in_the_way(outputs.result)
    else:
        need = Need.EVERYTHING
    if recipe.preview and os.path.lexists(outputs.preview) and not is_preview(outputs.preview):
        raise _in_the_way(outputs.preview)
    return need


def finished_series(path: Path, outputs: Outputs, recipe: Recipe) -> list[Outputs]:
    """The outputs of all of an input's series if their reports alone show that nothing is left to do, or else none.

    This keeps a second run over thousands of files from opening any as an image.
    """
    try:
        first = _own_report(outputs.report) or _own_report(outputs.of_series(0, 2).report)
        # Which files make up an OME image may have changed since, and only its metadata can tell.
        if first is None or first.content["input"].get("ome"):
            return []
        count, found = first.content["input"]["series_count"], []
        for series in range(count):
            own = outputs.of_series(series, count)
            report = first if series == 0 else _own_report(own.report)
            if report is None or not _has_its_result(report, own) or _difference(report, path, [path], recipe):
                return []
            if _need_after(report, own, recipe) is not Need.NOTHING:
                return []
            found.append(own)
    except InputError:
        return []
    return found


def _need_after(report: Report, outputs: Outputs, recipe: Recipe) -> Need:
    """What this run asks for beyond a finished result."""
    # The RMSE history can only be had by solving again.
    if recipe.reference and report.content.get("reference_sha256") != recipe.reference_sha256:
        return Need.EVERYTHING
    return Need.PREVIEW if recipe.preview and not _has_current_preview(outputs) else Need.NOTHING


def _has_current_preview(outputs: Outputs) -> bool:
    return is_preview(outputs.preview) and outputs.preview.stat().st_mtime >= outputs.result.stat().st_mtime


def _own_report(path: Path) -> Report | None:
    """None if there is no report, or a damaged one, which counts as half-done work."""
    if not os.path.lexists(path):
        return None
    try:
        return read_report(path)
    except NotAReport:
        raise _in_the_way(path) from None
    except DamagedReport:
        return None


def _has_its_result(report: Report, outputs: Outputs) -> bool:
    try:
        return outputs.result.stat().st_size == report.content["output"]["bytes"]
    except OSError:
        return False


def _difference(report: Report, path: Path, members: Sequence[Path], recipe: Recipe) -> str | None:
    recorded = report.content["input"]
    if changes := recipe.changes_since(report.content):
        return f"with other settings ({', '.join(changes)})"
    if recorded["sha256"] != sha256(path) or recorded.get("set_sha256") != set_sha256(members):
        return "from other data than this input holds now"
    return None


def _in_the_way(path: Path) -> InputError:
    return InputError(f"{path} exists, and is not from an earlier run of dtgv restore; {_REMEDY}")
