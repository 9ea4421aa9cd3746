"""How much the chosen settings and the result vary with the noise, and with flips and transposes of one exposure.

python benchmarks/stability.py [DRAWS]
"""

import itertools
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import isnr, print_table
from scenes import draw
from scipy import ndimage

from dtgv_cli import restore
from dtgv_cli.model.parameters import Parameters

SIDE, MARGIN = 256, 12
# Each has its kind, the σ of its blur in pixels, and its mean photons.
SCENES = ("fibres", 2.0, 30), ("spots", 1.5, 10), ("nuclei", 2.0, 200), ("textures", 1.3, 80), ("fibres", 0.0, 8)


def chosen(number: int, seed: int, turn: int) -> tuple[float, float, float]:
    """λ at no anisotropy, the anisotropy, and the ISNR. `turn` numbers the eight symmetries of a square."""
    kind, sigma, photons = SCENES[number]
    scene, inside = draw(kind, (SIDE + 2 * MARGIN,) * 2, 300 + number), (slice(MARGIN, -MARGIN),) * 2
    scene *= photons / scene.mean()
    counts = np.random.default_rng(seed).poisson(ndimage.gaussian_filter(scene, sigma))
    counts, truth = (np.rot90(image[inside].T if turn >= 4 else image[inside], turn) for image in (counts, scene))
    result = restore(counts, f"gauss:{sigma}" if sigma else "none", threads=1)
    found = Parameters(result.lam, result.direction, result.anisotropy)
    return found.isotropic_lam, found.anisotropy, isnr(result.image, counts, truth)


def rows(draws: int) -> Iterator[tuple[object, ...]]:
    trials = {f"{draws} draws": (range(draws), [0] * draws), "8 flips": ([0] * 8, range(8))}
    with ProcessPoolExecutor(2) as pool:
        for (number, scene), name in itertools.product(enumerate(SCENES), trials):
            lam, anisotropy, gains = np.transpose(list(pool.map(chosen, itertools.repeat(number), *trials[name])))
            spreads = f"{lam.max() / lam.min():.2f}", f"{anisotropy.min():.2f} to {anisotropy.max():.2f}"
            yield *scene, name, *spreads, f"{np.median(gains):.2f}", f"{gains.min() - np.median(gains):.2f}"


if __name__ == "__main__":
    header = "scene", "σ", "photons", "over", "highest λ / lowest", "anisotropy", "median ISNR", "worst − median"
    print_table(header, rows(int(sys.argv[1]) if sys.argv[1:] else 20))
