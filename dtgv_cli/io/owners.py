"""The names under which runs mark their hidden files, MACHINE_PID_TOKEN, and whether such a run has ended.

They are short, since Windows refuses a path of 260 characters. Release 0.2.0 put the host's name and _ before them.
"""

import functools
import hashlib
import os
import socket
import uuid
from pathlib import Path


def new_owner() -> str:
    return f"{_machine()}_{os.getpid()}_{os.urandom(3).hex()}"


def token_of(owner: str) -> str:
    return owner.rpartition("_")[2]


def process_of(owner: str) -> int | None:
    parts = owner.split("_")
    return int(parts[-2]) if len(parts) >= 3 and parts[-2].isdecimal() else None


def has_ended(owner: str) -> bool:
    """True only for a process of this machine that is known to be gone. Its number may since be another's."""
    if (process := process_of(owner)) is None or not owner.split("_")[-3].endswith(_machine()):
        return False
    import psutil  # On Windows, os.kill(pid, 0) would send the process a Ctrl-C.

    try:
        return psutil.Process(process).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        # /proc may hide the processes of other users.
        return not psutil.pid_exists(process)


@functools.cache
def _machine() -> str:
    """A name for this boot of this machine or container, since process numbers mean the same only within that."""
    marks = [socket.gethostname()]
    try:
        marks += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    except OSError:
        marks.append(str(uuid.getnode()))  # Cloned computers may share a name.
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:8]
