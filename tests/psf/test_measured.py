import numpy as np
import pytest
import tifffile
from scipy import ndimage

from dtgv_cli.errors import InputError, SettingError
from dtgv_cli.io.images.writer import write_array
from dtgv_cli.io.psf_file import check_psf, load_psf
from dtgv_cli.psf.kernel import full_widths_at_half_maximum

FWHM = 2.3548


def bead(shape, centre, sigma=2.0):
    y, x = np.indices(shape)
    return np.exp(-((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / (2 * sigma**2))


def photographed(picture, peak=2000, pedestal=100, seed=0):
    random = np.random.default_rng(seed)
    return random.poisson(peak * picture) + random.normal(pedestal, 4, picture.shape).round()


def shift_of(kernel):
    return np.hypot(*(ndimage.center_of_mass(kernel) - np.array(kernel.shape) // 2))


def distance(kernel, other):
    """The share of the light that lies elsewhere."""

    def on_grid(k):
        return np.pad(k / k.sum(), [(100 - n // 2, 101 - n + n // 2) for n in k.shape])

    return np.abs(on_grid(kernel) - on_grid(other)).sum() / 2


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("corner", [False, True])
@pytest.mark.parametrize("sigma", [0.8, 2])
@pytest.mark.parametrize(
    ("shape", "centre"),
    [((33, 33), (16, 16)), ((32, 32), (16, 16)), ((32, 32), (15.5, 15.5)), ((40, 51), (12.3, 30.8))],
)
def test_a_bead_stays_where_it_is(shape, centre, sigma, corner, noisy):
    picture = bead(shape, centre, sigma)
    if corner:
        picture = np.roll(picture, (-int(centre[0]), -int(centre[1])), (0, 1))
    kernel = load_psf(photographed(picture) if noisy else picture).kernel
    assert kernel.min() >= 0
    assert shift_of(kernel) < 0.05
    assert distance(kernel, load_psf(f"gauss:{sigma}").kernel) < 0.08


LOPSIDED = np.outer([0.1, 0.2, 0.5, 1, 0.8, 0.6, 0.4], [0, 0.1, 0.3, 0.5, 1, 0.9, 0.7, 0.5, 0.3])


@pytest.mark.parametrize(
    "kernel",
    [
        *(load_psf(spec).kernel for spec in ("gauss:2", "gauss:1.0,3", "disk:5", "disk:20", "none")),
        *(load_psf("airy:na=1.4,wavelength=520nm", pixel_size_um=(size, size)).kernel for size in (0.03, 0.065, 0.1)),
        load_psf("airy:na=1.4,wavelength=520nm", pixel_size_um=(0.065, 0.065)).kernel[6:-6, 6:-6],
        *(bead((n, n), (n // 2, n // 2), sigma) for n, sigma in [(5, 1), (7, 2), (9, 5), (15, 4), (16, 2), (21, 10)]),
        np.ones((9, 9)),
        np.eye(15),
        np.array([[1, 1, 0], [0, 5, 3], [0, 2, 4]]),
        LOPSIDED,
        np.pad(LOPSIDED, 6),
    ],
)
def test_a_clean_kernel_is_not_damaged(kernel):
    psf = load_psf(kernel)
    assert distance(psf.kernel, kernel) < 1e-6
    assert psf.notes == ()


@pytest.mark.parametrize("pedestal", [100, -3])
def test_pedestal_noise_a_hot_pixel_and_a_fainter_bead_are_removed(pedestal):
    picture = photographed(bead((128, 128), (60, 70)) + 0.3 * bead((128, 128), (20, 20)), 500, pedestal)
    picture[100, 30] = 60000
    psf = load_psf(picture)
    assert distance(psf.kernel, load_psf("gauss:2").kernel) < 0.05
    assert "pedestal" in psf.notes[0]


@pytest.mark.parametrize("margin", [1, ((0, 9), (4, 0))])
def test_a_blank_margin_does_not_hide_the_pedestal(margin):
    picture = photographed(bead((40, 40), (20.3, 18), 2))
    assert distance(load_psf(np.pad(picture, margin)).kernel, load_psf(picture).kernel) < 0.005


@pytest.mark.parametrize("dims", [2, 3])
def test_a_sloping_pedestal_is_removed(dims):
    light = bead((96, 96), (48, 48), 2) * np.exp(-0.5 * np.arange(-6, 7) ** 2 / 1.5**2)[:, None, None]
    true = light if dims == 3 else light[6]
    kernel = load_psf(photographed(true, 20000, 200) + 0.8 * np.arange(96), dims=dims).kernel
    assert kernel.max() == pytest.approx(1 / true.sum(), rel=0.03)


def test_sparse_dark_counts_are_removed():
    picture = np.random.default_rng(0).poisson(300 * bead((128, 128), (60, 70)) + 0.1)
    assert distance(load_psf(picture).kernel, load_psf("gauss:2").kernel) < 0.05


def test_a_3d_file_gives_its_sharpest_plane_even_beside_a_hot_pixel(tmp_path):
    sigmas = [5, 2, 3, 4, 5, 6]
    stack = photographed(np.array([bead((48, 48), (24, 24), sigma) * 4 / sigma**2 for sigma in sigmas]))
    stack[4, 5, 5] = 60000
    tifffile.imwrite(tmp_path / "a.tif", stack.astype(np.uint16))
    psf = load_psf(str(tmp_path / "a.tif"))
    assert "in-focus plane, 2 of 6" in psf.notes[0]
    assert distance(psf.kernel, load_psf("gauss:2").kernel) < 0.03


@pytest.mark.parametrize("image_pixel", [0.025, 0.05, 0.08])
def test_another_pixel_size_is_resampled(tmp_path, image_pixel):
    write_array(tmp_path / "a.tif", bead((40, 40), (19.5, 20), 4), (0.05, 0.05))
    kernel = load_psf(str(tmp_path / "a.tif"), pixel_size_um=(image_pixel, image_pixel)).kernel
    assert full_widths_at_half_maximum(kernel) == pytest.approx((FWHM * 0.2 / image_pixel,) * 2, rel=0.02)
    assert shift_of(kernel) < 0.02


def test_raw_only_normalises(tmp_path):
    picture = np.random.default_rng(0).random((4, 7)) - 0.1
    write_array(tmp_path / "a.tif", picture, (0.05, 0.05))
    psf = load_psf(str(tmp_path / "a.tif"), pixel_size_um=(0.1, 0.1), raw=True, image_shape=(3, 3))
    assert np.array_equal(psf.kernel, picture / picture.sum())


def test_a_psf_larger_than_the_image_is_cropped_or_refused():
    assert max(load_psf(bead((256, 256), (128, 128), 4), image_shape=(32, 32)).kernel.shape) <= 32
    with pytest.raises(InputError, match="swapped"):
        load_psf(np.random.default_rng(0).random((128, 128)), image_shape=(32, 32))


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize(
    ("pixels", "message"),
    [
        (np.zeros((9, 9)), "bright bead"),
        (np.full((9, 9), np.nan), "NaN"),
        (np.pad([[[1.0]]], [(4, 4), (4, 4), (0, 2)]), "channel 2 of 3.*bright bead"),
        (np.ones((1, 3000)), "limit"),
    ],
)
def test_a_useless_file_is_a_setting_error(tmp_path, pixels, message, raw):
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="rgb" if pixels.ndim == 3 else "minisblack")
    with pytest.raises(SettingError, match=rf"a\.tif.*{message}"):
        check_psf(str(tmp_path / "a.tif"), raw)


@pytest.mark.filterwarnings("error")
def test_any_picture_gives_a_kernel_or_a_clear_error():
    random, sums = np.random.default_rng(0), []
    for _ in range(300):
        picture = random.normal(random.choice([0, 5]), 1, random.integers(1, 20, 2)) ** random.choice([1, 2, 9])
        try:
            kernel = load_psf(picture * (random.random(picture.shape) < random.choice([0.05, 1]))).kernel
        except SettingError:
            continue
        sums.append(np.abs(kernel).sum())
    assert len(sums) > 200
    assert sums == pytest.approx([1] * len(sums))
