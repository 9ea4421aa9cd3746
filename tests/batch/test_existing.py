"""What a run does about the files that it finds under its outputs' names."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from restore_helpers import QUICK, report, save, save_stack, stamps, stripes, tree

from dtgv_cli.io import digests
from dtgv_cli.io.images.writer import write_array

BEAD = np.outer([1, 4, 1], [1, 4, 1]).astype(np.float32)
WITH_BEAD = (*QUICK[2:], "--raw-psf", "--psf")


def test_finished_work_is_skipped_even_after_a_move(dtgv):
    dtgv("restore", save("night/in.tif"), *WITH_BEAD, save("night/bead.tif", BEAD))
    os.rename("night", "moved")
    before = stamps()
    assert "skipped" in dtgv("restore", "moved", *WITH_BEAD, "moved/bead.tif", "--threads", "1").stderr
    assert "skipped" in dtgv("restore", "moved", "--config", "moved/in.dtgv.json", "--psf", "moved/bead.tif").stderr
    assert stamps() == before


@pytest.mark.parametrize(("change", "words"), [("input", "other data"), ("psf", "(psf)"), ("tol", "(tol)")])
@pytest.mark.parametrize("flag", ["--overwrite", "--update"])
def test_a_result_of_something_else_is_kept_until_it_is_to_be_replaced(dtgv, change, words, flag):
    command = ["restore", save("in.tif"), *WITH_BEAD, save("bead.tif", BEAD)]
    dtgv(*command)
    old = Path("in.dtgv.tif").read_bytes()
    if change == "input":
        times = os.stat("in.tif")
        save("in.tif", stripes(seed=1))
        os.utime("in.tif", ns=(times.st_atime_ns, times.st_mtime_ns))
    elif change == "psf":
        save("bead.tif", BEAD**2)
    else:
        command += ["--tol", "1e-5"]
    assert words in dtgv(*command, status=1).stderr
    assert Path("in.dtgv.tif").read_bytes() == old
    dtgv(*command, flag)
    assert Path("in.dtgv.tif").read_bytes() != old
    assert "skipped" in dtgv(*command).stderr


@pytest.mark.parametrize("name", ["in.dtgv.json", "in.dtgv.tif"])
@pytest.mark.parametrize("harm", [os.unlink, lambda name: os.truncate(name, 600)], ids=["missing", "cut"])
def test_half_done_work_is_redone(dtgv, name, harm):
    dtgv("restore", save("in.tif"), *QUICK)
    whole = Path("in.dtgv.tif").read_bytes()
    harm(name)
    dtgv("restore", "in.tif", *QUICK)
    assert Path("in.dtgv.tif").read_bytes() == whole
    assert report("in.dtgv.json")["output"]["bytes"] == len(whole)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("out.tif", save),
        ("out.tif", lambda path: write_array(path, stripes())),
        ("out.tif", lambda path: path.symlink_to("nowhere")),
        ("out.json", lambda path: path.write_text('{"exposure": 3}')),
        ("out.png", lambda path: path.write_text("a picture")),
    ],
)
def test_a_foreign_file_in_the_way_is_an_error(dtgv, name, write):
    save("in.tif")
    write(Path(name))
    before = stamps()
    run = dtgv("restore", "in.tif", *QUICK, "-o", "out.tif", "--preview", "--update", status=1)
    assert f"{name} exists" in run.stderr
    assert "--overwrite" in run.stderr
    assert stamps() == before


@pytest.mark.parametrize("link", [None, os.symlink, os.link], ids=["itself", "symbolic", "hard"])
@pytest.mark.parametrize("victim", ["in.tif", "bead.tif", "truth.tif", "settings.json"])
def test_nothing_that_is_read_is_ever_replaced(dtgv, victim, link):
    Path("settings.json").write_text('{"tol": 0.01}')
    command = ["restore", save("in.tif"), *WITH_BEAD, save("bead.tif", BEAD), "--reference", save("truth.tif")]
    if link:
        link(victim, "in.dtgv" + Path(victim).suffix)
    else:
        command += ["-o", Path(victim).with_suffix(".tif")]
    before = stamps()
    for flags in ((), ("--overwrite",)):
        run = dtgv(*command, "--config", "settings.json", *flags, status=1 if link else 2)
        assert f"{victim}, which dtgv never does" in run.stderr
    assert stamps() == before


def test_a_preview_never_replaces_a_png_input_through_a_linked_folder(dtgv):
    shutil.copy(save("plain.tif"), "cell.png")
    os.symlink(".", "here")
    before = stamps()
    dtgv("restore", "cell.png", *QUICK, "-o", "here/cell.tif", "--preview", "--overwrite", status=2)
    assert stamps() == before


def test_a_disk_that_fills_up_leaves_the_old_result_and_no_litter(dtgv, start_dtgv):
    resource = pytest.importorskip("resource")
    dtgv("restore", save("in.tif", stripes((96, 96))), *QUICK)
    before, names = stamps(), tree()

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    process = start_dtgv("restore", "in.tif", *QUICK, "--overwrite", "-q", preexec_fn=limit_file_size)
    (line,) = process.communicate()[1].splitlines()
    assert process.returncode == 1
    assert "in.dtgv.tif: cannot be written" in line
    assert "free some space" in line
    assert (stamps(), tree()) == (before, names)


def test_an_update_can_be_resumed(dtgv):
    for name in "ab":
        dtgv("restore", save(f"{name}.tif"), *QUICK)
    dtgv("restore", "a.tif", *QUICK, "--lambda", "20", "--update")
    updated = stamps(pattern="a.*")
    assert "1 done, 1 skipped" in dtgv("restore", ".", *QUICK, "--lambda", "20", "--update").stderr
    assert stamps(pattern="a.*") == updated
    assert report("b.dtgv.json")["settings"]["lambda"] == 20


def test_a_large_input_is_read_again_only_once_it_has_been_touched(dtgv, monkeypatch):
    monkeypatch.setattr(digests, "_MAX_REREAD_BYTES", 0)
    dtgv("restore", save("in.tif"), *QUICK)
    digests._sha256_once.cache_clear()
    assert "skipped" in dtgv("restore", "in.tif", *QUICK).stderr
    assert digests._sha256_once.cache_info().misses == 0
    os.utime("in.tif")
    assert "skipped" in dtgv("restore", "in.tif", *QUICK).stderr
    times = os.stat("in.tif")
    save("in.tif", stripes(seed=1))
    os.utime("in.tif", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert "other data" in dtgv("restore", "in.tif", *QUICK, status=1).stderr


def test_a_z_stack_that_0_1_0_did_plane_by_plane_is_finished_with_a_note_until_update(dtgv):
    bead = save("bead.tif", BEAD * np.array([1, 4, 1], np.float32)[:, None, None], metadata={"axes": "ZYX"})
    command = "restore", save_stack("in.tif", (4, 24, 28), "ZYX"), "--psf", bead, "--raw-psf", "--direction", "none"
    dtgv(*command, "--dims", "2", "--max-iter", "5")
    old = report("in.dtgv.json")
    del old["dims"], old["input"]["stamp"]
    for key in ("dims", "gain", "no_data", "saturation"):
        del old["settings"][key]
    Path("in.dtgv.json").write_text(json.dumps(old | {"version": "0.1.0"}))
    before = stamps()
    assert "in 3-D, not plane by plane; add --update" in dtgv(*command, "--max-iter", "5").stderr
    assert "add --update" not in dtgv(*command, "--max-iter", "5", "--dims", "2", "--update").stderr
    assert "(dims)" in dtgv(*command, "--max-iter", "5", "--dims", "3", status=1).stderr
    assert stamps() == before
    dtgv(*command, "--max-iter", "5", "--update")
    assert report("in.dtgv.json")["dims"] == 3


def test_a_result_in_which_0_1_0_took_channels_for_columns_gets_a_note_and_is_updated(dtgv):
    command = "restore", save("in.tif", np.moveaxis(stripes((2, 24, 28)), 0, -1)), *QUICK, "--dims", "2"
    dtgv(*command)
    old = report("in.dtgv.json")
    del old["dims"], old["settings"]["dims"], old["channels"][1]
    old["input"] |= {"axes": "QYX", "shape": [24, 28, 2]}
    Path("in.dtgv.json").write_text(json.dumps(old | {"version": "0.1.0"}))
    assert "not QYX; add --update" in dtgv(*command).stderr
    assert "wrote" in dtgv(*command, "--update").stderr
