"""The inputs of `dtgv direction`: the planes or volumes of its files, each with its mask and its blur."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dtgv_cli.batch.inputs import absolute, find_inputs, is_plain_folder
from dtgv_cli.common.quantities import Length
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.images.numbering import label_of
from dtgv_cli.io.images.reader import ImageFile
from dtgv_cli.io.images.sequence import find_sequences, open_input
from dtgv_cli.io.images.series import Index, Series
from dtgv_cli.io.masks import without_colours
from dtgv_cli.orientation.frame import Box, Frame
from dtgv_cli.orientation.options import make_frame
from dtgv_cli.psf.result import Psf
from dtgv_cli.report.wording import describe_index
from dtgv_cli.settings import RunOptions, Settings


@dataclass(frozen=True)
class Input:
    """A file, or the numbered files of a sequence along `axis`."""

    files: tuple[Path, ...]
    axis: str | None = None

    def __str__(self) -> str:
        return label_of(self.files) if self.axis else str(self.files[0])

    @property
    def path(self) -> Path:
        return self.files[0]

    def open(self, *, check_all: bool = True) -> AbstractContextManager[ImageFile]:
        return open_input(self.path, self.files, self.axis, check_all=check_all)


@dataclass(frozen=True)
class StoredFrame:
    """A plane or a volume that is read box by box. Sent to another process, it opens its file there for each."""

    input: Input
    number: int
    index: Index
    depth_axis: str | None
    shape: tuple[int, ...]
    dtype: np.dtype
    series: Series | None
    is_mask: bool = False

    def __getitem__(self, box: Box) -> np.ndarray:
        if self.series is None:
            with self.input.open(check_all=False) as image:
                series = image.series[self.number]
                return (without_colours(series) if self.is_mask else series).read_block(
                    self.index, box, self.depth_axis
                )
        if self.depth_axis:
            return self.series.read_block(self.index, box, self.depth_axis)
        return _last_planes(self.series, frozenset(self.index.items()))[box]

    def __reduce__(self) -> tuple[Any, ...]:
        anywhere = replace(self.input, files=tuple(map(absolute, self.input.files)))
        layout = self.number, self.index, self.depth_axis, self.shape, self.dtype
        return StoredFrame, (anywhere, *layout, None, self.is_mask)


@dataclass(frozen=True)
class Specimen:
    """A series, as frames that each have one direction: its planes, or its volumes along `depth_axis`."""

    input: Input
    number: int
    is_alone: bool
    """Whether its file has no other series."""
    series: Series
    depth_axis: str | None

    @property
    def name(self) -> str:
        return str(self.input) if self.is_alone else f"{self.input}, series {self.number}"

    @property
    def frames(self) -> list[Index]:
        """Without alpha, and without the depth axis."""
        firsts = (at for at in self.series.indices() if not (self.series.is_alpha(at) or at.get(self.depth_axis or "")))
        return [{axis: place for axis, place in at.items() if axis != self.depth_axis} for at in firsts]

    @property
    def middle(self) -> Index:
        """The middle frame of the first channel."""
        frames = [frame for frame in self.frames if self.series.channel_of(frame) == 0]
        return frames[len(frames) // 2]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a frame, without the banner."""
        height, width = self.series.plane_shape
        plane = height - self.series.banner_rows, width
        return (self.series.sizes[self.depth_axis], *plane) if self.depth_axis else plane

    @property
    def z_ratio(self) -> float:
        size, step = self.series.pixel_size_um, self.series.z_step_um
        return step / size[1] if self.depth_axis and size and step else 1.0

    @property
    def warnings(self) -> list[str]:
        size, step = self.series.pixel_size_um, self.series.z_step_um
        warnings = list(self.series.warnings) if self.input.axis else []
        if self.depth_axis and not (size and step):
            flags = " and ".join(flag for flag, known in (("--pixel-size", size), ("--z-step", step)) if not known)
            warnings.append(f"its voxel size is not known, so the elevation is right only for cubes; give {flags}")
        if size and not math.isclose(*size, rel_tol=0.02):
            warnings.append(
                "its pixels are not square, so the main angle and the map are as displayed; "
                "the tensor and the families are as in the sample"
            )
        return warnings

    def label(self, frame: Index) -> str:
        return f"{self.name}, {describe_index(frame)}" if frame else self.name

    def frame(
        self, index: Index, settings: Settings, mask: 'Specimen | Literal["auto", "none"]', window: Length | None
    ) -> Frame:
        series = self.series
        return make_frame(
            StoredFrame(self.input, self.number, index, self.depth_axis, self.shape, series.dtype, series),
            series.pixel_size_um,
            series.z_step_um,
            mask if isinstance(mask, str) else mask.as_mask_of(self, index),
            window,
            functools.partial(self._psf, settings, series.channel_of(index)) if settings.psf else None,
            self.label(index),
        )

    def as_mask_of(self, specimen: "Specimen", index: Index) -> StoredFrame:
        """Each of its axes is one of the specimen's: that of the same name, or else the only one that is as long."""
        own, theirs, matched = without_colours(self.series), specimen.series, {}
        for axis, size in own.sizes.items():
            fitting = [other for other, length in theirs.sizes.items() if length == size]
            if size > 1:
                matched[axis] = axis if axis in fitting else fitting[0] if len(fitting) == 1 else ""
        if "" in matched.values() or own.plane_shape not in (theirs.plane_shape, specimen.shape[-2:]):
            raise InputError(
                f"its shape is {theirs.shape}, and that of the mask {self.name} is {own.shape}; "
                "give a mask of the same shape, or one plane"
            )
        depth_axis = next((axis for axis, other in matched.items() if other == specimen.depth_axis), None)
        at = {axis: index.get(matched.get(axis, ""), 0) for axis in own.sizes if axis != depth_axis}
        shape = specimen.shape[-3 if depth_axis else -2 :]
        return StoredFrame(self.input, 0, at, depth_axis, shape, own.dtype, own, is_mask=True)

    def _psf(self, settings: Settings, channel: int) -> Psf:
        from dtgv_cli.io.psf_file import load_psf, specs_by_channel

        series, count = self.series, self.series.channel_count
        return load_psf(
            specs_by_channel(settings.psf, count)[channel],
            dims=len(self.shape),
            pixel_size_um=series.pixel_size_um,
            z_step_um=series.z_step_um,
            optics=series.optics[channel] if len(series.optics) == count else None,
            image_shape=self.shape,
            channel=channel,
            channel_names=series.channel_names if len(series.channel_names) == count else ("",) * count,
        )


def image_files(arguments: Sequence[Path], recursive: bool, in_use: Mapping[Path, str]) -> tuple[list[Path], list[str]]:
    """The files, as they were named, and a line for each folder that gave none. A result counts if it is named."""
    files, failures = [], []
    for argument in arguments:
        if is_plain_folder(argument):
            found = find_inputs([str(argument)], RunOptions(recursive=recursive), in_use)
            files += [argument / path.relative_to(absolute(argument)) for path in found.files]
            failures += found.failures
        else:
            files.append(argument)
    return files, failures


def inputs_of(files: Sequence[Path], sequence: str | None) -> list[Input]:
    if not sequence:
        return [Input((path,)) for path in files]
    sequences, others = find_sequences(dict.fromkeys(files), sequence)
    return [*(Input(one.files, sequence) for one in sequences), *(Input((path,)) for path in others)]


def mask_input(path: Path) -> Input:
    """A file, or a folder of slices."""
    found = inputs_of(image_files([path], False, {})[0], "z")
    if len(found) != 1:
        raise SettingError(f"mask: {path} holds {len(found)} images; give one file, or a folder of numbered slices")
    return found[0]


def specimens(inputs: Sequence[Input], settings: Settings) -> Iterator[Specimen | InputError]:
    """Every series, with an OME set read once. A file that fails gives its error, and the rest go on.

    A specimen can be read until the next one is asked for.
    """
    read: set[Path] = set()
    for one in inputs:
        if absolute(one.path) in read:
            continue
        try:
            with one.open() as image:
                read.update(map(absolute, image.files))
                for number, series in enumerate(image.series):
                    size, step = settings.pixel_size_um, settings.z_step_um or series.z_step_um
                    series = replace(
                        series, pixel_size_um=(size, size) if size else series.pixel_size_um, z_step_um=step
                    )
                    found = Specimen(one, number, len(image.series) == 1, series, _depth_axis(series, settings.dims))
                    if settings.dims == 3 and not found.depth_axis:
                        yield InputError(
                            f"{found.name}: is no z-stack, since its axes are {series.axes}; leave out --dims 3"
                        )
                    else:
                        yield found
        except InputError as error:
            yield error


@functools.lru_cache(2)
def _last_planes(series: Series, index: frozenset[tuple[str, int]]) -> np.ndarray:
    """A plane and its mask are asked for several times."""
    return series.read_plane(dict(index))


def _depth_axis(series: Series, dims: int | str) -> str | None:
    long = [axis for axis, size in series.sizes.items() if size > 1]
    if dims != 2 and "Z" in long:
        return "Z"
    unnamed = [axis for axis in long if axis[0] in "IQ"]
    return unnamed[0] if dims == 3 and len(unnamed) == 1 else None
