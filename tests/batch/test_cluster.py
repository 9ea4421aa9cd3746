"""A real Dask scheduler with two workers, all on 127.0.0.1."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from restore_helpers import ENDLESS, QUICK, assert_same_results, save, save_folder, tree, wait_for, writers

from dtgv_cli.batch import cluster

distributed = pytest.importorskip("distributed")
SLOW = (*QUICK, "--tol", "0", "--max-iter", "1500")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def dask(tmp_path_factory):
    """The scheduler's file, its process and the workers' processes, which run in another folder than the command."""
    folder = tmp_path_factory.mktemp("dask")
    file = folder / "scheduler.json"
    with ExitStack() as cleanup:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK, "--scheduler-file", str(file)]
            process = cleanup.enter_context(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
            cleanup.callback(process.kill)
            return psutil.Process(process.pid)

        scheduler = start("scheduler", "--port", "0")
        workers = [start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", folder) for _ in range(2)]
        wait_for(file.exists)
        with distributed.Client(scheduler_file=str(file), timeout=60) as client:
            client.wait_for_workers(2, timeout=120)
        yield file, scheduler, workers


def test_a_cluster_matches_serial_even_when_a_worker_is_killed(dtgv, start_dtgv, dask):
    file, _, workers = dask
    for path in save_folder("night", 6):
        dtgv("restore", path, *SLOW, "-o", "serial")
    process = start_dtgv("restore", "night", *SLOW, "-o", "whole", "--scheduler", file)
    assert "6 done, 0 skipped, 0 failed" in process.communicate()[1]
    assert_same_results("whole", "serial")

    address = json.loads(file.read_text())["address"]
    process = start_dtgv("restore", "night", *SLOW, "-o", "killed", "--scheduler", address)
    wait_for(lambda: list(Path("killed").glob("*.json")) and writers(workers))[0].kill()
    assert "6 done, 0 skipped, 0 failed" in process.communicate()[1]
    assert_same_results("killed", "serial")


def test_an_interrupt_stops_the_clusters_work_and_a_lost_scheduler_ends_the_run(start_dtgv, dask):
    file, scheduler, workers = dask
    save_folder("night", 3)
    before = tree()
    process = start_dtgv("restore", "night", *ENDLESS, "--scheduler", file)
    wait_for(lambda: writers(workers))
    process.terminate()
    assert process.wait(60) == 143
    wait_for(lambda: not writers(workers) and tree() == before)

    process = start_dtgv("restore", "night", *ENDLESS, "--scheduler", file)
    wait_for(lambda: writers(workers))
    scheduler.kill()
    log = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert log.count("the scheduler was lost") == 3
    assert "Traceback" not in log


@pytest.mark.parametrize("kind", ["refusing", "silent", "no file"])
def test_an_unreachable_scheduler_is_one_line(dtgv, monkeypatch, kind):
    monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 0.5)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if kind == "silent":
            port.listen()
        scheduler = "missing.json" if kind == "no file" else f"tcp://127.0.0.1:{port.getsockname()[1]}"
        (line,) = dtgv("restore", save("in.tif"), *QUICK, "--scheduler", scheduler, status=2).stderr.splitlines()
    assert scheduler in line
    assert tree() == ["in.tif"]
