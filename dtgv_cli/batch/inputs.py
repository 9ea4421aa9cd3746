"""From the command's arguments to the files to restore, each with the names of its outputs."""

import logging
import os
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dtgv_cli.batch.names import Outputs, has_own_name, outputs_for, outputs_named
from dtgv_cli.batch.paths import Identity, absolute, identity
from dtgv_cli.batch.task import Failed, Skipped
from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.images.suffixes import IMAGE_SUFFIXES
from dtgv_cli.io.json_report import read_report
from dtgv_cli.settings import RunOptions


@dataclass
class Inputs:
    files: dict[Path, Outputs] = field(default_factory=dict)
    """Sorted, and the same whichever results exist already, since shards are cut from it."""
    passed_over: list[Skipped] = field(default_factory=list)
    failures: list[Failed] = field(default_factory=list)


def find_inputs(arguments: Sequence[str], options: RunOptions, in_use: Mapping[Path, str]) -> Inputs:
    """`in_use` are the files, such as the PSF, that a folder or a wildcard sweeps up but that are no inputs."""
    named = list(dict.fromkeys(map(absolute, arguments)))
    output = absolute(options.output) if options.output else None
    if output and not os.path.isdir(output) and (single := outputs_named(output)):
        if len(named) > 1 or os.path.isdir(named[0]):
            raise SettingError(f"output: {output} names one result, which needs one input file; give a folder instead")
        return Inputs({named[0]: single})
    if output:
        _check_output_folder(output)

    inputs, files, roots = Inputs(), set[Path](), []
    roles = {found: role for path, role in in_use.items() if (found := identity(path))}
    for path in named:
        if os.path.isdir(path):
            roots.append(path)
            files.update(_images_in(path, options.recursive, roles, inputs.failures))
        elif has_own_name(path.name):
            inputs.passed_over.append(Skipped(str(path), "dtgv wrote it; to restore it again, give -o NAME.tif"))
        elif len(named) > 1 and (role := _role(path, roles)):
            inputs.passed_over.append(Skipped(str(path), f"it is {role}"))
        else:
            roots.append(path.parent)
            files.add(path)
    top = os.path.commonpath(roots) if output and roots else ""
    for path in sorted(files, key=str):
        inputs.files[path] = outputs_for(path.name, output / path.parent.relative_to(top) if output else path.parent)
    return inputs


class Claims:
    """Finds inputs that would write the same file."""

    def __init__(self) -> None:
        self._owners: dict[str, Path] = {}

    def claim(self, path: Path, outputs: Outputs) -> None:
        name = os.path.join(outputs.folder, outputs.stem)
        # The usual file systems of macOS and Windows ignore letter case.
        owner = self._owners.setdefault(name if sys.platform == "linux" else name.casefold(), path)
        if owner != path:
            shared = outputs.report if ".ome." in (owner.name + path.name).lower() else outputs.result
            raise SettingError(
                f"{owner} and {path} would both give {shared}; rename one, or restore them into separate folders"
            )


def _check_output_folder(output: Path) -> None:
    if os.path.isdir(output):
        return
    if os.path.lexists(output):
        raise SettingError(f"output: {output} is a file; give a folder, or a name that ends in .tif")
    if output.suffix.lower() in IMAGE_SUFFIXES:
        logging.getLogger("dtgv").warning("%s is taken as a folder, since results are always .tif files", output)


def _role(path: Path, roles: Mapping[Identity, str]) -> str | None:
    found = identity(path) if roles else None
    return roles.get(found) if found else None


def _images_in(top: Path, recursive: bool, roles: Mapping[Identity, str], failures: list[Failed]) -> list[Path]:
    failures_before = len(failures)
    images = [path for path in _walk(top, recursive, set(), failures) if not _role(path, roles)]
    if not images and len(failures) == failures_before:
        remedy = "check the folder's name" if recursive else "add --recursive to look into its subfolders"
        failures.append(Failed(f"{top}: holds no images to restore; {remedy}"))
    return images


def _walk(folder: Path, recursive: bool, visited: set[Identity | None], failures: list[Failed]) -> Iterator[Path]:
    """Links to folders are followed, but none is entered twice."""
    visited.add(identity(folder))
    try:
        with os.scandir(folder) as listing:
            entries = {entry.name: entry for entry in listing if not entry.name.startswith(".")}
    except OSError as error:
        failures.append(Failed(f"{folder}: cannot be listed ({error.strerror}); check its permissions"))
        return
    for name, entry in sorted(entries.items(), key=lambda item: (item[1].is_symlink(), item[0])):
        if os.path.isdir(entry) if entry.is_symlink() else entry.is_dir():
            if recursive and identity(entry.path) not in visited:
                yield from _walk(folder / name, recursive, visited, failures)
        elif os.path.splitext(name)[1].lower() in IMAGE_SUFFIXES and not _is_output(folder, name, entries):
            yield folder / name


def _is_output(folder: Path, name: str, siblings: Collection[str]) -> bool:
    """Results and previews are known by their names, or by their report where -o named them."""
    if has_own_name(name):
        return True
    report_name = outputs_for(name, folder).stem + ".json"
    if report_name not in siblings:
        return False
    try:
        report = read_report(folder / report_name)
    except InputError:
        return False
    is_preview = folder / name == report.path.with_suffix(".png") and name != report.input_path.name
    return is_preview or name == report.result_path.name
