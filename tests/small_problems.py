"""A small Problem of each kind, with random data and fields, and the back ends to solve it on."""

import importlib.util
from dataclasses import dataclass, replace
from functools import partial

import array_api_strict
import numpy as np
import pytest

from dtgv_cli.camera.statistics import Statistics
from dtgv_cli.common.optics import Zernike
from dtgv_cli.model.grid import Grid
from dtgv_cli.model.problem import DataTerm, Problem, Schedule, Tikhonov
from dtgv_cli.model.regulariser import LocalNorm, Regulariser
from dtgv_cli.psf.diffraction import Instrument
from dtgv_cli.psf.transfer import Transfer
from dtgv_cli.solver.backends import ArrayBackend
from dtgv_cli.solver.blurs.convolution import Convolution
from dtgv_cli.solver.blurs.rings import Rings
from dtgv_cli.solver.devices import backend_for

MODELS = {
    "paper": (2, {"centred": False}),
    "linear plane": (2, {}),
    "root plane": (2, {"square_root": True}),
    "linear volume": (3, {"z_scale": 0.7}),
    "root volume": (3, {"z_scale": 0.7, "square_root": True}),
}
KINDS = [(model, direction) for model in MODELS for direction in ("none", "fixed", "local")]
# The finest frequencies of these pixels lie past the cutoff.
OPTICS = Transfer(Instrument("widefield", 1.2, 0.52, 0.47, 1.515, 1.333, 3.0, 1.0), (0.06, 0.07), 0.5, 8)
RINGS = Rings(OPTICS)
LOPSIDED_RINGS = Rings(
    replace(OPTICS, instrument=replace(OPTICS.instrument, coma=Zernike(0.1, 30), astigmatism=Zernike(0.05, 70)))
)
# An array that is left on the host cannot be combined with those of this second device.
STRICT = ArrayBackend(xp=array_api_strict, device=array_api_strict.Device("device1"), host=array_api_strict.Device())


def torch_devices():
    """The CPU, and a GPU where there is one. PyTorch is imported only by the tests that use it."""
    needs_torch = pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="PyTorch is not installed")
    return [pytest.param(device, marks=needs_torch) for device in ("torch-cpu", "gpu")]


def backend_named(name):
    if name == "gpu":
        torch = pytest.importorskip("torch")
        if not (torch.cuda.is_available() or torch.backends.mps.is_available()):
            pytest.skip("there is no GPU")
    return {"numpy": ArrayBackend(), "strict": STRICT}.get(name) or backend_for(name)


@dataclass(frozen=True)
class GivenField:
    norm: LocalNorm

    def local_norm(self, anisotropy):
        return self.norm

    def typical(self, anisotropy):
        return anisotropy, 1.0


def small_problem(model, direction, shape=None, real=np.float64, iterations=4, padding=1):
    """It has pixels that count less, not at all, and only as a lower bound. `shape` is that of the grid."""
    (dims, options), random = MODELS[model], np.random.default_rng(0)
    shape = shape or {2: (7, 8), 3: (4, 4, 4)}[dims]
    grid = Grid(inside := tuple(side - padding for side in shape), shape)
    psf, b = random.random((3, 2, 3)[-dims:]), random.poisson(4 + 4 * np.sin(np.indices(inside).sum(0) / 2)) / 8
    haze = random.uniform(0.01, 0.1, inside).astype(real) if dims == 3 else None
    data = DataTerm(b.astype(real), random.choice([1, 1, 0.5, 0, -1], inside).astype(real), 0.01, haze)
    tangents = random.normal(size=(dims, *inside))
    tangents /= np.linalg.norm(tangents, axis=0)
    field = GivenField(LocalNorm(tangents, random.uniform(0.1, 1, inside), random.uniform(0.5, 2, inside)))
    tangent, anisotropy = tuple(tangents.reshape(dims, -1)[:, 0].tolist()), 1.0 if direction == "none" else 0.3
    regulariser = Regulariser(0.2, 0.1, direction=direction, anisotropy=anisotropy, tangent=tangent, field=field)
    return Problem(
        data,
        Convolution(psf / psf.sum()),
        grid,
        5.0,
        replace(regulariser, **options),
        partial(grid.filled, data.b + real(0.1), outside=0.1),
        Schedule(0, iterations, (1.0, 0.3, 0.05, 0.35, 0.25), 1.6),
        Statistics(1.0, 2.0, 0.5, 0.4, 0.2, 0.05, 0.2, 2.0),
        Tikhonov(0.06, 1.2) if dims == 3 else Tikhonov(),
    )
