"""Checksums of files and folders, by which a later run knows its inputs again.

A checksum reads every byte. A stamp reads only names, sizes and times, and shows that nothing has been touched since.
"""

import hashlib
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from dtgv_cli.errors import InputError

_BLOCK_BYTES = 2**20
# A file up to this size is read again whatever its stamp says. That is cheap, and some disks keep only coarse times.
_MAX_REREAD_BYTES = 2**22
_MAX_BYTES_READ_FOR_A_CROP = 2**26
# A file browser leaves files with these names in a folder that it has shown.
LITTER = (".DS_Store", "._", "Thumbs.db", "desktop.ini")
# A plate is asked about once for each of its images, so the stamp of a folder of this many files is cached.
_MIN_FILES_FOR_CACHING = 1000
# A cached stamp is used for this multiple of the time that it took.
_STAMP_LIFE_FACTOR = 50
_recent_stamps: dict[tuple[Path, ...], tuple[str, float]] = {}


def sha256(*paths: Path) -> str:
    """The checksum of the files' bytes, end to end. A folder counts as the list of its files' checksums and names."""
    return _sha256_once(paths, stamp(*paths))


def set_sha256(members: Sequence[Path]) -> str | None:
    """The checksum of a whole multi-file OME set or sequence, or None for a file that stands alone."""
    return sha256(*members) if len(members) > 1 else None


def stamp(*paths: Path) -> str:
    """A digest of names, sizes and times. No program can set back the time of a status change, which Windows lacks."""
    digest, count, began = hashlib.sha256(), 0, time.monotonic()
    for path in paths:
        with _reading(path):
            for name, file in _files(path):
                status, count = os.stat(file), count + 1
                digest.update(repr((name, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
    found, now = digest.hexdigest()[:32], time.monotonic()
    _recent_stamps.pop(paths, None)
    if count >= _MIN_FILES_FOR_CACHING:
        _recent_stamps[paths] = found, now + _STAMP_LIFE_FACTOR * (now - began)
    return found


def total_bytes(path: Path) -> int:
    """The size of a file, or of all the files in a folder. It may raise an OSError."""
    return sum(os.stat(file).st_size for _, file in _files(path))


def describe(path: Path, members: Sequence[Path], *, is_crop: bool = False) -> dict[str, Any]:
    """The fields of a report by which `is_unchanged` knows an input, and the set of files that it leads.

    A large input is known by its stamp alone if only a crop of it is read.
    """
    with _reading(path):
        if is_crop and sum(map(total_bytes, members)) > _MAX_BYTES_READ_FOR_A_CROP:
            return {"stamp": stamp(*members), "sha256": "", "set_sha256": None}
    return {"stamp": stamp(*members), "sha256": sha256(path), "set_sha256": set_sha256(members)}


def is_unchanged(
    recorded: Mapping[str, Any], path: Path, members: Sequence[Path] | None = None, *, afresh: bool = False
) -> bool:
    """Whether the input holds what a report's `input` says. Without `members`, they are those that it names.

    Unless asked `afresh`, the answer for a folder of many files may be that of a short while ago.
    """
    if members is None:
        is_set = recorded.get("set_sha256") or (not recorded["sha256"] and len(recorded["files"]) > 1)
        members = [path.with_name(name) for name in recorded["files"]] if is_set else [path]
    # An empty file adds no bytes to the checksum of its set.
    if recorded.get("set_sha256") and len(recorded.get("files", members)) != len(members):
        return False
    with _reading(path):
        is_small = path.is_file() and path.stat().st_size * len(members) <= _MAX_REREAD_BYTES
    now, good_until = _recent_stamps.get(tuple(members), ("", 0.0))
    if afresh or not now or time.monotonic() > good_until:
        now = stamp(*members)
    if not recorded["sha256"] or (not is_small and recorded.get("stamp") == now):
        return recorded.get("stamp") == now
    own = _sha256_once((path,), now) if len(members) == 1 else sha256(path)
    return recorded["sha256"] == own and recorded.get("set_sha256") == set_sha256(members)


@lru_cache(maxsize=8)
def _sha256_once(paths: tuple[Path, ...], version: str) -> str:
    """A file of a hundred series is asked for a hundred times. `version` tells when it has been rewritten."""
    digest = hashlib.sha256()
    for path in paths:
        with _reading(path):
            if path.is_dir():
                for name, file in _files(path):
                    own = _add_file(hashlib.sha256(), file).hexdigest()
                    digest.update(os.fsencode(f"{own}  {name}\n"))
            else:
                _add_file(digest, str(path))
    return digest.hexdigest()


def _add_file(digest: Any, path: str) -> Any:
    if not os.path.isfile(path):
        raise InputError(f"{path}: is not a regular file; give an image file")
    with open(path, "rb", buffering=0) as file:
        while block := file.read(_BLOCK_BYTES):
            digest.update(block)
    return digest


def _files(path: str | Path, name: str = "") -> Iterator[tuple[str, str]]:
    """Each file's name below the top, and its path, in the order of the names within each folder."""
    if not os.path.isdir(path):
        yield name, str(path)
        return
    with os.scandir(path) as listing:
        entries = sorted((entry for entry in listing if not entry.name.startswith(LITTER)), key=lambda e: e.name)
    for entry in entries:
        if entry.is_dir():
            yield from _files(entry.path, f"{name}{entry.name}/")
        else:
            yield name + entry.name, entry.path


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        name = error.filename or path
        raise InputError(f"{name}: cannot be read ({error.strerror}); check its name and permissions") from None
