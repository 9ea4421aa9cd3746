"""The standard error of a result, from restoring two halves of the exposure with the chosen model.

Half the difference of the two results scatters as the result would over repeated exposures. It is one draw only, so its
square is averaged: first over all pixels of a like brightness, and what that leaves unexplained over a neighbourhood.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from dtgv_cli.arrays.binning import Region
from dtgv_cli.camera.halves import draw_difference, half, noise_of_half
from dtgv_cli.camera.observation import Observation
from dtgv_cli.common.notices import Notice
from dtgv_cli.restoration.blocks import Block, mixed
from dtgv_cli.restoration.channel_model import ChannelModel
from dtgv_cli.restoration.frame import Frame, Progress
from dtgv_cli.restoration.resolution import Resolution, correlation_sums, resolution_of
from dtgv_cli.restoration.summary import FrameSummary
from dtgv_cli.solver.backends import Backend

# A doubled half has √2 times the noise. In flat parts the same share of that gets through at λ/√2, and in objects at
# λ itself. benchmarks/uncertainty.py shows what this one factor does to both.
_LAM_OF_HALF = 0.8
# An error needs fewer digits than its result.
_TOL_OF_HALF = 2.0
# This is the σ of the neighbourhood in pixels, in a plane and in a volume.
_NEIGHBOURHOOD = {2: 6.0, 3: 3.5}
# Each class of brightness has half as many pixels as the one below it, since bright pixels are few and differ most.
_LEAST_CLASS = 16
_SAMPLE_PIXELS = 2**18


@dataclass(frozen=True)
class ErrorPart:
    block: Block
    pixels: np.ndarray
    """The standard error of `block.kept`, in the input's units."""
    correlation: np.ndarray
    """The `correlation_sums` of the halves, before and after."""


def error_of_block(
    frame: Frame,
    block: Block,
    model: ChannelModel,
    summary: FrameSummary | None,
    backend: Backend,
    progress: Progress | None,
) -> ErrorPart:
    camera, kept, sums = model.camera, block.within(block.kept), []
    of_half = replace(
        model,
        parameters=replace(model.parameters, lam=_LAM_OF_HALF * model.parameters.lam),
        camera=replace(camera, noise=camera.noise and noise_of_half(camera.noise)),
    )

    frame = replace(frame, recipe=replace(frame.recipe, tol=_TOL_OF_HALF * frame.recipe.tol), read_truth=None)
    if summary:
        summary = replace(summary, levels=replace(summary.levels, noise=of_half.camera.noise))
    drawn = []

    def first_half(image: np.ndarray, observation: Observation) -> Observation:
        drawn.append(
            np.zeros_like(observation.b) if observation.is_flat else draw_difference(image, observation, camera)
        )
        b, n = observation.b[kept], drawn[0][kept]
        sums.append(correlation_sums(b + n, b - n) * np.array([observation.intensity_scale**2] * 3 + [1])[:, None])
        return half(observation, drawn[0], 1)

    def advance(done: int, fraction: float) -> None:
        if progress:
            progress((done + fraction) / 2)

    def second_half(_: np.ndarray, observation: Observation) -> Observation:
        # Each restored half is correlated with the other half as it was recorded.
        difference, scale = drawn.pop(), observation.intensity_scale
        sums.append(correlation_sums(part.pixels, scale * (observation.b - difference)[kept]))
        recorded_first.append(scale * (observation.b + difference)[kept])
        return half(observation, difference, -1)

    recorded_first: list[np.ndarray] = []
    part = frame.restore(block, of_half, summary, backend, partial(advance, 0), first_half)
    other = frame.restore(block, of_half, summary or part.summary, backend, partial(advance, 1), second_half)
    first, second = part.pixels, other.pixels
    sums[1] += correlation_sums(second, recorded_first.pop())
    known = np.isfinite(first)
    if not known.all():
        first[~known] = second[~known] = first.mean(where=known) if known.any() else 0
    return ErrorPart(block, standard_error(first, second, known), np.array(sums))


def standard_error(first: np.ndarray, second: np.ndarray, known: np.ndarray) -> np.ndarray:
    """From the results of both halves. It is 0 where a pixel is not `known`."""
    squares, level = (first - second) / 2, (first + second) / 2
    largest = float(np.abs(squares).max())
    if not largest:
        return np.zeros_like(first)
    squares = np.square(squares / largest, out=squares)
    variance = _by_brightness(level, squares, known)
    squares /= variance
    local, share = (
        scipy.ndimage.gaussian_filter(values, _NEIGHBOURHOOD[first.ndim], output=values, truncate=3.0)
        for values in (squares, known.astype(np.float32) if not known.all() else np.ones((1,) * first.ndim))
    )
    variance *= local / np.maximum(share, 1e-6)
    return np.sqrt(variance, out=variance) * np.float32(largest) * known


def _by_brightness(level: np.ndarray, squares: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each pixel, the mean of the squares of all that are about as bright."""
    picks = (
        np.random.default_rng(0).integers(level.size, size=_SAMPLE_PIXELS)
        if level.size > _SAMPLE_PIXELS
        else slice(None)
    )
    levels, values = (array.reshape(-1)[picks][known.reshape(-1)[picks]] for array in (level, squares))
    order = np.argsort(levels, kind="stable")
    halvings = np.arange(1, max(math.log2(max(len(order), 1) / _LEAST_CLASS), 1))
    classes = np.split(order, np.ceil(len(order) * (1 - 0.5**halvings)).astype(int)) if len(order) else []
    centres, means = ([float(array[k].mean()) for k in classes] or [1.0] for array in (levels, values))
    variance = np.empty_like(level)
    for target, row in zip(variance, level, strict=True):
        target[:] = np.maximum(np.interp(row, centres, means), 1e-12)
    return variance


class JoinedError:
    """The standard error of a frame."""

    def __init__(self, shape: tuple[int, ...], parts: Sequence[ErrorPart]) -> None:
        self._shape, self._parts = shape, parts
        self.correlation: np.ndarray = np.sum([part.correlation for part in parts], axis=0)

    def read(self, region: Region) -> np.ndarray:
        """float32, in the input's units. The slices have no steps."""
        region = tuple(slice(*part.indices(side)[:2]) for part, side in zip(region, self._shape, strict=True))
        parts = self._parts
        return mixed(region, [part.block for part in parts], lambda k, own: np.array(parts[k].pixels[own]))


def resolution_of_frames(
    correlations: Iterable[np.ndarray], in_micrometres: Callable[[list[float | None]], list[float | None]]
) -> Resolution:
    """In pixels, and under before_um and after_um also in micrometres, where the voxel's size is known."""
    found = resolution_of(np.sum(list(correlations), axis=0))
    if not any(in_micrometres([1.0] * len(found["before"]))):
        return found
    return found | {f"{when}_um": in_micrometres(lengths) for when, lengths in found.items()}


def error_warnings(model: ChannelModel) -> list[Notice]:
    if model.camera.noise and not model.camera.noise.is_hidden:
        return []
    text = (
        "its noise could not be measured, so its standard error and resolution are guesses; "
        "restore the raw image before any resampling or filter, or give --gain"
    )
    return [Notice("guessed-error", text)]
