"""Telling files apart, whatever names and links lead to them."""

import os
from pathlib import Path

Identity = tuple[int, int]


def absolute(path: str | Path) -> Path:
    """The last name is kept even if it is a link, so that a result lands beside the name that the user gave."""
    whole = Path(path).absolute()
    if ".." not in whole.parts:
        return whole
    return whole.resolve() if whole.name == ".." else whole.parent.resolve() / whole.name


def identity(path: str | Path) -> Identity | None:
    """The same for every link to a file, symbolic or hard. None if there is no such file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino
