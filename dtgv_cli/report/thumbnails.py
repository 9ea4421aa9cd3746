"""Before-and-after pictures of a finished run, made from its files, for the HTML page."""

import base64
import io
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from PIL import Image

from dtgv_cli.errors import InputError
from dtgv_cli.io.digests import sha256
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Index, Series
from dtgv_cli.io.json_report import Report
from dtgv_cli.report.views import contrast, detail_window, overview

_DETAIL_SIDE = 96
_JPEG_QUALITY = 80
_REMEDY = "restore the input again with --overwrite"


@dataclass(frozen=True)
class Thumbnails:
    """Each picture is a data URL under its caption. `note` says why some are missing."""

    pictures: dict[str, str]
    note: str = ""


def thumbnails(report: Report, indices: Sequence[Index], longest_side: int) -> list[Thumbnails]:
    """One set for each of these planes. Without the input there is still the result to show."""
    try:
        with ExitStack() as files:
            result = files.enter_context(open_image(report.result_path)).series[0]
            try:
                source, note = _input_series(report, files), ""
            except InputError as error:
                source, note = None, f"The input is not shown. {error}"
            return [Thumbnails(dict(_pictures(report, source, result, at, longest_side)), note) for at in indices]
    except InputError as error:
        return [Thumbnails({}, f"There is no picture. {error}")] * len(indices)


def _input_series(report: Report, files: ExitStack) -> Series:
    image, recorded = files.enter_context(open_image(report.input_path)), report.content["input"]
    if sha256(report.input_path) != recorded["sha256"] or recorded["series"] not in range(len(image.series)):
        raise InputError(f"{report.input_path}: has changed since it was restored; {_REMEDY}")
    return image.series[recorded["series"]]


def _pictures(
    report: Report, source: Series | None, result: Series, index: Index, longest_side: int
) -> Iterator[tuple[str, str]]:
    planes = {"Result": (_plane(report, result, index), 0.0)}
    window = detail_window(planes["Result"][0], _DETAIL_SIDE)
    if source is not None:
        background = report.content["settings"].get("background")
        planes = {"Input": (_plane(report, source, index), background if isinstance(background, float) else 0)} | planes
    views = {name: overview(plane, longest_side) - offset for name, (plane, offset) in planes.items()}
    details = {f"{name}, detail": plane[window].astype(float) - offset for name, (plane, offset) in planes.items()}
    limits = contrast(views["Result"], details["Result, detail"])
    for caption, view in (views | details).items():
        yield caption, _data_url(view, limits, lossless=caption in details)


def _plane(report: Report, series: Series, index: Index) -> np.ndarray:
    """Without its banner. Axes go by their order, since a result may be read back with other names for them."""
    recorded = report.content["input"]
    lengths = [length for axis, length in zip(recorded["axes"], recorded["shape"], strict=False) if axis not in "YX"]
    places = [place for place, length in zip(index.values(), lengths, strict=False) if length > 1]
    if _long_sides(series.shape) == _long_sides(recorded["shape"]):
        for own in series.indices():
            if [place for axis, place in own.items() if series.sizes[axis] > 1] == places:
                return series.read_plane(own)[: series.plane_shape[0] - recorded.get("banner_rows", 0)]
    raise InputError(f"{series.path}: is not the image that its report describes; {_REMEDY}")


def _long_sides(shape: Sequence[int]) -> list[int]:
    return [side for side in shape if side > 1]


def _data_url(view: np.ndarray, limits: tuple[float, float], *, lossless: bool) -> str:
    grey = np.nan_to_num((view - limits[0]) / (limits[1] - limits[0])).clip(0, 1)
    encoded, kind = io.BytesIO(), "png" if lossless else "jpeg"
    Image.fromarray(np.rint(255 * grey).astype(np.uint8)).save(encoded, kind, quality=_JPEG_QUALITY)
    return f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"
