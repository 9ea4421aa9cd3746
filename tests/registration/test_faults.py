"""The estimators of `--align`, alone."""

import numpy as np
import pytest
from scenes import KINDS, draw, faults
from scipy import ndimage

from dtgv_cli.registration.lines import find_line_faults
from dtgv_cli.registration.planes import find_plane_faults

PLANE = faults.blurred(faults.specimen((96, 96), peak=300))
VOLUME = faults.blurred(faults.specimen((16, 56, 56)))
SPILL = 0.88


def plane_faults(light, spill=SPILL, shear=(0, 0)):
    stack = faults.counts(light)
    return find_plane_faults(stack.__getitem__, stack.shape, spill, shear)


@pytest.mark.parametrize("offset", [0.5, -1, 2.4, -7])
def test_the_offset_of_the_rows_is_measured(offset):
    found, margins = find_line_faults([faults.counts(faults.with_row_offset(PLANE, offset))])
    assert (found, margins) == (pytest.approx(offset, abs=0.1), (0, 0))


def test_stray_light_is_found_on_its_own_side_beside_an_offset():
    light = faults.with_stray_light(faults.with_row_offset(PLANE, 1.5), 600)[:, ::-1]
    offset, (left, right) = find_line_faults([faults.counts(light)])
    assert (offset, left) == (pytest.approx(-1.5, abs=0.1), 0)
    assert 12 <= right <= 19


@pytest.mark.parametrize(("down", "across"), [(0, 1), (0.3, 1), (1.5, 0.5), (2, 2), (2.5, 0)])
def test_fine_stripes_at_any_slant_are_no_fault_of_the_lines(down, across):
    y, x = np.indices((96, 96))
    assert find_line_faults([faults.counts(300 + 250 * np.sin(down * y + across * x))]) == (0, (0, 0))


@pytest.mark.parametrize(
    "shifts",
    [
        faults.jitter(16),
        faults.jitter(16, 0.8).cumsum(axis=0),
        np.outer(np.arange(16) > 10, (2, -3)),
        np.outer(np.arange(16) == 6, (0, 1.5)),
    ],
    ids=["jitter", "random walk", "jump", "one plane"],
)
def test_the_shifts_of_the_planes_are_measured(shifts):
    found = plane_faults(faults.with_shifts(VOLUME, shifts))
    assert found.left_out == ()
    assert np.std(found.shifts - shifts, axis=0).max() < 0.4 * np.std(shifts, axis=0).max()


def test_in_a_deep_and_wide_stack_only_the_plane_that_moved_is_moved():
    """Its specimen lies in one corner."""
    light = np.pad(np.pad(VOLUME, [(0, 60), (0, 0), (0, 0)], "reflect"), [(0, 0), (150, 0), (140, 0)], "linear_ramp")
    shifts = np.outer(np.arange(76) == 66, (-2, 1))
    found = plane_faults(faults.with_plane(light, 66, faults.with_shifts(light[66:67], shifts[66:67])))
    np.testing.assert_allclose(found.shifts, shifts, atol=0.15)
    assert np.flatnonzero(found.shifts.any(axis=1)).tolist() == [66]


@pytest.mark.parametrize(
    ("planes", "values"), [([0], VOLUME[-1]), ([15], 0.5), ([14, 15], 0.5), ([7], VOLUME[0]), ([5], VOLUME[5] + 300)]
)
def test_planes_that_do_not_belong_are_left_out(planes, values):
    found = plane_faults(faults.with_plane(VOLUME, planes, values))
    assert found.left_out == tuple(planes)
    assert not found.shifts.any()


def test_sound_stacks_are_left_alone():
    shape, z = VOLUME.shape, np.arange(16)
    layer = faults.with_plane(faults.specimen(shape, peak=100), 8, 10 * faults.specimen(shape[1:]))
    cosmic_ray = VOLUME.copy()
    cosmic_ray[7, 20:22, 30:33] = 60000
    sound = {
        "a steady drift": faults.with_shifts(VOLUME, np.outer(z - 8, (0.4, -0.7))),
        "a centroid that bends, as under coma": faults.with_shifts(VOLUME, np.outer(np.hypot(z - 8, 2), (0.3, 0.2))),
        "a lamp that flickers": VOLUME * np.random.default_rng(0).normal(1, 0.05, (16, 1, 1)),
        "the same under much haze": (VOLUME + 3000) * np.resize([1.08, 0.92, 0.92, 1.08], (16, 1, 1)),
        "a bright layer at its end": faults.blurred(layer)[10:],
        "a cosmic ray": cosmic_ray,
        "only noise": np.full(shape, 20),
        "single photons": np.full((40, 24, 200), 0.003),
        **{f"fibres of slope {slope}": faults.blurred(faults.specimen(shape, slope=slope)) for slope in (0.5, 2, 5)},
        **{kind: 5 + 1000 * faults.blurred(draw(kind, shape, 0, 2.5)) for kind in KINDS},
    }
    found = {name: plane_faults(light) for name, light in sound.items()}
    found["a thin layer in coarse steps"] = plane_faults(ndimage.gaussian_filter(layer, (0.5, 1.3, 1.3)), 0.14)
    assert [name for name, one in found.items() if one.left_out or one.shifts.any()] == []
    assert [name for name, light in sound.items() if find_line_faults(faults.counts(light)) != (0, (0, 0))] == []
