"""Putting a float result into the type that is written."""

import numpy as np

# Small enough that the copies in float64 add nothing to the peak memory.
_BLOCK_PIXELS = 2**16


def cast_into(target: np.ndarray, image: np.ndarray) -> int:
    """Round `image` into `target`, and return how many pixels lay beyond the range of its type."""
    if np.can_cast(image.dtype, target.dtype):
        target[:] = image
        return 0
    is_integer = target.dtype.kind in "iu"
    limits = np.iinfo(target.dtype) if is_integer else np.finfo(target.dtype)
    low, high = float(limits.min), float(limits.max)
    if high > limits.max:  # The top of a 64-bit type rounds up as a float.
        high = float(np.nextafter(high, 0))
    clipped, rows = 0, max(_BLOCK_PIXELS // image.shape[1], 1)
    for top in range(0, len(image), rows):
        block = image[top : top + rows].astype(np.float64)
        if is_integer:
            block = np.rint(block)
        clipped += int(np.count_nonzero((block < low) | (block > high)))
        target[top : top + rows] = np.clip(block, low, high)
    return clipped
