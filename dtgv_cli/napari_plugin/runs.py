"""The calls of the Python function behind the buttons. They run in the background, one at a time."""

from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from typing import Any

from dtgv_cli.api import Opened, opened
from dtgv_cli.batch.granted import granted_cpus, granted_memory
from dtgv_cli.common.notices import Notice
from dtgv_cli.napari_plugin.background import Progress
from dtgv_cli.napari_plugin.options import Options
from dtgv_cli.napari_plugin.origin import Origin
from dtgv_cli.report.findings import describe_findings
from dtgv_cli.restoration.result import Result
from dtgv_cli.stacks.findings import Findings
from dtgv_cli.stacks.keywords import with_keywords


@dataclass(frozen=True, eq=False)
class Request:
    image: Any
    origin: Origin
    options: Options
    pixels_id: int
    """The identity of the layer's array, which tells two layers with no file apart."""

    def open(self) -> AbstractContextManager[Opened]:
        series = self.origin.series if self.origin.path else None
        return opened(self.image, series=series, threads=granted_cpus(), max_memory=granted_memory(), **self.options)


@dataclass(frozen=True, eq=False)
class Outcome:
    lines: list[str]
    warnings: list[Notice]
    result: Result | None = None
    box: dict[str, range] | None = None
    """The part of the image that the result shows."""


def check(request: Request, progress: Progress) -> Outcome:
    with request.open() as run:
        found = run.findings(lambda: progress(0))
    return Outcome(_lines(found), [*found.psf_notes, *found.warnings])


def restore(request: Request, progress: Progress) -> Outcome:
    with request.open() as run:
        return _solved(run, [], None, progress)


class Previews:
    """It keeps the last region open with all that was chosen for it, so that another strength costs only a solve."""

    def __init__(self) -> None:
        self._files, self._key = ExitStack(), object()
        self._run: Opened | None = None
        self._findings: Findings | None = None

    def restore(self, request: Request, region: str, strength: float, progress: Progress) -> Outcome:
        key = request.origin, request.options, region, request.pixels_id
        if self._run is None or self._findings is None or key != self._key:
            self.close()
            with request.open() as whole:
                self._findings = whole.findings(lambda: progress(0))
            crop = ",".join(filter(None, (region, request.options.get("crop"))))
            options = request.options | _as_for_the_whole(request.options, self._findings) | {"crop": crop}
            self._run, self._key = self._files.enter_context(replace(request, options=options).open()), key
        outcome = _solved(self._run, _lines(self._findings), strength, progress)
        early = [*self._findings.psf_notes, *self._findings.warnings]
        codes = {warning.code for warning in early}
        return replace(outcome, warnings=[*early, *(one for one in outcome.warnings if one.code not in codes)])

    def close(self) -> None:
        self._run = None
        self._files.close()


def _as_for_the_whole(options: Options, findings: Findings) -> Options:
    """A small, bright region would give another estimate of the blur and of the offset than the whole image does."""
    channels, pinned = findings.facts["channels"], Options(dims=findings.facts["dims"], uncertainty=False)
    given = {key: options.get(key, "0") for key in ("psf", "background")}
    given = {key: value if isinstance(value, list) else [value] for key, value in given.items()}
    for key, values in given.items():
        pinned[key] = [values[channel["number"] % len(values)] for channel in channels]
    for at, channel in enumerate(channels):
        if channel["psf"]["source"] == "estimated":
            pinned["psf"][at] = channel["psf"]["spec"]
        if pinned["background"][at].lower() == "auto":
            pinned["background"][at] = channel["background"]
    return pinned


def _solved(run: Opened, lines: list[str], strength: float | None, progress: Progress) -> Outcome:
    result = run.restore(strength, progress)
    used = [
        f"{channel.name}: " * bool(channel.name)
        + f"λ {channel.lam:.4g}, direction {channel.direction}, background {channel.background:.4g}"
        + (f", PSF {channel.psf.spec}" if channel.psf.spec else "")
        for channel in result.channels
    ]
    return Outcome([*used, *lines], result.notices, result, run.work.prepared.box)


def _lines(findings: Findings) -> list[str]:
    return [with_keywords(line) for line in describe_findings(findings.facts)]
