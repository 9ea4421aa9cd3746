"""The series of a TIFF file, of whichever flavour."""

import itertools
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tifffile import TiffFile, TiffPageSeries

from dtgv_cli.io.images.failures import damaged
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.subsets import held_planes
from dtgv_cli.io.images.tiff.imagej import with_imagej_metadata
from dtgv_cli.io.images.tiff.instruments import with_instrument_metadata
from dtgv_cli.io.images.tiff.integrity import check_directories
from dtgv_cli.io.images.tiff.ome import check_claimed_sizes, with_ome_metadata
from dtgv_cli.io.images.tiff.ome_sets import check_members, listed_files, read_ome, whole_set
from dtgv_cli.io.images.tiff.planes import PlaneReader
from dtgv_cli.io.images.tiff.tags import series_from_tags

_SLIDE_EXTRAS = ("Thumbnail", "Label", "Macro", "Overview", "Map")
_PART_OF_A_SET = "the other files of its OME set are not all beside it under their own names, so it is restored alone"
_UNUSABLE_OME = "its OME metadata are damaged, elsewhere or about other files, so its pages are taken as a plain stack"


def read_series(path: Path, resources: ExitStack) -> list[Series]:
    tiff = resources.enter_context(_open(path, None))
    check_directories(tiff)
    if "<OME" not in tiff.pages.first.description:
        return _plain_series(path, tiff)
    ome = read_ome(path)
    if ome is not None and (found := _ome_series(path, ome, resources)):
        return found
    found = _plain_series(path, tiff)
    image = None if ome is None else ome.find("{*}Image")
    if image is not None:
        found = [with_ome_metadata(series, image) for series in found]
    return [replace(series, channel_names=(), warnings=(*series.warnings, _UNUSABLE_OME)) for series in found]


def _open(path: Path, ome: Element | None) -> TiffFile:
    # tifffile's Micro-Manager readers gather files by their names and fill the gaps with zeros.
    if ome is None:
        return TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False)
    return TiffFile(path, omexml=ElementTree.tostring(ome, "unicode"), is_mmstack=False, is_ndtiff=False)


def _plain_series(path: Path, tiff: TiffFile) -> list[Series]:
    found = []
    for stored in _without_thumbnails(tiff.series):
        if tiff.is_imagej and stored.kind == "generic":
            raise damaged("it has fewer planes than its ImageJ header lists")
        series = series_from_tags(path, stored)
        PlaneReader(stored).check()
        if stored.kind == "imagej":
            series = with_imagej_metadata(series, tiff.imagej_metadata or {})
        found.append(with_instrument_metadata(series, tiff))
    return found


def _without_thumbnails(all_series: list[TiffPageSeries]) -> list[TiffPageSeries]:
    def is_extra(stored: TiffPageSeries) -> bool:
        named_by_scanner = stored.kind not in ("ome", "shaped") and stored.name in _SLIDE_EXTRAS
        return named_by_scanner or stored.keyframe.is_reduced or stored.keyframe.is_mask

    return [stored for stored in all_series if not is_extra(stored)] or all_series[:1]


def _ome_series(path: Path, ome: Element, resources: ExitStack) -> list[Series]:
    """Empty if the XML places none of the file's pages."""
    check_claimed_sizes(ome)
    members = whole_set(path)
    if len(members) > 1:
        check_members(members, ome)
    is_alone = len(members) < len(listed_files(ome))
    tiff = resources.enter_context(_open(path, ome))
    try:
        all_series = [stored for stored in tiff.series if stored.kind == "ome"]
    except ValueError:
        return []  # tifffile gives up if a missing member's number of planes is not stated.
    knows_its_uuid = ome.get("UUID") in listed_files(ome).values()

    def is_to_be_read(file: TiffFile) -> bool:
        return len(members) > 1 or file is tiff or (not knows_its_uuid and path.samefile(file.filehandle.path))

    images = ome.findall("{*}Image")
    found = []
    for stored in _without_thumbnails(all_series):
        series, planes = series_from_tags(path, stored), PlaneReader(stored)
        own_pages = {number for number, page in enumerate(stored) if page is not None and is_to_be_read(page.parent)}
        if not own_pages:
            continue
        planes.check(own_pages)
        if len(images) == len(all_series):
            image = images[all_series.index(stored)]
        else:
            image = next((image for image in images if image.get("Name") == stored.name), images[0])
        series = with_ome_metadata(series, image)
        if is_alone:
            series = replace(series, warnings=(*series.warnings, _PART_OF_A_SET))
        positions = itertools.product(*map(range, series.sizes.values()))
        found.append(held_planes(series, [at for at in positions if planes.page_number(at) in own_pages]))
    return found
