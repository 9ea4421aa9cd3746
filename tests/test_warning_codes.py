import ast
import re
from pathlib import Path

from dtgv_cli.common.notices import LEVELS

ROOT = Path(__file__).parent.parent


def codes_in_the_source():
    """Every text in the first argument of Notice(...) or _warn(...), so both sides of a condition too."""
    found = set()
    for path in ROOT.glob("dtgv_cli/**/*.py"):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call) and call.args and re.search(r"\b(Notice|_warn)$", ast.unparse(call.func)):
                first = call.args[0]
                choices = [first.body, first.orelse] if isinstance(first, ast.IfExp) else [first]
                found |= {choice.value for choice in choices if isinstance(choice, ast.Constant)}
    return found


def test_every_code_has_a_level_and_every_level_a_code():
    assert codes_in_the_source() == LEVELS.keys(), "give each code its line in common/notices.py"


def test_the_manual_lists_every_code_under_its_level():
    page = (ROOT / "docs/report-format.md").read_text(encoding="utf-8").partition("## Warning codes")[2]
    rows = [line.split("|")[2:4] for line in page.partition("\n## ")[0].splitlines() if line.startswith("| ")]
    listed = {
        code: level
        for row in rows
        for level, cell in zip(("doubt", "note"), row, strict=True)
        for code in re.findall(r"`([a-z][a-z-]+)`", cell)
    }
    assert listed == LEVELS
