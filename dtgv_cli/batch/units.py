"""Finished units of a job, as files in its work folder: the models, the summaries, and the planes, volumes or blocks.

A file is one line of JSON, followed by the bytes of its arrays. It holds no pickle, since others may be able to write
to shared storage, and reading a pickle runs its author's code.
"""

import dataclasses
import hashlib
import json
import math
import os
import sys
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dtgv_cli.errors import InputError
from dtgv_cli.io.atomic import Claim, refresh

# Waiting for the disk may take longer than restoring a small plane. A checksum then shows what a power cut has lost.
_SMALL_BYTES = 2**21
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError)


@dataclasses.dataclass(frozen=True)
class StoredArray:
    """An array that is read only where it is sliced. It is not mapped, since mapped pages count as memory in use."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        with self.path.open("rb", buffering=0) as file:
            return self._read(file, 0, self.shape).astype(dtype or self.dtype, copy=False)

    def __getitem__(self, region: Any) -> np.ndarray:
        parts = region if isinstance(region, tuple) else (region,)
        if self.ndim not in (2, 3) or not all(isinstance(part, slice) and part.step in (None, 1) for part in parts):
            return np.asarray(self)[region]
        parts += (slice(None),) * (self.ndim - len(parts))
        *depth, rows, columns = spans = [range(side)[part] for side, part in zip(self.shape, parts, strict=True)]
        height, width = self.shape[-2:]
        block = np.empty([len(span) for span in spans], self.dtype)
        with self.path.open("rb", buffering=0) as file:
            for plane, z in zip(block if depth else [block], depth[0] if depth else [0], strict=True):
                band = self._read(file, (z * height + rows.start) * width, (len(rows), width))
                plane[:] = band[:, columns.start : columns.start + len(columns)]
        return block

    def _read(self, file: BinaryIO, start: int, shape: tuple[int, ...]) -> np.ndarray:
        file.seek(self.offset + start * self.dtype.itemsize)
        return np.fromfile(file, self.dtype, math.prod(shape)).reshape(shape)


def keep(claim: Claim, name: str, value: object) -> None:
    """`value` is made of plain values, tuples, lists, dicts, slices, arrays and dtgv's dataclasses."""
    arrays: list[np.ndarray] = []
    header = {"value": _encode(value, arrays), "bytes": sum(array.nbytes for array in arrays)}
    if is_small := header["bytes"] < _SMALL_BYTES:
        header["crc"] = zlib.crc32(b"".join(array.tobytes() for array in arrays))
    with claim.keeping(name, flush=not is_small) as temporary, temporary.open("wb") as file:
        file.write(json.dumps(header).encode() + b"\n")
        for array in arrays:
            # Plane by plane, since a volume may be a view that would have to be copied whole.
            for piece in array if array.ndim > 2 else [array]:
                file.write(np.ascontiguousarray(piece).data if piece.size else b"")


def fetch(claim: Claim, name: str, lazy: Collection[str] = ()) -> Any:
    """The fields named in `lazy` come as StoredArrays. A damaged file is deleted, so that its work is redone."""
    path = claim.kept(name)
    try:
        if not path.exists():
            refresh(path.parent)
        with path.open("rb") as file:
            header, start = _header(file), file.tell()
        return _decode(header["value"], path, start, lazy)
    except _DAMAGE as error:
        claim.discard([name])
        raise InputError(f"its finished work in {path.parent} is damaged; run the same command again") from error


def digest(value: object) -> str:
    """A short name for anything that could be kept."""
    arrays: list[np.ndarray] = []
    text = json.dumps(_encode(value, arrays), sort_keys=True).encode()
    return hashlib.sha256(b"".join([text, *(array.tobytes() for array in arrays)])).hexdigest()[:10]


def is_kept(claim: Claim, name: str) -> bool:
    try:
        with claim.kept(name).open("rb") as file:
            header = _header(file)
            return "crc" not in header or header["crc"] == zlib.crc32(file.read())
    except _DAMAGE:
        return False


def _header(file: BinaryIO) -> dict[str, Any]:
    header = json.loads(file.readline())
    if os.fstat(file.fileno()).st_size != file.tell() + header["bytes"]:
        raise ValueError("it is cut short")
    return header


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """All but None, text and Python's real numbers becomes a list that starts with its kind."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return ["array", sum(array.nbytes for array in arrays[:-1]), value.shape, value.dtype.str]
    if isinstance(value, np.generic):
        # Its type decides the precision of what is computed from it.
        return ["scalar", value.item(), value.dtype.str]
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return ["complex", value.real, value.imag]
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return ["dataclass", type(value).__module__, type(value).__name__, fields]
    if isinstance(value, dict):
        return ["dict", {key: _encode(item, arrays) for key, item in value.items()}]
    items = (value.start, value.stop, value.step) if isinstance(value, slice) else value
    kind = next(kind for kind in (slice, tuple, list) if isinstance(value, kind))
    return [kind.__name__, *(_encode(item, arrays) for item in items)]


def _decode(encoded: Any, path: Path, start: int, lazy: Collection[str], name: str | None = None) -> Any:
    match encoded:
        case ["array", offset, shape, dtype]:
            array = StoredArray(path, start + offset, tuple(shape), np.dtype(dtype))
            return array if name in lazy else np.asarray(array)
        case ["scalar", value, dtype]:
            return np.dtype(dtype).type(value)
        case ["dataclass", module, kind, fields]:
            made = getattr(sys.modules[module], kind)
            if not (isinstance(made, type) and dataclasses.is_dataclass(made) and made.__module__.startswith("dtgv_")):
                raise TypeError(f"{kind} is not one of dtgv's records")
            return made(**{key: _decode(item, path, start, lazy, key) for key, item in fields.items()})
        case ["complex", real, imaginary]:
            return complex(real, imaginary)
        case ["dict", items]:
            return {key: _decode(item, path, start, lazy, key) for key, item in items.items()}
        case [kind, *items]:
            values = [_decode(item, path, start, lazy) for item in items]
            return slice(*values) if kind == "slice" else tuple(values) if kind == "tuple" else values
    return encoded
