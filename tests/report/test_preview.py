import os
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from image_files import AWKWARD_NAME, counts, spot, stripes
from PIL import Image
from scipy import ndimage

from dtgv_cli.common.notices import Notice
from dtgv_cli.report.preview import PreviewPanel, write_preview
from dtgv_cli.report.views import detail_window, maximum_projection, normalised_residual, overview
from dtgv_cli.restoration.result import Result

QUICK = ("--psf", "gauss:1", "--lambda", 5, "--direction", "local", "--anisotropy", 0.5, "--max-iter", 5)


def result_of(image):
    return Result(image.astype(np.float32, copy=False), 1.0, "global", 20.0, 0.5, 0.25, 3, True, 0.1)


def test_bins_are_means_of_the_known_pixels_across_tiles():
    plane = counts((1000, 905), float)
    plane[:3, :10] = plane[10:20, 10:20] = np.nan
    bins = np.ma.masked_invalid(np.pad(plane, ((0, 0), (0, 5)), constant_values=np.nan)).reshape(100, 10, 91, 10)
    np.testing.assert_allclose(overview(plane, 100), bins.mean(axis=(1, 3)).filled(np.nan))


def test_the_detail_shows_fibres_and_not_an_empty_corner():
    plane = np.zeros((700, 900))
    plane[500:564, 100:164] = stripes(30)
    assert plane[detail_window(plane, 96)].sum() > 0.9 * plane.sum()


@pytest.mark.parametrize("gain", [1e-3, 50])
def test_the_residual_is_unit_noise_for_the_right_psf_and_more_for_a_wrong_one(gain):
    truth = np.tile(stripes(30), (2, 2)).astype(float)
    right, wrong = (kernel / kernel.sum() for kernel in (spot((12, 13), (7, 5), s) for s in (1.2, 1.8)))
    observed = gain * np.random.default_rng(1).poisson(ndimage.convolve(truth, right) + 20)
    residual, misfit = (normalised_residual(observed, gain * truth, psf, gain * 20, 64) for psf in (right, wrong))
    assert np.nanmean(residual) == pytest.approx(0, abs=0.1)
    assert np.nanstd(residual) == pytest.approx(1, abs=0.1)
    assert np.nanmean(abs(misfit) > 2) > 2 * np.nanmean(abs(residual) > 2)


def test_a_panel_needs_far_less_memory_than_its_plane():
    plane = np.broadcast_to(np.float32(np.arange(6000) % 17), (4000, 6000))
    tracemalloc.start()
    panel = PreviewPanel.of("", plane, result_of(plane), np.ones((1, 1)), background=0, reference=plane)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert not panel.error.any()
    assert kept < 8e6
    assert peak < 60e6 < plane.nbytes


@pytest.mark.filterwarnings("error")
def test_planes_with_nothing_to_show_are_drawn_too(tmp_path):
    planes = [np.zeros((1, 1)), np.full((2, 700), 7.0), np.full((9, 5), np.nan), -counts((9, 9), float)]
    panels = [
        PreviewPanel.of(
            "細胞\0\udcff", plane, result_of(np.nan_to_num(plane)), np.ones((3, 3)) / 9, background=0, reference=plane
        )
        for plane in planes
    ]
    write_preview(tmp_path / "no suffix", panels, AWKWARD_NAME * 30)
    with Image.open(tmp_path / "no suffix") as picture:
        assert picture.format == "PNG"
        assert picture.height > 500 * len(planes)


def test_channels_add_rows_and_a_reference_adds_a_column(dtgv):
    tifffile.imwrite("one.tif", stripes(30))
    tifffile.imwrite("two.tif", counts((3, 2, 16, 16)), imagej=True, metadata={"axes": "ZCYX"})
    tifffile.imwrite("truth.tif", stripes(30) + 1)
    dtgv("restore", "one.tif", *QUICK, "--preview", "--reference", "truth.tif")
    dtgv("restore", "two.tif", *QUICK, "--preview")
    with Image.open("one.dtgv.png") as one, Image.open("two.dtgv.png") as two:
        assert one.width > two.width
        # The third row is the merge, which has no heading.
        assert 2.7 * one.height < two.height < 3 * one.height


def test_a_projection_is_the_maximum_of_the_known_voxels():
    volume = counts((3, 1100, 1000), float)
    volume[0, :5] = volume[2, :, -3:] = np.nan
    np.testing.assert_array_equal(maximum_projection(OnDisk(volume)), np.nanmax(volume, axis=0))


def test_the_merge_shows_two_channels_in_green_and_magenta_and_their_overlap_in_white(dtgv):
    light = np.full((2, 24, 24), 1.0)
    light[0, :, :12], light[1, 12:] = 400, 400
    tifffile.imwrite("two.tif", light.astype(np.uint16), imagej=True, metadata={"axes": "CYX"})
    dtgv("restore", "two.tif", *QUICK[2:], "--psf", "none", "--preview")
    # The merge is the first row, and the input's is on its left.
    picture = np.array(Image.open("two.dtgv.png").convert("RGB"))
    corners = [(picture[y, x] > 128).tolist() for y in (200, 480) for x in (150, 430)]
    assert corners == [[False, True, False], [False] * 3, [True] * 3, [True, False, True]]


def test_it_needs_no_display_no_home_and_ignores_the_users_style(start_dtgv):
    tifffile.imwrite(f"{AWKWARD_NAME}.tif", stripes(30))
    Path("matplotlibrc").write_text("text.usetex: True\nbackend: TkAgg\n")
    Path("home").write_text("a file, in which no cache folder can be made")
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "MPL", "DISPLAY"))}
    environment = kept | {"HOME": os.path.abspath("home"), "MPLBACKEND": "not-installed-here"}
    process = start_dtgv("direction", f"{AWKWARD_NAME}.tif", "--plot", "plot.png", "-q", env=environment)
    assert process.communicate()[1] == ""
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


class OnDisk:
    """Gives only boxes, and notes the largest."""

    def __init__(self, array):
        self._array, self.shape, self.largest = array, array.shape, 0

    def __getitem__(self, region):
        assert all(0 <= part.start < part.stop <= side for part, side in zip(region, self.shape, strict=True))
        self.largest = max(self.largest, self._array[region].size)
        return self._array[region]


def test_a_volume_has_unit_residual_only_with_its_own_skewed_psf():
    random = np.random.default_rng(0)
    truth = 2e4 * ndimage.gaussian_filter(random.random((21, 90, 100)), (0, 4, 4)) ** 4
    psf = random.random((4, 5, 6)) ** 6
    psf /= psf.sum()
    observed = random.poisson(ndimage.convolve(truth, psf) + 20)
    right, flipped = (normalised_residual(observed, truth, kernel, 20, 64, 10) for kernel in (psf, psf[::-1]))
    assert np.nanmean(right) == pytest.approx(0, abs=0.1)
    assert np.nanstd(right) == pytest.approx(1, abs=0.1)
    assert np.nanmean(abs(flipped) > 2) > 2 * np.nanmean(abs(right) > 2)


def test_a_ball_is_round_in_every_view_of_deep_voxels(tmp_path):
    z, y, x = np.indices((20, 120, 150))
    ball = 1.0 * ((3 * (z - 8)) ** 2 + (y - 70) ** 2 + (x - 40) ** 2 < 18**2)
    panel = PreviewPanel.of("", ball, result_of(ball), np.ones((1, 1, 1)), background=0, spacing=(0.3, 0.1, 0.1))
    write_preview(tmp_path / "a.png", [panel], "")
    # The ball is the only large white patch that is not the page. Frames cut it, so they count as white.
    red = np.array(Image.open(tmp_path / "a.png"))[:, :1170, 0]
    labels, _ = ndimage.label(ndimage.binary_opening(red > 128, np.ones((7, 7))))
    sides = [[part.stop - part.start for part in box] for box in ndimage.find_objects(labels)]
    balls = [side for side in sides if 50 < max(side) < 300]
    assert len(balls) == 6
    assert [height / width for height, width in balls] == pytest.approx([1] * 6, abs=0.12)


def test_a_volume_is_read_in_small_boxes():
    volume = OnDisk(np.broadcast_to(np.float32(np.arange(1500) % 17), (400, 1100, 1500)))
    result = replace(result_of(np.ones(1)), image=volume, field_deg=np.broadcast_to(5.0, (400, 275, 375)))
    panel = PreviewPanel.of("", volume, result, np.ones((3, 1, 1)) / 3, background=0, reference=volume)
    assert volume.largest <= 1024**2
    assert not panel.error.any()


def test_warnings_are_printed_and_the_gravest_first(tmp_path):
    def picture(*warnings):
        plane = stripes(30)
        panel = PreviewPanel.of("", plane, result_of(plane), np.ones((1, 1)), background=0, warnings=warnings)
        write_preview(tmp_path / "a.png", [panel], "")
        return np.array(Image.open(tmp_path / "a.png"))

    grave = Notice("psf-too-wide", "the PSF is too wide for this image; " + "gauss:1.5 fits " * 20)
    alone, among_many = picture(grave), picture(*(Notice("hot-pixels", str(n)) for n in range(9)), grave)
    assert len(picture()) < len(alone) < len(among_many)
    np.testing.assert_array_equal(alone[:110], among_many[:110])
    assert (alone[70:110, :, 2] < 100).any()
    assert (alone[70:140, -12:, 2] > 200).all()


@pytest.mark.parametrize("declared", [0, 2000])
def test_a_cameras_offset_does_not_make_bright_objects_stand_out_in_the_residual(declared):
    truth = 5 + 100 * (np.indices((200, 200)).sum(axis=0) % 100 < 20)
    observed = 2000 + 8 * np.random.default_rng(0).poisson(truth)
    residual = normalised_residual(observed, 8.0 * truth + 2000 - declared, np.ones((1, 1)), declared, 100)
    bright = overview(truth, 100) > 100
    assert residual[bright].std() == pytest.approx(residual[~bright].std(), rel=0.3)


def test_a_local_direction_without_its_field_or_an_anisotropy_gets_no_strokes(tmp_path):
    def accented(**changes):
        result = replace(result_of(stripes(30)), **changes)
        write_preview(tmp_path / "a.png", [PreviewPanel.of("", stripes(30), result, np.ones((1, 1)), background=0)], "")
        return (np.array(Image.open(tmp_path / "a.png")) == (255, 176, 0)).all(axis=-1).sum()

    assert accented(direction="local") == accented(direction="none", theta_deg=None) < accented()
    assert accented(direction="local", anisotropy=1.0, field_deg=np.zeros((16, 16))) == accented(direction="local")
