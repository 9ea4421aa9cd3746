"""The HTML page of `dtgv report`. It is built as a tree of elements, so that no name can become markup."""

from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, tostring

from dtgv_cli.report.runs import Run, Survey, metrics_of
from dtgv_cli.report.thumbnails import thumbnails
from dtgv_cli.report.wording import describe_direction, describe_index, describe_metrics, plural, printable

# Past this many rows of pictures they get smaller, so that the page can still be mailed.
_MANY_ROWS = 60
_THUMBNAIL_SIDE, _SMALL_THUMBNAIL_SIDE = 512, 300
_NOTHING_FROM_OUTSIDE = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_FILTER = """
const wanted = this.value.toLowerCase();
for (const link of document.querySelectorAll('nav a')) {
  const row = link.closest('tr'), section = document.querySelector(link.hash);
  row.hidden = section.hidden = !(row.textContent + section.textContent).toLowerCase().includes(wanted);
}"""


def write_page(path: Path, found: Survey, title: str) -> None:
    rows = sum(len(run.representative_planes()) for run in found.runs)
    side = _SMALL_THUMBNAIL_SIDE if rows > _MANY_ROWS else _THUMBNAIL_SIDE
    style = _tag("style")
    style.text = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", name="viewport", content="width=device-width"),
        _tag("meta", http_equiv="Content-Security-Policy", content=_NOTHING_FROM_OUTSIDE),
        _tag("title", title),
        style,
    )
    body = _tag(
        "body",
        _tag("h1", title),
        _tag("p", f"{found.summary}. Those that need a look come first. Input and result have the same contrast."),
        _tag("ul", *(_tag("li", failure) for failure in found.failures), class_="failed"),
        _tag("input", type="search", placeholder="Filter by name, warning or setting", oninput=_FILTER),
        _index(found.runs),
        *(_section(number, run, side) for number, run in enumerate(found.runs)),
    )
    page = tostring(_tag("html", head, body, lang="en"), "unicode", method="html")
    path.write_text(f"<!DOCTYPE html>\n{page}\n", encoding="utf-8")


def _tag(tag: str, /, *content: Element | str, **attributes: str) -> Element:
    """Its text comes before its children."""
    element = Element(tag, {name.rstrip("_").replace("_", "-"): value for name, value in attributes.items()})
    element.text = printable("".join(part for part in content if isinstance(part, str)))
    element.extend([part for part in content if isinstance(part, Element)])
    return element


def _severity(run: Run) -> str:
    return "failed" if run.unconverged else "warned" if run.warnings else "ok"


def _index(runs: list[Run]) -> Element:
    rows = [_tag("tr", *(_tag("th", name) for name in ("result", "status", "planes", "λ", "direction")))]
    for number, run in enumerate(runs):
        link, status = _tag("a", run.name, href=f"#run{number}"), _tag("span", run.status, class_=_severity(run))
        cells: tuple[Element | str, ...] = (link, status, str(len(run.planes)), *run.choices())
        rows.append(_tag("tr", *(_tag("td", cell) for cell in cells)))
    return _tag("nav", _tag("table", *rows))


def _section(number: int, run: Run, side: int) -> Element:
    content = run.report.content
    source, settings = content["input"], content["settings"]
    shape = "×".join(map(str, source["shape"]))
    origin = f"from {run.report.input_path} · {shape} {source['axes']} {source['dtype']}"
    listed = (_tag("tr", _tag("td", key), _tag("td", _setting(value))) for key, value in settings.items())
    return _tag(
        "section",
        _tag("h2", f"{run.name} ", _tag("small", run.status, class_=_severity(run))),
        _tag("small", f"{origin} · PSF {_setting(settings.get('psf'))}"),
        _tag("ul", *(_tag("li", warning) for warning in run.warnings), class_="warned"),
        *_channels(run, side),
        _tag("details", _tag("summary", f"All settings, dtgv {content['version']}"), _tag("table", *listed)),
        id=f"run{number}",
    )


def _setting(value: object) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _channels(run: Run, side: int) -> Iterator[Element]:
    planes = run.representative_planes()
    for plane, views in zip(planes, thumbnails(run.report, [plane["index"] for plane in planes], side), strict=True):
        yield _tag("p", _caption(run, plane))
        if views.note:
            yield _tag("p", views.note, class_="warned")
        figures = (
            _tag("figure", _tag("img", src=url, alt=caption), _tag("figcaption", caption))
            for caption, url in views.pictures.items()
        )
        yield _tag("div", *figures, class_="pictures")


def _caption(run: Run, plane: dict[str, Any]) -> str:
    parts = (
        run.channel_name(plane),
        describe_index(plane["index"]),
        f"λ {plane['lambda']:.3g}",
        f"direction {describe_direction(plane['direction'], plane['theta_deg'])}",
        f"anisotropy {plane['anisotropy']:.2g}",
        plural(plane["iterations"], "iteration"),
        describe_metrics(*metrics_of(plane)),
    )
    return " · ".join(filter(None, parts))
