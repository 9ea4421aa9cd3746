import numpy as np
import pytest
from scenes import exposure

from dtgv_cli import estimate_direction
from dtgv_cli.model.plane_field import CELL, plane_field


def angle_error(found, expected):
    return np.abs((found - expected + 90) % 180 - 90)


@pytest.mark.parametrize("angle", [0, 20, 45, 90, -33.3, -88])
def test_global_is_within_half_a_degree(angle):
    found = estimate_direction(exposure("straight", "disk:5", 30, 256, angle)[0])
    assert angle_error(found.theta_deg, angle) < 0.5
    assert -90 < found.theta_deg <= 90
    assert found.coherence > 0.7


@pytest.mark.parametrize("angle", [20, -60])
def test_hough_finds_the_whole_degree(angle):
    assert estimate_direction(exposure("straight", "gauss:1", 400, 256, angle)[0], "hough").theta_deg == angle


def test_noise_and_rings_have_no_direction():
    rings = 50 + 40 * np.sin(np.hypot(*(np.indices((200, 200)) - 99.5)) / 3)
    for image in (np.random.default_rng(0).poisson(20, (200, 200)), rings):
        assert estimate_direction(image).coherence < 0.1


def test_the_field_follows_rings():
    y, x = np.indices((151, 150)) - 75.0
    field = plane_field(2 + np.sin(np.hypot(y, x) / 2))
    y, x = (axis[::CELL, ::CELL] + (CELL - 1) / 2 for axis in (y, x))
    tangent, radius = np.degrees(np.arctan2(-y, x)) + 90, np.hypot(y, x)
    assert angle_error(np.degrees(field.azimuth), tangent)[(radius > 25) & (radius < 60)].max() < 1


def test_a_crossing_is_trusted_less_and_fibres_are_smoothed_less():
    y, x = np.indices((128, 128)) - 64.5
    field = plane_field(0.1 + np.exp(-(y**2) / 8) + np.exp(-(x**2) / 8))
    assert field.ambiguity[32, 32] > 1 > field.ambiguity[32, 22]
    assert field.weight[32, 10] < 1 < field.weight[26, 10]
