"""Shares the CPUs and the memory out among jobs."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from dtgv_cli.batch.task import Failed, Task
from dtgv_cli.quantities import format_size

# The process that hands out the tasks, with the pool's two small helpers.
_SUPERVISOR_BYTES = 110_000_000


@dataclass(frozen=True)
class Budget:
    jobs: int
    threads: int
    memory: int
    """Bytes for each job."""
    in_workers: bool
    """Whether tasks run in processes of their own, where a crash takes nothing else along."""

    def __str__(self) -> str:
        return f"jobs: {self.jobs}, threads in each: {self.threads}, memory for each: {format_size(self.memory)}"


def share_out(tasks: Sequence[Task], cpus: int, memory: int, jobs: int | None, threads: int | None) -> Budget:
    """By default there are only as many jobs as leave every plane whole, so that tiles are the last resort."""
    log = logging.getLogger("dtgv")
    demands = [task.demand for task in tasks if task.demand.least <= memory]
    least = max((demand.least for demand in demands), default=memory)
    untiled = max((demand.untiled for demand in demands), default=memory)
    for_workers = memory - _SUPERVISOR_BYTES
    wanted = min(jobs or cpus // (threads or 1), len(demands))
    count = max(min(wanted, for_workers // (least if jobs else untiled)), 1)
    if jobs and count < wanted:
        log.warning(
            "%s of memory is too little for --jobs %d, so it is lowered to %d", format_size(memory), jobs, count
        )
    threads = threads or max(cpus // count, 1)
    if count * threads > cpus:
        log.warning("jobs × threads is %d, more than the CPUs granted (%d), which slows the run", count * threads, cpus)
    in_workers = len(demands) > 1 and least <= for_workers
    return Budget(count, threads, for_workers // count if in_workers else memory, in_workers)


def lack_of_memory(task: Task, memory: int) -> Failed | None:
    if task.demand.least <= memory:
        return None
    return Failed(
        f"{task.label}: it needs {format_size(task.demand.least)} even in tiles, and may use {format_size(memory)}; "
        "raise --max-memory, or ask for more memory"
    )
