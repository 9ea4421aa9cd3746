"""The Python interface: arrays in, results out."""

import dataclasses
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dtgv_cli.direction.overall import Direction, global_direction
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.config import load_config
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.restoration.observation import observe
from dtgv_cli.restoration.plane import restore_plane
from dtgv_cli.restoration.result import Result
from dtgv_cli.restoration.search import choose_model
from dtgv_cli.settings import Settings, from_values, parse_values


def restore(
    image: ArrayLike,
    psf: str | os.PathLike[str] | ArrayLike | None = None,
    *,
    config: str | os.PathLike[str] | None = None,
    reference: ArrayLike | None = None,
    threads: int = 1,
    **settings: Any,
) -> Result:
    """Deblur and denoise one 2-D image of photon counts.

    `psf` is what `--psf` takes, or the kernel as an array. `settings` are the command's options that decide the
    result, with `lam` for lambda: `restore(image, "gauss:2", lam=8, direction="local", max_iter=100)`. They override
    `config`, a YAML file or a shipped name. A ground truth as `reference` fills `Result.metrics`.

    Nothing is printed: see `Result.warnings` and `Result.converged`. Bad arguments raise a ValueError.
    """
    plane, truth = _as_plane(image, "image"), None if reference is None else _as_plane(reference, "reference")
    if truth is not None and truth.shape != plane.shape:
        raise InputError(f"reference: its shape is {truth.shape} and the image's {plane.shape}; they must be equal")
    chosen = _settings(config, settings)
    threads = parse_values({"threads": threads})["threads"]
    if psf is None and len(chosen.psf) != 1:
        raise SettingError("psf: one is needed, here or in the config; give one such as 'gauss:2', or 'none'")
    spec = chosen.psf[0] if psf is None else os.fspath(psf) if isinstance(psf, str | os.PathLike) else np.asarray(psf)
    size = chosen.pixel_size_um
    blur = load_psf(spec, pixel_size_um=(size, size) if size else None, raw=chosen.raw_psf, image_shape=plane.shape)
    choice = choose_model(lambda _: plane, 1, blur.kernel, chosen, threads=threads)
    result = restore_plane(plane, blur.kernel, chosen, choice, threads=threads, reference=truth)
    return dataclasses.replace(result, warnings=(*blur.notes, *choice.warnings, *result.warnings))


def estimate_direction(image: ArrayLike, method: str = "global") -> Direction:
    """The main direction of a 2-D image: `global` to a fraction of a degree, or `hough` as in the paper."""
    if method not in ("global", "hough"):
        raise SettingError(f"method: {method!r} is not known; use global or hough")
    b = without_bad_pixels(_as_plane(image, "image"))
    direction = global_direction(b)
    if method == "hough":
        from dtgv_cli.direction.hough import hough_analysis

        return Direction(hough_analysis(b).theta_deg, direction.coherence)
    return direction


def without_bad_pixels(plane: np.ndarray) -> np.ndarray:
    """The plane as the estimators see it: scaled, with NaN and hot pixels filled in."""
    return observe(plane, np.ones((1, 1)), 0.0, np.dtype(np.float32)).b


def _settings(config: str | os.PathLike[str] | None, given: dict[str, Any]) -> Settings:
    allowed = {field.name for field in dataclasses.fields(Settings)} | {"lambda"}
    values = parse_values({"lambda" if name == "lam" else name: value for name, value in given.items()})
    if misplaced := sorted(values.keys() - (allowed - {"dtype"})):
        raise SettingError(f"{misplaced[0]}: only the command takes it; leave it out")
    return from_values(({} if config is None else load_config(os.fspath(config)).values) | values)[0]


def _as_plane(image: ArrayLike, name: str) -> np.ndarray:
    plane = np.asarray(image)
    if plane.ndim != 2 or not plane.size or plane.dtype.kind not in "buif":
        raise InputError(
            f"{name}: an array of shape {plane.shape} and type {plane.dtype} came; give one 2-D plane of real numbers"
        )
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        return np.where(np.ma.getmaskarray(image), np.nan, plane)
    return plane.astype(np.uint8) if plane.dtype.kind == "b" else plane
