"""Runs tasks in worker processes on this machine.

A pool fails all its tasks when one worker dies, so each job has a pool of one worker to itself.
"""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection

from loky import ProcessPoolExecutor

from dtgv_cli.batch.budget import Budget
from dtgv_cli.batch.task import Done, Failed, Task, Watcher

_POLL_SECONDS = 0.1
_log = logging.getLogger("dtgv")
# In a worker: its line to the supervisor, for fractions done and for notes.
_supervisor: Connection


def run_in_workers(tasks: Sequence[Task], budget: Budget, watcher: Watcher) -> None:
    waiting, retried, notes_told = deque(tasks), set[str](), set[str]()
    running: dict[Future[Done | Failed], tuple[_Job, Task]] = {}
    with ExitStack() as cleanup:
        idle = [cleanup.enter_context(_Job(budget)) for _ in range(budget.jobs)]
        while waiting or running:
            while waiting and idle:
                job, task = idle.pop(), waiting.popleft()
                running[job.start(task)] = job, task
            ended = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
            for job, task in running.values():
                for message in job.messages():
                    if not isinstance(message, str):
                        watcher.advance(task, message)
                    elif message not in notes_told:
                        notes_told.add(message)
                        _log.info("%s", message)
            for future in ended:
                job, task = running.pop(future)
                idle.append(job)
                if not isinstance(future.exception(), BrokenExecutor):
                    watcher.finish(task, future.result())
                    continue
                job.stop()
                if task.label in retried:
                    watcher.finish(task, _killed(task))
                else:
                    _log.warning("%s: its worker was killed, so it is tried once more", task.label)
                    retried.add(task.label)
                    waiting.append(task)


def _killed(task: Task) -> Failed:
    return Failed(
        f"{task.label}: its worker was killed twice, most likely for lack of memory; lower --jobs or --max-memory"
    )


class _Job:
    """One worker process, which is started when it is needed."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._executor: ProcessPoolExecutor | None = None
        self._task: Task | None = None
        self._line, self._workers_line = multiprocessing.Pipe()

    def __enter__(self) -> "_Job":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._line.close()
        self._workers_line.close()

    def start(self, task: Task) -> "Future[Done | Failed]":
        self._task = task
        with _ctrl_c_held_back():
            if self._executor is not None:
                with suppress(BrokenExecutor):  # It was killed while idle.
                    return self._executor.submit(_work, task, self._budget)
                self.stop()
            self._executor = ProcessPoolExecutor(1, initializer=_prepare_worker, initargs=(self._workers_line,))
            return self._executor.submit(_work, task, self._budget)

    def messages(self) -> Iterator[float | str]:
        while self._line.poll():
            yield self._line.recv()

    def stop(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None
        if self._task is not None:
            self._task.outputs.remove_leftovers()


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A new worker inherits the mask, so Ctrl-C, which reaches the whole group, cannot hit it while it starts."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # Starting it later would lift the mask.
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


class _ToSupervisor(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _supervisor.send(record.getMessage())


def _prepare_worker(supervisor: Connection) -> None:
    global _supervisor
    _supervisor = supervisor
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_supervisor, daemon=True).start()
    _log.addHandler(_ToSupervisor())
    _log.setLevel(logging.INFO)


def _exit_with_supervisor() -> None:
    """The supervisor never writes, so the line wakes only when it has gone, even by SIGKILL."""
    with suppress(EOFError, OSError):
        _supervisor.poll(None)
    os._exit(1)


def _work(task: Task, budget: Budget) -> Done | Failed:
    from dtgv_cli.batch.job import run_task  # The supervisor has no use for the solver's imports.

    return run_task(task, budget.threads, budget.memory, _supervisor.send)
