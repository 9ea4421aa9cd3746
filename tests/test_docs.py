import os
import re
import runpy
import shutil
import subprocess
import sys
import traceback
from pathlib import Path

import pytest
from restore_helpers import QUICK, save

from dtgv_cli.io.config import load_config
from dtgv_cli.settings import Settings, from_values
from dtgv_cli.solver.admm import Admm

ROOT = Path(__file__).parent.parent
PAGES_WITH_COMMANDS = (
    "guide",
    "checking",
    "psf",
    "geometry",
    "looking",
    "orientation",
    "settings",
    "formats",
    "batches",
    "structure",
)


def test_the_table_of_options_is_current():
    page = runpy.run_path(ROOT / "docs/regenerate.py")["settings_page"]()
    assert "--max-iter" in page
    assert page == (ROOT / "docs/settings.md").read_text(encoding="utf-8"), "run python docs/regenerate.py"


def test_the_default_config_holds_the_defaults():
    assert from_values(load_config("default").values)[0] == Settings()


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                heading.lower().replace("`", "").replace("'", "").replace(" ", "-") for heading in headings
            ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["README", *(f"docs/{name}" for name in PAGES_WITH_COMMANDS)])
def test_the_commands_of_a_page_run_in_order(name, tmp_path):
    text = (ROOT / f"{name}.md").read_text(encoding="utf-8")
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data", ignore=shutil.ignore_patterns("*.dtgv.*"))
    # dtgv is installed already, and the tests are running.
    lines = [line.split("&& .venv/bin/")[-1] for line in re.findall(r"^    (\S.*)", text, re.MULTILINE)]
    commands = [line for line in lines if "dtgv " in line or line.startswith("mkdir")]
    programs = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert commands or programs
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command in [*(("bash", "-ec", line) for line in commands), *((sys.executable, "-c", p) for p in programs)]:
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, (command, done.stderr)


def test_the_path_from_the_command_to_the_loop_is_as_documented(dtgv, monkeypatch):
    stacks, step = [], Admm.step
    monkeypatch.setattr(Admm, "step", lambda *arguments: stacks.append(traceback.extract_stack()) or step(*arguments))
    dtgv("restore", save("in.tif"), *QUICK, "--threads", 1)
    modules = list(dict.fromkeys(Path(*Path(frame.filename).parts[-2:]).as_posix() for frame in stacks[0]))
    between = modules[modules.index("cli/restore.py") + 1 : modules.index("solver/admm.py")]
    page = (ROOT / "docs/structure.md").read_text(encoding="utf-8")
    assert between == re.findall(r"^\| `(\w+/\w+\.py)` \|", page, re.MULTILINE)
