"""The untuned default against rivals that are tuned on the truth, as ISNR in dB.

python benchmarks/quality.py held-out|fitted
"""

import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import skimage.data
from common import descend, isnr, print_table
from held_out import held_out_scenes
from scipy.signal import fftconvolve

from dtgv_cli import restore
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.simulation.camera import expose
from dtgv_cli.simulation.phantom import fibre_phantom

SIDE, MARGIN = 256, 16
EXPOSURES = ("gauss:2", 20), ("disk:4", 300)
MOST_RL_ITERATIONS = 300


def fitted_scenes() -> dict[str, np.ndarray]:
    """Of the kinds on which the constants were fitted."""
    shape = (SIDE + 2 * MARGIN,) * 2
    drawn = {f"{kind} fibres": fibre_phantom(shape, kind, 25, seed=11) for kind in ("straight", "curved", "crossing")}
    return drawn | {name: getattr(skimage.data, name)().astype(float) for name in ("brick", "grass")}


def richardson_lucy(counts: np.ndarray, kernel: np.ndarray) -> Iterator[np.ndarray]:
    """Every iterate, on a mirror-padded image. scikit-image gives only the last."""
    margin = max(kernel.shape)
    padded = np.pad(counts, 2 * margin, "symmetric")
    estimate = np.full(padded.shape, padded.mean())
    for _ in range(MOST_RL_ITERATIONS):
        ratio = padded / (fftconvolve(estimate, kernel, "same") + 1e-12)
        estimate = estimate * fftconvolve(ratio, kernel[::-1, ::-1], "same")
        yield estimate[2 * margin : -2 * margin, 2 * margin : -2 * margin]


def compare(case: tuple[str, np.ndarray, str, float]) -> list[float]:
    _, scene, psf, photons = case
    kernel, reach = load_psf(psf).kernel, SIDE // 2 + MARGIN
    scene = scene[tuple(slice(max(side // 2 - reach, 0), side // 2 + reach) for side in scene.shape)]
    # Cut from a larger scene, so that light crosses the borders as it does in a microscope.
    counts, truth = (image[MARGIN:-MARGIN, MARGIN:-MARGIN].astype(float) for image in expose(scene, kernel, photons))
    default = restore(counts, psf, threads=1)

    def tuned(**settings: object) -> float:
        start = default.lam * (1 if "config" in settings else 3) * 0.25 / max(default.anisotropy, 0.25)

        def loss(lam: float) -> float:
            image = restore(counts, psf, lam=lam, threads=1, **settings).image
            # The default gives back the light that its minimiser loses, so a rival may too.
            return -max(isnr(factor * image, counts, truth) for factor in (1, counts.sum() / image.sum()))

        return -loss(descend(loss, start, 2, 1e-3, 1e5))

    return [
        max(isnr(image, counts, truth) for image in richardson_lucy(counts, kernel)),
        tuned(config="paper"),
        tuned(config="paper", boundary="open", rho="auto", precision="float32", tol=5e-4),
        max(tuned(direction="none", stencil="backward", alpha0=alpha0) for alpha0 in (1 / 3, 2 / 3)),
        tuned(direction="none"),
        isnr(default.image, counts, truth),
    ]


def rows(scenes: dict[str, np.ndarray]) -> Iterator[tuple[object, ...]]:
    cases = [(name, scene, *exposure) for name, scene in scenes.items() for exposure in EXPOSURES]
    with ProcessPoolExecutor() as pool:
        scores = list(pool.map(compare, cases))
    for (name, _, psf, photons), figures in zip(cases, scores, strict=True):
        yield name, psf, photons, *(f"{figure:.2f}" for figure in figures)
    yield "mean", "", "", *(f"{figure:.2f}" for figure in np.mean(scores, axis=0))


if __name__ == "__main__":
    rivals = "Richardson-Lucy", "published algorithm", "paper's model", "TGV", "Hessian"
    header = "scene", "blur", "photons", *rivals, "dtgv"
    print_table(header, rows({"held-out": held_out_scenes, "fitted": fitted_scenes}[sys.argv[1]]()))
