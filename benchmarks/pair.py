"""Scores `dtgv restore` on a real plane, against an independent image of the same field. See docs/real-images.md.

    python benchmarks/pair.py confocal.tif sted.tif --sharper 70nm --psf auto --background 100
    python benchmarks/pair.py short.tif long.tif --long-exposure

Every option that is not listed here goes to `dtgv restore`, which never sees the reference. The rival is tuned on it.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from common import DTGV, isnr, print_table
from scipy import fft, ndimage, optimize

from dtgv_cli.common.quantities import Length, parse_length
from dtgv_cli.errors import DtgvError, InputError
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.psf_file import load_psf

Score = Callable[[np.ndarray], float]
"""Gives the gain of an image over the input, in dB."""

HEADER = ("input", "dtgv (dB)", "rival (dB)", "rival, tuned on the reference")
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# The band-pass filter is a difference of two Gaussians. The narrow one damps the reference's noise.
DEFAULT_SMOOTHING_PIXELS = 0.6
# The wide one removes the background, which differs between two microscopes.
LEAST_BACKGROUND_SIGMA_PIXELS = 16
LEAST_BACKGROUND_SIGMA_IN_SMOOTHINGS = 8
# No method knows what lies beyond the border, so a rim of this width is not scored against a sharper reference.
RIM_PIXELS = 12
LEAST_SIDE_PIXELS = 4 * RIM_PIXELS
# Below this correlation the two images do not show the same field, or are not registered.
LEAST_CORRELATION = 0.2
MOST_ITERATIONS = 3000
# Richardson-Lucy runs on to twice its best iteration and so many more, in case the score rises again.
EXTRA_ITERATIONS = 20
# Scoring costs more than an iteration, so it is done each time the count has grown by this factor.
SCORING_FACTOR = 1.05
# This percentile of the input is its darkest level, which Richardson-Lucy also tries as the offset.
DARKEST_PERCENTILE = 0.01
GAUSSIAN_SIGMAS_PIXELS = np.geomspace(0.2, 25.6, 15)


@dataclass(frozen=True)
class Rival:
    gain_db: float
    description: str


@dataclass(frozen=True)
class Run:
    """What `dtgv restore` wrote."""

    image: np.ndarray
    pixel_size_um: tuple[float, float] | None
    report: dict[str, Any]

    @property
    def background(self) -> float:
        """The level that dtgv subtracted, in the input's units."""
        return self.report["channels"][0]["background"]

    def kernel(self) -> np.ndarray:
        """The PSF that dtgv used, whether it was typed, estimated or read from a file."""
        settings = self.report["settings"]
        spec = self.report["channels"][0]["psf"]["spec"] or str(np.atleast_1d(settings["psf"])[0])
        raw = settings.get("raw_psf", False)
        return load_psf(spec, pixel_size_um=self.pixel_size_um, raw=raw, image_shape=self.image.shape).kernel


def read_plane(path: Path) -> tuple[np.ndarray, tuple[float, float] | None]:
    """The pixels of a file that holds one plane, and their (y, x) size in micrometres."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file; check its name")
    with open_image(path) as file:
        if (count := sum(series.plane_count for series in file.series)) > 1:
            raise InputError(f"{path}: holds {count} planes, and only one can be scored; save one plane of one channel")
        series = file.series[0]
        pixels = series.read_plane(series.indices()[0]).astype(np.float64)
    if not np.isfinite(pixels).all():
        raise InputError(f"{path}: has NaN or infinite pixels; crop both images to a region without them")
    if not np.ptp(pixels):
        raise InputError(f"{path}: all its pixels have one value; check that it is the right file")
    return pixels, series.pixel_size_um


def read_pair(input_path: Path, reference_path: Path) -> tuple[np.ndarray, np.ndarray]:
    observed, reference = read_plane(input_path)[0], read_plane(reference_path)[0]
    size, reference_size = ("×".join(map(str, image.shape[::-1])) for image in (observed, reference))
    if observed.shape != reference.shape:
        raise InputError(
            f"{input_path} has {size} pixels and {reference_path} has {reference_size}; "
            "register the reference to the input, and resample it to the input's pixels"
        )
    if min(observed.shape) < LEAST_SIDE_PIXELS:
        raise InputError(f"{input_path}: has only {size} pixels; give at least {LEAST_SIDE_PIXELS} along each side")
    correlation = np.corrcoef(observed.ravel(), reference.ravel())[0, 1]
    if math.isclose(correlation, 1):
        raise InputError(f"{reference_path} is a copy of {input_path}; give an independent image of the same field")
    if correlation < LEAST_CORRELATION:
        raise InputError(
            f"{input_path} and {reference_path} have a correlation of only {correlation:.2f}; "
            "check that they show the same field, and are registered"
        )
    return observed, reference


def run_dtgv(input_path: Path, options: Sequence[str]) -> Run:
    """Runs the real command, whose warnings and errors go to the terminal."""
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.tif")
        command = [*DTGV, "restore", str(input_path), "--quiet", *options, "--output", str(result)]
        if subprocess.run(command, stdout=subprocess.DEVNULL).returncode or not result.exists():
            raise InputError("dtgv restore wrote no result; see its message above")
        return Run(*read_plane(result), json.loads(result.with_suffix(".json").read_text(encoding="utf-8")))


def long_exposure_score(observed: np.ndarray, reference: np.ndarray) -> Score:
    """The fall of the squared error. A straight line first maps the reference to the input's exposure and offset."""
    deviation = reference - reference.mean()
    truth = observed.mean() + deviation * np.vdot(deviation, observed) / np.vdot(deviation, deviation)
    return lambda image: isnr(image, observed, truth)


def sharper_score(
    observed: np.ndarray, reference: np.ndarray, reference_sigma_px: Sequence[float], smoothing_px: float
) -> Score:
    """The fall of 1 − r², where r is the correlation with the reference after a band-pass filter.

    A restored image estimates the specimen, so it is first blurred as the reference's microscope would blur it.
    """
    background_px = max(LEAST_BACKGROUND_SIGMA_PIXELS, LEAST_BACKGROUND_SIGMA_IN_SMOOTHINGS * smoothing_px)
    inner = np.s_[RIM_PIXELS:-RIM_PIXELS, RIM_PIXELS:-RIM_PIXELS]

    def detail(image: np.ndarray) -> np.ndarray:
        passed = (ndimage.gaussian_filter(image, smoothing_px) - ndimage.gaussian_filter(image, background_px))[inner]
        passed = passed - passed.mean()
        return passed / np.linalg.norm(passed)

    wanted = detail(reference)

    def unexplained(image: np.ndarray) -> float:
        return 1 - float(np.vdot(wanted, detail(image))) ** 2

    before = unexplained(observed)
    return lambda image: 10 * math.log10(before / unexplained(ndimage.gaussian_filter(image, reference_sigma_px)))


def best_gaussian(observed: np.ndarray, score: Score) -> Rival:
    """A coarse search for σ, which Brent's method refines between the neighbours of the best value."""

    def loss(sigma: float) -> float:
        return -score(ndimage.gaussian_filter(observed, sigma))

    sigmas = GAUSSIAN_SIGMAS_PIXELS
    best = int(np.argmin([loss(sigma) for sigma in sigmas]))
    bounds = sigmas[max(best - 1, 0)], sigmas[min(best + 1, len(sigmas) - 1)]
    found = optimize.minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.005})
    return Rival(-found.fun, f"Gaussian filter, σ = {found.x:.2f} px")


def richardson_lucy(counts: np.ndarray, kernel: np.ndarray, background: float = 0) -> Iterator[np.ndarray]:
    """The iterates u ← u Aᵀ(b / (Au + background)) from a flat start. The image is mirrored at its borders."""
    grid = [fft.next_fast_len(side + 2 * width, True) for side, width in zip(counts.shape, kernel.shape, strict=True)]
    pads = [((size - side) // 2, (size - side + 1) // 2) for size, side in zip(grid, counts.shape, strict=True)]
    inner = tuple(slice(before, -after) for before, after in pads)
    padded = np.pad(np.maximum(counts, 0), pads, "symmetric")
    spread = np.pad(kernel / kernel.sum(), [(0, size - width) for size, width in zip(grid, kernel.shape, strict=True)])
    transfer = fft.rfft2(np.roll(spread, [-(width // 2) for width in kernel.shape], (0, 1)))
    estimate, floor = np.full(grid, padded.mean()), 1e-9 * padded.mean()
    while True:
        predicted = np.maximum(fft.irfft2(fft.rfft2(estimate) * transfer, grid) + background, floor)
        estimate = estimate * np.maximum(fft.irfft2(fft.rfft2(padded / predicted) * transfer.conj(), grid), 0)
        yield estimate[inner]


def best_iteration(iterates: Iterator[np.ndarray], score: Score) -> tuple[float, int]:
    """The highest gain, and the iteration that has it."""
    best, scored = (-math.inf, 0), 0
    for count, image in zip(range(1, MOST_ITERATIONS + 1), iterates, strict=False):
        if count >= SCORING_FACTOR * scored:
            best, scored = max(best, (score(image), count)), count
        if count > 2 * best[1] + EXTRA_ITERATIONS:
            break
    return best


def best_richardson_lucy(observed: np.ndarray, kernel: np.ndarray, background: float, score: Score) -> Rival:
    """The best of all iterations and of three ways to treat the offset.

    dtgv's background is subtracted, or it is a term of the model, or the image's darkest level is subtracted.
    """
    darkest = float(np.percentile(observed, DARKEST_PERCENTILE))
    treatments = {(background, 0.0), (0.0, background), (darkest, 0.0)}
    gain_db, count = max(
        best_iteration(richardson_lucy(observed - subtracted, kernel, modelled), score)
        for subtracted, modelled in treatments
        if subtracted < observed.max()
    )
    still_rising = ", and still rising" * (count * SCORING_FACTOR > MOST_ITERATIONS)
    return Rival(gain_db, f"Richardson-Lucy, {count} iteration{'s' * (count > 1)}{still_rising}")


def sigma_in_pixels(fwhm: Length, pixel_size_um: tuple[float, float] | None) -> list[float]:
    """Of a Gaussian with this full width at half maximum, along y and x."""
    if fwhm.physical and not pixel_size_um:
        raise InputError("the input records no pixel size; give --pixel-size, or --sharper in pixels, such as 1.2px")
    steps = pixel_size_um if fwhm.physical and pixel_size_um else (1.0, 1.0)
    return [fwhm.value / step / FWHM_PER_SIGMA for step in steps]


def compare(
    input_path: Path, reference_path: Path, fwhm: Length | None, smoothing_px: float, options: Sequence[str]
) -> tuple[float, Rival]:
    """The gain of dtgv in dB, and the rival. `fwhm` is a sharper reference's resolution. A long exposure has None."""
    observed, reference = read_pair(input_path, reference_path)
    run = run_dtgv(input_path, options if fwhm else ["--psf", "none", *options])
    if run.image.shape != observed.shape:
        raise InputError("the result has another size than the input; leave out --crop, and crop both files instead")
    if fwhm is None:
        score = long_exposure_score(observed, reference)
        return score(run.image + run.background), best_gaussian(observed, score)
    score = sharper_score(observed, reference, sigma_in_pixels(fwhm, run.pixel_size_um), smoothing_px)
    return score(run.image), best_richardson_lucy(observed, run.kernel(), run.background, score)


def _length(text: str) -> Length:
    try:
        return parse_length(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("input", type=Path, help="one plane of raw counts")
    parser.add_argument("reference", type=Path, help="the same field, registered to the input and on its pixels")
    kind = parser.add_mutually_exclusive_group(required=True)
    kind.add_argument(
        "--sharper",
        type=_length,
        metavar="FWHM",
        help="the reference is a sharper image with this resolution, such as 70nm or 1.2px; dtgv needs --psf",
    )
    kind.add_argument(
        "--long-exposure",
        action="store_true",
        help="the reference has the same blur and less noise; dtgv only denoises",
    )
    parser.add_argument(
        "--smoothing",
        type=float,
        default=DEFAULT_SMOOTHING_PIXELS,
        metavar="PIXELS",
        help="with --sharper, σ of the filter that damps the reference's noise (default %(default)s)",
    )
    arguments, options = parser.parse_known_args(words)
    flags = {option.partition("=")[0] for option in options}
    if arguments.long_exposure and "--psf" in flags:
        parser.error("a long exposure is as blurred as the input, so dtgv runs with --psf none; leave out --psf")
    if not 0 <= arguments.smoothing < math.inf:
        parser.error(f"--smoothing is {arguments.smoothing}; give 0 or more pixels")
    try:
        gain_db, rival = compare(arguments.input, arguments.reference, arguments.sharper, arguments.smoothing, options)
    except DtgvError as error:
        sys.exit(f"error: {error}")
    print_table(HEADER, [(arguments.input.name, f"{gain_db:.2f}", f"{rival.gain_db:.2f}", rival.description)])


if __name__ == "__main__":
    main()
