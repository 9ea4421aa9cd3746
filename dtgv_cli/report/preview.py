"""The picture that `--preview` writes: a row for each channel, from input and result to residual."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from PIL import Image

from dtgv_cli.report.drawing import ACCENT, add_heading, draw_strokes, new_figure, rendered, show_image
from dtgv_cli.report.residual import normalised_residual
from dtgv_cli.report.views import Window, bin_size, binned, contrast, detail_window, overview
from dtgv_cli.report.wording import describe_direction, describe_metrics
from dtgv_cli.restoration.result import FIELD_STEP, Metrics, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The layout, in pixels. A large picture spans two small ones and the title between them.
_SMALL, _GAP, _TITLE, _HEADING = 272, 12, 28, 34
_LARGE = 2 * _SMALL + _TITLE
_DETAIL_SIDE = 96
_STROKES_PER_SIDE = 18
_RESIDUAL_LIMIT = 4


@dataclass(frozen=True, eq=False)
class PreviewPanel:
    """All that one row shows, in arrays whose size does not grow with the plane."""

    title: str
    shape: tuple[int, ...]
    observed: np.ndarray
    result: Result
    """Its image is the overview, and its field has an angle for each stroke."""
    window: Window
    observed_detail: np.ndarray
    restored_detail: np.ndarray
    residual: np.ndarray
    error: np.ndarray | None

    @classmethod
    def of(
        cls,
        title: str,
        observed: np.ndarray,
        result: Result,
        psf: np.ndarray,
        *,
        background: float,
        reference: np.ndarray | None = None,
    ) -> Self:
        restored, shape = result.image, observed.shape
        window = detail_window(restored, _DETAIL_SIDE)
        field, error = result.field_deg, None
        if field is not None:
            rows, columns = _stroke_centres(shape)
            field = field[(rows // FIELD_STEP).astype(int), (columns // FIELD_STEP).astype(int)]
        if reference is not None:
            error = binned(lambda at: restored[at] - reference[at].astype(float), shape, bin_size(shape, _SMALL))
        return cls(
            title,
            shape,
            overview(observed, _LARGE) - background,
            replace(result, image=overview(restored, _LARGE), field_deg=field),
            window,
            observed[window].astype(float) - background,
            restored[window].astype(float),
            normalised_residual(observed, restored, psf, background, _SMALL // 2),
            error,
        )


def write_preview(path: Path, panels: Sequence[PreviewPanel], title: str) -> None:
    """Write a PNG to exactly `path`."""
    small_columns = 3 if any(panel.error is not None for panel in panels) else 2
    width = _GAP + 2 * (_LARGE + _GAP) + small_columns * (_SMALL + _GAP)
    with new_figure(width, _HEADING) as figure:
        add_heading(figure, title, top=10, size=14, weight="bold")
        strips = [rendered(figure)]
    for panel in panels:
        with new_figure(width, _HEADING + _TITLE + _LARGE + _GAP) as figure:
            _draw_row(figure, panel)
            strips.append(rendered(figure))
    Image.fromarray(np.vstack(strips)).save(path, format="PNG")


def _draw_row(figure: "Figure", panel: PreviewPanel) -> None:
    def place(left: int, bottom: int, width: int, height: int) -> "Axes":
        across, up = figure.bbox.size
        return figure.add_axes((left / across, bottom / up, width / across, height / up), anchor="N")

    def small(column: int, row: int, inset: tuple[int, int] = (0, 0)) -> "Axes":
        left = _GAP + 2 * (_LARGE + _GAP) + column * (_SMALL + _GAP)
        bottom = _GAP + (1 - row) * (_SMALL + _TITLE)
        return place(left + inset[0], bottom + inset[1], _SMALL - inset[0], _SMALL - inset[1])

    result, shape = panel.result, panel.shape
    add_heading(figure, _summary(panel), top=10, size=12, color="black" if result.converged else "firebrick")
    limits = contrast(result.image, panel.restored_detail)
    names = f"Input, shown from {limits[0]:.4g} to {limits[1]:.4g}", "Result, with the same contrast"
    for column, (view, name) in enumerate(zip((panel.observed, result.image), names, strict=True)):
        axes = place(_GAP + column * (_LARGE + _GAP), _GAP, _LARGE, _LARGE)
        show_image(axes, view, limits, name, shape)
        rows, columns = panel.window
        x, y = np.array([columns.start, columns.stop]), np.array([rows.start, rows.stop])
        axes.plot(x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]], color=ACCENT, lw=1)
    show_image(small(0, 0), panel.observed_detail, limits, "Input, detail")
    show_image(small(1, 0), panel.restored_detail, limits, "Result, detail")
    _draw_direction(small(0, 1), panel, limits)
    spread = (-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT)
    show_image(small(1, 1), panel.residual, spread, f"Residual, ±{_RESIDUAL_LIMIT}σ: should be noise", shape, "RdBu_r")
    if panel.error is not None:
        largest = contrast(np.abs(panel.error))[1]
        show_image(small(2, 0), panel.error, (-largest, largest), f"Result − truth, ±{largest:.3g}", shape, "RdBu_r")
        if result.metrics and result.metrics.rmse_history:
            _draw_history(small(2, 1, inset=(48, 30)), result.metrics)


def _summary(panel: PreviewPanel) -> str:
    result = panel.result
    parts = [
        panel.title,
        f"λ {result.lam:.3g}",
        f"anisotropy {result.anisotropy:.2g}",
        f"{result.iterations} iterations",
    ]
    if not result.converged:
        parts.append("NOT CONVERGED")
    if metrics := result.metrics:
        parts.append(describe_metrics(metrics.rmse, metrics.isnr, metrics.ssim))
    return "  ·  ".join(filter(None, parts))


def _stroke_centres(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    counts = [max(round(_STROKES_PER_SIDE * side / max(shape)), 1) for side in shape]
    y, x = ((np.arange(count) + 0.5) * side / count for count, side in zip(counts, shape, strict=True))
    rows, columns = np.meshgrid(y, x, indexing="ij")
    return rows, columns


def _draw_direction(axes: "Axes", panel: PreviewPanel, limits: tuple[float, float]) -> None:
    result = panel.result
    title = f"Direction: {describe_direction(result.direction, result.theta_deg)}"
    show_image(axes, result.image, limits, title, panel.shape)
    if result.theta_deg is not None:
        y, x = _stroke_centres(panel.shape)
        angles = np.full(x.shape, result.theta_deg) if result.field_deg is None else result.field_deg
        draw_strokes(axes, x, y, angles, 0.7 * max(panel.shape) / _STROKES_PER_SIDE)


def _draw_history(axes: "Axes", metrics: Metrics) -> None:
    history = metrics.rmse_history
    axes.plot(range(1, len(history) + 1), history, marker=".", markevery=[-1])
    axes.set_title("RMSE")
    axes.set_xlabel("iteration", labelpad=0, size=9)
    axes.locator_params(axis="x", integer=True, nbins=5)
    axes.set_ylim(0, 1.05 * max(history) or 1)
    axes.yaxis.set_major_formatter("{x:.3g}")
    axes.tick_params(labelsize=8)
    axes.grid(alpha=0.3)
