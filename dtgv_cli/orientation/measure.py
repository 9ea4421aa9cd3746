"""The figures of one frame, for the command and for Python alike."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from dtgv_cli.errors import InputError
from dtgv_cli.orientation.blocks import Workers
from dtgv_cli.orientation.fibres.families import families_of
from dtgv_cli.orientation.fibres.tally import empty_histogram
from dtgv_cli.orientation.frame import Cleaning, Frame, Sample
from dtgv_cli.orientation.main_direction import main_direction
from dtgv_cli.orientation.result import Orientation, Tensor
from dtgv_cli.orientation.tracing import Finder, count_fibres

# The fibres are called faint if a smaller share of their length than this stands clear of the noise and of halos.
_MIN_ISOLATED_SHARE = 0.1
_STEEP = (
    "most of its structure runs along z. Blur alone does that to spots and to short or bent fibres; "
    "give the blur with --psf, or restore the stack in 3-D and measure the result too"
)
_NO_FIBRES = "no fibres stand out from its noise, so its orientation tensor says nothing"
_FAINT = "its fibres hardly stand out from the noise, which draws the tensor towards no order; restore it first"


@dataclass(frozen=True)
class Measured:
    """A frame's orientation, with what a map or a picture needs to treat the frame in the same way."""

    orientation: Orientation
    cleaning: Cleaning
    finder: Finder | None = None
    least_contrast: float = math.inf
    length: float = 0.0
    """The total length of the fibres, in pixels."""


def measure(frame: Frame, workers: Workers, method: str, profile: str | None = None, fibres: bool = True) -> Measured:
    """Without `fibres` it gives only the main direction, which is much quicker."""
    dims, sample = len(frame.shape), Sample.of(frame)
    if profile and profile not in "zyx"[-dims:]:
        raise InputError("a plane has no profile along z; give --profile x or y, or measure a stack with --dims 3")
    main = main_direction(frame, sample, method, workers)
    found = Orientation(main.theta_deg, main.coherence, main.elevation_deg, masked_share=sample.share_outside())
    measured = Measured(found, sample.cleaning)
    if fibres:
        measured = _with_fibres(found, frame, sample, profile, workers)
    warnings = [*frame.notes, *measured.orientation.warnings]
    if stripes := sample.cleaning.stripes:
        warnings.append(f"it has offsets by {stripes.kinds}, as an sCMOS camera leaves them; they were removed")
    if sample.seams:
        outcome = "their shading was removed, so give --mask none if they are fibres"
        if not sample.cleaning.seams:
            outcome = "they count as fibres, since nothing else stands out"
        warnings.append(f"it has straight lines {sample.seams}, like the seams of a mosaic; {outcome}")
    tensors = (each.orientation_tensor for each in (main, measured.orientation) if dims == 3 and not frame.blur)
    if any(tensor and tensor[0][0] > 0.5 for tensor in tensors):
        warnings = [*(warning for warning in warnings if warning != _NO_FIBRES), _STEEP]
    return replace(measured, orientation=replace(measured.orientation, warnings=tuple(warnings)))


def _with_fibres(found: Orientation, frame: Frame, sample: Sample, profile: str | None, workers: Workers) -> Measured:
    dims = len(frame.shape)
    axis = "zyx"[-dims:].index(profile) if profile else 0
    finder, count = count_fibres(frame, sample, axis, workers)
    found = replace(found, window_px=finder.cleaning.width, masked_share=count.left_out / math.prod(frame.shape))
    if not (fibres := count.tally.fibres()):
        nothing = replace(found, orientation_tensor=_as_tuples(np.eye(dims)), histogram=empty_histogram(dims))
        nothing = replace(nothing, profile=(None,) * frame.shape[axis] if profile else None, warnings=(_NO_FIBRES,))
        return Measured(nothing, sample.cleaning, finder)
    sums, least_contrast = fibres
    found = replace(
        found,
        orientation_tensor=_as_tuples(sums.tensors.sum(axis=0)),
        families=families_of(sums.histogram),
        profile=_profile(sums.tensors, finder, axis) if profile else None,
        warnings=(_FAINT,) * (count.tally.is_noisy or sums.isolated_ridges < _MIN_ISOLATED_SHARE * sums.length),
        histogram=sums.histogram / sums.length,
    )
    return Measured(found, sample.cleaning, finder, least_contrast, sums.length)


def _profile(tensors: np.ndarray, finder: Finder, axis: int) -> tuple[Tensor | None, ...]:
    """A fibre counts in the slices that its width reaches, and not only in that of its centre."""
    tensors = scipy.ndimage.gaussian_filter1d(tensors, finder.grid.sigmas[axis] / 2, 0, mode="constant")
    by_slice = tensors.repeat(finder.grid.bins[axis], axis=0)[: finder.shape[axis]]
    return tuple(_as_tuples(tensor) if tensor.any() else None for tensor in by_slice)


def _as_tuples(tensor: np.ndarray) -> Tensor:
    """The tensor, scaled to a trace of 1."""
    return tuple(map(tuple, (tensor / np.trace(tensor)).tolist()))
