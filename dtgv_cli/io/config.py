"""Configs: YAML as people type and save it, JSON, or the report of an earlier run."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import yaml

from dtgv_cli.common.limits import MAX_CONFIG_BYTES, MAX_CONFIG_DEPTH, MAX_REPORT_BYTES
from dtgv_cli.common.parsers import is_dark_frame
from dtgv_cli.errors import SettingError
from dtgv_cli.psf.spec import is_file_spec
from dtgv_cli.settings import find_option, parse_values

_PACKAGE = Path(__file__).resolve().parent.parent
_FORM = "write one `key: value` on each line, with a space after the colon"
# A width or a name=value, unless it ends as a file's name does.
_PSF_ARGUMENT = re.compile(r"(?!.*\.[a-z]\w+$)([\d.]|\w+ ?=)", re.IGNORECASE)
_UNDECODABLE = "\ufffd"


@dataclass(frozen=True)
class Config:
    values: dict[str, Any]
    path: Path


class _Entry(NamedTuple):
    name: str
    value: object
    line: int | None = None


class _JsonObject(list[tuple[str, object]]):
    """Kept as pairs, since a dict would hide a repeated key."""


def shipped_configs() -> dict[str, Path]:
    """The configs that can be given by name: inside an installed package, or at the top of a checkout."""
    folder = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def load_config(name_or_path: str, *, as_same_as: bool = False) -> Config:
    """Read and check a config. Paths in it are taken from its own folder.

    The report of a run with `same_as` holds all that it took over, and so stands for `same_as` itself. The other report
    may have changed since. `as_same_as` gives its settings instead.
    """
    path = _find(name_or_path)
    text = _read_text(path)
    entries = _json_entries(text, path)
    if not as_same_as and any(entry.name == "same_as" for entry in entries or ()) and _is_report(text):
        crop = {entry.name: entry.value for entry in entries or () if entry.name == "crop"}
        return Config({"same_as": str(path.absolute())} | parse_values(crop), path)
    values: dict[str, Any] = {}
    seen: dict[str, _Entry] = {}
    for entry in _yaml_entries(text, path) if entries is None else entries:
        try:
            option = find_option(entry.name)
            key = option.key
            if key in seen:
                first = f", first on line {seen[key].line}" if seen[key].line else ""
                raise SettingError(f"{key} is repeated{first}; keep one{', as a list' if option.repeats else ''}")
            if _UNDECODABLE in str(entry.value):
                raise SettingError(f"{key} has a character in an unknown encoding; save the file as UTF-8")
            seen[key] = entry
            values |= parse_values({key: entry.value})
        except SettingError as error:
            raise _error(path, entry.line, str(error)) from None
    return Config(_anchor_paths(values, path.absolute().parent), path)


def _error(path: Path, line: int | None, message: str) -> SettingError:
    return SettingError(f"{path}, line {line}: {message}" if line else f"{path}: {message}")


def _find(name_or_path: str) -> Path:
    path = Path(os.path.expanduser(name_or_path))
    if os.path.exists(path) and not path.is_dir():
        return path
    shipped = shipped_configs()
    name = name_or_path.strip().lower()
    if name not in shipped:
        raise _error(path, None, f"there is no such config file; give a YAML file or one of {', '.join(shipped)}")
    return shipped[name]


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_REPORT_BYTES + 1)
    except OSError as error:
        raise _error(path, None, f"cannot be read ({error.strerror}); check its permissions") from None
    if len(content) > MAX_REPORT_BYTES:
        raise _too_large(path)
    # YAML tells UTF-8, -16 and -32 apart by the same rule as JSON. A legacy code page is harmless in a comment.
    return content.decode(json.detect_encoding(content), errors="replace")


def _too_large(path: Path) -> SettingError:
    return _error(path, None, f"is larger than a config may be ({MAX_CONFIG_BYTES // 1024} KiB); is it the right file?")


def _too_deep(path: Path, line: int | None) -> SettingError:
    return _error(path, line, f"is nested more than {MAX_CONFIG_DEPTH} deep; {_FORM}")


def _is_report(text: str) -> bool:
    with suppress(ValueError):
        return isinstance(top := json.loads(text), dict) and "schema" in top and "settings" in top
    return False


def _json_entries(text: str, path: Path) -> list[_Entry] | None:
    """None if the text is not a JSON object."""
    try:
        pairs = json.loads(text, object_pairs_hook=_JsonObject, parse_int=str)
    except json.JSONDecodeError:
        return None
    except RecursionError:
        raise _too_deep(path, None) from None
    if not isinstance(pairs, _JsonObject):
        return None
    top = dict(pairs)
    if "schema" in top and isinstance(top.get("settings"), _JsonObject):
        pairs = cast(_JsonObject, top["settings"])
        # Reports of 0.1.0 have no dims, and their runs went plane by plane.
        pairs += [] if "dims" in dict(pairs) else [("dims", "2")]
        # Those of 0.1.0 and 0.2.0 fitted no aberration, and had one penalty.
        pairs += [] if "penalty" in dict(pairs) else [("aberration", "none"), ("penalty", "linear")]
        if "align" not in dict(pairs):
            # Those of 0.3.0 and earlier took every voxel to lie where the grid says, and every PSF to be round.
            fitted = ("aberration", "auto")
            pairs = _JsonObject(("aberration", "spherical") if pair == fitted else pair for pair in pairs)
            pairs += [("align", "none"), ("skew", "none")]
    elif len(text) > MAX_CONFIG_BYTES:
        raise _too_large(path)
    for name, value in pairs:
        if isinstance(value, list) and any(isinstance(item, list | tuple) for item in value):
            raise _nested_value(path, None, name)
    return [_Entry(name, value) for name, value in pairs]


def _nested_value(path: Path, line: int | None, name: str) -> SettingError:
    return _error(path, line, f"{name} holds nested values, but a config has no sections; {_FORM}")


def _yaml_entries(text: str, path: Path) -> Iterator[_Entry]:
    """Values stay text, so that YAML's own guesses (1e1 a string, 010 eight, `no` false) never apply."""
    root = _compose(text, path)
    if root is None or _is_null(root):
        return
    if not isinstance(root, yaml.MappingNode):
        raise _error(path, root.start_mark.line + 1, f"is not a list of settings; {_FORM}")
    for key, node in root.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise _error(path, line, f"a key must be one word; {_FORM}")
        # Only flat lists are walked, so an alias bomb is never expanded.
        if isinstance(node, yaml.ScalarNode):
            yield _Entry(key.value, None if _is_null(node) else node.value, line)
        elif isinstance(node, yaml.SequenceNode) and all(isinstance(item, yaml.ScalarNode) for item in node.value):
            yield _Entry(key.value, _items(key.value, node), line)
        else:
            raise _nested_value(path, line, key.value)


def _items(name: str, node: yaml.SequenceNode) -> list[str]:
    """In [airy:na=1.4,wavelength=520nm] YAML splits one PSF at its commas, so the parts are joined again."""
    may_be_split = node.flow_style and name.strip().lstrip("-").lower() == "psf"
    items: list[str] = []
    for item in node.value:
        follows_a_model = may_be_split and items and ":" in items[-1] and not is_file_spec(items[-1])
        if follows_a_model and not item.style and _PSF_ARGUMENT.match(item.value):
            items[-1] += f",{item.value}"
        else:
            items.append(item.value)
    return items


def _is_null(node: yaml.Node) -> bool:
    return node.tag == "tag:yaml.org,2002:null"


def _compose(text: str, path: Path) -> yaml.Node | None:
    if len(text) > MAX_CONFIG_BYTES:
        raise _too_large(path)
    # Tabs, and the no-break spaces of text pasted from a web page, look like spaces and are meant as spaces.
    text = text.replace("\t", "  ").replace("\u00a0", " ")
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_CONFIG_DEPTH:
                raise _too_deep(path, event.start_mark.line + 1 if event.start_mark else None)
        return yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.context_mark or error.problem_mark
        remedy = "put a path with backslashes in single quotes" if "double-quoted" in (error.context or "") else _FORM
        raise _error(path, mark.line + 1 if mark else None, f"is not valid YAML ({error.problem}); {remedy}") from None
    except yaml.YAMLError:
        raise _error(path, None, "is not a text file; give a YAML config") from None


def _anchor_paths(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    anchored = {key: folder / value if isinstance(value, Path) else value for key, value in values.items()}
    if "psf" in values:
        anchored["psf"] = tuple(
            str(folder / os.path.expanduser(spec)) if is_file_spec(spec) else spec for spec in values["psf"]
        )
    if "background" in values:
        given = values["background"] if isinstance(values["background"], tuple) else (values["background"],)
        found = tuple(str(folder / os.path.expanduser(one)) if is_dark_frame(one) else one for one in given)
        anchored["background"] = found if len(found) > 1 else found[0]
    for key in ("same_as", "chromatic_shift"):
        if values.get(key):
            anchored[key] = str(folder / os.path.expanduser(values[key]))
    if "scheduler" in values and ":" not in values["scheduler"]:
        anchored["scheduler"] = str(folder / os.path.expanduser(values["scheduler"]))
    return anchored
