"""The `dtgv` command: finds the subcommand, and turns every failure into one line and an exit status."""

import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from dtgv_cli.cli.interrupts import Interrupted, raising_on_signals
from dtgv_cli.cli.terminal import log, logging_to_terminal
from dtgv_cli.errors import DtgvError, SettingError
from dtgv_cli.version import __version__

_COMMANDS = ("check", "restore", "direction", "simulate", "psf", "report")
# dtgv runs its own threads. These libraries would each start one more per core of the machine, in every job.
_LIBRARY_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


class _Dtgv(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return importlib.import_module(f"dtgv_cli.cli.{cmd_name}").command if cmd_name in _COMMANDS else None

    def main(self, args: Sequence[str] | None = None, *_: Any, **__: Any) -> NoReturn:
        os.environ.update(dict.fromkeys(_LIBRARY_THREADS, "1"))
        # A notebook names a backend of its own, and Matplotlib does not start if that is missing. We need none.
        os.environ.pop("MPLBACKEND", None)
        # The libraries make some 100,000 lasting objects. Searching them for cycles, as they come and at the exit, is a
        # tenth of the time of a small image.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
        with logging_to_terminal(), raising_on_signals():
            try:
                status = super().main(args, "dtgv", standalone_mode=False)
            except (Exception, Interrupted) as error:
                status = _explain(error)
        sys.exit(status or 0)


def _explain(error: BaseException) -> int:
    """Tell the user what went wrong, and return the exit status."""
    match error:
        case Interrupted():
            log.error("interrupted")
            return 128 + error.signal_number
        case click.exceptions.NoArgsIsHelpError():
            error.show()
            return error.exit_code
        case click.ClickException():
            context = getattr(error, "ctx", None)
            log.error("%s (see `%s --help`)", error.format_message(), context.command_path if context else "dtgv")
            return error.exit_code
        case DtgvError():
            log.error("%s", error)
        case MemoryError():
            log.error("out of memory; ask for more, or give a smaller image")
        case _:
            log.error("unexpected %s: %s; run again with -v, and report it", type(error).__name__, error)
    log.debug("", exc_info=error)
    return 2 if isinstance(error, SettingError) else 1


@click.group(cls=_Dtgv, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="dtgv", message="%(prog)s %(version)s")
def main() -> None:
    """Deconvolve and denoise microscope images and z-stacks.

    \b
    Examples:
      dtgv check stack.czi --plot strengths.png
      dtgv restore stack.czi --psf auto --preview
      dtgv restore in.tif --psf gauss:2 --preview
      dtgv restore night/ --psf bead.tif -o restored/
      dtgv report restored/ --html night.html

    \b
    For completion with the Tab key, put this in ~/.bashrc (for zsh, write zsh_source in ~/.zshrc):
      eval "$(_DTGV_COMPLETE=bash_source dtgv)"
    """
