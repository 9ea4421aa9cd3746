"""Imaris 5.5 and later: HDF5 with one array for each time point and channel."""

import itertools
import math
import re
from contextlib import ExitStack, suppress
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dtgv_cli.common.optics import Optics
from dtgv_cli.common.quantities import microns_per
from dtgv_cli.io.images.chunks import DECODING_COPIES, check_chunk_size, chunk_grid, unstored_warning
from dtgv_cli.io.images.failures import Unreadable, check_compression_ratio, check_size, damaged
from dtgv_cli.io.images.metadata import Colour, Look, highest_count, microns, number, pixel_size, seconds
from dtgv_cli.io.images.recorded_optics import converted_modality, if_any, recorded_optics
from dtgv_cli.io.images.series import Position, Region, Series
from dtgv_cli.io.images.subsets import account_for_planes, held_parts
from dtgv_cli.io.images.wavelengths import bands_in, detected_wavelength

_MODALITIES = {"sheet|spim": "light-sheet", "bright": "brightfield", "photon": "two-photon", "tirf": "TIRF"}
_MODALITIES |= {"sted": "STED", "spinning|nipkow": "spinning-disk", "confocal": "confocal", "wide": "widefield"}
# These filters are HDF5's own deflate, shuffle and checksum, and h5py's LZF. Any other needs a plugin.
_FILTERS = {1, 2, 3, 32000}
_CACHED_BYTES = 2**25


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    file = resources.enter_context(h5py.File(path, "r", locking=False, rdcc_nbytes=_CACHED_BYTES))
    # A second image is in DataSet1, with DataSetInfo1.
    endings = sorted(
        (name.removeprefix("DataSet") for name in file if re.fullmatch(r"DataSet\d*", name)), key=lambda e: int(e or 0)
    )
    if not endings:
        raise Unreadable("is an HDF5 file, but not one of Imaris; export it as TIFF or OME-Zarr")
    found, stored = list[Series](), 0
    for place, ending in enumerate(endings):
        name = f"image {place + 1}" if len(endings) > 1 else ""
        level = _member(_member(file, f"DataSet{ending}"), "ResolutionLevel 0")
        series, planes = _series(path, name, level, _member(file, f"DataSetInfo{ending}"))
        found, stored = found + series, stored + planes
    return account_for_planes(found, stored)


def _member(group: Any, name: str) -> Any:
    """A group's member, or None if it is not there. A link is refused, since it could point into any other file."""
    link = None if group is None else group.get(name, getlink=True)
    if link is not None and not isinstance(link, h5py.HardLink):
        raise Unreadable("links to data kept elsewhere; save it as one file in Imaris")
    return link and group[name]


def _numbered(group: Any, word: str) -> dict[int, Any]:
    matches = (re.fullmatch(rf"{word} (\d+)", name) for name in group or ())
    return {int(match[1]): _member(group, match[0]) for match in matches if match}


def _text(group: Any, name: str) -> str:
    """Imaris stores text as arrays of single bytes."""
    value: Any = "" if group is None else group.attrs.get(name, "")
    if isinstance(value, np.ndarray):
        value = value.tobytes() if value.dtype.kind == "S" else "".join(map(str, value.ravel()))
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    return str(value).replace("\0", "").strip()


def _series(path: Path, name: str, level: Any, info: Any) -> tuple[list[Series], int]:
    """The series, and the planes that are stored for it."""
    image = _member(info, "Image")
    groups = {
        (time, channel): group
        for time, point in _numbered(level, "TimePoint").items()
        for channel, group in _numbered(point, "Channel").items()
        if _member(group, "Data") is not None
    }
    if not groups:
        raise damaged("it has no pixels of full resolution")
    first = groups[min(groups)]
    dtype = first["Data"].dtype.newbyteorder("=")
    # The arrays are padded to whole chunks.
    sides = [_text(first, f"ImageSize{axis}") or _text(image, axis) for axis in "ZYX"]
    depth, height, width = volume = [
        int(side or padded) for side, padded in zip(sides, first["Data"].shape, strict=True)
    ]
    times, channels = (max(key[axis] for key in groups) + 1 for axis in (0, 1))
    check_size((height, width), times * channels * depth)
    written = {key for key, group in groups.items() if _is_written(group["Data"], volume, dtype, path.stat().st_size)}
    if not written:
        raise damaged("its pixels were never written")
    sizes = {axis: size for axis, size in zip("TZC", (times, depth, channels), strict=True) if size > 1}

    # An open array keeps its own cache of chunks.
    @lru_cache(maxsize=2)
    def array(time: int, channel: int) -> Any:
        return groups[time, channel]["Data"]

    def read_region(region: Region) -> np.ndarray:
        parts = dict(zip(sizes, region, strict=False))
        t, z, c = (parts.get(axis, slice(0, 1)) for axis in "TZC")
        block = np.empty([part.stop - part.start for part in (t, z, c, *region[-2:])], dtype)
        for time, channel in itertools.product(range(t.start, t.stop), range(c.start, c.stop)):
            block[time - t.start, :, channel - c.start] = array(time, channel)[(z, *region[-2:])]
        return block.reshape([part.stop - part.start for part in region])

    def read_at(position: Position) -> np.ndarray:
        region = (*(slice(at, at + 1) for at in position), slice(0, height), slice(0, width))
        return read_region(region).reshape(height, width)

    described = [_member(info, f"Channel {channel}") for channel in range(channels)]
    names = tuple(_text(channel, "Name").replace("(name not specified)", "") for channel in described)
    series = Series(
        path,
        (*sizes.values(), height, width),
        "".join(sizes) + "YX",
        dtype,
        read_at,
        name=name,
        time_step_s=_time_step(_member(info, "TimeInfo"), times),
        channel_names=names if any(names) else (),
        look=Look(channel_colours=tuple(map(_colour, described))),
        saturation=highest_count(dtype),
        optics=if_any([_optics(image, channel, _member(info, "Log"), names) for channel in described]),
        warnings=_missing_chunks([groups[key]["Data"] for key in written], volume),
        read_region=read_region,
        decoding_bytes=_decoding_bytes([groups[key]["Data"] for key in written]),
        **_calibration(image, volume),
    )
    if len(written) == times * channels:
        return [series], series.plane_count
    places = ({"T": time, "Z": z, "C": channel} for time, channel in written for z in range(depth))
    return held_parts(series, [tuple(place[axis] for axis in sizes) for place in places]), len(written) * depth


def _is_written(data: Any, volume: list[int], dtype: np.dtype, file_size: int) -> bool:
    """False for an array that was made but never filled, for which HDF5 would give zeros."""
    if data.is_virtual or data.external:
        raise Unreadable("links to data kept elsewhere; save it as one file in Imaris")
    if data.ndim != 3 or data.dtype.newbyteorder("=") != dtype or any(np.less(data.shape, volume)):
        raise damaged("an array is smaller than its image, or of another type")
    properties = data.id.get_create_plist()
    if {properties.get_filter(place)[0] for place in range(properties.get_nfilters())} - _FILTERS:
        raise Unreadable("uses LZ4 or another compression that needs a plugin; save it with gzip in Imaris")
    check_chunk_size(data.chunks or (1,), dtype.itemsize)
    if stored := min(data.id.get_storage_size(), file_size):
        check_compression_ratio(math.prod(volume) * dtype.itemsize, stored)
    return bool(stored)


def _missing_chunks(arrays: list[Any], volume: list[int]) -> tuple[str, ...]:
    counts = [(data.id.get_num_chunks(), math.prod(chunk_grid(volume, data.chunks))) for data in arrays if data.chunks]
    return unstored_warning(sum(max(needed - held, 0) for held, needed in counts), sum(needed for _, needed in counts))


def _decoding_bytes(arrays: list[Any]) -> int:
    """The memory for a chunk that is being decoded, and the caches of two open arrays."""
    chunk = max(math.prod(data.chunks or (0,)) * data.dtype.itemsize for data in arrays)
    return DECODING_COPIES * chunk + min(len(arrays), 2) * min(arrays[0].nbytes, _CACHED_BYTES)


def _calibration(image: Any, volume: list[int]) -> dict[str, Any]:
    """The steps and the position, from the image's outer edges. Their axis number 0 is x."""
    unit = _text(image, "Unit") or "um"
    edges = [(number(_text(image, f"ExtMin{axis}")), number(_text(image, f"ExtMax{axis}"))) for axis in (2, 1, 0)]
    z, y, x = steps = [
        None if low is None or high is None else microns((high - low) / size, unit)
        for (low, high), size in zip(edges, volume, strict=True)
    ]
    # Steps of exactly 1 µm from an origin of 0 are what Imaris puts when it knows no size.
    if not (y and x) or (all(step == 1 for step in steps) and not any(low for low, _ in edges)):
        return {}
    centres = tuple(
        step and (low or 0) * (microns_per(unit) or 0) + step / 2 for (low, _), step in zip(edges, steps, strict=True)
    )
    return {"pixel_size_um": pixel_size(y, x), "z_step_um": z if volume[0] > 1 else None, "position_um": centres}


def _time_step(described: Any, count: int) -> float | None:
    with suppress(ValueError):
        times = [datetime.fromisoformat(_text(described, f"TimePoint{point + 1}")) for point in range(count)]
        steps = [(later - earlier).total_seconds() for earlier, later in itertools.pairwise(times)]
        return seconds(np.median(steps), "s") if steps else None
    return None


def _colour(channel: Any) -> Colour:
    parts = [number(part, 0, 1) for part in _text(channel, "Color").split()]
    red, green, blue = (round(255 * (part or 0)) for part in parts) if len(parts) == 3 else (255, 255, 255)
    return red, green, blue


def _optics(image: Any, channel: Any, log: Any, names: tuple[str, ...]) -> Optics:
    def either(name: str) -> str:
        return _text(channel, name) or _text(image, name)

    mode = either("MicroscopeMode").lower()
    modality = next((modality for words, modality in _MODALITIES.items() if re.search(words, mode)), None)
    lights = [sum(edges) / 2 for edges in bands_in(_text(channel, "LSMExcitationWavelength"))]
    emission = detected_wavelength(None, bands_in(_text(channel, "LSMEmissionWavelength")), lights)
    if [emission] == lights:
        emission, lights = None, []  # Imaris puts 500 nm for both when it knows neither.
    # What was converted from Leica's files has metres.
    pinhole = number((_text(channel, "LSMPinhole") or _text(channel, "Pinhole")).partition(" ")[0], 1e-9)
    is_deconvolved = log is not None and any("deconvol" in _text(log, entry).lower() for entry in log.attrs)
    return recorded_optics(
        _text(channel, "Name"),
        converted_modality(modality, _text(channel, "Name"), names),
        na=either("NumericalAperture"),
        emission_nm=emission,
        excitation_nm=lights[0] if len(lights) == 1 else None,
        lasers_nm=lights,
        immersion=either("RefractionIndexImmersion"),
        pinhole_um=1e6 * pinhole if pinhole and pinhole < 0.01 else pinhole,
        magnification=either("LensPower").lower().removesuffix("x"),
        instrument=" ".join(map(either, ("ManufactorString", "ManufactorModel", "ManufactorType"))),
        processing="its log says that it is already deconvolved" * is_deconvolved,
    )
