"""Hands the blocks of `dtgv direction` to this process, to workers or to a cluster, within the memory granted."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from dtgv_cli.batch.granted import granted_cpus, granted_memory
from dtgv_cli.batch.tasks import Failed, Killed, Task, Worker
from dtgv_cli.common.quantities import format_size
from dtgv_cli.errors import InputError
from dtgv_cli.orientation.blocks import Block, Strip, Work, strips_of, total
from dtgv_cli.orientation.frame import Frame
from dtgv_cli.settings import RunOptions

if TYPE_CHECKING:
    from dtgv_cli.batch.schedule import Executor

# The interpreter, the libraries and the sample of the image.
_START_UP_BYTES = 200_000_000
# Fewer voxels than this, some ten seconds' worth, do not pay for starting a process.
_VOXELS_FOR_A_PROCESS = 2**25
# Reading more at once gains little, and leaves too few tasks to share.
_LARGEST_STRIP = 2**28
_POLL_SECONDS = 0.2


class BlockWorkers:
    """The workers start when a volume first needs them, and stay until `close`.

    `progress` is given the number of blocks in a pass, and returns what is told of each finished part.
    """

    def __init__(self, options: RunOptions, progress: Callable[[int], Any]) -> None:
        self._options, self._progress = options, progress
        self._memory, self._cpus = options.max_memory or granted_memory(), granted_cpus()
        self._executor: Executor | None = None
        self._jobs = 0

    def sum(self, frame: Frame, work: Work, blocks: Sequence[Block], bytes_per_voxel: int) -> Any:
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
        useful = min(self._cpus // (options.threads or 1), math.prod(frame.shape) // _VOXELS_FOR_A_PROCESS)
        jobs = min(options.jobs or useful, (self._memory - _START_UP_BYTES) // least)
        is_shared = len(frame.shape) == 3 and len(blocks) > 1 and (jobs > 1 or bool(options.scheduler))
        jobs = jobs if is_shared and not options.scheduler else 1
        if jobs != self._jobs and not options.scheduler:
            self.close()
        room = (self._memory if jobs == 1 else (self._memory - _START_UP_BYTES) // jobs) - fixed
        wanted = options.threads or (1 if options.scheduler else self._cpus // jobs)
        threads = max(min(wanted, room // (2 * of_block)), 1)
        most = min((room - threads * of_block) // stored, _LARGEST_STRIP)
        if is_shared:
            most = min(most, math.prod(frame.shape) // max(jobs, 2))
        strips = [Strip(frame, work, some) for some in strips_of(blocks, most)]
        values = self._on_workers(strips, jobs, threads) if is_shared else ((one, one(threads)) for one in strips)
        return total(self._told(values, len(blocks)))

    def close(self) -> None:
        if self._executor:
            self._executor.close()
        self._executor, self._jobs = None, 0

    def _told(self, values: Iterator[tuple[Strip, Any]], count: int) -> Iterator[Any]:
        progress = self._progress(count if count > 1 else 0)
        try:
            for strip, value in values:
                progress.advance(len(strip.blocks))
                yield value
        finally:
            progress.close()

    def _on_workers(self, strips: list[Strip], jobs: int, threads: int) -> Iterator[tuple[Strip, Any]]:
        executor = self._started(jobs, threads)
        waiting, running, retried = deque(strips), dict[Task, Strip](), set[int]()
        while waiting or running:
            while waiting and len(running) < executor.capacity:
                strip = waiting.popleft()
                running[task := Task(partial(_attempt, strip, threads), 0)] = strip
                executor.submit(task, lambda _: None, len(waiting))
            for task, value in list(executor.wait(_POLL_SECONDS)):
                strip = running.pop(task)
                if isinstance(value, Killed) and id(strip) not in retried:
                    retried.add(id(strip))
                    waiting.append(strip)
                elif isinstance(value, Failed):
                    # The tasks that are still running must not be taken for the next frame's.
                    self.close()
                    raise InputError(value.message)
                else:
                    yield strip, value

    def _started(self, jobs: int, threads: int) -> "Executor":
        from dtgv_cli.batch.executors import Cluster, Pool
        from dtgv_cli.batch.resources import Budget

        if not self._executor:
            scheduler, budget = self._options.scheduler, Budget(jobs, threads, self._memory // jobs, True, self._cpus)
            self._executor, self._jobs = Cluster(scheduler, self._options) if scheduler else Pool(budget), jobs
        return self._executor


def _attempt(strip: Strip, threads: int, worker: Worker) -> Any:
    try:
        return strip(threads)
    except InputError as error:
        return Failed(str(error))
    except MemoryError:
        return Failed("it ran out of memory; give a lower --max-memory")
