"""The planes that `dtgv direction` looks at: those of its files, and of the images in its folders."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dtgv_cli.batch.inputs import find_inputs
from dtgv_cli.batch.paths import absolute
from dtgv_cli.errors import InputError
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Index
from dtgv_cli.report.wording import describe_index
from dtgv_cli.settings import RunOptions


@dataclass(frozen=True)
class Plane:
    """`pixels` are without the banner."""

    path: Path
    series: int
    index: Index
    label: str
    pixels: np.ndarray
    is_middle: bool
    """Of the first channel of its series."""


def image_files(arguments: Sequence[Path], recursive: bool) -> tuple[list[Path], list[str]]:
    """The files, as they were named, and a line for each folder that gave none. A result counts if it is named."""
    files, failures = [], []
    for argument in arguments:
        if os.path.isdir(argument):
            found = find_inputs([str(argument)], RunOptions(recursive=recursive), {})
            files += [argument / path.relative_to(absolute(argument)) for path in found.files]
            failures += [failure.message for failure in found.failures]
        else:
            files.append(argument)
    return files, failures


def light_planes(paths: Sequence[Path]) -> Iterator[Plane | InputError]:
    """Every plane but alpha, with an OME set read once. A file that fails gives its error, and the rest go on."""
    seen: set[Path] = set()
    for path in paths:
        if absolute(path) in seen:
            continue
        try:
            with open_image(path) as image:
                seen.update(map(absolute, image.files))
                for number, series in enumerate(image.series):
                    name = str(path) if len(image.series) == 1 else f"{path}, series {number}"
                    indices = [index for index in series.indices() if not series.is_alpha(index)]
                    first_channel = [index for index in indices if series.channel_of(index) == 0]
                    for index in indices:
                        label = f"{name}, {describe_index(index)}" if index else name
                        pixels = series.read_plane(index)[: series.plane_shape[0] - series.banner_rows]
                        yield Plane(path, number, index, label, pixels, index == first_channel[len(first_channel) // 2])
        except InputError as error:
            yield error
