"""The width of the blur from the image: the law behind `--psf auto`, what it gains, and the check of a given PSF.

    python benchmarks/psf_width.py fit | gain | check [--cases N] [--dims 3]

The scenes are drawn, or are the photographs that scikit-image installs. Each command has seeds of its own.
"""

import argparse
from collections import defaultdict
from functools import cache
from importlib.resources import files

import imageio.v3 as iio
import numpy as np
from common import print_table
from scenes import KINDS, draw
from scipy import ndimage

import dtgv_cli
from dtgv_cli.camera.observation import Levels
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.kernel import gaussian
from dtgv_cli.psf.result import Psf
from dtgv_cli.selection.patches import Patch, Sample
from dtgv_cli.selection.psf_width import check_psf_width, measure_spectrum

# None of these may be in held_out.py.
PHOTOGRAPHS = (
    *("astronaut.png", "brick.png", "camera.png", "chelsea.png", "coffee.png", "coins.png", "grass.png"),
    *("gravel.png", "moon.png", "motorcycle_left.png", "rocket.jpg", "text.png"),
)
# Scenes that are sharper than most, or look so. They tempt the check to blame the right PSF.
TRAPS = ("points", "nuclei with points", "grain", "stripes", "rims", "correlated noise")
SETTINGS = ((1.3, 100), (2.0, 30), (2.8, 500))
Z_RATIO = 2.5


@cache
def photograph(name: str) -> np.ndarray:
    image = iio.imread(str(files("skimage.data") / name)).astype(float)
    return image[..., :3].mean(axis=-1) if image.ndim == 3 else image


def scene_of(kind: str, shape: tuple[int, ...], seed: int) -> np.ndarray:
    random = np.random.default_rng([1, seed])
    if kind == "photographs":
        image = photograph(PHOTOGRAPHS[random.integers(len(PHOTOGRAPHS))])
        y, x = (random.integers(max(side - size, 0) + 1) for side, size in zip(image.shape, shape, strict=True))
        part = image[y : y + shape[0], x : x + shape[1]]
        # Fluorescence has a dark ground.
        return np.maximum(part - np.quantile(part, 0.1), 0) ** 1.5 + 1 if random.random() < 0.3 else part
    if kind == "bundles":
        return _bundles(shape, random)
    if kind in KINDS or kind == "correlated noise":
        return draw(kind if kind in KINDS else KINDS[random.integers(len(KINDS))], shape, seed, Z_RATIO)
    nuclei, (*_, y, x) = draw("nuclei", shape, seed, Z_RATIO), np.indices(shape)
    points = (random.random(shape) < 0.004) * random.uniform(0.3, 1, shape)
    return {
        "points": points + 2e-4,
        "nuclei with points": nuclei + random.uniform(3, 30) * points,
        "grain": nuclei * random.exponential(1, shape),
        "stripes": nuclei * (1 + np.cos(random.uniform(0.4, 1) * (x + 0.3 * y + 3 * np.sin(y / 20)))),
        "rims": nuclei + random.uniform(0.5, 6) * ndimage.gaussian_gradient_magnitude(nuclei, 0.7),
    }[kind]


def _bundles(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Bands of uneven width and brightness along one gently bent direction, as in tendon, muscle or wood."""
    (*_, y, x), angle, bend = np.indices(shape), random.uniform(0, np.pi), random.uniform(0, 4)
    across = x * np.cos(angle) + y * np.sin(angle) + bend * np.sin((y * np.cos(angle) - x * np.sin(angle)) / 30)
    gamma_shape = random.choice([3, 3, 100])
    levels = random.random(900) + (gamma_shape > 3) * (np.arange(900) % 2)
    lengths = np.ceil(4 * random.uniform(2, 14) * random.gamma(gamma_shape, 1 / gamma_shape, 900)).astype(int)
    profile = ndimage.gaussian_filter1d(np.repeat(levels, lengths), 4 * random.uniform(0.3, 1.3))
    return np.interp(4 * (across - across.min()), np.arange(profile.size), profile)


def exposure(kind: str, seed: int, dims: int, setting: tuple[float, float] | None = None) -> tuple:
    """Counts, the truth, and the Gaussian's widths. `setting` is σ and the mean photons, or else they are drawn."""
    random = np.random.default_rng([2, seed])
    sigma, photons = setting or np.exp(random.uniform(np.log([1, 10]), np.log([3.5, 2000])))
    shape = (int(random.choice([160, 288])),) * 2 if dims == 2 else (36, 112, 112)
    sigmas = (sigma * random.uniform(2, 3.5) / Z_RATIO, sigma, sigma)[-dims:]
    inside = (slice(6, -6), slice(16, -16), slice(16, -16))[-dims:]
    scene = scene_of(kind, shape, seed)
    if random.random() < 0.3:
        scene = scene + random.uniform(0, 3) * scene.mean()  # A stained ground lowers the contrast.
    blurred = ndimage.gaussian_filter(scene, sigmas)
    counts = random.poisson(blurred * photons / blurred.mean()).astype(float)
    if kind == "correlated noise":
        counts = ndimage.shift(counts, (0, 0.5 * random.integers(2), 0.4)[-dims:], order=1)
    return counts[inside], scene[inside] * photons / blurred.mean(), sigmas


def patches_of(counts: np.ndarray) -> list[Patch]:
    return Sample(lambda _, region: counts[region], 1, counts.shape).patches((1,) * counts.ndim, lambda _: Levels())


def kinds_of(dims: int) -> tuple[str, ...]:
    return (*KINDS, *("bundles", "photographs", "photographs") * (dims == 2))


def fit(cases: int, dims: int) -> None:
    """The 27% quantile of ln σ, since too wide costs about three times as much as too narrow.

    Bright, sparse images count most: a wrong width costs them most.
    """
    rows = []
    for seed in range(cases or 1750):
        counts, _, sigmas = exposure(kinds_of(dims)[seed % len(kinds_of(dims))], seed, dims)
        if spectrum := measure_spectrum(patches_of(counts), directed=True):
            rows.append((spectrum.fall, np.log(sigmas[-1]), *spectrum.terms))
    table = np.array(rows)
    wanted, terms = table[:, 1], table[:, 2:]
    weights = importance = np.clip(table[:, 0] / 5, 0.3, 1.6) ** 1.5
    for _ in range(50):
        law = np.linalg.solve(terms.T @ (terms * weights[:, None]), terms.T @ (weights * wanted))
        errors = wanted - terms @ law
        weights = importance * np.where(errors > 0, 0.27, 0.73) / np.maximum(np.abs(errors), 0.02)
    print(f"LAW = {tuple(law.round(3).tolist())}")
    print("estimate / true width, 10%, 50% and 90%:", np.quantile(np.exp(-errors), [0.1, 0.5, 0.9]).round(2))


def gain(cases: int, dims: int) -> None:
    gains = defaultdict(list)
    for case in range(cases or 42):
        kind = kinds_of(dims)[case % len(kinds_of(dims))]
        counts, truth, sigmas = exposure(kind, 10_000 + case, dims, SETTINGS[case % len(SETTINGS)])
        specs = ("gauss:" + ",".join(f"{s:.3f}" for s in sigmas[::-1]), "auto", "gauss:" + ",".join(["1.0"] * dims))
        results = (dtgv_cli.restore(counts, spec, pixel_size="100nm", z_step="250nm").image for spec in specs)
        isnrs = [10 * np.log10(np.sum((counts - truth) ** 2) / np.sum((u - truth) ** 2)) for u in results]
        gains[kind].append(isnrs)
    gains["all"] = [row for rows in gains.values() for row in rows]
    rows = [(kind, *(f"{x:.2f}" for x in (*np.mean(g, axis=0), np.min(g, axis=0)[1]))) for kind, g in gains.items()]
    print_table(("scenes", "true PSF (dB)", "auto", "gauss:1", "auto at worst"), rows)


def check(cases: int, dims: int) -> None:
    factors, kinds = (1.0, 1.3, 1.6), (*dict.fromkeys(kinds_of(dims)), *TRAPS)
    blamed = defaultdict(list)
    for case in range(cases or 20 * len(kinds)):
        kind = kinds[case % len(kinds)]
        counts, _, sigmas = exposure(kind, 20_000 + case, dims)
        psfs = (Psf(gaussian(tuple(factor * sigma for sigma in sigmas))) for factor in factors)
        blamed[kind].append(
            [
                bool(check_psf_width(psf, patches_of(counts), Recipe.of(dims=counts.ndim, z_ratio=Z_RATIO)))
                for psf in psfs
            ]
        )
    rows = [(kind, *(f"{n} of {len(b)}" for n in np.sum(b, axis=0))) for kind, b in blamed.items()]
    print_table(("scenes", "right PSF blamed", "30% too wide", "60% too wide"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", choices=("fit", "gain", "check"))
    parser.add_argument("--cases", type=int, default=0)
    parser.add_argument("--dims", type=int, choices=(2, 3), default=2)
    arguments = parser.parse_args()
    {"fit": fit, "gain": gain, "check": check}[arguments.command](arguments.cases, arguments.dims)
