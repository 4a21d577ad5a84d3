"""The table of each scan's animal, time point, group and dose, to edit or to import."""

from dataclasses import replace
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QKeySequence
from qtpy.QtWidgets import QApplication, QDialog, QHeaderView, QTableWidget, QTableWidgetItem, QVBoxLayout

from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.io.exchange.tables import number_in
from chebmpi.plugin.parts.dialogs import ask_path, button, guarded
from chebmpi.plugin.parts.forms import plain_label, row
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.workflows.study.animal_table import read_animals
from chebmpi.workflows.study.animals import NUMBER_COLUMNS, OF_AN_ANIMAL, checked_entries, natural_key

_TITLES = {"time_point": "time point", "dose_ug": "dose, µg Fe", "iron_per_cell_pg": "pg Fe per cell"}
_HINT = (
    "Grey values come from the names of the scans, or from the animal's other scans. What you type goes into all "
    "selected cells of its column, and cells from a spreadsheet can be pasted."
)


class AnimalsDialog(QDialog):
    """Every change goes into the study at once, and is saved with it."""

    def __init__(self, workbench: Workbench, parent: Any) -> None:
        super().__init__(parent)
        self.setWindowTitle("Animals")
        self._workbench, self._names, self._columns = workbench, list[str](), list[str]()
        self._shown: object = None
        self.table, self.status = QTableWidget(), plain_label(_HINT)
        self.table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.table.verticalHeader().setDefaultSectionSize(24)
        self.import_button = button("Import…", "Read a CSV table with a row for each scan or animal.", self._import)
        self.close_button = button("Close", "Close this table. The changes are kept.", self.close)
        self._buttons, layout = row(self.import_button, self.close_button), QVBoxLayout(self)
        for part in (self.table, self.status.native, self._buttons.native):
            layout.addWidget(part)
        for part in (self.import_button, self.close_button):
            part.native.setAutoDefault(False)  # Enter ends the edit of a cell.
        self.table.itemChanged.connect(lambda item: guarded(lambda: self._take(item))())
        self.resize(720, 400)

    def follow(self) -> None:
        """Show the study as it is now."""
        study = self._workbench.study
        if (shown := (study.animals, study.entries)) == self._shown:
            return
        self._shown, animals = shown, shown[0]
        self._names = sorted(animals, key=natural_key)  # Rows must not move while they are edited.
        self._columns = list(dict.fromkeys(column for own in animals.values() for column in own))
        table = self.table
        table.blockSignals(True)
        table.setRowCount(len(self._names))
        table.setColumnCount(len(self._columns))
        table.setVerticalHeaderLabels(list(map(printable, self._names)))
        table.setHorizontalHeaderLabels([printable(_TITLES.get(column, column)) for column in self._columns])
        for line, name in enumerate(self._names):
            for column_index, column in enumerate(self._columns):
                value = animals[name].get(column)
                if (item := table.item(line, column_index)) is None:
                    table.setItem(line, column_index, item := QTableWidgetItem())
                item.setText(f"{value:.12g}" if isinstance(value, float) else value or "")
                is_entered = column in study.entries.get(name, {})
                item.setData(Qt.ItemDataRole.ForegroundRole, None if is_entered else QColor("#8a93a0"))
        table.blockSignals(False)

    def _enter(self, cells: dict[tuple[int, int], str]) -> None:
        """A blank takes back what was entered. A group or a dose is for all scans of its animal."""
        study = self._workbench.study
        visits, entries = study.visits, {name: dict(own) for name, own in study.entries.items()}
        try:
            for (line, column_index), text in cells.items():
                name, column = self._names[line], self._columns[column_index]
                value = number_in(text) if column in NUMBER_COLUMNS and text.strip() else text
                subject = visits[name].subject if column in OF_AN_ANIMAL and visits[name].animal else None
                given = {self._names[other] for other, own in cells if own == column_index}
                for scan in {name} | {scan for scan, visit in visits.items() if visit.subject == subject} - given:
                    entries[scan] = checked_entries(entries.get(scan, {}) | {column: value})
            self._workbench.study = replace(study, entries={name: own for name, own in entries.items() if own})
        finally:
            self._shown = None
            self.follow()

    def _take(self, item: QTableWidgetItem) -> None:
        lines = {index.row() for index in self.table.selectedIndexes() if index.column() == item.column()}
        self._enter({(line, item.column()): item.text() for line in (lines if item.row() in lines else [item.row()])})

    def _paste(self) -> None:
        rows = [line.split("\t") for line in QApplication.clipboard().text().splitlines()]
        top, left = max(self.table.currentRow(), 0), max(self.table.currentColumn(), 0)
        if top + len(rows) > len(self._names) or left + max(map(len, rows), default=0) > len(self._columns):
            raise ChebMPIError("The copied cells reach beyond the table. If they have column headings, press Import.")
        self._enter({(top + n, left + k): text for n, cells in enumerate(rows) for k, text in enumerate(cells)})

    def keyPressEvent(self, event: Any) -> None:
        if event.matches(QKeySequence.StandardKey.Paste):
            guarded(self._paste)()
        elif event.key() in (Qt.Key.Key_Delete, Qt.Key.Key_Backspace):
            self._enter({(index.row(), index.column()): "" for index in self.table.selectedIndexes()})
        else:
            super().keyPressEvent(event)

    def _import(self) -> None:
        if path := ask_path(self, "Import a table of animals", "Tables (*.csv *.tsv *.txt);;All files (*)"):
            study = self._workbench.study
            entries, notices = read_animals(path, study.visits)
            self._workbench.study = study.with_entries(entries)
            lines = [f"{path.name} has rows for {len(entries)} of {len(study.names)} scans.", *notices]
            self.status.value = "\n".join(map(printable, lines))
            self.follow()
