"""What a channel shows before any restoration: its camera, its PSF, and each warning that needs no long solve.

A small channel is examined whole, so its findings are those of the restoration. Of a large one, a sample is read.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.camera.observation import Camera, observe
from dtgv_cli.camera.overview import Overview, measured
from dtgv_cli.common.notices import Notice
from dtgv_cli.model.alignment import Alignment
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.aligning import plane_warnings
from dtgv_cli.restoration.blocks import Block, Span
from dtgv_cli.restoration.diagnostics import BadPixels, pixel_warnings
from dtgv_cli.restoration.frame import Frame
from dtgv_cli.restoration.layout import Index, Layout
from dtgv_cli.restoration.single_plane import SinglePlane

MAX_WHOLE_VOXELS = 2**24
"""A volume of more voxels is judged by some of its planes, which together hold about as many."""
# The search for bad pixels takes at most about so many pixels of a stack, but some of every channel.
_MAX_SEARCHED_PIXELS = 2**22
_MIN_SAMPLED_PLANES = 3
# Every plane is read for its alignment, so that of a deeper stack is left to the restoration.
_MAX_ALIGNED_PLANES = 256


@dataclass(frozen=True)
class Examination:
    psf: Psf
    """With its width if that is estimated, and with ideal optics if they are still to be fitted."""
    camera: Camera
    offset: float | None
    """The camera's offset as the noise shows it, whatever background was given."""
    warnings: tuple[Notice, ...]
    lines: Alignment
    alignments: dict[int, Alignment]
    """Of the frames that were sampled, by their position."""
    single_plane: SinglePlane | None = None


@dataclass(frozen=True)
class SampledFrame(Frame):
    """A volume whose overview comes from evenly spaced planes, so that a stack of any depth takes seconds."""

    @classmethod
    def of(cls, frame: Frame) -> "SampledFrame":
        recipe = replace(frame.recipe, aligns_planes=frame.recipe.aligns and frame.shape[0] <= _MAX_ALIGNED_PLANES)
        return replace(cls(**{field.name: getattr(frame, field.name) for field in fields(frame)}), recipe=recipe)

    def overview(self) -> Overview:
        depth, *sides = self.shape
        stride = math.ceil(depth / max(MAX_WHOLE_VOXELS // math.prod(sides), _MIN_SAMPLED_PLANES))
        planes = [min(z + stride // 2, depth - 1) for z in range(0, depth, stride)]
        sample = np.concatenate([self.weighted((slice(z, z + 1), *map(slice, sides))) for z in planes])
        overview = Overview.of(sample.__getitem__, sample.shape, self.recipe.no_data)
        return replace(overview, bins=(overview.bins[0] * stride, *overview.bins[1:]))


def bad_pixel_warnings(layout: Layout, examinations: list[Examination]) -> list[Notice]:
    """For the whole stack. Where only a sample was searched, each warning says so."""
    budget, of_frames, searched = _MAX_SEARCHED_PIXELS // len(layout.channels), list[tuple[Index, list[Notice]]](), 0
    for channel, found in zip(layout.channels, examinations, strict=True):
        count = min(max(budget // math.prod(layout.frame_shape), 1), len(channel.frames))
        for at in _evenly(count, len(channel.frames)):
            index = channel.frames[at]
            frame = layout.frame(index).only(found.single_plane).without(found.camera.stripes)
            frame = frame.with_alignment(found.alignments.get(at, found.lines))
            regions = _regions(frame.shape, budget)
            searched += sum(math.prod(part.stop - part.start for part in region) for region in regions)
            of_frames.append((index, list(_of_frame(frame, regions, found, layout.origin))))
    warnings = layout.frame_warnings(sorted(of_frames, key=lambda pair: tuple(pair[0].values())))
    share = searched / math.prod(layout.frame_shape) / sum(len(channel.frames) for channel in layout.channels)
    return [warning.about(f"in a sample of {100 * share:.2g}%: " * (share < 0.995)) for warning in warnings]


def alignment_warnings(layout: Layout, examinations: list[Examination]) -> list[Notice]:
    """For the planes of the volumes that were sampled."""
    return layout.frame_warnings(
        (channel.frames[position], list(plane_warnings(alignment, layout.origin[0])))
        for channel, found in zip(layout.channels, examinations, strict=True)
        for position, alignment in found.alignments.items()
    )


def _evenly(count: int, length: int) -> list[int]:
    return ((2 * np.arange(count) + 1) * length // (2 * count)).tolist()


def _regions(shape: tuple[int, ...], budget: int) -> list[Region]:
    """The whole frame, or else the middle rows of some planes."""
    if math.prod(shape) <= budget:
        return [tuple(slice(0, side) for side in shape)]
    *depth, height, width = shape
    count = min(max(budget // (height * width), _MIN_SAMPLED_PLANES), depth[0]) if depth else 1
    rows = min(max(budget // (count * width), 1), height)
    window = slice((height - rows) // 2, (height + rows) // 2), slice(0, width)
    return [(slice(z, z + 1), *window) for z in _evenly(count, depth[0])] if depth else [window]


def _of_frame(frame: Frame, regions: list[Region], found: Examination, origin: tuple[int, ...]) -> Iterator[Notice]:
    recipe, counts, pedestal, saturation = frame.recipe, [], 0.0, None
    for region in regions:
        stored = frame.read(region)
        pixels = measured(stored, recipe.no_data)
        no_data = None if pixels is stored else np.isnan(pixels) & np.isfinite(stored)
        pixels = frame.alignment.masked(pixels, frame.shape, region)
        levels = frame.levels(Overview.whole(pixels), found.camera)
        observation = observe(pixels, recipe, found.psf.kernel, levels)
        pairs = zip(region, frame.shape, strict=True)
        block = Block(tuple(Span(part.start, part.stop, (part.start, part.stop), 0, side) for part, side in pairs))
        counts.append(BadPixels.of(stored, no_data, observation, block))
        pedestal, saturation = max(pedestal, observation.pedestal), saturation or levels.saturation
    return pixel_warnings(counts, 0.0 if found.camera.is_even else pedestal, saturation, origin)
