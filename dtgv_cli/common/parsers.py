"""Checks that turn what a user typed, in a flag, a config or Python, into a setting's value.

Each raises a ValueError whose text continues the sentence "<setting>: ...".
"""

import os
import re
from collections.abc import Callable
from pathlib import Path

from dtgv_cli.common.quantities import parse_length, parse_number, parse_size

Parser = Callable[[object], object]

_OTHER_SPELLINGS = {"centered": "centred", "backwards": "backward", "tif": "tiff", "zarr": "ome-zarr"}


def number(low: float, high: float, *, above_low: bool = False) -> Parser:
    def parse(value: object) -> float:
        found = parse_number(value)
        if not low <= found <= high or (above_low and found == low):
            lower = "above" if above_low else "at least"
            raise ValueError(f"{found:g} is out of range; it must be {lower} {low:g} and at most {high:g}")
        return found

    return parse


def degrees(low: float, high: float) -> Parser:
    """An angle, with or without ° or deg."""

    def parse(value: object) -> object:
        if isinstance(value, str):
            value = re.sub(r"(?i)([°º˚]|deg(rees?)?)$", "", value.strip()) or value
        return number(low, high)(value)

    return parse


def angles(value: object) -> object:
    """Degrees in a plane, or an azimuth and an elevation."""
    parts = value if isinstance(value, list | tuple) else value.split(",") if isinstance(value, str) else [value]
    if len(parts) == 2:
        return degrees(-360, 360)(parts[0]), degrees(-90, 90)(parts[1])
    return degrees(-360, 360)(value)


def for_each_channel(parse: Parser) -> Parser:
    """One value for all channels, or a tuple with one for each."""

    def parse_one(value: object) -> object:
        try:
            return parse(value)
        except ValueError as error:
            if "," not in str(value):
                raise
            remedy = f"For one value per channel, repeat the option, or write the list [{value}] in a config"
            raise ValueError(f"{error}. {remedy}") from None

    def parse_all(value: object) -> object:
        values = tuple(map(parse_one, value if isinstance(value, list | tuple) and value else [value]))
        return values if len(values) > 1 else values[0]

    return parse_all


def background(value: object) -> object:
    """auto, a level, or the name of a dark frame, which has a suffix."""
    if is_dark_frame(os.fspath(value) if isinstance(value, os.PathLike) else value):
        return text(value)
    return word("auto", otherwise=number(0, 1e30))(value)


def is_dark_frame(background: object) -> bool:
    return isinstance(background, str) and bool(re.search(r"\.(?!e\d+$)[a-z]\w*[/\\]?$", background, re.IGNORECASE))


def count(high: int) -> Parser:
    def parse(value: object) -> int:
        if re.fullmatch(r"\s*[1-9]\d{0,2}(,\d{3})+\s*", str(value)):
            raise ValueError(f"{value!r} has a comma; write {str(value).replace(',', '').strip()}")
        found = parse_number(value)
        if not found.is_integer() or not 1 <= found <= high:
            raise ValueError(f"{found:g} is out of range; it must be a whole number from 1 to {high}")
        return int(found)

    return parse


def word(*words: str, otherwise: Parser | None = None) -> Parser:
    """One of `words` in any letter case, or what `otherwise` accepts."""

    def parse(value: object) -> object:
        text = str(value).strip().lower()
        text = _OTHER_SPELLINGS.get(text, text)
        if text in words:
            return text
        if otherwise is not None and not text.isalpha():
            return otherwise(value)
        raise ValueError(f"{str(value)!r} is not known; use {', '.join(words)}{' or a number' if otherwise else ''}")

    return parse


def switch(value: object) -> bool:
    text = str(value).strip().lower()
    if text in ("true", "yes", "on", "1"):
        return True
    if text in ("false", "no", "off", "0"):
        return False
    raise ValueError(f"{str(value)!r} is neither on nor off; write true or false")


def text(value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise ValueError(f"{value!r} is not a name; give one piece of text")
    return str(value)


def file_or_none(value: object) -> str | None:
    """The word none overrides the file of a config."""
    return None if text(value).strip().lower() == "none" else text(value)


def texts(value: object) -> tuple[str, ...]:
    return tuple(text(item) for item in (value if isinstance(value, list | tuple) else [value]))


def path(value: object) -> Path:
    return Path(os.path.expanduser(text(value)))


def pixel_size(value: object) -> str:
    """Keep the text, so that the report shows the unit that the user chose."""
    if not parse_length(value).physical:
        raise ValueError(f"{value} has no unit; write {value}nm or {value}um")
    return str(value).strip()


def memory(value: object) -> int:
    size = parse_size(value)
    if size < 1_000_000:
        raise ValueError(f"{value} is less than a megabyte; give a size with its unit, such as 600MB or 8GB")
    return size


def device(value: object) -> str:
    name = str(value).strip().lower().replace("_", "-")
    if not re.fullmatch(r"cpu|gpu|mps|torch-cpu|cuda(:\d{1,3})?", name):
        raise ValueError(f"{str(value)!r} is not known; use cpu, gpu, cuda, cuda:N, mps or torch-cpu")
    return name


def shard(value: object) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", str(value))
    if not match or int(match[1]) >= int(match[2]):
        raise ValueError(f"{str(value)!r} is not I/N with I from 0 to N − 1; the first of four shards is 0/4")
    return int(match[1]), int(match[2])
