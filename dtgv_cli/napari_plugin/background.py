"""One piece of work in a thread of its own, so that the window stays alive. The thread never touches Qt."""

import threading
from collections.abc import Callable
from typing import Any

Progress = Callable[[float], None]


class Cancelled(BaseException):
    """Like KeyboardInterrupt, it passes any handler of ordinary errors."""


class Background:
    """`work` is given a function to tell its progress to, which raises once the work is cancelled."""

    def __init__(self, work: Callable[[Progress], Any]) -> None:
        self.fraction = 0.0
        self.value: Any = None
        self.error: Exception | None = None
        self.is_cancelled = False
        # As a daemon it does not keep a closed napari from ending.
        self._thread = threading.Thread(target=self._run, args=(work,), name="dtgv", daemon=True)
        self._thread.start()

    @property
    def is_done(self) -> bool:
        return not self._thread.is_alive()

    def cancel(self) -> None:
        self.is_cancelled = True

    def _run(self, work: Callable[[Progress], Any]) -> None:
        try:
            self.value = work(self._advance)
        except Cancelled:
            pass
        except Exception as error:
            self.error = error

    def _advance(self, fraction: float) -> None:
        if self.is_cancelled:
            raise Cancelled
        self.fraction = fraction
