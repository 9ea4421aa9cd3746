"""Back ends: what takes the steps of a solve. devices.py gives the one that `--device` names."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

from dtgv_cli.arrays.space import ArraySpace
from dtgv_cli.arrays.threads import map_threads
from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.constraints import Steps, has_consensus
from dtgv_cli.solver.steps import ArraySteps

Item = TypeVar("Item")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Backend(ABC):
    threads: int = 1
    """For the work that is done on the CPU."""
    name: str = "cpu"

    @abstractmethod
    def steps(self, problem: Problem) -> Steps: ...

    def map(self, function: Callable[[Item, "Backend"], Value], items: Sequence[Item]) -> list[Value]:
        """Work on several small problems. `function` is given the back end to use for each."""
        return [function(item, self) for item in items]

    def naming_memory_errors(self) -> AbstractContextManager[None]:
        """Within it, a device that runs out of memory raises an `OutOfDeviceMemory`."""
        return nullcontext()


@dataclass(frozen=True)
class ArrayBackend(Backend):
    """The steps in array code, in any library of the Python array API. The fields are those of `ArraySpace`."""

    xp: Any = ArraySpace.xp
    device: Any = "cpu"
    host: Any = "cpu"
    has_float64: bool = True

    def steps(self, problem: Problem) -> Steps:
        return ArraySteps(problem, ArraySpace(problem.data.b.dtype, self.xp, self.device, self.host, self.has_float64))


@dataclass(frozen=True)
class CompiledBackend(Backend):
    """The fused kernels for the CPU. NumPy takes the steps of a problem that they do not cover."""

    def steps(self, problem: Problem) -> Steps:
        if _can_compile() and (has_consensus(problem) or problem.blur.as_kernel() is not None):
            from dtgv_cli.solver.compiled.steps import CompiledSteps

            return CompiledSteps(problem, self.threads)
        return ArrayBackend().steps(problem)

    def map(self, function: Callable[[Item, Backend], Value], items: Sequence[Item]) -> list[Value]:
        """The threads share the items, or else the work within the only one."""
        own = self if len(items) == 1 else replace(self, threads=1)
        return map_threads(lambda item: function(item, own), items, self.threads)


@cache
def _can_compile() -> bool:
    import numba

    if numba.config.DISABLE_JIT:
        logging.getLogger("dtgv").info(
            "NUMBA_DISABLE_JIT is set, so the solver runs in NumPy, which is far slower and takes more memory; unset it"
        )
    return not numba.config.DISABLE_JIT
