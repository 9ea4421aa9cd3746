"""The whole untuned command on a PyTorch device, beside the compiled kernels on 2 threads. Keep the machine idle.

python benchmarks/devices.py DEVICE [SIDE ...]

The stack is that of volumes.py, with 64 planes, mirrored to each side in pixels. The default sides are 512 and 2048.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from common import DTGV, print_table, seconds_of
from volumes import OPTICS, compile_kernels, exposure, save, widefield_kernel


def rows(folder: Path, device: str, sides: list[int]) -> Iterator[tuple[str, ...]]:
    counts, _ = exposure(widefield_kernel().astype(np.float32))
    for side in sides:
        more = max(side - counts.shape[1], 0)
        save(folder / "in.tif", np.pad(counts, [(0, 0), (0, more), (0, more)], "symmetric")[:, :side, :side])
        command = *DTGV, "restore", folder / "in.tif", "--psf", OPTICS, "--overwrite", "-o"
        on_cpu = seconds_of(*command, folder / "cpu.tif", "--threads", 2)
        on_device = seconds_of(*command, folder / "device.tif", "--device", device)
        first, second = (tifffile.imread(folder / name) for name in ("cpu.tif", "device.tif"))
        apart = np.linalg.norm(first - second) / np.linalg.norm(first)
        yield f"64×{side}×{side}", f"{on_cpu:.0f} s", f"{on_device:.0f} s", f"{on_cpu / on_device:.2f}", f"{apart:.2%}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        compile_kernels(Path(temporary))
        found = rows(Path(temporary), sys.argv[1], [int(side) for side in sys.argv[2:] or (512, 2048)])
        print_table(("stack", "cpu, 2 threads", sys.argv[1], "speed-up", "the results differ by"), found)
