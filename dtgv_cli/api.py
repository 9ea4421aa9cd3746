"""The Python interface: arrays or files in, results out."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dtgv_cli.common.notices import Notice
from dtgv_cli.direction.overall import Direction
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.bead_field import BeadField, read_bead_field
from dtgv_cli.io.config import load_config
from dtgv_cli.io.dark_frame import dark_planes, read_dark_planes
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.masks import without_colours
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.io.same_as import combine
from dtgv_cli.orientation.blocks import OneThread
from dtgv_cli.orientation.measure import measure
from dtgv_cli.orientation.options import make_frame, parse_window
from dtgv_cli.orientation.result import Orientation
from dtgv_cli.restoration.core import Room
from dtgv_cli.restoration.memory_plan import START_UP_BYTES
from dtgv_cli.restoration.result import Result
from dtgv_cli.settings import SETTING_KEYS, RunOptions, Settings, parse_values
from dtgv_cli.solver.devices import backend_for, check_device, gpu_bytes, is_gpu
from dtgv_cli.stacks.arguments import GivenImage, as_array
from dtgv_cli.stacks.findings import Findings
from dtgv_cli.stacks.in_memory import InMemory
from dtgv_cli.stacks.keywords import naming_keywords, with_keywords
from dtgv_cli.stacks.preparation import Readers, prepare

PathLike = str | os.PathLike[str]
Length = float | str
"""Micrometres, or a text with its unit."""
PerChannel = float | str | Sequence[float | str]
_SETTINGS = SETTING_KEYS - {"dtype", "sequence"}


def restore(
    image: ArrayLike | PathLike,
    psf: PathLike | ArrayLike | Sequence[PathLike | np.ndarray] | None = None,
    *,
    axes: str | None = None,
    series: int | None = None,
    pixel_size: Length | None = None,
    z_step: Length | None = None,
    dims: Literal["auto", 2, 3] | None = None,
    aberration: Literal["auto", "spherical", "none"] | None = None,
    raw_psf: bool | None = None,
    align: Literal["auto", "none"] | None = None,
    skew: float | str | tuple[float, str] | None = None,
    rotate: bool | None = None,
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
    crop: str | Mapping[str, int | slice | tuple[int | None, int | None]] | None = None,
    chromatic_shift: PathLike | None = None,
    config: PathLike | Mapping[str, object] | None = None,
    reference: ArrayLike | PathLike | None = None,
    threads: int | None = None,
    uncertainty: bool | None = None,
    device: str | None = None,
    max_memory: int | str | None = None,
    progress: Callable[[float], None] | None = None,
    **other_spellings: object,
) -> Result:
    """Deblur and denoise an image or a stack of photon counts, as `dtgv restore` does.

    `image` is a file, an xarray DataArray or an array. A file gives its axes, its voxel and its optics, and `series`
    picks one of its images. A DataArray gives its dimensions and its coordinates. The `axes` of an array, such as
    "TZCYX", are "YX" or "ZYX" unless they are given. A length is a number of micrometres, or a text such as "65nm".

    `psf` is what `--psf` takes, a kernel as an array, or a list with one of those for each channel. A file may hold one
    for each channel too.

    `background` may be a dark frame, as a file or an array.

    The keywords from `pixel_size` to `chromatic_shift` are the command's options, with `lam` for lambda, and None for
    the default. They override `config`: a YAML file, a shipped name or a dict. A ground truth as `reference` fills
    `Result.metrics`. One thread is used unless `threads` says otherwise, and `device` is what `--device` takes.
    `uncertainty` fills `Result.error` and `Result.resolution`. With `max_memory`, a solve that needs more goes in
    blocks. `progress` is told the fraction done, and may raise to stop the work.

    Nothing is printed: see `Result.warnings` and `Result.converged`. A bad argument raises a ValueError that names it.
    """
    arguments = {key: value for key, value in locals().items() if key not in ("other_spellings", "progress")}
    if progress is not None and not callable(progress):
        raise SettingError(f"progress: a {type(progress).__name__} came; give a function that takes the fraction done")
    with opened(**arguments, **other_spellings) as run:
        return run.restore(progress=progress)


@dataclass(frozen=True)
class Opened:
    """An image with its settings. It keeps what it has chosen, so that another strength costs only a solve."""

    image: GivenImage
    work: InMemory
    uncertainty: bool

    def findings(self, tick: Callable[[], None] = lambda: None) -> Findings:
        with naming_keywords():
            found = self.work.findings(tick)
        return Findings(found.facts, _for_python(found.warnings), _for_python(found.psf_notes))

    def restore(self, strength: float | None = None, progress: Callable[[float], None] | None = None) -> Result:
        with naming_keywords():
            result = self.work.restore(strength, self.uncertainty, progress)
        return self.image.arranged(_as_returned(result), self.work.prepared)


@contextmanager
def opened(image: Any, psf: Any = None, **keywords: Any) -> Iterator[Opened]:
    """The first half of `restore`, with its arguments. The napari plug-in checks and previews through it."""
    axes, series, config, reference = (keywords.pop(key, None) for key in ("axes", "series", "config", "reference"))
    of_run = {key: keywords.pop(key, None) for key in ("threads", "uncertainty", "device", "max_memory")}
    with ExitStack() as files:
        with naming_keywords():
            # A PSF that is given here takes the place of an earlier run's.
            given = {"lambda": keywords.pop("lam", None), "psf": None if psf is None else "none"} | keywords
            given["direction"] = _as_setting(given.get("direction"))
            given["background"], dark_arrays = _with_names_for_arrays(given.get("background"))
            settings, options = _settings_and_options(config, given)
            options = replace(options, threads=None, max_memory=None)
            options = replace(options, **parse_values(of_run))
            check_device(options.device, settings.precision)
            given_image = GivenImage.of(image, axes, series, files)
            truth = None if reference is None else given_image.truth(reference, files)
            readers = Readers(load_psf, partial(_dark_planes, dark_arrays), _beads)
            prepared = prepare(given_image.series, settings, readers, truth, _as_specs(psf, settings))
            backend = backend_for(options.device, options.threads or 1)
            memory = options.max_memory and max(options.max_memory - START_UP_BYTES, 0)
            room = Room(memory, options.device, gpu_bytes(backend.name) if is_gpu(options.device) else None)
        yield Opened(given_image, InMemory(prepared, backend, room), options.uncertainty)


def estimate_direction(
    image: ArrayLike,
    method: str = "global",
    *,
    pixel_size: Length | None = None,
    z_step: Length | None = None,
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
    pixels, settings = as_array(image, "image"), _settings(None, {"pixel_size": pixel_size, "z_step": z_step})
    if pixels.ndim > (2 if method == "hough" else 3):
        raise InputError(f"image: it has {pixels.ndim} axes; give a plane, or a volume with the method global")
    if pixels.ndim == 3 and (pixel_size is None) != (z_step is None):
        raise SettingError("z_step, pixel_size: only one of them came; give both, or neither for cubic voxels")
    size, step = (settings.pixel_size_um,) * 2 if settings.pixel_size_um else None, settings.z_step_um
    with naming_keywords():
        load = None
        if psf is not None:
            spec = os.fspath(psf) if isinstance(psf, str | os.PathLike) else as_array(psf, "psf")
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
    if (array := as_array(mask, "mask")).shape not in (shape, shape[-2:]):
        raise InputError(f"mask: its shape is {array.shape} and the image's {shape}; give the same, or one plane")
    return array


class _Fixed(str):
    """The word "fixed", which remembers its angles, so that a result's direction can be passed back."""

    found: Direction

    @classmethod
    def at(cls, found: Direction) -> Self:
        word = cls("fixed")
        word.found = found
        return word


def _for_python(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    return tuple(replace(notice, text=with_keywords(notice.text)) for notice in notices)


def _as_returned(result: Result) -> Result:
    """Its warnings name keywords, and its direction can be passed back. So it is with each of its frames."""
    channels = []
    for channel in result.channels:
        frames = tuple(map(_as_returned, channel.frames))
        notes, doubts = (tuple(map(with_keywords, texts)) for texts in (channel.psf.notes, channel.psf.doubts))
        psf = replace(channel.psf, notes=notes, doubts=doubts)
        channels.append(replace(channel, frames=frames, direction=frames[0].direction, psf=psf))
    warnings = tuple(map(with_keywords, result.warnings))
    return replace(result, direction=_returned_direction(result), warnings=warnings, channels=tuple(channels))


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
    values = parse_values(_with_units(given))
    if misplaced := sorted(values.keys() - _SETTINGS):
        raise SettingError(f"{misplaced[0]}: only the command takes it; leave it out")
    try:
        if isinstance(config, Mapping):
            stored = parse_values(
                _with_units({"lambda" if key == "lam" else str(key): value for key, value in config.items()})
            )
        elif isinstance(config, str | os.PathLike):
            stored = load_config(os.fspath(config)).values
        elif config is None:
            stored = {}
        else:
            raise SettingError(f"a {type(config).__name__} came; give a file, a shipped name or a dict")
    except SettingError as error:
        raise SettingError(f"config: {error}") from None
    return combine(stored, values)


def _with_units(values: Mapping[str, object]) -> dict[str, object]:
    """A length that is a number counts micrometres."""
    lengths = (key for key in ("pixel_size", "z_step") if type(values.get(key)) is not bool)
    return dict(values) | {key: f"{values[key]}um" for key in lengths if isinstance(values.get(key), Real)}


def _as_specs(psf: Any, settings: Settings) -> list[str | np.ndarray] | None:
    """None leaves the PSFs to the settings."""
    if psf is None and not settings.psf:
        raise SettingError("psf: one is needed, here or in the config; give one such as 'auto', 'gauss:2' or 'none'")
    if psf is None:
        return None
    # A list of rows of numbers is one kernel.
    is_list = isinstance(psf, list | tuple) and all(
        isinstance(item, str | os.PathLike) or (isinstance(item, np.ndarray) and item.ndim > 1) for item in psf
    )
    return [
        os.fspath(item) if isinstance(item, str | os.PathLike) else as_array(item, "psf")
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


def _beads(name: str) -> BeadField:
    try:
        return read_bead_field(Path(name).expanduser())
    except InputError as error:
        raise SettingError(f"chromatic_shift: {error}") from None


def _dark_planes(arrays: Mapping[str, np.ndarray], name: str, channel_names: tuple[str, ...]) -> list[np.ndarray]:
    if (array := arrays.get(name)) is None:
        return read_dark_planes(Path(name).expanduser(), channel_names)
    if array.ndim > 2:
        raise InputError(
            f"background: an array of shape {array.shape} came; give one plane, such as the mean of many exposures, "
            "or a list with one for each channel"
        )
    return dark_planes(Series.of_array(as_array(array, "background"), "YX", Path("background")))
