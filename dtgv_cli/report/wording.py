"""Names and figures as every picture, page and table words them."""

from collections.abc import Mapping


def printable(text: str) -> str:
    """Spell out control characters, so that a file's name can neither break a line nor command the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def describe_index(index: Mapping[str, int]) -> str:
    return " ".join(f"{axis}={place}" for axis, place in index.items())


def describe_direction(
    direction: str, anisotropy: float, theta_deg: float | None, elevation_deg: float | None = None
) -> str:
    """With an anisotropy of 1, a field only spares the edges, and its angles have no effect."""
    if direction == "local" and anisotropy == 1:
        return "none, sparing edges"
    if theta_deg is None:
        return "none"
    name, digits = ("local, mainly", 0) if direction == "local" else (f"{direction},", 1)
    elevation = "" if elevation_deg is None else f", elevation {elevation_deg:z.{digits}f}°"
    return f"{name} {theta_deg:z.{digits}f}°{elevation}"


def describe_metrics(rmse: float | None, isnr: float | None, ssim: float | None) -> str:
    forms = (("RMSE {:.4g}", rmse), ("ISNR {:.2f} dB", isnr), ("SSIM {:.3f}", ssim))
    return ", ".join(form.format(value) for form, value in forms if value is not None)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def describe_resolution(resolution: dict[str, list[float | None]]) -> str:
    def lengths(when: str, factor: float = 1, digits: int = 1) -> str:
        return ", ".join("none" if length is None else f"{factor * length:.{digits}f}" for length in resolution[when])

    axes = ", ".join("zyx"[-len(resolution["after"]) :])
    words = f"resolution along {axes} in pixels: {lengths('before')} before, and {lengths('after')} after"
    if any(resolution.get("after_um", ())):
        words += f"; in nm: {lengths('before_um', 1000, 0)} before, and {lengths('after_um', 1000, 0)} after"
    return words
