"""Microscope makers' formats: every plane once, with its calibration and optics."""

import struct
from dataclasses import astuple

import numpy as np
import pytest
import tifffile
from image_files import counts, read_all
from vendor_files import lif_image, write_czi, write_deltavision, write_imaris, write_lif, write_nd2

from dtgv_cli.common.optics import Optics
from dtgv_cli.errors import InputError
from dtgv_cli.io.images.reader import open_image
from dtgv_cli.io.images.recorded_optics import recorded_optics

czifile, h5py, liffile, mrc, mrcfile, nd2 = map(
    pytest.importorskip, ["czifile", "h5py", "liffile", "mrc", "mrcfile", "nd2"]
)


def levels(*shape, dtype=np.uint8):
    """Flat planes of 1, 2, 3..."""
    return np.arange(1, np.prod(shape) + 1, dtype=dtype).reshape(*shape, 1, 1) * np.ones((8, 9), dtype)


def read_levels(path):
    """The series of a file, and for each the level of every plane."""
    with open_image(path) as image:
        return image.series, [[int(s.read_plane(index)[-1, -1]) for index in s.indices()] for s in image.series]


def all_warnings(found):
    return " ".join(warning for series in found for warning in series.warnings)


def assert_optics(found, expected):
    assert [optics.modality for optics in found] == [optics.modality for optics in expected]
    numbers = (
        np.array([(*astuple(one)[1:8], one.spacing_um) for one in optics], float) for optics in (found, expected)
    )
    np.testing.assert_allclose(*numbers, rtol=1e-3)


@pytest.mark.parametrize("name", ["BF", "Brightfield 20x", "DIC", "TD", "T PMT-T2", "Ph1", "trans", "cells_bf"])
def test_a_name_of_transmitted_light_outweighs_the_flag(name):
    optics = recorded_optics(name, "widefield")
    assert optics.modality == "brightfield"
    assert name in optics.doubts[0]


@pytest.mark.parametrize(
    "name", ["tdTomato", "td-Tomato", "trans-Golgi", "Phalloidin", "BFP", "DiA", "S phase", "PH-GFP"]
)
def test_a_dye_is_not_taken_for_transmitted_light(name):
    assert recorded_optics(name, "widefield") == Optics("widefield")


def test_impossible_optics_are_dropped_or_doubted():
    assert recorded_optics("", None, na=-1, emission_nm="0", excitation_nm="NaN", immersion="") == Optics()
    oil_as_air = recorded_optics("", "widefield", na=1.4, immersion=1)
    assert (oil_as_air.immersion, len(oil_as_air.doubts)) == (None, 1)
    assert recorded_optics("", "widefield", na=1.4, immersion=1, medium="Oil") == Optics(
        "widefield", 1.4, immersion=1.515
    )
    assert recorded_optics("", "confocal", emission_nm=520, excitation_nm=920, pinhole=9).modality == "two-photon"
    assert "not above" in recorded_optics("", "widefield", emission_nm=488, excitation_nm=520).doubts[0]


def czi_xml(*channels, image="", more=""):
    listed = "".join(f'<Channel Id="Channel:{number}">{channel}</Channel>' for number, channel in enumerate(channels))
    objectives = "".join(
        f'<Objective Id="{name}"><LensNA>{na}</LensNA><Immersion>{medium}</Immersion></Objective>'
        for name, na, medium in [("low", 0.3, "Air"), ("high", 1.2, "Water")]
    )
    scale = "".join(
        f'<Distance Id="{axis}"><Value>{size}</Value></Distance>' for axis, size in [("X", 1e-7), ("Y", 2e-7)]
    )
    return (
        f'<Information><Image>{image}<ObjectiveSettings><ObjectiveRef Id="high"/></ObjectiveSettings><Dimensions>'
        f"<Channels>{listed}</Channels></Dimensions></Image><Instrument><Objectives>{objectives}</Objectives>"
        f"</Instrument></Information><Scaling><Items>{scale}</Items></Scaling>{more}"
    )


def tags(**values):
    return "".join(f"<{name}>{value}</{name}>" for name, value in values.items())


@pytest.mark.parametrize("zstd", [False, True])
def test_each_czi_scene_is_a_series(tmp_path, zstd):
    pixels = counts((2, 3, 8, 9)) * 300
    write_czi(tmp_path / "a.czi", [({"S": s, "C": c}, pixels[s, c]) for s, c in np.ndindex(2, 3)], zstd=zstd)
    with open_image(tmp_path / "a.czi") as image:
        assert [(series.name, series.axes) for series in image.series] == [("scene 1", "CYX"), ("scene 2", "CYX")]
        assert np.array_equal([[s.read_plane(index) for index in s.indices()] for s in image.series], pixels)


def test_czi_in_any_order_and_in_colour_agrees_with_czifile(tmp_path):
    pixels = counts((2, 3, 8, 9, 3), np.uint8)
    order = np.random.default_rng(0).permutation(list(np.ndindex(2, 3)))
    path = write_czi(tmp_path / "a.czi", [({"Z": z + 4, "T": t}, pixels[t, z]) for t, z in order])
    assert np.array_equal(read_all(path)[1], pixels)
    assert np.array_equal(czifile.imread(str(path)), pixels)


def test_czi_optics_of_each_channel(tmp_path):
    channels = [
        tags(AcquisitionMode="WideField", EmissionWavelength=517, ExcitationWavelength=493),
        tags(
            AcquisitionMode="LaserScanningConfocalMicroscopy",
            PinholeSizeAiry=0.8,
            DetectionWavelength=tags(Ranges="570-620"),
        ),
        tags(AcquisitionMode="SpinningDiskConfocal", IlluminationType="Transmitted"),
        tags(AcquisitionMode="LaserScanningConfocalMicroscopy", ChannelType="AiryScanSr"),
        tags(AcquisitionMode="SPIM"),
        tags(AcquisitionMode="MultiPhotonMicroscopy", ExcitationWavelength=920),
    ]
    path = write_czi(tmp_path / "a.czi", [({"C": c}, levels(6)[c]) for c in range(6)], czi_xml(*channels))
    lens = {"na": 1.2, "immersion": 1.333}
    expected = [
        Optics("widefield", wavelength_um=0.517, excitation_um=0.493, **lens),
        Optics("confocal", wavelength_um=0.595, pinhole=0.8, **lens),
        *(Optics(modality, **lens) for modality in ("brightfield", "Airyscan", "light-sheet")),
        Optics("two-photon", excitation_um=0.92, **lens),
    ]
    assert_optics(read_all(path)[0].optics, expected)


def test_czi_names_and_colours_come_from_the_display_settings(tmp_path):
    shown = '<Channel Id="Channel:0" Name="DAPI"><Color>#FF0000FF</Color></Channel>'
    shown += '<Channel Id="other" Name="GFP"><Color>#FF00FF00</Color></Channel>'
    xml = czi_xml("", "", more=tags(DisplaySetting=tags(Channels=shown)))
    series = read_all(write_czi(tmp_path / "a.czi", [({"C": c}, levels(2)[c]) for c in range(2)], xml))[0]
    assert (series.channel_names, series.look.channel_colours) == (("DAPI", "GFP"), ((0, 0, 255), (0, 255, 0)))


@pytest.mark.parametrize("positions", [tags(Interval=tags(Increment=60)), tags(List=tags(Offsets="0 60 120 200")), ""])
def test_czi_time_step_from_an_interval_a_list_or_the_stamps(tmp_path, positions):
    xml = tags(Information=tags(Image=tags(Dimensions=tags(T=tags(Positions=positions)))))
    times = None if positions else [5, 65, 125, 185]
    path = write_czi(tmp_path / "a.czi", [({"T": t}, levels(4)[t]) for t in range(4)], xml, times=times)
    assert read_all(path)[0].time_step_s == 60


@pytest.mark.parametrize("numbers", [(), (0, 0), (0, 1)])
def test_czi_tiles_keep_their_channels_and_places(tmp_path, numbers):
    visits = [(0, 0, 0), (0, 1, 9), (1, 1, 10), (1, 0, 0)]  # The second channel comes back, a pixel off.
    planes = [
        ({"C": c, "X": x, "Y": 5} | ({"M": numbers[tile]} if numbers else {}), levels(2, 2)[tile, c])
        for c, tile, x in visits
    ]
    found, means = read_levels(write_czi(tmp_path / "a.czi", planes, czi_xml()))
    assert means == [[1, 2], [3, 4]]
    assert [series.position_um for series in found] == [pytest.approx((None, 1, 0)), pytest.approx((None, 1, 0.9))]


def test_czi_that_drifts_is_one_image_at_its_stage_position(tmp_path):
    stage = tags(METADATA=tags(Tags=tags(StageXPosition="+0030.5", StageYPosition=-20, FocusPosition=7)))
    planes = [({"T": t, "X": 3 * t, "tags": stage}, levels(3)[t]) for t in range(3)]
    found, means = read_levels(write_czi(tmp_path / "a.czi", planes))
    assert (means, found[0].position_um) == ([[1, 2, 3]], (7, -20, 30.5))


@pytest.mark.parametrize("covers", [0.5, 2])
def test_a_czi_channel_of_another_resolution_is_no_pyramid_level(tmp_path, covers):
    planes = [
        ({"C": 0}, levels(3)[0]),
        ({"C": 1, "covers": covers}, levels(3)[1]),
        ({"C": 0, "covers": 2}, levels(3)[2]),
    ]
    found, means = read_levels(write_czi(tmp_path / "a.czi", planes, czi_xml()))
    assert (means, all_warnings(found)) == ([[1], [2]], "")
    assert found[1].pixel_size_um[0] == pytest.approx(0.2 * covers)


def test_raw_airyscan_channels_stay_channels_beside_their_sums(tmp_path):
    planes = [({"H": h, "C": c}, levels(3, 2)[h, c]) for h, c in np.ndindex(3, 2)]
    planes += [({"H": 0, "C": 2 + c}, 10 * levels(2)[c]) for c in range(2)]
    raw = tags(ChannelType="AiryScanRawSr")
    found, means = read_levels(write_czi(tmp_path / "a.czi", planes, czi_xml(raw, raw, "", "")))
    assert ([series.axes for series in found], means) == (["PCYX", "CYX"], [[1, 2, 3, 4, 5, 6], [10, 20]])
    assert {optics.modality for series in found for optics in series.optics} == {"Airyscan"}


def test_one_bad_czi_scene_and_a_stopped_recording_are_named(tmp_path):
    planes = [({"S": 0, "compression": 99}, levels(1)[0]), *(({"S": 1, "T": t}, levels(2)[t]) for t in range(2))]
    found, means = read_levels(write_czi(tmp_path / "a.czi", planes, czi_xml(image=tags(SizeT=5))))
    assert means == [[1, 2]]
    assert "1 of its 3 planes are left out: scene 1, which uses CZI compression 99" in all_warnings(found)
    assert "only 2 of the 5 time points" in all_warnings(found)


@pytest.mark.parametrize("stored", ["CZYX", "ZCYX", "CZCYX", "TCZYX", "ZTCYX", "YZX", "ZYCX", "ZYXS", "CYXS"])
def test_lif_in_any_order_agrees_with_liffile(tmp_path, stored):
    pixels = counts([{"Y": 8, "X": 9, "C": 2}.get(axis, 3) for axis in stored]) * 300
    path = write_lif(tmp_path / "a.lif", lif_image("cell", pixels, stored))
    series, found = read_all(path)
    order = sorted(range(len(stored)), key=lambda place: "TZCYXS".index(stored[place]))
    assert np.array_equal(found, liffile.imread(path).transpose(order).reshape(found.shape))
    assert (series.axes, series.warnings) == ("".join(dict.fromkeys(stored[place] for place in order)), ())
    assert np.array_equal(
        series.read_block(series.indices()[-1], np.s_[2:5, 1:8]), series.read_plane(series.indices()[-1])[2:5, 1:8]
    )


def test_lif_channels_of_two_types_and_padded_rows(tmp_path):
    name, xml, data = lif_image("mixed", levels(2), "CYX")
    first, _, rest = xml.rpartition('Resolution="8"')
    # A 16-bit channel interleaved with an 8-bit one, so that one step in bytes serves both.
    pixels = np.zeros((8, 9), [("a", "u1"), ("b", "<u2"), ("gap", "u1")])
    pixels["a"], pixels["b"] = 7, 300
    xml = f'{first}Resolution="16"{rest}'.replace('BytesInc="1"', 'BytesInc="4"').replace(
        'BytesInc="72"', 'BytesInc="1"'
    )
    mixed = name, xml.replace('BytesInc="9"', 'BytesInc="36"'), pixels.tobytes()[:-1]
    name, xml, data = lif_image("padded", levels(2, 3).transpose(0, 2, 3, 1).copy(), "ZYXS")
    rows = np.pad(np.frombuffer(data, np.uint8).reshape(16, 27), ((0, 0), (0, 1)))
    padded = (
        name,
        xml.replace('BytesInc="27"', 'BytesInc="28"').replace('BytesInc="216"', 'BytesInc="224"'),
        rows.tobytes(),
    )
    found, means = read_levels(write_lif(tmp_path / "a.lif", mixed, padded))
    assert (means, all_warnings(found)) == ([[7], [300], [3, 2, 1, 6, 5, 4]], "")


def test_lif_calibration_needs_its_unit(tmp_path):
    steps = {"X": (1e-7, "m"), "Y": (2e-7, "m"), "Z": (-5e-7, "m"), "T": (3, "s")}
    calibrated = lif_image("a", levels(2, 3, 2), "TZCYX", steps, luts=["Green", "Red"])
    found, _ = read_levels(
        write_lif(tmp_path / "a.lif", calibrated, lif_image("b", levels(1)[0], "YX", {"X": (1, ""), "Y": (1, "")}))
    )
    assert (*found[0].pixel_size_um, found[0].z_step_um, found[0].time_step_s) == pytest.approx((0.2, 0.1, 0.5, 3))
    assert (found[0].look.channel_colours, found[1].pixel_size_um) == (((0, 255, 0), (255, 0, 0)), None)


@pytest.mark.parametrize(("stage", "second"), [("", (3, 20, 10)), ('SwapXY="1" FlipY="1"', (3, -10, 20))])
def test_each_lif_tile_is_a_series_with_its_position(tmp_path, stage, second):
    tiles = '<Tile PosX="0" PosY="0"/><Tile PosX="1e-5" PosY="2e-5" PosZ="3e-6"/>'
    scan = f'<Attachment Name="TileScanInfo" {stage}>{tiles}</Attachment>'
    found, means = read_levels(
        write_lif(tmp_path / "a.lif", lif_image("scan", levels(2, 2, 2), "TMCYX", attachments=scan))
    )
    assert ([series.axes for series in found], means) == (["TCYX"] * 2, [[1, 2, 5, 6], [3, 4, 7, 8]])
    assert found[1].position_um == pytest.approx(second)


def test_no_image_of_a_lif_project_is_lost_in_silence(tmp_path):
    path = write_lif(
        tmp_path / "a.lif",
        lif_image("twin", levels(1)[0], "YX"),
        lif_image("twin", levels(2)[1], "YX"),
        lif_image("stopped", levels(3), "TYX", planned=(5, 8, 9)),
        lif_image("surplus", levels(3), "TYX", planned=(2, 8, 9)),
        lif_image("section", levels(1)[0], "ZX"),
        ("garbled", "", b"1"),
        lif_image("cut", levels(2), "ZYX"),
    )
    path.write_bytes(path.read_bytes()[:-1])
    found, means = read_levels(path)
    assert means == [[1], [2], [1, 2, 3], [1, 2]]
    for words in ("only 3 of the 5 planes", "1 of its 8 planes are left out", "'section'", "'garbled'", "'cut'"):
        assert words in all_warnings(found)


def leica_hardware(kind, inside, beside=""):
    lens = 'NumericalAperture="1.3" RefractionIndex="1.46" PinholeAiry="1" '
    lens += 'EmissionWavelengthForPinholeAiryCalculation="580"'
    setting = f"<ATL{kind}SettingDefinition {lens}>{inside}</ATL{kind}SettingDefinition>"
    return f'<Attachment Name="HardwareSetting">{setting}{beside}</Attachment>'


def test_lif_optics_follow_the_sequence_of_detectors(tmp_path):
    def setting(line, *detectors):
        listed = "".join(
            f'<Detector Channel="{c}" ScanType="{"TLD" if c == 100 else "Internal"}" IsActive="{int(c in detectors)}"/>'
            for c in (1, 2, 100)
        )
        lines = "".join(
            f'<LaserLineSetting LaserLine="{nm}" IntensityDev="{int(nm == line)}"/>' for nm in (405, 488, 561)
        )
        return tags(ATLConfocalSettingDefinition=tags(AotfList=lines, DetectorList=listed))

    bands = '<MultiBand Channel="1" LeftWorld="500" RightWorld="540" DyeName="Leica/EGFP"/>'
    bands += '<MultiBand Channel="2" LeftWorld="580" RightWorld="780"/>'
    sequence = tags(LDM_Block_Sequential=tags(LDM_Block_Sequential_List=setting(561, 2) + setting(488, 1, 100)))
    hardware = leica_hardware("Confocal", tags(Spectro=bands), sequence)
    images = (lif_image(f"{count}", levels(count), "CYX", attachments=hardware) for count in (3, 2))
    (series, unmatched), _ = read_levels(write_lif(tmp_path / "a.lif", *images))
    expected = [
        Optics("confocal", 1.3, 0.63, 0.561, 1.46, pinhole=580 / 630),
        Optics("confocal", 1.3, 0.52, 0.488, 1.46, pinhole=580 / 520),
        Optics("brightfield", 1.3, immersion=1.46),
    ]
    assert_optics(series.optics, expected)
    assert series.channel_names == ("", "EGFP", "")
    assert all(optics.wavelength_um is None and optics.doubts for optics in unmatched.optics)


def test_lif_optics_of_a_camera(tmp_path):
    cubes = '<WideFieldChannelInfo ContrastingMethodName="FLUO" EmissionWavelength="527" FluoCubeName="L5"/>'
    cubes += '<WideFieldChannelInfo ContrastingMethodName="TL-PH" EmissionWavelength="0"/>'
    hardware = leica_hardware("Camera", tags(WideFieldChannelConfigurator=cubes))
    series = read_all(write_lif(tmp_path / "a.lif", lif_image("a", levels(2), "CYX", attachments=hardware)))[0]
    assert_optics(
        series.optics, [Optics("widefield", 1.3, 0.527, None, 1.46), Optics("brightfield", 1.3, immersion=1.46)]
    )


@pytest.mark.parametrize("compressed", [False, True])
def test_each_nd2_position_is_a_series_that_agrees_with_nd2(tmp_path, compressed):
    path = write_nd2(tmp_path / "a.nd2", counts((2, 2, 3, 8, 9, 2)), "TPZ", compressed=compressed)
    with open_image(path) as image:
        for number, series in enumerate(image.series):
            planes = [series.read_plane(index) for index in series.indices()]
            assert np.array_equal(planes, nd2.imread(path)[:, number].reshape(-1, 8, 9))
            block = series.read_block({"T": 1, "C": 1}, np.s_[1:, 2:5, 3:7], "Z")
            assert np.array_equal(block, nd2.imread(path)[1, number, 1:, 1, 2:5, 3:7])
            assert (series.axes, series.time_step_s, series.z_step_um, series.warnings) == ("TZCYX", 2.5, 0.5, ())
        assert [series.position_um for series in image.series] == [(7, -50, 0), (7, -50, 100)]


@pytest.mark.parametrize("missing", [(4, 5), (5,), (0, 1), (2,), (1, 3, 5)])
def test_nd2_frames_that_were_not_written_are_not_zeros(tmp_path, missing):
    found, means = read_levels(write_nd2(tmp_path / "a.nd2", levels(3, 2)[..., None], "TP", missing=missing))
    assert sorted(level for series in means for level in series) == [n + 1 for n in range(6) if n not in missing]
    assert "its metadata list" in all_warnings(found)


@pytest.mark.parametrize("name", ["a.nd2", "a.lif", "a.czi"])
def test_a_recording_stopped_inside_a_stack_keeps_its_channels_and_slices(tmp_path, name):
    pixels, path = levels(3, 3, 2).reshape(9, 2, 8, 9), tmp_path / name
    if name == "a.nd2":
        write_nd2(path, np.moveaxis(pixels, 1, -1).reshape(3, 3, 8, 9, 2), "TZ", missing=[8])
    elif name == "a.lif":
        write_lif(path, (*lif_image("a", levels(3, 3, 2), "TZCYX")[:2], pixels[:8].tobytes()))
    else:
        write_czi(path, [({"T": n // 3, "Z": n % 3, "C": c}, pixels[n, c]) for n, c in np.ndindex(8, 2)])
    found, means = read_levels(path)
    assert [series.sizes for series in found] == [{"T": 2, "Z": 3, "C": 2}, {"Z": 2, "C": 2}]
    assert means == [list(range(1, 13)), [13, 14, 15, 16]]
    assert "only 16 of the 18 planes" in all_warnings(found)


def test_nd2_frames_beyond_its_loops_are_named_and_without_loops_restored(tmp_path):
    found, means = read_levels(write_nd2(tmp_path / "a.nd2", levels(5)[..., None], "T", planned=[3]))
    assert (means, "2 of its 5 planes are left out" in all_warnings(found)) == ([[1, 2, 3]], True)
    assert read_levels(write_nd2(tmp_path / "b.nd2", levels(3)[..., None]))[1] == [[1, 2, 3]]


def test_an_nd2_frame_past_the_end_is_an_error(tmp_path):
    content = bytearray(write_nd2(tmp_path / "a.nd2", levels(2)[..., None], "T").read_bytes())
    struct.pack_into("<Q", content, content.rindex(b"ImageDataSeq|1!") + 15, len(content))
    (tmp_path / "a.nd2").write_bytes(content)
    with pytest.raises(InputError, match="past the end"):
        read_all(tmp_path / "a.nd2")


def test_nd2_colour_is_stored_blue_first(tmp_path):
    pixels = np.full((8, 9, 3), (20, 100, 200), np.uint8)
    series, found = read_all(write_nd2(tmp_path / "a.nd2", pixels, channels=[("RGB", 2, 0, 0)]))
    assert (series.look.rgb, found[0, 0].tolist()) == (True, [200, 100, 20])


def test_nd2_optics_of_each_channel(tmp_path):
    channels = [
        ("GFP", 0x101, 488, 520),
        ("RFP", 0x201, 561, 600),
        ("DIC", 0x101, 0, 0),
        ("x", 0x4001, 0, 0),
        ("Mono", 0x101, 0, 0),
    ]
    lens = {"dObjectiveNA": 1.4, "dObjectiveMag": 60.0, "dRefractIndex1": 1.515, "dPinholeRadius": 15.686}
    optics = read_all(write_nd2(tmp_path / "a.nd2", counts((8, 9, 5)), channels=channels, lens=lens))[0].optics
    expected = [Optics("widefield", 1.4, 0.52, 0.488, 1.515), Optics("confocal", 1.4, 0.6, 0.561, 1.515, pinhole=1)]
    expected += [
        Optics(modality, 1.4, immersion=1.515) for modality in ("brightfield", "structured illumination", "widefield")
    ]
    assert_optics(optics, expected)
    assert [bool(one.doubts) for one in optics] == [False, False, True, False, True]


def test_imaris_is_cropped_and_calibrated(tmp_path):
    pixels = counts((2, 2, 3, 7, 9))
    extents = {"ExtMin0": 1000, "ExtMax0": 1900, "ExtMin1": 0, "ExtMax1": 1400, "ExtMin2": 0, "ExtMax2": 1500}
    info = {
        "Image": extents | {"Unit": "nm", "NumericalAperture": 1.4, "MicroscopeMode": "WideField"},
        "Channel 0": {"Name": "Kératine", "Color": "0 1 0", "LSMEmissionWavelength": "500-550 nm"},
        "Channel 1": {"Name": "b", "Color": "1 0 0", "LSMEmissionWavelength": 500, "LSMExcitationWavelength": 500},
        "TimeInfo": {"TimePoint1": "2020-01-01 23:59:59.000", "TimePoint2": "2020-01-02 00:00:01.500"},
    }
    path = write_imaris(tmp_path / "a.ims", pixels, info)
    series, found = read_all(path)
    assert np.array_equal(found, pixels.swapaxes(1, 2))
    calibration = (series.time_step_s, series.z_step_um, *series.pixel_size_um, *series.position_um)
    assert calibration == pytest.approx((2.5, 0.5, 0.2, 0.1, 0.25, 0.1, 1.05))
    assert (series.channel_names, series.look.channel_colours) == (("Kératine", "b"), ((0, 255, 0), (255, 0, 0)))
    assert (series.optics, series.warnings) == ((Optics("widefield", 1.4, 0.525), Optics("widefield", 1.4)), ())
    with open_image(path) as image:
        assert np.array_equal(
            image.series[0].read_block({"T": 1, "C": 0}, np.s_[1:, 2:5, 3:], "Z"), pixels[1, 0, 1:, 2:5, 3:]
        )


def test_imaris_volumes_and_chunks_that_were_not_written_are_named(tmp_path):
    path = write_imaris(tmp_path / "a.ims", levels(3, 1, 2), unwritten=[(2, 0)])
    found, means = read_levels(path)
    assert (means, "only 4 of the 6 planes" in all_warnings(found)) == ([[1, 2, 3, 4]], True)
    with h5py.File(path, "r+") as file:
        file["DataSet/ResolutionLevel 0/TimePoint 2/Channel 0/Data"][0, 0, 0] = 1
    assert "5 of its 18 chunks are not stored" in all_warnings(read_levels(path)[0])


@pytest.mark.parametrize(
    ("shape", "chunks", "cause"),
    [
        ((1, 2**20, 2**20), (1, 4, 4), "the limit is 2,147,483,648 pixels"),
        ((10**7, 8, 8), (1, 4, 4), "the limit is 1,000,000"),
        ((100, 40000, 40000), (1, 4, 4), "bytes of pixels from"),
        ((3, 2**15, 2**15), (3, 2**15, 2**15), "smaller chunks"),
    ],
)
def test_imaris_keeps_the_limits(tmp_path, shape, chunks, cause):
    with h5py.File(tmp_path / "a.ims", "w") as file:
        data = file.create_dataset(
            "DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data", shape, "u1", chunks=chunks, compression="gzip"
        )
        data.id.write_direct_chunk((0, 0, 0), b"1234")
    with pytest.raises(InputError, match=cause), open_image(tmp_path / "a.ims"):
        pass


def test_imaris_follows_no_link_and_other_hdf5_is_refused(tmp_path):
    write_imaris(tmp_path / "other.ims", levels(1, 1, 2))
    with h5py.File(tmp_path / "a.ims", "w") as file:
        file["DataSet"] = h5py.ExternalLink(str(tmp_path / "other.ims"), "DataSet")
    with pytest.raises(InputError, match="kept elsewhere"):
        read_all(tmp_path / "a.ims")
    h5py.File(tmp_path / "a.h5", "w").close()
    with pytest.raises(InputError, match="not one of Imaris"):
        read_all(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("order", "byte_order", "name"), [("CTZ", "<", "a.dv"), ("TZC", ">", "a.r3d"), ("TCZ", "<", "a.mrc")]
)
def test_deltavision_in_any_order_agrees_with_mrc(tmp_path, order, byte_order, name):
    pixels = counts([{"T": 3, "Z": 4, "C": 2}[axis] for axis in order] + [8, 9]) * 300
    path = write_deltavision(tmp_path / name, pixels, order, byte_order)
    series, found = read_all(path)
    with mrc.DVFile(path) as file:
        assert np.array_equal(found, file.asarray().transpose([file.axes.index(axis) for axis in "TZCYX"]))
    assert (series.pixel_size_um, series.z_step_um, series.time_step_s, series.position_um) == (
        (0.08, 0.08),
        0.2,
        3,
        (5, -20, 30),
    )
    assert_optics(
        series.optics, [Optics("widefield", 1.42, 0.525, 0.475, 1.515), Optics("widefield", 1.42, 0.625, 0.575, 1.515)]
    )


def edit_header(path, *fields):
    content = bytearray(path.read_bytes())
    for offset, layout, *values in fields:
        struct.pack_into(f"<{layout}", content, offset, *values)
    path.write_bytes(content)
    return path


# As softWoRx names them: the fastest axis first, with W for the wavelength.
SEQUENCES = "ZTWP WZTP ZWTP ZPWT ZWPT WZPT WPTZ PWTZ PTWZ PZWT PWZT WPZT WTPZ TWPZ TPWZ"


@pytest.mark.parametrize(("number", "sequence"), list(enumerate(SEQUENCES.split())))
def test_each_deltavision_panel_is_a_series(tmp_path, number, sequence):
    pixels = levels(3, 2, 4, 2)
    stored = pixels.transpose(*map("PTZW".index, sequence[::-1]), 4, 5).reshape(1, 1, -1, 8, 9)
    fields = (160, "h", 100), (180, "2h", 2, number), (196, "h", 2), (880, "i", 3)
    found, means = read_levels(edit_header(write_deltavision(tmp_path / "a.dv", stored), *fields))
    assert [(series.name, series.axes) for series in found] == [(f"panel {n}", "TZCYX") for n in (1, 2, 3)]
    assert means == pixels[..., 0, 0].reshape(3, -1).tolist()


@pytest.mark.parametrize(
    ("places", "expected"),
    [([0, 500] * 2, [[1, 2, 5, 6], [3, 4, 7, 8]]), ([0, 0.1, 0.2, 0.3], [list(range(1, 9))])],
    ids=["two points", "drift"],
)
def test_the_points_that_an_older_deltavision_visits_are_no_time_points(tmp_path, places, expected):
    stage = [(1024 + 160 * plane + 40, "f", places[plane // 2]) for plane in range(8)]
    found, means = read_levels(edit_header(write_deltavision(tmp_path / "a.dv", levels(1, 4, 2)), *stage))
    assert means == expected
    assert [(series.position_um[2], series.time_step_s) for series in found] == [
        (place, 3 * len(found)) for place in places[: len(found)]
    ]


def test_deltavision_with_six_channels_an_unknown_order_or_a_title_of_deconvolution(tmp_path):
    path = write_deltavision(tmp_path / "a.dv", levels(6, 1, 2))
    edit_header(path, (160, "h", 100), (202, "3h", 435, 470, 595), (676, "h", 676))
    optics = read_all(path)[0].optics
    assert (optics[5].wavelength_um, optics[0].doubts) == (0.676, ())
    assert "already deconvolved" in read_all(edit_header(path, (304, "8s", b"DECON3D:")))[0].optics[0].processing
    assert "unknown order" in read_all(edit_header(path, (182, "h", 40)))[0].warnings[0]


def test_deltavision_planes_that_do_not_divide_are_all_kept(tmp_path):
    content = bytearray(write_deltavision(tmp_path / "a.dv", levels(1, 1, 5)).read_bytes())
    struct.pack_into("<h", content, 196, 2)
    (tmp_path / "a.dv").write_bytes(content)
    found, means = read_levels(tmp_path / "a.dv")
    assert (means, "unlabelled stack" in all_warnings(found)) == ([[1, 2, 3, 4, 5]], True)


def test_mrc_planes_past_its_header_are_named_and_its_cell_follows_its_axes(tmp_path):
    with mrcfile.new(tmp_path / "a.rec", levels(2, dtype=np.int16)) as file:
        file.voxel_size, file.header.mapc, file.header.maps = (2, 3, 10), 3, 1
    with (tmp_path / "a.rec").open("ab") as file:
        file.write(levels(1, dtype=np.int16).tobytes())
    (series,), means = read_levels(tmp_path / "a.rec")
    assert (means, "1 of its 3 planes are left out" in all_warnings([series])) == ([[1, 2]], True)
    assert (series.z_step_um, *series.pixel_size_um) == pytest.approx((2e-4, 3e-4, 1e-3))


def test_a_narrow_block_of_a_wide_plane(tmp_path):
    pixels = counts((3, 6, 3000))
    mrcfile.write(tmp_path / "a.mrc", pixels)
    assert np.array_equal(
        read_all(tmp_path / "a.mrc")[0].read_block({}, np.s_[1:, 2:5, 7:20], "Z"), pixels[1:, 2:5, 7:20]
    )


WRITERS = {
    "a.czi": lambda path, pixels: write_czi(path, [({"Z": z}, plane) for z, plane in enumerate(pixels)], czi_xml("")),
    "a.lif": lambda path, pixels: write_lif(path, lif_image("a", pixels, "ZYX")),
    "a.nd2": lambda path, pixels: write_nd2(path, pixels[..., None], "Z"),
    "a.ims": lambda path, pixels: write_imaris(path, pixels[None, None]),
    "a.dv": lambda path, pixels: write_deltavision(path, pixels[None, None]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_command_restores_it_and_refuses_it_truncated(dtgv, tmp_path, name):
    content = WRITERS[name](tmp_path / name, 20 * levels(3, dtype=np.uint16)).read_bytes()
    dtgv(
        "restore",
        name,
        "--psf",
        "none",
        "--dims",
        2,
        "--lambda",
        10,
        "--direction",
        "none",
        "--max-iter",
        1,
        "--jobs",
        1,
    )
    assert tifffile.imread("a.dtgv.tif").mean(axis=(1, 2)) == pytest.approx([20, 40, 60], rel=0.01)
    for kept in (0.02, 0.3, 0.7, 0.95):
        (tmp_path / name).write_bytes(content[: int(kept * len(content))])
        with pytest.raises(InputError, match=name):
            read_all(tmp_path / name)
