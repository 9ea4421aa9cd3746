"""Numbers, lengths and memory sizes, read as people type them.

Each parser raises a ValueError whose text continues the sentence "<setting>: ...".
"""

import math
import re
from dataclasses import dataclass
from numbers import Real

_MICRONS_PER_UNIT = {"nm": 1e-3, "um": 1.0, "µm": 1.0, "μm": 1.0}
_SIZE_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def parse_number(value: object) -> float:
    """Read 0.5, 1e1 or 2/3 as a finite number."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
    else:
        text = str(value).strip().replace("−", "-")
        if re.fullmatch(r"[+-]?\d*,\d+", text):
            raise ValueError(f"{text!r} has a decimal comma; write {text.replace(',', '.')}")
        numerator, slash, denominator = text.partition("/")
        try:
            number = float(numerator) / (float(denominator) if slash else 1.0)
        except (ValueError, ZeroDivisionError):
            raise ValueError(f"{text!r} is not a number; write one such as 0.5, 1e-4 or 2/3") from None
    if not math.isfinite(number):
        raise ValueError(f"{value} is not finite; give an ordinary number")
    return number


@dataclass(frozen=True)
class Length:
    """A length in pixels, or in micrometres where it is `physical`."""

    value: float
    physical: bool


def parse_length(value: object) -> Length:
    """Read 2, 2px, 130nm or 0.13um as a length above zero."""
    text = str(value).strip().lower()
    unit = next((unit for unit in (*_MICRONS_PER_UNIT, "px") if text.endswith(unit)), "")
    number = parse_number(text.removesuffix(unit))
    if number <= 0:
        raise ValueError(f"a length must be above 0, not {value}")
    return Length(number * _MICRONS_PER_UNIT.get(unit, 1.0), physical=unit in _MICRONS_PER_UNIT)


def parse_size(value: object) -> int:
    """Read 600MB, 4GiB or 8G as bytes. MB is 10⁶; MiB and a bare M are 2²⁰, as in SLURM."""
    match = re.fullmatch(r"([\d.,e+]+)\s*([kmgt]?)(i?b?)", str(value).strip().lower())
    if not match:
        raise ValueError(f"{value!r} is not a size; write one such as 600MB or 8GB")
    base = 1000 if match[3] == "b" else 1024
    return int(parse_number(match[1]) * base ** _SIZE_POWERS[match[2]])


def format_size(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
