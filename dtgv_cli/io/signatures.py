"""The marks by which dtgv knows a result or a preview as its own when no report says so."""

import os
from pathlib import Path

from dtgv_cli.version import __version__

RESULT_SOFTWARE = f"dtgv {__version__} restore"
_PNG_SOFTWARE = b"tEXtSoftware\0dtgv"
_PNG_HEADER_BYTES = 1024


def is_result(path: Path) -> bool:
    """Whether `dtgv restore`, of any version, wrote this TIFF."""
    from tifffile import TiffFile

    from dtgv_cli.io.images.failures import reading

    if not os.path.isfile(path):
        return False
    try:
        with reading(path), TiffFile(path) as tiff:
            words = tiff.pages.first.software.split()
    except ValueError:
        return False
    return words[::2] == RESULT_SOFTWARE.split()[::2]


def is_preview(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    try:
        with path.open("rb") as file:
            return _PNG_SOFTWARE in file.read(_PNG_HEADER_BYTES)
    except OSError:
        return False
