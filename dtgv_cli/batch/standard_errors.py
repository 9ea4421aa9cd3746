"""Adds the standard error to a published result: the error's file first, and then the report that names it.

It always starts from the report, so that it is the same whether or not the result was made by the same run.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dtgv_cli.batch.resume import guard_of_error
from dtgv_cli.batch.sources import Source
from dtgv_cli.batch.stitching import FrameKey, Stitcher
from dtgv_cli.batch.tasks import Done, Job, Need
from dtgv_cli.common.notices import as_fields
from dtgv_cli.io.atomic import Claim
from dtgv_cli.io.json_report import read_report, write_report
from dtgv_cli.io.same_as import repeating
from dtgv_cli.io.signatures import ERROR_SOFTWARE
from dtgv_cli.report.wording import describe_resolution
from dtgv_cli.restoration.channel_model import ChannelModel
from dtgv_cli.restoration.uncertainty import ErrorPart, JoinedError, error_warnings, resolution_of_frames


def job_for_error(job: Job) -> Job:
    """With all that the result's run chose, and for the input as that run read it."""
    report = read_report(job.outputs.report)
    request = job.request.with_settings(repeating(report, job.request.settings))
    fingerprint = {key: report.content["input"].get(key) for key in ("stamp", "sha256", "set_sha256")}
    return replace(job, request=request, need=Need.ERROR, fingerprint=fingerprint)


class ErrorAssembly:
    """`parts` fetches the blocks of a frame, and `progress` is told the fraction read."""

    def __init__(
        self,
        source: Source,
        models: Sequence[ChannelModel],
        parts: Callable[[int, int], Sequence[ErrorPart]],
        progress: Callable[[float], None],
    ) -> None:
        self._layout, self._models, self._parts = source.layout, models, parts
        self._restoration = source.restoration
        self._frames = Stitcher(source, np.dtype(np.float32), self._join, progress, copies=False)
        self._correlations: list[dict[int, np.ndarray]] = [{} for _ in models]

    def publish(self, job: Job, claim: Claim) -> Done:
        outputs, stored = job.outputs, read_report(job.outputs.report)
        report = stored.content
        with claim.writing(outputs.error, guard=guard_of_error(job)) as temporary:
            size = self._frames.write(temporary, outputs, ERROR_SOFTWARE)
        lines, warnings = [], []
        for channel, entry in zip(self._layout.channels, report["channels"], strict=True):
            heading, correlations = self._layout.heading(channel), self._correlations[channel.number]
            of_frames = (correlations[frame] for frame in sorted(correlations))
            entry["resolution"] = resolution_of_frames(of_frames, self._layout.in_micrometres)
            lines.append(heading + describe_resolution(entry["resolution"]))
            warnings += [warning.about(heading) for warning in error_warnings(self._models[channel.number])]
        all_warnings = [*stored.notices, *(one for one in warnings if one.text not in report["warnings"])]
        # The report of an earlier release keeps the fields that it has.
        report |= {name: values for name, values in as_fields(all_warnings).items() if name in report}
        write_report(outputs.report, report | {"error_output": {"name": outputs.error.name, "bytes": size}}, claim)
        return Done(outputs.error, tuple(lines), tuple(warnings))

    def _join(self, key: FrameKey) -> JoinedError:
        c, frame = key
        joined = self._restoration.join_error(self._models[c], self._parts(c, frame))
        self._correlations[c][frame] = joined.correlation
        return joined
