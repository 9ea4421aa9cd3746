"""The OME-XML that bioformats2raw keeps beside the images. Only that has their optics."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from dtgv_cli.common.limits import MAX_REPORT_BYTES
from dtgv_cli.io.images.ome_zarr.attributes import attributes_of
from dtgv_cli.io.images.ome_zarr.folders import Folder
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.suffixes import is_zarr
from dtgv_cli.io.images.tiff.ome import with_ome_metadata

_XML = "OME/METADATA.ome.xml"
# An image lies at most this many folders below its collection: in a well, in a row, in a plate.
_MAX_IMAGE_DEPTH_FOLDERS = 3


class OriginalMetadata:
    """The OME-XML of a collection. It is also found for a single image or well that was named within one."""

    def __init__(self, path: Path, top: Folder) -> None:
        self._within: tuple[str, ...] = ()
        if top.size(_XML) is None and path.is_dir():
            whole = path.resolve()
            for parent in whole.parents[:_MAX_IMAGE_DEPTH_FOLDERS]:
                if is_zarr(parent) and Folder(parent).size(_XML):
                    top, self._within = Folder(parent), whole.relative_to(parent).parts
                    break
        self._ome, self._images = Element("OME"), dict[str, Element]()
        if 0 < (top.size(_XML) or 0) <= MAX_REPORT_BYTES:
            with suppress(ElementTree.ParseError):
                self._ome = ElementTree.fromstring(top.read(_XML))
                self._images = _images_by_path(self._ome, top)

    def added_to(self, series: Series, name: str) -> Series:
        image = self._images.get("/".join((*self._within, name)).strip("/"))
        if image is None:
            return series
        described = with_ome_metadata(series, image, self._ome)
        return replace(series, optics=described.optics, stage_label=described.stage_label)


def _images_by_path(ome: Element, top: Folder) -> dict[str, Element]:
    images = ome.findall("{*}Image")
    if paths := attributes_of(top / "OME").get("series"):
        return dict(zip(paths, images, strict=False))
    plate = attributes_of(top).get("plate")
    if not plate:
        return {str(place): image for place, image in enumerate(images)}
    # Older plates have no list. The fields of a well are its samples, in order.
    by_id, found = {image.get("ID"): image for image in images}, {}
    wells = {(well.get("Row"), well.get("Column")): well for well in ome.iterfind("{*}Plate/{*}Well")}
    for listed in plate["wells"]:
        row, column = (str(listed.get(f"{axis}Index", listed.get(f"{axis}_index"))) for axis in ("row", "column"))
        references = wells.get((row, column), Element("Well")).iterfind("{*}WellSample/{*}ImageRef")
        for place, reference in enumerate(references):
            if reference.get("ID") in by_id:
                found[f"{listed['path']}/{place}"] = by_id[reference.get("ID")]
    return found
