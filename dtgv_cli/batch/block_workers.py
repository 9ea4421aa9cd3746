"""Turns the blocks of `dtgv direction` into tasks for the dispatcher, sized to the CPUs and the memory granted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dtgv_cli.batch.dispatch import Dispatcher, Executor, TaskGroup, ThisProcess
from dtgv_cli.batch.granted import granted_cpus, granted_memory
from dtgv_cli.batch.tasks import Failed, Task, Worker
from dtgv_cli.common.quantities import format_size
from dtgv_cli.errors import InputError
from dtgv_cli.orientation.blocks import Block, Strip, Work, strips_of
from dtgv_cli.orientation.frame import Frame
from dtgv_cli.settings import RunOptions

# The interpreter, the libraries and the sample of the image take this much in each process.
_START_UP_BYTES = 200_000_000
# Fewer voxels than this, some ten seconds' worth, do not pay for starting a process.
_MIN_VOXELS_PER_PROCESS = 2**25
# Reading more at once gains little, and leaves too few tasks to share.
_MAX_STRIP_VOXELS = 2**28


@dataclass(frozen=True)
class _Allocation:
    """How one pass over a frame's blocks uses the machine."""

    in_workers: bool
    jobs: int
    threads: int
    strip_voxels: int
    """The most that one task reads."""


class BlockWorkers:
    """The workers start when a volume first needs them, and stay until `close`.

    `progress` is given the number of blocks in a pass, and returns what is told of each finished part.
    """

    def __init__(self, options: RunOptions, progress: Callable[[int], Any]) -> None:
        self._options, self._progress = options, progress
        self._memory, self._cpus = options.max_memory or granted_memory(), granted_cpus()
        self._workers: Executor | None = None
        self._jobs = 0

    def sum(self, frame: Frame, work: Work, blocks: Sequence[Block], bytes_per_voxel: int) -> Any:
        allocation = self._allocate(frame, blocks, bytes_per_voxel)
        tasks = [
            Task(partial(_attempt, Strip(frame, work, some), allocation.threads), len(some) / len(blocks))
            for some in strips_of(blocks, allocation.strip_voxels)
        ]
        progress, total = self._progress(len(blocks) if len(blocks) > 1 else 0), None

        def add(task: Task, value: Any) -> None:
            nonlocal total
            total = value if total is None else total + value
            progress.advance(task.share * len(blocks))

        def end(failure: Failed | None) -> None:
            if failure:
                raise InputError(failure.message)

        dispatcher = Dispatcher(self._executor(allocation))
        dispatcher.add(TaskGroup(frame.name, tasks, add, end))
        try:
            while dispatcher.has_work:
                dispatcher.hand_out()
                dispatcher.collect()
        finally:
            progress.close()
        return total

    def close(self) -> None:
        if self._workers:
            self._workers.close()
        self._workers, self._jobs = None, 0

    def _allocate(self, frame: Frame, blocks: Sequence[Block], bytes_per_voxel: int) -> _Allocation:
        options, voxels = self._options, max(block.voxels for block in blocks)
        stored = frame.pixels.dtype.itemsize + (0 if isinstance(frame.mask, str) else frame.mask.dtype.itemsize + 2)
        # Most files give only whole planes, and their readers keep one.
        fixed, of_block = _START_UP_BYTES + 2 * stored * math.prod(frame.shape[-2:]), voxels * bytes_per_voxel
        least = fixed + of_block + voxels * stored
        if least > self._memory:
            raise InputError(
                f"it needs {format_size(least)} even in blocks, and may use {format_size(self._memory)}; "
                "raise --max-memory, or ask for more memory"
            )
        useful = min(self._cpus // (options.threads or 1), math.prod(frame.shape) // _MIN_VOXELS_PER_PROCESS)
        jobs = min(options.jobs or useful, (self._memory - _START_UP_BYTES) // least)
        in_workers = len(frame.shape) == 3 and len(blocks) > 1 and (jobs > 1 or bool(options.scheduler))
        jobs = jobs if in_workers and not options.scheduler else 1
        room = (self._memory if jobs == 1 else (self._memory - _START_UP_BYTES) // jobs) - fixed
        wanted = options.threads or (1 if options.scheduler else self._cpus // jobs)
        threads = max(min(wanted, room // (2 * of_block)), 1)
        strip_voxels = min((room - threads * of_block) // stored, _MAX_STRIP_VOXELS)
        if in_workers:
            strip_voxels = min(strip_voxels, math.prod(frame.shape) // max(jobs, 2))
        return _Allocation(in_workers, jobs, threads, strip_voxels)

    def _executor(self, allocation: _Allocation) -> Executor:
        jobs, threads, scheduler = allocation.jobs, allocation.threads, self._options.scheduler
        if jobs != self._jobs and not scheduler:
            # Idle workers would hold memory that this pass has been allotted.
            self.close()
        if not allocation.in_workers:
            return ThisProcess(threads, self._memory)
        if not self._workers:
            # These modules load the solver, which would slow the start of a run that needs no workers.
            from dtgv_cli.batch.executors import Cluster, Pool
            from dtgv_cli.batch.resources import Budget

            budget = Budget(jobs, threads, self._memory // jobs, True, self._cpus)
            self._workers, self._jobs = Cluster(scheduler, self._options) if scheduler else Pool(budget), jobs
        return self._workers


def _attempt(strip: Strip, threads: int, worker: Worker) -> Any:
    try:
        return strip(threads)
    except InputError as error:
        return Failed(str(error))
    except MemoryError:
        return Failed("it ran out of memory; give a lower --max-memory")
