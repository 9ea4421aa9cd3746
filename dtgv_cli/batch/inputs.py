"""From the command's arguments to the files to restore, each with its shard and the names of its outputs."""

import functools
import hashlib
import logging
import math
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.images.suffixes import IMAGE_SUFFIXES, is_zarr
from dtgv_cli.io.json_report import read_report
from dtgv_cli.io.places import Identity, identity, real_name
from dtgv_cli.io.signatures import is_standard_error
from dtgv_cli.settings import RunOptions

_OWN_NAME = re.compile(r"\.dtgv(\.error)?(\.ome)?\.(tif|zarr|png|json)$", re.IGNORECASE)
_RESULT_ENDING = re.compile(r"(\.ome)?\.(tiff?|zarr)$", re.IGNORECASE)
# Windows keeps the last two at the top of each drive.
_HIDDEN = (".", "$RECYCLE.BIN", "System Volume Information")
_log = logging.getLogger("dtgv")


def absolute(path: str | Path) -> Path:
    """The last name is kept even if it is a link, so that a result lands beside the name that the user gave."""
    whole = Path(path).absolute()
    if ".." not in whole.parts:
        return whole
    return whole.resolve() if whole.name == ".." else whole.parent.resolve() / whole.name


def is_plain_folder(path: Path) -> bool:
    """A folder that may hold images, and is not itself one."""
    return os.path.isdir(path) and not is_zarr(path)


@dataclass(frozen=True)
class Outputs:
    """The result is `stem` + `tag` + `ending` in `folder`, as in cell + .dtgv + .ome.tif."""

    folder: Path
    stem: str
    tag: str
    ending: str

    @property
    def result(self) -> Path:
        return self._named(self.ending)

    @property
    def report(self) -> Path:
        return self._named(".json")

    @property
    def preview(self) -> Path:
        return self._named(".png")

    @property
    def error(self) -> Path:
        """The standard error of each pixel."""
        return self._named(".error" + self.ending)

    @property
    def claimed(self) -> Path:
        """The name under which a run claims them all. It is the same for every format, as the report's is."""
        return self._named(".tif")

    @property
    def is_ome(self) -> bool:
        return self.ending.lower().startswith(".ome")

    @property
    def is_zarr(self) -> bool:
        return self.ending.lower().endswith(".zarr")

    def of_series(self, series: int, count: int) -> "Outputs":
        return self if count == 1 else replace(self, stem=f"{self.stem}.series{series}")

    def _named(self, ending: str) -> Path:
        return self.folder / (self.stem + self.tag + ending)


@dataclass
class Inputs:
    files: dict[Path, Outputs] = field(default_factory=dict)
    """Those of all shards, sorted. A sequence is there under its first file."""
    sequences: dict[Path, tuple[Path, ...]] = field(default_factory=dict)
    """The files of each sequence, under the first."""
    shard: list[Path] = field(default_factory=list)
    """Those that this run is to restore."""
    passed_over: dict[Path, str] = field(default_factory=dict)
    """With the reason."""
    failures: list[str] = field(default_factory=list)


def find_inputs(
    arguments: Sequence[str],
    options: RunOptions,
    in_use: Mapping[Path, str],
    sequence: str | None = None,
    *,
    is_crop: bool = False,
) -> Inputs:
    """`in_use` are the files, such as the PSF, that a folder or a wildcard sweeps up but that are no inputs."""
    named = list(dict.fromkeys(map(absolute, arguments)))
    output = absolute(options.output) if options.output else None
    single = _outputs_named(output, options.format) if output else None
    folders = [path for path in named if is_plain_folder(path)]
    if single and len(named) == 1 and not folders:
        inputs, roots = Inputs({named[0]: single}), {named[0]: named[0].parent}
    else:
        if single and not sequence:
            raise _not_one_result(single)
        if output and not single:
            _check_output_folder(output)
        inputs = Inputs()
        roots = _gather(named, folders, options.recursive, in_use, inputs)
        stems = _join_sequences(inputs, roots, sequence) if sequence else {}
        if single:
            _name_the_sequence(inputs, roots, single)
        else:
            _name_outputs(inputs, roots, stems, folders, output, options.format)
            if is_crop:
                inputs.files = {path: replace(own, tag=f".crop{own.tag}") for path, own in inputs.files.items()}
    inputs.shard = _cut_shard(list(inputs.files), roots, *options.shard) if options.shard else list(inputs.files)
    return inputs


def _gather(
    named: Sequence[Path], folders: Sequence[Path], recursive: bool, in_use: Mapping[Path, str], inputs: Inputs
) -> dict[Path, Path]:
    """Each image, and the folder that was named for it."""
    roles = {found: role for path, role in in_use.items() if (found := identity(path))}
    roots: dict[Path, Path] = {}
    for folder in folders:
        roots = dict.fromkeys(_images_in(folder, recursive, roles, inputs.failures), folder) | roots
    for path in (path for path in named if path not in folders):
        if _OWN_NAME.search(path.name):
            inputs.passed_over[path] = "dtgv wrote it; to restore it again, give -o NAME.tif"
        elif len(named) > 1 and (role := _role(path, roles)):
            inputs.passed_over[path] = f"it is {role}"
        else:
            roots.setdefault(path, path.parent)
    return roots


def _join_sequences(inputs: Inputs, roots: dict[Path, Path], axis: str) -> dict[Path, str]:
    """Leave only the first file of each sequence in `roots`, and return the stem of its result."""
    from dtgv_cli.io.images.numbering import group_by_name
    from dtgv_cli.io.images.sequence import find_sequences

    @functools.cache
    def holds_several(folder: Path) -> bool:
        # By the whole folder, so that a wildcard for one stem and then for another gives two names.
        return len(group_by_name(_walk(folder, False, set(), []), axis)) > 1

    sequences, _ = find_sequences(roots, axis)
    if roots and not sequences:
        _log.warning("--sequence found no numbered 2-D files, so each input is taken alone; give their folder")
    stems = {}
    for one in sequences:
        first, folder = one.files[0], one.files[0].parent
        inputs.sequences[first] = one.files
        stems[first] = f"{folder.name}.{one.stem}".lstrip(".") if holds_several(folder) else folder.name or one.stem
        for path in one.files[1:]:
            del roots[path]
    return stems


def _name_the_sequence(inputs: Inputs, roots: Mapping[Path, Path], outputs: Outputs) -> None:
    if len(inputs.sequences) != 1:
        raise _not_one_result(outputs)
    inputs.files = dict.fromkeys(inputs.sequences, outputs)
    inputs.passed_over |= {path: "it is not one of the numbered files" for path in roots if path not in inputs.files}


def _name_outputs(
    inputs: Inputs,
    roots: Mapping[Path, Path],
    stems: Mapping[Path, str],
    folders: Sequence[Path],
    output: Path | None,
    format: str | None,
) -> None:
    """A sequence stands for its folder, so its result lies beside that."""
    try:
        top = Path(os.path.commonpath([*folders, *set(roots.values())]) if output and roots else "")
    except ValueError:
        raise SettingError("output: the inputs lie on several drives; give one drive at a time with -o") from None
    for path in sorted(roots, key=str):
        place = path.parent.relative_to(top) if output else path.parent
        folder = (output or Path()) / (place.parent if path in stems else place)
        if path in stems:
            inputs.files[path] = Outputs(folder, stems[path], ".dtgv", ".ome.zarr" if format == "ome-zarr" else ".tif")
        else:
            inputs.files[path] = _outputs_for(path, folder, format)


def _not_one_result(outputs: Outputs) -> SettingError:
    return SettingError(
        f"output: {outputs.result} names one result, which needs one input file or sequence; give a folder instead"
    )


def shard_of(name: str, count: int) -> int:
    """It depends on the name alone, so that no file changes its shard when others come or go.

    A plain hash would leave a third of 10 shards without any of 10 files. So each number and letter in the name adds
    its own term, which takes every value once while that number goes through 1 to `count`, and so on for each such run.
    """
    total = 0
    for place, token in enumerate(reversed(re.findall(r"[0-9]+|.", name, re.DOTALL))):
        value = int(token) if token.isascii() and token.isdigit() else ord(token)
        stride, start = _shuffle(place, max(value - 1, 0) // count, count)
        total += start + stride * value
    return total % count


@functools.lru_cache(maxsize=4096)
def _shuffle(place: int, run: int, count: int) -> tuple[int, int]:
    stride, start = divmod(int.from_bytes(hashlib.sha256(f"{place} {run}".encode()).digest()) % count**2, count)
    while math.gcd(stride, count) != 1:
        stride += 1
    return stride, start


def _cut_shard(files: list[Path], roots: Mapping[Path, Path], index: int, count: int) -> list[Path]:
    # From the named folder down, so that machines agree wherever they have mounted it.
    own = [path for path in files if shard_of(path.relative_to(roots[path].parent).as_posix(), count) == index]
    if len(own) > 2 * len(files) / count + 4:
        _log.warning(
            "this shard has %d of the %d inputs, since shards go by name; where inputs have the same name, "
            "give the folder that holds them all, with --recursive",
            len(own),
            len(files),
        )
    return own


def _split_name(name: str) -> tuple[str, bool]:
    """The stem of an input's name, and whether .ome follows it."""
    stem, suffix = os.path.splitext(name[: -len(".zip")] if name.lower().endswith(".zarr.zip") else name)
    if suffix.lower() not in IMAGE_SUFFIXES and suffix.lower() != ".zarr":
        return name, False
    return (stem[: -len(".ome")], True) if stem.lower().endswith(".ome") else (stem, False)


def _outputs_for(path: Path, folder: Path, format: str | None) -> Outputs:
    stem, is_ome = _split_name(path.name)
    if format == "ome-zarr" or (format is None and is_zarr(path)):
        return Outputs(folder, stem, ".dtgv", ".ome.zarr")
    return Outputs(folder, stem, ".dtgv", ".ome.tif" if is_ome else ".tif")


def _outputs_named(result: Path, format: str | None) -> Outputs | None:
    """None unless `result` is the name of one result."""
    ending = _RESULT_ENDING.search(result.name)
    if ending is None:
        return None
    outputs = Outputs(result.parent, result.name[: ending.start()], "", ending[0])
    if os.path.isdir(result) and not outputs.is_zarr:
        return None
    if format and outputs.is_zarr != (format == "ome-zarr"):
        raise SettingError(f"output: {result} is not a name for --format {format}; leave that out, or change the name")
    return outputs


def _check_output_folder(output: Path) -> None:
    if os.path.isdir(output):
        return
    if os.path.lexists(output):
        raise SettingError(f"output: {output} is a file; give a folder, or a name that ends in .tif or .ome.zarr")
    if output.suffix.lower() in IMAGE_SUFFIXES:
        _log.warning("%s is taken as a folder, since the name of a result ends in .tif or .ome.zarr", output)


def _role(path: Path, roles: Mapping[Identity, str]) -> str | None:
    found = identity(path) if roles else None
    return roles.get(found) if found else None


def _images_in(top: Path, recursive: bool, roles: Mapping[Identity, str], failures: list[str]) -> list[Path]:
    failures_before = len(failures)
    images = [path for path in _walk(top, recursive, set(), failures) if not _role(path, roles)]
    if not images and len(failures) == failures_before:
        remedy = "check the folder's name" if recursive else "add --recursive to look into its subfolders"
        failures.append(f"{top}: holds no images to restore; {remedy}")
    return images


def _walk(folder: Path, recursive: bool, visited: set[str], failures: list[str]) -> Iterator[Path]:
    """Links to folders are followed, but none is entered twice."""
    visited.add(real_name(folder))
    try:
        with os.scandir(folder) as listing:
            entries = {entry.name: entry for entry in listing if not entry.name.startswith(_HIDDEN)}
    except OSError as error:
        failures.append(f"{folder}: cannot be listed ({error.strerror}); check its permissions")
        return
    for name, entry in sorted(entries.items(), key=lambda item: (item[1].is_symlink(), item[0])):
        is_folder = os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()
        if is_zarr(folder / name) if is_folder else name.lower().endswith((*IMAGE_SUFFIXES, ".zarr.zip")):
            if not _is_output(folder, name, entries):
                yield folder / name
        elif is_folder and recursive and real_name(entry.path) not in visited:
            yield from _walk(folder / name, recursive, visited, failures)


def _is_output(folder: Path, name: str, siblings: Collection[str]) -> bool:
    """Results and previews are known by their names, or by their report where -o named them. Errors have a mark."""
    if _OWN_NAME.search(name) or (_split_name(name)[0].endswith(".error") and is_standard_error(folder / name)):
        return True
    report_name = _split_name(name)[0] + ".json"
    if report_name not in siblings:
        return False
    try:
        report = read_report(folder / report_name)
    except InputError:
        return False
    is_preview = folder / name == report.path.with_suffix(".png") and name != report.input_path.name
    return is_preview or name == report.result_path.name
