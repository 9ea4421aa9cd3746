"""The figure of `dtgv direction --plot`: the stages of the paper's Algorithm 1, and the angle that was found."""

from pathlib import Path

import numpy as np

from dtgv_cli.direction.hough import HoughAnalysis
from dtgv_cli.report.drawing import ACCENT, add_heading, draw_strokes, new_figure, show_image
from dtgv_cli.report.views import contrast, overview

_VIEW_SIDE = 512
_ANGLE_AXIS = {"xlabel": "angle (°, counter-clockwise from x)", "xlim": (-89.5, 90.5), "xticks": range(-60, 91, 30)}


def write_direction_plot(path: Path, plane: np.ndarray, analysis: HoughAnalysis, theta_deg: float, title: str) -> None:
    """Write the figure in the format that the suffix names."""
    height, width = plane.shape
    with new_figure(1100, 1060) as figure:
        add_heading(figure, title, top=10, size=13, weight="bold")
        margins = {"left": 0.07, "right": 0.98, "bottom": 0.05, "top": 0.93, "hspace": 0.1, "wspace": 0.15}
        (image, edges), (transform, scores) = figure.subplots(2, 2, gridspec_kw=margins)

        view = overview(plane, _VIEW_SIDE)
        show_image(image, view, contrast(view), f"Image, with the direction {theta_deg:z.1f}°", plane.shape)
        draw_strokes(image, np.array(width / 2), np.array(height / 2), np.array(theta_deg), 0.9 * min(plane.shape))

        density = overview(analysis.edges, _VIEW_SIDE)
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


def _about_centre(analysis: HoughAnalysis) -> np.ndarray:
    """The transform counts distances from a corner, with a sign that flips at 0°, which would tear the picture."""
    height, width = analysis.edges.shape
    angles, radius = np.radians(analysis.angles_deg), min(height, width) // 2
    from_corner = np.arange(-radius, radius + 1)[:, None] + (width * np.sin(angles) + height * np.cos(angles)) / 2
    rows = len(analysis.transform) // 2 + np.rint(np.where(angles > 0, from_corner, -from_corner)).astype(int)
    return np.take_along_axis(analysis.transform, rows.clip(0, len(analysis.transform) - 1), axis=0)
