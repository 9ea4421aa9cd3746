"""Memory and time for stacks, tiles, folders and a Dask cluster, through the real command. Keep the machine idle.

    python benchmarks/batches.py [PART...] [--tiny]

The parts are stacks, tiles, folders, dask and volume. The last two need the extras `cluster` and `zarr`.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import tifffile
from common import DTGV, large_exposure, print_table, seconds_of, usage_of

from dtgv_cli.batch.executors import DASK_BYTES
from dtgv_cli.batch.plan import make_plan
from dtgv_cli.batch.sources import open_source
from dtgv_cli.io.atomic import work_folder_of
from dtgv_cli.io.digests import sha256, total_bytes
from dtgv_cli.io.images.ome_zarr.writer import write_zarr
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.restoration.core import Room
from dtgv_cli.settings import from_values, parse_values
from dtgv_cli.simulation.camera import expose
from dtgv_cli.simulation.phantom import fibre_phantom

Row = tuple[str, str]
RESTORE = *DTGV, "restore", "--psf", "gauss:2"
CONFOCAL = "confocal:na=1.4,wavelength=520nm,excitation=488nm,immersion=oil,pinhole=1"
VOXEL = {"pixel_size_um": (0.1, 0.1), "z_step_um": 0.3}
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
# Of 16-bit pixels.
VOXELS_OF_A_TERABYTE = 5e11


def save_time_lapse(path: Path, count: int, side: int) -> Path:
    mean, random = large_exposure((side, side)), np.random.default_rng(0)
    planes = (random.binomial(mean, 0.8).astype(np.uint16) for _ in range(count))
    tifffile.imwrite(path, planes, shape=(count, side, side), dtype=np.uint16, imagej=True, metadata={"axes": "TYX"})
    return path


def stacks(folder: Path, tiny: bool) -> Iterator[Row]:
    side, peaks = 32 if tiny else 512, []
    for count in (1, 20, 200):  # The first only fills the kernel cache.
        path = save_time_lapse(folder / f"{count}.tif", count, side)
        peaks.append(usage_of(*RESTORE, path, "--config", "fast", "--jobs", 1).peak_bytes / 1e6)
    _, few, many = peaks
    yield f"peak memory for 200 planes of {side}², over 20", f"{many / few:.2f} ({many:.0f} and {few:.0f} MB)"


def tiles(folder: Path, tiny: bool) -> Iterator[Row]:
    shape, memory = ((700, 750), "360MB") if tiny else ((3000, 3100), "600MB")
    even = large_exposure(shape)
    # A specimen that fills only a part of the field, so that the tiles differ.
    light = np.clip(2 - np.hypot(*np.indices(shape)) / (0.4 * shape[0]), 0.05, 1)
    for name, image in (("evenly", even), ("unevenly", np.random.default_rng(0).binomial(even, light))):
        tifffile.imwrite(folder / "large.tif", image.astype(np.uint16))
        command = *RESTORE, folder / "large.tif", *(("--config", "fast") if tiny else ()), "--overwrite", "-o"
        untiled = usage_of(*command, folder / "whole.tif")
        tiled = usage_of(*command, folder / "tiled.tif", "--max-memory", memory)
        count = json.loads((folder / "tiled.json").read_text())["planes"][0]["tiles"]
        whole, joined = (tifffile.imread(folder / result).astype(float) for result in ("whole.tif", "tiled.tif"))
        what = f"{shape[1]}×{shape[0]}, {name} lit, in {count} tiles"
        yield f"{what}: peak memory under {memory}", f"{tiled.peak_bytes / 1e6:.0f} MB"
        yield f"{what}: RMS difference from untiled", f"{np.linalg.norm(joined - whole) / np.linalg.norm(whole):.3%}"
        yield f"{what}: time, over untiled", f"{tiled.seconds / untiled.seconds:.2f} ({tiled.seconds:.0f} s)"


def save_folder(folder: Path, count: int, side: int) -> Path:
    folder.mkdir()
    image, random = large_exposure((1024, 1024)), np.random.default_rng(0)
    for number, (y, x) in enumerate(random.integers(1024 - side, size=(count, 2))):
        tifffile.imwrite(folder / f"{number}.tif", image[y : y + side, x : x + side])
    return folder


def folders(folder: Path, tiny: bool) -> Iterator[Row]:
    count, side, many = (2, 64, 3) if tiny else (24, 512, 1000)
    night = save_folder(folder / "night", count, side)
    one, two = (seconds_of(*RESTORE, night, "--overwrite", "--threads", 1, "--jobs", jobs) for jobs in (1, 2))
    yield f"speed-up of 2 jobs on {count} files of {side}²", f"{one / two:.2f} ({one:.1f} and {two:.1f} s)"
    small = save_folder(folder / "small", many, 64)
    first, second = (seconds_of(*RESTORE, small) for _ in range(2))
    figures = f"{second / first:.3f} ({second:.2f} and {first:.0f} s)"
    yield f"second run over {many:,} finished files of 64², over the first", figures


@contextmanager
def cluster(folder: Path, count: int) -> Iterator[tuple[Path, list[psutil.Popen]]]:
    """The scheduler's file, and workers of one thread each. At the end all get SIGKILL."""
    from distributed import Client

    file = Path(tempfile.mkdtemp(dir=folder), "scheduler.json")
    with ExitStack() as cleanup:

        def start(*arguments: object) -> psutil.Popen:
            command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK, "--scheduler-file", str(file)]
            process = cleanup.enter_context(psutil.Popen(command, cwd=file.parent, stderr=subprocess.DEVNULL))
            cleanup.callback(process.kill)
            return process

        start("scheduler", "--port", 0)
        options = "--nthreads", 1, "--no-nanny", "--memory-limit", "2GB", "--local-directory", file.parent
        workers = [start("worker", *options) for _ in range(count)]
        with Client(scheduler_file=str(file), timeout=60) as client:
            client.wait_for_workers(count, timeout=120)
        yield file, workers


def dask(folder: Path, tiny: bool) -> Iterator[Row]:
    count, side = (40, 64) if tiny else (60, 512)
    lapse, seconds = save_time_lapse(folder / "lapse.tif", count, side), []
    small = save_folder(folder / "small", 4, 64)
    for workers in (1, 2):
        with cluster(folder, workers) as (file, _):
            # The workers of a cluster import dtgv and load its kernels only once.
            seconds_of(*RESTORE, small, "--overwrite", "--scheduler", file)
            seconds.append(seconds_of(*RESTORE, lapse, "-o", folder / f"{workers}.tif", "--scheduler", file))
    one, two = seconds
    what = f"one time-lapse of {count} planes of {side}², untuned"
    yield f"{what}: speed-up of 2 Dask workers", f"{one / two:.2f} ({one:.1f} and {two:.1f} s)"
    yield f"{what}: the two results", "the same" if sha256(folder / "1.tif") == sha256(folder / "2.tif") else "differ"
    yield f"{what}: a terabyte of such planes", _worker_hours(2 * two / (count * side**2))


def save_volume(path: Path, shape: tuple[int, int, int]) -> None:
    """Fibres under a confocal microscope. A piece of 128² is mirrored across the field, with new noise each time."""
    piece = (shape[0], min(shape[1], 128), min(shape[2], 128))
    scene = fibre_phantom(piece, "curved", z_ratio=VOXEL["z_step_um"] / VOXEL["pixel_size_um"][0])
    mean = expose(scene, load_psf(CONFOCAL, dims=3, **VOXEL).kernel, 5000, 0)[0] / 100
    margins = [(0, side - drawn) for side, drawn in zip(shape[1:], piece[1:], strict=True)]
    random = np.random.default_rng(0)
    counts = np.array([random.poisson(np.pad(plane, margins, "symmetric")).astype(np.uint16) for plane in mean])
    write_zarr(path, Series.of_array(counts, "ZYX", **VOXEL))


@dataclass
class Attempt:
    """`blocks` holds the name and the time of each finished block that was seen."""

    blocks: set[tuple[str, int]]
    seconds: float = 0
    seconds_to_write: float = 0
    peak_bytes: int = 0
    log: str = ""


def attempt(folder: Path, command: list[str], stop_after: float) -> Attempt:
    """Run on two workers. All is killed once `stop_after` blocks are finished."""
    work_folder, found = work_folder_of(folder / "volume.dtgv.tif"), Attempt(set())
    with cluster(folder, 2) as (file, workers):
        began = last_block = time.perf_counter()
        run = subprocess.Popen([*command, "--scheduler", str(file)], stderr=subprocess.PIPE, text=True)
        while run.poll() is None and len(found.blocks) < stop_after:
            time.sleep(0.1)
            with suppress(OSError):
                blocks = {(path.name, path.stat().st_mtime_ns) for path in work_folder.glob(".kept-*.*.*.*.[0-9]*")}
                last_block = last_block if blocks <= found.blocks else time.perf_counter()
                found.blocks |= blocks
        found.seconds, found.seconds_to_write = time.perf_counter() - began, time.perf_counter() - last_block
        if run.poll():
            raise RuntimeError(run.communicate()[1])
        found.peak_bytes = max(map(_peak_bytes, workers))
        run.kill()
    found.log = run.communicate()[1]
    return found


def volume(folder: Path, tiny: bool) -> Iterator[Row]:
    shape, memory = ((16, 192, 192), "465MB") if tiny else ((96, 1024, 1024), "1GB")
    path, voxels = folder / "volume.ome.zarr", np.prod(shape)
    save_volume(path, shape)
    given = {"psf": CONFOCAL, "dims": 3, "lambda": 10, "direction": "global", "anisotropy": 0.5, "max-memory": memory}
    flags = [str(word) for key, value in given.items() for word in (f"--{key}", value)]
    command = [*DTGV, "restore", str(path), *flags]

    # The blocks that a worker will cut, to know where half-way is.
    settings, options = from_values(parse_values(given))
    (job,) = make_plan([str(path)], settings, options, None).jobs
    room = options.max_memory - DASK_BYTES - job.demand.outside_solver
    with open_image(path) as image, open_source(image, 0, job.request, Room(room)) as source:
        count = len(source.restoration.blocks(source.layout.channels[0]))

    killed, resumed = attempt(folder, command, count // 2), attempt(folder, command, np.inf)
    kept, total = map(int, re.findall(r"with (\d+) of (\d+) parts done", resumed.log)[0])
    plane = json.loads((folder / "volume.dtgv.json").read_text())["planes"][0]
    what = f"{'×'.join(map(str, shape))} OME-Zarr on 2 Dask workers"
    yield (
        f"{what}: peak memory of a worker under {memory}",
        f"{max(killed.peak_bytes, resumed.peak_bytes) / 1e6:.0f} MB",
    )
    yield f"{what}: blocks finished at the kill, and used again", f"{len(killed.blocks)} and {kept} of {total}"
    twice = len(killed.blocks | resumed.blocks) - total
    yield f"{what}: finished blocks that were done twice", f"{twice}, beside at most 2 in flight"
    times = f"{killed.seconds:.0f} + {resumed.seconds:.0f} s, at up to {plane['iterations']} iterations"
    yield f"{what}: time before and after the kill", times
    solving = 2 * (killed.seconds + resumed.seconds - resumed.seconds_to_write)
    yield "a terabyte of such volumes: restoring the blocks", _worker_hours(solving / voxels)
    yield "a terabyte of such volumes: writing the results", _worker_hours(resumed.seconds_to_write / voxels)
    began = time.perf_counter()
    sha256(path)
    seconds = (time.perf_counter() - began) * 2 * voxels / total_bytes(path)
    yield "a terabyte of such volumes: the checksums, from memory", _worker_hours(seconds / voxels)


def _peak_bytes(process: psutil.Process) -> int:
    """The kernel's own high-water mark, which only Linux keeps."""
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])


def _worker_hours(seconds_for_a_voxel: float) -> str:
    hours = seconds_for_a_voxel * VOXELS_OF_A_TERABYTE / 3600
    return f"{hours:.3g} worker-hours ({1e-6 / seconds_for_a_voxel:.3g} million pixels a second)"


PARTS = {part.__name__: part for part in (stacks, tiles, folders, dask, volume)}


def rows(names: list[str], tiny: bool) -> Iterator[Row]:
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            yield from PARTS[name](Path(scratch), tiny)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="All of them by default.")
    parser.add_argument("--tiny", action="store_true", help="Only check that it runs. The figures mean nothing.")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    print_table(("what", "measured"), rows(arguments.parts or list(PARTS), arguments.tiny))
