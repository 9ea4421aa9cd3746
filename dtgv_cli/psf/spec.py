"""The text of `--psf`: gauss:σ, gauss:σx,σy, disk:R, airy:na=..,wavelength=.., none, or else a file's name."""

import re
from dataclasses import dataclass

from dtgv_cli.errors import SettingError
from dtgv_cli.quantities import Length, parse_length, parse_number

FORMS = "gauss:2, gauss:2,3, disk:5, airy:na=1.4,wavelength=520nm, none, or an image file"
_MAX_NUMERICAL_APERTURE = 2.0


@dataclass(frozen=True)
class Gauss:
    sigma_x: Length
    sigma_y: Length


@dataclass(frozen=True)
class Disk:
    radius: Length


@dataclass(frozen=True)
class Airy:
    numerical_aperture: float
    wavelength: Length


@dataclass(frozen=True)
class NoBlur:
    pass


Model = Gauss | Disk | Airy | NoBlur


def is_file_spec(text: str) -> bool:
    return _split(text)[0] not in ("gauss", "disk", "airy", "none")


def parse_spec(text: str) -> Model:
    """Read a spec that is not a file's name."""
    name, arguments = _split(text)
    try:
        if name == "none" and not arguments:
            return NoBlur()
        if name == "gauss" and arguments:
            return _parse_gauss(arguments)
        if name == "disk" and arguments:
            return Disk(parse_length(arguments))
        if name == "airy":
            return _parse_airy(arguments)
        raise ValueError(f"write one of {FORMS}")
    except ValueError as error:
        raise SettingError(f"psf {text}: {error}") from None


def decimal_comma_doubt(text: str) -> str | None:
    """A note for a spec such as gauss:1,5, which half the world would read as one and a half."""
    name, arguments = _split(text)
    match = re.fullmatch(r"(\d+),(\d{1,2})", arguments)
    if name != "gauss" or not match or match[1] == match[2]:
        return None
    return f"{text} is read as σx = {match[1]} and σy = {match[2]}; for one width write gauss:{match[1]}.{match[2]}"


def _split(text: str) -> tuple[str, str]:
    name, _, arguments = text.lower().partition(":")
    return name.strip(), arguments.strip()


def _parse_gauss(arguments: str) -> Gauss:
    widths = arguments.split(",")
    if len(widths) == 2 and widths[0] == "0":
        raise ValueError(f"{arguments!r} has a decimal comma; write gauss:{arguments.replace(',', '.')}")
    if len(widths) > 2:
        raise ValueError("give one width or two (x, y), with a decimal point and no decimal comma, as in gauss:1.5,2.5")
    sigma_x, sigma_y = parse_length(widths[0]), parse_length(widths[-1])
    if sigma_x.physical != sigma_y.physical:
        raise ValueError("only one width has a unit; give both in pixels or both with a unit, and no decimal comma")
    return Gauss(sigma_x, sigma_y)


def _parse_airy(arguments: str) -> Airy:
    # A comma that no name follows stays in its number, so that na=1,4 is told of its decimal comma.
    pairs = [part.partition("=") for part in re.split(r"[,;]\s*(?=[a-z])", arguments)]
    values = {name.strip(): value for name, _, value in pairs}
    if len(pairs) != 2 or set(values) != {"na", "wavelength"}:
        raise ValueError("give the numerical aperture and the emission wavelength, as in airy:na=1.4,wavelength=520nm")
    aperture, wavelength = parse_number(values["na"]), parse_length(values["wavelength"])
    if not 0 < aperture <= _MAX_NUMERICAL_APERTURE:
        raise ValueError(f"na={aperture:g} is out of range; it must be above 0 and at most {_MAX_NUMERICAL_APERTURE:g}")
    if not wavelength.physical:
        raise ValueError("the wavelength has no unit; write it as in wavelength=520nm")
    return Airy(aperture, wavelength)
