"""Where the restored frames go in the result: a crop's margin is cut off, and the channels are moved into register."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dtgv_cli.io.images.cropping import Box, whole_box
from dtgv_cli.io.images.series import Index, Region, Series
from dtgv_cli.registration.chromatic import ChromaticShift
from dtgv_cli.registration.deskewing import Deskewed, Rotated
from dtgv_cli.registration.resampling import REACH, resampled
from dtgv_cli.restoration.layout import Layout
from dtgv_cli.restoration.result import FIELD_STEP

_OF_RECORDED_PLANES = ("Labels", "ROI", "Overlays", "Plot")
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
        return self.view.shape if self.view else self.kept_shape

    @property
    def kept_shape(self) -> tuple[int, ...]:
        """The same before a stage scan is deskewed."""
        return tuple(part.stop - part.start for part in self.layout.kept)

    @cached_property
    def view(self) -> Deskewed | Rotated | None:
        """Of a stage scan."""
        layout = self.layout
        if layout.scan is None:
            return None
        scan = replace(layout.scan, first=layout.scan.first + layout.scan.shear * layout.kept[0].start)
        return (
            Rotated(self.kept_shape, scan, layout.z_ratio)
            if layout.settings.rotate
            else Deskewed(self.kept_shape, scan)
        )

    def deskewed(self, series: Series) -> Series:
        """The kept part of the input, with the shape and the voxel of the result."""
        view, depth, pixel = self.view, self.layout.depth_axis, series.pixel_size_um
        if view is None or depth is None or pixel is None:
            return series
        sides = dict(zip(self.layout.frame_axes, view.shape, strict=True))

        def read_at(position: tuple[int, ...]) -> np.ndarray:
            index = dict(zip(series.sizes, position, strict=True))
            region = slice(index[depth], index[depth] + 1), slice(0, sides["Y"]), slice(0, sides["X"])
            return view.read(partial(series.read_block, index, depth_axis=depth), region)[0]

        position = series.position_um
        if isinstance(view, Deskewed) and view.origin:
            z, *across = position or (None, 0.0, 0.0)
            across[view.scan.axis - 1] += view.origin * pixel[view.scan.axis - 1]
            position = z, across[0], across[1]
        # ImageJ's labels and drawings belong to the recorded planes.
        imagej = {key: value for key, value in series.look.imagej.items() if key not in _OF_RECORDED_PLANES}
        return replace(
            series,
            shape=tuple(sides.get(axis, len(part)) for axis, part in whole_box(series).items()),
            read_at=read_at,
            read_region=None,
            z_step_um=pixel[0] if isinstance(view, Rotated) else series.z_step_um,
            position_um=position,
            look=replace(series.look, imagej=imagej),
            skew=None,
        )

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
        read_kept = partial(self._read_kept, read_frame, index)
        return self.view.read(read_kept, region) if self.view else read_kept(region)

    def _read_kept(self, read_frame: ReadFrame, index: Index, region: Region) -> np.ndarray:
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
