"""Nikon's ND2. Each stage position is a series."""

import itertools
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import nd2
import numpy as np

from dtgv_cli.io.images.metadata import Look, highest_count, microns, pixel_size, seconds
from dtgv_cli.io.images.series import Position, Series
from dtgv_cli.io.images.subsets import flat_number, held_planes, select


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    with nd2.ND2File(path) as file:
        sizes = {axis: size for axis, size in file.sizes.items() if axis not in "YXS"}
        loops = [size for axis, size in sizes.items() if axis != "C"]
        frames_written = file.attributes.sequenceCount
        plane_shape = (file.sizes.get("Y", 1), file.sizes.get("X", 1))
        frame_shape = (sizes.get("C", 1), *plane_shape, file.sizes.get("S", 1))
        sizes |= {"Y": plane_shape[0], "X": plane_shape[1]} | ({"S": file.sizes["S"]} if file.is_rgb else {})

        def read_at(position: Position) -> np.ndarray:
            index = dict(zip(whole.sizes, position, strict=True))
            # Closing the file drops its memory map, which would otherwise grow with every frame read.
            with file:
                frame = file.read_frame(flat_number(position[: len(loops)], loops)).reshape(frame_shape)
                return frame[index.get("C", 0), :, :, index.get("S", 0)].copy()

        axes = "".join(sizes).replace("U", "Q")
        whole = _with_metadata(Series(path, tuple(sizes.values()), axes, np.dtype(file.dtype), read_at), file)

    by_stage_position: dict[int, list[Position]] = defaultdict(list)
    for position in itertools.product(*map(range, whole.sizes.values())):
        by_stage_position[position[axes.index("P")] if "P" in axes else 0].append(position)
    found = []
    for stage_position, positions in by_stage_position.items():
        series = replace(select(whole, positions), name=f"position {stage_position + 1}" if "P" in axes else "")
        # A recording that was stopped early lists frames for which the library would return zeros.
        own_positions = itertools.product(*map(range, series.sizes.values()))
        pairs = zip(own_positions, positions, strict=True)
        if held := [own for own, at in pairs if flat_number(at[: len(loops)], loops) < frames_written]:
            found.append(held_planes(series, held))
    return found


def _with_metadata(series: Series, file: nd2.ND2File) -> Series:
    described = [] if file.is_legacy else file.metadata.channels or []
    channels = [entry.channel for entry in described]
    voxel = file.voxel_size()
    is_calibrated = described[0].volume.axesCalibrated[0] if described else voxel.x != 1
    return replace(
        series,
        pixel_size_um=pixel_size(microns(voxel.y, "um"), microns(voxel.x, "um")) if is_calibrated else None,
        z_step_um=microns(voxel.z, "um") if "Z" in series.axes else None,
        time_step_s=_time_step(file),
        channel_names=tuple(channel.name for channel in channels),
        look=Look(rgb=file.is_rgb, channel_colours=tuple((c.color.r, c.color.g, c.color.b) for c in channels)),
        saturation=highest_count(series.dtype, file.attributes.bitsPerComponentSignificant),
    )


def _time_step(file: nd2.ND2File) -> float | None:
    """The period that was asked for, or else, as with "no delay", the one between the first two time points."""
    for loop in file.experiment:
        if loop.type == "TimeLoop" and loop.parameters.periodMs:
            return seconds(loop.parameters.periodMs, "ms")
    second = next((frame for frame, index in enumerate(file.loop_indices) if index.get("T") == 1), None)
    if file.is_legacy or second is None or second >= file.attributes.sequenceCount:
        return None
    start, then = (file.frame_metadata(frame).channels[0].time.relativeTimeMs for frame in (0, second))  # type: ignore[union-attr]
    return seconds(then - start, "ms")
