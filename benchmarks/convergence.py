"""Whether a widefield result depends on the problem alone: not on the iterations, the start, the padding or the blocks.

python benchmarks/convergence.py
"""

import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from common import DTGV, print_table, seconds_of
from microscope import VOXEL, Microscope, gain_db

from dtgv_cli import restore
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.model.out_of_field import OutOfFieldLight
from dtgv_cli.restoration.blocks import Block, cut_into_blocks
from dtgv_cli.restoration.memory_plan import MemoryPlan

SCOPE, SHAPE = Microscope(sample=1.36, depth_um=7.0), (28, 64, 64)
SCENES = ("spots", 100), ("sparse fibres", 300), ("dense fibres", 1000), ("nuclei", 1000)


def apart(image: np.ndarray, other: np.ndarray) -> str:
    return f"{np.linalg.norm(image - other) / np.linalg.norm(other):.1%}"


def around_flat(*arguments: object, around=OutOfFieldLight.around) -> tuple[np.ndarray, object]:
    haze, start = around(*arguments)
    return haze, lambda: np.full_like(start(), start().mean())


def in_eight(plan: MemoryPlan, *_: object) -> list[Block]:
    return cut_into_blocks(plan.shape, (2, 2, 2), plan.blur, periodic=False)


def repeated(counts: np.ndarray) -> list[np.ndarray]:
    """The command's result, and that of --same-as its report."""
    with tempfile.TemporaryDirectory() as name:
        source, first, second = (Path(name, f"{stem}.tif") for stem in ("in", "first", "second"))
        tifffile.imwrite(source, counts, imagej=True, metadata={"axes": "ZYX"})
        command = *DTGV, "restore", source, "--pixel-size", VOXEL["pixel_size"], "--z-step", VOXEL["z_step"]
        seconds_of(*command, "--threads", 1, "--psf", SCOPE.spec, "-o", first)
        seconds_of(*command, "--threads", 1, "--same-as", first.with_suffix(".json"), "-o", second)
        assert not json.loads(second.with_suffix(".json").read_text())["channels"][0]["candidates"]
        return [tifffile.imread(path) for path in (first, second)]


def row(scene: tuple[str, int]) -> list[object]:
    counts, _ = SCOPE.expose(scene[0], SHAPE, scene[1], seed=91)
    result = restore(counts, SCOPE.spec, threads=1, **VOXEL)
    model = {"lam": result.lam, "direction": result.direction, "anisotropy": result.anisotropy}
    run = partial(restore, dims=3, threads=1, **model, **VOXEL)
    longer = run(counts, SCOPE.spec, tol=0, max_iter=3 * result.iterations).image
    # A field is read from the first iterations, so it would make another problem of another start.
    closely = partial(run, counts, SCOPE.spec, direction="none", anisotropy=1, tol=4e-5, max_iter=2000)
    with mock.patch.object(OutOfFieldLight, "around", around_flat):
        flat = closely().image
    kernel = load_psf(SCOPE.spec, dims=3, pixel_size_um=(0.1, 0.1), z_step_um=0.25, image_shape=SHAPE).kernel
    tight, padded = (run(counts, np.pad(kernel, [(empty, empty), (0, 0), (0, 0)])).image for empty in (0, 4))

    large, truth = SCOPE.expose(scene[0], (48, 96, 96), scene[1], seed=92)
    whole = gain_db(run(large, SCOPE.spec).image, large, truth)
    with mock.patch.object(MemoryPlan, "blocks", in_eight):
        cut = gain_db(run(large, SCOPE.spec).image, large, truth)
    changes = (longer, result.image), (flat, closely().image), (padded, tight), repeated(counts)
    return [scene[0], *(apart(*pair) for pair in changes), f"{cut - whole:+.2f} dB"]


if __name__ == "__main__":
    header = "specimen", "3 times the iterations", "a flat start", "empty planes in the PSF", "`--same-as`", "8 blocks"
    with ProcessPoolExecutor() as pool:
        print_table(header, pool.map(row, SCENES))
