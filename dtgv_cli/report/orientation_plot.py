"""The figure of `dtgv direction --plot`: the image with direction as hue, its colour key, and the distribution."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dtgv_cli.direction.overall import unit_vector
from dtgv_cli.orientation.fibres.families import density
from dtgv_cli.orientation.fibres.tally import BIN_DEG, coarse_histogram
from dtgv_cli.orientation.result import Orientation, Picture
from dtgv_cli.report.drawing import MISSING, add_heading, draw_scale_bar, new_figure, place_axes
from dtgv_cli.report.orientation_figures import describe_family, describe_tensor
from dtgv_cli.report.views import contrast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# All lengths of the layout are in pixels.
_WIDTH = 1360
_HEIGHT = 820
_TOP_MARGIN = 76
_IMAGE_SIDE = 730
_DISC_SIDE = 400
_KEY_SIDE = 120
_RIGHT_COLUMN = _IMAGE_SIDE + 44
_MAX_FAMILIES_SHOWN = 6
_GRATICULE_ELEVATIONS_DEG = 30, 60


def write_orientation_plot(
    path: Path, picture: Picture, found: Orientation, title: str, pixel_size_um: tuple[float, float] | None
) -> None:
    """Write the figure in the format that the suffix names."""
    assert found.histogram is not None
    assert found.orientation_tensor
    is_volume = bool(picture.planes)
    with new_figure(_WIDTH, _HEIGHT) as figure:
        add_heading(figure, title, top=10, size=13, weight="bold")
        _draw_image(place_axes(figure, 12, _TOP_MARGIN, _IMAGE_SIDE, _IMAGE_SIDE), picture, pixel_size_um)
        disc = place_axes(figure, _RIGHT_COLUMN + 40, _TOP_MARGIN + 24, _DISC_SIDE, _DISC_SIDE)
        if is_volume:
            _draw_pole_figure(figure, disc, found.histogram)
        else:
            _draw_rose(disc, found.histogram)
        for number, family in enumerate(found.families[:_MAX_FAMILIES_SHOWN], 1):
            t = unit_vector(family.theta_deg, family.elevation_deg or 0)
            place = _on_disc(t if t[0] >= 0 else -t) * (1 if is_volume else 0.93)
            box = {"boxstyle": "circle,pad=0.15", "fc": "white", "ec": "black"}
            disc.annotate(str(number), tuple(place), ha="center", va="center", size=9, bbox=box)
        _draw_key(place_axes(figure, _RIGHT_COLUMN + 30, _HEIGHT - _KEY_SIDE - 110, _KEY_SIDE, _KEY_SIDE), is_volume)

        tensor = describe_tensor(found.orientation_tensor).replace(", zy", "\nzy")
        families = [f"{n}. {describe_family(one)}" for n, one in enumerate(found.families[:_MAX_FAMILIES_SHOWN], 1)]
        lines = ["Orientation tensor", tensor, "", "Families", *(families or ["none"])]
        if found.masked_share:
            lines += ["", f"The mask left out {found.masked_share:.0%}, in blue-grey."]
        figure.text(
            (_RIGHT_COLUMN + 200) / _WIDTH,
            1 - (_TOP_MARGIN + _DISC_SIDE + 80) / _HEIGHT,
            "\n".join(lines),
            va="top",
            size=9.5,
        )
        figure.savefig(path, dpi=200)


def colours(directions: np.ndarray) -> np.ndarray:
    """The hue goes once around for 180° of azimuth. A vector along z, or of zeros, is white."""
    from matplotlib.colors import hsv_to_rgb

    y, x = directions[..., -2], directions[..., -1]
    hue = np.arctan2(-y, x) / np.pi % 1
    return hsv_to_rgb(np.stack([hue, np.hypot(y, x).clip(0, 1), np.ones(hue.shape)], axis=-1))


def _draw_image(axes: "Axes", picture: Picture, pixel_size_um: tuple[float, float] | None) -> None:
    from matplotlib.colors import to_rgb

    low, high = contrast(picture.image)
    brightness = np.nan_to_num((picture.image - low) / (high - low)).clip(0, 1) ** 0.7
    is_fibre = picture.directions.any(axis=-1)
    # What is no fibre is dimmed, so that white stays for fibres along z.
    shown = colours(picture.directions) * (brightness * np.where(is_fibre, 1, 0.6))[..., None]
    shown[np.isnan(picture.image)] = to_rgb(MISSING)
    height, width = np.multiply(picture.image.shape, picture.step).tolist()
    axes.imshow(shown, extent=(0, width, height, 0), aspect=pixel_size_um[0] / pixel_size_um[1] if pixel_size_um else 1)
    planes = picture.planes
    title = f"Maximum of planes {planes.start} to {planes.stop - 1}" if planes else "Image"
    title += ", inverted" * picture.is_inverted + ", coloured by direction"
    axes.set(title=title, xticks=[], yticks=[], autoscale_on=False)
    draw_scale_bar(axes, pixel_size_um[1] if pixel_size_um else None)


def _draw_rose(axes: "Axes", histogram: np.ndarray) -> None:
    from matplotlib.patches import Wedge

    shares = coarse_histogram(histogram)[0]
    most = shares.max() or 1
    for angle, share in zip(range(BIN_DEG - 90, 91, BIN_DEG), shares, strict=True):
        for centre in (angle, angle + 180):
            style: dict[str, Any] = {"fc": colours(unit_vector(angle)), "ec": "0.25", "lw": 0.4, "zorder": 2}
            axes.add_patch(Wedge((0, 0), 0.86 * share / most, centre - BIN_DEG / 2, centre + BIN_DEG / 2, **style))
    _draw_graticule(axes, {0.86 * part: f"{part * most:.1%}" for part in (0.5, 1)})
    axes.set_title(f"Share of the fibres' length in each {BIN_DEG}°", pad=28)


def _draw_pole_figure(figure: "Figure", axes: "Axes", histogram: np.ndarray) -> None:
    from matplotlib.ticker import MaxNLocator

    radius, around = np.meshgrid(np.linspace(0, 1, 28), np.radians(np.arange(0, 361, 4)))
    x, y = radius * np.cos(around), radius * np.sin(around)
    values = density(histogram, _from_disc(x, y))
    levels = MaxNLocator(10).tick_values(0, max(values.max(), 2))
    bar = place_axes(figure, _RIGHT_COLUMN + _DISC_SIDE + 100, _TOP_MARGIN + 64, 14, _DISC_SIDE - 80)
    figure.colorbar(axes.contourf(x, y, values, levels, cmap="YlGnBu"), bar, label="multiples of a random distribution")
    _draw_graticule(
        axes, {float(_on_disc(unit_vector(0, angle))[0]): f"{angle}°" for angle in _GRATICULE_ELEVATIONS_DEG}
    )
    axes.set_title("Pole figure: equal area, with +z at the centre", pad=28)


def _draw_key(axes: "Axes", is_volume: bool) -> None:
    x, y = np.meshgrid(np.linspace(-1, 1, 200), np.linspace(1, -1, 200))
    radius = np.hypot(x, y)
    vectors = _from_disc(x, y) if is_volume else np.stack([-y, x], axis=-1) / radius[..., None]
    is_shown = (radius <= 1) & (is_volume | (radius > 0.55))
    axes.imshow(np.dstack([colours(vectors), is_shown]), extent=(-1, 1, -1, 1))
    for angle in (-45, 0, 45, 90):
        x, y = 1.27 * _on_disc(unit_vector(angle))
        axes.text(x, y, f"{angle}°", ha="center", va="center", size=8)
    if is_volume:
        axes.text(0, 0, "z", ha="center", va="center", size=8)
    axes.set_title("Colour key", pad=26, size=9.5)
    axes.set_axis_off()


def _draw_graticule(axes: "Axes", rings: dict[float, str]) -> None:
    from matplotlib.patches import Circle

    for radius, name in ({1.0: ""} | rings).items():
        axes.add_patch(Circle((0, 0), radius, fill=False, ec="0.5" if name else "black", lw=0.6, clip_on=False))
        axes.text(-0.26 * radius, -0.966 * radius, name, color="0.3", size=8, ha="center", va="bottom")
    for angle in range(-150, 181, 30):
        end = _on_disc(unit_vector(angle))
        axes.plot([0, end[0]], [0, end[1]], color="0.5", lw=0.4, alpha=0.6)
        axes.text(1.09 * end[0], 1.09 * end[1], f"{angle}°", ha="center", va="center", size=9)
    axes.set(xlim=(-1, 1), ylim=(-1, 1), aspect=1)
    axes.set_axis_off()


def _on_disc(t: np.ndarray) -> np.ndarray:
    """Lambert's projection of a unit vector (z, y, x) with z ≥ 0, with the disc's y upwards."""
    return np.array([t[2], -t[1]]) / np.sqrt(1 + t[0])


def _from_disc(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    z = (1 - x**2 - y**2).clip(0)
    return np.stack([z, -y * np.sqrt(1 + z), x * np.sqrt(1 + z)], axis=-1)
