"""What the terminal says while `dtgv restore` runs, and when it ends."""

import logging
from types import TracebackType

from dtgv_cli.batch.plan import Plan
from dtgv_cli.batch.task import Done, Failed, Task
from dtgv_cli.cli.progress import Progress
from dtgv_cli.cli.terminal import ALWAYS, log
from dtgv_cli.errors import SettingError

# A resumed run of thousands of files names the finished ones only with -v.
_MOST_SKIPS_TOLD = 10


class Narrator:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._skipped = len(plan.finished) + len(plan.passed_over)
        self._total = len(plan.tasks) + len(plan.failures) + self._skipped
        self._progress = Progress({task.label: task.pixels for task in plan.tasks})
        self._psf_notes: set[str] = set()
        self._done = 0
        self.failures: list[Failed] = []

    def __enter__(self) -> "Narrator":
        level = logging.INFO if self._skipped <= _MOST_SKIPS_TOLD else logging.DEBUG
        for label, outputs in self._plan.finished if log.isEnabledFor(level) else ():
            log.log(level, "%s: skipped, since %s is finished", label, outputs.result)
        for skipped in self._plan.passed_over:
            log.log(level, "%s: skipped, since %s", skipped.label, skipped.reason)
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

    def advance(self, task: Task, fraction: float) -> None:
        self._progress.advance(task.label, fraction)

    def finish(self, task: Task, outcome: Done | Failed) -> None:
        self._progress.advance(task.label, 1.0)
        if isinstance(outcome, Failed):
            self._fail(outcome)
            return
        self._done += 1
        for note in outcome.psf_notes:
            if note not in self._psf_notes:
                self._psf_notes.add(note)
                log.warning("%s", note)
        for choice in outcome.choices:
            log.info("%s: %s", outcome.label, choice)
        for warning in outcome.warnings:
            log.warning("%s: %s", outcome.label, warning)
        ended = self._done + self._skipped + len(self.failures)
        counter = f"[{ended}/{self._total}] " if self._total > 1 else ""
        log.info("%swrote %s in %.1f s", counter, outcome.written, outcome.seconds)

    def _fail(self, failure: Failed) -> None:
        self.failures.append(failure)
        log.error("%s", failure.message)
        for line in failure.traceback.splitlines():
            log.debug("%s", line)
