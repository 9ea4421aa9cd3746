"""The orientation tensor and the families of drawn fibres, beside the `structure-tensor` package.

    pip install structure-tensor
    python benchmarks/orientation.py accuracy [--seed N] [--misses]
    python benchmarks/orientation.py cost

The package gets every help: cubic voxels, only the fibres' own voxels, and for each image the best of its windows,
chosen with the truth. dtgv gets the voxel size and the blur, and nothing else.
"""

import argparse
import itertools
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from common import DTGV, print_table, usage_of
from rods import KINDS, Rods, draw
from scipy import ndimage
from skimage.filters import threshold_otsu

from dtgv_cli import estimate_direction
from dtgv_cli.direction.overall import unit_vector

# The package tries these σ for its derivatives and its window, as shares of the fibres' width.
_WINDOWS = list(itertools.product((0.15, 0.35), (0.25, 0.5, 1.0)))
# An image counts as a miss above these errors.
_MAX_TENSOR_ERROR = 0.05
_MAX_ANGLE_ERROR_DEG = 3
_MAX_SHARE_ERROR = 0.1
# A family with less of the length, as chance leaves some, is not looked for.
_MIN_FAMILY_SHARE = 0.1
_PACKAGE = """
import sys, numpy, tifffile
from structure_tensor import eig_special_3d, structure_tensor_3d
volume = tifffile.imread(sys.argv[1]).astype(numpy.float32)
t = eig_special_3d(structure_tensor_3d(volume, 1.0, 1.5))[1].reshape(3, -1)
print(t @ t.T / t.shape[1], file=sys.stderr)
"""


def scenes() -> Iterator[tuple[str, str, float, dict[str, Any]]]:
    """A group, the kind of order, the width, and the rest of `draw`'s arguments."""
    looks = itertools.cycle([(False, 1), (True, -1), (True, 1), (False, -1), (True, 1)])
    for kind, width in itertools.product(KINDS, (2, 3, 5, 10)):
        solid, contrast = next(looks)
        yield "volumes", kind, width, {"solid": solid, "contrast": contrast}
    for width, solid in itertools.product((2, 4, 8), (False, True)):
        yield "volumes, one family at ⅓ contrast", "crossed", width, {"solid": solid, "second": 1 / 3, "noise": 0.06}
    for kind, width in itertools.product(KINDS, (3, 6)):
        yield "volumes, z step of 3 pixels", kind, width, {"z_step": 3, "fill": 0.06}
    for kind, (width, z_step) in itertools.product(KINDS, ((3, 2), (5, 1))):
        blurred = {"z_step": z_step, "blur": (3.6, 1.2, 1.2), "fill": 0.008 * width, "noise": 0.06}
        yield "volumes, blur 3 times as long in z", kind, width, blurred
    for kind in KINDS:
        yield "volumes, noise at 0.6 of the contrast", kind, 4, {"solid": True, "noise": 0.6}
    for kind, width in itertools.product(("parallel", "crossed", "spread", "random"), (2, 3, 5, 10)):
        solid, contrast = next(looks)
        yield "planes", kind, width, {"solid": solid, "contrast": contrast, "fill": 0.25}
    for width, solid in itertools.product((2, 4, 8), (False, True)):
        faint = {"solid": solid, "second": 1 / 3, "noise": 0.05, "fill": 0.25}
        yield "planes, one family at ⅓ contrast", "crossed", width, faint


def errors_of_dtgv(rods: Rods, z_step: int, blur: tuple[float, ...] | None) -> tuple[float, float, float]:
    """The largest error in the tensor, in a family's angle, and in its share."""
    psf = blur and f"gauss:{blur[2]}um,{blur[1]}um,{blur[0]}um"
    found = estimate_direction(rods.image, pixel_size="1um", z_step=f"{z_step}um", psf=psf)
    axes = [(unit_vector(one.theta_deg, one.elevation_deg or 0), one.share) for one in found.families]
    misses = [(0.0, 0.0)]
    for t, share in rods.families:
        offs = [(np.degrees(np.arccos(min(abs(axis[-len(t) :] @ t), 1))), abs(own - share)) for axis, own in axes]
        misses += [min(offs, default=(90.0, share))] * (share > _MIN_FAMILY_SHARE)
    return float(np.abs(found.orientation_tensor - rods.tensor).max()), *np.max(misses, axis=0)


def error_of_package(rods: Rods, width: float, z_step: int, contrast: float) -> float:
    import structure_tensor as package

    image = contrast * rods.image.astype(np.float32)
    if z_step > 1:
        image = ndimage.zoom(image, (z_step, 1, 1), order=3, mode="nearest", grid_mode=True)
    smoothed = ndimage.gaussian_filter(image, width / 4)
    is_fibre, errors = smoothed > threshold_otsu(smoothed.ravel()), []
    tensors, solve = (getattr(package, f"{name}_{image.ndim}d") for name in ("structure_tensor", "eig_special"))
    for sigma, rho in _WINDOWS:
        t = solve(tensors(image, max(sigma * width, 0.6), rho * width)[:, is_fibre].astype(np.float64))[1]
        # Its vectors are x, y, z in a volume, and row, column in a plane.
        t = np.nan_to_num(t[::-1] if image.ndim == 3 else t)
        errors.append(np.abs(t @ t.T / t.shape[1] - rods.tensor).max())
    return float(min(errors))


def accuracy(first_seed: int, show_misses: bool) -> Iterator[list[object]]:
    for group, members in itertools.groupby(enumerate(scenes(), first_seed), lambda scene: scene[1][0]):
        errors = []
        for seed, (_, kind, width, more) in members:
            z_step, side = more.get("z_step", 1), max(80, 16 * width)
            shape = (5 * side // 8 // z_step, side, side) if "volumes" in group else (4 * side,) * 2
            rods = draw(kind, shape, width, seed, **more)
            own = errors_of_dtgv(rods, z_step, more.get("blur"))
            errors.append((*own, error_of_package(rods, width, z_step, more.get("contrast", 1))))
            if show_misses and np.greater(own, (_MAX_TENSOR_ERROR, _MAX_ANGLE_ERROR_DEG, _MAX_SHARE_ERROR)).any():
                print(f"{kind}, {width} wide, {more}: {np.round(errors[-1], 3)}", file=sys.stderr)
        tensor, angle, share, package = np.transpose(errors)
        of_tensors = (f"{each.mean():.3f}, {each.max():.3f}" for each in (tensor, package))
        yield [group, len(errors), *of_tensors, f"{angle.max():.1f}°", f"{share.max():.2f}"]


def cost(folder: Path) -> Iterator[list[object]]:
    """One thread. The larger volume repeats the smaller one."""
    tile = np.tile(draw("spread", (64, 128, 128), 4, solid=True).image.astype(np.uint16), (1, 2, 2))
    for repeats in ((1, 1, 1), (5, 1, 2)):
        volume, path = np.tile(tile, repeats), folder / "fibres.tif"
        tifffile.imwrite(path, volume, imagej=True, metadata={"axes": "ZYX"})
        own = *DTGV, "direction", path, "--dims", 3, "--csv", folder / "bins.csv", "--overwrite"
        runs = {
            "dtgv, `--max-memory 500MB`": (*own, "--threads", 1, "--jobs", 1, "--max-memory", "500MB"),
            "structure-tensor, one window": (sys.executable, "-c", _PACKAGE, path),
        }
        for name, command in runs.items():
            used = usage_of(*command)
            yield ["×".join(map(str, volume.shape)), name, f"{used.seconds:.1f}", f"{used.peak_bytes / 1e6:.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["accuracy", "cost"])
    parser.add_argument("--seed", type=int, default=2000, help="of the first image")
    parser.add_argument("--misses", action="store_true", help="name each image with a large error")
    arguments = parser.parse_args()
    if arguments.part == "accuracy":
        header = "fibres", "images", "dtgv: mean, worst", "structure-tensor: mean, worst", "worst angle", "worst share"
        print_table(header, accuracy(arguments.seed, arguments.misses))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            print_table(("voxels", "program", "seconds", "peak MB"), list(cost(Path(scratch))))
