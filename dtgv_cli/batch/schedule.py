"""Carries out a plan: claims each job's outputs, and hands its tasks to this process, to workers or to a cluster.

A job is begun only when those under way have no task to give, so that other runs on the same folder find work too.
A job that another run holds is put off, and looked at again until that run has finished it or has died.
"""

import logging
import os
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from dtgv_cli.batch.job import Stage, close_input, stages
from dtgv_cli.batch.plan import Plan, finished
from dtgv_cli.batch.resources import Budget, local_budget
from dtgv_cli.batch.resume import OtherResult, find_need
from dtgv_cli.batch.tasks import Done, Failed, Job, Killed, Need, Skipped, Task, Worker
from dtgv_cli.errors import InputError
from dtgv_cli.io.atomic import Claim, Claimant, holder_of, refresh
from dtgv_cli.io.digests import describe
from dtgv_cli.io.json_report import remove_failure
from dtgv_cli.settings import RunOptions

_POLL_SECONDS, _ASK_AGAIN_SECONDS, _REMIND_SECONDS = 0.1, 1.0, 90
_MOST_TAKEOVERS = 3
# A job that fails sooner leaves nothing. One that fails later, as on a full disk, keeps its finished units.
_WORTH_KEEPING_SECONDS = 60
_log = logging.getLogger("dtgv")


class Callback(Protocol):
    """Is told how the jobs of a run fare."""

    def advance(self, job: Job, share: float, *, worked: bool = True) -> None:
        """A further `share` of the job is done. It was not `worked` for if an earlier run did it."""

    def finish(self, job: Job, outcome: Done | Skipped | Failed, seconds: float) -> None: ...

    def tick(self) -> None:
        """Time has passed."""


class Executor(Protocol):
    @property
    def capacity(self) -> int:
        """The tasks that it takes at once."""

    def submit(self, task: Task, progress: Callable[[float], None], beside: int) -> None:
        """`beside` further tasks are about to follow."""

    def wait(self, seconds: float) -> Iterator[tuple[Task, Any]]:
        """The tasks that have ended, with their values."""

    def close(self) -> None: ...


def run_plan(plan: Plan, options: RunOptions, callback: Callback) -> None:
    # The workers stop before the claims are given back.
    with Claimant() as claimant, closing(_executor(plan, options)) as executor:
        _Schedule(plan, claimant, executor, callback).run()


def _executor(plan: Plan, options: RunOptions) -> Executor:
    if options.scheduler:
        from dtgv_cli.batch.executors import Cluster

        return Cluster(options.scheduler, options)
    budget = local_budget(plan.jobs, options)
    _log.debug("%s", budget)
    if budget.in_workers:
        from dtgv_cli.batch.executors import Pool

        return Pool(budget)
    return _ThisProcess(budget)


class _ThisProcess:
    capacity = 1

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._next: tuple[Task, Worker] | None = None

    def submit(self, task: Task, progress: Callable[[float], None], beside: int) -> None:
        self._next = task, Worker(self._budget.threads, self._budget.memory, progress)

    def wait(self, seconds: float) -> Iterator[tuple[Task, Any]]:
        if self._next is None:
            time.sleep(seconds)
            return
        (task, worker), self._next = self._next, None
        yield task, task.run(worker)

    def close(self) -> None:
        close_input()


@dataclass(eq=False)
class _UnderWay:
    """A claimed job. All tasks of one stage end before the next stage is asked for."""

    job: Job
    claim: Claim
    stages: Generator[Stage, Any, Done]
    began: float = field(default_factory=time.monotonic)
    resumed: bool = False
    stage: Stage = field(default_factory=lambda: Stage([]))
    ready: deque[Task] = field(default_factory=deque)
    values: dict[Task, Any] = field(default_factory=dict)
    running: int = 0
    suspects: deque[Task] = field(default_factory=deque)
    """Tasks whose workers died. Each is tried once more with nothing beside it, and its job waits for that."""
    failure: Failed | None = None


class _Schedule:
    def __init__(self, plan: Plan, claimant: Claimant, executor: Executor, callback: Callback) -> None:
        self._plan, self._claimant, self._executor, self._callback = plan, claimant, executor, callback
        self._waiting = deque(plan.jobs)
        # With the time at which to ask for the claim again.
        self._put_off: deque[tuple[float, Job]] = deque()
        self._told_of: set[Job] = set()
        self._last_told = 0.0
        self._takeovers = Counter[Job]()
        self._under_way: list[_UnderWay] = []
        self._running: dict[Task, _UnderWay] = {}
        self._fractions: dict[Task, float] = {}
        self._fingerprints: dict[Path, dict[str, Any]] = {}
        self._alone: Task | None = None

    def run(self) -> None:
        while self._waiting or self._put_off or self._under_way:
            self._hand_out()
            if self._running or self._put_off:
                for task, value in self._executor.wait(_POLL_SECONDS):
                    self._collect(task, value)
            self._callback.tick()

    def _hand_out(self) -> None:
        if self._alone in self._running:
            return
        room, chosen = self._executor.capacity - len(self._running), list[tuple[Task, _UnderWay]]()
        due = time.monotonic()
        while len(chosen) < room:
            if one := next((one for one in self._under_way if one.ready and not one.suspects), None):
                chosen.append((one.ready.popleft(), one))
            elif self._waiting:
                self._begin(self._waiting.popleft())
            elif self._put_off and self._put_off[0][0] <= due:
                self._begin(self._put_off.popleft()[1], again=True)
            else:
                break
        if not (chosen or self._running) and (one := next((one for one in self._under_way if one.suspects), None)):
            self._alone = one.suspects.popleft()
            chosen.append((self._alone, one))
        for number, (task, one) in enumerate(chosen, 1):
            one.running += 1
            self._running[task] = one
            self._executor.submit(task, partial(self._advance, task, one.job), len(chosen) - number)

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
                self._fingerprints[job.input] = describe(job.input, job.members)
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
        one = _UnderWay(job, claim, stages(as_now, claim), resumed=bool(claim.kept_names()))
        self._under_way.append(one)
        self._next_stage(one, None)

    def _tell_of_wait(self, job: Job) -> None:
        """Once for each job, and then now and again as a warning, which -q shows too."""
        is_new, now = job not in self._told_of, time.monotonic()
        if is_new or now - self._last_told >= _REMIND_SECONDS:
            self._told_of.add(job)
            self._last_told, holder = now, holder_of(job.outputs.claimed) or "another run"
            level = logging.INFO if is_new else logging.WARNING
            _log.log(level, "%s: waiting for %s to finish it, or to be silent for a minute", job.label, holder)

    def _advance(self, task: Task, job: Job, fraction: float) -> None:
        """It never goes back, though a solver's estimate or a retried task may."""
        step = max(min(fraction, 1) - self._fractions.get(task, 0), 0)
        self._fractions[task] = self._fractions.get(task, 0) + step
        self._callback.advance(job, step * task.share)

    def _collect(self, task: Task, value: Any) -> None:
        one = self._running.pop(task)
        one.running -= 1
        if isinstance(value, Killed) and task is not self._alone and not one.failure:
            if not one.suspects:
                _log.warning("%s: its worker was killed, so it is tried once more", one.job.label)
            one.suspects.append(task)
            return
        if isinstance(value, Failed):
            one.failure = one.failure or (
                Failed(f"{one.job.label}: {value.message}") if isinstance(value, Killed) else value
            )
            one.ready.clear()
            one.suspects.clear()
        else:
            if isinstance(value, Done) or not one.stage.may_end_early:
                self._advance(task, one.job, 1)
            one.values[task] = value
        self._fractions.pop(task, None)
        if one.running or one.ready or one.suspects:
            return
        if one.failure:
            self._close(one, one.failure)
        else:
            self._next_stage(one, list(one.values.values()))

    def _next_stage(self, one: _UnderWay, values: list[Any] | None) -> None:
        try:
            stage = one.stages.send(values)
        except StopIteration as end:
            self._close(one, end.value)
            return
        if stage.note:
            _log.info("%s: %s", one.job.label, stage.note)
        self._callback.advance(one.job, stage.share_kept, worked=False)
        one.stage = stage
        one.ready, one.values = deque(stage.tasks), dict.fromkeys(stage.tasks)
        if not stage.tasks:
            self._next_stage(one, [])

    def _close(self, one: _UnderWay, outcome: Done | Failed) -> None:
        job, claim, seconds = one.job, one.claim, time.monotonic() - one.began
        self._under_way.remove(one)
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
