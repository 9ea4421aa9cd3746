"""Warnings, each with a code that programs can rely on while its wording changes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Notice:
    code: str
    """docs/report-format.md lists them."""
    text: str
    """It names the cause and the remedy."""

    def about(self, heading: str) -> "Notice":
        return Notice(self.code, heading + self.text)
