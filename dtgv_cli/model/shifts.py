"""The forward model of rows and planes that were measured beside their place on the grid: A′ = S A.

S moves each plane, and every other row, by a phase ramp on its spectrum. It is unitary, so A′ᵀA′ = AᵀA, and each blur
keeps its exact inverse.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.arrays.space import Array
from dtgv_cli.model.blur import BlurOperator
from dtgv_cli.model.grid import Grid


@dataclass(frozen=True, eq=False)
class Shifts:
    """By how many pixels S moves the content of each plane of the image. A single plane counts as a stack of one."""

    down: np.ndarray
    across: np.ndarray
    """For each plane, that of its even rows and that of its odd ones."""

    def ramps(self, shape: tuple[int, ...]) -> tuple[np.ndarray | None, np.ndarray]:
        """On an Au of this shape: [plane, frequency along y] or None, and [plane, parity, frequency along x]."""
        padding = (0, (shape[0] if len(shape) == 3 else 1) - len(self.down))
        down, across = np.pad(self.down, padding), np.pad(self.across, (padding, (0, 0)))
        return _ramp(down, np.fft.fftfreq(shape[-2])) if down.any() else None, _ramp(across, np.fft.rfftfreq(shape[-1]))


class ShiftedOperator(BlurOperator):
    def __init__(self, blur: BlurOperator, shifts: Shifts) -> None:
        super().__init__(blur.grid, blur.space)
        self._blur, self._shifts = blur, shifts
        self._ramps: tuple[Array | None, Array] | None = None

    def forward(self, u: Array) -> Array:
        return self._moved(self._blur.forward(u))

    def adjoint(self, blurred: Array) -> Array:
        return self._blur.adjoint(self._moved(blurred, back=True))

    def solve(self, of_blurred: Array, of_image: Array, rho: float, shift: float | Array) -> tuple[Array, Array]:
        u, blurred = self._blur.solve(self._moved(of_blurred, back=True), of_image, rho, shift)
        return u, self._moved(blurred)

    def _moved(self, blurred: Array, back: bool = False) -> Array:
        xp, shape = self.space.xp, tuple(blurred.shape)
        down, across = self._ramps = self._ramps or self._put_ramps(shape)
        spectrum = xp.fft.rfft(xp.reshape(blurred, (-1, *shape[-2:])), axis=2)
        if back:
            spectrum = spectrum * xp.conj(across)
        if down is not None:
            spectrum = xp.fft.ifft(xp.fft.fft(spectrum, axis=1) * (xp.conj(down) if back else down), axis=1)
        return xp.reshape(xp.fft.irfft(spectrum if back else spectrum * across, n=shape[-1], axis=2), shape)

    def _put_ramps(self, shape: tuple[int, ...]) -> tuple[Array | None, Array]:
        down, across = self._shifts.ramps(shape)
        parities = np.arange(shape[-2] if np.ptp(self._shifts.across, axis=1).any() else 1) % 2
        return None if down is None else self.space.put(down[..., None]), self.space.put(across[:, parities])


@dataclass(frozen=True, eq=False)
class Band:
    """The measured voxels of a stage scan, on a grid in the specimen's true geometry.

    They form a diagonal band. The grid is periodic, so the band winds around it, and it need be no wider than one plane
    with its padding. The empty corners of a long scan then take neither time nor memory.
    """

    axis: int
    starts: np.ndarray
    """Where each plane begins along the axis."""
    width: int

    def grid(self, recorded: Grid) -> Grid:
        """The band passes through all of the axis, so its padding becomes a part of the image that has no weight."""
        sides = list(recorded.image_shape)
        sides[self.axis] = recorded.shape[self.axis]
        return replace(recorded, image_shape=tuple(sides))

    def wound(self, planes: np.ndarray) -> np.ndarray:
        """In place, from planes that begin at 0 and are as wide as the grid."""
        for plane, start in zip(planes, self.starts, strict=True):
            plane[:] = np.roll(plane, start, self.axis - 1)
        return planes

    def unwound(self, image: np.ndarray) -> np.ndarray:
        """The measured voxels of the grid's image, as they were recorded."""
        planes = np.empty([self.width if n == self.axis else side for n, side in enumerate(image.shape)], image.dtype)
        for target, plane, start in zip(planes, image, self.starts, strict=True):
            target[:] = plane.take(start + np.arange(self.width), self.axis - 1, mode="wrap")
        return planes


def _ramp(shifts: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """A real image has no phase at the Nyquist frequency, which therefore stays as it is."""
    return np.exp(-2j * np.pi * shifts[..., None] * np.where(np.abs(frequencies) > 0.5 - 1e-9, 0, frequencies))
