"""How reading fails: one line with the file, the cause and the remedy, and no noise from the libraries."""

import errno
import logging
import math
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import NoneType

from dtgv_cli.common.limits import MAX_COMPRESSION_RATIO, MAX_PLANE_PIXELS, MAX_PLANES
from dtgv_cli.errors import InputError

EXPORT_AS_TIFF = "export it as a grey or RGB TIFF"
LOSSY_WARNING = "it is JPEG-compressed, so its noise is not Poisson and block edges may sharpen; prefer the raw data"
ONE_BIT_WARNING = "it has one bit per pixel, so it is a mask or a drawing, and holds no counts; use the raw data"
NOT_COUNTS_WARNINGS = (LOSSY_WARNING, ONE_BIT_WARNING)
"""These put a result in doubt. A reader's other warnings are notes."""
_MAX_CAUSE_CHARACTERS = 160
_REPORT_IT = "run again with -v, and report it"
# A program's mistake raises these as readily as a file that is not what its format describes.
_ERRORS_OF_PROGRAM_OR_FILE = (ArithmeticError, AssertionError, AttributeError, LookupError, NameError, TypeError)
_TYPES_FROM_A_FILE = (NoneType, bool, int, float, str, bytes, list, tuple, dict)
# A blank image can shrink to almost nothing, and below this size a false header does no harm.
_MAX_UNCHECKED_BYTES = 2**26

for _library in ("tifffile", "imagecodecs", "liffile", "PIL"):
    logging.getLogger(_library).addHandler(logging.NullHandler())
    logging.getLogger(_library).propagate = False


class Unreadable(Exception):
    """A reader's refusal, as "cause; remedy". `reading` adds the file's name."""


def damaged(detail: str) -> Unreadable:
    return Unreadable(f"is truncated or damaged ({detail}); copy or export it again")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file, which can be anything, into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: {_explain(error)}") from error


def left_out_because(error: Exception) -> str:
    """Why one image of several is left out."""
    if _is_own_fault(error):
        raise error
    return str(error) if isinstance(error, Unreadable) else f"has metadata that dtgv cannot follow ({_cause(error)})"


def check_size(plane_shape: tuple[int, ...], plane_count: int) -> None:
    if min(*plane_shape, plane_count) < 1:
        raise damaged("its header gives it no pixels")
    if math.prod(plane_shape) > MAX_PLANE_PIXELS:
        raise Unreadable(
            f"claims planes of {plane_shape[1]}×{plane_shape[0]} pixels, and the limit is {MAX_PLANE_PIXELS:,} pixels; "
            "unless it is damaged, split it"
        )
    if plane_count > MAX_PLANES:
        raise Unreadable(
            f"claims {plane_count:,} planes, and the limit is {MAX_PLANES:,}; unless it is damaged, split it"
        )


def check_compression_ratio(decoded_bytes: int, stored_bytes: int) -> None:
    if decoded_bytes > max(stored_bytes * MAX_COMPRESSION_RATIO, _MAX_UNCHECKED_BYTES):
        raise damaged(f"its header claims {decoded_bytes:,} bytes of pixels from {stored_bytes:,} stored")


def _explain(error: Exception) -> str:
    match error:
        case Unreadable():
            return str(error)
        case FileNotFoundError():
            return "there is no such file; check the name"
        case PermissionError():
            return "may not be read; check its permissions"
        case MemoryError():
            return "does not fit in memory; unless it is damaged, split it or ask for more memory"
        case OSError(errno=int(code)) if code != errno.EINVAL:
            return f"could not be read from its drive ({error.strerror}); check the drive, and try again"
    named = f"{type(error).__name__}: {_cause(error)}"
    if _is_own_fault(error):
        return f"unexpected {named}; the fault is in dtgv or its libraries, not in the file; {_REPORT_IT}"
    if isinstance(error, _ERRORS_OF_PROGRAM_OR_FILE):
        return (
            f"could not be read ({named}); if other programs open it, the fault is dtgv's, so {_REPORT_IT}; "
            "if not, copy or export it again"
        )
    return f"cannot be decoded ({_cause(error)}); it may be truncated or damaged, so copy or export it again"


def _cause(error: Exception) -> str:
    return "".join(c if c.isprintable() else " " for c in str(error) or type(error).__name__)[:_MAX_CAUSE_CHARACTERS]


def _is_own_fault(error: Exception) -> bool:
    """Whether no content of a file can raise this: a name, an attribute or an argument that does not exist."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    is_raised_here = next((name for name in modules[::-1] if name != "enum"), "").startswith("dtgv_cli.")
    match error:
        case ImportError():
            return True
        case NameError():
            return is_raised_here
        case AttributeError():
            return is_raised_here and not isinstance(error.obj, _TYPES_FROM_A_FILE)
        case TypeError():
            return is_raised_here and bool(re.search("(keyword|positional|required) argument", str(error)))
    return False
