"""What is chosen once for a channel, and then holds for each of its frames."""

from dataclasses import dataclass, field, replace

from dtgv_cli.camera.observation import Camera
from dtgv_cli.common.notices import Notice
from dtgv_cli.model.alignment import Alignment
from dtgv_cli.model.blur import Blur
from dtgv_cli.model.parameters import Candidate, Parameters, intensity_factor
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.result import Psf
from dtgv_cli.restoration.single_plane import SinglePlane
from dtgv_cli.restoration.stage_scan import ScannedConvolution
from dtgv_cli.restoration.summary import FrameSummary
from dtgv_cli.solver.blurs.convolution import Convolution
from dtgv_cli.solver.blurs.rings import Rings


@dataclass(frozen=True)
class ChannelModel:
    parameters: Parameters
    camera: Camera
    psf: Psf
    square_root: bool
    intensity: float | None = None
    """The intensity scale at which λ holds. None where λ was typed, and holds at every intensity."""
    candidates: tuple[Candidate, ...] = ()
    """Empty where the settings left nothing to choose."""
    warnings: tuple[Notice, ...] = ()
    lines: Alignment = field(default_factory=Alignment)
    """The offset of the rows, and the margins, that are corrected in each frame."""
    single_plane: SinglePlane | None = None
    """Where its volumes hold one exposure each. All the rest is then that of a plane."""

    @property
    def penalty(self) -> str:
        """As the flag and the report name it."""
        return "root" if self.square_root else "linear"

    def parameters_for(self, frame: FrameSummary) -> Parameters:
        gamma = frame.levels.background - frame.levels.offset
        factor = intensity_factor(frame.statistics.intensity_scale, self.intensity, self.square_root, gamma)
        return replace(self.parameters, lam=self.parameters.lam * factor)


def blur_of(psf: Psf, recipe: Recipe) -> Blur:
    """A scene that wraps around has no depth, so it gets the kernel of its middle plane."""
    if recipe.shear:
        return ScannedConvolution(psf.kernel, recipe.shear)
    return Rings(psf.transfer) if psf.transfer and not recipe.periodic else Convolution(psf.kernel)
