"""A real Dask scheduler with its workers, all on 127.0.0.1."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from restore_helpers import (
    ENDLESS,
    QUICK,
    assert_same_results,
    save,
    save_folder,
    save_stack,
    tree,
    wait_for,
    writers,
)

import dtgv_cli
from dtgv_cli.batch import executors

distributed = pytest.importorskip("distributed")
SLOW = (*QUICK, "--tol", "0", "--max-iter", "1500")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Dask:
    """Its processes run in another folder than the command."""

    def __init__(self, folder, cleanup):
        self.file, self._folder, self._cleanup = folder / "scheduler.json", folder, cleanup
        # One death in place of four is enough for Dask to give a task up.
        self.scheduler = self._start("scheduler", "--port", "0", DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0")
        wait_for(self.file.exists)

    def add_workers(self, count, before=(), **environment):
        options = "--nthreads", "1", "--no-nanny", "--local-directory", self._folder
        return [self._start("worker", *options, before=before, **environment) for _ in range(count)]

    def wait_for_workers(self, count):
        with distributed.Client(scheduler_file=str(self.file), timeout=60) as client:
            client.wait_for_workers(count, timeout=120)

    def _start(self, *arguments, before=(), **environment):
        command = [*before, sys.executable, "-m", "dask", *arguments, *LOOPBACK, "--scheduler-file", self.file]
        process = subprocess.Popen(command, cwd=self._folder, stderr=subprocess.DEVNULL, env=os.environ | environment)
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.kill)
        return psutil.Process(process.pid)


@pytest.fixture
def dask(tmp_path_factory):
    with ExitStack() as cleanup:
        yield Dask(tmp_path_factory.mktemp("dask"), cleanup)


def read_until(process, words):
    deadline = threading.Timer(90, process.kill)
    deadline.start()
    try:
        while words not in (line := process.stderr.readline()):
            assert line, f"it never said {words!r}"
    finally:
        deadline.cancel()


@pytest.mark.slow
def test_one_stack_spreads_over_a_cluster_and_matches_serial_even_when_a_worker_is_killed(dtgv, start_dtgv, dask):
    workers, settings = dask.add_workers(2), (*QUICK, "--tol", "0", "--max-iter", "100")
    dtgv("restore", save_stack("in.tif", (6, 2, 192, 192), "TCYX"), *settings, "-o", "serial", "--threads", "1")
    dask.wait_for_workers(2)
    address = json.loads(dask.file.read_text())["address"]
    process = start_dtgv("restore", "in.tif", *settings, "-o", "out", "--scheduler", address)
    wait_for(lambda: len(writers(workers)) == 2)
    workers[0].kill()
    log = process.communicate()[1]
    assert process.returncode == 0, log
    assert_same_results("out", "serial")
    assert Path("out/in.dtgv.tif").read_bytes() == Path("serial/in.dtgv.tif").read_bytes()


@pytest.mark.slow
def test_a_stage_scan_on_a_cluster_matches_serial(dtgv, dask):
    dask.add_workers(1)
    settings = (*QUICK, "--skew", "30", "--rotate", "--pixel-size", "100nm", "--z-step", "200nm", "--max-iter", "10")
    dtgv("restore", save_stack("in.tif", (2, 8, 24, 28), "TZYX"), *settings, "-o", "serial", "--threads", "1")
    dtgv("restore", "in.tif", *settings, "-o", "out", "--scheduler", dask.file)
    assert_same_results("out", "serial")


@pytest.mark.slow
def test_an_interrupt_stops_the_clusters_work_and_a_lost_scheduler_ends_the_run(start_dtgv, dask):
    (worker,) = dask.add_workers(1)
    save_folder("night", 3)
    before = tree()
    process = start_dtgv("restore", "night", *ENDLESS, "--scheduler", dask.file)
    wait_for(lambda: writers([worker]))
    process.terminate()
    assert process.wait(60) == 143
    assert tree() == before

    # The worker has one thread, so it takes this run's task only if it has left the last one's.
    process = start_dtgv("restore", "night", *ENDLESS, "--scheduler", dask.file)
    wait_for(lambda: writers([worker]))
    dask.scheduler.kill()
    log = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert "3 left for the same command to resume" in log
    assert "the scheduler was lost" in log
    assert "Traceback" not in log


@pytest.mark.slow
def test_a_file_that_kills_its_worker_fails_alone_and_the_loss_of_all_workers_is_told(start_dtgv, dask):
    save_folder("night", 3)
    save_stack("night/1.tif", (1, 900, 900))
    process = start_dtgv("restore", "night", *SLOW, "--scheduler", dask.file)
    read_until(process, "has no workers yet")
    for attempt in range(4):
        (worker,) = dask.add_workers(1)
        wait_for(lambda worker=worker: process.poll() is not None or writers([worker], "night/1.dtgv.tif"))
        if process.poll() is not None:
            break
        worker.kill()
        if attempt == 0:
            read_until(process, "has lost all its workers")
    assert process.wait(60) == 1
    assert "2 done, 0 skipped, 1 failed:\n  night/1.tif: every worker that took it died" in process.stderr.read()


@pytest.mark.slow
def test_a_psf_that_is_replaced_while_tasks_wait_is_not_used(start_dtgv, dask):
    bead = save("bead.tif", [[1.0, 4, 1], [4, 16, 4], [1, 4, 1]])
    process = start_dtgv("restore", save("in.tif"), *QUICK[2:], "--raw-psf", "--psf", bead, "--scheduler", dask.file)
    read_until(process, "has no workers yet")
    save(bead, [[1.0, 2, 1], [2, 4, 2], [1, 2, 1]])
    dask.add_workers(1)
    assert process.wait(120) == 1
    assert "bead.tif has changed since this run began" in process.stderr.read()
    assert tree() == ["bead.tif", "in.tif"]


@pytest.mark.slow
def test_a_worker_of_another_version_is_told(dtgv, dask, tmp_path_factory):
    other = tmp_path_factory.mktemp("other")
    shutil.copytree(Path(dtgv_cli.__file__).parent, other / "dtgv_cli", ignore=shutil.ignore_patterns("batch"))
    (other / "dtgv_cli/version.py").write_text('__version__ = "9.9.9"\n')
    dask.add_workers(1, PYTHONPATH=str(other))
    assert "has dtgv 9.9.9" in dtgv("restore", save("in.tif"), *QUICK, "--scheduler", dask.file, status=1).stderr
    assert tree() == ["in.tif"]


@pytest.mark.slow
def test_an_output_folder_that_is_local_to_the_worker_is_told(dtgv, dask, tmp_path):
    os.mkdir("scratch")
    own_disk = "unshare", "-m", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', tmp_path / "scratch"
    if not shutil.which("unshare") or subprocess.run([*own_disk, "true"], capture_output=True).returncode:
        pytest.skip("needs a mount namespace")
    dask.add_workers(1, before=own_disk)
    run = dtgv("restore", save("in.tif"), *QUICK, "-o", "scratch/out", "--scheduler", dask.file, status=1)
    assert "scratch/out: is not the same folder for the worker" in run.stderr


@pytest.mark.parametrize("kind", ["refusing", "silent", "no file"])
def test_an_unreachable_scheduler_is_one_line(dtgv, monkeypatch, kind):
    monkeypatch.setattr(executors, "_PATIENCE_SECONDS", 0.5)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if kind == "silent":
            port.listen()
        scheduler = "missing.json" if kind == "no file" else f"tcp://127.0.0.1:{port.getsockname()[1]}"
        (line,) = dtgv("restore", save("in.tif"), *QUICK, "--scheduler", scheduler, status=2).stderr.splitlines()
    assert scheduler in line
    assert tree() == ["in.tif"]
