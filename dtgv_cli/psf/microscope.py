"""From optics, typed or recorded in the image's file, to a PSF. What is missing or unfit is told by name."""

import math
from dataclasses import fields, replace
from typing import Literal

import numpy as np

from dtgv_cli.common.optics import MODELLED, Optics, Zernike
from dtgv_cli.errors import InputError
from dtgv_cli.psf.analytic import NO_PIXEL_SIZE, NO_Z_STEP, airy_kernel
from dtgv_cli.psf.diffraction import Instrument, optical_kernel
from dtgv_cli.psf.kernel import PixelSize, gaussian
from dtgv_cli.psf.pinholes import with_pinhole
from dtgv_cli.psf.result import Psf
from dtgv_cli.psf.spec import Microscope
from dtgv_cli.psf.transfer import Transfer

# Each field of Optics has its name in a spec, its name in a message, and an example.
_NAMES = {
    "na": ("na", "numerical aperture", "1.4"),
    "wavelength_um": ("wavelength", "emission wavelength", "520nm"),
    "excitation_um": ("excitation", "excitation wavelength", "920nm"),
    "immersion": ("immersion", "immersion medium", "oil"),
    "sample": ("sample", "specimen's refractive index", "1.33"),
    "depth_um": ("depth", "depth", "10um"),
    "pinhole": ("pinhole", "pinhole", "1"),
    "spacing_um": ("spacing", "spacing of the pinholes", "2.5um"),
    "spherical": ("spherical", "spherical aberration", "0.1"),
    "coma": ("coma", "coma", "0.1@30"),
    "astigmatism": ("astigmatism", "astigmatism", "0.1@30"),
}
# The laser of most dyes lies about a tenth below their emission.
_USUAL_EXCITATION_RATIO = 0.9
# Yokogawa's CSU-X1 has pinholes of 50 µm, 253 µm apart. Behind a 100× lens they are about 1 Airy unit.
_USUAL_PINHOLE_UM = 50
_USUAL_SPACING_DIAMETERS = 253 / 50
# No disk has its pinholes further apart than this many diameters.
_MAX_SPACING_DIAMETERS = 50
_MIN_WAVELENGTH_UM = 0.1
_MAX_WAVELENGTH_UM = 3.0
# Memory is planned before the blur's width is estimated, so the Gaussian that stands in for it is on the large side.
_STAND_IN_SIGMA_PIXELS = 3.0


def microscope_psf(
    model: Microscope,
    recorded: Optics,
    dims: int,
    pixel_size_um: PixelSize | None,
    z_step_um: float | None,
    image_shape: tuple[int, ...] | None,
) -> Psf:
    """The model's PSF. Typed values win over recorded ones."""
    kind, recorded = model.kind, _with_pinhole_for(model, recorded)
    optics, read = _merge(model, recorded)
    if missing := [name for name in _needed(kind, optics if dims == 2 else Optics()) if getattr(optics, name) is None]:
        raise InputError(
            f"the {' and the '.join(_NAMES[name][1] for name in missing)} {'are' if missing[1:] else 'is'} neither "
            f"typed nor in the file; add {'them' if missing[1:] else 'it'}, as in "
            f"--psf {kind}:{','.join('='.join(_NAMES[name][::2]) for name in missing)}"
        )
    check_optics(kind, optics)
    if pixel_size_um is None:
        raise InputError(NO_PIXEL_SIZE)
    notes = [f"the file's optics are in doubt: {doubt}" for doubt in recorded.doubts if read]
    if recorded.modality not in (None, *MODELLED):
        notes.append(f"the file says that this is {recorded.modality} data, which the {kind} model does not describe")
    elif kind != "airy" and recorded.modality not in (None, kind):
        notes.append(f"the file says that this is {recorded.modality} data, and the {kind} model is used as typed")
    doubts = tuple(notes)

    transfer = None
    if kind == "airy":
        kernel = airy_kernel(optics.na or 0, optics.wavelength_um or 0, pixel_size_um)
    else:
        if dims == 3 and z_step_um is None:
            raise InputError(NO_Z_STEP)
        if kind in ("confocal", "spinning-disk") and model.typed.pinhole is None and recorded.pinhole_note:
            notes.append(recorded.pinhole_note)
        if kind == "confocal" and optics.pinhole is None:
            notes.append("the pinhole is not known, and is taken as 1 Airy unit; give another as in confocal:pinhole=2")
        if kind == "spinning-disk":
            optics, assumed = _with_disk(optics, recorded.magnification)
            notes += assumed
        if kind in ("confocal", "spinning-disk") and optics.excitation_um is None:
            notes.append(
                f"the excitation wavelength is not known, and is taken as {_USUAL_EXCITATION_RATIO:g} of the "
                f"emission's; give it as in {kind}:excitation=488nm"
            )
        instrument = _instrument(kind, optics, dims)
        if dims == 3 and z_step_um and image_shape:
            transfer = Transfer(instrument, pixel_size_um, z_step_um, image_shape[0])
        kernel = optical_kernel(instrument, pixel_size_um, z_step_um if dims == 3 else None, image_shape)
    source: Literal["metadata", "given"] = "metadata" if read else "given"
    spec = spec_of(transfer.instrument) if transfer else _describe(kind, optics, [], digits=10)
    psf = Psf(kernel, (), pixel_size_um, z_step_um, source, _describe(kind, optics, read), spec, transfer)
    psf = replace(psf, lopsided=(optics.coma or Zernike(), optics.astigmatism or Zernike()))
    is_open = transfer is not None and (optics.sample is None or optics.depth_um is None)
    return replace(psf, notes=(*notes, *_sampling_notes(psf)), typed=optics if is_open else None, doubts=doubts)


def with_instrument(psf: Psf, instrument: Instrument) -> Psf:
    """The PSF of a stack, after a fit has changed its optics."""
    assert psf.transfer is not None
    transfer = replace(psf.transfer, instrument=instrument)
    shape = transfer.planes, *psf.kernel.shape[1:]
    kernel = optical_kernel(instrument, transfer.pixel_size, transfer.z_step, shape)
    lopsided = instrument.coma, instrument.astigmatism
    return replace(psf, kernel=kernel, transfer=transfer, spec=spec_of(instrument), typed=None, lopsided=lopsided)


def end_kernels(psf: Psf) -> list[tuple[str, np.ndarray]]:
    """The PSF in the first and the last plane of a stack, each with a title.

    There is one if the two are alike, and none without aberration.
    """
    waves, terms = psf.aberration_waves or (0, 0), {"coma": psf.coma_waves, "astig.": psf.astigmatism_waves}
    if psf.transfer is None or not any((*waves, *terms.values())):
        return []
    if psf.transfer.instrument.sample == psf.transfer.instrument.immersion:
        sizes = ", ".join(f"{name} {size:.2f}" for name, size in ({"sph.": waves[0]} | terms).items() if size)
        return [(f"PSF: {sizes}", psf.kernel)]
    transfer, found = psf.transfer, []
    depths = transfer.depths(np.array([0, transfer.planes - 1])).tolist()
    for name, depth, own in zip(("first", "last"), depths, waves, strict=True):
        # No specimen lies beyond the cover slip.
        instrument = replace(transfer.instrument, depth=math.copysign(max(depth, 0.0), transfer.instrument.depth))
        kernel = optical_kernel(instrument, transfer.pixel_size, transfer.z_step, psf.kernel.shape)
        found.append((f"PSF, {name} plane: {own:.2f} waves", kernel))
    return found


def focal_shift(psf: Psf) -> float:
    """How far the focus moves in the specimen for each unit that the stage moves, on average over the stack.

    It is 1 unless the specimen's refractive index is known, and differs from the immersion medium's.
    """
    if psf.transfer is None or psf.transfer.planes < 2:
        return 1.0
    transfer, instrument = psf.transfer, psf.transfer.instrument
    travel = (transfer.planes - 1) * transfer.z_step
    if psf.typed and psf.typed.sample:
        # The depth is not known, so the stack is taken to start at the cover slip.
        instrument = replace(instrument, sample=psf.typed.sample, depth=travel / 2)
    if instrument.sample == instrument.immersion:
        return 1.0
    first, last = replace(transfer, instrument=instrument).depths(np.array([0, transfer.planes - 1])).tolist()
    return abs(last - first) / travel


def spec_of(instrument: Instrument) -> str:
    """The text for `--psf`, with every value that a stack's PSF depends on."""
    kind, is_scanned = instrument.modality, instrument.modality in ("confocal", "spinning-disk")
    optics = Optics(
        na=instrument.na,
        wavelength_um=instrument.emission or None,
        excitation_um=None if kind == "widefield" else instrument.excitation,
        immersion=instrument.immersion,
        sample=instrument.sample,
        depth_um=instrument.depth,
        pinhole=instrument.pinhole if is_scanned else None,
        spacing_um=instrument.spacing or None,
        spherical=instrument.spherical,
        coma=instrument.coma if instrument.coma.waves else None,
        astigmatism=instrument.astigmatism if instrument.astigmatism.waves else None,
    )
    return _describe(kind, optics, [], digits=10)


def automatic_psf(
    recorded: Optics,
    dims: int,
    pixel_size_um: PixelSize | None,
    z_step_um: float | None,
    image_shape: tuple[int, ...] | None,
) -> Psf:
    """The model that the file describes, or else a stand-in for a Gaussian that is still to be estimated."""
    reason = None
    if recorded.processing:
        reason = recorded.processing
    elif recorded.modality not in (None, *MODELLED):
        reason = f"the file says that this is {recorded.modality} data, which none of the optical models describes"
    elif recorded.doubts:
        reason = f"the file's optics are in doubt: {'; '.join(recorded.doubts)}"
    elif recorded.modality:
        try:
            model = Microscope(recorded.modality, Optics())
            return microscope_psf(model, recorded, dims, pixel_size_um, z_step_um, image_shape)
        except InputError as error:
            reason = f"the file's optics are not enough for the {recorded.modality} model ({error})"
    elif recorded.na:
        reason = f"the file gives NA {recorded.na:g}, but not the kind of microscope (in place of auto, name one of "
        reason += f"{', '.join(MODELLED)})"
    notes = (f"{reason}, so the blur is estimated from the image",) if reason else ()
    return Psf(gaussian((_STAND_IN_SIGMA_PIXELS,) * dims), notes, pixel_size_um, z_step_um, "estimated")


def check_optics(kind: str, optics: Optics) -> None:
    """Refuse values that no microscope has together. Unknown ones pass."""
    if kind == "airy":
        return
    if optics.na and optics.immersion and optics.na >= optics.immersion:
        raise InputError(
            f"na={optics.na:g} is impossible in a medium of index {optics.immersion:g}; "
            "check na and immersion, such as immersion=oil"
        )
    for name in ("wavelength_um", "excitation_um"):
        value = getattr(optics, name)
        if value is not None and not _MIN_WAVELENGTH_UM <= value <= _MAX_WAVELENGTH_UM:
            raise InputError(
                f"{_NAMES[name][0]}={1000 * value:g}nm is not light that a microscope uses; check its unit"
            )


def _with_disk(optics: Optics, magnification: float | None) -> tuple[Optics, list[str]]:
    """The optics with a common disk standing in for what is not known, and notes that say so."""
    airy_unit, notes = 1.22 * (optics.wavelength_um or 0) / (optics.na or 1), []
    pinhole = optics.pinhole or (float(f"{_USUAL_PINHOLE_UM / magnification / airy_unit:.3g}") if magnification else 1)
    diameter = pinhole * airy_unit
    spacing = optics.spacing_um or float(f"{_USUAL_SPACING_DIAMETERS * diameter:.3g}")
    assumed = [f"pinhole={pinhole:g}"] * (not optics.pinhole) + [f"spacing={spacing:g}um"] * (not optics.spacing_um)
    if assumed:
        notes.append(
            f"the disk is not fully known, so {' and '.join(assumed)} {'are' if assumed[1:] else 'is'} taken from "
            f"Yokogawa's CSU-X1{'' if optics.pinhole else f' at {magnification or 100:g}×'}; for another disk, give "
            "the pinhole in Airy units, and the spacing as the disk's over the magnification"
        )
    if spacing <= diameter:
        raise InputError(
            f"pinholes of {pinhole:g} Airy units ({diameter:.3g} µm) would overlap at spacing={spacing:g}um; check both"
        )
    if spacing > _MAX_SPACING_DIAMETERS * diameter:
        notes.append(
            f"spacing={spacing:g}um is {spacing / diameter:.0f} pinholes wide; it is meant in the specimen, "
            "so divide the disk's by the magnification"
        )
    return replace(optics, pinhole=pinhole, spacing_um=spacing), notes


def _needed(kind: str, optics: Optics) -> list[str]:
    if kind == "airy":
        return ["na", "wavelength_um"]
    needed = ["na", "excitation_um" if kind == "two-photon" else "wavelength_um", "immersion"]
    return needed + ["sample"] * bool(optics.depth_um)


def _with_pinhole_for(model: Microscope, recorded: Optics) -> Optics:
    """Convert the file's pinhole with the typed values, where the file alone did not say enough to convert it."""
    if recorded.pinhole_record is None or (recorded.modality == model.kind and recorded.pinhole):
        return recorded
    known = {name: getattr(model.typed, name) or getattr(recorded, name) for name in ("na", "wavelength_um")}
    converted = with_pinhole(replace(recorded, modality=model.kind, **known))
    return replace(converted, modality=recorded.modality, na=recorded.na, wavelength_um=recorded.wavelength_um)


def _merge(model: Microscope, recorded: Optics) -> tuple[Optics, list[str]]:
    """The values that the model uses, and the names of those that came from the file."""
    usable = _needed(model.kind, Optics())
    if model.kind in ("confocal", "spinning-disk"):
        usable += ["excitation_um", "pinhole"] + ["spacing_um"] * (model.kind == "spinning-disk")
    # The specimen's index and the depth set the aberration together, so neither is read without the other.
    known = {name for name in _NAMES if getattr(model.typed, name) or getattr(recorded, name)}
    if model.kind != "airy" and {"sample", "depth_um"} <= known:
        usable += ["sample", "depth_um"]
    read = [
        field.name
        for field in fields(Optics)
        if field.name in usable and getattr(model.typed, field.name) is None and getattr(recorded, field.name)
    ]
    return replace(model.typed, **{name: getattr(recorded, name) for name in read}), read


def _instrument(kind: str, optics: Optics, dims: int) -> Instrument:
    emission, immersion = optics.wavelength_um or 0.0, optics.immersion or 0.0
    # A stack keeps the ideal optics until both the specimen's index and its depth are known, typed or fitted.
    is_placed = dims == 2 or (optics.sample is not None and optics.depth_um is not None)
    return Instrument(
        kind,
        optics.na or 0.0,
        emission,
        optics.excitation_um or _USUAL_EXCITATION_RATIO * emission,
        immersion,
        (is_placed and optics.sample) or immersion,
        (is_placed and optics.depth_um) or 0.0,
        optics.pinhole or 1.0,
        optics.spacing_um or 0.0,
        optics.spherical or 0.0,
        optics.coma or Zernike(),
        optics.astigmatism or Zernike(),
    )


def _describe(kind: str, optics: Optics, read: list[str], digits: int = 4) -> str:
    """The spec that gives this PSF again, and which of its values the file gave."""

    def typed(name: str) -> str:
        value = getattr(optics, name)
        if isinstance(value, Zernike):
            return f"{name}={value}"
        if name in ("depth_um", "spacing_um"):
            return f"{_NAMES[name][0]}={value:.{max(digits, 6)}g}um"
        return f"{_NAMES[name][0]}=" + (f"{1000 * value:.{digits}g}nm" if "_um" in name else f"{value:.{digits}g}")

    known = [name for name in _NAMES if getattr(optics, name) is not None]
    origin = "all" if len(read) == len(known) else ", ".join(_NAMES[name][0] for name in read)
    return f"{kind}:{','.join(map(typed, known))}" + (f" ({origin} from the file)" if read else "")


def _sampling_notes(psf: Psf) -> list[str]:
    """Warn of undersampling, since deconvolution needs a blur that reaches the next sample."""
    kernel, notes = psf.kernel, []
    focal = kernel if kernel.ndim == 2 else kernel[len(kernel) // 2]
    if psf.pixel_size_um and focal.max() > 0.5 * focal.sum():
        notes.append(
            f"the sampling is too coarse for deconvolution to sharpen much: one pixel of "
            f"{1000 * max(psf.pixel_size_um):.0f} nm takes {focal.max() / focal.sum():.0%} of a point's light in "
            "focus; if that size is wrong, give --pixel-size"
        )
    if kernel.ndim == 3 and psf.z_step_um and psf.fwhm_px[0] < 1.2:
        notes.append(
            f"the z step of {1000 * psf.z_step_um:.0f} nm is too coarse for deconvolution to sharpen much along z: "
            "a point is in focus in one plane at most; if that step is wrong, give --z-step"
        )
    return notes
