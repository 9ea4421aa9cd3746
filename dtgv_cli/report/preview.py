"""The picture that `--preview` writes: a colour merge, and a row for each channel, from input to residual."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from PIL import Image, PngImagePlugin

from dtgv_cli.common.notices import Notice, ranked
from dtgv_cli.io.images.metadata import Colour
from dtgv_cli.io.signatures import PREVIEW_SOFTWARE
from dtgv_cli.report.colours import merged
from dtgv_cli.report.drawing import (
    ACCENT,
    add_heading,
    draw_scale_bar,
    draw_strokes,
    new_figure,
    place_axes,
    rendered,
    show_image,
)
from dtgv_cli.report.views import (
    CLEAR_ERRORS,
    ClearDetail,
    Pixels,
    Sections,
    Views,
    Window,
    bin_size,
    contrast,
    has_dark_details,
    maximum_projection,
    normalised_residual,
    plane_of,
    thumbnail,
)
from dtgv_cli.report.wording import describe_direction, describe_metrics, describe_resolution, printable
from dtgv_cli.restoration.result import FIELD_STEP, Metrics, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# All lengths of the layout are in pixels.
_SMALL_SIDE = 272
_GAP = 12
_TITLE_HEIGHT = 28
_HEADING_HEIGHT = 34
_LINE_HEIGHT = 24
_LETTER_WIDTH = 9.6
# A large picture spans two small ones and the title between them.
_LARGE_SIDE = 2 * _SMALL_SIDE + _TITLE_HEIGHT
_STROKES_PER_SIDE = 18
_RESIDUAL_LIMIT_SIGMAS = 4
# A crop with fewer planes than this lacks the neighbours from which its residual would be computed.
_MIN_PLANES_FOR_RESIDUAL = 2
_MAX_LEGEND_LETTERS = 30
_MAX_WARNINGS_SHOWN = 5
_MAX_LINES_PER_WARNING = 4
_CLEAR_COLOUR = (0.1, 1.0, 0.4)
_ALARM_COLOUR = "#8b1a1a"
_ALARM_BACKGROUND = "#fff1d6"
_NOTE_COLOUR = "#404040"
_NOTE_BACKGROUND = "#f0f0f0"


@dataclass(frozen=True, eq=False)
class PreviewPanel:
    """All that one row shows, in arrays whose size does not grow with the image."""

    title: str
    shape: tuple[int, ...]
    result: Result
    """Its image is the overview, and its field has an angle for each stroke."""
    cut: Sections
    before: Views
    after: Views
    residual: np.ndarray
    error: np.ndarray | None
    pixel_size_um: float | None
    z_ratio: float | None
    """The z step over the pixel size, if both are known."""
    warnings: tuple[Notice, ...]
    psf_sections: tuple[tuple[str, np.ndarray, np.ndarray], ...] = ()
    """XZ and YZ through the PSF at the ends of the stack, each with its title."""
    standard_error: Views | None = None
    clear: Views | None = None
    """The share of each shown pixel that stands clear of its standard error."""
    has_dark_details: bool = False
    projections: tuple[Views, Views] | None = None
    """Of the input and the result: their maxima along z, or the planes themselves."""
    colour: Colour | None = None
    """In the merge of the channels. None leaves it out."""

    @classmethod
    def of(
        cls,
        title: str,
        observed: Pixels,
        result: Result,
        psf: np.ndarray | Callable[[int], np.ndarray],
        *,
        background: float,
        reference: Pixels | None = None,
        standard_error: Pixels | None = None,
        spacing: Sequence[float | None] | None = None,
        warnings: Sequence[Notice] = (),
        end_kernels: Sequence[tuple[str, np.ndarray]] = (),
        colour: Colour | None = None,
        recorded: Pixels | None = None,
        merge_window: Window | None = None,
        aligned: Pixels | None = None,
    ) -> Self:
        """The row for a plane or a volume. `spacing` is in µm along each axis. `warnings` replace those of the result.

        A `psf` that changes with depth gives the kernel for a plane. The projection of the input is that of `recorded`,
        if `observed` was moved into register. All channels share the `merge_window` as their projections' detail.
        The residual is that of `aligned`, if rows or planes of `observed` lie beside their place in the result.
        """
        restored, shape = result.image, tuple(observed.shape)
        pixel_size = spacing[-1] if spacing else None
        z_ratio = spacing[0] / pixel_size if spacing and len(spacing) == 3 and spacing[0] and pixel_size else None
        cut = Sections.through(restored, z_ratio or 1)
        field, error, kernel = result.field_deg, None, psf(cut.z or 0) if callable(psf) else psf
        if field is not None:
            rows, columns = _stroke_centres(shape[-2:])
            field = field if cut.z is None else field[cut.z]
            field = field[(rows // FIELD_STEP).astype(int), (columns // FIELD_STEP).astype(int)]
        if reference is not None:
            plane, truth, size = (
                plane_of(restored, cut.z),
                plane_of(reference, cut.z),
                bin_size(shape[-2:], _SMALL_SIDE),
            )
            error = thumbnail(lambda at: plane[at] - truth[at].astype(float), plane.shape, (size, size))
        after, error_views, clear = Views.of(restored, cut, _LARGE_SIDE), None, None
        is_dark = has_dark_details(after.xy_detail)
        if standard_error is not None:
            own, in_plane = plane_of(standard_error, cut.z), Sections(cut.window)
            error_views = Views.of(own, in_plane, _LARGE_SIDE)
            clear = Views.of(ClearDetail(plane_of(restored, cut.z), own, is_dark), in_plane, _LARGE_SIDE)
        projections, detail = None, Sections(merge_window or cut.window)
        if colour or cut.z is not None:
            before = Views.of(
                maximum_projection(observed if recorded is None else recorded), detail, _LARGE_SIDE, background
            )
            projections = before, Views.of(maximum_projection(restored), detail, _LARGE_SIDE)
        residual = np.full((1, 1), np.nan)
        if cut.z is None or shape[0] >= _MIN_PLANES_FOR_RESIDUAL:
            residual = normalised_residual(aligned or observed, restored, kernel, background, _SMALL_SIDE // 2, cut.z)
        return cls(
            title,
            shape,
            replace(result, image=after.xy, field_deg=field),
            cut,
            Views.of(observed, cut, _LARGE_SIDE, background),
            after,
            residual,
            error,
            pixel_size,
            z_ratio,
            tuple(dict.fromkeys(warnings or result.notices)),
            tuple(
                (name, kernel[:, kernel.shape[1] // 2], kernel[..., kernel.shape[2] // 2])
                for name, kernel in end_kernels
            ),
            error_views,
            clear,
            is_dark,
            projections,
            colour,
        )

    @property
    def sides(self) -> list[tuple[str, Views, tuple[float, float]]]:
        """Input and result, each with its contrast."""
        return [
            ("Input", self.before, self.before.limits_beside(self.after)),
            ("Result", self.after, self.after.limits),
        ]

    @property
    def extent(self) -> tuple[float, float, float]:
        """Depth, height and width, in pixel widths."""
        return 0 if self.cut.z is None else self.shape[0] * (self.z_ratio or 1), self.shape[-2], self.shape[-1]


def write_preview(path: Path, panels: Sequence[PreviewPanel], title: str) -> None:
    """Write a PNG to exactly `path`, marked as dtgv's own."""
    small_columns = 3 if any(panel.error is not None for panel in panels) else 2
    width = _small_left(small_columns)
    with new_figure(width, _HEADING_HEIGHT) as figure:
        add_heading(figure, title, top=10, size=14, weight="bold")
        strips = [rendered(figure)]
    if len(coloured := [panel for panel in panels if panel.colour]) > 1:
        strips.append(_merge_strip(coloured, width))
    for panel in panels:
        with new_figure(width, _HEADING_HEIGHT) as figure:
            add_heading(
                figure, _summary(panel), top=10, size=12, color="black" if panel.result.converged else _ALARM_COLOUR
            )
            strips.append(rendered(figure))
        if panel.warnings:
            strips.append(_warning_strip(panel.warnings, width))
        strips.append(_xy_strip(panel, width))
        if panel.cut.z is not None:
            strips += [_xz_strip(panel, width), _projection_strip(panel, width)]
        if panel.standard_error:
            strips.append(_error_strip(panel, width))
        if panel.psf_sections:
            strips.append(_psf_strip(panel, width))
    mark = PngImagePlugin.PngInfo()
    mark.add_text("Software", PREVIEW_SOFTWARE)
    Image.fromarray(np.vstack(strips)).save(path, format="PNG", pnginfo=mark)


def _large_left(column: int) -> int:
    return _GAP + column * (_LARGE_SIDE + _GAP)


def _small_left(column: int) -> int:
    return _large_left(2) + column * (_SMALL_SIDE + _GAP)


def _warning_strip(warnings: Sequence[Notice], width: int) -> np.ndarray:
    """Doubts come first and in bold, since the pictures alone may look fine."""
    lines = []
    for warning in ranked(warnings)[:_MAX_WARNINGS_SHOWN]:
        room = int(width / _LETTER_WIDTH / (1.13 if warning.is_doubt else 1))
        text = f"{warning.level.capitalize()}: {printable(warning.text)}"
        wrapped = textwrap.wrap(text, room, subsequent_indent=" " * 4, max_lines=_MAX_LINES_PER_WARNING)
        lines += [(line, warning.is_doubt) for line in wrapped]
    if len(warnings) > _MAX_WARNINGS_SHOWN:
        lines.append((f"The report has {len(warnings) - _MAX_WARNINGS_SHOWN} more.", False))
    height = _LINE_HEIGHT * len(lines) + _GAP
    with new_figure(width, height) as figure:
        figure.set_facecolor(_ALARM_BACKGROUND if any(one.is_doubt for one in warnings) else _NOTE_BACKGROUND)
        for number, (line, is_doubt) in enumerate(lines):
            figure.text(
                _GAP / width,
                1 - (number + 1) * _LINE_HEIGHT / height,
                line,
                size=12,
                color=_ALARM_COLOUR if is_doubt else _NOTE_COLOUR,
                weight="bold" if is_doubt else "normal",
            )
        return rendered(figure)


def _xy_strip(panel: PreviewPanel, width: int) -> np.ndarray:
    result, cut, shape = panel.result, panel.cut, panel.shape[-2:]
    scale = _LARGE_SIDE / max(panel.extent)
    with new_figure(width, _TITLE_HEIGHT + _LARGE_SIDE + _GAP) as figure:

        def small(column: int, row: int, inset: tuple[int, int] = (0, 0)) -> "Axes":
            top = _TITLE_HEIGHT + row * (_SMALL_SIDE + _TITLE_HEIGHT)
            return place_axes(
                figure, _small_left(column) + inset[0], top, _SMALL_SIDE - inset[0], _SMALL_SIDE - inset[1]
            )

        where = "" if cut.z is None else f", XY at Z={cut.z}"
        for column, (name, views, limits) in enumerate(panel.sides):
            same = column and cut.z is None
            shown = "with the same contrast" if same else f"shown from {_level(limits[0])} to {_level(limits[1])}"
            axes = place_axes(figure, _large_left(column), _TITLE_HEIGHT, _LARGE_SIDE, scale * shape[0])
            show_image(axes, views.xy, limits, f"{name}{where}, {shown}", shape)
            _draw_frame(axes, cut.window[1], cut.window[0].start, cut.window[0].stop)
            if cut.z is not None:
                _draw_marks(axes, cut.y + 0.5)
            if panel.pixel_size_um and scale * min(shape) > 100:
                draw_scale_bar(axes, panel.pixel_size_um)
            show_image(small(column, 0), views.xy_detail, limits, f"{name}, detail")
        _draw_direction(small(0, 1), panel)
        spread, name = (
            (-_RESIDUAL_LIMIT_SIGMAS, _RESIDUAL_LIMIT_SIGMAS),
            f"Residual, ±{_RESIDUAL_LIMIT_SIGMAS}σ: should be noise",
        )
        show_image(small(1, 1), panel.residual, spread, name, shape, "RdBu_r")
        if panel.error is not None:
            largest = contrast(np.abs(panel.error))[1]
            name = f"Result − truth, ±{largest:.3g}"
            show_image(small(2, 0), panel.error, (-largest, largest), name, shape, "RdBu_r")
            if result.metrics and result.metrics.rmse_history:
                _draw_history(small(2, 1, inset=(48, 30)), result.metrics)
        return rendered(figure)


def _xz_strip(panel: PreviewPanel, width: int) -> np.ndarray:
    """The XZ views, at the scale of the XY views above, with the first plane on top."""
    cut, z_ratio = panel.cut, panel.z_ratio or 1
    depth, _, across = panel.extent
    columns = cut.window[1]
    detail = len(cut.planes) * z_ratio, columns.stop - columns.start
    heights = _LARGE_SIDE * depth / max(panel.extent), _SMALL_SIDE * detail[0] / max(detail)
    note = "" if panel.z_ratio else ", not to scale: the voxel size is unknown"
    with new_figure(width, _TITLE_HEIGHT + math.ceil(max(heights)) + _GAP) as figure:
        for column, (name, views, limits) in enumerate(panel.sides):
            assert views.xz is not None
            assert views.xz_detail is not None
            axes = place_axes(figure, _large_left(column), _TITLE_HEIGHT, _LARGE_SIDE, heights[0])
            show_image(axes, views.xz, limits, f"{name}, XZ at Y={cut.y}{note}", (depth, across))
            _draw_frame(axes, columns, cut.planes.start * z_ratio, cut.planes.stop * z_ratio)
            _draw_marks(axes, ((cut.z or 0) + 0.5) * z_ratio)
            axes = place_axes(figure, _small_left(column), _TITLE_HEIGHT, _SMALL_SIDE, heights[1])
            show_image(axes, views.xz_detail, limits, f"{name}, XZ detail", detail)
        return rendered(figure)


def _projection_strip(panel: PreviewPanel, width: int) -> np.ndarray:
    assert panel.projections is not None
    pictures = [[(view, views.limits) for view in (views.xy, views.xy_detail)] for views in panel.projections]
    return _pair_strip(panel, pictures, "maximum along z", width)


def _merge_strip(panels: Sequence[PreviewPanel], width: int) -> np.ndarray:
    """Each channel has its own contrast. That of a plane is the same before and after."""
    is_volume, colours, pictures = panels[0].cut.z is not None, [one.colour for one in panels if one.colour], []
    pairs = [panel.projections for panel in panels if panel.projections]
    for side in (0, 1):
        limits = [pair[side if is_volume else 1].limits for pair in pairs]
        views = [pair[side].xy for pair in pairs], [pair[side].xy_detail for pair in pairs]
        pictures.append([(merged(own, limits, colours), (0.0, 1.0)) for own in views])
    legend = [(panel.title, colour) for panel, colour in zip(panels, colours, strict=True)]
    return _pair_strip(panels[0], pictures, "merge" + " of the maxima along z" * is_volume, width, legend)


def _pair_strip(
    panel: PreviewPanel,
    pictures: Sequence[Sequence[tuple[np.ndarray, tuple[float, float]]]],
    what: str,
    width: int,
    legend: Sequence[tuple[str, Colour]] = (),
) -> np.ndarray:
    """`pictures` has the whole and the detail, each with its contrast, of the input and of the result."""
    shape = panel.shape[-2:]
    height = _LARGE_SIDE * shape[0] / max(shape)
    lowest = _SMALL_SIDE + _GAP * bool(legend) + _LINE_HEIGHT * math.ceil(len(legend) / 2)
    with new_figure(width, _TITLE_HEIGHT + max(math.ceil(height), lowest) + _GAP) as figure:
        for column, (name, (whole, detail)) in enumerate(zip(("Input", "Result"), pictures, strict=True)):
            axes = place_axes(figure, _large_left(column), _TITLE_HEIGHT, _LARGE_SIDE, height)
            show_image(axes, *whole, f"{name}, {what}", shape)
            if panel.pixel_size_um and height > 100:
                draw_scale_bar(axes, panel.pixel_size_um)
            axes = place_axes(figure, _small_left(column), _TITLE_HEIGHT, _SMALL_SIDE, _SMALL_SIDE)
            show_image(axes, *detail, f"{name}, detail", detail[0].shape[:2])
        for number, (title, colour) in enumerate(legend):
            top = _TITLE_HEIGHT + _SMALL_SIDE + _GAP + _LINE_HEIGHT * (number // 2)
            swatch = place_axes(figure, _small_left(number % 2), top, _LINE_HEIGHT - 6, _LINE_HEIGHT - 6)
            swatch.set(facecolor=np.divide(colour, 255), xticks=[], yticks=[])
            swatch.text(1.4, 0.45, textwrap.shorten(printable(title), _MAX_LEGEND_LETTERS), va="center", size=11)
        return rendered(figure)


def _error_strip(panel: PreviewPanel, width: int) -> np.ndarray:
    """The standard error of the XY view, and the details that stand clear of it."""
    error, clear, after, shape = panel.standard_error, panel.clear, panel.after, panel.shape[-2:]
    assert error is not None
    assert clear is not None
    height, limits = _LARGE_SIDE * shape[0] / max(panel.extent), (0.0, error.limits[1])

    def tinted(view: np.ndarray, share: np.ndarray) -> np.ndarray:
        grey = np.nan_to_num(np.interp(view, after.limits, (0, 1)))[..., None]
        # A thin detail covers only a part of a reduced pixel.
        share = np.sqrt(share)[..., None]
        return (1 - share) * grey + share * (0.45 + 0.55 * grey) * _CLEAR_COLOUR

    views = (
        (f"Standard error, from 0 to {_level(limits[1])}", "Error, detail", error.xy, error.xy_detail),
        (
            f"Green: over {CLEAR_ERRORS} errors {'below' if panel.has_dark_details else 'above'} its surroundings",
            "Clear of its error, detail",
            tinted(after.xy, clear.xy),
            tinted(after.xy_detail, clear.xy_detail),
        ),
    )
    with new_figure(width, _TITLE_HEIGHT + max(math.ceil(height), _SMALL_SIDE + 4 * _LINE_HEIGHT) + _GAP) as figure:
        for column, (title, short, whole, detail) in enumerate(views):
            axes = place_axes(figure, _large_left(column), _TITLE_HEIGHT, _LARGE_SIDE, height)
            show_image(axes, whole, limits, title, shape, "magma")
            axes = place_axes(figure, _small_left(column), _TITLE_HEIGHT, _SMALL_SIDE, _SMALL_SIDE)
            show_image(axes, detail, limits, short, detail.shape[:2], "magma")
            if not column and panel.result.resolution:
                words = (
                    describe_resolution(panel.result.resolution)
                    .capitalize()
                    .replace("pixels: ", "pixels:\n")
                    .replace("; ", "\n")
                )
                axes.annotate(words, (0, 0), (0, -_GAP), "axes fraction", "offset pixels", va="top", size=12)
        return rendered(figure)


def _psf_strip(panel: PreviewPanel, width: int) -> np.ndarray:
    """The square root of the PSF is shown, which brings out its rings and its out-of-focus light."""
    with new_figure(width, _TITLE_HEIGHT + _SMALL_SIDE + _GAP) as figure:
        for column, (title, *sections) in enumerate(panel.psf_sections):
            for place, (name, section) in enumerate(zip((f"{title}, XZ", "YZ"), sections, strict=True)):
                extent = len(section) * (panel.z_ratio or 1), section.shape[1]
                left = _large_left(column) + place * (_LARGE_SIDE - _SMALL_SIDE)
                axes = place_axes(figure, left, _TITLE_HEIGHT, _SMALL_SIDE, _SMALL_SIDE)
                show_image(axes, np.sqrt(section / section.max()), (0, 1), name, extent, "magma")
        return rendered(figure)


def _draw_frame(axes: "Axes", columns: slice, top: float, bottom: float) -> None:
    x, y = np.array([columns.start, columns.stop]), np.array([top, bottom])
    axes.plot(x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]], color=ACCENT, lw=1)


def _draw_marks(axes: "Axes", y: float) -> None:
    """Mark where the other section cuts this one. A whole line would hide what it crosses."""
    for ends in ((0, 0.03), (0.97, 1)):
        axes.axhline(y, *ends, color=ACCENT, lw=2)


def _level(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def _summary(panel: PreviewPanel) -> str:
    result = panel.result
    parts = [
        panel.title,
        f"λ {result.lam:.3g}",
        f"anisotropy {result.anisotropy:.2g}",
        f"{result.iterations} iterations",
    ]
    if result.elevation_deg is not None:
        angles = result.theta_deg, result.elevation_deg
        parts.insert(2, f"direction {describe_direction(result.direction, result.anisotropy, *angles)}")
    if result.residual is not None:
        parts.append(f"residual {result.residual:.2f}")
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


def _draw_direction(axes: "Axes", panel: PreviewPanel) -> None:
    result, shape = panel.result, panel.shape[-2:]
    title = f"Direction: {describe_direction(result.direction, result.anisotropy, result.theta_deg)}"
    # A preview that is added to a finished run has no field, and parallel strokes would misstate it.
    is_followed = result.theta_deg is not None and result.anisotropy < 1
    is_lost = is_followed and result.direction == "local" and result.field_deg is None
    show_image(axes, result.image, panel.after.limits, "Direction: local, not stored" if is_lost else title, shape)
    if is_followed and not is_lost:
        y, x = _stroke_centres(shape)
        angles = np.full(x.shape, result.theta_deg) if result.field_deg is None else result.field_deg
        draw_strokes(axes, x, y, angles, 0.7 * max(shape) / _STROKES_PER_SIDE)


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
