"""The CPUs and the memory that this process may really use, which in a cluster job is far less than the machine has."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import loky
import psutil

# The most specific comes first. The last may read 24(x2) or 24,16, for a job on several nodes.
_SLURM_CPUS = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "SLURM_JOB_CPUS_PER_NODE")
_SLURM_MEMORY_UNIT = 2**20
# Going over a limit is fatal, and the page cache and the job's shell count too.
_USABLE_SHARE = 0.9
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def granted_cpus() -> int:
    """loky counts the affinity mask and the cgroup's quota."""
    from_slurm = next(filter(None, map(_leading_number, _SLURM_CPUS)), None)
    return min(filter(None, (loky.cpu_count(), from_slurm)))


def granted_memory() -> int:
    per_node, per_cpu = _leading_number("SLURM_MEM_PER_NODE"), _leading_number("SLURM_MEM_PER_CPU")
    from_slurm = (per_node or per_cpu * granted_cpus()) * _SLURM_MEMORY_UNIT
    limits = (psutil.virtual_memory().available, from_slurm, *cgroup_memory_limits(_OWN_CGROUPS, _CGROUP_ROOT))
    return int(_USABLE_SHARE * min(filter(None, limits)))


def cgroup_memory_limits(own_cgroups: Path, root: Path) -> Iterator[int]:
    """Of this process's cgroup and of all above it, since SLURM limits the job and runs the step further down."""
    try:
        lines = own_cgroups.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:
            top, name = root, "memory.max"
        elif "memory" in controllers.split(","):
            top, name = root / "memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            with suppress(OSError, ValueError):  # No limit reads "max".
                yield int((top / level / name).read_text())


def _leading_number(variable: str) -> int:
    """0 if there is none, which is also how SLURM says that memory is unlimited."""
    match = re.match(r"\s*(\d+)", os.environ.get(variable, ""))
    return int(match[1]) if match else 0
