"""How much memory a frame needs, on the host and on a GPU, and the fewest blocks with which it fits."""

import math
from dataclasses import dataclass

import numpy as np

from dtgv_cli.common.quantities import format_size
from dtgv_cli.errors import InputError
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.build import open_grid
from dtgv_cli.model.out_of_field import coarse_bins, wide_grid
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.restoration.blocks import Block, cut_into_blocks, overlaps
from dtgv_cli.solver.devices import is_gpu

START_UP_BYTES = 300_000_000
"""The interpreter, the libraries, the compilation of the kernels and the search for the settings."""

# The compiled solver keeps so many real numbers for each point of its grid.
_CENTRED_REALS = 28
_BACKWARD_REALS = 34
_SQUARE_ROOT_REALS = 33
_VOLUME_REALS = 15
# The steps in array code need so many at their peak, with room for a library's FFTs, for a plane and for a volume.
_ARRAY_REALS = {2: 75, 3: 100}
# So many of those pass through the host on their way to a GPU.
_UPLOADED_REALS = 8
# PyTorch's libraries take so many bytes of the host's memory, for the CPU and with a GPU's runtime.
_TORCH_BYTES = 350_000_000
_GPU_RUNTIME_BYTES = 1_500_000_000
# Each voxel of a block takes so many bytes for the input, the data, the mask, the direction field and the result.
_VOXEL_BYTES = 36
# A plane is held whole, with so many bytes a pixel for the input, the result and the mask. Its data come on top.
_PLANE_BYTES = 9
# A block is worth its overlap if it is so many times as wide, in a plane and in a volume.
_LEAST_WIDTH_IN_OVERLAPS = {2: 3, 3: 2}


@dataclass(frozen=True)
class MemoryPlan:
    """For the frames of one channel. All sizes are bytes beyond `START_UP_BYTES`."""

    shape: tuple[int, ...]
    blur: Blur
    recipe: Recipe
    device: str = "cpu"

    @property
    def untiled_bytes(self) -> int:
        return self._host_bytes(self.shape)

    @property
    def least_bytes(self) -> int:
        return self._host_bytes(self._smallest_block)

    def blocks(self, max_bytes: int | None, gpu_bytes: int | None = None) -> list[Block]:
        """The fewest that fit, and so one where the frame does."""
        shape, shared = self.shape, overlaps(self.shape, self.blur)
        if max_bytes is not None and max_bytes < self.least_bytes:
            raise InputError(
                f"{'×'.join(map(str, shape[::-1]))} pixels need {format_size(self.least_bytes + START_UP_BYTES)} "
                "even in blocks; raise --max-memory, or lower --jobs"
            )
        if gpu_bytes is not None and gpu_bytes < (least := self._solver_bytes(self._smallest_block)):
            raise InputError(
                f"it needs {format_size(least)} on the GPU even in blocks, and {format_size(gpu_bytes)} are free; "
                "stop what else runs there, lower --jobs, or give --device cpu"
            )
        counts = [max(math.ceil(shape[0] / self.blur.most_planes), 1), *[1] * (len(shape) - 1)]
        while True:
            axes = zip(shape, counts, shared, strict=True)
            block = tuple(side if count == 1 else math.ceil(side / count) + overlap for side, count, overlap in axes)
            fits_host = max_bytes is None or self._host_bytes(block) <= max_bytes
            if fits_host and (gpu_bytes is None or self._solver_bytes(block) <= gpu_bytes):
                return cut_into_blocks(shape, counts, self.blur, self.recipe.periodic)
            counts[int(np.argmax(np.divide(block, shared)))] += 1

    @property
    def _smallest_block(self) -> tuple[int, ...]:
        times = _LEAST_WIDTH_IN_OVERLAPS[len(self.shape)]
        return tuple(map(min, self.shape, (times * overlap for overlap in overlaps(self.shape, self.blur))))

    def _host_bytes(self, block: tuple[int, ...]) -> int:
        real = self.recipe.real.itemsize
        held = math.prod(self.shape[-2:]) * (_PLANE_BYTES + real) + math.prod(block) * _VOXEL_BYTES * (len(block) == 3)
        if is_gpu(self.device):
            return held + _GPU_RUNTIME_BYTES + self._solver_bytes(block, _UPLOADED_REALS)
        return held + _TORCH_BYTES * (self.device != "cpu") + self._solver_bytes(block)

    def _solver_bytes(self, block: tuple[int, ...], reals: int | None = None) -> int:
        """The coarse solve of the out-of-field light comes before the blocks, and may need more than a small one."""
        blur, bins = self.blur, coarse_bins(self.shape, self.blur)
        grids = [open_grid(block, blur, self.recipe, bins or (1, 1, 1)).shape]
        grids += [wide_grid(self.shape, blur, bins).shape] if bins else []
        most = max(math.prod(grid) * (reals or self._reals) + blur.stored_reals(grid) for grid in grids)
        return most * self.recipe.real.itemsize

    @property
    def _reals(self) -> int:
        recipe = self.recipe
        if self.device != "cpu":
            return _ARRAY_REALS[recipe.dims]
        if recipe.dims == 3:
            return _VOLUME_REALS
        return _SQUARE_ROOT_REALS if recipe.square_root else _CENTRED_REALS if recipe.centred else _BACKWARD_REALS
