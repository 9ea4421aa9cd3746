import os
import stat
from pathlib import Path

import pytest
from restore_helpers import QUICK, save

from dtgv_cli.solver.compiled.jit import cache_folder

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it is about POSIX permissions")


@pytest.fixture
def find(tmp_path, monkeypatch):
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return lambda: cache_folder.__wrapped__("float32")


def test_without_a_home_it_lies_in_a_private_temporary_folder(find, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "gone"))
    assert find().parent == tmp_path / f"dtgv-{os.getuid()}"
    assert stat.S_IMODE(find().parent.stat().st_mode) == 0o700
    assert not (tmp_path / "gone").exists()


def test_a_folder_that_others_may_write_to_is_not_used(find, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for folder in (tmp_path / ".cache/dtgv", tmp_path / f"dtgv-{os.getuid()}"):
        assert find().parent == folder
        folder.chmod(0o777)
    assert find() is None


@pytest.mark.slow
def test_compilation_is_announced_once_and_kept_privately(start_dtgv, tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}

    def run():
        process = start_dtgv("restore", save("in.tif"), *QUICK, "--overwrite", env=environment, umask=0)
        told = process.communicate()[1]
        assert process.returncode == 0, told
        return told

    assert run().count("compiling") == 1
    assert "compiling" not in run()
    entries = list(Path("cache").rglob("*"))
    assert not any(entry.stat().st_mode & 0o077 for entry in entries)
    min(Path("cache").rglob("*.nbc"), key=lambda entry: entry.stat().st_size).write_bytes(b"damaged")
    run()
