"""Planes that lie uncompressed in a file, as in LIF, MRC and DeltaVision, read whole or in part."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dtgv_cli.io.images.failures import damaged
from dtgv_cli.io.images.series import Position, Series, region_reader

# Between rows, it is quicker to read this many unwanted bytes than to seek past them.
_MAX_GAP_BYTES = 4096


def uncompressed_series(
    path: Path,
    shape: tuple[int, ...],
    axes: str,
    stored_type: np.dtype,
    start_of: Callable[[Position], int],
    strides: tuple[int, int] | None = None,
    **metadata: Any,
) -> Series:
    """`start_of` gives a plane's first byte. `strides` are the bytes to the next row and column, if there are gaps."""
    y_axis, size = axes.index("Y"), stored_type.itemsize
    height, width = shape[y_axis : y_axis + 2]
    row_step, column_step = strides or (width * size, size)

    def read_window(position: Position, down: slice = slice(None), across: slice = slice(None)) -> np.ndarray:
        rows, columns = range(height)[down], range(width)[across]
        start = start_of(position) + rows.start * row_step + columns.start * column_step
        row_bytes = (len(columns) - 1) * column_step + size
        is_one_read = row_step - row_bytes <= _MAX_GAP_BYTES
        step = row_step if is_one_read else row_bytes
        data = np.empty((len(rows) - 1) * step + row_bytes, np.uint8)
        with path.open("rb") as file:
            for row, part in enumerate([data] if is_one_read else data.reshape(len(rows), -1)):
                file.seek(start + row * row_step)
                if file.readinto(part) != len(part):  # type: ignore[arg-type]
                    raise damaged("its pixels run past the end of the file")
        return np.ndarray((len(rows), len(columns)), stored_type, data, strides=(step, column_step))

    dtype = stored_type.newbyteorder("=")
    return Series(
        path, shape, axes, dtype, read_window, read_region=region_reader(read_window, axes, dtype), **metadata
    )
