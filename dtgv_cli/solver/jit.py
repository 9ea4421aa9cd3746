"""Compiles the kernels with numba, once per precision, and keeps them in a private cache."""

import contextlib
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from dtgv_cli.solver.kernel_cache import cache_folder, make_private

# The NumPy error model drops the check for division by zero, which would keep every loop scalar.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
_lock = threading.Lock()
_announced: set[str] = set()

# For the parts of a kernel. They allocate nothing, so they need no reference counts, which threads would contend for.
part = numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
formula = numba.njit(inline="always", **_OPTIONS)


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
        return numba.njit(signature, cache=cache, _nrt=False, no_cfunc_wrapper=True, **_OPTIONS)(self.function)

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
