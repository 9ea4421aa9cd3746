"""How many jobs and threads a run takes, and how much memory."""

import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from restore_helpers import QUICK, report, save, save_folder, stripes

from dtgv_cli.batch import granted
from dtgv_cli.common.quantities import parse_size


@pytest.fixture(autouse=True)
def sixty_four_cpus_outside_a_scheduler(monkeypatch):
    monkeypatch.setattr(granted.loky, "cpu_count", lambda: 64)
    monkeypatch.setattr(granted, "_OWN_CGROUPS", Path("nowhere"))
    for name in [name for name in os.environ if name.startswith(("SLURM_", "PBS_", "LSB_", "SGE_", "NSLOTS"))]:
        monkeypatch.delenv(name)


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
        ({"SLURM_JOB_CPUS_PER_NODE": "16,8(x3)", "SLURM_NODEID": "3"}, (), (8, 1)),
        ({"SLURM_CPUS_ON_NODE": "12", "SLURM_TASKS_PER_NODE": "4"}, (), (8, 1)),
        ({"SLURM_CPUS_ON_NODE": "12", "SLURM_STEP_TASKS_PER_NODE": "4"}, (), (3, 1)),
        ({"SLURM_CPUS_ON_NODE": "12", "SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "2"}, (), (6, 1)),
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


def test_the_tasks_of_one_step_share_the_jobs_grant(monkeypatch):
    """As in `sbatch -n 2 --mem=2G` with `srun dtgv`."""
    for name, value in {"CPUS_ON_NODE": 2, "MEM_PER_NODE": 2048, "STEP_TASKS_PER_NODE": 2}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert 800 * 2**20 < granted.granted_memory() <= 1024 * 2**20
    assert granted.granted_cpus() == 1


@pytest.mark.parametrize(
    ("variables", "terminal", "tasks"),
    [
        ({}, None, 1),
        ({"TASK_PID": os.getppid()}, "/dev/pts/3", 1),
        ({"TASK_PID": os.getppid()}, None, 8),
        ({"TASK_PID": os.getpid()}, "/dev/pts/3", 8),
        ({"PROCID": 3}, None, 8),
    ],
    ids=["shell", "shell by its process", "a step started in the shell", "dtgv itself under --pty", "another task"],
)
def test_an_interactive_slurm_shell_has_the_whole_job(monkeypatch, variables, terminal, tasks):
    job = {"CPUS_ON_NODE": 8, "MEM_PER_NODE": 800, "STEP_TASKS_PER_NODE": 8, "PROCID": 0, "PTY_PORT": 41234}
    for name, value in (job | variables).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(granted.psutil.Process, "terminal", lambda _: terminal, raising=False)
    assert granted.granted_cpus() == 8 // tasks
    assert granted.granted_memory() == pytest.approx(0.9 * 800 * 2**20 / tasks)


@pytest.mark.parametrize(
    ("variables", "cpus"),
    [
        ({"SGE_ROOT": "/sge", "NSLOTS": "6"}, 6),
        ({"SGE_ROOT": "/sge", "NSLOTS": "12", "PE_HOSTFILE": "hosts"}, 5),
        ({"SGE_ROOT": "/sge", "NSLOTS": "12", "PE_HOSTFILE": "gone"}, 12),
        ({"SGE_ROOT": "/sge"}, 64),
        ({"PBS_JOBID": "1.head", "NCPUS": "3"}, 3),
        ({"PBS_JOBID": "1.head", "PBS_NP": "16", "PBS_NUM_PPN": "4"}, 4),
        ({"NCPUS": "3"}, 64),
        ({"LSB_DJOB_NUMPROC": "7"}, 7),
        ({"LSB_DJOB_NUMPROC": "7", "LSB_MCPU_HOSTS": "node1 2 node2 5 "}, 2),
    ],
)
def test_the_slots_of_other_schedulers_on_this_host(tmp_path, monkeypatch, variables, cpus):
    monkeypatch.chdir(tmp_path)
    Path("hosts").write_text("n1 4 all.q@n1 UNDEFINED\nn2 7 all.q@n2 UNDEFINED\nn1 1 long.q@n1 UNDEFINED\n")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert granted.granted_cpus() == cpus


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limited_address_space_leaves_room_for_libraries_and_threads(monkeypatch, kind):
    resource = pytest.importorskip("resource")
    limits = {getattr(resource, kind): (1_500_000_000, resource.RLIM_INFINITY)}
    monkeypatch.setattr(resource, "getrlimit", lambda asked: limits.get(asked, (resource.RLIM_INFINITY,) * 2))
    assert granted.granted_cpus() == 3
    assert 600e6 < granted.granted_memory() < 900e6


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_an_image_too_large_for_the_address_space_is_restored_in_tiles(start_dtgv):
    resource = pytest.importorskip("resource")
    command = "restore", save("in.tif", stripes((2300, 2300))), *QUICK
    run = start_dtgv(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (1_100_000_000,) * 2))
    said = run.communicate()[1]
    assert run.returncode == 0, said
    assert report("in.dtgv.json")["planes"][0]["tiles"] > 1


@pytest.mark.parametrize(
    ("own", "files", "cpus"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("4:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": "50000", "cpu/job/cpu.cfs_period_us": "50000"}, 1),
        ("4:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "50000"}, 64),
    ],
)
def test_the_cpu_quota_of_a_nested_cgroup_counts(tmp_path, monkeypatch, own, files, cpus):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(granted, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(granted, "_CGROUP_ROOT", tmp_path)
    assert granted.granted_cpus() == cpus


@pytest.mark.parametrize(
    ("shape", "axes", "flags", "expected"),
    [
        ((3, 64, 64), "TYX", (), (1, 64)),
        ((3, 64, 64), "TYX", ("--jobs", "4"), (3, 21)),
        ((64, 512, 512), "TYX", (), (2, 32)),
        ((64, 512, 512), "ZYX", ("--dims", "3", "--direction", "none"), (1, 64)),
        ((64, 512, 512), "ZYX", ("--dims", "3", "--direction", "none", "--jobs", "4"), (1, 64)),
    ],
)
def test_one_file_gets_more_processes_only_for_work_that_they_can_share(dtgv, shape, axes, flags, expected):
    save("night/in.tif", np.zeros(shape, np.uint8), imagej=True, metadata={"axes": axes}, compression="zlib")
    assert budget(dtgv, "--max-memory", "100GB", *flags)[:2] == expected


def test_cgroup_limits_are_found_at_every_level_of_both_versions(tmp_path):
    (tmp_path / "cgroup").write_text("0::/job/step\n5:cpu,memory:/old\n3:pids:/other\n")
    limits = {"job/memory.max": "1000\n", "job/step/memory.max": "max\n", "memory/old/memory.limit_in_bytes": "2000\n"}
    for name, text in limits.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert list(granted.cgroup_memory_free(tmp_path / "cgroup", tmp_path)) == [1000, 2000]


@pytest.mark.parametrize(
    ("files", "free"),
    [
        ({"memory.max": "max", "memory.high": 6e9}, 6e9),
        ({"memory.max": 9e9, "memory.current": 8e9, "memory.stat": f"file {6 * 10**9}\nshmem {10**9}"}, 6e9),
        (
            {
                "memory/memory.limit_in_bytes": 9e9,
                "memory/memory.usage_in_bytes": 8e9,
                "memory/memory.stat": f"cache 0\ntotal_cache {2 * 10**9}",
            },
            3e9,
        ),
    ],
    ids=["high", "others and the page cache", "version 1"],
)
def test_only_what_is_free_within_the_cgroup_counts(tmp_path, monkeypatch, files, free):
    (tmp_path / "memory").mkdir()
    for name, value in (files | {"own": "0::/\n5:memory:/"}).items():
        (tmp_path / name).write_text(f"{value if isinstance(value, str) else int(value)}\n")
    monkeypatch.setattr(granted.psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=3 * 10**8, shared=10**8))
    own = 2e8 * (len(files) > 2)
    assert list(granted.cgroup_memory_free(tmp_path / "own", tmp_path)) == [free + own]


def test_a_plane_that_does_not_fit_is_tiled_or_refused_with_its_need(dtgv):
    command = ("restore", save("in.tif", stripes((900, 950))), *QUICK, "--threads", "2")
    whole = parse_size(re.search(r"\((.*) of memory", dtgv(*command, "--dry-run").stdout)[1])
    dtgv(*command, "-o", "whole.tif")
    dtgv(*command, "-o", "tiled.tif", "--max-memory", whole - 50_000_000)
    assert report("tiled.json")["planes"][0]["tiles"] > report("whole.json")["planes"][0]["tiles"] == 1
    expected = tifffile.imread("whole.tif")
    assert np.linalg.norm(tifffile.imread("tiled.tif") - expected) < 0.002 * np.linalg.norm(expected)
    assert "even in tiles" in dtgv(*command, "--max-memory", whole - 100_000_000, status=1).stderr
