"""The facts of `Findings` as lines for a terminal or a window."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dtgv_cli.report.wording import plural

# At the Nyquist rate of a widefield microscope, about this many samples cover the PSF's full width at half maximum.
_NYQUIST_SAMPLES = 2.0
# With more samples than this, binning would cost no detail.
_OVERSAMPLED_SAMPLES = 8.0
# No camera has more photons to a count than this implies.
_MIN_GAIN_OF_RAW_COUNTS = 0.01
# A kernel is integrated over its pixels, so below this many samples its width is mostly the pixel's.
_MIN_RESOLVED_SAMPLES = 1.5
# Smaller pixels are those of an electron microscope, which no optical model describes.
_MIN_OPTICAL_PIXEL_UM = 0.01
_AXES_IN_WORDS = {
    "S": "the colours",
    "E": "the wavelength",
    "A": "the angle",
    "P": "the phase or the detector",
    "M": "the tile",
    "Q": "an axis with no name",
    "I": "an axis with no name",
}
_OPTICS_IN_WORDS = {
    "modality": "{}",
    "na": "NA {:.3g}",
    "immersion": "immersion index {:.4g}",
    "wavelength_um": "emission {:.0f} nm",
    "excitation_um": "excitation {:.0f} nm",
    "pinhole": "pinhole {:.2f} Airy units",
}


def describe_findings(facts: Mapping[str, Any]) -> list[str]:
    lines = [_image(facts)]
    if all(one["psf"]["source"] == "estimated" and not any(one["optics"].values()) for one in facts["channels"]):
        lines += _how_to_give_optics(facts)
    for channel in facts["channels"]:
        name = f" ({channel['name']})" if channel["name"] else ""
        is_alone = len(facts["channels"]) == 1 and not facts["crop"].keys() & {"C", "S"}
        heading = "" if is_alone else f"channel {channel['number']}{name}: "
        lines += [heading + line for line in _channel(channel, "int" in facts["dtype"])]
    return lines


def _how_to_give_optics(facts: Mapping[str, Any]) -> list[str]:
    if (size := facts["pixel_size_um"]) and max(size) < _MIN_OPTICAL_PIXEL_UM:
        return []
    voxel = " --pixel-size 65nm" * (not size) + " --z-step 200nm" * (facts["dims"] == 3 and not facts["z_step_um"])
    example = f"--psf widefield:na=1.4,wavelength=520nm,immersion=oil{voxel}"
    return [f"it records no optics; for a fluorescence microscope type yours, as in {example}"]


def _image(facts: Mapping[str, Any]) -> str:
    size, step = facts["pixel_size_um"], facts["z_step_um"]
    parts = [f"{'×'.join(map(str, facts['shape']))} ({facts['axes']}) of {facts['dtype']}"]
    if unusual := [f"{axis} is {words}" for axis, words in _AXES_IN_WORDS.items() if axis in facts["axes"]]:
        parts.append(f"where {' and '.join(unusual)}")
    if facts["banner_rows"]:
        parts.append(f"with a banner of {facts['banner_rows']} rows that is copied")
    if facts["crop"]:
        parts.append("cropped to " + ", ".join(f"{axis}={a}:{b}" for axis, (a, b) in facts["crop"].items()))
    parts.append(f"pixels of {_with_unit(size[::-1])}" if size else "no pixel size")
    if step or "Z" in facts["axes"]:
        parts.append(f"z step {_with_unit([step])}" if step else "no z step")
    if skew := facts["skew"]:
        shape, done = "×".join(map(str, skew["shape"])), "deskewed" + " and rotated" * skew["rotated"]
        parts.append(
            f"a stage scan at {skew['degrees']:g}° along {skew['axis']} that is {done} "
            f"to {shape} with planes {_with_unit([skew['z_step_um']])} apart"
        )
    has_planes = any(n > 1 for axis, n in zip(facts["axes"], facts["shape"], strict=True) if axis in "ZQI")
    parts += ["as a volume"] if facts["dims"] == 3 else ["plane by plane"] * has_planes
    return ", ".join(parts)


def _with_unit(lengths_um: Sequence[float], digits: int = 4) -> str:
    factor, unit = (1000, "nm") if max(lengths_um) < 1 else (1, "µm")
    return "×".join(dict.fromkeys(f"{factor * length:.{digits}g}" for length in lengths_um)) + f" {unit}"


def _channel(channel: Mapping[str, Any], is_integer: bool) -> Iterator[str]:
    optics, psf = channel["optics"], channel["psf"]
    known = [
        form.format(1000 * optics[name] if name.endswith("_um") else optics[name])
        for name, form in _OPTICS_IN_WORDS.items()
        if optics[name]
    ]
    if known:
        yield f"the file's optics: {', '.join(known)}"
    yield f"PSF {psf['description']}" + ", with an aberration to be fitted" * psf["is_fitted"]
    if psf["fwhm_px"] and not psf["is_guess"]:
        yield _sampling(psf["fwhm_px"], psf["fwhm_um"], psf["source"] == "estimated")
    yield _camera(channel, is_integer)
    if channel["chromatic_shift"]:
        yield describe_chromatic_shift(channel["chromatic_shift"])


def _sampling(widths_px: Sequence[float], widths_um: Sequence[float | None], is_estimate: bool) -> str:
    narrower = min((-1, -2), key=widths_px.__getitem__)
    axes = (
        {"across": (narrower, "pixels"), "in z": (0, "planes")} if len(widths_px) == 3 else {"": (narrower, "pixels")}
    )
    covered = " and ".join(
        "at most " * (widths_px[axis] < _MIN_RESOLVED_SAMPLES and not is_estimate)
        + f"{widths_px[axis]:.1f} {unit}"
        + (f" ({_with_unit([length], 3)})" if (length := widths_um[axis]) else "")
        for axis, unit in axes.values()
    )
    verdict = "that is fine enough"
    if coarse := [name for name, (axis, _) in axes.items() if widths_px[axis] < _NYQUIST_SAMPLES]:
        where = f" {coarse[0]}" * (len(coarse) < len(axes))
        verdict = f"that is under {_NYQUIST_SAMPLES:g}, so expect less noise but little more detail{where}"
    elif widths_px[narrower] > _OVERSAMPLED_SAMPLES:
        verdict = "larger pixels would lose no detail"
    return f"sampling: the {'estimated ' * is_estimate}blur's FWHM is {covered}; {verdict}"


def _camera(channel: Mapping[str, Any], is_integer: bool) -> str:
    offset, background, gain = channel["offset"], channel["background"], channel["gain"]
    if channel["noise"] == "even":
        return "camera: the noise is the same at every level, so there is no offset or gain to find"
    if not gain:
        of_gain = "the gain cannot be told from the noise"
    elif is_integer and gain < _MIN_GAIN_OF_RAW_COUNTS:
        return "camera: there is almost no noise, as in a processed image; use the raw one if you have it"
    else:
        of_gain = f"the gain is {_figure(gain)} counts for each photon"
    of_offset = f"the offset is near {_figure(offset)}" if offset else "no offset shows"
    if background:
        return f"camera: {of_gain}; {of_offset}, and the background is {_figure(background)}"
    advice = "--background auto takes it out" if offset else "if the camera has one, give --background"
    return f"camera: {of_gain}; {of_offset} ({advice})"


def _figure(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def describe_chromatic_shift(fields: Mapping[str, Any]) -> str:
    def vector(name: str, axes: str) -> str:
        px, um = (dict(zip("zyx", fields[f"{name}_{unit}"], strict=True)) for unit in ("px", "um"))
        return ", ".join(f"{axis} {_length(px[axis], um[axis], axis)}" for axis in axes if px[axis] is not None)

    return (
        f"chromatic shift from {plural(fields['beads'], 'bead')}: {vector('centre', 'xyz')} at the centre, and up to "
        f"{vector('largest', 'xy')} in the corners; the fit leaves {vector('residual', 'xyz')}"
    )


def _length(pixels: float, micrometres: float | None, axis: str) -> str:
    if micrometres is None:
        return f"{pixels:z.2f} {'planes' if axis == 'z' else 'pixels'}"
    return f"{1000 * micrometres:z.0f} nm"
