"""The policy for ρ: a first value for each constraint from the problem's statistics, and later adaptations.

Constant penalties are several times slower on dark or smooth images. ρ does not move the minimiser, but it does decide
how near to it a solve stops. So the laws and the adaptations of planes are part of their released results.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from dtgv_cli.model.problem import Problem
from dtgv_cli.solver.constraints import Penalties, Step, has_consensus

RESIDUAL_SLACK = 5
"""In a healthy solve, the residual is up to so many times the change."""

_RELAXATION = 1.8
_RELAXATION_OF_SQUARE_ROOT_PLANES = 1.6
# The laws were fitted for this α1. A common factor on λ, α and ρ changes nothing.
_USUAL_ALPHA1 = 1 / 3

# For planes, each ρ is a power law. benchmarks/fit.py fits them, for the least distance from the minimiser after 16
# iterations. A row is for one of the first four constraints, and its columns are the powers of `law_bases`.
LAWS = {
    "backward": (
        (-0.53, 0.90, 0.00, 0.00, -0.17, 0.40, 0.00, 0.64),
        (-2.28, -0.58, 0.28, -0.46, -0.78, -0.69, -0.82, -0.39),
        (-2.64, -0.58, 0.92, -0.24, -0.13, -0.69, -0.82, -0.39),
        (-3.79, 1.01, 0.00, 0.00, -0.17, 1.13, 0.00, 1.56),
    ),
    "centred": (
        (-1.22, 0.93, -0.56, 0.00, 0.02, 0.31, -0.19, 0.77),
        (0.00, 0.00, 0.00, 0.00, 0.00, 0.00, 0.00, 0.00),
        (-2.88, -0.54, 0.97, -0.22, -0.03, -0.57, -1.09, -0.67),
        (-3.17, 0.91, -0.06, 0.16, -0.30, 1.00, 0.00, 0.89),
    ),
}


class _Law(NamedTuple):
    """For one of ρ3, ρ4 and ρ5, where there is a consensus step."""

    factor: float
    power_of_anisotropy: float
    power_of_brightness: float
    more_without_blur: float = 0.0
    """Without blur the data hold every frequency, and a loose coupling is all that slows the solve."""


_PLANE_LAWS = _Law(1.0, 0, -0.5), _Law(0.3, 0.37, -1.2, 10), _Law(0.08, 0.37, -0.3, 10)
# It is the dark parts of a plane that need a tight coupling. Below this darkness ρ4 falls with it, and ρ3 with its
# root.
_DARKNESS_OF_TIGHT_COUPLING = 2.5

_VOLUME_LAWS = _Law(0.24, 0.1, -0.8), _Law(0.2, 0.3, -0.45), _Law(0.105, 0.1, -0.15)
# With a missing cone, light moves between the planes only as fast as a low ρ4 lets it, however even the specimen is.
_LAWS_WITH_MISSING_CONE = _VOLUME_LAWS[0], _Law(0.025, 0.3, -0.1), _VOLUME_LAWS[2]
# A volume is damped less than a plane. What then oscillates is calmed when ρ grows.
_LAG_RATE_OF_VOLUMES = 0.5
# In a volume, ρ1 is this share of λ.
_DATA_RHO = 0.07
# Among single photons λ is tiny, and a ρ1 as small lets the solve oscillate. This is its least share of ρ4.
_LEAST_DATA_RHO = 0.4
# ρ4 is at least this share of ρ1. The coupling's multiplier grows with λ, and would take too long to build up.
_LEAST_COUPLING = 1e-4
# From this Σ psf² on, a volume's data hold every frequency. ρ1, ρ4 and ρ5 then rise by so many times, and that share
# too.
_SHARP = 0.1
_MORE_IF_SHARP = 3
_LEAST_COUPLING_IF_SHARP = 0.6

# Low penalties bring a volume near its minimiser quickly, but leave it jittering there. So it then settles: they all
# grow by this factor, from this share of the expected iterations to the last of them.
_SETTLING_FACTOR = 12
_SETTLING_START = 0.4
# Where no image explains the data a solve takes longer, and they grow by up to this power of that factor.
_MOST_SETTLING = 2
# So many iterations are expected at this tolerance. The error falls about as their square.
_USUAL_ITERATIONS = 34
_USUAL_TOL = 1e-3
# That is for a widefield stack, which starts from its coarse solve. Any other needs so many times more.
_MORE_WITHOUT_COARSE_START = 1.8
# A shorter solve has less time to settle. So ρ grows less, and ρ1 and ρ4 start higher by this power of its length.
_POWER_OF_LENGTH = -0.75


class _Adaptation(NamedTuple):
    """It acts only at a few iterations. `settling` ends too, so ρ comes to rest, as ADMM's convergence needs."""

    iterations: tuple[int, ...]
    is_due: Callable[[Problem, Step, list[float]], bool]
    factors: tuple[float, ...]


def _has_stalled(problem: Problem, step: Step, errors: list[float]) -> bool:
    """u has all but stopped while the constraints are far from met."""
    return not has_consensus(problem) and step.residual > 2 * RESIDUAL_SLACK * step.change


def _oscillates(problem: Problem, step: Step, errors: list[float]) -> bool:
    """The coupling of the square root is not convex, and ten iterations have left most of the error."""
    return has_consensus(problem) and errors[-1] > 0.8 * min(errors[-15:-10])


def _lacks_consensus(problem: Problem, step: Step, errors: list[float]) -> bool:
    """Where no image explains the data, u and v stay apart."""
    return problem.blur.has_missing_cone and step.residual > RESIDUAL_SLACK / 2 * step.change


_ADAPTATIONS = (
    _Adaptation((40, 70, 100, 150), _has_stalled, (3, 3, 3, 3, 1)),
    _Adaptation((25, 40, 55, 70, 90, 120, 160), _oscillates, (1, 1, 1, 2, 2)),
    _Adaptation((10, 15, 20, 26, 32, 38, 46, 54), _lacks_consensus, (1, 1, 1, 2, 1)),
)


def penalties_for(problem: Problem, brightness: float = 1.0) -> Penalties:
    """The first penalties of a run. `brightness` is Σu² / Σu of the present image."""
    schedule, brightness = problem.schedule, min(max(brightness, 0.3), 100)
    if schedule.rho is not None:
        penalties = Penalties(schedule.rho, schedule.relaxation)
    elif problem.grid.dims == 3:
        penalties = _of_volume(problem, brightness)
    else:
        penalties = _of_square_root_plane(problem, brightness) if has_consensus(problem) else _of_plane(problem)
    return penalties.times((1 / schedule.rho_level,) * 5)


def adapted(penalties: Penalties, problem: Problem, step: Step, errors: list[float]) -> Penalties:
    """Those for the next iteration. `errors` has an entry for each one so far."""
    for adaptation in _ADAPTATIONS:
        if len(errors) in adaptation.iterations and adaptation.is_due(problem, step, errors):
            return penalties.times(adaptation.factors)
    return penalties


def settling(problem: Problem, iteration: int) -> tuple[float, ...]:
    """The factor on each penalty in this iteration of a run."""
    schedule = problem.schedule
    if problem.grid.dims == 2 or schedule.rho is not None:
        return (1.0,) * 5
    usual = _USUAL_ITERATIONS * (1 if problem.blur.has_missing_cone else _MORE_WITHOUT_COARSE_START)
    expected = min(usual * math.sqrt(_USUAL_TOL / max(schedule.tol, 1e-300)), schedule.max_iter)
    share = min(max(((iteration - 1) / expected - _SETTLING_START) / (1 - _SETTLING_START), 0), _MOST_SETTLING)
    length = min(expected / _USUAL_ITERATIONS, 1)
    growth, short = (_SETTLING_FACTOR * length) ** share, length**_POWER_OF_LENGTH
    return short * growth, 1.0, growth, short * growth, growth


def law_bases(problem: Problem) -> tuple[float, tuple[float, ...]]:
    """A factor on all of a plane's penalties, and what the powers of a law apply to.

    Those are e, λ, the anisotropy of a field, that of one angle, the sharpness, noise, roughness and darkness.
    """
    regulariser, statistics, field = problem.regulariser, problem.statistics, problem.regulariser.followed_field
    a, weight = field.typical(regulariser.anisotropy) if field else (regulariser.anisotropy, 1.0)
    scale = regulariser.alpha1 / _USUAL_ALPHA1 * weight
    # The fit had no data beyond these bounds.
    return scale, (
        math.e,
        problem.lam / scale,
        *((max(a, 0.03), 1.0) if field else (1.0, max(a, 0.03))),
        max(statistics.sharpness, 1e-3),
        min(max(statistics.noise, 0.003), 3),
        min(max(statistics.roughness, 3e-4), 0.1),
        min(max(statistics.darkness, 0.1), 20),
    )


def _of_plane(problem: Problem) -> Penalties:
    scale, bases = law_bases(problem)
    laws = LAWS["centred" if problem.regulariser.centred else "backward"]
    return Penalties((*(scale * math.prod(map(pow, bases, powers)) for powers in laws), 1.0), _RELAXATION)


def _of_square_root_plane(problem: Problem, brightness: float) -> Penalties:
    """ρ1 and ρ3 start from the linear penalty's, and ρ4 and ρ5 from their geometric mean."""
    statistics, (rho1, _, rho3, *_) = problem.statistics, _of_plane(problem).rho
    a = 1.0 if problem.regulariser.followed_field else problem.regulariser.anisotropy
    coupling, dark = math.sqrt(rho1 * rho3), min(statistics.darkness / _DARKNESS_OF_TIGHT_COUPLING, 1)
    others = (
        base * _value(law, a, brightness) * (1 + law.more_without_blur * statistics.sharpness**2)
        for base, law in zip((rho3 * math.sqrt(dark), coupling * dark, coupling), _PLANE_LAWS, strict=True)
    )
    return Penalties((rho1, 1.0, *others), _RELAXATION_OF_SQUARE_ROOT_PLANES)


def _of_volume(problem: Problem, brightness: float) -> Penalties:
    regulariser, statistics = problem.regulariser, problem.statistics
    # A voxel with no data moves only as fast as a low ρ1 lets it.
    rho1 = _DATA_RHO * problem.lam * max(problem.data.measured_share, 0.5) ** 1.5
    # Far above 1, as where b and γ are shifted, the data term's curvature is 1 / mean.
    rho1 /= max(math.sqrt(max(statistics.mean, 0.01)), statistics.mean)
    scale = regulariser.alpha1 / _USUAL_ALPHA1
    laws = _LAWS_WITH_MISSING_CONE if problem.blur.has_missing_cone else _VOLUME_LAWS
    rho3, rho4, rho5 = (scale * _value(law, regulariser.anisotropy, brightness) for law in laws)
    rho1, sharp = max(rho1, _LEAST_DATA_RHO * rho4), min(statistics.sharpness / _SHARP, 1)
    more = 1 + _MORE_IF_SHARP * sharp
    tighter = max((_LEAST_COUPLING + _LEAST_COUPLING_IF_SHARP * sharp**2) * rho1 / rho4, 1)
    rho = more * rho1, 1.0, rho3, more * tighter * rho4, more * math.sqrt(tighter) * rho5
    return Penalties(rho, _RELAXATION, _LAG_RATE_OF_VOLUMES)


def _value(law: _Law, anisotropy: float, brightness: float) -> float:
    return law.factor * anisotropy**law.power_of_anisotropy * brightness**law.power_of_brightness
