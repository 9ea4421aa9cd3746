"""Rewrites the parts of the manual that follow from the code: the table of options, and the README's picture.

python docs/regenerate.py
"""

import re
from pathlib import Path

import numpy as np
import tifffile

from dtgv_cli import restore
from dtgv_cli.report.drawing import new_figure, show_image
from dtgv_cli.settings import OPTIONS

DOCS = Path(__file__).resolve().parent
_TABLE = re.compile(r"(?<=<!-- options -->\n).*(?=<!-- end -->)", re.DOTALL)


def settings_page() -> str:
    rows = ["| option | default | meaning |", "|---|---|---|"]
    for option in OPTIONS.values():
        usage = " ".join(filter(None, (option.short and option.short + ",", option.flag, option.metavar)))
        cells = f"`{usage}`", option.default_in_words, option.help
        rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return _TABLE.sub(lambda _: "\n".join(rows) + "\n", (DOCS / "settings.md").read_text(encoding="utf-8"))


def draw_before_and_after() -> None:
    noisy, truth = (tifffile.imread(DOCS.parent / "sample_data" / name) for name in ("curved.tif", "curved.truth.tif"))
    views = {"Input: 30 photons per pixel": noisy, "dtgv, untuned": restore(noisy, "gauss:2").image, "Truth": truth}
    with new_figure(1040, 366) as figure:
        for column, (title, view) in enumerate(views.items()):
            axes = figure.add_axes((0.005 + column / 3, 0.01, 0.323, 0.92))
            show_image(axes, view, (0, float(np.quantile(truth, 0.995))), title)
        figure.savefig(DOCS / "before-after.png")


if __name__ == "__main__":
    (DOCS / "settings.md").write_text(settings_page(), encoding="utf-8")
    draw_before_and_after()
