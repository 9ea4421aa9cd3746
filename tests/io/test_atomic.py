import errno
import os
import subprocess
import sys

import pytest

from dtgv_cli.errors import InputError
from dtgv_cli.io.atomic import atomic_write, remove_leftovers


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
