"""The width of the blur, from the image: to estimate a Gaussian PSF, and to check a given one.

Averaged over rings, an image's power is S(k) |H(k)|² + N: the scene's, times the blur's, plus white noise. The cutoff
k_c is where the first term sinks to N. The fall, ln(signal / N) at k_c / 2, is what the last octave before it loses.
A scene with S ∝ k⁻ᵖ loses p ln 2 there, and a Gaussian blur ¾ σ² k_c². Lower frequencies tell little of the blur and
vary much from scene to scene, so they are left out.

A scene that is soft in itself cannot be told from more blur. A PSF that is too wide does far more harm than one that is
too narrow, so the estimate errs narrow, and a given PSF is blamed only on two counts: the spectrum, and either the
image's edges or held-out pixels.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from dtgv_cli.arrays.fourier import tukey_window
from dtgv_cli.arrays.smoothing import fill, planes_of
from dtgv_cli.camera.correlation import footprint
from dtgv_cli.common.notices import Notice
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.kernel import FWHM_IN_SIGMAS, full_widths_at_half_maximum, gaussian, regrid
from dtgv_cli.psf.result import Psf
from dtgv_cli.selection.cross_validation import CrossValidation, folds_of, guess_of
from dtgv_cli.selection.patches import Patch
from dtgv_cli.selection.score import Score, climb
from dtgv_cli.solver.backends import Backend, CompiledBackend
from dtgv_cli.solver.blurs.convolution import Convolution

# In radians per pixel. Beyond the last but one, only noise is expected.
_RING_EDGES = np.geomspace(0.04, math.sqrt(2) * math.pi + 0.01, 42)
_NOISE_FROM = 2.6
# This share of each side of a tile fades out.
_TAPER = 0.25
_LEAST_SIDE, _TILE_SIDE = 16, 48
# ln σ is the sum of `Spectrum.terms` times these, as `benchmarks/psf_width.py fit` finds them.
LAW = (-0.799, 0.7, -0.195, -1.125, -0.21)
# How narrowly the rings are weighted towards the strongest direction, where the detail has only one.
_DIRECTIVITY = 12
_SIGMA_WITHOUT_SIGNAL, _LEAST_SIGMA, _MOST_SIGMA = 0.7, 0.3, 8.0
# A scene adds this much, in units of 1 / k, to the width along z that its detail of lateral frequency k shows.
_SCENE_DEPTH, _CAUTION_IN_Z = 0.9, 0.9
_MOST_ELONGATION = 4.0
# Shares of the cutoff between which detail is fine, and still well above the noise.
_FINE_BAND = (0.5, 0.8)
# Points have p = 0, and no scene's power rises towards fine detail. The margins are for the error of the measurement.
_LEAST_SLOPE, _TOLERANCE = -0.8, 0.94
# Solid objects have p near 3. In a bright image, the first of these has its edges measured, and the second is
# tried on held-out pixels.
_SLOPE_OF_EDGES, _ODD_SLOPE, _BRIGHT_FALL = 1.5, 0.5, 3.5
_SHARE_OF_STEPS, _LEAST_STEPS, _EDGE_PLANES, _ROUND_KERNEL, _LEAST_PLATEAU = 0.75, 50, 4, 1.15, 0.87
_SUSPICIOUS_EDGES, _SUSPICIOUS_IN_Z = 0.93, 0.85
_CLEAR_Z_SCORE = 4.0
# Each kernel's λ lies within so many octaves of the first guess.
_MOST_OCTAVES = 4
# An estimate is held against a kernel of this share of its width.
_TRIED_WIDTH = 0.8
# Where that clearly wins, the estimate is 30 to 60% too wide, and falls to this share, at most so many times.
_NARROWED_WIDTH = 0.7
_MOST_NARROWINGS = 2


@dataclass(frozen=True)
class Spectrum:
    """Of the planes of some patches. `k` and `signal`, in units of the noise's power, have a value for each ring."""

    k: np.ndarray
    signal: np.ndarray
    cutoff: float
    depth_sigma: float | None
    """Of a volume: the Gaussian width along z, in planes, of its fine detail."""

    def level(self, share: float) -> float:
        """ln(signal / N) around this share of the cutoff."""
        return _log_mean(self.k, np.maximum(self.signal, 0.1), share * self.cutoff)

    @property
    def fall(self) -> float:
        return max(self.level(0.5), 0.5)

    @property
    def terms(self) -> tuple[float, ...]:
        """The fall, the tail past the cutoff, which a true blur cuts short, and the cutoff itself.

        The square draws the estimate towards the usual widths, of 1 to 3 pixels.
        """
        scale = math.log(self.cutoff)
        return 1.0, math.log(self.fall), self.level(1.2), scale, max(scale, -0.8) ** 2

    @property
    def sigma(self) -> float:
        return math.exp(np.dot(LAW, self.terms))


def measure_spectrum(patches: Sequence[Patch], directed: bool = False) -> Spectrum | None:
    """None where the patches are too small, or show nothing but noise.

    If `directed`, each ring counts most across the fibres. Their detail stays above the noise for longer there.
    """
    transforms = [(_transform(tile), _frequencies(tile.shape[1:])) for tile in _clean_tiles(patches)]
    if scan := patches[0].alignment.scan:
        # The planes of a stage scan are compared along the true z.
        for transform, k in transforms:
            along = k.imag if scan.axis == 1 else k.real
            transform *= np.exp(-1j * scan.shear * np.arange(len(transform))[:, None, None] * along)
    parts = [(k, _power(transform).sum(axis=0), len(transform)) for transform, k in transforms]
    noise = sum(power[abs(k) > _NOISE_FROM].sum() for k, power, _ in parts)
    if not noise > 0:
        return None
    floor = noise / sum(planes * np.count_nonzero(abs(k) > _NOISE_FROM) for k, _, planes in parts)

    def spectrum_of(sums: Sequence[np.ndarray], to_last: bool = False) -> Spectrum | None:
        k, power = _ring_means(np.sum(sums, axis=0))
        signal = power / floor - 1
        top = int(signal.argmax())
        below = top + int(np.argmax(signal[top:] < 1))
        if to_last:
            # Stripes leave gaps in a spectrum, which the first crossing would take for the blur's doing.
            below = max(below, int(np.flatnonzero(signal[k < _NOISE_FROM] >= 1).max(initial=0)) + 1)
        if signal[top] < 3 or below == top or below == len(k) or signal[below] >= 1:
            return None
        before, after = math.log(signal[below - 1]), math.log(max(signal[below], 0.25))
        cutoff = float(k[below - 1] * (k[below] / k[below - 1]) ** (before / (before - after)))
        return Spectrum(k, signal, cutoff, _depth_sigma(transforms, cutoff, floor) if is_volume else None)

    is_volume = patches[0].pixels.ndim == 3
    whole = spectrum_of([_ring_sums(*part) for part in parts])
    if whole is None or not directed:
        return whole
    sums = []
    for k, power, planes in parts:
        band = (abs(k) > 0.6 * whole.cutoff) & (abs(k) < 1.2 * whole.cutoff)
        signal = power[band] / (planes * floor) - 1
        # Doubled angles, since k and −k are one direction. The mean's length is the coherence.
        total = np.sum(signal * abs(k[band]) ** 2)
        mean = np.sum(signal * k[band] ** 2) / total if total > 0 else 0j
        nearness = np.cos(2 * np.angle(k) - np.angle(mean)) - 1
        sums.append(_ring_sums(k, power, planes, np.exp(_DIRECTIVITY * min(abs(mean), 1) ** 2 * nearness)))
    return spectrum_of(sums, to_last=True) or whole


def estimate_psf(stand_in: Psf, patches: Sequence[Patch], z_ratio: float = 1.0, backend: Backend | None = None) -> Psf:
    """A Gaussian in place of the stand-in, with a note that says so and gives its spec."""
    spectrum = measure_spectrum(patches, directed=True)
    sigma = min(max(spectrum.sigma, _LEAST_SIGMA), _MOST_SIGMA) if spectrum else _SIGMA_WITHOUT_SIGNAL
    if spectrum and stand_in.kernel.ndim == 2:
        sigma = _narrowed(sigma, patches[:2], backend or CompiledBackend())
    sigmas = [sigma]
    if stand_in.kernel.ndim == 3:
        sigmas += [sigma, _sigma_in_z(spectrum, sigma, z_ratio)]
    # Rounded, so that the printed spec gives this very kernel.
    sigmas = [round(value, 2) for value in sigmas]
    spec = "gauss:" + ",".join(f"{value:.2f}" for value in sigmas)
    kernel = gaussian(tuple(sigmas[::-1]) if sigmas[1:] else (sigmas[0],) * 2)
    width = f"{FWHM_IN_SIGMAS * sigma:.1f} pixels"
    if stand_in.pixel_size_um:
        width += f" ({_length(FWHM_IN_SIGMAS * sigma * stand_in.pixel_size_um[1])})"
    if sigmas[1:]:
        width += f" and {FWHM_IN_SIGMAS * sigmas[2]:.1f} planes"
    how = "an estimate from the image" if spectrum else "only a guess, as the image shows too little for an estimate"
    note = (
        f"the PSF is {how}: a Gaussian with a FWHM of {width}. To treat a whole folder alike, give --psf {spec}; "
        "beads or the optics give a better one"
    )
    return replace(stand_in, kernel=kernel, notes=(*stand_in.notes, note), description=f"{spec} (estimated)", spec=spec)


def _length(micrometres: float) -> str:
    return f"{1000 * micrometres:.3g} nm" if micrometres < 0.9995 else f"{micrometres:.3g} µm"


def _narrowed(sigma: float, patches: Sequence[Patch], backend: Backend) -> float:
    """The spectrum takes a soft scene for more blur. Held-out pixels show the worst of those errors."""
    for _ in range(_MOST_NARROWINGS):
        narrower, kernel = (gaussian((factor * sigma,) * 2) for factor in (_TRIED_WIDTH, 1))
        if held_out_z_score(narrower, kernel, patches, Recipe.of(), backend) <= _CLEAR_Z_SCORE:
            break
        sigma = max(_NARROWED_WIDTH * sigma, _LEAST_SIGMA)
    return sigma


def check_psf_width(
    psf: Psf, patches: Sequence[Patch], recipe: Recipe, backend: Backend | None = None
) -> tuple[Notice, ...]:
    """A warning if the image is sharper than this PSF allows. Only a suspicious spectrum leads to any costly step."""
    kernel = psf.kernel
    spectrum = measure_spectrum(patches) if kernel.size > 1 else None
    if spectrum is None:
        return ()
    fit = _Fit.of(spectrum, kernel)
    axial = fit.axial if fit.axial < _SUSPICIOUS_IN_Z else 1.0
    is_bright = spectrum.fall > _BRIGHT_FALL
    if is_bright and fit.slope < _SLOPE_OF_EDGES and (edges := _edge_factor(patches, kernel)) < _SUSPICIOUS_EDGES:
        return (_too_wide(psf, min(edges, fit.lateral) if fit.is_impossible else edges, axial),)
    is_odd = is_bright and fit.slope < _ODD_SLOPE and fit.coarse_slope > _SLOPE_OF_EDGES
    lateral = fit.lateral if fit.is_impossible or is_odd else 1.0
    if min(lateral, axial) == 1:
        return ()
    # Correlated noise passes for fine detail, and so makes any PSF look impossible.
    planes = [plane for tile in _clean_tiles(patches) for plane in tile - tile.min()]
    is_evident = (fit.is_impossible or axial < 1) and footprint(planes).size == 1
    narrower = regrid(kernel, np.zeros(kernel.ndim), (1 / axial, 1 / lateral, 1 / lateral)[-kernel.ndim :])
    # One patch of a volume holds out enough voxels.
    patches = patches[:1] if kernel.ndim == 3 else patches
    z_score = held_out_z_score(narrower / narrower.sum(), kernel, patches, recipe, backend or CompiledBackend())
    return (_too_wide(psf, lateral, axial),) if z_score > (0 if is_evident else _CLEAR_Z_SCORE) else ()


def _too_wide(psf: Psf, lateral: float, axial: float) -> Notice:
    widths = np.array(psf.fwhm_px)
    fitting = widths * (axial, lateral, lateral)[-len(widths) :]
    parts = []
    if lateral < 1:
        size = f" ({_length(fitting[-1] * psf.pixel_size_um[1])})" if psf.pixel_size_um else ""
        parts.append(f"in x its FWHM is {widths[-1]:.1f} pixels, and about {fitting[-1]:.1f}{size} fits")
    if axial < 1:
        parts.append(f"in z its FWHM is {widths[0]:.1f} planes, and about {fitting[0]:.1f} fits")
    sigmas = [f"{width / FWHM_IN_SIGMAS:.2f}" for width in fitting[::-1]]
    spec = ",".join(sigmas[:1] if sigmas == sigmas[:1] * 2 else sigmas)
    return Notice(
        "psf-too-wide",
        f"the PSF looks too wide for this image, which draws false rings and dark rims: {'; '.join(parts)}. "
        f"Check the PSF, the pixel size, and that the image was not deconvolved before, or try --psf gauss:{spec}",
    )


@dataclass(frozen=True)
class _Fit:
    """What the scene would be, were a kernel its blur."""

    slope: float
    """p in the last octave."""
    coarse_slope: float
    """p at lower frequencies, which shows the kind of scene: about 0 for spots, and 3 for solid objects."""
    is_impossible: bool
    lateral: float
    """The factor on the kernel's width that leaves a natural scene."""
    axial: float

    @classmethod
    def of(cls, spectrum: Spectrum, kernel: np.ndarray) -> Self:
        transform, k, power = _transfer(kernel)

        def loss(low: float, high: float) -> float:
            at_high = float(np.interp(high * spectrum.cutoff, k, np.log(power)))
            return _log_mean(k, power, low * spectrum.cutoff) - at_high

        # Far past its own cutoff a kernel's power is only rounding, and falls no more.
        factors = np.linspace(0.05, 1, 39)
        losses = np.maximum.accumulate([loss(factor / 2, factor) for factor in factors])

        def factor_for(slope: float) -> float:
            return float(np.interp(max(spectrum.fall - slope * math.log(2), spectrum.fall / 4), losses, factors))

        slope = (spectrum.fall - float(losses[-1])) / math.log(2)
        coarse = (spectrum.level(1 / 6) - spectrum.level(1 / 2) - loss(1 / 6, 1 / 2)) / math.log(3)
        is_impossible = slope < _LEAST_SLOPE and factor_for(0) < _TOLERANCE
        own = _depth_sigma([transform], spectrum.cutoff, 0.0, padded=True) if kernel.ndim == 3 else None
        axial = spectrum.depth_sigma / own if own and spectrum.depth_sigma else 1.0
        return cls(slope, coarse, is_impossible, factor_for(min(max(coarse + 1.5, 1.0), 2.7)), axial)


def held_out_z_score(
    rival: np.ndarray, kernel: np.ndarray, patches: Sequence[Patch], recipe: Recipe, backend: Backend
) -> float:
    """By how many standard errors the rival predicts held-out pixels better than the kernel, each at its best λ."""
    # Out-of-field light belongs to one PSF. On planes the linear penalty tells widths apart as well, in less time.
    patches = [replace(patch, pixels=_unsaturated(patch), out_of_field=None) for patch in patches]
    recipe = replace(recipe.with_linear_penalty() if kernel.ndim == 2 else recipe.with_square_root(), lam=None)
    folds, _ = folds_of(patches, kernel, recipe, backend.threads)
    if not folds:
        return 0.0

    def at(octave: int) -> Parameters:
        return Parameters(guess_of(folds) * 2.0**octave, dims=kernel.ndim)

    def best_score(psf: np.ndarray) -> Score:
        validation = CrossValidation(folds, Convolution(psf), recipe, at(0), backend)
        climb(lambda octave: validation.score(at(octave)), -_MOST_OCTAVES, _MOST_OCTAVES)
        return min(validation.scores.values(), key=lambda score: score.total)

    return best_score(rival).z_score(best_score(kernel))


def _unsaturated(patch: Patch) -> np.ndarray:
    """With NaN for the saturated pixels, whose rim may be sharper than any PSF."""
    return np.where(patch.pixels >= (patch.levels.saturation or math.inf), np.nan, patch.pixels)


def _edge_factor(patches: Sequence[Patch], kernel: np.ndarray) -> float:
    """The width of the image's steps over that of a step blurred by the kernel. 1 unless most edges are steps.

    The spectrum of solid objects under too wide a PSF is like that of solids and spots under the right one.
    """
    focal = planes_of(kernel)[len(planes_of(kernel)) // 2]
    widths = full_widths_at_half_maximum(focal)
    sigma = min(widths) / FWHM_IN_SIGMAS
    if max(widths) > _ROUND_KERNEL * min(widths) or not 1 <= sigma <= _MOST_SIGMA:
        return 1.0
    planes = [tile[at] for tile in _clean_tiles(patches) for at in np.argsort(tile.std(axis=(1, 2)))[-_EDGE_PLANES:]]
    rises = np.hstack([_rises(plane, sigma) for plane in planes])
    # Across a line or a spot, the light falls again.
    steps = rises[:, rises[-1] > 0.85 * rises[-2]]
    if steps.shape[1] < max(_LEAST_STEPS, _SHARE_OF_STEPS * rises.shape[1]):
        return 1.0
    observed = steps[:-2].sum(axis=1)
    side = 2 * math.ceil(16 * sigma) + max(focal.shape)
    disk = np.clip(10 * sigma - np.hypot(*np.indices((side, side)) - side / 2), 0, 1)
    blurred = np.fft.irfft2(np.fft.rfft2(disk) * np.fft.rfft2(focal, disk.shape), disk.shape)
    expected = _rises(np.roll(blurred, [-(n // 2) for n in focal.shape], (0, 1)), sigma)[:-2].sum(axis=1)
    # A bright rim makes an edge look sharper than it is, and shows as an overshoot.
    if min(expected[0], observed[0]) <= 0 or observed[-1] * expected[1] < _LEAST_PLATEAU * observed[1] * expected[-1]:
        return 1.0
    return float(expected[0] / expected.max() / (observed[0] / observed.max()))


def _rises(plane: np.ndarray, sigma: float) -> np.ndarray:
    """For each point of a strong edge (columns), the rise from −t to t across it.

    The rows are t = 0.5, 1.5, 2.5 and 4 σ, and then t = 1.5 and 4 σ again with the noise smoothed.
    """
    gradient = np.array([scipy.ndimage.gaussian_filter(plane, sigma, order) for order in ((1, 0), (0, 1))])
    strength, margin = np.hypot(*gradient), int(4 * sigma) + 1
    strong = (strength > 0.4 * np.quantile(strength, 0.995))[margin:-margin, margin:-margin]
    at = np.array(np.nonzero(strong)) + margin
    here = strength[*at]
    normal = gradient[:, *at] / here
    behind, ahead = (scipy.ndimage.map_coordinates(strength, at + sign * normal, order=1) for sign in (-1, 1))
    crest = (here > behind) & (here > ahead)
    normal = normal[:, None, crest]
    centres = at[:, None, crest] + normal * (ahead - behind)[crest] / (2 * (2 * here - behind - ahead)[crest])

    def rise(image: np.ndarray, *distances: float) -> np.ndarray:
        reach = sigma * np.array(distances)[:, None] * normal
        high, low = scipy.ndimage.map_coordinates(image, np.stack([centres + reach, centres - reach], 1), mode="mirror")
        return high - low

    return np.vstack([rise(plane, 0.5, 1.5, 2.5, 4), rise(scipy.ndimage.gaussian_filter(plane, sigma / 2), 1.5, 4)])


def _sigma_in_z(spectrum: Spectrum | None, sigma: float, z_ratio: float) -> float:
    if spectrum is None or spectrum.depth_sigma is None:
        return max(sigma / z_ratio, _LEAST_SIGMA)
    observed, scene = spectrum.depth_sigma, _SCENE_DEPTH / (np.mean(_FINE_BAND) * spectrum.cutoff * z_ratio)
    own = _CAUTION_IN_Z * math.sqrt(max(observed**2 - scene**2, (observed / 2) ** 2))
    return max(min(own, _MOST_ELONGATION * sigma / z_ratio, _MOST_SIGMA), _LEAST_SIGMA)


def _depth_sigma(
    transforms: Sequence[tuple[np.ndarray, np.ndarray]], cutoff: float, floor: float, padded: bool = False
) -> float | None:
    """Fine detail is thin, so its correlation between planes Δ apart is the blur's own: exp(−Δ² / 4σ²).

    This needs no transform along z, which a stack of a few planes would not allow. A kernel is `padded` with zeros.
    """
    low, high = (share * cutoff for share in _FINE_BAND)
    bands = [transform[:, (abs(k) > low) & (abs(k) < high)] for transform, k in transforms]
    sigma = None
    for lag in range(1, max(min(map(len, bands)) // 2, 1) + 1):
        shared = sum(np.vdot(band[:-lag], band[lag:]).real for band in bands)
        ends = [(band, band) if padded else (band[:-lag], band[lag:]) for band in bands]
        first, last = (
            sum(_power(part).sum() - floor * part.size for part in parts) for parts in zip(*ends, strict=True)
        )
        if min(first, last) <= 0:
            break
        correlation = min(max(shared / math.sqrt(first * last), 1e-3), 0.999)
        sigma = lag / (2 * math.sqrt(-math.log(correlation)))
        if correlation < 0.7:
            break
    return sigma


def _clean_tiles(patches: Sequence[Patch]) -> Iterator[np.ndarray]:
    """As (z, y, x). The rim of a saturated or missing region is a sharp edge that no PSF made, so those are cut out."""
    for patch in {id(patch): patch for patch in patches}.values():
        pixels = planes_of(patch.core)
        known = np.isfinite(pixels)
        bad = ~known if known.all() else scipy.ndimage.binary_erosion(~known, np.ones((1, 2, 2), bool))
        if patch.levels.saturation is not None:
            bad |= pixels >= patch.levels.saturation
        bad = bad.any(axis=0)
        counts = [max(side // _TILE_SIDE, 1) if bad.any() else 1 for side in bad.shape]
        cuts = (np.linspace(0, side, count + 1).astype(int) for side, count in zip(bad.shape, counts, strict=True))
        for rows, columns in itertools.product(*(itertools.starmap(slice, itertools.pairwise(cut)) for cut in cuts)):
            tile, measured = pixels[:, rows, columns], known[:, rows, columns]
            if min(tile.shape[1:]) >= _LEAST_SIDE and not bad[rows, columns].any():
                yield tile if measured.all() else fill(np.where(measured, tile, 0), measured)


def _transform(planes: np.ndarray) -> np.ndarray:
    """Under a Tukey window, without which the jump at the borders would swamp the fine detail."""
    window = tukey_window(planes.shape[1:], _TAPER)
    means = (planes * window).sum(axis=(1, 2), keepdims=True) / window.sum()
    return np.fft.rfft2((planes - means) * (window / math.sqrt(np.sum(window**2))))


def _transfer(kernel: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]:
    """A kernel's transform with its frequencies, and its rings with their power, summed over its planes."""
    side = max(128, *kernel.shape[-2:])
    transform, k = np.fft.rfft2(planes_of(kernel), (side, side)), _frequencies((side, side))
    rings, power = _ring_means(_ring_sums(k, _power(transform).sum(axis=0), 1))
    return (transform, k), rings, np.maximum(power, 1e-30)


def _frequencies(shape: tuple[int, ...]) -> np.ndarray:
    """Of a real transform, as k_x + i k_y."""
    return 2 * np.pi * (np.fft.rfftfreq(shape[1]) + 1j * np.fft.fftfreq(shape[0])[:, None])


def _power(transform: np.ndarray) -> np.ndarray:
    return transform.real**2 + transform.imag**2


def _ring_sums(k: np.ndarray, power: np.ndarray, planes: int, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """For each ring, the number of samples and the sums of their k and power. `power` is a sum over the planes."""
    ring = np.digitize(abs(k), _RING_EDGES).ravel()
    terms = (np.full(k.shape, planes), planes * abs(k), power)
    return np.array([np.bincount(ring, (weights * term).ravel(), len(_RING_EDGES) + 1) for term in terms])


def _ring_means(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, k, power = sums[:, 1:][:, sums[0, 1:] > 0]
    return k / count, power / count


def _log_mean(k: np.ndarray, values: np.ndarray, around: float) -> float:
    distance = (np.log(k / around) / 0.15) ** 2
    return float(np.average(np.log(values), weights=np.exp(-0.5 * (distance - distance.min()))))
