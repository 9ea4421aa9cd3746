"""A clean image of any number of planes, read or drawn, and its exposure."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.psf_file import load_psf, psf_dims, specs_by_channel
from dtgv_cli.psf.result import Psf
from dtgv_cli.settings import Settings
from dtgv_cli.simulation.camera import expose
from dtgv_cli.simulation.phantom import fibre_phantom

# A drawn volume has this pixel size if only its z step is given.
_USUAL_PIXEL_UM = 0.1
_MAX_Z_RATIO = 50


@dataclass(frozen=True)
class Exposure:
    counts: Series
    truth: Series
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Scene:
    series: Series
    planes: np.ndarray
    """The planes in the order of `series.indices()`."""
    has_margins: bool = False
    """Whether `planes` go on past all six sides of the series, as far as the PSF reaches."""

    @classmethod
    def drawn(cls, path: Path, settings: Settings, shape: tuple[int, ...], **phantom: Any) -> Self:
        """`phantom` are the arguments of `fibre_phantom`."""
        if len(shape) == 2:
            plane = fibre_phantom(shape, **phantom)
            return cls(Series.of_plane(path, plane), plane[None])
        size = settings.pixel_size_um or (_USUAL_PIXEL_UM if settings.z_step else None)
        step = settings.z_step_um or size
        z_ratio = step / size if size and step else 1.0
        if not 1 / _MAX_Z_RATIO <= z_ratio <= _MAX_Z_RATIO:
            raise SettingError(f"z_step: {step:g} µm is far from the pixel size of {size:g} µm; check both units")
        calibration = {"pixel_size_um": (size, size) if size else None, "z_step_um": step}
        series = Series.of_array(np.broadcast_to(np.float32(0), shape), "ZYX", path, **calibration)
        # A mirrored scene would shine in with fibres of the opposite elevation, so the real ones are drawn.
        has_margins = settings.boundary == "open" and _depth_axis(series, settings) is not None
        if has_margins:
            shape = tuple(np.add(shape, _psfs(series, settings)[0].kernel.shape) - 1)
        return cls(series, fibre_phantom(shape, z_ratio=z_ratio, **phantom), has_margins)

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
        if settings.z_step and series.plane_count > 1:
            series = replace(series, z_step_um=settings.z_step_um)
        depth_axis, psfs, indices = _depth_axis(series, settings), _psfs(series, settings), series.indices()
        warnings = [note for psf in psfs for note in psf.notes]
        if (
            not depth_axis
            and settings.dims == "auto"
            and series.plane_count > series.channel_count
            and _is_3d(series, settings)
        ):
            warnings.append(f"{series.path}: has no Z axis, so each plane was blurred alone; --dims 3 takes a volume")
        frames: dict[tuple[int, ...], list[int]] = {}
        for n, index in enumerate(indices):
            if not series.is_alpha(index):
                frames.setdefault(tuple(place for axis, place in index.items() if axis != depth_axis), []).append(n)
        lit = sorted(n for frame in frames.values() for n in frame)
        if (lowest := min(0.0, *(self.planes[n].min() for n in lit))) < 0:
            warnings.append(f"{series.path}: light cannot be negative, so {-lowest:.4g} was added to every pixel")
        mean = np.mean([self.planes[n].mean() for n in lit]) - lowest
        if not mean > 0:
            raise InputError(f"{series.path}: is black all over; give an image with some light in it")
        if self.has_margins:
            counts, truth = expose(self.planes, psfs[0].kernel, photons, seed, has_margins=True)
        else:
            counts, truth = self.planes.astype(np.float64), self.planes.astype(np.float32)
            for frame in frames.values():
                n, where = frame[0], frame if depth_axis else frame[0]
                scene, kernel = self.planes[where] - lowest, psfs[series.channel_of(indices[n])].kernel
                share, periodic = scene.mean() / mean, settings.boundary == "periodic"
                counts[where], truth[where] = expose(scene, kernel, share * photons, seed + n, periodic)
        stored_type = np.uint16 if counts.max() < np.iinfo(np.uint16).max else np.float32
        noisy = _filled(series, counts.astype(stored_type))
        return Exposure(noisy, _filled(series, truth), tuple(dict.fromkeys(warnings)))


def _is_3d(series: Series, settings: Settings) -> bool:
    return any(psf_dims(spec, series.channel_count) == 3 for spec in settings.psf)


def _depth_axis(series: Series, settings: Settings) -> str | None:
    """The axis along which the PSF blurs too, if any."""
    if settings.dims == 3:
        unnamed = [axis for axis, size in series.sizes.items() if axis[0] in "IQ" and size > 1]
        if "Z" in series.sizes or len(unnamed) == 1:
            return "Z" if "Z" in series.sizes else unnamed[0]
        raise InputError(f"{series.path}: has the axes {series.axes}, and no Z among them; leave out --dims 3")
    return "Z" if settings.dims == "auto" and series.sizes.get("Z", 1) > 1 and _is_3d(series, settings) else None


def _psfs(series: Series, settings: Settings) -> list[Psf]:
    depth_axis, psfs = _depth_axis(series, settings), []
    shape = (series.sizes[depth_axis], *series.plane_shape) if depth_axis else series.plane_shape
    names = series.channel_names if len(series.channel_names) == series.channel_count else ("",) * series.channel_count
    try:
        for channel, spec in enumerate(specs_by_channel(settings.psf, series.channel_count)):
            psf = load_psf(
                spec,
                dims=len(shape),
                pixel_size_um=series.pixel_size_um,
                z_step_um=series.z_step_um,
                # A deconvolved image is a good truth, and its optics are those to blur it with.
                optics=replace(series.optics[channel], processing="") if channel < len(series.optics) else None,
                raw=settings.raw_psf,
                image_shape=shape,
                channel=channel,
                channel_names=names,
            )
            if psf.source == "estimated":
                raise InputError("has no optics for --psf auto, and no blur to measure; give one such as gauss:2")
            psfs.append(psf)
    except InputError as error:
        raise InputError(f"{series.path}: {error}") from error
    return psfs


def _filled(series: Series, planes: np.ndarray) -> Series:
    by_position = planes.reshape(*series.sizes.values(), *series.plane_shape)
    return replace(series, dtype=planes.dtype, read_at=by_position.__getitem__, read_region=None)
