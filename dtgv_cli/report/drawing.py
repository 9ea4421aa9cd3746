"""Drawing with Matplotlib, and the figure of `dtgv direction --method hough --plot`.

It needs no display, takes none of the user's own style, and never parses a name as a formula.
"""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dtgv_cli.report.views import contrast, overview
from dtgv_cli.report.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dtgv_cli.direction.hough import HoughAnalysis

ACCENT = "#ffb000"
MISSING = "#5b7f95"
_DPI = 100
_STYLE: dict[Any, Any] = {"text.parse_math": False, "font.size": 10, "axes.titlesize": 11, "axes.titlepad": 4}
# Matplotlib's settings are global, and a Dask worker may draw in several threads.
_ONE_AT_A_TIME = threading.Lock()
_VIEW_SIDE_PIXELS = 512
_ANGLE_AXIS = {"xlabel": "angle (°, counter-clockwise from x)", "xlim": (-89.5, 90.5), "xticks": range(-60, 91, 30)}


@contextmanager
def new_figure(width: int, height: int) -> Iterator["Figure"]:
    """A figure of this many pixels. Draw and save it inside the block."""
    # With a read-only HOME, matplotlib moves its font cache to a temporary folder, and says so at length.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import matplotlib
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with _ONE_AT_A_TIME, matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(width / _DPI, height / _DPI), dpi=_DPI)
        FigureCanvasAgg(figure)
        yield figure


def rendered(figure: "Figure") -> np.ndarray:
    """The figure's RGB pixels."""
    figure.canvas.draw()
    return np.array(figure.canvas.buffer_rgba())[:, :, :3]  # type: ignore[attr-defined]


def place_axes(figure: "Figure", left: float, top: float, width: float, height: float) -> "Axes":
    """Add axes whose place and size are in pixels, from the figure's top left corner."""
    across, up = figure.bbox.size
    return figure.add_axes((left / across, 1 - (top + height) / up, width / across, height / up), anchor="N")


def add_heading(figure: "Figure", text: str, top: int, **style: Any) -> None:
    """One line at the left edge, `top` pixels down. A long one loses its middle."""
    text, room = printable(text), int(figure.bbox.width / 10)
    if len(text) > room:
        text = f"{text[: room // 2]}…{text[-room // 2 :]}"
    figure.text(12 / figure.bbox.width, 1 - top / figure.bbox.height, text, va="top", **style)


def show_image(
    axes: "Axes",
    view: np.ndarray,
    limits: tuple[float, float],
    title: str,
    shape: tuple[float, ...] | None = None,
    colours: str = "gray",
) -> None:
    """Show a view in the coordinates of the plane of this `shape` that it was reduced from."""
    from matplotlib import colormaps

    height, width = shape or view.shape
    palette = colormaps[colours].with_extremes(bad=MISSING)
    axes.imshow(view, palette, vmin=limits[0], vmax=limits[1], extent=(0, width, height, 0))
    axes.set(title=title, xticks=[], yticks=[], autoscale_on=False)


def draw_strokes(axes: "Axes", x: np.ndarray, y: np.ndarray, angles_deg: np.ndarray, length: float) -> None:
    """A stroke through each point, at its angle counter-clockwise as displayed."""
    from matplotlib.collections import LineCollection

    centres, angles = np.column_stack([x.ravel(), y.ravel()]), np.radians(angles_deg).ravel()
    half = length / 2 * np.column_stack([np.cos(angles), -np.sin(angles)])
    axes.add_collection(LineCollection(list(np.stack([centres - half, centres + half], 1)), colors=ACCENT, lw=1.3))


def draw_scale_bar(axes: "Axes", pixel_size_um: float | None) -> None:
    """A round length of up to a quarter of the view's width, in the lower left corner. It counts pixels if their
    size is not known.
    """
    from matplotlib.patheffects import withStroke

    width = axes.get_xlim()[1] * (pixel_size_um or 1)
    decade = 10 ** np.floor(np.log10(width / 4))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= 1.001 * width / 4)
    style: dict[str, Any] = {"color": "white", "transform": axes.transAxes}
    # The dark outlines keep the bar visible on a bright picture.
    outlines = [[withStroke(linewidth=points, foreground="black")] for points in (5, 2)]
    axes.plot([0.03, 0.03 + length / width], [0.03] * 2, lw=3, solid_capstyle="butt", path_effects=outlines[0], **style)
    label = f"{length:g} {'µm' if pixel_size_um else 'pixels'}"
    axes.annotate(
        label, (0.03, 0.03), (0, 5), "axes fraction", "offset points", color="white", path_effects=outlines[1]
    )


def write_direction_plot(
    path: Path,
    plane: np.ndarray,
    analysis: "HoughAnalysis",
    theta_deg: float,
    title: str,
    pixel_size_um: tuple[float, float] | None = None,
) -> None:
    """The stages of the paper's Algorithm 1 and the angle that was found, in the format that the suffix names."""
    height, width = plane.shape
    with new_figure(1100, 1060) as figure:
        add_heading(figure, title, top=10, size=13, weight="bold")
        margins = {"left": 0.07, "right": 0.98, "bottom": 0.05, "top": 0.93, "hspace": 0.1, "wspace": 0.15}
        (image, edges), (transform, scores) = figure.subplots(2, 2, gridspec_kw=margins)

        view = overview(plane, _VIEW_SIDE_PIXELS)
        show_image(image, view, contrast(view), f"Image, with the direction {theta_deg:z.1f}°", plane.shape)
        draw_strokes(image, np.array(width / 2), np.array(height / 2), np.array(theta_deg), 0.9 * min(plane.shape))
        draw_scale_bar(image, pixel_size_um[1] if pixel_size_um else None)

        density = overview(analysis.edges, _VIEW_SIDE_PIXELS)
        show_image(edges, density, (0, density.max() or 1), "Edges within the central disk", plane.shape)

        votes = _about_centre(analysis)
        transform.imshow(votes, "magma", aspect="auto", extent=(-89.5, 90.5, len(votes) / 2, -len(votes) / 2))
        transform.set(title="Hough transform", ylabel="distance of the line from the centre (pixels)", **_ANGLE_AXIS)

        scores.plot(analysis.angles_deg, analysis.scores / (analysis.scores.max() or 1))
        scores.axvline(theta_deg, color=ACCENT, zorder=1)
        scores.set(title=f"Score by angle, highest at {analysis.theta_deg:.0f}°", ylim=(0, 1.05), **_ANGLE_AXIS)
        scores.set_ylabel("squared norm of the column, relative")
        scores.grid(alpha=0.3)
        figure.savefig(path)


def _about_centre(analysis: "HoughAnalysis") -> np.ndarray:
    """The Hough transform about the image's centre. About a corner its sign flips at 0°, which tears the picture."""
    height, width = analysis.edges.shape
    angles, radius = np.radians(analysis.angles_deg), min(height, width) // 2
    from_corner = np.arange(-radius, radius + 1)[:, None] + (width * np.sin(angles) + height * np.cos(angles)) / 2
    rows = len(analysis.transform) // 2 + np.rint(np.where(angles > 0, from_corner, -from_corner)).astype(int)
    return np.take_along_axis(analysis.transform, rows.clip(0, len(analysis.transform) - 1), axis=0)
