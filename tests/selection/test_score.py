"""The splits, the scorer and its rule."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scenes import exposure
from scipy import ndimage

from dtgv_cli.camera.correlation import footprint
from dtgv_cli.camera.noise import fit_noise_model, measure_noise
from dtgv_cli.camera.observation import Levels, observe
from dtgv_cli.model.parameters import Parameters
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.psf.kernel import gaussian
from dtgv_cli.selection.cross_validation import CrossValidation, folds_of
from dtgv_cli.selection.patches import Patch
from dtgv_cli.selection.score import Score, climb
from dtgv_cli.selection.split import by_holes, by_noise, holes
from dtgv_cli.solver.backends import ArrayBackend, CompiledBackend
from dtgv_cli.solver.blurs.convolution import Convolution

SCAN_LINE = [0.17, 0.66, 0.17]
FILTERS = {"white": (), "along": (1,), "down": (0,), "both": (0, 1)}


def filtered(image, axes):
    for axis in axes:
        image = ndimage.convolve1d(image, SCAN_LINE, axis)
    return image


def score_of(losses, image=0.0):
    return Score(np.sqrt(losses), losses, np.full(len(losses), image))


def test_a_gain_counts_only_beyond_its_standard_error():
    gains = np.random.default_rng(0).normal(0, 1, 400)
    gains = (gains - gains.mean()) / gains.std()
    cautious = score_of(np.full(400, 10.0))
    # The sum of 400 such gains has a standard error of 20.
    for total, wins in ((19, False), (21, True)):
        bold = score_of(10 - gains - total / 400)
        assert bold.z_score(cautious) == pytest.approx(total / 20)
        assert (bold.margin_over(cautious) > 0) == wins
    assert score_of(10 - gains - 21 / 400, image=0.5).margin_over(cautious, distrust=0.1) == pytest.approx(1 - 10)


@pytest.mark.parametrize("start", [-4, 0, 5])
@pytest.mark.parametrize(("least", "expected"), [(1.3, 1.3), (-2.7, -2.7), (0.5, 0.5), (40, 6), (-40, -6)])
def test_a_climb_ends_at_the_vertex_or_the_bound_from_any_start(least, expected, start):
    assert climb(lambda rung: score_of(np.full(4, (rung - least) ** 2)), -6, 6, start) == pytest.approx(expected)


def test_a_climb_stays_at_the_cautious_end_where_the_scores_cannot_be_told_apart():
    noise = np.random.default_rng(0).normal(0, 1, 400)
    assert climb(lambda rung: score_of(30 + rung * (noise - noise.mean() - 0.01)), 0, 4, start=3) == 0


@pytest.mark.parametrize("axes", FILTERS.values(), ids=FILTERS)
def test_holes_cover_the_correlated_neighbours(axes):
    hole = footprint([filtered(exposure(side=192)[0], axes)])
    assert [side > 1 for side in hole.shape] == [axis in axes for axis in (0, 1)]
    centres, hidden = holes((100, 121), hole, seed=0)
    assert 0.15 < hidden.mean() < 0.3
    assert hidden[ndimage.binary_dilation(centres, hole)].all()


@pytest.mark.parametrize("axes", FILTERS.values(), ids=FILTERS)
@pytest.mark.parametrize("way", ["holes", "noise"])
def test_the_answers_share_no_noise_with_what_the_solver_sees(way, axes):
    level = 60 + 50 * np.sin(np.arange(384) / 40) * np.ones((384, 1))
    counts = filtered(np.random.default_rng(0).poisson(level).astype(float), axes)
    observation = observe(counts, Recipe.of())
    if way == "holes":
        split = by_holes(observation, footprint([counts]), 0)
    else:
        split = by_noise(observation, fit_noise_model(measure_noise([counts]), 0.0, None), 0)
    truth = level / observation.intensity_scale

    def shared(visible):
        return np.corrcoef(
            ndimage.gaussian_filter(visible - truth, 0.8)[split.scored], split.answers - truth[split.scored]
        )

    assert abs(shared(split.visible.b)[0, 1]) < 0.12
    assert shared(observation.b)[0, 1] > 0.25


@pytest.mark.parametrize("backend", [CompiledBackend(), ArrayBackend()], ids=["compiled", "array code"])
@pytest.mark.parametrize("shape", [(32, 32), (5, 14, 14)], ids=["plane", "volume"])
def test_a_score_depends_neither_on_the_order_nor_on_rho(shape, backend):
    counts = np.random.default_rng(0).poisson(30 + 25 * np.sin(np.indices(shape).sum(axis=0) / 2)).astype(float)
    recipe, psf = Recipe.of(dims=len(shape)), gaussian((0.8,) * len(shape))
    folds, _ = folds_of([Patch(0, counts, Levels(), 1.0, True)], psf, recipe, 1)
    first, *others = (
        Parameters(*one, len(shape)) for one in [(9, "local", 0.5), (20, "local", 0.5), (4, "global", 0.2)]
    )
    found = []
    for order, rho in zip(itertools.permutations(others), (None, 3.0), strict=True):
        validation = CrossValidation(folds, Convolution(psf), replace(recipe, rho=rho), first, backend)
        found.append({one: validation.score(one).total for one in order})
    assert found[0] == found[1]
    assert len(set(found[0].values())) == 2
