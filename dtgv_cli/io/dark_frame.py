"""Reads the dark frames of `--background`, and averages their exposures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dtgv_cli.errors import InputError
from dtgv_cli.io.channels import channels_by_name
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Index, Series

# Each pixel's median and scatter come from at most this many exposures, which are held in memory together.
_MAX_REFERENCE_EXPOSURES = 7
# A value is rejected if it lies this many standard deviations from its pixel's median.
_CLIPPING_SIGMAS = 10
# A normal variable's standard deviation is this multiple of its median absolute deviation.
_SIGMAS_PER_MAD = 1.48


def read_dark_planes(path: Path, channel_names: Sequence[str] = ()) -> list[np.ndarray]:
    """One plane for each channel. They are in the order of the image's `channel_names`, if the file has those too."""
    with open_image(path) as image:
        if len(image.series) > 1:
            raise InputError(f"{path}: holds {len(image.series)} images; give a dark frame that holds one")
        series = image.series[0]
        own_names = series.channel_names if len(series.channel_names) == series.channel_count else ()
        try:
            order = channels_by_name(own_names, channel_names)
        except InputError as error:
            raise InputError(f"the dark frame {path}: {error}") from None
        return dark_planes(series, order)


def dark_planes(series: Series, channels: Sequence[int] | None = None) -> list[np.ndarray]:
    """The offset of each pixel, for these channels or else for all."""
    indices = [index for index in series.indices() if not series.is_alpha(index)]
    return [
        _clipped_mean(series, [index for index in indices if series.channel_of(index) == channel])
        for channel in channels or range(series.channel_count)
    ]


def _clipped_mean(series: Series, exposures: Sequence[Index]) -> np.ndarray:
    """The sigma-clipped mean, which leaves out cosmic rays. A hot pixel is hot in every exposure, and stays."""
    median, tolerance = _median_and_tolerance(series, exposures)
    total, count = np.zeros(series.plane_shape), np.zeros(series.plane_shape, np.int32)
    for index in exposures:
        plane = _read_finite(series, index)
        is_usual = np.abs(plane - median) <= tolerance
        total += plane * is_usual
        count += is_usual
    return (total / count).astype(np.float32)


def _median_and_tolerance(series: Series, exposures: Sequence[Index]) -> tuple[np.ndarray, np.ndarray]:
    """Of two middle values the median is the lower, since a cosmic ray only adds charge."""
    spread_out = exposures[:: -(-len(exposures) // _MAX_REFERENCE_EXPOSURES)]
    values, middle = np.empty((len(spread_out), *series.plane_shape), np.float32), (len(spread_out) - 1) // 2
    for plane, index in zip(values, spread_out, strict=True):
        plane[:] = _read_finite(series, index)
    values.sort(axis=0)
    median = values[middle].copy()
    deviations = np.abs(np.subtract(values, median, out=values), out=values)
    deviations.sort(axis=0)
    # A few exposures underrate the noise of many pixels, so none counts as quieter than the camera as a whole. About
    # three quarters of the deviations lie within one σ, and whole counts cannot show a σ below 1.
    camera_sigma = max(float(np.quantile(deviations[:, ::3, ::3], 0.75)), float(series.dtype.kind != "f"))
    return median, _CLIPPING_SIGMAS * np.maximum(_SIGMAS_PER_MAD * deviations[middle], camera_sigma)


def _read_finite(series: Series, index: Index) -> np.ndarray:
    plane = series.read_plane(index).astype(np.float32)
    if not np.isfinite(plane).all():
        raise InputError(f"{series.path}: has NaN or infinite pixels; give a dark frame with an offset for each pixel")
    return plane
