"""Which wavelengths make a channel's image, of all that a file lists for its dye, filters and lasers. In nanometres."""

import re
from collections.abc import Iterable, Sequence

from dtgv_cli.io.images.metadata import number

Band = tuple[float, float]

SHORTEST_NM = 250
LONGEST_NM = 1700
# Two photons excite at nearly twice the wavelength of one, so well above that of the emission.
TWO_PHOTON_NM = 680
# A dye's light lies near the start of a wide band, so only this much of the band counts.
_MAX_BAND_WIDTH_NM = 100
# A dye's peak this close to a band stands for it, since the wavelength is then right to within 5%.
_MAX_PEAK_DISTANCE_NM = 25
_NM = r"(\d{3,4}(?:\.\d+)?)"


def band(start: object, end: object) -> list[Band]:
    """The band, or none. With no end it is a long-pass filter's."""
    low, high = number(start, SHORTEST_NM, LONGEST_NM), number(end, SHORTEST_NM) or LONGEST_NM
    return [(low, high)] if low and low <= high else []


def bands_in(text: str) -> list[Band]:
    """The bands in filters' names, such as 500-550, BP 525/50 or LP 650. A short-pass filter tells nothing."""
    found = []
    pattern = rf"{_NM}\s*(?:nm)?\s*(?:-\s*{_NM}|/\s*(\d+))?"
    for kind, start, end, width in re.findall(rf"(?:([LKS])P\s*)?{pattern}", text):
        if end or kind == "L":
            found += band(start, end)
        elif not kind:
            half = float(width) / 2 if width and float(width) < SHORTEST_NM else 0
            found += band(float(start) - half, float(start) + half)
    return found


def passed(filters: Iterable[Sequence[Band]]) -> list[Band]:
    """What filters pass one after another. Files also list the bands of one filter as several, which share nothing."""
    listed = [bands for bands in filters if bands]
    shared = list(listed[0]) if listed else []
    for bands in listed[1:]:
        shared = [(max(a, c), min(b, d)) for a, b in shared for c, d in bands if max(a, c) <= min(b, d)]
    return shared or [one for bands in listed for one in bands]


def detected_wavelength(dye: object, bands: Sequence[Band], lights: Iterable[object] = ()) -> float | None:
    """The dye's peak if that is what the `bands` pass, or else a band's middle.

    Of several bands it is the first above the dye's peak, or above the exciting light if there is only one.
    """
    peak = number(dye, SHORTEST_NM, LONGEST_NM)
    light = {line for line in _lines(lights) if line < TWO_PHOTON_NM}
    is_dyes = peak not in light  # Where no dye is named, ZEN gives the laser's wavelength.
    if not bands or (
        peak and is_dyes and any(a - _MAX_PEAK_DISTANCE_NM <= peak <= b + _MAX_PEAK_DISTANCE_NM for a, b in bands)
    ):
        return peak
    if len(set(bands)) > 1:
        lowest = peak or (min(light) if len(light) == 1 else None)
        bands = sorted(one for one in bands if lowest and one[1] > lowest + _MAX_PEAK_DISTANCE_NM / 2)
    if not bands:
        return peak
    start, end = bands[0]
    return (start + min(end, start + _MAX_BAND_WIDTH_NM)) / 2


def exciting_laser(lasers: Iterable[object], emission: float | None, is_two_photon: bool) -> float | None:
    """The line that excites a channel: the infrared one for two photons, or else the nearest below the emission."""
    lines = _lines(lasers)
    infrared = min((line for line in lines if line > max(TWO_PHOTON_NM, 1.2 * (emission or 0))), default=None)
    if is_two_photon:
        return infrared
    if emission is None:
        return lines[0] if len(set(lines)) == 1 else None
    return max((line for line in lines if line < emission), default=infrared or min(lines, default=None))


def _lines(values: Iterable[object]) -> list[float]:
    return [line for value in values if (line := number(value, 200, 2500))]
