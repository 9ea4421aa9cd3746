import tracemalloc

import numpy as np
import pytest
from restore_helpers import restoration_of
from scenes import distance, exposure, isnr
from small_problems import RINGS

from dtgv_cli import restore
from dtgv_cli.model.out_of_field import coarse_bins
from dtgv_cli.model.recipe import Recipe
from dtgv_cli.restoration.blocks import halved
from dtgv_cli.restoration.memory_plan import MemoryPlan
from dtgv_cli.settings import Settings
from dtgv_cli.solver.blurs.convolution import Convolution

COUNTS, TRUTH = (np.pad(image, ((0, 244), (0, 402)), "symmetric") for image in exposure(psf="gauss:1", side=256))


def restored(counts, settings, psf="gauss:1", in_blocks=False):
    restoration, channel = restoration_of(counts.astype(np.uint16), settings, psf, in_blocks)
    choice = restoration.choose(channel)
    restore(counts[..., :32, :32], psf, lam=5, direction="none")  # Compiling is not counted.
    tracemalloc.start()
    try:
        joined = restoration.restore_frame(channel, {}, choice)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (joined.result.tiles > 1) == in_blocks
    return joined, peak / (restoration.room.host_bytes or restoration.memory_plan(channel).untiled_bytes)


@pytest.mark.parametrize(("boundary", "is_halved"), [("open", False), ("periodic", False), ("open", True)])
@pytest.mark.parametrize("shape", [(1001, 733), (90, 5003), (2000, 2000), (130, 61, 207)])
def test_the_shares_sum_to_1_and_each_pixel_has_one_owner(shape, boundary, is_halved):
    settings, blur = Settings(boundary=boundary), Convolution(np.ones((9,) * len(shape)))
    total, owners = np.zeros((2, *shape), np.float32)
    plan = MemoryPlan(shape, blur, Recipe.of(settings, len(shape)))
    blocks = plan.blocks(None if is_halved else plan.least_bytes)
    for _ in range(3 * is_halved):
        blocks = [half for block in blocks for half in halved(block, blur, plan.recipe.periodic) or [block]]
    for block in blocks:
        shares = (span.shares(np.arange(span.kept.start, span.kept.stop)) for span in block.spans)
        total[block.kept] += np.prod(np.broadcast_arrays(*np.ix_(*shares)), axis=0)
        owners[block.owned] += 1
    assert len(blocks) > 1
    np.testing.assert_allclose(total, 1, atol=1e-6)
    np.testing.assert_array_equal(owners, 1)


@pytest.mark.parametrize(("kind", "boundary"), [("local", "open"), ("global", "open"), ("local", "periodic")])
def test_blocks_give_the_result_of_the_whole_within_their_memory(kind, boundary):
    settings = Settings(lam=5, direction=kind, anisotropy=0.2, boundary=boundary)
    (whole, used), (cut, used_in_blocks) = (restored(COUNTS, settings, in_blocks=flag) for flag in (False, True))
    assert max(used, used_in_blocks) < 1
    assert distance(cut.result.image, whole.result.image) < 0.002
    if kind == "local":
        assert np.median(np.abs(cut.result.field_deg - whole.result.field_deg)) < 0.01


@pytest.mark.slow
def test_busy_and_empty_blocks_are_restored_as_well_as_the_whole():
    light = np.clip(2 - np.hypot(*np.indices(COUNTS.shape)) / 200, 0.05, 1)
    counts = np.random.default_rng(0).binomial(COUNTS.astype(int), light)
    settings = Settings(lam=2, direction="local", anisotropy=0.1)
    whole, cut = (restored(counts, settings, in_blocks=flag)[0].result for flag in (False, True))
    assert cut.converged
    assert isnr(cut.image, counts, TRUTH * light) > isnr(whole.image, counts, TRUTH * light) - 0.05
    assert distance(cut.image, whole.image) < 0.005


@pytest.mark.parametrize("shape", [(100, 4096, 4096), (4000, 256, 256), (300, 9000, 9000)])
def test_a_widefield_stack_of_any_size_keeps_its_out_of_field_light(shape):
    plan = MemoryPlan(shape, RINGS, Recipe.of(dims=3))
    bins = coarse_bins(shape, RINGS)
    assert bins is not None
    assert all(np.all(np.mod([span.start for span in block.spans], bins) == 0) for block in plan.blocks(8 * 10**9))
