"""Carries out a plan: claims each job's outputs, and gives the tasks of its stages to the dispatcher.

A job is begun only when those under way have no task to give, so that other runs on the same folder find work too.
A job that another run holds is put off, and looked at again until that run has finished it or has died.
"""

import itertools
import logging
import os
import time
from collections import Counter, deque
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from dtgv_cli.batch.dispatch import Dispatcher, Executor, TaskGroup, ThisProcess
from dtgv_cli.batch.job import Stage, close_input, stages
from dtgv_cli.batch.plan import Plan, finished
from dtgv_cli.batch.resources import local_budget
from dtgv_cli.batch.resume import OtherResult, find_need
from dtgv_cli.batch.tasks import Done, Failed, Job, Killed, Need, Skipped, Task
from dtgv_cli.errors import InputError
from dtgv_cli.io.atomic import Claim, Claimant, holder_of, refresh
from dtgv_cli.io.json_report import remove_failure
from dtgv_cli.settings import RunOptions
from dtgv_cli.stacks.findings import Findings

_ASK_AGAIN_SECONDS = 1.0
_REMIND_SECONDS = 90
_MOST_TAKEOVERS = 3
# A job that fails sooner leaves nothing. One that fails later, as on a full disk, keeps its finished units.
_WORTH_KEEPING_SECONDS = 60
_log = logging.getLogger("dtgv")


class Callback(Protocol):
    """Is told how the jobs of a run fare."""

    def advance(self, job: Job, share: float, *, worked: bool = True) -> None:
        """A further `share` of the job is done. It was not `worked` for if an earlier run did it."""

    def tell(self, job: Job, findings: Findings) -> None:
        """What the job's input shows, before anything is solved."""

    def finish(self, job: Job, outcome: Done | Skipped | Failed, seconds: float) -> None: ...

    def tick(self) -> None:
        """Time has passed."""


def run_plan(plan: Plan, options: RunOptions, callback: Callback) -> None:
    # The workers stop before the claims are given back.
    with Claimant() as claimant, closing(_executor(plan, options)) as executor:
        try:
            _Schedule(plan, claimant, executor, callback).run()
        finally:
            close_input()


def _executor(plan: Plan, options: RunOptions) -> Executor:
    if options.scheduler:
        from dtgv_cli.batch.executors import Cluster

        return Cluster(options.scheduler, options)
    budget = local_budget(plan.jobs, options)
    _log.debug("%s", budget)
    if budget.in_workers:
        from dtgv_cli.batch.executors import Pool

        return Pool(budget)
    return ThisProcess(budget.threads, budget.memory)


@dataclass(eq=False)
class _UnderWay:
    """A claimed job. All tasks of one stage end before the next stage is asked for."""

    job: Job
    claim: Claim
    stages: Generator[Stage, Any, Done]
    number: int
    """Jobs that were begun earlier are served first."""
    began: float = field(default_factory=time.monotonic)
    resumed: bool = False
    stage: Stage = field(default_factory=lambda: Stage([]))
    values: dict[Task, Any] = field(default_factory=dict)
    fractions_done: dict[Task, float] = field(default_factory=dict)


class _Schedule:
    def __init__(self, plan: Plan, claimant: Claimant, executor: Executor, callback: Callback) -> None:
        self._plan, self._claimant, self._callback = plan, claimant, callback
        self._dispatcher = Dispatcher(executor)
        self._waiting = deque(plan.jobs)
        # Each job that is put off comes with the time at which to ask for its claim again.
        self._put_off: deque[tuple[float, Job]] = deque()
        self._told_of: set[Job] = set()
        self._last_told = 0.0
        self._takeovers = Counter[Job]()
        self._numbers = itertools.count()
        self._fingerprints: dict[Path, dict[str, Any]] = {}

    def run(self) -> None:
        dispatcher = self._dispatcher
        while self._waiting or self._put_off or dispatcher.has_work:
            dispatcher.hand_out(partial(self._begin_next, time.monotonic()))
            if self._put_off or dispatcher.has_work:
                dispatcher.collect()
            self._callback.tick()

    def _begin_next(self, now: float) -> bool:
        """Returns whether there was a job to try."""
        if self._waiting:
            self._begin(self._waiting.popleft())
        elif self._put_off and self._put_off[0][0] <= now:
            self._begin(self._put_off.popleft()[1], again=True)
        else:
            return False
        return True

    def _begin(self, job: Job, *, again: bool = False) -> None:
        claim = None
        try:
            if (claim := self._claimant.take(job.outputs.claimed)) is None:
                self._put_off.append((time.monotonic() + _ASK_AGAIN_SECONDS, job))
                if again:
                    self._tell_of_wait(job)
                return
            claim.check_room(job.outputs.result)
            # Another run may have been here since the plan was made.
            need = find_need(job.input, job.members, job.outputs, job.request)
            if need is Need.EVERYTHING and job.series_count > 1 and job.input not in self._fingerprints:
                self._fingerprints[job.input] = job.describe_input()
        except InputError as error:
            if claim:
                self._claimant.release(claim)
            self._end(job, Failed.of(job.label, error), noted=not isinstance(error, OtherResult))
            return
        if need is Need.NOTHING:
            self._claimant.release(claim)
            self._end(job, finished(job.label, job.outputs))
            return
        as_now = replace(job, need=need, fingerprint=self._fingerprints.get(job.input))
        one = _UnderWay(job, claim, stages(as_now, claim), next(self._numbers), resumed=bool(claim.kept_names()))
        self._next_stage(one, None)

    def _tell_of_wait(self, job: Job) -> None:
        """Once for each job, and then now and again as a warning, which -q shows too."""
        is_new, now = job not in self._told_of, time.monotonic()
        if is_new or now - self._last_told >= _REMIND_SECONDS:
            self._told_of.add(job)
            self._last_told, holder = now, holder_of(job.outputs.claimed) or "another run"
            level = logging.INFO if is_new else logging.WARNING
            _log.log(level, "%s: waiting for %s to finish it, or to be silent for a minute", job.label, holder)

    def _advance(self, one: _UnderWay, task: Task, fraction: float) -> None:
        """The job's progress never goes back, though a solver's estimate or a retried task may."""
        before = one.fractions_done.get(task, 0)
        one.fractions_done[task] = after = max(min(fraction, 1), before)
        self._callback.advance(one.job, (after - before) * task.share)

    def _keep_value(self, one: _UnderWay, task: Task, value: Any) -> None:
        if isinstance(value, Done) or not one.stage.may_end_early:
            self._advance(one, task, 1)
        one.values[task] = value

    def _end_stage(self, one: _UnderWay, failure: Failed | None) -> None:
        if isinstance(failure, Killed):
            self._close(one, Failed(f"{one.job.label}: {failure.message}"))
        elif failure:
            self._close(one, failure)
        else:
            self._next_stage(one, list(one.values.values()))

    def _next_stage(self, one: _UnderWay, values: list[Any] | None) -> None:
        try:
            stage = one.stages.send(values)
        except StopIteration as end:
            self._close(one, end.value)
            return
        if stage.findings:
            self._callback.tell(one.job, stage.findings)
        if stage.note:
            _log.info("%s: %s", one.job.label, stage.note)
        self._callback.advance(one.job, stage.share_kept, worked=False)
        one.stage, one.values, one.fractions_done = stage, dict.fromkeys(stage.tasks), {}
        on_value, on_end, on_progress = (
            partial(own, one) for own in (self._keep_value, self._end_stage, self._advance)
        )
        self._dispatcher.add(TaskGroup(one.job.label, stage.tasks, on_value, on_end, on_progress, one.number))

    def _close(self, one: _UnderWay, outcome: Done | Failed) -> None:
        job, claim, seconds = one.job, one.claim, time.monotonic() - one.began
        if isinstance(outcome, Failed) and not claim.is_held():
            self._takeovers[job] += 1
            if self._takeovers[job] < _MOST_TAKEOVERS:
                self._claimant.release(claim)
                _log.warning("%s: another run took it over while this one was stopped or cut off", job.label)
                self._waiting.append(job)
                return
            outcome = Failed(
                f"{job.label}: its lock in {claim.work_folder} was taken away {_MOST_TAKEOVERS} times; "
                "stop any program that cleans or synchronises that folder, or write elsewhere with -o"
            )
        if isinstance(outcome, Done):
            refresh(job.outputs.folder)
            if not (os.path.exists(outcome.written) and os.path.exists(job.outputs.report)):
                outcome = Failed(
                    f"{job.label}: a worker wrote {outcome.written}, which is not to be seen from here; "
                    "write to storage that all machines share under one path"
                )
        is_spent = isinstance(outcome, Done) or not (one.resumed or seconds > _WORTH_KEEPING_SECONDS)
        if is_spent and claim.is_held():
            claim.discard(claim.kept_names())
        self._claimant.release(claim)
        self._end(job, outcome, seconds)

    def _end(self, job: Job, outcome: Done | Skipped | Failed, seconds: float = 0, *, noted: bool = True) -> None:
        if not isinstance(outcome, Failed):
            remove_failure(job.outputs.report)
        elif noted:
            self._plan.note(job.input, job.outputs, outcome)
        self._callback.finish(job, outcome, seconds)
