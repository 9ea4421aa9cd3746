"""The dock widget: it checks, previews and restores a layer, and hands the settings on to the command."""

import html
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import (
    QApplication,
    QComboBox,
    QFileDialog,
    QLabel,
    QProgressBar,
    QPushButton,
    QSlider,
    QTextBrowser,
    QVBoxLayout,
    QWidget,
)

from dtgv_cli.common.notices import Notice, ranked
from dtgv_cli.errors import DtgvError, SettingError
from dtgv_cli.napari_plugin import layers, runs
from dtgv_cli.napari_plugin.background import Background, Progress
from dtgv_cli.napari_plugin.form import Form, side_by_side
from dtgv_cli.napari_plugin.options import Options, write_config
from dtgv_cli.napari_plugin.origin import Origin, image_of, origin_of
from dtgv_cli.report.commands import restore_command
from dtgv_cli.stacks.keywords import with_keywords

# The slider's strengths run from 1/16 to 16.
_STEPS_PER_DOUBLING = 2
_MAX_SLIDER_STEPS = 8
_POLL_MILLISECONDS = 50
# These can be read on napari's dark theme and on its light one.
_DOUBT_COLOUR = "#d98c00"
_ERROR_COLOUR = "#f0524f"
_WELCOME = "Open a file, and choose dtgv if napari asks for a reader. Then check it, preview a region, and restore it."


class RestoreWidget(QWidget):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self._viewer, self._previews = napari_viewer, runs.Previews()
        self._inputs: list[Any] = []
        self._work: Background | None = None
        self._on_done: Callable[[runs.Outcome], None] = self._tell
        self._previewed_strength: float | None = None

        self.layer, self.form, self.messages = QComboBox(), Form(), QTextBrowser()
        self.layer.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.strength, self._strength_label = QSlider(Qt.Orientation.Horizontal), QLabel()
        self.strength.setRange(-_MAX_SLIDER_STEPS, _MAX_SLIDER_STEPS)
        self.strength.setPageStep(_STEPS_PER_DOUBLING)
        self.strength.setToolTip("Left is smoother. Right is sharper and noisier.")
        self.progress = QProgressBar()
        self.check_button = self._button("Check", self._check)
        self.draw_button = self._button("Draw a region", self._draw)
        self.preview_button = self._button("Preview", self._preview)
        self.restore_button = self._button("Restore", self._restore)
        self.cancel_button = self._button("Cancel", self._cancel)
        self.copy_button = self._button("Copy the command", self._copy_command)
        self.save_button = self._button("Save the config", self._save_config)

        column = QVBoxLayout(self)
        column.addWidget(self.layer)
        column.addWidget(self.form)
        column.addLayout(side_by_side(self.check_button, self.draw_button, self.preview_button))
        column.addLayout(side_by_side(self._strength_label, self.strength))
        column.addLayout(side_by_side(self.restore_button, self.progress, self.cancel_button))
        column.addLayout(side_by_side(self.copy_button, self.save_button))
        column.addWidget(self.messages, 1)

        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)
        self.layer.currentIndexChanged.connect(self._show_layer)
        self.form.axes.editingFinished.connect(self._show_layer)
        self.strength.valueChanged.connect(self._follow_slider)
        self.strength.sliderReleased.connect(self._follow_slider)
        napari_viewer.layers.events.inserted.connect(self._list_layers)
        napari_viewer.layers.events.removed.connect(self._list_layers)
        self.messages.setText(_WELCOME)
        self._list_layers()
        self._follow_slider()
        self._show_state()

    @property
    def is_busy(self) -> bool:
        return self._work is not None

    @property
    def _factor(self) -> float:
        return float(f"{2 ** (self.strength.value() / _STEPS_PER_DOUBLING):.2g}")

    def _check(self) -> None:
        self._start("Checking…", partial(runs.check, self._request()), self._tell)

    def _draw(self) -> None:
        layers.begin_drawing(self._viewer, self._subject()[0])
        self.messages.setText("Drag a rectangle on the image, and press Preview.")

    def _preview(self) -> None:
        self._previewed_strength = None
        (layer, origin), request, strength = self._subject(), self._request(), self._factor
        region = layers.region_of(self._viewer, layer, origin, request.options.get("dims") == "3")

        def show(outcome: runs.Outcome) -> None:
            self._show(layer, origin, "preview", outcome)
            self._previewed_strength = strength

        self._start("Restoring the region…", partial(self._previews.restore, request, region, strength), show)

    def _restore(self) -> None:
        self._previewed_strength = None
        show = partial(self._show, *self._subject(), "result")
        self._start("Restoring…", partial(runs.restore, self._request(with_strength=True)), show)

    def _cancel(self) -> None:
        if self._work:
            self._work.cancel()
            self.messages.setText("Cancelling…")

    def _copy_command(self) -> None:
        layer, origin = self._subject()
        if origin.path is None:
            raise SettingError(
                f"{layer.name} was not opened by dtgv's reader, so a command would not restore the same pixels; "
                "open its file with dtgv, or save the config"
            )
        command = restore_command([str(origin.path)], self._options(with_strength=True))
        QApplication.clipboard().setText(command)
        of_series = [f"It restores all {origin.series_count} images of the file."] * (origin.series_count > 1)
        self._write(["Copied:", command, *of_series])

    def _save_config(self) -> None:
        options = self._options(with_strength=True)
        if name := QFileDialog.getSaveFileName(self, "Save the config", "dtgv.yaml", "Configs (*.yaml *.yml)")[0]:
            path = write_config(Path(name), options)
            self._write(["Saved. For a folder of such images, run:", restore_command(["FOLDER"], {"config": path})])

    def _subject(self) -> tuple[Any, Origin]:
        if self.layer.currentIndex() < 0:
            raise SettingError("there is no image layer; open a file first")
        layer = self._inputs[self.layer.currentIndex()]
        origin = origin_of(layer, self.form.axes.text())
        self.form.show_origin(origin)
        return layer, origin

    def _options(self, with_strength: bool) -> Options:
        (layer, origin), options = self._subject(), self.form.options()
        if self.form.is_one_channel.isChecked() and len(origin.channels) > 1 and (own := origin.channel_of(layer)):
            has_c = len({channel.index.get("C") for channel in origin.channels}) > 1
            at = own.index["C" if has_c else "S"]
            options["crop"] = f"c={at}:{at + 1}"
        return options | ({"strength": f"{self._factor:g}"} if with_strength and self._factor != 1 else {})

    def _request(self, with_strength: bool = False) -> runs.Request:
        layer, origin = self._subject()
        return runs.Request(image_of(layer, origin), origin, self._options(with_strength), id(layer.data))

    def _list_layers(self, _event: object = None) -> None:
        """The chosen layer stays chosen, unless a new image has been opened."""
        images = [one for one in self._viewer.layers if isinstance(one, napari.layers.Image)]
        images = [one for one in images if not layers.is_output(one)]
        if images == self._inputs:
            return
        before = self._inputs[self.layer.currentIndex()] if self._inputs else None
        new = [one for one in images if one not in self._inputs and one.visible]
        chosen, self._inputs = new[0] if new else before, images
        self.layer.blockSignals(True)
        self.layer.clear()
        self.layer.addItems([one.name for one in images])
        self.layer.setCurrentIndex(images.index(chosen) if chosen in images else len(images) - 1)
        self.layer.blockSignals(False)
        self._show_layer()

    def _show_layer(self, _index: int = 0) -> None:
        self._previewed_strength = None
        if self._inputs:
            with self._telling_errors():
                self._subject()

    def _follow_slider(self, _value: int = 0) -> None:
        """A preview on the screen follows the slider once that is let go."""
        self._strength_label.setText(f"Strength {self._factor:g}")
        if self._previewed_strength not in (None, self._factor) and not (self.is_busy or self.strength.isSliderDown()):
            with self._telling_errors():
                self._preview()

    def _start(self, words: str, work: Callable[[Progress], Any], on_done: Callable[[runs.Outcome], None]) -> None:
        self._work, self._on_done = Background(work), on_done
        self.destroyed.connect(self._work.cancel)
        self.messages.setText(words)
        self._timer.start(_POLL_MILLISECONDS)
        self._show_state()

    def _poll(self) -> None:
        if (work := self._work) and work.is_done:
            self._timer.stop()
            self.destroyed.disconnect(work.cancel)
            self._work = None
            with self._telling_errors():
                if work.is_cancelled:
                    self.messages.setText("Cancelled.")
                elif work.error:
                    raise work.error
                else:
                    self._on_done(work.value)
            self._follow_slider()
        self._show_state()

    def _show_state(self) -> None:
        for button in (self.check_button, self.preview_button, self.restore_button):
            button.setEnabled(not self.is_busy)
        self.cancel_button.setEnabled(self.is_busy)
        self.progress.setValue(round(100 * self._work.fraction) if self._work else 0)

    def _show(self, layer: Any, origin: Origin, role: str, outcome: runs.Outcome) -> None:
        assert outcome.result is not None
        assert outcome.box is not None
        layers.show_result(self._viewer, layer, origin, outcome.result, outcome.box, role)
        self._tell(outcome)

    def _tell(self, outcome: runs.Outcome) -> None:
        self._write(outcome.lines, outcome.warnings)

    def _write(self, lines: Sequence[str], warnings: Sequence[Notice] = ()) -> None:
        told = [
            _headed(one.level.capitalize(), one.text, _DOUBT_COLOUR if one.is_doubt else "") for one in ranked(warnings)
        ]
        self.messages.setHtml("".join(f"<p>{line}</p>" for line in (*told, "<br>".join(map(html.escape, lines)))))

    def _button(self, title: str, action: Callable[[], None]) -> QPushButton:
        def press() -> None:
            with self._telling_errors():
                action()

        button = QPushButton(title)
        button.clicked.connect(press)
        return button

    @contextmanager
    def _telling_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            message = with_keywords(str(error))
            if isinstance(error, MemoryError):
                message = "the result does not fit in memory; copy the command, which writes it in blocks"
            elif not isinstance(error, DtgvError):
                logging.getLogger("dtgv").exception("the plug-in failed")
                message = f"unexpected {type(error).__name__}: {error}; report it, with napari's log"
            self.messages.setHtml(_headed("Error", message, _ERROR_COLOUR))


def _headed(heading: str, text: str, colour: str) -> str:
    style = f' style="color:{colour}"' if colour else ""
    return f"<b{style}>{heading}:</b> {html.escape(text)}"
