"""The solver's periodic grid for an image and its blur. Open borders are a padding with no data."""

import numpy as np

from dtgv_cli.arrays.fourier import fast_length
from dtgv_cli.psf.result import Psf
from dtgv_cli.settings import Settings
from dtgv_cli.solver.convolution import Convolution
from dtgv_cli.solver.problem import Blur
from dtgv_cli.solver.rings import Rings

# Even without blur, opposite borders need room to meet without a kink.
_LEAST_PADDING, _LEAST_FREE_PLANES = 12, 8
# A volume is padded by this share of its blur's reach. The faint rim may wrap around within the padding.
_VOLUME_PADDING = 1.16
# Under cones the surround stands in for all that lies further away.
_PADDING_IN_SURROUND = 28
# A plane under the linear penalty may have these in its height. Its result depends a little on its padding.
_COMPLEX_RADICES = 2 * 3 * 5 * 7 * 11


def blur_of(psf: Psf, settings: Settings) -> Blur:
    """A scene that wraps around has no depth, so it gets the kernel of its middle plane."""
    return Rings(psf.transfer) if psf.transfer and settings.boundary == "open" else Convolution(psf.kernel)


def grid_shape(
    image_shape: tuple[int, ...], blur: Blur, multiples: tuple[int, ...] = (1, 1, 1), root: bool = False
) -> tuple[int, ...]:
    """With open borders. A volume's sides are multiples of these."""
    if isinstance(blur, Convolution) and len(image_shape) == 2:
        sides = zip(image_shape, blur.kernel.shape, strict=True)
        rows, columns = (side + max(width - 1, _LEAST_PADDING) for side, width in sides)
        return fast_length(rows) if root else fast_length(rows, 1, _COMPLEX_RADICES), fast_length(columns)
    planes, *across = (round(_VOLUME_PADDING * reach) for reach in blur.reach)
    planes = 2 * blur.reach[0] if isinstance(blur, Rings) else max(planes, _LEAST_FREE_PLANES)
    if blur.has_missing_cone:
        planes, across = min(planes, _LEAST_FREE_PLANES), [min(padding, _PADDING_IN_SURROUND) for padding in across]
    rows, columns = (max(padding, _LEAST_PADDING) for padding in across)
    return padded(image_shape, (planes, rows, columns), multiples)


def padded(shape: tuple[int, ...], padding: tuple[int, ...], multiples: tuple[int, ...] = (1, 1, 1)) -> tuple[int, ...]:
    """To sides whose FFTs are quick."""
    axes = zip(shape, padding, multiples, strict=True)
    return tuple(fast_length(side + more, multiple) for side, more, multiple in axes)


def extend(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Continue the image over the padding, fading from each border to the opposite one."""
    extended, inside = np.empty(shape, image.dtype), tuple(map(slice, image.shape))
    extended[inside] = image
    for axis, side in reversed(list(enumerate(image.shape))):
        view = np.moveaxis(extended[inside[:axis]], axis, 0)
        for place, fade in enumerate(np.sin(np.linspace(0, np.pi / 2, len(view) - side + 2)[1:-1]) ** 2, side):
            view[place] = (1 - fade) * view[side - 1] + fade * view[0]
    return extended


def z_scale(z_ratio: float) -> float:
    """The factor on derivatives along z. It is the root of the physical one, since coarse planes hold less detail."""
    return z_ratio**-0.5
