"""Takes the guide's picture of the napari plug-in. It needs the napari extra, and a screen.

xvfb-run --server-args '-screen 0 1400x1000x24' python docs/screenshot.py
"""

import time
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QOpenGLWidget

DOCS = Path(__file__).resolve().parent
# The drawn region's corners, as shares of the canvas.
CORNERS = (0.06, 0.11), (0.5, 0.3), (0.72, 0.5)


def settle(widget: object) -> None:
    """Qt's own wait keeps Python's lock, and would stall the work in the background."""
    while True:
        time.sleep(0.3)
        QApplication.processEvents()
        if not widget.is_busy:
            return


def drag_rectangle(canvas: QOpenGLWidget) -> None:
    first, *others = (QPoint(round(x * canvas.width()), round(y * canvas.height())) for x, y in CORNERS)
    QTest.mousePress(canvas, Qt.MouseButton.LeftButton, pos=first)
    for point in others:
        QTest.qWait(100)
        QTest.mouseMove(canvas, point)
    QTest.qWait(100)
    QTest.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=others[-1])


if __name__ == "__main__":
    viewer = napari.Viewer()
    viewer.window.resize(1280, 760)
    viewer.open(str(DOCS.parent / "sample_data/stack.tif"), plugin="dtgv-cli")
    _, widget = viewer.window.add_plugin_dock_widget("dtgv-cli", "Deconvolve")
    widget.form.microscope.setCurrentText("widefield")
    for line, text in (
        (widget.form.na, "1.2"),
        (widget.form.immersion, "water"),
        (widget.form.channels[0].emission, "520"),
    ):
        line.setText(text)
    settle(widget)
    viewer.reset_view()
    widget.draw_button.click()
    drag_rectangle(widget.window().findChild(QOpenGLWidget))
    widget.preview_button.click()
    settle(widget)
    settle(widget)
    picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
    picture.quantize(256, dither=Image.Dither.NONE).save(DOCS / "napari.png", optimize=True)
    viewer.close()
