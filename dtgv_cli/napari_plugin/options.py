"""From what is typed in the form to the options of `dtgv restore`, which the Python function and a config take too."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from dtgv_cli.common.optics import MODELLED
from dtgv_cli.common.parsers import is_dark_frame
from dtgv_cli.errors import SettingError
from dtgv_cli.io.atomic import atomic_write
from dtgv_cli.psf.spec import is_file_spec, parse_spec
from dtgv_cli.settings import parse_values

Options = dict[str, Any]
"""Texts as a user would type them, under the keys of a config. A list has one for each channel."""


def psf_spec(microscope: str, recorded: str | None, optics: Mapping[str, str]) -> str:
    """`microscope` is auto or a model's name, and `recorded` the file's. Empty `optics` are left to the file."""
    typed = ",".join(f"{name}={text}" for name, text in optics.items() if text)
    if typed and microscope == "auto":
        if recorded not in MODELLED:
            raise SettingError("the file does not name a microscope that dtgv has a model of; choose one in the form")
        microscope = str(recorded)
    return f"{microscope}:{typed}" if typed else microscope


def in_nanometres(text: str) -> str:
    """A length that has its own unit keeps it."""
    return f"{text}nm" if text[-1:].isdigit() else text


def checked(psfs: Sequence[str], backgrounds: Sequence[str], others: Options) -> Options:
    """Paths become absolute, so that a command or a config works in any folder. A bad value raises a SettingError."""
    for spec in psfs:
        if not is_file_spec(spec):
            parse_spec(spec)
    psfs = [_absolute(spec) if is_file_spec(spec) else spec for spec in psfs]
    levels = [parse_values({"background": text or "0"})["background"] for text in backgrounds]
    texts = [_absolute(t) if is_dark_frame(level) else t or "0" for t, level in zip(backgrounds, levels, strict=True)]
    options: Options = {"psf": _once_if_equal(psfs), "background": any(backgrounds) and _once_if_equal(texts), **others}
    options["chromatic_shift"] = options.get("chromatic_shift") and _absolute(options["chromatic_shift"])
    options = {key: value for key, value in options.items() if value}
    parse_values(options)
    return options


def write_config(path: Path, options: Options) -> Path:
    """The name is made to end in .yaml, so that no image is replaced."""
    if path.suffix.lower() not in (".yaml", ".yml"):
        path = path.with_name(f"{path.name}.yaml")
        if path.exists():
            raise SettingError(f"{path}: exists already; choose it by its full name to replace it, or another name")
    with atomic_write(path) as temporary:
        temporary.write_text(yaml.safe_dump(options, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return path


def _absolute(name: str) -> str:
    return os.path.abspath(os.path.expanduser(name))


def _once_if_equal(texts: Sequence[str]) -> str | list[str]:
    return list(texts) if len(set(texts)) > 1 else texts[0]
