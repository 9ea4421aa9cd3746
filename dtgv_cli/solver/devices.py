"""The devices that `--device` names. All but cpu run the steps in PyTorch, which is imported only for them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType

from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.solver.backends import ArrayBackend, Backend, CompiledBackend

# PyTorch's allocator and the plans of its FFTs take the rest of a GPU's free memory.
_USABLE_SHARE = 0.8
# These words are in the errors of PyTorch's allocators and of the libraries below it.
_SIGNS_OF_FULL_MEMORY = "out of memory", "alloc_failed", "can't allocate memory"


class OutOfDeviceMemory(InputError):
    """Smaller blocks may still fit."""


@dataclass(frozen=True)
class TorchBackend(ArrayBackend):
    @contextmanager
    def naming_memory_errors(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if not any(sign in str(error).lower() for sign in _SIGNS_OF_FULL_MEMORY):
                raise
            raise OutOfDeviceMemory(
                f"{self.name} ran out of memory; stop what else runs there, lower --jobs, or give --device cpu"
            ) from None


def backend_for(device: str, threads: int = 1, slot: int = 0) -> Backend:
    """Workers on one machine have different `slot`s, and so take turns through its GPUs."""
    if device == "cpu":
        return CompiledBackend(threads)
    name, torch = resolve_device(device, slot), _torch(device)
    import array_api_compat.torch

    if name == "torch-cpu":
        torch.set_num_threads(threads)
    place = torch.device(name.removeprefix("torch-"))
    return TorchBackend(threads, name, array_api_compat.torch, place, "cpu", has_float64=name != "mps")


def resolve_device(device: str, slot: int = 0) -> str:
    """cpu, torch-cpu, mps or cuda:N. A device that is missing raises a SettingError."""
    if device == "cpu":
        return device
    torch = _torch(device)
    count, has_mps = torch.cuda.device_count(), torch.backends.mps.is_available()
    if device == "torch-cpu":
        return device
    if device in ("gpu", "cuda") and count:
        return f"cuda:{_own_gpu(slot, count)}"
    if device in ("gpu", "mps") and has_mps:
        return "mps"
    if device.startswith("cuda:") and count:
        if (number := int(device.removeprefix("cuda:"))) < count:
            return f"cuda:{number}"
        remedy = f"this process sees {count} GPU{'s' * (count > 1)}, from cuda:0 on; give one of them, or cuda"
    elif device == "mps":
        remedy = "it needs a Mac with Apple silicon, and a PyTorch for it; give --device cpu"
    elif torch.version.cuda is None and torch.version.hip is None:
        remedy = (
            f"PyTorch {torch.__version__} is built without CUDA; install a build for your GPU as pytorch.org says, "
            "or give --device cpu"
        )
    else:
        remedy = "PyTorch finds no GPU; install its driver, check CUDA_VISIBLE_DEVICES and that the job asked for a GPU"
    raise SettingError(f"device: {device} is not available: {remedy}")


def check_device(device: str, precision: str) -> None:
    if resolve_device(device) == "mps" and precision == "float64":
        raise SettingError("device: mps has no float64; give --precision float32, or --device cpu")


def is_gpu(device: str) -> bool:
    return device not in ("cpu", "torch-cpu")


def gpu_count(device: str) -> int:
    """How many GPUs the workers on this machine can share out."""
    return max(_torch(device).cuda.device_count(), 1) if device in ("gpu", "cuda") else 1


def gpu_bytes(name: str) -> int:
    """What a solve may use of a GPU that `resolve_device` has named."""
    torch = _torch(name)
    if name == "mps":
        free = torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    else:
        # What PyTorch has kept from an earlier solve is free for the next.
        free = torch.cuda.mem_get_info(name)[0] + torch.cuda.memory_reserved(name) - torch.cuda.memory_allocated(name)
    return int(_USABLE_SHARE * free)


def _own_gpu(slot: int, count: int) -> int:
    """Dask-CUDA gives each worker the same GPUs in another order, so they are counted in an order that all share."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")[:count]
    return visible.index(sorted(visible)[slot % count]) if len(visible) == count else slot % count


def _torch(device: str) -> ModuleType:
    # PyTorch's threads otherwise spin while they wait for each other, which on a busy node is many times slower.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    try:
        import array_api_compat  # noqa: F401
        import torch
    except ImportError:
        raise SettingError(f"device: {device} needs PyTorch; in dtgv's clone, run: pip install '.[gpu]'") from None
    return torch
