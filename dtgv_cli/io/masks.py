"""Reads the mask of `dtgv direction`, which is 0 outside the specimen."""

import numpy as np

from dtgv_cli.io.images.series import Position, Series


def without_colours(mask: Series) -> Series:
    """A coloured mask as a grey one, which is 0 where the colour is black or wholly transparent."""
    if "S" not in mask.sizes:
        return mask
    others = [axis for axis in mask.sizes if axis != "S"]

    def read_at(position: Position) -> np.ndarray:
        is_coloured, is_opaque = np.zeros(mask.plane_shape, bool), np.ones(mask.plane_shape, bool)
        for sample in range(mask.sizes["S"]):
            index = dict(zip(others, position, strict=True)) | {"S": sample}
            is_set = np.nan_to_num(mask.read_plane(index)) != 0
            if mask.is_alpha(index):
                is_opaque &= is_set
            else:
                is_coloured |= is_set
        return is_coloured & is_opaque

    shape = tuple(size for axis, size in zip(mask.axes, mask.shape, strict=True) if axis != "S")
    return Series(mask.path, shape, mask.axes.replace("S", ""), np.dtype(np.uint8), read_at)
