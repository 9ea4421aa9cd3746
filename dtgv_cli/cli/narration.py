"""What the terminal says while `dtgv restore` runs, and when it ends."""

import logging
import re
from collections.abc import Iterable
from types import TracebackType
from typing import TYPE_CHECKING

from dtgv_cli.batch.plan import Plan
from dtgv_cli.batch.tasks import Done, Failed, Job, Skipped
from dtgv_cli.cli.progress import Progress
from dtgv_cli.cli.terminal import ALWAYS, log, warn
from dtgv_cli.common.notices import Notice, ranked
from dtgv_cli.errors import SettingError
from dtgv_cli.report.findings import describe_findings

if TYPE_CHECKING:
    from dtgv_cli.stacks.findings import Findings

# A resumed run of thousands of files names the finished ones only with -v.
_MOST_SKIPS_TOLD = 10


class Narrator:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._skipped = len(plan.finished) + len(plan.passed_over)
        self._total = len(plan.jobs) + len(plan.failures) + self._skipped
        self._progress = Progress(sum(job.work for job in plan.jobs))
        self._shares_left = dict.fromkeys(plan.jobs, 1.0)
        self._told_once: set[str] = set()
        self._told_early: dict[Job, list[Notice]] = {}
        self._done = 0
        self.failures: list[Failed] = []

    def __enter__(self) -> "Narrator":
        for skipped in (*self._plan.finished.values(), *self._plan.passed_over):
            self._skip(skipped)
        notes = [skipped for skipped in self._plan.finished.values() if skipped.note]
        for number, skipped in enumerate(notes):
            log.log(logging.INFO if number < _MOST_SKIPS_TOLD else logging.DEBUG, "%s: %s", skipped.label, skipped.note)
        if len(notes) > _MOST_SKIPS_TOLD:
            log.info("this version would do better on %d results in all, which -v names", len(notes))
        for failure in self._plan.failures:
            self._fail(failure)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._progress.close()
        if self._total == 1 or isinstance(error, SettingError):
            return
        counts = f"{self._done} done, {self._skipped} skipped, {len(self.failures)} failed"
        if left := self._total - self._done - self._skipped - len(self.failures):
            counts += f", {left} left for the same command to resume"
        # Failures are told again, since the lines of the work done may have buried them.
        buried = self.failures if self._done and log.isEnabledFor(logging.INFO) else []
        log.log(ALWAYS if self.failures else logging.INFO, "%s%s", counts, ":" if buried else "")
        for failure in buried:
            log.log(ALWAYS, "  %s", failure.message)

    def advance(self, job: Job, share: float, *, worked: bool = True) -> None:
        share = min(share, self._shares_left[job])
        self._shares_left[job] -= share
        self._progress.advance(share * job.work, worked=worked)

    def tick(self) -> None:
        self._progress.advance(0)

    def tell(self, job: Job, findings: "Findings") -> None:
        self._told_early[job] = list(findings.warnings)
        self._tell_once(job, describe_findings(findings.facts), findings.psf_notes)
        for warning in ranked(findings.warnings):
            warn(warning, job.label)

    def finish(self, job: Job, outcome: Done | Skipped | Failed, seconds: float) -> None:
        self.advance(job, 1, worked=False)
        told_early = self._told_early.pop(job, [])
        if isinstance(outcome, Failed):
            self._fail(outcome)
            return
        if isinstance(outcome, Skipped):
            self._skipped += 1
            self._skip(outcome)
            return
        self._done += 1
        self._tell_once(job, outcome.psf_descriptions, outcome.psf_notes)
        for choice in outcome.choices:
            log.info("%s: %s", job.label, choice)
        for warning in ranked(_untold(outcome.warnings, told_early)):
            warn(warning, job.label)
        ended = self._done + self._skipped + len(self.failures)
        counter = f"[{ended}/{self._total}] " if self._total > 1 else ""
        log.info("%swrote %s in %.1f s", counter, outcome.written, seconds)

    def _tell_once(self, job: Job, lines: Iterable[str], notes: Iterable[Notice]) -> None:
        """The files of a folder mostly share their shape and their PSFs."""
        for line in lines:
            if self._is_new(line):
                log.info("%s: %s", job.label, line)
        for note in ranked(notes):
            if self._is_new(note.text):
                warn(note)

    def _is_new(self, line: str) -> bool:
        is_new = line not in self._told_once
        self._told_once.add(line)
        return is_new

    def _skip(self, skipped: Skipped) -> None:
        level = logging.INFO if self._skipped <= _MOST_SKIPS_TOLD else logging.DEBUG
        log.log(level, "%s: skipped, since %s", skipped.label, skipped.reason)

    def _fail(self, failure: Failed) -> None:
        self.failures.append(failure)
        log.error("%s", failure.message)
        for line in failure.traceback.splitlines():
            log.debug("%s", line)


def _untold(warnings: Iterable[Notice], told: list[Notice]) -> list[Notice]:
    """An early warning may have the figures of a sample, so it stands for any of its code and channel."""

    def subject(warning: Notice) -> tuple[str, str]:
        channel = re.match(r"channel \d+", warning.text)
        return warning.code, channel[0] if channel else ""

    subjects = set(map(subject, told))
    return [warning for warning in warnings if subject(warning) not in subjects]
