"""Memory and time for stacks, folders and tiles, through the real command. Keep the machine idle.

python benchmarks/batches.py
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from common import DTGV, large_exposure, print_table, seconds_of, usage_of

Row = tuple[str, str, str]
RESTORE = *DTGV, "restore", "--psf", "gauss:2"


def stacks(folder: Path) -> Iterator[Row]:
    plane, peaks = large_exposure((512, 512)), []
    for count in (1, 20, 200):  # The first only fills the kernel cache.
        path = folder / f"stack{count}.tif"
        tifffile.imwrite(path, np.broadcast_to(plane, (count, *plane.shape)), imagej=True, metadata={"axes": "TYX"})
        peaks.append(usage_of(*RESTORE, path, "--config", "fast").peak_bytes / 1e6)
    _, few, many = peaks
    yield (
        "peak memory for 200 planes of 512², over 20",
        f"{many / few:.2f} ({many:.0f} and {few:.0f} MB)",
        "1.2 or less",
    )


def save_folder(folder: Path, count: int, side: int) -> Path:
    folder.mkdir()
    image, random = large_exposure((1024, 1024)), np.random.default_rng(0)
    for number, (y, x) in enumerate(random.integers(1024 - side, size=(count, 2))):
        tifffile.imwrite(folder / f"{number}.tif", image[y : y + side, x : x + side])
    return folder


def folders(folder: Path) -> Iterator[Row]:
    night = save_folder(folder / "night", 24, 512)
    one, two = (seconds_of(*RESTORE, night, "--overwrite", "--threads", 1, "--jobs", jobs) for jobs in (1, 2))
    yield "speed-up of 2 jobs on 24 files of 512²", f"{one / two:.2f} ({one:.1f} and {two:.1f} s)", "1.7 or more"
    small = save_folder(folder / "small", 1000, 64)
    first, second = (seconds_of(*RESTORE, small) for _ in range(2))
    figures = f"{second / first:.3f} ({second:.2f} and {first:.0f} s)"
    yield "second run over 1,000 finished files of 64², over the first", figures, "0.05 or less"


def tiles(folder: Path) -> Iterator[Row]:
    even = large_exposure((3000, 3100))
    # A specimen that fills only a part of the field, so that the tiles differ.
    uneven = np.random.default_rng(0).binomial(even, np.clip(2 - np.hypot(*np.indices(even.shape)) / 1200, 0.05, 1))
    for name, image in (("evenly", even), ("unevenly", uneven)):
        tifffile.imwrite(folder / "large.tif", image.astype(np.uint16))
        command = *RESTORE, folder / "large.tif", "--overwrite", "-o"
        untiled = usage_of(*command, folder / "whole.tif")
        tiled = usage_of(*command, folder / "tiled.tif", "--max-memory", "600MB")
        count = json.loads((folder / "tiled.json").read_text())["planes"][0]["tiles"]
        whole, joined = (tifffile.imread(folder / result).astype(float) for result in ("whole.tif", "tiled.tif"))
        what = f"3100×3000, {name} lit, in {count} tiles"
        yield f"{what}: peak memory", f"{tiled.peak_bytes / 1e6:.0f} MB", "600 MB or less"
        difference = np.linalg.norm(joined - whole) / np.linalg.norm(whole)
        yield f"{what}: RMS difference from untiled", f"{difference:.3%}", "0.2% or less"
        yield f"{what}: time, over untiled", f"{tiled.seconds / untiled.seconds:.2f} ({tiled.seconds:.0f} s)", ""


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rows = (row for part in (stacks, tiles, folders) for row in part(Path(scratch)))
        print_table(("what", "measured", "target"), rows)
