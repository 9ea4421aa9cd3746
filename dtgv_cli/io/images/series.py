"""One image of a file, of any number of dimensions, read plane by plane."""

import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from dtgv_cli.common.optics import Optics
from dtgv_cli.common.skew import Skew
from dtgv_cli.io.images.failures import EXPORT_AS_TIFF, Unreadable, check_size, damaged, reading
from dtgv_cli.io.images.metadata import Look

Index = dict[str, int]
# A position is an index as a tuple, in the order of the axes other than Y and X.
Position = tuple[int, ...]
# A region has a slice for each of `Series.axes`, with a start and a stop.
Region = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Series:
    """`axes` are tifffile's letters. `read_at` is the format's own reader, which `read_plane` guards."""

    path: Path
    shape: tuple[int, ...]
    axes: str
    dtype: np.dtype
    read_at: Callable[[Position], np.ndarray]
    name: str = ""
    pixel_size_um: tuple[float, float] | None = None
    z_step_um: float | None = None
    # Where the stage stood for the first plane, as (z, y, x). A mosaic is stitched by it.
    position_um: tuple[float | None, float, float] | None = None
    # The name of that place, such as a well.
    stage_label: str = ""
    time_step_s: float | None = None
    channel_names: tuple[str, ...] = ()
    look: Look = field(default_factory=Look)
    warnings: tuple[str, ...] = ()
    # Rows at the bottom that hold an information banner.
    banner_rows: int = 0
    # The highest value that the detector or the type can store.
    saturation: float | None = None
    # There are optics for each channel, or none at all.
    optics: tuple[Optics, ...] = ()
    # A format gives this if it can read a box without the rest of its planes. The array keeps all the axes.
    read_region: Callable[[Region], np.ndarray] | None = None
    # The memory that it takes to read even one pixel, where a chunk, a strip or a plane is decoded whole.
    decoding_bytes: int = 0
    # Of a light-sheet's stage scan. `z_step_um` is then the stage's step.
    skew: Skew | None = None

    def __post_init__(self) -> None:
        if "YX" not in self.axes or self.axes.count("Y") + self.axes.count("X") != 2:
            raise Unreadable(f"has the axes {self.axes}, with no plane of rows Y and columns X; {EXPORT_AS_TIFF}")
        if self.dtype.kind not in "iuf":
            raise Unreadable(f"has {self.dtype} pixels, which are not counts; {EXPORT_AS_TIFF}")
        check_size(self.plane_shape, self.plane_count)

    @classmethod
    def of_plane(cls, path: Path, plane: np.ndarray, pixel_size_um: tuple[float, float] | None = None) -> Self:
        return cls(path, plane.shape, "YX", plane.dtype, lambda _: plane, pixel_size_um=pixel_size_um)

    @classmethod
    def of_array(cls, array: np.ndarray, axes: str, path: Path = Path("image"), **metadata: Any) -> Self:
        rows = axes.find("YX")

        def read_at(position: Position) -> np.ndarray:
            index: tuple[int | slice, ...] = (*position[:rows], slice(None), slice(None), *position[rows:])
            return array[index]

        return cls(path, array.shape, axes, array.dtype, read_at, read_region=array.__getitem__, **metadata)

    @property
    def plane_shape(self) -> tuple[int, int]:
        return self.shape[self.axes.index("Y")], self.shape[self.axes.index("X")]

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis but Y and X. A letter that comes again is numbered: Q, Q2."""
        sizes: dict[str, int] = {}
        for place, (axis, size) in enumerate(zip(self.axes, self.shape, strict=True)):
            if axis not in "YX":
                sizes[f"{axis}{self.axes[: place + 1].count(axis)}" if axis in sizes else axis] = size
        return sizes

    @property
    def plane_count(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def channel_count(self) -> int:
        return self.sizes.get("C", 1) * len(self._light_samples)

    def indices(self) -> list[Index]:
        """Every plane, in the order in which the writer takes them."""
        sizes = self.sizes
        return [dict(zip(sizes, position, strict=True)) for position in itertools.product(*map(range, sizes.values()))]

    def channel_of(self, index: Index) -> int:
        """The channel, counted over C and S. Alpha goes with the first."""
        samples = self._light_samples
        return index.get("C", 0) * len(samples) + (0 if self.is_alpha(index) else samples.index(index.get("S", 0)))

    def is_alpha(self, index: Index) -> bool:
        return index.get("S", 0) not in self._light_samples

    def read_plane(self, index: Index) -> np.ndarray:
        """The stored counts, as a new array in native byte order."""
        position = tuple(index[name] for name in self.sizes)
        with reading(self.path):
            plane = self.read_at(position)
            if plane.shape != self.plane_shape:
                raise damaged(f"a plane has the shape {plane.shape} instead of {self.plane_shape}")
            return np.array(plane, dtype=self.dtype, order="C")

    def read_block(self, index: Index, region: tuple[slice, ...], depth_axis: str | None = None) -> np.ndarray:
        """As `read_plane`, for a (y, x) `region` of a plane, or a (z, y, x) one of a volume along `depth_axis`."""
        sides = (self.sizes[depth_axis], *self.plane_shape) if depth_axis else self.plane_shape
        *depth, rows, columns = spans = [range(side)[part] for side, part in zip(sides, region, strict=True)]
        if self.read_region is None or any(span.step != 1 for span in spans):
            if not depth_axis:
                return np.ascontiguousarray(self.read_plane(index)[region])
            block = np.empty(tuple(map(len, spans)), self.dtype)
            for plane, z in zip(block, depth[0], strict=True):
                plane[:] = self.read_plane(index | {depth_axis: z})[region[1:]]
            return block
        box = [depth[0] if name == depth_axis else range(index[name], index[name] + 1) for name in self.sizes]
        y_axis = self.axes.index("Y")
        box[y_axis:y_axis] = rows, columns
        with reading(self.path):
            block = self.read_region(tuple(slice(span.start, span.stop) for span in box))
            if block.shape != tuple(map(len, box)):
                raise damaged(f"a block has the shape {block.shape} instead of {tuple(map(len, box))}")
            block = np.moveaxis(block, (y_axis, y_axis + 1), (-2, -1))
            return np.array(block, dtype=self.dtype, order="C").reshape(tuple(map(len, spans)))

    @property
    def _light_samples(self) -> list[int]:
        count, extra = self.sizes.get("S", 1), self.look.extra_samples
        kinds = (0,) * (count - len(extra)) + extra if len(extra) < count else (0,) * count
        return [sample for sample, kind in enumerate(kinds) if not kind]


def region_reader(
    read_window: Callable[[Position, slice, slice], np.ndarray], axes: str, dtype: np.dtype
) -> Callable[[Region], np.ndarray]:
    """A `read_region` from a function that reads some rows and columns of one plane."""
    y = axes.find("Y")

    def read_region(region: Region) -> np.ndarray:
        block = np.empty([part.stop - part.start for part in region], dtype)
        planes = np.moveaxis(block, (y, y + 1), (-2, -1))
        first = [part.start for part in region[:y] + region[y + 2 :]]
        for place in np.ndindex(planes.shape[:-2]):
            planes[place] = read_window(tuple(map(operator.add, first, place)), region[y], region[y + 1])
        return block

    return read_region
