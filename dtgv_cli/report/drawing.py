"""Matplotlib with no display, none of the user's own style, and names that stay plain text."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from dtgv_cli.report.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ACCENT = "#ffb000"
MISSING = "#5b7f95"
_DPI = 100
_STYLE: dict[Any, Any] = {"text.parse_math": False, "font.size": 10, "axes.titlesize": 11, "axes.titlepad": 4}
# Matplotlib's settings are global, and a Dask worker may draw in several threads.
_ONE_AT_A_TIME = threading.Lock()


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
    shape: tuple[int, ...] | None = None,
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
