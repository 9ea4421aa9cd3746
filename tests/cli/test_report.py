import base64
import csv
import io
import json
import os
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import tifffile
from image_files import AWKWARD_NAME, counts, stripes
from PIL import Image

QUICK = ("--psf", "gauss:1", "--lambda", 5, "--direction", "global", "--anisotropy", 0.5, "--tol", 0.05)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures = [], "", []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        self.tags.append((tag, attributes))
        if tag == "img":
            picture = Image.open(io.BytesIO(base64.b64decode(attributes["src"].partition(",")[2])))
            self.pictures.append((attributes["alt"], np.asarray(picture)))

    def handle_data(self, data):
        self.text += data


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def restored(dtgv):
    """One finished run, in.tif to out/in.dtgv.tif."""
    tifffile.imwrite("in.tif", stripes(30))
    dtgv("restore", "in.tif", *QUICK, "-o", "out")


def test_unconverged_and_warned_runs_come_first_everywhere(dtgv):
    for name, pixels in (("a", stripes(30)), ("b", np.where(np.eye(64), np.nan, stripes(30))), ("c", stripes(30))):
        tifffile.imwrite(f"{name}.tif", pixels)
        dtgv("restore", f"{name}.tif", *QUICK, "-o", "out/deep", *(["--max-iter", 1, "--tol", 1e-9] * (name == "c")))
    Path("out/other.json").write_text("[1]")
    order = [f"deep/{name}.dtgv.tif" for name in "cba"]
    printed = dtgv("report", "out").stdout
    assert sorted(order, key=printed.index) == order
    assert "3 results: 1 not converged" in printed
    assert "NaN" in printed
    dtgv("report", "out", "--html", "page.html", "--csv", "table.csv")
    assert sorted(order, key=Page("page.html").text.index) == order
    assert [row["result"] for row in rows("table.csv")] == order


def test_a_stack_has_a_row_for_each_plane_and_pictures_for_each_channel(dtgv):
    metadata = {"axes": "ZCYX", "Channel": {"Name": ["actin", "DNA"]}}
    tifffile.imwrite("in.ome.tif", counts((3, 2, 20, 24)), photometric="minisblack", metadata=metadata)
    shutil.copy("in.ome.tif", "truth.tif")
    dtgv("restore", "in.ome.tif", *QUICK, "--reference", "truth.tif")
    dtgv("report", ".", "--html", "page.html", "--csv", "table.csv")
    planes = json.loads(Path("in.dtgv.json").read_text(encoding="utf-8"))["planes"]
    table = rows("table.csv")
    assert [(row["plane"], row["channel_name"]) for row in table[2:4]] == [("Z=1 C=0", "actin"), ("Z=1 C=1", "DNA")]
    assert [float(row["rmse"]) for row in table] == [plane["metrics"]["rmse"] for plane in planes]
    assert [float(row["theta_deg"]) for row in table] == [plane["theta_deg"] for plane in planes]
    page = Page("page.html")
    assert [alt for alt, _ in page.pictures] == ["Input", "Result", "Input, detail", "Result, detail"] * 2
    assert np.corrcoef(page.pictures[4][1].ravel(), counts((3, 2, 20, 24))[1, 1].ravel())[0, 1] > 0.8
    links = [value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")]
    assert all(link.startswith(("data:", "#")) for link in links)


def test_input_and_result_have_the_same_contrast_without_the_background(dtgv):
    tifffile.imwrite("in.tif", stripes(30) + 500)
    dtgv("restore", "in.tif", *QUICK, "--lambda", 500, "--background", 500)
    dtgv("report", ".", "--html", "page.html")
    pictures = dict(Page("page.html").pictures)
    assert pictures["Input"].mean() == pytest.approx(pictures["Result"].mean(), abs=4)


def test_names_and_metadata_stay_text(dtgv):
    names = ["@SUM(1);=2", "</style><script>x"]
    metadata = {"axes": "CYX", "Labels": names}
    tifffile.imwrite(f"{AWKWARD_NAME}.tif", counts((2, 16, 16)), imagej=True, metadata=metadata)
    dtgv("restore", f"{AWKWARD_NAME}.tif", *QUICK)
    assert AWKWARD_NAME in dtgv("report", ".").stdout
    dtgv("report", ".", "--html", "page.html", "--csv", "table.csv")
    page = Page("page.html")
    assert not {"b", "script"} & {tag for tag, _ in page.tags}
    assert all(text in page.text for text in (AWKWARD_NAME, *names))
    first = rows("table.csv")[0]
    assert (first["result"], first["channel_name"]) == (f"'{AWKWARD_NAME}.dtgv.tif", "'@SUM(1);'=2")
    with open("table.csv", encoding="utf-8-sig", newline="") as file:
        assert not [cell for row in csv.reader(file, delimiter=";") for cell in row if cell.startswith("=")]


@pytest.mark.parametrize(
    ("harm", "words"), [(os.remove, "is missing"), (lambda path: os.truncate(path, 900), "has changed")]
)
def test_a_lost_standard_error_is_told(dtgv, harm, words):
    tifffile.imwrite("in.tif", stripes(30))
    dtgv("restore", "in.tif", *QUICK, "--uncertainty", "--max-iter", 2, "-o", "out.ome.tif")
    dtgv("report", ".")
    harm("out.error.ome.tif")
    assert f"its standard error out.error.ome.tif {words}" in dtgv("report", ".", status=1).stderr


@pytest.mark.parametrize(
    ("change", "note", "pictures"),
    [
        (lambda: os.remove("in.tif"), "The input is not shown", 2),
        (lambda: tifffile.imwrite("in.tif", stripes(70)), "has changed since", 2),
        (lambda: os.remove("out/in.dtgv.tif"), "There is no picture", 0),
        (lambda: tifffile.imwrite("out/in.dtgv.tif", counts((5, 5))), "not the image that its report describes", 0),
    ],
)
def test_a_file_that_is_gone_or_changed_is_told_and_not_shown(dtgv, restored, change, note, pictures):
    change()
    dtgv("report", "out", "--html", "page.html", status=0 if pictures else 1)
    page = Page("page.html")
    assert note in page.text
    assert len(page.pictures) == pictures


def test_a_damaged_report_is_listed_and_stops_nothing(dtgv, restored):
    Path("out/cut.dtgv.json").write_bytes(Path("out/in.dtgv.json").read_bytes()[:200])
    assert "cut.dtgv.json: is truncated" in dtgv("report", "out", "--html", "page.html", status=1).stderr
    page = Page("page.html")
    assert "cut.dtgv.json" in page.text
    assert len(page.pictures) == 4


def test_refusals(dtgv, restored):
    os.mkdir("empty")
    assert "no finished run" in dtgv("report", "empty", "--csv", "t.csv", status=1).stderr
    assert "gone: cannot be read" in dtgv("report", "gone", status=1).stderr
    dtgv("report", "out", "--csv", "t.csv")
    assert "--overwrite" in dtgv("report", "out", "--csv", "t.csv", status=2).stderr
    dtgv("report", "out", "out/in.dtgv.json", "--csv", "t.csv", "--overwrite")
    assert len(rows("t.csv")) == 1
    os.link("in.tif", "link.html")
    assert "never overwritten" in dtgv("report", "out", "--html", "link.html", "--overwrite", status=2).stderr


def test_a_failed_input_is_shown_until_it_is_restored_or_taken_away(dtgv):
    os.mkdir("in")
    for name in "ab":
        Path(f"in/{name}.tif").write_text("not an image")
    dtgv("restore", "in", *QUICK, "-o", "out", status=1)
    assert "2 inputs failed" in dtgv("report", "out", status=1).stdout
    tifffile.imwrite("in/a.tif", stripes(30))
    dtgv("restore", "in", *QUICK, "-o", "out", status=1)
    told = dtgv("report", "out", "--csv", "t.csv", "--html", "page.html", status=1)
    assert told.stdout.endswith("; 1 input failed\n")
    for text in (told.stderr, Page("page.html").text, rows("t.csv")[-1]["error"]):
        assert "b.tif: is not a" in text
    os.remove("in/b.tif")
    dtgv("report", "out")


def test_a_missing_result_is_not_ok(dtgv, restored):
    os.remove("out/in.dtgv.tif")
    told = dtgv("report", "out", status=1).stdout
    assert "in.dtgv.tif: the result is missing" in told
    assert "1 missing or changed" in told


def test_one_doubt_ranks_above_several_notes(dtgv):
    pixels = np.random.default_rng(0).poisson(50, (24, 28)).astype(np.float32)
    pixels[3, 3] = np.nan
    tifffile.imwrite("noted.tif", pixels)
    tifffile.imwrite("saturated.tif", np.random.default_rng(0).poisson(50, (24, 28)).clip(0, 55).astype(np.uint8))
    typed = "--psf", "gauss:0.5", "--lambda", 1, "--direction", "none", "-o", "out/"
    assert "[doubt]" not in dtgv("restore", "noted.tif", *typed, "--alpha0", 0.8).stderr
    assert "[doubt]" in dtgv("restore", "saturated.tif", *typed, "--saturation", 55).stderr
    said = dtgv("report", "out").stdout
    dtgv("report", "out", "--html", "page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    assert said.index("1 doubt") < said.index("2 notes")
    assert page.index('<li class="doubt">doubt: ') < page.index('<li class="note">note: ')
