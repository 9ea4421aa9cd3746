"""What the files that already bear a result's names mean: finished work, half-done work, or someone else's."""

import functools
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dtgv_cli.batch.inputs import Outputs
from dtgv_cli.batch.tasks import Job, Need, Request
from dtgv_cli.errors import InputError
from dtgv_cli.io.atomic import Claimant, Guard, work_folder_of
from dtgv_cli.io.changes import Changes, find_changes
from dtgv_cli.io.digests import is_unchanged
from dtgv_cli.io.json_report import DamagedReport, NotAReport, Report, read_report
from dtgv_cli.io.signatures import is_preview, is_result, is_standard_error

# The settings that an earlier release did not have, with the values under which its results count as finished.
_NEWER_SETTINGS: dict[str, tuple[object, ...]] = {
    "dims": ("auto", 2),
    "gain": ("auto",),
    "no_data": ("auto", "none"),
    "saturation": ("auto", "none"),
    "aberration": ("auto", "spherical", "none"),
    "penalty": ("auto", "linear"),
    "strength": (1.0,),
    "preset": ("auto", "0.3"),
    "crop": (None,),
    "align": ("auto", "none"),
    "skew": (None, "none"),
    "rotate": (False,),
    "chromatic_shift": (None,),
}


class OtherResult(InputError):
    """A whole result of dtgv's is in the way: it is of other data or settings, or someone has worked on it."""


def find_need(path: Path, members: Sequence[Path], outputs: Outputs, request: Request) -> Need:
    """What is left to do, or everything if that is unsure. A file that must not be replaced raises an InputError."""
    if request.overwrite:
        return Need.EVERYTHING
    # Until it holds the claim, a run may see one result's report and the next one's files.
    before = _version(outputs)
    try:
        need = _find_need(path, members, outputs, request)
    except InputError:
        if _version(outputs) == before:
            raise
        return Need.EVERYTHING
    return need if _version(outputs) == before else Need.EVERYTHING


def _version(outputs: Outputs) -> list[tuple[int, int]]:
    found = []
    for path in (outputs.report, outputs.result, outputs.error):
        with suppress(OSError):
            status = path.lstat()
            found.append((status.st_ino, status.st_ctime_ns))
    return found


def _find_need(path: Path, members: Sequence[Path], outputs: Outputs, request: Request) -> Need:
    report, need = _own_report(outputs.report), Need.EVERYTHING
    changes = _changes(outputs.result, outputs.result, report)
    is_described = (
        report is not None and _describes(report, outputs.result) and bool(changes and not changes.is_damaged)
    )
    # A result in another format has the same report, and is as much in the way.
    if report is not None and (is_described or _is_whole(report, report.result_path)):
        difference = _difference(report, path, members, request)
        if difference and not request.update:
            _check_nothing_is_lost(outputs.result, changes, f" was made {difference}, and")
            raise OtherResult(
                f"{outputs.result if is_described else report.result_path} exists, and was made {difference}; "
                "replace it with --update or --overwrite, or write elsewhere with -o"
            )
        if is_described and not difference:
            need = _need_after(report, outputs, request)
    if need is Need.EVERYTHING:
        _check_nothing_is_lost(outputs.result, changes, " would be replaced, but")
    if need is Need.ERROR and report is not None and report.is_volume_of_0_2_0:
        raise OtherResult(
            f"{outputs.result} is from dtgv 0.2.0, whose model for volumes this version cannot repeat to find its "
            "error; add --update to restore it again"
        )
    if need in (Need.ERROR, Need.EVERYTHING) and (request.uncertainty or is_standard_error(outputs.error)):
        _check_error(outputs.error, outputs, report)
    if request.preview:
        _check_preview(outputs.preview)
    return need


def guard_of(job: Job) -> Guard | None:
    """Checks once more, as the result is replaced, that nobody has put work there while the job ran."""
    if job.request.overwrite:
        return None
    result, read = job.outputs.result, functools.cache(_own_report)

    def guard(place: Path) -> None:
        _check_nothing_is_lost(result, _changes(place, result, read(job.outputs.report)), " would be replaced, but")

    return guard


def guard_of_error(job: Job) -> Guard | None:
    if job.request.overwrite:
        return None
    read = functools.cache(_own_report)
    return lambda place: _check_error(place, job.outputs, read(job.outputs.report))


def guard_of_preview(job: Job) -> Guard | None:
    return None if job.request.overwrite else _check_preview


def note_on_edits(report: Report, result: Path) -> str:
    """For a result that is skipped."""
    with suppress(OSError):
        if find_changes(result, report.content["output"]["bytes"]).is_edited:
            return ", and has been edited since dtgv wrote it"
    return ""


def finished_series(path: Path, members: Sequence[Path], outputs: Outputs, request: Request) -> list[Outputs]:
    """The outputs of all of an input's series if their reports alone show that nothing is left to do, or else none.

    This keeps a second run over thousands of files from opening any as an image.
    """
    if request.overwrite:
        return []
    try:
        first = _own_report(outputs.report) or _own_report(outputs.of_series(0, 2).report)
        # Which files make up an OME-TIFF may have changed since, and 0.1.0 may have read an image in another way.
        if (
            first is None
            or first.is_of_0_1_0
            or first.is_volume_of_0_2_0
            or (first.content["input"].get("ome") and not path.is_dir())
        ):
            return []
        count, found = first.content["input"]["series_count"], []
        for series in range(count):
            own = outputs.of_series(series, count)
            report = first if series == 0 else _own_report(own.report)
            if report is None or not _is_whole(report, own.result) or _difference(report, path, members, request):
                return []
            if _need_after(report, own, request) is not Need.NOTHING:
                return []
            found.append(own)
    except InputError:
        return []
    return found


def is_result_of(report: Report, path: Path, members: Sequence[Path], outputs: Outputs) -> bool:
    """Whether the report's result is there, and was made from the data that the input holds now."""
    return _is_whole(report, outputs.result) and is_unchanged(report.content["input"], path, members)


def tidy(outputs: Outputs) -> None:
    """Beside a finished result, clear away what its run had no time to. A later run's unfinished work stays."""
    if not os.path.lexists(work_folder_of(outputs.claimed)):
        return
    with suppress(InputError, OSError), Claimant() as claimant:
        if claim := claimant.take(outputs.claimed):
            finished = outputs.report.stat().st_mtime
            claim.discard([name for name in claim.kept_names() if claim.kept(name).stat().st_mtime <= finished])


def _need_after(report: Report, outputs: Outputs, request: Request) -> Need:
    """What this run asks for beyond a finished result."""
    if request.update and report.is_of_0_1_0 and (request.settings.dims != 2 or request.is_improved):
        return Need.EVERYTHING
    if request.update and report.is_volume_of_0_2_0:
        return Need.EVERYTHING
    # The RMSE history can only be had by solving again.
    if request.reference and report.content.get("reference_sha256") != request.reference_sha256:
        return Need.EVERYTHING
    if request.uncertainty and not has_error(report, outputs):
        return Need.ERROR
    return Need.PREVIEW if request.preview and not _has_current_preview(report, outputs) else Need.NOTHING


def has_error(report: Report, outputs: Outputs) -> bool:
    """Whether the standard error of the report's result is there. Someone may have worked on it."""
    size = report.error_bytes
    changes = size is not None and _changes_from(size, outputs.error, outputs.error, is_standard_error)
    return bool(changes and not changes.is_damaged)


def _has_current_preview(report: Report, outputs: Outputs) -> bool:
    # A folder's time moves when labels are added to it. The report is written again when the error is added.
    written = outputs.report if outputs.is_zarr or report.error_bytes is not None else outputs.result
    return is_preview(outputs.preview) and outputs.preview.stat().st_mtime >= written.stat().st_mtime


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
    except InputError:
        if os.path.lexists(path):
            raise
        return None  # Another run is just replacing it.


def _describes(report: Report, result: Path) -> bool:
    """Whether the report is about a result of this name. The two may have been renamed together."""
    name = report.content["output"]["name"]
    return name.partition(report.path.stem)[2] in ("", result.name.removeprefix(report.path.stem))


def _is_whole(report: Report, result: Path) -> bool:
    """Whether `result` is as the report describes it, but for what was added to it."""
    try:
        changes = find_changes(result, report.content["output"]["bytes"])
    except OSError:
        return False
    return _describes(report, result) and not (changes.is_edited or changes.is_damaged)


def _changes(place: Path, result: Path, report: Report | None) -> Changes | None:
    """Of `result`, which lies at `place`. None if there is none. Someone else's file raises an InputError."""
    size = report.content["output"]["bytes"] if report and _describes(report, result) else None
    return _changes_from(size, place, result, is_result)


def _changes_from(size: int | None, place: Path, result: Path, is_own: Callable[[Path], bool]) -> Changes | None:
    if not os.path.lexists(place):
        return None
    try:
        changes = find_changes(place, size)
    except OSError:
        if not os.path.lexists(place):
            return None  # Another run is just replacing it.
        raise _in_the_way(result) from None
    if (size is None or changes.is_edited or changes.is_damaged) and not is_own(place):
        raise _in_the_way(result)
    return changes


def _check_nothing_is_lost(result: Path, changes: Changes | None, why: str) -> None:
    if changes and changes.work_of_others:
        raise OtherResult(
            f"{result}{why} it {changes.work_of_others}; "
            "move that away, write elsewhere with -o, or give --overwrite to delete it"
        )


def _check_error(place: Path, outputs: Outputs, report: Report | None) -> None:
    error, size = outputs.error, report.error_bytes if report and _describes(report, outputs.result) else None
    _check_nothing_is_lost(error, _changes_from(size, place, error, is_standard_error), " would be replaced, but")


def _check_preview(path: Path) -> None:
    if os.path.lexists(path) and not is_preview(path):
        raise _in_the_way(path)


def _difference(report: Report, path: Path, members: Sequence[Path], request: Request) -> str | None:
    if changes := _changed_settings(report, request):
        return f"with other settings ({', '.join(changes)})"
    if not is_unchanged(report.content["input"], path, members):
        return "from other data than this input holds now"
    return None


def _changed_settings(report: Report, request: Request) -> list[str]:
    channels = len(report.content["channels"])
    before = comparable(report.content["settings"], report.content, channels)
    now = comparable_request(request, channels)
    # An earlier run counts by what it chose, wherever its report lies.
    before, now = (
        before | {"same_as": report.content.get("same_as_sha256")},
        now | {"same_as": request.settings.earlier_sha256},
    )
    # A skew that the file recorded is no setting, but it must not pass for one that an earlier release lacked.
    before = {"skew": None} | before if "skew" in report.content else before
    if report.predates_coma and (before.get("aberration"), now["aberration"]) == ("auto", "spherical"):
        before["aberration"] = "spherical"
    changes = [key for key in now | before if now.get(key) != before.get(key)]
    return [key for key in changes if key in before or now[key] not in _NEWER_SETTINGS.get(key, ())]


@functools.lru_cache(maxsize=8)
def comparable_request(request: Request, channels: int) -> dict[str, Any]:
    digests = {"psf_sha256": list(request.psf_sha256), "background_sha256": list(request.background_sha256)}
    beads = {"chromatic_shift_sha256": request.chromatic_shift_sha256}
    return comparable(request.settings.as_config(), digests | beads, channels)


def comparable(config: dict[str, Any], digests: dict[str, Any], channels: int) -> dict[str, Any]:
    """The settings as they act. A PSF file, a dark frame or a bead file counts by its content, wherever it lies."""

    def by_content(key: str) -> list[Any]:
        values, own = (
            config[key] if isinstance(config.get(key), list) else [config.get(key)],
            digests.get(f"{key}_sha256"),
        )
        if isinstance(own, list) and len(own) == len(values):
            return [digest or value for digest, value in zip(own, values, strict=True)]
        return values

    if digests.get("background_sha256"):
        config = config | {"background": by_content("background")}
    if "chromatic_shift" in config:
        config = config | {"chromatic_shift": digests.get("chromatic_shift_sha256")}
    # A single channel takes the last of several values, unless a crop has picked it from several.
    is_single = channels == 1 and "crop" not in config
    repeated = (key for key in ("background", "gain") if isinstance(config.get(key), list) and config[key])
    return config | {"psf": by_content("psf")} | {key: config[key][-1] for key in repeated if is_single}


def _in_the_way(path: Path) -> InputError:
    return InputError(
        f"{path} exists, and is not from an earlier run of dtgv restore; "
        "replace it with --overwrite, or write elsewhere with -o"
    )
