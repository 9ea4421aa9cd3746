"""Time and memory of `dtgv check` on a stack of 64×2048×2048, with and without its plot. Keep the machine idle.

python benchmarks/check.py [FLAG...]

Flags, such as --threads 1, go to every command.
"""

import resource
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from common import DTGV, print_table, usage_of
from scenes import draw
from scipy.signal import fftconvolve
from volumes import OPTICS, PHOTONS, PIXEL_UM, Z_STEP_UM

from dtgv_cli.io.psf_file import load_psf

SHAPE = (64, 2048, 2048)
# The scene is drawn with this side, and mirrored from there on. Every voxel gets its own noise.
DRAWN_SIDE = 256
OFFSET = 100
PSFS = {"estimated": "auto", "a Gaussian": "gauss:1.2,1.2,1.5", "widefield optics": OPTICS}


def write_stack(path: Path) -> None:
    voxel = {"pixel_size_um": (PIXEL_UM, PIXEL_UM), "z_step_um": Z_STEP_UM}
    kernel = load_psf(OPTICS, dims=3, image_shape=(SHAPE[0], DRAWN_SIDE, DRAWN_SIDE), **voxel).kernel
    shape = np.add((SHAPE[0], DRAWN_SIDE, DRAWN_SIDE), kernel.shape) - 1
    scene = draw("fibres", tuple(shape), 4, Z_STEP_UM / PIXEL_UM).astype(np.float32)
    light = fftconvolve(np.maximum(scene - np.median(scene), 0) + 0.002, kernel, "valid").clip(0)
    light *= PHOTONS / light.mean()
    random, rest = np.random.default_rng(0), [(0, side - DRAWN_SIDE) for side in SHAPE[1:]]
    planes = (random.poisson(np.pad(plane, rest, "symmetric")).astype(np.uint16) + OFFSET for plane in light)
    calibration = {"resolution": (1 / PIXEL_UM,) * 2, "metadata": {"axes": "ZYX", "spacing": Z_STEP_UM, "unit": "um"}}
    tifffile.imwrite(path, planes, shape=SHAPE, dtype=np.uint16, imagej=True, **calibration)


def measure(*arguments: object) -> list[str]:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    usage = usage_of(*DTGV, "check", *arguments, *sys.argv[1:])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return [f"{usage.seconds:.1f} s", f"{cpu_seconds:.1f} s", f"{usage.peak_bytes / 1e6:.0f} MB"]


def rows(folder: Path) -> Iterator[list[str]]:
    stack, plot = folder / "stack.tif", ("--plot", folder / "plot.png", "--overwrite")
    write_stack(stack)
    # The first run after an installation compiles the kernels.
    measure(Path(__file__).parents[1] / "sample_data/stack.tif", "--psf", OPTICS, "--crop", "x=:8,y=:8", *plot)
    for name, psf in PSFS.items():
        yield [name, "check", *measure(stack, "--psf", psf)]
        yield [name, "check --plot", *measure(stack, "--psf", psf, *plot)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        # The commands print their findings, which would otherwise break up the table.
        measured = list(rows(Path(scratch)))
    print_table(["PSF", "command", "wall time", "CPU time", "peak memory"], measured)
