"""Where compiled kernels are kept. They are loaded as code, so no other user may be able to write there."""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import tempfile
from pathlib import Path

import llvmlite.binding
import numba


@functools.cache
def cache_folder(precision: str) -> Path | None:
    """The first private, writable place, or None if there is none.

    numba's index is not safe against processes that add different variants of a function at once. So each precision,
    processor, version and installation gets a folder of its own, in which all writers write the same thing.
    """
    for root in _candidates():
        with contextlib.suppress(OSError):
            folder = root / f"{_build_id()}-{precision}"
            if _claim(root) and _claim(folder):
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def make_private(folder: Path) -> None:
    """Undo a generous umask on what numba wrote."""
    for path in folder.rglob("*"):
        with contextlib.suppress(OSError):
            mode = stat.S_IMODE(path.stat().st_mode)
            if mode & 0o077:
                path.chmod(mode & 0o700)


def _candidates() -> list[Path]:
    bases = [os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME")]
    home = os.path.expanduser("~")
    if os.path.isdir(home):
        bases.append(os.path.join(home, ".cache"))
    roots = [Path(base, "dtgv") for base in bases if base and os.path.isabs(base)]
    with contextlib.suppress(OSError):
        roots.append(Path(tempfile.gettempdir(), f"dtgv-{os.getuid()}" if os.name == "posix" else "dtgv"))
    return roots


def _claim(folder: Path) -> bool:
    """Create the folder if needed, and tell whether it is ours alone."""
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(mode=0o700, exist_ok=True)
    if os.name != "posix":
        return True
    own, parent = folder.lstat(), folder.parent.stat()
    replaceable = parent.st_mode & stat.S_IWOTH and not parent.st_mode & stat.S_ISVTX
    return stat.S_ISDIR(own.st_mode) and own.st_uid == os.getuid() and not own.st_mode & 0o022 and not replaceable


@functools.cache
def _build_id() -> str:
    """numba watches only a kernel's own file, not those of its parts, so all the solver's sources count here."""
    processor = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()
    digest = hashlib.sha256(repr((processor, numba.__version__, sys.version, __file__)).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
