"""`--same-as`: the settings under which an image is restored exactly as an earlier one was."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from dtgv_cli.common.parsers import is_dark_frame
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.config import load_config
from dtgv_cli.io.digests import sha256
from dtgv_cli.io.json_report import Report, read_report
from dtgv_cli.psf.spec import is_file_spec
from dtgv_cli.settings import Earlier, EarlierNoise, RunOptions, Settings, from_values, parse_values

_KINDS = ("none", "local", "global", "hough")
FindFile = Callable[[str, str], str]
"""Gives where a file is now, from its name and its checksum."""


def combine(config: Mapping[str, Any], typed: Mapping[str, Any]) -> tuple[Settings, RunOptions]:
    """What is `typed` overrides the run of `same_as`, and that overrides the config, unless the config names it."""
    values = {**config, **typed}
    if "same_as" not in values:
        return from_values(values)
    path = Path(os.path.abspath(os.path.expanduser(values["same_as"])))
    if "same_as" not in typed:
        typed = {key: value for key, value in config.items() if value != "auto"} | dict(typed)
    try:
        report = read_report(path)
        values = {**config, **_values_of(report, typed), **typed, "same_as": str(path)}
        settings, options = from_values(values)
        earlier = tuple(_earlier(channel, typed, settings) for channel in report.content["channels"])
    except InputError as error:
        raise SettingError(f"same_as: {error}") from None
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, SettingError):
            raise
        raise SettingError(f"same_as: {path} lacks a value that is needed ({error}); restore its image again") from None
    return replace(settings, earlier=earlier), options


def repeating(report: Report, settings: Settings) -> Settings:
    """The `settings` of the report's own run, with all that it chose. Its files are where they say."""
    try:
        channels = report.content["channels"]
        settings = replace(
            settings,
            psf=_specs(report, settings.psf, lambda spec, _: spec),
            dims=report.content.get("dims", 2),
            aberration="none",
            earlier=tuple(_earlier(channel, {}, settings) for channel in channels),
        )
        return settings.with_backgrounds(_backgrounds(report, settings.backgrounds, lambda name, _: name))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{report.path} lacks a value that is needed ({error}); add --overwrite") from None


def _values_of(report: Report, typed: Mapping[str, Any]) -> dict[str, Any]:
    values, channels = load_config(str(report.path)).values, report.content["channels"]
    if not channels:
        raise LookupError("channels")
    values |= {"dims": report.content.get("dims", 2), "aberration": "none"}
    if "background" not in typed:
        given = Settings(background=values.get("background", 0.0)).backgrounds
        found = _backgrounds(report, given, partial(_same_file, report, "dark frame", "background"))
        values |= parse_values({"background": found})
    if "psf" not in typed:
        values["psf"] = _specs(report, values["psf"], partial(_same_file, report, "PSF", "psf"))
    return values


def _backgrounds(report: Report, typed: tuple[float | str, ...], find_file: FindFile) -> list[float | str]:
    channels, found = report.content["channels"], list[float | str]()
    for number, channel in enumerate(channels):
        # A single channel takes the last of several.
        at = number % len(typed) if len(channels) > 1 else -1
        if is_dark_frame(typed[at]):
            found.append(find_file(str(typed[at]), report.content["background_sha256"][at]))
        else:
            found.append(channel["background"] if "background" in channel or typed[at] == "auto" else typed[at])
    return found


def _specs(report: Report, typed: tuple[str, ...], find_file: FindFile) -> tuple[str, ...]:
    channels = report.content["channels"]
    specs, digests = [], report.content["psf_sha256"]
    for number, channel in enumerate(channels):
        spec, psf = typed[number % len(typed)], channel.get("psf", {})
        if is_file_spec(spec):
            spec = find_file(spec, digests[number % len(digests)])
        elif psf.get("spec"):
            spec = psf["spec"]
        elif psf.get("source", "given") != "given":
            # Earlier releases kept only the words.
            spec = psf["description"].split(" ")[0]
        specs.append(spec)
    return tuple(specs) if len(set(specs)) > 1 else (specs[0],)


def _same_file(report: Report, role: str, key: str, name: str, digest: str) -> str:
    """It may have moved along with the report."""
    places = [place for place in (Path(name), report.path.parent / Path(name).name) if place.exists()]
    if found := next((place for place in places if sha256(place) == digest), None):
        return str(found)
    state = "has changed since" if places else "is no longer there"
    raise InputError(f"{report.path}: its {role} {name} {state}; put that file back, or give --{key}")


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
    )


def _noise(noise: dict[str, Any]) -> EarlierNoise:
    gain, dark, least, shift = (float(noise[key]) for key in ("gain", "dark_variance", "least_variance", "shift"))
    down, along = ((float(first), float(second)) for first, second in noise["correlation"])
    return EarlierNoise(gain, dark, least, (down, along), bool(noise["is_hidden"]), str(noise["kind"]), shift)
