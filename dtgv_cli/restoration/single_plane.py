"""A channel that was taken in one plane, and that a converter has filled up to a stack with copies or blank planes.

Copies share their noise, which would pass for structure, and blank planes would take the light of the real one. So it
is restored as the plane that it is.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.camera.observation import finite_range
from dtgv_cli.common.notices import Notice

Read = Callable[[Region], np.ndarray]


@dataclass(frozen=True)
class SinglePlane:
    planes: tuple[int, ...]
    """Those of the stack that hold the one exposure. The others are blank."""
    depth: int

    def picked(self, read_volume: Read, region: Region) -> np.ndarray:
        """A region of the plane."""
        at = self.planes[len(self.planes) // 2]
        return read_volume((slice(at, at + 1), *region))[0]

    def spread(self, read_plane: Read, region: Region) -> np.ndarray:
        """A region of the volume that has the plane wherever the input had it, and is 0 elsewhere."""
        return read_plane(region[1:]) * np.isin(range(self.depth)[region[0]], self.planes)[:, None, None]

    def notice(self, first_plane: int) -> Notice:
        what = f"only one plane of its {self.depth} holds data, plane {first_plane + self.planes[0]} (counted from 0)"
        if len(self.planes) > 1:
            what = f"{len(self.planes)} of its {self.depth} planes are copies of one exposure"
        return Notice("single-plane", f"{what}, so it is restored as a plane; if that is wrong, give --align none")


def find_single_plane(volumes: Iterable[Read], shape: tuple[int, ...]) -> SinglePlane | None:
    """None unless all volumes that are not blank are alike in this. Of a true stack only two planes are read."""
    found = None
    for read in volumes:
        exposure, planes = None, []
        for z in range(shape[0]):
            plane = read((slice(z, z + 1), *map(slice, (0, 0), shape[1:])))
            if np.ptp(finite_range(plane)):
                if exposure is not None and not np.array_equal(plane, exposure, equal_nan=True):
                    return None
                exposure = plane
                planes.append(z)
        if planes and found not in (None, own := SinglePlane(tuple(planes), shape[0])):
            return None
        found = own if planes else found
    return found
