"""Gathers what happened to a series, for its JSON report and for the terminal."""

import re
from dataclasses import asdict
from typing import Any

from dtgv_cli.batch.sources import Channel, Source
from dtgv_cli.batch.task import Task
from dtgv_cli.io.digests import set_sha256, sha256
from dtgv_cli.io.images.reader import ImageFile
from dtgv_cli.io.images.series import Index
from dtgv_cli.io.json_report import Report, relative_to_report
from dtgv_cli.report.wording import describe_direction, describe_index
from dtgv_cli.restoration.model import Choice, Model
from dtgv_cli.restoration.result import Result
from dtgv_cli.version import __version__

_FIGURE = re.compile(r"[\d][\d.,]*(e[+-]?\d+)?")


class Record:
    def __init__(self, task: Task, image: ImageFile, source: Source) -> None:
        self._task, self._source = task, source
        self._input = _describe_input(task, image)
        self._planes: list[dict[str, Any]] = []
        self._clipped = 0
        self.choices: list[Choice] = []

    def add_plane(self, index: Index, channel: Channel, result: Result, clipped: int) -> None:
        entry = {
            "index": index,
            "channel": channel.number,
            "direction": result.direction,
            "theta_deg": result.theta_deg,
            "coherence": result.coherence,
            "anisotropy": result.anisotropy,
            "lambda": result.lam,
            "iterations": result.iterations,
            "converged": result.converged,
            "seconds": round(result.seconds, 6),
            "tiles": result.tiles,
            "warnings": result.warnings,
        }
        self._planes.append(entry | ({"metrics": asdict(result.metrics)} if result.metrics else {}))
        self._clipped += clipped

    def psf_notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for channel in self._source.channels for note in channel.psf.notes))

    def warnings(self) -> tuple[str, ...]:
        found = list(self._source.series.warnings)
        for channel, choice in zip(self._source.channels, self.choices, strict=True):
            found += [self._heading(channel) + warning for warning in choice.warnings]
        found += self._plane_warnings()
        if self._clipped:
            found.append(
                f"{self._clipped:,} pixels were clipped to the range of {self._source.result_dtype}; "
                "leave out --dtype same to keep them"
            )
        return tuple(found)

    def choices_in_words(self) -> tuple[str, ...]:
        """One line for each channel, with the angle and the metrics of its middle plane."""
        lines = []
        for channel in self._source.channels:
            plane = next(plane for plane in self._planes if plane["index"] == channel.middle)
            parts = [
                f"lambda {plane['lambda']:.3g}",
                f"anisotropy {plane['anisotropy']:.2g}",
                f"direction {describe_direction(plane['direction'], plane['theta_deg'])}",
            ]
            if plane["tiles"] > 1:
                parts.append(f"in {plane['tiles']} tiles")
            if (isnr := plane.get("metrics", {}).get("isnr")) is not None:
                parts.append(f"ISNR {isnr:.2f} dB")
            lines.append(self._heading(channel) + ", ".join(parts))
        return tuple(lines)

    def report(self) -> dict[str, Any]:
        """Call it once the result is written."""
        recipe, result = self._task.recipe, self._task.outputs.result
        reference = {"reference": str(recipe.reference), "reference_sha256": recipe.reference_sha256}
        return {
            "version": __version__,
            "input": self._input,
            "output": {"name": result.name, "bytes": result.stat().st_size, "dtype": self._source.result_dtype.name},
            "settings": recipe.settings.as_config(),
            "psf_sha256": recipe.psf_sha256,
            **(reference if recipe.reference else {}),
            "channels": [
                {
                    "name": channel.name,
                    **_describe_model(choice.model),
                    "candidates": [_describe_model(one.model) | {"score": one.score} for one in choice.candidates],
                }
                for channel, choice in zip(self._source.channels, self.choices, strict=True)
            ],
            "planes": self._planes,
            "warnings": self.psf_notes() + self.warnings(),
        }

    def _heading(self, channel: Channel) -> str:
        if len(self._source.channels) == 1:
            return ""
        return f"channel {channel.number} ({channel.name}): " if channel.name else f"channel {channel.number}: "

    def _plane_warnings(self) -> list[str]:
        """Warnings that differ only in their figures are told once, as the first plane gave them."""
        kinds: dict[str, list[tuple[Index, str]]] = {}
        for plane in self._planes:
            for warning in plane["warnings"]:
                kinds.setdefault(_FIGURE.sub("", warning), []).append((plane["index"], warning))
        merged = []
        for (index, warning), *others in kinds.values():
            where = f"plane {describe_index(index)}" + (f" and {len(others)} more" if others else "")
            merged.append(f"{where}: {warning}" if len(self._planes) > 1 else warning)
        return merged


def recorded_choices(report: Report) -> list[Choice]:
    return [
        Choice(Model(channel["lambda"], channel["direction"], channel["anisotropy"]))
        for channel in report.content["channels"]
    ]


def _describe_model(model: Model) -> dict[str, Any]:
    return {"direction": model.direction, "anisotropy": model.anisotropy, "lambda": model.lam}


def _describe_input(task: Task, image: ImageFile) -> dict[str, Any]:
    series = image.series[task.series]
    return {
        "path": str(task.input),
        "relative_path": relative_to_report(task.input, task.outputs.report),
        "sha256": sha256(task.input),
        "shape": series.shape,
        "axes": series.axes,
        "dtype": series.dtype.name,
        "pixel_size_um": series.pixel_size_um,
        "banner_rows": series.banner_rows,
        "series": task.series,
        "series_count": len(image.series),
        "series_name": series.name,
        "ome": series.look.ome,
        "files": [member.name for member in image.files],
        "set_sha256": set_sha256(image.files),
    }
