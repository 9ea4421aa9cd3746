"""What an instrument or an export adds to parallel fibres must not change their direction."""

import tracemalloc

import numpy as np
import pytest
import tifffile

from dtgv_cli import estimate_direction
from dtgv_cli.direction.overall import unit_vector
from dtgv_cli.orientation.frame import Frame, Sample

ANGLE = -35


def across(shape):
    """The distance across lines that run at ANGLE."""
    y, x = np.indices(shape[-2:])
    return x * np.sin(np.radians(ANGLE)) + y * np.cos(np.radians(ANGLE))


def fibres(shape=(96, 128), level=200):
    places = np.random.default_rng(0).uniform(-0.6 * shape[1], 0.8 * shape[0], sum(shape) // 18)
    return level + 150 * np.exp(-(((across(shape)[..., None] - places) / 2.2) ** 2)).max(axis=-1)


def exposed(light):
    return np.random.default_rng(1).poisson(light).astype(np.uint16)


def assert_only_the_fibres_count(found):
    along = unit_vector(ANGLE)[-len(found.orientation_tensor) :]
    assert along @ np.array(found.orientation_tensor) @ along > 0.97
    assert found.theta_deg == pytest.approx(ANGLE, abs=1.5)


@pytest.mark.parametrize(
    ("band", "value", "level"),
    [(np.s_[:, -3:], 65535, 200), (np.s_[40:46], 0, 200), (np.s_[:, 50], 4095, 200), (np.s_[:, :7], 65535, 0.1)],
)
def test_a_dead_band(band, value, level):
    image = exposed(fibres(level=level))
    image[band] = value
    assert_only_the_fibres_count(estimate_direction(image))
    assert estimate_direction(image, mask="none").masked_share == 0


@pytest.mark.parametrize(("paper", "is_on_top"), [(0, False), (500, True)])
def test_a_banner(paper, is_on_top):
    banner = np.full((20, 128), paper)
    banner[[4, 5, 14], 8:120] = banner[6:14, 8:120:14] = 500 - paper
    found = estimate_direction(np.vstack([exposed(fibres()), banner][:: -1 if is_on_top else 1]))
    assert_only_the_fibres_count(found)
    assert 20 / 116 <= found.masked_share < 25 / 116


@pytest.mark.parametrize(("shape", "tile", "step"), [((96, 200), 50, 0), ((128, 128), 64, 0), ((96, 180), 60, 0.15)])
def test_the_seams_of_a_mosaic(shape, tile, step):
    rows, columns = (np.arange(side) / tile for side in shape)
    shading = 1 - (2 * (columns % 1) - 1) ** 4 / 3 + step * (columns // 1 % 2)
    shading = shading * (1 - (2 * (rows[:, None] % 1) - 1) ** 4 / 3 * (shape[0] == shape[1]))
    image = exposed(fibres(shape, 900) * shading)
    found = estimate_direction(image)
    assert_only_the_fibres_count(found)
    assert "along x, like the seams of a mosaic; their shading was removed" in " ".join(found.warnings)
    assert abs(estimate_direction(image, mask="none").theta_deg - ANGLE) > 3


@pytest.mark.parametrize(
    ("places", "contrast", "others"),
    [((50, 100, 150), 150, 1), ((40, 65, 160), -150, 1), ((100,), -150, 1), ((50, 100, 150), -150, 0)],
    ids=["bright", "uneven", "one", "nothing else"],
)
def test_fibres_along_an_axis_are_not_removed_as_seams(places, contrast, others):
    lines = np.exp(-(((np.arange(200)[:, None] - places) / 2.2) ** 2)).sum(axis=1)
    image = exposed(400 + contrast * lines + others * fibres((96, 200), 0))
    cleaning = Sample.of(Frame(image, (1, 1))).cleaning
    assert (cleaning.seams, cleaning.blank_lines) == (None, None)


@pytest.mark.parametrize(("shape", "period"), [((96, 96), 3.5), ((96, 96), 6), ((20, 48, 48), 4), ((24, 48, 48), 5)])
def test_close_fibres_have_the_main_direction_of_their_family(shape, period):
    layers = np.cos(np.pi * np.arange(shape[0]) / period)[:, None, None] if len(shape) == 3 else 1
    found = estimate_direction(exposed(20 + 100 * (np.cos(np.pi * across(shape) / period) * layers) ** 2))
    assert_only_the_fibres_count(found)
    assert found.coherence > 0.8


@pytest.mark.parametrize(
    ("optics", "factor"),
    [
        ("na=0.3,immersion=air,sample=1.47,depth=50um", 1.48),
        ("na=0.3,immersion=air,sample=1.47", 1.48),
        ("na=0.6,immersion=oil,sample=water,depth=-20um", 0.87),
        ("na=0.6,immersion=water,sample=water,depth=20um", 1),
    ],
)
def test_the_elevation_allows_for_the_focal_shift(optics, factor):
    """At a low aperture the focus moves by nearly the ratio of the indices."""
    z, y, x = np.indices((16, 40, 40))
    rods = (np.cos((factor * z * np.cos(0.6) - x * np.sin(0.6)) / 3) * np.cos(y / 3)) ** 6
    psf = f"two-photon:excitation=800nm,{optics}"
    found = estimate_direction(exposed(20 + 300 * rods), pixel_size="2um", z_step="2um", psf=psf)
    assert found.elevation_deg == pytest.approx(np.degrees(0.6), abs=1.5)
    assert ("focal shift" in " ".join(found.warnings)) == (factor != 1)


def test_a_z_step_in_the_wrong_unit_is_refused_and_a_fine_one_takes_little_memory():
    volume = exposed(np.broadcast_to(fibres((40, 40)), (12, 40, 40)))
    for z_step in ("2nm", "2mm"):
        with pytest.raises(ValueError, match="wrong unit"):
            estimate_direction(volume, pixel_size="2um", z_step=z_step)
    tracemalloc.start()
    estimate_direction(volume, pixel_size="2um", z_step="25nm")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6


def test_a_coloured_mask_is_outside_where_it_is_black_or_transparent(dtgv):
    image, mask = exposed(fibres()), np.zeros((96, 128, 4), np.uint8)
    mask[:, :30, 1] = mask[:, 30:60, 2] = mask[:, 100:, :3] = mask[:, :100, 3] = 255
    tifffile.imwrite("a.tif", image)
    tifffile.imwrite("mask.tif", mask, photometric="rgb", extrasamples=[2])
    expected = estimate_direction(image, mask=np.indices(image.shape)[1] < 60)
    assert estimate_direction(image, mask="mask.tif") == expected
    assert f"left out {expected.masked_share:.0%}" in dtgv("direction", "a.tif", "--mask", "mask.tif", "--json").stderr
