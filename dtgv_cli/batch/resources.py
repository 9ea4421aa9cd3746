"""How the CPUs and the memory that are granted are shared among the workers."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from dtgv_cli.batch.granted import granted_cpus, granted_memory
from dtgv_cli.batch.tasks import Failed, Job
from dtgv_cli.common.quantities import format_size
from dtgv_cli.errors import SettingError
from dtgv_cli.restoration.memory_plan import START_UP_BYTES
from dtgv_cli.settings import RunOptions
from dtgv_cli.solver.devices import gpu_count, is_gpu

# The process that hands out the tasks, with the pool's two small helpers.
_SUPERVISOR_BYTES = 180_000_000
# Less work than this, some seconds' worth, does not pay for starting a process.
_WORK_FOR_A_PROCESS = 2**23


@dataclass(frozen=True)
class Budget:
    jobs: int
    threads: int
    memory: int
    """Bytes for each worker."""
    in_workers: bool
    """Whether tasks run in processes of their own, where a crash takes nothing else along."""
    cpus: int
    """The threads of all workers together. A task gets more than `threads` while other workers are idle."""

    def __str__(self) -> str:
        return f"jobs: {self.jobs}, threads in each: {self.threads}, memory for each: {format_size(self.memory)}"


def local_budget(jobs: Sequence[Job], options: RunOptions) -> Budget:
    """By default there are only as many workers as leave every plane or volume whole: blocks are the last resort."""
    if options.max_memory and options.max_memory <= START_UP_BYTES:
        needed = format_size(min(job.demand.least for job in jobs))
        raise SettingError(f"max_memory: {format_size(options.max_memory)} is too little to start; give over {needed}")
    log, cpus, memory = logging.getLogger("dtgv"), granted_cpus(), options.max_memory or granted_memory()
    demands = [job.demand for job in jobs if job.demand.least <= memory]
    least = max((demand.least for demand in demands), default=memory)
    untiled = max((demand.untiled for demand in demands), default=memory)
    for_workers = memory - _SUPERVISOR_BYTES
    if options.jobs:
        # What does not fit whole is cut into blocks, of which there will be enough for all.
        wanted = min(options.jobs, sum(d.frames if d.untiled <= memory else options.jobs for d in demands))
    else:
        useful = sum(min(d.frames, max(d.work // _WORK_FOR_A_PROCESS, 1)) for d in demands)
        wanted = min(cpus // (options.threads or 1), useful)
        if is_gpu(options.device):
            wanted = min(wanted, gpu_count(options.device))
    count = max(min(wanted, for_workers // (least if options.jobs else untiled)), 1)
    if options.jobs and count < wanted:
        log.warning(
            "%s of memory is too little for --jobs %d, so it is lowered to %d", format_size(memory), options.jobs, count
        )
    threads = options.threads or max(cpus // count, 1)
    if count * threads > cpus:
        log.warning("jobs × threads is %d, more than the CPUs granted (%d), which slows the run", count * threads, cpus)
    in_workers = count > 1 or (len(demands) > 1 and least <= for_workers)
    return Budget(count, threads, for_workers // count if in_workers else memory, in_workers, options.threads or cpus)


def lack_of_memory(job: Job, memory: int) -> Failed | None:
    if job.demand.least <= memory:
        return None
    return Failed(
        f"{job.label}: it needs {format_size(job.demand.least)} even in {name_of_parts(job)}, "
        f"and may use {format_size(memory)}; raise --max-memory, or ask for more memory"
    )


def name_of_parts(job: Job) -> str:
    return "blocks" if job.demand.dims == 3 else "tiles"
