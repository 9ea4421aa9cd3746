"""What the files that come from an input are called."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from dtgv_cli.io.atomic import remove_leftovers
from dtgv_cli.io.images.suffixes import IMAGE_SUFFIXES

_OWN_NAME = re.compile(r"\.dtgv(\.ome)?\.(tif|png|json)$", re.IGNORECASE)
_TIFF_ENDING = re.compile(r"(\.ome)?\.tiff?$", re.IGNORECASE)


@dataclass(frozen=True)
class Outputs:
    """The result is `stem` + `tag` + `ending` in `folder`, as in cell + .dtgv + .ome.tif."""

    folder: Path
    stem: str
    tag: str
    ending: str

    @property
    def result(self) -> Path:
        return self._named(self.ending)

    @property
    def report(self) -> Path:
        return self._named(".json")

    @property
    def preview(self) -> Path:
        return self._named(".png")

    @property
    def is_ome(self) -> bool:
        return self.ending.lower().startswith(".ome")

    def of_series(self, series: int, count: int) -> "Outputs":
        return self if count == 1 else Outputs(self.folder, f"{self.stem}.series{series}", self.tag, self.ending)

    def remove_leftovers(self) -> None:
        for path in (self.result, self.report, self.preview):
            remove_leftovers(path)

    def _named(self, ending: str) -> Path:
        return self.folder / (self.stem + self.tag + ending)


def outputs_for(input_name: str, folder: Path) -> Outputs:
    stem, suffix = os.path.splitext(input_name)
    if suffix.lower() not in IMAGE_SUFFIXES:
        return Outputs(folder, input_name, ".dtgv", ".tif")
    if stem.lower().endswith(".ome"):
        return Outputs(folder, stem[: -len(".ome")], ".dtgv", ".ome.tif")
    return Outputs(folder, stem, ".dtgv", ".tif")


def outputs_named(result: Path) -> Outputs | None:
    """None unless `result` is a TIFF's name."""
    ending = _TIFF_ENDING.search(result.name)
    return Outputs(result.parent, result.name[: ending.start()], "", ending[0]) if ending else None


def has_own_name(name: str) -> bool:
    return _OWN_NAME.search(name) is not None
