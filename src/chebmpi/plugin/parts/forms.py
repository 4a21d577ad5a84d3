"""Controls, made from the settings models."""

from collections.abc import Callable, Collection, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, Container, FileEdit, FloatSpinBox, Label, LineEdit, SpinBox
from pydantic.fields import FieldInfo
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QAbstractSpinBox, QComboBox, QFormLayout, QSizePolicy, QSlider, QTabBar, QWidget
from superqt import QCollapsible

from chebmpi.common.errors import ChebMPIError
from chebmpi.plugin.parts.dialogs import ask_paths
from chebmpi.plugin.parts.frames import FramesEdit, GateEdit
from chebmpi.plugin.parts.jobs import notify
from chebmpi.plugin.parts.wording import with_labels
from chebmpi.settings import SettingsModel, as_text, choices, is_advanced, is_hidden, unit
from chebmpi.settings.base import takes


class WheelGuard(QObject):
    """Passes the wheel on from every control inside a widget, so that it scrolls the panel and edits nothing."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        for child in parent.findChildren(QWidget):
            if isinstance(child, QAbstractSpinBox | QComboBox | QSlider | QTabBar):
                child.installEventFilter(self)
                child.setFocusPolicy(Qt.FocusPolicy.StrongFocus)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() != QEvent.Type.Wheel:
            return False
        event.ignore()
        return True


def folded(title: str, *widgets: Any) -> QCollapsible:
    """Qt or magicgui widgets under a heading that opens them."""
    panel = QCollapsible(title)
    panel.setDuration(0)
    panel.layout().setContentsMargins(0, 0, 0, 0)
    for widget in widgets:
        panel.addWidget(getattr(widget, "native", widget))
    panel.collapse(animate=False)
    return panel


def row(*widgets: Any) -> Container:
    """Widgets side by side."""
    container = Container(widgets=widgets, layout="horizontal", labels=False)
    container.margins = (0, 0, 0, 0)
    return container


def plain_label(text: str = "") -> Label:
    """A wrapping label that never takes its text for markup."""
    label = Label(value=text)
    label.native.setTextFormat(Qt.TextFormat.PlainText)
    label.native.setWordWrap(True)
    label.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
    policy.setHeightForWidth(True)
    label.native.setSizePolicy(policy)
    return label


def labelled(widgets: Iterable[Any]) -> QWidget:
    """Widgets one below the other, each beside its label."""
    panel = QWidget()
    layout = QFormLayout(panel)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setVerticalSpacing(4)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for widget in widgets:
        widget.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        layout.addRow(widget.label, widget.native)
    return panel


def _takes_several(field: FieldInfo) -> bool:
    return takes(field, tuple[Path, ...])


def _browse(control: FileEdit, several: bool) -> None:
    if paths := ask_paths(control, control.label):
        control.line_edit.value = ", ".join(map(str, paths if several else paths[:1]))


def _control(name: str, field: FieldInfo) -> Any:
    if name == "frames":
        return FramesEdit()
    limits = {key: getattr(item, key) for item in field.metadata for key in ("ge", "le") if hasattr(item, key)}
    if name == "gate":
        return GateEdit(limits["le"])
    if field.annotation is bool:
        return CheckBox(text=" ")
    if words := choices(field) or (("auto", "true", "false") if takes(field, bool) else ()):
        return ComboBox(choices=words)
    if takes(field, Path) or _takes_several(field):
        control = FileEdit(mode="rm" if _takes_several(field) else "r")
        control.choose_btn.text = "…"
        control.choose_btn.changed.disconnect()  # Its own dialog would not start in the last folder.
        control.choose_btn.changed.connect(lambda: _browse(control, _takes_several(field)))
        return control
    # A spin box can hold neither an open bound nor a tiny one.
    if field.annotation in (int, float) and "ge" in limits and not 0 < limits["ge"] < 1e-3:
        kind = SpinBox if field.annotation is int else FloatSpinBox
        control = kind(value=field.default, min=limits["ge"], max=limits["le"])
        if kind is FloatSpinBox:
            control.native.setDecimals(3 if limits["ge"] < 1 and field.default < 10 else 1)
        control.native.setStepType(QAbstractSpinBox.StepType.AdaptiveDecimalStepType)
        control.native.setKeyboardTracking(False)
        return control
    return LineEdit()


class SettingsForm(Container):
    """One control per field in ``names``, with the advanced ones folded away. ``controls`` holds them by name.

    ``read`` gives the current settings, and ``write`` takes new ones; a refused value is reported and put back.
    Given ``in_front``, all others count as advanced.
    """

    def __init__(
        self,
        names: Iterable[str],
        read: Callable[[], Any],
        write: Callable[[Any], None],
        in_front: Collection[str] = (),
    ) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self._read, self._write, self._showing = read, write, False
        self.controls: dict[str, Any] = {}
        fields = type(read()).model_fields
        for name in names:
            if is_hidden(field := fields[name]):
                continue
            control = self.controls[name] = _control(name, field)
            control.name, control.tooltip = name, with_labels(str(field.description))
            control.label = f"{field.title} ({unit(field)})" if unit(field) else field.title
            if isinstance(control, CheckBox):
                control.native.setText("")
            editor = self._editor(name)
            editor.changed.connect(partial(self._on_changed, name))
            if isinstance(editor, LineEdit):
                editor.native.editingFinished.connect(partial(self._commit, name))
        front = in_front or [name for name in self.controls if not is_advanced(fields[name])]
        self._front = labelled(control for name, control in self.controls.items() if name in front)
        self.advanced = folded("Advanced", labelled(item for name, item in self.controls.items() if name not in front))
        for part in (self._front, self.advanced):
            self.native.layout().addWidget(part)
        self.advanced.setVisible(len(front) < len(self.controls))
        self.show_values()

    def name_choices(self, name: str, labels: dict[str, str]) -> None:
        """Show the values of a setting under these ``labels``, in their order."""
        with self.controls[name].changed.blocked():
            self.controls[name].choices = [(label, value) for value, label in labels.items()]
        view = self.controls[name].native.view()
        view.setMinimumWidth(view.sizeHintForColumn(0) + 24)
        self.show_values()

    def unlist_choices(self, name: str, values: Collection[str]) -> None:
        """Leave ``values`` out of the list of a setting's box. It still shows one that was set elsewhere."""
        box = self.controls[name].native
        for index, value in enumerate(self.controls[name].choices):
            box.view().setRowHidden(index, value in values)
            box.model().item(index).setEnabled(value not in values)

    def add_row(self, label: str, widget: QWidget, after: str | None = None) -> None:
        """Put a Qt widget among the controls in front: at their end, or ``after`` one."""
        layout = self._front.layout()
        row_number = layout.getWidgetPosition(self.controls[after].native)[0] + 1 if after else layout.rowCount()
        layout.insertRow(row_number, label, widget)

    def show_row(self, widget: QWidget, is_shown: bool) -> None:
        """Show or hide a Qt widget of the form, with its label."""
        for part in (widget, widget.parentWidget().layout().labelForField(widget)):
            part.setHidden(not is_shown)

    def show_only(self, is_shown: Callable[[str], bool]) -> None:
        """Hide the controls of the other settings."""
        for name, control in self.controls.items():
            self.show_row(control.native, is_shown(name))

    def _editor(self, name: str) -> Any:
        return getattr(self.controls[name], "line_edit", self.controls[name])

    def _on_changed(self, name: str, *_: Any) -> None:
        editor = self._editor(name)
        # Typed text counts only once it is finished; text that was set, as by a file dialog, counts now.
        if not (isinstance(editor, LineEdit) and editor.native.isModified()):
            self._commit(name)

    def _commit(self, name: str) -> None:
        if self._showing:
            return
        settings: SettingsModel = self._read()
        editor, current = self._editor(name), getattr(settings, name)
        value = editor.value
        if isinstance(editor, LineEdit):
            if value == as_text(current):
                return
            if isinstance(self.controls[name], FileEdit):
                several = _takes_several(type(settings).model_fields[name]) and not Path(value).exists()
                value = (value.split(", ") if several else value) if value.strip() else None
        try:
            self._write(settings.replace(**{name: value}))
        except ChebMPIError as error:
            notify(error)
        self.show_values()

    def show_values(self) -> None:
        """Make the controls show the current settings."""
        settings, self._showing = self._read(), True
        try:
            for name in self.controls:
                editor, value = self._editor(name), getattr(settings, name)
                editor.value = as_text(value) if isinstance(editor, LineEdit | ComboBox) else value
                if isinstance(editor, LineEdit):
                    editor.native.setModified(False)
        finally:
            self._showing = False
