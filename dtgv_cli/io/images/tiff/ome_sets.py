"""OME-TIFF images that are spread over several files."""

import os
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tifffile import TiffFile

from dtgv_cli.io.images.failures import Unreadable
from dtgv_cli.io.images.tiff.integrity import check_directories


def read_ome(path: Path) -> Element | None:
    """The OME metadata that describe this file, fetched from its companion if it has none of its own."""
    own = _own_ome(path)
    pointer = None if own is None else own.find("{*}BinaryOnly")
    if own is None or pointer is None:
        return own
    companion = path.parent / pointer.get("MetadataFile", "")
    if not companion.is_file():
        return own
    is_xml = companion.suffix.lower() in (".ome", ".xml")
    shared = ElementTree.parse(companion).getroot() if is_xml else _own_ome(companion)
    if shared is None:
        return own
    # The root's UUID says which of the listed files is the one at hand.
    shared.attrib = own.attrib
    return shared


def listed_files(ome: Element) -> dict[str, str]:
    """The UUID under each file name, in the order of the planes."""
    return {uuid.get("FileName", ""): (uuid.text or "").strip() for uuid in ome.iterfind(".//{*}TiffData/{*}UUID")}


def whole_set(path: Path) -> tuple[Path, ...]:
    """All the members if they lie together under their listed names, and otherwise just `path`."""
    ome = read_ome(path)
    listed = {} if ome is None else listed_files(ome)
    if ome is None or path.name not in listed or ome.get("UUID", listed[path.name]) != listed[path.name]:
        return (path,)
    members = tuple(path.parent / name for name in listed)
    return members if all(map(os.path.isfile, members)) else (path,)


def check_members(members: tuple[Path, ...], ome: Element) -> None:
    for member, uuid in zip(members, listed_files(ome).values(), strict=True):
        try:
            with TiffFile(member) as tiff:
                check_directories(tiff)
                # Only the opening tag is looked at: every member may repeat megabytes of XML.
                opening_tag = tiff.pages.first.description.partition("<OME")[2].partition(">")[0]
        except (Unreadable, ValueError) as error:
            raise Unreadable(f"{member.name}, of the same OME set, is truncated or damaged; copy it again") from error
        if "UUID=" in opening_tag and uuid not in opening_tag:
            raise Unreadable(f"{member.name} has the name of a file of this OME set but is from another; move it away")


def _own_ome(path: Path) -> Element | None:
    with TiffFile(path) as tiff:
        xml = tiff.ome_metadata
    try:
        return ElementTree.fromstring(xml) if xml else None
    except ElementTree.ParseError:
        return None
