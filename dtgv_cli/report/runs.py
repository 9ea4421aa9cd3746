"""The finished runs in some folders, with those that need a look first."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dtgv_cli.errors import InputError
from dtgv_cli.io.json_report import NotAReport, Report, read_report
from dtgv_cli.report.wording import describe_direction, plural

METRICS = ("rmse", "isnr", "ssim")


@dataclass(frozen=True)
class Run:
    report: Report
    name: str
    """The result's path from the folder that was given."""

    @property
    def planes(self) -> list[dict[str, Any]]:
        return self.report.content["planes"]

    @property
    def unconverged(self) -> int:
        return sum(not plane["converged"] for plane in self.planes)

    @property
    def warnings(self) -> list[str]:
        return self.report.content["warnings"]

    @property
    def status(self) -> str:
        concerns = []
        if self.unconverged:
            where = f" in {self.unconverged} of {len(self.planes)} planes" if len(self.planes) > 1 else ""
            concerns.append(f"not converged{where}")
        if self.warnings:
            concerns.append(plural(len(self.warnings), "warning"))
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
            return lambdas, describe_direction(planes[0]["direction"], planes[0]["theta_deg"])
        directions = dict.fromkeys(plane["direction"] for plane in planes)
        return lambdas, ", ".join(directions)


@dataclass(frozen=True)
class Survey:
    runs: list[Run]
    failures: list[str]
    """One line for each folder or report that could not be read."""

    @property
    def summary(self) -> str:
        unconverged, warned = sum(bool(r.unconverged) for r in self.runs), sum(bool(r.warnings) for r in self.runs)
        unreadable = f"; {len(self.failures)} could not be read" if self.failures else ""
        return f"{plural(len(self.runs), 'result')}: {unconverged} not converged, {warned} with warnings{unreadable}"


def survey(places: Sequence[Path]) -> Survey:
    """Read the reports in these folders and their subfolders. A report may also be named itself."""
    runs: dict[str, Run] = {}
    failures: list[str] = []
    for place in places:
        is_folder = os.path.isdir(place)
        for path in _json_files(place, failures) if is_folder else [place]:
            try:
                report = read_report(path)
            except InputError as error:
                if not (is_folder and isinstance(error, NotAReport)):
                    failures.append(str(error))
                continue
            name = report.result_path.relative_to(place) if is_folder and len(places) == 1 else report.result_path
            runs.setdefault(os.path.realpath(path), Run(report, name.as_posix()))
    # By their number, since a note on a PSF file is a warning that every run has.
    ordered = sorted(runs.values(), key=lambda run: (not run.unconverged, -len(run.warnings), run.name))
    return Survey(ordered, failures)


def metrics_of(plane: dict[str, Any]) -> list[float | None]:
    """In the order of METRICS, with None where there was no reference."""
    metrics = plane["metrics"] if isinstance(plane.get("metrics"), dict) else {}
    return [value if isinstance(value := metrics.get(key), int | float) else None for key in METRICS]


def _json_files(folder: Path, failures: list[str]) -> Iterator[Path]:
    def note(error: OSError) -> None:
        failures.append(f"{error.filename}: cannot be listed ({error.strerror}); check its permissions")

    for parent, subfolders, names in os.walk(folder, onerror=note):
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        yield from (Path(parent, n) for n in sorted(names) if n.lower().endswith(".json") and not n.startswith("."))
