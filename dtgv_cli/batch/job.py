"""Carries out one task, in whichever process it was sent to: the result first, then the preview, the report last."""

import time

from dtgv_cli.batch.record import Record, recorded_choices
from dtgv_cli.batch.sources import Source, open_source
from dtgv_cli.batch.stack import Progress, Stack
from dtgv_cli.batch.task import Done, Failed, Task
from dtgv_cli.io.atomic import atomic_write
from dtgv_cli.io.images.reader import ImageFile, open_image
from dtgv_cli.io.images.writer import write_result
from dtgv_cli.io.json_report import read_report, write_report
from dtgv_cli.io.signatures import RESULT_SOFTWARE

_PROGRESS_EVERY_SECONDS = 0.2


def run_task(task: Task, threads: int, memory: int, progress: Progress) -> Done | Failed:
    """`memory` is the bytes for the whole process. Whatever goes wrong is returned, so that the other tasks go on."""
    began = time.monotonic()
    try:
        task.outputs.remove_leftovers()
        with open_image(task.input) as image, open_source(image, task.series, task.recipe) as source:
            solves = sum(1 + len(channel.indices) for channel in source.channels)
            steps = len(source.channels) if task.preview_only else solves
            stack = Stack(source, threads, memory - task.demand.outside_solver, _now_and_then(progress), steps)
            if task.preview_only:
                _add_preview(task, source, stack)
                return Done(task.label, task.outputs.preview, time.monotonic() - began)
            record = _restore(task, image, source, stack)
    except Exception as error:
        return Failed.of(task.label, error)
    told = record.choices_in_words(), record.warnings(), record.psf_notes()
    return Done(task.label, task.outputs.result, time.monotonic() - began, *told)


def _restore(task: Task, image: ImageFile, source: Source, stack: Stack) -> Record:
    outputs, preview = task.outputs, None
    if task.recipe.preview:
        from dtgv_cli.batch.previews import Preview  # Matplotlib is slow to import.

        preview = Preview(task, source)
    # Opened first, so that a folder that cannot be written is found before the work.
    with atomic_write(outputs.result) as temporary:
        record = Record(task, image, source)
        record.choices = [stack.choose(channel) for channel in source.channels]
        planes = stack.planes(record, preview.add if preview else None)
        write_result(
            temporary, source.series, planes, source.result_dtype, ome=outputs.is_ome, software=RESULT_SOFTWARE
        )
        # An old report must never be found beside a new result.
        outputs.report.unlink(missing_ok=True)
    try:
        if preview:
            preview.write()
    finally:
        write_report(outputs.report, record.report())
    return record


def _add_preview(task: Task, source: Source, stack: Stack) -> None:
    """A result does not keep its direction field, so the planes to show are solved again with the recorded models."""
    from dtgv_cli.batch.previews import Preview

    preview = Preview(task, source)
    for channel, choice in zip(source.channels, recorded_choices(read_report(task.outputs.report)), strict=True):
        scene = source.read_scene(channel.middle)
        preview.add(channel, channel.middle, scene, stack.restore(scene, channel, channel.middle, choice))
    preview.write()


def _now_and_then(progress: Progress) -> Progress:
    last = time.monotonic()

    def report(fraction: float) -> None:
        nonlocal last
        if time.monotonic() - last >= _PROGRESS_EVERY_SECONDS:
            last = time.monotonic()
            progress(float(fraction))

    return report
