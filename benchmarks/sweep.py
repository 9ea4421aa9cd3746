"""Hunts for ordinary scenes on which the untuned result is worse than doing nothing, or than a Gaussian filter.

The rule: the result is at most 0.2 dB below its input and at most 1 dB below the best Gaussian filter, which is chosen
with the truth in hand. Or else a warning names the cause. Each option selects a subset:

    python benchmarks/sweep.py --dims 2 --kinds spots nuclei --photons 3 1000 --blurs 0 --cameras counter
"""

import argparse
import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, dataclass

import numpy as np
from common import print_table
from scenes import KINDS, draw
from scipy import ndimage

from dtgv_cli import restore

CAMERAS = {
    "counter": "pure photon counts",
    "read-noise": "a gain of 2 and a read noise of 1.5 photons, with the offset already subtracted",
    "offset": "the same with an offset of 100, which the user forgets",
    "auto": "the same, with --background auto",
    "correlated": "photon counts, shifted by half a pixel",
}
_SHAPES, _MARGIN, _Z_RATIO = {2: (128, 128), 3: (16, 48, 48)}, 8, 2.0
_GAIN, _READ_NOISE, _OFFSET = 2.0, 1.5, 100.0
_BELOW_INPUT, _BELOW_GAUSSIAN = 0.2, 1.0
_SIGMAS = (0, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 4, 5, 6, 8)


@dataclass(frozen=True)
class Case:
    dims: int
    kind: str
    photons: float
    """At the brightest pixel, before the blur."""
    blur: float
    camera: str
    seed: int

    @property
    def sigmas(self) -> np.ndarray:
        """Of the blur, in voxels. It is half as long again in z."""
        return self.blur * np.array([1.5 / _Z_RATIO, 1, 1][-self.dims :])

    def expose(self) -> tuple[np.ndarray, np.ndarray]:
        """The image and its truth, in the same units. They are cut from a larger scene, so borders do not wrap."""
        shape = tuple(side + 2 * _MARGIN for side in _SHAPES[self.dims])
        # Each light level gets other specimens.
        seed = 1000 * self.seed + round(10 * np.log(self.photons)) % 1000
        truth = self.photons * draw(self.kind, shape, seed, _Z_RATIO)
        random = np.random.default_rng(seed)
        image = random.poisson(ndimage.gaussian_filter(truth, self.sigmas)).astype(float)
        if self.camera == "correlated":
            image, truth = (ndimage.shift(part, (0, 0.5, 0.5)[-self.dims :], order=1) for part in (image, truth))
        elif self.camera != "counter":
            offset = 0 if self.camera == "read-noise" else _OFFSET
            image = np.round(offset + _GAIN * (image + random.normal(0, _READ_NOISE, shape)))
            truth = offset + _GAIN * truth
        inside = (slice(_MARGIN, -_MARGIN),) * self.dims
        return image[inside].astype(np.float32), truth[inside]


@dataclass(frozen=True)
class Outcome:
    isnr: float
    gaussian_isnr: float
    warnings: tuple[str, ...]
    names_the_cause: bool

    @property
    def verdict(self) -> str:
        if self.isnr >= max(-_BELOW_INPUT, self.gaussian_isnr - _BELOW_GAUSSIAN):
            return "keeps the rule"
        return "warned" if self.names_the_cause else "BREAKS THE RULE"


def run(case: Case) -> Outcome:
    image, truth = case.expose()
    psf = "gauss:" + ",".join(f"{sigma:g}" for sigma in case.sigmas[::-1]) if case.blur else "none"
    settings = {"background": "auto"} if case.camera == "auto" else {}
    if case.dims == 3:
        settings |= {"dims": 3, "pixel_size": "100nm", "z_step": f"{100 * _Z_RATIO}nm"}
    result = restore(image, psf, threads=1, **settings)
    # The estimated offset has its own tests, so its error does not count here.
    restored = result.image + (result.channels[0].background if case.camera == "auto" else 0)

    def isnr(estimate: np.ndarray) -> float:
        return float(10 * np.log10(np.sum((image - truth) ** 2) / np.sum((estimate - truth) ** 2)))

    spacing = np.array([_Z_RATIO, 1, 1][-case.dims :])
    gaussian = max(isnr(ndimage.gaussian_filter(image, sigma / spacing)) for sigma in _SIGMAS)
    causes = {"only-noise", "hidden-noise"} | ({"camera-offset"} if case.camera == "offset" else set())
    named = not causes.isdisjoint(result.warning_codes)
    return Outcome(isnr(restored), gaussian, result.warnings, named)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dims", nargs="+", type=int, choices=(2, 3), default=(2, 3))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--photons", nargs="+", type=float, default=(0.3, 3, 30, 1000, 60000))
    parser.add_argument("--blurs", nargs="+", type=float, default=(0, 2), help="σ in pixels")
    cameras = "; ".join(f"{name}: {meaning}" for name, meaning in CAMERAS.items())
    parser.add_argument("--cameras", nargs="+", choices=CAMERAS, default=tuple(CAMERAS), help=cameras)
    parser.add_argument("--seeds", nargs="+", type=int, default=(0,))
    parser.add_argument("--all", action="store_true", help="list the cases that keep the rule too")
    options = parser.parse_args()
    axes = options.dims, options.kinds, options.photons, options.blurs, options.cameras, options.seeds
    outcomes: list[Outcome] = []

    def rows():
        cases = list(itertools.starmap(Case, itertools.product(*axes)))
        with ProcessPoolExecutor() as pool:
            for case, outcome in zip(cases, pool.map(run, cases), strict=True):
                outcomes.append(outcome)
                if options.all or outcome.verdict != "keeps the rule":
                    yield *astuple(case), f"{outcome.isnr:.2f}", f"{outcome.gaussian_isnr:.2f}", outcome.verdict

    print_table(("dims", "scene", "photons", "blur", "camera", "seed", "ISNR", "best Gaussian", "verdict"), rows())
    broken, warned = (sum(o.verdict == verdict for o in outcomes) for verdict in ("BREAKS THE RULE", "warned"))
    advantage = np.mean([outcome.isnr - outcome.gaussian_isnr for outcome in outcomes])
    print(f"\n{broken} of {len(outcomes)} cases break the rule, and {warned} more fall short with a warning.")
    print(f"On average the result is {advantage:.2f} dB above the best Gaussian filter.")
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main())
