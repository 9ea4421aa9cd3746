"""`--same-as`: the settings under which an image is restored exactly as an earlier one was."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from dtgv_cli.common.parsers import is_dark_frame
from dtgv_cli.errors import DtgvError, InputError, SettingError
from dtgv_cli.io.config import load_config
from dtgv_cli.io.digests import sha256
from dtgv_cli.io.json_report import Report, read_report
from dtgv_cli.psf.spec import Microscope, is_file_spec, parse_spec
from dtgv_cli.settings import (
    OPTIONS,
    SETTING_KEYS,
    Earlier,
    EarlierImage,
    EarlierNoise,
    RunOptions,
    Settings,
    from_values,
    parse_values,
)

_KINDS = ("none", "local", "global", "hough")
FindFile = Callable[[str], str]
"""Gives where a file of the report is now."""


def combine(config: Mapping[str, Any], typed: Mapping[str, Any]) -> tuple[Settings, RunOptions]:
    """What is `typed` overrides the run of `same_as`, and that overrides the config, unless the config names it."""
    values = {**config, **typed}
    if "same_as" not in values:
        return from_values(values)
    path = Path(os.path.abspath(os.path.expanduser(values["same_as"])))
    if "same_as" not in typed:
        typed = {key: value for key, value in config.items() if value != "auto"} | dict(typed)
    with _naming(path):
        report = read_report(path)
        stored = load_config(str(path), as_same_as=True).values
        inherited = _values_of(report, stored, typed)
    # Its λ holds its strength already, so only a typed one counts.
    config = {key: value for key, value in config.items() if key != "strength"}
    settings, options = from_values({**config, **inherited, **typed, "same_as": str(path)})
    defaults = {key: OPTIONS[key].default for key in SETTING_KEYS - {"same_as"}}
    accepted = defaults | stored | {"strength": 1.0}, defaults | inherited
    is_overridden = any(all(typed[key] != one[key] for one in accepted) for key in typed.keys() & defaults.keys())
    with _naming(path):
        recorded = report.content["input"]
        voxel = (recorded.get("pixel_size_um") or [None])[-1], recorded.get("z_step_um")
        image = EarlierImage(voxel, frozenset(defaults.keys() - typed.keys()), is_overridden)
        earlier = tuple(_earlier(channel, typed, settings) for channel in report.content["channels"])
    return replace(settings, earlier=earlier, earlier_image=image), options


def repeating(report: Report, settings: Settings) -> Settings:
    """The `settings` of the report's own run, with all that it chose. Its files are where the settings say."""
    try:
        channels, stored = report.content["channels"], load_config(str(report.path), as_same_as=True).values
        before = Settings(psf=stored["psf"], background=stored.get("background", 0.0))
        places = dict(zip((*before.psf, *before.backgrounds), (*settings.psf, *settings.backgrounds), strict=False))
        used, _ = from_values(_as_used(report, stored))
        settings = replace(
            settings,
            psf=_specs(report, used.psf, lambda spec: str(places[spec])),
            **{name: getattr(used, name) for name in ("pixel_size", "z_step", "gain", "align", "skew")},
            dims=report.content.get("dims", 2),
            aberration="none",
            strength=1.0,
            earlier=tuple(_earlier(channel, {}, settings) for channel in channels),
            earlier_image=None,
        )
        return settings.with_backgrounds(_backgrounds(report, used.backgrounds, lambda name: str(places[name])))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{report.path} lacks a value that is needed ({error}); add --overwrite") from None


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Whatever is wrong in the report is told as its fault, and not as that of a flag."""
    try:
        yield
    except DtgvError as error:
        raise SettingError(f"same_as: {error}" if str(path) in str(error) else f"same_as: {path}: {error}") from None
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise SettingError(f"same_as: {path} lacks a value that is needed ({error}); restore its image again") from None


def _as_used(report: Report, stored: Mapping[str, Any]) -> dict[str, Any]:
    """A run that itself had `same_as` may have adapted its settings to its image."""
    changes = report.content.get("adapted_settings", {})
    return {key: value for key, value in stored.items() if key not in changes} | parse_values(changes)


def _values_of(report: Report, stored: Mapping[str, Any], typed: Mapping[str, Any]) -> dict[str, Any]:
    if not report.content["channels"]:
        raise LookupError("channels")
    # What was tried on a crop is meant for all of an image.
    values = {key: value for key, value in _as_used(report, stored).items() if key != "crop"}
    values |= {"dims": report.content.get("dims", 2), "aberration": "none", "strength": 1.0}
    if "background" not in typed:
        given, used = (Settings(background=one.get("background", 0.0)).backgrounds for one in (stored, values))
        found = _backgrounds(report, used, partial(_same_file, report, "dark frame", "background", given))
        values |= parse_values({"background": found})
    if "psf" not in typed:
        values["psf"] = _specs(report, values["psf"], partial(_same_file, report, "PSF", "psf", stored["psf"]))
    if (beads := values.get("chromatic_shift")) and "chromatic_shift" not in typed:
        values["chromatic_shift"] = _same_file(report, "bead file", "chromatic_shift", [beads], beads)
    return values


def _backgrounds(report: Report, used: tuple[float | str, ...], find_file: FindFile) -> list[float | str]:
    channels, found = report.content["channels"], list[float | str]()
    for number, channel in enumerate(channels):
        # A single channel takes the last of several.
        own = used[number % len(used) if len(channels) > 1 else -1]
        if is_dark_frame(own):
            found.append(find_file(str(own)))
        else:
            found.append(channel["background"] if "background" in channel or own == "auto" else own)
    return found


def _specs(report: Report, used: tuple[str, ...], find_file: FindFile) -> tuple[str, ...]:
    specs = []
    for number, channel in enumerate(report.content["channels"]):
        spec, psf = used[number % len(used)], channel.get("psf", {})
        if is_file_spec(spec):
            spec = find_file(spec)
        elif psf.get("spec"):
            spec = psf["spec"]
        elif psf.get("source", "given") != "given":
            # Earlier releases kept only the words.
            spec = psf["description"].split(" ")[0]
        specs.append(spec)
    return tuple(specs) if len(set(specs)) > 1 else (specs[0],)


def _same_file(report: Report, role: str, key: str, given: Sequence[object], name: str) -> str:
    """One of the files that were `given` under this key. It may have moved along with the report."""
    digests = report.content[f"{key}_sha256"]
    digest = digests if isinstance(digests, str) else digests[given.index(name)]
    places = [place for place in (Path(name), report.path.parent / Path(name).name) if place.exists()]
    if found := next((place for place in places if sha256(place) == digest), None):
        return str(found)
    state = "has changed since" if places else "is no longer there"
    raise InputError(f"{report.path}: its {role} {name} {state}; put that file back, or give --{key.replace('_', '-')}")


def _earlier(channel: dict[str, Any], typed: Mapping[str, Any], settings: Settings) -> Earlier:
    def kept(key: str, value: Any) -> Any:
        return None if key in typed else parse_values({key: value})[key]

    noise, direction = channel.get("noise"), channel["direction"]
    can_take_root = settings.centred and settings.rho == "auto"
    return Earlier(
        kept("lambda", channel["lambda"]),
        kept("direction", direction) if direction in _KINDS else None,
        kept("anisotropy", channel["anisotropy"]),
        kept("penalty", channel.get("penalty", "linear")) if can_take_root else None,
        None if "lambda" in typed or channel.get("light") is None else float(channel["light"]),
        _noise(noise) if noise and "gain" not in typed else None,
        kept("preset", channel.get("preset", "0.3")) or settings.preset,
        str(channel["name"]),
        _wavelength(channel),
    )


def _wavelength(channel: dict[str, Any]) -> float | None:
    """Of the emission, as the image recorded it, or else as the PSF had it."""
    if channel.get("wavelength_um"):
        return float(channel["wavelength_um"])
    spec = channel.get("psf", {}).get("spec")
    model = parse_spec(spec) if spec else None
    return model.typed.wavelength_um if isinstance(model, Microscope) else None


def _noise(noise: dict[str, Any]) -> EarlierNoise:
    gain, dark, least, shift = (float(noise[key]) for key in ("gain", "dark_variance", "least_variance", "shift"))
    down, along = ((float(first), float(second)) for first, second in noise["correlation"])
    return EarlierNoise(gain, dark, least, (down, along), bool(noise["is_hidden"]), str(noise["kind"]), shift)
