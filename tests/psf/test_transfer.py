"""The blur of a whole stack by an optical model, against a direct sum over point sources."""

from dataclasses import replace

import numpy as np
import pytest
from pupil import FIELD, PIXEL, Z_STEP, Widefield
from scenes import distance

from dtgv_cli.arrays.space import ArraySpace
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.model.grid import Grid
from dtgv_cli.solver.blurs import ring_layout
from dtgv_cli.solver.blurs.rings import Rings

IN_WATER = Widefield(sample=1.333, depth=4.0)
REAL = np.dtype(np.float64)


def rings_of(spec, shape):
    return Rings(load_psf(spec, dims=3, pixel_size_um=(PIXEL, PIXEL), z_step_um=Z_STEP, image_shape=shape).transfer)


def blurred(blur, specimen):
    """The blur wraps around in y and x, and the planes past the stack's ends are empty."""
    grid = len(specimen) + 2 * blur.reach[0], *specimen.shape[1:]
    u = np.zeros(grid)
    u[: len(specimen)] = specimen
    return blur.operator(Grid(specimen.shape, grid), ArraySpace(REAL)).forward(u)


@pytest.mark.parametrize(
    "optics",
    [
        Widefield(),
        Widefield(spherical=0.12),
        Widefield(spherical=-0.12),
        IN_WATER,
        replace(IN_WATER, depth=-4.0),
        Widefield(coma=(0.15, 200)),
        replace(IN_WATER, depth=-4.0, coma=(0.08, 30), astigmatism=(0.06, -50)),
    ],
    ids=lambda optics: optics.spec,
)
def test_the_rings_give_the_sum_of_each_points_own_image(optics, monkeypatch):
    specimen, expected = np.zeros((2, 13, FIELD, FIELD))
    for (z, y, x), light in (((1, 5, 9), 1.0), ((6, 20, 27), 0.7), ((11, 14, 2), 1.3)):
        specimen[z, y, x] = light
        expected += light * np.roll(optics.stack_of_point(z, len(specimen)), (y, x), (1, 2))

    def error(optics, side):
        u, wanted = (
            one.reshape(-1, FIELD // side, side, FIELD // side, side).sum((1, 3)) for one in (specimen, expected)
        )
        found = blurred(rings_of(optics.spec, u.shape), u)
        return distance(found / found.sum(), wanted / wanted.sum())

    # The width of the rings is the larger error. With a ring for each frequency, only that of the optics is left.
    assert error(optics, FIELD) < 0.04
    monkeypatch.setattr(ring_layout, "_MOST_MEMBERS", 1)
    if optics.coma[0]:
        # The angular harmonics that are left out add to the error.
        assert error(optics, 32) < 0.03
        assert error(replace(optics, coma=(optics.coma[0], optics.coma[1] + 180)), 32) > 0.2
        return
    assert error(optics, 32) < 0.012
    if optics != Widefield():
        assert error(replace(optics, depth=0 - optics.depth, spherical=-optics.spherical), 32) > 0.2


def test_a_widefield_psf_has_one_scale_for_stacks_of_all_sizes():
    def light_in_focus(shape):
        specimen = np.zeros(shape)
        specimen[shape[0] // 2, 0, 0] = 1
        return blurred(rings_of(Widefield().spec, shape), specimen)[shape[0] // 2].sum()

    small, *others = map(light_in_focus, [(5, 16, 16), (24, 16, 16), (12, 60, 45)])
    assert others == pytest.approx([small] * 2, rel=0.01)


@pytest.mark.parametrize("depth", [4.0, -4.0])
def test_a_block_has_the_rings_of_its_depth(depth):
    specimen = np.zeros((24, 16, 16))
    specimen[16:22] = np.random.default_rng(0).random((6, 16, 16)) ** 20
    blur = rings_of(replace(IN_WATER, depth=depth).spec, specimen.shape)
    whole = blurred(blur, specimen)[14:]
    assert distance(blurred(blur.part(14), specimen[14:]), whole) < 1e-5
    assert distance(blurred(blur.part(6).part(8), specimen[14:]), whole) < 1e-5
    assert distance(blurred(blur, specimen[14:]), whole) > 0.01


@pytest.mark.parametrize("depth", [4.0, -4.0])
def test_the_kernel_into_a_plane_holds_each_sources_own_image(depth):
    optics, plane = replace(IN_WATER, depth=depth), 4
    kernel = rings_of(optics.spec, (13, FIELD, FIELD)).transfer.kernel_into(plane)
    near, middle = np.arange(-10, 11), np.array(kernel.shape) // 2
    found = np.array([kernel[middle[0] + plane - z][np.ix_(middle[1] + near, middle[2] + near)] for z in (1, 4, 7)])
    wanted = np.array([optics.stack_of_point(z, 13)[plane][np.ix_(near, near)] for z in (1, 4, 7)])
    assert distance(found / found.sum(), wanted / wanted.sum()) < 0.03
