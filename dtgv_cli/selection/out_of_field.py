"""Fits a widefield frame's out-of-field light, its illumination gain per plane and its Tikhonov term, by a coarse
solve.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from dtgv_cli.arrays.binning import binned, enlarged
from dtgv_cli.arrays.smoothing import smooth
from dtgv_cli.camera.statistics import Statistics
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.out_of_field import LEAST_BIN, OutOfFieldLight, coarse_bins, wide_grid
from dtgv_cli.model.problem import DataTerm, Problem, Schedule, Tikhonov
from dtgv_cli.model.regulariser import ROOT_FLOOR, Regulariser, z_scale_of
from dtgv_cli.solver.backends import Backend
from dtgv_cli.solver.solve import solve

# The gains and the Tikhonov term are estimated again after each round, which has so many iterations.
_ROUNDS = (10, *14 * (5,))
# Above this many photons, binning is a larger error than noise.
_MOST_PHOTONS = 3000
# The padding has no data, and moves only as fast as a low ρ1 lets it. These are its share of λ, and its bound.
_DATA_RHO, _MOST_DATA_RHO = 0.01, 20.0
_OTHER_RHOS = 1.0, 0.1, 0.5, 1.0
_RELAXATION = 1.6
# The coarse solve's Tikhonov term is so many times stronger, since its padding is as large as its image, and as free.
_COARSE_TIKHONOV = 2.5
_MOST_Z_SCALE = 1.5
# What changes faster along z than this σ, in planes, is flicker. The rest may be the specimen's own profile.
_FLICKER_SIGMA = 2.5
# This bounds the logarithm of a plane's gain.
_MOST_FLICKER = 0.5
# Unexplained haze is smooth over this σ, in binned pixels.
_HAZE_SIGMA = 2.5
# As for a Gaussian prior, the Tikhonov weight is this number over the variance of the specimen's detail.
_TIKHONOV_OF_DETAIL = 0.0012
# Detail is what is finer than this σ, in the least bins, and its standard deviation counts as at least the second.
_DETAIL_SIGMA, _LEAST_DETAIL = 1.5, 0.06


def fit_out_of_field(
    frame: DataTerm, shape: tuple[int, ...], blur: Blur, statistics: Statistics, z_ratio: float, backend: Backend
) -> OutOfFieldLight:
    """`frame` is binned across by `coarse_bins`, and has all its planes. Its weight is the share that was measured."""
    bins, b, gamma = coarse_bins(shape, blur), frame.b, frame.background
    assert bins is not None
    in_z, grid, photons = (bins[0], 1, 1), wide_grid(shape, blur, bins), min(statistics.photons, _MOST_PHOTONS)
    data = DataTerm(binned(b, in_z).astype(b.dtype), binned(frame.weight, in_z).astype(b.dtype), gamma)
    lam, z_scale = photons * math.prod(bins) / LEAST_BIN, min(z_scale_of(z_ratio) * bins[1] / bins[0], _MOST_Z_SCALE)
    rho = min(_DATA_RHO * lam, _MOST_DATA_RHO) / math.sqrt(max(statistics.mean, 0.01)), *_OTHER_RHOS
    problem = Problem(
        data,
        blur.binned(bins),
        grid,
        lam,
        Regulariser(2 / 3, 1 / 3, square_root=True, tangent=(0, 0, 1), z_scale=z_scale),
        partial(grid.continued, smooth(data.b, 1.0) - gamma),
        Schedule(0, 0, rho, _RELAXATION),
        statistics,
    )
    solution = None
    for iterations in _ROUNDS:
        solution = solve(replace(problem, schedule=replace(problem.schedule, max_iter=iterations)), backend, solution)
        gains = _illumination(frame, solution.blurred, bins[0])
        even = np.maximum((b - gamma) / gains[:, None, None] + gamma, 0)
        data = replace(data, b=binned(even, in_z).astype(b.dtype))
        precision, level = _gaussian_prior(solution.u, bins[1])
        problem = replace(problem, data=data, tikhonov=Tikhonov(_COARSE_TIKHONOV * precision / photons, level))
    assert solution is not None
    solution.release()
    specimen, predicted = solution.on_grid(), solution.predicted().copy()
    haze = smooth((data.b - gamma - predicted) * data.weight, _HAZE_SIGMA, backend.threads)
    haze /= np.maximum(smooth(data.weight, _HAZE_SIGMA, backend.threads), 0.1)
    return OutOfFieldLight(blur, bins, specimen, predicted, haze, gains, precision / photons, level**2 / 4 - ROOT_FLOOR)


def _illumination(frame: DataTerm, blurred: np.ndarray, in_z: int) -> np.ndarray:
    """Flicker and a falling trend. Left free, the gains would take over the specimen's own profile along z."""
    b = frame.b
    if in_z > 1:
        blurred = enlarged(blurred, (in_z, 1, 1), [np.arange(side) for side in b.shape], periodic=False)
    observed, predicted = (
        np.einsum("zyx,zyx->z", values, frame.weight, dtype=np.float64) for values in (b - frame.background, blurred)
    )
    lit = (observed > 0) & (predicted > 0)
    if lit.sum() < 3:
        return np.ones(len(b))
    z = np.arange(len(b)) - (len(b) - 1) / 2
    ratios = np.interp(z, z[lit], np.log(observed[lit] / predicted[lit]).clip(-_MOST_FLICKER, _MOST_FLICKER))
    trend = min(ratios @ z / (z @ z), 0) * z
    rest = ratios - trend
    gains = np.exp(trend + rest - scipy.ndimage.gaussian_filter1d(rest, _FLICKER_SIGMA, mode="nearest"))
    return gains / gains.mean()


def _gaussian_prior(specimen: np.ndarray, across: int) -> tuple[float, float]:
    """The precision and the mean of a Gaussian prior on v.

    The detail is weighted by the intensity, so that an empty field around a specimen changes nothing.
    """
    v = 2 * np.sqrt(specimen + ROOT_FLOOR)
    detail = (v - smooth(v, max(_DETAIL_SIGMA * LEAST_BIN / across, 0.7))) ** 2
    variance = float(np.sum(detail * specimen, dtype=np.float64)) / max(float(specimen.sum(dtype=np.float64)), 1e-30)
    return _TIKHONOV_OF_DETAIL / max(variance, _LEAST_DETAIL**2), float(v.mean(dtype=np.float64))
