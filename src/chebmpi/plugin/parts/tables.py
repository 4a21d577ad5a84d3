"""Read-only tables that fit a dock."""

from collections.abc import Sequence

from magicgui.widgets import Table
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QStyledItemDelegate, QTableWidgetSelectionRange

from chebmpi.plugin.state.layers import inert

_MOST_HEIGHT, _MOST_TITLE_WIDTH = 220, 190


class ResultTable(Table):
    """As high as its rows, and hidden without any."""

    def __init__(self, tooltip: str) -> None:
        super().__init__(tooltip=tooltip)
        self.native.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.native.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.native.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.native.verticalHeader().setDefaultSectionSize(20)
        self.native.verticalHeader().setMaximumWidth(_MOST_TITLE_WIDTH)  # Long names must leave room for the numbers.
        self.native.verticalHeader().setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.native.setStyleSheet(
            "QTableView, QHeaderView { font-size: 8pt; } QHeaderView::section { padding: 1px; margin: 0; border: 0; }"
        )
        self.native.setItemDelegate(QStyledItemDelegate(self.native))  # magicgui's own would reformat the numbers.
        self.native.hide()
        self._shown: object = None

    def show_cells(
        self, names: Sequence[str] = (), columns: Sequence[str] = (), cells: Sequence[Sequence[str]] = ()
    ) -> None:
        """One row of ``cells`` for each of ``names``."""
        self.native.setVisible(bool(names))
        if names and (shown := (tuple(names), tuple(columns), tuple(map(tuple, cells)))) != self._shown:
            self._shown = shown
            self.value = {"data": list(cells), "index": list(names), "columns": list(columns)}
            for line, name in enumerate(names):
                self.native.verticalHeaderItem(line).setToolTip(inert(name))
            header = self.native.horizontalHeader().sizeHint().height()
            self.native.setFixedHeight(min(self.native.verticalHeader().length() + header + 22, _MOST_HEIGHT))

    def highlight(self, lines: Sequence[int]) -> None:
        """Select these adjacent rows and no others, and scroll to them."""
        self.native.clearSelection()
        if lines:
            self.native.setRangeSelected(QTableWidgetSelectionRange(lines[0], 0, lines[-1], self.shape[1] - 1), True)
            for line in (lines[-1], lines[0]):
                self.native.scrollToItem(self.native.item(line, 0))
