"""The vectorial PSFs of widefield, confocal, spinning-disk and two-photon microscopes.

A point of randomly oriented dipoles lies at depth d in a specimen of index n_s, and the objective, in a medium of index
n_i, is focused to a nominal depth f. At the distance r from the axis its image is (Richards and Wolf, with the
interface of Török and Varga)

    h(r, f) = |I0|² + 2 |I1|² + |I2|²,     I_m = ∫ a_m J_m(k r n_i sin θ_i) exp(i k W) √cos θ_i sin θ_i dθ_i,
    a_0, a_2 = t_s ± t_p cos θ_s,   a_1 = t_p sin θ_s,   W = d n_s cos θ_s − f n_i cos θ_i,

over the aperture, with k = 2π / wavelength and Fresnel's transmissions t. `spherical` waves RMS add √5 (6p⁴ − 6p² + 1)
wavelengths each to W, with p = n_i sin θ_i / min(NA, n_s). By reciprocity, h is also the focus of a
circularly polarised laser. So a confocal PSF is h_excitation · (h_emission ∗ pinhole), and a two-photon one is
h_excitation². Behind a spinning disk a camera resolves the emission, and sees a place whenever any pinhole passes it.
So its PSF is h_emission · (h_excitation ∗ pinholes), averaged over the disk's angle. lopsided.py adds coma and
astigmatism. Lengths are in micrometres.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy

from dtgv_cli.common.optics import Zernike
from dtgv_cli.errors import InputError
from dtgv_cli.psf import lopsided
from dtgv_cli.psf.analytic import AIRY_LAST_ZERO
from dtgv_cli.psf.kernel import PixelSize, check_voxels, crop_to_support, full_width, offsets

# The optical unit of length is the wavelength over the NA, which is about two full widths of the PSF.
_RADIAL_SAMPLES_PER_UNIT = 60
_RADIAL_SAMPLES_PER_UNIT_IN_STACK = 24
_PIXEL_SAMPLES_PER_UNIT = 24
# A widefield PSF never fades along z, and the solver's time grows with the kernel, so the kernel's radius is bounded.
_MAX_RADIUS_AXIAL_WIDTHS = 8
_MAX_RADIUS_PLANES = 32
_MAX_RADIUS_PIXELS = 48
# The kernel follows out-of-focus light that spreads at most this far sideways for each unit of defocus.
_MAX_SPREAD_SLOPE = 1.5
# The kernel of a scanning microscope is cropped until it has lost this share of its light.
_CROPPED_LIGHT_SHARE = 0.03
_MAX_RAYS = 6000
# This bounds the memory of the Hankel transforms.
_BESSEL_VALUES_AT_ONCE = 200_000
# Light that falls further from its own pinhole than this meets a spinning disk as a uniform grey filter.
_MAX_PINHOLE_DISTANCE_UNITS = 100
Profiles = Callable[[np.ndarray], np.ndarray]
"""A function that gives the intensity h at these radii, for each focus."""


@dataclass(frozen=True)
class Instrument:
    """Optics with nothing left unknown. A negative `depth` stands for planes that run towards the cover slip."""

    modality: str
    na: float
    emission: float
    excitation: float
    immersion: float
    sample: float
    depth: float
    pinhole: float
    spacing: float = 0.0
    spherical: float = 0.0
    coma: Zernike = field(default_factory=Zernike)
    astigmatism: Zernike = field(default_factory=Zernike)

    @property
    def is_round(self) -> bool:
        return not (self.coma.waves or self.astigmatism.waves)

    @property
    def round_part(self) -> "Instrument":
        """It sets the focus, which Zernike's coma and astigmatism do not move."""
        return replace(self, coma=Zernike(), astigmatism=Zernike())

    @property
    def aperture(self) -> float:
        """n sin θ of the steepest ray that travels in the specimen."""
        return min(self.na, self.sample)

    def path(self, lateral: np.ndarray, depth: np.ndarray | float, focus: np.ndarray | float) -> np.ndarray:
        """The optical path W of rays with these n sin θ. Past the critical angle it is complex, so the ray fades."""
        square = np.minimum(lateral / self.aperture, 1) ** 2
        fixed = self.spherical * self.wavelength * math.sqrt(5) * (6 * square**2 - 6 * square + 1)
        return (
            depth * np.emath.sqrt(self.sample**2 - lateral**2) - focus * np.sqrt(self.immersion**2 - lateral**2) + fixed
        )

    @property
    def wavelength(self) -> float:
        """The wavelength that sets the size of the PSF."""
        return self.excitation if self.modality == "two-photon" else self.emission

    @property
    def pinhole_radius(self) -> float:
        return self.pinhole * 0.61 * self.emission / self.na

    @property
    def axial_scale(self) -> float:
        """The full width along z of a widefield PSF without aberration."""
        return 0.88 * self.wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.na**2))


def optical_kernel(
    instrument: Instrument, pixel_size: PixelSize, z_step: float | None, image_shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """The PSF around its brightest plane, integrated over each pixel. Without `z_step`, that plane alone."""
    focus, axial_width = _find_focus(instrument.round_part)
    scale = instrument.wavelength / instrument.na
    reaches = [AIRY_LAST_ZERO / (2 * math.pi) * scale / size for size in pixel_size]
    defocus = np.zeros(1)
    if z_step is not None:
        planes = max(
            min(_MAX_RADIUS_AXIAL_WIDTHS * axial_width / z_step, _MAX_RADIUS_PLANES), 1.5 * axial_width / z_step
        )
        if image_shape is not None:
            planes = min(planes, image_shape[0] - 1)
        defocus = offsets(planes) * z_step
        slope = min(math.tan(math.asin(instrument.na / instrument.immersion)), _MAX_SPREAD_SLOPE)
        most = min(_MAX_RADIUS_PIXELS, max(image_shape[-2:]) // 2) if image_shape else _MAX_RADIUS_PIXELS
        # Out-of-focus light reaches as far as the marginal ray, and one optical unit more covers the first rings.
        reaches = [
            max(reach, min((slope * defocus[-1] + scale) / size, most))
            for reach, size in zip(reaches, pixel_size, strict=True)
        ]
    rows, columns = (offsets(reach - 0.5) for reach in reaches)
    check_voxels((len(defocus), len(rows), len(columns)))

    # A pixel far larger than the PSF is sampled only where the light is.
    def points(pixels: np.ndarray, size: float) -> np.ndarray:
        span = size if len(pixels) > 1 else min(size, 2 * AIRY_LAST_ZERO / (2 * math.pi) * scale)
        count = min(math.ceil(_PIXEL_SAMPLES_PER_UNIT * span / scale), 127)
        return pixels[:, None] * size + ((np.arange(count) + 0.5) / count - 0.5) * span

    # Of a round PSF, one quadrant is enough.
    sampled = [pixels[pixels >= 0] if instrument.is_round else pixels for pixels in (rows, columns)]
    y, x = points(sampled[0], pixel_size[0])[:, :, None, None], points(sampled[1], pixel_size[1])
    distance = np.hypot(y, x)
    spacing = max(scale / _RADIAL_SAMPLES_PER_UNIT, distance.max() / 2000)
    radii = np.arange(0, distance.max() + 2 * spacing, spacing)
    table = radial_profiles(instrument, radii, focus + math.copysign(1, instrument.depth) * defocus)
    if instrument.is_round:
        quadrant = np.array([np.interp(distance, radii, profile).sum(axis=(1, 3)) for profile in table])
        kernel = quadrant[:, np.abs(rows).astype(int)][:, :, np.abs(columns).astype(int)]
    else:
        kernel = lopsided.summed_over_pixels(table, distance / spacing, np.arctan2(y, x))
    if z_step is None:
        kernel = kernel[0]
    if instrument.modality != "widefield":
        kernel = crop_to_support(kernel, _CROPPED_LIGHT_SHARE if z_step else _CROPPED_LIGHT_SHARE / 10)
    return kernel / kernel.sum()


def radial_profiles(
    instrument: Instrument, radii: np.ndarray, foci: np.ndarray, depths: np.ndarray | None = None
) -> np.ndarray:
    """The PSF for each nominal depth of focus (rows) at each of `radii` (columns).

    A lopsided PSF has such a table for each of several equal angles, along a first axis.

    `depths` gives each row a point of its own, as a whole stack needs. Those depths may be negative, so evanescent
    rays are left out. A stack has many rows, so its integral takes fewer rays, in single precision.
    """
    h = partial(_intensity, instrument, foci, depths)
    step = (
        instrument.emission
        / instrument.na
        / (_RADIAL_SAMPLES_PER_UNIT if depths is None else _RADIAL_SAMPLES_PER_UNIT_IN_STACK)
    )
    if instrument.modality == "widefield":
        return h(instrument.emission, radii)
    if instrument.modality == "spinning-disk":
        return h(instrument.emission, radii) * _through_disk(instrument, partial(h, instrument.excitation), radii, step)
    lit = h(instrument.excitation, radii)
    if instrument.modality == "two-photon":
        return lit**2
    return lit * _through_pinhole(instrument, partial(h, instrument.emission), radii, step)


def _intensity(
    instrument: Instrument, foci: np.ndarray, depths: np.ndarray | None, wavelength: float, radii: np.ndarray
) -> np.ndarray:
    """The intensity h, scaled so that its integral over each plane is 1."""
    n_i, n_s, k = instrument.immersion, instrument.sample, 2 * math.pi / wavelength
    # For a stack the rays' angles are sampled evenly in the medium of lower index, where the phase varies fastest.
    index, top = (n_i, instrument.na) if depths is None else (min(n_i, n_s), instrument.aperture)
    depth = abs(instrument.depth) if depths is None else depths[:, None]
    aperture, real = math.asin(top / index), np.float64 if depths is None else np.float32

    def rays(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        angle = (np.arange(count) + 0.5) / count * aperture
        lateral = index * np.sin(angle)
        return lateral, index * np.cos(angle), instrument.path(lateral, depth, foci[:, None])

    turning = k * (radii.max() * instrument.na + np.ptp(rays(32)[-1].real, axis=1).max())
    count = 200 + math.ceil(3 * turning) if depths is None else 48 + math.ceil(0.6 * turning)
    if count > _MAX_RAYS:
        raise InputError("its light spreads too far to compute; check the depth, the indices, the z step and the units")
    lateral, step, path = rays(count)
    sin_s, cos_i = lateral / n_s, np.sqrt(1 - (lateral / n_i) ** 2)
    cos_s = np.emath.sqrt(1 - sin_s**2)
    t_s, t_p = 2 * n_i * cos_i / (n_i * cos_i + n_s * cos_s), 2 * n_i * cos_i / (n_s * cos_i + n_i * cos_s)
    if depths is None:
        pupil = np.exp(1j * k * path)
    else:
        phase = (k * path).astype(real)
        pupil = np.cos(phase) + 1j * np.sin(phase)
    amplitudes = t_s + t_p * cos_s, math.sqrt(2) * t_p * sin_s, t_s - t_p * cos_s
    fields = [pupil * (a * lateral * step / np.sqrt(cos_i)).astype(pupil.dtype) for a in amplitudes]
    # By Parseval's theorem for the Hankel transform, the pupil's power is that of each plane.
    power = sum(float(np.sum(np.abs(one[0]) ** 2 / (lateral * step))) for one in fields)
    around = _round_intensity
    if not instrument.is_round:
        # Astigmatism is named by the planes' numbers, which may run against the depth.
        coma, astigmatism = instrument.coma, instrument.astigmatism
        astigmatism = replace(astigmatism, waves=math.copysign(1, instrument.depth) * astigmatism.waves)
        radius = np.minimum(lateral / instrument.aperture, 1)
        series = lopsided.pupil_series(coma, astigmatism, radius, k * instrument.wavelength)
        around = partial(lopsided.intensity_around, series=series, angles=lopsided.angle_count(coma, astigmatism))
    pieces = np.array_split(radii, math.ceil(count * len(radii) / _BESSEL_VALUES_AT_ONCE))
    total = np.concatenate([around(fields, np.maximum(k * lateral[:, None] * some, 1e-9)) for some in pieces], axis=-1)
    total *= k**2 * aperture / (2 * math.pi * count * power)
    return total


def _round_intensity(fields: Sequence[np.ndarray], x: np.ndarray) -> np.ndarray:
    j0, j1, real = scipy.special.j0(x), scipy.special.j1(x), fields[0].real.dtype
    total = np.zeros((len(fields[0]), x.shape[1]), real)
    for one, bessel in zip(fields, (j0, j1, 2 * j1 / x - j0), strict=True):
        for part in (one.real, one.imag):
            total += (part.copy() @ bessel.astype(real, copy=False)) ** 2
    return total


def _through_pinhole(instrument: Instrument, h: Profiles, radii: np.ndarray, step: float) -> np.ndarray:
    """The share of h that lies in the pinhole, ring by ring, when their centres are each of `radii` apart."""
    hole = instrument.pinhole_radius
    if hole < 4 * step:
        return math.pi * hole**2 * h(radii)
    rings = np.arange(step / 2, radii.max() + hole + step, step)
    return _convolved(h(rings), lambda order: step * _arcs_inside(hole, rings, radii, order))


def _through_disk(instrument: Instrument, h: Profiles, radii: np.ndarray, fine_step: float) -> np.ndarray:
    """The share of h that passes a hexagonal array of pinholes. Far from focus it tends to the disk's open share.

    The six nearest pinholes are spread into a ring, and those outside these seven cells into an even grey.
    """
    hole, spacing, scale = instrument.pinhole_radius, instrument.spacing, instrument.emission / instrument.na
    cell = math.sqrt(3) / 2 * spacing**2
    open_share, seven_cells = math.pi * hole**2 / cell, math.sqrt(7 * cell / math.pi)
    step = 4 * scale / _RADIAL_SAMPLES_PER_UNIT
    rings = np.arange(
        step / 2, radii.max() + min(max(seven_cells, spacing + hole), _MAX_PINHOLE_DISTANCE_UNITS * scale), step
    )

    def beyond_grey(order: int) -> np.ndarray:
        edges = spacing + hole, spacing - hole, seven_cells
        outer, inner, near = (_arcs_inside(edge, rings, radii, order) for edge in edges)
        return step * (1.5 * hole / spacing * (outer - inner) - open_share * near)

    crosstalk = open_share + _convolved(h(rings), beyond_grey)
    return _through_pinhole(instrument, h, radii, fine_step) + np.maximum(crosstalk, 0)


def _convolved(light: np.ndarray, matrix_of: Callable[[int], np.ndarray]) -> np.ndarray:
    """With a round mask, which keeps the angular harmonics apart. Each order has its matrix from rings to radii."""
    if light.ndim == 2:
        return light @ matrix_of(0).astype(light.dtype)
    parts = []
    for order, part in enumerate(lopsided.harmonics(light)):
        matrix = matrix_of(order).astype(light.dtype)
        parts.append(part.real.copy() @ matrix + 1j * (part.imag.copy() @ matrix))
    return scipy.fft.irfft(parts, len(light), 0, "forward")


def _arcs_inside(radius: float, rings: np.ndarray, distances: np.ndarray, order: int = 0) -> np.ndarray:
    """The length of each ring (rows) that lies inside a disc whose centre is at each distance (columns).

    With an `order` m, it is the integral of cos mψ along that arc.
    """
    ring = rings[:, None]
    cosine = (ring**2 + distances**2 - radius**2) / np.maximum(2 * ring * distances, 1e-30)
    half = np.arccos(np.clip(cosine, -1, 1))
    return 2 * ring * (np.sin(order * half) / order if order else half)


def _find_focus(instrument: Instrument) -> tuple[float, float]:
    """The nominal depth at which the point is brightest, and its full width along z."""
    depth, width = abs(instrument.depth), instrument.axial_scale
    if (instrument.sample == instrument.immersion or not depth) and not instrument.spherical:
        return depth, width
    # Each ray has its own focus, between those of the central ray and of the steepest one that carries much light.
    sine = min(instrument.na, 0.95 * instrument.sample)
    steepest = math.sqrt((instrument.immersion**2 - sine**2) / (instrument.sample**2 - sine**2))
    near, far = sorted((depth * instrument.immersion / instrument.sample, depth * steepest))
    margin = width * (2 + 20 * abs(instrument.spherical))
    foci = np.linspace(near - margin, far + margin, 400)
    for _ in range(2):
        on_axis = radial_profiles(instrument, np.zeros(1), foci)[:, 0]
        focus, found = float(foci[on_axis.argmax()]), full_width(on_axis) * float(foci[1] - foci[0])
        foci = focus + np.linspace(-1.5, 1.5, 401) * found
    return focus, max(found, width)
