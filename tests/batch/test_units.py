"""Planes and blocks that outlive their run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, kept_units, report, save, save_stack, stripes, tree, wait_for

from dtgv_cli.batch import units
from dtgv_cli.batch.tasks import Done
from dtgv_cli.cli import progress
from dtgv_cli.cli.interrupts import Interrupted
from dtgv_cli.common.quantities import parse_size
from dtgv_cli.errors import InputError
from dtgv_cli.io.atomic import Claimant
from dtgv_cli.restoration.core import Restoration

IN_3D = ("--psf", "gauss:1,1,1", "--dims", "3", "--lambda", "5", "--anisotropy", "0.5", "--max-iter", "4")


@pytest.fixture
def solves(monkeypatch):
    """Counts the blocks that are solved. `at[n]` is called before the n-th."""

    class Solves:
        def __init__(self):
            self.count, self.at = 0, {}

        def stop_after(self, more):
            def stop():
                raise Interrupted(15)

            self.at[self.count + more] = stop

    counter, restore_block = Solves(), Restoration.restore_block

    def counted(*arguments):
        counter.at.pop(counter.count, lambda: None)()
        counter.count += 1
        return restore_block(*arguments)

    monkeypatch.setattr(Restoration, "restore_block", counted)
    return counter


def test_an_interrupted_stack_goes_on_from_its_finished_planes_and_choices(dtgv, solves, monkeypatch):
    command = "restore", save_stack("in.tif", (3, 2, 32, 32), "TCYX"), "--psf", "gauss:1", "--direction", "local"
    dtgv(*command, "-o", "serial")
    solves.stop_after(4)
    dtgv(*command, "-o", "out", status=143)
    assert [name for name in tree("out") if not name.startswith(".")] == []
    assert "1 unfinished" in dtgv("report", "out", status=1).stdout
    monkeypatch.delattr(Restoration, "choose")
    assert "with 4 of 6 parts done" in dtgv(*command, "-o", "out").stderr
    assert solves.count == 12
    assert tree("out") == tree("serial")
    assert Path("out/in.dtgv.tif").read_bytes() == Path("serial/in.dtgv.tif").read_bytes()
    assert report("out/in.dtgv.json")["channels"] == report("serial/in.dtgv.json")["channels"]


@pytest.mark.parametrize(("change", "again"), [("input", 4), ("setting", 4), ("units damaged", 3), ("touch", 1)])
def test_a_kept_plane_is_used_only_if_it_is_whole_and_of_this_input_and_these_settings(dtgv, solves, change, again):
    command = ["restore", save_stack("in.tif", (4, 24, 28)), *QUICK]
    solves.stop_after(3)
    dtgv(*command, status=143)
    match change:
        case "input":
            save_stack("in.tif", (4, 24, 28), seed=1)
        case "setting":
            command += ["--tol", "0.1"]
        case "units damaged":
            cut, zeroed, _ = kept_units("in.dtgv.tif")
            os.truncate(cut, 2000)
            zeroed.write_bytes(zeroed.read_bytes()[:-100] + bytes(100))
        case "touch":
            os.utime("in.tif")
    dtgv(*command)
    assert solves.count == 3 + again
    dtgv(*command, "-o", "fresh.tif")
    assert Path("in.dtgv.tif").read_bytes() == Path("fresh.tif").read_bytes()


def test_an_input_that_changes_in_mid_run_gives_no_result(dtgv, solves):
    solves.at[2] = lambda: save_stack("in.tif", (4, 24, 28), seed=1)
    assert "changed while" in dtgv("restore", save_stack("in.tif", (4, 24, 28)), *QUICK, status=1).stderr
    assert tree() == ["in.tif"]


def test_a_volume_in_blocks_is_resumed_block_by_block_and_previewed(dtgv, solves):
    command = "restore", save_stack("in.tif", (6, 100, 120), "ZYX"), *IN_3D, "--direction", "global"
    told = dtgv(*command, "--dry-run").stdout
    assert "1 volume in 3-D" in told
    whole = parse_size(told.partition("(")[2].partition(" of memory")[0])
    less, least = (("--max-memory", whole - bytes_less) for bytes_less in (7_000_000, 10_000_000))
    assert "of memory in blocks" in dtgv(*command, *less, "--dry-run").stdout
    dtgv(*command, *less, "-o", "serial.tif")
    blocks = report("serial.json")["planes"][0]["tiles"]
    assert solves.count == blocks > 1

    solves.stop_after(blocks - 1)
    dtgv(*command, *less, status=143)
    # More memory would allow other blocks, but the finished ones are worth more.
    dtgv(*command, "--preview")
    assert solves.count == 2 * blocks
    np.testing.assert_array_equal(tifffile.imread("in.dtgv.tif"), tifffile.imread("serial.tif"))
    assert Path("in.dtgv.png").exists()

    solves.stop_after(blocks - 1)
    dtgv(*command, *less, "-o", "other.tif", status=143)
    dtgv(*command, *least, "-o", "other.tif")
    smaller = report("other.json")["planes"][0]["tiles"]
    assert (smaller > blocks, solves.count) == (True, 3 * blocks - 1 + smaller)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_finished_planes_survive_sigkill(dtgv, start_dtgv, solves):
    command = "restore", save_stack("in.tif", (20, 24, 28)), *QUICK, "--tol", "0", "--max-iter", "300"
    process = start_dtgv(*command)
    wait_for(lambda: len(kept_units("in.dtgv.tif")) >= 5)
    process.kill()
    process.wait()
    kept = len(kept_units("in.dtgv.tif"))
    dtgv(*command)
    assert solves.count == 20 - kept
    assert tree() == ["in.dtgv.json", "in.dtgv.tif", "in.tif"]


def test_one_small_image_is_not_staged_and_starts_no_process(tmp_path):
    script = (
        "import sys; from dtgv_cli.cli.main import main; from dtgv_cli.io.atomic import Claim; del Claim.keeping\n"
        "try: main(sys.argv[1:])\n"
        "finally: print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, "restore", save(tmp_path / "in.tif"), *QUICK, "--jobs", "2"]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "dtgv_cli.batch.job" in modules
    assert not {"dtgv_cli.batch.executors", "distributed", "zarr", "matplotlib"} & set(modules)


def test_what_is_kept_comes_back_as_it_was_and_by_the_slice(tmp_path):
    volume = stripes((5, 6, 7)).astype(np.float32)[::-1, :, ::2]
    value = {"plain": (1, 0.1, float("inf"), None, "a", [True]), "scalar": np.float32(0.1), "pixels": volume}
    with Claimant() as claimant:
        claim = claimant.take(tmp_path / "a.tif")
        units.keep(claim, "unit", value | {"record": Done("x", ("y",)), "empty": np.zeros((2, 0), int)})
        back = units.fetch(claim, "unit", ["pixels"])
        assert (back["plain"], back["record"], back["empty"].shape) == (value["plain"], Done("x", ("y",)), (2, 0))
        assert repr(back["scalar"]) == repr(value["scalar"])
        for region in (np.s_[1:4, 2:5, 1:3], np.s_[3:], np.s_[:, :0], np.s_[2, ::2]):
            np.testing.assert_array_equal(back["pixels"][region], volume[region])


def test_a_kept_file_cannot_name_a_function_to_call(tmp_path):
    with Claimant() as claimant:
        claim = claimant.take(tmp_path / "a.tif")
        call = ["dataclass", "os", "mkdir", {"path": str(tmp_path / "made")}]
        claim.kept("unit").write_text(json.dumps({"value": call, "bytes": 0}) + "\n")
        with pytest.raises(InputError, match="damaged"):
            units.fetch(claim, "unit")
    assert not list(tmp_path.iterdir())


def test_the_time_left_counts_neither_compiling_nor_an_earlier_runs_work(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    bar = progress.Progress(1000)
    bar.advance(400, worked=False)
    bar.advance(1)
    now[0] = 28
    assert bar.seconds_left(5) is None
    for _ in range(20):
        now[0] += 1
        bar.advance(10)
    assert bar.seconds_left(5) == pytest.approx(39.9)
