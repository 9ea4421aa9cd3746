"""Files that appear whole or not at all.

Each target has its own hidden folder beside it, in which every writer takes a name of its own. So leftovers are
found without listing a folder of thousands of results, and two writers never share a file.
"""

import errno
import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dtgv_cli.errors import InputError

if sys.platform != "win32":
    import fcntl

_NOT_WRITABLE = "choose a folder that you may write to with -o"
_FILE_IN_THE_WAY = "a file stands where a folder is needed, so choose another place with -o"
_REMEDIES = {
    errno.EACCES: _NOT_WRITABLE,
    errno.EPERM: _NOT_WRITABLE,
    errno.EROFS: _NOT_WRITABLE,
    errno.EEXIST: _FILE_IN_THE_WAY,
    errno.ENOTDIR: _FILE_IN_THE_WAY,
    errno.EISDIR: "choose another name with -o",
    errno.ENAMETOOLONG: "choose a shorter name with -o",
    errno.ENOENT: "check that the folder exists and that no other run is writing the same file",
}
_CREATE_ATTEMPTS = 5


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a hidden temporary path, with the suffix of `path`, that becomes `path` if the block succeeds."""
    temporary = _workshop(path) / f".{os.urandom(8).hex()}{path.suffix}"
    try:
        with _create(temporary) as handle:
            _try_lock(handle)
            yield temporary
            os.fsync(handle.fileno())
            if sys.platform == "win32":
                handle.close()  # Windows cannot rename an open file.
            os.replace(temporary, path)
    except OSError as error:
        # NumPy reports a full disk as a short write, with no error number.
        cause = error.strerror or f"the disk took only part of it: {error}"
        remedy = _REMEDIES.get(error.errno or 0, "free some space, or choose another place with -o")
        raise InputError(f"{path}: cannot be written ({cause}); {remedy}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
        with suppress(OSError):
            temporary.parent.rmdir()


def remove_leftovers(path: Path) -> None:
    """Delete the temporaries that killed runs left for `path`, and spare those of runs that are still writing."""
    workshop = _workshop(path)
    with suppress(OSError):
        for leftover in workshop.iterdir():
            with suppress(OSError):
                with leftover.open("r+b") as handle:
                    abandoned = _try_lock(handle)
                if abandoned:
                    leftover.unlink()
        workshop.rmdir()


def _workshop(path: Path) -> Path:
    # A digest, since the target's own name may already be as long as a name can be.
    return path.parent / f".dtgv-partial-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}"


def _create(temporary: Path) -> BinaryIO:
    temporary.parent.parent.mkdir(parents=True, exist_ok=True)
    attempts_left = _CREATE_ATTEMPTS
    while True:
        try:
            with suppress(FileExistsError):
                temporary.parent.mkdir()
            return temporary.open("xb")
        except FileNotFoundError:
            # Another writer finished and removed the empty folder in between.
            attempts_left -= 1
            if not attempts_left:
                raise


def _try_lock(handle: BinaryIO) -> bool:
    """False if a live process holds the lock. Where there are no locks, nobody holds one."""
    if sys.platform != "win32":
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True
