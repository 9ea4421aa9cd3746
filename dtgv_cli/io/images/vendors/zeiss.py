"""Zeiss's CZI. Each scene, and each tile of a mosaic, is a series: stitching would invent pixels in the gaps."""

from collections import Counter, defaultdict
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import czifile
import imagecodecs
import numpy as np

from dtgv_cli.io.images.failures import EXPORT_AS_TIFF, Unreadable, check_compression_ratio, damaged
from dtgv_cli.io.images.metadata import Colour, Look, highest_count, microns, pixel_size, seconds
from dtgv_cli.io.images.series import Position, Series
from dtgv_cli.io.images.subsets import held_planes

# An entry of czifile's directory, which locates one plane of one tile.
Block = Any

# CZI's dimensions, outermost first, as tifffile's axes: block, view, illumination, rotation, phase.
_AXES = {"B": "Q", "V": "Q", "I": "Q", "R": "A", "H": "P", "T": "T", "Z": "Z", "C": "C"}
_UNCOMPRESSED, _JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 4, 5, 6
_UNASSOCIATED_ALPHA = 2


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    file = resources.enter_context(czifile.CziFile(str(path), multifile=False))
    size = path.stat().st_size
    if not 0 < file.header.directory_position < size or file.header.metadata_position >= size:
        raise damaged("its list of planes is missing")
    metadata = ElementTree.fromstring(file.metadata() or "<none/>")
    tiles: dict[tuple[Any, ...], list[Block]] = defaultdict(list)
    repeats: Counter[tuple[Any, ...]] = Counter()
    for block in file.subblock_directory:
        if block.stored_shape != block.shape:
            continue  # A pyramid level.
        _check_block(block, size)
        tile = (_start(block, "S"), block.mosaic_index or 0, block.shape[-3:], block.dtype)
        # Old mosaics have no tile numbers, and show only as planes that come again.
        plane = (tile, *(_start(block, dimension) for dimension in _AXES))
        tiles[(*tile, repeats[plane])].append(block)
        repeats[plane] += 1
    found = []
    tiles_in_scene = Counter(scene for scene, *_ in tiles)
    for (scene, mosaic_index, *_, repeat), blocks in sorted(tiles.items()):
        series = _series(path, blocks, metadata)
        name = f"scene {scene + 1}" if len(tiles_in_scene) > 1 else ""
        if tiles_in_scene[scene] > 1:
            name = f"{name} tile {mosaic_index + repeat + 1}".strip()
            series = replace(series, warnings=(*series.warnings, "the tiles of a mosaic are restored one by one"))
        found.append(replace(series, name=name))
    return found


def _start(block: Block, dimension: str) -> int:
    return block.start[block.axes.index(dimension)] if dimension in block.axes else 0


def _check_block(block: Block, file_size: int) -> None:
    if block.file_part:
        raise Unreadable("is split over several files; save it as one file in ZEN, or export it as OME-TIFF")
    if not block.axes.endswith("YX0") or set(block.shape[:-3]) - {1}:
        raise Unreadable(f"is a line or point scan, not a set of XY planes; {EXPORT_AS_TIFF}")
    if block.compression not in (_UNCOMPRESSED, _JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER):
        raise Unreadable(f"uses CZI compression {block.compression}, which cannot be decoded; save it uncompressed")
    segment = block.data_segment()
    if segment.data_offset + segment.data_size > file_size:
        raise damaged("its pixels run past the end of the file")
    check_compression_ratio(block.shape[-3] * block.shape[-2], segment.data_size)


def _series(path: Path, blocks: list[Block], metadata: Element) -> Series:
    first = {dimension: min(_start(block, dimension) for block in blocks) for dimension in _AXES}
    sizes = {dimension: max(_start(block, dimension) for block in blocks) - first[dimension] + 1 for dimension in _AXES}
    sizes = {dimension: size for dimension, size in sizes.items() if size > 1}
    by_position = {tuple(_start(block, d) - first[d] for d in sizes): block for block in blocks}
    height, width, samples = blocks[0].shape[-3:]
    dtype = np.dtype(blocks[0].dtype).base.newbyteorder("=")

    def read_at(position: Position) -> np.ndarray:
        return _decode(by_position[position[: len(sizes)]])[:, :, position[-1] if samples > 1 else 0]

    y, x, z = (microns(metadata.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m") for axis in "YXZ")
    image = ".//Information/Image"
    channels = metadata.findall(f"{image}/Dimensions/Channels/Channel")[first["C"] :][: sizes.get("C", 1)]
    is_lossy = any(block.compression in (_JPEG, _JPEG_XR) for block in blocks)
    series = Series(
        path,
        (*sizes.values(), height, width, *([samples] if samples > 1 else [])),
        "".join(_AXES[dimension] for dimension in sizes) + ("YXS" if samples > 1 else "YX"),
        dtype,
        read_at,
        pixel_size_um=pixel_size(y, x),
        z_step_um=z if "Z" in sizes else None,
        time_step_s=seconds(metadata.findtext(f"{image}/Dimensions/T/Positions/Interval/Increment"), "s"),
        channel_names=tuple(channel.get("Name", "") for channel in channels),
        look=Look(
            rgb=samples > 1,
            extra_samples=(_UNASSOCIATED_ALPHA,) if samples == 4 else (),
            channel_colours=tuple(_colour(channel.findtext("Color")) for channel in channels),
        ),
        warnings=("it is compressed as JPEG or JPEG XR; if that lost detail, its noise is not Poisson",) * is_lossy,
        saturation=highest_count(dtype, int(metadata.findtext(f"{image}/ComponentBitCount") or 0)),
    )
    endings = [(sample,) for sample in range(samples)] if samples > 1 else [()]
    return held_planes(series, [(*position, *ending) for position in by_position for ending in endings])


def _decode(block: Block) -> np.ndarray:
    """The pixels as (Y, X, samples), red first."""
    segment = block.data_segment()
    if block.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return segment.data(resize=False).reshape(block.shape[-3:])
    # czifile predates Zstandard, which ZEN now uses. The header starts with its own length, and may say that the
    # low bytes of all the pixels come before the high ones.
    data = segment.data(raw=True)
    header = data[: data[0]] if block.compression == _ZSTD_WITH_HEADER else b""
    decoded = np.frombuffer(imagecodecs.zstd_decode(data[len(header) :]), np.uint8)
    dtype = np.dtype(block.dtype).base
    if len(header) == 3 and header[2] & 1 and dtype.itemsize == 2:
        decoded = decoded.reshape(2, -1).T.ravel()
    pixels = decoded.view(dtype).reshape(block.shape[-3:])
    return pixels[:, :, [2, 1, 0, 3][: pixels.shape[2]]] if pixels.shape[2] > 1 else pixels


def _colour(argb: str | None) -> Colour:
    red, green, blue = bytes.fromhex((argb or "#FFFFFF").strip()[-6:])
    return red, green, blue
