"""How many jobs and threads a run takes, and how much memory."""

import re

import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, report, save, save_folder, stripes

from dtgv_cli.batch import granted
from dtgv_cli.quantities import parse_size


@pytest.fixture(autouse=True)
def sixty_four_cpus_outside_slurm(monkeypatch):
    monkeypatch.setattr(granted.loky, "cpu_count", lambda: 64)
    for name in ("CPUS_PER_TASK", "CPUS_ON_NODE", "JOB_CPUS_PER_NODE", "MEM_PER_NODE", "MEM_PER_CPU"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)


def budget(dtgv, *flags):
    text = dtgv("restore", "night", *QUICK, "--dry-run", *flags).stderr
    jobs, threads, memory = re.search(r"jobs: (\d+), threads in each: (\d+), memory for each: (.*)", text).groups()
    return int(jobs), int(threads), parse_size(memory)


@pytest.mark.parametrize(
    ("slurm", "flags", "expected"),
    [
        ({}, (), (8, 8)),
        ({"SLURM_JOB_CPUS_PER_NODE": "24(x2)"}, (), (8, 3)),
        ({"SLURM_JOB_CPUS_PER_NODE": "16,8(x3)"}, (), (8, 2)),
        ({"SLURM_JOB_CPUS_PER_NODE": "24(x2)", "SLURM_CPUS_PER_TASK": "4"}, (), (4, 1)),
        ({"SLURM_CPUS_PER_TASK": "nonsense"}, (), (8, 8)),
        ({"SLURM_CPUS_PER_TASK": "6"}, ("--jobs", "2"), (2, 3)),
        ({"SLURM_CPUS_PER_TASK": "6"}, ("--threads", "2"), (3, 2)),
    ],
)
def test_jobs_times_threads_stay_within_the_cpus_granted(dtgv, monkeypatch, slurm, flags, expected):
    save_folder("night", 8)
    for name, value in slurm.items():
        monkeypatch.setenv(name, value)
    assert budget(dtgv, "--max-memory", "100GB", *flags)[:2] == expected


@pytest.mark.parametrize("flags", [(), ("--jobs", "8")])
def test_max_memory_is_for_all_jobs_together(dtgv, flags):
    save_folder("night", 8)
    jobs, _, memory = budget(dtgv, "--max-memory", "1500MB", *flags)
    assert 1 < jobs < 8
    assert jobs * memory < 1500e6


def test_slurms_memory_is_the_default(dtgv, monkeypatch):
    save_folder("night", 8)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "250")
    jobs, _, memory = budget(dtgv)
    assert 700e6 < jobs * memory < 1000 * 2**20


def test_cgroup_limits_are_found_at_every_level_of_both_versions(tmp_path):
    (tmp_path / "cgroup").write_text("0::/job/step\n5:cpu,memory:/old\n3:pids:/other\n")
    limits = {"job/memory.max": "1000\n", "job/step/memory.max": "max\n", "memory/old/memory.limit_in_bytes": "2000\n"}
    for name, text in limits.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert list(granted.cgroup_memory_limits(tmp_path / "cgroup", tmp_path)) == [1000, 2000]


def test_a_plane_that_does_not_fit_is_tiled_or_refused_with_its_need(dtgv):
    command = ("restore", save("in.tif", stripes((900, 950))), *QUICK, "--threads", "2")
    whole = parse_size(re.search(r"\((.*) of memory", dtgv(*command, "--dry-run").stdout)[1])
    dtgv(*command, "-o", "whole.tif")
    dtgv(*command, "-o", "tiled.tif", "--max-memory", whole - 50_000_000)
    assert report("tiled.json")["planes"][0]["tiles"] > report("whole.json")["planes"][0]["tiles"] == 1
    expected = tifffile.imread("whole.tif")
    assert np.linalg.norm(tifffile.imread("tiled.tif") - expected) < 0.002 * np.linalg.norm(expected)
    assert "even in tiles" in dtgv(*command, "--max-memory", whole - 100_000_000, status=1).stderr
