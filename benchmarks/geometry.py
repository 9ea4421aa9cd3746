"""What `--align` gains, how often it changes a sound image and what it costs, and how the cost of a stage scan grows.

python benchmarks/geometry.py gains|alarms|time|scan
"""

import itertools
import math
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import faults
import numpy as np
import tifffile
from common import DTGV, isnr, print_table, usage_of
from scenes import KINDS, draw
from scipy import ndimage
from scipy.signal import fftconvolve

from dtgv_cli import restore
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.registration.lines import find_line_faults
from dtgv_cli.registration.planes import find_plane_faults, spill_of
from dtgv_cli.restoration import aligning, core

Rows = Iterator[list[object]]
VOXEL = {"pixel_size": 0.1, "z_step": 0.25}
SAMPLES = Path(__file__).parents[1] / "sample_data"
WIDEFIELD = "widefield:na=1.2,wavelength=520nm,immersion=water"


def gains() -> Rows:
    plane, volume = faults.specimen((128, 128), peak=300), faults.specimen((20, 64, 64))
    cases: list[tuple[str, np.ndarray, Callable[[np.ndarray], np.ndarray]]] = [
        ("a sound plane", plane, lambda light: light),
        ("its rows 0.6 pixels apart", plane, lambda light: faults.with_row_offset(light, 0.6)),
        ("its rows 3 pixels apart", plane, lambda light: faults.with_row_offset(light, 3)),
        ("stray light in its margin", plane, lambda light: faults.with_stray_light(light, 600)),
        ("a sound volume", volume, lambda light: light),
        ("its rows 1.5 pixels apart", volume, lambda light: faults.with_row_offset(light, 1.5)),
        ("its planes shifted by 1 pixel RMS", volume, lambda light: faults.with_shifts(light, faults.jitter(20))),
        ("its first plane from the far end", volume, lambda light: faults.with_plane(light, 0, light[-1])),
        ("a dark plane in its middle", volume, lambda light: faults.with_plane(light, 9, 0.5)),
    ]
    for name, truth, fault in cases:
        light, inner = faults.blurred(truth), np.s_[..., 4:-4, 18:-4]
        image, sound = faults.counts(fault(light)), faults.counts(light)
        results = (restore(image, faults.PSFS[truth.ndim], align=align, **VOXEL).image for align in ("none", "auto"))
        yield [name, *(f"{isnr(result[inner], sound[inner], truth[inner]):.1f}" for result in results)]


def sound_images() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The group, the light and the PSF of each."""
    shape, gauss = (24, 80, 80), load_psf(faults.PSFS[3], dims=3).kernel
    for kind, seed in itertools.product(KINDS, range(5)):
        yield "planes", ndimage.gaussian_filter(draw(kind, (256, 256), seed), 1 + seed / 4), gauss
        yield "volumes", faults.blurred(draw(kind, shape, seed, 2.5)), gauss
    for slope, seed in itertools.product((0.3, 1, 2, 4, 8), range(2)):
        yield "parallel, tilted fibres", faults.blurred(faults.specimen(shape, seed, slope=slope)), gauss
    layer = faults.with_plane(np.zeros(shape), 12, faults.specimen(shape[1:]))
    for optics, step in itertools.product((WIDEFIELD, WIDEFIELD.replace("widefield", "confocal")), (0.25, 0.5)):
        voxel: dict[str, Any] = {"pixel_size_um": (0.1, 0.1), "z_step_um": step, "image_shape": shape}
        kernel = load_psf(f"{optics},coma=0.12@30,astigmatism=0.04@20", dims=3, **voxel).kernel
        for scene in (layer, faults.specimen(shape, slope=1.5) - 5, *(draw(kind, shape, 0, 2.5) for kind in KINDS)):
            yield "PSFs with coma", fftconvolve(scene, kernel, "same"), kernel


def alarms() -> Rows:
    tally: dict[str, list[bool]] = {}
    for seed, ((group, light, kernel), peak) in enumerate(itertools.product(sound_images(), (30, 3000))):
        image = faults.counts(2 + peak * light / light.max(), seed)
        is_changed = find_line_faults(image.reshape(-1, *image.shape[-2:])) != (0, (0, 0))
        if image.ndim == 3:
            found = find_plane_faults(image.__getitem__, image.shape, spill_of(kernel))
            is_changed |= bool(found.shifts.any() or found.left_out)
        tally.setdefault(group, []).append(is_changed)
    return ([group, len(changes), sum(changes)] for group, changes in tally.items())


def time_share() -> Rows:
    """The estimators are timed within the run, since two runs differ by more than they take."""
    spent = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began, value = time.perf_counter(), function(*arguments)
            spent.append(time.perf_counter() - began)
            return value

        return call

    for module, name in ((aligning, "find_line_faults"), (aligning, "find_plane_faults"), (core, "find_single_plane")):
        setattr(module, name, timed(getattr(module, name)))
    plane, volume = (faults.counts(faults.blurred(faults.specimen(shape))) for shape in ((512, 512), (32, 128, 128)))
    restore(volume[:8, :32, :32], faults.PSFS[3], lam=20, dims=3)
    typed = {"lam": 20, "direction": "local", "anisotropy": 0.4, "dims": 3}
    runs: list[tuple[str, Any, str, dict[str, Any]]] = [
        ("a plane of 512×512", plane, faults.PSFS[2], {}),
        ("a volume of 32×128×128", volume, faults.PSFS[3], {}),
        ("the same with given settings", volume, faults.PSFS[3], typed),
        ("`sample_data/stack.tif`, widefield", SAMPLES / "stack.tif", WIDEFIELD, {}),
    ]
    for name, image, psf, settings in runs:
        spent.clear()
        began = time.perf_counter()
        restore(image, psf, **settings)
        seconds = time.perf_counter() - began
        yield [name, f"{seconds:.1f} s", f"{sum(spent):.2f} s", f"{sum(spent) / seconds:.1%}"]


def scan() -> Rows:
    """The specimen repeats along the stage's travel, so that both scans are equally hard. Nothing is searched for."""
    planes, width, shear, first = 100, 128, 3 * math.cos(math.radians(30)), 0.0
    # In the recorded planes, the specimen wraps around, and the PSF leans against the scan.
    kernel = np.pad(load_psf(faults.PSFS[3], dims=3).kernel, [(0, 0), (0, 0), (24, 24)])
    kernel = faults.with_shifts(kernel, np.outer(len(kernel) // 2 - np.arange(len(kernel)), (0, shear)))
    spots = 3e5 * (np.random.default_rng(0).random((planes, 64, width)) < 1e-3)
    light = 5 + fftconvolve(np.pad(spots, [(side // 2,) * 2 for side in kernel.shape], "wrap"), kernel, "valid") / 10
    flags = f"--psf {faults.PSFS[3]} --skew 30 --pixel-size 100nm --z-step 300nm --rotate --max-memory 500MB"
    flags += " --lambda 20 --direction local --anisotropy 0.4 --threads 1 --jobs 1 -q --overwrite"
    with tempfile.TemporaryDirectory() as folder:
        for times in (1, 10):
            path = Path(folder, "scan.tif")
            tifffile.imwrite(path, faults.counts(np.tile(light, (times, 1, 1))), metadata={"axes": "ZYX"})
            usage = usage_of(*DTGV, "restore", path, *flags.split())
            first = first or usage.seconds
            figures = f"{usage.seconds:.0f} s", f"{usage.seconds / first:.1f}", f"{usage.peak_bytes / 1e6:.0f} MB"
            yield [f"{planes * times}×64×{width}", *figures]


TABLES: dict[str, tuple[list[str], Callable[[], Rows]]] = {
    "gains": (["image", "`--align none`", "`--align auto`"], gains),
    "alarms": (["sound images", "count", "changed"], alarms),
    "time": (["image", "whole run", "`--align auto`", "share"], time_share),
    "scan": (["scan", "time", "ratio", "peak memory"], scan),
}

if __name__ == "__main__":
    if sys.argv[1:] not in ([name] for name in TABLES):
        sys.exit(__doc__)
    header, rows = TABLES[sys.argv[1]]
    print_table(header, rows())
