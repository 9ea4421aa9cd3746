"""OME-Zarr, read from folders that the zarr library builds, and written for a validator that is not ours."""

import json
import shutil
import subprocess
import sys
import tracemalloc
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from image_files import counts, read_all, read_each, rewrite

from dtgv_cli.common.optics import Optics
from dtgv_cli.errors import InputError
from dtgv_cli.io.images.metadata import Look
from dtgv_cli.io.images.ome_zarr import writer
from dtgv_cli.io.images.ome_zarr.writer import check_zarr, write_zarr
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.series import Series
from dtgv_cli.io.images.suffixes import is_zarr
from dtgv_cli.io.images.writer import write_image
from dtgv_cli.io.signatures import RESULT_SOFTWARE, is_result

zarr = pytest.importorskip("zarr")
both_versions = pytest.mark.parametrize("version", ["0.4", "0.5"])
TYPES = {"t": "time", "c": "channel"}


def make_group(path, version, attributes):
    stored = attributes if version == "0.4" else {"ome": attributes | {"version": version}}
    return zarr.create_group(path, zarr_format=2 if version == "0.4" else 3, attributes=stored)


def make_image(path, pixels, names, version="0.4", units=None, own=(), shared=(), more=None, **layout):
    """`own` are the transformations of the array, and `shared` those of the pyramid."""
    axes = [{"name": name, "type": TYPES.get(name, "space")} for name in names]
    axes = [axis | {"unit": unit} for axis, unit in zip(axes, units or [None] * len(axes), strict=True)]
    multiscale = {"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": own}]}
    multiscale["coordinateTransformations"] = shared
    group = make_group(path, version, {"multiscales": [multiscale]} | (more or {}))
    group.create_array("s0", data=pixels, **layout)
    return path


def described(path):
    attributes = zarr.open_group(path, mode="r").attrs.asdict()
    return attributes.get("ome", attributes)


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize("pipeline", ["BatchedCodecPipeline", "FusedCodecPipeline"])
@pytest.mark.parametrize(
    ("version", "layout"),
    [
        ("0.4", {}),
        ("0.5", {"shards": (8, 8)}),
        ("0.5", {"chunk_key_encoding": {"name": "default", "separator": "."}}),
        ("0.5", {"chunk_key_encoding": {"name": "v2", "separator": "."}}),
    ],
)
def test_every_pipeline_of_zarr_reads_and_writes_the_pixels(tmp_path, pipeline, version, layout):
    if not hasattr(pytest.importorskip("zarr.core.codec_pipeline"), pipeline):
        pytest.skip("this version of zarr has no such pipeline")
    pixels = counts((8, 16))
    path = make_image(tmp_path / "a.zarr", pixels, "yx", version, chunks=(4, 4), **layout)
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{pipeline}"}), open_image(path) as image:
        assert image.series[0].warnings == ()
        write_zarr(tmp_path / "b.zarr", image.series[0])
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "b.zarr/0")[:], pixels)


@both_versions
def test_pixels_scales_positions_and_channels_are_read(tmp_path, version):
    pixels = counts((2, 2, 5, 8, 9))
    own = [{"type": "scale", "scale": [1, 1, 2, 65, 50]}, {"type": "translation", "translation": [0, 0, 1, -500, 250]}]
    channels = [{"label": "DAPI", "color": "0000FF"}, {"label": "GFP", "color": "00ff00"}]
    path = make_image(
        tmp_path / "a.ome.zarr",
        pixels,
        "tczyx",
        version,
        units=["minute", None, "micrometer", "nanometer", "nanometer"],
        own=own,
        shared=[{"type": "scale", "scale": [0.5, 1, 1, 2, 2]}],
        more={"omero": {"channels": channels}},
        chunks=(1, 1, 2, 4, 4),
        **{"shards": (1, 1, 4, 8, 8)} if version == "0.5" else {},
    )
    series, found = read_all(path)
    assert np.array_equal(found, pixels)
    assert (series.axes, series.channel_names, series.warnings) == ("TCZYX", ("DAPI", "GFP"), ())
    assert series.look.channel_colours == ((0, 0, 255), (0, 255, 0))
    calibration = (series.time_step_s, series.z_step_um, *series.pixel_size_um, *series.position_um)
    assert calibration == pytest.approx((30, 2, 0.13, 0.1, 1, -1, 0.5))
    block = series.read_block({"T": 1, "C": 0}, np.s_[1:4, 3:7, 2:9], "Z")
    assert np.array_equal(block, pixels[1, 0, 1:4, 3:7, 2:9])


def test_axes_go_by_their_names_and_a_scale_needs_a_unit(tmp_path):
    pixels = counts((9, 8, 3), ">u2")
    own = [{"type": "scale", "scale": [0.2, 0.2, 1]}]
    series, found = read_all(make_image(tmp_path / "a.zarr", pixels, "xyz", own=own))
    assert (series.axes, series.pixel_size_um, series.dtype) == ("ZYX", None, np.uint16)
    assert np.array_equal(found, pixels.T)
    assert np.array_equal(series.read_block({"Z": 2}, np.s_[1:3, 2:7]), pixels.T[2, 1:3, 2:7])
    assert "no known unit" in series.warnings[0]


def scale_and_shift(path):
    return [
        step[step["type"]] for step in described(path)["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    ]


def test_a_scale_without_a_unit_reaches_the_result(tmp_path):
    own = [{"type": "scale", "scale": [5, 0.25, 0.1, 0.2]}, {"type": "translation", "translation": [0, 3, -4, 5]}]
    with open_image(make_image(tmp_path / "a.zarr", counts((2, 3, 8, 9)), "tzyx", own=own)) as image:
        write_zarr(tmp_path / "b.zarr", image.series[0])
        write_zarr(tmp_path / "c.zarr", replace(image.series[0], z_step_um=2))
        write_image(tmp_path / "b.tif", image.series[0])
    assert scale_and_shift(tmp_path / "b.zarr") == [step[step["type"]] for step in own]
    assert not any("unit" in axis for axis in described(tmp_path / "b.zarr")["multiscales"][0]["axes"])
    assert scale_and_shift(tmp_path / "c.zarr")[0] == [5, 2, 0.1, 0.2]
    tiff = read_all(tmp_path / "b.tif")[0]
    assert (tiff.pixel_size_um, tiff.look.resolution) == (None, (5, 10, 1))


@both_versions
def test_a_scale_may_be_an_array_and_is_never_taken_as_one(tmp_path, version):
    own, units = [{"type": "scale", "path": "s"}, {"type": "translation", "path": "t"}], ["micrometer"] * 2
    path = make_image(tmp_path / "a.zarr", counts((8, 9)), "yx", version, units, own)
    lost, _ = read_all(path)
    assert (lost.pixel_size_um, "cannot be read" in lost.warnings[0]) == (None, True)
    for name, values in {"s": [0.2, 0.1], "t": [-3.0, 4]}.items():
        zarr.open_group(path).create_array(name, data=np.array(values))
    series, _ = read_all(path)
    assert (series.pixel_size_um, series.position_um, series.warnings) == ((0.2, 0.1), (None, -3, 4), ())
    assert read_all(make_image(tmp_path / "b.zarr", counts((8, 9)), "yx", version, units))[0].pixel_size_um is None


@pytest.mark.parametrize("separator", "./")
def test_chunks_are_found_where_no_separator_is_recorded(tmp_path, separator):
    pixels, keys = counts((1, 1, 2, 8, 9)), {"name": "v2", "separator": separator}
    path = make_image(tmp_path / "a.zarr", pixels, "tczyx", chunks=(1, 1, 1, 4, 4), chunk_key_encoding=keys)
    metadata = json.loads((path / "s0/.zarray").read_text())
    del metadata["dimension_separator"]
    (path / "s0/.zarray").write_text(json.dumps(metadata))
    series, found = read_all(path)
    assert (series.warnings, np.array_equal(found, pixels)) == ((), True)


def zipped(folder, archive, inside="", compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(archive, "a", compression) as file:
        for member in sorted(folder.rglob("*")):
            file.write(member, inside + member.relative_to(folder).as_posix())
    return archive


@pytest.mark.parametrize(
    ("name", "version", "inside", "compression"),
    [
        ("a.ozx", "0.5", "", zipfile.ZIP_STORED),
        ("a.zip", "0.5", "day 1/a.ome.zarr/", zipfile.ZIP_DEFLATED),
        ("a.ome.zarr.ZIP", "0.4", "a.ome.zarr\\", zipfile.ZIP_DEFLATED),
    ],
)
def test_a_zipped_store_is_read_by_block(tmp_path, name, version, inside, compression):
    pixels, shards = counts((4, 8, 9)), {"shards": (4, 8, 8)} if version == "0.5" else {}
    folder = make_image(tmp_path / "store", pixels, "zyx", version, chunks=(2, 4, 4), **shards)
    with open_image(zipped(folder, tmp_path / name, inside, compression)) as image:
        assert np.array_equal(image.series[0].read_block({}, np.s_[2:, 5:, 1:3], "Z"), pixels[2:, 5:, 1:3])
        write_zarr(tmp_path / "b.zarr", image.series[0])
    series, found = read_all(tmp_path / "b.zarr")
    assert (series.warnings, np.array_equal(found, pixels)) == ((), True)
    assert (tmp_path / "b.zarr/zarr.json").exists() == (version == "0.5")


def test_a_zip_that_is_not_one_whole_store_is_refused(tmp_path):
    folder = make_image(tmp_path / "store", counts((8, 9)), "yx")
    content = zipped(folder, tmp_path / "two.zip", "a/").read_bytes()
    zipped(folder, tmp_path / "two.zip", "b/")
    (tmp_path / "cut.zip").write_bytes(content[:-40])
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as file:
        file.writestr("a.tif", "")
    for name, cause in {"two": "2 Zarr folders; unzip", "cut": "truncated", "other": "no OME-Zarr; unzip"}.items():
        with pytest.raises(InputError, match=cause):
            read_all(tmp_path / f"{name}.zip")


@pytest.mark.parametrize("shape", [(2, 2, 3), (1, 2, 3), (2, 2, 1), (1, 1, 3), (1, 1, 1)])
def test_five_axes_give_a_tiff_that_imagej_and_ome_readers_both_follow(tmp_path, monkeypatch, shape):
    monkeypatch.setattr("dtgv_cli.io.images.writer._BAND_BYTES", 60)
    pixels, own = counts((*shape, 8, 9)), [{"type": "scale", "scale": [1, 1, 0.5, 0.1, 0.1]}]
    path = make_image(tmp_path / "a.zarr", pixels, "tczyx", units=[None, None, *["micrometer"] * 3], own=own)
    with tifffile.TiffFile(rewrite(path)) as tiff:
        assert np.array_equal(tiff.asarray(), pixels.squeeze())
        assert np.array_equal([page.asarray() for page in tiff.pages], pixels.swapaxes(1, 2).reshape(-1, 8, 9))
        assert tuple(tiff.imagej_metadata.get(key, 1) for key in ("frames", "channels", "slices")) == shape
    series, found = read_all(tmp_path / "copy.tif")
    assert np.array_equal(found, pixels.squeeze())
    assert (*series.pixel_size_um, series.z_step_um, series.warnings) == (0.1, 0.1, 0.5, ())


def test_a_block_reads_only_its_own_chunks(tmp_path):
    pixels = counts((8, 8))
    path = make_image(tmp_path / "a.zarr", pixels, "yx", chunks=(4, 4))
    (path / "s0/1.1").write_bytes(b"damaged")
    with open_image(path) as image:
        assert np.array_equal(image.series[0].read_block({}, np.s_[:4, :]), pixels[:4])
        with pytest.raises(InputError, match=r"a\.zarr: is truncated or damaged"):
            image.series[0].read_plane({})


@both_versions
def test_a_plate_gives_its_images_and_names_a_lost_one(tmp_path, version):
    plate = tmp_path / "plate.zarr"
    make_group(plate, version, {"plate": {"wells": [{"path": well} for well in ("A/1", "B/2", "C/3")]}})
    for level, well in enumerate(("A/1", "B/2")):
        make_group(plate / well, version, {"well": {"images": [{"path": "0"}, {"path": "1"}]}})
        for field in range(2):
            make_image(plate / well / str(field), np.full((4, 5), 10 * level + field + 1, np.uint8), "yx", version)
    shutil.rmtree(plate / "A/1/1/s0")
    with open_image(plate) as image:
        assert {series.name: series.read_plane({})[0, 0] for series in image.series} == {
            "A/1/0": 1,
            "B/2/0": 11,
            "B/2/1": 12,
        }
        assert [warning.split(":")[0] for warning in image.series[0].warnings] == [
            "the image A/1/1 is left out",
            "the image C/3 is left out",
        ]


def test_a_collection_gives_its_images_in_order_and_names_its_labels(tmp_path):
    make_group(tmp_path / "a.zarr", "0.4", {"bioformats2raw.layout": 3})
    for number in (10, 0, 2):
        make_image(tmp_path / f"a.zarr/{number}", np.full((4, 5), number + 1, np.uint8), "yx")
    make_group(tmp_path / "a.zarr/0/labels", "0.4", {"labels": ["nuclei"]})
    with open_image(tmp_path / "a.zarr") as image:
        assert [series.read_plane({})[0, 0] for series in image.series] == [1, 3, 11]
        assert image.series[0].warnings == ("its label images are left out: nuclei",)


@pytest.mark.parametrize("is_listed", [True, False])
def test_each_image_of_a_plate_has_its_own_optics_also_when_named_alone(tmp_path, is_listed):
    top, wells = tmp_path / "a.zarr", [{"path": f"A/{n + 1}", "rowIndex": 0, "columnIndex": n} for n in range(2)]
    make_group(top, "0.4", {"bioformats2raw.layout": 3, "plate": {"wells": wells}})
    make_group(top / "OME", "0.4", {"series": ["A/2/0", "A/1/0"]} if is_listed else {})
    for well in wells:
        make_group(top / well["path"], "0.4", {"well": {"images": [{"path": "0"}]}})
        make_image(top / well["path"] / "0", counts((4, 5)), "yx")
    samples = "".join(
        f'<Well Row="0" Column="{1 - n}"><WellSample><ImageRef ID="{n}"/></WellSample></Well>' for n in (0, 1)
    )
    images = "".join(
        f'<Image ID="{n}"><Pixels><Channel EmissionWavelength="{500 + 100 * n}"/></Pixels></Image>' for n in (0, 1)
    )
    (top / "OME/METADATA.ome.xml").write_text(f"<OME><Plate>{samples}</Plate>{images}</OME>")
    assert [series.optics[0].wavelength_um for series, _ in read_each(top)] == [0.6, 0.5]
    assert read_all(top / "A/2/0")[0].optics[0].wavelength_um == 0.5


def test_a_collection_has_the_optics_of_its_ome_xml(tmp_path):
    make_group(tmp_path / "a.zarr", "0.4", {"bioformats2raw.layout": 3})
    make_image(tmp_path / "a.zarr/0", counts((4, 5)), "yx")
    (tmp_path / "a.zarr/OME").mkdir()
    (tmp_path / "a.zarr/OME/METADATA.ome.xml").write_text(
        '<OME><Instrument ID="I"><Objective ID="O" LensNA="1.4"/></Instrument><Image><ObjectiveSettings ID="O"/>'
        '<Pixels><Channel EmissionWavelength="520" AcquisitionMode="WideField"/></Pixels></Image></OME>'
    )
    assert read_all(tmp_path / "a.zarr")[0].optics == (Optics("widefield", 1.4, 0.52),)


@both_versions
def test_missing_chunks_are_counted(tmp_path, version):
    path = make_image(tmp_path / "a.zarr", counts((3, 8, 8)), "zyx", version, chunks=(1, 4, 8))
    (path / ("s0/2.1.0" if version == "0.4" else "s0/c/2/1/0")).unlink()
    assert read_all(path)[0].warnings[0].startswith("1 of its 6 chunks are not stored")


@both_versions
@pytest.mark.parametrize("kept", [0, 0.1, 0.5, 0.95])
def test_a_truncated_chunk_is_an_error(tmp_path, version, kept):
    write_zarr(tmp_path / "a.zarr", Series.of_array(counts((64, 64)), "YX"), version=version)
    chunk = tmp_path / "a.zarr/0" / ("0/0" if version == "0.4" else "c/0/0")
    chunk.write_bytes(chunk.read_bytes()[: int(kept * chunk.stat().st_size)])
    with pytest.raises(InputError, match="truncated or damaged"):
        read_all(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"shape": [1, 2**20, 2**20]}, "the limit is 2,147,483,648 pixels"),
        ({"shape": [10**7, 8, 9]}, "the limit is 1,000,000"),
        ({"shape": [1000, 40000, 40000]}, "bytes of pixels from"),
        ({"chunks": [10**4, 10**4, 10**4]}, "smaller chunks"),
        ({"shape": [8, 9], "chunks": [8, 9]}, "list 3 axes, and its array has 2"),
        ({"filters": [{"id": "pickle"}]}, "codec 'pickle'"),
        ({"dtype": "<c8", "fill_value": None}, "not counts"),
    ],
)
def test_a_false_array_is_refused_before_it_is_read(tmp_path, changes, cause):
    path = make_image(tmp_path / "a.zarr", counts((2, 8, 9)), "zyx")
    edit_json(path / "s0/.zarray", **changes)
    with pytest.raises(InputError, match=cause), open_image(path):
        pass


def test_only_the_given_folder_is_read(tmp_path):
    other = make_image(tmp_path / "other.zarr", counts((8, 9)), "yx")
    path = make_image(tmp_path / "a.zarr", counts((8, 9)), "yx")
    for outside in ("../other.zarr/s0", str(other / "s0"), (other / "s0").as_uri()):
        edit_json(path / ".zattrs", multiscales=[{"axes": ["y", "x"], "datasets": [{"path": outside}]}])
        with pytest.raises(InputError, match="outside its own folder"):
            read_all(path)


def test_what_is_not_ome_zarr_is_told_apart(tmp_path):
    make_image(tmp_path / "unnamed", counts((8, 9)), "yx")
    (tmp_path / "empty.zarr").mkdir()
    assert [is_zarr(tmp_path / name) for name in ("unnamed", "empty.zarr", ".", "absent.zarr")] == [
        True,
        True,
        False,
        False,
    ]
    with pytest.raises(InputError, match="bare Zarr array; give the OME-Zarr folder above it"):
        read_all(tmp_path / "unnamed/s0")
    with pytest.raises(InputError, match="no OME-Zarr image or plate"):
        read_all(tmp_path / "empty.zarr")


def calibrated_stack():
    steps = {"pixel_size_um": (0.1, 0.2), "z_step_um": 0.5, "time_step_s": 3.0, "position_um": (7.0, -20.0, 30.0)}
    channels = {"channel_names": ("DAPI", "GFP"), "look": Look(channel_colours=((0, 0, 255), (0, 255, 0)))}
    pixels = counts((2, 3, 2, 10, 1101), np.float32)
    pixels[:, :, 1] *= 10
    return pixels, Series.of_array(pixels, "TZCYX", **steps, **channels)


@both_versions
def test_a_result_keeps_its_calibration_and_has_a_pyramid_of_means(tmp_path, version):
    pixels, series = calibrated_stack()
    path = tmp_path / "a.ome.zarr"
    write_zarr(path, series, version=version)
    group, attributes = zarr.open_group(path, mode="r"), described(path)
    assert np.array_equal(group["0"], pixels.swapaxes(1, 2))
    assert [group[name].shape[2:] for name in "0123"] == [(3, 10, 1101), (3, 5, 551), (2, 3, 276), (1, 2, 138)]
    assert np.allclose(group["2"][1, 1, 0, 1, 5], pixels[1, :2, 1, 4:8, 20:24].mean())
    assert np.allclose(group["1"][0, 0, 2, 4, 550], pixels[0, 2, 0, 8:, 1100].mean())
    scale, shift = attributes["multiscales"][0]["datasets"][2]["coordinateTransformations"]
    assert scale["scale"] == pytest.approx([3, 1, 1, 0.4, 0.8])
    assert shift["translation"] == pytest.approx([0, 0, 7.25, -19.85, 30.3])
    assert [(c["window"]["start"], c["window"]["end"]) for c in attributes["omero"]["channels"]] == [
        (1, 119),
        (10, 1190),
    ]
    again = read_all(path)[0]
    for name in ("pixel_size_um", "z_step_um", "time_step_s", "position_um", "channel_names", "look", "warnings"):
        assert getattr(again, name) == getattr(series, name)

    write_zarr(tmp_path / "copy.zarr", again)
    assert (tmp_path / "copy.zarr/zarr.json").exists() == (version == "0.5")


@both_versions
@pytest.mark.parametrize("axes", ["calibrated", "YX", "YXS", "IYX", "TEZYX", "QCYX"])
def test_results_pass_an_independent_validator(tmp_path, version, axes):
    yaozarrs = pytest.importorskip("yaozarrs")
    shape = [3] * len(axes)
    series = calibrated_stack()[1] if axes == "calibrated" else Series.of_array(counts(shape), axes)
    write_zarr(tmp_path / "a.ome.zarr", series, version=version)
    yaozarrs.validate_zarr_store(str(tmp_path / "a.ome.zarr"))
    shutil.rmtree(tmp_path / "a.ome.zarr/1")
    with pytest.raises(ValueError, match="not found"):
        yaozarrs.validate_zarr_store(str(tmp_path / "a.ome.zarr"))


@pytest.mark.parametrize(
    ("axes", "names", "order", "warned"),
    [
        ("YXS", "c y x", (2, 0, 1), False),
        ("ZTYX", "t z y x", (1, 0, 2, 3), False),
        ("IYX", "frame y x", (0, 1, 2), False),
        ("EZYX", "wavelength z y x", (0, 1, 2, 3), False),
        ("CQYX", "t c y x", (1, 0, 2, 3), True),
        ("PTCYX", "t c z y x", (1, 2, 0, 3, 4), True),
    ],
)
def test_other_axes_take_a_free_place(tmp_path, axes, names, order, warned):
    pixels = counts((2, 3, 4, 5, 6)[: len(axes)])
    series = Series.of_array(pixels, axes)
    assert bool(check_zarr(series)) == warned
    write_zarr(tmp_path / "a.zarr", series)
    assert [axis["name"] for axis in described(tmp_path / "a.zarr")["multiscales"][0]["axes"]] == names.split()
    assert np.array_equal(zarr.open_array(tmp_path / "a.zarr/0"), pixels.transpose(order))


def test_colour_samples_become_channels_and_an_unnamed_axis_with_a_step_is_z(tmp_path):
    pixels = counts((2, 2, 4, 5, 3))
    series = Series.of_array(pixels, "QCYXS", z_step_um=0.5, look=Look(rgb=True), channel_names=("a", "b"))
    write_zarr(tmp_path / "a.zarr", series)
    again, found = read_all(tmp_path / "a.zarr")
    assert (again.axes, again.z_step_um, again.channel_names[2:4]) == ("CZYX", 0.5, ("a blue", "b red"))
    assert np.array_equal(found, pixels.transpose(1, 4, 0, 2, 3).reshape(6, 2, 4, 5))


def test_six_axes_are_refused_before_anything_is_written(tmp_path):
    with pytest.raises(InputError, match=r"five axes.*--format tiff"):
        write_zarr(tmp_path / "a.zarr", Series.of_array(counts((2,) * 6), "TEZCYX"))
    assert not list(tmp_path.iterdir())


def test_a_large_volume_is_read_once_and_never_held(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_BLOCK_BYTES", 2**20)
    monkeypatch.setattr(writer, "_CHUNK_OF_VOLUME", (8, 128, 128))
    shape, sizes = (16, 500, 900), []

    def read_region(region):
        block = np.ones([part.stop - part.start for part in region], np.float32)
        sizes.append(block.size)
        return block

    series = Series(Path("large"), shape, "ZYX", np.dtype(np.float32), None, read_region=read_region)
    tracemalloc.start()
    write_zarr(tmp_path / "a.zarr", series)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(sizes) == np.prod(shape)
    assert peak < 4 * np.prod(shape) / 4
    assert np.all(zarr.open_array(tmp_path / "a.zarr/2")[:] == 1)


def test_values_that_are_not_finite_stay_out_of_the_json(tmp_path):
    pixels = np.array([[[np.nan, np.inf], [-np.inf, 5]], np.full((2, 2), np.nan)], np.float32)
    write_zarr(tmp_path / "a.zarr", Series.of_array(pixels, "CYX"))
    json.dumps(described(tmp_path / "a.zarr"), allow_nan=False)
    assert np.array_equal(read_all(tmp_path / "a.zarr")[1], pixels, equal_nan=True)


@both_versions
def test_a_finished_result_is_known_without_heavy_imports(tmp_path, version):
    series = Series.of_array(counts((4, 5)), "YX")
    write_zarr(tmp_path / "result", series, software=RESULT_SOFTWARE, version=version)
    write_zarr(tmp_path / "other", series, version=version)
    with pytest.raises(InputError):
        write_zarr(tmp_path / "stopped", replace(series, read_region=None, read_at=None), software=RESULT_SOFTWARE)
    assert [is_result(tmp_path / name) for name in ("result", "other", "stopped", ".")] == [True, False, False, False]
    script = "import pathlib, sys; from dtgv_cli.io.signatures import is_result\n"
    script += "print(is_result(pathlib.Path(sys.argv[1])), {'zarr', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "result"], text=True) == "True set()\n"


def test_the_command_restores_each_image_of_a_plate_in_workers_and_ends_quietly(start_dtgv, tmp_path):
    plate = tmp_path / "plate.ome.zarr"
    make_group(plate, "0.4", {"plate": {"wells": [{"path": "A/1"}]}})
    make_group(plate / "A/1", "0.4", {"well": {"images": [{"path": "0"}, {"path": "1"}]}})
    for field in range(2):
        write_zarr(plate / f"A/1/{field}", Series.of_array(np.full((16, 18), 20 + field, np.uint16), "YX"))
    quick = ("--lambda", 10, "--direction", "none", "--max-iter", 1, "--jobs", 1)
    process = start_dtgv("restore", plate, "--psf", "none", *quick, "-o", "out/")
    messages = process.communicate()[1]
    assert (process.returncode, "leaked" in messages) == (0, False), messages
    results = sorted((tmp_path / "out").rglob("*.ome.zarr"))
    assert [read_all(result)[1].mean() for result in results] == pytest.approx([20, 21], rel=0.01)
