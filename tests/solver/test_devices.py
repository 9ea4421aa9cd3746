"""`--device`, through the real command. What needs a GPU is tried on a stand-in for PyTorch's view of one."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, report, save, stripes, tree
from scenes import distance, exposure
from small_problems import backend_named, torch_devices

from dtgv_cli import restore
from dtgv_cli.batch.executors import slots_on_hosts
from dtgv_cli.errors import InputError
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.restoration.memory_plan import MemoryPlan
from dtgv_cli.solver import devices
from dtgv_cli.solver.blurs.convolution import Convolution
from dtgv_cli.solver.steps import ArraySteps

SAMPLE = Path(__file__).parents[2] / "sample_data/stack.tif"
WIDEFIELD = "widefield:na=1.2,wavelength=520nm,immersion=water"


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def without_kernels(monkeypatch):
    """Calling it makes every later use of the compiled steps fail."""
    return lambda: monkeypatch.delattr("dtgv_cli.solver.compiled.steps.CompiledSteps")


@pytest.mark.parametrize("device", torch_devices())
@pytest.mark.parametrize(
    "options",
    [pytest.param((), marks=pytest.mark.slow), ("--config", "paper", "--max-iter", 40, "--precision", "float32")],
)
def test_an_untuned_plane_is_searched_and_solved_on_the_device(dtgv, device, options, without_kernels):
    name, command = (
        backend_named(device).name,
        ("restore", save("in.tif", exposure(side=32)[0]), "--psf", "gauss:2", "--threads", 1),
    )
    dtgv(*command, *options, "-o", "cpu.tif")
    without_kernels()
    dtgv(*command, *options, "--device", device)
    assert distance(tifffile.imread("in.dtgv.tif"), tifffile.imread("cpu.tif")) < 0.003
    assert (report("cpu.json")["device"], report("in.dtgv.json")["device"]) == ("cpu", name)
    assert "skipped" in dtgv(*command, *options).stderr


@pytest.mark.slow
@pytest.mark.parametrize("device", torch_devices())
def test_a_widefield_stack_is_fitted_and_solved_on_the_device(device, without_kernels):
    backend_named(device)
    stack, voxel = tifffile.imread(SAMPLE)[:12, :32, :32], {"pixel_size": "100nm", "z_step": "250nm"}
    expected = restore(stack, WIDEFIELD, **voxel)
    without_kernels()
    assert distance(restore(stack, WIDEFIELD, device=device, **voxel).image, expected.image) < 0.01


def test_the_cpu_never_imports_pytorch(start_dtgv):
    run = start_dtgv("restore", save("in.tif"), *QUICK, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imports = run.communicate()[1]
    assert (run.returncode, "numba" in imports, "torch" in imports) == (0, True, False)


def test_numpy_takes_the_steps_where_numba_may_not_compile(dtgv, start_dtgv):
    dtgv("restore", save("in.tif"), *QUICK, "-o", "compiled.tif")
    run = start_dtgv("restore", "in.tif", *QUICK, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert "NUMBA_DISABLE_JIT" in run.communicate()[1]
    assert distance(tifffile.imread("in.dtgv.tif"), tifffile.imread("compiled.tif")) < 1e-4


def test_without_pytorch_the_error_says_what_to_install(dtgv, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert "pip install '.[gpu]'" in dtgv("restore", save("in.tif"), *QUICK, "--device", "gpu", status=2).stderr
    assert tree() == ["in.tif"]
    with pytest.raises(ValueError, match="PyTorch"):
        restore(stripes(), "gauss:1", device="torch-cpu")


@pytest.mark.parametrize(
    ("gpus", "device", "advice"), [(0, "gpu", "install"), (0, "mps", "Mac"), (2, "cuda:2", "2 GPUs")]
)
def test_a_missing_device_is_an_error(dtgv, torch, monkeypatch, gpus, device, advice):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert advice in dtgv("restore", save("in.tif"), *QUICK, "--device", device, status=2).stderr


def test_workers_take_turns_through_the_gpus(torch, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert [devices.resolve_device("gpu", slot) for slot in range(4)] == ["cuda:0", "cuda:1", "cuda:2", "cuda:0"]
    assert devices.resolve_device("cuda:1", 2) == "cuda:1"
    taken = []
    for slot, visible in enumerate(("4,5,6", "5,6,4", "6,4,5")):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        taken.append(visible.split(",")[int(devices.resolve_device("cuda", slot)[-1])])
    assert sorted(taken) == ["4", "5", "6"]


def test_the_workers_of_a_host_keep_different_slots():
    slots = slots_on_hosts(["tcp://a:3", "tcp://b:1", "tcp://a:2"], {})
    assert slots == {"tcp://a:2": 0, "tcp://a:3": 1, "tcp://b:1": 0}
    assert slots_on_hosts(["tcp://a:3", "tcp://a:9"], slots) == {"tcp://a:3": 1, "tcp://a:9": 0}


def test_blocks_are_planned_from_the_memory_of_the_gpu():
    plan = MemoryPlan((64, 2048, 2048), Convolution(np.ones((9, 9, 9))), Recipe.of(dims=3), "cuda")
    counts = [len(plan.blocks(10**11, gigabytes * 10**9)) for gigabytes in (400, 60, 8)]
    assert 1 == counts[0] < counts[1] < counts[2]
    assert plan.untiled_bytes < MemoryPlan(plan.shape, plan.blur, plan.recipe).untiled_bytes
    with pytest.raises(InputError, match="on the GPU"):
        plan.blocks(10**11, 10**6)


@pytest.mark.parametrize(("shape", "most"), [((20, 1000), 15_000), ((6, 24, 200), 40_000)])
def test_running_out_of_memory_gives_smaller_blocks_and_no_crash(dtgv, torch, monkeypatch, shape, most):
    step, limit = ArraySteps.step, [most]

    def within_memory(steps, *penalties):
        if np.prod(steps._problem.grid.shape) > limit[0]:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return step(steps, *penalties)

    monkeypatch.setattr(ArraySteps, "step", within_memory)
    given = "--psf", "gauss:1,1,1", "--dims", len(shape), "--lambda", 20, "--direction", "none", "--penalty", "root"
    command = "restore", save("in.tif", stripes(shape)), *given, "--tol", 0.003, "--threads", 1
    dtgv(*command, "-o", "whole.tif")
    dtgv(*command, "--device", "torch-cpu", "-o", "cut.tif")
    assert report("cut.json")["planes"][0]["tiles"] > 2
    assert distance(tifffile.imread("cut.tif"), tifffile.imread("whole.tif")) < 0.01
    limit[0] = 10
    assert "--device cpu" in dtgv(*command, "--device", "torch-cpu", "-o", "none.tif", status=1).stderr
