"""The formats other than TIFF, and what holds for all of them."""

import importlib.util
import os
import struct
import subprocess
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
from image_files import LOSSLESS_PLANES, LOSSLESS_STACKS, counts, read_all, rewrite
from PIL import Image

from dtgv_cli.errors import InputError
from dtgv_cli.io.images.reader import open_image, set_members


@pytest.mark.parametrize("name", LOSSLESS_PLANES)
def test_every_lossless_form_gives_the_stored_counts(tmp_path, name):
    pixels = counts((5, 20, 23) if name in LOSSLESS_STACKS else (20, 23))
    LOSSLESS_PLANES[name](tmp_path / name, pixels)
    series, found = read_all(tmp_path / name)
    assert (series.dtype.isnative, series.warnings) == (True, ())
    assert np.array_equal(found, pixels)
    assert np.array_equal(tifffile.imread(rewrite(tmp_path / name, series.dtype)), pixels)


@pytest.mark.parametrize("name", LOSSLESS_PLANES)
def test_a_truncated_file_is_an_error(tmp_path, name):
    path = tmp_path / name
    LOSSLESS_PLANES[name](path, counts((5, 20, 23) if name in LOSSLESS_STACKS else (20, 23)))
    content = path.read_bytes()
    for kept in (0, 0.003, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97):
        path.write_bytes(content[: int(kept * len(content))])
        with pytest.raises(InputError, match=name):
            read_all(path)


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
@pytest.mark.parametrize("name", LOSSLESS_PLANES)
def test_damaged_bytes_give_planes_or_one_clear_line_and_no_noise(tmp_path, name, capfd):
    path = tmp_path / name
    LOSSLESS_PLANES[name](path, counts((2, 8, 9) if name in LOSSLESS_STACKS else (8, 9)))
    content, random, messages = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(1), []
    for _ in range(25):
        damaged = content.copy()
        damaged[random.integers(0, len(content), 3)] = random.integers(0, 256, 3)
        path.write_bytes(damaged.tobytes())
        assert set_members(path) == (path,)
        try:
            rewrite(path)
        except InputError as error:
            messages.append(str(error))
    assert all(message.startswith(f"{path}: ") and ";" in message and message.isprintable() for message in messages)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("seed", range(120))
def test_any_shape_type_and_axes_survive_reading_and_writing(tmp_path, seed):
    random = np.random.default_rng(seed)
    axes = "".join(random.permutation(list("TZCQ"))[: random.integers(4)]) + random.choice(["YX", "YX", "YXS", "SYX"])
    shape = tuple(int(random.integers(3, 5) if axis == "S" else random.choice([1, 2, 3, 4, 7])) for axis in axes)
    pixels = counts(shape, random.choice(["u1", "i1", "u2", "i2", "u4", "i8", "f2", "f4", "f8"]))
    layout = {"photometric": "rgb", "planarconfig": "contig" if axes.endswith("S") else "separate"}
    tifffile.imwrite(
        tmp_path / "in.tif",
        pixels,
        metadata={"axes": axes},
        compression=random.choice(["none", "zlib"]),
        resolution=(1e5, 2e5),
        resolutionunit="CENTIMETER",
        **layout if "S" in axes else {"photometric": "minisblack"},
    )
    for dtype in (np.float32, pixels.dtype):
        result = rewrite(tmp_path / "in.tif", dtype)
        series, found = read_all(result)
        assert (series.axes, series.dtype, series.pixel_size_um) == (axes, dtype, pytest.approx((0.05, 0.1)))
        assert np.array_equal(found, pixels)
        assert np.array_equal(tifffile.imread(result), pixels)


def test_channels_last_are_read_as_their_axes_say(tmp_path):
    pixels = counts((8, 9, 2))
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="minisblack", metadata={"axes": "YXC"})
    series, found = read_all(rewrite(tmp_path / "a.tif"))
    assert (series.axes, series.channel_count) == ("YXC", 2)
    assert np.array_equal(found, pixels)


@pytest.mark.parametrize(("samples", "channels"), [(2, 1), (3, 3), (4, 3)])
def test_png_keeps_16_bits_in_colour_too(tmp_path, samples, channels):
    pixels = counts((8, 9, samples)) * 501
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    series, found = read_all(tmp_path / "a.png")
    assert series.channel_count == read_all(rewrite(tmp_path / "a.png"))[0].channel_count == channels
    assert np.array_equal(found, pixels)


def test_jpeg_warns_of_its_noise_whatever_it_is_called(tmp_path):
    Image.fromarray(counts((16, 16), np.uint8)).save(tmp_path / "a.tif", "JPEG")
    tifffile.imwrite(tmp_path / "b.tif", counts((16, 16, 3), np.uint8), compression="jpeg")
    assert all("not Poisson" in read_all(tmp_path / name)[0].warnings[0] for name in ("a.tif", "b.tif"))


def test_mrc_calibration_reaches_the_result(tmp_path):
    pytest.importorskip("mrcfile").write(tmp_path / "a.mrc", counts((2, 8, 9), ">f4"), voxel_size=(2.5, 2.5, 10))
    series, found = read_all(rewrite(tmp_path / "a.mrc"))
    assert (series.axes, *series.pixel_size_um, series.z_step_um) == pytest.approx(("ZYX", 2.5e-4, 2.5e-4, 1e-3))
    assert np.array_equal(found, counts((2, 8, 9)))


@pytest.mark.parametrize("name", ["a.bmp", "a.gif", "a.webp", "a.pgm", "a.ppm", "a.jp2", "bmp named.tif"])
def test_other_pictures_give_their_pixels_and_are_refused_truncated(tmp_path, name):
    pixels = counts((20, 23, 3) if name in ("a.webp", "a.ppm") else (20, 23), np.uint8)
    Image.fromarray(pixels).save(tmp_path / name, "BMP" if " " in name else None, lossless=True)
    series, found = read_all(tmp_path / name)
    assert np.array_equal(found, pixels)
    assert bool(series.warnings) == (name == "a.jp2")
    content = (tmp_path / name).read_bytes()
    for kept in (0.1, 0.5, 0.9):
        (tmp_path / name).write_bytes(content[: int(kept * len(content))])
        with pytest.raises(InputError, match=name):
            read_all(tmp_path / name)


@pytest.mark.parametrize("kind", ["P2", "P3", "P5", "P6", "grey jp2", "colour jp2"])
def test_twelve_bit_pictures_are_not_rescaled(tmp_path, kind):
    pixels = counts((8, 9, 3) if kind in ("P3", "P6", "colour jp2") else (8, 9)) * 30
    body = pixels.astype(">u2").tobytes() if kind in ("P5", "P6") else " ".join(map(str, pixels.ravel())).encode()
    content = f"{kind}\n# 1 comment\n9 8\n4095\n".encode() + body
    if "jp2" in kind:
        content = imagecodecs.jpeg2k_encode(pixels, reversible=True, bitspersample=12)
    (tmp_path / "a").write_bytes(content)
    series, found = read_all(tmp_path / "a")
    assert series.saturation == 4095
    assert np.array_equal(found, pixels)


@pytest.mark.parametrize("name", ["a.png", "a.bmp", "a.gif"])
def test_a_palette_that_lists_the_greys_in_use_gives_the_greys(tmp_path, name):
    pixels = counts((20, 23), np.uint8)
    Image.fromarray(pixels).convert("RGB").quantize(256).save(tmp_path / name)
    series, found = read_all(tmp_path / name)
    assert (series.look.palette, series.warnings) == (None, ())
    assert np.array_equal(found, pixels)


def test_a_palette_from_bright_to_dark_is_pointed_out(tmp_path):
    green = counts((20, 23, 1), np.uint8) * np.array([0, 1, 0], np.uint8)
    Image.fromarray(green).quantize(256).save(tmp_path / "a.png")
    assert "palette" in read_all(tmp_path / "a.png")[0].warnings[0]


def test_further_frames_of_a_picture_are_refused_or_named(tmp_path):
    first, second = map(Image.fromarray, counts((2, 8, 9), np.uint8))
    first.save(tmp_path / "a.gif", save_all=True, append_images=[second])
    with pytest.raises(InputError, match="animation"):
        read_all(tmp_path / "a.gif")
    (tmp_path / "a.pgm").write_bytes(b"".join(b"P5 9 8 255\n" + frame.tobytes() for frame in (first, second)))
    assert "1 of its 2 planes are left out" in read_all(tmp_path / "a.pgm")[0].warnings[0]


@pytest.mark.parametrize(("side", "cause"), [(10**4, "bytes of pixels from"), (10**5, "the limit for its format")])
def test_a_small_bmp_that_claims_a_huge_size_is_refused(tmp_path, side, cause):
    Image.new("RGB", (2, 2)).save(tmp_path / "a.bmp")
    content = bytearray((tmp_path / "a.bmp").read_bytes())
    struct.pack_into("<ii", content, 18, side, side)
    (tmp_path / "a.bmp").write_bytes(content)
    with pytest.raises(InputError, match=cause), open_image(tmp_path / "a.bmp"):
        pass


@pytest.mark.parametrize("suffix", [".nd2", ".czi", ".LIF", ".mrc", ".ims", ".dv"])
def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch, suffix):
    (tmp_path / f"a{suffix}").write_bytes(bytes(2000))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install '.\[formats\]'"):
        read_all(tmp_path / f"a{suffix}")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "a.tif")
    with pytest.raises(InputError, match="not a regular file"):
        read_all(tmp_path / "a.tif")


def test_a_tiff_and_an_analytic_psf_need_no_heavy_library(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", counts((8, 9)))
    script = """
import pathlib, sys
import dtgv_cli.io.atomic, dtgv_cli.io.config, dtgv_cli.io.images.suffixes
assert "numpy" not in sys.modules
from dtgv_cli.io.images import reader, writer
from dtgv_cli.io.psf_file import load_psf
load_psf("disk:3")
with reader.open_image(pathlib.Path(sys.argv[1])) as image:
    image.series[0].read_plane({})
# SciPy itself is light, and loads each of its modules on first use.
print({"scipy.ndimage", "scipy.special", "scipy.interpolate", "scipy.fft", "PIL", "nd2"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.tif"], text=True) == "set()\n"
