"""What the plan, the schedule and the workers hand to each other. Paths are absolute, since a worker may be anywhere.

A job gives one result. It is carried out in tasks, each of which any worker can take.
"""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any

from dtgv_cli.batch.inputs import Outputs
from dtgv_cli.common.notices import Notice
from dtgv_cli.errors import DtgvError
from dtgv_cli.io.digests import describe
from dtgv_cli.psf.spec import is_file_spec
from dtgv_cli.settings import Settings


@dataclass(frozen=True)
class Request:
    """What a run asks of every input alike."""

    settings: Settings
    psf_sha256: tuple[str | None, ...]
    """One for each PSF; None for a formula."""
    reference: Path | None
    reference_sha256: str | None
    preview: bool
    overwrite: bool
    update: bool
    memory_is_given: bool
    uncertainty: bool = False
    background_sha256: tuple[str | None, ...] = ()
    """One for each background, with None for a level. Empty if none is a dark frame."""
    is_improved: bool = False
    """Whether this version does better than the earlier one whose result is there, so that --update replaces it."""
    device: str = "cpu"
    chromatic_shift_sha256: str | None = None

    def with_settings(self, settings: Settings) -> "Request":
        """Other settings for the same PSF files and dark frames, which they may name in another order."""
        digests = dict(zip(self.settings.psf, self.psf_sha256, strict=True))
        of_dark = dict(zip(self.settings.backgrounds, self.background_sha256, strict=False))
        dark_digests = tuple(map(of_dark.get, settings.backgrounds))
        psf_digests = tuple(map(digests.get, settings.psf))
        return replace(
            self, settings=settings, psf_sha256=psf_digests, background_sha256=dark_digests * any(dark_digests)
        )

    @property
    def files(self) -> dict[Path, str]:
        """The files that it reads, and what each is."""
        psfs = {Path(spec): "the PSF" for spec in self.settings.psf if is_file_spec(spec)}
        dark_frames = dict.fromkeys(map(Path, self.settings.dark_frames), "the dark frame")
        others = (self.reference, "the reference"), (self.settings.same_as, "the report of --same-as")
        beads = self.settings.chromatic_shift, "the bead file of --chromatic-shift"
        return psfs | dark_frames | {Path(path): role for path, role in (*others, beads) if path}


@dataclass(frozen=True)
class Demand:
    """What a job takes. Bytes are for one process, start-up included."""

    untiled: int
    least: int
    outside_solver: int
    frames: int
    """The planes or volumes to restore."""
    dims: int
    work: int
    """As the pixels of a plane that take as long to solve."""
    choosing: int
    """The part of `work` that goes to choosing the settings."""

    @property
    def error_work(self) -> int:
        """The standard error takes two more solves of each frame."""
        return 2 * (self.work - self.choosing)


class Need(Enum):
    """What is left to do of a result. Each includes those above it, as far as the run asks for them."""

    NOTHING = auto()
    PREVIEW = auto()
    ERROR = auto()
    EVERYTHING = auto()


@dataclass(frozen=True, eq=False)
class Job:
    """One series of one input."""

    input: Path
    members: tuple[Path, ...]
    """All the files that are read with the input."""
    series: int
    series_count: int
    outputs: Outputs
    request: Request
    label: str
    demand: Demand
    need: Need = Need.EVERYTHING
    fingerprint: dict[str, Any] | None = None
    """The checksums of an input with several series, which are taken once for all its jobs."""

    def describe_input(self) -> dict[str, Any]:
        return self.fingerprint or describe(self.input, self.members, is_crop=bool(self.request.settings.crop))

    @property
    def work(self) -> int:
        """In the unit of `Demand.work`."""
        of_error = self.demand.error_work * (self.request.uncertainty and self.need is not Need.PREVIEW)
        return of_error + self.demand.work * (self.need is not Need.ERROR)

    @property
    def target(self) -> Path:
        """The first file that it writes."""
        return {Need.PREVIEW: self.outputs.preview, Need.ERROR: self.outputs.error}.get(self.need, self.outputs.result)


@dataclass(frozen=True)
class Worker:
    """What a task may use. `memory` is the bytes for its whole process, and `progress` is told the fraction done."""

    threads: int
    memory: int
    progress: Callable[[float], None]
    slot: int = 0
    """Its number among the workers of its machine, which decides its GPU."""
    workers: int = 1
    """How many workers share the GPUs that it sees."""


@dataclass(frozen=True, eq=False)
class Task:
    run: Callable[[Worker], Any]
    """It can be pickled, and returns a Failed in place of raising."""
    share: float
    """Of its job's work."""


@dataclass(frozen=True)
class Done:
    written: Path
    choices: tuple[str, ...] = ()
    warnings: tuple[Notice, ...] = ()
    psf_notes: tuple[Notice, ...] = ()
    psf_descriptions: tuple[str, ...] = ()
    fields: tuple[Any, ...] = ()
    """Each channel's field of directions, which no file keeps, for a preview that has to wait for the error."""


@dataclass(frozen=True)
class Skipped:
    label: str
    reason: str
    note: str = ""
    """Where this version of dtgv would do better than the one that made the result."""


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


class Killed(Failed):
    """The task's process died, perhaps through no fault of its own."""
