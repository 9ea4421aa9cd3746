"""Numbered files as one stack, as CT scanners and some microscopes write them: a file for each slice or time point.

`find_sequences` groups files by their names, and `open_sequence` opens one group as `open_image` opens a file. `axis`
is "z" or "t", as in --sequence.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from dtgv_cli.errors import InputError
from dtgv_cli.io.images.failures import reading
from dtgv_cli.io.images.numbering import FileSequence, check_label, check_numbers, group_by_name
from dtgv_cli.io.images.reader import ImageFile, open_image
from dtgv_cli.io.images.series import Position, Region, Series

# One file of a sequence may have these axes.
_AXES_OF_A_FILE = {"z": "CYXS", "t": "ZQICYXS"}
_PIXEL_SIZE_TOLERANCE = 0.01
# Some programs work the z step out from the stage's readings, which vary a little from stack to stack.
_Z_STEP_TOLERANCE = 0.05


def find_sequences(files: Iterable[Path], axis: str) -> tuple[list[FileSequence], list[Path]]:
    """The sequences, and the other files: those with no numbered fellow, and those that are stacks already."""
    files = list(files)
    found = [
        sequence
        for sequence in group_by_name(files, axis)
        if _may_be_stacked(sequence.files[0], axis) or _may_be_stacked(sequence.files[-1], axis)
    ]
    taken = {path for sequence in found for path in sequence.files}
    return found, [path for path in files if path not in taken]


def advice_on_slices(files: Iterable[Path]) -> list[str]:
    """For a command that was given --dims 3 and no --sequence: a line for each folder of numbered planes."""
    firsts = {one.files[0].parent: one for one in reversed(find_sequences(files, "z")[0])}
    return [
        f"{one.label}: these {len(one.files)} numbered files are planes, and are taken one by one; "
        "if they are the slices of a volume, add --sequence z"
        for one in reversed(firsts.values())
    ]


@contextmanager
def open_sequence(files: Sequence[Path], axis: str, *, check_all: bool = True) -> Iterator[ImageFile]:
    """One series, with `axis` first. Each file is checked when it is read, and with `check_all` now too."""
    warnings = check_numbers(files, axis)
    with open_image(files[0]) as image:
        if not _fits_in_sequence(image, axis):
            raise InputError(f"{files[0]}: holds a stack, not one slice of a sequence; move it to another folder")
        first = image.series[0]
    stack = _Stack(files, first, axis)
    for number in range(1, len(files)) if check_all else ():
        with stack.open(number):
            pass
    with reading(files[0]):
        series = replace(
            first,
            shape=(len(files), *stack.shape),
            axes=axis.upper() + stack.axes,
            read_at=stack.read_at,
            read_region=stack.read_region,
            name="",
            # If files were left out, the recorded step is not that between the remaining ones.
            z_step_um=None if warnings and axis == "z" else first.z_step_um,
            time_step_s=None if warnings and axis == "t" else first.time_step_s,
            # ImageJ's labels and overlays are about the first file alone.
            look=replace(first.look, imagej={}),
            warnings=(*first.warnings, *warnings, *check_label(files, axis)),
        )
    yield ImageFile([series], tuple(files))


def open_input(
    path: Path, files: Sequence[Path], axis: str | None, *, check_all: bool = True
) -> AbstractContextManager[ImageFile]:
    """The sequence of `files` if there is an `axis`, and otherwise the image at `path`."""
    return open_sequence(files, axis, check_all=check_all) if axis else open_image(path)


class _Stack:
    """No file stays open, since a scan may have more of them than a process may hold."""

    def __init__(self, files: Sequence[Path], first: Series, axis: str) -> None:
        self._files, self._first = files, first
        self.axes, self.shape = _layout(first)
        self._has_depth = axis == "z" or any(own in "ZQI" for own in self.axes)

    @contextmanager
    def open(self, number: int) -> Iterator[Series]:
        path = self._files[number]
        with open_image(path) as image:
            if difference := self._difference(image):
                raise InputError(
                    f"{path}: {difference[0]}, and {self._files[0].name}, the first of its sequence, {difference[1]}; "
                    "export it again, or move it to another folder"
                )
            yield image.series[0]

    def _difference(self, image: ImageFile) -> list[str]:
        """Where a file does not fit the first, words for each of the two."""
        both = series, first = image.series[0], self._first
        if len(image.series) > 1 or len(image.files) > 1:
            return ["holds several images", "holds one"]
        if _layout(series) != (self.axes, self.shape) or series.dtype != first.dtype:
            return [f"is {_describe(one)}" for one in both]
        if not _same_pixel_size(series, first):
            return [f"has pixels of {max(one.pixel_size_um or [0]):g} µm" for one in both]
        if self._has_depth and not _same_z_step(series, first):
            return [f"has a z step of {one.z_step_um:g} µm" for one in both]
        if series.channel_names != first.channel_names and sorted(series.channel_names) == sorted(first.channel_names):
            return [f"has its channels in the order {', '.join(one.channel_names)}" for one in both]
        return []

    def read_at(self, position: Position) -> np.ndarray:
        with self.open(position[0]) as series:
            return series.read_plane(_index(series, position[1:]))

    def read_region(self, region: Region) -> np.ndarray:
        block, y = np.empty([part.stop - part.start for part in region], self._first.dtype), self.axes.index("Y") + 1
        planes, others = np.moveaxis(block, (y, y + 1), (-2, -1)), region[1:y] + region[y + 2 :]
        for number, own in enumerate(planes, region[0].start):
            with self.open(number) as series:
                for place in np.ndindex(own.shape[:-2]):
                    position = tuple(part.start + at for part, at in zip(others, place, strict=True))
                    own[place] = series.read_block(_index(series, position), region[y : y + 2])
        return block


def _layout(series: Series) -> tuple[str, tuple[int, ...]]:
    """Its axes and shape, without the axes of length 1."""
    kept = [(axis, size) for axis, size in zip(series.axes, series.shape, strict=True) if size > 1 or axis in "YX"]
    return "".join(axis for axis, _ in kept), tuple(size for _, size in kept)


def _index(series: Series, position: Position) -> dict[str, int]:
    places = iter(position)
    return {axis: next(places) if size > 1 else 0 for axis, size in series.sizes.items()}


def _describe(series: Series) -> str:
    axes, shape = _layout(series)
    return f"{'×'.join(map(str, shape))} ({axes}) of {series.dtype}"


def _same_pixel_size(one: Series, other: Series) -> bool:
    pairs = zip(one.pixel_size_um or (), other.pixel_size_um or (), strict=False)
    return all(math.isclose(*pair, rel_tol=_PIXEL_SIZE_TOLERANCE) for pair in pairs)


def _same_z_step(one: Series, other: Series) -> bool:
    """A step that is not recorded fits any."""
    return not (one.z_step_um and other.z_step_um) or math.isclose(
        one.z_step_um, other.z_step_um, rel_tol=_Z_STEP_TOLERANCE
    )


def _fits_in_sequence(image: ImageFile, axis: str) -> bool:
    is_alone = len(image.series) == len(image.files) == 1
    return is_alone and set(_layout(image.series[0])[0]) <= set(_AXES_OF_A_FILE[axis])


def _may_be_stacked(path: Path, axis: str) -> bool:
    try:
        with open_image(path) as image:
            return _fits_in_sequence(image, axis)
    except InputError:
        return True  # So that a damaged slice fails its stack, and does not break it up.
