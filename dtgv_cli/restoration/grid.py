"""Puts an image on the solver's periodic grid. Open borders are a padding whose data has weight 0."""

import numpy as np
import scipy.fft

from dtgv_cli.direction.field import CELL, Field
from dtgv_cli.solver.problem import Data

# Even without blur, opposite borders need room to meet without a kink.
_LEAST_PADDING = 12


def grid_shape(image_shape: tuple[int, ...], psf_shape: tuple[int, ...], periodic: bool) -> tuple[int, int]:
    if periodic:
        return image_shape[0], image_shape[1]
    height, width = (side + max(reach - 1, _LEAST_PADDING) for side, reach in zip(image_shape, psf_shape, strict=True))
    return scipy.fft.next_fast_len(height), scipy.fft.next_fast_len(width, real=True)


def data_on_grid(b: np.ndarray, known: np.ndarray, gamma: float, psf: np.ndarray, periodic: bool) -> Data:
    height, width = b.shape
    shape = grid_shape(b.shape, psf.shape, periodic)
    padded, weight = np.zeros(shape, b.dtype), np.zeros(shape, b.dtype)
    np.copyto(padded[:height, :width], b, where=known)
    weight[:height, :width] = known
    return Data(padded, weight, psf, gamma, (height, width))


def extend(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Continue the image over the padding, fading from each border to the opposite one."""
    height, width = image.shape
    extended = np.empty(shape, image.dtype)
    extended[:height, :width] = image
    for view, side in ((extended[:height].T, width), (extended, height)):
        fade = np.sin(np.linspace(0, np.pi / 2, len(view) - side + 2)[1:-1, None]) ** 2
        view[side:] = (1 - fade) * view[side - 1] + fade * view[0]
    return extended


def field_on_grid(field: Field, a: float, data: Data) -> np.ndarray:
    """The planes of `Regulariser.field`. The padding takes the values of the nearer border."""
    rows, columns = (_nearest(*sides) // CELL for sides in zip(data.image_shape, data.b.shape, strict=True))
    cells = np.cos(field.theta), np.sin(field.theta), np.minimum(a * field.across, 1), field.weight
    planes = np.empty((len(cells), *data.b.shape), data.b.dtype)
    for plane, values in zip(planes, cells, strict=True):
        values.astype(plane.dtype, copy=False).take(columns, axis=1).take(rows, axis=0, out=plane, mode="clip")
    return planes


def _nearest(side: int, padded_side: int) -> np.ndarray:
    at = np.arange(padded_side)
    return np.where(at < (side + padded_side) // 2, np.minimum(at, side - 1), 0)
