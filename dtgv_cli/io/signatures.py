"""The marks by which dtgv knows a result or a preview as its own when no report says so."""

import os
import struct
import zlib
from pathlib import Path

from dtgv_cli.version import __version__

RESULT_SOFTWARE = f"dtgv {__version__} restore"
_PNG_SOFTWARE = b"tEXtSoftware\0dtgv restore"
# A chunk is its length, its type of four letters, its data and a checksum.
_PNG_MARK = struct.pack(">I", len(_PNG_SOFTWARE) - 4) + _PNG_SOFTWARE + struct.pack(">I", zlib.crc32(_PNG_SOFTWARE))
# The signature and the IHDR chunk, which must come first.
_PNG_HEADER_BYTES = 33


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


def mark_as_preview(path: Path) -> None:
    picture = path.read_bytes()
    path.write_bytes(picture[:_PNG_HEADER_BYTES] + _PNG_MARK + picture[_PNG_HEADER_BYTES:])


def is_preview(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    try:
        with path.open("rb") as file:
            return file.read(_PNG_HEADER_BYTES + len(_PNG_MARK)).endswith(_PNG_MARK)
    except OSError:
        return False
