"""Puts restored blocks together, and publishes the result, its report and its preview, in that order."""

import os
import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dtgv_cli.batch.previews import NO_IMAGE, PLANE_FIELDS, panel_of, publish_preview
from dtgv_cli.batch.resume import guard_of, guard_of_error
from dtgv_cli.batch.sources import Source, check_format
from dtgv_cli.batch.stitching import FrameKey, Stitcher
from dtgv_cli.batch.tasks import Done, Job
from dtgv_cli.common.notices import Notice, as_fields
from dtgv_cli.errors import InputError
from dtgv_cli.io.atomic import Claim
from dtgv_cli.io.images.series import Index
from dtgv_cli.io.json_report import read_report, relative_to_report, write_report
from dtgv_cli.io.signatures import RESULT_SOFTWARE, is_standard_error
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.report.wording import describe_direction
from dtgv_cli.restoration.channel_model import ChannelModel
from dtgv_cli.restoration.frame import Part
from dtgv_cli.restoration.joining import Joined
from dtgv_cli.restoration.layout import Channel
from dtgv_cli.restoration.result import Result, light_ratio, mean_residual
from dtgv_cli.stacks.findings import chromatic_shift_fields, skew_fields
from dtgv_cli.version import __version__

_PSF_FIELDS = "source", "fwhm_px", "description", "spec", "aberration_waves", "coma_waves", "astigmatism_waves"


class Assembly:
    """`parts` fetches the blocks of a frame, and `progress` is told the fraction read."""

    def __init__(
        self,
        source: Source,
        models: Sequence[ChannelModel],
        parts: Callable[[int, int], Sequence[Part]],
        progress: Callable[[float], None],
    ) -> None:
        self._source, self._models, self._parts = source, models, parts
        self._series, self._layout, self._placement = source.prepared.shown, source.layout, source.placement
        self._dtype, self._depth = source.result.dtype, source.layout.depth_axis
        self._frames = Stitcher(source, self._dtype, self._join, progress, copies=True)
        self._shown = {self._key(index) for c in range(len(models)) for index in source.placement.frames(c)}
        self._results: dict[FrameKey, Result] = {}
        self._lights: dict[FrameKey, np.ndarray] = {}
        self._devices: set[str] = set()

    def publish(self, job: Job, claim: Claim, fingerprint: dict[str, Any]) -> Done:
        outputs = job.outputs
        warnings = self._source.prepared.file_warnings
        warnings += [Notice("output-format", text) for text in check_format(self._source, outputs)]
        warnings += [Notice("other-result", text) for text in _other_format(job)]
        # An old report or an old error must never be found beside a new result.
        with claim.writing(outputs.result, withdraw=outputs.report, guard=guard_of(job)) as temporary:
            size = self._frames.write(temporary, outputs, RESULT_SOFTWARE)
            if is_standard_error(outputs.error):
                claim.withdraw(outputs.error, guard_of_error(job))
        # A channel that is moved far along z has no use for its outer planes, which the report still describes.
        for key in sorted(self._shown - self._results.keys()):
            self._frames.frame(key)
        warnings += self._warnings()
        psfs = [model.psf for model in self._models]
        notes = tuple(self._layout.psf_notes(psfs))
        write_report(outputs.report, self._report(job, fingerprint, size, [*notes, *warnings]), claim)
        fields: tuple[np.ndarray | None, ...] = ()
        if job.request.preview and job.request.uncertainty:
            fields = tuple(self._frames.frame(self._middle(c)).result.field_deg for c in range(len(psfs)))
        elif job.request.preview:
            panels: list[Any] = []
            for c in range(len(psfs)):
                panels.append(self._panel(c, panels))
            publish_preview(job, claim, panels)
        channels = self._layout.channels
        described = zip(channels, psfs, strict=True)
        descriptions = tuple(
            self._layout.heading(one) + f"PSF {psf.description}" for one, psf in described if psf.description
        )
        return Done(
            outputs.result,
            (*map(self._in_words, range(len(channels))), *self._how_to_repeat(outputs.report)),
            tuple(warnings),
            notes,
            descriptions,
            fields,
        )

    def _join(self, key: FrameKey) -> Joined:
        c, frame = key
        channel = self._layout.channels[c]
        joined = self._source.restoration.join(channel.frames[frame], self._models[c], self._parts(c, frame))
        if key in self._shown and key not in self._results:
            self._results[key] = replace(joined.result, image=NO_IMAGE, field_deg=None)
            self._lights[key] = joined.light()
        self._devices |= joined.devices
        return joined

    def _key(self, index: Index) -> FrameKey:
        """Of a frame of the result."""
        return self._frames.key(self._placement.solved_index(index))

    def _middle(self, c: int) -> FrameKey:
        return self._key(self._placement.middle(c))

    def _panel(self, c: int, earlier: Sequence[Any]) -> Any:
        joined, model = self._frames.frame(self._middle(c)), self._models[c]
        warnings = [*model.warnings, *joined.result.notices, *self._layout.warnings]
        channel = replace(self._layout.channels[c], psf=model.psf)
        read = partial(self._frames.restored, self._placement.middle(c))
        return panel_of(self._source, channel, model, joined.result, read, model.camera.background, warnings, earlier)

    def _warnings(self) -> list[Notice]:
        channels, results = self._layout.channels, self._results
        ordered = sorted(item for item in self._frames.keys.items() if item[1] in results)
        of_frames = [(channels[c].frames[frame], results[c, frame].notices) for _, (c, frame) in ordered]
        found = self._layout.all_warnings(self._models, of_frames)
        if clipped := self._frames.clipped:
            text = f"{clipped:,} pixels were clipped to the range of {self._dtype}; leave out --dtype same to keep them"
            found.append(Notice("clipped", text))
        return found

    def _in_words(self, c: int) -> str:
        """With the angle and the metrics of the channel's middle frame."""
        result, settings = self._results[self._middle(c)], self._source.request.settings
        parts = ["in 3-D"] if self._depth and not self._models[c].single_plane else []
        if skew := self._layout.skew:
            parts.append(f"deskewed{' and rotated' * settings.rotate} from {skew.degrees:g}° along {skew.axis}")
        parts += [
            f"lambda {self._models[c].parameters.lam:.3g}",
            f"anisotropy {result.anisotropy:.2g}",
            "direction "
            + describe_direction(result.direction, result.anisotropy, result.theta_deg, result.elevation_deg),
        ]
        if "auto" in np.atleast_1d(settings.background).tolist():
            parts.append(f"background {self._models[c].camera.background:.4g}")
        if result.tiles > 1:
            parts.append(f"in {result.tiles} {'blocks' if self._depth else 'tiles'}")
        if result.metrics and result.metrics.isnr is not None:
            parts.append(f"ISNR {result.metrics.isnr:.2f} dB")
        return self._layout.heading(self._layout.channels[c]) + ", ".join(parts)

    def _how_to_repeat(self, report: Path) -> tuple[str, ...]:
        """The options that give this very result with no search. Options cannot tell channels or frames apart."""
        if not any(model.candidates for model in self._models):
            return ()
        # A plane with a typed λ would not be aligned.
        if len(self._frames.keys) > 1 or (self._layout.dims == 2 and self._models[0].lines.has_faults):
            return (f"to repeat it exactly, give --same-as {shlex.quote(str(report))}",)
        (model,), (channel,) = self._models, self._layout.channels
        found, recipe = model.parameters, channel.recipe
        options = f"--lambda {found.lam:.10g} --anisotropy {found.anisotropy:.10g}"
        options += "" if recipe.angles else f" --direction {found.direction}"
        options += f" --penalty {model.penalty} --preset {recipe.release} --dims {recipe.dims}"
        options += " --stencil centred" * (recipe.periodic and recipe.centred) + " --strength 1" * (
            recipe.strength != 1
        )
        return (f"to repeat it exactly, add {options}",)

    def _report(self, job: Job, fingerprint: dict[str, Any], size: int, warnings: list[Notice]) -> dict[str, Any]:
        request, series, image, crop = (
            job.request,
            self._source.prepared.whole,
            self._source.image,
            self._source.prepared.crop,
        )
        reference = {"reference": str(request.reference), "reference_sha256": request.reference_sha256}
        typed, used = request.settings.as_config(), self._source.request.settings.as_config()
        changes = {key: used.get(key) for key in typed if used.get(key) != typed[key]}
        return {
            "version": __version__,
            "input": {
                "path": str(job.input),
                "relative_path": relative_to_report(job.input, job.outputs.report),
                **fingerprint,
                "shape": series.shape,
                "axes": series.axes,
                "dtype": series.dtype.name,
                "pixel_size_um": series.pixel_size_um,
                "z_step_um": series.z_step_um,
                "banner_rows": series.banner_rows,
                "series": job.series,
                "series_count": len(image.series),
                "series_name": series.name,
                "ome": series.look.ome,
                "files": [member.name for member in image.files],
            },
            "output": {"name": job.outputs.result.name, "bytes": size, "dtype": self._dtype.name},
            "settings": typed,
            **({"adapted_settings": changes} if changes else {}),
            **({"crop": crop} if crop else {}),
            **({"skew": skew} if (skew := skew_fields(self._source.prepared)) else {}),
            "dims": self._layout.dims,
            "depth_axis": self._depth,
            "device": ", ".join(sorted(self._devices)) or request.device,
            "psf_sha256": request.psf_sha256,
            **({"background_sha256": request.background_sha256} if request.background_sha256 else {}),
            **({"chromatic_shift_sha256": request.chromatic_shift_sha256} if request.chromatic_shift_sha256 else {}),
            **(reference if request.reference else {}),
            **({"same_as_sha256": request.settings.earlier_sha256} if request.settings.earlier else {}),
            "channels": list(map(self._describe_channel, self._layout.channels, self._models)),
            "planes": [
                self._describe_plane(index) for index in self._series.indices() if not self._series.is_alpha(index)
            ],
            **as_fields(warnings),
        }

    def _describe_channel(self, channel: Channel, model: ChannelModel) -> dict[str, Any]:
        def describe(found: Parameters) -> dict[str, Any]:
            return {"direction": found.direction, "anisotropy": found.anisotropy, "lambda": found.lam}

        psf, noise = model.psf, model.camera.noise
        shift = chromatic_shift_fields(self._source.prepared, channel.number)
        return {
            "name": channel.name,
            "wavelength_um": self._series.optics[channel.number].wavelength_um if self._series.optics else None,
            **describe(model.parameters),
            "penalty": model.penalty,
            "preset": channel.recipe.release,
            "light": model.intensity,
            "background": model.camera.background,
            "gain": model.camera.gain,
            "noise": noise and asdict(noise),
            "psf": {name: getattr(psf, name) for name in _PSF_FIELDS},
            "residual": mean_residual(result for (c, _), result in self._results.items() if c == channel.number),
            "light_ratio": light_ratio(light for (c, _), light in sorted(self._lights.items()) if c == channel.number),
            **({"chromatic_shift": shift} if shift else {}),
            "alignment": [
                {"index": index, **(self._results[self._key(index)].alignment or {})}
                for index in self._placement.frames(channel.number)
            ],
            "candidates": [
                describe(one.model) | {"penalty": one.penalty, "score": one.score} for one in model.candidates
            ],
        }

    def _describe_plane(self, index: Index) -> dict[str, Any]:
        c, _ = key = self._key(index)
        result = self._results[key]
        entry = {"index": index, "channel": c} | {name: getattr(result, own) for name, own in PLANE_FIELDS.items()}
        # A plane's `lambda` is its channel's, as in every release.
        lam = self._models[c].parameters.lam
        entry |= {"lambda": lam, "lambda_factor": result.lam / lam, "seconds": round(result.seconds, 6)}
        if not self._depth:
            del entry["elevation_deg"]
        return entry | ({"metrics": asdict(result.metrics)} if result.metrics else {})


def _other_format(job: Job) -> tuple[str, ...]:
    with suppress(InputError):
        earlier = read_report(job.outputs.report).result_path
        if earlier.suffixes[-2:] != job.outputs.result.suffixes[-2:] and os.path.exists(earlier):
            return (f"{earlier.name}, of an earlier run, is left as it is, and the report no longer describes it",)
    return ()
