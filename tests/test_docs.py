import re
import runpy
from pathlib import Path

import pytest

from dtgv_cli.io.config import load_config
from dtgv_cli.settings import Settings, from_values

ROOT = Path(__file__).parent.parent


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
            assert anchor in [heading.lower().replace("`", "").replace(" ", "-") for heading in headings]
