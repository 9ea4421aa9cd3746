"""The solver's periodic grid. Open borders are a padding that has no data."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.arrays.fourier import fast_length

# Even without blur, opposite borders need so many pixels between them to meet without a kink.
_LEAST_PADDING = 12
# In a widefield stack, light from beyond this padding is modelled as a known background. It is in planes and pixels.
_PADDING_WITH_OUT_OF_FIELD_LIGHT = (8, 28, 28)
# Released results of the linear penalty depend a little on their padding, and their height had these prime factors.
_RADICES_OF_LINEAR_PLANES = 2 * 3 * 5 * 7 * 11


@dataclass(frozen=True)
class Grid:
    """The image fills the first part along each axis, and the rest is padding."""

    image_shape: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def around(
        cls,
        image_shape: tuple[int, ...],
        padding: tuple[int, ...],
        *,
        has_missing_cone: bool = False,
        multiples: tuple[int, ...] = (1, 1, 1),
        square_root: bool = False,
        bins: tuple[int, ...] = (1, 1, 1),
    ) -> Self:
        """With at least a blur's `padding`, and sides whose FFTs are quick. A volume's sides are `multiples`.

        Its voxels may each stand for a box of `bins`.
        """
        if has_missing_cone:
            most = (side // size for side, size in zip(_PADDING_WITH_OUT_OF_FIELD_LIGHT, bins, strict=True))
            padding = tuple(map(min, padding, most))
        padding = (*padding[:-2], *(max(pixels, _LEAST_PADDING) for pixels in padding[-2:]))
        grid = cls.padded(image_shape, padding, multiples)
        if len(image_shape) == 3 or square_root:
            return grid
        return cls(image_shape, (fast_length(image_shape[0] + padding[0], 1, _RADICES_OF_LINEAR_PLANES), grid.shape[1]))

    @classmethod
    def padded(
        cls, image_shape: tuple[int, ...], padding: tuple[int, ...], multiples: tuple[int, ...] = (1, 1, 1)
    ) -> Self:
        axes = zip(image_shape, padding, multiples, strict=False)
        return cls(image_shape, tuple(fast_length(side + more, multiple) for side, more, multiple in axes))

    @property
    def dims(self) -> int:
        return len(self.shape)

    @property
    def inside(self) -> Region:
        return tuple(slice(0, side) for side in self.image_shape)

    @property
    def is_periodic(self) -> bool:
        return self.shape == self.image_shape

    def filled(self, values: np.ndarray | float, shape: tuple[int, ...] = (), outside: float = 0.0) -> np.ndarray:
        """The image's values, with a constant in the padding. `shape` is the grid's unless it is given."""
        padding = [(0, side - inside) for side, inside in zip(shape or self.shape, self.image_shape, strict=True)]
        return np.pad(np.broadcast_to(values, self.image_shape), padding, constant_values=outside)

    def continued(self, image: np.ndarray) -> np.ndarray:
        """The image, continued over the padding by a fade from each border to the opposite one."""
        extended = np.empty(self.shape, image.dtype)
        extended[self.inside] = image
        for axis, side in reversed(list(enumerate(image.shape))):
            view = np.moveaxis(extended[self.inside[:axis]], axis, 0)
            for place, fade in enumerate(np.sin(np.linspace(0, np.pi / 2, len(view) - side + 2)[1:-1]) ** 2, side):
                view[place] = (1 - fade) * view[side - 1] + fade * view[0]
        return extended

    def cells(self, counts: tuple[int, ...]) -> list[np.ndarray]:
        """Along each axis: in which of so many equal cells of the image each point lies, or which is nearest to it."""
        indices = []
        for side, padded_side, count in zip(self.image_shape, self.shape, counts, strict=True):
            at = np.arange(padded_side)
            nearest = np.where(at < (side + padded_side) // 2, np.minimum(at, side - 1), 0)
            indices.append(nearest // -(-side // count))
        return indices
