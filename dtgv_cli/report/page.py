"""The HTML page of `dtgv report`. It is built as a tree of elements, so that no name can become markup."""

import base64
import io
import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, tostring

import numpy as np
from PIL import Image

from dtgv_cli.errors import InputError
from dtgv_cli.io.digests import is_unchanged
from dtgv_cli.io.images.cropping import cropped
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.sequence import open_input
from dtgv_cli.io.images.series import Index, Series
from dtgv_cli.io.json_report import Report
from dtgv_cli.report.runs import FoundRuns, Run, metrics_of
from dtgv_cli.report.views import Pixels, Sections, Views
from dtgv_cli.report.wording import describe_direction, describe_index, describe_metrics, plural, printable

# Past this many rows of pictures they get smaller, so that the page can still be mailed.
_MAX_FULL_SIZE_ROWS = 60
_THUMBNAIL_PIXELS = 512
_SMALL_THUMBNAIL_PIXELS = 300
_DETAIL_ZOOM = 3
_JPEG_QUALITY = 80
_REMEDY = "restore the input again with --overwrite"
_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_FILTER_SCRIPT = """
const wanted = this.value.toLowerCase();
for (const link of document.querySelectorAll('nav a')) {
  const row = link.closest('tr'), section = document.querySelector(link.hash);
  row.hidden = section.hidden = !(row.textContent + section.textContent).toLowerCase().includes(wanted);
}"""


def write_page(path: Path, found: FoundRuns, title: str) -> None:
    rows = sum(len(run.representative_planes()) * (run.dims - 1) for run in found.runs)
    side = _SMALL_THUMBNAIL_PIXELS if rows > _MAX_FULL_SIZE_ROWS else _THUMBNAIL_PIXELS
    style = _tag("style")
    style.text = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", name="viewport", content="width=device-width"),
        _tag("meta", http_equiv="Content-Security-Policy", content=_SECURITY_POLICY),
        _tag("title", title),
        style,
    )
    body = _tag(
        "body",
        _tag("h1", title),
        _tag("p", f"{found.summary}."),
        *_failures(found.failures),
        *_index(found.runs),
        *(_section(number, run, side) for number, run in enumerate(found.runs)),
    )
    page = tostring(_tag("html", head, body, lang="en"), "unicode", method="html")
    path.write_text(f"<!DOCTYPE html>\n{page}\n", encoding="utf-8")


def _tag(tag: str, /, *content: Element | str, **attributes: str) -> Element:
    """An element with this content, whose text comes before its children."""
    element = Element(tag, {name.rstrip("_").replace("_", "-"): value for name, value in attributes.items()})
    element.text = printable("".join(part for part in content if isinstance(part, str)))
    element.extend([part for part in content if isinstance(part, Element)])
    return element


def _severity(run: Run) -> str:
    return "failed" if run.loss or run.unconverged else "warned" if run.doubts else "note" if run.warnings else "ok"


def _failures(failures: list[str]) -> Iterator[Element]:
    if failures:
        listed = _tag("ul", *(_tag("li", failure) for failure in failures))
        yield _tag("aside", _tag("h2", "Not restored, or not readable"), listed, class_="failed")


def _index(runs: list[Run]) -> Iterator[Element]:
    if not runs:
        return
    contrast = "A plane has the same contrast before and after."
    if any(run.dims == 3 for run in runs):
        contrast += " A volume gets far brighter, so each side has its own."
    yield _tag("p", f"Results that need a look come first. {contrast}")
    yield _tag("input", type="search", placeholder="Filter by name, warning or setting", oninput=_FILTER_SCRIPT)
    rows = [_tag("tr", *(_tag("th", name) for name in ("result", "status", "planes", "λ", "direction")))]
    for number, run in enumerate(runs):
        link, status = _tag("a", run.name, href=f"#run{number}"), _tag("span", run.status, class_=_severity(run))
        planes = f"{len(run.planes)}, in 3-D" if run.dims == 3 else str(len(run.planes))
        cells: tuple[Element | str, ...] = (link, status, planes, *run.choices())
        rows.append(_tag("tr", *(_tag("td", cell) for cell in cells)))
    yield _tag("nav", _tag("table", *rows))


def _section(number: int, run: Run, side: int) -> Element:
    content = run.report.content
    source, settings = content["input"], content["settings"]
    shape = "×".join(map(str, source["shape"]))
    origin = f"from {run.report.input_path} · {shape} {source['axes']} {source['dtype']}"
    origin += f" · cropped to {settings.get('crop')}" * bool(run.report.crop)
    listed = (_tag("tr", _tag("td", key), _tag("td", _setting(value))) for key, value in settings.items())
    return _tag(
        "section",
        _tag("h2", f"{run.name} ", _tag("small", run.status, class_=_severity(run))),
        _tag("small", f"{origin} · PSF {_setting(settings.get('psf'))}"),
        _tag("ul", *(_tag("li", f"{one.level}: {one.text}", class_=one.level) for one in run.warnings)),
        *_channels(run, side),
        _tag("details", _tag("summary", f"All settings, dtgv {content['version']}"), _tag("table", *listed)),
        id=f"run{number}",
    )


def _setting(value: object) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _channels(run: Run, side: int) -> list[Element]:
    """A caption and pictures for each channel. Without the input there is still the result to show."""
    captions = [_tag("p", _caption(run, plane)) for plane in run.representative_planes()]
    try:
        with ExitStack() as opened:
            result = opened.enter_context(open_image(run.report.result_path)).series[0]
            try:
                source, elements = _input_series(run.report, opened), []
            except InputError as error:
                source, elements = None, [_tag("p", f"The input is not shown. {error}", class_="warned")]
            for caption, plane in zip(captions, run.representative_planes(), strict=True):
                elements += [caption, *_pictures(run, plane, source, result, side)]
            return elements
    except InputError as error:
        return [_tag("p", f"There is no picture. {error}", class_="warned"), *captions]


def _caption(run: Run, plane: dict[str, Any]) -> str:
    depth_axis, angles = _depth_axis(run), (plane["theta_deg"], _number(plane.get("elevation_deg")))
    parts = (
        run.channel_name(plane),
        describe_index({axis: place for axis, place in plane["index"].items() if axis != depth_axis}),
        f"λ {plane['lambda']:.3g}",
        f"direction {describe_direction(plane['direction'], plane['anisotropy'], *angles)}",
        f"anisotropy {plane['anisotropy']:.2g}",
        plural(plane["iterations"], "iteration"),
        describe_metrics(*metrics_of(plane)),
    )
    return " · ".join(filter(None, parts))


def _number(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) else None


def _depth_axis(run: Run) -> str | None:
    axis = run.report.content.get("depth_axis") or "Z"
    return axis if run.dims == 3 and any(axis in plane["index"] for plane in run.planes) else None


def _input_series(report: Report, opened: ExitStack) -> Series:
    recorded, axis = report.content["input"], report.content["settings"].get("sequence")
    files = [report.input_path.with_name(name) for name in recorded["files"]]
    image = opened.enter_context(open_input(report.input_path, files, axis, check_all=False))
    if not is_unchanged(recorded, report.input_path) or recorded["series"] not in range(len(image.series)):
        raise InputError(f"{report.input_path}: has changed since it was restored; {_REMEDY}")
    return cropped(image.series[recorded["series"]], report.crop)


def _pictures(run: Run, plane: dict[str, Any], source: Series | None, result: Series, side: int) -> Iterator[Element]:
    """A row of XY views, and for a volume one of XZ views in true proportions."""
    size, step = result.pixel_size_um, result.z_step_um
    z_ratio = step / size[1] if size and step else 1.0
    restored = _frame(run, result, plane["index"])
    cut = Sections.through(restored, z_ratio)
    after = Views.of(restored, cut, side)
    shown = [("Result", after, after.limits)]
    if source is not None:
        channel = run.report.content["channels"][plane["channel"] :][:1] or [{}]
        given = run.report.content["settings"].get("background")
        background = _number(channel[0].get("background", given)) or 0.0
        before = Views.of(_frame(run, source, plane["index"]), cut, side, background)
        shown.insert(0, ("Input", before, before.limits_beside(after)))
    where = "" if cut.z is None else f", XY at Z={cut.z}"
    whole = (_figure(name + where, views.xy, limits) for name, views, limits in shown)
    details = (_figure(f"{name}, detail", views.xy_detail, limits) for name, views, limits in shown)
    yield _tag("div", *whole, *details, class_="pictures")
    if cut.z is not None:
        where = f", XZ at Y={cut.y}" + ("" if size and step else ", not to scale")
        tall = z_ratio * restored.shape[0] / restored.shape[2]
        whole = (_figure(name + where, views.xz, limits, tall) for name, views, limits in shown)
        tall = z_ratio * len(cut.planes) / after.xy_detail.shape[1]
        details = (_figure(f"{name}, XZ detail", views.xz_detail, limits, tall) for name, views, limits in shown)
        yield _tag("div", *whole, *details, class_="pictures")


def _figure(caption: str, view: np.ndarray | None, limits: tuple[float, float], tall: float | None = None) -> Element:
    """`tall` is the height over the width, where the pixels are not square."""
    assert view is not None
    grey = np.nan_to_num((view - limits[0]) / (limits[1] - limits[0])).clip(0, 1)
    picture, is_detail = Image.fromarray(np.rint(255 * grey).astype(np.uint8)), caption.endswith("detail")
    if tall:
        width = min(picture.width * (_DETAIL_ZOOM if is_detail else 1), math.ceil(_THUMBNAIL_PIXELS / tall))
        method = Image.Resampling.NEAREST if is_detail else Image.Resampling.BILINEAR
        picture = picture.resize((width, min(max(round(tall * width), 1), _THUMBNAIL_PIXELS)), method)
    encoded, kind = io.BytesIO(), "png" if is_detail else "jpeg"
    picture.save(encoded, kind, quality=_JPEG_QUALITY)
    url = f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"
    return _tag("figure", _tag("img", src=url, alt=caption), _tag("figcaption", caption))


@dataclass(frozen=True)
class _StoredFrame:
    series: Series
    index: Index
    depth_axis: str | None
    shape: tuple[int, ...]

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        return self.series.read_block(self.index, region, self.depth_axis)


def _frame(run: Run, series: Series, index: Index) -> Pixels:
    """The plane or volume at the report's `index`, without its banner.

    A result may be read back with its axes in another order, under other names, or without those of length 1.
    """
    recorded, crop = run.report.content["input"], run.report.crop
    sides = list(zip(recorded["axes"], recorded["shape"], strict=False))
    lengths = dict(zip(index, (length for axis, length in sides if axis not in "YX"), strict=False))
    lengths = {axis: len(crop.get(axis, range(length))) for axis, length in lengths.items()}
    plane = [crop.get(axis, range(length)) for axis, length in sides if axis in "YX"]
    long, own = ([axis for axis, length in sizes.items() if length > 1] for sizes in (lengths, series.sizes))
    renamed = zip((axis for axis in long if axis not in own), (axis for axis in own if axis not in long), strict=False)
    names = {axis: axis for axis in long if axis in own} | dict(renamed)
    if not (
        len(names) == len(long) == len(own)
        and all(index[axis] in range(lengths[axis]) and series.sizes[to] == lengths[axis] for axis, to in names.items())
        and series.plane_shape == tuple(map(len, plane))
    ):
        raise InputError(f"{series.path}: is not the image that its report describes; {_REMEDY}")
    at = dict.fromkeys(series.sizes, 0) | {to: index[axis] for axis, to in names.items()}
    picture_rows = dict(sides)["Y"] - recorded.get("banner_rows", 0)
    shape = min(plane[0].stop, picture_rows) - plane[0].start, len(plane[1])
    if depth_axis := names.get(_depth_axis(run) or ""):
        return _StoredFrame(series, at, depth_axis, (series.sizes[depth_axis], *shape))
    return _StoredFrame(series, at, None, shape) if series.read_region else series.read_plane(at)[: shape[0]]
