"""The numbers in a set of file names: counters, positions with a sign or a fraction, and times of day.

One name cannot tell whether 1.5 is a position or two counters, nor whether a hyphen is a minus sign. The names of a
folder together can, since positions are evenly spaced and counters form a grid.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from statistics import median_low

SEPARATORS = " ._-()[]"
_LENGTH_UNIT = r"[_ ]?[uµμnm]m(?![a-z])"
_TIME_UNIT = r"[_ ]?(?:m?sec(?:abs)?|ms|s|min)(?![a-z0-9])"
_TOKEN = re.compile(
    rf"""[-+]?(?:
        [0-9]+\.[0-9]+(?={_LENGTH_UNIT}|{_TIME_UNIT})           # 1.5um
        |(?<![0-9][.,])[0-9]+[.,][0-9]+(?![.,]?[0-9])           # 1.5 or 1,5, but no part of 12.00.58
        |(?:(?<=[zt])|(?<=[zt][-+_]))[0-9]+[p_][0-9]{{1,3}}(?![.,]?[0-9])  # z1p5 or z1_5
        |[0-9]+
    )""",
    re.IGNORECASE | re.VERBOSE,
)
_TIME_OF_DAY = re.compile(r"(?:[01][0-9]|2[0-3])(?:([-_.:])[0-5][0-9]\1|h[0-5][0-9]m)[0-5][0-9](?:[.,][0-9]+)?")
# Six digits with at most one leading zero are a date or a time, such as 093015. A counter would have more zeros.
_PACKED_TIME = re.compile(r"0?[1-9][0-9]{4}[0-9]*")
# A word before a number may say what the number counts.
_LABELS = {
    **dict.fromkeys(("z", "zpos", "slice", "plane"), "z"),
    **dict.fromkeys(("t", "tp", "time"), "t"),
    **dict.fromkeys(("c", "ch", "chan", "channel", "w"), "channels"),
}
# A stage or a clock may miss its even step by this share of the step.
_MAX_JITTER_SHARE = Decimal("0.2")


@dataclass(frozen=True)
class Field:
    """One number of a name, with the text between it and the number before."""

    before: str
    text: str
    value: Decimal
    is_measured: bool = False
    """Whether it is a position or a time, which may be rounded, and not a counter."""
    is_time: bool = False

    @property
    def label(self) -> str | None:
        """What it counts (z, t or channels), if the word before it says so."""
        return _label(self.before)


@dataclass(frozen=True)
class Name:
    path: Path
    fields: tuple[Field, ...]
    ending: str
    """The text after the last number, without the suffix."""

    @property
    def pattern(self) -> tuple[object, ...]:
        """What the names of one sequence have in common."""
        return _pattern(self.path, [*(field.before for field in self.fields), self.ending])


def parse_names(paths: Iterable[Path], *, are_one_sequence: bool = False) -> list[Name]:
    """The names in their given order. Those that `are_one_sequence` all get the same fields."""
    paths, alike = list(paths), defaultdict(list)
    for path in paths:
        alike[_pattern(path, _texts(path))].append(path)
    names = {name.path: name for group in alike.values() for name in _parse_alike(group, are_one_sequence)}
    return [names[path] for path in paths]


def uneven_steps(values: Sequence[Decimal], *, are_measured: bool) -> tuple[Decimal, list[int]]:
    """The usual step between rising values, and the places of the steps that differ from it."""
    steps = [after - before for before, after in itertools.pairwise(values)]
    step, tolerance = min(steps), Decimal(0)
    if are_measured:
        step, last_digit = median_low(steps), Decimal(1).scaleb(min(int(value.as_tuple().exponent) for value in values))
        # Rounding explains a difference in the last digit, unless that digit is the whole step.
        tolerance = max(_MAX_JITTER_SHARE * step, last_digit * (min(steps) >= 2 * last_digit))
    return step, [at for at, own in enumerate(steps) if abs(own - step) > tolerance]


def are_evenly_spaced(values: Iterable[Decimal], *, are_measured: bool) -> bool:
    """Equal values are not evenly spaced, and a single one is."""
    rising = sorted(values)
    return len(set(rising)) == len(rising) and (
        len(rising) < 2 or not uneven_steps(rising, are_measured=are_measured)[1]
    )


def _pattern(path: Path, texts: Sequence[str]) -> tuple[object, ...]:
    return path.parent, path.suffix.lower().replace(".tiff", ".tif"), *(text.casefold() for text in texts)


def _texts(path: Path) -> list[str]:
    """The texts before, between and after the tokens."""
    return _TOKEN.sub("/", path.stem).split("/")


def _label(text: str) -> str | None:
    return _LABELS.get(re.split(r"[^a-z]", text.lower().rstrip(SEPARATORS + "=+"))[-1])


def _parse_alike(paths: Sequence[Path], are_one_sequence: bool) -> list[Name]:
    """Each token is read in the same way in all these names: as one number, or as two counters."""
    texts, columns = [_texts(path) for path in paths], []
    for place, tokens in enumerate(zip(*(_TOKEN.findall(path.stem) for path in paths), strict=True)):
        reading = _Reading.of(set(tokens), texts[0][place], texts[0][place + 1], are_one_sequence)
        columns.append([reading.fields(own[place], token) for own, token in zip(texts, tokens, strict=True)])
    rows = [[field for column in columns for field in column[number]] for number in range(len(paths))]
    if len(set(map(len, rows))) == 1:
        _join_times_of_day(rows)
    return [Name(path, tuple(row), own[-1]) for path, row, own in zip(paths, rows, texts, strict=True)]


@dataclass(frozen=True)
class _Reading:
    """How one token is understood in all the names."""

    is_signed: bool
    is_decimal: bool
    has_unit: bool
    is_time: bool

    @classmethod
    def of(cls, tokens: set[str], before: str, after: str, are_one_sequence: bool) -> "_Reading":
        unsigned = {token.lstrip("+-") for token in tokens}
        has_time_unit = bool(re.match(_TIME_UNIT, after, re.IGNORECASE))
        has_unit = has_time_unit or bool(re.match(_LENGTH_UNIT, after, re.IGNORECASE))
        is_labelled, with_fraction = (
            _label(before) in ("z", "t"),
            [token for token in unsigned if not token.isdecimal()],
        )

        def are_even(numbers: set[str]) -> bool:
            return len(numbers) > 2 and are_evenly_spaced(map(_decimal, numbers), are_measured=bool(with_fraction))

        # A hyphen that all names have is no minus sign.
        has_mixed_signs = len({token.startswith("-") for token in tokens}) > 1
        is_signed = has_mixed_signs and (is_labelled or has_unit or are_one_sequence or are_even(tokens))
        is_decimal = bool(with_fraction) and (
            (has_unit and "." in with_fraction[0])
            or (are_one_sequence and len(with_fraction) < len(unsigned))
            or _are_decimals(unsigned, are_even(tokens if is_signed else unsigned), is_labelled)
        )
        is_packed_time = all(len(token) >= 6 and _PACKED_TIME.fullmatch(token) for token in unsigned)
        return cls(is_signed, is_decimal, has_unit, has_time_unit or is_packed_time)

    def fields(self, before: str, token: str) -> list[Field]:
        if not self.is_signed:
            unsigned = token.lstrip("+-")
            before, token = before + token.removesuffix(unsigned), unsigned
        if self.is_decimal or token.lstrip("+-").isdecimal():
            return [Field(before, token, _decimal(token), self.is_decimal or self.has_unit, self.is_time)]
        first, mark, second = re.split("(?i)([.,p_])", token)
        return [Field(before, first, Decimal(first)), Field(mark, second, Decimal(second), self.has_unit, self.is_time)]


def _decimal(token: str) -> Decimal:
    return Decimal(re.sub("(?i)[,p_]", ".", token))


def _are_decimals(tokens: set[str], is_even: bool, is_labelled: bool) -> bool:
    """Whether tokens such as 1.5 are positions, and not the numbers of a stack and of its slice."""
    parts = [re.findall("[0-9]+", token) for token in tokens]
    fractions = [own[1] for own in parts if len(own) > 1]
    wholes, counts = {int(own[0]) for own in parts}, set(map(int, fractions))
    is_grid = len(fractions) == len(parts) == len(wholes) * len(counts)
    count_by_one = max(counts) - min(counts) + 1 == len(counts)
    has_points = not any(re.search("(?i)[p_]", token) for token in tokens)
    # A program that leaves out trailing zeros, as in 0.25 and 0.5, does not write 0.10.
    if len(set(map(len, fractions))) > 1 and any(re.search(".0$", fraction) for fraction in fractions):
        return False
    if is_even and (has_points or (len(wholes) > 1 and len(counts) > 1)):
        return not (is_grid and count_by_one) or (is_labelled and has_points and len(counts) > 1)
    if not has_points or (is_grid and len(wholes) > 1):
        return False
    return (is_labelled and len(wholes) > 1) or (len(fractions) == len(parts) and not count_by_one)


def _join_times_of_day(rows: Sequence[list[Field]]) -> None:
    """Replace the hours, minutes and seconds in each name's fields by one field. A date before them stays."""
    for first in reversed(range(len(rows[0]) - 2)):
        triples = [row[first : first + 3] for row in rows]
        texts = ["".join(field.before + field.text for field in own).removeprefix(own[0].before) for own in triples]
        if not all(map(_TIME_OF_DAY.fullmatch, texts)):
            continue
        times = [3600 * hours.value + 60 * minutes.value + seconds.value for hours, minutes, seconds in triples]
        if _are_times_of_day(set(times)):
            for row, text, time in zip(rows, texts, times, strict=True):
                row[first : first + 3] = [Field(row[first].before, text, time, True, True)]
            return


def _are_times_of_day(seconds: set[Decimal]) -> bool:
    """In 01_02_03 the last number may be a counter, which starts again for each value of the others."""
    firsts: dict[Decimal, Decimal] = {}
    for time in sorted(seconds):
        firsts.setdefault(time // 60, time % 60)
    if len(firsts) == 1:
        return min(firsts.values()) > 1
    return len(set(firsts.values())) > 1 or are_evenly_spaced(seconds, are_measured=True)
