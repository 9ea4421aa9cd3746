"""The table of units, and numbers, lengths and memory sizes read as people type them.

Each parser raises a ValueError whose text continues the sentence "<setting>: ...".
"""

import math
import re
from dataclasses import dataclass
from itertools import takewhile
from numbers import Real

# Symbol, name and power of ten.
_SI_PREFIXES = (
    *(("Y", "yotta", 24), ("Z", "zetta", 21), ("E", "exa", 18), ("P", "peta", 15), ("T", "tera", 12)),
    *(("G", "giga", 9), ("M", "mega", 6), ("k", "kilo", 3), ("h", "hecto", 2), ("da", "deca", 1), ("", "", 0)),
    *(("d", "deci", -1), ("c", "centi", -2), ("m", "milli", -3), ("u", "micro", -6), ("n", "nano", -9)),
    *(("p", "pico", -12), ("f", "femto", -15), ("a", "atto", -18), ("z", "zepto", -21), ("y", "yocto", -24)),
)
_INCH = 25400.0
_SPELLINGS = {"\\u00b5": "u", "\\u00B5": "u", "µ": "u", "μ": "u", "\\u00c5": "å", "\\u00C5": "å", "etre": "eter"}
_SIZE_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def _units(symbol: str, name: str, power: int, others: dict[str, float]) -> dict[str, float]:
    table = {spelling: factor for spellings, factor in others.items() for spelling in spellings.split()}
    for short, long, exponent in _SI_PREFIXES:
        table[short + symbol] = table[long + name] = float(f"1e{exponent + power}")
    return table


# These hold every unit of the OME and OME-Zarr schemas that has a size.
_MICRONS = _units(
    "m",
    "meter",
    6,
    {"micron": 1.0, "å angstrom ångström": 1e-4, "thou": _INCH / 1000, "pt": _INCH / 72, "li": _INCH / 12}
    | {"in inch inches": _INCH, "ft foot": 12 * _INCH, "yd yard": 36 * _INCH, "mi mile": 63360 * _INCH}
    | {"ua": 1.495978707e17, "ly": 9.4607304725808e21, "pc parsec": 3.0856775814913673e22},
)
_SECONDS = _units(
    "s",
    "second",
    0,
    {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "min minute": 60.0, "h hr hour": 3600.0, "d day": 86400.0},
)


def microns_per(unit: object) -> float | None:
    """None if this is no unit of length."""
    return _look_up(unit, _MICRONS)


def seconds_per(unit: object) -> float | None:
    return _look_up(unit, _SECONDS)


def _look_up(unit: object, table: dict[str, float]) -> float | None:
    """The letter case counts only where it tells two units apart, as in Mm and mm."""
    name = str(unit).strip()
    for spelling, plain in _SPELLINGS.items():
        name = name.replace(spelling, plain)
    singular = name.lower().removesuffix("s") if len(name) > 3 else name
    return table.get(name) or table.get(name.lower()) or table.get(singular)


def parse_number(value: object) -> float:
    """Read 0.5, 1e1 or 2/3 as a finite number."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
    else:
        text = str(value).strip().replace("−", "-")
        if advice := _comma_advice(text):
            raise ValueError(f"{text!r} {advice}")
        numerator, slash, denominator = text.partition("/")
        try:
            number = float(numerator) / (float(denominator) if slash else 1.0)
        except (ValueError, ZeroDivisionError):
            raise ValueError(f"{text!r} is not a number; write one such as 0.5, 1e-4 or 2/3") from None
    if not math.isfinite(number):
        raise ValueError(f"{value} is not finite; give an ordinary number")
    return number


def _comma_advice(text: str) -> str | None:
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text):
        advice = f"has a comma; write {text.replace(',', '')}"
        if text.count(",") == 1 and "." not in text and not text.endswith(",000"):
            advice += f", or {text.replace(',', '.').rstrip('0')} if the comma is a decimal one"
        return advice
    if re.fullmatch(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][+-]?\d+)?", text):
        return f"has a decimal comma; write {text.replace('.', '').replace(',', '.')}"
    return None


@dataclass(frozen=True)
class Length:
    """A length in pixels, or in micrometres where it is `physical`."""

    value: float
    physical: bool


def parse_length(value: object) -> Length:
    """Read 2, 2px, 130nm or 0.13um as a length above zero."""
    text = str(value).strip().lower()
    unit = "".join(takewhile(str.isalpha, reversed(text)))[::-1]
    factor = microns_per(unit)
    in_pixels = unit in ("", "px", "pixel", "pixels")
    if factor is None and not in_pixels and unit != text:
        raise ValueError(f"{unit!r} is not a unit of length; use nm, um or px")
    number = parse_number(text.removesuffix(unit) or text)
    if number <= 0:
        raise ValueError(f"a length must be above 0, not {value}")
    return Length(number * (factor or 1.0), physical=not in_pixels)


def parse_size(value: object) -> int:
    """Read 600MB, 4GiB or 8G as bytes. MB is 10⁶; MiB and a bare M are 2²⁰, as in SLURM."""
    match = re.fullmatch(r"([\d.,e+]+)\s*([kmgt]?)(i?b?)", str(value).strip().lower())
    if not match:
        raise ValueError(f"{value!r} is not a size; write one such as 600MB or 8GB")
    base = 1000 if match[3] == "b" else 1024
    return int(parse_number(match[1]) * base ** _SIZE_POWERS[match[2]])


def format_size(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
