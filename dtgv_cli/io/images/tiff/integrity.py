"""Checks for truncation. tifffile is lenient: it drops the pages past a break and fills missing strips with zeros."""

import math
import struct

from tifffile import COMPRESSION, TiffFile, TiffFrame, TiffPage

from dtgv_cli.io.images.failures import check_compression_ratio, check_size, damaged

# Description, resolution, colour map, and the metadata of STK, Zeiss SEM, LSM, FEI and ImageJ.
# Other tags are broken in healthy files often enough.
_TAGS_WITH_MEANING = {270, 282, 283, 320, 33629, 34118, 34412, 34682, 50839}


def check_directories(tiff: TiffFile) -> None:
    """Follow the chain of image directories to its proper end."""
    file, layout = tiff.filehandle, tiff.tiff

    def number_at(offset: int, form: str) -> int:
        size = struct.calcsize(form)
        if offset + size > file.size:
            raise damaged("its list of planes runs past the end of the file")
        file.seek(offset)
        return struct.unpack(form, file.read(size))[0]

    seen = set()
    offset = number_at(8 if tiff.is_bigtiff else 4, layout.offsetformat)
    while offset:
        if offset in seen:
            raise damaged("its list of planes runs in a circle")
        seen.add(offset)
        check_size((1, 1), len(seen))
        tags = number_at(offset, layout.tagnoformat)
        offset = number_at(offset + layout.tagnosize + tags * layout.tagsize, layout.offsetformat)
    if not seen or len(tiff.pages) < len(seen):
        raise damaged("its list of planes cannot be read")
    # tifffile skips a tag whose value is cut off, and OME-XML is often the last thing in a file.
    for page in (tiff.pages.first, tiff.pages.get(len(seen) - 1, cache=False)):
        entries = range(number_at(page.offset, layout.tagnoformat))
        codes = {number_at(page.offset + layout.tagnosize + n * layout.tagsize, f"{tiff.byteorder}H") for n in entries}
        if any(code not in page.aspage().tags for code in codes & _TAGS_WITH_MEANING):
            raise damaged("its metadata run past the end of the file")


def check_page(page: TiffPage | TiffFrame) -> None:
    """All the strips or tiles of a page must be in the file."""
    layout = page.keyframe
    assert layout is not None
    needed = math.prod(layout.chunked)
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))[:needed]
    if len(segments) < needed or not all(offset and length for offset, length in segments):
        raise damaged("parts of a plane were never written")
    check_end(page.parent, max(offset + length for offset, length in segments))
    stored = sum(length for _, length in segments)
    bits = min(layout.bitspersample) if isinstance(layout.bitspersample, tuple) else layout.bitspersample
    if layout.compression == COMPRESSION.NONE and stored * 8 < layout.size * bits:
        raise damaged("it has fewer pixels than its header claims")
    check_compression_ratio(max(layout.nbytes, math.prod(layout.chunks)), stored)


def check_end(tiff: TiffFile, end: int) -> None:
    if end > tiff.filehandle.size:
        raise damaged(f"its pixels end at byte {end:,}, but it has only {tiff.filehandle.size:,}")
