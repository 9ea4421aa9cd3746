"""One series made ready for the solver: its channels with their PSFs, and its planes without the banner."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dtgv_cli.batch.recipe import Recipe
from dtgv_cli.batch.task import Demand
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.images.reader import ImageFile, open_image
from dtgv_cli.io.images.series import Index, Series
from dtgv_cli.io.psf_file import PixelSize, Psf, check_psf, load_psf, specs_by_channel
from dtgv_cli.restoration.memory import START_UP_BYTES, least_bytes, untiled_bytes

_RESULT_BYTES = 4


@dataclass(frozen=True)
class Channel:
    number: int
    name: str
    psf: Psf
    indices: list[Index]

    @property
    def middle(self) -> Index:
        return self.indices[len(self.indices) // 2]


@dataclass(frozen=True)
class Source:
    series: Series
    recipe: Recipe
    channels: list[Channel]
    truth: Series | None

    @property
    def shape(self) -> tuple[int, int]:
        return _scene_shape(self.series)

    @property
    def result_dtype(self) -> np.dtype:
        return self.series.dtype if self.recipe.settings.dtype == "same" else np.dtype(np.float32)

    def read_scene(self, index: Index) -> np.ndarray:
        return self.series.read_plane(index)[: self.shape[0]]

    def read_truth(self, index: Index) -> np.ndarray | None:
        if self.truth is None:
            return None
        # Axes go by their order, since a truth is often saved without their names.
        positions = (index[axis] for axis, size in self.series.sizes.items() if size > 1)
        own = {axis: next(positions) if size > 1 else 0 for axis, size in self.truth.sizes.items()}
        return self.truth.read_plane(own)[: self.shape[0]]


def check_recipe(recipe: Recipe) -> None:
    """Raise a SettingError for a PSF or a reference that would fail every input."""
    for spec in recipe.settings.psf:
        check_psf(spec, recipe.settings.raw_psf)
    if recipe.reference:
        try:
            with open_image(recipe.reference):
                pass
        except InputError as error:
            raise SettingError(f"reference {error}") from None


@contextmanager
def open_source(image: ImageFile, number: int, recipe: Recipe) -> Iterator[Source]:
    series = image.series[number]
    channels = _channels(series, recipe)
    if recipe.reference is None:
        yield Source(series, recipe, channels, None)
        return
    with open_image(recipe.reference) as reference:
        if len(reference.series) not in (1, len(image.series)):
            raise InputError(
                f"it has {len(image.series)} series, and the reference {recipe.reference} has "
                f"{len(reference.series)}; give a reference with as many, or with one"
            )
        truth = reference.series[number if len(reference.series) > 1 else 0]
        if truth.plane_shape != series.plane_shape or _stacking(truth) not in ([], _stacking(series)):
            raise InputError(
                f"its shape is {series.shape}, and that of the reference {recipe.reference} is {truth.shape}; "
                "give a reference of the same shape, or one plane of it"
            )
        yield Source(series, recipe, channels, truth)


def estimate(source: Source) -> tuple[int, Demand]:
    """The pixels to restore, and the memory that this takes."""
    series, settings = source.series, source.recipe.settings
    plane_pixels = series.plane_shape[0] * series.plane_shape[1]
    samples, stored, written = series.sizes.get("S", 1), series.dtype.itemsize, source.result_dtype.itemsize
    per_pixel = max(stored - _RESULT_BYTES, 0)
    if series.plane_count > 1:
        # The reader keeps a page, and the writer holds the last one while it gathers the next.
        per_pixel += samples * (stored + written) + (samples - 1) * written
    if source.truth is not None:
        per_pixel += source.truth.dtype.itemsize * (1 + source.truth.sizes.get("S", 1))
    outside = START_UP_BYTES + plane_pixels * per_pixel
    kernels = [channel.psf.kernel.shape for channel in source.channels]
    untiled, least = (max(f(source.shape, k, settings) for k in kernels) for f in (untiled_bytes, least_bytes))
    return plane_pixels * series.plane_count, Demand(outside + untiled, outside + min(least, untiled), outside)


def _stacking(series: Series) -> list[int]:
    return [size for size in series.sizes.values() if size > 1]


def _scene_shape(series: Series) -> tuple[int, int]:
    return series.plane_shape[0] - series.banner_rows, series.plane_shape[1]


def _channels(series: Series, recipe: Recipe) -> list[Channel]:
    settings, count = recipe.settings, series.channel_count
    specs = specs_by_channel(settings.psf, count)
    indices: list[list[Index]] = [[] for _ in range(count)]
    for index in series.indices():
        if not series.is_alpha(index):
            indices[series.channel_of(index)].append(index)
    pixel_size = (settings.pixel_size_um,) * 2 if settings.pixel_size_um else series.pixel_size_um
    names = series.channel_names if len(series.channel_names) == count else ("",) * count
    channels = []
    for number, spec in enumerate(specs):
        digest = recipe.psf_sha256[number % len(recipe.psf_sha256)]
        psf = _load_once(spec, digest, pixel_size, settings.raw_psf, _scene_shape(series))
        channels.append(Channel(number, names[number], psf, indices[number]))
    return channels


@lru_cache(maxsize=16)
def _load_once(spec: str, digest: str | None, pixel_size: PixelSize | None, raw: bool, shape: tuple[int, int]) -> Psf:
    """Files of one folder mostly share a kernel. `digest` keeps a long-lived worker from using an outdated one."""
    return load_psf(spec, pixel_size_um=pixel_size, raw=raw, image_shape=shape)
