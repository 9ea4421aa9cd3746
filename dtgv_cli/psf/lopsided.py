"""Coma and astigmatism: the image of a point through a pupil that is not round, in polar coordinates.

The terms are Zernike's, with p the pupil's radius from 0 to 1 and φ its angle:

    coma  −√8 (3p³ − 2p) cos(φ − α)          astigmatism  √6 p² cos 2(φ − α)

Their phase factor is a Fourier series Σ c_l(p) e^{ilφ}. The three vectorial amplitudes a_n of diffraction.py turn
with the pupil as e^{±inφ}, and so each term is again a Hankel transform, of the order q = l ± n:

    h(r, ψ) = Σ_±n |Σ_l i^q e^{iqψ} ∫ c_l a_n J_q(x) …|²

Angles here run from x towards y, which grows with the row. So they are the negatives of those that users type.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from dtgv_cli.common.optics import Zernike

# A term of the series is left out if it carries less than this share of the light.
_LEAST_POWER = 2e-5
_PUPIL_ANGLES = 64
# Below this value a Bessel function is taken as 0, since there its upward recurrence is unstable.
_LEAST_BESSEL = 1e-7
# The fields of about so many points are held at once, to bound the memory.
_POINTS_AT_ONCE = 40_000
# The kernel of a lopsided PSF is interpolated between so many times the angles that resolve it.
_FINER_ANGLES = 4


def lopsided_waves(coma: Zernike, astigmatism: Zernike, radius: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The wavefront, where the planes of higher number are focused deeper."""
    of_coma = -math.sqrt(8) * (3 * radius**3 - 2 * radius) * np.cos(angle + math.radians(coma.degrees))
    of_astigmatism = math.sqrt(6) * radius**2 * np.cos(2 * (angle + math.radians(astigmatism.degrees)))
    return coma.waves * of_coma + astigmatism.waves * of_astigmatism


def pupil_series(coma: Zernike, astigmatism: Zernike, radius: np.ndarray, radians_per_wave: float) -> np.ndarray:
    """c as [l, ray], with l in the order of an FFT."""
    angle = 2 * np.pi * np.arange(_PUPIL_ANGLES)[:, None] / _PUPIL_ANGLES
    factor = np.exp(1j * radians_per_wave * lopsided_waves(coma, astigmatism, radius, angle))
    return np.fft.fft(factor, axis=0) / _PUPIL_ANGLES


def angle_count(coma: Zernike, astigmatism: Zernike) -> int:
    """So many equal angles resolve h. Its harmonics end about where the phase's steepest slope around the rim does."""
    steepest = 2 * math.pi * (math.sqrt(8) * abs(coma.waves) + 2 * math.sqrt(6) * abs(astigmatism.waves))
    return 2 * (math.ceil(1.2 * steepest) + 3)


def intensity_around(fields: Sequence[np.ndarray], x: np.ndarray, series: np.ndarray, angles: int) -> np.ndarray:
    """h as [angle, row, radius]. `fields` holds the integrand of each a_n as [row, ray], and `x` is [ray, radius]."""
    complex_, real, (rows, _) = fields[0].dtype, fields[0].real.dtype, fields[0].shape
    powers = np.abs([field[0] for field in fields]) ** 2 @ (np.abs(series) ** 2).T
    numbers = np.fft.fftfreq(len(series), 1 / len(series)).astype(int)
    kept = [numbers[row > _LEAST_POWER * powers.sum()] for row in powers]
    bessels = [one.astype(real) for one in _bessels(x, int(np.abs(kept[0]).max()) + len(fields))]
    psi = 2 * np.pi * np.arange(angles)[:, None] / angles
    total = np.zeros((angles, rows, x.shape[1]), real)
    step = max(_POINTS_AT_ONCE // x.shape[1], 1)
    for n in range(1 - len(fields), len(fields)):
        terms = kept[abs(n)]
        # The orders n and −n share their amplitude's light.
        turns = 1j ** np.abs(terms + n) * np.exp(1j * (terms + n) * psi) / math.sqrt(2 if n else 1)
        turns = np.block([[turns.real, -turns.imag], [turns.imag, turns.real]]).astype(real)
        for first in range(0, rows if len(terms) else 0, step):
            field = fields[abs(n)][first : first + step]
            transforms = np.empty((2, len(terms), len(field), x.shape[1]), real)
            for place, term in enumerate(terms):
                weighted = field * series[term].astype(complex_)
                for part, values in enumerate((weighted.real, weighted.imag)):
                    np.matmul(values.copy(), bessels[abs(term + n)], out=transforms[part, place])
            around = (turns @ transforms.reshape(2 * len(terms), -1)).reshape(2, angles, len(field), -1)
            total[:, first : first + step] += np.einsum("pazr,pazr->azr", around, around)
    return total


def harmonics(profiles: np.ndarray) -> np.ndarray:
    """From [angle, …] to the h_m of h = Σ h_m e^{imψ}, for m from 0 up. Those below 0 are their conjugates."""
    return scipy.fft.rfft(profiles, axis=0, norm="forward")[:-1]


def summed_over_pixels(table: np.ndarray, places: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """From [angle, plane, radius] to a kernel.

    Its points are [row, point, column, point], at these places and angles.
    """
    count, (height, _, width, _) = _FINER_ANGLES * len(table), places.shape
    pixels = np.broadcast_to(np.arange(height * width).reshape(height, 1, width, 1), places.shape).ravel()
    (turn, turned), (ring, outwards) = np.divmod(angles.ravel() / (2 * np.pi) * count, 1), np.divmod(places.ravel(), 1)
    bilinear = sum(
        scipy.sparse.csr_array(
            (by_angle * by_radius, (pixels, ((turn + a) % count * table.shape[2] + ring + b).astype(int))),
            (height * width, count * table.shape[2]),
        )
        for a, by_angle in enumerate((1 - turned, turned))
        for b, by_radius in enumerate((1 - outwards, outwards))
    )
    planes = [
        bilinear @ scipy.fft.irfft(harmonics(plane), count, 0, "forward").ravel() for plane in table.swapaxes(0, 1)
    ]
    return np.maximum(np.reshape(planes, (-1, height, width)), 0)


def hankel_kernels(x: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The J_m(x) that take the first harmonics of a PSF to those of its transfer function, but for a factor (−i)^m."""
    return _bessels(np.maximum(x, 1e-9), count)


def _bessels(x: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """J_0, J_1 and so on, by their recurrence, which is many times faster than `scipy.special.jv`."""
    before, now = scipy.special.j0(x), scipy.special.j1(x)
    yield before
    for order in range(1, count):
        yield now
        least = 2 * (_LEAST_BESSEL * math.factorial(order + 1)) ** (1 / (order + 1))
        before, now = now, np.where(x > least, 2 * order / x * now - before, 0)
