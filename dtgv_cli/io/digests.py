"""SHA-256 of files, by which a later run knows its inputs again."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from dtgv_cli.errors import InputError

_BLOCK_BYTES = 2**20


def sha256(*paths: Path) -> str:
    """Of the files' bytes, end to end."""
    try:
        versions = tuple((s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(Path.stat, paths))
        return _sha256_once(paths, versions)
    except OSError as error:
        name = error.filename or paths[0]
        raise InputError(f"{name}: cannot be read ({error.strerror}); check its name and permissions") from None


def set_sha256(members: Sequence[Path]) -> str | None:
    """Of a whole multi-file OME set. None for a file that stands alone."""
    return sha256(*members) if len(members) > 1 else None


@lru_cache(maxsize=8)
def _sha256_once(paths: tuple[Path, ...], versions: object) -> str:
    """A file of a hundred series is asked for a hundred times. `versions` tells when it has been rewritten."""
    digest = hashlib.sha256()
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path}: is not a regular file; give an image file")
        with path.open("rb", buffering=0) as file:
            while block := file.read(_BLOCK_BYTES):
                digest.update(block)
    return digest.hexdigest()
