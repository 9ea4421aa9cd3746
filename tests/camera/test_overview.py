"""A stack that is read in pieces tells the same about its camera as it does whole, in blocks, or cropped."""

import numpy as np
import pytest
from restore_helpers import restoration_of
from scipy import ndimage

from dtgv_cli.camera import overview
from dtgv_cli.settings import Settings

SHAPE, OFFSET, GAIN = (12, 64, 128), 100, 3
SETTINGS = Settings(dims=3, lam=5, direction="none", background="auto", max_iter=1, pixel_size="100nm", z_step="200nm")


def exposure(kind, seed):
    """The counts, and the one plane that is unlike the others."""
    random = np.random.default_rng(seed)
    plane = random.integers(SHAPE[0])
    light = 60 * np.maximum(ndimage.gaussian_filter(random.normal(size=SHAPE), 4) * 50, 0)
    if kind == "specimen in one plane":
        light[np.arange(SHAPE[0]) != plane] = 0
    if kind == "saturation in one plane":
        light[plane] += 4000 * np.exp(-np.sum((np.indices(SHAPE[1:]).T - random.integers(24, 40, 2)) ** 2, -1).T / 30)
    counts = np.minimum(OFFSET + GAIN * (random.poisson(light) + random.normal(0, 1.5, SHAPE)), 4095)
    if kind == "blank plane":
        counts[plane] = 0
    return counts.round().astype(np.uint16), plane


def examined(counts, in_blocks=False):
    """The camera, the warnings' codes and the warnings about pixels."""
    restoration, channel = restoration_of(counts, SETTINGS, "gauss:0.7,0.7,0.25", in_blocks)
    choice = restoration.choose(channel)
    result = restoration.restore_frame(channel, {}, choice).result
    assert (result.tiles > 1) == in_blocks
    return choice.camera, {notice.code for notice in (*choice.warnings, *result.notices)}, result.warnings


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.parametrize(
    ("kind", "expected"),
    [("specimen in one plane", set()), ("blank plane", {"no-data"}), ("saturation in one plane", {"saturated"})],
)
def test_a_stack_its_blocks_and_its_crop_agree(kind, expected, seed, monkeypatch):
    counts, plane = exposure(kind, seed)
    whole, crop = examined(counts), examined(counts[max(plane - 2, 0) : plane + 3, :, :96])
    for name, size in (("_PIECE_VOXELS", 2**14), ("_PIECE_PLANES", 4), ("_SAMPLE_VOXELS", 2**16)):
        monkeypatch.setattr(overview, name, size)
    assert len(overview.pieces(SHAPE)) > 4
    in_pieces = examined(counts, in_blocks=True)
    for camera, codes, _ in (whole, crop, in_pieces):
        assert camera.background == pytest.approx(OFFSET, abs=2 * GAIN)
        assert camera.gain == pytest.approx(GAIN, rel=0.2)
        assert codes - {"not-converged"} == expected
    assert in_pieces[2] == whole[2]
