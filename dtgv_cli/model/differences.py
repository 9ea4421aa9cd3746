"""The derivatives of the regulariser, as finite differences on a periodic grid, with their adjoints and spectra.

A vector field has its components on a first axis, and a field of matrices on two. They run in the order of the
array's axes.

The paper takes backward differences. A fibre is constant along itself, but those see it change there unless it follows
an axis or a diagonal. With a low anisotropy that error outweighs the true penalty across the fibre, and blurs it.
Centred differences of high order come close to 0.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from dtgv_cli.arrays.space import Array

# The factors of v[j + k] − v[j − k], and of v[j + k] + v[j − k] − 2 v[j], for k = 1, 2, 3. They are of sixth order.
FIRST = (3 / 4, -3 / 20, 1 / 60)
SECOND = (3 / 2, -3 / 20, 1 / 90)
# Between planes, which lie far apart in memory, they are of fourth order.
FIRST_IN_Z = (2 / 3, -1 / 12)
SECOND_IN_Z = (4 / 3, -1 / 12)


def hessian(xp: Any, v: Array, m: Array) -> Array:
    """M ∇²v Mᵀ, by centred differences."""
    axes = range(v.ndim)
    entries = {(i, i): _second(xp, v, i) for i in axes}
    for i, j in itertools.combinations(axes, 2):
        entries[i, j] = entries[j, i] = _first(xp, _first(xp, v, i), j)
    return _congruent(xp, m, xp.stack([xp.stack([entries[i, j] for j in axes]) for i in axes]))


def hessian_adjoint(xp: Any, z: Array, m: Array) -> Array:
    """For a symmetric z. Each second difference is its own adjoint."""
    z, axes = _congruent(xp, m.T, z), range(z.shape[0])
    mixed = sum(_first(xp, _first(xp, z[i, j, ...], i), j) for i, j in itertools.combinations(axes, 2))
    return sum(_second(xp, z[i, i, ...], i) for i in axes) + 2 * mixed


def hessian_power(k: Sequence[np.ndarray], m: np.ndarray, put: Callable[[np.ndarray], Array]) -> Array:
    """The spectrum of `hessian_adjoint` after `hessian`, at the frequencies `k`.

    `put` makes an array of each factor.
    """
    first, second = zip(*(map(put, _symbols(along, axis, len(k))) for axis, along in enumerate(k)), strict=True)
    return sum(count * entry**2 for count, entry in _hessian_entries(first, second, m))


def hessian_power_in_factors(k: Sequence[np.ndarray], m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a spectrum with a row for each frequency of the first axis, in far less memory than the spectrum.

    They are the first axis's two differences as [row, 2], and each entry's constant and its factors on those two as
    [entry, 3, column]. `hessian_power` is the sum of the squared entries.
    """
    (odd, *first), (even, *second) = zip(*(_symbols(one, axis, len(k)) for axis, one in enumerate(k)), strict=True)

    def entries(at_odd: float, at_even: float) -> np.ndarray:
        found = _hessian_entries([at_odd, *first], [at_even, *second], m)
        return np.array([np.broadcast_to(count**0.5 * entry, first[0].shape) for count, entry in found])

    # Each entry is linear in the two differences along the first axis.
    rest = entries(0, 0)
    return np.hstack([odd, even]), np.stack([rest, entries(1, 0) - rest, entries(0, 1) - rest], axis=1)


def gradient(xp: Any, u: Array, m: Array) -> Array:
    """∇̃u = M ∇u of a plane, by backward differences. `u` may itself be a vector field."""
    return xp.tensordot(m, xp.stack([u - xp.roll(u, 1, axis=axis) for axis in (-2, -1)]), axes=1)


def gradient_adjoint(xp: Any, z: Array, m: Array) -> Array:
    z = xp.tensordot(m.T, z, axes=1)
    return sum(z[i, ...] - xp.roll(z[i, ...], -1, axis=axis) for i, axis in enumerate((-2, -1)))


def symmetrised_gradient(xp: Any, w: Array, m: Array) -> Array:
    """Ẽw. On symmetric matrices its adjoint is `gradient_adjoint`."""
    jacobian = gradient(xp, w, m)
    return (jacobian + transposed(xp, jacobian)) / 2


def gradient_symbol(k: Sequence[np.ndarray], m: np.ndarray) -> np.ndarray:
    """The spectrum of each component of `gradient`."""
    return np.tensordot(m, np.array(np.broadcast_arrays(*(1 - np.exp(-1j * along) for along in k))), 1)


def transposed(xp: Any, matrices: Array) -> Array:
    return xp.permute_dims(matrices, (1, 0, *range(2, matrices.ndim)))


def _congruent(xp: Any, m: Array, symmetric: Array) -> Array:
    """M Z Mᵀ at each point."""
    return xp.tensordot(m, transposed(xp, xp.tensordot(m, symmetric, axes=1)), axes=1)


def _taps(axis: int, dims: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return (FIRST_IN_Z, SECOND_IN_Z) if axis < dims - 2 else (FIRST, SECOND)


def _first(xp: Any, v: Array, axis: int) -> Array:
    taps = enumerate(_taps(axis, v.ndim)[0], 1)
    return sum(c * (xp.roll(v, -k, axis=axis) - xp.roll(v, k, axis=axis)) for k, c in taps)


def _second(xp: Any, v: Array, axis: int) -> Array:
    taps, twice = enumerate(_taps(axis, v.ndim)[1], 1), 2 * v
    return sum(c * (xp.roll(v, -k, axis=axis) + xp.roll(v, k, axis=axis) - twice) for k, c in taps)


def _symbols(k: np.ndarray, axis: int, dims: int) -> tuple[np.ndarray, np.ndarray]:
    """The spectra of the first and the second difference, but for their factors i and −1."""
    odd, even = _taps(axis, dims)
    return (
        np.asarray(sum(2 * c * np.sin(n * k) for n, c in enumerate(odd, 1))),
        np.asarray(sum(2 * c * (1 - np.cos(n * k)) for n, c in enumerate(even, 1))),
    )


def _hessian_entries(first: Sequence[Array], second: Sequence[Array], m: np.ndarray) -> Iterator[tuple[int, Array]]:
    """How often each entry of M ∇² Mᵀ occurs, and its spectrum."""
    axes = range(len(m))
    for row, column in itertools.combinations_with_replacement(axes, 2):
        factors = ((float(m[row, i] * m[column, j]), i, j) for i in axes for j in axes)
        yield 1 + (row != column), sum(c * (second[i] if i == j else first[i] * first[j]) for c, i, j in factors if c)
