"""How far a run has come and how long is left: a bar on a terminal, and a plain line now and then in a log."""

import logging
import sys
import threading
import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from dtgv_cli.cli.terminal import log

_LINE_EVERY_SECONDS = 30


class Progress:
    """`weights` gives each piece of work, by name, its share of the whole."""

    def __init__(self, weights: Mapping[str, int]) -> None:
        self._weights, self._total = weights, sum(weights.values())
        self._done_of = dict.fromkeys(weights, 0)
        self._done = 0
        self._began = self._last_line = time.monotonic()
        self._lock = threading.Lock()
        self._bar: Any = None
        if weights and sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
            from tqdm import tqdm

            layout = "{percentage:3.0f}% |{bar}| {elapsed} so far, {remaining} left"
            self._bar = tqdm(
                total=self._total, bar_format=layout, leave=False, dynamic_ncols=True, smoothing=0.05, miniters=0
            )

    def advance(self, name: str, fraction: float) -> None:
        """It never goes back, though a solver's estimate or a retried task may."""
        with self._lock:
            step = max(int(min(fraction, 1) * self._weights[name]) - self._done_of[name], 0)
            self._done_of[name] += step
            self._done += step
            now = time.monotonic()
            if self._bar is not None:
                self._bar.update(step)
            elif now - self._last_line >= _LINE_EVERY_SECONDS and 0 < self._done < self._total:
                self._last_line = now
                left = timedelta(seconds=round((now - self._began) * (self._total / self._done - 1)))
                log.info("%d%% done, about %s left", 100 * self._done // self._total, left)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
