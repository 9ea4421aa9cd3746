"""One thread pool for the work that releases the GIL: compiled kernels, FFTs and filters."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """`process` only keys the cache: a forked child inherits a pool without its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="dtgv")


def map_threads(function: Callable[[Item], Value], items: Iterable[Item], threads: int) -> list[Value]:
    """Apply `function` to each item, in order. Calls made from inside `function` must ask for one thread."""
    items = list(items)
    if threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    return list(_pool(threads, os.getpid()).map(function, items))


def split(length: int, parts: int) -> list[range]:
    """Cut range(length) into at most `parts` even, non-empty pieces."""
    parts = min(parts, length)
    return [range(length * k // parts, length * (k + 1) // parts) for k in range(parts)]
