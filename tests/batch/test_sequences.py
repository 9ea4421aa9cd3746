"""Folders of numbered files, restored as stacks."""

import os
from contextlib import nullcontext
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, report, save, save_stack, stamps, stripes, tree

from dtgv_cli.errors import InputError
from dtgv_cli.io.images.numbering import check_numbers, group_by_name
from dtgv_cli.io.images.sequence import open_sequence

VOLUME = "--psf", "gauss:1,1,1", "--dims", 3, "--lambda", 5, "--direction", "none", "--max-iter", 3
pytestmark = pytest.mark.usefixtures("no_workers")
STACK = stripes((12, 24, 28))


def save_slices(pattern="cell/z{}.tif", stack=STACK[:4], numbers=None, **options):
    return [save(pattern.format(n), stack[at], **options) for at, n in enumerate(numbers or range(len(stack)))]


@pytest.mark.parametrize(
    ("names", "axis", "expected"),
    [
        ("s10 s9 s011 notes", "z", {"s": "s9 s10 s011"}),
        ("a_1 b_1 A_2 b_2 c_1", "z", {"a": "a_1 A_2", "b": "b_1 b_2"}),
        ("s1_1 s1_2 s2_1 s2_2 s3_1 s3_2", "z", {"s1": "s1_1 s1_2", "s2": "s2_1 s2_2", "s3": "s3_1 s3_2"}),
        ("z0_ch0 z0_ch1 z1_ch0 z1_ch1", "z", {"ch0": "z0_ch0 z1_ch0", "ch1": "z0_ch1 z1_ch1"}),
        ("x0_c0 x0_c1 x1_c0 x1_c1", "z", {"x_c0": "x0_c0 x1_c0", "x_c1": "x0_c1 x1_c1"}),
        ("t0_z0 t0_z1 t1_z0 t1_z1", "t", {"z0": "t0_z0 t1_z0", "z1": "t0_z1 t1_z1"}),
        ("f1_12h59 f2_13h00 f3_13h59", "t", {"f": "f1_12h59 f2_13h00 f3_13h59"}),
        ("d1.5um d0.75um d2.25um", "z", {"d_um": "d0.75um d1.5um d2.25um"}),
        ("v.1.10 v.1.9", "z", {"v.1": "v.1.9 v.1.10"}),
        ("a_1 a_2 a-1 a-2", "z", {"a_1_tif": "a_1 a_2", "a-1_tif": "a-1 a-2"}),
        ("1_z0_c0 2_z0_c1 3_z1_c0 4_z1_c1", "z", {"c0": "1_z0_c0 3_z1_c0", "c1": "2_z0_c1 4_z1_c1"}),
        ("1_z0_c0 1_z0_c1 2_z1_c0 2_z1_c1", "z", {"c0": "1_z0_c0 2_z1_c0", "c1": "1_z0_c1 2_z1_c1"}),
        ("1_t0_z0 2_t0_z1 3_t1_z0 4_t1_z1", "t", {"z0": "1_t0_z0 3_t1_z0", "z1": "2_t0_z1 4_t1_z1"}),
        ("1_z0_488 2_z0_561 3_z1_488 4_z1_561", "z", {"488": "1_z0_488 3_z1_488", "561": "2_z0_561 4_z1_561"}),
        ("a1_488 a2_561 a3_488 a4_561", "z", {"a_488": "a1_488 a3_488", "a_561": "a2_561 a4_561"}),
        ("p1_1 p1_2 p2_3 p2_4", "z", {"p1": "p1_1 p1_2", "p2": "p2_3 p2_4"}),
        ("s1.1 s1.2 s2.1 s2.2", "z", {"s1": "s1.1 s1.2", "s2": "s2.1 s2.2"}),
        ("z1.1 z1.2 z2.1 z2.2", "z", {"1": "z1.1 z2.1", "2": "z1.2 z2.2"}),
        ("s1_000001 s1_000002 s2_000001 s2_000002", "z", {"s1": "s1_000001 s1_000002", "s2": "s2_000001 s2_000002"}),
        ("01-01-01 01-01-02 01-02-01 01-02-02", "z", {"01-01": "01-01-01 01-01-02", "01-02": "01-02-01 01-02-02"}),
        (
            "240101_z0 240101_z1 240102_z0 240102_z1",
            "z",
            {"240101": "240101_z0 240101_z1", "240102": "240102_z0 240102_z1"},
        ),
    ],
)
def test_names_are_grouped_by_their_running_number(names, axis, expected):
    found = group_by_name([Path(f"{name}.tif") for name in names.split()], axis)
    assert {one.stem: " ".join(path.stem for path in one.files) for one in found} == expected


@pytest.mark.parametrize(
    ("names", "axis"),
    [
        ("093001_z0 093002_z1 093004_z2 093009_z3", "z"),
        ("093001_z0 093001_z1 093002_z2 093002_z3", "z"),
        ("093001_0 093001_1 093002_2 093002_3", "z"),
        ("2024-01-15_09-59-59_z0 2024-01-15_09-59-59_z1 2024-01-15_10-00-00_z2 2024-01-15_10-00-00_z3", "z"),
        ("z0_t0.0s z1_t0.1s z2_t0.5s", "z"),
        ("z0_x5 z1_x6 z2_x5 z3_x6", "z"),
        ("f1_t0.00s f2_t0.31s f3_t1.20s", "t"),
        ("at09-59-56 at09-59-58 at10-00-00 at10-00-02", "t"),
        ("9_z0 8_z1 7_z2", "z"),
        ("z0.0 z0.5 z1.0 z1.5", "z"),
        ("z0 z0.5 z1 z1.5", "z"),
        ("z0.25 z0.5 z0.75 z1.0", "z"),
        ("z0.8 z0.9 z1.0 z1.1", "z"),
        ("z0.00 z0.33 z0.67 z1.00", "z"),
        ("z0.0 z0.2 z0.5 z0.8 z1.0", "z"),
        ("z10.02 z10.49 z11.03 z11.50", "z"),
        ("z0,0 z0,5 z1,0 z1,5", "z"),
        ("z0p0 z0p5 z1p0 z1p5", "z"),
        ("z0_0 z0_5 z1_0 z1_5", "z"),
        ("cell_9.5 cell_10.0 cell_10.5 cell_11.0", "z"),
        ("cell-9.5 cell-10.0 cell-10.5 cell-11.0", "z"),
        ("z-1.0 z-0.5 z0.0 z0.5 z1.0", "z"),
        ("z-2 z-1 z+0 z+1", "z"),
        ("d_-400nm d_-200nm d_0nm d_200nm", "z"),
        ("3_z0.0 2_z0.5 1_z1.0", "z"),
        ("t0.0 t0.5 t1.0 t1.5", "t"),
    ],
)
def test_time_stamps_and_positions_make_one_complete_stack(names, axis):
    files = tuple(Path(f"{name}.tif") for name in names.split())
    assert [one.files for one in group_by_name(files[::-1], axis)] == [files]
    assert check_numbers(files, axis) == []


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ("z0.0 z0.5 z1.5 z2.0", "1.0 is missing"),
        ("z0.8 z0.9 z1.1 z1.2", "1.0 is missing"),
        ("z0.0 z0.5 z1.0 z1.5 z2.5 z3.5", "2.0 is missing"),
        ("1_z0 2_z1 3_z3", "2 is missing"),
        ("093001_z0 093001_z1 093002_z3 093002_z4", "2 is missing"),
        ("1_z0 2_z0 3_z1 4_z1", "the same number"),
    ],
)
def test_a_serial_number_or_a_fraction_hides_no_missing_slice(names, words):
    (found,) = group_by_name([Path(f"{name}.tif") for name in names.split()], "z")
    with pytest.raises(InputError, match=words):
        check_numbers(found.files, "z")


@pytest.mark.parametrize(
    ("shape", "changed", "words"),
    [
        ((3, 2), {"PhysicalSizeZ": 0.6}, "1.ome.tif: has a z step of 0.6 µm, and 0.ome.tif"),
        ((3, 2), {"Channel": {"Name": ["red", "blue"]}}, "channels in the order red, blue"),
        ((3, 2), {"PhysicalSizeZ": 0.303}, None),
        ((1, 2), {"PhysicalSizeZ": 0.6}, None),
    ],
)
def test_time_points_must_agree_in_their_z_step_and_channels(tmp_path, shape, changed, words):
    usual = {"axes": "ZCYX", "PhysicalSizeZ": 0.3, "Channel": {"Name": ["blue", "red"]}}
    pixels = np.ones((*shape, 8, 8), np.uint8)
    files = [save(tmp_path / f"{t}.ome.tif", pixels, metadata=one) for t, one in enumerate((usual, usual | changed))]
    with pytest.raises(InputError, match=words) if words else nullcontext(), open_sequence(files, "t") as image:
        assert image.series[0].shape[0] == 2


def test_slices_give_the_result_of_their_stack(dtgv):
    save_slices(stack=STACK)
    spacing = "--pixel-size", "100nm", "--z-step", "250nm"
    dtgv("restore", save("whole.tif", STACK, imagej=True, metadata={"axes": "ZYX"}), *VOLUME, *spacing)
    dtgv("restore", "cell/", "--sequence", "z", *VOLUME, *spacing, "--preview")
    with tifffile.TiffFile("cell.dtgv.tif") as result:
        assert (result.series[0].axes, result.imagej_metadata["spacing"]) == ("ZYX", 0.25)
        np.testing.assert_array_equal(result.asarray(), tifffile.imread("whole.dtgv.tif"))
    assert len(tree("cell")) == 12
    assert "skipped" in dtgv("restore", "cell", "--config", "cell.dtgv.json").stderr
    dtgv("report", ".", "--html", "page.html")
    assert "not shown" not in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("axis", "axes", "shape"), [("z", "CYX", (2, 8, 9)), ("z", "YXS", (8, 9, 3)), ("t", "ZCYX", (4, 2, 8, 9))]
)
def test_files_keep_their_own_axes_in_planes_and_in_blocks(tmp_path, axis, axes, shape):
    stack = np.random.default_rng(0).integers(0, 255, (3, *shape), np.uint8)
    if axes == "YXS":
        files = [tmp_path / f"{n}.png" for n in range(3)]
        for path, plane in zip(files, stack, strict=True):
            iio.imwrite(path, plane)
    else:
        files = save_slices(f"{tmp_path}/{{}}.tif", stack, imagej=True, metadata={"axes": axes})
    with open_sequence(files, axis) as image:
        (series,) = image.series
        assert (series.axes, series.shape) == (axis.upper() + axes, stack.shape)
        box = tuple(slice(1, side) for side in stack.shape)
        np.testing.assert_array_equal(series.read_region(box), stack[box])
        last = tuple(slice(None) if name in "YX" else -1 for name in series.axes)
        np.testing.assert_array_equal(series.read_plane(series.indices()[-1]), stack[last])


@pytest.mark.parametrize(
    ("arguments", "results"),
    [
        (("night/one",), ["night/one.dtgv.tif", "night/one/overview.dtgv.tif"]),
        (("night/one", "-o", "out.tif"), ["out.tif"]),
        (("night/two", "-o", "out"), ["out/two.a.dtgv.tif", "out/two.b.dtgv.tif"]),
        (("night/two/b1.tif", "night/two/b0.tif"), ["night/two.b.dtgv.tif"]),
        (
            ("night", "--recursive", "-o", "out"),
            [f"out/{name}.dtgv.tif" for name in ("one", "one/overview", "s1", "s2", "two.a", "two.b")],
        ),
    ],
)
def test_the_names_of_results(dtgv, arguments, results):
    for pattern in ("one/{}", "two/a{}", "two/b{}"):
        save_slices(f"night/{pattern}.tif", STACK[:2])
    save("night/one/overview.tif")
    for name in ("s1", "s2"):
        save_stack(f"night/{name}.tif", (2, 24, 28), "ZYX")
    before = tree()
    command = "restore", *arguments, "--sequence", "z", *QUICK, "--max-iter", 2
    dtgv(*command)
    assert [name for name in tree() if name.endswith(".tif") and name not in before] == results
    assert "wrote" not in dtgv(*command).stderr


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda: os.remove("cell/z2.tif"), "2 is missing between z1.tif and z3.tif"),
        (lambda: save("cell/z9.tif"), "4 to 8 are missing"),
        (lambda: save("cell/z02.tif"), "z02.tif and z2.tif have the same number"),
        (lambda: save("cell/z2.tif", stripes((24, 30))), "z2.tif: is 24×30"),
        (lambda: save("cell/z2.tif", STACK[2].astype(np.uint8)), "z2.tif: is 24×28 (YX) of uint8"),
        (lambda: save_stack("cell/z0.tif", (2, 24, 28), "ZYX"), "z0.tif: holds a stack"),
        (lambda: os.truncate("cell/z3.tif", 0), "z3.tif: is empty"),
    ],
)
def test_a_slice_that_is_missing_or_does_not_fit_is_named(dtgv, harm, words):
    save_slices()
    harm()
    assert words in dtgv("restore", "cell", "--sequence", "z", *QUICK, status=1).stderr
    assert not list(Path().rglob("*.dtgv.tif"))


@pytest.mark.parametrize(
    ("pattern", "numbers", "axis", "words"),
    [
        ("cell/{}.tif", (1, 2, 4), "t", "3 is missing"),
        ("cell/{}.tif", (0, 5, 10), "z", "in steps of 5"),
        ("cell/ch{}.tif", (1, 2, 3), "z", "seem to count channels"),
    ],
)
def test_doubtful_numbers_get_a_warning(dtgv, pattern, numbers, axis, words):
    save_slices(pattern, numbers=numbers)
    dtgv("restore", "cell", "--sequence", axis, *QUICK, "--max-iter", 2)
    found = report("cell.dtgv.json")
    assert found["input"]["axes"] == axis.upper() + "YX"
    assert words in " ".join(found["warnings"])


@pytest.mark.parametrize("change", ["pixels", "one more", "one fewer", "order"])
def test_resuming_notices_a_changed_slice(dtgv, change):
    files = save_slices()
    Path("settings.yaml").write_text("sequence: t")
    command = "restore", "cell", "--config", "settings.yaml", *QUICK, "--max-iter", 2
    dtgv(*command)
    if change == "pixels":
        times = files[2].stat()
        os.utime(save(files[2], STACK[9]), ns=(times.st_atime_ns, times.st_mtime_ns))
    elif change == "order":
        for old, new in ((files[1], "spare"), (files[2], files[1]), ("spare", files[2])):
            os.rename(old, new)
    else:
        save("cell/z4.tif") if change == "one more" else files[3].unlink()
    assert "other data" in dtgv(*command, status=1).stderr
    assert "wrote" in dtgv(*command, "--update").stderr
    assert "skipped" in dtgv(*command).stderr


def test_a_new_slice_of_no_bytes_is_not_taken_as_finished(dtgv):
    save_slices()
    command = "restore", "cell", "--sequence", "z", *QUICK, "--max-iter", 2
    dtgv(*command)
    Path("cell/z4.tif").touch()
    assert "z4.tif: is empty" in dtgv(*command, status=1).stderr


def test_no_slice_is_ever_replaced(dtgv):
    save_slices()
    before = stamps()
    run = dtgv("restore", "cell", "--sequence", "z", *QUICK, "-o", "cell/z2.tif", "--overwrite", status=2)
    assert "which dtgv never does" in run.stderr
    assert stamps() == before


def test_slices_with_dims_3_alone_are_restored_as_planes_with_one_word_of_sequence(dtgv):
    save_slices()
    assert dtgv("restore", "cell", *VOLUME).stderr.count("add --sequence z") == 1
    assert len(list(Path("cell").glob("*.dtgv.tif"))) == 4
    for number in (1, 2):
        save_stack(f"stacks/{number}.tif", (4, 24, 28), "ZYX")
    assert "--sequence" not in dtgv("restore", "stacks", *VOLUME, "--dry-run").stderr
