"""Restores one frame, a plane or a volume, with a model that is already chosen: block by block, and then joined."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.arrays.memory import return_freed_memory
from dtgv_cli.camera.noise import NoiseModel
from dtgv_cli.camera.observation import Camera, Levels, Observation, Scale, flux_factor, observe
from dtgv_cli.camera.overview import Overview, measured
from dtgv_cli.camera.pattern import DarkFrame, without_pattern
from dtgv_cli.camera.residual import give_back, is_denoising, pixel_variance, residual_sums
from dtgv_cli.camera.stripes import Stripes
from dtgv_cli.common.notices import Notice
from dtgv_cli.direction.field import CELL
from dtgv_cli.direction.overall import wrap_degrees
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.bias import restore_faint_light
from dtgv_cli.restoration.blocks import Block, mixed
from dtgv_cli.restoration.diagnostics import BadPixels, pixel_warnings, residual_warnings
from dtgv_cli.restoration.result import FIELD_STEP, Result, measure, squared_error
from dtgv_cli.restoration.survey import Survey, main_direction, survey_volume
from dtgv_cli.selection.grid import blur_of
from dtgv_cli.selection.parameters import Candidate, Model, light_factor
from dtgv_cli.selection.subproblem import Place, Subproblem
from dtgv_cli.settings import Settings

Progress = Callable[[float], None]
"""Is told the fraction that is done."""
# Of a local solve, the share of the time that goes by before its first iteration.
_SET_UP_SHARE = 0.3
# In σ of the noise.
_MOST_CONTRAST = 25


@dataclass(frozen=True)
class Choice:
    """What is chosen once for a channel."""

    model: Model
    camera: Camera
    psf: Psf
    candidates: tuple[Candidate, ...] = ()
    """Empty where the settings left nothing to choose."""
    warnings: tuple[Notice, ...] = ()
    light: float | None = None
    """The level of the bright parts at which `model.lam` holds. None where λ was given, and holds at every level."""
    is_series: bool = False
    root: bool = False

    @property
    def penalty(self) -> str:
        return "root" if self.root else "linear"

    def model_for(self, survey: Survey) -> Model:
        factor = light_factor(survey.scale.unit, self.light, self.root, survey.levels.background - survey.levels.offset)
        return replace(self.model, lam=self.model.lam * factor)


@dataclass(frozen=True)
class Part:
    """One restored block."""

    block: Block
    pixels: np.ndarray
    """Of `block.kept`, as if it were the whole frame. NaN stands where the input is to be copied."""
    survey: Survey
    bad: BadPixels
    lift: float
    flux: tuple[float, ...] = (0.0, 0.0)
    iterations: int = 0
    converged: bool = True
    seconds: float = 0.0
    field_deg: np.ndarray | None = None
    """Of the rows and columns of `block.owned` whose numbers are multiples of `FIELD_STEP`."""
    squared_errors: tuple[float, ...] = ()
    residual: tuple[float, float] = (0.0, 0.0)
    """The sum of the squared residuals over their variances, and their number."""


@dataclass(frozen=True)
class Frame:
    """`read` and `read_truth` give a region as it is stored."""

    read: Callable[[Region], np.ndarray]
    shape: tuple[int, ...]
    settings: Settings
    z_ratio: float = 1.0
    full_scale: float | None = None
    read_truth: Callable[[Region], np.ndarray] | None = None

    def without(self, pattern: DarkFrame | Stripes | None) -> "Frame":
        if pattern is None:
            return self
        return replace(self, read=partial(without_pattern, self.read, pattern, self.settings, self.full_scale))

    def measured(self, region: Region, fill: float | None = None) -> np.ndarray:
        """With NaN where there is no data."""
        return measured(self.read(region), self.settings.no_data, fill)

    def overview(self) -> Overview:
        return Overview.of(self.read, self.shape, self.settings.no_data)

    def levels(self, overview: Overview, camera: Camera) -> Levels:
        return overview.levels(camera, self.settings, self.full_scale)

    def survey(self, camera: Camera, psf: Psf, threads: int = 1, overview: Overview | None = None) -> Survey:
        overview = overview or self.overview()
        levels = self.levels(overview, camera)
        if len(self.shape) == 3:
            return survey_volume(self.measured, self.shape, overview, levels, psf, self.settings, self.z_ratio, threads)
        seen = self._observe(overview.sample, psf, levels, None, threads)
        return Survey(levels, seen.scale, main_direction(seen.b, self.settings, threads), overview.fill)

    def restore(
        self,
        block: Block,
        choice: Choice,
        survey: Survey | None,
        threads: int = 1,
        progress: Progress | None = None,
        split: Callable[[np.ndarray, Observation], Observation] | None = None,
    ) -> Part:
        """A block that is a whole plane needs no `survey`. `split` gives a half of the exposure to restore instead."""
        settings, noise = replace(self.settings, penalty=choice.penalty), choice.camera.noise
        stored = self._read_around(block)
        image = measured(stored, settings.no_data, survey.fill if survey else None)
        levels = survey.levels if survey else self.levels(Overview.whole(image), choice.camera)
        seen = self._observe(image, choice.psf, levels, survey.scale if survey else None, threads)
        survey = survey or Survey(levels, seen.scale, main_direction(seen.b, settings, threads))
        # Each part keeps its survey, which must not repeat the large surround.
        surround, survey = survey.surround, replace(survey, surround=None)
        corner = tuple(span.start for span in block.spans)
        if split:
            seen = split(image, seen)
        if surround:
            seen = seen.under(surround.lamp[corner[0] :][: len(seen.b)])
        no_data = None if image is stored else np.isnan(image) & np.isfinite(stored)
        bad = BadPixels.of(stored, no_data, seen, block)
        del stored, image
        kept, owned = block.within(block.kept), block.within(block.owned)

        model = choice.model_for(survey)
        plain = settings.is_tied(seen.b.ndim)
        # It gains nothing where u and v are tied. Other planes keep it, so that their stored reports repeat.
        gives_back = not plain and is_denoising(seen.psf) and (settings.lam == "auto" or settings.gain != "auto")

        def finished(u: np.ndarray, flux: np.ndarray, blurred: np.ndarray | None = None) -> np.ndarray:
            factor = 1.0 if settings.exact else flux_factor(flux)
            pixels = seen.in_input_units(u, factor)
            if noise and gives_back and blurred is not None:
                give_back(pixels, seen, blurred, factor, noise, threads)
            pixels = np.ascontiguousarray(pixels[kept])
            if no_data is not None:
                pixels[no_data[kept]] = np.nan
            return pixels

        if seen.is_flat:
            return Part(block, finished(seen.b - seen.gamma, np.zeros(2)), survey, bad, seen.lift)
        began = time.perf_counter()
        blur = blur_of(choice.psf, settings)
        periodic = settings.boundary == "periodic" and block.whole
        return_freed_memory()
        subproblem = Subproblem(seen, Place(blur, corner, periodic, surround), settings, threads)
        field_deg, begun, errors = None, 0.0, []
        if model.direction == "local":
            paused = time.perf_counter()
            field_deg, begun = _thinned(subproblem.find_field(model.plain_lam).theta, block), _SET_UP_SHARE
            return_freed_memory()
            began += time.perf_counter() - paused
        truth = self.read_truth(block.kept) if self.read_truth and block.whole else None

        def after_iteration(fraction: float) -> None:
            if progress:
                progress(begun + (1 - begun) * fraction)
            if truth is not None:
                blurred = subproblem.blurred
                errors.append(
                    squared_error(finished(subproblem.u, seen.flux_sums(blurred, plain=plain), blurred), truth)
                )

        most = _most_contrast(seen, noise) if plain else math.inf
        outcome = subproblem.solve(model, survey.direction, settings.tol, settings.max_iter, after_iteration, most)
        u, blurred = subproblem.finish()
        residual = residual_sums(seen, blurred, noise, owned) if noise and not noise.is_hidden else (0.0, 0.0)
        # Under cones a residual belongs to other planes as much as to its own.
        if plain and noise and not choice.camera.is_even and not blur.has_missing_cone:
            restore_faint_light(u, blurred, seen, noise, threads)
        flux = seen.flux_sums(blurred, owned, plain)
        pixels = finished(u, flux, blurred)
        if errors and truth is not None:
            errors[-1] = squared_error(pixels, truth)  # Only the last step has its faint light back.
        return Part(
            *(block, pixels, survey, bad, seen.lift, tuple(flux.tolist())),
            *(outcome.iterations, outcome.converged, time.perf_counter() - began, field_deg, tuple(errors), residual),
        )

    def _observe(self, image: np.ndarray, psf: Psf, levels: Levels, scale: Scale | None, threads: int) -> Observation:
        real, plain = np.dtype(self.settings.precision), self.settings.rho != "auto"
        return observe(
            image, psf.kernel, levels, real, z_ratio=self.z_ratio, scale=scale, as_published=plain, threads=threads
        )

    def _read_around(self, block: Block) -> np.ndarray:
        wraps = [span.start < 0 or span.stop > span.side for span in block.spans]
        pairs = list(zip(block.spans, wraps, strict=True))
        stored = self.read(tuple(slice(0, s.side) if wrap else slice(s.start, s.stop) for s, wrap in pairs))
        for axis, (span, wrap) in enumerate(pairs):
            if wrap:
                stored = stored.take(range(span.start, span.stop), axis, mode="wrap")
        return stored


class Joined:
    """A restored frame. Of a volume in several blocks, `result.image` is empty, and `read` gives the pixels."""

    def __init__(self, frame: Frame, choice: Choice, parts: Sequence[Part]) -> None:
        self._frame, self._parts = frame, parts
        # A given λ may smooth as much as it likes.
        self._is_judged = choice.light is not None and not is_denoising(choice.psf.kernel)
        self._is_even = choice.camera.is_even
        self._flux_factor = flux_factor(np.sum([part.flux for part in parts], axis=0))
        model, direction, fits = choice.model, parts[0].survey.direction, len(parts) == 1 or len(frame.shape) == 2
        self._image: np.ndarray | None = None
        if fits:
            self._image = self.read(tuple(slice(0, side) for side in frame.shape))
        theta_deg, elevation_deg = wrap_degrees(direction.theta_deg), direction.elevation_deg
        if len(frame.shape) == 3:
            # Followed the other way, a fibre that rises falls.
            elevation_deg = (elevation_deg or 0.0) * (-1) ** round((theta_deg - direction.theta_deg) / 180)
        metrics = frame.read_truth and measure(self._planes, choice.camera.background, parts[0].squared_errors)
        self.residual_sums: np.ndarray = np.sum([part.residual for part in parts], axis=0)
        warnings = list(self._warnings())
        self.result = Result(
            image=np.empty((0, 0, 0), np.float32) if self._image is None else self._image,
            lam=(choice.model_for(parts[0].survey) if choice.is_series else model).lam,
            direction=model.direction,
            theta_deg=None if model.direction == "none" else theta_deg,
            coherence=direction.coherence,
            anisotropy=model.anisotropy,
            iterations=max(part.iterations for part in parts),
            converged=all(part.converged for part in parts),
            seconds=sum(part.seconds for part in parts),
            tiles=len(parts),
            field_deg=self._field_deg() if model.direction == "local" and fits else None,
            candidates=choice.candidates,
            metrics=metrics,
            warnings=tuple(warning.text for warning in warnings),
            elevation_deg=None if model.direction == "none" else elevation_deg,
            dims=len(frame.shape),
            warning_codes=tuple(warning.code for warning in warnings),
            residual=self.residual,
        )

    @property
    def residual(self) -> float | None:
        total, count = self.residual_sums.tolist()
        return total / count if count else None

    def read(self, region: Region) -> np.ndarray:
        """float32, in the input's units. The slices have no steps."""
        if self._image is not None:
            return self._image[region]
        region = tuple(slice(*part.indices(side)[:2]) for part, side in zip(region, self._frame.shape, strict=True))
        image = np.asarray(self._parts[0].pixels[region]) if len(self._parts) == 1 else self._mixed(region)
        if any(part.bad.no_data for part in self._parts) or len(self._parts) > 1:
            copied = np.isnan(image)
            if copied.any():
                image = np.where(copied, self._frame.read(region).astype(np.float32), image)
        return image

    def _mixed(self, region: Region) -> np.ndarray:
        def pixels_of(number: int, own: Region) -> np.ndarray:
            part = self._parts[number]
            # Each block gave back the flux that it lost itself, and the frame has one factor for all.
            factor = 1.0 if self._frame.settings.exact else self._flux_factor / (flux_factor(np.array(part.flux)) or 1)
            return (np.asarray(part.pixels[own]) + part.lift) * factor - part.lift

        return mixed(region, [part.block for part in self._parts], pixels_of)

    def _planes(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        frame, (*depth, height, width) = self._frame, self._frame.shape
        assert frame.read_truth is not None
        for place in np.ndindex(*depth):
            region = *(slice(z, z + 1) for z in place), slice(0, height), slice(0, width)
            restored, observed, truth = (read(region) for read in (self.read, frame.read, frame.read_truth))
            yield restored.reshape(height, width), observed.reshape(height, width), truth.reshape(height, width)

    def _field_deg(self) -> np.ndarray:
        *depth, height, width = self._frame.shape
        field = np.zeros((*depth, -(-height // FIELD_STEP), -(-width // FIELD_STEP)), np.float32)
        for part in self._parts:
            if part.field_deg is not None:
                lateral = (slice(-(-s.start // FIELD_STEP), -(-s.stop // FIELD_STEP)) for s in part.block.owned[-2:])
                rows, columns = lateral
                field[..., rows, columns] = part.field_deg
        return field

    def _warnings(self) -> Iterator[Notice]:
        parts = self._parts
        # Under even noise the values are no counts, and may well be negative.
        lift = 0.0 if self._is_even else max(part.lift for part in parts)
        yield from pixel_warnings([part.bad for part in parts], lift, parts[0].survey.levels.saturation)
        if not all(part.converged for part in parts):
            most = self._frame.settings.max_iter
            yield Notice("not-converged", f"it stopped at --max-iter {most} before it converged; raise that, or --tol")
        elif self._is_judged:
            yield from residual_warnings(self.residual)


def _most_contrast(seen: Observation, noise: NoiseModel | None) -> float:
    """A bound on what the tolerance is a share of.

    The spread of a very dim image is mostly noise. And in a bright one with no blur, the noise is all there is to mend.
    """
    scale = seen.scale
    if scale.signal_to_noise < 1:
        return scale.spread * scale.signal_to_noise
    if noise and is_denoising(seen.psf):
        sigma = math.sqrt(pixel_variance(seen, np.array(scale.statistics.mean), noise))
        return max(_MOST_CONTRAST * sigma, scale.spread / _MOST_CONTRAST)
    return math.inf


def _thinned(theta: np.ndarray, block: Block) -> np.ndarray:
    """From an angle in radians for each cell to `Part.field_deg`."""
    rows, columns = (
        (np.arange(-(-span.seams[0] // FIELD_STEP) * FIELD_STEP, span.seams[1], FIELD_STEP) - span.start) // CELL
        for span in block.spans[-2:]
    )
    return np.degrees(theta[block.within(block.owned)[:-2]][..., rows[:, None], columns])
