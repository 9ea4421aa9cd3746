"""Speed and memory, as ratios to the bare FFTs and to Richardson-Lucy in the same run. Keep the machine idle.

python benchmarks/speed.py [CLEAN_IMAGE]

The clean image serves for counting iterations.
"""

import os
import statistics
import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.fft
import tifffile
from common import DTGV, RICHARDSON_LUCY, clean_image, large_exposure, print_table, seconds_of, usage_of

from dtgv_cli import restore
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.simulation.camera import expose, photons_for_snr
from dtgv_cli.solver.compiled import fft
from dtgv_cli.solver.compiled.transform import Transform

Row = tuple[str, str]


def median_ratio(ours: Callable[[], float], theirs: Callable[[], float], rounds: int = 5) -> tuple[float, float, float]:
    """The ratio, and both times. They are taken in turns, so that a busy moment of the machine hits both."""
    pairs = [(ours(), theirs()) for _ in range(rounds)]
    return statistics.median(a / b for a, b in pairs), *map(statistics.median, zip(*pairs, strict=True))


def iteration_seconds(image: np.ndarray, direction: object, psf: str = "gauss:2", **settings: object) -> float:
    """A long solve less a short one, which takes the set-up out."""
    count = max(12, 15_000_000 // image.size)
    model = {"lam": 5, "direction": direction, "anisotropy": 0.25, "tol": 0, **settings}
    long, short = (restore(image, psf, max_iter=2 + extra, **model).seconds for extra in (count, 0))
    return (long - short) / count


def transforms() -> Iterator[Row]:
    """The solver's FFTs against the library's, there and back."""
    volume = np.random.default_rng(0).random((32, 540, 540), np.float32)
    transform = Transform(volume.shape, volume.dtype, threads=1)
    ours = partial(transform.filter, [volume], [transform.new_spectrum()], lambda *_: None, [np.empty_like(volume)])
    ours()
    ratio, _, _ = median_ratio(
        lambda: timeit.timeit(ours, number=1),
        lambda: timeit.timeit(lambda: scipy.fft.irfftn(scipy.fft.rfftn(volume)), number=1),
    )
    yield "a pair of FFTs of a volume, over SciPy's", f"{ratio:.2f}"

    image = large_exposure((1024, 1024))
    iteration = partial(iteration_seconds, image, "local", penalty="root")

    def with_numpy() -> float:
        """A length for which there is no plan goes to NumPy."""
        with mock.patch.object(fft, "_plan", return_value=()):
            return iteration()

    yield "an iteration at 1024², over one with NumPy's FFTs", f"{median_ratio(iteration, with_numpy)[0]:.2f}"


def scaling() -> Iterator[Row]:
    """Both sides of the large image are prime."""
    base, image = large_exposure((1024, 1024)), large_exposure((3251, 3229))
    large, small = (partial(iteration_seconds, one, "local") for one in (image, base))
    ratio = median_ratio(large, small, 3)[0] * base.size / image.size
    yield "time per pixel and iteration at 3229×3251, over 1024²", f"{ratio:.2f}"


def convergence(clean: np.ndarray) -> Iterator[Row]:
    """How many iterations --rho auto needs to come as close to the minimiser as the paper's ADMM is at its stop."""
    dark = np.maximum(clean - np.quantile(clean, 0.8), 0)
    cases = ("bright", clean, photons_for_snr(43, clean.size), 25), ("dark", dark, 3, 3)
    for name, scene, photons, lam in cases:
        counts = expose(scene, load_psf("gauss:2").kernel, photons, periodic=True)[0]
        model = {"config": "paper", "lam": lam, "direction": 20}
        minimiser = restore(counts, "gauss:2", rho="auto", tol=0, max_iter=2000, threads=2, **model).image
        paper = restore(counts, "gauss:2", reference=minimiser, **model)
        ours = restore(counts, "gauss:2", reference=minimiser, rho="auto", precision="float32", tol=0, **model)
        needed = 1 + int(np.flatnonzero(np.array(ours.metrics.rmse_history) <= paper.metrics.rmse)[0])
        what = f"iterations on a {name} image ({np.mean(counts == 0):.0%} zeros), over the paper's"
        yield what, f"{needed / paper.iterations:.2f} ({needed} and {paper.iterations})"


def commands(folder: Path) -> Iterator[Row]:
    image, psf = folder / "in.tif", folder / "psf.tif"
    tifffile.imwrite(psf, load_psf("gauss:2").kernel)
    ours = *DTGV, "restore", image, "--psf", "gauss:2", "--overwrite", "--threads", 2
    theirs = sys.executable, "-c", RICHARDSON_LUCY, image, psf, folder / "rl.tif"
    for side in (2048, 512):
        tifffile.imwrite(image, large_exposure((side, side)))
        peak = usage_of(*ours).peak_bytes
        ratio, a, b = median_ratio(lambda: seconds_of(*ours), lambda: seconds_of(*theirs), 2 if side == 2048 else 7)
        yield f"whole untuned command at {side}², over Richardson-Lucy", f"{ratio:.2f} ({a:.1f} s and {b:.1f} s)"
        yield f"its peak memory at {side}²", f"{peak / 1e6:.0f} MB"
    cold = usage_of(*ours, environment=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")})
    yield "first run at 512², with an empty cache", f"{cold.seconds:.1f} s, {cold.peak_bytes / 1e6:.0f} MB"
    estimating = *DTGV, "restore", image, "--psf", "auto", "--overwrite", "--threads", 2
    ratio, _, _ = median_ratio(lambda: seconds_of(*estimating), lambda: seconds_of(*ours))
    yield "`--psf auto` at 512², over a given PSF", f"{ratio:.2f}"
    help_, numpy = (*DTGV, "restore", "--help"), (sys.executable, "-c", "import numpy")
    ratio, a, _ = median_ratio(lambda: seconds_of(*help_), lambda: seconds_of(*numpy), rounds=15)
    yield "`dtgv restore --help`, over importing NumPy", f"{ratio:.2f} ({1000 * a:.0f} ms)"


def rows(clean: np.ndarray) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from commands(Path(folder))
    yield from transforms()
    yield from scaling()
    yield from convergence(clean)


if __name__ == "__main__":
    print_table(("what", "measured"), rows(clean_image(Path(sys.argv[1]) if sys.argv[1:] else None)))
