import os
import re
import subprocess
import sys

import pytest
from restore_helpers import QUICK, save

from dtgv_cli import __version__
from dtgv_cli.io.config import shipped_configs
from dtgv_cli.settings import OPTIONS


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "dtgv_cli", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return set(re.findall(r"\| +(\w+)", log))


def test_help_leads_with_examples_and_puts_each_option_in_its_group(dtgv):
    text = dtgv("restore", "--help").stdout
    assert text.index("dtgv restore in.tif --psf gauss:2") < text.index("Blur:")
    sections = dict(re.findall(r"^(\w[\w ]*):\n((?:  .*\n?)+)", text, re.MULTILINE))
    for option in OPTIONS.values():
        assert re.search(rf"^  (-\w, )?{option.flag}\b", sections[option.group], re.MULTILINE)
    assert all(name in sections["General"] for name in shipped_configs())


def test_the_top_level_lists_the_commands_and_the_version(dtgv):
    assert re.findall(r"^  (\w+)  ", dtgv("--help").stdout.split("Commands:")[1], re.MULTILINE) == [
        "check",
        "restore",
        "direction",
        "simulate",
        "psf",
        "report",
    ]
    assert dtgv("--version").stdout == f"dtgv {__version__}\n"
    assert "Examples" in dtgv(status=2).stderr


@pytest.mark.parametrize("arguments", [("--help",), ("restore", "--help")])
def test_help_imports_nothing_heavy(arguments):
    found = imported_by(*arguments)
    assert "click" in found
    assert not found & {"numpy", "numba", "scipy", "yaml", "loky", "tqdm"}


def test_a_run_over_finished_files_imports_nothing_heavy(dtgv):
    dtgv("restore", save("in.tif"), *QUICK)
    found = imported_by("restore", ".", *QUICK)
    assert "hashlib" in found
    assert not found & {"numpy", "numba", "tifffile", "loky"}


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("res", ["plain,restore"]),
        ("restore --ani", ["plain,--anisotropy"]),
        ("restore --direction g", ["plain,global"]),
        ("restore --boundary p", ["plain,periodic"]),
        ("restore --config pa", ["plain,paper"]),
        ("restore --psf ga", ["plain,gauss:"]),
        ("restore --psf bead", ["file,bead"]),
        ("restore in", ["file,in"]),
    ],
)
def test_completion(start_dtgv, typed, offered):
    asking = {"_DTGV_COMPLETE": "bash_complete", "COMP_WORDS": f"dtgv {typed}", "COMP_CWORD": str(len(typed.split()))}
    assert start_dtgv(env=os.environ | asking).communicate()[0].split() == offered
