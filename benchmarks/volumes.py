"""Time and memory of the untuned command on widefield stacks, whole and in blocks. Keep the machine idle.

python benchmarks/volumes.py [dense | sparse]
python benchmarks/volumes.py sizes
python benchmarks/volumes.py small
"""

import json
import math
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from common import DTGV, RICHARDSON_LUCY, isnr, print_table, usage_of
from microscope import gain_db
from scenes import draw
from scipy.signal import fftconvolve

from dtgv_cli.io.psf_file import load_psf

SHAPE, SMALL_SHAPE, PSF_SHAPE = (64, 512, 512), (40, 96, 96), (33, 49, 49)
PIXEL_UM, Z_STEP_UM = 0.1, 0.2
PHOTONS = 300
OPTICS = "widefield:na=1.2,wavelength=520nm,immersion=water"
WITH_COMA = f"{OPTICS},coma=0.1@30"
# This share of each specimen's voxels holds only a faint, even ground.
EMPTY_SHARES = {"dense": 0.5, "sparse": 0.97}
Row = tuple[object, ...]


def kernel_of(optics: str) -> np.ndarray:
    """Cut or padded to `PSF_SHAPE`."""
    kernel = load_psf(optics, dims=3, image_shape=SHAPE, pixel_size_um=(PIXEL_UM, PIXEL_UM), z_step_um=Z_STEP_UM).kernel
    kernel = np.pad(kernel, [(wanted // 2,) * 2 for wanted in PSF_SHAPE])
    pairs = zip(kernel.shape, PSF_SHAPE, strict=True)
    kernel = kernel[tuple(slice((side - wanted) // 2, (side + wanted) // 2) for side, wanted in pairs)]
    return (kernel / kernel.sum()).astype(np.float32)


def specimen(kind: str, shape: tuple[int, ...] = SHAPE) -> np.ndarray:
    """Drawn fibres. They reach past the stack, so light crosses all six sides."""
    scene = draw("fibres", tuple(np.add(shape, PSF_SHAPE) - 1), 4, Z_STEP_UM / PIXEL_UM).astype(np.float32)
    return np.maximum(scene - np.quantile(scene, EMPTY_SHARES[kind]), 0) + 0.002


def exposure(scene: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts and the truth."""
    blurred = fftconvolve(scene, kernel, "valid").clip(0)
    truth = scene[tuple(slice(reach // 2, -(reach // 2)) for reach in PSF_SHAPE)]
    scale = PHOTONS / blurred.mean()
    return np.random.default_rng(0).poisson(scale * blurred).astype(np.uint16), scale * truth


def saved(path: Path, volume: np.ndarray) -> Path:
    metadata = {"axes": "ZYX", "spacing": Z_STEP_UM, "unit": "um"}
    tifffile.imwrite(path, volume, imagej=True, resolution=(1 / PIXEL_UM,) * 2, metadata=metadata)
    return path


def restoring(image: Path, *options: object) -> tuple[object, ...]:
    return *DTGV, "restore", image, "--threads", 2, "--overwrite", "-o", image.with_name("result.tif"), *options


def memory_in_words(peak_bytes: int, voxels: int) -> str:
    return f"{peak_bytes / 1e6:.0f} MB ({peak_bytes / voxels:.0f} bytes a voxel)"


def report_in(folder: Path) -> dict:
    return json.loads((folder / "result.json").read_text())["planes"][0]


def compile_kernels(folder: Path) -> None:
    image = saved(folder / "in.tif", exposure(specimen("dense", (16, 48, 48)), kernel_of(OPTICS))[0])
    for psf in (saved(folder / "psf.tif", kernel_of(OPTICS)), WITH_COMA):
        usage_of(*restoring(image, "--psf", psf, "--aberration", "none"))


def against_richardson_lucy(folder: Path, kind: str) -> Iterator[Row]:
    scene, kernel, result = specimen(kind), kernel_of(OPTICS), folder / "result.tif"
    round_, lopsided = exposure(scene, kernel), exposure(scene, kernel_of(WITH_COMA))
    image, with_coma = saved(folder / "in.tif", round_[0]), saved(folder / "coma.tif", lopsided[0])
    psf, rival_seconds = saved(folder / "psf.tif", kernel), 0.0
    commands = {
        "Richardson-Lucy, 50 iterations": (sys.executable, "-c", RICHARDSON_LUCY, image, psf, result),
        "dtgv, the PSF file": restoring(image, "--psf", psf),
        "the same, `--max-memory 1GB`": restoring(image, "--psf", psf, "--max-memory", "1GB"),
        "dtgv, typed optics and their fit": restoring(image, "--psf", OPTICS),
        "the same on a stack with coma": restoring(with_coma, "--psf", OPTICS),
    }
    for name, command in commands.items():
        usage, (counts, truth) = usage_of(*command), lopsided if with_coma in command else round_
        iterations = report_in(folder)["iterations"] if rival_seconds else 50
        rival_seconds = rival_seconds or usage.seconds
        # Typed optics have no end, unlike this stack's PSF, so their result has another scale.
        gain = (gain_db if OPTICS in command else isnr)(tifffile.imread(result), counts, truth)
        time = f"{usage.seconds:.0f} s ({usage.seconds / rival_seconds:.2f})"
        yield kind, name, time, memory_in_words(usage.peak_bytes, counts.size), iterations, f"{gain:.2f}"


def sizes(folder: Path) -> Iterator[Row]:
    """With typed optics and given settings, so that the search's fixed cost does not flatter the large stacks."""
    counts = np.pad(exposure(specimen("dense"), kernel_of(OPTICS))[0], [(0, 7 * SHAPE[0]), (0, 0), (0, 0)], "reflect")
    model = "--psf", OPTICS, "--aberration", "none", "--lambda", 60, "--direction", "local", "--anisotropy", 0.2
    for shape in ((48, 128, 128), (480, 128, 128), (48, 405, 405)):
        usage = usage_of(*restoring(saved(folder / "in.tif", counts[tuple(map(slice, shape))]), "--dims", 3, *model))
        memory = memory_in_words(usage.peak_bytes, math.prod(shape))
        yield "×".join(map(str, shape)), f"{usage.seconds:.1f} s", memory, report_in(folder)["tiles"]


def small(folder: Path) -> Iterator[Row]:
    scene, psf = specimen("sparse", SMALL_SHAPE), saved(folder / "psf.tif", kernel_of(OPTICS))
    image = saved(folder / "in.tif", exposure(scene, kernel_of(OPTICS))[0])
    with_coma = saved(folder / "coma.tif", exposure(scene, kernel_of(WITH_COMA))[0])
    empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    for name, command, environment in (
        ("the PSF file", restoring(image, "--psf", psf), None),
        ("the same as a first run, which compiles", restoring(image, "--psf", psf), empty_cache),
        ("typed optics, `--aberration none`", restoring(image, "--psf", OPTICS, "--aberration", "none"), None),
        ("typed optics and their fit", restoring(image, "--psf", OPTICS), None),
        ("the same on a stack with coma", restoring(with_coma, "--psf", OPTICS), None),
    ):
        usage = usage_of(*command, environment=environment)
        yield name, f"{usage.seconds:.1f} s", f"{usage.peak_bytes / 1e6:.0f} MB"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        compile_kernels(folder := Path(temporary))
        if sys.argv[1:] == ["sizes"]:
            print_table(("stack", "time", "peak memory", "blocks"), sizes(folder))
        elif sys.argv[1:] == ["small"]:
            print_table(("command", "time", "peak memory"), small(folder))
        else:
            rows = (row for kind in sys.argv[1:] or EMPTY_SHARES for row in against_richardson_lucy(folder, kind))
            print_table(("fibres", "command", "time", "peak memory", "iterations", "ISNR (dB)"), rows)
