"""All that can be told of an image before it is restored. `dtgv check` shows it, and `dtgv restore` begins with it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtgv_cli.common.notices import Notice, as_fields
from dtgv_cli.common.optics import Optics
from dtgv_cli.psf.kernel import FWHM_IN_SIGMAS
from dtgv_cli.psf.result import Psf
from dtgv_cli.psf.spec import Gauss, parse_spec
from dtgv_cli.restoration.core import Restoration
from dtgv_cli.restoration.examination import Examination, alignment_warnings, bad_pixel_warnings
from dtgv_cli.solver.backends import Backend
from dtgv_cli.stacks.preparation import Prepared

_RECORDED_OPTICS = ("modality", "na", "wavelength_um", "excitation_um", "immersion", "sample", "depth_um", "pinhole")


@dataclass(frozen=True)
class Findings:
    facts: dict[str, Any]
    """Plain values, as docs/checking.md lists them."""
    warnings: tuple[Notice, ...]
    psf_notes: tuple[Notice, ...]
    """They are kept apart from the other warnings, since the files of a folder mostly share them."""


def find(
    prepared: Prepared, restoration: Restoration, backend: Backend, tick: Callable[[], None] = lambda: None
) -> Findings:
    """`tick` is called before each channel, and may raise to stop the work."""
    whole, layout, examinations = prepared.whole, prepared.layout, []
    for channel in layout.channels:
        tick()
        examinations.append(restoration.examine(channel, backend))
    warnings = [*prepared.file_warnings, *layout.warnings]
    for channel, found in zip(layout.channels, examinations, strict=True):
        warnings += [warning.about(layout.heading(channel)) for warning in found.warnings]
    facts = {
        "shape": whole.shape,
        "axes": whole.axes,
        "dtype": whole.dtype.name,
        "banner_rows": whole.banner_rows,
        "crop": prepared.crop,
        "pixel_size_um": layout.pixel_size_um,
        "z_step_um": layout.stage_step_um or layout.z_step_um,
        "skew": skew_fields(prepared),
        "dims": layout.dims,
        "channels": [_of_channel(prepared, number, found) for number, found in enumerate(examinations)],
    }
    notes = layout.psf_notes([found.psf for found in examinations])
    warnings += alignment_warnings(layout, examinations)
    return Findings(facts, (*warnings, *bad_pixel_warnings(layout, examinations)), tuple(notes))


def _of_channel(prepared: Prepared, number: int, found: Examination) -> dict[str, Any]:
    layout, solved, psf, noise = prepared.layout, prepared.solved, found.psf, found.camera.noise
    channel = layout.channels[number]
    optics = solved.optics[number] if len(solved.optics) == solved.channel_count else Optics()
    widths = _full_widths(psf)
    # A PSF that Python passes, which may be an array, leaves "none" in the settings.
    given = prepared.settings.psf[number % len(prepared.settings.psf)]
    return {
        "number": layout.number_in_file(channel),
        "name": channel.name,
        "optics": {name: getattr(optics, name) for name in _RECORDED_OPTICS},
        "psf": {
            "given": given,
            "source": psf.source,
            "spec": psf.spec,
            "description": psf.description or psf.spec or ("as given" if given == "none" else given),
            "fwhm_px": widths,
            "fwhm_um": widths and layout.in_micrometres(widths),
            "is_fitted": channel.is_fitted,
            "is_guess": psf.source == "estimated" and any("only a guess" in note for note in psf.notes),
        },
        "offset": found.offset,
        "background": found.camera.background,
        "gain": found.camera.gain,
        "noise": None if noise is None or noise.is_hidden else noise.kind,
        "chromatic_shift": chromatic_shift_fields(prepared, number),
        **as_fields(found.warnings),
    }


def _full_widths(psf: Psf) -> tuple[float, ...] | None:
    """An estimate has the widths of its formula, which its note names too. No kernel is narrower than a pixel."""
    if psf.source == "estimated" and isinstance(gauss := parse_spec(psf.spec or "none"), Gauss):
        return tuple(FWHM_IN_SIGMAS * sigma.value for sigma in (gauss.sigma_z, gauss.sigma_y, gauss.sigma_x) if sigma)
    return psf.fwhm_px if psf.kernel.size > 1 else None


def skew_fields(prepared: Prepared) -> dict[str, Any] | None:
    """The report's entry for a stage scan, with the shape and the voxel of the result."""
    layout, shown = prepared.layout, prepared.shown
    if layout.skew is None or layout.scan is None:
        return None
    scan = {"degrees": layout.skew.degrees, "axis": layout.skew.axis, "shear_px": layout.scan.shear}
    voxel = {"pixel_size_um": shown.pixel_size_um, "z_step_um": shown.z_step_um}
    return scan | {"rotated": layout.settings.rotate, "shape": shown.shape} | voxel


def chromatic_shift_fields(prepared: Prepared, number: int) -> dict[str, Any] | None:
    """The report's entry for a channel that is moved. Vectors are (z, y, x), and count in the whole image."""
    shift, voxel = prepared.registration.shifts[number], prepared.registration.voxel_um
    if shift is None:
        return None
    plane_shape, along_z = prepared.whole.plane_shape, shift.z if prepared.placement.z_axis else None
    vectors = {
        "centre": [along_z, *shift.across((np.array([plane_shape]) - 1) / 2)[0].tolist()],
        "largest": [along_z and abs(along_z), *np.abs(shift.at_corners(plane_shape)).max(axis=0).tolist()],
        "residual": [None if along_z is None else shift.residual[0], *shift.residual[1:]],
    }
    fields: dict[str, Any] = {"beads": shift.beads, "affine": shift.affine}
    for name, vector in vectors.items():
        pairs = zip(vector, voxel, strict=True)
        fields[f"{name}_px"] = vector
        fields[f"{name}_um"] = [None if length is None or not step else length * step for length, step in pairs]
    return fields
