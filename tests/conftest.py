"""Ways to run the real command. Each test that uses one works in its own empty folder."""

import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass

# The tests already fill the cores. As in the command, libraries start no threads of their own, if they load after this.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import psutil
import pytest
from click.testing import CliRunner

from dtgv_cli.batch import schedule
from dtgv_cli.batch.resources import Budget
from dtgv_cli.cli.main import main


@dataclass(frozen=True)
class Run:
    exit_code: int
    stdout: str
    stderr: str


@pytest.fixture
def dtgv(tmp_path, monkeypatch):
    """`dtgv("restore", path, ...)` runs the command in this process. It must end with `status`, unless that is None."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
        assert status is None or result.exit_code == status, result.output
        return Run(result.exit_code, result.stdout, result.stderr)

    return run


@pytest.fixture
def start_dtgv(tmp_path, monkeypatch):
    """`start_dtgv("restore", path, ...)` gives the Popen of a process of its own. Keywords go to Popen."""
    monkeypatch.chdir(tmp_path)
    started = []

    def start(*arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, "-m", "dtgv_cli", *map(str, arguments)], **pipes | options))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
            process.kill()
        process.__exit__(None, None, None)


@pytest.fixture
def no_workers(monkeypatch):
    """Several inputs are restored in this process too, which saves the seconds that a worker takes to start."""
    monkeypatch.setattr(schedule, "local_budget", lambda *_: Budget(1, 1, 10**9, in_workers=False, cpus=1))
