"""Which numbered files make up one stack, in what order, and whether one is missing. No file is opened.

One number of the names runs along the axis. Each other number that changes either tells stacks apart, as a channel's
does, or says nothing more, as a serial number or a time stamp does. `axis` is "z" or "t", as in --sequence.
"""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dtgv_cli.errors import InputError
from dtgv_cli.io.images.name_fields import SEPARATORS, Field, Name, are_evenly_spaced, parse_names, uneven_steps

_MAX_GAPS_NAMED = 5


@dataclass(frozen=True)
class FileSequence:
    files: tuple[Path, ...]
    """Two or more of one folder, in the order of their numbers."""
    stem: str
    """What their names share. No other sequence of the folder has the same."""

    @property
    def label(self) -> str:
        return label_of(self.files)


def label_of(files: Sequence[Path]) -> str:
    return f"{files[0]} to {files[-1].name}"


def group_by_name(files: Iterable[Path], axis: str) -> list[FileSequence]:
    alike = defaultdict(list)
    for name in parse_names(files):
        alike[name.pattern].append(name)
    stacks = (
        stack for names in alike.values() if _changing(names) for stack in _stacks(names, _running(names, axis), axis)
    )
    found = [_in_order([name.path for name in stack], axis) for stack in stacks]
    uses = Counter((one.files[0].parent, one.stem.casefold()) for one in found)
    return [
        one if one.stem and uses[one.files[0].parent, one.stem.casefold()] == 1 else _named_after_first(one)
        for one in sorted(found, key=lambda one: one.files[0])
    ]


def check_numbers(files: Sequence[Path], axis: str) -> list[str]:
    """A missing slice would pull the specimen together along z, so it is refused. A missing time point is a warning."""
    fields = _running_fields(files, axis)
    for at, (one, other) in enumerate(itertools.pairwise(fields)):
        if one.value == other.value:
            raise InputError(
                f"{files[at]} and {files[at + 1].name} have the same number; move one of them to another folder"
            )
    step, gaps = uneven_steps([field.value for field in fields], are_measured=fields[0].is_measured)
    if not gaps:
        is_skipping = step != 1 and all(field.text.isdecimal() for field in fields)
        return [f"its files are numbered in steps of {step}, and are taken as neighbours"] * is_skipping

    def describe(at: int) -> str:
        low, high = fields[at].value + step, fields[at + 1].value - step
        missing = f"{low} to {high} are missing" if low < high else f"{low} is missing"
        if low > high or fields[at].is_time:
            missing = "it is uneven"
        return f"{missing} between {files[at].name} and {files[at + 1].name}"

    named = ", ".join(map(describe, gaps[:_MAX_GAPS_NAMED]))
    named += f", and there are {len(gaps) - _MAX_GAPS_NAMED} more" * (len(gaps) > _MAX_GAPS_NAMED)
    if axis == "t":
        return [f"its numbering has a gap, so its frames are not evenly spaced: {named}"]
    raise InputError(
        f"{label_of(files)}: the numbering has a gap: {named}; "
        "add what is missing, or move the slices on one side of a gap to another folder"
    )


def check_label(files: Sequence[Path], axis: str) -> list[str]:
    counted = _running_fields(files, axis)[0].label
    if counted in (None, axis):
        return []
    return [f"the names of its files seem to count {counted}, and they are stacked along {axis} as --sequence says"]


def _running_fields(files: Sequence[Path], axis: str) -> list[Field]:
    names = parse_names(files, are_one_sequence=True)
    running = _running(names, axis)
    return [name.fields[running] for name in names]


def _changing(names: Sequence[Name]) -> list[int]:
    """The places of the numbers that are not the same in all names."""
    return [place for place in range(len(names[0].fields)) if len({name.fields[place].text for name in names}) > 1]


def _running(names: Sequence[Name], axis: str) -> int:
    """The place of the number that runs along the axis.

    In order of preference it is labelled with the axis, is the first that tells all files apart, or is the last that
    has no other label. A time stamp serves only where there is no counter.
    """

    places, fields = _changing(names), names[0].fields

    def tell_all_apart(some: Sequence[int]) -> bool:
        return len({tuple(name.fields[place].text for place in some) for name in names}) == len(names)

    for stamp in [place for place in reversed(places) if fields[place].is_time]:
        if tell_all_apart(others := [place for place in places if place != stamp]):
            places = others
    unique = [place for place in places if tell_all_apart([place])]
    labelled = [place for place in reversed(places) if fields[place].label == axis]
    unlabelled = [place for place in (*unique, *reversed(places)) if fields[place].label is None]
    return [*labelled, *unlabelled, *unique, places[-1]][0]


def _grouped(names: Sequence[Name], place: int) -> list[list[Name]]:
    groups = defaultdict(list)
    for name in names:
        groups[name.fields[place].text].append(name)
    return list(groups.values())


def _stacks(names: Sequence[Name], running: int, axis: str) -> Iterator[Sequence[Name]]:
    """Split by the channel first, and then by each number that still tells stacks apart, the coarsest first."""
    splits = {place: _grouped(names, place) for place in _changing(names) if place != running}
    for place in sorted(splits, key=lambda at: (names[0].fields[at].label != "channels", len(splits[at]))):
        if _tells_stacks_apart(splits[place], place, running, axis):
            for group in splits[place]:
                yield from _stacks(group, running, axis)
            return
    if len({name.fields[running].value for name in names}) > 1:
        yield names


def _tells_stacks_apart(groups: Sequence[Sequence[Name]], place: int, running: int, axis: str) -> bool:
    """Whether the number at `place`, which makes these groups, is more than a serial number or a time stamp."""
    field, runner = groups[0][0].fields[place], groups[0][0].fields[running]
    numbers = [{name.fields[running].value for name in group} for group in groups]
    count = sum(map(len, groups))
    if field.label == "channels" or (set.intersection(*numbers) and max(map(len, numbers)) > 1):
        return True
    if field.is_time or 2 * len(groups) > count:
        return False
    if place < running or field.label or len(set.union(*numbers)) < count:
        return True
    # After a number that tells all files apart may come a reading, such as the stage's. A dimension recurs regularly.
    return runner.label != axis and all(len(own) > 1 and are_evenly_spaced(own, are_measured=False) for own in numbers)


def _in_order(files: Sequence[Path], axis: str) -> FileSequence:
    names = parse_names(files, are_one_sequence=True)
    running = _running(names, axis)
    names.sort(key=lambda name: (name.fields[running].value, name.path))
    return FileSequence(tuple(name.path for name in names), _shared_stem(names, running, axis))


def _shared_stem(names: Sequence[Name], running: int, axis: str) -> str:
    """The name without the numbers that change: cell_z001_ch0 gives cell_ch0."""
    changing, pieces = _changing(names), [""]
    for place, field in enumerate(names[0].fields):
        pieces[-1] += field.before + field.text * (place not in changing)
        if place in changing:
            pieces[-1:] = re.sub(rf"(?i)(?<![a-z]){axis}$", "", pieces[-1]), ""
    pieces[-1] = re.sub(r"(?i)\.ome$", "", pieces[-1] + names[0].ending)
    # What follows the running number is left out if more changes there.
    kept = pieces if running == changing[-1] else pieces[: changing.index(running) + 1]
    return "_".join(filter(None, (piece.strip(SEPARATORS) for piece in kept)))


def _named_after_first(sequence: FileSequence) -> FileSequence:
    return replace(sequence, stem=sequence.files[0].name.replace(".", "_"))
