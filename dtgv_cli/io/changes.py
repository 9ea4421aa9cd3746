"""What has become of a result since dtgv wrote it.

A result appears whole, so one that differs from its report was either damaged, as by a copy that broke off, or
worked on by someone. Damage may be repaired by restoring again. Someone's work must not be lost to that.
"""

import json
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dtgv_cli.errors import InputError
from dtgv_cli.io.digests import LITTER
from dtgv_cli.io.images.ome_zarr.attributes import SOFTWARE_KEY, attributes_of, read_json

_METADATA = (".zgroup", ".zattrs", ".zarray", "zarr.json")
_OWN_ATTRIBUTES = {"multiscales", "omero", "ome", "version", SOFTWARE_KEY}
_CHUNK_KEY = re.compile(r"c|[0-9]+")
# A Blosc chunk states its own length in these bytes.
_BLOSC_LENGTH = slice(12, 16)
_METADATA_ERRORS = (OSError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
_MAX_ADDITIONS_NAMED = 3


@dataclass(frozen=True)
class Changes:
    added: tuple[str, ...] = ()
    """What an OME-Zarr result holds that dtgv did not write, such as labels/."""
    is_edited: bool = False
    """Whether what dtgv wrote has another size now, which damage does not explain."""
    is_damaged: bool = False

    @property
    def work_of_others(self) -> str:
        """What replacing the result would lose, in words that follow its name. It is empty if nothing would be."""
        if self.added:
            more = f" and {len(self.added) - _MAX_ADDITIONS_NAMED} more" * (len(self.added) > _MAX_ADDITIONS_NAMED)
            return f"holds {', '.join(self.added[:_MAX_ADDITIONS_NAMED])}{more}, which dtgv did not write"
        return "has been edited since dtgv wrote it" * self.is_edited


def find_changes(result: Path, written_bytes: int | None) -> Changes:
    """`written_bytes` is the size in its report, if there is one. A result that is not there raises an OSError."""
    added: list[str] = []
    if os.path.isdir(result):
        size = _zarr_bytes(result, added)
        is_whole = _zarr_is_whole
    else:
        size = os.stat(result).st_size
        is_whole = _tiff_is_whole
    if written_bytes in (None, size):
        return Changes(tuple(added))
    whole = is_whole(result)
    return Changes(tuple(added), is_edited=whole or size > (written_bytes or 0), is_damaged=not whole)


def _zarr_bytes(result: Path, added: list[str]) -> int:
    """The size of the files that dtgv wrote. The rest is appended to `added`."""
    try:
        attributes = attributes_of(result)
        levels = _levels(attributes)
    except _METADATA_ERRORS:
        attributes, levels = {}, [name for name in os.listdir(result) if name.isdecimal()]
    size = 0
    for entry in _entries(result):
        if entry.name in levels and entry.is_dir(follow_symlinks=False):
            size += sum(file.stat().st_size for file in _files_of_level(entry.path, entry.name, added))
        elif entry.name in _METADATA:
            size += entry.stat().st_size
        else:
            added.append(entry.name + "/" * entry.is_dir())
    added += [f"the attribute {key}" for key in attributes if key not in _OWN_ATTRIBUTES]
    return size


def _levels(attributes: dict[str, Any]) -> list[str]:
    return [level["path"] for level in attributes["multiscales"][0]["datasets"] if level["path"].isdecimal()]


def _entries(folder: str | Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as listing:
        return sorted((entry for entry in listing if not entry.name.startswith(LITTER)), key=lambda entry: entry.name)


def _files_of_level(folder: str | Path, name: str, added: list[str]) -> Iterator[os.DirEntry[str]]:
    for entry in _entries(folder):
        if not (_CHUNK_KEY.fullmatch(entry.name) or entry.name in _METADATA):
            added.append(f"{name}/{entry.name}")
        elif entry.is_dir(follow_symlinks=False):
            yield from _files_of_level(entry.path, f"{name}/{entry.name}", added)
        else:
            yield entry


def _zarr_is_whole(result: Path) -> bool:
    """Whether every chunk is there and complete. dtgv stores blank chunks too, and compresses all with Blosc."""
    try:
        for level in _levels(attributes_of(result)):
            array = read_json(result / level / ".zarray") or read_json(result / level / "zarr.json")
            if not array:
                return False
            sides = array.get("chunks") or array["chunk_grid"]["configuration"]["chunk_shape"]
            expected = math.prod(-(-size // side) for size, side in zip(array["shape"], sides, strict=True))
            chunks = (file for file in _files_of_level(result / level, level, []) if file.name not in _METADATA)
            if sum(map(_chunk_is_whole, chunks)) < expected:
                return False
    except (OSError, json.JSONDecodeError):
        return False
    except _METADATA_ERRORS:
        pass  # It is described in some other way now, so someone has worked on it.
    return True


def _chunk_is_whole(chunk: os.DirEntry[str]) -> bool:
    with open(chunk, "rb") as file:
        return 0 < int.from_bytes(file.read(_BLOSC_LENGTH.stop)[_BLOSC_LENGTH], "little") <= chunk.stat().st_size


def _tiff_is_whole(result: Path) -> bool:
    """Whether every page, with its directory, lies within the file."""
    from tifffile import TiffFile

    from dtgv_cli.io.images.failures import reading

    try:
        with reading(result), TiffFile(result) as tiff:
            file, layout, pages = tiff.filehandle, tiff.tiff, list(tiff.pages)
            ends = (sum(strip) for page in pages for strip in zip(page.dataoffsets, page.databytecounts, strict=True))
            file.seek(tiff.pages.next_page_offset or 0)
            return file.read(layout.offsetsize) == bytes(layout.offsetsize) and max(ends) <= file.size
    except InputError:
        return False
