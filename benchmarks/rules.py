"""What each rule between the pixels and the result gains, on drawn scenes of the kind that it is for.

python benchmarks/rules.py [RULE ...]
python benchmarks/rules.py --count [PACKAGE_FOLDER]

--count gives the lines and the constants of the numerical rooms: every number in the code but 0, 1 and 2.
"""

import ast
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
from common import isnr, print_table
from microscope import VOXEL, Microscope, gain_db
from scenes import draw
from scipy import ndimage

from dtgv_cli import restore
from dtgv_cli.model.plane_field import plane_field

ROOMS = "restoration", "selection", "camera", "model", "solver", "psf"
STACK, SHAPES = (20, 48, 48), {2: (144, 144), 3: (36, 64, 64)}


def drawn(
    *kinds: str, blur: float = 2.0, photons: float = 100, dims: int = 2, told: float = 1.0, measure=isnr, **settings
) -> Callable[[], float]:
    """Under a Gaussian blur, whose width dtgv is `told` as so many times the true one."""

    def score() -> float:
        gains, inside = [], (slice(8, -8),) * dims
        for seed, kind in enumerate(kinds, 50):
            random, truth = np.random.default_rng(seed), photons * draw(kind, SHAPES[dims], seed)
            counts = random.poisson(ndimage.gaussian_filter(truth, blur))[inside]
            psf = "gauss:" + ",".join([str(told * blur)] * dims) if blur else "none"
            gains.append(measure(restore(counts, psf, dims=dims, **settings).image, counts, truth[inside]))
        return float(np.mean(gains))

    return cache(score)


def kept_light(image: np.ndarray, counts: np.ndarray, _: np.ndarray) -> float:
    return -abs(10 * np.log10(image.sum() / counts.sum()))


def stacks(kind: str, photons: float, scope: Microscope | None = None, flicker: float = 0.0) -> Callable[[], float]:
    """They are restored with the ideal optics, whatever made them."""

    def score() -> float:
        counts, truth = (scope or Microscope()).expose(kind, STACK, photons, seed=51)
        counts = counts * np.random.default_rng(0).normal(1, flicker, (STACK[0], 1, 1))
        return gain_db(restore(counts, Microscope().objective, aberration="none", **VOXEL).image, counts, truth)

    return cache(score)


def faint_spots() -> float:
    """The share of their light that spots of 100 photons keep, in dB."""
    points = np.zeros((144, 144))
    points[12::24, 12::24] = 100
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(points, 1.5) + 10)
    image, distance = restore(counts, "none").image, ndimage.distance_transform_edt(points == 0)
    return float(10 * np.log10(np.sum(image[distance <= 4] - image[distance > 8].mean()) / points.sum()))


CONFOCAL, DENSE = drawn(*2 * ("fibres", "spots", "nuclei"), photons=30, dims=3), stacks("dense fibres", 1000)
# For each rule: what it is scored on, and the name and the value that switch it off.
RULES: dict[str, tuple[str, Callable[[], float], str, object]] = {
    "out-of-field": ("widefield nuclei", stacks("nuclei", 1000), "restoration.summary.coarse_bins", lambda *_: None),
    "Tikhonov": ("dense widefield fibres", DENSE, "selection.out_of_field._TIKHONOV_OF_DETAIL", 0.0),
    "illumination": (
        "the same, 2% flicker",
        stacks("dense fibres", 1000, flicker=0.02),
        "selection.out_of_field._MOST_FLICKER",
        0,
    ),
    "misfit": (
        "bright spots, wrong PSF",
        stacks("spots", 5000, Microscope(spherical=0.1)),
        "selection.search._SOUND_RESIDUAL",
        1e9,
    ),
    "distrust": (
        "planes, a PSF 15% too wide",
        drawn("fibres", "spots", "nuclei", "textures", photons=1000, told=1.15),
        "selection.search._DISTRUST_IN_PLANES",
        0.0,
    ),
    "edges": ("dim confocal stacks", CONFOCAL, "model.volume_field.EDGE_POWER", 0.0),
    "confidence": (
        "spots in planes",
        drawn("spots", "spots", direction="local", anisotropy=0.2),
        "model.problem.plane_field",
        lambda image, threads, periodic, _: plane_field(image, threads, periodic),
    ),
    "bend": ("spots in volumes", drawn(*6 * ("spots",), photons=300, dims=3), "model.volume_field._BEND_OF_SPOTS", 1e9),
    "flux": (
        "the light of dim planes",
        drawn("fibres", "spots", "nuclei", photons=3, measure=kept_light),
        "restoration.corrections.flux_factor",
        lambda _: 1.0,
    ),
    "faint": ("the light of faint spots", faint_spots, "restoration.faint_spots._LEAST_ERRORS", (1e9,)),
    "pooling": (
        "single photons in volumes",
        drawn("fibres", "nuclei", "textures", blur=0, photons=0.3, dims=3),
        "model.pooling._POOLED_BELOW",
        0.0,
    ),
}


def row(rule: str) -> tuple[str, ...]:
    scenes, score, name, value = RULES[rule]
    with_it = score()
    with mock.patch(f"dtgv_cli.{name}", value):
        without = getattr(score, "__wrapped__", score)()
    return rule, scenes, f"{with_it:.2f}", f"{without:.2f}", f"{with_it - without:.2f}"


def count(package: Path) -> None:
    files = [path for room in ROOMS for path in package.glob(f"{room}/**/*.py")]
    texts = [path.read_text(encoding="utf-8") for path in files]
    values = [node.value for text in texts for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Constant)]
    constants = sum(type(value) in (int, float) and value not in (0, 1, 2) for value in values)
    print(f"{sum(text.count(chr(10)) for text in texts)} lines and {constants} constants in {len(files)} files")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--count"]:
        count(Path(sys.argv[2]) if sys.argv[2:] else Path(__file__).parents[1] / "dtgv_cli")
    else:
        with ProcessPoolExecutor() as pool:
            print_table(("rule", "scored on", "with (dB)", "without", "gain"), pool.map(row, sys.argv[1:] or RULES))
