"""What is handed to a worker, and what comes back. Paths are absolute, since a worker may be anywhere."""

import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from dtgv_cli.batch.names import Outputs
from dtgv_cli.batch.recipe import Recipe
from dtgv_cli.errors import DtgvError


@dataclass(frozen=True)
class Demand:
    """The bytes that a task needs in its process, start-up included."""

    untiled: int
    least: int
    outside_solver: int


@dataclass(frozen=True)
class Task:
    """One series of one input, which gives one result."""

    input: Path
    series: int
    outputs: Outputs
    recipe: Recipe
    label: str
    pixels: int
    demand: Demand
    preview_only: bool = False


@dataclass(frozen=True)
class Done:
    label: str
    written: Path
    seconds: float
    choices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    psf_notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Skipped:
    label: str
    reason: str


@dataclass(frozen=True)
class Failed:
    """`message` is one line that names the input."""

    message: str
    traceback: str = ""

    @classmethod
    def of(cls, label: str, error: BaseException) -> "Failed":
        if isinstance(error, DtgvError):
            message = str(error)
        elif isinstance(error, MemoryError):
            message = "ran out of memory; give a lower --max-memory, so that it is restored in tiles"
        else:
            message = f"unexpected {type(error).__name__}: {error}; run again with -v, and report it"
        is_named = message.startswith((f"{label}: ", f"{label}, "))
        return cls(message if is_named else f"{label}: {message}", "".join(traceback.format_exception(error)))


class Watcher(Protocol):
    """Is told how the tasks of a run fare. `advance` may be called from any thread."""

    def advance(self, task: Task, fraction: float) -> None: ...

    def finish(self, task: Task, outcome: Done | Failed) -> None: ...
