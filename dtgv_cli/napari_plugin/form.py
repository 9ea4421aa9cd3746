"""The fields of the widget. An empty one shows in grey what the file records, and leaves the value to the file."""

from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QToolButton,
    QWidget,
)

from dtgv_cli.common.optics import MODELLED
from dtgv_cli.errors import SettingError
from dtgv_cli.napari_plugin.options import Options, checked, in_nanometres, psf_spec
from dtgv_cli.napari_plugin.origin import Origin
from dtgv_cli.settings import OPTIONS

OTHER_PSF = "a PSF file or a formula"
_DIMS = {"auto": None, "as a volume": "3", "plane by plane": "2"}
_NOT_RECORDED = "not recorded"
_MAX_LABEL_LETTERS = 16


class ChannelRow(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.emission, self.excitation, self.background = QLineEdit(), QLineEdit(), QLineEdit()
        self.background.setToolTip(OPTIONS["background"].help.partition(" Repeat")[0])
        self.background.setPlaceholderText("0")
        self.setLayout(side_by_side(self.emission, self.excitation, self.background))


class Form(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.axes, self.psf, self.beads = QLineEdit(), QLineEdit(), QLineEdit()
        self.na, self.immersion, self.pinhole = QLineEdit(), QLineEdit(), QLineEdit()
        self.pixel_size, self.z_step = QLineEdit(), QLineEdit()
        self.microscope, self.dims = QComboBox(), QComboBox()
        self.microscope.addItems(["auto", *MODELLED, OTHER_PSF])
        self.dims.addItems(list(_DIMS))
        self.fits_aberration, self.uncertainty = QCheckBox("Fit the aberration"), QCheckBox("Add the standard error")
        self.fits_aberration.setChecked(True)
        self.is_one_channel = QCheckBox("Only this layer's channel")
        self.psf.setPlaceholderText("beads.tif, or gauss:1.5")
        self.immersion.setToolTip("air, water, silicone, glycerol, oil, or a refractive index.")
        self.beads.setToolTip(OPTIONS["chromatic_shift"].help)
        self.channels: list[ChannelRow] = []
        self._origin = Origin(("Y", "X"), None, None)
        self._psf_row, self._beads_row = self._with_browse(self.psf), self._with_browse(self.beads)

        self._rows, self._channel_rows = QFormLayout(self), QFormLayout()
        self._headings = QLabel("Emission (nm)"), QLabel("Laser (nm)"), QLabel("Background")
        self._channel_rows.addRow(" ", side_by_side(*self._headings))
        self._rows.setContentsMargins(0, 0, 0, 0)
        self._rows.addRow("Axes", self.axes)
        self._rows.addRow("Pixel size (nm)", self.pixel_size)
        self._rows.addRow("z step (nm)", self.z_step)
        self._rows.addRow("Microscope", self.microscope)
        self._rows.addRow("PSF", self._psf_row)
        self._rows.addRow("NA", self.na)
        self._rows.addRow("Immersion", self.immersion)
        self._rows.addRow("Pinhole (Airy units)", self.pinhole)
        self._rows.addRow(self._channel_rows)
        self._rows.addRow("Chromatic beads", self._beads_row)
        self._rows.addRow("Restore a stack", self.dims)
        self._rows.addRow(side_by_side(self.fits_aberration, self.uncertainty))
        self._rows.addRow(self.is_one_channel)
        self.microscope.currentTextChanged.connect(self._show_what_applies)
        self.show_origin(self._origin)

    def show_origin(self, origin: Origin) -> None:
        """What was typed stays, since the next image is mostly from the same microscope."""
        self._origin, optics = origin, origin.channels[0].optics
        self.axes.setPlaceholderText("".join(origin.axes))
        for line, length in ((self.pixel_size, origin.pixel_size_um), (self.z_step, origin.z_step_um)):
            line.setPlaceholderText(f"{1000 * length:.5g}" if length else _NOT_RECORDED)
        for line, value in ((self.na, optics.na), (self.immersion, optics.immersion), (self.pinhole, optics.pinhole)):
            line.setPlaceholderText(f"{value:.4g}" if value else _NOT_RECORDED)
        self.microscope.setItemText(0, f"auto ({optics.modality or _NOT_RECORDED})")
        if len(self.channels) != len(origin.channels):
            while self._channel_rows.rowCount() > 1:
                self._channel_rows.removeRow(1)
            self.channels = [ChannelRow() for _ in origin.channels]
            for row in self.channels:
                self._channel_rows.addRow("Channel", row)
        for row, channel in zip(self.channels, origin.channels, strict=True):
            name = channel.name[:_MAX_LABEL_LETTERS] if len(origin.channels) > 1 else "Channel"
            self._channel_rows.labelForField(row).setText(name)
            lengths = channel.optics.wavelength_um, channel.optics.excitation_um
            for line, length in zip((row.emission, row.excitation), lengths, strict=True):
                line.setPlaceholderText(f"{1000 * length:.0f}" if length else _NOT_RECORDED)
        self._show_what_applies()

    def options(self) -> Options:
        """A field that is hidden does not count."""
        origin, pairs = self._origin, zip(self.channels, self._origin.channels, strict=True)
        if self.microscope.currentText() == OTHER_PSF:
            if not _text(self.psf):
                raise SettingError("the PSF is empty; choose a PSF file, or type a formula such as gauss:1.5")
            psfs = [_text(self.psf)]
        else:
            microscope = self.microscope.currentText().partition(" ")[0]
            psfs = [psf_spec(microscope, channel.optics.modality, self._optics(row)) for row, channel in pairs]
        others = {
            "pixel_size": in_nanometres(_text(self.pixel_size)),
            "z_step": in_nanometres(_text(self.z_step)),
            "dims": _DIMS[self.dims.currentText()],
            "aberration": None if self.fits_aberration.isChecked() else "none",
            "chromatic_shift": _text(self.beads) if len(origin.channels) > 1 else None,
            "uncertainty": self.uncertainty.isChecked(),
        }
        if origin.path is None:
            # An array holds no voxel size, so that of its layer is passed on.
            for key, length in (("pixel_size", origin.pixel_size_um), ("z_step", origin.z_step_um)):
                others[key] = others[key] or (length and f"{length:.10g}um")
        return checked(psfs, [_text(row.background) for row in self.channels], others)

    def _optics(self, row: ChannelRow) -> dict[str, str]:
        return {
            "na": _text(self.na),
            "wavelength": in_nanometres(_text(row.emission)),
            "immersion": _text(self.immersion),
            "excitation": in_nanometres(_text(row.excitation)),
            "pinhole": _text(self.pinhole),
        }

    def _show_what_applies(self) -> None:
        origin, kind = self._origin, self.microscope.currentText()
        kind = (origin.channels[0].optics.modality or "") if kind.startswith("auto") else kind
        has_optics, has_pinhole = kind != OTHER_PSF, kind in ("confocal", "spinning-disk")
        has_channels = len(origin.channels) > 1
        shown = {
            self.axes: origin.path is None,
            self.z_step: len(origin.axes) > 2,
            self._psf_row: not has_optics,
            self.na: has_optics,
            self.immersion: has_optics,
            self.pinhole: has_pinhole,
            self._beads_row: has_channels,
            self.is_one_channel: has_channels,
        }
        for emission, excitation in (self._headings[:2], *((row.emission, row.excitation) for row in self.channels)):
            shown |= {emission: has_optics, excitation: has_pinhole or kind == "two-photon"}
        for widget, is_shown in shown.items():
            widget.setHidden(not is_shown)
            if label := self._rows.labelForField(widget):
                label.setHidden(not is_shown)

    def _with_browse(self, line: QLineEdit) -> QWidget:
        button, row = QToolButton(), QWidget()
        button.setText("…")
        button.clicked.connect(lambda: line.setText(QFileDialog.getOpenFileName(self, "Beads")[0] or line.text()))
        row.setLayout(side_by_side(line, button))
        return row


def _text(line: QLineEdit) -> str:
    return "" if line.isHidden() else line.text().strip()


def side_by_side(*widgets: QWidget) -> QHBoxLayout:
    layout = QHBoxLayout()
    layout.setContentsMargins(0, 0, 0, 0)
    for widget in widgets:
        layout.addWidget(widget)
    return layout
