"""Other processes that run tasks: workers on this machine, or a Dask cluster whose workers share the file system."""

import asyncio
import importlib.util
import itertools
import json
import logging
import multiprocessing
import os
import pickle
import signal
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any
from urllib.parse import urlsplit

from loky import ProcessPoolExecutor

from dtgv_cli.batch.granted import granted_memory
from dtgv_cli.batch.resources import Budget
from dtgv_cli.batch.tasks import Killed, Task, Worker
from dtgv_cli.errors import DtgvError, SettingError
from dtgv_cli.restoration.memory_plan import START_UP_BYTES
from dtgv_cli.settings import RunOptions
from dtgv_cli.version import __version__

Progress = Callable[[float], None]

# For a scheduler file to appear, and then again for the scheduler to answer.
_PATIENCE_SECONDS = 10
_POLL_SECONDS = 0.2
_COUNT_WORKERS_EVERY_SECONDS, _REMIND_EVERY_SECONDS = 2, 30
# Dask pauses a worker at 80% of its memory limit.
_USABLE_SHARE = 0.75
# What Dask itself takes in a worker.
DASK_BYTES = 60_000_000
_log = logging.getLogger("dtgv")
# In a worker of the pool: its line to the supervisor, for fractions done and for notes.
_supervisor: Connection


class Pool:
    """A loky pool fails all its tasks when one worker dies, so each worker is a pool of its own."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self.capacity = budget, budget.jobs
        self._processes = [_Process() for _ in range(budget.jobs)]
        self._running: dict[Future[Any], tuple[_Process, Task, Progress, int]] = {}
        self._notes_told: set[str] = set()

    def submit(self, task: Task, progress: Progress, beside: int) -> None:
        if not self._running:
            # All start together, so that the others are ready when the first task gives them work.
            for process in self._processes:
                process.warm_up()
        busy = [process for process, *_ in self._running.values()]
        slot, process = next((slot, one) for slot, one in enumerate(self._processes) if one not in busy)
        free = self._budget.cpus - sum(threads for *_, threads in self._running.values())
        threads = max(self._budget.threads, free // (beside + 1))
        future = process.submit(_work_in_pool, task.run, threads, self._budget.memory, slot, self.capacity)
        self._running[future] = process, task, progress, threads

    def wait(self, seconds: float) -> Iterator[tuple[Task, Any]]:
        if not self._running:
            time.sleep(seconds)
        ended = wait(self._running, seconds, FIRST_COMPLETED).done
        for process, _, progress, _ in self._running.values():
            for message in process.messages():
                if not isinstance(message, str):
                    progress(message)
                elif message not in self._notes_told:
                    self._notes_told.add(message)
                    _log.info("%s", message)
        for future in ended:
            process, task, *_ = self._running.pop(future)
            if isinstance(future.exception(), BrokenExecutor):
                process.stop()
                yield task, Killed("its worker was killed twice, most likely for lack of memory; lower --max-memory")
            else:
                yield task, future.result()

    def close(self) -> None:
        for process in self._processes:
            process.close()


class _Process:
    """One worker, which is started again when it has died."""

    def __init__(self) -> None:
        self._executor: ProcessPoolExecutor | None = None
        self._line, self._workers_line = multiprocessing.Pipe()

    def warm_up(self) -> None:
        if self._executor is None:
            self.submit(_import_job)

    def submit(self, function: Callable[..., Any], *arguments: object) -> "Future[Any]":
        with _ctrl_c_held_back():
            if self._executor is not None:
                with suppress(BrokenExecutor):  # It was killed while idle.
                    return self._executor.submit(function, *arguments)
                self.stop()
            self._executor = ProcessPoolExecutor(1, initializer=_prepare_worker, initargs=(self._workers_line,))
            return self._executor.submit(function, *arguments)

    def messages(self) -> Iterator[float | str]:
        while self._line.poll():
            yield self._line.recv()

    def stop(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None

    def close(self) -> None:
        self.stop()
        self._line.close()
        self._workers_line.close()


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A new worker inherits the mask, so Ctrl-C, which reaches the whole group, cannot hit it while it starts."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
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


def _import_job() -> None:
    importlib.import_module("dtgv_cli.batch.job")


def _work_in_pool(run: Callable[[Worker], Any], threads: int, memory: int, slot: int, workers: int) -> Any:
    return run(Worker(threads, memory, _supervisor.send, slot, workers))


class Cluster:
    def __init__(self, scheduler: str, options: RunOptions) -> None:
        self._options, self._client = options, _connect(scheduler)
        self._topic = f"dtgv-{uuid.uuid4().hex}"
        self._running: dict[str, tuple[Any, Task, Progress]] = {}
        self._ended: SimpleQueue[str] = SimpleQueue()
        self._fractions: dict[str, float] = {}
        self._submitted = self._threads = 0
        self._counted = self._reminded = -float("inf")
        self._had_workers, self._slots = False, dict[str, int]()
        self._client.subscribe_topic(self._topic, lambda event: self._fractions.update([event[1]]))
        self._count_workers()

    @property
    def capacity(self) -> int:
        """Tasks that wait keep the workers from idling, and tell an adaptive cluster to grow."""
        return 2 * max(self._threads, 1)

    def submit(self, task: Task, progress: Progress, beside: int) -> None:
        version = __version__

        # A nested function travels by value, so this runs whichever dtgv the worker has, or if it has none.
        def work(pickled: bytes, topic: str, threads: int, max_memory: int | None, slots: dict[str, int]) -> Any:
            import socket

            try:
                from dtgv_cli.version import __version__ as found
            except ImportError:
                found = "none"
            if found != version:
                raise ImportError(f"the worker on {socket.gethostname()} has dtgv {found}, and this is {version}")
            from dtgv_cli.batch.executors import work_on_cluster

            return work_on_cluster(pickled, topic, threads, max_memory, slots)

        self._submitted += 1
        key, grant = f"{self._topic}-{self._submitted}", (self._options.threads or 1, self._options.max_memory)
        try:
            future = self._client.submit(work, pickle.dumps(task.run), self._topic, *grant, self._slots, key=key)
        except Exception as error:
            raise _scheduler_lost() from error
        self._running[key] = future, task, progress
        future.add_done_callback(lambda _: self._ended.put(key))

    def wait(self, seconds: float) -> Iterator[tuple[Task, Any]]:
        from distributed import KilledWorker

        self._count_workers()
        while self._fractions:
            key, fraction = self._fractions.popitem()
            self._saw_worker()
            if key in self._running:
                self._running[key][2](fraction)
        try:
            future, task, _ = self._running.pop(self._ended.get(timeout=seconds))
        except Empty:
            return
        self._saw_worker()
        try:
            value = self._value(future)
        except KilledWorker:
            value = Killed("every worker that took it died, most likely for lack of memory; lower --max-memory")
        except TimeoutError:
            # Its worker died just after the task, so Dask runs it again.
            self._running[future.key] = future, task, lambda _: None
            future.add_done_callback(lambda _: self._ended.put(future.key))
            return
        # Or else the task would run again if the worker that holds its value were lost.
        future.release()
        yield task, value

    def close(self) -> None:
        # Closing cancels the tasks that are left. A scheduler that has gone must not keep us waiting.
        with suppress(OSError):
            self._client.close(timeout=_PATIENCE_SECONDS)

    def _value(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result(timeout=_PATIENCE_SECONDS)
        except (KilledWorker, TimeoutError):
            raise
        except Exception as error:
            if future.cancelled() or isinstance(error, OSError):
                raise _scheduler_lost() from error
            raise DtgvError(
                f"scheduler: a task could not run ({error}); install the same dtgv wherever the workers run"
            ) from error

    def _saw_worker(self) -> None:
        """One that lived only between two counts shows by its tasks."""
        self._had_workers, self._reminded = True, -float("inf")

    def _count_workers(self) -> None:
        if self._client.status != "running":
            raise _scheduler_lost()
        now = time.monotonic()
        if now - self._counted < _COUNT_WORKERS_EVERY_SECONDS:
            return
        self._counted = now
        with suppress(OSError):
            workers = self._client.nthreads(callback_timeout=_PATIENCE_SECONDS)
            self._threads, self._slots = sum(workers.values()), slots_on_hosts(workers, self._slots)
        if self._threads:
            self._saw_worker()
        elif now - self._reminded >= _REMIND_EVERY_SECONDS:
            self._reminded = now
            state = "has lost all its workers" if self._had_workers else "has no workers yet"
            _log.warning("the scheduler %s, so the run waits for some", state)


class _Cancelled(Exception):
    """Nobody waits for the task any more."""


def slots_on_hosts(addresses: Collection[str], before: dict[str, int]) -> dict[str, int]:
    """A number for each worker that no other on its host has. A worker keeps the one that it had `before`."""
    slots = {address: before[address] for address in addresses if address in before}
    for address in sorted(set(addresses) - slots.keys()):
        taken = {slot for other, slot in slots.items() if urlsplit(other).hostname == urlsplit(address).hostname}
        slots[address] = next(slot for slot in itertools.count() if slot not in taken)
    return slots


def work_on_cluster(pickled: bytes, topic: str, threads: int, max_memory: int | None, slots: dict[str, int]) -> Any:
    from distributed import get_worker

    worker = get_worker()
    key = worker.get_current_task()

    def progress(fraction: float) -> None:
        # Dask cannot stop a thread, so after Ctrl-C the task has to leave by itself.
        if worker.state.tasks[key].state == "cancelled":
            raise _Cancelled
        worker.log_event(topic, [key, fraction])

    limit = max_memory or int(_USABLE_SHARE * (worker.memory_manager.memory_limit or 0)) or granted_memory()
    # A worker runs one task in each of its threads, and they share what start-up takes.
    memory = START_UP_BYTES + (limit - START_UP_BYTES) // worker.state.nthreads
    memory -= DASK_BYTES // worker.state.nthreads
    return pickle.loads(pickled)(Worker(threads, memory, progress, slots.get(worker.address, 0), worker.state.nthreads))


def _scheduler_lost() -> DtgvError:
    return DtgvError("the scheduler was lost, or cancelled the work; run the same command again to resume")


def _connect(scheduler: str) -> Any:
    if not importlib.util.find_spec("distributed"):
        raise SettingError("scheduler: it needs Dask; in dtgv's clone, run: pip install '.[cluster]'")
    from distributed import Client

    if not _log.isEnabledFor(logging.DEBUG):
        # Its own lines are tracebacks of what we tell in a sentence.
        for name in ("distributed", "distributed.client"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    is_address = ":" in scheduler and not os.path.exists(scheduler) and not os.path.isabs(scheduler)
    address = scheduler if is_address else _address_in(Path(scheduler).expanduser())
    try:
        asyncio.run(asyncio.wait_for(_shake_hands(address), _PATIENCE_SECONDS))
        return Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
    except Exception as error:
        raise SettingError(
            f"scheduler: no Dask scheduler answers at {address} ({str(error) or 'timed out'}); "
            "check the address, and that `dask scheduler` is running"
        ) from error


async def _shake_hands(address: str) -> None:
    """Dask's own timeout ends once the port is open, even if some other, silent program holds it."""
    from distributed import Security
    from distributed.comm import connect

    line = await connect(address, **Security().get_connection_args("client"))
    await line.close()


def _address_in(path: Path) -> str:
    """Dask itself would wait for the file for ever."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return str(json.loads(path.read_bytes())["address"])
        except (OSError, ValueError, LookupError, TypeError) as error:
            if time.monotonic() > deadline:
                cause = error.strerror if isinstance(error, OSError) else "it holds no address"
                raise SettingError(
                    f"scheduler: {path} cannot be used ({cause}); "
                    "give the file of `dask scheduler --scheduler-file`, or an address such as tcp://node:8786"
                ) from None
            time.sleep(_POLL_SECONDS)
