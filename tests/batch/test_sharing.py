"""Several runs on one folder."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from restore_helpers import QUICK, kept_units, report, save, save_folder, save_stack, stamps, tree, wait_for

from dtgv_cli.batch import plan, schedule
from dtgv_cli.io import atomic

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
SLOW = (*QUICK, "--tol", "0", "--max-iter", "300")


@pytest.mark.parametrize(("other_lambda", "status", "words"), [(5, 0, "is finished"), (99, 1, "(lambda)")])
def test_a_result_that_appears_after_the_plan_is_not_replaced(dtgv, monkeypatch, other_lambda, status, words):
    dtgv("restore", save("in.tif"), *QUICK, "--lambda", other_lambda, "-o", "other")
    before, begin = set(stamps("other").values()), plan.Plan.begin

    def finish_other_run(self):
        begin(self)
        os.rename("other", "out")

    monkeypatch.setattr(plan.Plan, "begin", finish_other_run)
    assert words in dtgv("restore", "in.tif", *QUICK, "-o", "out", status=status).stderr
    assert set(stamps("out").values()) == before


@pytest.mark.slow
def test_two_runs_share_the_files_and_both_end_only_when_all_are_done(start_dtgv):
    save_folder("night", 8, shape=(4, 24, 28))
    runs = [start_dtgv("restore", "night", *SLOW, "-o", "out", "--jobs", "1") for _ in range(2)]
    wait_for(lambda: any(run.poll() is not None for run in runs))
    assert len(list(Path("out").glob("*.json"))) == 8
    logs = [run.communicate()[1] for run in runs]
    assert [run.returncode for run in runs] == [0, 0], logs
    assert "".join(logs).count("wrote ") == 8
    assert len(tree("out")) == 16


def test_a_stopped_run_is_taken_over_and_publishes_nothing_when_it_wakes(dtgv, start_dtgv, monkeypatch):
    stopped = start_dtgv("restore", save_stack("in.tif", (20, 24, 28)), *SLOW, "--lambda", "1000")
    wait_for(lambda: kept_units("in.dtgv.tif"))
    stopped.send_signal(signal.SIGSTOP)
    monkeypatch.setattr(atomic, "_SILENT_SECONDS", 0.3)
    monkeypatch.setattr(schedule, "_ASK_AGAIN_SECONDS", 0)
    assert f"waiting for process {stopped.pid} on " in dtgv("restore", "in.tif", *QUICK).stderr
    ours = stamps()
    stopped.send_signal(signal.SIGCONT)
    log = stopped.communicate()[1]
    assert stopped.returncode == 1
    assert "another run took it over" in log
    assert stamps() == ours
    assert tree() == ["in.dtgv.json", "in.dtgv.tif", "in.tif"]
    assert report("in.dtgv.json")["settings"]["lambda"] == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        ".tif in.tif",
        ".ome.zarr in.tif",
        ".tif slices --sequence z",
        ".tif in.tif --uncertainty",
        ".ome.zarr in.tif --uncertainty",
        ".tif in.tif --crop x=4:20,t=1:5",
        ".tif in.tif --skew 30 --pixel-size 100nm --z-step 200nm",
    ],
)
def test_twenty_kills_with_two_runs_at_once_leave_only_whole_results_with_their_own_reports(tmp_path, arguments):
    if "zarr" in arguments:
        pytest.importorskip("zarr")
    save_stack(tmp_path / "in.tif", (6, 24, 28), "ZYX" if "--skew" in arguments else "TYX")
    save_folder(tmp_path / "slices", 6)
    script = Path(__file__).with_name("kill_at_random.py")
    done = subprocess.run([sys.executable, script, *arguments.split()], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert tree(tmp_path / "out")[-2:] == tree(tmp_path / "5")[-2:]
    assert not list((tmp_path / "out").glob(".*"))
