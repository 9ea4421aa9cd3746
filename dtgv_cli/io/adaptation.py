"""Adapts the settings of `--same-as` to one image, whose channels or voxel may differ from the earlier run's."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dtgv_cli.common.notices import Notice
from dtgv_cli.errors import InputError
from dtgv_cli.io.channels import channels_by_name
from dtgv_cli.io.images.series import Series
from dtgv_cli.psf.spec import Disk, Gauss, is_file_spec, parse_spec
from dtgv_cli.settings import Earlier, EarlierImage, Settings

# Sizes that differ by less than this share are the same.
_SAME_SIZE = 0.02
# The emissions of different dyes are further apart than this share.
_SAME_WAVELENGTH = 0.04


def adapted(settings: Settings, image: Series) -> tuple[Settings, list[Notice]]:
    """What was typed for this run stays as it is."""
    if (earlier := settings.earlier_image) is None:
        return settings, []
    settings, of_channels = _with_channels_of(image, settings, earlier)
    settings, of_voxel = _with_voxel_of(image, settings, earlier)
    return settings, of_channels + of_voxel


def _with_channels_of(image: Series, settings: Settings, earlier: EarlierImage) -> tuple[Settings, list[Notice]]:
    """Channels go by their names, or else by their wavelengths, or else by their order."""
    count, before = image.channel_count, settings.earlier
    names = image.channel_names if len(image.channel_names) == count else ("",) * count
    wavelengths = [optics.wavelength_um for optics in image.optics] if len(image.optics) == count else [None] * count
    try:
        order = channels_by_name([one.name for one in before], names) or _by_wavelength(before, wavelengths)
    except InputError as error:
        raise InputError(f"the run of --same-as: {str(error).partition(';')[0]}; give a report with these") from None
    if order is None and len(before) != count:
        raise InputError(
            f"it has {count} channel{'s' * (count > 1)}, and the run of --same-as had {len(before)}; "
            "give the report of an image with the same channels"
        )
    order = order or list(range(count))
    for key in earlier.inherited & {"psf", "background", "gain"}:
        if isinstance(values := getattr(settings, key), tuple) and len(values) == len(before) > 1:
            settings = _with(settings, key, tuple(values[n] for n in order))
    settings, warnings = replace(settings, earlier=tuple(before[n] for n in order)), []
    for number, (one, wavelength) in enumerate(zip(settings.earlier, wavelengths, strict=True)):
        if "psf" in earlier.inherited and _differ(one.wavelength_um, wavelength, _SAME_WAVELENGTH):
            text = (
                f"channel {number} records {1000 * (wavelength or 0):.0f} nm, and gets the PSF for "
                f"{1000 * (one.wavelength_um or 0):.0f} nm from the run of --same-as; give that run's dye, or --psf"
            )
            warnings.append(Notice("other-channel", text))
    return settings, warnings


def _by_wavelength(before: Sequence[Earlier], wavelengths: Sequence[float | None]) -> list[int] | None:
    if not all([*wavelengths, *(one.wavelength_um for one in before)]):
        return None
    matches = [
        [n for n, one in enumerate(before) if not _differ(one.wavelength_um, own, _SAME_WAVELENGTH)]
        for own in wavelengths
    ]
    return [found[0] for found in matches] if all(len(found) == 1 for found in matches) else None


def _with_voxel_of(image: Series, settings: Settings, earlier: EarlierImage) -> tuple[Settings, list[Notice]]:
    """A size that was typed for the earlier image mended what that one recorded. It overrides no other record."""
    recorded = image.pixel_size_um and image.pixel_size_um[1], image.z_step_um
    ratios, warnings = [], []
    for key, own, its_record in zip(("pixel_size", "z_step"), recorded, earlier.recorded_voxel, strict=True):
        before = getattr(settings, f"{key}_um") or its_record
        is_own = key in earlier.inherited and own and not (its_record and not _differ(own, its_record, _SAME_SIZE))
        is_other = is_own and _differ(own, before, _SAME_SIZE) and (key == "pixel_size" or settings.dims == 3)
        ratios.append(1.0)
        if is_other and own and before:
            settings, ratios[-1] = _with(settings, key, None), before / own
            text = (
                f"its {key.replace('_', ' ')} is {1000 * own:.4g} nm, and that of the run of --same-as was "
                f"{1000 * before:.4g} nm. It keeps its own, but one lambda does not smooth both alike; "
                f"if the file is wrong, give --{key.replace('_', '-')}"
            )
            warnings.append(Notice("other-voxel", text))
    if warnings and "psf" in earlier.inherited:
        settings = replace(settings, psf=tuple(_rescaled(spec, *ratios) for spec in settings.psf))
    return settings, warnings


def _rescaled(spec: str, across: float, along_z: float) -> str:
    """A width in pixels becomes the same length in the new ones. Other PSFs follow the voxel by themselves."""
    match None if is_file_spec(spec) else parse_spec(spec):
        case Gauss(x, y, z) if not x.physical:
            widths = [across * x.value, across * y.value, *([along_z * z.value] if z else [])]
            return "gauss:" + ",".join(f"{width:.3f}" for width in widths)
        case Disk(radius) if not radius.physical:
            return f"disk:{across * radius.value:.3f}"
    return spec


def _with(settings: Settings, key: str, value: Any) -> Settings:
    return replace(settings, **{key: value})


def _differ(first: float | None, second: float | None, share: float) -> bool:
    """What is not known differs from nothing."""
    return bool(first and second and not math.isclose(first, second, rel_tol=share))
