"""Holds the standard error of one exposure against the true scatter of the results of many.

python benchmarks/uncertainty.py [--exposures 24] [--seed 0]
python benchmarks/uncertainty.py --repeats FRAMES.tif --psf gauss:1.5 --background 11
python benchmarks/uncertainty.py --time

All exposures are restored with what was chosen for the first. Both maps are smoothed over 2 pixels, as variances.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from common import DTGV, large_exposure, print_table, seconds_of
from scipy import ndimage

from dtgv_cli import restore

_SMOOTHING, _FACTOR = 2.0, 1.5
_BLUR = 1.5
# So many exposures get an error, each of which is held against the scatter of all.
_JUDGED = 2


def spots(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    points, count = np.zeros(shape), int(np.prod(shape) // 650 // (len(shape) - 1))
    points[tuple(random.integers(2, side - 2, count) for side in shape)] = random.choice([100, 400, 800, 3200], count)
    return ndimage.gaussian_filter(points, 0.7) * 4 ** (len(shape) - 2)


def fibres(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """A dozen bent ones, with 1 on their axes."""
    *z, y, x = np.indices(shape)
    image = np.zeros(shape)
    for _ in range(12):
        angle, place, phase = random.normal(0.5, 0.4), random.uniform(-0.5, 0.5) * shape[-1], random.uniform(0, 6)
        along, across = (
            (x - shape[-1] / 2) * np.cos(turned) + (y - shape[-2] / 2) * np.sin(turned)
            for turned in (angle, angle + 1.57)
        )
        squared = (across - place - 4 * np.sin(along / 20 + phase)) ** 2
        image += np.exp(-(squared + sum((at - random.uniform(2, shape[0] - 2)) ** 2 for at in z)) / 2)
    return image


def drawn(count: int, seed: int) -> Iterator[tuple[str, np.ndarray, dict[str, object]]]:
    random, plane, volume = np.random.default_rng(seed), (96, 96), (12, 48, 48)
    for name, truth, read_noise in (
        ("spots on 10 photons", 10 + spots(plane, random), 0),
        ("spots on 1 photon", 1 + spots(plane, random), 0),
        ("spots, with gain and read noise", 3 + spots(plane, random), 3),
        ("fibres of 100 photons", 5 + 100 * fibres(plane, random), 0),
        ("fibres of 15 photons", 2 + 15 * fibres(plane, random), 0),
        ("spots in a volume", 5 + spots(volume, random), 0),
        ("fibres in a volume", 3 + 100 * fibres(volume, random), 0),
    ):
        counts = random.poisson(ndimage.gaussian_filter(truth, _BLUR), (count, *truth.shape))
        options: dict[str, object] = {"psf": "gauss:" + ",".join([str(_BLUR)] * truth.ndim)}
        if read_noise:
            counts, options["background"] = np.round(100 + 2 * random.normal(counts, read_noise)), 100
        yield name, counts, options


def row(name: str, exposures: np.ndarray, options: dict[str, object]) -> list[str]:
    first = restore(exposures[0], **options)
    chosen = {"lam": first.lam, "direction": first.direction, "anisotropy": first.anisotropy, "dims": first.dims}
    options = options | chosen | {"penalty": first.channels[0].penalty, "axes": "T" + "ZYX"[-first.dims :]}
    scatter = _smoothed(restore(exposures, **options).image.std(axis=0, ddof=1))
    ratios = np.array(
        [_smoothed(one) / scatter for one in restore(exposures[:_JUDGED], uncertainty=True, **options).error]
    )
    # An object stands out from the darker parts by the noise that those have in one exposure.
    mean = ndimage.gaussian_filter(exposures.mean(axis=0), 0.7)
    is_dark = mean <= np.quantile(mean, 0.2)
    is_object = mean > mean[is_dark].mean() + exposures[:, is_dark].std()
    cells = [name]
    for part in (ratios[:, is_object], ratios[:, ~is_object]):
        cells += [f"{np.mean(np.abs(np.log(part)) < np.log(_FACTOR)):.0%}", f"{np.median(part):.2f}"]
    return cells


def _smoothed(deviations: np.ndarray) -> np.ndarray:
    return np.sqrt(ndimage.gaussian_filter(deviations.astype(np.float64) ** 2, _SMOOTHING))


def times() -> Iterator[list[str]]:
    given = "--lambda 5 --direction 20 --anisotropy 0.5"
    with tempfile.TemporaryDirectory() as folder:
        for side, flags in ((512, ""), (2048, ""), (2048, given)):
            tifffile.imwrite(path := Path(folder, "in.tif"), large_exposure((side, side)))
            command = *DTGV, "restore", path, "--psf", "gauss:2", "--overwrite", *flags.split()
            without = min(seconds_of(*command) for _ in range(2))
            yield [f"{side}² {flags}", f"{without:.1f}", f"{seconds_of(*command, '--uncertainty') / without:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--exposures", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=Path, help="a stack of exposures of one still specimen")
    parser.add_argument("--psf", default="auto")
    parser.add_argument("--background", default="auto")
    parser.add_argument("--time", action="store_true", help="measure the time that it adds instead")
    given = parser.parse_args()
    if given.time:
        print_table(("image", "seconds without", "times as long with"), times())
        return
    scenes = drawn(given.exposures, given.seed)
    if given.repeats:
        options = {"psf": given.psf, "background": given.background}
        scenes = iter([(given.repeats.name, tifffile.imread(given.repeats), options)])
    header = "scene", "objects: within 1.5", "median ratio", "background: within 1.5", "median ratio"
    print_table(header, (row(*scene) for scene in scenes))


if __name__ == "__main__":
    main()
