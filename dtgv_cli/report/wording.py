"""Names and figures as every picture, page and table words them."""

from collections.abc import Mapping


def printable(text: str) -> str:
    """Spell out control characters, so that a file's name can neither break a line nor command the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def describe_index(index: Mapping[str, int]) -> str:
    return " ".join(f"{axis}={place}" for axis, place in index.items())


def describe_direction(direction: str, theta_deg: float | None) -> str:
    if theta_deg is None:
        return "none"
    return f"local, mainly {theta_deg:z.0f}°" if direction == "local" else f"{direction}, {theta_deg:z.1f}°"


def describe_metrics(rmse: float | None, isnr: float | None, ssim: float | None) -> str:
    forms = (("RMSE {:.4g}", rmse), ("ISNR {:.2f} dB", isnr), ("SSIM {:.3f}", ssim))
    return ", ".join(form.format(value) for form, value in forms if value is not None)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
