"""An array with named axes and spacing in, results out. The command and `restore()` both come through here.

A stack falls into channels, a channel into frames, which are planes or volumes, and a frame into blocks. The steps
share nothing but their arguments, so that any process may take any of them:

    fit_aberration  once for the stack
    choose          once for each channel
    survey          once for each volume, and for each plane of several blocks
    restore_block   for each block
    join            once for each frame

For the standard error, `error_of_block` takes the place of `restore_block`.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.camera.pattern import DarkFrame
from dtgv_cli.common.notices import Notice
from dtgv_cli.common.optics import Optics
from dtgv_cli.common.parsers import is_dark_frame
from dtgv_cli.errors import InputError
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.blocks import Block, least_bytes, plan_blocks, untiled_bytes
from dtgv_cli.restoration.choosing import Chooser
from dtgv_cli.restoration.frame import Choice, Frame, Joined, Part, Progress
from dtgv_cli.restoration.survey import Survey
from dtgv_cli.restoration.uncertainty import ErrorPart, JoinedError, error_of_block
from dtgv_cli.selection.aberration import Aberration, fit_aberration
from dtgv_cli.selection.grid import blur_of
from dtgv_cli.selection.search import needs_search
from dtgv_cli.settings import Settings

Index = dict[str, int]
_UNNAMED_AXES = "QI"
# With fewer planes than this, the light from above and below cannot be told from that of the stack.
_LEAST_DEPTH = 4
_SEARCH_WORK, _VOXEL_WORK = {2: 8e5, 3: 7e6}, 2.0
# No instrument's voxels are further from cubes. A wrong unit puts them at least 1000 times further than they are.
_WIDEST_Z_RATIO = 90
_MOST_FITTED_CHANNELS = 3


class Stack(Protocol):
    """Pixels with axes in tifffile's letters, spacing and optics, as a `Series` gives them from a file or an array."""

    @property
    def sizes(self) -> dict[str, int]: ...
    @property
    def plane_shape(self) -> tuple[int, int]: ...
    @property
    def pixel_size_um(self) -> tuple[float, float] | None: ...
    @property
    def z_step_um(self) -> float | None: ...
    @property
    def channel_count(self) -> int: ...
    @property
    def channel_names(self) -> tuple[str, ...]: ...
    @property
    def optics(self) -> tuple[Optics, ...]: ...
    @property
    def banner_rows(self) -> int: ...
    @property
    def saturation(self) -> float | None: ...
    def indices(self) -> list[Index]: ...
    def channel_of(self, index: Index) -> int: ...
    def is_alpha(self, index: Index) -> bool: ...
    def read_block(self, index: Index, region: Region, depth_axis: str | None = None) -> np.ndarray: ...


@dataclass(frozen=True)
class GivenPsf:
    """A PSF as it was given: its number of axes, None if any will do, and what makes its kernel for an image."""

    dims: int | None
    load: Callable[..., Psf]


@dataclass(frozen=True)
class Channel:
    number: int
    name: str
    psf: Psf
    frames: list[Index]
    """Of each plane, or of each volume without its depth axis."""

    @property
    def middle(self) -> Index:
        return self.frames[len(self.frames) // 2]


class Restoration:
    """`blurs` holds one for all channels, or one for each. `max_bytes` bounds the arrays, by blocks where needed.

    `truth` has the stack's shape, or that of one frame. `dark_frames` has the planes of each that the settings name.
    """

    def __init__(
        self,
        stack: Stack,
        settings: Settings,
        blurs: Sequence[GivenPsf],
        max_bytes: int | None = None,
        truth: Stack | None = None,
        dark_frames: Mapping[str, Sequence[np.ndarray]] | None = None,
    ) -> None:
        self._stack, self.settings, self.max_bytes, self._truth = stack, settings, max_bytes, truth
        size, count = settings.pixel_size_um, stack.channel_count
        self.pixel_size_um = (size, size) if size else stack.pixel_size_um
        self.z_step_um = settings.z_step_um or stack.z_step_um
        self.warnings: list[Notice] = []
        """About the stack as a whole."""
        self.depth_axis = self._find_depth_axis(blurs)
        depth = (stack.sizes[self.depth_axis],) if self.depth_axis else ()
        self.frame_shape = (*depth, stack.plane_shape[0] - stack.banner_rows, stack.plane_shape[1])
        self.dims = len(self.frame_shape)
        self.z_ratio = self._find_z_ratio()
        self._check_settings()

        frames: list[list[Index]] = [[] for _ in range(count)]
        for index in stack.indices():
            if not stack.is_alpha(index) and not index.pop(self.depth_axis or "", 0):
                frames[stack.channel_of(index)].append(index)
        names = stack.channel_names if len(stack.channel_names) == count else ("",) * count
        optics = stack.optics if len(stack.optics) == count else (None,) * count
        self._backgrounds, self._gains = (
            _for_each_channel(value[-1:] if count == 1 else value, count, what)
            for value, what in ((_as_tuple(settings.background), "background"), (_as_tuple(settings.gain), "gain"))
        )
        self._dark_frames = [self._dark_frame(n, dark_frames or {}) for n in range(count)]
        image = {"pixel_size_um": self.pixel_size_um, "z_step_um": self.z_step_um, "image_shape": self.frame_shape}
        self.channels = [
            Channel(
                n, names[n], blur.load(dims=self.dims, optics=optics[n], channel=n, channel_names=names, **image), own
            )
            for n, (blur, own) in enumerate(zip(_for_each_channel(blurs, count, "PSF"), frames, strict=True))
        ]
        self._check_psfs()
        self.untiled_bytes, self.least_bytes = (
            max(bytes_of(self.frame_shape, blur_of(channel.psf, settings), settings) for channel in self.channels)
            for bytes_of in (untiled_bytes, least_bytes)
        )
        self._chooser: tuple[int, Chooser] | None = None

    @property
    def fitted_channels(self) -> list[Channel]:
        """Those whose aberration is to be fitted."""
        return [channel for channel in self.channels if self._is_fitted(channel)]

    def _is_fitted(self, channel: Channel) -> bool:
        return self.settings.aberration == "auto" and self.settings.boundary == "open" and channel.psf.typed is not None

    def fit_aberration(self, threads: int = 1, progress: Progress | None = None) -> Aberration | None:
        """One for all channels and time points, since they are of one specimen. None keeps the ideal optics."""
        channels = self.fitted_channels[:_MOST_FITTED_CHANNELS]
        evidence = [found for channel in channels if (found := self._chooser_of(channel).evidence(threads))]
        return fit_aberration(evidence, self.settings, self.z_ratio, threads, progress) if evidence else None

    def choose(
        self, channel: Channel, threads: int = 1, progress: Progress | None = None, aberration: Aberration | None = None
    ) -> Choice:
        choice = self._chooser_of(channel).choose(aberration if self._is_fitted(channel) else None, threads, progress)
        if self.dims == 2:
            self._chooser = None
        return choice

    def psf_of(self, channel: Channel, threads: int = 1) -> Psf:
        """The channel's PSF, with its width found in the image if it is to be estimated."""
        return self._chooser_of(channel).estimated_psf(threads)

    def _chooser_of(self, channel: Channel) -> Chooser:
        """The last one is kept, since the fit, the search and the solve of a volume share its survey."""
        if self._chooser is None or self._chooser[0] != channel.number:
            frames = [partial(self.frame, index) for index in channel.frames]
            dark = self._dark_frames[channel.number]
            camera = dark.level if dark else self._backgrounds[channel.number], self._gains[channel.number]
            earlier = self.settings.earlier[channel.number] if self.settings.earlier else None
            self._chooser = channel.number, Chooser(frames, channel.psf, *camera, earlier)
        return self._chooser[1]

    def choice_work(self, channel: Channel) -> float:
        """The cost of `choose`, in the unit of `frame_work`."""
        searches = needs_search(self.settings) and not self.settings.earlier
        return _SEARCH_WORK[self.dims] * (searches + self._is_fitted(channel))

    @property
    def frame_work(self) -> float:
        """The cost of one frame, as the pixels of a plane that takes as long."""
        return math.prod(self.frame_shape) * (_VOXEL_WORK if self.depth_axis else 1.0)

    def blocks(self, psf: Psf) -> list[Block]:
        """The same for each frame of the channel."""
        return plan_blocks(self.frame_shape, blur_of(psf, self.settings), self.settings, self.max_bytes)

    def survey(self, channel: Channel, frame: Index, choice: Choice, threads: int = 1) -> Survey | None:
        if self.dims == 2 and len(self.blocks(choice.psf)) == 1:
            return None
        known = None
        if self._chooser and self._chooser[0] == channel.number:
            known = self._chooser[1].known_survey(channel.frames.index(frame), choice.psf)
            self._chooser[1].forget_pixels()
        return known or self.frame(frame, choice).survey(choice.camera, choice.psf, threads)

    def restore_block(
        self,
        channel: Channel,
        frame: Index,
        block: Block,
        choice: Choice,
        survey: Survey | None,
        threads: int = 1,
        progress: Progress | None = None,
    ) -> Part:
        """A block that is the whole frame may come without a `survey`."""
        survey = survey or self.survey(channel, frame, choice, threads)
        return self.frame(frame, choice).restore(block, choice, survey, threads, progress)

    def error_of_block(
        self,
        channel: Channel,
        frame: Index,
        block: Block,
        choice: Choice,
        survey: Survey | None,
        threads: int = 1,
        progress: Progress | None = None,
    ) -> ErrorPart:
        survey = survey or self.survey(channel, frame, choice, threads)
        return error_of_block(self.frame(frame, choice), block, choice, survey, threads, progress)

    def error_of_frame(self, channel: Channel, frame: Index, choice: Choice, threads: int = 1) -> JoinedError:
        blocks, survey = self.blocks(choice.psf), self.survey(channel, frame, choice, threads)
        parts = [self.error_of_block(channel, frame, block, choice, survey, threads) for block in blocks]
        return JoinedError(self.frame_shape, parts)

    def join(self, channel: Channel, frame: Index, choice: Choice, parts: Sequence[Part]) -> Joined:
        return Joined(self.frame(frame), choice, parts)

    def restore_frame(
        self, channel: Channel, frame: Index, choice: Choice, threads: int = 1, progress: Progress | None = None
    ) -> Joined:
        """The last three steps, one after the other."""
        blocks, survey = self.blocks(choice.psf), self.survey(channel, frame, choice, threads)

        def advance(done: int, fraction: float) -> None:
            if progress:
                progress((done + fraction) / len(blocks))

        parts = [
            self.restore_block(channel, frame, block, choice, survey, threads, partial(advance, done))
            for done, block in enumerate(blocks)
        ]
        return self.join(channel, frame, choice, parts)

    def frame(self, index: Index, choice: Choice | None = None) -> Frame:
        """Without the pattern of its dark frame, and the stripes that a `choice` has found."""

        def read(region: Region) -> np.ndarray:
            # A banner lies below the frame, so an open slice must end above it.
            bounded = tuple(slice(*part.indices(side)) for part, side in zip(region, self.frame_shape, strict=True))
            return self._stack.read_block(index, bounded, self.depth_axis)

        read_truth = partial(self._read_truth, self._truth, index) if self._truth else None
        frame = Frame(read, self.frame_shape, self.settings, self.z_ratio, self._stack.saturation, read_truth)
        frame = frame.without(self._dark_frames[self._stack.channel_of(index)])
        return frame.without(choice.camera.stripes) if choice else frame

    def heading(self, channel: Channel) -> str:
        """What starts a line about this channel."""
        if len(self.channels) == 1:
            return ""
        return f"channel {channel.number} ({channel.name}): " if channel.name else f"channel {channel.number}: "

    def all_warnings(
        self, choices: Sequence[Choice], of_frames: Iterable[tuple[Index, Sequence[Notice]]]
    ) -> list[Notice]:
        """Without the PSFs' notes. Of the frames, each kind is told once, as it first came."""
        found = list(self.warnings)
        for channel, choice in zip(self.channels, choices, strict=True):
            found += [warning.about(self.heading(channel)) for warning in choice.warnings]
        kinds: dict[str, list[tuple[Index, Notice]]] = {}
        for index, warnings in of_frames:
            for warning in warnings:
                kinds.setdefault(warning.code, []).append((index, warning))
        for (index, warning), *others in kinds.values():
            place = " ".join(f"{axis}={at}" for axis, at in index.items())
            where = f"{'volume' if self.depth_axis else 'plane'} {place}" + f" and {len(others)} more" * bool(others)
            found.append(warning.about(f"{where}: ") if sum(len(c.frames) for c in self.channels) > 1 else warning)
        return found

    def _warn(self, code: str, text: str) -> None:
        self.warnings.append(Notice(code, text))

    def _dark_frame(self, channel: int, planes_of: Mapping[str, Sequence[np.ndarray]]) -> DarkFrame | None:
        name, count = self._backgrounds[channel], self._stack.channel_count
        if not is_dark_frame(name):
            return None
        planes = planes_of[name]
        if len(planes) not in (1, count):
            raise InputError(
                f"it has {count} channel{'s' * (count > 1)}, and the dark frame {name} has {len(planes)}; "
                "give a dark frame with one channel, or with as many"
            )
        plane = planes[channel % len(planes)]
        if plane.shape != self._stack.plane_shape:
            ours, its = ("×".join(map(str, shape[::-1])) for shape in (self._stack.plane_shape, plane.shape))
            raise InputError(
                f"it has {ours} pixels, and the dark frame {name} has {its}; "
                "take the dark frame with the same region and binning of the camera"
            )
        return DarkFrame.of(plane[: self.frame_shape[-2]])

    def _read_truth(self, truth: Stack, index: Index, region: Region) -> np.ndarray:
        # Axes go by their order, since a truth is often saved without their names.
        ours, theirs = ([axis for axis, size in one.sizes.items() if size > 1] for one in (self._stack, truth))
        if len(theirs) < len(ours):
            ours = [self.depth_axis] if theirs and self.depth_axis else []
        matching = dict(zip(ours, theirs, strict=True))
        own = dict.fromkeys(truth.sizes, 0) | {matching[axis]: at for axis, at in index.items() if axis in matching}
        return truth.read_block(own, region, matching.get(self.depth_axis or ""))

    def _find_depth_axis(self, blurs: Sequence[GivenPsf]) -> str | None:
        settings, sizes = self.settings, self._stack.sizes
        unnamed = [axis for axis, size in sizes.items() if axis[0] in _UNNAMED_AXES and size > 1]
        depth = sizes.get("Z", 1)
        if settings.dims == 3:
            if depth > 1 or len(unnamed) == 1:
                return "Z" if depth > 1 else unnamed[0]
            if unnamed:
                raise InputError("--dims 3 cannot tell which of its axes without a name is z; save it with its axes")
            self._warn(
                "plane-by-plane", "it has no z axis, so --dims 3 does not apply, and it is restored plane by plane"
            )
        kinds = {blur.dims for blur in blurs}
        if settings.dims != "auto" or 3 not in kinds:
            return None
        if depth == 1:
            if len(unnamed) == 1:
                self._warn("plane-by-plane", "its planes are restored one by one; if they are a z-stack, give --dims 3")
            return None
        if 2 in kinds:
            cause = "only some of its PSFs are 3-D"
        elif depth < _LEAST_DEPTH:
            cause = f"it has only {depth} planes in z"
        elif flat := _settings_for_planes(settings):
            cause = f"{flat[0]} is given as for a plane"
        else:
            return "Z"
        self._warn(
            "plane-by-plane", f"{cause}, so it is restored plane by plane; give --dims 3 to restore it as a volume"
        )
        return None

    def _find_z_ratio(self) -> float:
        if not self.depth_axis:
            return 1.0
        if self.pixel_size_um and self.z_step_um:
            pixel = math.sqrt(math.prod(self.pixel_size_um))
            if not 1 / _WIDEST_Z_RATIO <= self.z_step_um / pixel <= _WIDEST_Z_RATIO:
                raise InputError(
                    f"its z step of {self.z_step_um:.3g} µm does not suit its pixels of {pixel:.3g} µm, so one has the "
                    "wrong unit; give the right ones with --z-step and --pixel-size, or --dims 2"
                )
            return self.z_step_um / pixel
        unknown = {"--pixel-size": self.pixel_size_um, "--z-step": self.z_step_um}
        flags = " and ".join(flag for flag, value in unknown.items() if not value)
        self._warn("unknown-voxel", f"its voxels are taken as cubes, since it does not tell their size; give {flags}")
        return 1.0

    def _check_psfs(self) -> None:
        for channel in self.channels:
            typed = channel.psf.typed
            if typed and typed.depth_um and not typed.sample and not self.fitted_channels:
                raise InputError("the PSF has a depth but no index for the specimen; add one, such as sample=1.33")

    def _check_settings(self) -> None:
        settings = self.settings
        if settings.earlier and len(settings.earlier) != self._stack.channel_count:
            raise InputError(
                f"it has {self._stack.channel_count} channels, and the run of --same-as had {len(settings.earlier)}; "
                "give the report of an image with the same channels"
            )
        if self.depth_axis and (settings.direction == "hough" or not settings.centred):
            what = "--direction hough" if settings.direction == "hough" else "the paper's stencil"
            raise InputError(f"{what} is for planes alone; give --dims 2, or --stencil centred and another --direction")
        if isinstance(settings.direction, tuple) and not self.depth_axis:
            azimuth, elevation = settings.direction
            raise InputError(
                f"--direction {azimuth:g},{elevation:g} has an elevation, which a plane lacks; give one angle, "
                f"and if the comma is a decimal one, write {azimuth:g}.{elevation:g}"
            )
        if settings.centred and settings.alpha0 != Settings.alpha0:
            self._warn(
                "idle-setting",
                "--alpha0 has no effect of its own here, since the centred stencil has no first-order term; "
                "give --stencil backward for the paper's full DTGV",
            )


def _settings_for_planes(settings: Settings) -> list[str]:
    """Those whose value meant a solve plane by plane in release 0.1.0."""
    given = {
        "--lambda": settings.lam != "auto",
        "--rho": settings.rho != "auto",
        "--direction": settings.direction == "hough" or isinstance(settings.direction, int | float),
        "the paper's stencil": not settings.centred,
    }
    return [name for name, is_given in given.items() if is_given]


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _for_each_channel(values: Sequence[Any], count: int, what: str) -> list[Any]:
    if len(values) not in (1, count):
        raise InputError(
            f"it has {count} channel{'s' * (count > 1)}, and {len(values)} {what}s were given; "
            f"give one --{what.lower()}, or one for each channel"
        )
    return list(values) * (count // len(values))
