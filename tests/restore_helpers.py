"""Tiny inputs for `dtgv restore`, and shorthand for looking at what it leaves."""

import json
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import tifffile

from dtgv_cli.io.atomic import work_folder_of
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.psf_file import load_psf, psf_dims
from dtgv_cli.restoration.core import Restoration, Room
from dtgv_cli.restoration.layout import GivenPsf, Layout

# Settings that leave nothing to search for.
QUICK = ("--psf", "gauss:1", "--lambda", "5", "--direction", "20", "--anisotropy", "0.5")
# With these a run goes on until it is stopped.
ENDLESS = (*QUICK, "--tol", "0", "--max-iter", "1000000")


def stripes(shape=(24, 28), seed=0, level=40):
    rows, columns = np.indices(shape[-2:])
    mean = level * (1.2 + np.sin((rows + 0.36 * columns) / 2))
    return np.random.default_rng(seed).poisson(np.broadcast_to(mean, shape)).astype(np.uint16)


def save(name, pixels=None, **options):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, stripes() if pixels is None else pixels, **{"photometric": "minisblack"} | options)
    return path


def save_stack(name, shape, axes="TYX", seed=0):
    return save(name, stripes(shape, seed), imagej=True, metadata={"axes": axes})


def save_folder(folder, count, shape=(24, 28)):
    return [save(f"{folder}/{number}.tif", stripes(shape, seed=number)) for number in range(count)]


def restoration_of(pixels, settings, psf, in_blocks=False):
    """For the steps one by one, and its only channel. It is `in_blocks` as small as they may be."""
    series = Series.of_array(pixels, "ZYX"[-pixels.ndim :])
    restoration = Restoration(Layout(series, settings, [GivenPsf(psf_dims(psf), partial(load_psf, psf))]))
    (channel,) = restoration.layout.channels
    if in_blocks:
        restoration.room = Room(restoration.memory_plan(channel).least_bytes)
    return restoration, channel


def report(name):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(Path(name).read_text(encoding="utf-8"), parse_constant=refuse)


def tree(folder="."):
    """Every file, hidden ones included, and every hidden folder."""
    found = (path for path in Path(folder).rglob("*") if not path.is_dir() or path.name.startswith("."))
    return sorted(path.relative_to(folder).as_posix() for path in found)


def stamps(folder=".", pattern="*"):
    """What changes when a file is written or replaced."""
    files = (path for path in Path(folder).rglob(pattern) if path.is_file())
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


def assert_same_results(folder, expected_folder):
    assert tree(folder) == tree(expected_folder)
    results = sorted(Path(expected_folder).glob("*.dtgv.tif"))
    assert results
    for path in results:
        expected = tifffile.imread(path)
        np.testing.assert_allclose(tifffile.imread(Path(folder, path.name)), expected, atol=1e-4 * expected.max())


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return found


def writers(processes, result=None):
    """Those of the processes that have begun a task, of this result or of any that is still under way."""
    folders = work_folder_of(Path(result)).glob(".by-*") if result else _hidden(".by-")
    begun = {folder.suffix for folder in folders}
    return [process for process in processes if f".{process.pid}" in begun]


def kept_units(result):
    """The finished planes, volumes or blocks of a result that is under way."""
    return sorted(path for path in work_folder_of(Path(result)).glob(".kept-*.*.*.*.*") if path.suffix != ".summary")


def _hidden(prefix):
    return [Path(name) for _, folders, _ in os.walk(".") for name in folders if name.startswith(prefix)]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
