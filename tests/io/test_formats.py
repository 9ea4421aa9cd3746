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


def write_czi(path, planes, zstd):
    """The least that makes a CZI: a header, one block for each (scene, channel), and their directory."""

    def segment(kind, body):
        return struct.pack("<16sqq", kind, len(body), len(body)) + body

    blocks, entries = b"", b""
    for (scene, channel), plane in planes.items():
        spans = {b"X": (0, plane.shape[1]), b"Y": (0, plane.shape[0]), b"C": (channel, 1), b"S": (scene, 1)}
        entry = struct.pack("<2siqii6xi", b"DV", 1, 544 + len(blocks), 0, 6 if zstd else 0, len(spans))
        entry += b"".join(struct.pack("<4siifi", name, start, size, 0, size) for name, (start, size) in spans.items())
        low_bytes_first = plane.view(np.uint8).reshape(-1, 2).T.tobytes()
        data = b"\3\1\1" + imagecodecs.zstd_encode(low_bytes_first) if zstd else plane.tobytes()
        blocks += segment(b"ZISRAWSUBBLOCK", struct.pack("<iiq240s", 0, 0, len(data), entry) + data)
        entries += entry
    header = segment(b"ZISRAWFILE", struct.pack("<ii44xqq", 1, 0, 544 + len(blocks), 0).ljust(512, b"\0"))
    path.write_bytes(header + blocks + segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(planes)) + entries))


@pytest.mark.parametrize("zstd", [False, True])
def test_each_czi_scene_is_a_series(tmp_path, zstd):
    pytest.importorskip("czifile")
    pixels = counts((2, 3, 8, 9)) * 300
    write_czi(tmp_path / "a.czi", {index: pixels[index] for index in np.ndindex(2, 3)}, zstd)
    with open_image(tmp_path / "a.czi") as image:
        assert [(series.name, series.axes) for series in image.series] == [("scene 1", "CYX"), ("scene 2", "CYX")]
        assert np.array_equal([[s.read_plane(index) for index in s.indices()] for s in image.series], pixels)


def test_lif_is_read_in_imagej_order_with_its_calibration(tmp_path):
    pytest.importorskip("liffile")
    pixels = counts((2, 3, 8, 9), np.uint8)  # Channel by channel, each a stack.
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" LUTName="{lut}" BytesInc="{216 * c}" '
        'Min="0" Max="255" Unit="" NameOfMeasuredQuantity="" IsLUTInverted="0" BitInc="0"/>'
        for c, lut in enumerate(["Green", "Red"])
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{kind}" NumberOfElements="{size}" Origin="0" Length="{(size - 1) * step}" '
        f'Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for kind, size, step, stride in [(1, 9, 1e-7, 1), (2, 8, 1e-7, 9), (3, 3, 5e-7, 72)]
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="cell"><Data><Image>'
        f"<ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        '</Image></Data><Memory Size="432" MemoryBlockID="M"/></Element></Children></Element></LMSDataContainerHeader>'
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, 432, 0x2A, 1) + "M".encode("utf-16-le")
    (tmp_path / "a.lif").write_bytes(header + block + pixels.tobytes())
    series, found = read_all(rewrite(tmp_path / "a.lif"))
    assert (series.axes, *series.pixel_size_um, series.z_step_um) == pytest.approx(("ZCYX", 0.1, 0.1, 0.5))
    assert series.look.channel_colours == ((0, 255, 0), (255, 0, 0))
    assert np.array_equal(found, pixels.swapaxes(0, 1))


@pytest.mark.parametrize("suffix", [".nd2", ".czi", ".LIF", ".mrc"])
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
print({"scipy", "PIL", "nd2"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.tif"], text=True) == "set()\n"
