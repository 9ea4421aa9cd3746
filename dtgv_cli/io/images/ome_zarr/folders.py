"""The files of a Zarr hierarchy, on a drive or in a zip archive."""

import os
import struct
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Self

from dtgv_cli.io.images.failures import Unreadable, damaged
from dtgv_cli.io.images.suffixes import ZARR_FILES

# A zip member's own header ends with the lengths of the two fields that lie between it and the data.
_LOCAL_HEADER = struct.Struct("<4s22xHH")


@dataclass(frozen=True)
class Folder:
    path: Path

    def __truediv__(self, relative: str) -> Self:
        parts = PurePosixPath(relative.replace("\\", "/"))
        if parts.is_absolute() or ".." in parts.parts or ":" in relative:
            raise Unreadable(f"points outside its own folder, to {relative!r}; export it again as one folder")
        return replace(self, path=self.path / parts)

    def size(self, name: str) -> int | None:
        """A file's size in bytes, or None if there is no such file."""
        return os.path.getsize(self.path / name) if os.path.isfile(self.path / name) else None

    def read(self, name: str, start: int = 0, stop: int | None = None) -> bytes:
        with open(self.path / name, "rb") as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)

    def names(self) -> Iterator[str]:
        with os.scandir(self.path) as entries:
            yield from (entry.name for entry in entries)

    def stored_sizes(self) -> Iterator[int]:
        """The room that each file below it takes."""
        return (os.path.getsize(os.path.join(top, name)) for top, _, names in os.walk(self.path) for name in names)


@dataclass(frozen=True)
class _ZippedFolder(Folder):
    """`path` lies within the archive."""

    archive: zipfile.ZipFile
    members: dict[Path, dict[str, zipfile.ZipInfo | None]]
    """What each folder holds. None stands for a folder."""

    def size(self, name: str) -> int | None:
        member = self._member(name)
        return None if member is None else member.file_size

    def read(self, name: str, start: int = 0, stop: int | None = None) -> bytes:
        member = self._member(name)
        assert member is not None
        length = min(member.file_size, member.file_size if stop is None else stop) - start
        if member.compress_type != zipfile.ZIP_STORED or length == member.file_size:
            with self.archive.open(member) as file:
                file.seek(start)
                return file.read(length)
        # To reach one chunk of a shard, zipfile would read all that lies before it.
        with open(str(self.archive.filename), "rb") as file:
            file.seek(member.header_offset)
            mark, *fields = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
            if mark != b"PK\3\4":
                raise damaged(f"{member.filename} is not where its list says")
            file.seek(sum(fields) + start, os.SEEK_CUR)
            return file.read(max(length, 0))

    def names(self) -> Iterator[str]:
        return iter(self.members.get(self.path, ()))

    def stored_sizes(self) -> Iterator[int]:
        for name, member in self.members.get(self.path, {}).items():
            yield from replace(self, path=self.path / name).stored_sizes() if member is None else [member.compress_size]

    def _member(self, name: str) -> zipfile.ZipInfo | None:
        path = self.path / name
        return self.members.get(path.parent, {}).get(path.name)


def open_folder(path: Path, resources: ExitStack) -> Folder:
    """The top of the hierarchy. In an archive that is the outermost folder with Zarr's metadata."""
    if path.is_dir():
        return Folder(path)
    try:
        archive = resources.enter_context(zipfile.ZipFile(path))
    except zipfile.BadZipFile:
        raise damaged("its list of files is missing") from None
    members: dict[Path, dict[str, zipfile.ZipInfo | None]] = defaultdict(dict)
    for member in archive.infolist():
        if member.flag_bits & 1:
            raise Unreadable("is a zip archive with a password; unzip it")
        # Windows PowerShell writes backslashes.
        name = member.filename.replace("\\", "/")
        if not name.endswith("/"):
            inner = Path(name.lstrip("/"))
            members[inner.parent][inner.name] = member
    for folder in list(members):
        for inner in (folder, *folder.parents)[:-1]:
            members[inner.parent][inner.name] = None
    groups = {folder for folder, held in members.items() if not held.keys().isdisjoint(ZARR_FILES)}
    tops = [folder for folder in groups if groups.isdisjoint(folder.parents)]
    if len(tops) != 1:
        held = f"{len(tops)} Zarr folders" if tops else "no OME-Zarr"
        raise Unreadable(f"is a zip archive that holds {held}; unzip it, and give what is inside")
    return _ZippedFolder(tops[0], archive, dict(members))
