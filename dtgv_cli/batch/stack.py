"""Restores a series plane by plane, with one model for each channel."""

from collections.abc import Callable, Iterator

import numpy as np

from dtgv_cli.batch.casting import cast_into
from dtgv_cli.batch.record import Record
from dtgv_cli.batch.sources import Channel, Source
from dtgv_cli.io.images.series import Index
from dtgv_cli.restoration.model import Choice
from dtgv_cli.restoration.plane import restore_plane
from dtgv_cli.restoration.result import Result
from dtgv_cli.restoration.search import choose_model

Progress = Callable[[float], None]
Spectator = Callable[[Channel, Index, np.ndarray, Result], None]


class Stack:
    """`steps` is the number of searches and solves to come, over which `progress` goes from 0 to 1."""

    def __init__(self, source: Source, threads: int, max_bytes: int, progress: Progress, steps: int) -> None:
        self._source, self._threads, self._max_bytes = source, threads, max_bytes
        self._progress, self._steps, self._steps_begun = progress, steps, 0

    def choose(self, channel: Channel) -> Choice:
        return choose_model(
            lambda position: self._source.read_scene(channel.indices[position]),
            len(channel.indices),
            channel.psf.kernel,
            self._source.recipe.settings,
            threads=self._threads,
            progress=self._next_step(),
        )

    def restore(self, scene: np.ndarray, channel: Channel, index: Index, choice: Choice) -> Result:
        return restore_plane(
            scene,
            channel.psf.kernel,
            self._source.recipe.settings,
            choice,
            threads=self._threads,
            max_bytes=self._max_bytes,
            reference=self._source.read_truth(index),
            saturation=self._source.series.saturation,
            progress=self._next_step(),
        )

    def planes(self, record: Record, on_middle: Spectator | None) -> Iterator[np.ndarray]:
        """Every plane as it is to be written. `on_middle` is shown the middle plane of each channel."""
        for index in self._source.series.indices():
            yield self._plane(index, record, on_middle)

    def _plane(self, index: Index, record: Record, on_middle: Spectator | None) -> np.ndarray:
        source, series = self._source, self._source.series
        stored = series.read_plane(index)
        if series.is_alpha(index):
            return stored.astype(source.result_dtype, copy=False)
        channel, rows = source.channels[series.channel_of(index)], source.shape[0]
        result = self.restore(stored[:rows], channel, index, record.choices[channel.number])
        if on_middle and index == channel.middle:
            on_middle(channel, index, stored[:rows], result)
        # Starting from the stored plane keeps its banner.
        plane = stored.astype(source.result_dtype, copy=False)
        record.add_plane(index, channel, result, clipped=cast_into(plane[:rows], result.image))
        return plane

    def _next_step(self) -> Progress:
        done = self._steps_begun
        self._steps_begun += 1
        self._progress(done / self._steps)
        return lambda fraction: self._progress((done + fraction) / self._steps)
