"""Signs that an image is not plain photon counts, which the user should hear of."""

import numpy as np

_SAMPLE_PIXELS = 2**18
_SATURATED_SHARE = 1e-4
_BLOCK = 8


def camera_doubts(image: np.ndarray, background: float, saturation: float | None) -> list[str]:
    rows = image[: len(image) // _BLOCK * _BLOCK].reshape(-1, _BLOCK, image.shape[1])
    sample = rows[:: max(1, image.size // _SAMPLE_PIXELS), :, : image.shape[1] // _BLOCK * _BLOCK]
    squares = sample.reshape(len(sample), _BLOCK, image.shape[1] // _BLOCK, _BLOCK).swapaxes(1, 2)
    blocks = squares.reshape(-1, _BLOCK, _BLOCK).astype(np.float64)
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2))]
    doubts = [_saturation(image, saturation), _high_background(blocks, background) if background else _offset(blocks)]
    return [doubt for doubt in doubts if doubt]


def _saturation(image: np.ndarray, saturation: float | None) -> str | None:
    if image.dtype.kind == "f" and saturation is None:
        return None
    low, high = np.fmin.reduce(image, axis=None), np.fmax.reduce(image, axis=None)
    # A 12-bit camera fills only a part of a 16-bit file.
    full_scale = saturation is not None and high >= saturation
    if low == high or not (full_scale or high in [2**bits - 1 for bits in (8, 10, 12, 14, 16)]):
        return None
    count = np.count_nonzero(image == high)
    if count < max(3, _SATURATED_SHARE * image.size) or count <= np.count_nonzero(image == high - 1):
        return None
    return f"{count:,} pixels are saturated at {high:g}, so the result is too dark and may ring there; expose less"


def _high_background(blocks: np.ndarray, background: float) -> str | None:
    if len(blocks) and np.quantile(blocks.mean(axis=(1, 2)), 0.9) < background:
        return f"nearly all of it is darker than --background {background:g}, and comes out black; check that value"
    return None


def _offset(blocks: np.ndarray) -> str | None:
    """Photon noise has a variance in proportion to the level. A floor with far less noise than that is an offset."""
    if len(blocks) < 64:
        return None
    level = blocks.mean(axis=(1, 2))
    variance = np.mean(np.diff(np.diff(blocks, 2, axis=1), 2, axis=2) ** 2, axis=(1, 2)) / 36
    order = np.argsort(level)
    dark, bright = order[: len(order) // 10], order[-(len(order) // 10) :]
    floor, top = np.median(level[dark]), np.median(level[bright])
    floor_variance, top_variance = np.median(variance[dark]), np.median(variance[bright])
    if floor <= 0 or floor_variance <= 0 or top_variance < 1.5 * floor_variance:
        return None
    offset = floor - floor_variance * (top - floor) / (top_variance - floor_variance)
    if offset < 0.6 * floor or floor < 0.1 * top or floor < 6 * np.sqrt(floor_variance):
        return None
    return (
        f"its darkest parts lie at {floor:.4g} with less noise than so many photons give, which suggests a camera "
        f"offset near {offset:.3g}; give the level of a dark frame with --background"
    )
