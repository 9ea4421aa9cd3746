"""How a stack falls into channels, and a channel into frames, which are planes or volumes.

This is where the settings meet the image: each channel gets its PSF, its camera's settings and its Recipe.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from dtgv_cli.arrays.binning import Region
from dtgv_cli.camera.pattern import DarkFrame
from dtgv_cli.common.notices import Notice
from dtgv_cli.common.optics import Optics
from dtgv_cli.common.parsers import is_dark_frame
from dtgv_cli.common.skew import Skew, parse_skew
from dtgv_cli.errors import InputError
from dtgv_cli.model.alignment import Alignment, StageScan
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.channel_model import ChannelModel
from dtgv_cli.restoration.frame import Frame
from dtgv_cli.restoration.stage_scan import psf_of_scan
from dtgv_cli.settings import Settings

Index = dict[str, int]
_UNNAMED_AXES = "QI"
# With fewer planes than this, the light from above and below cannot be told from that of the stack.
_LEAST_DEPTH = 4
# No instrument's voxels are further from cubes. A wrong unit puts them at least 1000 times further than they are.
_WIDEST_Z_RATIO = 90
# The sides of a square pixel differ by less than this share.
_SQUARE_PIXELS = 0.01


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
    @property
    def skew(self) -> Skew | None: ...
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
class Excerpt:
    """Where a stack lies in its file, if it is a crop with its margin. Axes go by their names."""

    origin: Mapping[str, int] = field(default_factory=dict)
    """The file's index for the stack's first pixel. Messages count as the file does."""
    kept: Mapping[str, range] = field(default_factory=dict)
    """The stack without the margin."""
    first_channel: int = 0
    file_sizes: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Channel:
    number: int
    name: str
    psf: Psf
    frames: list[Index]
    """Of each plane, or of each volume without its depth axis."""
    recipe: Recipe
    background: float | str | DarkFrame
    gain: float | str
    load_plane_psf: Callable[[], Psf] = field(compare=False, repr=False)
    """For a volume that turns out to hold a single plane."""

    @property
    def is_fitted(self) -> bool:
        """Whether its aberration is to be fitted."""
        return self.recipe.fits_aberration and self.psf.typed is not None

    @property
    def middle(self) -> Index:
        return self.frames[len(self.frames) // 2]


class Layout:
    """`blurs` holds one for all channels, or one for each.

    `truth` has the stack's shape, or that of one frame. `dark_frames` has the planes of each that the settings name.
    """

    def __init__(
        self,
        stack: Stack,
        settings: Settings,
        blurs: Sequence[GivenPsf],
        truth: Stack | None = None,
        dark_frames: Mapping[str, Sequence[np.ndarray]] | None = None,
        warnings: Sequence[Notice] = (),
        excerpt: Excerpt | None = None,
    ) -> None:
        self._stack, self.settings, self._truth, self._excerpt = stack, settings, truth, excerpt or Excerpt()
        size, count = settings.pixel_size_um, stack.channel_count
        self.pixel_size_um = (size, size) if size else stack.pixel_size_um
        self.z_step_um = settings.z_step_um or stack.z_step_um
        self.warnings = list(warnings)
        """About the stack as a whole."""
        self.skew = self._find_skew()
        self.depth_axis = self._find_depth_axis(blurs)
        self.stage_step_um = self.skew and self.z_step_um
        self.scan = self._find_scan()
        if self.skew and self.z_step_um:
            self.z_step_um *= self.skew.deeper
        depth = (stack.sizes[self.depth_axis],) if self.depth_axis else ()
        self.frame_shape = (*depth, stack.plane_shape[0] - stack.banner_rows, stack.plane_shape[1])
        self.dims = len(self.frame_shape)
        self.frame_axes = frame_axes = (self.depth_axis or "", "Y", "X")[-self.dims :]
        self.origin = tuple(self._excerpt.origin.get(axis, 0) for axis in frame_axes)
        """Of a frame, in the file."""
        kept = (
            (self._excerpt.kept.get(axis, range(n)), n) for axis, n in zip(frame_axes, self.frame_shape, strict=True)
        )
        self.kept: Region = tuple(slice(part.start, min(part.stop, side)) for part, side in kept)
        """The part of a frame that the result shows."""
        self.z_ratio = self._find_z_ratio()
        self._check_settings()

        frames: list[list[Index]] = [[] for _ in range(count)]
        for index in stack.indices():
            if not stack.is_alpha(index) and not index.pop(self.depth_axis or "", 0):
                frames[stack.channel_of(index)].append(index)
        names = stack.channel_names if len(stack.channel_names) == count else ("",) * count
        optics = stack.optics if len(stack.optics) == count else (None,) * count
        backgrounds, gains = (
            _for_each_channel(value[-1:] if count == 1 else value, count, what)
            for value, what in ((_as_tuple(settings.background), "background"), (_as_tuple(settings.gain), "gain"))
        )
        backgrounds = [self._dark_frame(n, one, dark_frames or {}) or one for n, one in enumerate(backgrounds)]
        image = {"pixel_size_um": self.pixel_size_um, "z_step_um": self.z_step_um, "image_shape": self.frame_shape}
        self.channels: list[Channel] = []
        for n, blur in enumerate(_for_each_channel(blurs, count, "PSF")):
            load = partial(blur.load, dims=self.dims, optics=optics[n], channel=n, channel_names=names, **image)
            recipe = Recipe.of(settings, self.dims, self.z_ratio, settings.earlier[n] if settings.earlier else None)
            if self.scan and self.stage_step_um and self.z_step_um:
                psf = psf_of_scan(load, self.stage_step_um, self.z_step_um, self.scan.shear_yx)
                recipe = recipe.for_stage_scan(self.scan.shear_yx)
            else:
                psf = load()
            of_plane = partial(load, dims=2, image_shape=self.frame_shape[-2:])
            self.channels.append(Channel(n, names[n], psf, frames[n], recipe, backgrounds[n], gains[n], of_plane))
        self._check_psfs()

    @property
    def fitted_channels(self) -> list[Channel]:
        return [channel for channel in self.channels if channel.is_fitted]

    def with_strength(self, strength: float) -> Self:
        layout = copy(self)
        layout.settings = replace(self.settings, strength=strength)
        layout.channels = [replace(one, recipe=replace(one.recipe, strength=strength)) for one in self.channels]
        return layout

    def frame(self, index: Index, model: ChannelModel | None = None) -> Frame:
        """Without the pattern of its dark frame. With a `model` it has that one's penalty, and lacks its stripes."""

        def read(region: Region) -> np.ndarray:
            # A banner lies below the frame, so an open slice must end above it.
            bounded = tuple(slice(*part.indices(side)) for part, side in zip(region, self.frame_shape, strict=True))
            return self._stack.read_block(index, bounded, self.depth_axis)

        channel = self.channels[self._stack.channel_of(index)]
        recipe = channel.recipe if model is None or model.square_root else channel.recipe.with_linear_penalty()
        read_truth = partial(self._read_truth, self._truth, index) if self._truth else None
        frame = Frame(read, self.frame_shape, recipe, self._stack.saturation, read_truth, Alignment(scan=self.scan))
        frame = frame.without(channel.background) if isinstance(channel.background, DarkFrame) else frame
        return frame.without(model.camera.stripes) if model else frame

    def heading(self, channel: Channel) -> str:
        """What starts a line about this channel."""
        if len(self.channels) == 1:
            return ""
        number = self.number_in_file(channel)
        return f"channel {number} ({channel.name}): " if channel.name else f"channel {number}: "

    def number_in_file(self, channel: Channel) -> int:
        return channel.number + self._excerpt.first_channel

    def in_micrometres(self, lengths: Sequence[float | None]) -> list[float | None]:
        """From pixels along the last axes of a frame. None stands where the voxel's size is not known."""
        voxel = (self.z_step_um, *(self.pixel_size_um or (None, None)))[-len(lengths) :]
        return [length * step if length and step else None for length, step in zip(lengths, voxel, strict=True)]

    def index_in_file(self, index: Index) -> Index:
        return {axis: at + self._excerpt.origin.get(axis, 0) for axis, at in index.items()}

    def psf_notes(self, psfs: Sequence[Psf]) -> list[Notice]:
        """From each channel's PSF. A note names its channel, unless all channels have it."""
        notes = (
            note if all(note.text in other.notes for other in psfs) else note.about(self.heading(channel))
            for channel, psf in zip(self.channels, psfs, strict=True)
            for note in psf.notices
        )
        return list(dict.fromkeys(notes))

    def all_warnings(
        self, models: Sequence[ChannelModel], of_frames: Iterable[tuple[Index, Sequence[Notice]]]
    ) -> list[Notice]:
        """Without the PSFs' notes."""
        found = list(self.warnings)
        for channel, model in zip(self.channels, models, strict=True):
            found += [warning.about(self.heading(channel)) for warning in model.warnings]
        return found + self.frame_warnings(of_frames)

    def frame_warnings(self, of_frames: Iterable[tuple[Index, Sequence[Notice]]]) -> list[Notice]:
        """Each kind is told once, as it first came."""
        found = []
        kinds: dict[str, list[tuple[Index, Notice]]] = {}
        for index, warnings in of_frames:
            for warning in warnings:
                kinds.setdefault(warning.code, []).append((index, warning))
        for (index, warning), *others in kinds.values():
            place = " ".join(f"{axis}={at}" for axis, at in self.index_in_file(index).items())
            where = f"{'volume' if self.depth_axis else 'plane'} {place}" + f" and {len(others)} more" * bool(others)
            found.append(warning.about(f"{where}: ") if sum(len(c.frames) for c in self.channels) > 1 else warning)
        return found

    def _warn(self, code: str, text: str) -> None:
        self.warnings.append(Notice(code, text))

    def _dark_frame(self, channel: int, name: Any, planes_of: Mapping[str, Sequence[np.ndarray]]) -> DarkFrame | None:
        if not is_dark_frame(name):
            return None
        planes = planes_of[name]
        return DarkFrame.of(planes[channel % len(planes)][: self.frame_shape[-2]])

    def _read_truth(self, truth: Stack, index: Index, region: Region) -> np.ndarray:
        # Axes go by their order, since a truth is often saved without their names.
        ours, theirs = ([axis for axis, size in one.sizes.items() if size > 1] for one in (self._stack, truth))
        if len(theirs) < len(ours):
            ours = [self.depth_axis] if theirs and self.depth_axis else []
        matching = dict(zip(ours, theirs, strict=True))
        own = dict.fromkeys(truth.sizes, 0) | {matching[axis]: at for axis, at in index.items() if axis in matching}
        pixels = truth.read_block(own, region, matching.get(self.depth_axis or ""))
        # NaN keeps a crop's margin out of the metrics.
        for axis, (part, kept, side) in enumerate(zip(region, self.kept, self.frame_shape, strict=True)):
            at = np.arange(side)[part].reshape(-1, *[1] * (self.dims - 1 - axis))
            if (is_outside := (at < kept.start) | (at >= kept.stop)).any():
                pixels = np.where(is_outside, np.nan, pixels)
        return pixels

    def _find_skew(self) -> Skew | None:
        """A typed one must suit the other settings. The file's gives way to them."""
        settings, sizes = self.settings, self._stack.sizes
        skew = self._stack.skew if settings.skew is None else parse_skew(settings.skew)
        if skew is None:
            if settings.rotate:
                raise InputError("--rotate is for a stage scan, and no skew is known for it; give --skew too")
            return None
        unnamed = [axis for axis, size in sizes.items() if axis[0] in _UNNAMED_AXES and size > 1]
        obstacles = {
            "a stack of one plane": sizes.get("Z", 1) == 1 and not unnamed,
            "--dims 2": settings.dims == 2,
            "--boundary periodic": settings.boundary == "periodic",
            "--direction hough": settings.direction == "hough",
            "the paper's stencil": not settings.centred,
            "--chromatic-shift": settings.chromatic_shift is not None,
            "--reference": self._truth is not None,
        }
        if not (obstacle := next((name for name, is_there in obstacles.items() if is_there), None)):
            return skew
        if settings.skew or settings.rotate:
            raise InputError(f"a stage scan cannot be deskewed with {obstacle}; leave that out, or --skew and --rotate")
        self._warn(
            "still-skewed",
            f"it is a stage scan at {skew.degrees:g}°, which cannot be deskewed with {obstacle}, so the result is as "
            "skewed as the input; leave that out, or give --skew none",
        )
        return None

    def _find_scan(self) -> StageScan | None:
        if self.skew is None or self.depth_axis is None:
            return None
        if not (self.pixel_size_um and self.z_step_um):
            unknown = {"--pixel-size": self.pixel_size_um, "--z-step": self.z_step_um}
            flags = " and ".join(flag for flag, value in unknown.items() if not value)
            raise InputError(f"a stage scan needs the size of its pixels and the stage's step; give {flags}")
        if self.settings.rotate and not math.isclose(*self.pixel_size_um, rel_tol=_SQUARE_PIXELS):
            raise InputError("--rotate makes cubes, and its pixels are not square; give --pixel-size if they are")
        axis = "zyx".index(self.skew.axis)
        shear = self.z_step_um * self.skew.further / self.pixel_size_um[axis - 1]
        depth = self._excerpt.file_sizes.get(self.depth_axis, self._stack.sizes[self.depth_axis])
        # The file's plane that lies furthest back begins at 0, so that a crop has the grid of the whole.
        return StageScan(
            axis, shear, shear * (self._excerpt.origin.get(self.depth_axis, 0) - (depth - 1) * (shear < 0))
        )

    def _find_depth_axis(self, blurs: Sequence[GivenPsf]) -> str | None:
        settings, sizes = self.settings, self._stack.sizes
        unnamed = [axis for axis, size in sizes.items() if axis[0] in _UNNAMED_AXES and size > 1]
        depth = sizes.get("Z", 1)
        if settings.dims == 3 or self.skew:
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


def check_dark_frame(name: str, planes: Sequence[np.ndarray], channels: int, plane_shape: tuple[int, int]) -> None:
    if len(planes) not in (1, channels):
        raise InputError(
            f"it has {channels} channel{'s' * (channels > 1)}, and the dark frame {name} has {len(planes)}; "
            "give a dark frame with one channel, or with as many"
        )
    if planes[0].shape != plane_shape:
        ours, its = ("×".join(map(str, shape[::-1])) for shape in (plane_shape, planes[0].shape))
        raise InputError(
            f"it has {ours} pixels, and the dark frame {name} has {its}; "
            "take the dark frame with the same region and binning of the camera"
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
