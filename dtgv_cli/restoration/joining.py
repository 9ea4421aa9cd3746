"""Joins the restored blocks of a frame into its Result."""

from collections.abc import Iterator, Sequence

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.arrays.smoothing import planes_of
from dtgv_cli.camera.flux import flux_factor
from dtgv_cli.camera.observation import is_denoising
from dtgv_cli.common.notices import Notice, as_fields
from dtgv_cli.direction.overall import wrap_degrees
from dtgv_cli.restoration.aligning import alignment_fields, plane_warnings
from dtgv_cli.restoration.blocks import mixed
from dtgv_cli.restoration.channel_model import ChannelModel
from dtgv_cli.restoration.diagnostics import pixel_warnings, residual_warnings
from dtgv_cli.restoration.frame import Frame, Part
from dtgv_cli.restoration.result import FIELD_STEP, Result, measure
from dtgv_cli.restoration.single_plane import SinglePlane
from dtgv_cli.restoration.uncertainty import ErrorPart, JoinedError


class Joined:
    """A restored frame. Of a volume in several blocks, `result.image` is empty, and `read` gives the pixels.

    Its metrics and its light are those of the region `kept`. It begins at `origin` in its file.
    """

    def __init__(
        self, frame: Frame, model: ChannelModel, parts: Sequence[Part], kept: Region, origin: tuple[int, ...]
    ) -> None:
        dims, self._single_plane = len(kept), model.single_plane
        self._frame, self._parts = frame, parts
        self._kept, self._origin = kept[-len(frame.shape) :], origin[-len(frame.shape) :]
        self._background = model.camera.background
        # A typed λ, or a low strength, may smooth as much as it likes.
        self._is_judged = model.intensity is not None and frame.recipe.strength >= 1
        self._is_judged &= not is_denoising(model.psf.kernel)
        self._is_even = model.camera.is_even
        self._flux_factor = flux_factor(np.sum([part.flux for part in parts], axis=0))
        parameters, direction, fits = (
            model.parameters,
            parts[0].summary.direction,
            len(parts) == 1 or len(frame.shape) == 2,
        )
        self._image: np.ndarray | None = None
        if fits:
            self._image = self._read(tuple(slice(0, side) for side in frame.shape))
        theta_deg, elevation_deg = wrap_degrees(direction.theta_deg), direction.elevation_deg
        if dims == 3:
            # Followed the other way, a fibre that rises falls.
            elevation_deg = (elevation_deg or 0.0) * (-1) ** round((theta_deg - direction.theta_deg) / 180)
        metrics = frame.read_truth and measure(self._planes, model.camera.background, parts[0].squared_errors)
        self.residual_sums: np.ndarray = np.sum([part.residual for part in parts], axis=0)
        self.devices = {part.device for part in parts if part.iterations}
        has_field = not (self._single_plane or frame.recipe.shear)
        alignment = alignment_fields(frame.alignment, range(kept[0].stop)[kept[0]] if dims == 3 else None, origin[0])
        alignment["single_plane"] = self._single_plane and origin[0] + self._single_plane.planes[0]
        self.result = Result(
            image=np.empty((0, 0, 0), np.float32) if self._image is None else self._image,
            lam=model.parameters_for(parts[0].summary).lam,
            direction=parameters.direction,
            theta_deg=None if parameters.direction == "none" else theta_deg,
            coherence=direction.coherence,
            anisotropy=parameters.anisotropy,
            iterations=max(part.iterations for part in parts),
            converged=all(part.converged for part in parts),
            seconds=sum(part.seconds for part in parts),
            tiles=len(parts),
            field_deg=self._field_deg() if parameters.direction == "local" and fits and has_field else None,
            candidates=model.candidates,
            metrics=metrics,
            elevation_deg=None if parameters.direction == "none" else elevation_deg,
            dims=dims,
            alignment=alignment,
            residual=self.residual,
            **as_fields(self._warnings()),
        )

    @property
    def residual(self) -> float | None:
        total, count = self.residual_sums.tolist()
        return total / count if count else None

    def light(self) -> np.ndarray:
        """The sums of the result, and of the input without its background, over the pixels that were measured."""
        sums, has_copies = np.zeros(2), any(part.bad.no_data for part in self._parts)
        for region in self._kept_planes():
            restored, observed = self._read(region), self._frame.weighted(region)
            known = np.isfinite(observed) & (restored != observed) if has_copies else np.isfinite(observed)
            sums += [pixels.sum(dtype=np.float64, where=known) for pixels in (restored, observed)]
            sums[1] -= self._background * np.count_nonzero(known)
        return sums

    def read(self, region: Region) -> np.ndarray:
        """float32, in the input's units. The slices have no steps."""
        return self._single_plane.spread(self._read, region) if self._single_plane else self._read(region)

    def _read(self, region: Region) -> np.ndarray:
        if self._image is not None:
            return self._image[region]
        region = tuple(slice(*part.indices(side)[:2]) for part, side in zip(region, self._frame.shape, strict=True))
        image = np.asarray(self._parts[0].pixels[region]) if len(self._parts) == 1 else self._mixed(region)
        if any(part.bad.no_data for part in self._parts) or len(self._parts) > 1:
            copied = np.isnan(image)
            if copied.any():
                image = np.where(copied, self._frame.read(region).astype(np.float32), image)
        return image

    def _mixed(self, region: Region) -> np.ndarray:
        def pixels_of(number: int, own: Region) -> np.ndarray:
            part = self._parts[number]
            # Each block gave back the flux that it lost itself, and the frame has one factor for all.
            factor = self._flux_factor / (flux_factor(np.array(part.flux)) or 1)
            return (np.asarray(part.pixels[own]) + part.pedestal) * factor - part.pedestal

        return mixed(region, [part.block for part in self._parts], pixels_of)

    def _planes(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        frame = self._frame
        assert frame.read_truth is not None
        for region in self._kept_planes():
            restored, observed, truth = (
                planes_of(read(region))[0] for read in (self._read, frame.read, frame.read_truth)
            )
            yield restored, observed, truth

    def _kept_planes(self) -> list[Region]:
        *depth, rows, columns = self._kept
        return (
            [(slice(z, z + 1), rows, columns) for z in range(depth[0].start, depth[0].stop)] if depth else [self._kept]
        )

    def _field_deg(self) -> np.ndarray:
        *depth, height, width = self._frame.shape
        field = np.zeros((*depth, -(-height // FIELD_STEP), -(-width // FIELD_STEP)), np.float32)
        for part in self._parts:
            if part.field_deg is not None:
                lateral = (slice(-(-s.start // FIELD_STEP), -(-s.stop // FIELD_STEP)) for s in part.block.owned[-2:])
                rows, columns = lateral
                field[..., rows, columns] = part.field_deg
        return field

    def _warnings(self) -> Iterator[Notice]:
        parts = self._parts
        # Under even noise the values are no counts, and may well be negative.
        pedestal = 0.0 if self._is_even else max(part.pedestal for part in parts)
        saturation = parts[0].summary.levels.saturation
        yield from pixel_warnings([part.bad for part in parts], pedestal, saturation, self._origin)
        yield from plane_warnings(self._frame.alignment, self._origin[0])
        if not all(part.converged for part in parts):
            most = self._frame.recipe.max_iter
            yield Notice("not-converged", f"it stopped at --max-iter {most} before it converged; raise that, or --tol")
        elif self._is_judged:
            yield from residual_warnings(self.residual)


class JoinedErrorOfPlane(JoinedError):
    """The standard error of a volume that holds a single plane, whose `shape` this is."""

    def __init__(self, shape: tuple[int, ...], parts: Sequence[ErrorPart], plane: SinglePlane) -> None:
        super().__init__(shape, parts)
        self._plane = plane

    def read(self, region: Region) -> np.ndarray:
        return self._plane.spread(super().read, region)
