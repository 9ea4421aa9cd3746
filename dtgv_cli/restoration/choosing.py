"""Chooses the camera, the PSF and the model of one channel, from a few of its frames."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from dtgv_cli.camera.noise import Noise, NoiseModel, measure_noise
from dtgv_cli.camera.observation import Camera
from dtgv_cli.camera.residual import is_denoising
from dtgv_cli.camera.stripes import Stripes, find_stripes
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.diagnostics import camera_warnings, stripe_warnings
from dtgv_cli.restoration.frame import Choice, Frame, Progress
from dtgv_cli.restoration.survey import Survey
from dtgv_cli.selection.aberration import Aberration, Evidence
from dtgv_cli.selection.grid import blur_of
from dtgv_cli.selection.mirror import check_psf_direction
from dtgv_cli.selection.patches import Patch, Sample
from dtgv_cli.selection.psf_width import check_psf_width, estimate_psf
from dtgv_cli.selection.search import choose_model
from dtgv_cli.selection.surround import surround_bins
from dtgv_cli.settings import Earlier, Settings

# Of all the sampled volumes together.
_MOST_STRIPE_PLANES, _MOST_STRIPE_VOXELS = 16, 2**23


class Chooser:
    """What an `earlier` run chose is taken over, and the rest is found. Nothing is read until it is needed."""

    def __init__(
        self,
        frames: Sequence[Callable[[], Frame]],
        psf: Psf,
        background: float | str,
        gain: float | str,
        earlier: Earlier | None,
    ) -> None:
        self._frames, self._psf, self._given, self._earlier = frames, psf, (background, gain), earlier
        self._frame = frames[len(frames) // 2]()
        self._surveys: dict[tuple[int, str | None], Survey] = {}

    def choose(self, aberration: Aberration | None, threads: int, progress: Progress | None) -> Choice:
        frame, camera = self._frame, self._camera
        psf = aberration.applied_to(self._psf) if aberration else self.estimated_psf(threads)
        earlier, patches = self._earlier, cache(partial(self._patches, psf, threads))
        settings, dims = self._settings, len(frame.shape)
        blur, root = blur_of(psf, settings), settings.takes_root(dims)
        # The frames of a series must compare, which only the root penalty gives.
        is_open = root and settings.penalty == settings.lam == "auto" and len(self._frames) == 1
        found = choose_model(
            patches,
            psf.kernel,
            settings,
            blur=blur,
            z_ratio=frame.z_ratio,
            noise=camera.noise,
            tries_linear=is_open and dims == 3 and not blur.has_missing_cone and not is_denoising(psf.kernel),
            threads=threads,
            progress=progress,
        )
        if earlier and earlier.lam is not None:
            found = replace(found, light=earlier.light)
        images = [overview.sample for overview in self._sample.overviews.values()]
        warnings = (*camera_warnings(images, self._noise, camera, settings, psf.kernel), *found.warnings)
        warnings += stripe_warnings(self._stripes, camera.stripes is not None)
        if psf.source != "estimated" and psf.kernel.size > 1 and not earlier:
            warnings += check_psf_width(psf, patches(), settings, threads, frame.z_ratio)
            warnings += check_psf_direction(psf, patches, settings, threads, frame.z_ratio)
        root &= not found.prefers_linear
        return Choice(found.model, camera, psf, found.candidates, warnings, found.light, len(self._frames) > 1, root)

    def estimated_psf(self, threads: int) -> Psf:
        if self._psf.source != "estimated":
            return self._psf
        patches = self._sample.patches((1,) * len(self._frame.shape), partial(self._frame.levels, camera=Camera()))
        return estimate_psf(self._psf, patches, self._frame.z_ratio, threads)

    def evidence(self, threads: int) -> Evidence | None:
        """The patch with the most to show, under the ideal optics."""
        patch = min(self._patches(self._psf, threads), key=lambda patch: patch.weight)
        return Evidence(patch, self._psf) if patch.scale and patch.scale.spread else None

    def known_survey(self, position: int, psf: Psf) -> Survey | None:
        return self._surveys.get((position, psf.spec))

    def forget_pixels(self) -> None:
        """The solve needs their memory."""
        vars(self).pop("_sample", None)
        vars(self).pop("_striped_sample", None)

    @cached_property
    def _settings(self) -> Settings:
        settings = self._earlier.applied_to(self._frame.settings) if self._earlier else self._frame.settings
        # Even noise calls for the root of the image plus a large constant, which is the linear penalty.
        return replace(settings, penalty="linear") if self._camera.is_even and settings.penalty == "auto" else settings

    @property
    def _mends_camera(self) -> bool:
        """Whether the model follows the camera's noise and stripes. A plane with a given λ keeps the paper's."""
        settings, earlier = self._frame.settings, self._earlier
        if earlier and earlier.noise and earlier.noise.shift:
            return True
        return (earlier.applied_to(settings) if earlier else settings).takes_root(len(self._frame.shape))

    def _sample_without(self, stripes: Stripes | None) -> Sample:
        frames = self._frames
        return Sample(
            lambda position, region: frames[position]().without(stripes).measured(region),
            lambda position: frames[position]().without(stripes).overview(),
            len(frames),
            self._frame.shape,
        )

    @cached_property
    def _striped_sample(self) -> Sample:
        return self._sample_without(None)

    @cached_property
    def _sample(self) -> Sample:
        return self._sample_without(self._removed_stripes) if self._removed_stripes else self._striped_sample

    @property
    def _removed_stripes(self) -> Stripes | None:
        return self._stripes if self._mends_camera else None

    @cached_property
    def _stripes(self) -> Stripes | None:
        """From whole planes, so that all blocks and frames of the channel get the same."""
        overviews, (*depth, height, width) = self._striped_sample.overviews, self._frame.shape
        if not depth:
            planes = [overview.sample for overview in overviews.values()]
            return find_stripes(np.stack(planes) if len(planes) > 1 else planes[0])
        count = math.ceil(min(_MOST_STRIPE_PLANES, _MOST_STRIPE_VOXELS / (height * width)) / len(overviews))
        planes = [
            self._frames[position]().measured((slice(z, z + 1), slice(0, height), slice(0, width)), overview.fill)
            for position, overview in overviews.items()
            for z in np.unique((2 * np.arange(count) + 1) * depth[0] // (2 * count)).tolist()
        ]
        return find_stripes(np.concatenate(planes))

    @cached_property
    def _noise(self) -> Noise | None:
        images = [overview.sample for overview in self._sample.overviews.values()]
        return measure_noise(images, spares_texture=self._mends_camera)

    @cached_property
    def _camera(self) -> Camera:
        camera = Camera.of(self._noise, *self._given, self._mends_camera)
        if self._earlier and self._earlier.noise:
            camera = Camera.with_noise(camera.background, NoiseModel(*self._earlier.noise))
        return replace(camera, stripes=self._removed_stripes)

    def _patches(self, psf: Psf, threads: int) -> list[Patch]:
        frame, levels_of = self._frame, partial(self._frame.levels, camera=self._camera)
        bins = surround_bins(frame.shape, blur_of(psf, frame.settings))
        patches = self._sample.patches(psf.kernel.shape, levels_of, bins or (1, 1, 1))
        if len(frame.shape) == 2:
            return patches
        for position, overview in self._sample.overviews.items():
            if (position, psf.spec) not in self._surveys:
                self._surveys[position, psf.spec] = (
                    self._frames[position]().without(self._camera.stripes).survey(self._camera, psf, threads, overview)
                )

        def surveyed(patch: Patch) -> Patch:
            survey = self._surveys[patch.frame, psf.spec]
            return replace(patch, scale=survey.scale, surround=survey.surround)

        # A patch that comes several times stays one object.
        distinct = {id(patch): surveyed(patch) for patch in patches}
        return [distinct[id(patch)] for patch in patches]
