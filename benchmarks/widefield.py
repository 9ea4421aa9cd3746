"""Widefield stacks with typed optics: the fit of the aberration, and the result against Richardson-Lucy.

python benchmarks/widefield.py quality|fit|ideal|coma|round
"""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple
from functools import partial

import numpy as np
import scipy.fft
from common import print_table
from microscope import VOXEL, Microscope, gain_db

from dtgv_cli import restore
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.psf.result import Psf

SHAPE, MOST_RL_ITERATIONS = (28, 72, 72), 300
IDEAL, IN_WATER = Microscope(), Microscope(sample=1.36, depth_um=4.0)
ABERRATED = (
    IN_WATER,
    Microscope(sample=1.36, depth_um=-4.0),
    Microscope(sample=1.38, depth_um=7.0),
    Microscope(sample=1.45, depth_um=-14.0),
    Microscope(na=1.2, immersion=1.333, sample=1.42, depth_um=10.0),
)
LOPSIDED = (
    Microscope(coma=(0.06, 250)),
    Microscope(coma=(0.16, 40)),
    Microscope(astigmatism=(0.1, 65)),
    Microscope(sample=1.38, depth_um=-4.0, coma=(0.1, 160), astigmatism=(0.07, -30)),
)


def richardson_lucy(counts: np.ndarray, truth: np.ndarray, scope: Microscope) -> float:
    """At its best iteration: accelerated, with open borders, and the PSF of the middle plane at twice the depth."""
    grid = 2 * len(counts), *(side + 72 for side in counts.shape[1:])
    psf = scope.psf(abs(scope.depth_um), np.fft.fftfreq(grid[0], 1 / grid[0]))
    rows, columns = (np.fft.fftfreq(side, 1 / side).astype(int) for side in grid[1:])
    otf, inside = scipy.fft.rfftn(psf[:, rows][:, :, columns].astype(np.float32)), tuple(map(slice, counts.shape))

    def blurred(image: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn(scipy.fft.rfftn(image, grid) * transfer, grid).clip(1e-6)

    coverage, best = blurred(np.ones(counts.shape, np.float32), otf.conj()), -np.inf
    u = ahead = np.full(grid, counts.mean() / abs(otf[0, 0, 0]), np.float32)
    for step in range(MOST_RL_ITERATIONS):
        new = ahead * blurred(counts / blurred(ahead, otf)[inside], otf.conj()) / coverage
        u, ahead = new, np.maximum(new + step / (step + 3) * (new - u), 0.1 * new)
        if (gain := gain_db(u[inside], counts, truth)) < best - 0.2:
            break
        best = max(best, gain)
    return best


def quality(case: tuple[str, Microscope, int]) -> list[object]:
    kind, scope, photons = case
    counts, truth = scope.expose(kind, SHAPE, photons, seed=71)
    rivals = {one: richardson_lucy(counts, truth, one) for one in dict.fromkeys((IDEAL, scope))}
    ours = gain_db(restore(counts, scope.objective, **VOXEL).image, counts, truth)
    return [kind, "ideal" if scope == IDEAL else "water under oil", photons, rivals[IDEAL], rivals[scope], ours]


def fitted_psf(kind: str, scope: Microscope, photons: int, seed: int) -> Psf:
    counts, _ = scope.expose(kind, SHAPE, photons, seed)
    return restore(counts, scope.objective, **VOXEL, dims=3, lam=100, direction="none", max_iter=1).channels[0].psf


def lopsided(case: tuple[str, Microscope, int, int]) -> list[object]:
    kind, scope, photons, _ = case
    psf, row = fitted_psf(*case), [kind, photons, "matched" if scope.sample == scope.immersion else "mismatched"]
    for true, found in zip((scope.coma, scope.astigmatism), psf.lopsided, strict=True):
        row += [f"{waves:.3f} at {degrees % 360:.0f}°" if waves else "0" for waves, degrees in (true, astuple(found))]
    return [*row, max(psf.aberration_waves), len(psf.doubts)]


def fit(case: tuple[str, Microscope, int]) -> list[object]:
    kind, scope, seed = case
    psf = fitted_psf(kind, scope, 500, seed)
    instrument, true = psf.transfer.instrument, [scope.waves(depth) for depth in scope.depths(SHAPE[0])[[0, -1]]]

    def along_z(optics: str) -> float:
        """The aberration of the middle plane as the stack sees it, whose sign turns with the direction of z."""
        transfer = load_psf(optics, dims=3, pixel_size_um=(0.1, 0.1), z_step_um=0.25, image_shape=SHAPE).transfer
        return transfer.waves(np.array([SHAPE[0] // 2]))[0] * np.copysign(1, transfer.instrument.depth)

    is_right = along_z(psf.spec) * along_z(scope.spec) > 1e-4
    described = (
        f"{one.sample:g}, {depth:g} µm" for one, depth in ((scope, scope.depth_um), (instrument, instrument.depth))
    )
    waves = (f"{first:.2f} to {last:.2f}" for first, last in (true, psf.aberration_waves))
    error = float(np.abs(np.subtract(psf.aberration_waves, true)).max())
    return [kind, *described, *waves, error, "yes" if is_right else "no"]


def ideal(case: tuple[str, int]) -> list[object]:
    kind, photons = case
    counts, truth = IDEAL.expose(kind, SHAPE, photons, seed=72)
    run = partial(restore, counts, IDEAL.objective, **VOXEL)
    result = run()
    fitted, waves = gain_db(result.image, counts, truth), max(result.channels[0].psf.aberration_waves)
    # Where nothing was fitted, the two runs are one.
    return [kind, photons, waves, gain_db(run(aberration="none").image, counts, truth) if waves else fitted, fitted]


def table(header: Sequence[str], function: Callable[..., list[object]], cases: Sequence[object]) -> None:
    with ProcessPoolExecutor() as pool:
        rows = pool.map(function, cases)
        print_table(header, ([f"{cell:.2f}" if isinstance(cell, float) else cell for cell in row] for row in rows))


if __name__ == "__main__":
    if sys.argv[1] == "quality":
        header = "specimen", "optics", "photons", "Richardson-Lucy, ideal PSF", "with the true PSF", "dtgv"
        scenes = ("spots", 100), ("sparse fibres", 300), ("dense fibres", 1000), ("nuclei", 1000)
        table(header, quality, [(kind, scope, photons) for kind, photons in scenes for scope in (IDEAL, IN_WATER)])
    elif sys.argv[1] == "fit":
        header = "specimen", "true index and depth", "fitted", "true waves", "fitted", "worse end", "direction right"
        table(
            header,
            fit,
            [(kind, scope, 80 + n) for kind in ("spots", "sparse fibres") for n, scope in enumerate(ABERRATED)],
        )
    elif sys.argv[1] in ("coma", "round"):
        header = "specimen", "photons", "index", "coma", "fitted", "astigmatism", "fitted", "spherical", "doubts"
        scenes = ("spots", 1000), ("sparse fibres", 1000), ("dense fibres", 1000)
        scopes = LOPSIDED
        if sys.argv[1] == "round":
            scenes, scopes = (*scenes, ("nuclei", 3000), ("spots", 30), ("sparse fibres", 30)), (IDEAL, IN_WATER)
        cases = [(kind, scope, photons) for kind, photons in scenes for scope in scopes]
        table(header, lopsided, [(*case, 90 + number) for number, case in enumerate(cases)])
    else:
        cases = [(kind, photons) for kind in ("spots", "sparse fibres", "dense fibres") for photons in (30, 3000)]
        table(("specimen", "photons", "fitted waves", "`--aberration none`", "auto"), ideal, cases)
