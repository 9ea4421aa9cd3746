"""The figure of `dtgv psf --plot`: sections through each kernel in true proportions, and its profiles."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dtgv_cli.psf.kernel import line_through
from dtgv_cli.psf.lean import lean_of, upright
from dtgv_cli.psf.result import Psf
from dtgv_cli.report.drawing import add_heading, new_figure
from dtgv_cli.report.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

# The logarithmic scale reaches down to this share of the peak, since out-of-focus light is a thousand times fainter.
_MIN_SHOWN_SHARE = 1e-4
_HEADING_PIXELS = 37
_ROW_PIXELS = 423


def write_psf_plot(path: Path, psfs: Sequence[tuple[str, Psf]], title: str) -> None:
    """Write a row for each PSF, with its heading, in the format that the suffix names."""
    sections, height = 3 if psfs[0][1].kernel.ndim == 3 else 1, _HEADING_PIXELS + _ROW_PIXELS * len(psfs)
    with new_figure(400 * sections + 520, height) as figure:
        figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - _HEADING_PIXELS / height))
        add_heading(figure, title, top=10, size=13, weight="bold")
        for row, (heading, psf) in zip(figure.subplots(len(psfs), sections + 1, squeeze=False), psfs, strict=True):
            _draw_row(figure, row, printable(heading), psf)
        figure.savefig(path)


def _draw_row(figure: "Figure", row: Sequence["Axes"], heading: str, psf: Psf) -> None:
    from matplotlib.colors import LogNorm

    kernel = psf.kernel / psf.kernel.max()
    names, middle = "zyx"[-kernel.ndim :], tuple(side // 2 for side in kernel.shape)
    known = [psf.z_step_um, *(psf.pixel_size_um or (None, None))][-kernel.ndim :]
    steps, unit = ([step or 1.0 for step in known], "µm") if all(known) else ([1.0] * kernel.ndim, "pixels")
    sections, lean = [(kernel, 0, 1)], lean_of(kernel)
    if kernel.ndim == 3:
        # Each section along z follows the lean across it, and shows the lean within it.
        xz, yz = upright(kernel, lean * (1, 0)), upright(kernel, lean * (0, 1))
        sections = [(kernel[middle[0]], 1, 2), (xz[:, xz.shape[1] // 2], 0, 2), (yz[:, :, yz.shape[2] // 2], 0, 1)]

    def show(axes: "Axes", section: np.ndarray, down: int, across: int) -> "AxesImage":
        height, width = (kernel.shape[axis] * steps[axis] / 2 for axis in (down, across))
        title = (names[across] + names[down]).upper() + f", {heading}" * bool(heading)
        axes.set(title=title, xlabel=f"{names[across]} ({unit})", ylabel=f"{names[down]} ({unit})")
        extent = (-width, width, height, -height)
        return axes.imshow(
            np.maximum(section, _MIN_SHOWN_SHARE), "magma", norm=LogNorm(_MIN_SHOWN_SHARE, 1), extent=extent
        )

    *panels, profiles = row
    pictures = [show(axes, *section) for axes, section in zip(panels, sections, strict=True)]
    figure.colorbar(pictures[-1], ax=panels[-1], shrink=0.8, format="%g", label="share of the peak")
    widths = np.multiply(psf.fwhm_px, steps)
    straight = upright(kernel, lean)
    for axis in reversed(range(kernel.ndim)):
        line = line_through(straight, tuple(side // 2 for side in straight.shape), axis)
        label = f"{names[axis]}{' (tilted)' * bool(lean.any() and not axis)}: {widths[axis]:.3g} {unit}"
        profiles.plot((np.arange(len(line)) - len(line) // 2) * steps[axis], line, ".-", label=label)
    profiles.set(title="Profiles", xlabel=f"distance ({unit})", xlim=(-2 * widths.max(), 2 * widths.max()))
    profiles.legend(title="FWHM", loc="upper right", fontsize="small", handlelength=1)
    profiles.grid(alpha=0.3)
