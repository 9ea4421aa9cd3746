"""When to stop iterating."""

from dataclasses import dataclass

# In a healthy solve the residual is up to this many times the change.
_RESIDUAL_SLACK = 5


@dataclass(frozen=True)
class Step:
    """What one iteration did, as norms over the image without its padding."""

    change: float
    """‖u − previous u‖"""
    size: float
    """‖previous u‖"""
    residual: float
    """‖Hx − z‖"""


@dataclass(frozen=True)
class Stop:
    """Without `contrast`, the paper's rule: the change of u, relative to u, is below `tol`.

    That change also gets small when a solve merely stalls, and next to a large constant level. So with `contrast`,
    the norm of the image about its mean, both the change and the residual must be small against that.
    """

    tol: float
    max_iter: int
    contrast: float | None = None

    def is_stalled(self, step: Step) -> bool:
        """Whether u has all but stopped while the constraints are still far from met, a sign of too low a ρ."""
        return self.contrast is not None and step.residual > 2 * _RESIDUAL_SLACK * step.change

    def error(self, step: Step) -> float:
        if self.contrast is None:
            return step.change / max(step.size, 1e-300)
        return max(step.change, step.residual / _RESIDUAL_SLACK) / self.contrast
