"""Opening an image file of any supported format. A format's library is imported only when it is needed."""

import importlib
import importlib.util
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from dtgv_cli.io.images.failures import Unreadable, check_size, reading
from dtgv_cli.io.images.series import Series


@dataclass(frozen=True)
class ImageFile:
    """`files` are all the files that are read: more than one for a whole multi-file OME set."""

    series: list[Series]
    files: tuple[Path, ...]


@dataclass(frozen=True)
class _Format:
    """`module` has a function read_series(path, resources). `library` comes with the `formats` extra."""

    module: str
    library: str | None = None


_TIFF = _Format("tiff.reader")
_PICTURE = _Format("pictures")
_ND2 = _Format("vendors.nikon", "nd2")
_CZI = _Format("vendors.zeiss", "czifile")
_LIF = _Format("vendors.leica", "liffile")
_MRC = _Format("vendors.mrc", "mrcfile")
_BY_SIGNATURE = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), _TIFF),
    b"\x89PNG": _PICTURE,
    b"\xff\xd8\xff": _PICTURE,
    b"\xda\xce\xbe\x0a": _ND2,
    b"ZISRAWFILE": _CZI,
}
# MRC and LIF start with no mark of their own, and the first ND2 files start as JPEG 2000 does.
_BY_SUFFIX = {".nd2": _ND2, ".czi": _CZI, ".lif": _LIF, ".mrc": _MRC, ".mrcs": _MRC}


@contextmanager
def open_image(path: Path) -> Iterator[ImageFile]:
    """Every failure, here or when a plane is read later, is an InputError."""
    with ExitStack() as resources:
        with reading(path):
            found = _format_of(path)
            if found.library and not importlib.util.find_spec(found.library):
                raise Unreadable(f"needs the {found.library} library; in dtgv's clone, run: pip install '.[formats]'")
            series = importlib.import_module(f"{__package__}.{found.module}").read_series(path, resources)
            if not series:
                raise Unreadable("holds no 2-D image; check that it is the right file, and whole")
            check_size((1, 1), sum(one.plane_count for one in series))
        yield ImageFile(series, set_members(path))


def set_members(path: Path) -> tuple[Path, ...]:
    """The files, first one first, of the whole multi-file OME set that `path` belongs to; or else just `path`."""
    try:
        with reading(path):
            if _format_of(path) is _TIFF:
                from dtgv_cli.io.images.tiff.ome_sets import whole_set

                return whole_set(path)
    except ValueError:
        pass  # What is wrong with the file is told when it is opened.
    return (path,)


def _format_of(path: Path) -> _Format:
    # Opening a pipe would wait for ever.
    if path.exists() and not path.is_file():
        raise Unreadable("is not a regular file; give an image file")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise Unreadable("is empty; copy or export it again")
    by_content = (found for signature, found in _BY_SIGNATURE.items() if start.startswith(signature))
    found = next(by_content, _BY_SUFFIX.get(path.suffix.lower()))
    if found is None:
        raise Unreadable("is not a TIFF, PNG, JPEG, ND2, CZI, LIF or MRC file; export it as TIFF")
    return found
