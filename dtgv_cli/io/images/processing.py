"""The marks that makers' programs leave in the name of an image that they have deconvolved or denoised."""

import re
from collections.abc import Collection
from dataclasses import replace

from dtgv_cli.common.optics import Optics
from dtgv_cli.io.images.series import Series

_MARKS = (
    # softWoRx, LAS X and Huygens append an abbreviation.
    r"_(D3D|SIR(?![ -]?[A-Za-z])|Lng|[SL]VCC|[cq]mle)(?![a-z])",
    # ICC is a THUNDER's instant computational clearing only beside LAS X's own words. It is also immunocytochemistry.
    r"((Image|Series|Position|Pos|Region|TileScan|Mosaic|Experiment|\bR|\bP)[ _]?\d+|(?<![A-Za-z])[A-H]\d\d?|Merged)"
    r"_ICC(?![A-Za-z])|_ICC_(Merged|Crop|Processed)",
    # NIS-Elements appends what it has done after a dash.
    r" - (Denoised|Clarified)",
    r"(?i:(?<![a-z])(?<!not.)(?<!non.)(?<!un.)(?<!pre.)(?<!be.)deconvol(ved|uted))",
    # ZEN appends the name of the step and a serial number.
    r"-(Deconvolution|Deblurring|Constrained Iterative)( \([\w ]+\))?-\d\d|Airyscan Processing",
)


def processing_by_name(name: str, other_names: Collection[str] = ()) -> str:
    """The evidence for `Optics.processing`, or "". LAS X keeps the raw image among the `other_names` of its file."""
    is_marked = any(re.search(mark, name) for mark in _MARKS)
    is_cleared_copy = "_ICC" in name and name.partition("_ICC")[0] in other_names
    return "its name says that it is already deconvolved or otherwise processed" * (is_marked or is_cleared_copy)


def marked_as_processed(series: Series, evidence: str) -> Series:
    """Evidence that a reader has found in the metadata stays."""
    if not evidence:
        return series
    optics = series.optics or (Optics(),) * series.channel_count
    return replace(series, optics=tuple(replace(one, processing=one.processing or evidence) for one in optics))
