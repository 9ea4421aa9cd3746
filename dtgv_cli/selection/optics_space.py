"""The aberrations that a PSF's typed values leave open: where their search begins, and the axes along which it moves.

The index and the depth trade against each other: what the data fix is the aberration in waves.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dtgv_cli.psf.result import Psf
from dtgv_cli.psf.transfer import aberration_waves
from dtgv_cli.selection.aberration import Aberration
from dtgv_cli.selection.optics_trial import Candidate

# These are the indices of a cell and of a mounting medium. Under a water lens both are denser than the immersion.
_MEDIA = 1.36, 1.45
# A fitted index lies within these bounds, and at least this far from the immersion's.
_INDICES = 1.33, 1.56
_LEAST_MISMATCH = 0.02
# These fixed aberrations, in waves, are tried first.
_FIXED = 0.07, 0.2
# A deep stack is tried with so many waves more than the shallowest.
_DEEPER = 0.4
# These bound the depth, in micrometres. Where a shallow cell and a deep mountant give the same waves, the cell is the
# likelier. A typed index leaves no such choice.
_LEAST_DEPTH = 0.1
_MOST_DEPTH = 20
_MOST_DEPTH_OF_TYPED_INDEX = 60
MOST_WAVES = 0.35
"""No fitted Zernike term has a larger component than this."""
# Finite differences are taken over these steps.
_WAVES_STEP = 0.02
_INDEX_STEP = 0.025


class Axis(NamedTuple):
    """One free value of a candidate. It is a real number, or the real or imaginary part of a complex one."""

    name: str
    step: float
    low: float
    high: float
    unit: complex = 1


class OpticsSpace:
    """Along its axis, a depth counts in the waves that it gives the middle plane."""

    def __init__(self, psf: Psf) -> None:
        assert psf.transfer is not None
        assert psf.typed is not None
        self.psf, self.transfer, self.typed = psf, psf.transfer, psf.typed
        self.immersion, self.wavelength = psf.transfer.instrument.immersion, psf.transfer.instrument.wavelength
        self._most_depth = _MOST_DEPTH_OF_TYPED_INDEX if psf.typed.sample else _MOST_DEPTH

    def first_candidates(self) -> Iterator[Aberration]:
        typed = self.typed
        if typed.spherical is None:
            yield from (Aberration(spherical=sign * waves * self.wavelength) for waves in _FIXED for sign in (1, -1))
        for number, sample in enumerate(self._media):
            if typed.depth_um is not None:
                yield Aberration(sample, typed.depth_um or 1e-9)
                continue
            # The cover slip mostly lies at the end of a stack, or a little within it.
            depths = [0.4 * self.transfer.planes * self.transfer.z_step * min(sample / self.immersion, 1)]
            # The smaller fixed aberration stands in for a depth too, unless that value was typed.
            further = (*_FIXED, _DEEPER)[typed.spherical is None :]
            if number == 0:
                depths += [depths[0] + min(waves / self._rate(sample), self._most_depth) for waves in further]
            yield from (Aberration(sample, sign * depth) for depth in depths for sign in (1, -1))

    def like(self, found: Aberration) -> Iterator[Aberration]:
        """In each medium, the depth at which the middle plane has the same aberration."""
        transfer = found.transfer_of(self.psf)
        # Seen along the stack, the aberration turns its sign with the direction of z.
        waves = float(transfer.waves(np.array([transfer.planes // 2]))[0]) * math.copysign(1, transfer.instrument.depth)
        if self.typed.depth_um is None and abs(waves) > _FIXED[0] / 2:
            for sample in self._media:
                rate = math.copysign(self._rate(sample), sample - self.immersion)
                if abs(waves / rate) < self._most_depth:
                    yield Aberration(sample, round(waves / rate, 2))

    def round_axes(self, at: Aberration) -> list[Axis]:
        """Only out-of-focus light tells the index, the depth and a fixed term apart.

        Without it, one of them is free.
        """
        axes = [Axis("depth", _WAVES_STEP, 0, math.inf)] if at.depth and self.typed.depth_um is None else []
        if at.depth and self.typed.sample is None:
            below = _INDICES[0], self.immersion - _LEAST_MISMATCH
            above = self.immersion + _LEAST_MISMATCH, _INDICES[1]
            axes.append(Axis("sample", _INDEX_STEP, *(below if at.sample < self.immersion else above)))
        if self.typed.spherical is None:
            axes.append(self._zernike_axis("spherical"))
        return axes if self.transfer.has_missing_cone else axes[:1]

    def lopsided_axes(self, name: str) -> list[Axis]:
        return [] if getattr(self.typed, name) else [self._zernike_axis(name, unit) for unit in (1, 1j)]

    def place(self, at: Candidate, axis: Axis) -> float:
        return (self._coordinates(at)[axis.name] / axis.unit).real

    def moved(self, at: Candidate, axes: Sequence[Axis], steps: Sequence[float]) -> Candidate:
        """Where the index moves, the depth follows, so that the middle plane keeps its aberration."""
        values, depth = self._coordinates(at), at.optics.depth
        for axis, count in zip(axes, steps, strict=True):
            values[axis.name] += count * axis.step * axis.unit
        rungs, waves = values.pop("rungs"), values.pop("depth")
        if depth and self.typed.depth_um is None:
            depth = math.copysign(min(max(waves / self._rate(values["sample"]), _LEAST_DEPTH), self._deepest), depth)
        return Candidate(Aberration(depth=depth, **values), rungs)

    def fixes_the_specimen(self, found: Aberration) -> bool:
        """Whether one of the index and the depth was typed, and the other has not run into its bound."""
        if self.typed.sample:
            return _LEAST_DEPTH < abs(found.depth) < self._deepest
        bounds = *_INDICES, self.immersion - _LEAST_MISMATCH, self.immersion + _LEAST_MISMATCH
        return self.typed.depth_um is not None and not np.isclose(found.sample, bounds).any()

    @property
    def _deepest(self) -> float:
        return self._most_depth + self.transfer.planes * self.transfer.z_step / 2

    @property
    def _media(self) -> list[float]:
        media, least = ([self.typed.sample], 1e-6) if self.typed.sample else (_MEDIA, _LEAST_MISMATCH)
        return [sample for sample in media if abs(sample - self.immersion) > least]

    def _coordinates(self, at: Candidate) -> dict[str, Any]:
        optics = at.optics
        return vars(optics) | {
            "rungs": at.rungs,
            "depth": optics.depth and abs(optics.depth) * self._rate(optics.sample),
        }

    def _zernike_axis(self, name: str, unit: complex = 1) -> Axis:
        most = MOST_WAVES * self.wavelength
        return Axis(name, _WAVES_STEP * self.wavelength, -most, most, unit)

    def _rate(self, sample: float) -> float:
        """The waves for each micrometre of depth."""
        instrument = replace(self.transfer.instrument, sample=sample, spherical=0.0)
        return max(abs(float(aberration_waves(instrument, np.ones(1))[0])), 1e-6)
