"""What the blocks of a frame share, so that they solve one problem. A volume is read piece by piece for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.arrays.binning import Region, binned, binned_region
from dtgv_cli.camera.observation import ImageStatistics, Levels, Scale, finite_range, moment_sums, observe
from dtgv_cli.camera.overview import Overview, pieces
from dtgv_cli.direction.overall import Direction, direction_of, energy_by_angle, global_direction
from dtgv_cli.psf.result import Psf
from dtgv_cli.selection.cross_validation import given_direction
from dtgv_cli.selection.grid import blur_of
from dtgv_cli.selection.surround import Binned, Surround, surround_bins
from dtgv_cli.settings import Settings


@dataclass(frozen=True)
class Survey:
    levels: Levels
    scale: Scale
    direction: Direction
    fill: float | None = None
    """The value of its no-data pixels. A block that holds nothing else cannot tell that they are no-data."""
    surround: Surround | None = None


def main_direction(b: np.ndarray, settings: Settings, threads: int) -> Direction:
    """Of a plane."""
    found = global_direction(b, threads)
    if settings.direction == "hough":
        from dtgv_cli.direction.hough import hough_analysis

        found = replace(found, theta_deg=hough_analysis(b).theta_deg)
    return _unless_given(found, settings)


def survey_volume(
    read: Callable[[Region, float | None], np.ndarray],
    shape: tuple[int, ...],
    overview: Overview,
    levels: Levels,
    psf: Psf,
    settings: Settings,
    z_ratio: float,
    threads: int,
) -> Survey:
    """`read` gives a region with NaN for the pixels to ignore, and is told their value."""
    blur, real, as_published = blur_of(psf, settings), np.dtype(settings.precision), settings.rho != "auto"
    bins = surround_bins(shape, blur) if settings.boundary == "open" else None
    across = (1, *bins[1:]) if bins else (1, 1, 1)
    b, known = np.zeros(
        (2, *(-(-side // size) for side, size in zip(shape, across, strict=True))) if bins else (2, 0), real
    )
    # Until the unit is known, the peak stands in for it.
    peak = max(finite_range(overview.brightest)[1] + levels.lift - levels.offset, 0) or 1.0
    by_peak, sums, energies = Scale(peak, 0.0, ImageStatistics(0, 0, 0, 0)), [], list[np.ndarray]()
    for region in pieces(shape, across):
        image = overview.sample if overview.sample.shape == shape else read(region, overview.fill)
        seen = observe(image, psf.kernel, levels, real, scale=by_peak, as_published=as_published, threads=threads)
        sums.append(moment_sums(seen.b, seen.gamma, threads))
        energies = [sum(energies, energy_by_angle(seen.b, threads, z_ratio))]
        if bins:
            b[binned_region(region, across)] = binned(seen.b, across)
            known[binned_region(region, across)] = binned(seen.known, across)
    scale = Scale.of(np.sum(sums, axis=0), peak, psf.kernel, as_published=as_published)
    surround = None
    if bins and scale.spread:
        coarse = Binned(b * (peak / scale.unit), known, seen.gamma * peak / scale.unit)
        surround = Surround.of(coarse, shape, blur, scale, z_ratio, threads)
    return Survey(levels, scale, _unless_given(direction_of(energies[0]), settings), overview.fill, surround)


def _unless_given(found: Direction, settings: Settings) -> Direction:
    return replace(given_direction(settings) or found, coherence=found.coherence, orientation_tensor=None)
