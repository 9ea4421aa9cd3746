"""The angle of a light-sheet's stage scan, as a file records it and as `--skew` takes it."""

import math
from dataclasses import dataclass

from dtgv_cli.common.parsers import degrees

# At a flatter angle than this, in degrees, the planes would hardly differ in depth.
_LEAST_ANGLE = 1.0


@dataclass(frozen=True)
class Skew:
    degrees: float
    """Between the stage's travel and the planes. Below 0, each plane lies further back along the axis."""
    axis: str = "x"

    @property
    def deeper(self) -> float:
        """How much deeper a plane lies than the one before it, in steps of the stage."""
        return math.sin(math.radians(abs(self.degrees)))

    @property
    def further(self) -> float:
        """How much further along the axis it lies, in the same steps."""
        return math.copysign(math.cos(math.radians(self.degrees)), self.degrees)

    def __str__(self) -> str:
        return f"{self.degrees:.10g},{self.axis}"


def parse_skew(value: object) -> Skew | None:
    """None for "none". The text of a ValueError continues the sentence "skew: ..."."""
    parts = [
        str(part).strip().lower() for part in (value if isinstance(value, list | tuple) else str(value).split(","))
    ]
    if parts == ["none"]:
        return None
    if not parts or parts[1:] not in ([], ["x"], ["y"]):
        raise ValueError(f"{value!r} is not known; give the degrees and perhaps the axis, as in 31.5 or 30,y, or none")
    angle = float(str(degrees(-90, 90)(parts[0])))
    if abs(angle) < _LEAST_ANGLE:
        raise ValueError(f"at {angle:g} degrees all planes would lie at one depth; give none for a straight stack")
    return Skew(angle, *parts[1:])


def skew_setting(value: object) -> str:
    """In the one spelling that a report keeps."""
    return str(parse_skew(value) or "none")
