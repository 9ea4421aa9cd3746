import errno
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from dtgv_cli.errors import InputError
from dtgv_cli.io import atomic, digests, owners
from dtgv_cli.io.atomic import Claimant, atomic_write, holder_of, remove_leftovers


def fail_while_writing(path, error):
    with atomic_write(path) as temporary:
        temporary.write_text("half")
        raise error


def test_the_file_appears_at_the_end_with_ordinary_permissions(tmp_path):
    path = tmp_path / "new" / ("n" * 250 + ".tif")
    with atomic_write(path) as temporary:
        temporary.write_text("whole")
        assert all(entry.name.startswith(".") for entry in path.parent.rglob("*"))
    (tmp_path / "ordinary").touch()
    assert (path.read_text(), list(path.parent.iterdir())) == ("whole", [path])
    assert path.stat().st_mode == (tmp_path / "ordinary").stat().st_mode


def test_an_interruption_keeps_the_old_file_and_leaves_nothing(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail_while_writing(tmp_path / "a", KeyboardInterrupt())
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("code", "remedy"), [(errno.ENOSPC, "free some space"), (errno.EROFS, "may write to")])
def test_a_disk_error_names_file_cause_and_remedy(tmp_path, code, remedy):
    with pytest.raises(InputError, match=rf"a\.tif: .*{os.strerror(code)}.*{remedy}"):
        fail_while_writing(tmp_path / "a.tif", OSError(code, os.strerror(code)))
    assert not list(tmp_path.iterdir())


def test_leftovers_of_a_killed_run_go_and_a_live_writer_is_spared(tmp_path):
    path = tmp_path / "a.tif"
    script = (
        "import os, pathlib, sys; from dtgv_cli.io.atomic import atomic_write\n"
        "with atomic_write(pathlib.Path(sys.argv[1])) as temporary: temporary.write_text('half'); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)
    assert list(tmp_path.iterdir())
    with atomic_write(path) as live:
        live.write_text("slow")
        remove_leftovers(path)
        with atomic_write(path) as other:
            other.write_text("fast")
        assert path.read_text() == "fast"
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["slow"]


def test_the_file_being_written_is_not_locked_as_smb_would_then_refuse_it(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    with atomic_write(tmp_path / "a.json") as temporary, temporary.open("wb") as second:
        fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)
        second.write(b"{}")
    assert (tmp_path / "a.json").read_bytes() == b"{}"


def test_a_live_writer_on_another_machine_is_spared_where_there_are_no_locks(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    with atomic_write(tmp_path / "a.tif") as temporary:
        temporary.write_text("hours of work")
        monkeypatch.setattr(owners, "_machine", lambda: "other_0")
        remove_leftovers(tmp_path / "a.tif")
    assert (tmp_path / "a.tif").read_text() == "hours of work"


def test_a_folder_replaces_a_folder_whole(tmp_path):
    for name in ("old", "new"):
        with atomic_write(tmp_path / "a.ome.zarr") as temporary:
            (temporary / "0").mkdir(parents=True)
            (temporary / "0" / name).touch()
    assert [path.name for path in tmp_path.rglob("*")] == ["a.ome.zarr", "0", "new"]


def test_a_claim_has_one_holder_at_a_time(tmp_path):
    inside, met = [], []

    def contend(_):
        with Claimant() as claimant:
            for _ in range(60):
                if claim := claimant.take(tmp_path / "a.tif"):
                    inside.append(claim)
                    time.sleep(0.001)
                    met.append((len(inside), claim.is_held()))
                    inside.remove(claim)
                    claimant.release(claim)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(contend, range(4)))
    assert set(met) == {(1, True)}
    assert not list(tmp_path.iterdir())


def test_a_dead_runs_claim_is_taken_at_once_on_its_machine_with_what_it_kept(tmp_path):
    script = (
        "import os, pathlib, sys; from dtgv_cli.io.atomic import Claimant\n"
        "claim = Claimant().take(pathlib.Path(sys.argv[1]))\n"
        "with claim.keeping('block') as temporary: temporary.write_text('done')\n"
        "with claim.writing(claim.target) as temporary: temporary.write_text('half'); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.tif"], check=True)
    with Claimant() as claimant:
        assert claimant.take(tmp_path / "a.tif").kept_names() == ["block"]
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["done"]


def test_a_claim_lives_by_its_heartbeat(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "_BEAT_SECONDS", 0.01)
    monkeypatch.setattr(atomic, "_SILENT_SECONDS", 0)
    with Claimant() as first, Claimant() as second:
        beat = first.take(tmp_path / "a.tif").lock / "beat"
        for _ in range(3):
            assert second.take(tmp_path / "a.tif") is None
            before = beat.read_bytes()
            while beat.read_bytes() == before:
                time.sleep(0.005)
        assert f"process {os.getpid()} on " in holder_of(tmp_path / "a.tif")


def publish_folder(claim, meanwhile):
    with claim.writing(claim.target, withdraw=claim.target.with_name("report")) as temporary:
        meanwhile()
        (temporary / "stale").mkdir(parents=True)  # As a Zarr writer does, which brings the scratch folder back.


def test_a_run_that_wakes_after_a_takeover_can_neither_publish_nor_withdraw(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "_SILENT_SECONDS", -1)
    (tmp_path / "report").write_text("of the second run")
    with Claimant() as stopped, Claimant() as second:
        claim, taken = stopped.take(tmp_path / "a.zarr"), []
        with pytest.raises(InputError):
            publish_folder(claim, lambda: taken.append(second.take(claim.target)))
        stopped.release(claim)
        assert (claim.is_held(), taken[0].is_held()) == (False, True)
    assert [path.name for path in tmp_path.iterdir()] == ["report"]


def test_a_folders_checksum_follows_content_and_names_and_not_its_place(tmp_path):
    def digest(folder, files):
        for name, text in files.items():
            (tmp_path / folder / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / folder / name).write_text(text)
        return digests.sha256(tmp_path / folder)

    files = {".zattrs": "{}", "0/0": "ab", "0/1": "c"}
    assert digest("a", files) == digest("b", files | {"0/.DS_Store": "x"})
    changes = [{}, {".zattrs": "[]"}, {"0/0": "a", "0/1": "bc"}, {"0/0": "c", "0/1": "ab"}, {"0/2": ""}]
    assert len({digest(str(number), files | change) for number, change in enumerate(changes)}) == len(changes)
