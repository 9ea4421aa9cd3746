"""The pages of a TIFF file: listing them, checking that they are whole, and reading a part of one.

tifffile is lenient. It drops the pages past a break, and fills missing or short strips with zeros.
"""

import itertools
import math
import struct
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np
from tifffile import COMPRESSION, TIFF, TiffFile, TiffFrame, TiffPage

from dtgv_cli.io.images.chunks import DECODING_COPIES
from dtgv_cli.io.images.failures import Unreadable, check_compression_ratio, check_size, damaged
from dtgv_cli.io.images.series import Position, Series
from dtgv_cli.io.images.subsets import flat_number

Page = TiffPage | TiffFrame

# These tags must be whole: the description, resolution, colour map, and the metadata of STK, Zeiss SEM, LSM, FEI and
# ImageJ. Other tags are often broken in healthy files.
_TAGS_WITH_MEANING = {270, 282, 283, 320, 33629, 34118, 34412, 34682, 50839}
# Pages that agree in these tags are decoded alike.
_LAYOUT_TAGS = {254, 255, 256, 257, 258, 259, 262, 266, 277, 278, 284, 317, 322, 323, 338, 339, 32997}
_TYPE_SHORT = 3
# The three CCITT compressions are given by number, since their names differ between versions of tifffile.
_FAX_COMPRESSIONS = (2, 3, 4)
_MAX_TAGS = 4096
# Writers pad the end of a file by less than this.
_PADDING_BYTES = 16
_READ_BYTES = 2**22
# The series of a file share its handle, and with it the position in the file.
_READING = threading.RLock()


class Truncated(Unreadable):
    """The file is cut off, which no part of it may hide."""

    def __init__(self, detail: str) -> None:
        super().__init__(*damaged(detail).args)


class Pages:
    """Every page in a file's chain of directories, found without the help of its metadata."""

    def __init__(self, tiff: TiffFile) -> None:
        self.tiff = tiff
        self.offsets: list[int] = []
        # For each page, the first one of the same layout, which tifffile has parsed in full.
        self.keyframes: list[TiffPage] = []
        self._walk()
        if not self.offsets:
            raise damaged("its list of planes cannot be read")
        self.numbers = {offset: number for number, offset in enumerate(self.offsets)}
        # tifffile skips a tag whose value is cut off, and OME-XML is often the last thing in a file.
        for number in {0, len(self) - 1}:
            codes = {entry[0] for entry in self._directory(self.offsets[number])[0]}
            tags = self.parsed(number).tags
            if any(code not in tags for code in codes & _TAGS_WITH_MEANING):
                raise Truncated("its metadata run past the end of the file")

    @classmethod
    def open(cls, path: Path) -> Self:
        """The caller closes `tiff`."""
        # tifffile's readers for these gather files by their names, guess where pages lie, and fill gaps with zeros.
        tiff = TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False, is_scanimage=False)
        try:
            return cls(tiff)
        except BaseException:
            tiff.close()
            raise

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, number: int) -> Page:
        keyframe, offset = self.keyframes[number], self.offsets[number]
        if keyframe.offset == offset:
            return keyframe
        with opened(self.tiff):
            return TiffFrame(self.tiff, number, offset=offset, keyframe=keyframe)

    def parsed(self, number: int) -> TiffPage:
        """The page with all its own tags, which take longer to read."""
        with opened(self.tiff):
            self.tiff.filehandle.seek(self.offsets[number])
            return TiffPage(self.tiff, number)

    def are_alike(self) -> bool:
        return len({kind_of(keyframe) for keyframe in set(self.keyframes)}) == 1

    def has_spare_bytes(self) -> bool:
        """Whether something follows all that the last page owns, as the start of a further plane would."""
        page, layout = self.parsed(len(self) - 1), self.tiff.tiff
        ends = [page.offset + layout.tagnosize + len(page.tags) * layout.tagsize + layout.offsetsize]
        ends += [tag.valueoffset + tag.valuebytecount for tag in page.tags]
        ends += map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        return self.tiff.filehandle.size - max(ends) > _PADDING_BYTES

    def _walk(self) -> None:
        file, layout = self.tiff.filehandle, self.tiff.tiff
        file.seek(8 if self.tiff.is_bigtiff else 4)
        (offset,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
        visited: set[int] = set()
        by_layout: dict[tuple, TiffPage] = {}
        while offset:
            if offset in visited:
                raise damaged("its list of planes runs in a circle")
            visited.add(offset)
            check_size((1, 1), len(visited))
            entries, following = self._directory(offset)
            if not entries:
                return  # Micro-Manager points at the space that it has set aside for the next page.
            self.offsets.append(offset)
            key = tuple(self._resolved(entry) for entry in entries if entry[0] in _LAYOUT_TAGS)
            if key not in by_layout:
                by_layout[key] = self.parsed(len(self) - 1)
            self.keyframes.append(by_layout[key])
            offset = following

    def _directory(self, offset: int) -> tuple[list[tuple[int, int, int, bytes]], int]:
        """The code, type, count and raw value of each tag, and the offset of the next directory."""
        file, layout = self.tiff.filehandle, self.tiff.tiff

        def read(size: int) -> bytes:
            if len(data := file.read(size)) < size:
                raise Truncated("its list of planes runs past the end of the file")
            return data

        file.seek(min(offset, file.size))
        (count,) = struct.unpack(layout.tagnoformat, read(layout.tagnosize))
        if count > _MAX_TAGS:
            raise damaged("its list of planes cannot be read")
        form = self.tiff.byteorder + ("HHQ8s" if self.tiff.is_bigtiff else "HHI4s")
        entries = list(struct.iter_unpack(form, read(count * layout.tagsize)))
        return entries, struct.unpack(layout.offsetformat, read(layout.offsetsize))[0]

    def _resolved(self, entry: tuple[int, int, int, bytes]) -> tuple[int, bytes]:
        """A value for each sample does not fit into the entry, which then holds its offset."""
        code, kind, count, value = entry
        if kind != _TYPE_SHORT or 2 * count <= len(value):
            return code, value
        file = self.tiff.filehandle
        file.seek(min(int.from_bytes(value, "little" if self.tiff.byteorder == "<" else "big"), file.size))
        return code, file.read(2 * min(count, _MAX_TAGS))


@contextmanager
def opened(tiff: TiffFile) -> Iterator[None]:
    """The other members of an OME set stay closed between reads, since there may be thousands."""
    with _READING:
        was_closed = tiff.filehandle.closed
        tiff.filehandle.open()
        try:
            yield
        finally:
            if was_closed:
                tiff.filehandle.close()


def layout_of(page: Page) -> TiffPage:
    assert page.keyframe is not None
    return page.keyframe


def kind_of(page: Page) -> tuple:
    """Pages of one kind can form a stack, however each is compressed."""
    layout = layout_of(page)
    return layout.shaped, layout.dtype, layout.photometric, is_thumbnail(layout)


def is_thumbnail(page: TiffPage) -> bool:
    """Whether the page is a thumbnail, a pyramid level or a mask."""
    return page.is_reduced or page.is_mask


def planes_in(page: Page) -> int:
    separate, depth, _, _, samples = layout_of(page).shaped
    return separate * depth * samples


@dataclass(frozen=True)
class Stack:
    """Pages that form one image when they are put end to end. None stands for a page that the file lacks."""

    keyframe: TiffPage
    shape: tuple[int, ...]
    axes: str
    pages: Sequence[Page | None] = ()
    # Contiguous pixels are given by their offset instead. ImageJ above 4 GB, and STK, list only the first page.
    offset: int | None = None
    name: str = ""
    # Whether the metadata name the axes, so that nothing has to be guessed.
    is_named: bool = True
    # This function adds the metadata of the file's flavour.
    describe: Callable[[Series], Series] = field(default=lambda series: series)
    # This function turns stored values into counts.
    transform: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def placed(cls, pages: Mapping[Position, Page], sizes: Mapping[str, int], **more: object) -> Self:
        """A stack from the place of each page along the axes of `sizes`. Axes of length 1 are dropped."""
        keyframe = layout_of(next(iter(pages.values())))
        check_size((1, 1), math.prod(sizes.values()))
        kept = {axis: size for axis, size in sizes.items() if size > 1}
        ordered = [pages.get(position) for position in itertools.product(*map(range, sizes.values()))]
        shape, axes = (*kept.values(), *keyframe.shape), "".join(kept) + keyframe.axes
        return cls(keyframe, shape, axes, ordered, **more)  # type: ignore[arg-type]

    @property
    def page_count(self) -> int:
        return math.prod(self.shape) // self.keyframe.size


def check_stack(stack: Stack) -> None:
    """Find truncation now, and not after hours of work on the planes before it."""
    if stack.offset is not None:
        _check_page(stack.keyframe)
        _check_end(stack.keyframe.parent, stack.offset + stack.page_count * stack.keyframe.nbytes)
    for page in stack.pages:
        if page is not None:
            _check_page(page)


def has_empty_tiles(page: Page) -> bool:
    return layout_of(page).is_tiled and not (all(page.dataoffsets) and all(page.databytecounts))


def _check_page(page: Page) -> None:
    layout = layout_of(page)
    needed = math.prod(layout.chunked)
    listed = list(zip(page.dataoffsets, page.databytecounts, strict=False))[:needed]
    written = [(offset, length) for offset, length in listed if offset and length]
    # A scanner may leave out the tiles that it did not visit, but no writer leaves out strips.
    if len(listed) < needed or not written or (len(written) < needed and not layout.is_tiled):
        raise damaged("parts of a plane were never written")
    _check_end(page.parent, max(offset + length for offset, length in written))
    stored, share = sum(length for _, length in written), len(written) / needed
    if layout.compression == COMPRESSION.NONE and stored * 8 < int(layout.size * _bits(layout) * share) - 8 * needed:
        raise damaged("it has fewer pixels than its header claims")
    check_compression_ratio(max(layout.nbytes, math.prod(layout.chunks)), stored)


def _check_end(tiff: TiffFile, end: int) -> None:
    if end > tiff.filehandle.size:
        raise Truncated(f"its pixels end at byte {end:,}, but it has only {tiff.filehandle.size:,}")


def _bits(layout: TiffPage) -> int:
    return min(layout.bitspersample) if isinstance(layout.bitspersample, tuple) else layout.bitspersample


class PlaneReader:
    """Reads only the rows, strips or tiles that are asked for. A page is (planes, Y, X, interleaved samples)."""

    def __init__(self, stack: Stack, axes: str) -> None:
        self._stack, self._y_axis = stack, axes.find("Y")
        separate, depth, *self._page_shape = stack.keyframe.shaped
        self._planes_per_page = separate * depth
        shape, y = stack.shape, self._y_axis
        # Planes cut across pages when, for example, a YXC array is saved as Y pages of X by C.
        self.cuts_across_pages = [*shape[y : y + 2], math.prod(shape[y + 2 :])] != self._page_shape
        self._whole: Callable[[], np.ndarray] = cache(self._read_whole)
        self._last: tuple[object, np.ndarray] | None = None

    @property
    def decoding_bytes(self) -> int:
        stack, layout = self._stack, self._stack.keyframe
        whole = 2 * stack.page_count * layout.nbytes * self.cuts_across_pages
        if layout.is_final or layout.dtype is None:
            return whole
        return whole + DECODING_COPIES * math.prod(layout.chunks) * layout.dtype.itemsize

    def page_number(self, position: Position) -> int:
        y = self._y_axis
        return flat_number(position[:y], self._stack.shape[:y]) // self._planes_per_page

    def read_plane(self, position: Position) -> np.ndarray:
        height, width = self._stack.shape[self._y_axis : self._y_axis + 2]
        return self.read_window(position, slice(0, height), slice(0, width))

    def read_window(self, position: Position, rows: slice, columns: slice) -> np.ndarray:
        shape, y = self._stack.shape, self._y_axis
        if self.cuts_across_pages:
            return np.moveaxis(self._whole(), (y, y + 1), (-2, -1))[position][rows, columns]
        wanted = flat_number(position[:y], shape[:y]), rows, columns
        if self._page_shape[2] == 1:
            return self._read(*wanted)[:, :, 0]
        # The samples of an RGB page are asked for one after another.
        last = self._last
        if last is None or last[0] != wanted:
            self._last = last = None
            self._last = last = wanted, self._read(*wanted)
        return last[1][:, :, flat_number(position[y:], shape[y + 2 :])]

    def _read_whole(self) -> np.ndarray:
        height, width, _ = self._page_shape
        count = self._stack.page_count * self._planes_per_page
        return np.reshape([self._read(n, slice(0, height), slice(0, width)) for n in range(count)], self._stack.shape)

    def _read(self, number: int, rows: slice, columns: slice) -> np.ndarray:
        """The (Y, X, samples) of the stack's plane with this number."""
        stack = self._stack
        page_number, plane = divmod(number, self._planes_per_page)
        if stack.offset is not None:
            window = _read_rows(stack.keyframe, stack.offset, number, rows, columns)
        else:
            page = stack.pages[page_number]
            if page is None:
                raise damaged(f"page {page_number + 1} is missing")
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
            is_unbroken = all(start == end for start, end in zip(page.dataoffsets[1:], ends, strict=False))
            if layout_of(page).is_final and is_unbroken and not has_empty_tiles(page):
                window = _read_rows(layout_of(page), page.dataoffsets[0], plane, rows, columns)
            else:
                window = _read_segments(page, plane, rows, columns)
        return stack.transform(window) if stack.transform else window


def _read_rows(layout: TiffPage, offset: int, plane: int, rows: slice, columns: slice) -> np.ndarray:
    """Read a window of uncompressed planes that start at `offset`."""
    _, _, height, width, samples = layout.shaped
    assert layout.dtype is not None
    window = np.empty((rows.stop - rows.start, columns.stop - columns.start, samples), layout.dtype)
    stored_type = layout.dtype.newbyteorder(layout.parent.byteorder)
    row_bytes = width * samples * stored_type.itemsize
    step, file = max(_READ_BYTES // row_bytes, 1), layout.parent.filehandle
    with opened(layout.parent):
        file.seek(offset + (plane * height + rows.start) * row_bytes)
        for top in range(0, len(window), step):
            band = window[top : top + step]
            stored = np.frombuffer(file.read(len(band) * row_bytes), stored_type)
            band[:] = stored.reshape(len(band), width, samples)[:, columns]
    return window


def _read_segments(page: Page, plane: int, rows: slice, columns: slice) -> np.ndarray:
    """Read a window from the strips or tiles that it touches."""
    layout = layout_of(page)
    _, depth, height, width, samples = layout.shaped
    sides = (layout.tiledepth, layout.tilelength, layout.tilewidth)
    deep, high, wide = sides if layout.is_tiled else (1, layout.rowsperstrip, width)
    counts = [math.ceil(depth / deep), math.ceil(height / high), math.ceil(width / wide)]
    sample, z = divmod(plane, depth)
    window = np.zeros((rows.stop - rows.start, columns.stop - columns.start, samples), layout.dtype)
    tops = range(rows.start // high * high, rows.stop, high)
    for top, left in itertools.product(tops, range(columns.start // wide * wide, columns.stop, wide)):
        number = flat_number((sample, z // deep, top // high, left // wide), (1, *counts))
        if not (page.dataoffsets[number] and page.databytecounts[number]):
            continue
        with opened(page.parent):
            page.parent.filehandle.seek(page.dataoffsets[number])
            data = page.parent.filehandle.read(page.databytecounts[number])
        inside = min(deep, depth - z // deep * deep), min(high, height - top), min(wide, width - left)
        _check_length(layout, data, inside, (deep, high, wide))
        pixels = layout.decode(data, number, jpegtables=page.jpegtables, jpegheader=layout.jpegheader)[0]
        assert pixels is not None
        y0, y1 = max(top, rows.start), min(top + high, rows.stop)
        x0, x1 = max(left, columns.start), min(left + wide, columns.stop)
        part = pixels[z % deep, y0 - top : y1 - top, x0 - left : x1 - left]
        window[y0 - rows.start : y1 - rows.start, x0 - columns.start : x1 - columns.start] = part
    return window


def _check_length(layout: TiffPage, data: bytes, inside: tuple[int, ...], sides: tuple[int, ...]) -> None:
    """A segment of these `sides` must hold the (z, y, x) pixels that lie `inside` the page."""
    if (
        layout.compression in _FAX_COMPRESSIONS
        or layout.compression in TIFF.IMAGE_COMPRESSIONS
        or layout.fillorder != 1
    ):
        return  # These codecs give an array with a shape, which tifffile checks.
    assert layout.dtype is not None
    samples = layout.shaped[-1]
    if layout.compression != COMPRESSION.NONE:
        data = TIFF.DECOMPRESSORS[layout.compression](data, out=math.prod(sides) * samples * layout.dtype.itemsize)
    row, cut_row = (math.ceil(pixels * samples * _bits(layout) / 8) for pixels in (sides[2], inside[2]))
    enough = ((inside[0] - 1) * sides[1] + inside[1]) * row
    if len(data) < enough and len(data) not in (inside[0] * inside[1] * cut_row, inside[0] * inside[1] * row):
        raise damaged(f"a part of a plane holds {len(data):,} bytes instead of {enough:,}")
