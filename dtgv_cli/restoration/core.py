"""The steps that restore a stack. The command and `restore()` both come through here.

They share nothing but their arguments, so that any process may take any of them:

    examine         once for each channel, only to tell the user early
    fit_aberration  once for the stack
    choose          once for each channel
    summarise       once for each volume, and for each plane of several blocks
    restore_block   for each block
    join            once for each frame

For the standard error, `error_of_block` takes the place of `restore_block`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from dtgv_cli.camera.pattern import DarkFrame
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.aligning import alignment_of
from dtgv_cli.restoration.blocks import Block, halved
from dtgv_cli.restoration.channel_model import ChannelModel, blur_of
from dtgv_cli.restoration.choosing import Chooser
from dtgv_cli.restoration.examination import MAX_WHOLE_VOXELS, Examination, SampledFrame
from dtgv_cli.restoration.frame import Frame, Part, Progress
from dtgv_cli.restoration.joining import Joined, JoinedErrorOfPlane
from dtgv_cli.restoration.layout import Channel, Index, Layout
from dtgv_cli.restoration.memory_plan import MemoryPlan
from dtgv_cli.restoration.single_plane import find_single_plane
from dtgv_cli.restoration.summary import FrameSummary
from dtgv_cli.restoration.uncertainty import ErrorPart, JoinedError, error_of_block
from dtgv_cli.selection.aberration import FittedOptics
from dtgv_cli.selection.optics_fit import fit_aberration
from dtgv_cli.solver.backends import Backend, CompiledBackend
from dtgv_cli.solver.devices import OutOfDeviceMemory

AnyPart = TypeVar("AnyPart", Part, ErrorPart)

# Work is counted in the pixels of a plane that takes as long. This is that of a search, in a plane and in a volume.
_SEARCH_WORK = {2: 8e5, 3: 7e6}
_VOXEL_WORK = 2.0
_MOST_FITTED_CHANNELS = 3
_ONE_THREAD = CompiledBackend()


@dataclass(frozen=True)
class Room:
    """What a solve may use. Where a frame needs more, it is cut into blocks. None stands for no bound."""

    host_bytes: int | None = None
    device: str = "cpu"
    gpu_bytes: int | None = None


class Restoration:
    def __init__(self, layout: Layout, room: Room | None = None) -> None:
        self.layout, self.room = layout, room or Room()
        self._chooser: tuple[int, Chooser] | None = None

    def examine(self, channel: Channel, backend: Backend = _ONE_THREAD) -> Examination:
        is_large = self.layout.dims == 3 and math.prod(self.layout.frame_shape) > MAX_WHOLE_VOXELS
        chooser = self._new_chooser(channel, SampledFrame.of) if is_large else self._chooser_of(channel)
        with backend.naming_memory_errors():
            return chooser.examine(backend)

    def fit_aberration(self, backend: Backend = _ONE_THREAD, progress: Progress | None = None) -> FittedOptics | None:
        """One for all channels and time points, since they are of one specimen. None where nothing could be fitted."""
        channels = self.layout.fitted_channels[:_MOST_FITTED_CHANNELS]
        with backend.naming_memory_errors():
            evidence = [found for channel in channels if (found := self._chooser_of(channel).evidence(backend))]
            return fit_aberration(evidence, channels[0].recipe, backend, progress) if evidence else None

    def choose(
        self,
        channel: Channel,
        backend: Backend = _ONE_THREAD,
        progress: Progress | None = None,
        aberration: FittedOptics | None = None,
    ) -> ChannelModel:
        chooser = self._chooser_of(channel)
        with backend.naming_memory_errors():
            model = chooser.choose(aberration if channel.is_fitted else None, backend, progress)
        chooser.forget_pixels()
        return model

    def psf_of(self, channel: Channel, backend: Backend = _ONE_THREAD) -> Psf:
        """The channel's PSF, with its width found in the image if it is to be estimated."""
        return self._chooser_of(channel).estimated_psf(backend)

    def choice_work(self, channel: Channel) -> float:
        """The cost of `choose`, in the unit of `frame_work`."""
        return _SEARCH_WORK[self.layout.dims] * (channel.recipe.needs_search + channel.is_fitted)

    @property
    def frame_work(self) -> float:
        return math.prod(self.layout.frame_shape) * (_VOXEL_WORK if self.layout.depth_axis else 1.0)

    def memory_plan(self, channel: Channel, psf: Psf | None = None) -> MemoryPlan:
        """The PSF of a volume's single plane has two axes, and gets the plan of a plane."""
        psf = psf or channel.psf
        recipe = channel.recipe if psf.kernel.ndim == self.layout.dims else channel.recipe.for_one_plane()
        return MemoryPlan(self.layout.frame_shape[-recipe.dims :], blur_of(psf, recipe), recipe, self.room.device)

    def blocks(self, channel: Channel, psf: Psf | None = None) -> list[Block]:
        """They are the same for each frame. `psf` is the one that was chosen, in place of the one that was given."""
        return self.memory_plan(channel, psf).blocks(self.room.host_bytes, self.room.gpu_bytes)

    def summarise(
        self, channel: Channel, frame: Index, model: ChannelModel, backend: Backend = _ONE_THREAD
    ) -> FrameSummary:
        with backend.naming_memory_errors():
            known = self._known_summary(channel, frame, model)
            return known or self._aligned(channel, frame, model).summary(model.camera, model.psf, backend)

    def restore_block(
        self,
        channel: Channel,
        frame: Index,
        block: Block,
        model: ChannelModel,
        summary: FrameSummary | None,
        backend: Backend = _ONE_THREAD,
        progress: Progress | None = None,
    ) -> list[Part]:
        """One part, unless the device ran out of memory. A block that is the whole frame needs no `summary`."""
        return self._parts(Frame.restore, channel, frame, block, model, summary, backend, progress)

    def error_of_block(
        self,
        channel: Channel,
        frame: Index,
        block: Block,
        model: ChannelModel,
        summary: FrameSummary | None,
        backend: Backend = _ONE_THREAD,
        progress: Progress | None = None,
    ) -> list[ErrorPart]:
        return self._parts(error_of_block, channel, frame, block, model, summary, backend, progress)

    def join(self, frame: Index, model: ChannelModel, parts: Sequence[Part]) -> Joined:
        recorded = self.layout.frame(frame).only(model.single_plane).with_alignment(parts[0].summary.alignment)
        return Joined(recorded, model, parts, self.layout.kept, self.layout.origin)

    def join_error(self, model: ChannelModel, parts: Sequence[ErrorPart]) -> JoinedError:
        shape, plane = self.layout.frame_shape, model.single_plane
        return JoinedErrorOfPlane(shape[1:], parts, plane) if plane else JoinedError(shape, parts)

    def restore_frame(
        self,
        channel: Channel,
        frame: Index,
        model: ChannelModel,
        backend: Backend = _ONE_THREAD,
        progress: Progress | None = None,
    ) -> Joined:
        """The last three steps, one after the other."""
        parts = self._of_all_blocks(self.restore_block, channel, frame, model, backend, progress)
        return self.join(frame, model, parts)

    def error_of_frame(
        self,
        channel: Channel,
        frame: Index,
        model: ChannelModel,
        backend: Backend = _ONE_THREAD,
        progress: Progress | None = None,
    ) -> JoinedError:
        parts = self._of_all_blocks(self.error_of_block, channel, frame, model, backend, progress)
        return self.join_error(model, parts)

    def _of_all_blocks(
        self,
        step: Callable[..., list[AnyPart]],
        channel: Channel,
        frame: Index,
        model: ChannelModel,
        backend: Backend,
        progress: Progress | None,
    ) -> list[AnyPart]:
        blocks = self.blocks(channel, model.psf)
        summary = self.summarise(channel, frame, model, backend) if len(blocks) > 1 else None
        parts = []
        for done, block in enumerate(blocks):
            own = progress and partial(_advance, progress, done, len(blocks))
            parts += step(channel, frame, block, model, summary, backend, own)
        return parts

    def _parts(
        self,
        work: Callable[..., AnyPart],
        channel: Channel,
        frame: Index,
        block: Block,
        model: ChannelModel,
        summary: FrameSummary | None,
        backend: Backend,
        progress: Progress | None,
    ) -> list[AnyPart]:
        """A block for which the device runs out of memory is halved, as often as it takes."""
        summary = summary or self._known_summary(channel, frame, model)
        if summary is None and (self.layout.dims == 3 or not block.whole):
            summary = self.summarise(channel, frame, model, backend)
        try:
            with backend.naming_memory_errors():
                return [work(self._aligned(channel, frame, model, summary), block, model, summary, backend, progress)]
        except OutOfDeviceMemory:
            if not (halves := halved(block, blur_of(model.psf, channel.recipe), channel.recipe.periodic)):
                raise
        # The halves begin only here, since the error's traceback holds on to the arrays of the failed solve.
        of_half = partial(self._parts, work, channel, frame)
        return [part for half in halves for part in of_half(half, model, summary, backend, progress)]

    def _aligned(
        self, channel: Channel, index: Index, model: ChannelModel, summary: FrameSummary | None = None
    ) -> Frame:
        frame = self.layout.frame(index, model).only(model.single_plane)
        return frame.with_alignment(summary.alignment if summary else alignment_of(frame, model.lines, channel.psf))

    def _chooser_of(self, channel: Channel) -> Chooser:
        """The last one is kept, since the fit, the search and the solve of a frame share its summary."""
        if self._chooser is None or self._chooser[0] != channel.number:
            self._chooser = channel.number, self._new_chooser(channel)
        return self._chooser[1]

    def _new_chooser(self, channel: Channel, view: Callable[[Frame], Frame] = lambda frame: frame) -> Chooser:
        layout, psf, plane = self.layout, channel.psf, None
        if channel.recipe.aligns_planes and not layout.scan:
            plane = find_single_plane((layout.frame(index).read for index in channel.frames), layout.frame_shape)
        if plane:
            psf, view = channel.load_plane_psf(), partial(Frame.only, plane=plane)
        frames = [partial(lambda index: view(layout.frame(index)), index) for index in channel.frames]
        background = channel.background.level if isinstance(channel.background, DarkFrame) else channel.background
        return Chooser(frames, psf, background, channel.gain, plane, layout.origin[0])

    def _known_summary(self, channel: Channel, frame: Index, model: ChannelModel) -> FrameSummary | None:
        if self._chooser is None or self._chooser[0] != channel.number:
            return None
        return self._chooser[1].known_summary(channel.frames.index(frame), model.psf)


def _advance(progress: Progress, done: int, count: int, fraction: float) -> None:
    progress((done + fraction) / count)
