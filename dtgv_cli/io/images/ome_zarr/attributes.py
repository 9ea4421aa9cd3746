"""The JSON of a Zarr group, read without the zarr library, whose import is slow."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from dtgv_cli.common.limits import MAX_REPORT_BYTES
from dtgv_cli.io.images.ome_zarr.folders import Folder

SOFTWARE_KEY = "software"


def read_json(file: Path | Folder) -> dict[str, Any]:
    """A file's JSON object, or {} if there is no file. A name that was joined to a `Folder` may lie in an archive."""
    place = Folder(file) if isinstance(file, Path) else file
    folder, name = replace(place, path=place.path.parent), place.path.name
    if (size := folder.size(name)) is None:
        return {}
    if size > MAX_REPORT_BYTES:
        raise ValueError(f"{name} is larger than {MAX_REPORT_BYTES:,} bytes")
    found = json.loads(folder.read(name))
    if not isinstance(found, dict):
        raise ValueError(f"{name} is not a JSON object")
    return found


def attributes_of(folder: Path | Folder) -> dict[str, Any]:
    """A group's attributes, with OME's keys at the top as in version 0.4. From 0.5 they lie under the key `ome`."""
    found = read_json(folder / "zarr.json").get("attributes") or read_json(folder / ".zattrs")
    return found | found.get("ome", {})


def software_of(folder: Path) -> str:
    """What `write_zarr` was given as its software. Empty for any other folder, and for one that is not finished."""
    try:
        return str(attributes_of(folder).get(SOFTWARE_KEY, ""))
    except (OSError, ValueError, TypeError, AttributeError, RecursionError):
        return ""
