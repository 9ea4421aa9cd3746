"""The Python interface: arrays in, results out."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dtgv_cli.common.notices import as_fields
from dtgv_cli.direction.overall import Direction
from dtgv_cli.errors import DtgvError, InputError, SettingError
from dtgv_cli.io.adaptation import adapted
from dtgv_cli.io.config import load_config
from dtgv_cli.io.dark_frame import dark_planes, read_dark_planes
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Index, Series
from dtgv_cli.io.masks import without_colours
from dtgv_cli.io.psf_file import load_psf, psf_dims
from dtgv_cli.io.same_as import combine
from dtgv_cli.orientation.blocks import OneThread
from dtgv_cli.orientation.measure import measure
from dtgv_cli.orientation.options import make_frame, parse_window
from dtgv_cli.orientation.result import Orientation
from dtgv_cli.restoration.core import Restoration, Room
from dtgv_cli.restoration.layout import GivenPsf, Layout
from dtgv_cli.restoration.result import ChannelResult, Result, mean_residual
from dtgv_cli.restoration.uncertainty import error_warnings, resolution_of_frames
from dtgv_cli.settings import OPTIONS, SETTING_KEYS, RunOptions, Settings, parse_values
from dtgv_cli.solver.backends import Backend
from dtgv_cli.solver.devices import backend_for, check_device, gpu_bytes, is_gpu

PathLike = str | os.PathLike[str]
PerChannel = float | str | Sequence[float | str]
_SETTINGS = SETTING_KEYS - {"dtype", "sequence"}
# A flag with the value that a message suggests for it, such as --dims 3.
_FLAG = re.compile(r"--([a-z][a-z0-9-]*)(?: (\d[\w.]*\w|\d|auto|none|backward|centred|hough)\b)?")


def restore(
    image: ArrayLike,
    psf: PathLike | ArrayLike | Sequence[PathLike | np.ndarray] | None = None,
    *,
    axes: str | None = None,
    pixel_size: str | None = None,
    z_step: str | None = None,
    dims: Literal["auto", 2, 3] | None = None,
    aberration: Literal["auto", "none"] | None = None,
    raw_psf: bool | None = None,
    background: PerChannel | PathLike | np.ndarray | Sequence[PathLike | np.ndarray] | None = None,
    gain: PerChannel | None = None,
    no_data: float | str | None = None,
    saturation: float | str | None = None,
    lam: float | str | None = None,
    strength: float | None = None,
    direction: float | tuple[float, float] | str | Direction | None = None,
    anisotropy: float | str | None = None,
    penalty: Literal["auto", "root", "linear"] | None = None,
    preset: Literal["auto", "0.3", "0.4"] | None = None,
    same_as: PathLike | None = None,
    boundary: Literal["open", "periodic"] | None = None,
    alpha0: float | str | None = None,
    alpha1: float | str | None = None,
    stencil: Literal["auto", "centred", "backward"] | None = None,
    rho: float | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    precision: Literal["float32", "float64"] | None = None,
    config: PathLike | Mapping[str, object] | None = None,
    reference: ArrayLike | None = None,
    threads: int | None = None,
    uncertainty: bool | None = None,
    device: str | None = None,
    **other_spellings: object,
) -> Result:
    """Deblur and denoise an image or a stack of photon counts, as `dtgv restore` does.

    `axes` names those of `image`, such as "TZCYX". It is "YX" or "ZYX" unless it is given. `psf` is what `--psf` takes,
    a kernel as an array, or a list with one of those for each channel. A file may hold one for each channel too.

    `background` may be a dark frame, as a file or an array.

    The keywords from `pixel_size` to `precision` are the command's options, with `lam` for lambda, and None for the
    default. They override `config`: a YAML file, a shipped name or a dict. A ground truth as `reference` fills
    `Result.metrics`. One thread is used unless `threads` says otherwise, and `device` is what `--device` takes.
    `uncertainty` fills `Result.error` and `Result.resolution`.

    Nothing is printed: see `Result.warnings` and `Result.converged`. A bad argument raises a ValueError that names it.
    """
    arguments = dict(locals(), direction=_as_setting(direction))
    given = {key: arguments["lam" if key == "lambda" else key] for key in _SETTINGS - {"psf"}}
    with _naming_keywords():
        # A PSF that is given here takes the place of an earlier run's.
        given |= {"psf": "none"} if psf is not None else {}
        given["background"], dark_arrays = _with_names_for_arrays(background)
        settings, options = _settings_and_options(config, given | other_spellings)
        typed = parse_values({"threads": threads, "uncertainty": uncertainty, "device": device})
        device = typed.get("device", options.device)
        check_device(device, settings.precision)
        stack = _as_series(image, axes, "image")
        truth = None if reference is None else _as_truth(reference, stack)
        settings, changes = adapted(settings, stack)
        specs = _as_specs(psf, settings)
        blurs = [
            GivenPsf(psf_dims(spec, stack.channel_count), partial(load_psf, spec, raw=settings.raw_psf))
            for spec in specs
        ]
        dark_frames = {name: _dark_planes(name, dark_arrays.get(name)) for name in settings.dark_frames}
        backend = backend_for(device, typed.get("threads", 1))
        room = Room(None, device, gpu_bytes(backend.name) if is_gpu(device) else None)
        restoration = Restoration(Layout(stack, settings, blurs, truth, dark_frames, changes), room)
        return _restore_stack(restoration, stack, backend, typed.get("uncertainty", options.uncertainty))


def estimate_direction(
    image: ArrayLike,
    method: str = "global",
    *,
    pixel_size: str | None = None,
    z_step: str | None = None,
    mask: PathLike | ArrayLike = "auto",
    psf: PathLike | ArrayLike | None = None,
    window: float | str | None = None,
    profile: Literal["x", "y", "z"] | None = None,
) -> Orientation:
    """The direction of a plane or a volume, and the orientation of its fibres, as `dtgv direction --json` gives them.

    The main direction is `global` to a fraction of a degree, or `hough` as in the paper. Voxels are cubes unless both
    `pixel_size` and `z_step` are given. `mask` is "auto", "none", or a file or an array that is not 0 in the specimen.
    `psf`, `window` and `profile` are the command's options. Nothing is printed: see `warnings` in the result.
    """
    if not isinstance(method, str) or method not in ("global", "hough"):
        raise SettingError(f"method: {method!r} is not known; use global or hough")
    if profile not in (None, "x", "y", "z"):
        raise SettingError(f"profile: {profile!r} is not an axis; use x, y or z")
    pixels, settings = _as_array(image, "image"), _settings(None, {"pixel_size": pixel_size, "z_step": z_step})
    if pixels.ndim > (2 if method == "hough" else 3):
        raise InputError(f"image: it has {pixels.ndim} axes; give a plane, or a volume with the method global")
    if pixels.ndim == 3 and (pixel_size is None) != (z_step is None):
        raise SettingError("z_step, pixel_size: only one of them came; give both, or neither for cubic voxels")
    size, step = (settings.pixel_size_um,) * 2 if settings.pixel_size_um else None, settings.z_step_um
    with _naming_keywords():
        load = None
        if psf is not None:
            spec = os.fspath(psf) if isinstance(psf, str | os.PathLike) else _as_array(psf, "psf")
            load = partial(
                load_psf, spec, dims=pixels.ndim, pixel_size_um=size, z_step_um=step, image_shape=pixels.shape
            )
        frame = make_frame(pixels, size, step, _as_mask(mask, pixels.shape), parse_window(window), load)
        return measure(frame, OneThread(), method, profile).orientation


def _as_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray | Literal["auto", "none"]:
    if mask is None or (isinstance(mask, str) and mask in ("auto", "none")):
        return "none" if mask == "none" else "auto"
    if isinstance(mask, str | os.PathLike):
        with open_image(Path(mask)) as file:
            series = without_colours(file.series[0])
            planes = [series.read_plane(index) for index in series.indices()]
        mask = planes if len(planes) > 1 else planes[0]
    if (array := _as_array(mask, "mask")).shape not in (shape, shape[-2:]):
        raise InputError(f"mask: its shape is {array.shape} and the image's {shape}; give the same, or one plane")
    return array


def _restore_stack(restoration: Restoration, stack: Series, backend: Backend, uncertainty: bool) -> Result:
    layout = restoration.layout

    def frame_of(array: np.ndarray, index: Index) -> np.ndarray:
        own_axes = [stack.axes.index(axis) for axis in (layout.depth_axis or "") + "YX"]
        return np.moveaxis(array, own_axes, range(-len(own_axes), 0))[*index.values()]

    image, whole = np.empty(stack.shape, np.float32), tuple(map(slice, layout.frame_shape))
    error = np.empty_like(image) if uncertainty else None
    aberration = restoration.fit_aberration(backend)
    models = [restoration.choose(channel, backend, aberration=aberration) for channel in layout.channels]
    channels, of_frames, of_errors = [], [], []
    for channel, model in zip(layout.channels, models, strict=True):
        frames, correlations, parameters, camera, resolution = [], [], model.parameters, model.camera, None
        for index in channel.frames:
            joined, pixels = restoration.restore_frame(channel, index, model, backend), frame_of(image, index)
            result, pixels[...] = joined.result, joined.read(whole)
            if error is not None:
                found, own = restoration.error_of_frame(channel, index, model, backend), frame_of(error, index)
                result, own[...] = replace(result, error=own), found.read(whole)
                correlations.append(found.correlation)
            frames.append(replace(result, image=pixels, direction=_returned_direction(result)))
            of_frames.append((index, result.notices))
        if uncertainty:
            resolution = resolution_of_frames(correlations)
            of_errors += [warning.about(layout.heading(channel)) for warning in error_warnings(model)]
        used = parameters.lam, frames[0].direction, parameters.anisotropy, camera.background, camera.gain, model.psf
        figures = model.candidates, tuple(frames), model.penalty, mean_residual(frames), resolution
        channels.append(ChannelResult(channel.name, *used, *figures))
    notes = dict.fromkeys(note for model in models for note in model.psf.notices)
    warnings = (*notes, *layout.all_warnings(models, of_frames), *of_errors)
    return replace(
        channels[0].frames[len(channels[0].frames) // 2],
        image=image,
        error=error,
        resolution=channels[0].resolution,
        converged=all(frame.converged for channel in channels for frame in channel.frames),
        channels=tuple(channels),
        **as_fields(warnings),
    )


class _Fixed(str):
    """The word "fixed", which remembers its angles, so that a result's direction can be passed back."""

    found: Direction

    @classmethod
    def at(cls, found: Direction) -> Self:
        word = cls("fixed")
        word.found = found
        return word


def _returned_direction(result: Result) -> str:
    if result.direction != "fixed" or result.theta_deg is None:
        return result.direction
    return _Fixed.at(Direction(result.theta_deg, result.coherence, result.elevation_deg))


def _as_setting(direction: object) -> object:
    if isinstance(direction, _Fixed):
        direction = direction.found
    if isinstance(direction, Direction):
        return (
            direction.theta_deg if direction.elevation_deg is None else (direction.theta_deg, direction.elevation_deg)
        )
    if isinstance(direction, str) and direction == "fixed":
        raise SettingError("direction: 'fixed' says that an angle was given; give that angle, the result's theta_deg")
    return direction


def _settings(config: object, given: Mapping[str, object]) -> Settings:
    return _settings_and_options(config, given)[0]


def _settings_and_options(config: object, given: Mapping[str, object]) -> tuple[Settings, RunOptions]:
    values = parse_values(given)
    if misplaced := sorted(values.keys() - _SETTINGS):
        raise SettingError(f"{misplaced[0]}: only the command takes it; leave it out")
    try:
        if isinstance(config, Mapping):
            stored = parse_values({"lambda" if key == "lam" else str(key): value for key, value in config.items()})
        elif isinstance(config, str | os.PathLike):
            stored = load_config(os.fspath(config)).values
        elif config is None:
            stored = {}
        else:
            raise SettingError(f"a {type(config).__name__} came; give a file, a shipped name or a dict")
    except SettingError as error:
        raise SettingError(f"config: {error}") from None
    return combine(stored, values)


def _as_specs(psf: Any, settings: Settings) -> list[str | np.ndarray]:
    if psf is None and not settings.psf:
        raise SettingError("psf: one is needed, here or in the config; give one such as 'auto', 'gauss:2' or 'none'")
    psf = settings.psf if psf is None else psf
    # A list of rows of numbers is one kernel.
    is_list = isinstance(psf, list | tuple) and all(
        isinstance(item, str | os.PathLike) or (isinstance(item, np.ndarray) and item.ndim > 1) for item in psf
    )
    return [
        os.fspath(item) if isinstance(item, str | os.PathLike) else _as_array(item, "psf")
        for item in (psf if is_list and psf else [psf])
    ]


def _with_names_for_arrays(background: object) -> tuple[object, dict[str, np.ndarray]]:
    """A setting holds a dark frame by its name."""
    given = list(background) if isinstance(background, list | tuple) else [background]
    arrays = {}
    for number, item in enumerate(given):
        if isinstance(item, np.ndarray) and item.ndim > 1:
            given[number] = name = f"background[{number}].array"
            arrays[name] = item
    return given if arrays else background, arrays


def _dark_planes(name: str, array: np.ndarray | None) -> list[np.ndarray]:
    if array is None:
        return read_dark_planes(Path(name).expanduser())
    if array.ndim > 2:
        raise InputError(
            f"background: an array of shape {array.shape} came; give one plane, such as the mean of many exposures, "
            "or a list with one for each channel"
        )
    return dark_planes(Series.of_array(_as_array(array, "background"), "YX", Path("background")))


def _as_series(image: ArrayLike, axes: object, name: str) -> Series:
    pixels = _as_array(image, name)
    if axes is None and pixels.ndim > 3:
        raise SettingError(f"axes: {name} has {pixels.ndim}, so they need names; give them as in axes='TZCYX'")
    letters = "ZYX"[-pixels.ndim :] if axes is None else axes.upper() if isinstance(axes, str) else ""
    if len(letters) != pixels.ndim or len(set(letters)) < len(letters) or not re.fullmatch("[A-Z]*YX[A-Z]*", letters):
        raise SettingError(
            f"axes: {axes!r} does not suit the shape {pixels.shape}; give one letter for each axis, such as 'TZCYX', "
            "with Y just before X"
        )
    if unknown := set(letters) - set("TZCYXSQIPMRAEHL"):
        raise SettingError(f"axes: {min(unknown)!r} is not known; use T, Z, C, Y and X, S for colours, or Q for others")
    return Series.of_array(pixels, letters)


def _as_truth(reference: ArrayLike, stack: Series) -> Series:
    truth = _as_array(reference, "reference")
    if truth.shape != stack.shape:
        raise InputError(f"reference: its shape is {truth.shape} and the image's {stack.shape}; they must be equal")
    return Series.of_array(truth, stack.axes)


def _as_array(image: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(image)
    except (TypeError, ValueError):
        raise InputError(f"{name}: it is not an array; give real numbers in rows of equal length") from None
    if array.ndim < 2 or not array.size or array.dtype.kind not in "buif":
        raise InputError(
            f"{name}: an array of shape {array.shape} and type {array.dtype} came; give planes of real numbers"
        )
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        return np.where(np.ma.getmaskarray(image), np.nan, array)
    return array.astype(np.uint8) if array.dtype.kind == "b" else array


@contextmanager
def _naming_keywords() -> Iterator[None]:
    try:
        yield
    except DtgvError as error:
        message = re.sub("^lambda:", "lam (lambda):", _with_keywords(str(error)))
        raise type(error)(message) from error.__cause__


def _with_keywords(message: str) -> str:
    """The core words its advice for the command."""

    def keyword(match: re.Match[str]) -> str:
        key, value = match[1].replace("-", "_"), match[2]
        if key not in OPTIONS:
            return match[0]
        name = OPTIONS[key].attribute
        return name if value is None else f"{name}={value if re.fullmatch(r'[0-9.]+', value) else repr(value)}"

    return _FLAG.sub(keyword, message)
