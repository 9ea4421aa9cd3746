"""Where the restored frames go in the result: a crop's margin is cut off, and the channels are moved into register."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtgv_cli.io.images.cropping import Box
from dtgv_cli.io.images.series import Index, Region, Series
from dtgv_cli.registration.chromatic import ChromaticShift
from dtgv_cli.registration.resampling import REACH, resampled
from dtgv_cli.restoration.layout import Layout
from dtgv_cli.restoration.result import FIELD_STEP

ReadFrame = Callable[[Index, Region], np.ndarray]
"""Gives a region of the plane or volume that has this index among those that are solved."""


@dataclass(frozen=True, eq=False)
class Placement:
    """The indices and regions that its methods take are those of the result."""

    solved: Series
    layout: Layout
    kept: Box
    """The part of `solved` that is the result."""
    shifts: tuple[ChromaticShift | None, ...]
    """One for each channel of `solved`, in its pixels."""

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """Of a plane or a volume of the result, without any banner."""
        return tuple(part.stop - part.start for part in self.layout.kept)

    @property
    def frames_per_plane(self) -> int:
        """How many frames a plane of the result is made from. It is more than 1 where planes are moved along z."""
        is_moved = any(shift and shift.z for shift in self.shifts)
        return 2 * REACH + 2 if is_moved and self.z_axis and not self.layout.depth_axis else 1

    def solved_index(self, index: Index) -> Index:
        return {axis: at + self.kept[axis].start for axis, at in index.items()}

    def solved_region(self, region: Region) -> Region:
        pairs = zip(region, self.layout.kept, strict=True)
        return tuple(slice(part.start + kept.start, part.stop + kept.start) for part, kept in pairs)

    def frames(self, channel: int) -> list[Index]:
        """Those of the channel's frames that the result holds."""
        frames = self.layout.channels[channel].frames
        inside = (frame for frame in frames if all(at in self.kept[axis] for axis, at in frame.items()))
        return [{axis: at - self.kept[axis].start for axis, at in frame.items()} for frame in inside]

    def middle(self, channel: int) -> Index:
        frames = self.frames(channel)
        return frames[len(frames) // 2]

    def field(self, field_deg: np.ndarray | None) -> np.ndarray | None:
        """A frame's field of directions, without the margin."""
        if field_deg is None:
            return None
        *depth, rows, columns = self.layout.kept
        down, across = (np.arange(part.start, part.stop, FIELD_STEP) // FIELD_STEP for part in (rows, columns))
        return field_deg[tuple(depth)].take(down, -2).take(across, -1)

    def read(self, read_frame: ReadFrame, index: Index, region: Region) -> np.ndarray:
        """A region of a frame of the result. The slices have a start and a stop."""
        index, region = self.solved_index(index), self.solved_region(region)
        shift, shape, axis = self.shifts[self.solved.channel_of(index)], self.layout.frame_shape, self.z_axis
        if shift is None:
            return read_frame(index, region)
        affine, z_shift = np.array(shift.affine), (shift.z or 0.0) if axis else 0.0
        if self.layout.depth_axis:
            return resampled(lambda own: read_frame(index, own), shape, region, affine, z_shift)

        def read_planes(own: Region) -> np.ndarray:
            indices = (index | {axis: z} if axis else index for z in range(own[0].start, own[0].stop))
            return np.stack([read_frame(at, own[1:]) for at in indices])

        depth, plane = (self.solved.sizes[axis], index[axis]) if axis else (1, 0)
        return resampled(read_planes, (depth, *shape), (slice(plane, plane + 1), *region), affine, z_shift)[0]

    @property
    def z_axis(self) -> str | None:
        return z_axis_of(self.solved, self.layout)


def z_axis_of(series: Series, layout: Layout) -> str | None:
    """The axis along which a chromatic shift in z acts. An axis with no name counts only as a volume's depth."""
    return layout.depth_axis or ("Z" if series.sizes.get("Z", 1) > 1 else None)
