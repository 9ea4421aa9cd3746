"""What `dtgv check` does with its inputs: it finds what each shows, and suggests options."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dtgv_cli.batch.inputs import Inputs
from dtgv_cli.batch.sources import Source, estimate, open_source
from dtgv_cli.batch.tasks import Demand, Failed, Request
from dtgv_cli.common.notices import Notice, as_fields, ranked
from dtgv_cli.errors import SettingError
from dtgv_cli.io.images.numbering import label_of
from dtgv_cli.io.images.reader import set_members
from dtgv_cli.io.images.sequence import open_input
from dtgv_cli.solver.backends import Backend
from dtgv_cli.stacks.findings import Findings, find

_WRONG_BACKGROUND = ("camera-offset", "background-too-high")


@dataclass(frozen=True)
class Checked:
    """One series of one input. Its `source` is open until the next one is asked for."""

    path: Path
    series: int
    label: str
    source: Source
    findings: Findings
    demand: Demand

    @property
    def warnings(self) -> list[Notice]:
        return ranked([*self.findings.psf_notes, *self.findings.warnings])

    def as_json(self) -> dict[str, Any]:
        place = {"path": str(self.path), "series": self.series, "series_name": self.source.prepared.whole.name}
        memory = {"memory_bytes": self.demand.untiled, "least_memory_bytes": self.demand.least}
        return place | self.findings.facts | memory | as_fields(self.warnings)


def check_inputs(inputs: Inputs, request: Request, backend: Backend) -> Iterator[Checked | Failed]:
    read_with_another: set[Path] = set()
    for path in inputs.shard:
        if path in read_with_another:
            continue
        members, outputs = inputs.sequences.get(path, ()), inputs.files[path]
        read_with_another.update(members or set_members(path))
        name = label_of(members) if members else str(path)
        with ExitStack() as files:
            try:
                image = files.enter_context(open_input(path, members, request.settings.sequence if members else None))
            except Exception as error:
                yield Failed.of(name, error)
                continue
            for number in range(len(image.series)):
                label = name if len(image.series) == 1 else f"{name}, series {number}"
                try:
                    with open_source(image, number, request) as source:
                        demand = estimate(source, outputs)
                        findings = find(source.prepared, source.restoration, backend)
                        yield Checked(path, number, label, source, findings, demand)
                except SettingError:
                    raise
                except Exception as error:
                    yield Failed.of(label, error)


def suggested_values(findings: Sequence[Findings]) -> dict[str, list[str]]:
    """The options that mend what at least half of these images were warned of, with a value for each channel."""
    values, is_uniform = {}, len({len(one.facts["channels"]) for one in findings}) == 1

    def warned_of(codes: Collection[str]) -> list[Findings]:
        found = [one for one in findings if any(warning.code in codes for warning in one.warnings)]
        return found if 2 * len(found) >= len(findings) else []

    if wrong := warned_of(_WRONG_BACKGROUND):
        values["background"] = ["auto"]
        if is_uniform:
            levels = np.median([[_background(channel) for channel in one.facts["channels"]] for one in wrong], axis=0)
            values["background"] = _once_if_equal([f"{float(f'{level:.4g}'):g}" for level in levels])
    if (wrong := warned_of(["psf-too-wide"])) and is_uniform:
        values["psf"] = _once_if_equal([_psf(channel) for channel in wrong[0].facts["channels"]])
    return values


def _background(channel: dict[str, Any]) -> float:
    """One that was given stays, unless it was warned of."""
    is_kept = channel["background"] and not set(_WRONG_BACKGROUND) & set(channel["warning_codes"])
    return channel["background"] if is_kept else channel["offset"] or 0.0


def _psf(channel: dict[str, Any]) -> str:
    """The warning of a PSF that is too wide ends with a Gaussian that fits."""
    specs = (spec for text in channel["warnings"] for spec in re.findall(r"or try --psf (gauss:\S+)$", text))
    return next(specs, channel["psf"]["given"])


def _once_if_equal(values: list[str]) -> list[str]:
    return values if len(set(values)) > 1 else values[:1]
