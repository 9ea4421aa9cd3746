"""DeltaVision and Priism: a kind of MRC with channels, time and panels. Rows stay in their stored order."""

import math
import re
import struct
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import mrc
import numpy as np
from mrc.lenses import D as LENSES

from dtgv_cli.common.optics import Optics
from dtgv_cli.io.images.failures import check_size, damaged
from dtgv_cli.io.images.metadata import highest_count, microns, number, pixel_size, seconds
from dtgv_cli.io.images.recorded_optics import if_any, recorded_optics
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.subsets import account_for_planes, flat_number
from dtgv_cli.io.images.vendors.uncompressed import uncompressed_series

_HEADER_BYTES = 1024
_BYTE_ORDER_OFFSET = 96
_EXTENDED_LENGTH_OFFSET = 92
_TIMES_OFFSET = 180
_TITLES_OFFSET = 224
# The extended header has a list of floats for each plane, with these values at these places.
_TIME = 1
_STAGE_X = 2
_STAGE_Y = 3
_STAGE_Z = 4
_EXCITATION = 10
_EMISSION = 11
_NEWER_TYPE = 100
# The newer type keeps the sixth to twelfth wavelength, and wider counts, where its last titles would be.
_MORE_WAVES_OFFSET = 676
_MORE_TIMES_OFFSET = 852
_PANELS_OFFSET = 880
# The header's number for the order of the planes is a place in this list. The slowest axis is first, and P is panels.
_SEQUENCES = ["PCTZ", "PTZC", "PTCZ", "TCPZ", "TPCZ", "TPZC", "ZTPC", "ZTCP", "ZCTP", "TCZP", "TZCP", "TZPC"]
_SEQUENCES += ["ZPTC", "ZPCT", "ZCPT"]


class _Header(mrc.DVFile):
    def open(self) -> None:
        """The library would map the whole file, and refuse one that has fewer planes than were planned."""


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    order = "<" if start[_BYTE_ORDER_OFFSET : _BYTE_ORDER_OFFSET + 1] == b"\xa0" else ">"
    first_pixel = _HEADER_BYTES + struct.unpack_from(f"{order}I", start, _EXTENDED_LENGTH_OFFSET)[0]
    if first_pixel > path.stat().st_size:
        raise damaged("its header runs past the end of the file")
    described = _Header(path)
    header, dtype = described.hdr, described.dtype
    check_size((header.height, header.width), header.n_sections)
    plane_bytes = header.height * header.width * dtype.itemsize
    stored = (path.stat().st_size - first_pixel) // plane_bytes
    if stored < header.n_sections:
        raise damaged("it has fewer pixels than its header claims")

    def field(form: str, offset: int) -> tuple[int, ...]:
        return struct.unpack_from(order + form, start, offset)

    sections, (times,), panels = header.n_sections, field("H", _TIMES_OFFSET), 1
    waves = [header.wave1, header.wave2, header.wave3, header.wave4, header.wave5]
    # Other programs keep the type and write titles over these fields.
    if header.img_type == _NEWER_TYPE and 0 <= field("i", _PANELS_OFFSET)[0] <= sections:
        panels = max(field("i", _PANELS_OFFSET)[0], 1)
        waves += field("7h", _MORE_WAVES_OFFSET)
        times = max(field("i", _MORE_TIMES_OFFSET)[0], 0) or times if times in (0, 2**16 - 1) else times
    lengths, warnings = _lengths(sections, {"P": panels, "T": max(times, 1), "C": max(header.nc, 1)}, header.img_seq)
    waves = (waves + [0] * header.nc)[: lengths.get("C", 0)]

    def section(index: dict[str, int]) -> int:
        return flat_number([index.get(axis, 0) for axis in lengths], list(lengths.values()))

    def recorded(place: int, **index: int) -> float | None:
        """A value of the extended header, which the library reads only in this machine's byte order."""
        offset = 4 * (section(index) * (header.n_ints + header.n_floats) + header.n_ints + place)
        if place >= header.n_floats or not 0 <= offset <= header.ext_hdr_len - 4:
            return None
        return number(np.fromfile(path, f"{order}f4", 1, offset=_HEADER_BYTES + offset)[0])

    if lengths.get("P") == 1:
        count = _points_visited(recorded, lengths["T"], min(header.width * header.dx, header.height * header.dy))
        split = {"T": {"T": lengths["T"] // count, "P": count}, "P": {}}
        lengths = dict(item for axis, size in lengths.items() for item in split.get(axis, {axis: size}).items())
    sizes = {axis: lengths[axis] for axis in "ITZC" if lengths.get(axis, 1) > 1}
    is_deconvolved = bool(re.search(rb"DECON\w*:|[Dd]econvolved", start[_TITLES_OFFSET:]))
    processing = "its header says that it is already deconvolved" * is_deconvolved
    optics = [
        _optics(header.lens_num, wave or recorded(_EMISSION, C=c) or 0, recorded(_EXCITATION, C=c), processing)
        for c, wave in enumerate(waves)
    ]

    def series_of(panel: int) -> Series:
        z, y, x = (recorded(place, P=panel) for place in (_STAGE_Z, _STAGE_Y, _STAGE_X))
        began, then = (recorded(_TIME, P=panel, T=time) if "T" in sizes else None for time in (0, 1))
        return uncompressed_series(
            path,
            (*sizes.values(), header.height, header.width),
            "".join(sizes) + "YX",
            dtype,
            lambda position: first_pixel + plane_bytes * section(dict(zip(sizes, position, strict=True), P=panel)),
            name=f"panel {panel + 1}" * (lengths.get("P", 1) > 1),
            pixel_size_um=pixel_size(_length(header.dy), _length(header.dx)),
            z_step_um=_length(header.dz) if "Z" in sizes else None,
            position_um=(z, y, x) if y is not None and x is not None and (y or x) else None,
            time_step_s=None if began is None or then is None else seconds(then - began, "s"),
            channel_names=tuple(f"{wave} nm" for wave in waves) if all(wave > 0 for wave in waves) else (),
            warnings=warnings,
            saturation=highest_count(dtype),
            optics=if_any(optics),
        )

    # Reduced copies for display may follow the planes.
    found = [series_of(panel) for panel in range(lengths.get("P", 1))]
    return account_for_planes(found, sections if header.n_subres > 1 else stored)


def _lengths(sections: int, counts: dict[str, int], sequence: int) -> tuple[dict[str, int], tuple[str, ...]]:
    """The length of each axis as stored, the slowest first, and a warning if the planes cannot be placed."""
    depth, rest = divmod(sections, math.prod(counts.values()))
    counts, is_known = counts | {"Z": depth}, sequence in range(len(_SEQUENCES))
    if rest:
        cause = f"do not divide into {counts['T']} time points of {counts['C']} channels"
        cause += f" in {counts['P']} panels" * (counts["P"] > 1)
    elif not is_known and sections not in counts.values():
        cause = f"are in the unknown order {sequence}"
    else:
        return {axis: counts[axis] for axis in _SEQUENCES[sequence if is_known else 0]}, ()
    return {"I": sections}, (f"its {sections} planes {cause}, so they are read as one unlabelled stack",)


def _points_visited(recorded: Callable[..., float | None], times: int, field_um: float) -> int:
    """Older files have no panels, and count each visit to a stage position as a time point."""

    def place(time: int) -> tuple[float, float]:
        return recorded(_STAGE_Y, T=time) or 0, recorded(_STAGE_X, T=time) or 0

    def are_one(first: int, second: int) -> bool:
        """Whether two visits are to one place. A stage that follows a cell moves less than a quarter of the field."""
        return math.dist(place(first), place(second)) <= field_um / 4

    count = next((time for time in range(1, times) if are_one(0, time)), times)
    is_cycle = count > 1 and times % count == 0 and all(are_one(time - count, time) for time in range(count, times))
    return count if is_cycle and field_um > 0 and not any(are_one(time - 1, time) for time in range(1, count)) else 1


def _length(single: float) -> float | None:
    """A length in micrometres, without the digits that come from storing it in 32 bits."""
    return microns(f"{single:.7g}", "um")


def _optics(lens_number: int, emission_nm: float, excitation_nm: float | None, processing: str) -> Optics:
    """The header has only the objective's number. Transmitted light has a wavelength below zero."""
    lens = LENSES.get(lens_number, {})
    return recorded_optics(
        "",
        "brightfield" if emission_nm < 0 else "widefield" if lens and emission_nm else None,
        na=lens.get("lensNA"),
        emission_nm=emission_nm,
        excitation_nm=excitation_nm,
        medium=lens.get("immersion"),
        processing=processing,
    )
