"""The S of model/shifts.py, in place and in bands that stay in the cache."""

import numpy as np

from dtgv_cli.arrays.smoothing import planes_of
from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.model.shifts import Shifts
from dtgv_cli.solver.compiled import fft
from dtgv_cli.solver.compiled.transform import Transform


class CompiledShifts:
    """For an Au of this `shape`. Without `shifts` it does nothing."""

    def __init__(self, shifts: Shifts | None, shape: tuple[int, ...], transform: Transform) -> None:
        self._transform, self._bands = transform, list[tuple[slice, slice]]()
        if shifts is None:
            return
        down, across = shifts.ramps(shape)
        self._down = None if down is None else down[..., None].astype(transform.complex)
        self._across = across.astype(transform.complex)
        # A single plane moves only along its rows, and its bands begin on even ones.
        self._bands = [(slice(0, 1), rows) for rows in transform.bands]
        if len(shape) == 3:
            planes = (slice(band.start, min(band.stop, len(shifts.down))) for band in transform.bands)
            self._bands = [(own, slice(None)) for own in planes if own.start < own.stop]

    def move(self, au: np.ndarray, back: bool = False) -> None:
        def along_rows(spectrum: np.ndarray, planes: slice) -> None:
            ramps = self._across[planes].conj() if back else self._across[planes]
            spectrum[:, ::2] *= ramps[:, :1]
            spectrum[:, 1::2] *= ramps[:, 1:]

        def along_columns(spectrum: np.ndarray, planes: slice) -> None:
            if self._down is not None:
                fft.along_columns(spectrum, spectrum)
                spectrum *= self._down[planes].conj() if back else self._down[planes]
                fft.along_columns(spectrum, spectrum, inverse=True)

        def of_band(band: tuple[slice, slice]) -> None:
            values = planes_of(au)[band]
            spectrum = np.empty((*values.shape[:2], values.shape[2] // 2 + 1), self._transform.complex)
            fft.along_rows(values, spectrum)
            for step in (along_rows, along_columns) if back else (along_columns, along_rows):
                step(spectrum, band[0])
            fft.back_along_rows(spectrum, values)

        if self._bands:
            map_threads(of_band, self._bands, self._transform.threads)
