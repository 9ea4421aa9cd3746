"""The CPUs and the memory that this process may really use. In a cluster job they are far less than the machine has."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import loky
import psutil

if sys.platform != "win32":
    import resource

_SLURM_MEMORY_UNIT_BYTES = 2**20
# Going over a limit is fatal, and the page cache and the job's shell count too.
USABLE_SHARE = 0.9
# A process maps about this much address space for its libraries, beyond the memory that it uses.
_MAPPED_BYTES_PER_PROCESS = 400_000_000
# Each further thread reserves a stack, an arena of malloc and a buffer of BLAS.
_MAPPED_BYTES_PER_THREAD = 110_000_000
# Threads may reserve this share of a limited address space.
_MAX_SHARE_FOR_THREADS = 0.25
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def granted_cpus() -> int:
    """The least of the affinity mask, which loky counts, the cgroups' quotas, and the scheduler's slots."""
    tasks = _slurm_tasks_here()
    on_node = _leading_number("SLURM_CPUS_ON_NODE") or _on_this_node("SLURM_JOB_CPUS_PER_NODE")
    from_slurm = _leading_number("SLURM_CPUS_PER_TASK") or (on_node and max(on_node // tasks, 1))
    quotas = (math.ceil(quota / tasks) for quota in cgroup_cpu_quotas(_OWN_CGROUPS, _CGROUP_ROOT))
    space = _address_space_limit()
    mappable = space and max(int(_MAX_SHARE_FOR_THREADS * space / _MAPPED_BYTES_PER_THREAD), 1)
    slots = _grid_engine_slots(), _pbs_slots(), _lsf_slots()
    return min(filter(None, (loky.cpu_count(), from_slurm, *slots, *quotas, mappable)))


def granted_memory() -> int:
    per_node, per_cpu = _leading_number("SLURM_MEM_PER_NODE"), _leading_number("SLURM_MEM_PER_CPU")
    shared = psutil.virtual_memory().available, per_node * _SLURM_MEMORY_UNIT_BYTES
    limit = min(*filter(None, shared), *cgroup_memory_free(_OWN_CGROUPS, _CGROUP_ROOT), sys.maxsize)
    limit //= _slurm_tasks_here()
    if per_cpu and not per_node:
        limit = min(limit, per_cpu * granted_cpus() * _SLURM_MEMORY_UNIT_BYTES)
    if space := _address_space_limit():
        limit = min(limit, max(space - _mapped_bytes(granted_cpus()), 0))
    return int(USABLE_SHARE * limit)


def _address_space_limit() -> int:
    """The bytes that `ulimit -v` or `ulimit -d` allows, or 0. Grid Engine's h_vmem and h_data set these limits."""
    if sys.platform == "win32":
        return 0
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=0)


def _mapped_bytes(cpus: int) -> int:
    """The address space that a run takes beyond its memory."""
    if cpus > 1 and _grid_engine_slots():
        # Grid Engine adds up all the processes of a job: a worker for each slot, and their supervisor.
        return (cpus + 1) * _MAPPED_BYTES_PER_PROCESS
    return _MAPPED_BYTES_PER_PROCESS + (cpus - 1) * _MAPPED_BYTES_PER_THREAD


def cgroup_memory_free(own_cgroups: Path, root: Path) -> Iterator[int]:
    """What each limit leaves to this process. Above memory.high a group is not killed, but it stalls."""
    for folder in _cgroups(own_cgroups, root, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # No limit reads "max".
                yield max(int((folder / name).read_text()) - _held_by_others(folder), 0)


def _held_by_others(cgroup: Path) -> int:
    """Without the page cache, which the kernel gives back. Shared memory is counted as cache, and is not given back."""
    for name, prefix, cache in (("memory.current", "", "file"), ("memory.usage_in_bytes", "total_", "total_cache")):
        with suppress(OSError, ValueError):
            stat = {key: int(size) for key, size in map(str.split, (cgroup / "memory.stat").read_text().splitlines())}
            freed = stat.get(cache, 0) - stat.get(prefix + "shmem", 0) + stat.get("slab_reclaimable", 0)
            own = psutil.Process().memory_info()
            return max(int((cgroup / name).read_text()) - freed - (own.rss - own.shared), 0)
    return 0


def cgroup_cpu_quotas(own_cgroups: Path, root: Path) -> Iterator[float]:
    for folder in _cgroups(own_cgroups, root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # No limit reads "max", or -1.
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:
                    yield quota / period


def _cgroups(own_cgroups: Path, root: Path, controller: str) -> Iterator[Path]:
    """This process's cgroup and all above it, since SLURM and systemd set a limit and run the process further down."""
    try:
        lines = own_cgroups.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from ((root / controller if controllers else root) / level for level in (own, *own.parents))


def _grid_engine_slots() -> int:
    """NSLOTS counts all hosts. The job's script runs on the first host of PE_HOSTFILE, which lists each host's own."""
    if not ("SGE_ROOT" in os.environ or "JOB_ID" in os.environ):
        return 0
    with suppress(KeyError, OSError, ValueError, IndexError):
        rows = [line.split() for line in Path(os.environ["PE_HOSTFILE"]).read_text().splitlines() if line.strip()]
        return sum(int(slots) for host, slots, *_ in rows if host == rows[0][0]) or _leading_number("NSLOTS")
    return _leading_number("NSLOTS")


def _pbs_slots() -> int:
    """The job's CPUs on this node. PBS Pro and OpenPBS set NCPUS, and Torque sets PBS_NUM_PPN."""
    return (_leading_number("NCPUS") or _leading_number("PBS_NUM_PPN")) if "PBS_JOBID" in os.environ else 0


def _lsf_slots() -> int:
    """LSB_MCPU_HOSTS lists each host with its slots. A job that has several hosts runs its script on the first."""
    match = re.match(r"\s*\S+\s+(\d+)", os.environ.get("LSB_MCPU_HOSTS", ""))
    return int(match[1]) if match else _leading_number("LSB_DJOB_NUMPROC")


def _slurm_tasks_here() -> int:
    """The tasks of an `srun` step share what the job has on their node. A batch script runs only once."""
    return 1 if _is_in_interactive_slurm_shell() else _on_this_node("SLURM_STEP_TASKS_PER_NODE") or 1


def _is_in_interactive_slurm_shell() -> bool:
    """Under `srun --pty bash` only task 0 has a terminal, and the shells of the other tasks end at once.

    A step that is started from that shell inherits SLURM_PTY_PORT, but its tasks have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or _leading_number("SLURM_PROCID"):
        return False
    task = _leading_number("SLURM_TASK_PID")
    if not task:
        return True
    with suppress(psutil.Error):
        return task != os.getpid() and psutil.Process(task).terminal() is not None
    return True


def _on_this_node(variable: str) -> int:
    """The variable has a number for each node, as in 24(x2),16. 0 if it has none for this one."""
    node = _leading_number("SLURM_NODEID")
    for value, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(variable, "")):
        node -= int(repeats or 1)
        if node < 0:
            return int(value)
    return 0


def _leading_number(variable: str) -> int:
    """0 if there is none, which is also how SLURM says that memory is unlimited."""
    match = re.match(r"\s*(\d+)", os.environ.get(variable, ""))
    return int(match[1]) if match else 0
