"""Sorts the half spectrum of a plane into rings: narrow bands of frequencies with about the same |k|."""

import itertools
import math

import numpy as np

# A ring is this wide, in steps of the spectrum.
_RING_WIDTH = 0.45
# Within this radius, in the same steps, rings are narrower still, since the haze changes fastest with k there.
_NARROW_RADIUS = 12
_MOST_MEMBERS = 256


class RingLayout:
    """Rings have few different sizes, so that a long run of equal ones can go through one batched matrix product."""

    def __init__(self, shape: tuple[int, ...], pixel_size: tuple[float, ...]) -> None:
        (height, width), (dy, dx) = shape, pixel_size
        k = np.hypot(np.fft.fftfreq(height, dy)[:, None], np.fft.rfftfreq(width, dx)).ravel()
        self.order = np.argsort(k, kind="stable")
        """The columns of a flattened half spectrum, by rising |k|."""
        self.unsorted = np.argsort(self.order)
        self._sizes = _sizes(len(k), max(height * dy, width * dx) / min(height * dy, width * dx))
        self._edges = np.cumsum([0, *self._sizes])
        self.radii = np.add.reduceat(k[self.order], self._edges[:-1]) / self._sizes
        """The mean |k| of each ring, in cycles per unit of the pixel size."""

    def runs(self, most_columns: int | None = None) -> list[tuple[slice, slice]]:
        """Runs of rings of equal size, as their numbers and their sorted columns."""
        runs, first = [], 0
        for size, run in itertools.groupby(self._sizes):
            end = first + len(list(run))
            step = max(most_columns // size, 1) if most_columns else end - first
            for low in range(first, end, step):
                high = min(low + step, end)
                runs.append((slice(low, high), slice(int(self._edges[low]), int(self._edges[high]))))
            first = end
        return runs

    def of_run(self, spectra: np.ndarray, run: tuple[slice, slice]) -> np.ndarray:
        """From flattened half spectra to [ring, spectrum, member]."""
        rings, columns = run
        return spectra[:, self.order[columns]].reshape(len(spectra), rings.stop - rings.start, -1).swapaxes(0, 1)


def _sizes(count: int, aspect: float) -> list[int]:
    """The members of each ring. `aspect` is the ratio of the spectrum's coarser step to its finer one."""
    sizes, start = list[int](), 0
    while start < count:
        # A half disc of this radius, in the finer steps, holds the frequencies so far.
        radius = math.sqrt(2 * start * aspect / math.pi)
        members = math.pi * radius / aspect * _RING_WIDTH * min(radius / _NARROW_RADIUS, 1)
        sizes.append(min(2 ** int(math.log2(max(members, 1))), _MOST_MEMBERS, count - start))
        start += sizes[-1]
    return sizes
