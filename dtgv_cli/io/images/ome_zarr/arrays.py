"""One Zarr array: opened without trusting its metadata, and read in bounded memory."""

import asyncio
import io
import itertools
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.buffer import default_buffer_prototype

from dtgv_cli.common.limits import MAX_COMPRESSION_RATIO
from dtgv_cli.io.images.chunks import DECODING_COPIES, check_chunk_size, chunk_grid, missing_chunks
from dtgv_cli.io.images.failures import Unreadable, check_compression_ratio, damaged
from dtgv_cli.io.images.ome_zarr.attributes import read_json
from dtgv_cli.io.images.ome_zarr.folders import Folder
from dtgv_cli.io.images.series import Region
from dtgv_cli.io.images.suffixes import ZARR_FILES

# Zarr 2 may name any codec of numcodecs. One of them, pickle, would run code from the file.
_CODECS = {"blosc", "zstd", "lz4", "zlib", "gzip", "bz2", "lzma", "shuffle", "delta", "astype", "bitround"}
_CODECS |= {"quantize", "fixedscaleoffset", "crc32", "crc32c", "adler32", "fletcher32"}
_BLOSC_HEADER_BYTES = 16
# zarr decodes ten chunks at once. Larger ones than this are asked for one by one.
_SMALL_CHUNK_BYTES = 2**20


class _Store(Store):
    """A read-only store that gives zarr the metadata as they were checked, and the chunks of a folder.

    It derives from zarr's abstract class. A concrete store has further ways to read, which would bypass `get`.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = False

    def __init__(self, folder: Folder, metadata: dict[str, bytes], is_blosc: bool) -> None:
        super().__init__(read_only=True)
        self._folder, self._metadata, self._is_blosc = folder, metadata, is_blosc

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        data = self._metadata.get(key) if key in ZARR_FILES else await asyncio.to_thread(self._read, key, byte_range)
        return None if data is None else (prototype or default_buffer_prototype()).buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> Any:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self._metadata if key in ZARR_FILES else self._folder.size(key) is not None

    def _unsupported(self, *arguments: Any, **keywords: Any) -> Any:
        raise io.UnsupportedOperation("this store only reads chunks by their keys")

    set = delete = list = list_prefix = list_dir = _unsupported

    def _read(self, key: str, byte_range: Any) -> bytes | None:
        if (size := self._folder.size(key)) is None:
            return None
        match byte_range:
            case RangeByteRequest():
                return self._folder.read(key, byte_range.start, min(byte_range.end, size))
            case OffsetByteRequest():
                return self._folder.read(key, byte_range.offset)
            case SuffixByteRequest():
                return self._folder.read(key, max(size - byte_range.suffix, 0))
        data = self._folder.read(key)
        # Blosc believes the length in a chunk's header, and would make pixels of whatever follows a truncated one.
        if self._is_blosc and len(data) < max(int.from_bytes(data[12:16], "little"), _BLOSC_HEADER_BYTES):
            raise damaged(f"its chunk {key} is cut short")
        return data


def open_array(folder: Folder) -> Any:
    """The array in this folder, or None if it is not there."""
    is_zarr_3 = folder.size("zarr.json") is not None
    name = "zarr.json" if is_zarr_3 else ".zarray"
    described = _metadata_of(folder)
    if not described:
        return None
    for codec in filter(None, [described.get("compressor"), *(described.get("filters") or [])]):
        if codec["id"] not in _CODECS:
            raise Unreadable(f"uses the codec {codec['id']!r}, which is not read; save it with Blosc or Zstandard")
    last_codec = described["codecs"][-1]["name"] if is_zarr_3 else (described.get("compressor") or {}).get("id", "")
    store = _Store(folder, {name: json.dumps(described).encode()}, last_codec.endswith("blosc"))
    array = zarr.open_array(store, mode="r", zarr_format=3 if is_zarr_3 else 2)
    check_chunk_size(array.chunks, array.dtype.itemsize)
    if array.shards:
        # A shard's index has 16 bytes for each chunk.
        check_chunk_size(chunk_grid(array.shards, array.chunks), 16)
    return array


def _metadata_of(folder: Folder) -> dict[str, Any]:
    """The JSON that describes an array. It is empty if there is no array."""
    if folder.size("zarr.json") is not None:
        return read_json(folder / "zarr.json")
    described = read_json(folder / ".zarray")
    if described and not described.get("dimension_separator"):
        # OME-Zarr 0.2 put the chunks into nested folders before Zarr had a key to say so.
        first = next((name for name in folder.names() if name.replace(".", "").isdecimal()), ".")
        described["dimension_separator"] = "." if "." in first else "/"
    return described


def _chunk_key(described: dict[str, Any], place: tuple[int, ...]) -> str:
    """The name of a chunk's file, as the specifications of Zarr 2 and 3 give it."""
    encoding = described.get("chunk_key_encoding", "v2")
    encoding = {"name": encoding} if isinstance(encoding, str) else encoding
    prefix, usual = (["c"], "/") if encoding["name"] == "default" else ([], described.get("dimension_separator", "."))
    return str(encoding.get("configuration", {}).get("separator", usual).join([*prefix, *map(str, place)]))


def decoding_bytes(array: Any) -> int:
    index = 16 * math.prod(chunk_grid(array.shards, array.chunks)) if array.shards else 0
    return DECODING_COPIES * (_chunk_bytes(array) + index)


def read_box(array: Any, box: Region) -> np.ndarray:
    if _chunk_bytes(array) <= _SMALL_CHUNK_BYTES:
        return array[box]
    cuts = (
        itertools.pairwise([part.start, *range((part.start // side + 1) * side, part.stop, side), part.stop])
        for part, side in zip(box, array.chunks, strict=True)
    )
    block = np.empty([part.stop - part.start for part in box], array.dtype)
    for edges in itertools.product(*cuts):
        within = (slice(start - part.start, stop - part.start) for (start, stop), part in zip(edges, box, strict=True))
        block[tuple(within)] = array[tuple(itertools.starmap(slice, edges))]
    return block


def unstored_chunks(array: Any, folder: Folder) -> tuple[str, ...]:
    """A warning of missing chunks. Writers may leave out blank ones, so only a nearly empty array is refused."""
    grid, described = chunk_grid(array.shape, array.shards or array.chunks), _metadata_of(folder)
    warnings = missing_chunks(grid, lambda place: folder.size(_chunk_key(described, place)) is not None)
    claimed, stored = math.prod(array.shape) * array.dtype.itemsize, 0
    for stored in itertools.accumulate(folder.stored_sizes()):
        if stored * MAX_COMPRESSION_RATIO >= claimed:
            break
    check_compression_ratio(claimed, stored)
    return warnings


def _chunk_bytes(array: Any) -> int:
    return math.prod(array.chunks) * array.dtype.itemsize
