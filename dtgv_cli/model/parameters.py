"""The free parameters of the model: λ, the kind of direction and the anisotropy."""

from dataclasses import dataclass, field

# The best λ falls with the anisotropy by this power, in planes and in volumes.
LAM_POWER = {2: 1.15, 3: 0.7}
# Under the linear penalty, λ grows with a frame's intensity by this power.
_INTENSITY_POWER = 0.75
_MOST_INTENSITY_RATIO = 1e4
# Under the square-root penalty, frames within this factor of the usual intensity share one λ. Each is then sharpened
# alike, so that what is measured in them compares.
_COMPARABLE_RATIO = 4.5
# Further out λ catches up with the intensity by this power, or dim frames would be mostly noise.
_FAR_POWER = 1.5
# This is the level of a typical detail, in the intensity scale.
_DETAIL_LEVEL = 2.0


@dataclass(frozen=True)
class Parameters:
    """They are chosen once for a channel, and then hold for each of its frames."""

    lam: float
    direction: str = "none"
    """none, local, global, hough, or fixed where the user gave the angle."""
    anisotropy: float = 1.0
    dims: int = field(default=2, compare=False, repr=False)

    @property
    def isotropic_lam(self) -> float:
        """The λ at which the penalty with no direction smooths about as much."""
        return self.lam / self.anisotropy ** LAM_POWER[self.dims]

    @property
    def isotropic(self) -> "Parameters":
        return Parameters(self.isotropic_lam, dims=self.dims)

    @classmethod
    def as_smooth_as(cls, isotropic_lam: float, direction: str, anisotropy: float, dims: int = 2) -> "Parameters":
        return cls(isotropic_lam * anisotropy ** LAM_POWER[dims], direction, anisotropy, dims)


@dataclass(frozen=True)
class Candidate:
    """Parameters that the search has tried."""

    model: Parameters
    score: float
    """How badly it predicted held-out pixels, relative to the best candidate, which scores 1."""
    penalty: str = "root"


def intensity_factor(intensity: float, reference: float | None, square_root: bool, gamma: float = 0.0) -> float:
    """The factor on a λ that holds at the `reference` intensity scale, for another. All are in the input's units."""
    if not reference:
        return 1.0
    ratio = min(max(intensity / reference, 1 / _MOST_INTENSITY_RATIO), _MOST_INTENSITY_RATIO)
    if not square_root:
        return ratio**_INTENSITY_POWER
    near = min(max(ratio, 1 / _COMPARABLE_RATIO), _COMPARABLE_RATIO)
    # The data's weight at a detail is λ over its level and γ, so a dimmer frame makes up for its larger share of γ.
    return (
        (ratio / near) ** _FAR_POWER
        * (_DETAIL_LEVEL + gamma / (near * reference))
        / (_DETAIL_LEVEL + gamma / reference)
    )
