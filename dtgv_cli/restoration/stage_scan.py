"""The blur of a light-sheet's stage scan: its PSF in the specimen's true geometry, and how far it reaches in a scan."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtgv_cli.psf.kernel import crop_to_support
from dtgv_cli.psf.lean import lean_of, upright
from dtgv_cli.psf.result import Psf
from dtgv_cli.solver.blurs.convolution import Convolution

# A bead was scanned as its stack was if its lean differs from the scan's by less than this share.
_SAME_LEAN = 0.35
_NEGLIGIBLE_LIGHT_SHARE = 1e-5


@dataclass(frozen=True)
class ScannedConvolution(Convolution):
    """Blocks and padding are counted along the recorded planes, in which a straight PSF leans by the `shear`."""

    shear: tuple[float, float]

    @property
    def reach(self) -> tuple[int, ...]:
        planes, *across = super().reach
        pairs = zip(across, self.shear, strict=True)
        return planes, *(math.ceil(math.hypot(reach, planes * shear)) for reach, shear in pairs)

    @property
    def has_missing_cone(self) -> bool:  # type: ignore[override]
        """The sheet lights nothing that is far out of focus."""
        return False


def psf_of_scan(load: Callable[..., Psf], stage_step_um: float, z_step_um: float, shear: tuple[float, float]) -> Psf:
    """`load` takes the distance between the planes. A bead that was scanned as the stack was is set upright."""
    straight = load(z_step_um=z_step_um)
    if straight.spec is not None or lean_of(straight.kernel) @ shear >= 0:
        return straight
    # The file of such a bead records the stage's step too.
    scanned, lean = load(z_step_um=stage_step_um), -np.array(shear)
    if np.linalg.norm(lean_of(scanned.kernel) - lean) > _SAME_LEAN * np.linalg.norm(lean):
        return straight
    kernel = crop_to_support(np.maximum(upright(scanned.kernel, lean), 0), _NEGLIGIBLE_LIGHT_SHARE)
    note = "the PSF leans as the stack does, so it is taken for a stage scan too, and was deskewed"
    return replace(scanned, kernel=kernel / kernel.sum(), z_step_um=z_step_um, notes=(*scanned.notes, note))
