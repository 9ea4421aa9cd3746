"""The figures of `dtgv direction` as lines, as JSON and as a table."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from dtgv_cli.io.images.series import Index
from dtgv_cli.orientation.fibres.families import Family
from dtgv_cli.orientation.fibres.tally import BIN_DEG, coarse_histogram
from dtgv_cli.orientation.result import Orientation, Tensor
from dtgv_cli.report.table import cell
from dtgv_cli.report.wording import describe_index


def as_json(found: Orientation) -> dict[str, Any]:
    figures = {key: value for key, value in vars(found).items() if value is not None and key != "histogram"}
    return figures | {"families": [vars(family) for family in found.families]}


def in_words(label: str, found: Orientation) -> Iterator[str]:
    """One line, and indented ones if the fibres were measured."""
    yield f"{label}: {describe_angles(found.theta_deg, found.elevation_deg)}, coherence {found.coherence:.2f}"
    if found.orientation_tensor:
        yield f"  tensor: {describe_tensor(found.orientation_tensor)}"
    for family in found.families:
        yield f"  family: {describe_family(family)}"
    for number, tensor in enumerate(found.profile or ()):
        yield f"  slice {number}: {describe_tensor(tensor) if tensor else 'no fibres'}"


def describe_angles(theta_deg: float, elevation_deg: float | None) -> str:
    if elevation_deg is None:
        return f"{theta_deg:z.1f}°"
    return f"azimuth {theta_deg:z.1f}°, elevation {elevation_deg:z.1f}°"


def describe_family(family: Family) -> str:
    angles = describe_angles(family.theta_deg, family.elevation_deg)
    return f"{family.share:.0%} at {angles}, spread {family.spread_deg:.0f}°"


def describe_tensor(tensor: Tensor) -> str:
    """The tensor's distinct entries in words, those of the diagonal first."""
    names = "zyx"[-len(tensor) :]
    entries = sorted(zip(*np.triu_indices(len(tensor)), strict=True), key=lambda at: at[0] != at[1])
    return ", ".join(f"{names[i]}{names[j]} {tensor[i][j]:z.2f}" for i, j in entries)


@dataclass(frozen=True)
class Histogram:
    """The distribution of directions in one plane or volume."""

    path: str
    series: int
    index: Index
    shares: np.ndarray

    @classmethod
    def of(cls, path: str, series: int, index: Index, found: Orientation) -> Self:
        assert found.histogram is not None
        return cls(path, series, index, coarse_histogram(found.histogram))


def write_histograms(path: Path, histograms: Sequence[Histogram]) -> None:
    """A row for each bin, named by its centre."""
    columns = ["path", "series", "index", "theta_deg", "elevation_deg", "share"]
    if all(len(one.shares) == 1 for one in histograms):
        columns.remove("elevation_deg")
    # Excel needs the byte-order mark only for accents, and other programs trip over it.
    is_ascii = all(one.path.isascii() for one in histograms)
    with path.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
        csv.writer(file).writerow(columns)
        writer = csv.DictWriter(file, columns, extrasaction="ignore", quoting=csv.QUOTE_NONNUMERIC)
        for one in histograms:
            source = {"path": cell(one.path), "series": one.series, "index": describe_index(one.index)}
            for (row, column), share in np.ndenumerate(one.shares):
                elevation = BIN_DEG * row - 90 if len(one.shares) > 1 else None
                angles = {"theta_deg": BIN_DEG * (column + 1) - 90, "elevation_deg": elevation}
                writer.writerow(source | angles | {"share": float(f"{share:.9g}")})
