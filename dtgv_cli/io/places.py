"""What a path means on its drive: whether two name the same file, and whether a file may be written there."""

import functools
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path

from dtgv_cli.io.images.suffixes import is_zarr

Identity = tuple[int, int] | str

_IS_WINDOWS = sys.platform == "win32"
# Windows reserves the names of devices with any suffix, and some characters. It drops a last dot or space.
_RESERVED_ON_WINDOWS = re.compile(
    r'^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[1-9¹²³]) *(\.|$)|[<>:"|?*\0-\x1f]|[. ]$', re.IGNORECASE
)


def identity(path: str | Path) -> Identity | None:
    """A key that is the same for every link to a file, symbolic or hard, or None if there is no such file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    # WebDAV and sshfs drives on Windows have no file numbers, and give 0.
    return (status.st_dev, status.st_ino) if status.st_ino else real_name(path)


def real_name(path: str | Path) -> str:
    return os.path.normcase(os.path.realpath(path))


def place_checker() -> Callable[[Path], str | None]:
    """A function that says why a file must not be written, if it must not. It looks at each folder only once."""

    @functools.cache
    def image_around(folder: Path) -> Path | None:
        if folder.suffix.lower() == ".zarr" or is_zarr(folder):
            return folder
        return None if folder.parent == folder else image_around(folder.parent)

    def objection(target: Path) -> str | None:
        folder = Path(os.path.realpath(target.parent))
        if image := image_around(folder):
            return f"{target} would lie inside the image {image}, which dtgv never changes"
        names = (part for part in target.parts if part not in (target.anchor, "..")) if _IS_WINDOWS else ()
        if reserved := next(filter(_RESERVED_ON_WINDOWS.search, names), None):
            return f"{target} cannot be written, since Windows does not allow the name {reserved!r}"
        return None

    return objection


def ignores_case(folder: Path) -> bool:
    """Whether `folder`, once it exists, takes a.tif for A.tif. That depends on the drive, and not on the system."""
    for place in (folder, *folder.parents):
        try:
            names = set(os.listdir(place))
        except OSError:
            continue
        if name := next((name for name in names if name.isascii() and name.swapcase() != name), None):
            return name.swapcase() not in names and os.path.lexists(place / name.swapcase())
        if os.path.ismount(place):
            break
    return True  # An empty drive does not tell, and this answer loses nothing.
