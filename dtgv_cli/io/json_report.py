"""The JSON report beside every result, and the note that a failed input leaves. See docs/report-format.md."""

import hashlib
import json
import math
import os
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path
from typing import Any

from dtgv_cli.common.notices import DOUBT, NOTE, Notice
from dtgv_cli.errors import InputError
from dtgv_cli.io.atomic import Claim, atomic_write

SCHEMA = 1
FAILURE_PREFIX = ".dtgv-failed-"
_REPORT_START = b'"schema"'
_START_BYTES = 1024
# These are white space, byte order marks, and the zeros of UTF-16.
_BEFORE_THE_BRACE = b" \t\r\n\xef\xbb\xbf\xff\xfe\x00"
_NUMBER, _NUMBER_OR_NULL = (int, float), (int, float, type(None))
# What a reader may rely on. A list gives the form of each of its items.
_FORM: dict[str, Any] = {
    "version": str,
    "input": {
        "path": str,
        "relative_path": str,
        "sha256": str,
        "shape": [int],
        "axes": str,
        "dtype": str,
        "series": int,
        "series_count": int,
        "files": [str],
    },
    "output": {"name": str, "bytes": int},
    "settings": dict,
    "channels": [{"name": str, "lambda": _NUMBER, "direction": str, "anisotropy": _NUMBER}],
    "planes": [
        {
            "index": dict,
            "channel": int,
            "direction": str,
            "theta_deg": _NUMBER_OR_NULL,
            "coherence": _NUMBER_OR_NULL,
            "anisotropy": _NUMBER,
            "lambda": _NUMBER,
            "iterations": int,
            "converged": bool,
            "seconds": _NUMBER,
        }
    ],
    "warnings": [str],
}


class NotAReport(InputError):
    """Some other program's file, which a search through a folder passes over."""


class DamagedReport(InputError):
    """A report of ours that was cut short or edited."""


@dataclass(frozen=True)
class Report:
    path: Path
    content: dict[str, Any]

    @property
    def is_of_0_1_0(self) -> bool:
        return "dims" not in self.content

    @property
    def predates_coma(self) -> bool:
        """Its `aberration: auto` then meant what `spherical` does now."""
        return "align" not in self.content["settings"]

    @property
    def is_volume_of_0_2_0(self) -> bool:
        return self.content.get("dims") == 3 and "penalty" not in self.content["settings"]

    @property
    def notices(self) -> list[Notice]:
        """Before 0.4.0 a warning had no level, and gets that of its code. One that has no code either is a doubt."""
        codes, levels = (
            chain(map(str, found) if isinstance(found := self.content.get(key), list) else (), repeat(""))
            for key in ("warning_codes", "warning_levels")
        )
        return [
            Notice(code, text, level if level in (DOUBT, NOTE) else "")
            for text, code, level in zip(self.content["warnings"], codes, levels, strict=False)
        ]

    @property
    def crop(self) -> dict[str, range]:
        """The result's range in the input, along each axis that was cut."""
        with suppress(AttributeError, TypeError):
            return {axis: range(*ends[:2]) for axis, ends in self.content.get("crop", {}).items()}
        return {}

    @property
    def error_bytes(self) -> int | None:
        """The size of the result's standard error, if that was computed."""
        entry = self.content.get("error_output")
        size = entry.get("bytes") if isinstance(entry, dict) else None
        return size if isinstance(size, int) else None

    @property
    def result_path(self) -> Path:
        return self.path.parent / os.path.basename(self.content["output"]["name"])

    @property
    def input_path(self) -> Path:
        """Where the input is now: it may have moved along with the report, or stayed. It may also be gone."""
        recorded = self.content["input"]
        moved_along = Path(os.path.normpath(self.path.parent.resolve() / recorded["relative_path"]))
        return moved_along if os.path.exists(moved_along) else Path(recorded["path"])


def relative_to_report(path: Path, report_path: Path) -> str:
    """The `relative_path` that `Report.input_path` follows."""
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, report_path.parent.resolve())).as_posix()
    except ValueError:  # On another drive.
        return path.as_posix()


def write_report(path: Path, content: dict[str, Any], claim: Claim | None = None) -> None:
    text = json.dumps(strict({"schema": SCHEMA} | content), indent=1, ensure_ascii=False, allow_nan=False)
    with claim.writing(path) if claim else atomic_write(path) as temporary:
        # A name that is not valid Unicode comes out as JSON's own \udcxx escapes.
        temporary.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def read_report(path: Path) -> Report:
    """Raises NotAReport for a foreign file, and another InputError for a report that cannot be used."""
    foreign = NotAReport(f"{path}: is not a report of dtgv; give the .json file beside a result")
    try:
        if path.exists() and not path.is_file():
            raise foreign
        with path.open("rb") as file:
            text = file.read(_START_BYTES)
            # An image that was given in its place may be too large to read.
            text += file.read() if text.lstrip(_BEFORE_THE_BRACE).startswith(b"{") else b""
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its name and permissions") from None
    remedy = "restore its image again with --overwrite"
    try:
        content = json.loads(text, parse_constant=lambda _: None)
    except (ValueError, RecursionError):
        if _REPORT_START in text[:32] and path.name.endswith(".dtgv.json"):
            raise DamagedReport(f"{path}: is truncated or damaged; {remedy}") from None
        raise foreign from None
    if not isinstance(content, dict) or not content.keys() >= {"schema", "input", "settings", "planes"}:
        raise foreign
    if content["schema"] != SCHEMA:
        raise InputError(f"{path}: has schema {content['schema']}, and this dtgv reads {SCHEMA}; update dtgv")
    if (field := _first_misfit(content, _FORM)) is not None:
        raise DamagedReport(f"{path}: its field {field.lstrip('.')} is missing or damaged; {remedy}")
    return Report(path, content)


def write_failure(report_path: Path, input_path: Path, message: str) -> None:
    """Say why there is no report at `report_path`, if its folder can be written."""
    content = {"input": relative_to_report(input_path, report_path), "error": message}
    with suppress(InputError), atomic_write(_failure_path(report_path)) as temporary:
        temporary.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def remove_failure(report_path: Path) -> None:
    with suppress(OSError):
        _failure_path(report_path).unlink()


def read_failure(path: Path) -> str | None:
    """The error in a note. None once its input has been taken out of its folder."""
    try:
        content = json.loads(path.read_bytes())
        input_path = Path(os.path.normpath(path.parent.resolve() / content["input"]))
        return None if input_path.parent.is_dir() and not os.path.lexists(input_path) else str(content["error"])
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return f"{path}: tells of a failed input, and cannot be read; run `dtgv restore` again to see the error"


def _failure_path(report_path: Path) -> Path:
    return report_path.with_name(f"{FAILURE_PREFIX}{hashlib.sha256(os.fsencode(report_path.name)).hexdigest()[:16]}")


def _first_misfit(value: Any, form: Any) -> str | None:
    """The dotted name, below `value`, of the first field that does not have its form."""
    if isinstance(form, dict):
        if not isinstance(value, dict):
            return ""
        for key, inner in form.items():
            if (below := _first_misfit(value.get(key, ...), inner)) is not None:
                return f".{key}{below}"
        return None
    if isinstance(form, list):
        if not isinstance(value, list):
            return ""
        return next((below for item in value if (below := _first_misfit(item, form[0])) is not None), None)
    return None if isinstance(value, form) else ""


def strict(value: Any) -> Any:
    """Plain Python values, with null for NaN and infinity, which JSON does not have."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    plain = value.item() if hasattr(value, "item") else value
    return None if isinstance(plain, float) and not math.isfinite(plain) else plain
