"""Signs that an image is not pure photon counts, which the user should hear of. Each warning names its remedy."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dtgv_cli.camera.noise import Noise
from dtgv_cli.camera.observation import Camera, Observation, is_denoising
from dtgv_cli.camera.polynomials import sample_blocks
from dtgv_cli.camera.stripes import Stripes
from dtgv_cli.common.notices import Notice
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.restoration.blocks import Block
from dtgv_cli.restoration.overflow import wrapped_bits

# The residual may be so many times the noise's variance, which even in a sound image is known only to a quarter.
_MOST_RESIDUAL = 2.0


def camera_warnings(
    images: Sequence[np.ndarray], noise: Noise | None, camera: Camera, recipe: Recipe, psf: np.ndarray
) -> Iterator[Notice]:
    """For a channel, from some of its planes or volumes and the `noise` that they show. NaN marks pixels to ignore."""
    if camera.background:
        levels = sample_blocks(images)[0].mean(axis=(1, 2))
        if len(levels) and np.quantile(levels, 0.9) < camera.background:
            yield Notice(
                "background-too-high",
                f"nearly all of it is darker than --background {camera.background:g}, and comes out black; "
                "check that value, or use --background auto",
            )
    elif noise and (offset := _clear_offset(noise)):
        yield Notice(
            "camera-offset",
            f"its darkest parts lie at {_level(noise.floor)} with less noise than so many photons give, which suggests "
            f"a camera offset near {_level(offset)}; use --background auto, or give the level of a dark frame",
        )
    if recipe.noise and recipe.noise.gain and camera.gain and abs(math.log2(camera.gain / recipe.noise.gain)) > 1:
        yield Notice(
            "other-gain",
            f"its gain is about {camera.gain:.3g}, and that of the run of --same-as was {recipe.noise.gain:.3g}, so "
            "their intensities do not compare; check the camera's mode, and that --background suits this one",
        )
    if camera.noise and camera.noise.is_hidden and is_denoising(psf) and recipe.lam is None:
        yield Notice(
            "hidden-noise",
            "its noise cannot be told from its fine detail, so it may be smoothed too little or too much; "
            "restore the raw image before any resampling or filter, or give --gain",
        )


def stripe_warnings(stripes: Stripes | None, are_removed: bool, recipe: Recipe) -> tuple[Notice, ...]:
    if stripes is None:
        return ()
    remedy = "give a dark frame as --background"
    if are_removed:
        text = f"it has {stripes}, which were removed; thin lines that run exactly that way lose light too, so {remedy}"
        return (Notice("stripes-removed", text),)
    if recipe.centred and recipe.rho is None:
        remedy += ", or give --penalty root"
    return (Notice("stripes", f"it has {stripes}, which may pass for fibres; {remedy}"),)


def _clear_offset(noise: Noise) -> float | None:
    """Only where the noise shows the gain well, and the offset is large enough to spoil the result."""
    gain, error = noise.slope()
    offset = noise.offset() if error < 0.2 * gain else 0.0
    least = max(0.6 * noise.floor, 0.05 * noise.levels[-1], 4 * math.sqrt(noise.floor_variance))
    return offset if offset >= least else None


@dataclass(frozen=True)
class BadPixels:
    """Counts of each kind, among the pixels that a block owns."""

    not_finite: int
    no_data: int
    saturated: int
    hot: int
    first_hot: tuple[int, ...]
    wrapped: int = 0
    wrapped_bits: int = 0
    """The size of the signed type that they have overflowed."""

    @classmethod
    def of(cls, stored: np.ndarray, no_data: np.ndarray | None, observation: Observation, block: Block) -> Self:
        owned = block.within(block.owned)
        not_finite = ~np.isfinite(stored) if stored.dtype.kind == "f" else None
        masks = not_finite, no_data, observation.saturated
        counts = [0 if mask is None else int(np.count_nonzero(mask[owned])) for mask in masks]
        hot = np.reshape(observation.hot, (stored.ndim, -1)).T + np.array([span.start for span in block.spans])
        seams = np.array([span.seams for span in block.spans])
        hot = hot[np.all((seams[:, 0] <= hot) & (hot < seams[:, 1]), axis=1)]
        first_hot, bits = tuple(map(int, hot[0])) if len(hot) else (), wrapped_bits(stored) or 0
        wrapped = int(np.count_nonzero(stored[owned] < 0)) if bits else 0
        return cls(counts[0], counts[1], counts[2], len(hot), first_hot, wrapped, bits)


def pixel_warnings(
    blocks: Sequence[BadPixels], pedestal: float, saturation: float | None, origin: tuple[int, ...] = (0, 0, 0)
) -> Iterator[Notice]:
    """For a frame, which begins at `origin` in its file."""
    filled_in = "the result is filled in from the neighbours there"
    if count := sum(bad.not_finite for bad in blocks):
        yield Notice("not-finite", f"{_pixels(count)} NaN or infinite; {filled_in}")
    if count := sum(bad.no_data for bad in blocks):
        yield Notice(
            "no-data",
            f"{_pixels(count)} no-data, as registration or stitching leaves them, and copied to the result; "
            "if they were measured, give --no-data none",
        )
    if count := sum(bad.wrapped for bad in blocks):
        bits = max(bad.wrapped_bits for bad in blocks)
        yield Notice(
            "wrapped",
            f"{_pixels(count)} negative within its brightest parts: unsigned counts above {2 ** (bits - 1) - 1:,} "
            f"have wrapped around in a signed type, which spoils the result; export it as unsigned {bits}-bit, or "
            f"add {2**bits:,} to the negative values",
        )
    elif pedestal > 0:
        yield Notice(
            "negative",
            f"it has negative values, down to {-pedestal:.4g}, which counts cannot have; "
            "it was restored on a pedestal, which was then taken away",
        )
    if count := sum(bad.hot for bad in blocks):
        first = min(bad.first_hot for bad in blocks if bad.hot)
        axes = zip("xyz", first[::-1], origin[::-1], strict=False)
        place = ", ".join(f"{axis} = {start + at}" for axis, at, start in axes)
        yield Notice("hot-pixels", f"{_pixels(count)} hot{', the first' * (count > 1)} at {place}; {filled_in}")
    if count := sum(bad.saturated for bad in blocks):
        yield Notice(
            "saturated",
            f"{_pixels(count)} saturated at {saturation:g}, and taken as at least so bright; "
            "intensities there are estimates, so expose less",
        )


def residual_warnings(residual: float | None) -> Iterator[Notice]:
    if residual is not None and residual > _MOST_RESIDUAL:
        yield Notice(
            "psf-misfit",
            f"the PSF does not explain the image: what is left over is {residual:.2g} times the noise's variance, so "
            "details may be false; check the PSF, the voxel size and --background, and that the specimen kept still",
        )


def _level(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _pixels(count: int) -> str:
    return "1 pixel is" if count == 1 else f"{count:,} pixels are"
