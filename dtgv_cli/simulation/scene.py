"""A clean image of any number of planes, and its exposure."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from dtgv_cli.errors import InputError
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.psf_file import load_psf, specs_by_channel
from dtgv_cli.settings import Settings
from dtgv_cli.simulation.camera import expose


@dataclass(frozen=True)
class Exposure:
    """`counts` and `truth` hold the planes in the order of `series.indices()`."""

    series: Series
    counts: np.ndarray
    truth: np.ndarray
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Scene:
    series: Series
    planes: np.ndarray

    @classmethod
    def of(cls, path: Path, plane: np.ndarray) -> Self:
        return cls(Series.of_plane(path, plane), plane[None])

    @classmethod
    def read(cls, path: Path) -> Self:
        with open_image(path) as image:
            if len(image.series) > 1:
                raise InputError(f"{path}: holds {len(image.series)} images; save the one to blur as a file of its own")
            series = image.series[0]
            planes = np.array([series.read_plane(index) for index in series.indices()], np.float64)
        if not np.isfinite(planes).all():
            raise InputError(f"{path}: has NaN or infinite pixels; replace them, since a truth has no gaps")
        # Display ranges and palettes belong to the clean values, not to counts.
        return cls(replace(series, look=replace(series.look, imagej={}, palette=None)), planes)

    def expose(self, settings: Settings, photons: float, seed: int) -> Exposure:
        """Counts with a mean of `photons` over all the planes, whose ratios are kept. Alpha is copied."""
        series = self.series
        if size := settings.pixel_size_um:
            series = replace(series, pixel_size_um=(size, size))
        try:
            psfs = [
                load_psf(spec, pixel_size_um=series.pixel_size_um, raw=settings.raw_psf, image_shape=series.plane_shape)
                for spec in specs_by_channel(settings.psf, series.channel_count)
            ]
        except InputError as error:
            raise InputError(f"{series.path}: {error}") from error
        warnings = [note for psf in psfs for note in psf.notes]
        lit = {n: index for n, index in enumerate(series.indices()) if not series.is_alpha(index)}
        if (lowest := min(0.0, *(self.planes[n].min() for n in lit))) < 0:
            warnings.append(f"{series.path}: light cannot be negative, so {-lowest:.4g} was added to every pixel")
        mean = np.mean([self.planes[n].mean() for n in lit]) - lowest
        if not mean > 0:
            raise InputError(f"{series.path}: is black all over; give an image with some light in it")
        counts, truth = self.planes.copy(), self.planes.astype(np.float32)
        for n, index in lit.items():
            plane, kernel = self.planes[n] - lowest, psfs[series.channel_of(index)].kernel
            share = plane.mean() / mean
            counts[n], truth[n] = expose(plane, kernel, share * photons, seed + n, settings.boundary == "periodic")
        stored_type = np.uint16 if counts.max() < np.iinfo(np.uint16).max else np.float32
        return Exposure(series, counts.astype(stored_type), truth, tuple(dict.fromkeys(warnings)))
