import inspect

import numpy as np
import pytest
import tifffile
from restore_helpers import report, save
from scenes import distance, exposure, isnr
from skimage.metrics import structural_similarity

import dtgv_cli
from dtgv_cli import estimate_direction, restore
from dtgv_cli.io.psf_file import load_psf
from dtgv_cli.settings import SETTING_KEYS

COUNTS, TRUTH = exposure(side=64)


@pytest.mark.parametrize(
    ("settings", "stencil"),
    [
        ({"direction": 30}, "centred"),
        ({"direction": 30, "boundary": "periodic"}, "backward"),
        ({"direction": "local", "boundary": "periodic"}, "centred"),
        ({"direction": 30, "alpha0": 0.3}, "backward"),
    ],
)
def test_the_stencil_follows_the_model(settings, stencil):
    images = {
        name: restore(COUNTS, "gauss:2", lam=8, anisotropy=0.4, stencil=name, **settings).image
        for name in ("auto", "centred", "backward")
    }
    assert [name for name, image in images.items() if np.array_equal(image, images["auto"])] == ["auto", stencil]


STACK = np.array(
    [[exposure(kind, side=32, photons=photons)[0] for kind in ("curved", "crossing")] for photons in (30, 60)]
)


def test_a_stack_gets_the_commands_result(dtgv):
    save("in.tif", STACK.astype(np.uint16), imagej=True, metadata={"axes": "TCYX"})
    dtgv("restore", "in.tif", "--psf", "gauss:2", "--psf", "gauss:1.8", "--background", 0, "--background", 1)
    result = restore(STACK.astype(np.uint16), ["gauss:2", "gauss:1.8"], axes="TCYX", background=[0, 1])
    np.testing.assert_array_equal(result.image, tifffile.imread("in.dtgv.tif"))
    stored = report("in.dtgv.json")["channels"]
    assert [(one.lam, one.background) for one in result.channels] == [(c["lambda"], c["background"]) for c in stored]
    np.testing.assert_array_equal(result.channels[1].frames[0].image, result.image[0, 1])


@pytest.mark.parametrize("axes", ["CTYX", "TYXC", "CYXT"])
def test_the_order_of_the_axes_does_not_matter(axes):
    order, model = ["TCYX".index(axis) for axis in axes], {"lam": 4, "direction": 30, "anisotropy": 0.5}
    expected = restore(STACK, "gauss:2", axes="TCYX", **model).image.transpose(order)
    np.testing.assert_array_equal(restore(STACK.transpose(order), "gauss:2", axes=axes, **model).image, expected)


def test_a_stack_of_one_plane_is_that_plane():
    result = restore(COUNTS[None], "gauss:2", lam=8, threads=None)
    np.testing.assert_array_equal(result.image, restore(COUNTS, "gauss:2", config={"lambda": 8}).image[None])


def test_a_returned_direction_can_be_passed_back():
    model = {"lam": 8, "anisotropy": 0.3}
    first = restore(COUNTS, "gauss:2", direction=-25, **model)
    assert first.direction == "fixed"
    np.testing.assert_array_equal(restore(COUNTS, "gauss:2", direction=first.direction, **model).image, first.image)
    found = estimate_direction(COUNTS)
    assert restore(COUNTS, "gauss:2", direction=found, **model).theta_deg == found.theta_deg


def test_every_setting_is_a_typed_keyword():
    keywords = inspect.signature(restore).parameters
    assert {key.replace("lambda", "lam") for key in SETTING_KEYS} - keywords.keys() == {"dtype", "sequence"}


@pytest.mark.parametrize("value", [object(), [[1], []], {"a": 1}, "nonsense", -1e300, np.ones(3), b"1", 1j])
@pytest.mark.parametrize("keyword", list(inspect.signature(restore).parameters)[:-1])
def test_a_bad_value_is_a_value_error_that_names_its_keyword(keyword, value):
    with pytest.raises(ValueError, match=f"^{keyword}"):
        restore(**{"image": COUNTS, "psf": "gauss:2", keyword: value})


def test_advice_names_the_keyword_and_not_the_flag():
    with pytest.raises(ValueError, match="pixel_size") as caught:
        restore(COUNTS, "gauss:130nm")
    assert "--" not in str(caught.value)


def test_alpha0_is_said_to_have_no_effect_where_it_has_none():
    model = {"lam": 8, "direction": "none", "alpha1": 0.3}
    low, high = (restore(COUNTS, "gauss:2", alpha0=alpha0, **model) for alpha0 in (0.7, 5))
    np.testing.assert_array_equal(low.image, high.image)
    assert any(warning.startswith("alpha0 has no effect") for warning in high.warnings)
    assert not restore(COUNTS, "gauss:2", alpha0=5, stencil="backward", **model).warnings


def test_the_public_names():
    assert dtgv_cli.__all__ == ["Direction", "Result", "__version__", "estimate_direction", "restore"]
    assert isinstance(restore(COUNTS, "none", lam=8), dtgv_cli.Result)
    assert isinstance(estimate_direction(COUNTS), dtgv_cli.Direction)


def test_a_kernel_serves_as_its_formula_and_the_input_is_left_alone():
    counts = COUNTS.copy()
    by_kernel = restore(counts, load_psf("gauss:2").kernel, lam=8)
    assert by_kernel.image.dtype == np.float32
    assert distance(by_kernel.image, restore(counts, "gauss:2", lam=8).image) < 1e-4
    np.testing.assert_array_equal(counts, COUNTS)


def test_the_metrics_are_the_papers():
    result = restore(COUNTS, "gauss:2", reference=TRUTH)
    window = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    ssim = structural_similarity(result.image.astype(float), TRUTH, data_range=TRUTH.max(), **window)
    assert result.metrics.ssim == pytest.approx(ssim)
    assert result.metrics.isnr == pytest.approx(isnr(result.image, COUNTS, TRUTH))
    assert result.metrics.rmse == pytest.approx(np.sqrt(np.mean((result.image - TRUTH) ** 2)))
    assert len(result.metrics.rmse_history) == result.iterations
    assert result.metrics.rmse_history[-1] == pytest.approx(result.metrics.rmse)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_rho_changes_the_way_and_not_the_result(boundary):
    model = {"lam": 8, "direction": 30, "anisotropy": 0.4, "boundary": boundary, "tol": 0, "max_iter": 2500}
    automatic, fixed = (restore(COUNTS, "gauss:1", rho=rho, **model).image[4:-4, 4:-4] for rho in ("auto", 10))
    assert distance(automatic, fixed) < 2e-3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"image": np.zeros((2, 2, 8, 8))}, "^axes"),
        ({"image": np.zeros((8, 8), complex)}, "real numbers"),
        ({"psf": None}, "psf"),
        ({"lam": -1}, "out of range"),
        ({"lamda": 1}, "did you mean 'lambda'"),
        ({"jobs": 2}, "only the command"),
        ({"reference": np.zeros((3, 3))}, "must be equal"),
    ],
)
def test_a_bad_argument_is_a_value_error(arguments, words):
    with pytest.raises(ValueError, match=words):
        restore(**{"image": COUNTS, "psf": "gauss:2"} | arguments)
