"""TIFF as microscopes and their software write it, read and written again."""

import struct
import tracemalloc

import numpy as np
import pytest
import tifffile
from image_files import counts, planes_of, read_all, read_each, rewrite
from restore_helpers import QUICK

from dtgv_cli.errors import InputError
from dtgv_cli.io.images import writer
from dtgv_cli.io.images.reader import open_image, set_members
from dtgv_cli.io.images.writer import write_array

GREY = {"photometric": "minisblack"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Épreuve 1.TIF"


def test_hyperstack_keeps_calibration_luts_and_labels(path):
    stack = counts((2, 3, 2, 8, 9))
    luts = [np.outer(colour, np.arange(256)).astype(np.uint8) for colour in ([1, 0, 0], [0, 1, 1])]
    metadata = {"axes": "TZCYX", "unit": "nm", "spacing": 300, "finterval": 2.5, "tunit": "min", "mode": "composite"}
    metadata |= {"LUTs": luts, "Labels": ["Aktin µ", "DNA"] * 6}
    tifffile.imwrite(path, stack, imagej=True, resolution=(1 / 65, 1 / 80), metadata=metadata)

    series, pixels = read_all(path)
    assert series.pixel_size_um == pytest.approx((0.08, 0.065))
    assert (series.z_step_um, series.time_step_s, series.channel_names) == (0.3, 150, ("Aktin µ", "DNA"))
    assert [series.channel_of(index) for index in series.indices()] == [0, 1] * 6
    with tifffile.TiffFile(rewrite(path)) as result:
        assert result.series[0].axes == "TZCYX"
        assert result.pages.first.resolution == pytest.approx((1 / 65, 1 / 80))
        assert result.pages.first.software.startswith("dtgv ")
        assert all(np.array_equal(result.imagej_metadata[key], metadata[key]) for key in metadata if key != "axes")
        assert np.array_equal(result.asarray(), stack)
    assert np.array_equal(pixels, stack)


@pytest.mark.parametrize("ome", [True, False])
def test_ome_keeps_calibration_names_and_colours_in_the_same_bytes_every_time(path, ome):
    metadata = {"axes": "CZYX", "PhysicalSizeX": 65, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.07}
    metadata |= {"PhysicalSizeZ": 0.2, "TimeIncrement": 50, "TimeIncrementUnit": "ms"}
    metadata["Channel"] = {"Name": ["a<b & é", "c"], "Color": [-16776961, 16711935]}
    tifffile.imwrite(path, counts((2, 3, 8, 9)), ome=True, metadata=metadata, **GREY)

    first = rewrite(path, ome=ome).read_bytes()
    result, _ = read_all(rewrite(path, ome=ome))
    assert (result.axes, result.channel_names) == ("CZYX", ("a<b & é", "c"))
    assert (*result.pixel_size_um, result.z_step_um, result.time_step_s) == pytest.approx((0.07, 0.065, 0.2, 0.05))
    assert result.look.channel_colours == ((255, 0, 0), (0, 255, 0))
    assert result.path.read_bytes() == first


@pytest.mark.parametrize(
    ("resolution", "unit", "expected"),
    [
        (72, "INCH", None),
        (300, "INCH", None),
        (28.35, "CENTIMETER", None),
        (56.69, "CENTIMETER", None),
        (1e5, "CENTIMETER", (0.1, 0.1)),
    ],
)
def test_a_print_resolution_is_no_pixel_size_but_is_kept(path, resolution, unit, expected):
    tifffile.imwrite(path, counts((8, 9)), resolution=(resolution, resolution), resolutionunit=unit)
    assert read_all(path)[0].pixel_size_um == read_all(rewrite(path))[0].pixel_size_um == expected
    if expected is None:
        with tifffile.TiffFile(rewrite(path)) as result:
            assert result.pages.first.resolution == pytest.approx((resolution, resolution))


@pytest.mark.parametrize("slices", [3, 4])
def test_a_short_stack_that_tifffile_tagged_as_rgb_is_slices(path, slices):
    stack = counts((slices, 8, 9))
    tifffile.imwrite(path, stack, photometric="rgb", planarconfig="separate")
    series, pixels = read_all(path)
    assert series.channel_count == 1
    assert not any(map(series.is_alpha, series.indices()))
    assert np.array_equal(pixels, stack)
    with tifffile.TiffFile(rewrite(path)) as result:
        assert [page.photometric.name for page in result.pages] == ["MINISBLACK"] * slices


def test_alpha_is_no_channel_and_stays_alpha(path):
    tifffile.imwrite(path, counts((8, 9, 4)), photometric="rgb", extrasamples=["assocalpha"])
    series, _ = read_all(path)
    assert series.channel_count == 3
    assert [series.is_alpha(index) for index in series.indices()] == [False, False, False, True]
    with tifffile.TiffFile(rewrite(path)) as result:
        assert (result.pages.first.photometric.name, result.pages.first.extrasamples) == ("RGB", (1,))


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_palette_and_min_is_white_give_counts_and_keep_their_look(path, dtype):
    image = counts((8, 9), np.uint8)
    palette = np.outer([257, 128, 0], np.arange(256)).astype(np.uint16)
    tifffile.imwrite(path, image, photometric="palette", colormap=palette)
    with tifffile.TiffFile(rewrite(path, dtype)) as result:
        assert np.array_equal(result.pages.first.colormap, palette)
        assert np.array_equal(result.asarray(), image)

    tifffile.imwrite(path, image, photometric="miniswhite")
    with tifffile.TiffFile(rewrite(path, dtype)) as result:
        page = result.pages.first
        assert (
            page.photometric.name == "MINISWHITE"
            if dtype == np.uint8
            else page.colormap[0, [0, -1]].tolist() == [65535, 0]
        )
        assert np.array_equal(result.asarray(), image)


def test_imagej_signed_values_lose_their_shift(path):
    signed = counts((8, 9), np.int16) - 100
    metadata = {"cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "Gray Value"}
    tifffile.imwrite(path, (signed.astype(int) + 32768).astype(np.uint16), imagej=True, metadata=metadata)
    assert np.array_equal(read_all(path)[1], signed)
    for dtype in (np.int16, np.float32):
        with tifffile.TiffFile(rewrite(path, dtype)) as result:
            assert "c0" not in result.imagej_metadata
            assert np.array_equal(result.asarray(), signed)


def test_every_series_is_found_but_no_thumbnail_or_pyramid_level(path):
    first, second = counts((32, 32)), counts((2, 12, 10))
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(first, subifds=1, metadata={"Name": "a", "PhysicalSizeX": 0.1})
        tiff.write(first[::2, ::2], subfiletype=1)
        tiff.write(second, metadata={"Name": "b", "axes": "ZYX", "PhysicalSizeX": 0.3})
        tiff.write(counts((5, 5, 3), np.uint8), subfiletype=1, photometric="rgb")
    with open_image(path) as image:
        found = [(series.name, series.shape, series.pixel_size_um) for series in image.series]
    assert found == [("a", (32, 32), (0.1, 0.1)), ("b", (2, 12, 10), (0.3, 0.3))]


def test_fei_banner_and_pixel_size(path):
    header = "[Image]\r\nResolutionX=40\r\nResolutionY=24\r\n[Scan]\r\nPixelWidth=5e-09\r\nPixelHeight=5e-09\r\n"
    tifffile.imwrite(path, counts((30, 40)), metadata=None, extratags=[(34682, "s", 0, header, True)])
    series, _ = read_all(path)
    assert (series.banner_rows, series.pixel_size_um) == (6, pytest.approx((0.005, 0.005)))


@pytest.mark.parametrize("banner_rows", [0, 12])
def test_zeiss_banner_is_found_in_the_pixels(path, banner_rows):
    image = counts((90, 120), np.uint8)
    if banner_rows:
        image[-12:-2, 2:-2] = 255
        image[-9:-5, 10:100:3] = 0
    header = b"0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 2.5 nm\r\n"
    tifffile.imwrite(path, image, metadata=None, extratags=[(34118, "s", 0, header, True)])
    series, _ = read_all(path)
    assert (series.banner_rows, series.pixel_size_um) == (banner_rows, (0.0025, 0.0025))


def write_ome_set(folder, stack, companion=False):
    """One file for each channel of a CZYX stack."""
    channels, slices, height, width = stack.shape
    paths = [folder / f"set_c{c}.ome.tif" for c in range(channels)]
    image = (
        f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="{width}" '
        f'SizeY="{height}" SizeZ="{slices}" SizeC="{channels}" SizeT="1" PhysicalSizeX="0.1">'
        + "".join(f'<Channel ID="Channel:0:{c}" Name="dye {c}"/>' for c in range(channels))
        + "".join(
            f'<TiffData FirstC="{c}" IFD="0" PlaneCount="{slices}">'
            f'<UUID FileName="{p.name}">urn:uuid:{c}</UUID></TiffData>'
            for c, p in enumerate(paths)
        )
        + "</Pixels></Image>"
    )
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    xml = f'<?xml version="1.0"?><OME xmlns="{namespace}"' + ' UUID="urn:uuid:{}">{}</OME>'
    if companion:
        (folder / "set.companion.ome").write_text(xml.format("all", image))
        image = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:all"/>'
    for c, member in enumerate(paths):
        tifffile.imwrite(member, stack[c], description=xml.format(c, image), metadata=None, **GREY)
    return tuple(paths)


@pytest.mark.parametrize("companion", [False, True])
def test_any_member_gives_the_whole_ome_set(tmp_path, companion):
    stack = counts((3, 2, 8, 9))
    members = write_ome_set(tmp_path, stack, companion)
    for member in members:
        series, pixels = read_all(member)
        assert (set_members(member), series.axes, series.warnings) == (members, "CZYX", ())
        assert np.array_equal(pixels, stack)


@pytest.mark.parametrize("new_name", ["renamed.ome.tif", "elsewhere/set_c1.ome.tif", "elsewhere/set_c0.ome.tif"])
def test_a_member_taken_from_its_set_gives_only_its_own_planes(tmp_path, new_name):
    stack = counts((3, 2, 8, 9))
    members = write_ome_set(tmp_path, stack)
    (tmp_path / "elsewhere").mkdir()
    moved = members[1].rename(tmp_path / new_name)
    for member, channel in ((moved, 1), (members[2], 2)):
        series, pixels = read_all(member)
        assert (set_members(member), series.axes, series.channel_names) == ((member,), "ZYX", (f"dye {channel}",))
        assert "only 2 of the 6 planes" in " ".join(series.warnings)
        assert np.array_equal(pixels, stack[channel])


def write_plane_by_plane(folder, sizes, written):
    """As Prairie View does: one file for each plane, and the XML in a companion. Each plane holds its own number."""
    places = list(np.ndindex(*sizes))
    paths = [folder / f"t{t}_z{z}_c{c}.ome.tif" for t, z, c in places]
    data = "".join(
        f'<TiffData FirstT="{t}" FirstZ="{z}" FirstC="{c}" IFD="0"><UUID FileName="{path.name}">{n}</UUID></TiffData>'
        for n, ((t, z, c), path) in enumerate(zip(places, paths, strict=True))
    )
    pixels = '<Pixels DimensionOrder="XYCZT" SizeX="9" SizeY="8" SizeT="{}" SizeZ="{}" SizeC="{}">'.format(*sizes)
    (folder / "run.companion.ome").write_text(f"<OME ><Image>{pixels}{data}</Pixels></Image></OME>")
    for n in written:
        xml = f'<OME UUID="{n}"><BinaryOnly MetadataFile="run.companion.ome"/></OME>'
        tifffile.imwrite(paths[n], np.full((8, 9), n, np.uint16), description=xml, metadata=None)
    return paths


@pytest.mark.parametrize(
    ("sizes", "written", "layouts"),
    [
        ((3, 3, 2), range(16), [("TZCYX", (2, 3, 2)), ("ZCYX", (2, 2))]),
        ((3, 3, 1), range(6), [("TZYX", (2, 3))]),
        ((5, 1, 1), range(4), [("TYX", (4,))]),
        ((2, 3, 1), [0, 2, 3, 4, 5], [("ZYX", (2,)), ("ZYX", (3,))]),
    ],
)
def test_a_set_that_lacks_files_keeps_its_whole_stacks(tmp_path, sizes, written, layouts):
    paths = write_plane_by_plane(tmp_path, sizes, written)
    paths[-1].touch()
    found = read_each(paths[2])
    assert [(series.axes, series.shape[:-2]) for series, _ in found] == layouts
    assert planes_of(found) == list(written)
    assert set_members(paths[0]) == tuple(paths[n] for n in written)
    assert f"{len(paths) - len(written)} of the {len(paths)} files" in found[0][0].warnings[0]


def test_a_truncated_member_fails_its_set(tmp_path):
    members = write_ome_set(tmp_path, counts((2, 2, 8, 9)))
    members[1].write_bytes(members[1].read_bytes()[:-200])
    with pytest.raises(InputError, match=r"set_c1.*truncated"):
        read_all(members[0])


def test_a_recording_that_stopped_early_has_no_invented_planes(path):
    stack = counts((5, 8, 9))
    xml = tifffile.OmeXml()
    xml.addimage(stack.dtype, (3, 2, 8, 9), (6, 1, 1, 8, 9, 1), axes="TCYX")
    tifffile.imwrite(path, stack, description=xml.tostring(), metadata=None)
    (whole, whole_pixels), (rest, last) = read_each(path)
    assert "only 5 of the 6 planes" in whole.warnings[0]
    assert (whole.axes, rest.axes) == ("TCYX", "YX")
    assert np.array_equal(whole_pixels, stack[:4].reshape(2, 2, 8, 9))
    assert np.array_equal(last, stack[4])


@pytest.mark.parametrize("side", [40_000, 4_000_000])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_small_file_that_claims_a_huge_plane_is_refused_on_opening(path, side, compression):
    tifffile.imwrite(path, counts((8, 9)), metadata=None, compression=compression)
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages.first.tags[name].overwrite(side)
    with pytest.raises(InputError, match=r"claims"), open_image(path):
        pass


@pytest.mark.parametrize(
    "description",
    [
        "ImageJ=1.5\nimages=999999999\nslices=999999999\n",
        '{"shape": [999999999, 8, 9]}',
        '<OME><Image><Pixels DimensionOrder="XYZCT" SizeX="9" SizeY="8" SizeZ="99999" SizeC="1" SizeT="99999">'
        "<TiffData/></Pixels></Image></OME>",
    ],
)
def test_a_small_file_that_claims_a_billion_planes_is_refused(path, description):
    tifffile.imwrite(path, counts((8, 9)), description=description, metadata=None)
    with pytest.raises(InputError, match=r"limit|truncated"):
        read_all(path)


def test_a_list_of_planes_that_loops_is_refused(path):
    tifffile.imwrite(path, counts((8, 9)), metadata=None)
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, 10 + 12 * content[8], 8)
    path.write_bytes(content)
    with pytest.raises(InputError, match="circle"):
        read_all(path)


@pytest.mark.parametrize(
    ("pixels", "options", "cause"),
    [(counts((8, 9), np.complex64), {}, "complex64"), (counts((8, 9, 4)), {"photometric": "separated"}, "SEPARATED")],
)
def test_values_that_are_not_counts_are_refused(path, pixels, options, cause):
    tifffile.imwrite(path, pixels, **options)
    with pytest.raises(InputError, match=cause):
        read_all(path)


def test_memory_does_not_grow_with_the_stack(path):
    stack = np.zeros((100, 256, 256), np.uint16)
    tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "TYX"})
    rewrite(path)
    tracemalloc.start()
    rewrite(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stack.nbytes / 5


def test_a_result_past_the_classic_limit_is_bigtiff(path, monkeypatch):
    tifffile.imwrite(path, counts((2, 2, 8, 9)), imagej=True, metadata={"axes": "TCYX"})
    monkeypatch.setattr(writer, "_CLASSIC_TIFF_BYTES", 1000)
    with tifffile.TiffFile(rewrite(path)) as result:
        assert (result.is_bigtiff, result.series[0].axes) == (True, "TCYX")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_write_array_keeps_the_pixel_size(path, dtype):
    write_array(path, counts((8, 9), dtype), (0.1, 0.2))
    series, pixels = read_all(path)
    assert (series.dtype, series.pixel_size_um) == (dtype, pytest.approx((0.1, 0.2)))
    assert np.array_equal(pixels, counts((8, 9)))


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"imagej": True}, {"compression": "zlib"}])
@pytest.mark.parametrize("shape", [(12, 10, 2), (3, 12, 10, 2), (50, 48, 6)])
def test_channels_last_are_read_as_channels_and_keep_their_shape(path, shape, options):
    tifffile.imwrite(path, counts(shape), **options)
    series, pixels = read_all(path)
    assert (series.axes[-3:], series.channel_count) == ("YXC", shape[-1])
    assert "read as channels" in series.warnings[0]
    assert np.array_equal(pixels.reshape(shape), counts(shape))
    assert np.array_equal(tifffile.imread(rewrite(path)), pixels)


def test_narrow_planes_whose_axes_are_named_stay_planes(path):
    tifffile.imwrite(path, counts((12, 10, 2)), metadata={"axes": "ZYX"})
    assert read_all(path)[0].axes == "ZYX"


@pytest.mark.parametrize(
    "greys",
    [np.random.default_rng(0).permutation(256), *np.pad([range(0, 240, 2), range(120, 0, -1)], ((0, 0), (0, 136)))],
)
def test_a_palette_of_greys_that_is_no_ramp_gives_the_brightness(path, greys):
    entries = counts((8, 9), np.uint8)
    tifffile.imwrite(path, entries, photometric="palette", colormap=np.outer([257] * 3, greys).astype(np.uint16))
    series, pixels = read_all(path)
    assert (series.dtype, series.look.palette, series.warnings) == (np.uint8, None, ())
    assert np.array_equal(pixels, greys[entries])


def test_an_inverted_ramp_gives_the_stored_values_and_says_so(path):
    palette = np.outer([257] * 3, range(255, -1, -1)).astype(np.uint16)
    tifffile.imwrite(path, counts((8, 9), np.uint8), photometric="palette", colormap=palette)
    series, pixels = read_all(path)
    assert np.array_equal(pixels, counts((8, 9)))
    assert "from white to black" in series.warnings[0]


@pytest.mark.parametrize(("metadata", "step"), [({"unit": "nm"}, 0.001), ({}, None)])
def test_imagej_leaves_out_a_z_step_of_one_unit(path, metadata, step):
    tifffile.imwrite(path, counts((3, 8, 9)), imagej=True, resolution=(10, 10), metadata=metadata | {"axes": "ZYX"})
    assert read_all(path)[0].z_step_um == step


@pytest.mark.parametrize("ome", [False, True])
@pytest.mark.parametrize("unit", ["nm", "inch", "pixel", None])
@pytest.mark.parametrize("steps", [{"pixel_size_um": (0.065, 0.065)}, {"z_step_um": 0.2}])
def test_a_given_step_replaces_the_inputs_and_leaves_the_other(path, unit, steps, ome):
    metadata = {"axes": "ZYX"} | ({"unit": unit, "spacing": 300} if unit else {})
    tifffile.imwrite(path, counts((3, 8, 9)), imagej=True, resolution=(72, 72), metadata=metadata)
    before, after = read_all(path)[0], read_all(rewrite(path, ome=ome, **steps))[0]
    for name in ("pixel_size_um", "z_step_um"):
        assert getattr(after, name) == pytest.approx(steps.get(name, getattr(before, name)))


def test_the_commands_steps_reach_the_result(dtgv, path):
    metadata = {"axes": "ZYX", "unit": "nm", "spacing": 900}
    tifffile.imwrite(path, counts((2, 16, 16)), imagej=True, resolution=(1 / 500, 1 / 500), metadata=metadata)
    dtgv("restore", path, *QUICK, "--max-iter", "1", "--pixel-size", "65nm", "--z-step", "0.2um", "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as result:
        assert (result.imagej_metadata["unit"], result.imagej_metadata["spacing"]) == ("um", 0.2)
        assert result.pages.first.resolution == pytest.approx((1 / 0.065, 1 / 0.065))


def test_an_imagej_density_calibration_is_named_and_stays_off_floats(path):
    tifffile.imwrite(path, counts((8, 9)), imagej=True, metadata={"cf": 0, "c0": 10, "c1": 2, "vunit": "photons"})
    assert "density calibration" in read_all(path)[0].warnings[0]
    assert [read_all(rewrite(path, dtype))[0].look.imagej.get("c1") for dtype in (np.uint16, np.float32)] == [2, None]


@pytest.mark.parametrize(("own", "shown"), [(None, (1, 119, 10, 1190)), ((0, 200, 2000, 3000), (0, 200, 10, 1190))])
def test_each_channel_gets_a_display_range_unless_its_own_shows_it(path, own, shown):
    pixels = np.linspace(1, 119, 72).reshape(8, 9) * np.array([1, 10])[:, None, None]
    metadata = {"axes": "CYX"} | ({"Ranges": own} if own else {})
    tifffile.imwrite(path, pixels.astype(np.float32), imagej=True, metadata=metadata)
    assert read_all(rewrite(path))[0].look.imagej["Ranges"] == shown


@pytest.mark.parametrize(("shape", "options"), [((1024, 1024), {}), ((600, 600, 3), {"tile": (64, 64)})])
def test_a_large_plane_is_copied_in_bands(path, monkeypatch, shape, options):
    tifffile.imwrite(path, counts(shape, np.float32), photometric="rgb" if shape[-1] == 3 else None, **options)
    monkeypatch.setattr(writer, "_BAND_BYTES", 2**16)
    assert np.array_equal(tifffile.imread(rewrite(path)), counts(shape))
    tracemalloc.start()
    rewrite(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 5
