"""How much memory a plane needs, whole or in tiles."""

import math

from dtgv_cli.settings import Settings

START_UP_BYTES = 300_000_000
"""The interpreter, the libraries, the compilation of the kernels and the search for the settings."""

# The solver's arrays, counted in real numbers for each point of its grid.
_CENTRED_REALS, _BACKWARD_REALS = 27, 34
# The input at up to 4 bytes, the result, and the mask; the scaled data come on top.
_PLANE_BYTES = 9
_LEAST_OVERLAP = 96
_GRID_SLACK = 32


def tile_overlap(psf_shape: tuple[int, ...]) -> int:
    """Neighbouring tiles share this many pixels, so that each can discard what its border disturbs."""
    return _LEAST_OVERLAP + 2 * max(psf_shape)


def plane_bytes(shape: tuple[int, ...], settings: Settings) -> int:
    """What is held for the whole plane, even when it is solved in tiles."""
    return math.prod(shape) * (_PLANE_BYTES + _real_bytes(settings))


def solver_bytes(shape: tuple[int, ...], psf_shape: tuple[int, ...], settings: Settings) -> int:
    grid = math.prod(side + reach + _GRID_SLACK for side, reach in zip(shape, psf_shape, strict=True))
    return grid * (_CENTRED_REALS if settings.centred else _BACKWARD_REALS) * _real_bytes(settings)


def untiled_bytes(shape: tuple[int, ...], psf_shape: tuple[int, ...], settings: Settings) -> int:
    return plane_bytes(shape, settings) + solver_bytes(shape, psf_shape, settings)


def least_bytes(shape: tuple[int, ...], psf_shape: tuple[int, ...], settings: Settings) -> int:
    """With the smallest tiles that are worth their overlap."""
    tile = tuple(min(side, 3 * tile_overlap(psf_shape)) for side in shape)
    return plane_bytes(shape, settings) + solver_bytes(tile, psf_shape, settings)


def _real_bytes(settings: Settings) -> int:
    return 8 if settings.precision == "float64" else 4
