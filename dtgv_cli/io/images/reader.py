"""Opening an image file of any supported format. A format's library is imported only when it is needed."""

import importlib
import importlib.util
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from dtgv_cli.io.images.failures import Unreadable, check_size, reading
from dtgv_cli.io.images.processing import marked_as_processed, processing_by_name
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.suffixes import is_zarr


@dataclass(frozen=True)
class ImageFile:
    """`files` are all the files that are read: more than one for a multi-file OME set."""

    series: list[Series]
    files: tuple[Path, ...]


@dataclass(frozen=True)
class _Format:
    """`module` has a function read_series(path, resources). `library` comes with the `extra`."""

    module: str
    library: str | None = None
    extra: str = "formats"


_TIFF = _Format("tiff.reader")
_PICTURE = _Format("pictures")
_ZARR = _Format("ome_zarr.reader", "zarr", extra="zarr")
_ND2 = _Format("vendors.nikon", "nd2")
_CZI = _Format("vendors.zeiss", "czifile")
_LIF = _Format("vendors.leica", "liffile")
_MRC = _Format("vendors.mrc", "mrcfile")
_IMARIS = _Format("vendors.imaris", "h5py")
_DELTAVISION = _Format("vendors.deltavision", "mrc")
# A format is recognised by these patterns in a file's first bytes.
_BY_SIGNATURE = {
    rb"II[*+]\0|MM\0[*+]": _TIFF,
    rb"\x89PNG|\xff\xd8\xff|\xff\x4f\xff\x51|GIF8[79]a|RIFF....WEBP": _PICTURE,
    rb"\xda\xce\xbe\x0a": _ND2,
    rb"ZISRAWFILE": _CZI,
    rb"PK\x03\x04": _ZARR,
    rb"\x89HDF": _IMARIS,
    rb"\x70\0\0\0....\x2a....<\0L\0M\0S\0": _LIF,
    # DeltaVision's header is that of MRC, and it may have the same suffix.
    rb".{208}MAP ": _MRC,
    rb"(..\0\0|\0\0..).{92}(\xa0\xc0|\xc0\xa0)": _DELTAVISION,
}
_BY_SUFFIX = {".nd2": _ND2, ".czi": _CZI, ".lif": _LIF, ".ims": _IMARIS, ".dv": _DELTAVISION, ".r3d": _DELTAVISION}
_BY_SUFFIX |= {".mrc": _MRC, ".mrcs": _MRC, ".ozx": _ZARR, ".zip": _ZARR}
# A suffix overrules these signatures, since they may come about by chance, and early ND2 files start like JPEG 2000.
_WEAK_PICTURE_SIGNATURE = rb"BM.{12}.\0\0\0|P[1-6f][\s#]|\0\0\0\x0cjP"
_SIGNATURE_BYTES = 212


@contextmanager
def open_image(path: Path) -> Iterator[ImageFile]:
    """Every failure, here or when a plane is read later, is an InputError."""
    with ExitStack() as resources:
        with reading(path):
            found = _format_of(path)
            if found.library and not importlib.util.find_spec(found.library):
                install = f"pip install '.[{found.extra}]'"
                raise Unreadable(f"needs the {found.library} library; in dtgv's clone, run: {install}")
            series = importlib.import_module(f"{__package__}.{found.module}").read_series(path, resources)
            if not series:
                raise Unreadable("holds no 2-D image; check that it is the right file, and whole")
            check_size((1, 1), sum(one.plane_count for one in series))
        evidence = processing_by_name(path.name)
        yield ImageFile([marked_as_processed(one, evidence) for one in series], set_members(path))


def set_members(path: Path) -> tuple[Path, ...]:
    """The files, first one first, of the multi-file OME set that is read with `path`; or else just `path`."""
    try:
        with reading(path):
            if _format_of(path) is _TIFF:
                from dtgv_cli.io.images.tiff.ome import whole_set

                return whole_set(path)
    except ValueError:
        pass  # What is wrong with the file is told when it is opened.
    return (path,)


def _format_of(path: Path) -> _Format:
    if path.is_dir() and is_zarr(path):
        return _ZARR
    # Opening a pipe would wait for ever.
    if path.exists() and not path.is_file():
        raise Unreadable("is not a regular file; give an image file")
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    if not start:
        raise Unreadable("is empty; copy or export it again")
    by_content = (found for signature, found in _BY_SIGNATURE.items() if re.match(signature, start, re.DOTALL))
    found = next(by_content, _BY_SUFFIX.get(path.suffix.lower()))
    if found is None and re.match(_WEAK_PICTURE_SIGNATURE, start, re.DOTALL):
        return _PICTURE
    if found is None:
        raise Unreadable(
            "is not a TIFF, PNG, JPEG, ND2, CZI, LIF, Imaris, DeltaVision, MRC or other known image file; "
            "export it as TIFF"
        )
    return found
