"""What a sweep does for the terms that involve no derivative, a row at a time.

A sweep does everything between the FFTs in one pass over memory. With over-relaxation r, one array for each row of H
holds the whole state s = μ + (1 − r) z:

    target = s + r Hx      z = prox(target)      μ = target − z      s ← μ + (1 − r) z      rhs = Hᵀ ρ (z − μ)

The state of a row is [chunk, entry, lane], so that it is one stream in memory.
"""

import numpy as np

from dtgv_cli.arrays.binning import coarse_places
from dtgv_cli.model.problem import DataTerm
from dtgv_cli.model.regulariser import ROOT_FLOOR
from dtgv_cli.solver.compiled import prox
from dtgv_cli.solver.compiled.jit import formula, part
from dtgv_cli.solver.compiled.lanes import (
    REALS,
    Lanes,
    aligned_zeros,
    chunks,
    load,
    maximum,
    read,
    store,
    total,
    where_first,
    write,
    zero_for,
)
from dtgv_cli.solver.compiled.norm import SPREAD_ROWS

# The kernels get `blocks`, with a row for each constraint. These are its columns: the factor of Hx in the target (r,
# except on a first iteration), ρ, r, the term's weight over the last ρ, the last ρ over this one, and the lag rate.
GAIN, RHO, RELAXATION, THRESHOLD, RESCALE, LAG_RATE, COLUMNS = range(7)
# These are the planes of x and of the right-hand side, where there is no consensus step.
AU, U, W1, W2 = range(4)
# These are the entries of the consensus step's state.
_OF_U, _OF_V, _LAGGED = range(3)
DATA = "Tuple(({real}[:, :, ::1], {real}[:, :, ::1], {real}[:, :, ::1], {real}[::1]))"
"""The numba type of `data_planes`."""


def new_state(shape: tuple[int, ...], entries: int, real: np.dtype) -> np.ndarray:
    return aligned_zeros((*shape[:-1], chunks(shape[-1]), entries, REALS), real)


def new_scratch(width: int, real: np.dtype) -> np.ndarray:
    """For a thread's sweep: the rows of a spread norm, and as many of `work` for a prox."""
    return aligned_zeros((2, max(SPREAD_ROWS, prox.WORK_ROWS), REALS * chunks(width)), real)


def start_consensus(state: np.ndarray, v: np.ndarray) -> None:
    """The lagged v begins at v."""
    padded = np.zeros((*v.shape[:-1], state.shape[-3] * REALS), v.dtype)
    padded[..., : v.shape[-1]] = v
    state[..., _LAGGED, :] = padded.reshape(*state.shape[:-2], REALS)


def data_planes(data: DataTerm) -> tuple[np.ndarray, ...]:
    """b, the weight and γ as volumes with whole rows, and where each row of the image lies between those of γ.

    Along z and y they keep the size 1 where they had it.
    """

    def as_rows(values: float | np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(values), (1, 1, data.b.shape[-1]))
        is_whole = np.size(values) == np.prod(shape)
        return np.require(
            np.reshape(values, shape) if is_whole else np.broadcast_to(values, shape), data.b.dtype, ["C", "W"]
        )

    gamma = as_rows(data.background if data.out_of_field is None else data.out_of_field)
    places = np.clip(coarse_places(np.arange(data.b.shape[-2]), data.rows_in_one), 0, gamma.shape[1] - 1)
    return as_rows(data.b), as_rows(data.weight), gamma, places.astype(data.b.dtype)


@formula
def advanced(state: np.ndarray, entry: int, hx: Lanes, block: np.ndarray) -> Lanes:
    """Turn the state into the target, and return that."""
    target = load(state, entry, 0) + block[GAIN] * hx
    store(state, entry, 0, target)
    return target


@formula
def settled(state: np.ndarray, entry: int, z: Lanes, block: np.ndarray) -> Lanes:
    """Turn the target into the new state, and return ρ (z − μ)."""
    mu = block[RESCALE] * (load(state, entry, 0) - z)
    store(state, entry, 0, mu + z - block[RELAXATION] * z)
    return block[RHO] * (z - mu)


@formula
def measured_in_row(data: tuple[np.ndarray, ...], z: int, i: int) -> int:
    """How many pixels of this row of the grid belong to the image."""
    depth, height, width = data[0].shape
    return width if z < depth and i < height else 0


@part
def data_row(
    data: tuple[np.ndarray, ...], z: int, i: int, au: np.ndarray, block: np.ndarray, state: np.ndarray, rhs: np.ndarray
) -> float:
    """Turn Au into its right-hand side, which may take its place. Return ‖Au − z1‖² in the image."""
    inside, gaps = measured_in_row(data, z, i), zero_for(au)
    b = data[0][z % data[0].shape[0], i % data[0].shape[1], :inside]
    weight = data[1][z % data[1].shape[0], i % data[1].shape[1], :inside]
    coarse, place = data[2][z % data[2].shape[0]], data[3][i % data[3].size]
    above, below = coarse[int(place), :inside], coarse[min(int(place) + 1, len(coarse) - 1), :inside]
    for j in range(0, au.size, REALS):
        s, hx = state[j // REALS], read(au, j)
        target = advanced(s, 0, hx, block)
        gamma = read(above, j) + (place - int(place)) * (read(below, j) - read(above, j))
        found = prox.poisson(target, read(b, j), gamma, block[THRESHOLD] * read(weight, j))
        write(rhs, j, settled(s, 0, found, block))
        gaps = gaps + where_first(inside - j, (hx - found) * (hx - found), 0.0)
    return total(gaps)


@part
def positivity_row(u: np.ndarray, inside: int, block: np.ndarray, state: np.ndarray, rhs: np.ndarray) -> float:
    """Return ‖u − z4‖² in the first `inside` pixels."""
    gaps = zero_for(u)
    for j in range(0, u.size, REALS):
        s, hx = state[j // REALS], read(u, j)
        target = advanced(s, 0, hx, block)
        z = maximum(target, 0.0)
        write(rhs, j, settled(s, 0, z, block))
        gaps = gaps + where_first(inside - j, (hx - z) * (hx - z), 0.0)
    return total(gaps)


@part
def consensus_row(
    u: np.ndarray,
    v: np.ndarray,
    inside: int,
    square_root: bool,
    tikhonov: tuple[float, float],
    blocks: np.ndarray,
    state: np.ndarray,
    work: np.ndarray,
    rhs_v: np.ndarray,
) -> float:
    """Turn u into its right-hand side, and write that of v. Return ‖u − z4‖² in the first `inside` pixels.

    `tikhonov` is λκ and v̄, which apply to those pixels.
    """
    # The prox takes the last penalties, to which the state belongs.
    rho4, gaps = blocks[3, RHO] * blocks[3, RESCALE], zero_for(u)
    of_v, of_level = blocks[4, RHO] * blocks[4, RESCALE] / rho4, zero_for(u) + tikhonov[0] / rho4
    for j in range(0, u.size, REALS):
        s, own = state[j // REALS], where_first(inside - j, of_level, 0.0)
        p, q = advanced(s, _OF_U, read(u, j), blocks[3]), advanced(s, _OF_V, read(v, j), blocks[4])
        weight, pull = of_v + own, of_v * q + own * tikhonov[1]
        if square_root:
            prox.pose_consensus(work, j, p, weight, pull, load(s, _LAGGED, 0))
        else:
            store(work, prox.ROOT, j, maximum(p + pull, 0.0) / (1.0 + weight))
    if square_root:
        prox.solve_consensus(work)
    for j in range(0, u.size, REALS):
        s, hx, z5 = state[j // REALS], read(u, j), load(work, prox.ROOT, j)
        z4 = 0.25 * z5 * z5 - ROOT_FLOOR if square_root else z5
        write(u, j, settled(s, _OF_U, z4, blocks[3]))
        write(rhs_v, j, settled(s, _OF_V, z5, blocks[4]))
        lagged = load(s, _LAGGED, 0)
        store(s, _LAGGED, 0, lagged + blocks[4, LAG_RATE] * (z5 - lagged))
        gaps = gaps + where_first(inside - j, (hx - z4) * (hx - z4), 0.0)
    return total(gaps)
