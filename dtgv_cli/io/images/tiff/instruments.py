"""What instruments put into TIFF tags of their own: FEI and Zeiss SEMs, MetaMorph's STK and Zeiss's LSM."""

from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import TiffFile

from dtgv_cli.io.images.metadata import microns, pixel_size, seconds
from dtgv_cli.io.images.series import Series

# Zeiss's older "Pixel Size" is that of an image this wide, whatever the real width.
_ZEISS_REFERENCE_WIDTH = 1024


def with_instrument_metadata(series: Series, tiff: TiffFile) -> Series:
    if tiff.is_fei:
        return _fei(series, tiff.fei_metadata or {})
    if tiff.is_sem:
        return _zeiss_sem(series, tiff.sem_metadata or {})
    if tiff.is_stk:
        return _stk(series, tiff.stk_metadata or {})
    if tiff.is_lsm:
        return _lsm(series, tiff.lsm_metadata or {})
    return series


def _fei(series: Series, metadata: dict[str, Any]) -> Series:
    """The banner is added below the scan, whose size the metadata give."""
    scan, image = metadata.get("Scan", {}), metadata.get("Image", {})
    height, width = series.plane_shape
    if image.get("ResolutionX", width) == width and "ResolutionY" in image:
        rows = height - int(image["ResolutionY"])
    else:
        rows = int(metadata.get("PrivateFei", {}).get("DatabarHeight") or 0)
    size = pixel_size(microns(scan.get("PixelHeight"), "m"), microns(scan.get("PixelWidth"), "m"))
    return replace(series, pixel_size_um=size or series.pixel_size_um, banner_rows=rows if 0 < rows < height else 0)


def _zeiss_sem(series: Series, metadata: dict[str, Any]) -> Series:
    def length(key: str) -> float | None:
        entry = metadata.get(key, ())
        return microns(*entry[1:]) if len(entry) == 3 else None

    reference = length("ap_pixel_size")
    size = length("ap_image_pixel_size") or (reference and reference * _ZEISS_REFERENCE_WIDTH / series.plane_shape[1])
    rows = _drawn_banner_rows(series.read_plane(dict.fromkeys(series.sizes, 0)))
    note = (f"its last {rows} rows look like the SEM's banner, and are copied unchanged",) if rows else ()
    return replace(
        series,
        pixel_size_um=pixel_size(size, size) or series.pixel_size_um,
        banner_rows=rows,
        warnings=series.warnings + note,
    )


def _drawn_banner_rows(plane: np.ndarray) -> int:
    """Zeiss draws its banner over the scan and records no height.

    It starts with a row of one value, which a noisy scan never has, and is mostly of two values, paper and ink.
    """

    def share_of_commonest(pixels: np.ndarray, values: int) -> float:
        return np.sort(np.unique(pixels, return_counts=True)[1])[-values:].sum() / pixels.size

    height = len(plane)
    for top in range(max(height * 2 // 3, 1), height - 1):
        starts = share_of_commonest(plane[top], 1) > 0.9 >= share_of_commonest(plane[top - 1], 1)
        if starts and share_of_commonest(plane[top:], 2) > 0.6:
            return height - top
    return 0


def _stk(series: Series, metadata: dict[str, Any]) -> Series:
    unit = metadata.get("CalibrationUnits") if metadata.get("SpatialCalibration") else None
    size = pixel_size(microns(metadata.get("YCalibration"), unit), microns(metadata.get("XCalibration"), unit))
    return replace(
        series,
        pixel_size_um=size or series.pixel_size_um,
        z_step_um=microns(np.median(metadata["ZDistance"]), "um") if "Z" in series.axes else None,
        time_step_s=seconds(np.median(np.diff(metadata["TimeCreated"])), "ms") if "T" in series.axes else None,
    )


def _lsm(series: Series, metadata: dict[str, Any]) -> Series:
    y, x, z = (microns(metadata.get(f"VoxelSize{axis}"), "m") for axis in "YXZ")
    channels = metadata.get("ChannelColors") or {}
    return replace(
        series,
        pixel_size_um=pixel_size(y, x),
        z_step_um=z,
        time_step_s=seconds(metadata.get("TimeIntervall"), "s"),
        channel_names=tuple(channels.get("ColorNames", ())),
        look=replace(series.look, channel_colours=tuple(tuple(rgba[:3]) for rgba in channels.get("Colors", ()))),
    )
