"""Reading one plane of a TIFF series without loading the others."""

import math
from collections.abc import Callable, Iterable
from functools import cache, lru_cache

import numpy as np
from tifffile import TiffPageSeries

from dtgv_cli.io.images.failures import damaged
from dtgv_cli.io.images.series import Position
from dtgv_cli.io.images.subsets import flat_number
from dtgv_cli.io.images.tiff.integrity import check_end, check_page


class PlaneReader:
    """A series is its pages end to end, and a page has the shape (planes, Y, X, interleaved samples)."""

    def __init__(self, stored: TiffPageSeries) -> None:
        self._stored = stored
        separate, depth, height, width, samples = stored.keyframe.shaped
        self._page_shape = (separate * depth, height, width, samples)
        self._y_axis = stored.axes.find("Y")
        self._page_count = stored.size // stored.keyframe.size
        # ImageJ above 4 GB, and STK, list only the first page, and the rest follow it.
        self._offset = None if stored.kind == "ome" else stored.dataoffset
        # The samples of an RGB page are asked for one after another.
        self._page: Callable[[int], np.ndarray] = lru_cache(maxsize=1)(self._read_page)
        self._whole: Callable[[], np.ndarray] = cache(stored.asarray)

    def check(self, pages: Iterable[int] | None = None) -> None:
        """Find truncation now, in these pages or all, and not after hours of work on the planes before it."""
        stored = self._stored
        if self._offset is not None:
            check_page(stored.keyframe)
            check_end(stored.keyframe.parent, self._offset + stored.nbytes)
            return
        if len(stored) < self._page_count:
            raise damaged(f"it has {len(stored)} of the {self._page_count} pages that its header lists")
        for number in range(self._page_count) if pages is None else pages:
            page = stored[number]
            if page is None:
                raise damaged(f"page {number + 1} is missing")
            check_page(page)

    def page_number(self, position: Position) -> int:
        return self._locate(position)[0]

    def __call__(self, position: Position) -> np.ndarray:
        shape, y = self._stored.shape, self._y_axis
        if (*shape[y : y + 2], math.prod(shape[y + 2 :])) != self._page_shape[1:] or self._stored.transform:
            # The pages cut across the planes, as when a YXC array is saved as Y pages of X by C.
            return np.moveaxis(self._whole(), (y, y + 1), (-2, -1))[position]
        page, plane, sample = self._locate(position)
        return self._page(page)[plane, :, :, sample]

    def _locate(self, position: Position) -> tuple[int, int, int]:
        shape, y = self._stored.shape, self._y_axis
        page, plane = divmod(flat_number(position[:y], shape[:y]), self._page_shape[0])
        return page, plane, flat_number(position[y:], shape[y + 2 :])

    def _read_page(self, number: int) -> np.ndarray:
        first = self._stored.keyframe
        if self._offset is not None:
            first.parent.filehandle.seek(self._offset + number * first.nbytes)
            stored_type = self._stored.dtype.newbyteorder(first.parent.byteorder)
            return first.parent.filehandle.read_array(stored_type, first.size).reshape(self._page_shape)
        page = self._stored[number]
        assert page is not None
        # The other members of an OME set stay closed between reads, since there may be thousands.
        file = page.parent.filehandle
        was_closed = file.closed
        file.open()
        try:
            return page.asarray(maxworkers=1).reshape(self._page_shape)
        finally:
            if was_closed:
                file.close()
