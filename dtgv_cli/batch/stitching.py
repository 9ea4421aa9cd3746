"""Writes frames that come in blocks as one image with the input's axes: a result, or its standard error."""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import numpy as np

from dtgv_cli.batch.inputs import Outputs
from dtgv_cli.batch.sources import Source, for_tiff
from dtgv_cli.io.digests import total_bytes
from dtgv_cli.io.images.series import Index, Position, Region
from dtgv_cli.io.images.writer import write_image

# Small enough that the copies in float64 add nothing to the peak memory.
_CAST_PIXELS = 2**16
# Joined frames that are held at once. Together they take less than the solver did for one.
_MOST_FRAMES_HELD = 16

FrameKey = tuple[int, int]
"""A channel's place, and that of one of its frames."""


class Readable(Protocol):
    def read(self, region: Region) -> np.ndarray: ...


F = TypeVar("F", bound=Readable)


class Stitcher(Generic[F]):
    """`join` gives a frame, and `progress` is told the fraction read.

    Alpha and a banner are copied from the input if it `copies`, and are 0 otherwise. `keys` and `key` count the frames
    that are solved, of which a crop may show fewer.
    """

    def __init__(
        self,
        source: Source,
        dtype: np.dtype,
        join: Callable[[FrameKey], F],
        progress: Callable[[float], None],
        *,
        copies: bool,
    ) -> None:
        self._source, self._join, self._progress, self._copies = source, join, progress, copies
        self._series, self._layout = series, layout = source.prepared.shown, source.layout
        self._placement = source.placement
        self._dtype, self._depth = dtype, layout.depth_axis
        self.keys = {
            tuple(frame.values()): (c, number)
            for c, channel in enumerate(layout.channels)
            for number, frame in enumerate(channel.frames)
        }
        # A writer goes plane by plane, and so to and fro between the frames of the axes that follow the depth.
        names = list(series.sizes)
        inner = names[names.index(self._depth) + 1 :] if self._depth else ["S"]
        self._room = min(math.prod(series.sizes.get(name, 1) for name in inner), _MOST_FRAMES_HELD)
        if self._placement.frames_per_plane > 1:
            self._room = self._placement.frames_per_plane * series.channel_count
        self._joined: OrderedDict[FrameKey, F] = OrderedDict()
        # By region, so that one that is read twice counts once.
        self._clipped: dict[str, int] = {}
        self._pixels_read = 0

    @property
    def clipped(self) -> int:
        return sum(self._clipped.values())

    def write(self, path: Path, outputs: Outputs, software: str) -> int:
        """In the format of the `outputs`. Returns the bytes written."""
        image = replace(self._source.result, dtype=self._dtype, read_at=self._read_at, read_region=self._read_region)
        if outputs.is_zarr:
            from dtgv_cli.io.images.ome_zarr.writer import write_zarr

            write_zarr(path, image, software=software)
        else:
            write_image(path, for_tiff(self._source, image), ome=outputs.is_ome, software=software)
        return total_bytes(path)

    def key(self, index: Index) -> FrameKey:
        return self.keys[tuple(index[name] for name in self._series.sizes if name != self._depth)]

    def frame(self, key: FrameKey) -> F:
        if key not in self._joined:
            while len(self._joined) >= self._room:
                self._joined.popitem(last=False)
            self._joined[key] = self._join(key)
        return self._joined[key]

    def restored(self, index: Index, region: Region) -> np.ndarray:
        """A region of a frame of the result, in float32."""
        return self._placement.read(lambda solved, own: self.frame(self.key(solved)).read(own), index, region)

    def _read_at(self, position: Position) -> np.ndarray:
        index = dict(zip(self._series.sizes, position, strict=True))
        height, width = self._series.plane_shape
        at = index.get(self._depth or "", 0)
        depth = (slice(at, at + 1),) if self._depth else ()
        return self._read_frame(index, (*depth, slice(0, height), slice(0, width))).reshape(height, width)

    def _read_region(self, region: Region) -> np.ndarray:
        y_axis, names = self._series.axes.index("Y"), list(self._series.sizes)
        spans = dict(zip(names, region[:y_axis] + region[y_axis + 2 :], strict=True))
        box = (*([spans.pop(self._depth)] if self._depth else []), *region[y_axis : y_axis + 2])
        counts = [span.stop - span.start for span in spans.values()]
        frames = [
            self._read_frame({n: span.start + at for (n, span), at in zip(spans.items(), place, strict=True)}, box)
            for place in np.ndindex(*counts)
        ]
        block = (np.stack(frames) if len(frames) > 1 else frames[0]).reshape(*counts, *frames[0].shape)
        if self._depth:
            block = np.moveaxis(block, -3, names.index(self._depth))
        return np.moveaxis(block, (-2, -1), (y_axis, y_axis + 1))

    def _read_frame(self, index: Index, box: Region) -> np.ndarray:
        self._pixels_read += math.prod(part.stop - part.start for part in box)
        self._progress(self._pixels_read / math.prod(self._series.shape))
        *depth, rows, columns = box
        restored_rows = min(rows.stop, self._placement.frame_shape[-2]) - rows.start
        if self._series.is_alpha(index) or restored_rows <= 0:
            return self._unrestored(index, box)
        restored = self.restored(index, (*depth, slice(rows.start, rows.start + restored_rows), columns))
        restored, clipped = _cast(restored, self._dtype)
        if clipped:
            self._clipped[f"{self.key(self._placement.solved_index(index))} {box}"] = clipped
        if restored_rows == rows.stop - rows.start:
            return restored
        banner = self._unrestored(index, (*depth, slice(rows.start + restored_rows, rows.stop), columns))
        return np.concatenate([restored, banner], axis=-2)

    def _unrestored(self, index: Index, box: Region) -> np.ndarray:
        if not self._copies:
            return np.zeros([part.stop - part.start for part in box], self._dtype)
        return self._series.read_block(index, box, self._depth).astype(self._dtype, copy=False)


def _cast(image: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, int]:
    """Round to `dtype`, and count the pixels that lay beyond its range."""
    if np.can_cast(image.dtype, dtype):
        return image.astype(dtype, copy=False), 0
    is_integer = dtype.kind in "iu"
    limits = np.iinfo(dtype) if is_integer else np.finfo(dtype)
    low, high = float(limits.min), float(limits.max)
    if high > limits.max:  # The top of a 64-bit type rounds up as a float.
        high = float(np.nextafter(high, 0))
    flat = image.reshape(-1)
    target, clipped = np.empty(flat.shape, dtype), 0
    for start in range(0, flat.size, _CAST_PIXELS):
        block = flat[start : start + _CAST_PIXELS].astype(np.float64)
        if is_integer:
            block = np.rint(block)
        clipped += int(np.count_nonzero((block < low) | (block > high)))
        target[start : start + _CAST_PIXELS] = np.clip(block, low, high)
    return target.reshape(image.shape), clipped
