"""The transfer of light from each plane of a specimen to each plane of its stack, at each lateral frequency.

Each plane of the specimen lies at the depth that looks brightest in the stack's plane of the same number, so nothing
moves in z. The PSF is computed for a few such planes, the knots, at every defocus, and is interpolated between them.
Lengths are in micrometres.

A round PSF's transfer depends only on |k|. A lopsided one's is a sum of a few terms, each a real function of |k| times
an angular harmonic of k. The first term is always the mean over the angle.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from dtgv_cli.psf import lopsided
from dtgv_cli.psf.diffraction import Instrument, optical_kernel, radial_profiles
from dtgv_cli.psf.kernel import PixelSize

# The optical unit of length is the wavelength over the NA. Diffraction rings reach this far past the marginal ray.
_RING_MARGIN_UNITS = 10
# The PSF is computed to this radius where out-of-focus light reaches the image, and is scaled geometrically beyond it.
_MAX_DEFOCUSED_RADIUS_UNITS = 100
_MAX_DEFOCUSED_RADIUS_UNITS_OF_DRAFT = 36
# A confocal or two-photon PSF is computed to this radius.
_SECTIONED_RADIUS_UNITS = 14
# Out-of-focus light is followed at most this far sideways for each unit of defocus.
_MAX_SPREAD_SLOPE = 3.5
_MAX_WAVES_BETWEEN_KNOTS = 0.04
_MAX_KNOTS = 24
# The PSF is computed for so many pairs of a knot and a defocus at once, which bounds the memory.
_ROWS_AT_ONCE = 400
_RADIAL_FREQUENCIES = 400
_ANGLES_PER_RING = 4
_MAX_ALIASES = 5
# The specimen is solved for this far past each end of the stack, since its light there is still sharp.
_FREE_PLANES_AXIAL_WIDTHS = 2.0
# The kernel into one plane is cut off at these radii, beyond which its light is a smooth haze.
_MAX_KERNEL_RADIUS_PLANES = 48
_MAX_KERNEL_RADIUS_PIXELS = 128
# An angular term is left out if it holds less than this share of the transfer's energy.
_LEAST_TERM_ENERGY = 3e-4


class _Table(NamedTuple):
    knots: np.ndarray
    """Their planes."""
    frequencies: np.ndarray
    values: np.ndarray
    """[term, knot, defocus in planes, frequency]"""
    orders: tuple[int, ...]
    phases: tuple[float, ...]
    """A term's harmonic is (−i)^order √2 cos(order · angle + phase), and the first is 1."""


@dataclass(frozen=True)
class Transfer:
    """The optical transfer of a stack. Its scale depends only on the optics and the voxel."""

    instrument: Instrument
    pixel_size: PixelSize
    z_step: float
    planes: int
    draft_of: range | None = None
    """A draft serves only these planes. It is quicker, and wrong only in the haze from far out of focus."""

    @property
    def has_missing_cone(self) -> bool:
        """Whether light from far out of focus reaches the image."""
        return self.instrument.modality in ("widefield", "spinning-disk")

    @property
    def free_planes(self) -> int:
        return min(max(math.ceil(_FREE_PLANES_AXIAL_WIDTHS * self.instrument.axial_scale / self.z_step), 3), 12)

    @property
    def reach(self) -> tuple[int, int, int]:
        """The planes solved for past each end of the stack, and how many pixels sideways a point's light matters."""
        scale = self.instrument.wavelength / self.instrument.na
        radius = 3 * scale + self.has_missing_cone * 0.6 * _slope(self.instrument) * self.planes * self.z_step
        return self.free_planes, math.ceil(radius / self.pixel_size[0]), math.ceil(radius / self.pixel_size[1])

    def depths(self, planes: np.ndarray) -> np.ndarray:
        """The depth of the specimen in these planes."""
        return _geometry(self, planes)[0]

    def waves(self, planes: np.ndarray) -> np.ndarray:
        """The aberration in these planes, as RMS without piston and defocus. Its sign is that of the spherical part."""
        return aberration_waves(self.instrument, self.depths(planes))

    @property
    def terms(self) -> int:
        return 1 if self.instrument.is_round else len(_table(self).orders)

    @property
    def stored_reals(self) -> int:
        """Of a lopsided PSF's table, with the transforms that it is made from. A round one's is small."""
        return 0 if self.instrument.is_round else 3 * _table(self).values.size

    def harmonics(self, shape: tuple[int, ...], pixel_size: tuple[float, ...]) -> np.ndarray:
        """Each term's factor as [term, place in the flattened half spectrum of a plane].

        They are orthonormal on a ring.
        """
        table, (fy, fx) = _table(self), (np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
        angle = np.arctan2(fy / pixel_size[0], fx / pixel_size[1]).ravel()
        # The highest frequency of an even side is its own negative, and so has no angle.
        has_angle = ((fy != -0.5) & (fx != 0.5) & ((fy != 0) | (fx != 0))).ravel()
        terms = zip(table.orders[1:], table.phases[1:], strict=True)
        others = [(-1j) ** m * math.sqrt(2) * np.cos(m * angle + phase) * has_angle for m, phase in terms]
        return np.array([np.ones(len(angle)), *others], complex)

    def matrices(self, k: np.ndarray, planes: np.ndarray, sources: np.ndarray, bins: tuple[int, ...]) -> np.ndarray:
        """The transfer as [frequency, image plane, term, source plane], for `k` in cycles per micrometre.

        With `bins`, each voxel is a box of so many, and `planes` and `sources` number the first plane of each.
        """
        knots, frequencies, values, orders, _ = _table(self)
        # The table is cut to what these planes need, since the stack may be far deeper than one block of it.
        places = np.interp(sources + (bins[0] - 1) / 2, knots, np.arange(len(knots)))
        defocus = np.clip(planes[:, None] - sources + values.shape[2] // 2, 0, values.shape[2] - 1)
        first_knot, first_row = int(places.min()), max(int(defocus.min()) - bins[0], 0)
        values = values[:, first_knot : int(places.max()) + 2, first_row : defocus.max() + bins[0] + 1]
        if bins[0] > 1:
            values = scipy.ndimage.convolve1d(values, np.bartlett(2 * bins[0] + 1), axis=2, mode="nearest")
        responses = {m: _pixel_response(k, frequencies, self.pixel_size, bins[1:], m) for m in set(orders)}
        matrices = np.empty((len(k), len(planes), len(orders), len(sources)), np.float32)
        for term, order in enumerate(orders):
            table, columns = values[term] @ responses[order], []
            for column, place in enumerate(places - first_knot):
                rows, below = defocus[:, column] - first_row, int(place)
                share = np.float32(place - below)
                columns.append((1 - share) * table[below, rows] + share * table[min(below + 1, len(table) - 1), rows])
            matrices[:, :, term] = np.transpose(columns)
        return matrices

    def kernel_into(self, plane: int) -> np.ndarray:
        """The kernel whose convolution gives this one plane of the stack: each layer has the PSF of its own source."""
        reach = min(max(plane, self.planes - 1 - plane) + self.free_planes, _MAX_KERNEL_RADIUS_PLANES)
        sources = plane - np.arange(-reach, reach + 1)
        sides = [2 * min(pixels, _MAX_KERNEL_RADIUS_PIXELS) + 1 for pixels in self.reach[1:]]
        k = np.hypot(
            np.fft.fftfreq(sides[0], self.pixel_size[0])[:, None], np.fft.rfftfreq(sides[1], self.pixel_size[1])
        )
        radii, ring = np.unique(k.ravel(), return_inverse=True)
        terms = self.matrices(radii, np.array([plane]), sources, (1, 1, 1))[:, 0].transpose(1, 2, 0)
        terms[:, (sources < -self.free_planes) | (sources >= self.planes + self.free_planes)] = 0
        harmonics = self.harmonics(tuple(sides), self.pixel_size)
        transfer = sum(term[:, ring] * factor for term, factor in zip(terms, harmonics, strict=True))
        return np.fft.fftshift(np.fft.irfft2(np.reshape(transfer, (-1, *k.shape)), sides), (1, 2))


def aberration_waves(instrument: Instrument, depths: np.ndarray) -> np.ndarray:
    square = (np.arange(200) + 0.5) / 200
    lateral = instrument.aperture * np.sqrt(square)
    piston_and_defocus = np.linalg.qr(
        np.stack([np.ones_like(square), np.sqrt(instrument.immersion**2 - lateral**2)], axis=1)
    )[0]
    path = instrument.path(lateral, depths[:, None], 0.0)
    left = (path - path @ piston_and_defocus @ piston_and_defocus.T) / instrument.wavelength
    return np.copysign(np.sqrt(np.mean(left**2, axis=1)), left @ (6 * square**2 - 6 * square + 1))


def _slope(instrument: Instrument) -> float:
    return min(math.tan(math.asin(instrument.aperture / instrument.immersion)), _MAX_SPREAD_SLOPE)


def _geometry(transfer: Transfer, planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The specimen's depth and the nominal focus in these planes."""
    instrument = transfer.instrument
    middle, moves = (
        abs(instrument.depth),
        math.copysign(transfer.z_step, instrument.depth) * (planes - transfer.planes // 2),
    )
    if instrument.sample == instrument.immersion:
        return middle + moves, _brightest_foci(instrument, np.zeros(1)) + middle + moves
    span = (
        max(transfer.planes / 2 + transfer.free_planes, 1)
        * transfer.z_step
        * max(instrument.sample / instrument.immersion, 1)
    )
    depths = middle + np.linspace(-1.3, 1.3, 41) * span
    foci = np.maximum.accumulate(_brightest_foci(instrument, depths))
    return np.interp(foci[20] + moves, foci, depths), foci[20] + moves


def _brightest_foci(instrument: Instrument, depths: np.ndarray) -> np.ndarray:
    """The nominal focus at which a point at each depth is brightest, in the light that sets the size of the PSF."""
    instrument = replace(instrument.round_part, depth=0.0)
    return np.array([_brightest_focus(instrument, round(float(depth), 4)) for depth in depths])


@lru_cache(maxsize=1024)
def _brightest_focus(instrument: Instrument, depth: float) -> float:
    n_i, n_s, width = instrument.immersion, instrument.sample, instrument.axial_scale
    # Each ray has its own focus, between those of the central ray and of the steepest one that carries much light.
    sine = min(instrument.na, 0.9 * n_s)
    near, far = sorted((depth * n_i / n_s, depth * math.sqrt((n_i**2 - sine**2) / (n_s**2 - sine**2))))
    margin = width * (1 + 20 * abs(instrument.spherical))
    foci = np.linspace(near - margin, far + margin, min(math.ceil(5 * (far - near + 2 * margin) / width), 400) | 1)
    widefield = replace(instrument, modality="widefield", emission=instrument.wavelength)
    on_axis = radial_profiles(widefield, np.zeros(1), foci, np.full(len(foci), depth))[:, 0]
    at = min(max(int(on_axis.argmax()), 1), len(foci) - 2)
    before, peak, after = on_axis[at - 1 : at + 2].tolist()
    return float(foci[at] + (foci[1] - foci[0]) * (after - before) / (2 * (2 * peak - before - after) or 1))


@lru_cache(maxsize=3)
def _table(transfer: Transfer) -> _Table:
    instrument, step, free = transfer.instrument, transfer.z_step, transfer.free_planes
    served = transfer.draft_of or range(transfer.planes)
    ends = np.array([served[0] - free, served[-1] + free])
    count = min(
        math.ceil(abs(float(np.diff(transfer.waves(ends))[0])) / _MAX_WAVES_BETWEEN_KNOTS - 1e-3) + 1, _MAX_KNOTS
    )
    knots = np.linspace(ends[0], ends[1], count) if count > 1 else np.array([served[len(served) // 2]])
    depths, foci = _geometry(transfer, knots)

    scale, slope, reach = instrument.wavelength / instrument.na, _slope(instrument), len(served) + free
    # Beyond `exact` planes of defocus the PSF keeps its shape and only grows, as in geometric optics.
    units = _MAX_DEFOCUSED_RADIUS_UNITS_OF_DRAFT if transfer.draft_of else _MAX_DEFOCUSED_RADIUS_UNITS
    exact = min(reach, max(math.ceil(units * scale / slope / step), 2)) if transfer.has_missing_cone else reach
    spherical = float(np.abs(aberration_waves(instrument, depths)).max())
    blur = 8 * scale * (spherical + instrument.coma.waves + instrument.astigmatism.waves)
    radius = (
        (_RING_MARGIN_UNITS * scale + slope * exact * step + blur)
        if transfer.has_missing_cone
        else _SECTIONED_RADIUS_UNITS * scale
    )
    cutoff = 2 * instrument.aperture / instrument.wavelength
    if instrument.modality != "widefield":
        cutoff += 2 * instrument.aperture / instrument.excitation
    radii = np.arange(0, radius, 1 / (3.5 * cutoff))
    # The Hankel transform is summed by the trapezoid rule, with the Euler-Maclaurin correction on the axis.
    areas = 2 * math.pi * radii[1] * np.maximum(radii, radii[1] / 12)
    frequencies = cutoff * np.linspace(0, 1, _RADIAL_FREQUENCIES) ** 2

    # A knot needs only the defocus that the planes between its neighbours have.
    apart = (knots[-1] - knots[0]) / (count - 1) if count > 1 else math.inf
    offsets = np.arange(-exact, exact + 1)
    needed = np.abs(knots[:, None] + offsets - ends.mean()) <= len(served) / 2 + apart + free
    knot, offset = np.nonzero(needed)
    moves = math.copysign(step, instrument.depth) * offsets[offset]
    pieces = np.array_split(np.arange(len(knot)), math.ceil(len(knot) / _ROWS_AT_ONCE))
    profiles = (radial_profiles(instrument, radii, (foci[knot] + moves)[at], depths[knot][at]) for at in pieces)
    transfers = [_hankel_transforms(some, radii, areas, frequencies) for some in profiles]
    rows, orders, phases = zip(*_terms(map(np.concatenate, zip(*transfers, strict=True)), frequencies), strict=True)
    del transfers
    table = np.zeros((len(rows), len(knots), 2 * reach + 1, _RADIAL_FREQUENCIES), np.float32)
    table[:, knot, offset + reach - exact] = rows
    for far in range(exact + 1, reach + 1):
        places = np.interp(frequencies * far / exact, frequencies, np.arange(len(frequencies)))
        below = np.minimum(places.astype(int), len(frequencies) - 2)
        for sign in (-1, 1):
            last = table[:, :, reach + sign * exact]
            table[:, :, reach + sign * far] = last[..., below] + (places - below) * np.diff(last)[..., below]
    table[..., -1] = 0
    table *= _scale(transfer, knots, table[0, ..., 0])
    return _Table(knots, frequencies, table, orders, phases)


def _hankel_transforms(
    profiles: np.ndarray, radii: np.ndarray, areas: np.ndarray, frequencies: np.ndarray
) -> list[np.ndarray]:
    """Of each angular harmonic of the PSF, as [row, frequency]. All but the first are complex."""
    parts, transforms = profiles[None] if profiles.ndim == 2 else lopsided.harmonics(profiles), []
    kernels = lopsided.hankel_kernels(2 * math.pi * radii[:, None] * frequencies, len(parts))
    for order, (part, kernel) in enumerate(zip(parts, kernels, strict=True)):
        hankel = (areas[:, None] * kernel).astype(np.float32)
        real = part.real.copy() @ hankel
        transforms.append(math.sqrt(2) * (real + 1j * (part.imag.copy() @ hankel)) if order else real)
    return transforms


def _terms(transforms: Iterator[np.ndarray], frequencies: np.ndarray) -> Iterator[tuple[np.ndarray, int, float]]:
    """The real terms that matter, each with its order and its phase."""
    # The frequencies are spaced as squares, so each stands for a ring whose area grows as this power.
    rings, mean = frequencies**1.5, next(transforms)
    least = _LEAST_TERM_ENERGY * np.sum(mean**2 @ rings)
    yield mean, 0, 0.0
    for order, transfer in enumerate(transforms, 1):
        # The harmonic is turned to its principal axis. If the PSF has a mirror plane, the second term then vanishes.
        turn = float(np.angle(np.sum(transfer**2 @ rings))) / 2
        for phase in (turn, turn + math.pi / 2):
            term = math.cos(phase) * transfer.real + math.sin(phase) * transfer.imag
            if np.sum(term**2 @ rings) > least:
                yield term, order, phase


def _scale(transfer: Transfer, knots: np.ndarray, light: np.ndarray) -> np.float32:
    """The factor that gives the transfer the scale of the ideal kernel, which is cut off and sums to 1.

    In a widefield stack the plane of focus gets the share that it has in that kernel. In any other, the light of a
    point in the middle plane sums to 1 over the depth of that kernel.
    """
    instrument = transfer.instrument
    ideal = replace(instrument.round_part, sample=instrument.immersion, depth=0.0, spherical=0.0)
    shares = _shares_of_planes(ideal, transfer.pixel_size, transfer.z_step)
    if instrument.modality == "widefield":
        total, wanted = light[:, light.shape[1] // 2], shares[len(shares) // 2]
    else:
        middle, reach = light.shape[1] // 2, min(len(shares) // 2, transfer.planes // 2)
        total = light[:, middle - reach : middle + reach + 1].sum(axis=1)
        wanted = shares[len(shares) // 2 - reach : len(shares) // 2 + reach + 1].sum()
    return np.float32(wanted / np.interp(transfer.planes // 2, knots, total))


@lru_cache(maxsize=16)
def _shares_of_planes(ideal: Instrument, pixel_size: PixelSize, z_step: float) -> np.ndarray:
    return optical_kernel(ideal, pixel_size, z_step).sum(axis=(1, 2))


def _pixel_response(
    k: np.ndarray, frequencies: np.ndarray, pixel_size: PixelSize, bins: tuple[int, ...], order: int
) -> np.ndarray:
    """The matrix from the optics' `frequencies` to those of the pixels, `k`, for the angular harmonic of this order.

    A pixel integrates the light on its area, and sampling aliases higher frequencies. The source of a binned pixel is a
    box too.
    """
    dy, dx = (size * count for size, count in zip(pixel_size, bins, strict=True))
    radius = np.maximum(k, 1e-12)[:, None]
    low, high = np.arccos(np.minimum(0.5 / dx / radius, 1)), np.arcsin(np.minimum(0.5 / dy / radius, 1))
    angles = low + (high - low) * (np.arange(_ANGLES_PER_RING) + 0.5) / _ANGLES_PER_RING
    along = []
    for part, size, count in ((radius * np.sin(angles), dy, bins[0]), (radius * np.cos(angles), dx, bins[1])):
        aliases = min(int(frequencies[-1] * size + 0.5), _MAX_ALIASES)
        folded = part[..., None] + np.arange(-aliases, aliases + 1) / size
        along.append((folded, np.sinc(folded * size) ** (1 if count == 1 else 2)))
    (fy, wy), (fx, wx) = along
    place = np.sqrt(np.hypot(fy[..., None], fx[..., None, :]) / frequencies[-1]) * (len(frequencies) - 1)
    place = np.minimum(place, len(frequencies) - 1).reshape(len(k), -1)
    # An alias comes from another angle, at which the harmonic has another phase.
    turn = np.arctan2(fy[..., None], fx[..., None, :]) - angles[..., None, None]
    weights = (wy[..., None] * wx[..., None, :] * np.cos(order * turn)).reshape(len(k), -1) / _ANGLES_PER_RING
    below, response = np.minimum(place.astype(int), len(frequencies) - 2), np.zeros((len(frequencies), len(k)))
    for at, share in ((below, 1 + below - place), (below + 1, place - below)):
        np.add.at(response, (at, np.arange(len(k))[:, None]), weights * share)
    return response.astype(np.float32)
