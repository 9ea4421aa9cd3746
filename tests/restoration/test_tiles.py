import tracemalloc

import numpy as np
import pytest
from scenes import distance, exposure

from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.restoration import memory
from dtgv_cli.restoration.model import Choice, Model
from dtgv_cli.restoration.plane import restore_plane
from dtgv_cli.restoration.tiles import plan_tiles
from dtgv_cli.settings import Settings

PSF = load_psf("gauss:1").kernel
COUNTS = np.pad(exposure(psf="gauss:1", side=256)[0], ((0, 244), (0, 402)), "symmetric").astype(np.uint16)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("shape", [(1001, 733), (90, 5003), (2000, 2000)])
def test_the_shares_sum_to_1_and_each_pixel_has_one_owner(shape, boundary):
    settings = Settings(boundary=boundary)
    total, owners = np.zeros((2, *shape), np.float32)
    tiles = plan_tiles(shape, (9, 9), settings, memory.least_bytes(shape, (9, 9), settings))
    for tile in tiles:
        tile.add(np.ones(tile.owned().shape, np.float32), total)
        np.add.at(owners, np.ix_(tile.rows.indices, tile.columns.indices), tile.owned())
    assert len(tiles) > 1
    np.testing.assert_allclose(total, 1, atol=1e-6)
    np.testing.assert_array_equal(owners, 1)


@pytest.mark.parametrize(("kind", "boundary"), [("local", "open"), ("global", "open"), ("local", "periodic")])
def test_tiles_give_the_untiled_result_within_their_memory(kind, boundary):
    settings, choice = Settings(boundary=boundary, direction=kind), Choice(Model(5, kind, 0.2))
    whole = restore_plane(COUNTS, PSF, settings, choice)
    allowed = memory.least_bytes(COUNTS.shape, PSF.shape, settings)
    tracemalloc.start()
    try:
        tiled = restore_plane(COUNTS, PSF, settings, choice, max_bytes=allowed)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert whole.tiles == 1 < tiled.tiles
    assert peak < allowed
    assert distance(tiled.image, whole.image) < 0.002
    if kind == "local":
        assert np.median(np.abs(tiled.field_deg - whole.field_deg)) < 0.01


def test_busy_and_empty_tiles_stop_where_the_whole_plane_would():
    counts = np.random.default_rng(0).binomial(COUNTS, np.clip(2 - np.hypot(*np.indices(COUNTS.shape)) / 200, 0.05, 1))
    settings, choice = Settings(), Choice(Model(2, "local", 0.1))
    whole = restore_plane(counts, PSF, settings, choice)
    tiled = restore_plane(
        counts, PSF, settings, choice, max_bytes=memory.least_bytes(counts.shape, PSF.shape, settings)
    )
    assert tiled.converged
    assert abs(tiled.iterations - whole.iterations) <= 0.1 * whole.iterations
    assert distance(tiled.image, whole.image) < 0.002
