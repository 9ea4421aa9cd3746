"""What the blocks of a frame share, so that they solve one problem. A volume is read piece by piece for it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dtgv_cli.arrays.binning import Region, binned, binned_region
from dtgv_cli.arrays.fourier import tukey_window
from dtgv_cli.camera.observation import Levels, finite_range, observe
from dtgv_cli.camera.overview import Overview, pieces
from dtgv_cli.camera.statistics import Statistics, moment_sums
from dtgv_cli.direction.overall import Direction, direction_of, energy_by_angle
from dtgv_cli.model.alignment import Alignment, StageScan
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.build import unless_typed
from dtgv_cli.model.out_of_field import OutOfFieldLight, coarse_bins
from dtgv_cli.model.problem import DataTerm
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.selection.out_of_field import fit_out_of_field
from dtgv_cli.solver.backends import Backend

# The ends of a stage scan's planes fade over this share of their width, so that they do not count as an edge.
_FADING_SHARE = 0.2


@dataclass(frozen=True)
class FrameSummary:
    levels: Levels
    statistics: Statistics
    direction: Direction
    fill: float | None = None
    """The value of its no-data pixels. A block that holds nothing else cannot tell that they are no-data."""
    out_of_field: OutOfFieldLight | None = None
    alignment: Alignment = field(default_factory=Alignment)


def summarise_volume(
    read: Callable[[Region, float | None], np.ndarray],
    shape: tuple[int, ...],
    overview: Overview,
    levels: Levels,
    psf: np.ndarray,
    blur: Blur,
    recipe: Recipe,
    backend: Backend,
    alignment: Alignment,
) -> FrameSummary:
    """`read` gives a region with NaN for the pixels to ignore, and is told their value."""
    bins, threads = None if recipe.periodic else coarse_bins(shape, blur), backend.threads
    across = (1, *bins[1:]) if bins else (1, 1, 1)
    coarse_shape = tuple(-(-side // size) for side, size in zip(shape, across, strict=True)) if bins else (0,)
    b, known = np.zeros((2, *coarse_shape), recipe.real)
    # Until the intensity scale is known, the maximum stands in for it.
    peak = max(finite_range(overview.brightest)[1] + levels.pedestal - levels.offset, 0) or 1.0
    at_peak, sums, energies = Statistics(peak, 1, 0, 0, 0, 0, 0), [], list[np.ndarray]()
    for region in pieces(shape, across):
        pixels = overview.sample if overview.sample.shape == shape else read(region, overview.fill)
        piece = observe(pixels, recipe, psf, levels, statistics=at_peak, threads=threads)
        sums.append(moment_sums(piece.b, piece.gamma, threads))
        straight = _straightened(piece.b, alignment.scan) if alignment.scan else piece.b
        energies = [sum(energies, energy_by_angle(straight, threads, recipe.z_ratio))]
        if bins:
            b[binned_region(region, across)] = binned(piece.b, across)
            known[binned_region(region, across)] = binned(piece.known, across)
    statistics, out_of_field = Statistics.of(np.sum(sums, axis=0), peak, psf), None
    if bins and statistics.spread:
        coarse = DataTerm(b * statistics.peak, known, piece.gamma * statistics.peak)
        out_of_field = fit_out_of_field(coarse, shape, blur, statistics, recipe.z_ratio, backend)
    direction = unless_typed(direction_of(energies[0]), recipe)
    return FrameSummary(levels, statistics, direction, overview.fill, out_of_field, alignment)


def _straightened(b: np.ndarray, scan: StageScan) -> np.ndarray:
    """The planes of a stage scan in their true places, wound around their own width. Their ends fade to the mean."""
    width, mean, straight = b.shape[scan.axis], b.mean(), np.empty_like(b)
    window, frequencies = tukey_window((width,), _FADING_SHARE), np.fft.rfftfreq(width)
    for z, (target, plane) in enumerate(zip(*(np.moveaxis(one, scan.axis, 2) for one in (straight, b)), strict=True)):
        ramp = np.exp(-2j * np.pi * scan.shear * z * frequencies)
        target[:] = np.maximum(np.fft.irfft(np.fft.rfft((plane - mean) * window) * ramp, width) + mean, 0)
    return straight
