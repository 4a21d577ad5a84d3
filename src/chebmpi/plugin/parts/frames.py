"""The controls of the settings ``frames`` and ``gate``."""

from typing import Any

from psygnal import Signal
from qtpy.QtWidgets import QAbstractSpinBox, QComboBox, QHBoxLayout, QLabel, QSizePolicy, QSpinBox, QWidget

from chebmpi.settings.scan import MAX_FRAMES

FRAME_CHOICES = {"mean": "Mean of all", "all": "Each, as a series", "": "Range"}
_TO_THE_END = -1


class _Edit:
    """What a form needs of a control of magicgui, apart from its ``value``."""

    changed = Signal()
    name = label = ""
    native: Any

    @property
    def tooltip(self) -> str:
        return str(self.native.toolTip())

    @tooltip.setter
    def tooltip(self, text: str) -> None:
        self.native.setToolTip(text)


class GateEdit(_Edit):
    """The number of images over one cycle, up to ``most``. One image is no gating, so the step below 2 is "off"."""

    def __init__(self, most: int) -> None:
        self.native = QSpinBox()
        self.native.setRange(1, most)
        self.native.setSpecialValueText("off")
        self.native.setSuffix(" images per cycle")
        self.native.setKeyboardTracking(False)
        self.native.setCorrectionMode(QAbstractSpinBox.CorrectionMode.CorrectToNearestValue)
        self.native.valueChanged.connect(lambda _: self.changed.emit())

    @property
    def value(self) -> int:
        """0 for no gating."""
        return 0 if self.native.value() == 1 else int(self.native.value())

    @value.setter
    def value(self, count: int) -> None:
        self.native.setValue(count)


class FramesEdit(_Edit):
    """Its ``value`` is the setting's text. A range shows its first and last frame."""

    def __init__(self) -> None:
        self.native, self._is_setting = QWidget(), False
        self.kind, self.first, self.last = QComboBox(), QSpinBox(), QSpinBox()
        self.kind.addItems(list(FRAME_CHOICES.values()))
        self.kind.currentIndexChanged.connect(self._on_edit)
        self.kind.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._range = (self.first, QLabel("to"), self.last)
        self.last.setSpecialValueText("end")
        for box, least in ((self.first, 0), (self.last, _TO_THE_END)):
            box.setRange(least, MAX_FRAMES)
            box.setValue(least)
            box.setKeyboardTracking(False)
            box.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
            box.setStyleSheet("min-width: 44px; max-width: 44px; padding: 1px;")
            box.valueChanged.connect(self._on_edit)
        layout = QHBoxLayout(self.native)
        layout.setContentsMargins(0, 0, 0, 0)
        for part in (self.kind, *self._range):
            layout.addWidget(part, int(part is self.kind))

    @property
    def value(self) -> str:
        """mean, all, or a range such as 10:20."""
        first, last = self.first.value(), self.last.value()
        return (
            list(FRAME_CHOICES)[self.kind.currentIndex()]
            or f"{first}:{'' if last == _TO_THE_END else max(first, last) + 1}"
        )

    @value.setter
    def value(self, text: str) -> None:
        start, colon, stop = text.partition(":")
        self._is_setting = True
        self.kind.setCurrentText(FRAME_CHOICES["" if colon else text])
        if colon:
            self.first.setValue(min(int(start or 0), MAX_FRAMES))
            self.last.setValue(min(int(stop) - 1, MAX_FRAMES) if stop else _TO_THE_END)
        self._is_setting = False
        self._on_edit()

    def _on_edit(self, *_: Any) -> None:
        if not self._is_setting:
            for part in self._range:
                part.setVisible(":" in self.value)
            self.changed.emit()
