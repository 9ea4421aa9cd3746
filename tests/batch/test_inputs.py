"""Which files a run takes, and where their results go."""

import os
from pathlib import Path

import pytest
from PIL import Image
from restore_helpers import QUICK, save, save_folder, stripes, tree


def planned(dtgv, *arguments):
    lines = dtgv("restore", *arguments, *QUICK[2:], "--dry-run").stdout.splitlines()
    return dict(line.split(" (")[0].split(" -> ") for line in lines if " -> " in line)


def test_a_folder_gives_its_images_and_not_what_is_hidden_ours_or_the_psf(dtgv):
    for name in ("a.tif", "B.TIF", "._a.tif", ".cache/c.tif", "sub/d.tif", "bead.tif", "old.dtgv.tif"):
        save(f"night/{name}")
    Path("night/notes.txt").write_text("notes")
    dtgv("restore", "night/a.tif", *QUICK, "-o", "night/named.tif", "--preview")
    before = tree()
    psf = ("--psf", "night/bead.tif", "--raw-psf")
    assert list(planned(dtgv, "night", *psf)) == ["night/B.TIF", "night/a.tif"]
    assert planned(dtgv, "night", *psf, "--recursive", "-o", "out") == {
        "night/B.TIF": "out/B.dtgv.tif",
        "night/a.tif": "out/a.dtgv.tif",
        "night/sub/d.tif": "out/sub/d.dtgv.tif",
    }
    assert list(planned(dtgv, "night/a.tif", "night/bead.tif", "night/old.dtgv.tif", *psf)) == ["night/a.tif"]
    assert tree() == before


def test_two_folders_keep_their_names_under_one_output(dtgv):
    save("data/monday/a.tif")
    save("data/tuesday/a.tif")
    found = planned(dtgv, "data/monday", "data/tuesday/", "data/monday/../monday/a.tif", "--psf", "none", "-o", "out")
    assert list(found.values()) == ["out/monday/a.dtgv.tif", "out/tuesday/a.dtgv.tif"]


def test_links_to_folders_are_followed_once(dtgv):
    save("night/a.tif")
    save("archive/b.tif")
    os.symlink("../archive", "night/linked")
    os.symlink(".", "night/loop")
    assert list(planned(dtgv, "night", "--psf", "none", "--recursive")) == ["night/a.tif", "night/linked/b.tif"]


def test_a_folder_without_images_is_an_error(dtgv):
    save("night/sub/a.tif")
    assert "--recursive" in dtgv("restore", "night", *QUICK, status=1).stderr


@pytest.mark.parametrize("twin", ["b.png", "b.ome.tif"])
def test_inputs_that_would_share_a_name_stop_the_run_before_any_work(dtgv, twin):
    save("a.tif")
    save("b.tif")
    Image.fromarray(stripes()).save(twin)
    assert f"{twin} and b.tif would both give b.dtgv." in dtgv("restore", ".", *QUICK, status=2).stderr
    assert len(tree()) == 3


def test_shards_stay_disjoint_and_complete_as_results_appear(dtgv):
    inputs = save_folder("night", 4)
    taken = []
    for shard in ("3/5", "0/5", "4/5", "2/5", "1/5"):
        # What a shell's wildcard gives grows with every shard.
        run = dtgv("restore", *sorted(Path("night").glob("*.tif")), *QUICK, "--shard", shard)
        taken += [line.split(":")[0] for line in run.stderr.splitlines() if "lambda" in line]
    assert sorted(taken) == list(map(str, inputs))


def test_a_dry_run_states_the_memory_and_foresees_failures(dtgv):
    save("large.tif", stripes((1500, 1500)))
    assert "in tiles" not in dtgv("restore", ".", *QUICK, "--dry-run", "--max-memory", "2GB").stdout
    assert "450 MB of memory in tiles" in dtgv("restore", ".", *QUICK, "--dry-run", "--max-memory", "450MB").stdout
    Path("empty.tif").touch()
    assert "1 to do, 0 to skip, 1 would fail" in dtgv("restore", ".", *QUICK, "--dry-run", status=1).stderr
