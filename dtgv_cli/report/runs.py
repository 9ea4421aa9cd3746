"""The runs in some folders: those that failed, and the finished ones, with those that need a look first."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dtgv_cli.common.notices import Notice, ranked
from dtgv_cli.errors import InputError
from dtgv_cli.io.atomic import WORK_FOLDER_PREFIX
from dtgv_cli.io.changes import find_changes
from dtgv_cli.io.images.suffixes import is_zarr
from dtgv_cli.io.json_report import FAILURE_PREFIX, NotAReport, Report, read_failure, read_report
from dtgv_cli.report.wording import describe_direction, plural

METRICS = ("rmse", "isnr", "ssim")


@dataclass(frozen=True)
class Run:
    report: Report
    name: str
    """The result's path from the folder that was given."""
    loss: str = ""
    """What has become of the result or its standard error, if either is no longer as it was written."""

    @property
    def dims(self) -> int:
        return 3 if self.report.content.get("dims") == 3 else 2

    @property
    def planes(self) -> list[dict[str, Any]]:
        return self.report.content["planes"]

    @property
    def unconverged(self) -> int:
        return sum(not plane["converged"] for plane in self.planes)

    @property
    def warnings(self) -> list[Notice]:
        return ranked(self.report.notices)

    @property
    def doubts(self) -> int:
        return sum(warning.is_doubt for warning in self.warnings)

    @property
    def status(self) -> str:
        concerns = [self.loss] if self.loss else []
        if self.unconverged:
            where = f" in {self.unconverged} of {len(self.planes)} planes" if len(self.planes) > 1 else ""
            concerns.append(f"not converged{where}")
        counts = {"doubt": self.doubts, "note": len(self.warnings) - self.doubts}
        concerns += [plural(count, level) for level, count in counts.items() if count]
        return ", ".join(concerns) or "ok"

    def channel_name(self, plane: dict[str, Any]) -> str:
        channels = self.report.content["channels"]
        return channels[plane["channel"]]["name"] if plane["channel"] in range(len(channels)) else ""

    def representative_planes(self) -> list[dict[str, Any]]:
        """The middle plane of each channel."""
        by_channel: dict[int, list[dict[str, Any]]] = {}
        for plane in self.planes:
            by_channel.setdefault(plane["channel"], []).append(plane)
        return [planes[len(planes) // 2] for planes in by_channel.values()]

    def choices(self) -> tuple[str, str]:
        """λ and the direction, each for all the channels."""
        planes = self.representative_planes()
        lambdas = ", ".join(dict.fromkeys(f"{plane['lambda']:.3g}" for plane in planes))
        if len(planes) == 1:
            return lambdas, describe_direction(planes[0]["direction"], planes[0]["anisotropy"], planes[0]["theta_deg"])
        directions = dict.fromkeys(plane["direction"] for plane in planes)
        return lambdas, ", ".join(directions)


@dataclass
class FoundRuns:
    runs: list[Run] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)
    """The error of each input that `dtgv restore` could not restore."""
    unfinished: list[Path] = field(default_factory=list)
    """The hidden folder of each result that is under way, or was interrupted."""
    unreadable: list[str] = field(default_factory=list)
    """One line for each folder or report that could not be read."""

    @property
    def failures(self) -> list[str]:
        """One line for each thing that stands between these folders and a whole set of results."""
        lost = [
            f"{run.name}: {run.loss}; unless you edited it, run `dtgv restore` again" for run in self.runs if run.loss
        ]
        unfinished = [
            f"{path}: holds a result that is under way or was interrupted; the same `dtgv restore` finishes it"
            for path in self.unfinished
        ]
        return [*self.failed, *lost, *unfinished, *self.unreadable]

    @property
    def summary(self) -> str:
        unconverged, warned = sum(bool(r.unconverged) for r in self.runs), sum(bool(r.warnings) for r in self.runs)
        lost = sum(bool(run.loss) for run in self.runs)
        parts = (
            f"{plural(len(self.runs), 'result')}: {unconverged} not converged, {warned} with warnings"
            + f", {sum(bool(run.doubts) for run in self.runs)} in doubt" * bool(warned),
            lost and f"{lost} missing or changed",
            self.failed and f"{plural(len(self.failed), 'input')} failed",
            self.unfinished and f"{len(self.unfinished)} unfinished",
            self.unreadable and f"{len(self.unreadable)} could not be read",
        )
        return "; ".join(str(part) for part in parts if part)


def find_runs(places: Sequence[Path]) -> FoundRuns:
    """Read the reports in these folders and their subfolders. A report may also be named itself."""
    found, visited = FoundRuns(), set[str]()
    for place in places:
        is_folder = os.path.isdir(place)
        for path in _traces_of_runs(place, found.unreadable) if is_folder else [place]:
            if (real := os.path.realpath(path)) in visited:
                continue
            visited.add(real)
            if path.name.startswith(WORK_FOLDER_PREFIX):
                found.unfinished.append(path)
            elif path.name.startswith(FAILURE_PREFIX):
                found.failed += filter(None, [read_failure(path)])
            else:
                try:
                    report = read_report(path)
                except InputError as error:
                    if not (is_folder and isinstance(error, NotAReport)):
                        found.unreadable.append(str(error))
                    continue
                name = report.result_path.relative_to(place) if is_folder and len(places) == 1 else report.result_path
                found.runs.append(Run(report, name.as_posix(), _loss(report)))
    found.failed.sort()
    found.runs.sort(key=lambda run: (not run.loss, not run.unconverged, -run.doubts, -len(run.warnings), run.name))
    return found


def metrics_of(plane: dict[str, Any]) -> list[float | None]:
    """The plane's figures in the order of METRICS, with None where there was no reference."""
    metrics = plane["metrics"] if isinstance(plane.get("metrics"), dict) else {}
    return [value if isinstance(value := metrics.get(key), int | float) else None for key in METRICS]


def _loss(report: Report) -> str:
    """Says which of the files that the report names are missing or changed."""
    result = report.result_path
    files = {"the result": (result, report.content["output"]["bytes"])}
    if report.error_bytes is not None:
        # The error's name follows the result's, which may have been renamed with it.
        error = result.with_name(re.sub(r"(?i)(\.ome)?\.[^.]*$", r".error\g<0>", result.name, count=1))
        files[f"its standard error {error.name}"] = error, report.error_bytes
    losses = []
    for name, (path, size) in files.items():
        try:
            changes = find_changes(path, size)
        except OSError:
            losses.append(f"{name} is missing")
        else:
            losses += [f"{name} has changed"] * (changes.is_damaged or changes.is_edited)
    return ", and ".join(losses)


def _traces_of_runs(folder: Path, unreadable: list[str]) -> Iterator[Path]:
    """JSON files, notes of failures, and work folders."""

    def note(error: OSError) -> None:
        unreadable.append(f"{error.filename}: cannot be listed ({error.strerror}); check its permissions")

    for parent, subfolders, names in os.walk(folder, onerror=note):
        yield from (Path(parent, name) for name in sorted(subfolders) if name.startswith(WORK_FOLDER_PREFIX))
        # A Zarr folder may hold millions of files, and no report.
        subfolders[:] = [name for name in subfolders if not (name.startswith(".") or is_zarr(Path(parent, name)))]
        for name in sorted(names):
            if name.startswith(FAILURE_PREFIX) or (name.lower().endswith(".json") and not name.startswith(".")):
                yield Path(parent, name)
