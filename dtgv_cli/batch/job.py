"""The tasks of one job, in whichever process they are sent to.

The input is examined, the optics are fitted, each channel's settings chosen, large frames summarised, every block
restored, and the result put together. Each unit is kept in the job's work folder under a name that says what it was
made from, so a later run goes on from there. An image that is a single unit is restored at once, and nothing is kept.

The standard error is a second pass of the same kind, with the choices that the result's report holds.
"""

import math
import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dtgv_cli.batch import units
from dtgv_cli.batch.granted import USABLE_SHARE
from dtgv_cli.batch.previews import add_preview
from dtgv_cli.batch.resources import lack_of_memory
from dtgv_cli.batch.results import Assembly
from dtgv_cli.batch.resume import comparable_request
from dtgv_cli.batch.sources import Source, open_source
from dtgv_cli.batch.standard_errors import ErrorAssembly, job_for_error
from dtgv_cli.batch.tasks import Done, Failed, Job, Need, Task, Worker
from dtgv_cli.errors import InputError
from dtgv_cli.io import digests
from dtgv_cli.io.atomic import Claim
from dtgv_cli.io.images.sequence import open_input
from dtgv_cli.restoration.core import Room
from dtgv_cli.solver.backends import Backend
from dtgv_cli.solver.devices import backend_for, gpu_bytes, gpu_count, is_gpu, resolve_device
from dtgv_cli.stacks.findings import Findings, find
from dtgv_cli.version import __version__

# Small planes go several to a task, since handing one out takes some milliseconds.
_PIXELS_OF_A_TASK = 2**16
_SUMMARY_SHARE, _WRITING_SHARE = 0.02, 0.02
_PROGRESS_EVERY_SECONDS = 0.2
_INPUT, _MEMORY = "input", "memory"
_LARGE_FIELDS = ("pixels", "field_deg")


class _LastUsed(threading.local):
    """What this thread has open. Opening a large file, or a plate, may take longer than restoring one plane of it."""

    def __init__(self) -> None:
        self._key, self._value, self._files = object(), None, ExitStack()

    def get(self, key: object, opener: Callable[[], AbstractContextManager[Any]]) -> Any:
        if key != self._key:
            self.close()
            self._value, self._key = self._files.enter_context(opener()), key
        return self._value

    def close(self) -> None:
        self._key, self._value = object(), None
        self._files.close()


_last_image, _last_source = _LastUsed(), _LastUsed()


@dataclass(frozen=True)
class Stage:
    """Tasks that may run side by side, and the share of the job that an earlier run has done in their place."""

    tasks: Sequence[Task]
    share_kept: float = 0
    note: str = ""
    may_end_early: bool = False
    """Whether only as much of a task's share is done as its progress has said."""
    findings: Findings | None = None
    """They are told before the tasks begin."""


@dataclass(frozen=True)
class _Work:
    """What all tasks of a job agree on."""

    job: Job
    claim: Claim
    fingerprint: dict[str, Any] | None = None
    key: str = ""
    """A digest of the input, the settings and dtgv's version."""
    memory: int = 0
    """For each process. With `gpu_memory` it decides the blocks."""
    gpu_memory: int | None = None

    @property
    def aberration(self) -> str:
        return f"{self.key}.optics"

    def choice(self, channel: int) -> str:
        return f"{self.key}.choice.{channel}"


@dataclass(frozen=True)
class _Todo:
    """What is left of one channel. A unit is a frame's number and a block's."""

    frames_to_summarise: list[int]
    units: list[tuple[int, int]]
    all_units: int
    units_to_a_task: int


def stages(job: Job, claim: Claim) -> Generator[Stage, list[Any], Done]:
    """Each stage is answered with the values of its tasks."""
    if job.need is Need.PREVIEW or not job.request.uncertainty:
        return (yield from _pass(job, claim, 1))
    done, share, demand = Done(job.outputs.error), 0.0, job.demand
    if job.need is Need.EVERYTHING:
        share = demand.work / (demand.work + demand.error_work)
        done = yield from _pass(job, claim, share)
    error_job = replace(job, need=Need.ERROR, demand=replace(demand, choosing=0))
    of_error = yield from _pass(error_job, claim, 1 - share, done.fields)
    return replace(done, choices=done.choices + of_error.choices, warnings=done.warnings + of_error.warnings)


def _pass(job: Job, claim: Claim, part: float, fields: tuple[Any, ...] = ()) -> Generator[Stage, list[Any], Done]:
    """For the result or for its error, which is this `part` of the job."""
    work, demand = _Work(job, claim), job.demand

    def task(function: Callable[..., Any], share: float, *arguments: object) -> Task:
        return Task(partial(_attempt, function, work, arguments), share * part)

    (findings,) = (yield Stage([task(_examine, 0)])) if job.need is Need.EVERYTHING else [None]
    # Whether it is the whole job shows only on the worker, whose memory decides.
    is_one = demand.frames == 1 or job.need is Need.PREVIEW
    (begun,) = yield Stage([task(_begin, 1 if is_one else 0, fields)], may_end_early=True, findings=findings)
    if isinstance(begun, Done):
        return begun
    work, chosen, to_fit = begun
    yield Stage([task(_fit, 0)] * to_fit)
    choosing = demand.choosing / demand.work / len(chosen)
    shares = [0 if is_kept else choosing for is_kept in chosen]
    todos = yield Stage([task(_choose, share, c) for c, share in enumerate(shares)], part * choosing * sum(chosen))

    left = 1 - choosing * len(chosen) - _WRITING_SHARE
    summaries = [(c, frame) for c, todo in enumerate(todos) for frame in todo.frames_to_summarise]
    yield Stage([task(_summarise, _SUMMARY_SHARE * left / demand.frames, *place) for place in summaries])

    left *= 1 - _SUMMARY_SHARE * len(summaries) / demand.frames
    tasks = []
    for c, todo in enumerate(todos):
        for first in range(0, len(todo.units), todo.units_to_a_task):
            some = todo.units[first : first + todo.units_to_a_task]
            tasks.append(task(_restore, left / len(todos) * len(some) / todo.all_units, c, some))
    all_units, to_do = sum(todo.all_units for todo in todos), sum(len(todo.units) for todo in todos)
    note = f"going on from an earlier run, with {all_units - to_do} of {all_units} parts done" * (to_do < all_units)
    yield Stage(tasks, part * left - sum(one.share for one in tasks), note)

    (done,) = yield Stage([task(_finish, _WRITING_SHARE, fields)])
    return done


def close_input() -> None:
    _last_source.close()
    _last_image.close()


def _attempt(function: Callable[..., Any], work: _Work, arguments: tuple[object, ...], worker: Worker) -> Any:
    """Whatever goes wrong is returned, so that the other jobs go on."""
    try:
        # First, so that a folder that cannot be written is found before the work.
        work.claim.scratch()
        value = function(work, replace(worker, progress=_now_and_then(worker.progress)), *arguments)
    except Exception as error:
        value = Failed.of(work.job.label, error)
    if isinstance(value, Failed) or (isinstance(value, Done) and work.job.series == work.job.series_count - 1):
        close_input()
    return value


def _examine(work: _Work, worker: Worker) -> Findings | Failed:
    if failure := lack_of_memory(work.job, worker.memory):
        return failure
    source = _source(replace(work, memory=worker.memory, gpu_memory=_gpu_memory(work.job, worker)))
    return find(source.prepared, source.restoration, _backend(work, worker))


def _begin(work: _Work, worker: Worker, fields: tuple[Any, ...]) -> Any:
    """The whole job if it is one unit. Or else the work, whether each channel's choice is kept, and whether the
    optics are still to be fitted.
    """
    job, claim = work.job, work.claim
    if failure := lack_of_memory(job, worker.memory):
        return failure
    if job.need is Need.ERROR:
        job = job_for_error(job)
    work = replace(work, job=job, memory=worker.memory, gpu_memory=_gpu_memory(job, worker))
    if job.need is Need.PREVIEW:
        return add_preview(job, claim, _source(work), _backend(work, worker))
    if job.demand.frames == 1 and job.demand.untiled <= worker.memory and not claim.kept_names() and _is_whole(work):
        return _restore_at_once(replace(work, fingerprint=job.describe_input()), worker, fields)

    earlier = {name: units.fetch(claim, name) for name in (_INPUT, _MEMORY) if units.is_kept(claim, name)}
    if _INPUT in earlier and digests.is_unchanged(earlier[_INPUT], job.input, job.members, afresh=True):
        fingerprint = earlier[_INPUT] | {"stamp": digests.stamp(*job.members)}
    else:
        fingerprint = job.describe_input()
    request, (memory, gpu_memory) = job.request, earlier.get(_MEMORY, (math.inf, None))
    # Free memory differs from run to run, and other blocks would undo the finished ones.
    if memory > worker.memory / (1 if request.memory_is_given else USABLE_SHARE):
        memory = worker.memory
    settings = comparable_request(request, 0)
    made_from = [fingerprint["sha256"] or fingerprint["stamp"], fingerprint["set_sha256"], job.series, settings]
    made_from += [request.reference_sha256, request.settings.earlier_sha256, job.need.name]
    key = units.digest([__version__, *made_from])
    work = replace(work, fingerprint=fingerprint, key=key, memory=memory)
    if work.gpu_memory and gpu_memory:
        work = replace(work, gpu_memory=gpu_memory)
    claim.discard([name for name in claim.kept_names() if not name.startswith(key)])
    units.keep(claim, _INPUT, fingerprint)
    units.keep(claim, _MEMORY, (memory, work.gpu_memory))
    layout = _source(work).layout
    to_fit = bool(layout.fitted_channels) and not units.is_kept(claim, work.aberration)
    return work, [units.is_kept(claim, work.choice(c)) for c in range(len(layout.channels))], to_fit


def _is_whole(work: _Work) -> bool:
    restoration = _source(work).restoration
    return len(restoration.blocks(restoration.layout.channels[0])) == 1


def _restore_at_once(work: _Work, worker: Worker, fields: tuple[Any, ...]) -> Done:
    restoration, demand = _source(work).restoration, work.job.demand
    choosing = demand.choosing / demand.work
    (channel,) = restoration.layout.channels
    fitting = choosing / 2 * bool(restoration.layout.fitted_channels)
    aberration = restoration.fit_aberration(_backend(work, worker), lambda done: worker.progress(fitting * done))
    model = restoration.choose(
        channel, _backend(work, worker), lambda done: worker.progress(fitting + (choosing - fitting) * done), aberration
    )
    (frame,), (block,) = channel.frames, restoration.blocks(channel, model.psf)
    parts = _solver(work)(
        channel,
        frame,
        block,
        model,
        None,
        _backend(work, worker),
        lambda x: worker.progress(choosing + (1 - choosing) * x),
    )
    return _publish(work, replace(worker, progress=lambda _: None), [model], lambda channel, frame: parts, fields)


def _fit(work: _Work, worker: Worker) -> None:
    units.keep(work.claim, work.aberration, _source(work).restoration.fit_aberration(_backend(work, worker)))


def _choose(work: _Work, worker: Worker, c: int) -> _Todo:
    restoration, claim = _source(work).restoration, work.claim
    channel = restoration.layout.channels[c]
    if not units.is_kept(claim, work.choice(c)):
        aberration = units.fetch(claim, work.aberration) if restoration.layout.fitted_channels else None
        units.keep(
            claim, work.choice(c), restoration.choose(channel, _backend(work, worker), worker.progress, aberration)
        )
    _, blocks, names = _units_of(work, c)
    kept = {name for name in claim.kept_names() if name.startswith(names)}
    # Those of other blocks are of no use now.
    claim.discard([name for name in claim.kept_names() if name.startswith(f"{work.key}.{c}.") and name not in kept])
    kept = {name for name in kept if units.is_kept(claim, name)}
    everything = [(frame, block) for frame in range(len(channel.frames)) for block in range(len(blocks))]
    missing = [(frame, block) for frame, block in everything if f"{names}.{frame}.{block}" not in kept]
    frames = dict.fromkeys(frame for frame, _ in missing if len(blocks) > 1)
    together = max(_PIXELS_OF_A_TASK // math.prod(restoration.layout.frame_shape), 1)
    return _Todo(
        [frame for frame in frames if f"{names}.{frame}.summary" not in kept], missing, len(everything), together
    )


def _summarise(work: _Work, worker: Worker, c: int, frame: int) -> None:
    restoration, (model, _, names) = _source(work).restoration, _units_of(work, c)
    channel = restoration.layout.channels[c]
    summary = restoration.summarise(channel, channel.frames[frame], model, _backend(work, worker))
    units.keep(work.claim, f"{names}.{frame}.summary", summary)


def _restore(work: _Work, worker: Worker, c: int, some: list[tuple[int, int]]) -> None:
    restoration, (model, blocks, names) = _source(work).restoration, _units_of(work, c)
    channel = restoration.layout.channels[c]
    for count, (frame, block) in enumerate(some):

        def progress(fraction: float, count: int = count) -> None:
            worker.progress((count + fraction) / len(some))

        # A worker may have died, or Dask may have lost its answer, with part of the task done.
        if not units.is_kept(work.claim, name := f"{names}.{frame}.{block}"):
            summary = units.fetch(work.claim, f"{names}.{frame}.summary") if len(blocks) > 1 else None
            place = channel, channel.frames[frame], blocks[block]
            units.keep(work.claim, name, _solver(work)(*place, model, summary, _backend(work, worker), progress))


def _solver(work: _Work) -> Callable[..., Any]:
    restoration = _source(work).restoration
    return restoration.error_of_block if work.job.need is Need.ERROR else restoration.restore_block


def _finish(work: _Work, worker: Worker, fields: tuple[Any, ...]) -> Done:
    layouts = [_units_of(work, c) for c in range(len(_source(work).layout.channels))]

    def parts(c: int, frame: int) -> list[Any]:
        _, blocks, names = layouts[c]
        of_blocks = (units.fetch(work.claim, f"{names}.{frame}.{block}", _LARGE_FIELDS) for block in range(len(blocks)))
        return [part for own in of_blocks for part in own]

    return _publish(work, worker, [model for model, *_ in layouts], parts, fields)


def _publish(
    work: _Work, worker: Worker, models: list[Any], parts: Callable[[int, int], list[Any]], fields: tuple[Any, ...]
) -> Done:
    job, source = work.job, _source(work)
    assert work.fingerprint is not None
    if not digests.is_unchanged(work.fingerprint, job.input, job.members, afresh=job.series_count == 1):
        work.claim.discard(work.claim.kept_names())
        raise InputError("it changed while it was being restored; run the same command again when it is complete")
    if job.need is not Need.ERROR:
        return Assembly(source, models, parts, worker.progress).publish(job, work.claim, work.fingerprint)
    done = ErrorAssembly(source, models, parts, worker.progress).publish(job, work.claim)
    if job.request.preview:
        add_preview(job, work.claim, source, _backend(work, worker), fields)
    return done


def _units_of(work: _Work, c: int) -> tuple[Any, Sequence[Any], str]:
    """A channel's choice, its blocks, and how the names of its units begin. Those depend on both."""
    model = units.fetch(work.claim, work.choice(c))
    restoration = _source(work).restoration
    blocks = restoration.blocks(restoration.layout.channels[c], model.psf)
    return model, blocks, f"{work.key}.{c}.{units.digest((model, blocks))}"


def _source(work: _Work) -> Source:
    job = work.job
    opened_for = job.input, job.fingerprint or work.claim
    opener = partial(open_input, job.input, job.members, job.request.settings.sequence, check_all=False)
    image = _last_image.get(opened_for, opener)
    room = Room(work.memory - job.demand.outside_solver, job.request.device, work.gpu_memory)
    return _last_source.get(
        (id(image), work.claim, room, job.request), partial(open_source, image, job.series, job.request, room)
    )


def _backend(work: _Work, worker: Worker) -> Backend:
    return backend_for(work.job.request.device, worker.threads, worker.slot)


def _gpu_memory(job: Job, worker: Worker) -> int | None:
    if not is_gpu(device := job.request.device):
        return None
    return gpu_bytes(resolve_device(device, worker.slot)) // math.ceil(worker.workers / gpu_count(device))


def _now_and_then(progress: Callable[[float], None]) -> Callable[[float], None]:
    last = time.monotonic()

    def report(fraction: float) -> None:
        nonlocal last
        if time.monotonic() - last >= _PROGRESS_EVERY_SECONDS:
            last = time.monotonic()
            progress(float(fraction))

    return report
