"""TIFF files of acquisition programs and instruments: their axes, calibration, positions and optics."""

import json
import struct

import numpy as np
import pytest
import tifffile
from image_files import counts, levels, planes_of, read_all, read_each, rewrite, write_ome

from dtgv_cli.common.optics import Optics, PinholeRecord
from dtgv_cli.io.images.metadata import Look
from dtgv_cli.io.images.reader import set_members


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def write_pages(path, planes, tags_of, header=b"", **options):
    """Each page with its own tags. `header` follows the TIFF's own, as in ScanImage and Micro-Manager files."""
    with tifffile.TiffWriter(path, **options) as tiff:
        tiff.filehandle.seek(0, 2)
        tiff.filehandle.write(header)
        for number, plane in enumerate(planes):
            tiff.write(plane, metadata=None, **tags_of(number))


def write_scanimage(path, count, settings, first_frame=1):
    text = "".join(f"SI.{name} = {value}\n" for name, value in settings.items())
    header = struct.pack("<IIII", 117637889, 4, len(text) + 1, 0) + text.encode() + b"\0"
    tags = {"description": f"frameNumberAcquisition = {first_frame}\n", "software": text}
    write_pages(path, levels(count, np.int16), lambda _: tags, header, bigtiff=True)


TWO_CHANNELS = {"hChannels.channelSave": "[1;3]", "hChannels.channelName": "{'Green' 'Blue' 'Red'}"}
FAST_Z = TWO_CHANNELS | {"hStackManager.framesPerSlice": 1, "hStackManager.numSlices": 3, "hFastZ.enable": "true"}
SLOW_Z = TWO_CHANNELS | {"hStackManager.framesPerSlice": 4, "hStackManager.numSlices": 5}


@pytest.mark.parametrize(
    ("count", "settings", "layouts"),
    [
        (24, FAST_Z, [("TZCYX", 4, 3, 2)]),
        (22, FAST_Z, [("TZCYX", 3, 3, 2), ("ZCYX", 2, 2)]),
        (40, SLOW_Z, [("ZTCYX", 5, 4, 2)]),
        (20, SLOW_Z, [("ZTCYX", 2, 4, 2), ("TCYX", 2, 2)]),
        (10, SLOW_Z | {"hScan2D.logAverageFactor": 4}, [("ZCYX", 5, 2)]),
        (20, SLOW_Z | {"hStackManager.enable": "false"}, [("TCYX", 10, 2)]),
        (10, TWO_CHANNELS | {"hStackManager.framesPerSlice": 100}, [("TCYX", 5, 2)]),
        (11, TWO_CHANNELS | {"hStackManager.framesPerSlice": "Inf"}, [("TCYX", 5, 2), ("YX",)]),
    ],
)
def test_scanimage_keeps_its_axes_and_every_plane(path, count, settings, layouts):
    write_scanimage(path, count, settings)
    found = read_each(path)
    assert [(series.axes, *series.shape[:-2]) for series, _ in found] == layouts
    assert planes_of(found) == list(range(count))


def test_scanimage_calibration_and_flyback(path):
    settings = FAST_Z | {"hFastZ.discardFlybackFrames": "true", "hFastZ.numDiscardFlybackFrames": 1}
    settings |= {"hStackManager.stackZStepSize": -2, "hRoiManager.scanVolumeRate": 4, "objectiveResolution": 40}
    write_scanimage(path, 16, settings | {"hRoiManager.imagingFovUm": "[-9 -2;9 -2;9 2;-9 2]"})
    series, pixels = read_all(path)
    assert (series.pixel_size_um, series.z_step_um, series.time_step_s) == ((0.5, 2), 2, 0.25)
    assert series.channel_names == ("Green", "Red")
    assert pixels[:, :, 0, 0, 0].tolist() == [[0, 2, 4], [8, 10, 12]]
    assert series.warnings == ("4 of its 16 planes are left out: the frames taken while the focus flew back",)


def test_a_later_scanimage_file_starts_inside_a_volume(path):
    write_scanimage(path, 14, FAST_Z, first_frame=6)
    (last_slice, _), (volumes, pixels) = read_each(path)
    assert (last_slice.axes, volumes.axes, pixels[:, 0, 0, 0, 0].tolist()) == ("CYX", "TZCYX", [2, 8])


@pytest.mark.parametrize(
    "text",
    [
        "state.acq.numberOfChannelsSave=2\rstate.acq.numberOfZSlices=1\rstate.acq.frameRate=8\r",
        "scanimage.SI5.channelsSave = [1;2]\nscanimage.SI5.scanFrameRate = 8\n",
        "scanimage.SI.hChannels.channelSave = [1;2]\nscanimage.SI.hRoiManager.scanFrameRate = 8\n",
    ],
)
def test_an_older_scanimage_movie_whose_descriptions_grow(path, text):
    write_pages(path, levels(20), lambda number: {"description": text + " " * 6 * (number > 8)})
    series, pixels = read_all(path)
    assert (series.axes, series.time_step_s) == ("TCYX", 0.125)
    assert np.array_equal(pixels, levels(20).reshape(10, 2, 8, 9))


def micromanager_tags(tag):
    return {"extratags": [(51123, "s", 0, json.dumps(tag | {"Camera": "a camera"}), False)]}


@pytest.mark.parametrize("has_index", [False, True])
def test_ndtiff_axes_come_from_its_index_or_its_pages(path, has_index):
    places = [{"position": p, "channel": c, "z": z} for p in (0, 1) for c in ("FITC", "DAPI") for z in (1, 0, -1)]

    def tags_of(number):
        place = places[number]
        tag = {"PixelSizeUm": 0.2, "ZPosition_um_Intended": place["z"] / 2, "BitDepth": 12}
        tag |= {"XPosition_um_Intended": 100 * place["position"], "YPosition_um_Intended": -5}
        return micromanager_tags(tag | ({} if has_index else {"Axes": place}))

    write_pages(path, levels(12), tags_of, struct.pack("<IIIII", 483729, 3, 3, 2355492, 2) + b"{}")
    if has_index:
        with tifffile.TiffFile(path, is_ndtiff=False) as tiff, path.with_name("NDTiff.index").open("wb") as index:
            for place, page in zip(places, tiff.pages, strict=True):
                for text in (json.dumps(place), path.name):
                    index.write(struct.pack("<I", len(text)) + text.encode())
                index.write(struct.pack("<IiiiiIii", page.dataoffsets[0], 9, 8, 4, 0, 0, 0, 0))
    for position, (series, pixels) in zip((0, 1), read_each(path), strict=True):
        assert (series.axes, series.channel_names, series.warnings) == ("ZCYX", ("FITC", "DAPI"), ())
        assert (series.pixel_size_um, series.z_step_um, series.saturation) == ((0.2, 0.2), 0.5, 4095)
        assert series.position_um == (-0.5, -5, 100 * position)
        assert (pixels[:, :, 0, 0] - 6 * position).tolist() == [[2, 5], [1, 4], [0, 3]]


def write_micromanager(path, positions, names, with_ome=True):
    """Three time points of two channels at each of `positions`. `names` are the files of all positions."""
    places = [(c, 0, t, position) for t in range(3) for position in positions for c in range(2)]
    images = ""
    for position, name in enumerate(names):
        sharing = [other for other, its_name in enumerate(names) if its_name == name]
        pages = [(c, t, other) for t in range(3) for other in sharing for c in range(2)]
        data = "".join(
            f'<TiffData FirstC="{c}" FirstT="{t}" IFD="{page}">'
            f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
            for page, (c, t, other) in enumerate(pages)
            if other == position
        )
        images += (
            f'<Image Name="Pos{position}"><Pixels DimensionOrder="XYCZT" SizeX="9" SizeY="8" SizeC="2" SizeT="3" '
            f'SizeZ="1" PhysicalSizeX="0.1">{data}<Plane PositionX="{50 * position}" PositionY="7"/></Pixels></Image>'
        )
    summary = json.dumps({"ChNames": ["DAPI", "Cy5"], "ChColors": [-16776961, -65536], "Interval_ms": 500}).encode()
    header = struct.pack("<8I", 54773648, 0, 0, 0, 0, 0, 2355492, len(summary)) + summary
    description = {"description": f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">{images}</OME>'}
    planes = [np.full((8, 9), 6 * position + 2 * t + c, np.uint16) for c, _, t, position in places]
    write_pages(path, planes, lambda n: micromanager_tags({}) | (description if with_ome and not n else {}), header)
    with tifffile.TiffFile(path, is_mmstack=False) as tiff:
        rows = [(*place, page.offset) for place, page in zip(places, tiff.pages, strict=True)]
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, 12, len(content))
    path.write_bytes(content + struct.pack("<II", 3453623, len(rows)) + np.array(rows, "<u4").tobytes())


@pytest.mark.parametrize("listed_name", ["a.tif", "old_MMStack.ome.tif", None])
def test_micromanager_positions_in_one_file_also_renamed_or_without_ome(path, listed_name):
    write_micromanager(path, (0, 1, 2), [listed_name] * 3, with_ome=bool(listed_name))
    found = read_each(path)
    assert [(series.axes, series.warnings) for series, _ in found] == [("TCYX", ())] * 3
    assert planes_of(found) == list(range(18))
    if not listed_name:
        series = found[0][0]
        assert (series.channel_names, series.time_step_s) == (("DAPI", "Cy5"), 0.5)
        assert series.look.channel_colours == ((0, 0, 255), (255, 0, 0))


def test_micromanager_positions_that_its_ome_metadata_miss(path):
    write_micromanager(path, (0, 1), [path.name])
    found = read_each(path)
    assert ([series.axes for series, _ in found], planes_of(found)) == (["TCYX"] * 2, list(range(12)))


def test_micromanager_positions_in_their_own_files_also_renamed(tmp_path):
    files = [tmp_path / f"a_MMStack_Pos{position}.ome.tif" for position in range(3)]
    for position, file in enumerate(files):
        write_micromanager(file, [position], [file.name for file in files])
    assert (planes_of(read_each(files[1])), set_members(files[1])) == (list(range(18)), tuple(files))

    files[1] = files[1].rename(tmp_path / "treated.tif")
    for position, file in enumerate(files):
        series, pixels = read_all(file)
        assert (series.name, series.axes, series.position_um) == (f"Pos{position}", "TCYX", (None, 7, 50 * position))
        assert "restored alone" in series.warnings[0]
        assert pixels[:, :, 0, 0].ravel().tolist() == list(range(6 * position, 6 * position + 6))


def write_metaseries(path, planes):
    common = {"spatial-calibration-state": "on", "spatial-calibration-units": "um", "_MagNA_": 0.95, "_MagRI_": 1}
    common |= {"spatial-calibration-x": 0.3, "spatial-calibration-y": 0.4, "IXConfocal Module Disk": "OUT"}
    common |= {"stage-position-x": 20, "stage-position-y": -10}

    def tags_of(number):
        entries = "".join(f'<prop id="{k}" type="string" value="{v}"/>' for k, v in (common | planes[number]).items())
        return {"description": f"<MetaData><PlaneInfo>{entries}</PlaneInfo></MetaData>", "software": "MetaSeries"}

    write_pages(path, levels(len(planes)), tags_of)


def test_metaseries_gives_channels_slices_and_optics(path):
    dyes = {"DAPI": 452, "Cy3": 593}
    planes = [{"_IllumSetting_": k, "wavelength": v, "z-position": z} for k, v in dyes.items() for z in (5, 5.5, 6)]
    write_metaseries(path, planes)
    series, pixels = read_all(path)
    assert (series.axes, series.channel_names, pixels[:, 1, 0, 0].tolist()) == ("ZCYX", ("DAPI", "Cy3"), [3, 4, 5])
    assert (series.pixel_size_um, series.z_step_um, series.position_um) == ((0.4, 0.3), 0.5, (5, -10, 20))
    assert series.optics == tuple(Optics("widefield", 0.95, nm / 1000, immersion=1) for nm in dyes.values())


@pytest.mark.parametrize(
    ("disk", "modality", "pinhole"), [("60 um pinhole", "spinning-disk", 2.246), ("51 um slit", "slit-scanning", None)]
)
def test_the_disk_of_an_imagexpress(path, disk, modality, pinhole):
    lasers = {"89 North 405 Intensity": 0, "89 North 470 Intensity": 50}
    plane = {"wavelength": 520, "_MagSetting_": "40X Plan Apo", "IXConfocal Module Disk": f"IN - {disk} - Running"}
    write_metaseries(path, [plane | lasers])
    (optics,) = read_all(path)[0].optics
    assert (optics.modality, optics.excitation_um, optics.doubts) == (modality, 0.47, ())
    assert optics.pinhole == (pinhole and pytest.approx(pinhole, rel=1e-3))


def test_a_metaseries_movie_whose_focus_drifts_is_no_stack(path):
    depths = (5, 5.1, 4.9, 5)
    planes = [{"z-position": z, "acquisition-time-local": f"20240708 14:44:0{2 * t}.500"} for t, z in enumerate(depths)]
    write_metaseries(path, [plane | {"spatial-calibration-state": "off"} for plane in planes])
    series, _ = read_all(path)
    assert (series.axes, series.time_step_s, series.pixel_size_um) == ("TYX", 2, None)


@pytest.mark.parametrize(("unit", "size"), [("nm", (0.004, 0.002)), ("µm", (4, 2)), ("1/nm", None)])
def test_digital_micrograph_pixel_size(path, unit, size):
    tags = [(code, "s", 0, unit.encode("cp1252")) for code in (65003, 65004)] + [(65009, "d", 1, 2), (65010, "d", 1, 4)]
    tifffile.imwrite(path, counts((8, 9)), metadata=None, extratags=tags)
    assert read_all(path)[0].pixel_size_um == size


def test_olympus_sis_gives_its_counts_and_not_its_picture(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(counts((8, 9, 3), np.uint8), metadata=None)
        tiff.write(counts((8, 9)), metadata=None, extratags=[(33560, "B", 128, bytes(128))])
    with tifffile.TiffFile(path) as tiff:
        start = tiff.pages[1].tags[33560].valueoffset
    content = bytearray(path.read_bytes())
    struct.pack_into("<4s6xhhhhh6x32shhhI", content, start, b"SIS0", 0, 0, 1, 0, 100, b"", 1, 1, 1, len(content))
    path.write_bytes(content + struct.pack("<10xhdd8xd", -9, 2.0, 3.0, 6e5).ljust(112, b"\0"))
    series, pixels = read_all(path)
    assert series.pixel_size_um == pytest.approx((0.003, 0.002))
    assert series.warnings == ("3 of its 4 planes are left out: a copy for display",)
    assert np.array_equal(pixels, counts((8, 9)))


def write_lsm(path, count, sizes, tiles=(), lens="C-Apochromat 63x/1.20 W Korr", band="BP 505-535", splitter=""):
    """One channel, with a thumbnail after each page. The scan's record is a list of nested, numbered entries."""

    def entry(code, value=None):
        if value is None:
            return struct.pack("<III", code, 0, 0)
        kind, form = {str: (2, f"{len(str(value)) + 1}s"), int: (4, "<i"), float: (5, "<d")}[type(value)]
        data = struct.pack(form, value.encode() if kind == 2 else value)
        return struct.pack("<III", code, kind, len(data)) + data

    def block(code, *entries):
        return entry(code) + b"".join(entries) + entry(0xFFFFFFFF)

    hole = [entry(0x70000009, 112.0)] * bool(splitter)
    splitters = block(0xA0000000, block(0xB0000000, entry(0xB0000002, splitter)))
    detector = block(0x70000000, entry(0x7000000B, 1), entry(0x70000010, band), entry(0x70000014, "Ch2"), *hole)
    lasers = [block(0x90000000, entry(0x90000003, nm), entry(0x90000004, 1)) for nm in (405.0, 488.0, 633.0)]
    track = block(0x40000000, entry(0x40000006, 1), block(0x60000000, detector), block(0x80000000, *lasers), splitters)
    scan = block(0x10000000, entry(0x10000004, lens), block(0x20000000, track))
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    values = {"MagicNumber": 67127628, "StructureSize": info.nbytes, "DimensionX": 9, "DimensionY": 8}
    values |= {"DimensionZ": 1, "DimensionTime": 1, "DimensionChannels": 1, "ScanType": 6, "OffsetScanInformation": 8}
    values |= {"VoxelSizeX": 1e-7, "VoxelSizeY": 1e-7, "VoxelSizeZ": 3e-7, "OffsetTilePositions": 8 + len(scan)}
    for key, value in (values | sizes).items():
        info[key] = value
    planes = [page for plane in levels(count) for page in (plane, counts((4, 4, 3), np.uint8))]
    first = {"extratags": [(34412, "B", info.nbytes, info.tobytes(), True)]}
    header = scan + struct.pack("<I", len(tiles)) + np.array(tiles, "<f8").tobytes()
    write_pages(path, planes, lambda number: {"subfiletype": number % 2} if number else first, header)


def test_lsm_optics_and_no_z_step_for_one_plane(path):
    write_lsm(path, 1, {})
    series, _ = read_all(path)
    expected = Optics("confocal", 1.2, 0.52, 0.488, 1.333, pinhole_record=PinholeRecord(magnification=63))
    assert (series.z_step_um, series.optics) == (None, (expected,))


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ({"lens": "W N-Achroplan 20x/0.5 M27"}, {"immersion": 1.333}),
        ({"lens": "Plan-Apochromat 20x/0.8 M27"}, {"immersion": 1}),
        ({"lens": "Plan-Neofluar 40x/1.3 DIC Oil"}, {"immersion": 1.515}),
        ({"lens": "Clr Plan-Neofluar 20x/1.0 Corr nd=1.45"}, {"immersion": 1.45}),
        ({"band": "BP 525/50"}, {"wavelength_um": 0.525}),
        ({"band": "LP 650"}, {"wavelength_um": 0.7, "excitation_um": 0.633}),
        ({"band": "KP 685"}, {"wavelength_um": None}),
        # 1.22 × 520 nm / 1.2, magnified 63 × 3.33 times, is 111 µm.
        ({"splitter": "HFT 405/488"}, {"pinhole": pytest.approx(1, abs=0.02), "pinhole_note": ""}),
    ],
)
def test_lsm_medium_band_and_pinhole(path, record, expected):
    write_lsm(path, 1, {}, **record)
    assert {name: getattr(read_all(path)[0].optics[0], name) for name in expected} == expected


def test_each_lsm_tile_is_a_series_with_its_position(path):
    write_lsm(path, 6, {"DimensionZ": 3, "DimensionM": 2}, [(0, 0, 0), (8e-5, 1e-6, 0)])
    found = read_each(path)
    assert [series.axes for series, _ in found] == ["ZYX"] * 2
    assert (*found[1][0].position_um, found[1][0].z_step_um) == pytest.approx((0, 1, 80, 0.3))
    assert planes_of(found) == list(range(6))


def test_a_stopped_lsm_recording_gives_its_planes(path):
    write_lsm(path, 6, {"DimensionZ": 3, "DimensionTime": 5})
    series, pixels = read_all(path)
    assert (series.axes, pixels.shape[:2]) == ("TZYX", (2, 3))
    assert "only 6 of the 15 planes" in series.warnings[0]


INSTRUMENT = (
    '<Instrument><Laser ID="L" Wavelength="488"/><Objective ID="O0" LensNA="0.3" Immersion="Air"/>'
    '<Objective ID="O1" LensNA="1.4" Immersion="Oil"/>'
    '<Filter ID="F"><TransmittanceRange CutIn="500" CutOut="550"/></Filter></Instrument>'
)


def test_ome_optics_for_each_channel(path):
    channels = (
        '<Channel AcquisitionMode="WideField" EmissionWavelength="0.461" EmissionWavelengthUnit="µm"/>'
        '<Channel AcquisitionMode="LaserScanningConfocalMicroscopy"><LightSourceSettings ID="L"/>'
        '<LightPath><EmissionFilterRef ID="F"/></LightPath></Channel>'
        '<Channel AcquisitionMode="WideField" ContrastMethod="DIC"/><Channel AcquisitionMode="SPIM"/>'
    )
    write_ome(path, 4, {"C": 4}, channels + "<TiffData/>", before=INSTRUMENT, image='<ObjectiveSettings ID="O1"/>')
    lens = {"na": 1.4, "immersion": 1.515}
    assert read_all(path)[0].optics == (
        Optics("widefield", wavelength_um=0.461, **lens),
        Optics("confocal", wavelength_um=0.525, excitation_um=0.488, **lens),
        Optics("brightfield", **lens),
        Optics("light-sheet", **lens),
    )


@pytest.mark.parametrize("start", [-7, -2, 0])
def test_ome_plane_times_may_start_below_zero(path, start):
    planes = "".join(f'<Plane TheZ="0" TheC="0" TheT="{t}" DeltaT="{start + t}" DeltaTUnit="min"/>' for t in range(5))
    write_ome(path, 5, {"T": 5}, "<TiffData/>" + planes)
    assert read_all(path)[0].time_step_s == 60


@pytest.mark.parametrize(("place", "position"), [('X="-3" Y="2" YUnit="mm" Z="0"', (0, 2000, -3)), ("", None)])
def test_a_stage_label_reaches_the_result(path, place, position):
    write_ome(path, 1, {}, image=f'<StageLabel Name="B2 &amp; \\1 é" {place}/>')
    result, _ = read_all(rewrite(path))
    assert (result.stage_label, result.position_um) == ("B2 & \\1 é", position)


def test_ome_with_a_prefix_and_unusual_units(path):
    steps = 'PhysicalSizeX="650" PhysicalSizeXUnit="Å" PhysicalSizeZ="1e-5" PhysicalSizeZUnit="dm"'
    write_ome(path, 6, {"T": 2, "Z": 3}, attributes=f'{steps} TimeIncrement="2" TimeIncrementUnit="d"', prefix="ome:")
    series, _ = read_all(path)
    assert (series.axes, series.warnings) == ("TZYX", ())
    assert (*series.pixel_size_um, series.z_step_um, series.time_step_s) == pytest.approx((0.065, 0.065, 1, 172800))


@pytest.mark.parametrize("form", ["ome", "imagej", "json"])
def test_a_stage_position_reaches_the_result(path, form):
    planes = "".join(
        f'<Plane TheZ="{z}" TheC="0" TheT="0" PositionX="-1.5" PositionXUnit="mm" '
        f'PositionY="20" PositionZ="{4 + z / 2}"/>'
        for z in range(3)
    )
    write_ome(path, 3, {"Z": 3}, "<TiffData/>" + planes, attributes='PhysicalSizeX="0.1"')
    without_look = {} if form == "ome" else {"look": Look()}
    result, _ = read_all(rewrite(path, **without_look, axes="HYX" if form == "json" else "ZYX"))
    assert (result.look.ome, bool(result.look.imagej)) == (form == "ome", form == "imagej")
    assert (*result.position_um, result.z_step_um) == pytest.approx((4, 20, -1500, 0.5))
