"""Warnings, each with a code that programs can rely on while its wording changes, and a level by which to rank it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

DOUBT = "doubt"
"""The result may be wrong."""
NOTE = "note"
"""Something was assumed or mended, and the result can be used."""

# Every code has its line here, and in docs/report-format.md.
LEVELS = {
    "input-file": NOTE,
    "output-format": NOTE,
    "other-result": NOTE,
    "clipped": DOUBT,
    "plane-by-plane": NOTE,
    "unknown-voxel": NOTE,
    "idle-setting": NOTE,
    "other-channel": DOUBT,
    "other-voxel": DOUBT,
    "other-gain": DOUBT,
    "psf-note": NOTE,
    "psf-too-wide": DOUBT,
    "psf-mirrored": DOUBT,
    "psf-misfit": DOUBT,
    "camera-offset": DOUBT,
    "background-too-high": DOUBT,
    "stripes": DOUBT,
    "stripes-removed": NOTE,
    "hidden-noise": DOUBT,
    "guessed-error": DOUBT,
    "not-finite": NOTE,
    "hot-pixels": NOTE,
    "no-data": NOTE,
    "saturated": DOUBT,
    "negative": NOTE,
    "wrapped": DOUBT,
    "chromatic-misfit": DOUBT,
    "chromatic-field": DOUBT,
    "chromatic-plane": NOTE,
    "row-offset": NOTE,
    "stray-margin": NOTE,
    "planes-moved": NOTE,
    "planes-left-out": NOTE,
    "single-plane": NOTE,
    "still-skewed": DOUBT,
    "only-noise": DOUBT,
    "no-noise": DOUBT,
    "not-converged": DOUBT,
}


@dataclass(frozen=True)
class Notice:
    code: str
    text: str
    """It names the cause and the remedy."""
    level: str = ""
    """That of its code, unless it is given. A code from a later release counts as a doubt."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", self.level or LEVELS.get(self.code, DOUBT))

    @property
    def is_doubt(self) -> bool:
        return self.level == DOUBT

    def about(self, heading: str) -> "Notice":
        return replace(self, text=heading + self.text)


def ranked(notices: Iterable[Notice]) -> list[Notice]:
    """Doubts come first. Within a level the order stays."""
    return sorted(notices, key=lambda notice: not notice.is_doubt)


def as_fields(notices: Iterable[Notice]) -> dict[str, Any]:
    """The three parallel fields in which a report and a Result hold their warnings."""
    rows = [(notice.text, notice.code, notice.level) for notice in notices]
    names = "warnings", "warning_codes", "warning_levels"
    return {name: tuple(row[column] for row in rows) for column, name in enumerate(names)}
