"""What the benchmarks share: scenes, running the real command, and printing tables."""

import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.simulation.camera import expose
from dtgv_cli.simulation.phantom import fibre_phantom
from dtgv_cli.simulation.scene import Scene

DTGV = (sys.executable, "-m", "dtgv_cli")
RICHARDSON_LUCY = """
import sys, numpy, tifffile
from skimage.restoration import richardson_lucy
image, psf = (tifffile.imread(name).astype(numpy.float32) for name in sys.argv[1:3])
tifffile.imwrite(sys.argv[3], richardson_lucy(image, psf, num_iter=50, clip=False))
"""
_SAMPLE_SECONDS = 0.01


def clean_image(path: Path | None, angle_deg: float = 20) -> np.ndarray:
    """The first plane of a file, or 512×512 pixels of straight fibres."""
    return Scene.read(path).planes[0] if path else fibre_phantom((512, 512), "straight", angle_deg)


def large_exposure(shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """Curved fibres under gauss:2 at 50 photons per pixel. Beyond 1024 pixels the scene is mirrored."""
    scene = fibre_phantom((min(shape[0], 1024), min(shape[1], 1024)), "curved")
    scene = np.pad(scene, [(0, side - drawn) for side, drawn in zip(shape, scene.shape, strict=True)], "symmetric")
    return expose(scene, load_psf("gauss:2").kernel, 50, seed)[0].astype(np.uint16)


def isnr(restored: np.ndarray, observed: np.ndarray, truth: np.ndarray) -> float:
    """By how many dB the squared error fell."""
    before, after = (np.sum((image.astype(np.float64) - truth) ** 2) for image in (observed, restored))
    return float(10 * np.log10(before / after))


def seconds_of(*command: object, environment: dict[str, str] | None = None) -> float:
    began = time.perf_counter()
    subprocess.run([str(word) for word in command], check=True, capture_output=True, env=environment)
    return time.perf_counter() - began


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_bytes: int


def usage_of(*command: object, environment: dict[str, str] | None = None) -> Usage:
    """Of one process. The peak is the kernel's own high-water mark on Linux, and is sampled elsewhere."""
    began, peak = time.perf_counter(), 0
    process = psutil.Popen([str(word) for word in command], stderr=subprocess.DEVNULL, env=environment)
    while process.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):
            peak = max(peak, process.memory_info().rss)
            peak = max(peak, 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]))
        time.sleep(_SAMPLE_SECONDS)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Usage(time.perf_counter() - began, peak)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, each row as soon as it is known."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def descend(score: Callable[[float], float], start: float, factor: float, low: float, high: float) -> float:
    """Step downhill by `factor`, trying smaller values first, then take the vertex of a parabola in the logarithm.

    Where the function still falls at `low` or `high`, that bound itself is returned.
    """
    start = min(max(start, low), high)
    scores = {start: score(start)}
    best = start
    for step in (1 / factor, factor):
        while (value := min(max(best * step, low), high)) != best:
            scores[value] = score(value)
            if not scores[value] < scores[best]:
                break
            best = value
        if best != start:
            break
    values = sorted(scores)
    at = values.index(best)
    if at in (0, len(values) - 1):
        return best
    (left, left_rise), (right, right_rise) = (
        (math.log(v / best), scores[v] - scores[best]) for v in values[at - 1 : at + 2 : 2]
    )
    bend = left_rise * right - right_rise * left
    return best * math.exp((left_rise * right**2 - right_rise * left**2) / (2 * bend)) if bend > 0 else best
