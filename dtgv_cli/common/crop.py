"""The text of `--crop`, such as x=100:300,y=-200:,c=1. Its indices are Python's."""

import re
from collections.abc import Mapping
from typing import Any

Crop = dict[str, int | slice]
"""An index or a range for some of the axes x, y, z, t and c."""

_AXES = "xyztc"
_FORM = "write it as in x=100:300,y=50:250,c=1"
_RANGE = re.compile(r"(-?\d{1,12})?(:)?(?(2)(-?\d{1,12})?)")


def parse_crop(value: object) -> Crop:
    """From the text, from a list of its parts, or from a dict of indices, slices or pairs.

    It raises a ValueError whose text continues the sentence "crop: ...".
    """
    crop: Crop = {}
    text = re.sub(r"\s*([=:])\s*(?![a-z])", r"\1", _as_text(value).lower().replace("−", "-"))
    for part in re.split(r"[,;\s]+", text.strip(",; ")):
        axis, _, indices = part.partition("=")
        if len(axis) != 1 or axis not in _AXES or not indices:
            raise ValueError(f"{part!r} is not a range along x, y, z, t or c; {_FORM}")
        if axis in crop:
            raise ValueError(f"{axis} is given twice; give each axis one range")
        if not (match := _RANGE.fullmatch(indices)):
            raise ValueError(f"{part!r} is not START:STOP or one index, in whole pixels and with no step; {_FORM}")
        start, stop = (None if number is None else int(number) for number in (match[1], match[3]))
        if start is not None and stop is not None and stop <= start and (start < 0) == (stop < 0):
            raise ValueError(f"{part} is empty; give START:STOP, and not a start and a width")
        crop[axis] = slice(start, stop) if match[2] or start is None else start
    return {axis: crop[axis] for axis in _AXES if axis in crop}


def crop_setting(value: object) -> str | None:
    """One spelling for each crop, so that a finished result is known again. "none" overrides a config's crop."""
    return None if isinstance(value, str) and value.strip().lower() == "none" else _as_text(parse_crop(value))


def _as_text(value: object) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{axis}={_indices_as_text(indices)}" for axis, indices in value.items())
    if isinstance(value, list | tuple) and all(isinstance(part, str) for part in value):
        return ",".join(value)
    if not isinstance(value, str):
        raise ValueError(f"a {type(value).__name__} is no crop; {_FORM}")
    return value


def _indices_as_text(indices: Any) -> str:
    if isinstance(indices, slice | range):
        indices = [indices.start, indices.stop, *([] if indices.step in (None, 1) else [indices.step])]
    if isinstance(indices, list | tuple):
        return ":".join("" if end is None else str(end) for end in indices)
    return str(indices)
