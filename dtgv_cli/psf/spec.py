"""The text of `--psf`: a formula, an optical model, auto, none, or else a file's name."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from dtgv_cli.common.optics import MODELLED, Optics, Zernike
from dtgv_cli.common.quantities import Length, parse_length, parse_number
from dtgv_cli.errors import SettingError

FORMS = (
    "auto, gauss:2, gauss:fwhm=250nm,250nm,700nm, disk:5, airy, widefield, confocal, spinning-disk, two-photon "
    "(these five with :na=1.4,wavelength=520nm,...), none, or an image file"
)
MEDIA = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}
_SPELLINGS = {
    "gaussian": "gauss",
    "disc": "disk",
    "wide-field": "widefield",
    "spinning-disc": "spinning-disk",
    "spinning_disk": "spinning-disk",
    "spinningdisk": "spinning-disk",
    "twophoton": "two-photon",
    "two_photon": "two-photon",
    "2-photon": "two-photon",
}
_FURTHER_VALUES = {
    "confocal": ["excitation", "pinhole"],
    "spinning-disk": ["excitation", "pinhole", "spacing"],
    "two-photon": ["excitation"],
}
_SIGMAS_PER_FWHM = 0.42466090014400953
_MAX_NUMERICAL_APERTURE = 2.0
# Beyond this a PSF has no peak left, and its angular harmonics grow too many.
_MAX_LOPSIDED_WAVES = 0.5


@dataclass(frozen=True)
class Gauss:
    sigma_x: Length
    sigma_y: Length
    sigma_z: Length | None = None


@dataclass(frozen=True)
class Disk:
    radius: Length


@dataclass(frozen=True)
class Microscope:
    """`kind` is airy or one of `MODELLED`. What `typed` leaves out comes from the image's file."""

    kind: str
    typed: Optics


@dataclass(frozen=True)
class Automatic:
    pass


@dataclass(frozen=True)
class NoBlur:
    pass


Model = Gauss | Disk | Microscope | Automatic | NoBlur


def is_file_spec(text: str) -> bool:
    return _split(text)[0] not in ("gauss", "disk", "airy", "none", "auto", *MODELLED)


def parse_spec(text: str) -> Model:
    """Read a spec that is not a file's name."""
    name, arguments = _split(text)
    try:
        if name in ("none", "auto") and not arguments:
            return NoBlur() if name == "none" else Automatic()
        if name == "gauss" and arguments:
            return _parse_gauss(arguments)
        if name == "disk" and arguments:
            return Disk(parse_length(arguments))
        if name in ("airy", *MODELLED):
            return Microscope(name, _parse_optics(name, arguments))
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
    return _SPELLINGS.get(name.strip(), name.strip()), re.sub(r"micron(s)?\b", "um", arguments.strip())


def _parse_gauss(arguments: str) -> Gauss:
    measure, _, numbers = arguments.rpartition("=")
    if measure.strip() not in ("", "sigma", "σ", "fwhm"):
        raise ValueError("write σ as in gauss:1.5, or full widths as in gauss:fwhm=250nm,250nm,700nm")
    widths = numbers.split(",")
    if len(widths) == 2 and widths[0] == "0":
        raise ValueError(f"{arguments!r} has a decimal comma; write gauss:{arguments.replace(',', '.')}")
    if len(widths) > 3 or "0" in widths[:-1]:
        raise ValueError(
            "give one width, two (x, y) or three (x, y, z), with a decimal point and no decimal comma, "
            "as in gauss:1.5,1.5,2.5"
        )
    scale = _SIGMAS_PER_FWHM if measure.strip() == "fwhm" else 1.0
    sigmas = [Length(scale * length.value, length.physical) for length in map(parse_length, widths)]
    if len({sigma.physical for sigma in sigmas}) > 1:
        raise ValueError("only some widths have a unit; give all in pixels or all with a unit, and no decimal comma")
    return Gauss(sigmas[0], sigmas[0]) if len(sigmas) == 1 else Gauss(*sigmas)


def _parse_optics(kind: str, arguments: str) -> Optics:
    allowed = ["na", "wavelength"]
    if kind != "airy":
        allowed += ["immersion", "sample", "depth", "spherical", "coma", "astigmatism"]
        allowed += _FURTHER_VALUES.get(kind, [])
    values: dict = {}
    # A comma that no name follows stays in its number, so that the error for na=1,4 can point at the decimal comma.
    for part in re.split(r"[,;]\s*(?=[a-z])", arguments) if arguments else ():
        name, equals, value = (text.strip() for text in part.partition("="))
        name = "wavelength" if name == "emission" else name
        if name not in allowed or not equals:
            raise ValueError(
                f"{part!r} is not understood; {kind} takes {', '.join(allowed)}, as in {kind}:na=1.4,wavelength=520nm"
            )
        field, parse = _OPTICAL_VALUES[name]
        if field in values:
            raise ValueError(f"{name} is given twice")
        values[field] = parse(name, value)
    return Optics(**values)


def _bounded(low: float, high: float) -> Callable[[str, str], float]:
    def parse(name: str, text: str) -> float:
        number = parse_number(text.removesuffix("au") if name == "pinhole" else text)
        if not low < number <= high:
            raise ValueError(f"{name}={number:g} is out of range; it must be above {low:g} and at most {high:g}")
        return number

    return parse


def _wavelength(name: str, text: str) -> float:
    length = parse_length(text)
    if not length.physical:
        raise ValueError(f"the {name} has no unit; write it as in {name}=520nm")
    return length.value


def _index(name: str, text: str) -> float:
    if text.isalpha() and text not in MEDIA:
        raise ValueError(f"{name}={text} is not known; give a refractive index, or one of {', '.join(MEDIA)}")
    return MEDIA.get(text) or _bounded(0.99, 2.5)(name, text)


def _depth(name: str, text: str) -> float:
    if re.fullmatch(r"0(\.0*)?\s*([nuµμ]m)?", text):
        return 0.0
    length = parse_length(text.removeprefix("-"))
    if not length.physical or length.value > 2000:
        raise ValueError(f"the {name} needs a unit, and is at most 2000um; write it as in {name}=10um")
    return -length.value if text.startswith("-") else length.value


def _pinhole(name: str, text: str) -> float:
    if text.endswith("m"):
        raise ValueError("give the pinhole's diameter in Airy units, as the microscope shows it, such as pinhole=1")
    return _bounded(0, 20)(name, text)


def _spacing(name: str, text: str) -> float:
    length = parse_length(text)
    if not length.physical:
        raise ValueError(f"the {name} has no unit; give the disk's over the magnification, as in {name}=2.5um")
    return length.value


def _zernike(name: str, text: str) -> Zernike:
    amount, has_angle, angle = text.partition("@")
    waves = parse_number(amount.strip())
    if waves and not has_angle:
        raise ValueError(f"the {name} needs its angle in degrees, as in {name}={amount}@30")
    if not 0 <= waves <= _MAX_LOPSIDED_WAVES:
        raise ValueError(f"{name}={amount} is out of range; it is in waves RMS, from 0 to {_MAX_LOPSIDED_WAVES:g}")
    degrees = parse_number(angle.strip().removesuffix("°").removesuffix("deg")) if has_angle else 0.0
    return Zernike(waves, degrees) if waves else Zernike()


_OPTICAL_VALUES: dict[str, tuple[str, Callable[[str, str], object]]] = {
    "na": ("na", _bounded(0, _MAX_NUMERICAL_APERTURE)),
    "wavelength": ("wavelength_um", _wavelength),
    "excitation": ("excitation_um", _wavelength),
    "immersion": ("immersion", _index),
    "sample": ("sample", _index),
    "depth": ("depth_um", _depth),
    "pinhole": ("pinhole", _pinhole),
    "spherical": ("spherical", _bounded(-2, 2)),
    "coma": ("coma", _zernike),
    "astigmatism": ("astigmatism", _zernike),
    "spacing": ("spacing_um", _spacing),
}
