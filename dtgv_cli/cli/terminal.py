"""Lines for the user. Messages go through `log` to standard error, and a command's answer through `echo`."""

import logging
import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import click

from dtgv_cli.common.notices import Notice
from dtgv_cli.report.wording import printable

log = logging.getLogger("dtgv")
# The level of a line that -q keeps, and that is neither a warning nor an error.
ALWAYS = logging.WARNING + 1
_PREFIXES = {logging.WARNING: "warning: ", logging.ERROR: "error: "}


def echo(line: str) -> None:
    """Write one line to standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(_for_reading(line).encode(encoding, "backslashreplace").decode(encoding))


def warn(notice: Notice, label: str = "") -> None:
    """The level ends the line, as a compiler's kind of warning does. A terminal shows a doubt in bold yellow."""
    heading = f"{label}: " if label else ""
    log.warning("%s%s [%s]", heading, notice.text, notice.level, extra={"stands_out": notice.is_doubt})


@contextmanager
def logging_to_terminal() -> Iterator[None]:
    handler, level = _Lines(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        lines = [_PREFIXES.get(record.levelno, "") + message] if message else []
        if record.exc_info:
            lines += "".join(traceback.format_exception(*record.exc_info)).splitlines()
        # A log on a full disk, or a terminal that was closed, must not end a night's work.
        with suppress(OSError), _above_progress_bar():
            for line in map(_for_reading, lines):
                if getattr(record, "stands_out", False) and sys.stderr.isatty() and not os.environ.get("NO_COLOR"):
                    click.secho(line, err=True, fg="yellow", bold=True)
                else:
                    sys.stderr.write(line + "\n")
            sys.stderr.flush()


def _above_progress_bar() -> AbstractContextManager[object]:
    if "tqdm" not in sys.modules or not sys.stderr.isatty():
        return nullcontext()
    return sys.modules["tqdm"].tqdm.external_write_mode(file=sys.stderr)


def _for_reading(line: str) -> str:
    """Paths are absolute, for workers elsewhere. Those below the working folder are shown as a user types them."""
    with suppress(OSError):
        line = re.sub(rf"(?<!\S){re.escape(os.getcwd() + os.sep)}(?=\S)", "", line)
    return printable(line)
