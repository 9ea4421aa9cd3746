import numpy as np
import pytest

from dtgv_cli.camera.observation import observe
from dtgv_cli.model.pooling import pooled
from dtgv_cli.model.recipe import Recipe


def observed(counts):
    return observe(counts.astype(float), Recipe.of())


def test_single_photons_are_spread_and_keep_their_light():
    observation = observed(np.random.default_rng(0).poisson(0.1, (128, 128)))
    b = pooled(observation, threads=1)
    assert b.sum() == pytest.approx(observation.b.sum(), rel=0.01)
    assert b.std() < observation.b.std() / 2


def test_a_lit_image_is_left_as_it_is():
    observation = observed(np.random.default_rng(0).poisson(10, (64, 64)))
    assert np.array_equal(pooled(observation, threads=1), observation.b)
