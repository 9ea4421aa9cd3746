"""An image's steps and position, from the coordinate transformations of its finest level."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dtgv_cli.common.quantities import microns_per
from dtgv_cli.io.images.metadata import microns, pixel_size, seconds
from dtgv_cli.io.images.ome_zarr.arrays import open_array
from dtgv_cli.io.images.ome_zarr.folders import Folder
from dtgv_cli.io.images.series import Series

_OPTIONS = {"X": "--pixel-size", "Z": "--z-step"}
_UNREADABLE = "its scale or translation cannot be read, so neither is used; give --pixel-size and --z-step"


def with_calibration(
    series: Series, multiscale: dict[str, Any], group: Folder, letters: str, units: list[str | None]
) -> Series:
    """`letters` and `units` are those of the axes as stored."""
    found = _transformation(multiscale, group, len(letters))
    if found is None:
        return replace(series, warnings=(*series.warnings, _UNREADABLE))
    scale, shift = (dict(zip(letters, values, strict=False)) for values in found)
    known, place, bare = {}, {}, {}
    for letter, unit in zip(letters, units, strict=True):
        step, start = scale.get(letter, 0), shift.get(letter)
        known[letter] = (seconds if letter == "T" else microns)(step, unit)
        if start is not None and (factor := microns_per(unit)):
            place[letter] = start * factor
        if letter in "TZYX" and step and not known[letter] and (step != 1 or start):
            bare[letter] = step, start or 0.0
    y, x = (abs(bare.get(letter, (0, 0))[0]) for letter in "YX")
    # A TIFF holds such a scale as a resolution without a unit.
    resolution = (1 / x, 1 / y, 1) if y and x and pixel_size(y, x) else None
    warnings: tuple[str, ...] = ()
    if unused := [letter for letter in _OPTIONS if letter in bare and scale[letter] != 1]:
        options = " and ".join(_OPTIONS[letter] for letter in unused)
        warnings = (f"its scale of {scale[unused[0]]:g} has no known unit, so it is only copied; give {options}",)
    return replace(
        series,
        pixel_size_um=pixel_size(known["Y"], known["X"]),
        z_step_um=known.get("Z"),
        time_step_s=known.get("T"),
        position_um=(place.get("Z"), place["Y"], place["X"]) if "Y" in place and "X" in place else None,
        look=replace(series.look, bare_grid=bare, resolution=resolution),
        warnings=series.warnings + warnings,
    )


def _transformation(multiscale: dict[str, Any], group: Folder, count: int) -> tuple[list[float], list[float]] | None:
    """The scale and the shift, each empty if there is none. The level's own come first, then the whole pyramid's."""
    scale, shift, kinds = np.ones(count), np.zeros(count), set()
    for holder in (multiscale["datasets"][0], multiscale):
        for step in holder.get("coordinateTransformations") or []:
            for kind in {"scale", "translation"} & {*step, step.get("type")}:
                # In place of a list, the numbers may be stored as an array.
                stored = step.get(kind) or (open_array(group / step["path"]) if "path" in step else None)
                if stored is None or np.shape(stored) != (count,):
                    return None
                values = np.asarray(stored, float)
                scale, shift = (scale * values, shift * values) if kind == "scale" else (scale, shift + values)
                kinds.add(kind)
    if not all(map(math.isfinite, [*scale, *shift])):
        return None
    return scale.tolist() * ("scale" in kinds), shift.tolist() * ("translation" in kinds)
