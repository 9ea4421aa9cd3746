"""Which of a file's records makes the PSF: laser or dye, filter's band, medium, pinhole and disk."""

import re
from dataclasses import replace
from xml.sax.saxutils import escape

import pytest
import tifffile
from image_files import counts, read_all, read_each, write_ome
from vendor_files import lif_image, nikon_spectrum, write_czi, write_imaris, write_lif, write_nd2

from dtgv_cli.io.images.processing import processing_by_name
from dtgv_cli.io.psf_file import load_psf

for library in ("czifile", "h5py", "liffile", "nd2"):
    pytest.importorskip(library)

WIDEFIELD, CONFOCAL, DISK, TWO_PHOTON = 0x101, 0x201, 0x401, 0x10201
# Through 60×/1.4, a pinhole of 50 µm at 520 nm.
AIRY_UNITS = 50 / 60 / (1.22 * 0.52 / 1.4)


def has(path, **expected):
    """Texts of doubts and notes need only be among them."""
    optics = read_all(path)[0].optics[0]
    optics = replace(optics, doubts=" ".join(optics.doubts))
    for name, value in ({"doubts": "", "pinhole_note": "", "processing": ""} | expected).items():
        found = getattr(optics, name)
        if value and name in ("doubts", "pinhole_note", "processing"):
            assert value in found
        else:
            assert found == (pytest.approx(value, rel=1e-3) if isinstance(value, float) else value), name


def nikon(folder, mask, dye=(0, 0), filters=(), text=""):
    lens = {"dObjectiveNA": 1.4, "dObjectiveMag": 60.0, "dRefractIndex1": 1.515}
    spectra = [[nikon_spectrum(*points) for points in one] for one in filters]
    channels = [("a", mask, *dye)]
    return write_nd2(folder / "a.nd2", counts((8, 9, 1)), channels=channels, lens=lens, filters=spectra, text=text)


@pytest.mark.parametrize(
    ("mask", "dye", "filters", "expected"),
    [
        (TWO_PHOTON, (488, 509), [([(4, 488), (4, 920)], [(4, 525)])], {"excitation_um": 0.92}),
        (TWO_PHOTON, (488, 509), [], {"excitation_um": None, "doubts": "not the two-photon laser"}),
        (TWO_PHOTON, (488, 509), [([(4, 1300)], [])], {"doubts": "three photons"}),
        (CONFOCAL, (495, 519), [([(4, 405), (4, 488), (4, 561)], [])], {"excitation_um": 0.488}),
        (WIDEFIELD, (0, 0), [([(2, 450), (3, 490)], [(2, 500), (3, 550)])], {"wavelength_um": 0.525}),
        (WIDEFIELD, (0, 0), [([(4, 470)], []), ([], [(2, 500)])], {"wavelength_um": 0.55}),
        (WIDEFIELD, (0, 0), [([(4, 561)], [(2, 500), (3, 530), (2, 580), (3, 620)])], {"wavelength_um": 0.6}),
        (WIDEFIELD, (0, 0), [([], [(2, 500)]), ([], [(3, 540)])], {"wavelength_um": 0.52}),
        (WIDEFIELD, (0, 0), [([], [(1, 480, 0), (1, 500, 0.9), (1, 539, 1), (1, 540, 0)])], {"wavelength_um": 0.52}),
        (WIDEFIELD, (495, 519), [([], [(2, 500), (3, 550)])], {"wavelength_um": 0.519}),
        (WIDEFIELD, (495, 519), [([], [(2, 580), (3, 620)])], {"wavelength_um": 0.6}),
    ],
)
def test_nd2_wavelengths(tmp_path, mask, dye, filters, expected):
    has(nikon(tmp_path, mask, dye, filters), **expected)


W1 = "CSU-W1, Observation Mode: {}\r\nCSU-W1, Disk Position: {}\r\nLine:2; ExW:473; Power: 95.7; On\r\n"


@pytest.mark.parametrize(
    ("mask", "text", "expected"),
    [
        (
            WIDEFIELD,
            W1.format("Confocal", "50 µm"),
            {"modality": "spinning-disk", "pinhole": AIRY_UNITS, "spacing_um": 500 / 60, "excitation_um": 0.473},
        ),
        (WIDEFIELD, W1.format("Bypass", "50 µm"), {"modality": "widefield"}),
        (WIDEFIELD, W1.format("Confocal", "SoRa"), {"modality": "structured illumination"}),
        (WIDEFIELD, "CSU-X1, Shutter: Open", {"modality": "widefield", "doubts": "spinning disk"}),
        (DISK, "CSU-X1, Shutter: Open", {"pinhole": AIRY_UNITS, "spacing_um": 253 / 60}),
        (DISK, "", {"modality": "spinning-disk", "pinhole": None, "spacing_um": None, "magnification": 60}),
        (WIDEFIELD, "Denoise.ai ON", {"processing": "Denoise.ai"}),
    ],
)
def test_nd2_devices(tmp_path, mask, text, expected):
    has(nikon(tmp_path, mask, (488, 520), text=text), **expected)


def test_each_nd2_channel_has_its_own_devices(tmp_path):
    text = f"Plane #1:\r\n{W1.format('Bypass', '')}Plane #2:\r\n{W1.format('Confocal', '25 µm')}"
    optics = read_all(write_nd2(tmp_path / "a.nd2", counts((8, 9, 2)), text=text))[0].optics
    assert [one.modality for one in optics] == ["widefield", "spinning-disk"]


def element(name, content="", **attributes):
    return f"<{name} {' '.join(f'{key}={str(value)!r}' for key, value in attributes.items())}>{content}</{name}>"


def texts(**values):
    return "".join(element(name, value) for name, value in values.items())


DYE = {"ExcitationWavelength": 495, "EmissionWavelength": 520}
QUAD = [(412, 438), (501, 527), (583, 601)]


@pytest.mark.parametrize(
    ("mode", "channel", "settings", "expected"),
    [
        (
            "MultiPhotonMicroscopy",
            texts(**DYE, LightSourcesSettings=texts(LightSourceSettings=element("LightSource", Id="L"))),
            "",
            {"excitation_um": 0.92},
        ),
        (
            "LaserScanningConfocalMicroscopy",
            texts(**DYE, PinholeSize=50, LightSourcesSettings=texts(LightSourceSettings=texts(Wavelength=488))),
            "",
            {"excitation_um": 0.488, "pinhole": AIRY_UNITS / 1.688, "immersion": 1.518},
        ),
        ("SpinningDiskConfocal", texts(**DYE), "", {"modality": "spinning-disk", "magnification": 60}),
        ("WideField", texts(ExcitationWavelength=553) + element("FilterSetRef", Id="S"), "", {"wavelength_um": 0.592}),
        ("WideField", texts(**DYE), texts(Medium="Glycerol"), {"immersion": 1.46}),
        ("WideField", texts(**DYE), texts(Medium="Oil", RefractiveIndex=1.406), {"immersion": 1.406}),
    ],
)
def test_czi(tmp_path, mode, channel, settings, expected):
    lens = texts(LensNA=1.4, NominalMagnification=60, Immersion="Oil", ImmersionRefractiveIndex=1.518)
    filters = (element("Filter", texts(TransmittanceRange=texts(CutIn=a, CutOut=b)), Id=a) for a, b in QUAD)
    instrument = texts(
        Objectives=texts(Objective=lens),
        LightSources=element("LightSource", texts(LightSourceType=texts(Laser=texts(Wavelength=920))), Id="L"),
        FilterSets=element(
            "FilterSet", texts(EmissionFilters="".join(element("EmissionFilterRef", Id=a) for a, _ in QUAD)), Id="S"
        ),
        Filters="".join(filters),
    )
    channels = texts(Channels=texts(Channel=texts(AcquisitionMode=mode) + channel))
    image = texts(Dimensions=channels, ObjectiveSettings=settings)
    xml = texts(Information=texts(Image=image, Instrument=instrument))
    has(write_czi(tmp_path / "a.czi", [({"C": 0}, counts((8, 9)))], xml), **expected)


SCANNED = DYE | {"AcquisitionMode": "LaserScanningConfocalMicroscopy"}


@pytest.mark.parametrize(
    ("microscope", "channel", "inside", "expected"),
    [
        ("", DYE | {"IlluminationType": "NonLinear"}, element("LightSourceSettings", ID="L"), {"excitation_um": 0.92}),
        ("", SCANNED, element("LightSourceSettings", ID="L", Wavelength=488), {"excitation_um": 0.488}),
        ("", {"ExcitationWavelength": 488}, element("FilterSetRef", ID="S"), {"wavelength_um": 0.514}),
        ("", SCANNED | {"PinholeSize": 50}, "", {"pinhole": AIRY_UNITS, "pinhole_note": "scan head"}),
        ("TCS SP8", SCANNED | {"PinholeSize": 0.05, "PinholeSizeUnit": "mm"}, "", {"pinhole": AIRY_UNITS / 3}),
        ("", SCANNED | {"PinholeSize": 1}, "", {"pinhole": None, "pinhole_note": "not used"}),
        (
            "CSU-X1",
            DYE | {"AcquisitionMode": "SpinningDiskConfocal"},
            "",
            {"modality": "spinning-disk", "pinhole": AIRY_UNITS, "spacing_um": 253 / 60},
        ),
    ],
)
def test_ome_takes_the_parts_of_the_images_own_instrument(tmp_path, microscope, channel, inside, expected):
    parts = element("Microscope", Model=microscope) + element("Laser", ID="L", Wavelength=920)
    parts += element("Objective", ID="O", LensNA=1.4, NominalMagnification=60, Immersion="Oil")
    parts += element("FilterSet", "".join(element("EmissionFilterRef", ID=a) for a, _ in QUAD), ID="S")
    parts += "".join(element("Filter", element("TransmittanceRange", CutIn=a, CutOut=b), ID=a) for a, b in QUAD)
    other = element("Instrument", element("Objective", ID="O", LensNA=0.3, Immersion="Air"), ID="other")
    image = element("InstrumentRef", ID="own") + element("ObjectiveSettings", ID="O", Medium="Other")
    content, before = (
        element("Channel", inside, **channel) + "<TiffData/>",
        other + element("Instrument", parts, ID="own"),
    )
    write_ome(tmp_path / "a.tif", 1, {}, content, before=before, image=image)
    has(tmp_path / "a.tif", na=1.4, immersion=1.515, **expected)


@pytest.mark.parametrize(
    ("image", "channel", "log", "expected"),
    [
        ({"MicroscopeMode": "SpinningDiskConfocal"}, {"LSMPinhole": 50}, "", {"pinhole": AIRY_UNITS}),
        (
            {"MicroscopeMode": "Confocal", "ManufactorString": "Leica"},
            {"Pinhole": 5e-5},
            "",
            {"pinhole": AIRY_UNITS / 3},
        ),
        ({"MicroscopeMode": "Confocal"}, {"LSMPinhole": 0}, "", {"pinhole": None, "wavelength_um": 0.52}),
        ({}, {}, "<bpIpDeconvolutionCommand/>", {"processing": "already deconvolved"}),
    ],
)
def test_imaris(tmp_path, image, channel, log, expected):
    info = {"Image": image | {"NumericalAperture": 1.4, "LensPower": "60x"}, "Log": {"Entry0": log or "<none/>"}}
    info["Channel 0"] = channel | {"LSMEmissionWavelength": "520/40"}
    has(write_imaris(tmp_path / "a.ims", counts((1, 1, 1, 8, 9)), info), **expected)


@pytest.mark.parametrize(
    ("name", "detector", "expected"),
    [
        ("a", "Internal", {"excitation_um": 0.488, "pinhole": AIRY_UNITS / 3}),
        ("a", "RLD", {"modality": "two-photon", "excitation_um": 0.92}),
        ("a_Lng", "Internal", {"processing": "already deconvolved"}),
    ],
)
def test_lif(tmp_path, name, detector, expected):
    parts = texts(
        AotfList="".join(element("LaserLineSetting", LaserLine=nm, IntensityDev=5) for nm in (488, 920)),
        DetectorList=element("Detector", Channel=1, ScanType=detector, IsActive=1),
        Spectro=element("MultiBand", Channel=1, LeftWorld=500, RightWorld=540) * (detector == "Internal"),
    )
    setting = element("Setting", parts, NumericalAperture=1.4, Magnification=60, Pinhole=5e-5)
    image = lif_image(name, counts((8, 9)), "YX", attachments=element("Attachment", setting, Name="HardwareSetting"))
    has(write_lif(tmp_path / "a.lif", image), **expected)


@pytest.mark.parametrize(
    "name",
    [
        *(
            "a_R3D.dv",
            "cell_SiR.dv",
            "cell_SIR-actin",
            "a_SIRT1",
            "a_Lngth",
            "mouse_ICC",
            "20240105_ICC_GFAP",
            "day3_ICC",
        ),
        *("for deconvolution", "not_deconvolved", "undeconvolved", "to be deconvolved", "test-Deconvolution.czi"),
    ],
)
def test_an_ordinary_name_is_no_mark_of_processing(name):
    assert not processing_by_name(name)
    assert processing_by_name(f"{name}_D3D.dv") == processing_by_name(f"{name}_SIR_ALX.dv") != ""


@pytest.mark.parametrize(
    "name",
    [
        *("Series004_ICC", "Position 2_ICC_ch00", "B7_ICC", "gut_ICC_Merged", "gut_Merged_ICC", "gut_LVCC"),
        *("a - Deconvolved 12 iterations, Type Blind", "a.nd2 - Denoised", "a_deconvolved"),
        *("Snap-7-Deconvolution-02", "Snap-7-Deconvolution (defaults)-02", "Snap-7-Airyscan Processing-11"),
    ],
)
def test_the_name_of_any_file_may_mark_it_as_processed(tmp_path, name):
    tifffile.imwrite(tmp_path / f"{name}.tif", counts((8, 9)))
    has(tmp_path / f"{name}.tif", processing="its name says")


def test_a_cleared_copy_is_known_by_the_raw_image_beside_it(tmp_path):
    path = write_lif(
        tmp_path / "a.lif", *(lif_image(name, counts((8, 9)), "YX") for name in ("gut", "gut_ICC", "b_ICC"))
    )
    assert [any(one.processing for one in series.optics) for series, _ in read_each(path)] == [False, True, False]


@pytest.mark.parametrize("stored", [escape, str], ids=["as text", "as elements"])
@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (element("DeconvolutionApplication", texts(Algorithm="FastIterative"), ID=2), "DeconvolutionApplication"),
        (element("Stitching", texts(Input="Deconvolution/a.czi", DeconvolutionType="2D"), ID=2), ""),
    ],
)
def test_the_audit_trail_of_a_czi(tmp_path, stored, step, expected):
    xml = texts(CustomAttributes=texts(AuditTrail=stored(texts(AuditTrail=element("Crop", ID=1) + step))))
    xml += texts(Information=texts(Instrument=texts(Objectives=texts(Objective=texts(LensNA=1.4)))))
    has(write_czi(tmp_path / "a.czi", [({"C": 0}, counts((8, 9)))], xml), processing=expected)


def converted(folder, *channels, microscope="", inside=""):
    """The optics of the first channel of an OME-TIFF, taken through a 60×/1.4 lens."""
    parts = element("Microscope", Model=microscope) + element("Detector", ID="D", Model="Airyscan 2")
    parts += element("Objective", ID="O", LensNA=1.4, NominalMagnification=60, Immersion="Oil")
    content = "".join(element("Channel", inside, **channel) for channel in channels) + "<TiffData/>"
    write_ome(folder / "a.tif", len(channels), {"C": len(channels)}, content, before=element("Instrument", parts))
    return read_all(folder / "a.tif")[0].optics[0]


@pytest.mark.parametrize(
    ("names", "inside", "expected"),
    [
        (["ChA-T2", "ChS1-T1"], "", "Airyscan"),
        (["ChA"], "", "Airyscan"),
        (["AF488-T1"], element("DetectorSettings", ID="D"), "Airyscan"),
        (["ChD-T1"], "", "brightfield"),
        (["ChA", "ChB"], "", "confocal"),
        (["ChAT"], "", "confocal"),
    ],
)
def test_a_converted_channel_is_known_by_its_detector(tmp_path, names, inside, expected):
    assert converted(tmp_path, *(SCANNED | {"Name": name} for name in names), inside=inside).modality == expected


@pytest.mark.parametrize(
    ("recorded", "microscope", "spec", "expected"),
    [
        (DYE, "TCS SP8", "confocal", AIRY_UNITS / 3),
        (DYE | {"AcquisitionMode": "WideField"}, "CSU-W1", "spinning-disk", AIRY_UNITS),
        (SCANNED, "Leica", "spinning-disk", AIRY_UNITS),
        ({"AcquisitionMode": SCANNED["AcquisitionMode"]}, "TCS SP8", "confocal:wavelength=520nm", AIRY_UNITS / 3),
        (DYE, "TCS SP8", "confocal:pinhole=2", 2),
    ],
)
def test_the_recorded_pinhole_is_converted_with_what_is_typed(tmp_path, recorded, microscope, spec, expected):
    optics = converted(tmp_path, recorded | {"PinholeSize": 50}, microscope=microscope)
    psf = load_psf(spec, optics=optics, pixel_size_um=(0.1, 0.1))
    assert float(re.search(r"pinhole=([\d.]+)", psf.spec)[1]) == pytest.approx(expected)


def test_a_processed_image_gets_no_optical_model_without_a_word(tmp_path):
    optics = replace(converted(tmp_path, SCANNED), processing="it is already deconvolved")
    auto, typed, none = (
        load_psf(spec, optics=optics, pixel_size_um=(0.1, 0.1)) for spec in ("auto", "gauss:2", "none")
    )
    assert (auto.source, none.notes) == ("estimated", ())
    assert all("already deconvolved" in " ".join(psf.notes) for psf in (auto, typed))
