"""One thread pool for the work that releases the GIL: compiled kernels, FFTs and filters."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """`process` only keys the cache: a forked child inherits a pool without its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="dtgv")


def map_threads(function: Callable[[Item], Value], items: Iterable[Item], threads: int) -> list[Value]:
    """Apply `function` to each item, and keep their order. The caller works too, since threads are slow to wake."""
    if threads == 1:
        return [function(item) for item in items]
    waiting, values = deque(enumerate(items)), dict[int, Value]()

    def work() -> None:
        try:
            while True:
                try:
                    number, item = waiting.popleft()
                except IndexError:
                    return
                values[number] = function(item)
        finally:
            # After a failure the others take nothing new.
            waiting.clear()

    helpers = [_pool(threads - 1, os.getpid()).submit(work) for _ in range(min(threads, len(waiting)) - 1)]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [values[number] for number in range(len(values))]


def split(length: int, parts: int) -> list[range]:
    """Cut range(length) into at most `parts` even, non-empty pieces."""
    parts = min(parts, length)
    return [range(length * k // parts, length * (k + 1) // parts) for k in range(parts)]
