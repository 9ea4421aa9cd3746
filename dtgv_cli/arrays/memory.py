"""Hands freed memory back to the system."""

import contextlib
import ctypes


def return_freed_memory() -> None:
    """glibc keeps what small arrays have freed, and large ones cannot use it. Other libraries need no such call."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
