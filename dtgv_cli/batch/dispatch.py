"""Hands groups of tasks to an executor, and collects their values. Every command shares out its work this way.

A task whose worker is killed may be innocent, so it is tried once more with nothing beside it. Any other failure
ends its group, once the group's running tasks have ended.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

from dtgv_cli.batch.tasks import Failed, Killed, Task, Worker

_POLL_SECONDS = 0.1
_log = logging.getLogger("dtgv")


class Executor(Protocol):
    @property
    def capacity(self) -> int:
        """The number of tasks that it takes at once."""

    def submit(self, task: Task, progress: Callable[[float], None], beside: int) -> None:
        """`beside` further tasks are about to follow."""

    def wait(self, seconds: float) -> Iterator[tuple[Task, Any]]:
        """The tasks that have ended, with their values."""

    def close(self) -> None: ...


class ThisProcess:
    """An executor that runs each task in the calling thread, when it is waited for."""

    capacity = 1

    def __init__(self, threads: int, memory: int) -> None:
        self._threads, self._memory = threads, memory
        self._next: tuple[Task, Worker] | None = None

    def submit(self, task: Task, progress: Callable[[float], None], beside: int) -> None:
        self._next = task, Worker(self._threads, self._memory, progress)

    def wait(self, seconds: float) -> Iterator[tuple[Task, Any]]:
        if self._next is None:
            time.sleep(seconds)
            return
        (task, worker), self._next = self._next, None
        yield task, task.run(worker)

    def close(self) -> None:
        self._next = None


@dataclass(frozen=True)
class TaskGroup:
    """Tasks that may run side by side, and that fail together."""

    label: str
    tasks: Sequence[Task]
    on_value: Callable[[Task, Any], None]
    on_end: Callable[[Failed | None], None]
    """It is called once, with the first failure if there was one. It may add further groups."""
    on_progress: Callable[[Task, float], None] = lambda task, fraction: None
    priority: int = 0
    """Groups with a lower number are served first."""


@dataclass(eq=False)
class _OpenGroup:
    group: TaskGroup
    ready: deque[Task]
    running: int = 0
    killed: deque[Task] = field(default_factory=deque)
    """The group hands out nothing else until each of these has been tried alone."""
    failure: Failed | None = None


class Dispatcher:
    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._groups: list[_OpenGroup] = []
        self._running: dict[Task, _OpenGroup] = {}
        self._retried_alone: Task | None = None

    @property
    def has_work(self) -> bool:
        return bool(self._groups)

    def add(self, group: TaskGroup) -> None:
        if not group.tasks:
            group.on_end(None)
            return
        self._groups.append(_OpenGroup(group, deque(group.tasks)))
        self._groups.sort(key=lambda one: one.group.priority)

    def hand_out(self, find_work: Callable[[], bool] = lambda: False) -> None:
        """Fill the executor. While it has room and no task is ready, `find_work` may add a group.

        That function returns False when it has nothing more to try.
        """
        if self._retried_alone in self._running:
            return
        room, chosen = self._executor.capacity - len(self._running), list[tuple[Task, _OpenGroup]]()
        while len(chosen) < room:
            if one := next((one for one in self._groups if one.ready and not one.killed), None):
                chosen.append((one.ready.popleft(), one))
            elif not find_work():
                break
        if not (chosen or self._running) and (one := next((one for one in self._groups if one.killed), None)):
            self._retried_alone = one.killed.popleft()
            chosen.append((self._retried_alone, one))
        for number, (task, one) in enumerate(chosen, 1):
            one.running += 1
            self._running[task] = one
            self._executor.submit(task, partial(one.group.on_progress, task), len(chosen) - number)

    def collect(self) -> None:
        """Wait a moment, and pass the values of the tasks that have ended on to their groups."""
        for task, value in self._executor.wait(_POLL_SECONDS):
            one = self._running.pop(task)
            one.running -= 1
            if isinstance(value, Killed) and task is not self._retried_alone and not one.failure:
                if not one.killed:
                    _log.warning("%s: its worker was killed, so it is tried once more", one.group.label)
                one.killed.append(task)
            elif isinstance(value, Failed):
                one.failure = one.failure or value
                one.ready.clear()
                one.killed.clear()
            else:
                one.group.on_value(task, value)
            if not (one.running or one.ready or one.killed):
                self._groups.remove(one)
                one.group.on_end(one.failure)
