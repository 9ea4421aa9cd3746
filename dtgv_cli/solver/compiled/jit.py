"""Compiles the kernels with numba, once per precision, and keeps them in a cache.

They are loaded as code, so no other user may be able to write to that cache.
"""

import contextlib
import functools
import hashlib
import logging
import os
import stat
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

# The NumPy error model drops the check for division by zero, which would keep every loop scalar.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
# The kernels are compiled with constants from these files.
_SOURCES_OF_CONSTANTS = "model/differences.py", "model/regulariser.py", "solver/prox.py"
_lock = threading.Lock()
_announced: set[str] = set()

# These compile the parts of a kernel. Parts allocate nothing, so they need no reference counts, for which
# threads would contend.
part = numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
# A formula becomes a piece of its caller's loop, and so keeps its lanes in registers.
formula = numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)


class Kernel:
    """A function that is compiled on first use: `kernel[dtype](...)`."""

    def __init__(self, function: Callable[..., Any], signature: str) -> None:
        self.function = function
        self.signature = signature
        self._compiled: dict[np.dtype, Any] = {}

    def __getitem__(self, real: np.dtype) -> Any:
        if real not in self._compiled:
            with _lock:
                if real not in self._compiled:
                    self._compiled[real] = self._load(real)
        return self._compiled[real]

    def compile(self, real: np.dtype, *, cache: bool = False) -> Any:
        signature = self.signature.format(real=real.name)
        dispatcher = numba.njit(cache=cache, _nrt=False, no_cfunc_wrapper=True, **_OPTIONS)(self.function)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    def _load(self, real: np.dtype) -> Any:
        folder = cache_folder(real.name)
        entries = f"*/*.{self.function.__name__}-*"
        if folder is None or not any(folder.glob(entries + ".nbc")):
            _announce(real, folder)
        if folder is not None:
            elsewhere = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(folder)
            try:
                compiled = self.compile(real, cache=True)
                make_private(folder)
                return compiled
            except Exception:
                # A damaged entry or a full disk costs a compilation, never the run; a real fault recurs below.
                for entry in folder.glob(entries):
                    with contextlib.suppress(OSError):
                        entry.unlink()
            finally:
                numba.config.CACHE_DIR = elsewhere
        return self.compile(real)


def kernel(signature: str) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare a kernel. `{real}` in the numba signature stands for the precision."""
    return lambda function: Kernel(function, signature)


def _announce(real: np.dtype, folder: Path | None) -> None:
    if real.name not in _announced:
        _announced.add(real.name)
        then = "later runs reuse them" if folder else "set XDG_CACHE_HOME to a folder of your own to keep them"
        logging.getLogger("dtgv").info("compiling the %s kernels, which takes some seconds; %s", real.name, then)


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
    """numba watches only a kernel's own file, not those of its parts, so all of their sources count here."""
    processor = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()
    digest = hashlib.sha256(repr((processor, numba.__version__, sys.version, __file__)).encode())
    package = Path(__file__).parents[2]
    for source in sorted([*Path(__file__).parent.glob("*.py"), *(package / name for name in _SOURCES_OF_CONSTANTS)]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
